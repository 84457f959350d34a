"""Measures over time and along paths, on a lumped model.

A reward is earned linearly, so it is averaged over the copies. A goal stops the paths, so it must
be a function of the lumped state: the copies that it names are kept out of the counts.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from descriptors import Settings
from descriptors.arrays import Vector
from sanpf.model.expressions import Expression
from sanpf.model.model import Model
from sanpf.model.queries import Accumulated, Instant, LongRun, Query, Reward, RewardUntil, Until
from sanpf.numerical.law import census
from sanpf.numerical.measures import Measures, TransientLaw
from sanpf.numerical.truncation import given_cuts
from sanpf.reductions.counting import Asymmetric
from sanpf.reductions.lumping import Lumping

from .choice import lumping_for
from .law import LumpedView, original_states


def measures_for(
    model: Model, settings: Settings, truncate: Any = None, comm: Any = None
) -> Measures:
    """The engine for a model's paths, on its lumped form if it has one."""
    lumping = lumping_for(model, settings)
    if lumping is None:
        return Measures(model, settings, truncate, comm)
    return LumpedMeasures(lumping, settings, truncate, comm)


class LumpedMeasures(Measures):
    """Answers each question on the coarsest lumping, of those found, that can express it."""

    def __init__(self, lumping: Lumping, settings: Settings, truncate: Any, comm: Any) -> None:
        super().__init__(lumping.original, settings, truncate, comm)
        self._truncate = None if truncate is None else given_cuts(self.model, truncate)
        self._plain = Measures(self.model, settings, truncate, comm)
        self._plain.notes = self.notes
        self._known = [self._on(lumping)]

    def _on(self, lumping: Lumping) -> tuple[Lumping, Measures]:
        measures = Measures(lumping.lumped, self.settings, self._truncate, self._comm)
        measures.notes = self.notes
        return lumping, measures

    def _carried(
        self, conditions: Sequence[Expression], reward: Reward | None = None
    ) -> tuple[Measures, list[Expression], Reward]:
        """An engine, and the conditions and the reward in the terms of its model."""
        reward = reward or Reward()
        rate = self._known[0][0].rate_of(reward)
        for respected in (None, conditions, [*conditions, rate]):
            if respected is not None:
                if (finer := lumping_for(self.model, self.settings, respected)) is None:
                    break
                self._known[1:] = [self._on(finer)]
            for lumping, measures in self._known:
                with suppress(Asymmetric):
                    counted = [lumping.counted(each) for each in conditions]
                    return measures, counted, Reward(lumping.averaged(rate))
        return self._plain, list(conditions), reward

    @property
    def states(self) -> int:
        lumping, measures = self._known[0]
        return original_states(lumping, partial(census, measures.compiled))

    def laws(self, times: Sequence[float]) -> list[TransientLaw]:
        lumping, measures = self._known[0]
        return [LumpedTransientLaw(lumping, law, self) for law in measures.laws(times)]

    def instant(self, reward: Reward, times: Sequence[float]) -> Vector:
        measures, _, reward = self._carried([], reward)
        return measures.instant(reward, times)

    def accumulated(self, reward: Reward, times: Sequence[float]) -> Vector:
        measures, _, reward = self._carried([], reward)
        return measures.accumulated(reward, times)

    def _until(
        self, goal: Expression, hold: Expression, start: float, ends: Sequence[float], negated: bool
    ) -> Vector:
        measures, (goal, hold), _ = self._carried([goal, hold])
        return measures._until(goal, hold, start, ends, negated)

    def reward_until(self, reward: Reward, goal: Expression) -> float:
        measures, (goal,), reward = self._carried([goal], reward)
        return measures.reward_until(reward, goal)

    def first_visits(self, targets: Sequence[Expression]) -> Vector:
        measures, counted, _ = self._carried(targets)
        return measures.first_visits(counted)

    def possible(self, query: Query) -> bool:
        def size(reward: Reward) -> Reward:  # an average of both signs could hide what is possible
            return Reward(abs(self._known[0][0].rate_of(reward)))

        match query:
            case Until(goal, hold):
                measures, (goal, hold), _ = self._carried([goal, hold])
                return measures.possible(replace(query, goal=goal, hold=hold))
            case RewardUntil(reward, goal):
                measures, (goal,), reward = self._carried([goal], size(reward))
                return measures.possible(RewardUntil(reward, goal))
            case LongRun(reward) | Accumulated(reward):
                measures, _, reward = self._carried([], size(reward))
                return measures.possible(replace(query, reward=reward))
            case Instant(expression, time):
                measures, _, reward = self._carried([], size(Reward(expression)))
                return measures.possible(Instant(reward.rate, time))
        assert isinstance(query, Expression)
        return self.possible(LongRun(Reward(query)))


class LumpedTransientLaw(LumpedView, TransientLaw):
    """The law at one `time`."""

    def __init__(self, lumping: Lumping, inner: TransientLaw, measures: LumpedMeasures) -> None:
        super().__init__(lumping, inner, measures._comm)
        self.time, self._outer = inner.time, measures

    def _reward_apart(self, reward: Reward) -> float:
        return float(self._outer.instant(reward, [self.time])[0])
