"""The stations that a document may hold: their fields, and those to and from records.

The fields of a type are the arguments of its class.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sanpf import stations
from sanpf.errors import ModelError
from sanpf.model.blueprint import StationCall
from sanpf.model.expressions import ZERO
from sanpf.model.moves import Moves
from sanpf.model.states import StateSpace
from sanpf.stations import Coxian, Station
from sanpf.stations.blocking import _LineQueue
from sanpf.stations.station import Connection

from .items import Item
from .moves import read_matrix, read_moves, read_states, write_moves, write_states
from .names import Names
from .spelling import Spelling, plain_label

TEMPLATES: dict[str, dict[str, Any]] = {
    "Source": {"rate": 1},
    "Queue": {"rate": 2},
    "GQueue": {"rate": 2},
    "Buffer": {"rate": 2, "capacity": 5},
    "PS": {"service": 2},
    "IS": {"service": 1},
    "LCFS": {"service": 2},
    "FCFS": {"service": 2},
    "Priority": {"service": {"classes": {"high": 4, "low": 2}, "order": ["high", "low"]}},
    "Retrial": {"rate": 2, "retry": 1},
    "MMPP": {"rates": [0.5, 1.5], "switching": [[0, 1], [1, 0]]},
    "MAP": {"D0": [[0, 2], [0, 0]], "D1": [[0, 0], [2, 0]]},
    "Station": {
        "states": ["idle", "busy"],
        "outputs": {"departure": [{"from": "busy", "to": "idle", "rate": 2}]},
        "inputs": {"arrival": [{"moves": [{"from": "idle", "to": "busy"}]}]},
        "lossy": ["arrival"],
    },
}
"""The types that a palette offers, each with the fields of a new station."""
TYPES: dict[str, type[Station]] = {
    **{name: getattr(stations, name) for name in TEMPLATES},
    "LineQueue": _LineQueue,
}
CHOICES = ("block", "lose", "skip", "wait")

_MEANINGS = {
    "rate": ("service", "The rate of one server"),
    "Source.rate": ("expression", "Customers per unit of time"),
    "GQueue.rate": ("expression", "The rate of the server"),
    "Retrial.rate": ("expression", "The rate of one server"),
    "LineQueue.rate": ("expression", "The rate of one server"),
    "service": ("services", "The rate of service or its Coxian stages, perhaps by class"),
    "servers": ("count", "The number of servers"),
    "capacity": ("count", "The most customers that it holds"),
    "customers": ("counts", "The customers that it holds at the start"),
    "Queue.customers": ("count", "The customers that it holds at the start"),
    "Buffer.customers": ("count", "The customers that it holds at the start"),
    "arrivals": ("expression", "The rate of customers from outside"),
    "signals": ("expression", "The rate of negative customers from outside"),
    "patience": ("expression", "The mean time after which a waiting customer gives up"),
    "breakdowns": ("pair", "The rates of failure and of repair"),
    "full": ("choice", "What an arrival does that finds no room"),
    "retry": ("expression", "The rate at which each waiting customer tries again"),
    "batch": ("sizes", "The chance of each size of batch that the input 'batch' removes"),
    "preemptive": ("flag", "Whether an arrival takes the server of a lower class"),
    "rates": ("list", "The rate of arrivals in each state"),
    "switching": ("matrix", "The rates between the states"),
    "D0": ("matrix", "The rates of the moves that bring no customer"),
    "D1": ("matrix", "The rates of the moves that bring a customer"),
    "behind": ("count", "The servers of the queue before, which it can block"),
    "held": ("expression", "Its own servers that are blocked"),
    "states": ("states", "Its states"),
    "local": ("moves", "The moves that it makes alone"),
    "outputs": ("outputs", "By output, the timed moves that send it"),
    "inputs": ("inputs", "By input, its reactions, each of which may set off an output"),
    "lossy": ("names", "The inputs that are lost where it has no move; others block their sender"),
    "initial": ("state", "Its state at the start"),
}


class StationField(NamedTuple):
    """One argument of a type of station."""

    name: str
    kind: str
    help: str
    required: bool
    default: Any


@cache
def fields_of(kind: str) -> dict[str, StationField]:
    """The fields of a type, but for the name."""
    found = {}
    for name, argument in list(inspect.signature(TYPES[kind]).parameters.items())[1:]:
        required = argument.default is argument.empty
        meaning = _MEANINGS.get(f"{kind}.{name}") or _MEANINGS[name]
        found[name] = StationField(name, *meaning, required, None if required else argument.default)
    return found


def read_station(item: Item, names: Names) -> Station:
    """Build a station from its record."""
    kind = item["type"].choice("type of station", TYPES)
    fields = fields_of(kind)
    item.only(["name", "type", *fields])
    space = read_states(item["states"], names) if "states" in fields else None
    if kind == "LineQueue":
        given = _read_line(item, names)
    else:
        asked = (field for field in fields.values() if item[field.name] or field.required)
        given = {field.name: _read(item[field.name], field.kind, names, space) for field in asked}
    with item.blamed():
        return TYPES[kind](item["name"].text(), **given)


def _read_line(item: Item, names: Names) -> dict[str, Any]:
    """A queue of `tandem`, whose class leaves the checks to that function."""
    counts = {"capacity": 1, "servers": 1, "behind": 0}
    given: dict[str, Any] = {"capacity": None}
    for name, least in counts.items():
        if item[name] or name != "capacity":
            given[name] = names.whole(item[name])
            if given[name] < least:
                raise item[name].misfit(f"{least} or more")
    return given | {name: names.expression(item[name]) for name in ("rate", "held", "arrivals")}


def check_lines(parts: Iterable[Station], connections: Iterable[Connection]) -> None:
    """Refuse an edit of a `tandem` after which a queue no longer fits its neighbours."""
    lines: dict[Any, Any] = {s: vars(s)["_arguments"][1] for s in parts if type(s) is _LineQueue}
    links: list[Any] = [(a, b, p) for (a, _), (b, _), p in connections if a in lines or b in lines]
    for queue, given in lines.items():
        before, after = ([link for link in links if link[end] is queue] for end in (1, 0))
        fits = max(len(before), len(after)) < 2
        fits &= all(a in lines and b in lines and p.value == 1 for a, b, p in before + after)
        if not (
            fits
            and given["behind"] == sum(lines[a]["servers"] for a, _, _ in before)
            and given["held"].digest == (after[0][1].over if after else ZERO).digest
        ):
            raise ModelError(
                f"station '{queue.name}' no longer fits its neighbours in the line; change only "
                "its rates, or build the line from Buffer stations whose full is 'wait'"
            ).at(station=queue.name)


def _read(item: Item, kind: str, names: Names, space: Any) -> Any:
    is_record = isinstance(item.value, dict)
    match kind:
        case "services" | "counts" if is_record and item["classes"]:
            classes = item.only(["classes", "order"])["classes"].members()
            order = [each.text() for each in item["order"].elements()] if item["order"] else classes
            if sorted(order) != sorted(classes):
                raise item["order"].error(f"it must list each class once: {', '.join(classes)}")
            return {name: _read(classes[name], kind[:-1], names, space) for name in order}
        case "services" | "service" if is_record:
            lists = (item.only(["rates", "proceed"])[key] for key in ("rates", "proceed"))
            with item.blamed():
                return Coxian(*(_read(each, "list", names, space) for each in lists))
        case "list" | "pair":
            return [names.amount(each) for each in item.elements(2 if kind == "pair" else None)]
        case "matrix":
            return read_matrix(item, names)
        case "sizes":
            sizes = item.members().items()
            return {names.whole(Item(k, p.pointer)): names.amount(p) for k, p in sizes}
        case "choice":
            return item.choice("choice", CHOICES)
        case "flag":
            return item.flag()
        case "states":
            return space
        case "state":
            return item.label()
        case "names":
            return [each.text() for each in item.elements()]
        case "moves":
            return read_moves(item, space, names)
        case "outputs":
            return {label: read_moves(each, space, names) for label, each in item.members().items()}
        case "inputs":
            return {
                label: [
                    (read_moves(rule["moves"], space, names), _emitted(rule))
                    for rule in each.elements()
                ]
                for label, each in item.members().items()
            }
    return names.amount(item)


def _emitted(rule: Item) -> str | None:
    return rule["emits"].text() if rule.only(["moves", "emits"])["emits"] else None


def type_of(call: StationCall) -> str | None:
    """The type's name; None for a class of the user's."""
    return next((name for name, kind in TYPES.items() if kind is call.kind), None)


def arguments_of(call: StationCall) -> dict[str, Any]:
    """The arguments by name, without the station's name and those that have their default."""
    given = inspect.signature(call.kind).bind(*call.given, **call.named)
    defaults = given.signature.parameters
    return {
        name: value
        for name, value in list(given.arguments.items())[1:]
        if type(value) is not type(defaults[name].default) or value != defaults[name].default
    }


def write_station(call: StationCall, spell: Spelling) -> dict[str, Any]:
    """The record of a station."""
    kind, given = type_of(call), arguments_of(call)
    assert kind is not None
    record = {"name": call.name, "type": kind}
    for name, value in given.items():
        if value is not None and not (isinstance(value, dict | list) and not value):
            record[name] = _write(value, fields_of(kind)[name].kind, spell, given)
    return record


def _write(value: Any, kind: str, spell: Spelling, given: Mapping[str, Any]) -> Any:
    space: StateSpace = given.get("states")  # type: ignore[assignment]
    match kind:
        case "services" | "counts" if isinstance(value, Mapping):
            classes = {name: _write(each, kind, spell, given) for name, each in value.items()}
            # Tools may sort an object's keys, and a priority station goes by this order.
            order = {"order": list(classes)} if kind == "services" else {}
            return classes.get(None, {"classes": classes} | order)
        case "services" | "service" if isinstance(value, Coxian):
            return {
                "rates": [*map(spell, value.rates)],
                "proceed": [*map(spell, value.proceed[:-1])],
            }
        case "list" | "pair":
            return list(map(spell, value))
        case "matrix":
            return [
                list(map(spell, row)) for row in matrix_rows(value, len(given.get("rates", ())))
            ]
        case "sizes":
            return {str(int(size)): spell(chance) for size, chance in value.items()}
        case "choice" | "names":
            return value
        case "flag":
            return bool(value)
        case "states":
            return write_states(space)
        case "state":
            return plain_label(value)
        case "moves":
            return write_moves(value, space, spell)
        case "outputs":
            return {label: write_moves(each, space, spell) for label, each in value.items()}
        case "inputs":
            return {
                label: [
                    {"moves": write_moves(moves, space, spell), **({"emits": to} if to else {})}
                    for moves, to in rules
                ]
                for label, rules in value.items()
            }
    return spell(value)


def matrix_rows(matrix: Any, size: int) -> Any:
    """The entries of a matrix. The switching of an MMPP may be any moves on its `size` states."""
    if isinstance(matrix, list | np.ndarray):
        return np.asarray(matrix, dtype=object).tolist()
    if not size:
        return matrix.toarray().tolist()
    rows, window = [[ZERO] * size for _ in range(size)], StateSpace.of(size).window()
    for rate, pattern in Moves.of(matrix).terms:
        for source, target, _, weight in zip(*pattern.entries(window), strict=True):
            rows[source][target] += rate * weight
    return rows
