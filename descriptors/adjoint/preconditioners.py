"""Linear maps from e to a rough h with -Q h = e, but for a constant.

Sweeps smooth the errors that vary from state to state. The slow ones, of queues and weak couplings,
are left to the aggregated chains of the stationary solvers, whose rates are averaged under the law.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from descriptors.arrays import Vector, totals
from descriptors.kernels import columns
from descriptors.runtime.machine import require_memory
from descriptors.settings import FLOOR
from descriptors.solvers.multilevel import Level
from descriptors.solvers.run import Run

from .reduction import PoissonFactors
from .system import System

_DAMPED = 0.7
"""The relaxation factor of the first sweep, which breaks a period."""
_FEW_PAIRS = 4
"""Pairs of sweeps after a coarse correction. They outweigh its cost and that of the mixing."""
_MOST_PAIRS = 48
"""Pairs of sweeps after a coarse correction, where values must be carried a long way."""
_LEVELS_PER_PAIR = 6
"""States of the longest dimension, for each pair of sweeps. Some twenty steps then cross it."""
_BYTES_PER_MOVE = 110
"""Bytes. The matrix by rows and by columns, its flows, and the coarser levels, at their peak."""
_NOTHING = np.zeros(0)


class TwoLevel:
    """Matrix-free: a pair of sweeps, a correction along the automata, and more sweeps."""

    def __init__(self, system: System, run: Run) -> None:
        self.system, self.descriptor = system, system.descriptor
        self.pairs = min(
            max(max(self.descriptor.sizes) // _LEVELS_PER_PAIR, _FEW_PAIRS), _MOST_PAIRS
        )
        size = self.descriptor.own_size
        self._engine, self._between = self.descriptor.column_engine, np.zeros(size)
        self._law = np.maximum(run.law, FLOOR)
        self._groups = [
            (aggregate, mass, _ColumnLevel(Level.of(rates), law, is_exact))
            for aggregate, mass, rates, law, is_exact in run.chain.aggregation.chains(self._law)
        ]

    def __call__(self, e: Vector, h: Vector) -> None:
        h.fill(0.0)
        self.system.sweep(e, h, self._between, _DAMPED)
        for aggregate, mass, level in self._groups:
            sums = np.zeros(level.size)
            self._engine.multiply(h, self._between, 0.0, 1.0)
            columns.restrict(
                aggregate, self._law, self.system.with_restart(e, h), self._between, sums
            )
            sums = self.descriptor.comm.sum(sums)
            sums[: len(mass)] /= mass
            columns.prolong(aggregate, level.cycle(sums), h)
        for _ in range(self.pairs):
            self.system.sweep(e, h, self._between)


class Multilevel:
    """A cycle on the explicit matrix, whose aggregates follow the strongest flows.

    The states are sorted by their distance from the likeliest one. Paths drift towards it, so a
    sweep in that order carries values out to the rarest states.
    """

    def __init__(self, run: Run) -> None:
        chain, layout = run.chain, run.chain.descriptor.layout
        require_memory(
            _BYTES_PER_MOVE * layout.transitions + 200 * chain.size, "a multilevel cycle"
        )
        rates, law = chain.rates(), run.law
        if chain.restart:
            law = np.append(law, law @ chain.restart.leak / layout.fastest_exit)
        self._order = breadth_first_order(rates.T, int(law.argmax()), return_predecessors=False)
        top = Level.of(rates[self._order][:, self._order])
        self._top = _ColumnLevel(top, np.maximum(law[self._order], FLOOR))

    def __call__(self, e: Vector, h: Vector) -> None:
        whole = np.append(e, np.zeros(len(self._order) - len(e)))
        whole[self._order] = self._top.cycle(whole[self._order])
        h[:] = whole[: len(e)]


class _ColumnLevel:
    """An explicit chain with its law, and the coarser ones under it unless it is solved exactly."""

    def __init__(self, level: Level, law: Vector, is_exact: bool = False) -> None:
        rates, self.size = csr_array(level.matrix()), level.size
        self._factors = PoissonFactors(rates, law) if is_exact or level.is_coarsest else None
        if self._factors is None:
            starts, targets = rates.indptr.astype(np.int64), rates.indices.astype(np.int32)
            self._matrix, self._shares = (starts, targets, rates.data, level.exits), law.copy()
            self._coarser = _ColumnLevel(*level.coarsened(self._shares))
            self._aggregate, self._coarse_cycles = level.aggregate, 1 + level.uses_w_cycle

    def cycle(self, e: Vector, h: Vector | None = None) -> Vector:
        if self._factors:
            return self._factors.solve(e)
        h, left = np.zeros(self.size) if h is None else h, np.empty(self.size)
        columns.relax(*self._matrix, e, h, left)
        coarse, change = totals(self._aggregate, left * self._shares, 0), None
        for _ in range(self._coarse_cycles):
            change = self._coarser.cycle(coarse, change)
        columns.prolong(self._aggregate, change, h)
        columns.relax(*self._matrix, e, h, _NOTHING)
        return h
