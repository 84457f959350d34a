"""Stopping at the goal: only the states that come before it are explored."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

from sanpf.analysis.request import Curve
from sanpf.model.expressions import Expression
from sanpf.model.model import Model
from sanpf.model.queries import Elementary, Reward, decided
from sanpf.numerical.adjoint.posing import Posed
from sanpf.numerical.compile.legacy import is_legacy
from sanpf.numerical.resets import resetting
from sanpf.reductions.stopping import stopped, undecided_share

from .base import SMALL_CHAIN, Reduction, Solver

_FEW = 0.02
"""Share of the joint states. With more before the goal, its test in every move costs as much."""


class StoppingAtGoal(Reduction):
    """For passage times, and for chances of getting somewhere."""

    name = "stop at the goal"
    saves_only_states = True

    def plan(self, query: Elementary | None, insist: bool) -> str | None:
        if query is None or not (goal := decided(query)).reads:
            return None
        # The target of a reset is the law of the whole chain.
        if is_legacy(self.request.settings.checkpoint) or resetting(self.model):
            return None
        is_large = self.request.joint_states() > SMALL_CHAIN
        if goal.digest in self._solvers or insist or (is_large and self._share(goal) <= _FEW):
            return "nothing moves once the question is decided"
        return None

    def curve(self, query: Elementary, times: Sequence[float]) -> Curve:
        found = self._solver(query).curve(query, times)
        self.request.trace.notes.append("note: only the states before the goal were explored")
        return found

    def pose(self, query: Elementary) -> Posed:
        return self._solver(query).pose(query).after(partial(_stopped, decided(query)))

    @cached_property
    def _solvers(self) -> dict[bytes, Solver]:
        return {}

    @cached_property
    def _shares(self) -> dict[bytes, float]:
        return {}

    def _share(self, goal: Expression) -> float:
        if goal.digest not in self._shares:
            self._shares[goal.digest] = undecided_share(self.model, goal)
        return self._shares[goal.digest]

    def _solver(self, query: Elementary) -> Solver:
        """Only the latest is kept, since each holds a chain."""
        if (goal := decided(query)).digest not in self._solvers:
            request = self.request.on(stopped(self.model, goal), reached=self._share(goal))
            self._solvers = {goal.digest: self._solver_for(request)}
        return self._solvers[goal.digest]


def _stopped(goal: Expression, model: Model, reward: Reward) -> tuple[Model, Reward]:
    return stopped(model, goal), reward
