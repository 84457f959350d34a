"""`Solution.bounds` and `Solution.sensitivities`, which may need more than the law itself."""

from __future__ import annotations

import numbers
from functools import cached_property
from typing import TYPE_CHECKING, Any

from sanpf.errors import ModelError, warn
from sanpf.model.expressions import Constant, Expression
from sanpf.model.model import PLAIN_NUMBER
from sanpf.model.queries import Query
from sanpf.results.sensitivities import Sensitivities
from sanpf.results.solution import Solution
from sanpf.results.stations import station_query

from .evaluate import Evaluation, chosen

if TYPE_CHECKING:
    from .derivatives import Differentiator
    from .proofs import Prover


class Inquiry:
    """Further questions about one evaluation. What answers them is loaded on first use."""

    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation = evaluation

    @staticmethod
    def of(solution: Solution) -> Inquiry:
        """For a law that `solve` has given."""
        if solution._options is None:
            raise ModelError("only a stationary law from solve has bounds and sensitivities")
        evaluation = Evaluation(solution.network, **solution._options)
        evaluation.solution = solution
        return Inquiry(evaluation)

    @cached_property
    def _prover(self) -> Prover:
        from .proofs import Prover

        return Prover(self._evaluation)

    @cached_property
    def _differentiator(self) -> Differentiator:
        from .derivatives import Differentiator

        return Differentiator(self._evaluation)

    def proved(self, query: Query, title: str) -> tuple[tuple[float, float], list[str]]:
        """A query's bounds, and the notes on them."""
        return self._prover.bounds(_varying(query), title)

    def derived(self, query: Query, title: str) -> tuple[Sensitivities, list[str]]:
        """A query's derivatives, and the notes on them."""
        found = self._differentiator.sensitivities(_varying(query), title)
        return found, list(found._notes())

    def bounds(self, measure: Any) -> tuple[float, float]:
        """As `Solution.bounds`."""
        interval, notes = self.proved(self._query(measure), _title(measure))
        for note in notes:
            warn(note)
        return interval

    def sensitivities(self, measure: Any) -> Sensitivities:
        """As `Solution.sensitivities`."""
        return self.derived(self._query(measure), _title(measure))[0]

    def _query(self, measure: Any) -> Query:
        network = self._evaluation.network
        if isinstance(measure, str):
            results = chosen(network)
            known = results[measure] if measure in results else station_query(network, measure)
            if known is not None:
                if why := self._evaluation.refusal(known):
                    raise ModelError(why)
                return known
        if isinstance(measure, numbers.Real):
            raise ModelError(f"{float(measure):.6g} {PLAIN_NUMBER}")
        is_query = isinstance(measure, Query) and not isinstance(measure, Expression)
        network.check_goals(query := measure if is_query else network.expression(measure))
        return query


def _varying(query: Query) -> Query:
    if isinstance(query, Constant):
        raise ModelError(f"it {PLAIN_NUMBER}")
    return query


def _title(measure: Any) -> str:
    if isinstance(measure, str | Expression):
        return str(measure)
    return getattr(measure, "name", "the measure")


Solution._inquiry_of = Inquiry.of
