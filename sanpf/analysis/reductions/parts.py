"""Independent parts: each is solved alone, and those that a question does not read, not at all."""

from __future__ import annotations

import math
from collections import defaultdict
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
    OverStates,
    Reward,
    RewardUntil,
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
from sanpf.reductions.formulas import expressions_in, reads_next_move
from sanpf.reductions.independence import independent_parts, restricted, structure_of
from sanpf.reductions.monotony import is_absorbing
from sanpf.reductions.stopping import disjuncts
from sanpf.results.solution import Solution

from .base import SMALL_CHAIN, Reduction, Solver, Unreduced

_MANY_COPIES = 16
"""Copies. More are counted as one part, rather than solved one by one."""
_FEW_STATES = 40
"""Joint states of the parts that one goal reads. They are solved together in a millisecond."""
_FINEST_TOL = 1e-12
"""Relative. The parts share `tol` among them, down to this; small ones are exact in any case."""


class _Part:
    """Some independent parts together, with the values that have been asked of them.

    `times` are those at which each query was asked, also of the same part at nearby parameters.
    One pass serves them all.
    """

    def __init__(self, solver: Solver, times: dict[Hashable, set[float]]) -> None:
        self.solver, self._times = solver, times
        self._values: dict[Hashable, dict[float, float]] = defaultdict(dict)

    def values(self, query: Elementary, times: Vector) -> Vector:
        known, asked = self._values[key := key_of(query)], times.tolist()
        if not all(map(known.__contains__, asked)):
            self._times.setdefault(key, set()).update(asked)
            missing = sorted(self._times[key].difference(known))
            known.update(zip(missing, self.solver.curve(query, missing).values, strict=True))
        return np.array([known[time] for time in asked])


class IndependentParts(Reduction):
    """A law is the product of the parts' laws, and so is the chance that none has met its goal."""

    name = "independent parts"

    def plan(self, query: Elementary | None, insist: bool) -> str | None:
        if is_legacy(self.request.settings.checkpoint) or not (insist or self._is_large):
            return None
        if (total := len(self._names)) < 2:
            return None
        if query is None or (self.is_split(query) and self._tie(query) not in self.request.shared):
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
            return len(self._goals(query.goal)) > 1 or self._is_absorbing(
                query.goal, self._read(query)
            )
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
        if self.is_split(query) and self._tie(query) not in self.request.shared:
            try:
                values = self._combined(query, np.array(times, float))
                return Curve(np.broadcast_to(values, len(times)).copy(), states=self._count)
            except (Entangled, NotConverged) as failure:
                why = str(failure) or "the question ties too many parts together"
                self.request.shared[self._tie(query)] = why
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
        return self.request.joint_states() > SMALL_CHAIN and len(self._names) > 1

    @cached_property
    def _names(self) -> list[list[str]]:
        """The automata of each part."""
        return independent_parts(self.model)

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

    def _tie(self, query: Elementary) -> Hashable:
        """The key under which it is noted that these parts have failed on a query."""
        return "tied", key_of(query), *map(tuple, self._names)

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
                times = request.shared.setdefault(("times", *names), {})
                request.shared[key] = _Part(self._solver_for(replace(own, shared={})), times)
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
        if not is_plain or reads_next_move(query):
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
        is_apart = all(len(self._parts_in([each])) <= 1 for each in factors)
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
        if (key := ("goals", goal.digest, *map(tuple, self._names))) not in self.request.shared:
            groups = apart(disjuncts(goal), self._part_of)
            self.request.shared[key] = [apply("or", *group) for group in groups]
        return list(self.request.shared[key])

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
                values[finite] = solved.values(Instant(own, 0), times[finite])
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
                return self._part(parts).values(Accumulated(term), times)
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
        if len(parts) > 1 and self._is_absorbing(goal, parts):
            return self._mean(~goal if negated else goal != 0, times).clip(0, 1)
        return self._part(parts).values(Until(goal, negated=negated), times)

    def _is_absorbing(self, goal: Expression, parts: Collection[int]) -> bool:
        """Whether a goal holds for good. A few states are quicker to solve than that is to show."""
        sizes = (self.model.space(name).size or math.inf for name in self._automata(parts))
        if math.prod(sizes) > _FEW_STATES and goal.digest not in self._absorbing:
            self._absorbing[goal.digest] = is_absorbing(self.model, goal)
        return self._absorbing.get(goal.digest, False)

    @cached_property
    def _absorbing(self) -> dict[bytes, bool]:
        return {}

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
            chance = chance * part.values(Until(at_end, meanwhile, start, start), times)
        return chance

    def _whole_law(self, time: float | None, cuts: Cuts | None) -> VectorLaw:
        solver = self._solver_for(replace(self.request, truncate=cuts or self.request.truncate))
        with without_warnings():  # the parts have told of their cuts
            return cast(VectorLaw, solver.law if time is None else solver.laws([time])[0])

    def _count(self) -> int | None:
        """The reachable states of the whole model, if each part's can be counted."""
        with suppress(TooLarge, NotConverged), without_warnings():
            curves = [
                self._part([k]).solver.curve(Instant(ONE, 0), [0.0])
                for k in range(len(self._names))
            ]
            return math.prod(cast(int, curve.states and curve.states()) for curve in curves)
        return None


class PartsBeforeCounting(IndependentParts):
    """The same, where copies may be counted afterwards: many of them stay together as one part."""

    @cached_property
    def _is_large(self) -> bool:
        is_large = self.request.joint_states() > SMALL_CHAIN and len(self._unmerged) > 1
        return is_large and self._copies[0] > SMALL_CHAIN

    @cached_property
    def _unmerged(self) -> list[list[str]]:
        return independent_parts(self.model)

    @cached_property
    def _names(self) -> list[list[str]]:
        together = self._copies[1] if len(self._unmerged) > _MANY_COPIES else []
        return independent_parts(self.model, together) if together else self._unmerged

    @property
    def _copies(self) -> tuple[float, list[list[str]]]:
        """The joint states once copies are counted, and the automata of each large group.

        They only choose among right methods, so nearby models share them.
        """
        request = self.request
        if (key := ("copies", *self.model.automata_by_name)) not in request.shared:
            request.shared[key] = request.joint_states(), []
            if lumping := lumping_for(self.model, request.settings):
                units = {unit.automaton.name: list(unit.windows) for unit in lumping.fusion.units}
                many = (group.members for group in lumping.groups if group.count > _MANY_COPIES)
                names = [[name for one in each for name in units.get(one, [one])] for each in many]
                request.shared[key] = request.joint_states(lumping.lumped), names
        found: tuple[float, list[list[str]]] = request.shared[key]
        return found


def _restricted(names: Collection[str], model: Model, reward: Reward) -> tuple[Model, Reward]:
    return restricted(model, names), reward
