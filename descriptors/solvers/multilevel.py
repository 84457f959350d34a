"""Multilevel aggregation of an explicit chain (Horton and Leutenegger).

States are merged along their strongest flows, about four into one, level after level. A cycle
smooths the law, solves the chain of the aggregates for their masses, and rescales. Weak couplings
survive to the coarsest level, where state reduction balances them exactly. All steps multiply
and add positive numbers, so rare states converge along with the others.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from descriptors.arrays import Indices, Vector, totals
from descriptors.kernels import explicit
from descriptors.settings import FLOOR

_COARSEST = 64
"""States. Dense state reduction of so few costs less than one more level."""
_OVERCORRECTION = 0.4
"""Share of a correction that is added again, since constant ones fall short on smooth errors."""
_MOST_OVERCORRECTION = 0.3
"""Share of an aggregate's mass. A bound on the over-correction, which keeps the masses positive."""


class Level:
    """A chain of fixed structure whose `rate` may change, and the coarser chains under it."""

    def __init__(self, start: Any, source: Any, rate: Vector) -> None:
        self.start, self.source = start.astype(np.int64), source.astype(np.int32, copy=False)
        self.size = len(start) - 1
        self.exits = np.empty(self.size)
        self.coarser: Level | None = None
        self.set_rates(rate)

    @staticmethod
    def of(rates: Any) -> Level:
        """The top level for a matrix with an empty diagonal."""
        by_target = csc_array(rates)
        return Level(by_target.indptr, by_target.indices, by_target.data)

    @staticmethod
    def linking(source: Any, target: Any, size: int) -> tuple[Level, Any]:
        """A level for these moves, and each one's entry in it; loops get the one past the end."""
        index = np.int32 if len(source) < 2**31 else np.int64
        order, entries = np.empty(len(source), index), np.empty(len(source), index)
        start, sources = np.zeros(size + 1, np.int64), np.empty(len(source), np.int32)
        ends = (np.ascontiguousarray(each, np.int32) for each in (source, target))
        count = explicit.link(*ends, order, start, sources, entries)
        return Level(start, sources[:count].copy(), np.ones(count)), entries

    def set_rates(self, rate: Vector) -> None:
        """Change the rates of the moves."""
        self.rate = rate
        explicit.sum_exits(self.source, rate, self.exits)

    def matrix(self) -> csc_array:
        """The rates, from row to column."""
        return csc_array((self.rate, self.source, self.start), shape=(self.size, self.size))

    def regroup(self) -> None:
        """Choose the aggregates afresh in the next cycle, from the flows at that time."""
        self.coarser = None

    def aggregates(self, x: Vector) -> list[Indices]:
        """Each state's aggregate at each level, its own first, as the flows under x group them."""
        self.regroup()
        self.cycle(x.copy(), overcorrect=False)
        found, level = [np.arange(self.size)], self
        while level.coarser:
            found.append(level.aggregate[found[-1]].astype(np.int64))
            level = level.coarser
        return found

    @property
    def is_coarsest(self) -> bool:
        """Whether it is solved exactly."""
        return self.size <= _COARSEST

    @property
    def uses_w_cycle(self) -> bool:
        """Whether two cycles of the coarser level cost less than its own sweeps."""
        assert self.coarser
        return not self.coarser.is_coarsest and len(self.coarser.rate) < 0.45 * len(self.rate)

    def coarsened(self, x: Vector) -> tuple[Level, Vector]:
        """The chain of the aggregates under x, and their masses; x becomes its shares of those."""
        coarser = self.coarser or self._choose_aggregates(x)
        mass, rate = np.empty(coarser.size), np.empty(len(coarser.rate) + 1)
        explicit.coarsen(self.source, self.rate, x, self.aggregate, self._entry, mass, rate)
        coarser.set_rates(rate[:-1])
        return coarser, mass

    def cycle(self, x: Vector, overcorrect: bool = True) -> None:
        """Improve a positive law in place."""
        if self.is_coarsest:
            dense = np.zeros((self.size, self.size))
            explicit.reduce_states(self.start, self.source, self.rate, dense, x, FLOOR)
            return
        self._smooth(x)
        coarser, before = self.coarsened(x)
        before /= before.sum()
        mass = before.copy()
        for _ in range(1 + self.uses_w_cycle):
            coarser.cycle(mass, overcorrect)
        if overcorrect:
            mass *= 1 + np.clip(
                _OVERCORRECTION * (mass / before - 1), -_MOST_OVERCORRECTION, _MOST_OVERCORRECTION
            )
        x *= mass[self.aggregate]
        self._smooth(x)
        x /= x.sum()

    def _smooth(self, x: Vector) -> None:
        explicit.smooth(self.start, self.source, self.rate, self.exits, x, FLOOR)

    def _choose_aggregates(self, x: Vector) -> Level:
        flow = self.rate * x[self.source]
        coarser, aggregate, entry = self._halved(flow)
        if not coarser.is_coarsest:
            flow = totals(entry, flow, len(coarser.rate) + 1)[:-1]
            coarser, again, further = coarser._halved(flow)
            aggregate = again[aggregate]
            entry = np.append(further, further.dtype.type(len(coarser.rate)))[entry]
        self.coarser, self.aggregate, self._entry = coarser, aggregate, entry
        return coarser

    def _halved(self, flow: Vector) -> tuple[Level, Any, Any]:
        """The level of pairs along these flows; each state's pair, and each move's entry in it."""
        flows = csr_array((flow, self.source, self.start), shape=(self.size, self.size))
        flows = flows + flows.T
        aggregate = np.full(self.size, -1, dtype=np.int32)
        structure = flows.indptr.astype(np.int64), flows.indices.astype(np.int32, copy=False)
        count = explicit.pair(*structure, flows.data, aggregate)
        del flows, structure
        if count == self.size:  # only if all flows have underflowed
            aggregate, count = aggregate // 2, (count + 1) // 2
        targets = np.repeat(aggregate, np.diff(self.start))
        coarser, entry = Level.linking(aggregate[self.source], targets, count)
        return coarser, aggregate, entry
