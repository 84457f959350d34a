"""The JSON Schema of the format, from the tables that the reader uses."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from sanpf.model.queries import Reward

from .items import FORMAT, VERSION
from .library import CHOICES, TYPES, fields_of
from .moves import SHAPES, UNBOUNDED
from .queries import FILTERS, KINDS, is_required, member_type
from .reader import SYNCHRONISATIONS

Schema = dict[str, Any]
_NAME: Schema = {"type": "string", "minLength": 1}
_FLAG: Schema = {"type": "boolean"}
_NUMBER: Schema = {"type": ["number", "string"], "description": "A number, perhaps in a string"}


def _ref(name: str) -> Schema:
    return {"$ref": f"#/$defs/{name}"}


def _list(items: Schema, length: int | None = None) -> Schema:
    bounds = {} if length is None else {"minItems": length, "maxItems": length}
    return {"type": "array", "items": items, **bounds}


def _row(*items: Schema) -> Schema:
    return {"type": "array", "prefixItems": list(items), "items": False, "minItems": len(items)}


def _by_name(values: Schema) -> Schema:
    return {"type": "object", "additionalProperties": values}


def _either(*options: Schema) -> Schema:
    return {"anyOf": list(options)}


def _record(keys: Mapping[str, Schema], required: Iterable[str] = ()) -> Schema:
    needed = list(required)
    properties = {k: s if k in needed else _either(s, {"type": "null"}) for k, s in keys.items()}
    return {
        "type": "object",
        "properties": properties,
        "required": needed,
        "additionalProperties": False,
    }


def _station(kind: str) -> Schema:
    fields = fields_of(kind).values()
    keys = {field.name: _ref(field.kind) | {"description": field.help} for field in fields}
    needed = [field.name for field in fields if field.required and field.name != "capacity"]
    return _record({"name": _NAME, "type": {"const": kind}, **keys}, ["name", "type", *needed])


def _query(kind: Any, **tag: Schema) -> Schema:
    def of(annotation: Any) -> Schema:
        if inner := member_type(annotation):
            return _by_name(of(inner))
        plain = {"Expression": "expression", "float": "expression", "Reward": "reward"}
        return {"bool": _FLAG, "str": _NAME}.get(annotation) or _ref(plain.get(annotation, "query"))

    fields = dataclasses.fields(kind)
    keys = {f.name: {"enum": list(FILTERS)} if f.name == "operator" else of(f.type) for f in fields}
    return _record(tag | keys, [*tag, *(field.name for field in fields if is_required(field))])


def _definitions() -> dict[str, Schema]:
    expression, state, moves = _ref("expression"), _ref("state"), _ref("moves")
    keys = {
        **{"from": state, "to": state, "shift": _ref("count"), "jump": _ref("count")},
        **{"saturate": _FLAG, "phases": _ref("matrix"), "reset": {"enum": ["h", "f"]}},
        **{"arcs": _list(_row(state, state, _NUMBER)), "rate": expression, "when": expression},
        **{"name": _NAME, "label": _NAME, "automaton": _NAME, "emits": _NAME, "moves": moves},
        "steps": _list(_record({"automaton": _NAME, "moves": moves}, ["automaton"])),
        "otherwise": {"enum": ["block", "stay"]},
    }
    shapes = (
        _record(
            {key: keys[key] for key in ("rate", "when", shape, *more)},
            [shape, *(key for key in more if key == "to")],
        )
        for shape, more in SHAPES.items()
    )
    synchronisations = (
        _record(
            {"type": {"const": kind}} | {key: keys[key] for key in own},
            ["type", *(key for key in own if key not in ("moves", "emits", "otherwise"))],
        )
        for kind, own in SYNCHRONISATIONS.items()
    )
    phased = {"levels": _ref("count"), "phases": _list(state), "boundary": _ref("count")}
    columns = _by_name(_list({"type": ["number", "boolean"]}))
    return {
        "expression": {"type": ["number", "string"], "description": "A number, or arithmetic"},
        "count": expression | {"description": "An expression whose value is a whole number"},
        "state": _either({"type": ["number", "string", "boolean"]}, _list(state)),
        "states": _either(
            _ref("count"),
            {"enum": list(UNBOUNDED)},
            _list(state),
            _record(phased, ["levels", "phases"]),
            _record({"variables": columns}, ["variables"]),
        ),
        "moves": _list(_either(*shapes)),
        "list": _list(expression),
        "pair": _list(expression, 2),
        "matrix": _list(_ref("list")),
        "sizes": _by_name(expression),
        "names": _list(_NAME),
        "choice": {"enum": list(CHOICES)},
        "flag": _FLAG,
        "service": _either(
            expression, _record({"rates": _ref("list"), "proceed": _ref("list")}, ["rates"])
        ),
        **{
            f"{one}s": _either(
                _ref(one),
                _record({"classes": _by_name(_ref(one)), "order": _ref("names")}, ["classes"]),
            )
            for one in ("service", "count")
        },
        "outputs": _by_name(moves),
        "inputs": _by_name(_list(_record({"moves": moves, "emits": _NAME}))),
        "station": _either(*map(_station, TYPES)),
        "synchronisation": _either(*synchronisations),
        "reward": _query(Reward),
        "query": _either(
            expression, *(_query(kind, type={"const": name}) for name, kind in KINDS.items())
        ),
    }


def schema() -> Schema:
    """The shape of a document. The reader also checks what it means."""
    expression, state = _ref("expression"), _ref("state")
    parameter = dict.fromkeys(("value", "min", "max", "step"), _NUMBER)
    ends = dict.fromkeys(("from", "output", "to", "input"), _NAME)
    automaton = {"name": _NAME, "states": _ref("states"), "moves": _ref("moves")}
    start = _either(state, _record({"chances": _list(_row(state, _NUMBER))}, ["chances"]))
    sections: dict[str, Schema] = {
        "$schema": {"type": "string"},
        "format": {"const": FORMAT},
        "version": {"const": VERSION},
        "title": {"type": "string"},
        "parameters": _by_name(
            _either(_NUMBER, _record(parameter | {"free": _FLAG, "fixed": _FLAG}, ["value"]))
        ),
        "definitions": _by_name(_either(expression, _ref("list"))),
        "stations": _list(_ref("station")),
        "connections": _list(_record(ends | {"probability": expression}, ["from", "to"])),
        "automata": _list(_record(automaton, ["name", "states"])),
        "synchronisations": _list(_ref("synchronisation")),
        "initial": _either(expression, _by_name(start)),
        "forbidden": _by_name(expression),
        "results": _by_name(_ref("query")),
        "arrays": _ref("matrix"),
        "positions": _by_name(_list(_NUMBER, 2)),
        "editor": {"description": "Whatever an editor wants to keep"},
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": f"A sanpf model, version {VERSION}",
        **_record(sections, ["format", "version"]),
        "$defs": _definitions(),
    }
