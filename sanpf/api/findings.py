"""All that one solve has to tell, which the command prints and the server sends."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from sanpf.errors import Contradicted, ModelError, SanpfError, TooClose, TooLarge
from sanpf.model.expressions import Expression
from sanpf.model.model import Model
from sanpf.model.queries import LongRun, Query
from sanpf.results.solution import Solution
from sanpf.results.stations import StationTable

from .evaluate import Evaluation, chosen
from .inquiry import Inquiry

T = TypeVar("T")

_MOST_STATIONS = 200
"""Stations. Each takes some milliseconds, so a longer table costs more than the solve."""


class Findings:
    """The answers to a network's results. One that cannot be had spoils no other.

    Parameters
    ----------
    only
        The results to answer. With none, all are answered, and so is the table of stations.
    tell
        Gets a line for each thing that is left out, and those of print filters.
    with_ranges
        Whether to find each result's range over several initial states.
    prove, sensitivities
        Whether to find each result's bounds, and its derivatives.

    Attributes
    ----------
    queries, values, errors, ranges, bounds, sensitivities
        By the name of each result that was answered.
    skipped, tied
        Whether a result cannot be answered at all, and whether one is too close to call.
    """

    def __init__(
        self,
        evaluation: Evaluation,
        only: list[str] | None,
        tell: Callable[[str], None],
        with_ranges: bool = False,
        prove: bool = False,
        sensitivities: bool = False,
    ) -> None:
        self.evaluation, self._tell = evaluation, tell
        asked = chosen(evaluation.network, only)
        answerable = self._answerable(asked)
        self.values = self._without_ties(answerable)
        self.queries = {name: asked[name] for name in self.values}
        self.skipped, self.tied = len(answerable) < len(asked), len(self.values) < len(answerable)
        self.errors = evaluation.errors(self.queries)
        for line in evaluation.printed:
            tell(line)
        self.ranges = self._ranges() if with_ranges else {}
        self.stations = None if only else self._stations()
        inquiry = Inquiry(evaluation)
        self.bounds = self._further(inquiry.proved, "bounds") if prove else {}
        self.sensitivities = (
            self._further(inquiry.derived, "sensitivities") if sensitivities else {}
        )
        self._asked = ["bounds"] * prove + ["sensitivities"] * sensitivities

    def as_dict(self) -> dict[str, Any]:
        """The object that ``sanpf solve --json`` prints."""
        extra = {"errors": self.errors, "ranges": self.ranges}
        found = self.evaluation.about() | {"results": self.values}
        found |= {key: entries for key, entries in extra.items() if entries}
        found |= {key: getattr(self, key) for key in self._asked}
        return found | (self.stations.as_dict() if self.stations else {})

    def _answerable(self, queries: Mapping[str, Query]) -> dict[str, Query]:
        reasons = {name: why for name, q in queries.items() if (why := self.evaluation.refusal(q))}
        if reasons and len(reasons) == len(queries):
            raise ModelError("\n".join(dict.fromkeys(reasons.values())))
        for name, reason in reasons.items():
            self._tell(f"ModelError: '{name}' is left out: {reason}")
        return {name: query for name, query in queries.items() if name not in reasons}

    def _without_ties(self, queries: Mapping[str, Query]) -> dict[str, float]:
        values, ties = {}, []
        self.evaluation.expect(queries.values())
        for name, query in queries.items():
            try:
                values[name] = self.evaluation.answer(query)
            except TooClose as tie:
                ties.append(f"'{name}' is left out: {tie}")
        if not values:
            raise TooClose("\n".join(ties))
        for reason in ties:
            self._tell(f"NotConverged: {reason}")
        return values

    def _ranges(self) -> dict[str, tuple[float, float]]:
        ranges = {}
        for name, query in self.queries.items():
            try:
                if found := self.evaluation.range_over_starts(query):
                    ranges[name] = found
            except SanpfError as failure:
                self._tell(f"note: '{name}' has no range over the initial states: {failure}")
        return ranges

    def _further(
        self, find: Callable[[Query, str], tuple[T, Iterable[str]]], what: str
    ) -> dict[str, T]:
        """What `find` gives for each result. Notes that several share are told once."""
        found, notes, missing = {}, dict[str, None](), defaultdict(list)
        for name, query in self.queries.items():
            try:
                found[name], own = find(query, name)
                notes |= dict.fromkeys(own)
            except Contradicted as fault:
                raise Contradicted(f"result '{name}': {fault}") from None
            except SanpfError as reason:
                missing[str(reason)].append(name)
        for why, (first, *others) in missing.items():
            more = f" and {len(others):,} more" * bool(others)
            self._tell(f"note: there are no {what} for '{first}'{more}: {why}")
        for note in notes:
            self._tell(f"note: {note}")
        return found

    def _stations(self) -> StationTable | None:
        solution, size = self.evaluation.solved, len(self.evaluation.network.ledger.stations)
        if solution is None or not size:
            return None
        try:
            if size > _MOST_STATIONS:
                raise TooLarge(f"there are over {_MOST_STATIONS} stations; use result.stations()")
            solution.stations().as_dict()  # the law keeps the values, so showing them cannot fail
        except SanpfError as error:
            self._tell(f"note: the table of stations is left out: {error}")
            return None
        return solution.stations()


def long_run_results(network: Model, *solutions: Solution) -> dict[str, float]:
    """A network's means and throughputs under the first exact one of some laws."""
    exact = [solution for solution in solutions if not solution.approximate]
    if not exact:
        return {}
    evaluation = Evaluation(network)
    evaluation.solution = exact[0]
    queries = chosen(network).items()
    return {n: evaluation.answer(q) for n, q in queries if isinstance(q, Expression | LongRun)}
