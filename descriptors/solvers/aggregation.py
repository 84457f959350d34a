"""Aggregation along the automata, without the explicit matrix.

Summing a law over the inner group of dimensions leaves a small chain on the outer group, whose
rates are averaged under that law; and the other way round. Each small chain is solved, exactly
or by multilevel cycles, and the law is rescaled to match. That removes the slow errors of long
queues and weak links within either group. From a uniform law it gives the mean-field product.

Slow errors in how the groups depend on each other are left. A third chain removes those, where
that is needed: its states are pairs of a few outer and a few inner states.
"""

from __future__ import annotations

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csc_array, get_index_dtype

from descriptors.arrays import Indices, Vector, group, joined, pointers, spans, totals
from descriptors.descriptor import Descriptor
from descriptors.errors import NotConverged, OutOfMemory
from descriptors.kernels import projection
from descriptors.kernels.jit import in_threads
from descriptors.runtime.machine import available_memory, format_bytes
from descriptors.settings import FLOOR

from . import gth
from .multilevel import Level
from .restart import Restart

_EXACT_FLOPS = 1e7
"""Floating-point operations: a few milliseconds, which an exact solve may always take."""
_EXACT_FLOPS_PER_MOVE = 4
"""Floating-point operations for each move of the whole chain: a third of an iteration's sweeps."""
_STATES_PER_PAIR = 50
"""States. A cycle on so few pairs costs less than the pass that measures their flows."""
_BYTES_PER_FLOW = 150
"""Bytes. A flow between pairs, while it is sorted into the levels under it."""
_THOROUGH_CYCLES = 3
"""Multilevel cycles. Each gains about a digit, and a check needs only the error's size."""
_LARGEST_FACTOR = 100.0
"""A factor on an aggregate's mass. While rare states are far from their law, the small chain can
show a well that is not there."""


class Aggregation:
    """The aggregated chains of a chain."""

    def __init__(self, descriptor: Descriptor, restart: Restart | None) -> None:
        groups = (_Outer(descriptor, restart), _Inner(descriptor, restart))
        self._groups = [each for each in groups if each.count > 1]
        self._pairs: _Paired | None = None

    @property
    def can_deepen(self) -> bool:
        """Whether a chain of pairs is yet to be added."""
        return len(self._groups) == 2 and self._pairs is None

    def deepen(self, x: Vector) -> None:
        """Add the chain of pairs to later corrections, with aggregates that suit this law."""
        outer, inner = self._groups
        assert isinstance(inner, _Inner)
        ladders = outer.aggregates(x), inner.aggregates(x)
        while math.prod(len(own[0]) / (own[0].max() + 1) for own in ladders) < _STATES_PER_PAIR:
            if not (longer := [own for own in ladders if len(own) > 1]):
                break
            # The groups take turns, since a slow error may vary along either.
            min(
                longer,
                key=lambda own: (
                    round(math.log(len(own[0]) / (own[0].max() + 1), 4)),
                    -own[0].max(),
                ),
            ).pop(0)
        self._pairs = _Paired(
            outer.descriptor, outer.restart, ladders[0][0], ladders[1][0][inner.number]
        )

    def chains(self, x: Vector) -> Iterator[tuple[Any, Vector, csc_array, Vector, bool]]:
        """Under a positive x: each state's aggregate, their masses, and their chain with its law.

        Last comes whether state reduction suits that chain.
        """
        for each in [*self._groups, *filter(None, [self._pairs])]:
            mass, law = each.project(x)
            yield each.numbers(), mass, each.level.matrix().copy(), law, each.band is not None

    def correct(self, x: Vector, thorough: bool = False, share: float = 1.0) -> float:
        """Rescale x in place; give the L1 distance by which a whole correction would move it.

        A `thorough` correction regroups the small chains and solves them well. The others take
        one cycle on the same aggregates, and so are a fixed map that can be accelerated. Each
        factor is raised to the power `share`.
        """
        moved = sum(each.correct(x, thorough, share) for each in self._groups)
        if self._pairs and not thorough:
            moved += self._pairs.correct(x, False, 1.0)
        return moved


class _TableKey(NamedTuple):
    """How a small chain is read from the table that one pass over a vector fills.

    Attributes
    ----------
    source, target
        The aggregates at the ends of each flow.
    masses
        Aggregates, and for each a place in the table that adds to its mass.
    flows
        An index of flows, and for each a place that adds to it, with a weight.
    """

    source: Indices
    target: Indices
    masses: tuple[Indices, Indices]
    flows: tuple[Any, Indices, Vector]


class _Aggregated(ABC):
    """The chain of one group. `tasks` has a line (offset in x, in a table, length) per row."""

    count: int
    table_size: int
    stretch = False

    def __init__(self, descriptor: Descriptor, restart: Restart | None) -> None:
        self.restart, self.descriptor = restart, descriptor
        self.layout, self.states = descriptor.layout, descriptor.layout.states
        self.own = np.arange(self.descriptor.rows.start, self.descriptor.rows.stop)
        self.set_start = pointers(self.states.set_sizes)
        self.block_start = pointers([block.shape[0] for block in self.layout.blocks])
        self.row_tasks = self.tasks(self.own, self.set_start[self.states.set_of_row[self.own]])
        self.threads = len(self.descriptor.engine.parts)
        source, target, (aggregate, held), (flow, place, weight) = self.prepare()
        moves = len(source)
        if restart:
            numbers = self.numbers()
            entry, leak = (
                descriptor.comm.sum(totals(numbers, each, self.count))
                for each in (restart.entry, restart.leak)
            )
            self._leakers, self._leaking = numbers[restart.leaking], np.flatnonzero(leak)
            entered, self._entry = np.flatnonzero(entry), entry[entry != 0]
            hub = np.full(len(self._leaking) + len(entered), self.count)
            source = joined([source, self._leaking, hub[: len(entered)]])
            target = joined([target, hub[: len(self._leaking)], entered])
        self.level, entries = Level.linking(source, target, self.count + bool(restart))
        self._through_hub = entries[moves:].copy()
        shape = self.count + len(self.level.rate) + 1, self.table_size
        ends = [aggregate, self.count + entries[:moves][flow].astype(np.int64)], [held, place]
        coordinates = tuple(joined(each, get_index_dtype(maxval=max(shape))) for each in ends)
        self._reader = coo_array((np.append(np.ones(len(held)), weight), coordinates), shape)
        self.band: gth.Band | None = gth.Band(self.level.matrix())
        if self.band.flops > _EXACT_FLOPS + _EXACT_FLOPS_PER_MOVE * self.layout.transitions:
            self.band = None

    def tasks(self, rows: Indices, table_offsets: Indices) -> Any:
        offsets = self.states.offsets
        columns = offsets[rows] - self.descriptor.own.start, table_offsets, np.diff(offsets)[rows]
        return np.ascontiguousarray(np.column_stack(columns))

    def each_part(self, count: int, task: Callable[[int, int], Any]) -> list[Any]:
        cuts = [count * part // self.threads for part in range(self.threads + 1)]
        return in_threads(lambda part: task(cuts[part], cuts[part + 1]), range(self.threads))

    def summed(self, count: int, fill: Callable[[int, int, Vector], Any]) -> Vector:
        """The table to which `count` tasks add. Each thread fills one of its own."""

        def task(first: int, stop: int) -> Vector:
            table = np.zeros(self.table_size)
            fill(first, stop, table)
            return table

        total: Vector = reduce(operator.iadd, self.each_part(count, task))
        return total

    def numbers(self) -> Any:
        """Each state's aggregate."""
        numbers = np.ones(self.descriptor.own_size)
        self.rescale(numbers, np.arange(1.0, self.count + 1))
        return numbers.astype(np.int32) - 1

    def aggregates(self, x: Vector) -> list[Indices]:
        """Its states, grouped ever more coarsely."""
        return [each[: self.count] for each in self.level.aggregates(self.project(x)[1])]

    def project(self, x: Vector) -> tuple[Vector, Vector]:
        """Set the small chain's rates; give the masses, and the law that they are on its states."""
        comm = self.descriptor.comm
        sums = comm.sum(self._reader @ self.measure(x))
        law = mass = sums[: self.count]
        flow = sums[self.count : -1]
        if restart := self.restart:
            leaks = totals(self._leakers, x[restart.leaking] * restart.rates, self.count)
            leaks = comm.sum(leaks[self._leaking])
            flow[self._through_hub] = np.append(leaks, leaks.sum() * self._entry)
            law = np.append(mass, leaks.sum() / self.layout.fastest_exit)
        self.level.set_rates(flow / law[self.level.source])
        return mass, law / law.sum()

    def correct(self, x: Vector, thorough: bool, share: float) -> float:
        mass, law = self.project(x)
        law = self.solve(law, thorough)[: self.count]
        law /= law.sum()
        factor = (law / mass) ** share
        if not thorough:
            factor /= np.exp(np.average(np.log(factor), weights=mass))
            factor = np.clip(factor, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
        self.rescale(x, factor / (factor * mass).sum())
        return float(np.abs(law - mass / mass.sum()).sum())

    def solve(self, law: Vector, thorough: bool) -> Vector:
        if self.band:
            with suppress(NotConverged):
                return np.maximum(self.band.stationary(self.level.rate), FLOOR)
        if thorough:
            self.level.regroup()
        for _ in range(_THOROUGH_CYCLES if thorough else 1):
            self.level.cycle(law, self.stretch)
        return law

    def scale(self, x: Vector, by_row: Vector, by_member: Vector) -> None:
        arguments = (self.row_tasks, x, by_row, by_member, FLOOR)
        self.each_part(len(self.own), lambda *part: projection.rescale(*part, *arguments))

    @abstractmethod
    def prepare(self) -> _TableKey:
        """Set `count` and `table_size`, and say what the table holds."""

    @abstractmethod
    def measure(self, x: Vector) -> Vector:
        """The table, for this process's part of x."""

    @abstractmethod
    def rescale(self, x: Vector, factor: Vector) -> None:
        """Multiply each aggregate's states by its factor."""


class _Outer(_Aggregated):
    """An edge's flow is its weight times the product of its source row with its block's sums."""

    def prepare(self) -> _TableKey:
        self.count = len(self.states.rows)
        edges = self.layout.edges
        edges = edges.select(edges.source != edges.target)
        mine = np.flatnonzero(np.isin(edges.source, self.own))
        sums = [block.row_sums() for block in self.layout.blocks]
        self.factors = joined([np.ones(self.set_start[-1]), *sums], np.float64)
        plain = np.array([(each == 1).all() for each in sums], dtype=bool)
        source, block = edges.source[mine], edges.block[mine]
        own_ones = self.set_start[self.states.set_of_row[source]]
        offset = np.where(plain[block], own_ones, self.set_start[-1] + self.block_start[block])
        rows, offsets = np.append(self.own, source), np.append(self.row_tasks[:, 1], offset)
        firsts, task_of = group([rows, offsets], len(rows))
        self.all_tasks, self.table_size = self.tasks(rows[firsts], offsets[firsts]), len(firsts)
        held, sent = np.split(task_of, [len(self.own)])
        flows = mine, sent, edges.weight[mine]
        return _TableKey(edges.source, edges.target, (self.own, held), flows)

    def measure(self, x: Vector) -> Vector:
        table = np.empty(self.table_size)
        arguments = self.all_tasks, x, self.factors, table
        self.each_part(len(table), lambda *part: projection.row_products(*part, *arguments))
        return table

    def rescale(self, x: Vector, factor: Vector) -> None:
        self.scale(x, factor[self.own], self.factors)


class _Inner(_Aggregated):
    """An entry's flow is its weight times the weighted sum of the rows that use its block."""

    def prepare(self) -> _TableKey:
        states, edges, blocks = self.states, self.layout.edges, self.layout.blocks
        inner, self.number = np.unique(joined(states.sets), return_inverse=True)
        self.count = len(inner)
        numbers = np.split(self.number, self.set_start[1:-1])
        sources, targets, places, weights, moving = [], [], [], [], []
        for block, edge in zip(*np.unique(edges.block, return_index=True), strict=True):
            source = numbers[states.set_of_row[edges.source[edge]]][blocks[block].source]
            target = numbers[states.set_of_row[edges.target[edge]]][blocks[block].target]
            if (kept := source != target).any():
                moving.append(block)
                sources.append(source[kept])
                targets.append(target[kept])
                places.append(self.block_start[block] + blocks[block].source[kept])
                weights.append(blocks[block].weight[kept])
        self.table_size = int(self.set_start[-1] + self.block_start[-1])
        flows = slice(None), self.set_start[-1] + joined(places), joined(weights, np.float64)
        edges = edges.select(np.isin(edges.block, moving) & np.isin(edges.source, self.own))
        rows = np.append(self.own, edges.source)
        offsets = np.append(
            self.row_tasks[:, 1], self.set_start[-1] + self.block_start[edges.block]
        )
        firsts, task_of = group([rows, offsets], len(rows))
        self.all_tasks = self.tasks(rows[firsts], offsets[firsts])
        self.ones = np.ones(len(self.own))
        self.task_weight = totals(task_of, np.append(self.ones, edges.weight), len(firsts))
        masses = self.number, np.arange(len(self.number))
        return _TableKey(joined(sources), joined(targets), masses, flows)

    def measure(self, x: Vector) -> Vector:
        def fill(first: int, stop: int, table: Vector) -> None:
            projection.row_sums(first, stop, self.all_tasks, x, self.task_weight, table)

        return self.summed(len(self.all_tasks), fill)

    def rescale(self, x: Vector, factor: Vector) -> None:
        self.scale(x, self.ones, factor[self.number])


class _Cells(NamedTuple):
    """Matrices whose entries are gathered by the inner aggregates that they lead from and to.

    Matrix m has the cells ``first[m]:first[m + 1]``. The other fields are as the kernels read them.
    """

    first: Indices
    ends: tuple[Indices, Indices]
    start: Indices
    source: Any
    value: Vector

    @staticmethod
    def of(matrices: list[tuple[Indices, Vector, Indices, Indices]]) -> _Cells:
        """From each entry's source position, its weight, and the aggregates at its two ends."""
        owner = np.repeat(np.arange(len(matrices)), [len(each[0]) for each in matrices])
        source, leaves, enters = (joined([each[k] for each in matrices]) for k in (0, 2, 3))
        examples, cell = group([owner, leaves, enters], len(owner))
        order = np.argsort(cell, kind="stable")
        return _Cells(
            np.searchsorted(owner[examples], np.arange(len(matrices) + 1)),
            (leaves[examples], enters[examples]),
            pointers(np.bincount(cell)),
            source[order].astype(np.uint32),
            joined([each[1] for each in matrices], np.float64)[order],
        )


class _Paired(_Aggregated):
    """The chain of pairs of a group of rows and a group of inner states.

    Rows of one group and one set add their masses into one stretch of a table, and so do edges of
    one block between the same groups with their flows.
    """

    stretch = True

    def __init__(
        self, descriptor: Descriptor, restart: Restart | None, of_row: Indices, of_member: Indices
    ) -> None:
        self.of_row, self.of_member = of_row, of_member
        super().__init__(descriptor, restart)

    def prepare(self) -> _TableKey:
        states, edges, of_row = self.states, self.layout.edges, self.of_row
        groups = np.split(self.of_member, self.set_start[1:-1])
        matrices = [(np.arange(len(own)), np.ones(len(own)), own, own) for own in groups]
        within = of_row[edges.source] == of_row[edges.target]
        firsts, kind = group([edges.block, within], len(within))
        for edge in firsts:
            block = self.layout.blocks[edges.block[edge]]
            leaves = groups[states.set_of_row[edges.source[edge]]][block.source]
            enters = groups[states.set_of_row[edges.target[edge]]][block.target]
            kept = (leaves != enters) | ~within[edge]
            matrices.append((block.source[kept], block.weight[kept], leaves[kept], enters[kept]))
        self.cells = cells = _Cells.of(matrices)

        rows = np.arange(len(of_row))
        matrix = np.append(states.set_of_row, len(groups) + kind)
        source, target = np.append(rows, edges.source), np.append(rows, edges.target)
        firsts, stretch = group([matrix, of_row[source], of_row[target]], len(matrix))
        lengths = np.diff(cells.first)[matrix]
        starts = pointers(lengths[firsts])
        self.table_size = int(starts[-1])
        _require_on_all(self.descriptor, _BYTES_PER_FLOW * self.table_size)
        offsets = states.offsets[source] - self.descriptor.own.start
        tasks = np.column_stack([offsets, cells.first[matrix], lengths, starts[stretch]])
        mine = np.flatnonzero(np.isin(source, self.own))
        self.row_tasks = tasks[self.own]
        # A row's tasks go together, while it is in cache.
        mine = mine[np.argsort(source[mine], kind="stable")]
        self.all_tasks, self.weights = (
            tasks[mine],
            np.append(np.ones(len(rows)), edges.weight)[mine],
        )

        which, cell = spans(cells.first[matrix[firsts]], lengths[firsts])
        width = int(self.of_member.max()) + 1
        leaves = of_row[source[firsts]][which] * width + cells.ends[0][cell]
        enters = of_row[target[firsts]][which] * width + cells.ends[1][cell]
        # The sets' matrices are the first, so the masses come first in the table.
        masses = int(starts[np.count_nonzero(matrix[firsts] < len(groups))])
        pairs, self.number = np.unique(leaves[:masses], return_inverse=True)
        self.count = len(pairs)
        ends = np.searchsorted(pairs, leaves[masses:]), np.searchsorted(pairs, enters[masses:])
        held, sent = np.split(np.arange(self.table_size), [masses])
        return _TableKey(*ends, (self.number, held), (slice(None), sent, np.ones(len(sent))))

    def measure(self, x: Vector) -> Vector:
        def fill(first: int, stop: int, table: Vector) -> None:
            arguments = self.all_tasks, self.weights, *self.cells[2:], x, table
            projection.cell_sums(first, stop, *arguments)

        return self.summed(len(self.all_tasks), fill)

    def rescale(self, x: Vector, factor: Vector) -> None:
        arguments = (self.row_tasks, *self.cells[2:4], x, factor[self.number], FLOOR)
        self.each_part(len(self.own), lambda *part: projection.rescale_cells(*part, *arguments))


def _require_on_all(descriptor: Descriptor, needed: float) -> None:
    """All processes must come to one decision, so they go by the one with the least room."""
    comm = descriptor.comm
    if comm.max(needed * comm.neighbours > available_memory()):
        raise OutOfMemory(f"a chain of pairs would need {format_bytes(needed)}")
