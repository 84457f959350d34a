"""An engine behind its reductions. The first reduction that accepts a question answers it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

from sanpf.errors import TooLarge
from sanpf.model.queries import Elementary, is_long_run, title_of
from sanpf.numerical.adjoint.posing import Posed
from sanpf.results.display import count
from sanpf.results.solution import Solution

from .engines import Engine
from .reductions import REDUCTIONS, Reduction, Unreduced
from .request import Curve, Request

T = TypeVar("T")


class Route:
    """Answers the elementary queries about one model. A reduction gets routes for its models."""

    def __init__(
        self,
        engine: type[Engine],
        request: Request,
        reductions: Sequence[type[Reduction]] = REDUCTIONS,
    ) -> None:
        self.engine, self.request = engine(request), request
        self._law: Solution | None = None
        kinds = reductions if engine.takes_reductions else ()
        self._reductions = [
            kind(request, partial(Route, engine, reductions=kinds[place + 1 :]))
            for place, kind in enumerate(kinds)
        ]

    @property
    def law(self) -> Solution:
        """The stationary law."""
        self._law = self._law or self.find_law(None)
        return self._law

    @law.setter
    def law(self, law: Solution) -> None:
        self._law = law

    def find_law(self, guess: Solution | None) -> Solution:
        """The same, from a guess. It is not kept."""
        return self._first(
            None, "the long run", lambda step: step.law(guess), lambda law: law._outcome()
        )

    def laws(self, times: Sequence[float]) -> Sequence[Solution]:
        """The law at each time."""
        question = f"the law at {times[0]:g}" if len(times) == 1 else f"{len(times):,} laws in time"
        return self._first(None, question, lambda step: step.laws(times), lambda _: "answered")

    def curve(self, query: Elementary, times: Sequence[float]) -> Curve:
        """A query's value with each of the times as its horizon."""
        return self._first(query, title_of(query), lambda step: step.curve(query, times), _outcome)

    def pose(self, query: Elementary) -> Posed:
        """A query as a Poisson equation on the chain that answers it."""
        if reduction := self._accepting(query, insist=False):
            return reduction.pose(query)
        try:
            return self.engine.pose(query, self.law if is_long_run(query) else None)
        except TooLarge:
            if reduction := self._accepting(query, insist=True):
                return reduction.pose(query)
            raise

    def is_split(self, query: Elementary) -> bool:
        """Whether several chains answer a query, so that no one Poisson equation stands for it."""
        reduction = self._accepting(query, insist=False)
        return reduction is not None and reduction.is_split(query)

    def _accepting(self, query: Elementary, insist: bool) -> Reduction | None:
        return next((each for each in self._tried(insist) if each.plan(query, insist)), None)

    def _tried(self, insist: bool) -> list[Reduction]:
        """Once the whole chain is laid out, a reduction must save more than its states."""
        has_chain = self.engine.has_chain() and not insist
        return [each for each in self._reductions if not (has_chain and each.saves_only_states)]

    def _first(
        self,
        query: Elementary | None,
        question: str,
        ask: Callable[[Engine | Reduction], T],
        outcome: Callable[[T], str],
    ) -> T:
        """If the chain is too large, the reductions that did not seem worth it are tried too."""
        trace, failure, asked = self.request.trace, None, list[Reduction]()
        for insist in (False, True):
            for reduction in (each for each in self._tried(insist) if each not in asked):
                if plan := reduction.plan(query, insist):
                    asked.append(reduction)
                    with suppress(Unreduced), trace.attempt(reduction.name, question) as attempt:
                        attempt.outcome = plan
                        return ask(reduction)
            if failure:
                break
            try:
                with trace.attempt(self.engine.name, question, self.engine.seconds()) as attempt:
                    attempt.outcome = outcome(found := ask(self.engine))
                    return found
            except TooLarge as error:
                failure = error
        assert failure
        raise failure


def _outcome(curve: Curve) -> str:
    return "answered" + (
        f" on {count(curve.chain.descriptor.shape[0])} states" if curve.chain else ""
    )
