"""Independent parts: each is solved alone, and those that a question does not read, not at all."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any, cast

import numpy as np

from descriptors.arrays import Vector
from sanpf.analysis.request import Curve
from sanpf.errors import NotConverged, TooLarge, without_warnings
from sanpf.model.expressions import ONE, Expression, apply
from sanpf.model.expressions.linear import addends
from sanpf.model.model import Model
from sanpf.model.queries import (
    Accumulated,
    Elementary,
    Instant,
    Next,
    OverStates,
    Reward,
    RewardUntil,
    SomePath,
    Until,
    conditions_of,
    is_long_run,
    key_of,
    reward_of,
)
from sanpf.numerical.adjoint.posing import Posed
from sanpf.numerical.compile.legacy import is_legacy
from sanpf.numerical.compile.space import Cuts
from sanpf.numerical.factored import FactoredLaw, FactoredTransientLaw
from sanpf.numerical.law import VectorLaw
from sanpf.numerical.lumped.choice import lumping_for
from sanpf.reductions import quadrature
from sanpf.reductions.composition import Composition, Entangled, apart
from sanpf.reductions.formulas import expressions_in
from sanpf.reductions.independence import independent_parts, restricted, structure_of
from sanpf.reductions.monotony import is_absorbing
from sanpf.reductions.stopping import disjuncts
from sanpf.results.solution import Solution

from .base import SMALL_CHAIN, Reduction, Solver, Unreduced

_MANY_COPIES = 16
"""Copies. More are counted as one part, rather than solved one by one."""
_FINEST_TOL = 1e-12
"""Relative. The parts share `tol` among them, down to this; small ones are exact in any case."""
_MOST_KEPT = 4096
"""Curves of one part that are kept."""


class _Part:
    """Some independent parts together, with the curves that have been asked of them."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self._curves = solver, dict[Hashable, Curve]()

    def curve(self, query: Elementary, times: Sequence[float] | Vector) -> Curve:
        key = key_of(query), np.asarray(times, float).tobytes()
        if key not in self._curves:
            self._curves = self._curves if len(self._curves) < _MOST_KEPT else {}
            self._curves[key] = self.solver.curve(query, list(times))
        return self._curves[key]


class IndependentParts(Reduction):
    """A law is the product of the parts' laws, and so is the chance that none has met its goal."""

    name = "independent parts"

    def plan(self, query: Elementary | None, insist: bool) -> str | None:
        if is_legacy(self.request.settings.checkpoint) or not (insist or self._is_large):
            return None
        if (total := len(self._names)) < 2:
            return None
        if query is None or self.is_split(query):
            return f"{total:,} parts are solved apart"
        read = self._read(query)
        return f"it reads {len(read):,} of the {total:,} parts" if len(read) < total else None

    def is_split(self, query: Elementary) -> bool:
        if len(self._read(query)) < 2:
            return False
        if isinstance(query, Until) and query.start:
            groups = apart([*query.goal.factors(), *query.hold.factors()], self._part_of)
            return query.start == query.end and not query.negated and len(groups) > 1
        if isinstance(query, Until | RewardUntil):
            reward, holds = reward_of(query), conditions_of(query)[1:]
            if reward.firings or reward.rate.reads or any(h.reads or not h.value for h in holds):
                return False
            return len(self._goals(query.goal)) > 1 or is_absorbing(self.model, query.goal)
        return isinstance(query, Instant | Accumulated) or is_long_run(query)

    def law(self, guess: Solution | None) -> Solution:
        laws: Any = [self._part([k]).solver.law for k in range(len(self._names))]
        return FactoredLaw(self.model, laws, partial(self._whole_law, None))

    def laws(self, times: Sequence[float]) -> Sequence[Solution]:
        each: Any = [self._part([k]).solver.laws(times) for k in range(len(self._names))]
        return [
            FactoredTransientLaw(self.model, laws, partial(self._whole_law, time))
            for time, laws in zip(times, zip(*each, strict=True), strict=True)
        ]

    def curve(self, query: Elementary, times: Sequence[float]) -> Curve:
        read, why = self._read(query), ""
        if self.is_split(query):
            try:
                values = self._combined(query, np.array(times, float))
                return Curve(np.broadcast_to(values, len(times)).copy(), states=self._count)
            except (Entangled, NotConverged) as failure:
                why = str(failure) or "the question ties too many parts together"
        if len(read) == len(self._names):
            raise Unreduced(why)
        if isinstance(query, OverStates):
            query = self._on_parts(query, read)
        found = self._part(read, self.request.trace).solver.curve(query, times)
        return Curve(found.values, states=self._count)

    def pose(self, query: Elementary) -> Posed:
        read = self._read(query)
        return self._part(read).solver.pose(query).after(partial(_restricted, self._automata(read)))

    @cached_property
    def _is_large(self) -> bool:
        """Whether the chain is large, even once its copies are counted."""
        if self.request.joint_states() <= SMALL_CHAIN or len(self._unmerged) < 2:
            return False
        lumping = lumping_for(self.model, self.request.settings)
        return lumping is None or self.request.joint_states(lumping.lumped) > SMALL_CHAIN

    @cached_property
    def _unmerged(self) -> list[list[str]]:
        return independent_parts(self.model)

    @cached_property
    def _names(self) -> list[list[str]]:
        """The automata of each part."""
        has_many = len(self._unmerged) > _MANY_COPIES
        if not (lumping := has_many and lumping_for(self.model, self.request.settings)):
            return self._unmerged
        units = {unit.automaton.name: list(unit.windows) for unit in lumping.fusion.units}
        many = (group.members for group in lumping.groups if group.count > _MANY_COPIES)
        together = [[name for copy in each for name in units.get(copy, [copy])] for each in many]
        return independent_parts(self.model, together) if together else self._unmerged

    @cached_property
    def _part_of(self) -> dict[str, int]:
        return {name: part for part, names in enumerate(self._names) for name in names}

    @cached_property
    def _part_of_action(self) -> dict[str, int]:
        model = self.model
        owners = {each.name: each.parts[0].automaton for each in model.events}
        owners |= {each.name: each.parts[0].automaton for each in model.dominoes}
        owners |= {name: label.receiver for name, label in model.labels.items()}
        return {action: self._part_of[owner.name] for action, owner in owners.items()}

    @cached_property
    def _parts(self) -> dict[tuple[int, ...], _Part]:
        return {}

    def _automata(self, parts: Collection[int]) -> list[str]:
        return [name for part in parts for name in self._names[part]]

    def _part(self, parts: Collection[int], trace: Any = None) -> _Part:
        """These parts as one model. It is shared with any nearby model that has the same."""
        if (numbers := tuple(sorted(parts))) not in self._parts:
            request, names = self.request, self._automata(numbers)
            if (key := structure_of(self.model, names)) not in request.shared:
                tol = max(request.settings.tol / len(self._names), _FINEST_TOL)
                settings = replace(request.settings, tol=min(tol, request.settings.tol))
                trace = request.trace.silent() if trace is None else trace
                own = request.on(restricted(self.model, names), settings=settings, trace=trace)
                request.shared[key] = _Part(self._solver_for(replace(own, shared={})))
            self._parts[numbers] = request.shared[key]
        return self._parts[numbers]

    def _parts_in(self, expressions: Iterable[Expression]) -> set[int]:
        return {self._part_of[name] for each in expressions for name in each.reads}

    def _read(self, query: Elementary) -> set[int]:
        """The parts on which the answer depends."""
        if isinstance(query, OverStates):
            return self._read_by_formulas(query)
        reward = reward_of(query)
        read = self._parts_in([*conditions_of(query), *reward.expressions])
        return read | {self._part_of_action[name] for name in reward.firings} or {0}

    def _read_by_formulas(self, query: OverStates) -> set[int]:
        """The next move, an endless path and a count of states depend on all the parts."""
        inner: list[Any] = [getattr(part, "query", part) for part in query.parts.values()]
        is_plain = query.filter.operator in ("min", "max", "mean", "avg", "forall", "exists")
        is_plain &= all(isinstance(part, Elementary) for part in inner)
        if not is_plain or any(isinstance(part, Next | SomePath) for part in inner):
            return set(self._part_of.values())
        states = query.filter.states
        is_start = self._is_start(states)
        own = replace(query, filter=replace(query.filter, states=ONE)) if is_start else query
        fired = (self._part_of_action[name] for part in inner for name in reward_of(part).firings)
        return self._parts_in(expressions_in(own)).union(fired) or {0}

    def _is_start(self, states: Expression) -> bool:
        start = self.model.start
        if isinstance(start, Expression):
            return states.digest == start.digest

        def read(variable: Any) -> Any:
            window = self.model.space(variable.automaton).window(0)
            return window.column(variable)[window.index(*next(iter(start[variable.automaton])))]

        factors = [each for each in states.factors() if not each.parameters]
        is_apart = all(len(self._parts_in([each])) == 1 for each in factors)
        is_plain = len(factors) == len(states.factors()) and self.model.finite
        return is_plain and is_apart and bool(states.evaluate(read))

    def _on_parts(self, query: OverStates, parts: Collection[int]) -> OverStates:
        """Without the tests on other parts, which some state of theirs is known to meet."""
        kept = set(self._automata(parts))
        states = apply("and", ONE, *(f for f in query.filter.states.factors() if f.reads <= kept))
        variables = {name: each for name, each in query.variables.items() if each.reads <= kept}
        return OverStates(replace(query.filter, states=states), query.parts, variables)

    def _goals(self, goal: Expression) -> list[Expression]:
        """Goals that read different parts, of which the first to be met meets this one."""
        return [apply("or", *group) for group in apart(disjuncts(goal), self._part_of)]

    def _combined(self, query: Elementary, times: Vector) -> Vector:
        tol = self.request.settings.tol
        match query:
            case Instant(expression):
                return self._mean(expression, times)
            case Accumulated(reward):
                return self._accumulated(reward, times)
            case Until(goal, hold, start) if start:
                return self._throughout(goal, hold, start, times)
            case Until(goal, negated=True):
                return self._survival(self._goals(goal), times)
            case Until(goal):
                met = (self._met(each, times, False) for each in self._goals(goal))
                with np.errstate(divide="ignore"):
                    return -np.expm1(reduce(np.add, (np.log1p(-each) for each in met))) + 0.0
        assert isinstance(query, RewardUntil)
        survival = partial(self._survival, self._goals(query.goal))
        if survival(np.array([math.inf]))[0] > 0:
            return np.array([math.inf])
        return np.array([query.reward.rate.value * quadrature.mean_lifetime(survival, tol)])

    def _mean(self, expression: Expression, times: Vector) -> Vector:
        """At each time; at an infinite one, in the long run."""
        finite = np.isfinite(times)

        def mean_in(part: int, own: Expression) -> Vector:
            values, solved = np.zeros(len(times)), self._part([part])
            if finite.any():
                values[finite] = solved.curve(Instant(own, 0), times[finite]).values
            if not finite.all():
                values[~finite] = solved.solver.law.reward(Reward(own))
            return values

        found = Composition(self._part_of, self.model.space, mean_in).mean(expression)
        return np.broadcast_to(found, len(times))

    def _accumulated(self, reward: Reward, times: Vector) -> Vector:
        rates = [scale * term for scale, term in addends(reward.rate)]
        terms = [(self._parts_in([rate]) or {0}, Reward(rate)) for rate in rates]
        for name, amount in reward.firings.items():
            own = self._parts_in([amount]) | {self._part_of_action[name]}
            terms.append((own, Reward(firings={name: amount})))

        def earned(parts: Collection[int], term: Reward) -> Vector:
            if len(parts) == 1 or term.firings or math.inf in times:
                return self._part(parts).curve(Accumulated(term), times).values
            rate, tol = partial(self._mean, term.rate), self.request.settings.tol
            return np.array([quadrature.integral(rate, time, tol) for time in times])

        values = [earned(*each) for each in terms]
        with np.errstate(invalid="ignore"):
            total = np.sum(values, axis=0)
            if (10 * np.abs(total) >= np.abs(values).sum(axis=0)).all():
                return total
        return earned(self._parts_in([reward.rate]) | {p for own, _ in terms for p in own}, reward)

    def _met(self, goal: Expression, times: Vector, negated: bool) -> Vector:
        """The chance that a goal has been met by each time, or if `negated`, that it has not."""
        parts = self._parts_in([goal]) or {0}
        if len(parts) > 1 and is_absorbing(self.model, goal):
            return self._mean(~goal if negated else goal != 0, times).clip(0, 1)
        return self._part(parts).curve(Until(goal, negated=negated), times).values

    def _survival(self, goals: Sequence[Expression], times: Vector) -> Vector:
        return reduce(np.multiply, (self._met(goal, times, True) for goal in goals))

    def _throughout(
        self, goal: Expression, hold: Expression, start: float, times: Vector
    ) -> Vector:
        """The chance that `hold` holds until a time, and `goal` then."""
        if (times != start).any():
            raise Entangled
        goals, holds, chance = goal.factors(), hold.factors(), np.ones(len(times))
        for group in apart([*goals, *holds], self._part_of):
            own = {id(each) for each in group}
            at_end, meanwhile = (
                apply("and", ONE, *(f for f in each if id(f) in own)) for each in (goals, holds)
            )
            part = self._part(self._parts_in(group) or {0})
            chance = chance * part.curve(Until(at_end, meanwhile, start, start), times).values
        return chance

    def _whole_law(self, time: float | None, cuts: Cuts | None) -> VectorLaw:
        solver = self._solver_for(replace(self.request, truncate=cuts or self.request.truncate))
        with without_warnings():  # the parts have told of their cuts
            return cast(VectorLaw, solver.law if time is None else solver.laws([time])[0])

    def _count(self) -> int | None:
        """The reachable states of the whole model, if each part's can be counted."""
        with suppress(TooLarge, NotConverged), without_warnings():
            curves = [
                self._part([k]).curve(Instant(ONE, 0), [0.0]) for k in range(len(self._names))
            ]
            return math.prod(cast(int, curve.states and curve.states()) for curve in curves)
        return None


def _restricted(names: Collection[str], model: Model, reward: Reward) -> tuple[Model, Reward]:
    return restricted(model, names), reward
