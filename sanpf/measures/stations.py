"""The measures of a station or of a whole network of them, as queries."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

from descriptors.settings import PROMISED
from sanpf.errors import ModelError
from sanpf.model import queries
from sanpf.model.model import Model
from sanpf.model.queries import Derived, Named, Query
from sanpf.results.stations import StationMeasures, measures_at
from sanpf.results.totals import (
    NO_ROUTES,
    AccountQueries,
    AccountValues,
    NeedsValues,
    NoSuchMeasure,
)

NETWORK = "network"
"""Stands for the whole network, unless a station has this name."""


@dataclass(frozen=True, eq=False)
class StationMeasure(Named):
    """One of `results.stations.MEASURES`, named by `function`, for one class or all.

    Attributes
    ----------
    in_steady_state
        Whether its formula rests on flow balance. If not, the same one serves at any time.
    needs_exact
        Whether only the law can tell that it is defined, so that it has no formula.
    """

    function: str
    station: str
    job_class: str | None = None
    in_steady_state: bool = False
    needs_exact: bool = False  # type: ignore[assignment]

    @property
    def is_long_run(self) -> bool:
        return True

    def arguments(self) -> list[Any]:
        return [self.station] if self.job_class is None else [self.station, self.job_class]

    def expanded(self, model: Model) -> Query | None:
        if self.needs_exact:
            return None
        return cast(Query, self._of(AccountQueries(model.ledger, self.in_steady_state)))

    def computed(self, analysis: Any) -> tuple[float, float]:
        value = self._of(analysis.law._station_totals)
        return value, PROMISED * analysis.tol * value

    def _of(self, totals: AccountValues) -> Any:
        return getattr(self.among(totals), self.function)

    def among(self, totals: AccountValues) -> StationMeasures:
        """All the measures of its station and class."""
        is_whole = self.station == NETWORK and NETWORK not in totals.ledger.stations
        return measures_at(totals, None if is_whole else self.station, self.job_class)


def is_place(model: Model, name: str) -> bool:
    """Whether a station, or the whole network of them, has this name."""
    return name in model.ledger.stations or (name == NETWORK and bool(model.ledger.stations))


def station_measure(function: str) -> Callable[..., Query]:
    """What reads ``function(station)`` and ``function(station, class)``."""

    def read(model: Model, station: str, job_class: str | None = None) -> Query:
        if not model.ledger.stations:
            raise ModelError(
                f"{function}(...) is a measure of stations, and this network has none; build it "
                "with sanpf.stations.assemble"
            )
        # A file's own result wins, however its name is spaced or quoted.
        title = f"{function}({station}, {job_class})"
        if model.ledger.visits_only and title in model.results:
            return model.results[title]
        return _classified(StationMeasure(function, station, job_class), model)

    return read


def _classified(measure: StationMeasure, model: Model) -> StationMeasure:
    """With what it needs of a law. One that has no meaning is refused when it is asked."""
    measure.among(AccountQueries(model.ledger, True))  # it checks the names
    for is_stationary in (True,) if model.ledger.visits_only else (False, True):
        measure = replace(measure, in_steady_state=is_stationary)
        try:
            measure.expanded(model)
        except NeedsValues:
            return replace(measure, needs_exact=True)
        except NoSuchMeasure:
            continue
        return measure
    return replace(measure, in_steady_state=measure.function.endswith(("_time", "loss")))


def on_automata(query: Query, model: Model) -> Query:
    """The same query for a model that has lost its stations. It raises if there is none."""
    if isinstance(query, Derived):
        return replace(query, parts={k: on_automata(q, model) for k, q in query.parts.items()})
    if isinstance(query, StationMeasure) and (formula := query.expanded(model)) is not None:
        return formula
    if isinstance(query, Named) and _reads_stations(query):
        raise ModelError(f"{query.function}(...) needs the stations, and only automata are kept")
    return query


def _reads_stations(query: Any) -> bool:
    if isinstance(query, Derived):
        return any(map(_reads_stations, query.parts.values()))
    return isinstance(query, StationMeasure) or (
        isinstance(query, Named) and any(map(_reads_stations, query.arguments()))
    )


def check_over_time(query: Query, model: Model) -> None:
    """Raise, with the cause, if a station's measure in this query holds only in the long run."""
    if isinstance(query, Derived):
        for part in query.parts.values():
            check_over_time(part, model)
    elif isinstance(query, Named) and query.in_steady_state:
        if model.ledger.visits_only:
            raise ModelError(NO_ROUTES)
        if isinstance(query, StationMeasure):
            replace(query, in_steady_state=False, needs_exact=False).expanded(model)
        raise ModelError(f"{query.function}(...) has a meaning only in the long run")


def throughput(model: Model, name: str, job_class: str | None = None) -> Query:
    """``throughput(name)``: of a station, or else of an event, domino or label."""
    if job_class is not None or is_place(model, name):
        return station_measure("throughput")(model, name, job_class)
    model.actions_named(name)
    return queries.throughput(name)
