"""The independent parts of one model: their solvers, and which of them a question reads."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from descriptors.arrays import Vector
from sanpf.analysis.request import Request
from sanpf.errors import NotConverged, TooLarge, without_warnings
from sanpf.model.expressions import ONE, Expression, apply
from sanpf.model.queries import (
    Elementary,
    Instant,
    OverStates,
    conditions_of,
    key_of,
    reward_of,
)
from sanpf.reductions.formulas import expressions_in, reads_next_move
from sanpf.reductions.independence import restricted, structure_of

from .base import Solver

_FINEST_TOL = 1e-12
"""Relative. The parts share `tol` among them, down to this; small ones are exact in any case."""


class Part:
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


class Partition:
    """A request's model in parts, each known by its place in `names`, which lists its automata."""

    def __init__(
        self, request: Request, names: list[list[str]], solver_for: Callable[[Request], Solver]
    ) -> None:
        self.request, self.model, self._solver_for = request, request.network, solver_for
        self.names = names
        self.part_of = {name: part for part, own in enumerate(names) for name in own}
        self._parts: dict[tuple[int, ...], Part] = {}

    @cached_property
    def part_of_action(self) -> dict[str, int]:
        model = self.model
        owners = {each.name: each.parts[0].automaton for each in model.events}
        owners |= {each.name: each.parts[0].automaton for each in model.dominoes}
        owners |= {name: label.receiver for name, label in model.labels.items()}
        return {action: self.part_of[owner.name] for action, owner in owners.items()}

    def automata(self, parts: Collection[int]) -> list[str]:
        return [name for part in parts for name in self.names[part]]

    def part(self, parts: Collection[int], trace: Any = None) -> Part:
        """These parts as one model. It is shared with any nearby model that has the same."""
        if (numbers := tuple(sorted(parts))) not in self._parts:
            request, names = self.request, self.automata(numbers)
            if (key := structure_of(self.model, names)) not in request.shared:
                tol = max(request.settings.tol / len(self.names), _FINEST_TOL)
                settings = replace(request.settings, tol=min(tol, request.settings.tol))
                trace = request.trace.silent() if trace is None else trace
                own = request.on(restricted(self.model, names), settings=settings, trace=trace)
                times = request.shared.setdefault(("times", *names), {})
                request.shared[key] = Part(self._solver_for(replace(own, shared={})), times)
            self._parts[numbers] = request.shared[key]
        return self._parts[numbers]

    def states(self, parts: Collection[int]) -> float:
        return math.prod(float(self.model.space(n).size or math.inf) for n in self.automata(parts))

    def count_states(self) -> int | None:
        """The reachable states of the whole model, if each part's can be counted."""
        with suppress(TooLarge, NotConverged), without_warnings():
            curves = [
                self.part([k]).solver.curve(Instant(ONE, 0), [0.0]) for k in range(len(self.names))
            ]
            return math.prod(cast(int, curve.states and curve.states()) for curve in curves)
        return None

    def check_forbidden(self, read: Collection[int]) -> None:
        """A forbidden state is a fault of the model, even in a part that is not read."""
        for part in self.parts_in(self.model.forbidden.values()).difference(read):
            with suppress(TooLarge, NotConverged), without_warnings():
                self.part([part]).values(Instant(ONE, 0), np.zeros(1))

    def parts_in(self, expressions: Iterable[Expression]) -> set[int]:
        return {self.part_of[name] for each in expressions for name in each.reads}

    def read(self, query: Elementary) -> set[int]:
        """The parts on which the answer depends."""
        if isinstance(query, OverStates):
            return self._read_by_formulas(query)
        reward = reward_of(query)
        read = self.parts_in([*conditions_of(query), *reward.expressions])
        return read | {self.part_of_action[name] for name in reward.firings} or {0}

    def on_parts(self, query: OverStates, parts: Collection[int]) -> OverStates:
        """Without the tests on other parts, which some state of theirs is known to meet."""
        kept = set(self.automata(parts))
        states = apply("and", ONE, *(f for f in query.filter.states.factors() if f.reads <= kept))
        variables = {name: each for name, each in query.variables.items() if each.reads <= kept}
        return OverStates(replace(query.filter, states=states), query.parts, variables)

    def _read_by_formulas(self, query: OverStates) -> set[int]:
        """The next move, an endless path and a count of states depend on all the parts."""
        inner: list[Any] = [getattr(part, "query", part) for part in query.parts.values()]
        is_plain = query.filter.operator in ("min", "max", "mean", "avg", "forall", "exists")
        is_plain &= all(isinstance(part, Elementary) for part in inner)
        if not is_plain or reads_next_move(query):
            return set(self.part_of.values())
        states = query.filter.states
        is_start = self._is_start(states)
        own = replace(query, filter=replace(query.filter, states=ONE)) if is_start else query
        fired = (self.part_of_action[name] for part in inner for name in reward_of(part).firings)
        return self.parts_in(expressions_in(own)).union(fired) or {0}

    def _is_start(self, states: Expression) -> bool:
        start = self.model.start
        if isinstance(start, Expression):
            return states.digest == start.digest

        def read(variable: Any) -> Any:
            window = self.model.space(variable.automaton).window(0)
            return window.column(variable)[window.index(*next(iter(start[variable.automaton])))]

        factors = [each for each in states.factors() if not each.parameters]
        is_apart = all(len(self.parts_in([each])) <= 1 for each in factors)
        is_plain = len(factors) == len(states.factors()) and self.model.finite
        return is_plain and is_apart and bool(states.evaluate(read))
