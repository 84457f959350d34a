"""What each kind of factor does to a table over partial sums."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from descriptors.arrays import group, totals
from sanpf.productform.terms.shapes import Floats, Integers

from .factors import Factor

_MOST_BANDED = 2000
"""Totals along one axis. The matrix that shifts them takes 32 MB."""
_MOST_GROWTH = 200.0
"""Natural logarithm of what a geometric series may grow by, well clear of overflow."""
_LIFT = 490
"""A power of 2. Millions of products of two such numbers still sum to less than 2^1024."""
_STRAIGHT = 2e-12
"""Natural logarithm. Rounding bends the log-weights of a thousand geometric levels by less."""


def _shifted(
    table: NDArray[Any], charge: Integers, weight: NDArray[Any], sizes: Sequence[int]
) -> NDArray[Any]:
    result = np.zeros((*sizes, *table.shape[len(sizes) :]), dtype=table.dtype)
    for step, scale in zip(charge.tolist(), weight.tolist(), strict=True):
        part = table[tuple(slice(at, at + size) for at, size in zip(step, sizes, strict=True))]
        result[tuple(map(slice, part.shape))] += part if scale == 1 else scale * part
    return result


def _correlated(table: Floats, weight: Floats) -> Floats:
    """Σ weight[c]·table[t + c] for each t of a table with one axis."""
    result, held, used = np.zeros(len(table)), np.flatnonzero(table), np.flatnonzero(weight)
    if not len(held) or held[-1] < used[0]:
        return result
    # Far from their means both underflow. Products that do are slow, so they are lifted clear.
    parts = table[held[0] : held[-1] + 1][::-1], weight[used[0] : used[-1] + 1]
    lifts = [_LIFT - int(np.frexp(np.abs(part).max())[1]) for part in parts]
    end = held[-1] - used[0] + 1
    sums = np.convolve(np.ldexp(parts[0], lifts[0]), np.ldexp(parts[1], lifts[1]))[:end]
    result[end - len(sums) : end] = np.ldexp(sums[::-1], -sum(lifts))
    return result


class Weights(NamedTuple):
    """A factor whose states are listed: the weight of each distinct charge along its axes."""

    factor: Factor
    axes: tuple[int, ...]
    charge: Integers
    weight: NDArray[Any]

    @classmethod
    def of(cls, factor: Factor, axes: tuple[int, ...], charge: Integers, weight: Floats) -> Weights:
        """From its states, whose charges are given along all the axes."""
        own = charge[:, axes]
        first, labels = group(list(own.T), len(own))
        return cls(factor, axes, own[first], totals(labels, weight, len(first)))

    def spread(self, table: NDArray[Any], sizes: tuple[int, ...]) -> NDArray[Any]:
        """Σ weight(c)·table[t + c] for each t below `sizes`."""
        if max(sizes) == 1:
            return np.tensordot(self.weight, table[tuple(self.charge.T)], 1)
        count, size = len(self.weight), sizes[0]
        if len(sizes) == 1 and count > max(8, self.charge.max() / 16):
            dense = totals(self.charge[:, 0], self.weight, 0)
            if table.ndim == 1:
                return _correlated(table, dense)
            if size <= _MOST_BANDED:
                padded = np.concatenate([np.zeros(size - 1), dense, np.zeros(size - len(dense))])
                return np.tensordot(sliding_window_view(padded, size)[::-1], table, 1)
        return _shifted(table, self.charge, self.weight, sizes)


class Geometric(NamedTuple):
    """A factor on one axis, whose weight at each charge c is `first`·exp(`slope`·c)."""

    factor: Factor
    axes: tuple[int, ...]
    first: float
    slope: float

    @classmethod
    def of(
        cls, factor: Factor, axes: tuple[int, ...], charge: Integers, log: Floats, size: int
    ) -> Geometric | None:
        """From its states' log-weights, if they are such on an axis of this size."""
        if len(axes) > 1 or size < 2 or not np.array_equal(charge[:, axes[0]], np.arange(size)):
            return None
        slope = (log[-1] - log[0]) / (size - 1)
        gap = np.abs(log - log[0] - slope * np.arange(size)).max()
        is_geometric = gap <= _STRAIGHT and slope * size < _MOST_GROWTH
        return cls(factor, axes, float(np.exp(log[0])), float(slope)) if is_geometric else None

    def spread(self, table: NDArray[Any], sizes: tuple[int, ...]) -> NDArray[Any]:
        """By doubling: Σ xᶜ = (1 + x)(1 + x²)(1 + x⁴)..., in which nothing is subtracted."""
        result, step = self.first * table, 1
        while step < len(result):
            result[:-step] += math.exp(self.slope * step) * result[step:]
            step *= 2
        return result[: sizes[0]]


class Tally(Weights):
    """The same with numbers of states for weights, in whole numbers of any size or as flags.

    Charges that are evenly spaced are summed by running totals, in one pass however many they are.
    """

    def spread(self, table: NDArray[Any], sizes: tuple[int, ...]) -> NDArray[Any]:
        """Σ weight(c)·table[t + c] for each t below `sizes`."""
        if table.dtype == bool:
            return self.spread(table.astype(np.int64), sizes) > 0
        charge, weight = self.charge, self.weight.astype(np.int64)
        step = charge[min(1, len(charge) - 1)]
        if len(charge) < 8 or (charge != np.outer(np.arange(len(charge)), step)).any():
            return _shifted(table, charge, weight, sizes)
        changes = np.diff(weight, prepend=0, append=0)
        steps = np.outer(np.flatnonzero(changes), step)
        result = _shifted(table, steps, changes[changes != 0], table.shape[: len(sizes)])
        if len(step) == 1:
            for first in range(min(step[0], len(result))):
                line = result[first :: step[0]][::-1]
                line[...] = np.cumsum(line, axis=0)
        else:
            axis = int(step.argmax())
            source = [slice(at, None) for at in step]
            target = [slice(size - at) for size, at in zip(result.shape, step, strict=False)]
            for at in reversed(range(result.shape[axis] - step[axis])):
                source[axis] = slice(at + step[axis], at + step[axis] + 1)
                target[axis] = slice(at, at + 1)
                result[tuple(target)] += result[tuple(source)]
        return result[tuple(map(slice, sizes))]


class Series(NamedTuple):
    """A station that its classes share: Σ weight(k)·Pᵏ, where P adds a customer of a random class.

    Attributes
    ----------
    shares
        The chance of each axis in P.
    log
        The logarithm of the weight of each number of customers.
    settled
        The number from which the weights are geometric.
    """

    factor: Factor
    axes: tuple[int, ...]
    shares: Floats
    log: Floats
    settled: int

    def spread(self, table: NDArray[Any], sizes: tuple[int, ...]) -> NDArray[Any]:
        """Horner's rule, after the geometric part has been summed by its recurrence."""
        shape = table.shape[: len(self.axes)]
        last = sum(shape) - len(shape)
        fronts, order, place, back = _fronts(shape)
        flat = np.ascontiguousarray(table).reshape(len(order), -1).take(order, axis=0)
        result = np.zeros((len(order) + 1, flat.shape[1]))

        def onward(rows: slice) -> Floats:
            return np.asarray(np.einsum("a,aij->ij", self.shares, result.take(back[:, rows], 0)))

        head = last + 1
        if self.settled < last:
            slope = (self.log[last] - self.log[self.settled]) / (last - self.settled)
            if slope * last < _MOST_GROWTH:
                head = self.settled
                for rows in map(slice, fronts[:-1], fronts[1:]):
                    result[rows] = flat[rows] + np.exp(slope) * onward(rows)
                result *= np.exp(self.log[head])
        for count in reversed(range(head)):  # a total nearer the top has no room for so many
            rows = slice(fronts[last + 1 - count])
            result[rows] = np.exp(self.log[count]) * flat[rows] + onward(rows)
        return result.take(place, axis=0).reshape(table.shape)[tuple(map(slice, sizes))]

    def moments(self, table: NDArray[Any]) -> Floats:
        """Σ weight(c)·table[c]·c along each axis, where the weights are multinomial."""
        gammaln, counts = scipy.special.gammaln, np.ix_(*map(np.arange, table.shape))
        totals = np.arange(sum(table.shape) - table.ndim + 1)
        weight = (self.log[totals] + gammaln(totals + 1))[sum(counts)]
        for count, share in zip(counts, self.shares, strict=True):
            weight += scipy.special.xlogy(count, share) - gammaln(count + 1)
        weight = np.multiply(np.exp(weight, out=weight), table, out=weight)
        others = (tuple(k for k in range(table.ndim) if k != axis) for axis in range(table.ndim))
        return np.array([weight.sum(o) @ c.ravel() for o, c in zip(others, counts, strict=True)])


@lru_cache(maxsize=2)
def _fronts(shape: tuple[int, ...]) -> tuple[list[int], Integers, Integers, Integers]:
    """The cells of a box from its top down: where each distance begins, the cells, each one's
    place among them, and for each axis the place of the next cell along it, or one past the end.
    """
    room = reduce(np.add.outer, (np.arange(size, dtype=np.int32)[::-1] for size in shape)).ravel()
    order = np.argsort(room.astype(np.min_scalar_type(room.max())), kind="stable")
    place = np.empty(len(order), dtype=np.int64)
    place[order] = np.arange(len(order))
    following = []
    for axis in range(len(shape)):
        after = np.roll(place.reshape(shape), -1, axis)
        after[(slice(None),) * axis + (-1,)] = len(order)
        following.append(after.ravel()[order])
    return np.append(0, np.cumsum(np.bincount(room))).tolist(), order, place, np.array(following)
