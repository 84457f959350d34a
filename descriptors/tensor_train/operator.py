"""A sum of terms as a train of sparse cores.

Between two levels there is a channel for the terms that have not begun, one for those that are
over, and one for each branch under way. Channels that are proportional, seen from either side, are
then merged. Nothing is subtracted or rounded away, so a rate of 1e-20 keeps all of its digits.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from descriptors.arrays import Indices, Vector, group, group_runs, spans, totals
from descriptors.diagrams.terms import END, Diagram

_WAITING = -1
"""The channel of the terms that have not begun."""
_DENSE_ENTRIES = 6000
"""Entries of a core. BLAS multiplies by so few faster than a sparse product skips the zeros."""


class Core:
    """Entries ``W[left, row, column, right]`` of one level of an operator."""

    def __init__(self, shape: Sequence[int], index: Sequence[Indices], value: Vector) -> None:
        self.shape, self.index, self.value = tuple(shape), tuple(index), value

    def permuted(self, *axes: int) -> Core:
        """The core with its axes in another order."""
        return Core([self.shape[a] for a in axes], [self.index[a] for a in axes], self.value)

    def weighted(self, *weights: Any) -> Core:
        """Each entry times a weight for its place on each axis; None is 1."""
        value = self.value
        for index, weight in zip(self.index, weights, strict=True):
            value = value if weight is None else value * weight[index]
        return Core(self.shape, self.index, value)

    def summed(self, *kept: int) -> Vector:
        """The dense sum over all axes but these."""
        shape = [self.shape[axis] for axis in kept]
        places = np.ravel_multi_index([self.index[axis] for axis in kept], shape)
        return totals(places, self.value, int(np.prod(shape))).reshape(shape)

    def joined(self, other: Core) -> Core:
        """One core for this level and the next."""
        order, size = np.argsort(other.index[0]), other.shape[1]
        first, last = (
            np.searchsorted(other.index[0][order], self.index[3] + past) for past in (0, 1)
        )
        own, next_ = spans(first, last - first)
        left, row, column, _ = (each[own] for each in self.index)
        _, inner_row, inner_column, right = (each[order[next_]] for each in other.index)
        shape = self.shape[0], self.shape[1] * size, self.shape[2] * size, other.shape[3]
        index = left, row * size + inner_row, column * size + inner_column, right
        return Core(shape, index, self.value[own] * other.value[order[next_]])

    def carry(self, before: Vector, core: Vector) -> Vector:
        """``before[a, left, c] W[left, i, j, right] core[c, j, b]``, as ``[a i, right b]``."""
        count, rank, size = len(before), core.shape[2], self.shape[1]
        part = (before.reshape(-1, len(core)) @ core.reshape(len(core), -1)).reshape(
            count, -1, rank
        )
        if isinstance(matrix := self._matrix, np.ndarray):
            part = matrix @ part
        else:
            part = matrix @ part.transpose(1, 0, 2).reshape(part.shape[1], -1)
            part = part.reshape(-1, count, rank).transpose(1, 0, 2)
        return part.reshape(count * size, -1)

    @cached_property
    def _matrix(self) -> Any:
        (left, row, column, right), (ins, size, _, outs) = self.index, self.shape
        shape = size * outs, ins * size
        if shape[0] * shape[1] <= _DENSE_ENTRIES:
            return self.summed(1, 3, 0, 2).reshape(shape)
        return csr_array((self.value, (row * outs + right, left * size + column)), shape)


def cores_of(diagram: Diagram, roots: Sequence[tuple[float, int]]) -> list[Core]:
    """The sum of these rates times branches, with targets as rows. Undefined weights count 0."""
    begun: dict[int, list[tuple[float, int]]] = {}
    for rate, number in roots:
        level = 0 if number == END else diagram.branches[number].level
        begun.setdefault(level, []).append((rate, number))
    cores, channels = [], np.array([_WAITING])
    for level, size in enumerate(diagram.sizes):
        parts, ways = [], [(place, 1.0, number) for place, number in enumerate(channels.tolist())]
        for place, rate, number in (*ways, *((0, *root) for root in begun.get(level, ()))):
            column, row, weight, child = diagram.arcs(END if number == _WAITING else number, level)
            child = np.full(size, number) if number == _WAITING else child
            parts.append((np.full(len(row), place), row, column, child, rate * weight))
        left, row, column, child, value = map(np.concatenate, zip(*parts, strict=True))
        value = np.nan_to_num(value, posinf=0, neginf=0)
        if level == len(diagram.sizes) - 1:
            value, child = value * (child == END), np.full(len(child), END)
        following, right = np.unique(child, return_inverse=True)
        shape = len(channels), size, size, len(following)
        cores.append(Core(shape, (left, row, column, right), value))
        channels = following
    while True:
        before = [core.shape for core in cores]
        cores = _merged(_merged(cores))
        if before == [core.shape for core in cores]:
            return cores


def _merged(cores: list[Core]) -> list[Core]:
    """The train reversed, with one channel for all that have proportional pasts."""
    result, channel, scale = [], np.zeros(1, dtype=np.int64), np.ones(1)
    for core in cores:
        left, row, column, right = core.index
        keys = [right, channel[left], row, column]
        firsts, entry = group(keys, len(left))
        value = totals(entry, core.value * scale[left], len(firsts))
        kept = firsts[value != 0]
        (right, left, row, column), value = (key[kept] for key in keys), value[value != 0]
        ins, outs = int(channel.max()) + 1, core.shape[3]
        if core is not cores[-1]:
            scale = np.zeros(outs)
            used, leading = np.unique(right, return_index=True)
            scale[used] = value[leading]
            value = value / scale[right]
            # Ratios that agree but for rounding count as equal.
            fraction, exponent = np.frexp(value)
            records = left, row, column, np.round(fraction * 2.0**48), exponent
            firsts, kind = group_runs(np.searchsorted(used, right), records, len(used))
            channel = np.zeros(outs, dtype=np.int64)
            channel[used], outs = kind, max(len(firsts), 1)
            own = np.isin(right, used[firsts])
            left, row, column, right, value = (a[own] for a in (left, row, column, right, value))
            right = channel[right]
        result.append(Core((outs, *core.shape[1:3], ins), (right, row, column, left), value))
    return result[::-1]
