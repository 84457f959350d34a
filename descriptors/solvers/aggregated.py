"""The small chain of one group of dimensions, whose rates are averaged under a law."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, get_index_dtype

from descriptors.arrays import Indices, Vector, group, joined, pointers, totals
from descriptors.descriptor import Descriptor
from descriptors.errors import NotConverged
from descriptors.kernels import projection
from descriptors.kernels.jit import in_threads
from descriptors.settings import FLOOR

from . import gth
from .multilevel import Level
from .restart import Restart

_EXACT_FLOPS = 1e7
"""Floating-point operations: a few milliseconds, which an exact solve may always take."""
_EXACT_FLOPS_PER_MOVE = 4
"""Floating-point operations for each move of the whole chain: a third of an iteration's sweeps."""
_THOROUGH_CYCLES = 3
"""Multilevel cycles. Each gains about a digit, and a check needs only the error's size."""
_LARGEST_FACTOR = 100.0
"""A factor on an aggregate's mass. While rare states are far from their law, the small chain can
show a well that is not there."""


class TableKey(NamedTuple):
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


class Aggregated(ABC):
    """The chain of one group. `tasks` has a line (offset in x, in a table, length) per row."""

    count: int
    table_size: int
    overcorrect = False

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
            self.level.cycle(law, self.overcorrect)
        return law

    def scale(self, x: Vector, by_row: Vector, by_member: Vector) -> None:
        arguments = (self.row_tasks, x, by_row, by_member, FLOOR)
        self.each_part(len(self.own), lambda *part: projection.rescale(*part, *arguments))

    @abstractmethod
    def prepare(self) -> TableKey:
        """Set `count` and `table_size`, and say what the table holds."""

    @abstractmethod
    def measure(self, x: Vector) -> Vector:
        """The table, for this process's part of x."""

    @abstractmethod
    def rescale(self, x: Vector, factor: Vector) -> None:
        """Multiply each aggregate's states by its factor."""


class OuterChain(Aggregated):
    """An edge's flow is its weight times the product of its source row with its block's sums."""

    def prepare(self) -> TableKey:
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
        return TableKey(edges.source, edges.target, (self.own, held), flows)

    def measure(self, x: Vector) -> Vector:
        table = np.empty(self.table_size)
        arguments = self.all_tasks, x, self.factors, table
        self.each_part(len(table), lambda *part: projection.row_products(*part, *arguments))
        return table

    def rescale(self, x: Vector, factor: Vector) -> None:
        self.scale(x, factor[self.own], self.factors)


class InnerChain(Aggregated):
    """An entry's flow is its weight times the weighted sum of the rows that use its block."""

    def prepare(self) -> TableKey:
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
        return TableKey(joined(sources), joined(targets), masses, flows)

    def measure(self, x: Vector) -> Vector:
        def fill(first: int, stop: int, table: Vector) -> None:
            projection.row_sums(first, stop, self.all_tasks, x, self.task_weight, table)

        return self.summed(len(self.all_tasks), fill)

    def rescale(self, x: Vector, factor: Vector) -> None:
        self.scale(x, self.ones, factor[self.number])
