"""What a client may start from: the library of stations, and the examples."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple, get_args

from sanpf.analysis.engines import METHODS
from sanpf.api.load import FORMATS
from sanpf.document.items import Item
from sanpf.document.library import CHOICES, TEMPLATES, fields_of, read_station
from sanpf.document.names import Names

from .analysis import ports
from .bodies import ModelBody

_SUMMARIES = {
    "Source": "A Poisson stream of customers",
    "Queue": "An unbounded queue, first come, first served",
    "GQueue": "A queue that also takes negative customers, catastrophes and resets",
    "Buffer": "A queue with room for so many customers",
    "PS": "Processor sharing: all who are present share the servers",
    "IS": "A delay: every customer is served at once",
    "LCFS": "Last come, first served, with pre-emption",
    "FCFS": "First come, first served, with classes",
    "Priority": "Classes are served in the order in which they are listed",
    "Retrial": "Servers with no waiting room; who finds none free tries again",
    "MMPP": "A Poisson stream whose rate switches at random",
    "MAP": "A Markovian arrival process",
    "Station": "Any automaton, with inputs and outputs of its own",
}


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
    fields = [
        field._asdict() | ({"choices": CHOICES} if field.kind == "choice" else {})
        for field in fields_of(kind).values()
    ]
    return {
        "type": kind,
        "summary": _SUMMARIES[kind],
        "fields": fields,
        **ports(station),
        "template": template,
    }
