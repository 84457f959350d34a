"""Continuation in the rank. Each stage starts from the law of the last, and all are kept."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from descriptors.arrays import Indices
from descriptors.errors import TooLarge
from descriptors.runtime.machine import require_memory
from descriptors.settings import TRAIN_TOL

from .local import KRYLOV_VECTORS
from .operator import Core
from .reference import Reference, mean_fields
from .sweeps import ROUNDING, Sweeper, enrichment
from .trains import Train, added, form, norm

_FIRST_RANK = 5
"""Directions at each bond of the first stage. Fewer often miss where the law lies."""
_GROWTH = 1.5
"""The ratio of two stages' ranks. It typically divides the error by five, at thrice the cost."""
_BEST_GAIN = 50
"""A factor by which a stage divides the error. Only chains of small ranks do better."""
_DAMPED_ROUNDS = 5
"""Implicit Euler steps at the start, each thrice as long as the last. They keep y near a law."""
_DIVERGED = 10.0
"""Residual of a first stage. Those that lead anywhere have under 1 or so."""
_FLATTENING_POWER = 0.3
"""The power of the mean field that a second start takes. It keeps the same modes."""
MOST_ROUNDS = 8
"""Rounds of two sweeps on one stage. What has not converged by then needs a higher rank."""
USEFUL_REDUCTION = 0.1
"""A factor on the residual. While sweeps gain this much, the rank does not limit them."""
_ENOUGH = 0.3
"""A factor for each stage on the residual that is enough, which starts at `tol` or the default one.
The dual corrects what so small a residual leaves."""
_NORM_CHANGE = 1.2
"""A factor on ‖y‖. While a round changes it this much, the law has not converged."""
_MOST_WORK = 5e9
"""Multiplications in one product at every core. A stage of that size takes several minutes."""


class Stage(NamedTuple):
    """The law at one rank.

    Attributes
    ----------
    residual, moved
        Estimates of ‖By‖, and of the distance from the y of the stage before.
    """

    rank: int
    reference: Reference
    train: Train
    residual: float
    moved: float


class Continuation:
    """The stationary law of an operator, on the closed class of the reference that it starts from.

    Attributes
    ----------
    report
        Is told of each sweep.
    """

    def __init__(
        self, operator: Sequence[Core], start: Reference, tol: float, report: Callable[[str], None]
    ) -> None:
        self.operator, self._start, self.report = operator, start, report
        self._tol = min(tol, TRAIN_TOL)
        self.stages: list[Stage] = []

    def stage(self, number: int) -> Stage:
        """A stage, which is solved when it is first asked for."""
        while len(self.stages) <= number:
            self.stages.append(self._next() if self.stages else self._first())
        return self.stages[number]

    def check_attainable(self, number: int, gain: float) -> None:
        """Raise if, even at best, no rank within reach divides the error of a stage by `gain`."""
        rank = self.stages[number].rank * _GROWTH ** math.ceil(math.log(gain, _BEST_GAIN))
        plan(self.operator, self._start.tables, math.ceil(rank))

    def _first(self) -> Stage:
        """A mean field can make some states far too rare. A flatter start then does better."""
        start, found = self._start, list[Stage]()
        rank = _first_rank(start.tables)
        with suppress(FloatingPointError, np.linalg.LinAlgError):
            found.append(self._solved(rank, start, start.train, _DAMPED_ROUNDS))
        if not found or found[0].residual > _DIVERGED:
            start = Reference(
                start.tables, [root ** (2 * _FLATTENING_POWER) for root in start.roots]
            )
            found.append(self._solved(rank, start, start.train, _DAMPED_ROUNDS))
        return min(found, key=lambda stage: stage.residual)

    def _next(self) -> Stage:
        last = self.stages[-1]
        plan(self.operator, last.reference.tables, rank := math.ceil(_GROWTH * last.rank))
        return self._solved(rank, last.reference, last.train, 0)

    def _solved(self, rank: int, reference: Reference, train: Train, damped: int) -> Stage:
        below, residual, size = (train, reference), math.inf, norm(train.cores)
        enough = max(self._tol * _ENOUGH ** len(self.stages), ROUNDING)
        shifts = [3.0**-step for step in range(damped)]
        for shift in shifts + [0.0] * MOST_ROUNDS:
            reference, earlier = reference.refitted(train), reference
            train = reference.carried(train, earlier)
            sweeper = Sweeper(reference.scaled(self.operator), reference, train, rank, enough)
            for _ in range(1 if shift else 2):
                self.report(f"law at rank {rank}")
                sweeper.sweep(shift)
            train, last_size, size = sweeper.train, size, norm(sweeper.train.cores)
            converging = enough < sweeper.residual < USEFUL_REDUCTION * residual
            residual = math.inf if shift else sweeper.residual
            if not (
                shift or converging or max(size, last_size) > _NORM_CHANGE * min(size, last_size)
            ):
                break
        moved = norm(added(train.cores, reference.carried(*below).cores, -1))
        return Stage(rank, reference, train, residual, moved)


def plan(operator: Sequence[Core], tables: Sequence[Indices], rank: int, sources: int = 1) -> None:
    """Raise unless a sweep at this rank fits in memory, and in reasonable time.

    The right-hand side has so many `sources` for each node.
    """
    sizes, channels = np.array([core.shape[2:] for core in operator]).T
    widths, logs = np.array([*map(len, tables), 1.0]), np.append(0, np.cumsum(np.log(sizes)))
    most = np.minimum(logs, logs[-1] - logs + np.log(widths))
    ranks = np.exp(np.minimum(most, np.log(rank + enrichment(rank) + widths)))
    entries = ranks[:-1] * sizes * ranks[1:]
    if entries @ (channels * ranks[1:] + sizes) > _MOST_WORK:
        kinds = f", for {widths.max():,.0f} kinds of partial states," * bool(widths.max() > 1)
        raise TooLarge(f"a tensor train of rank {rank:,}{kinds} would take too long")
    kept = 8 * entries.sum() + 2 * channels @ ranks[1:] ** 2
    kept += 4 * sources**2 * (widths[:-1] * sizes) @ widths[1:]
    passing = entries * (2 * KRYLOV_VECTORS + 3 * channels + 16) + 12 * sizes**2
    require_memory(8 * (kept + passing.max()), f"a tensor train of rank {rank:,}")


def _first_rank(tables: Sequence[Indices]) -> int:
    return _FIRST_RANK + max(map(len, tables)) - 1


def continuations(
    operator: Sequence[Core], tables: Sequence[Indices], tol: float, report: Callable[[str], None]
) -> list[Continuation]:
    """A continuation from each stable mean field, on the closed class that `tables` gives."""
    plan(operator, tables, _first_rank(tables))
    flat = Reference(tables, [np.ones(core.shape[1]) for core in operator])
    diagonal = [Core(c.shape, c.index, c.value * (c.index[1] == c.index[2])) for c in operator]
    leaving = -form(flat.train.cores, diagonal, flat.train.cores) or 1.0
    # In this unit of time one level's moves have a rate near 1, as the shifts and ssᵀ suppose.
    operator = [
        operator[0].weighted(np.array([len(operator) / leaving]), None, None, None),
        *operator[1:],
    ]
    return [Continuation(operator, start, tol, report) for start in mean_fields(operator, flat)]
