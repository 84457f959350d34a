"""Errors and warnings as JSON, each with its place in the client's model."""

from __future__ import annotations

from pathlib import PurePath
from typing import Any

from sanpf.document.items import DocumentError
from sanpf.errors import Place, SanpfError, TooLarge, kind_name, place_of
from sanpf.model.model import Model

_SECTIONS = {"stations": "station", "automata": "automaton", "synchronisations": "synchronisation"}

Records = dict[tuple[str, str], str]
"""By role and name, the pointer of a record."""


def problem(kind: str, message: str, **place: Any) -> dict[str, Any]:
    """A problem whose place is known."""
    return {"kind": kind, "message": message, "place": place}


def located(
    fault: BaseException | str, document: Any = None, network: Model | None = None
) -> dict[str, Any]:
    """The problem for an error, or for a warning's text."""
    kind = kind_name(fault) if isinstance(fault, SanpfError) else "SanpfWarning"
    message = fault.reason if isinstance(fault, DocumentError) else fault
    found = problem(kind, str(message), **_in_model(place_of(fault), _records(document), network))
    if isinstance(fault, TooLarge):
        found |= {"needed": fault.needed, "available": fault.available, "unit": fault.unit}
    return found


def owners(network: Model) -> dict[str, str]:
    """By automaton, the station that it belongs to."""
    calls = network.ledger.blueprint.stations if network.ledger.blueprint else ()
    return {name: call.name for call in calls for name in call.automata}


def _records(document: Any) -> Records:
    """The document may be faulty in any way."""
    found: Records = {}
    for section, role in _SECTIONS.items():
        records = document.get(section) if isinstance(document, dict) else None
        for number, record in enumerate(records if isinstance(records, list) else ()):
            name = record.get("name", record.get("label")) if isinstance(record, dict) else None
            if isinstance(name, str):
                found.setdefault((role, name), f"/{section}/{number}")
    return found


def _in_model(given: Place, records: Records, network: Model | None) -> dict[str, Any]:
    """A place with its node and its pointer, in the names that the client's model has."""
    place = _named(given, records, network)
    if node := place.get("station", place.get("automaton")):
        place["node"] = node
    for (role, name), start in records.items():
        if f"{given.pointer}/".startswith(f"{start}/"):
            place |= {role: name} if role == "synchronisation" else {role: name, "node": name}
    if "automaton" not in place or given.automaton not in (None, place["automaton"]):
        place.pop("states", None)
    for role in _SECTIONS.values():
        if pointer := records.get((role, place.get(role, ""))):
            place.setdefault("pointer", pointer)
    return place | ({"file": PurePath(given.file).stem} if given.file else {})


def _named(given: Place, records: Records, network: Model | None) -> dict[str, Any]:
    """A place with its automaton's station, and without what reductions and routes made up."""
    owner = owners(network) if network else {}
    known = {*records, *(("station", name) for name in owner.values())}
    place = given.as_dict()
    if network:
        known |= {("automaton", name) for name in network.automata_by_name}
        known |= {("synchronisation", name) for name in network.actions}
        if not given.joint.keys() <= network.automata_by_name.keys():
            del place["joint"]
    role = "automaton" if given.automaton else "synchronisation"
    name = place.get(role, "")
    station = owner.get(name) if given.automaton else None
    if (role, name) not in known and (station := _stem(name, known)) and not network:
        known.add((role, name))
    if station:
        place.setdefault("station", station)
    absent = {role for role in _SECTIONS.values() if (role, place.get(role)) not in known}
    return {key: part for key, part in place.items() if key not in absent}


def _stem(name: str, known: set[tuple[str, str]]) -> str | None:
    """The station that a part such as ``cpu.edit`` is named after."""
    stems = (s for role, s in known if role == "station" and f"{name}.".startswith(f"{s}."))
    return max(stems, key=len, default=None)
