"""The measures of a station or of a whole network of them, as queries."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

from sanpf.errors import ModelError
from sanpf.model import queries
from sanpf.model.model import Model
from sanpf.model.queries import Named, Query
from sanpf.results.stations import StationMeasures, measures_at
from sanpf.results.totals import AccountQueries, AccountValues

NETWORK = "network"
"""Stands for the whole network, unless a station has this name."""


@dataclass(frozen=True, eq=False)
class StationMeasure(Named):
    """One of `results.stations.MEASURES`, named by `function`, for one class or all."""

    function: str
    station: str
    job_class: str | None = None

    @property
    def in_steady_state(self) -> bool:  # type: ignore[override]
        """The times come from Little's law."""
        return self.function.endswith("_time")

    @property
    def is_long_run(self) -> bool:
        return True

    def arguments(self) -> list[Any]:
        return super().arguments()[1:]

    def expanded(self, model: Model) -> Query:
        return cast(Query, getattr(self.among(AccountQueries(model.ledger)), self.function))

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
        measure = StationMeasure(function, station, job_class)
        measure.among(AccountQueries(model.ledger))  # it checks the names
        return measure

    return read


def throughput(model: Model, name: str, job_class: str | None = None) -> Query:
    """``throughput(name)``: of a station, or else of an event, domino or label."""
    if job_class is not None or is_place(model, name):
        return station_measure("throughput")(model, name, job_class)
    model.actions_named(name)
    return queries.throughput(name)
