"""The law at ever higher ranks. Each rung starts from the one below, and all of them are kept."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from descriptors.arrays import Indices
from descriptors.errors import NotConverged
from descriptors.runtime.machine import require_memory

from .local import KRYLOV_VECTORS
from .operator import Core
from .reference import Reference, mean_fields
from .sweeps import ROUNDING, Sweeper, spare
from .trains import Train, added, form, norm

_FIRST_RANK = 5
"""Directions at each bond of the first rung. Fewer often miss where the law lies."""
_GROWTH = 1.5
"""The ratio of two rungs' ranks. It typically divides the error by five, at thrice the cost."""
_DAMPED_ROUNDS = 5
"""Implicit Euler steps at the start, each thrice as long as the last. They keep y near a law."""
MOST_ROUNDS = 8
"""Rounds of two sweeps on one rung. What has not settled by then needs a higher rank."""
GAINING = 0.3
"""A factor on the residual. While sweeps gain this much, the rank is not what holds them back."""
_MOVING = 1.2
"""A factor on ‖y‖. While a round changes it this much, the law is still finding its place."""
_MOST_WORK = 1e10
"""Multiplications in one product at every core. A rung of that size takes several minutes."""


class Rung(NamedTuple):
    """The law at one rank.

    Attributes
    ----------
    residual, moved
        Estimates of ‖By‖, and of the distance from the y of the rung below.
    """

    rank: int
    reference: Reference
    train: Train
    residual: float
    moved: float


class Ladder:
    """The stationary law of an operator, on the closed class of the reference that it starts from.

    Attributes
    ----------
    report
        Is told of each sweep.
    """

    def __init__(
        self, operator: Sequence[Core], start: Reference, report: Callable[[str], None]
    ) -> None:
        self.operator, self._start, self.report = operator, start, report
        self.rungs: list[Rung] = []

    def rung(self, number: int) -> Rung:
        """A rung, which is solved when it is first asked for."""
        while len(self.rungs) <= number:
            self.rungs.append(self._next())
        return self.rungs[number]

    def plan(self, rank: int, source_rank: int) -> None:
        """Raise unless a sweep at this rank fits in memory, and in reasonable time."""
        sizes, width = [core.shape[1] for core in self.operator], self._start.train.rank
        logs = np.append(0, np.cumsum(np.log(sizes)))
        most = math.log(rank + spare(rank) + width)
        ranks = np.exp(np.minimum(logs, logs[-1] - logs + math.log(width)).clip(None, most))
        channels = np.array([core.shape[3] for core in self.operator])
        entries = ranks[:-1] * sizes * ranks[1:]
        kept = 6 * entries.sum() + 2 * channels @ ranks[1:] ** 2 + 4 * sum(sizes) * source_rank**2
        passing = entries * (2 * KRYLOV_VECTORS + 3 * channels + 16) + 12 * np.square(sizes)
        require_memory(8 * (kept + passing.max()), f"a tensor train of rank {rank}")
        if entries @ (channels * ranks[1:] + sizes) > _MOST_WORK:
            raise NotConverged(f"a rank of {rank} would take too long")

    def _next(self) -> Rung:
        width = self._start.train.rank
        rank, reference, train = _FIRST_RANK + width - 1, self._start, self._start.train
        if self.rungs:
            rank, reference, train = math.ceil(_GROWTH * self.rungs[-1].rank), *self.rungs[-1][1:3]
        self.plan(rank, width)
        below, residual, size = (train, reference), math.inf, 0.0
        shifts = [3.0**-step for step in range(0 if self.rungs else _DAMPED_ROUNDS)]
        for shift in shifts + [0.0] * MOST_ROUNDS:
            reference, earlier = reference.refitted(train), reference
            train = reference.carried(train, earlier)
            sweeper = Sweeper(reference.scaled(self.operator), reference, train, rank)
            for _ in range(2):
                self.report(f"law at rank {rank}")
                sweeper.sweep(shift)
            train, last_size, size = sweeper.train, size, norm(sweeper.train.cores)
            gaining = ROUNDING < sweeper.residual < GAINING * residual
            residual = math.inf if shift else sweeper.residual
            if not (shift or gaining or max(size, last_size) > _MOVING * min(size, last_size)):
                break
        moved = norm(added(train.cores, reference.carried(*below).cores, -1))
        return Rung(rank, reference, train, residual, moved)


def ladders(
    operator: Sequence[Core], tables: Sequence[Indices], report: Callable[[str], None]
) -> list[Ladder]:
    """A ladder from each stable mean field, on the closed class that `tables` gives."""
    flat = Reference(tables, [np.ones(core.shape[1]) for core in operator])
    diagonal = [Core(c.shape, c.index, c.value * (c.index[1] == c.index[2])) for c in operator]
    leaving = -form(flat.train.cores, diagonal, flat.train.cores) or 1.0
    # In this unit of time one level's moves have a rate near 1, as the shifts and ssᵀ suppose.
    operator = [
        operator[0].weighted(np.array([len(operator) / leaving]), None, None, None),
        *operator[1:],
    ]
    return [Ladder(operator, start, report) for start in mean_fields(operator, flat)]
