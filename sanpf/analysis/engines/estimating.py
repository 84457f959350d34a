"""The engines that estimate: tensor trains and simulation. Each is imported when it is used."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

from descriptors.runtime.machine import thread_count
from descriptors.settings import TRAIN_TOL, Step
from sanpf.analysis.options import as_executor, seed_or_new
from sanpf.analysis.request import Curve, Request
from sanpf.errors import Message, SanpfError
from sanpf.model.queries import (
    Absorption,
    Accumulated,
    Elementary,
    Instant,
    RewardUntil,
    Until,
    horizon,
    is_long_run,
)
from sanpf.numerical.resets import resetting
from sanpf.results.solution import Solution

from .base import Engine, order_matters

if TYPE_CHECKING:
    from sanpf.simulation.runs import Effort
    from sanpf.simulation.timed import SimulatedMeasures

TIME_LIMIT = 30.0
"""Seconds. It gives some hundred million events, and is still worth waiting for."""


class TrainEngine(Engine):
    """The stationary law as a tensor train."""

    name, summary = "tensor-train", "an approximation for states beyond memory"
    options, tol, estimates = frozenset({"truncate"}), TRAIN_TOL, True

    @classmethod
    def refusal(cls, request: Request, query: Elementary) -> str | None:
        for name in resetting(request.network):
            return Message(
                f"automaton '{name}' has resets, whose target is its own law, and a tensor "
                "train does not find that; write the target as ordinary moves",
                automaton=name,
            )
        return super().refusal(request, query)

    @classmethod
    def may_follow(cls, request: Request, failure: SanpfError) -> bool:
        from sanpf.numerical.train.chain import suits_a_train

        is_regular = getattr(failure, "is_regular", None)
        return is_regular is not False and suits_a_train(request.network, bool(is_regular))

    def law(self, guess: Solution | None) -> Solution:
        from sanpf.numerical.train.law import TrainLaw

        return TrainLaw(self.model, self.request.settings, self.request.truncate)


class SimulationEngine(Engine):
    """Replications of the model's paths."""

    name, summary = "simulation", "estimates with 95% intervals, for any model"
    options, estimates = frozenset({"seed", "time_limit", "executor"}), True
    uncut = "does not cut infinite automata"
    tol = 1e-2  # each further digit costs a hundred times as much

    @classmethod
    def refusal(cls, request: Request, query: Elementary) -> str | None:
        if is_long_run(query):
            return None
        is_bounded = isinstance(query, Accumulated) and horizon(query) < math.inf
        if is_bounded or isinstance(query, Instant | Until):
            return order_matters(request)
        # One path that never ends would make the answer infinite, however rare it is.
        if isinstance(query, Accumulated | RewardUntil | Absorption):
            return f"method '{cls.name}' needs a time bound for this, as accumulated and until take"
        return f"method '{cls.name}' answers no exact threshold, no filter and no nested operator"

    @cached_property
    def effort(self) -> Effort:
        """What the simulator needs of the request."""
        from sanpf.simulation.runs import Effort

        request, show = self.request, self.request.settings.progress
        return Effort(
            request.settings.tol,
            seed_or_new(request.seed),
            float(request.time_limit or TIME_LIMIT),
            thread_count(),
            as_executor(request.executor),
            show and partial(_report, show),
        )

    def law(self, guess: Solution | None) -> Solution:
        from sanpf.simulation.law import SimulatedLongRun

        return SimulatedLongRun(self.model, self.effort)

    def laws(self, times: Sequence[float]) -> Sequence[Solution]:
        return self._measures.laws(times)

    def curve(self, query: Elementary, times: Sequence[float]) -> Curve:
        return Curve(*self._measures.answer(query, times))

    @cached_property
    def _measures(self) -> SimulatedMeasures:
        from sanpf.simulation.timed import SimulatedMeasures

        return SimulatedMeasures(self.model, self.effort)


def _report(show: Callable[[Step], None], count: int, share: float) -> None:
    show(Step(SimulationEngine.name, count, math.nan, share))
