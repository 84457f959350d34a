"""Answering a network's named results, each by the route that it needs."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack, cast

from descriptors.arrays import Vector
from descriptors.settings import MEASURE_MARGIN
from sanpf.errors import ModelError, TooLarge
from sanpf.model.checks import unknown
from sanpf.model.expressions import Apply, Expression, Parameter, Variable
from sanpf.model.model import Model
from sanpf.model.queries import (
    Accumulated,
    Derived,
    Filter,
    Instant,
    LongRun,
    Next,
    OverStates,
    Possible,
    Query,
    Reward,
    RewardUntil,
    Unanswerable,
    Until,
    complement,
    is_long_run,
    throughput,
)
from sanpf.numerical.building import compile_closed
from sanpf.numerical.csl.checker import Checker
from sanpf.numerical.cuts.abstraction import met_sides
from sanpf.numerical.cuts.given import named, warn_of_cut
from sanpf.numerical.measures import Measures
from sanpf.results.derived import SMALLEST_RELATIVE, derived_value, derived_within
from sanpf.results.estimates import EstimatedSolution
from sanpf.results.solution import Solution
from sanpf.results.stations import station_query

from .methods import method_named
from .network import as_network
from .options import (
    SolveOptions,
    TimedOptions,
    check_options,
    make_settings,
)
from .simulating import SIMULATION, seed_or_new
from .solve import solve
from .timed import measures_of

Only = str | int | Iterable[str | int] | None

_MOST_LISTED_STATES = 12
"""Named states of an automaton. With more, its mean is shown, which keeps the table short."""
_MOST_DEFAULT_THROUGHPUTS = 40
"""Synchronisations. The throughputs of more would fill over a screen."""
_MOST_RANGED_STATES = 20_000_000
"""States. A range that nobody asked for must not cost gigabytes, or undo the counting of copies."""


def evaluate(
    network: Model, only: Only = None, **options: Unpack[SolveOptions]
) -> dict[str, float]:
    """The values of a network's `results`, or of those in `only`, by name or by number from 1.

    A network without results gets the mean of each automaton (or the probabilities of its named
    states) and its throughputs. `only` may also name a station's measure, as in
    ``"waiting_time(db)"``. The options are those of `solve`.
    """
    check_options("evaluate", options, SolveOptions)
    evaluation = Evaluation(network, **options)
    return evaluation.answers(chosen(evaluation.network, only))


def chosen(network: Model, only: Only = None) -> Mapping[str, Query]:
    """The queries that `evaluate` answers."""
    results = network.results or _default_results(network)
    names = list(results)
    queries: dict[str, Query] = {}
    for given in names if only is None else [only] if isinstance(only, str | int) else only:
        name = str(given)
        if name not in results and (measure := station_query(network, name)) is not None:
            queries[name] = measure
            continue
        if name not in results:
            if not (name.isdecimal() and len(name) < 10 and 1 <= int(name) <= len(names)):
                raise unknown("result or property", name, results)
            name = names[int(name) - 1]
        query = results[name]
        if isinstance(query, OverStates) and query.filter.operator == "range":
            queries |= {f"{name} ({end})": _filtered_by(query, end) for end in ("min", "max")}
        else:
            queries[name] = query
    return queries


def _filtered_by(query: OverStates, operator: str) -> OverStates:
    return replace(query, filter=replace(query.filter, operator=operator))


def _fixes_each_variable(network: Model, start: Expression) -> bool:
    tests = (f.operands for f in start.factors() if isinstance(f, Apply) and f.operator == "eq")
    fixed = {left.digest for left, right in tests if not right.reads}
    return all(variable.digest in fixed for variable in network.variables.values())


def _default_results(network: Model) -> dict[str, Query]:
    results: dict[str, Query] = {}
    for automaton in network.automata:
        name, space = automaton.name, automaton.states
        labels = space.names if space.names and not space.numeric_names else ()
        if space.variables:
            results |= {f"mean({each})": network.variables[each] for each in space.variables}
        elif 0 < len(labels) <= _MOST_LISTED_STATES:
            level = Variable(name, "@level")
            results |= {f"P({name}={label})": level == k for k, label in enumerate(labels)}
        else:
            results[f"mean({name})"] = automaton.state
    actions = [name for name in network.actions if name not in network.ledger.internal]
    if len(actions) <= _MOST_DEFAULT_THROUGHPUTS:
        results |= {f"throughput({name})": throughput(name) for name in actions}
    return results


class Evaluation:
    """Answers queries about one network, solving it at most once and only if one needs that."""

    def __init__(self, network: Model, **options: Unpack[SolveOptions]) -> None:
        self.network = as_network(network)
        # One checkpoint object serves all the stages, so that none overwrites what another needs.
        options["checkpoint"] = make_settings(checkpoint=options.get("checkpoint")).checkpoint
        self.options = options
        self._method = method_named(options.get("method", "auto"))
        self.estimates, self.tol = (
            self._method.estimates,
            self._method.tolerance(options.get("tol")),
        )
        if self._method.name == SIMULATION:  # one seed serves all the runs, so that it can be told
            options["seed"] = seed_or_new(options.get("seed"))
        self._errors: dict[int, float] = {}

    @cached_property
    def solution(self) -> Solution:
        """The stationary law."""
        return solve(self.network, **self.options)

    @cached_property
    def measures(self) -> Measures:
        """The engine for questions about time and paths."""
        timed = TimedOptions.__optional_keys__
        options: Any = {key: value for key, value in self.options.items() if key in timed}
        free = any(parameter.free for parameter in self.network.parameters.values())
        return measures_of(
            "evaluate",
            self.solution.network if free and not self.estimates else self.network,
            options,
        )

    @cached_property
    def checker(self) -> Checker:
        """The engine for formulas that have a value in every state."""
        truncate = self.options.get("truncate")
        if truncate is None and not self.network.finite:
            raise ModelError(
                "nested operators, filters, X, A and E need a value in every state, and this model "
                "has infinitely many; give truncate, or give its int variables a range"
            )
        compiled = compile_closed(self.network, truncate)
        if met := met_sides(compiled):
            cuts = named(compiled.space.cuts, met)
            warn_of_cut(f"a formula is read in every state, also at {cuts}")
        return Checker(compiled, self.measures.settings)

    @property
    def printed(self) -> list[str]:
        """The lines that print filters have made, and the notes on measures over time."""
        notes = getattr(vars(self).get("measures"), "notes", ())
        lines = self.checker.printed if "checker" in vars(self) else []
        return [*lines, *(f"note: {note}" for note in dict.fromkeys(notes))]

    def range_over_starts(self, query: Query) -> tuple[float, float] | None:
        """The least and greatest value from one initial state, if `answer` gives their mean."""
        start = self.network.start
        if not isinstance(start, Expression) or _fixes_each_variable(self.network, start):
            return None
        if self.estimates:
            return None
        if not isinstance(query, OverStates):
            whole = (
                query if isinstance(query, Derived) else Derived(Parameter("#", 0), {"#": query})
            )
            query = OverStates(Filter("mean", whole.expression, start), whole.parts, {})
        if query.filter.operator != "mean":
            return None
        if not 0 < (self.about()["states"] or 0) <= _MOST_RANGED_STATES:
            raise TooLarge("the model has too many states")
        if self.checker.compiled.descriptor.root is not None:
            return None
        low, high = (self.checker.answer(_filtered_by(query, end)) for end in ("min", "max"))
        return low, high

    @property
    def solved(self) -> Solution | None:
        """The stationary law, if some query has needed it."""
        return vars(self).get("solution")

    def about(self) -> dict[str, Any]:
        """The method, the number of states, the residual of any stationary law, and any seed."""
        seeded = {"seed": self.options["seed"]} if self._method.name == SIMULATION else {}
        return self._about() | seeded

    def _about(self) -> dict[str, Any]:
        solution = self.solved
        if solution is None and self.estimates:
            return {
                "method": self._method.name,
                "states": None,
                "residual": None,
                "approximate": True,
            }
        if solution is None:
            checked = "checker" in vars(self)
            size: float = len(self.checker.chain.everywhere) if checked else self.measures.states
            size = math.inf if size > sys.float_info.max else size
            return {"method": "descriptor", "states": size, "residual": None}
        states = math.inf if (solution.states or 0) > sys.float_info.max else solution.states
        about = {"method": solution.method, "states": states, "residual": solution.residual}
        return about | ({"approximate": True} if solution.approximate else {})

    def answer(self, query: Query) -> float:
        """The value of one query."""
        value = self._estimate(query) if self.estimates else self._answer(query)
        return value if complement(query) is None else min(value, 1.0)

    def answers(self, queries: Mapping[str, Query]) -> dict[str, float]:
        """The values of several queries, by name."""
        self.expect(queries.values())
        return {name: self.answer(query) for name, query in queries.items()}

    def expect(self, queries: Iterable[Query]) -> None:
        """Tell a method that estimates what will be asked, so that it can share the work."""
        if self.estimates and (long_run := list(filter(is_long_run, queries))):
            cast(EstimatedSolution, self.solution)._expect(long_run)

    def errors(self, queries: Mapping[str, Query]) -> dict[str, float]:
        """The absolute errors of the answers given to these queries, if the method states any."""
        return {n: self._errors[id(q)] for n, q in queries.items() if id(q) in self._errors}

    def refusal(self, query: Query) -> str | None:
        """Why a query cannot be answered, if that is known before any work."""
        if isinstance(query, Unanswerable):
            return query.reason
        if not self.estimates or is_long_run(query):
            return None
        if not self._method.measures_over_time:
            return f"method '{self._method.name}' answers only long-run measures"
        if isinstance(query, Derived):
            return next(filter(None, map(self.refusal, query.parts.values())), None)
        if isinstance(query, Instant | Until) or getattr(query, "time", math.inf) < math.inf:
            return None
        return (
            f"method '{self._method.name}' answers no reward without a time bound, no exact "
            "threshold, no filter and no nested operator"
        )

    def _estimate(self, query: Query) -> float:
        if reason := self.refusal(query):
            raise ModelError(reason)
        value, self._errors[id(query)] = self._with_error(query)
        return max(value, 0.0) if complement(query) is not None else value

    def _with_error(self, query: Query) -> tuple[float, float]:
        if is_long_run(query):
            return cast(EstimatedSolution, self.solution).estimate(query)
        if isinstance(query, Derived):
            bound = replace(query, expression=self.network.expression(query.expression))
            return derived_within(bound, self._with_error)
        measured: Any = self._over_time(query)[0]
        return float(measured), measured.error

    def _over_time(self, query: Query) -> Vector:
        match query:
            case Instant(expression, time):
                return self.measures.instant(Reward(expression), [time])
            case Accumulated(reward, time):
                return self.measures.accumulated(reward, [time])
        assert isinstance(query, Until)
        chances = self.measures.not_until if query.negated else self.measures.until
        return chances(query.goal, query.hold, query.start, [query.end])

    def _answer(self, query: Query) -> float:
        match query:
            case Expression():
                return self.solution.mean(query)
            case LongRun(reward):
                return self.solution.reward(self.solution._bound(reward))
            case Instant() | Accumulated() | Until():
                return float(self._over_time(query)[0])
            case RewardUntil(reward, goal):
                return self.measures.reward_until(reward, goal)
            case Possible(asked):
                return float(self._possible(asked))
            case Derived(expression):
                query = replace(query, expression=self.network.expression(expression))
                error = MEASURE_MARGIN * self.tol
                return derived_value(query, self.answer, error)
            case OverStates():
                return self.checker.answer(query)
            case Next():
                raise ModelError("the next move is answered only as part of a PRISM property")
            case Unanswerable(reason):
                raise ModelError(reason)

    def _possible(self, query: Query) -> bool:
        if self.network.finite or self.options.get("truncate") is not None:
            return self.measures.possible(query)
        return abs(self._answer(query)) > SMALLEST_RELATIVE or self.measures.possible(query)
