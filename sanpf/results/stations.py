"""The measures of stations, from their accounts and, in the long run, Little's law."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

from sanpf.errors import ModelError
from sanpf.model.accounts import Deferred, Entry, is_absent
from sanpf.model.checks import at, unknown
from sanpf.model.queries import Unanswerable

from .display import Displayed, Section, abridged
from .totals import AccountValues, NeedsValues, NoSuchMeasure

if TYPE_CHECKING:
    from .tagged import Delay

MEASURES = ("customers", "throughput", "utilisation", "response_time", "waiting_time", "loss")

_LOSSES = ("removed", "refused", "turned_away")

_TIE = 1e-9
"""Relative. Utilisations this close are equal within their errors, so the first is named."""


class StationMeasures(Displayed):
    """A station's measures under a law, for one class or all. Each is found when it is read."""

    def __init__(self, totals: AccountValues, name: str, job_class: str | None) -> None:
        stations = totals.ledger.stations
        if not isinstance(name, str) or name not in stations:
            raise unknown("station", name, stations)
        classes = stations[name].classes
        if job_class is not None and (not isinstance(job_class, str) or job_class not in classes):
            with at(f"station '{name}'", station=name):
                raise unknown("class", job_class, filter(None, classes))
        self.name, self.job_class, self._totals = name, job_class, totals
        self._accounts = [a for c, a in classes.items() if job_class in (None, c)]

    @property
    def customers(self) -> float:
        """The mean number present, waiting or in service."""
        return self._sum("customers")

    @property
    def throughput(self) -> float:
        """Customers who leave served, per unit of time."""
        return self._sum("served")

    @property
    def utilisation(self) -> float:
        """The mean share of the servers that are serving; at a delay station, their number."""
        return self._sum("busy")

    @property
    def response_time(self) -> float:
        """The mean length of a visit, of all who get in."""
        return self._time_of("customers")

    @property
    def waiting_time(self) -> float:
        """The part of the response time that is not service."""
        return self._time_of("waiting")

    @property
    def loss(self) -> float:
        """The share of arrivals that find no room, give up or are deleted."""
        if self._totals.is_stationary:
            lost = self._sum(*_LOSSES)
            return self._ratio(lost, lost + self.throughput)
        if not self._has(*_LOSSES):
            return self._sum()
        arrivals = self._arrivals()
        return self._ratio(self._sum(*_LOSSES), self._totals.total(arrivals))

    @cached_property
    def waiting(self) -> Delay:
        """The distribution of the time until service starts, at an FCFS station."""
        return self._delay(with_service=False)

    @cached_property
    def response(self) -> Delay:
        """The distribution of the time until service ends, at an FCFS station."""
        return self._delay(with_service=True)

    def as_dict(self) -> dict[str, Any]:
        """The six measures by name, with None for any that is not defined."""
        values: dict[str, Any] = {}
        for name in MEASURES:
            try:
                values[name] = getattr(self, name)
            except NoSuchMeasure:
                values[name] = None
        return values

    def _sum(self, *fields: str) -> float:
        return self._totals.of(self._accounts, *fields)

    def _has(self, *fields: str) -> bool:
        return not all(is_absent(getattr(a, name)) for a in self._accounts for name in fields)

    def _admitted(self) -> float:
        return self._sum("served", "removed")

    def _arrivals(self) -> list[Entry]:
        """The flows of which the losses at the same time are a part."""
        self._sum(*_LOSSES)  # it raises if they cannot be counted
        if self._has("removed"):
            raise self._long_run_only("customers give up or are deleted some time after they come")
        if not all(account.arrivals for account in self._accounts):
            raise self._long_run_only("customers wait for room before they come")
        return [account.arrivals.total for account in self._accounts if account.arrivals]

    def _long_run_only(self, cause: str) -> NoSuchMeasure:
        return NoSuchMeasure(
            f"at '{self.name}', {cause}, so the loss is known only in the long run"
        )

    def _time_of(self, field: str) -> float:
        if not self._totals.is_stationary:
            raise NoSuchMeasure(
                "response and waiting times have a meaning only in the long run; ask them of "
                "solve(network)"
            )
        return self._ratio(self._sum(field), self._admitted())

    def _ratio(self, amount: float, flow: float) -> float:
        if not flow:
            when = "in the long run" if self._totals.is_stationary else "at this time"
            raise NoSuchMeasure(f"no customer passes through '{self.name}' {when}")
        return amount / flow

    def _delay(self, with_service: bool) -> Delay:
        from .tagged import tagged_delay

        station = self._totals.ledger.stations.get(self.name)
        if station is None or isinstance(self, _WholeNetwork):
            raise ModelError("the distribution of a time is known only at one FCFS station")
        mean = self.response_time if with_service else self.waiting_time
        if isinstance(station.line, Unanswerable):
            raise ModelError(station.line.reason)
        solution = self._totals.solution
        return tagged_delay(solution, self.name, station.line, self.job_class, with_service, mean)

    def __repr__(self) -> str:
        return f"<measures of '{self.name}'>"

    def _sections(self) -> Iterator[Section]:
        yield from abridged((), list(self.as_dict().items()))


class _WholeNetwork(StationMeasures):
    """The network as one station. Users who think at a closed one's reference are outside it."""

    def __init__(self, totals: AccountValues, job_class: str | None) -> None:
        ledger = totals.ledger
        if not isinstance(job_class, str | None) or job_class not in ledger.circuits:
            raise unknown("class", job_class, filter(None, ledger.circuits))
        self.name, self.job_class, self._totals = "network", job_class, totals
        circuit = ledger.circuits[job_class]
        self._circuit = circuit() if isinstance(circuit, Deferred) else circuit
        self._accounts = [
            account
            for name, station in ledger.stations.items()
            for c, account in station.classes.items()
            if job_class in (None, c) and not (station.is_delay and name == self._circuit)
        ]

    @property
    def throughput(self) -> float:
        if isinstance(self._circuit, Unanswerable):
            raise NoSuchMeasure(self._circuit.reason)
        for name in self._totals.ledger.bypassed:
            skips = StationMeasures(self._totals, name, None)._sum("refused", "turned_away")
            if not isinstance(skips, float):
                raise NeedsValues(f"the network's flow is defined only if no one skips '{name}'")
            if skips:
                raise NoSuchMeasure(f"customers skip '{name}', so no one flow is the network's")
        if self._circuit is None:
            return self._sum("exits")
        return StationMeasures(self._totals, self._circuit, self.job_class).throughput

    @property
    def utilisation(self) -> float:
        raise NoSuchMeasure("a whole network has no utilisation; ask for that of its bottleneck")

    def _admitted(self) -> float:
        return self.throughput + self._sum("removed", "refused")

    def _arrivals(self) -> list[Entry]:
        super()._arrivals()
        if self._circuit is not None or self._has("refused") or self._totals.ledger.bypassed:
            raise self._long_run_only("customers are lost some time after they come")
        return [account.arrivals.external for account in self._accounts if account.arrivals]


def measures_at(totals: AccountValues, name: Any, job_class: str | None) -> StationMeasures:
    """The measures of a station, given by itself or by name; for None, of the whole network."""
    if name is None:
        return _WholeNetwork(totals, job_class)
    return StationMeasures(totals, getattr(name, "name", name), job_class)


class StationTable(Displayed):
    """The measures of every station and class. ``table[name]`` is one station's."""

    def __init__(self, totals: AccountValues) -> None:
        self._totals, self._stations = totals, totals.ledger.stations

    def __getitem__(self, name: Any) -> StationMeasures:
        return measures_at(self._totals, name, None)

    def __iter__(self) -> Iterator[str]:
        return iter(self._stations)

    def __len__(self) -> int:
        return len(self._stations)

    @property
    def network(self) -> StationMeasures:
        """The measures of the whole network."""
        return self[None]

    @property
    def bottleneck(self) -> str | None:
        """The station with the highest utilisation, of those whose servers can all be busy."""
        loads = {
            name: self[name].utilisation
            for name, station in self._stations.items()
            if not station.is_delay
            and not any(isinstance(a.busy, Unanswerable) for a in station.classes.values())
        }
        least = (1 - _TIE) * max(loads.values(), default=0)
        return next((name for name, load in loads.items() if load and load >= least), None)

    def as_dict(self) -> dict[str, Any]:
        """``"stations"`` by name, the whole ``"network"`` and the ``"bottleneck"``, for JSON."""
        stations = {name: self._entry(name) for name in self}
        return {"stations": stations, "network": self._entry(None), "bottleneck": self.bottleneck}

    def _classes(self, name: str | None) -> list[str]:
        known = self._totals.ledger.circuits if name is None else self._stations[name].classes
        return list(filter(None, known))

    def _entry(self, name: str | None) -> dict[str, Any]:
        classes = {c: measures_at(self._totals, name, c).as_dict() for c in self._classes(name)}
        return self[name].as_dict() | ({"classes": classes} if classes else {})

    def _row(self, place: tuple[str | None, str | None]) -> list[str]:
        name, job_class = place
        values = measures_at(self._totals, name, job_class).as_dict().values()
        title = f"  {job_class}" if job_class else name or "(network)"
        return [title, *("" if value is None else f"{value:.6g}" for value in values)]

    def __repr__(self) -> str:
        return f"<measures of {len(self)} stations>"

    def _sections(self) -> Iterator[Section]:
        places = [(name, c) for name in (None, *self) for c in (None, *self._classes(name))]
        headings = ["station", *(name.removesuffix("_time") for name in MEASURES)]
        yield from abridged(headings, places, self._row)
        if bottleneck := self.bottleneck:
            yield f"The bottleneck is '{bottleneck}'."
