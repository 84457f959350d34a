"""How a network was put together from stations, so that it can be saved as such.

Its expressions are kept as they were given. A parameter in them counts by its name alone.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from .expressions import Expression


class StationCall(NamedTuple):
    """The class and the arguments that made a station, and the start of each of its automata.

    The class is None if it is not the library's own. `counts` are its customers by class, and for
    None all of them.
    """

    name: str
    kind: Any
    given: tuple[Any, ...]
    named: Mapping[str, Any]
    automata: Mapping[str, Any]
    counts: Mapping[str | None, Expression]


class Blueprint(NamedTuple):
    """The stations, and each connection as (station, output, station, input, chance).

    They account for the first `entries` synchronisations, and for the `forbidden` of these names.
    """

    stations: tuple[StationCall, ...] = ()
    connections: tuple[tuple[str, str, str, str, Expression], ...] = ()
    entries: int = 0
    forbidden: tuple[str, ...] = ()
