"""A BCMP network from its service demands, which are all that its means depend on."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

from sanpf.errors import ModelError
from sanpf.model.checks import unknown
from sanpf.model.expressions import Expression
from sanpf.network import Network

from .arguments import amount, checked_call, positive, station_title
from .classes import IS, PS
from .connections import assemble, connect
from .sources import Source
from .station import ARRIVAL, DEPARTURE, Connection, Station

_THINKING = "think"


@checked_call
def from_demands(
    demands: Mapping[str, Any],
    *,
    customers: Any = None,
    think: Any = None,
    arrivals: Any = None,
    servers: Mapping[str, Any] | None = None,
) -> Network:
    """Processor-sharing stations, which each class visits once and in order.

    With classes, each demand and each of `customers`, `think` and `arrivals` is a dict by class.

    Parameters
    ----------
    demands
        By station, the service time that a job needs there in all.
    customers, think
        The size of a closed class, and its mean time at the delay station ``"think"``.
    arrivals
        The rate of an open class.
    servers
        By station, if there is more than one.
    """
    if not isinstance(demands, Mapping) or not isinstance(servers or {}, Mapping):
        raise ModelError("give demands and servers as dicts by station, such as {'cpu': 2}")
    for name in (servers or {}).keys() - demands.keys():
        raise unknown("station", name, demands)
    if think is not None and _THINKING in demands:
        raise ModelError(f"the think time has the station '{_THINKING}'; rename yours").at(
            station=_THINKING
        )
    people, flows = _by_class(customers), _by_class(arrivals)
    classes = [*people, *flows]
    if not classes or len(set(classes)) < len(classes) or (None in classes and len(classes) > 1):
        raise ModelError("give each class either customers, if it is closed, or arrivals")
    rates = {_THINKING: _rates(think, list(people), "think")}
    rates |= {name: _rates(times, classes, station_title(name)) for name, times in demands.items()}
    paths = {c: [name for name in rates if c in rates[name]] for c in classes}
    for c in (c for c, path in paths.items() if not path):
        raise ModelError(f"{f'class {c!r}' if c else 'the network'} has no demand above 0")
    stations: dict[str, Station] = {}
    for name, service in rates.items():
        held: Any = {c: count for c, count in people.items() if paths[c][0] == name}
        if service and name in demands:
            stations[name] = PS(name, service, (servers or {}).get(name, 1), customers=held)
        elif service:
            stations[name] = IS(name, service, customers=held)
    routes: list[Connection] = []
    for c, path in paths.items():
        for a, b in itertools.pairwise(path + path[:1] * (c in people)):
            routes.append(connect(stations[a][c or DEPARTURE], stations[b][c or ARRIVAL]))
        if c in flows:
            source = Source(f"{c}.source" if c else "source", flows[c])
            routes.append(connect(source, stations[path[0]][c or ARRIVAL]))
    return assemble([*stations.values(), *routes])


def _by_class(value: Any) -> Mapping[str | None, Any]:
    return value if isinstance(value, Mapping) else {} if value is None else {None: value}


def _rates(times: Any, classes: list[str | None], place: str) -> dict[str | None, Expression]:
    rates = {}
    for c, time in _by_class(times).items():
        if c not in classes:
            named = ", ".join(filter(None, classes))
            mend = f"give a dict by class, of {named}" if named else "give one number"
            mend = mend if classes else "only a closed class thinks"
            raise ModelError(f"{place}: {times!r:.60} does not fit the classes; {mend}").at(place)
        if amount(time, place, "a time").parameters or time != 0:
            rates[c] = 1 / positive(time, place, "a time")
    return rates
