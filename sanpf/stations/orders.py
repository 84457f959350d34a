"""When counters may stand in for the order of a station's customers.

By the BCMP theorem, the numbers at an FCFS or LCFS station have the stationary law that they have
under processor sharing, provided that every order can occur.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from sanpf.errors import ModelError
from sanpf.model.accounts import Deferred
from sanpf.model.expressions import Expression
from sanpf.model.matrices import ROW_TOLERANCE

from .circuits import reached
from .station import Connection, Station


def stand_in_checks(
    stations: Sequence[Station], connections: Sequence[Connection]
) -> list[Deferred]:
    """Checks that the theorem covers each station that does not keep its order."""
    standing = [station for station in stations if station._stands_in]
    if not standing:
        return []
    unfit = [station for station in stations if not station._is_bcmp]
    unfit += [station for _, (station, label), _ in connections if label in station._removes]
    if unfit:
        raise _refusal(standing[0].name, f"in a BCMP network, which '{unfit[0].name}' does not fit")
    entry = {s[d.output]: s[d.input] for s in stations for d in s._duties.values()}
    stops = tuple(
        (p.name, p.station.name, p.station._mixes, p.station._stands_in) for p in entry.values()
    )
    routes = tuple((entry[a].name, b.name, chance) for a, b, chance in connections if a in entry)
    return [Deferred(_check_overtaking, (stops, routes))]


def _check_overtaking(
    stops: Sequence[tuple[str, str, bool, bool]], routes: Sequence[tuple[str, str, Expression]]
) -> None:
    """Each stop is an input, its station, and whether that mixes its customers or stands in."""
    before: dict[str, list[str]] = defaultdict(list)
    staying: dict[str, float] = defaultdict(float)
    for source, target, chance in routes:
        if chance.value:
            before[target].append(source)
            staying[source] += chance.value
    ends = (stop for stop, _, mixes, _ in stops if mixes or staying[stop] < 1 - ROW_TOLERANCE)
    free = reached(ends, before)
    for stop, station, _, stands_in in stops:
        if stands_in and stop not in free:
            raise _refusal(station, "if each closed class can be overtaken, at a PS or IS station")


def _refusal(station: str, condition: str) -> ModelError:
    return ModelError(
        f"station '{station}' has no capacity, so the order of its customers is not kept. "
        f"That is exact only {condition}; give '{station}' a capacity"
    ).at(station=station)
