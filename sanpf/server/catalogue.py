"""What a client may start from: the library of stations, and the examples."""

from __future__ import annotations

import inspect
from functools import cache
from typing import Any, NamedTuple, get_args

from sanpf.api.load import FORMATS
from sanpf.api.methods import METHODS
from sanpf.document.items import Item
from sanpf.document.library import CHOICES, TEMPLATES, TYPES, fields_of, read_station
from sanpf.document.names import Names

from .analysis import ports
from .bodies import ModelBody


class Example(NamedTuple):
    """A model that the server was given at its start, as the body of a request."""

    summary: str
    body: dict[str, Any]


@cache
def library() -> dict[str, Any]:
    """The types of station, the methods, and the format of each ending of a file's name."""
    names = get_args(ModelBody.model_fields["format"].annotation)
    formats = {
        ending: name
        for ending, kind in FORMATS.items()
        for name in names
        if FORMATS[f".{name}"] == kind
    }
    return {"stations": list(map(_type, TEMPLATES)), "methods": list(METHODS), "formats": formats}


def _type(kind: str) -> dict[str, Any]:
    template = {"type": kind, **TEMPLATES[kind]}
    station = read_station(Item(template | {"name": "new"}), Names({}, Item(None)))
    summary = (inspect.getdoc(TYPES[kind]) or "").partition("\n")[0].replace("`", "")
    fields = [
        field._asdict() | ({"choices": CHOICES} if field.kind == "choice" else {})
        for field in fields_of(kind).values()
    ]
    return {
        "type": kind,
        "summary": summary,
        "fields": fields,
        **ports(station),
        "template": template,
    }
