"""All that one solve has to tell, which the command prints and the server sends."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, cast

from sanpf.analysis.analysis import Analysis
from sanpf.errors import Contradicted, ModelError, SanpfError, TooClose, TooLarge
from sanpf.measures.resolve import chosen
from sanpf.measures.results import filtered_by
from sanpf.model.expressions import ONE, Apply, Expression, Parameter
from sanpf.model.model import Model
from sanpf.model.queries import Derived, Filter, Named, OverStates, Query
from sanpf.results.answers import Answer
from sanpf.results.sensitivities import Sensitivities
from sanpf.results.solution import Solution
from sanpf.results.stations import StationTable

T = TypeVar("T")

_MOST_STATIONS = 200
"""Stations. Each takes some milliseconds, so a longer table costs more than the solve."""
_MOST_RANGED_STATES = 20_000_000
"""States. A range that nobody asked for must not cost gigabytes."""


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
    queries, answers, values, errors, ranges, bounds, sensitivities
        By the name of each result that was answered.
    skipped, tied
        Whether a result cannot be answered at all, and whether one is too close to call.
    """

    def __init__(
        self,
        analysis: Analysis,
        only: list[str] | None,
        tell: Callable[[str], None],
        with_ranges: bool = False,
        prove: bool = False,
        sensitivities: bool = False,
    ) -> None:
        self.analysis, self._tell = analysis, tell
        asked = chosen(analysis.network, only)
        answerable = self._answerable(asked)
        self.answers = self._without_ties(answerable)
        self.values = {name: answer.value for name, answer in self.answers.items()}
        self.errors = {n: each.error for n, each in self.answers.items() if each.error is not None}
        self.queries = {name: asked[name] for name in self.values}
        self.skipped, self.tied = len(answerable) < len(asked), len(self.values) < len(answerable)
        self.about, told = analysis.about(), set()
        for line in analysis.trace.notes:  # the lines of print filters may repeat, but notes do not
            if line not in told:
                tell(line)
            told |= {line} if line.startswith("note: ") else set()
        self.ranges = self._ranges() if with_ranges else {}
        self.stations = None if only else self._stations()
        self.bounds = self._further(self._proved, "bounds") if prove else {}
        self.sensitivities = self._further(self._derived, "sensitivities") if sensitivities else {}
        self._asked = ["bounds"] * prove + ["sensitivities"] * sensitivities

    def as_dict(self, explain: bool = False) -> dict[str, Any]:
        """The object that ``sanpf solve --json`` prints."""
        extra = {"errors": self.errors, "ranges": self.ranges}
        methods = {name: answer.method for name, answer in self.answers.items()}
        found = self.about | {"results": self.values, "methods": methods}
        found |= {key: entries for key, entries in extra.items() if entries}
        found |= {key: getattr(self, key) for key in self._asked}
        found |= {"trace": [each.as_dict() for each in self.analysis.trace]} if explain else {}
        return found | (self.stations.as_dict() if self.stations else {})

    def _proved(self, query: Query, title: str) -> tuple[tuple[float, float], list[str]]:
        return self.analysis.prover.bounds(query, title)

    def _derived(self, query: Query, title: str) -> tuple[Sensitivities, list[str]]:
        found = self.analysis.differentiator.sensitivities(query, title)
        return found, list(found._notes())

    def _answerable(self, queries: Mapping[str, Query]) -> dict[str, Query]:
        reasons = {name: why for name, q in queries.items() if (why := self.analysis.refusal(q))}
        if reasons and len(reasons) == len(queries):
            raise ModelError("\n".join(dict.fromkeys(reasons.values())))
        for name, reason in reasons.items():
            self._tell(f"ModelError: '{name}' is left out: {reason}")
        return {name: query for name, query in queries.items() if name not in reasons}

    def _without_ties(self, queries: Mapping[str, Query]) -> dict[str, Answer]:
        values, ties = {}, []
        self.analysis.expect(queries.values())
        for name, query in queries.items():
            try:
                values[name] = self.analysis.answer(query)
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
                if found := self._range_over_starts(query):
                    ranges[name] = found
            except SanpfError as failure:
                self._tell(f"note: '{name}' has no range over the initial states: {failure}")
        return ranges

    def _range_over_starts(self, query: Query) -> tuple[float, float] | None:
        """The least and greatest value from one initial state, if the answer is their mean."""
        analysis, start = self.analysis, self.analysis.network.start
        if not isinstance(start, Expression) or _fixes_each_variable(analysis.network, start):
            return None
        if analysis.method.estimates or isinstance(query, Named):
            return None
        if not isinstance(query, OverStates):
            whole = (
                query if isinstance(query, Derived) else Derived(Parameter("#", 0), {"#": query})
            )
            query = OverStates(Filter("mean", whole.expression, start), whole.parts, {})
        if query.filter.operator != "mean":
            return None
        if not 0 < (self.about["states"] or 0) <= _MOST_RANGED_STATES:
            raise TooLarge("the model has too many states")
        analysis.allow_descriptor()
        if analysis.value(OverStates(Filter("count", ONE, start), {}, {})) == 1:
            return None
        low, high = (analysis.value(filtered_by(query, end)) for end in ("min", "max"))
        return low, high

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
        solution, size = self.analysis.solved, len(self.analysis.network.ledger.stations)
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


def findings_under(law: Solution, tell: Callable[[str], None]) -> Findings:
    """All the results of a network whose stationary law is known."""
    return Findings(cast(Analysis, law._questions), None, tell)


def _fixes_each_variable(network: Model, start: Expression) -> bool:
    tests = (f.operands for f in start.factors() if isinstance(f, Apply) and f.operator == "eq")
    fixed = {left.digest for left, right in tests if not right.reads}
    return all(variable.digest in fixed for variable in network.variables.values())
