"""The answer to a question about several independent parts, from answers about each."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial, reduce

import numpy as np

from descriptors.arrays import Vector
from sanpf.model.expressions import ONE, Expression, apply, is_condition
from sanpf.model.expressions.linear import addends
from sanpf.model.queries import (
    Accumulated,
    Elementary,
    Instant,
    Reward,
    RewardUntil,
    Until,
    conditions_of,
    is_long_run,
    reward_of,
)
from sanpf.reductions import quadrature
from sanpf.reductions.composition import Composition, Entangled, apart
from sanpf.reductions.monotony import is_absorbing
from sanpf.reductions.stopping import disjuncts

from .partition import Partition

_FEW_STATES = 40
"""Joint states of the parts that one goal reads. They are solved together in a millisecond."""


class Combination:
    """Means come from the product of the parts' laws, and survival from the product of theirs."""

    def __init__(self, parts: Partition) -> None:
        self._parts, self.request, self.model = parts, parts.request, parts.model
        self._ranges: dict[bytes, Vector] = {}
        self._absorbing: dict[bytes, bool] = {}

    def can_answer(self, query: Elementary) -> bool:
        """Whether a query reads several parts, and has a form that can be taken apart."""
        if len(self._parts.read(query)) < 2:
            return False
        if isinstance(query, Until) and query.start:
            groups = apart([*query.goal.factors(), *query.hold.factors()], self._parts.part_of)
            return query.start == query.end and not query.negated and len(groups) > 1
        if isinstance(query, Until | RewardUntil):
            reward, holds = reward_of(query), conditions_of(query)[1:]
            if reward.firings or reward.rate.reads or any(h.reads or not h.value for h in holds):
                return False
            return len(self._goals(query.goal)) > 1 or self._is_absorbing(
                query.goal, self._parts.read(query)
            )
        return isinstance(query, Instant | Accumulated) or is_long_run(query)

    def values(self, query: Elementary, times: Vector) -> Vector:
        """Its value at each time. It raises `Entangled` if it ties the parts too closely."""
        match query:
            case Instant(expression):
                return self._mean(expression, times)
            case Accumulated(reward):
                return self._accumulated(reward, times)
            case Until(goal, hold, start) if start:
                return self._throughout(goal, hold, start, times)
            case Until(goal, negated=negated):
                return self._chances(self._goals(goal), times, negated)
        assert isinstance(query, RewardUntil)
        time = self._time_to(query.goal)
        return np.array([query.reward.rate.value * time if time < math.inf else time])

    def _goals(self, goal: Expression) -> list[Expression]:
        """Goals that read different parts, of which the first to be met meets this one."""
        if (
            key := ("goals", goal.digest, *map(tuple, self._parts.names))
        ) not in self.request.shared:
            groups = apart(disjuncts(goal), self._parts.part_of)
            self.request.shared[key] = [apply("or", *group) for group in groups]
        return list(self.request.shared[key])

    def _chances(self, goals: Sequence[Expression], times: Vector, negated: bool) -> Vector:
        """That some goal is met by each time, or none. Only the graphs can make one 0 or 1."""
        if negated:
            chances = self._survival(goals, times)
        else:
            with np.errstate(divide="ignore"):
                logs = (np.log1p(-self._met(each, times, False)) for each in goals)
                chances = -np.expm1(reduce(np.add, logs)) + 0.0
        chances = np.broadcast_to(chances, len(times)).copy()
        for place in np.flatnonzero((chances == 0) | (chances == 1)):
            if self._is_possible(goals, times[place], negated != bool(chances[place])):
                chances[place] = np.nextafter(chances[place], 0.5)
        return chances

    def _time_to(self, goal: Expression) -> float:
        if self._is_possible(goals := self._goals(goal), math.inf, negated=True):
            return math.inf
        return quadrature.mean_lifetime(partial(self._survival, goals), self.request.settings.tol)

    def _is_possible(self, goals: Sequence[Expression], time: float, negated: bool) -> bool:
        """Whether that chance is above 0. A product of many small ones could not tell."""
        times = np.array([time])

        def may_meet(goal: Expression) -> bool:
            parts = self._parts.parts_in([goal])
            if not (len(parts) > 1 and self._is_absorbing(goal, parts)):
                return bool(self._met(goal, times, negated)[0])
            with np.errstate(over="ignore"):
                values, _ = self._composition(times, np.sign).distribution(goal)
            return bool(((values == 0) == negated).any())

        return (all if negated else any)(map(may_meet, goals))

    def _mean(self, expression: Expression, times: Vector) -> Vector:
        """At each time; at an infinite one, in the long run."""
        return np.broadcast_to(self._composition(times).mean(expression), len(times))

    def _composition(
        self, times: Vector, weight: Callable[[Vector], Vector] = np.asarray
    ) -> Composition:
        finite = np.isfinite(times)

        def mean_in(part: int, own: Expression) -> Vector:
            values, solved = np.zeros(len(times)), self._parts.part([part])
            if finite.any():
                values[finite] = solved.values(Instant(own, 0), times[finite])
            if not finite.all():
                values[~finite] = solved.solver.law.reward(Reward(own))
            return weight(values)

        return Composition(self._parts.part_of, self.model.space, mean_in, self._ranges)

    def _accumulated(self, reward: Reward, times: Vector) -> Vector:
        rates = [scale * term for scale, term in addends(reward.rate)]
        terms = [(self._parts.parts_in([rate]) or {0}, Reward(rate)) for rate in rates]
        for name, amount in reward.firings.items():
            own = self._parts.parts_in([amount]) | {self._parts.part_of_action[name]}
            terms.append((own, Reward(firings={name: amount})))

        def earned(parts: Collection[int], term: Reward) -> Vector:
            if len(parts) > 1 and not term.firings:
                if math.inf not in times:
                    rate, tol = partial(self._mean, term.rate), self.request.settings.tol
                    states = sum(self._parts.states([part]) for part in parts)
                    return np.array([quadrature.integral(rate, t, states, tol) for t in times])
                tests = [each for each in term.rate.factors() if each.reads]
                scale = math.prod(each.value for each in term.rate.factors() if not each.reads)
                is_test = len(times) == 1 and all(map(is_condition, tests))
                if is_test and self._is_absorbing(ended := ~apply("and", *tests), parts):
                    return np.array([scale and scale * self._time_to(ended)])
            return self._parts.part(parts).values(Accumulated(term), times)

        values = [earned(*each) for each in terms]
        with np.errstate(invalid="ignore"):
            total = np.sum(values, axis=0)
            if (10 * np.abs(total) >= np.abs(values).sum(axis=0)).all():
                return total
        return earned(
            self._parts.parts_in([reward.rate]) | {p for own, _ in terms for p in own}, reward
        )

    def _met(self, goal: Expression, times: Vector, negated: bool) -> Vector:
        """The chance that a goal has been met by each time, or if `negated`, that it has not."""
        parts = self._parts.parts_in([goal]) or {0}
        if len(parts) > 1 and self._is_absorbing(goal, parts):
            return self._mean(~goal if negated else goal != 0, times).clip(0, 1)
        return self._parts.part(parts).values(Until(goal, negated=negated), times)

    def _is_absorbing(self, goal: Expression, parts: Collection[int]) -> bool:
        """Whether a goal holds for good. A few states are quicker to solve than that is to show."""
        if self._parts.states(parts) > _FEW_STATES and goal.digest not in self._absorbing:
            self._absorbing[goal.digest] = is_absorbing(self.model, goal)
        return self._absorbing.get(goal.digest, False)

    def _survival(self, goals: Sequence[Expression], times: Vector) -> Vector:
        return reduce(np.multiply, (self._met(goal, times, True) for goal in goals))

    def _throughout(
        self, goal: Expression, hold: Expression, start: float, times: Vector
    ) -> Vector:
        """The chance that `hold` holds until a time, and `goal` then."""
        if (times != start).any():
            raise Entangled
        goals, holds, chance = goal.factors(), hold.factors(), np.ones(len(times))
        for group in apart([*goals, *holds], self._parts.part_of):
            own = {id(each) for each in group}
            at_end, meanwhile = (
                apply("and", ONE, *(f for f in each if id(f) in own)) for each in (goals, holds)
            )
            part = self._parts.part(self._parts.parts_in(group) or {0})
            chance = chance * part.values(Until(at_end, meanwhile, start, start), times)
        return chance
