"""A set of states in two levels, and vectors on it whose rows repeat."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from descriptors.arrays import (
    Indices,
    Vector,
    distinct,
    group,
    group_runs,
    joined,
    pointers,
    spans,
    totals,
)
from descriptors.kronecker.split import Grid
from descriptors.kronecker.terms import StateFunction, product, scaled
from descriptors.runtime.machine import require_memory

_STATES_PER_BATCH = 1 << 20
"""States. Their index arrays then take tens of megabytes, whatever the size of the chain."""


@dataclass(frozen=True)
class Patterned:
    """A vector in which row r holds ``patterns[pattern_of_row[r]]``. It takes little memory.

    With boolean patterns it is a subset of the states, and ``~``, ``&`` and ``|`` apply.
    """

    pattern_of_row: Indices
    patterns: Sequence[Any]

    @staticmethod
    def of_rows(masks: Iterable[bytes]) -> Patterned:
        """The region whose rows have these masks, of a byte for each state."""
        numbers: dict[bytes, int] = {}
        found = [numbers.setdefault(mask, len(numbers)) for mask in masks]
        return Patterned(np.array(found), [np.frombuffer(mask, bool) for mask in numbers])

    def dense(self, rows: range | None = None, dtype: Any = np.float64) -> Any:
        """The plain vector, or the part of it in these rows."""
        numbers = self.pattern_of_row[slice(rows.start, rows.stop) if rows is not None else ...]
        return joined([self.patterns[number] for number in numbers.tolist()], dtype)

    def map(self, function: Callable[..., Any], *others: Patterned) -> Patterned:
        """Apply an elementwise function to this vector and others on the same states."""
        operands = (self, *others)
        firsts, groups = group([o.pattern_of_row for o in operands], len(self.pattern_of_row))
        return Patterned(
            groups,
            [function(*(o.patterns[o.pattern_of_row[row]] for o in operands)) for row in firsts],
        )

    def by_row(self, summary: Callable[[Any], Any]) -> Any:
        """One number for each row, such as its maximum."""
        return np.array([summary(pattern) for pattern in self.patterns])[self.pattern_of_row]

    def count(self) -> int:
        """The number of entries that are not zero."""
        return int(self.by_row(np.count_nonzero).sum())

    def pick(self, random: np.random.Generator) -> tuple[int, int]:
        """The row and position of a random entry that is not zero."""
        before = pointers(self.by_row(np.count_nonzero))
        index = random.integers(before[-1])
        row = int(np.searchsorted(before, index, side="right")) - 1
        return row, int(
            np.flatnonzero(self.patterns[self.pattern_of_row[row]])[index - before[row]]
        )

    def __invert__(self) -> Patterned:
        return self.map(np.logical_not)

    def __and__(self, other: Patterned) -> Patterned:
        return self.map(np.logical_and, other)

    def __or__(self, other: Patterned) -> Patterned:
        return self.map(np.logical_or, other)


class StateSet:
    """States in lexicographic order. Row r has the outer state ``outer[r]``.

    Its inner states are ``sets[set_of_row[r]]``, and its entries in a vector start at
    ``offsets[r]``.
    """

    def __init__(self, grid: Grid, outer: Indices, set_of_row: Any, sets: Sequence[Any]) -> None:
        used, self.set_of_row = np.unique(set_of_row, return_inverse=True)
        self.grid, self.outer = grid, outer
        self.sets: list[Indices] = [sets[number] for number in used]
        self.set_sizes = np.array([len(members) for members in self.sets], dtype=np.int64)
        self.offsets = pointers(self.set_sizes[self.set_of_row])
        self.size = int(self.offsets[-1])
        self.rows = range(len(outer))

    @cached_property
    def row_numbers(self) -> dict[bytes, int]:
        """The row of each outer state, by its key."""
        return dict(zip(self.grid.outer_keys(self.outer), self.rows, strict=True))

    def members(self, row: int) -> Indices:
        """The inner states of a row."""
        members: Indices = self.sets[self.set_of_row[row]]
        return members

    def state(self, row: int, position: int) -> tuple[int, ...]:
        """The coordinates of one state."""
        found = self.grid.coordinates(self.outer[row], self.members(row)[position])
        return tuple(int(coordinate) for coordinate in found.values())

    def listed(self, rows: range | None = None) -> Indices:
        """The coordinates of every state, one state to a line."""
        rows = self.rows if rows is None else rows
        count = int(self.offsets[rows.stop] - self.offsets[rows.start])
        require_memory(count * 8 * (2 * len(self.grid.sizes) + 3), "listing the states")
        row, place = self._entries(rows)
        inner = joined(self.sets)[place]
        columns = self.grid.coordinates(None, inner, range(self.grid.split, len(self.grid.sizes)))
        return np.column_stack([self.outer[row], *columns.values()])

    def batches(self, rows: range) -> Iterator[Indices]:
        """Like `listed`, a few rows at a time."""
        return map(self.listed, self._runs(rows, _STATES_PER_BATCH // len(self.grid.sizes)))

    def places(self, states: Indices) -> Indices:
        """The inverse of `listed`: where each of these states, all in the set, is in a vector."""
        split, inner = self.grid.split, distinct(joined(self.sets))
        rows = np.array([self.row_numbers[key] for key in self.grid.outer_keys(states[:, :split])])
        strides = np.array([self.grid.stride(d) for d in range(split, len(self.grid.sizes))])
        own = self.set_of_row[rows]
        # With inner states by their rank, a set and a member make one sorted key.
        owner = np.repeat(np.arange(len(self.sets)), self.set_sizes)
        keys = owner * len(inner) + np.searchsorted(inner, joined(self.sets))
        wanted = own * len(inner) + np.searchsorted(inner, states[:, split:] @ strides)
        return self.offsets[rows] + np.searchsorted(keys, wanted) - pointers(self.set_sizes)[own]

    def evaluate(self, functions: Sequence[StateFunction], scale: float = 1.0) -> Patterned:
        """The product of the functions in every state, computed once for each distinct row."""
        known = self.grid.outer_coordinates(self.outer)
        outer = [f for f in functions if f.reads and f.reads <= known.keys()]
        others = [f for f in functions if f not in outer]
        weight = product(outer, known, np.full(len(self.rows), scale))
        keys = [k for f in others if f.reads & known.keys() for k in f.keys(known)]
        firsts, kind = group([self.set_of_row, *keys], len(self.rows))
        reads = frozenset().union(*(function.reads for function in others))
        shapes = []
        for row in firsts:
            members = self.members(row)
            coordinates = self.grid.coordinates(self.outer[row], members, reads)
            shapes.append(product(others, coordinates, np.ones(len(members))))
        if (weight == 1).all():
            return Patterned(kind, shapes)
        firsts, groups = group([kind, weight], len(self.rows))
        return Patterned(groups, [scaled(shapes[kind[row]], weight[row]) for row in firsts])

    def region(self, functions: Sequence[StateFunction]) -> Patterned:
        """The states in which the product of the functions is not zero."""
        return self.evaluate(functions).map(lambda values: values != 0)

    def shared_with(self, other: StateSet) -> Patterned:
        """The region of the states that another set of the same dimensions has too."""
        other = other.regridded(self.grid.split)
        rows = np.array([other.row_numbers.get(key, -1) for key in self.row_numbers])
        theirs = np.where(rows >= 0, other.set_of_row[rows], -1)
        firsts, groups = group([self.set_of_row, theirs], len(rows))
        masks = [np.isin(self.members(r), other.sets[theirs[r]]) & (rows[r] >= 0) for r in firsts]
        return Patterned(groups, masks)

    def regridded(self, split: int) -> StateSet:
        """The same states, with the first `split` dimensions as the outer group."""
        if split == self.grid.split:
            return self
        grid = replace(self.grid, split=split)
        return _merged(self, grid) if split < self.grid.split else _parted(self, grid)

    def widened(self, sizes: tuple[int, ...], shifts: Sequence[int]) -> StateSet:
        """The same states in longer dimensions, each of which has `shifts` new states in front."""
        grid = Grid.balanced(sizes)
        old, inner = self.regridded(grid.split), range(grid.split, len(sizes))
        sets = [
            sum((old.grid.digit(members, d) + shifts[d]) * grid.stride(d) for d in inner)
            for members in old.sets
        ]
        outer = old.outer + np.array(shifts[: grid.split], dtype=np.int64)
        return StateSet(grid, outer, old.set_of_row, sets)

    def single(self, row: int, position: int) -> Patterned:
        """The region of one state."""
        patterns = [np.zeros(size, dtype=bool) for size in self.set_sizes]
        patterns.append(np.arange(len(self.members(row))) == position)
        numbers = self.set_of_row.copy()
        numbers[row] = len(self.sets)
        return Patterned(numbers, patterns)

    def marginal(self, vector: Vector, dimensions: Sequence[int], rows: range) -> Vector:
        """Sum the part of a vector in these rows over all other dimensions."""
        shape = tuple(self.grid.sizes[dimension] for dimension in dimensions)
        require_memory(16 * math.prod(shape), f"a marginal of shape {shape}")
        strides = {d: math.prod(shape[axis + 1 :]) for axis, d in enumerate(dimensions)}
        outer_cell = np.zeros(len(self.rows), dtype=np.int64)
        every = joined(self.sets)
        inner_cell = np.zeros(len(every), dtype=np.int64)
        for dimension, stride in strides.items():
            if dimension < self.grid.split:
                outer_cell += stride * self.outer[:, dimension]
            else:
                inner_cell += stride * self.grid.coordinates(None, every, [dimension])[dimension]
        table, base = np.zeros(math.prod(shape)), self.offsets[rows.start]
        for batch in self._runs(rows, _STATES_PER_BATCH):
            row, place = self._entries(batch)
            part = vector[self.offsets[batch.start] - base : self.offsets[batch.stop] - base]
            table += totals(outer_cell[row] + inner_cell[place], part, len(table))
        return table.reshape(shape)

    def _runs(self, rows: range, states: int) -> Iterator[range]:
        """Consecutive rows with about so many states."""
        blocks = self.offsets[rows.start : rows.stop] // states
        starts = (rows.start + np.flatnonzero(np.diff(blocks, prepend=-1))).tolist()
        return itertools.starmap(range, itertools.pairwise([*starts, rows.stop]))

    def _entries(self, rows: range) -> tuple[Indices, Indices]:
        """The row of each entry in these rows, and its place in the sets laid end to end."""
        own = self.set_of_row[rows.start : rows.stop]
        row, place = spans(pointers(self.set_sizes)[own], self.set_sizes[own])
        return row + rows.start, place


def _merged(states: StateSet, grid: Grid) -> StateSet:
    kept, moved = states.outer[:, : grid.split], range(grid.split, states.grid.split)
    opens = np.append(True, (kept[1:] != kept[:-1]).any(axis=1))
    base = states.outer[:, moved] @ np.array([grid.stride(d) for d in moved], dtype=np.int64)
    bounds = np.append(np.flatnonzero(opens), len(opens))
    firsts, kinds = group_runs(np.cumsum(opens) - 1, [base, states.set_of_row], len(bounds) - 1)
    members, starts, sets = joined(states.sets), pointers(states.set_sizes), []
    for first in firsts:
        rows = slice(bounds[first], bounds[first + 1])
        own = states.set_of_row[rows]
        row, place = spans(starts[own], states.set_sizes[own])
        sets.append(base[rows][row] + members[place])
    return StateSet(grid, kept[opens], kinds, sets)


def _parted(states: StateSet, grid: Grid) -> StateSet:
    head, members = np.divmod(joined(states.sets), grid.inner_size)
    opens = np.diff(head, prepend=-1) != 0
    starts = pointers(states.set_sizes)
    opens[starts[:-1]] = True
    bounds = np.append(np.flatnonzero(opens), len(opens))
    firsts, kinds = group_runs(np.cumsum(opens) - 1, [members], len(bounds) - 1)
    sets = [members[bounds[first] : bounds[first + 1]].copy() for first in firsts]
    first_part = np.searchsorted(bounds, starts)
    row, part = spans(first_part[states.set_of_row], np.diff(first_part)[states.set_of_row])
    moved = range(states.grid.split, grid.split)
    columns = states.grid.coordinates(None, head[bounds[part]] * grid.inner_size, moved)
    return StateSet(
        grid, np.column_stack([states.outer[row], *columns.values()]), kinds[part], sets
    )
