"""The laws and the answers of one network, under one set of options."""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self, cast

from descriptors.estimate import Estimate
from descriptors.settings import MEASURE_MARGIN, PROMISED
from sanpf.errors import Message, ModelError, NoProductForm, TooClose, TooLarge
from sanpf.measures.resolve import resolve
from sanpf.model.enclosures import Contexts
from sanpf.model.expressions import ZERO
from sanpf.model.model import Model, substituted
from sanpf.model.queries import (
    Derived,
    Elementary,
    Instant,
    Named,
    Possible,
    Query,
    Unanswerable,
    complement,
    horizon,
    is_long_run,
    key_of,
    reward_of,
    with_amounts,
)
from sanpf.network import as_network
from sanpf.results.answers import Answer, Questions
from sanpf.results.derived import SMALLEST_RELATIVE, derived_value, derived_within, has_steps
from sanpf.results.estimates import EstimatedSolution
from sanpf.results.solution import Solution

from .checks import checked_request
from .engines import METHODS, DescriptorEngine, Engine, method_named
from .request import Curve, bound
from .route import Route


class Evaluation:
    """Chooses an engine for each question, and keeps what was computed. `options` are `solve`'s.

    Attributes
    ----------
    solved
        The law under which means are taken, once some question has needed it.
    """

    def __init__(self, network: Model, **options: Any) -> None:
        self.network, self.method = as_network(network), method_named(options.get("method", "auto"))
        self.request = checked_request(self.network, self.method, options)
        self.trace, self.tol = self.request.trace, self.request.settings.tol
        self.solved: Solution | None = None
        self._guess, self._engines = options.get("guess"), self.method.engines
        self._routes: dict[tuple[type[Engine], int], Route] = {}
        self._values: dict[Hashable, Answer] = {}
        self._latest: Curve | None = None
        self._is_asking = False

    @property
    def law(self) -> Solution:
        """The stationary law, unless this analysis is `under` another."""
        if self.solved is None:
            self._adopt(self.find_law())
        return cast(Solution, self.solved)

    def find_law(self) -> Solution:
        """The stationary law, for a user. It is not kept here, so it is freed with the user's."""
        with self._advising([ZERO]):
            if reason := self.refusal(ZERO):
                raise ModelError(reason)
            for engine in self.method.engines:
                try:
                    law = self.route(engine, self.network).find_law(self._guess)
                    break
                except NoProductForm:
                    if engine is self.method.engines[-1] or self.request.approximate:
                        raise
        self._guess, law._analysis = None, cast(Questions, self)
        return law

    def release_law(self) -> Solution | None:
        """The law that was found, if any, without the ties that would keep all else alive."""
        if self.solved is not None:
            self.solved._analysis = None
        return self.solved

    def laws(self, times: Sequence[float]) -> Sequence[Solution]:
        """The law at each time."""
        with self._advising([query := Instant(ZERO, 0)]):
            laws = self._route_for(query).laws(times)
        for law in laws:
            law._analysis = cast(Questions, self)
        return laws

    def under(self, law: Solution) -> Self:
        """The same analysis, with its means taken under a law that is known."""
        if law is self.solved:
            return self
        other = copy.copy(self)
        other._adopt(law)
        other.allow_descriptor()
        return other

    def allow_descriptor(self) -> None:
        """Let the descriptor answer over time, where a product form is named for the long run."""
        if self.method.is_product_form:
            self._engines = (*self.method.engines, DescriptorEngine)

    def answer(self, query: Query) -> Answer:
        """The answer to one query."""
        with self._advising([query]):
            if reason := self.refusal(query):
                raise ModelError(reason)
            told = len(self.trace.notes)
            found = self._estimated(query) if self.method.estimates else self._exact(query)
        is_chance = complement(query) is not None
        value = min(max(found.value, 0.0), 1.0) if is_chance else found.value
        return replace(found, value=value, notes=tuple(dict.fromkeys(self.trace.notes[told:])))

    def value(self, query: Query) -> float:
        """Its value alone."""
        return self.answer(query).value

    def answers(self, queries: Mapping[str, Query]) -> dict[str, Answer]:
        """The answers to several queries, by name."""
        self.expect(queries.values())
        return {name: self.answer(query) for name, query in queries.items()}

    def expect(self, queries: Iterable[Query]) -> None:
        """Share the work of queries that will be asked: one run, or one pass for their times."""
        listed, alike = [q for q in queries if not self.refusal(q)], defaultdict(list)
        with self._advising(listed):
            if self.method.estimates and (means := list(filter(is_long_run, listed))):
                cast(EstimatedSolution, self.law)._expect(means)
            for query in listed if not self.method.estimates else ():
                if horizon(query) < math.inf:
                    alike[key_of(query)].append(query)
            for first, *others in (each for each in alike.values() if len(each) > 1):
                self._over_time(first, [horizon(query) for query in (first, *others)])

    def curve(self, query: Elementary, times: Sequence[float]) -> Curve:
        """An elementary query about paths, with each of the times as its horizon."""
        with self._advising([query]):
            route = self._route_for(query)
            self._latest = route.curve(bound(route.request.network, query), times)
        return self._latest

    def refusal(self, query: Elementary) -> str | None:
        """Why a query cannot be answered, if that is known before any work."""
        if self.solved is not None and self.solved._time is not None and not is_long_run(query):
            return "the law at a time answers means, throughputs and the measures of stations"
        reason = self._refusal(self._engines, query)
        if reason and not self._refusal(METHODS["auto"].engines, query):
            return Message(f"{reason}; leave the method out", reason)
        return reason

    def route(self, engine: type[Engine], model: Model) -> Route:
        """An engine with its reductions, on the network or on that with its free parameters set."""
        if (key := (engine, int(model is not self.network))) not in self._routes:
            self._routes[key] = Route(engine, replace(self.request, network=model))
        return self._routes[key]

    @property
    def fixed(self) -> Model:
        """The network, with any free parameters at the values that a product form has found."""
        is_free = any(parameter.free for parameter in self.network.parameters.values())
        return self.law.network if is_free and not self.method.estimates else self.network

    def about(self) -> dict[str, Any]:
        """The method, the number of states, the residual of any stationary law, and any seed."""
        law, count = self.solved, self._latest and self._latest.states
        states = law.states if law else count() if count else None
        about = {
            "method": law.method if law else self._engines[-1].name,
            "states": math.inf if states and states.bit_length() > 1023 else states,
            "residual": law.residual if law else None,
        }
        is_approximate = law.approximate if law else self.method.estimates
        seeded = {"seed": self.request.seed} if self.method.takes("seed") else {}
        return about | ({"approximate": True} if is_approximate else {}) | seeded

    def estimate(self, measure: Any) -> Estimate:
        """As `Solution.estimate`."""
        found = self.answer(
            query := resolve(self.solved.network if self.solved else self.network, measure)
        )
        return Estimate(found.value, self._promised(query) if found.error is None else found.error)

    def _adopt(self, law: Solution) -> None:
        self.solved = law
        if law._time is None and (key := (METHODS[law.method].engines[0], 0)) in self._routes:
            self._routes[key].law = law

    def _refusal(self, engines: Sequence[type[Engine]], query: Elementary) -> str | None:
        match query:
            case Unanswerable(reason):
                return reason
            case Derived(_, parts):
                return next(filter(None, (self._refusal(engines, p) for p in parts.values())), None)
            case Named() if query.in_steady_state and self.solved and self.solved._time is not None:
                return f"{query.function}(...) has a meaning only in the long run"
            case Named() if query.needs_exact and engines[-1].estimates:
                return f"this {query.function}(...) needs an exact method, not '{engines[-1].name}'"
            case Named():
                try:
                    return self._refusal(engines, query.needs(self.network))
                except ModelError as undefined:
                    return str(undefined)
        reasons = [engine.refusal(self.request, query) for engine in engines]
        return reasons[-1] if all(reasons) else None

    def _route_for(self, query: Elementary) -> Route:
        if reason := self._refusal(self._engines, query):
            raise ModelError(self.refusal(query) or reason)
        engine = next(each for each in self._engines if not each.refusal(self.request, query))
        return self.route(engine, self.fixed)

    def _exact(self, query: Query) -> Answer:
        match query:
            case Derived(expression, parts):
                methods = dict[str, None]()

                def value(part: Query) -> float:
                    if isinstance(part, Possible) and self._refusal(self._engines, part):
                        raise TooClose("only the graph of the chain can tell")
                    methods[(found := self.answer(part)).method] = None
                    return found.value

                arithmetic = Derived(self.fixed.expression(expression), parts)
                number = derived_value(arithmetic, value, MEASURE_MARGIN * self.tol)
                return Answer(number, None, ", ".join(methods) or self._engines[-1].name)
            case Named():
                return self._named(query)
            case Possible(asked) if not (self.network.finite or self.request.is_cut):
                if abs((found := self.answer(asked)).value) > SMALLEST_RELATIVE:
                    return replace(found, value=1.0)
            case _ if is_long_run(query):
                law = self.law
                return Answer(law.reward(law.network.reward(reward_of(query))), None, law.method)
        return self._over_time(query, [horizon(query)])

    def _estimated(self, query: Query) -> Answer:
        name = self._engines[-1].name
        if is_long_run(query):
            return Answer(*cast(EstimatedSolution, self.law)._measured(query), name)
        if isinstance(query, Derived):
            arithmetic = replace(query, expression=self.network.expression(query.expression))
            return Answer(*derived_within(arithmetic, self.estimate), name)
        return (
            self._named(query)
            if isinstance(query, Named)
            else self._over_time(query, [horizon(query)])
        )

    def _named(self, query: Named) -> Answer:
        model = self.fixed
        query = substituted(query, lambda leaf: model.parameters.get(getattr(leaf, "name", "")))
        if (expanded := query.expanded(model)) is not None:
            return self.answer(expanded)
        value, error = query.computed(self)
        method = self.law.method if is_long_run(query) else self._engines[-1].name
        return Answer(value, error if self.method.estimates else None, method)

    def _over_time(self, query: Query, times: Sequence[float]) -> Answer:
        """The answer at the first time. Those at all of them are kept."""
        key = key_of(bound(self.fixed, query))
        if (key, times[0]) not in self._values:
            values, errors, *_ = self.curve(query, times)
            name = self._route_for(query).engine.name
            for place, time in enumerate(times):
                error = None if errors is None else float(errors[place])
                self._values[key, time] = Answer(float(values[place]), error, name)
        return self._values[key, times[0]]

    def _promised(self, query: Query) -> float:
        """A bound on the error of an exact answer; infinite for the nearest product form."""
        if self.solved and self.solved.approximate:
            return math.inf
        if isinstance(query, Named) and (expanded := query.expanded(self.fixed)) is not None:
            query = expanded
        if isinstance(query, Derived):
            arithmetic = replace(query, expression=self.fixed.expression(query.expression))
            return (
                0.0 if has_steps(query.expression) else derived_within(arithmetic, self.estimate)[1]
            )
        amounts = [] if isinstance(query, Possible) else reward_of(query).expressions
        if any(Contexts(e, self.network.space).enclose(e, {}).low.min() < 0 for e in amounts):
            query = cast(Query, with_amounts(query, abs))  # gains and losses may cancel
        size = abs(self.value(query))
        return PROMISED * self.tol * size if size < math.inf else 0.0

    @contextmanager
    def _advising(self, queries: Sequence[Elementary]) -> Iterator[None]:
        """Where a chain is too large, name the engines that would take the questions."""
        was_asking, self._is_asking = self._is_asking, True
        try:
            yield
        except TooLarge as failure:
            methods = (m for m in METHODS.values() if m.is_route and m is not self.method)
            able = [
                f"'{method.name}'"
                for method in ([] if was_asking else methods)
                if not any(self._refusal(method.engines, query) for query in queries)
                and method.engines[0].may_follow(self.request, failure)
            ]
            if able:
                advice = f"For an estimate with a stated error, use the method {' or '.join(able)}"
                failure.args = (f"{failure}. {advice}",)
            raise
        finally:
            self._is_asking = was_asking
