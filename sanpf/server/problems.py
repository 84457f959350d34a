"""Errors and warnings as data, each with its place in the model.

Messages name things in one way throughout sanpf, as in "automaton 'a'" and "in state 3". A name
counts only if the model has it.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any

from sanpf.document.items import DocumentError
from sanpf.errors import SanpfError, with_kind
from sanpf.model.model import Model

_IN_FILE = re.compile(r"(model|properties)\.\w+:(\d+):(\d+): ")
_QUOTED = re.compile(r"(?:(\w+) )?'(.+?)'(?!\w)")
_BRACKETED = r"\((?:[^()]|\([^()]*\))*\)"
_STATE = re.compile(
    rf"\b(?:in|of|enters) state ({_BRACKETED}|.+?(?=$|[,;]|: | (?:but|sums?|and|its|it) ))"
)
_ASSIGNMENT = re.compile(rf"(?:^|, )([^=]+)=({_BRACKETED}|[^,]*)")
_ACTIONS = ("domino", "event", "label")


def problem(kind: str, message: str, **place: Any) -> dict[str, Any]:
    """A problem whose place is known."""
    return {"kind": kind, "message": message, "place": place}


def located(
    fault: BaseException | str, document: Any = None, network: Model | None = None
) -> dict[str, Any]:
    """The problem for an error, or for a warning's text."""
    kind = with_kind(fault).partition(":")[0] if isinstance(fault, SanpfError) else "SanpfWarning"
    message = fault.reason if isinstance(fault, DocumentError) else str(fault)
    if found := _IN_FILE.match(message):
        place = {"file": found[1], "line": int(found[2]), "column": int(found[3])}
        return problem(kind, message, **place)
    records = _records(document)
    place = _named(message, records, network)
    pointer = fault.pointer if isinstance(fault, DocumentError) else ""
    for (role, name), start in records.items():
        if f"{pointer}/".startswith(f"{start}/"):
            place[role] = name
            place |= {} if role == "synchronisation" else {"node": name}
    named = ((role, place.get(role)) for role in ("station", "automaton", "synchronisation"))
    pointer = pointer or next((records[key] for key in named if key in records), "")
    return problem(kind, message, **place, **({"pointer": pointer} if pointer else {}))


def owners(network: Model) -> dict[str, str]:
    """By automaton, the station that it belongs to."""
    calls = network.ledger.blueprint.stations if network.ledger.blueprint else ()
    return {name: call.name for call in calls for name in call.automata}


def _records(document: Any) -> dict[tuple[str, Any], str]:
    """The pointer of each named record. The document may be faulty in any way."""
    found: dict[tuple[str, Any], str] = {}
    sections = {"stations": "station", "automata": "automaton"}
    for section, role in (sections | {"synchronisations": "synchronisation"}).items():
        records = document.get(section) if isinstance(document, dict) else None
        for number, record in enumerate(records if isinstance(records, list) else ()):
            name = record.get("name", record.get("label")) if isinstance(record, dict) else None
            if isinstance(name, str):
                found.setdefault((role, name), f"/{section}/{number}")
    return found


def _named(
    message: str, records: Mapping[tuple[str, Any], str], network: Model | None
) -> dict[str, Any]:
    known = {role: {n for r, n in records if r == role} for role in ("station", "automaton")}
    actions = {name for role, name in records if role == "synchronisation"}
    owner = owners(network) if network else {}
    if network:
        known["automaton"] |= {automaton.name for automaton in network.automata}
        known["station"] |= set(owner.values())
        actions |= set(network.actions)
    place: dict[str, Any] = {}
    for word, name in _QUOTED.findall(message):
        heads = [s for s in known["station"] if f"{name}.".startswith(f"{s}.")]
        station = owner.get(name) or max(heads, key=len, default=None)
        is_automaton = word == "automaton" or (word != "station" and name in known["automaton"])
        if name in actions and (word in _ACTIONS or not is_automaton):
            place.setdefault("synchronisation", name)
        elif word in _ACTIONS or "node" in place:
            continue
        elif is_automaton and name in known["automaton"] and name not in owner:
            place |= {"automaton": name, "node": name}
        elif station:
            place |= {"station": station, "node": station} | (
                {"automaton": name} if is_automaton else {}
            )
    for state in dict.fromkeys(_STATE.findall(message)):
        if joint := _joint(state, known["automaton"]):
            place.setdefault("joint", joint)
        elif "automaton" in place:
            place.setdefault("states", []).append(state)
    return place


def _joint(state: str, automata: Collection[str]) -> dict[str, str]:
    """By automaton, its part of a state that is written as (a=1, b=up)."""
    pairs = _ASSIGNMENT.findall(state[1:-1].removesuffix(", ...")) if state[0] == "(" else []
    return dict(pairs) if all(name in automata for name, _ in pairs) else {}
