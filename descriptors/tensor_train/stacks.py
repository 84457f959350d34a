"""A core as a stack ``[node, state, left, right]`` of its blocks, padded to one size.

A core has a block for each edge of the set's diagram, and is 0 elsewhere. The whole product has
one node at each bond, and a conserved sum has one for each partial total.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from descriptors.arrays import Indices, Vector, pointers, spans

from .operator import Core

_BLOCK_OVERHEAD = 100
"""Multiplications of a large product that take as long as fetching one entry of a small block."""

Map = Callable[[Vector], Vector]


class Stacking:
    """The blocks of a core, from its level's `table` and the labels of its two bonds.

    Attributes
    ----------
    before, after
        For each node of a bond, its indices, padded with -1; and a last row, of no node.
    real, places
        Which entries of a stack are no padding, and where those are in the core.
    """

    def __init__(self, table: Indices, labels: Sequence[Indices]) -> None:
        self.table, (self.before, self.after) = table, map(_members, labels)
        self.shape = _, size, width = len(labels[0]), table.shape[1], len(labels[1])
        rows, columns = self.before[:-1, None, :, None], self.after[table][:, :, None, :]
        self.real = (rows >= 0) & (columns >= 0)
        self.places = ((rows * size + np.arange(size)[:, None, None]) * width + columns)[self.real]
        self._whole = len(table) == 1 and len(self.places) == np.prod(self.shape)

    def stacked(self, core: Vector) -> Vector:
        """A core's blocks. What lies outside them is dropped."""
        if self._whole:
            return core.reshape(self.shape).transpose(1, 0, 2)[None].copy()
        stack = np.zeros(self.real.shape)
        stack[self.real] = core.ravel()[self.places]
        return stack

    def spread(self, stack: Vector) -> Vector:
        """The core that has these blocks."""
        if self._whole:
            return stack[0].transpose(1, 0, 2).copy()
        core = np.zeros(self.shape)
        core.ravel()[self.places] = stack[self.real]
        return core

    def product(self, left: Vector, core: Core, right: Vector) -> Map:
        """``left ⊗ core ⊗ right`` on stacks: by the pairs of blocks that it joins, or in full."""
        last = right.reshape(len(right), -1).T
        by_blocks = None if self._whole else self._by_blocks(left, core, right)
        return by_blocks or (lambda x: self.stacked(core.carry(left, self.spread(x)) @ last))

    def _by_blocks(self, left: Vector, core: Core, right: Vector) -> Map | None:
        nodes, size, height, width = self.real.shape
        before, after, (channels, rows, columns, onward) = self.before, self.after, core.index
        channel, target, source = np.nonzero(_joins(left, before))
        first, last = (np.searchsorted(channel, channels + past) for past in (0, 1))
        entry, pair = spans(first, last - first)
        target, source = target[pair], source[pair]
        ends = self.table[target, rows[entry]], self.table[source, columns[entry]]
        kept = _joins(right, after)[onward[entry], *ends] & (np.minimum(*ends) >= 0)
        entry, target, source = entry[kept], target[kept], source[kept]
        in_full = np.prod(self.shape) * core.shape[0] * sum(self.shape[::2])
        if len(entry) * height * width * (height + width + _BLOCK_OVERHEAD) > in_full:
            return None
        lefts = blocks_of(left, channels[entry], before[target], before[source])
        rights = blocks_of(right.T, onward[entry], after[ends[1][kept]], after[ends[0][kept]])
        places = target * size + rows[entry], np.arange(len(entry))
        summing = csr_array((core.value[entry], places), (nodes * size, len(entry)))

        def multiply(x: Vector) -> Vector:
            parts = lefts @ x[source, columns[entry]] @ rights
            return (summing @ parts.reshape(-1, height * width)).reshape(x.shape)

        return multiply


def blocks_of(end: Vector, channels: Indices, rows: Indices, columns: Indices) -> Vector:
    """For each of some channels, a block of ``end[row, channel, column]``. Padding is 0."""
    rows, columns = rows[:, :, None], columns[:, None, :]
    return end[rows, channels[:, None, None], columns] * (np.minimum(rows, columns) >= 0)


def _members(labels: Indices) -> Indices:
    counts = np.append(np.bincount(labels), 0)
    places = np.arange(counts.max())
    return np.where(places < counts[:, None], pointers(counts)[:-1, None] + places, -1)


def _joins(end: Vector, members: Indices) -> Any:
    """For each channel and two nodes, whether their block has an entry."""
    joined = np.logical_or.reduceat(end != 0, members[:-1, 0], axis=0)
    return np.logical_or.reduceat(joined, members[:-1, 0], axis=2).transpose(1, 0, 2)
