"""A model whose every name holds given characters, and checks of what is written about it."""

import base64
import re
import unicodedata
from xml.etree import ElementTree

CONTROLS = "\x1b[2J\x07\r\n\t\x00\x7f\x9b\u202e\uffff\ud800"
MARKUP = r"$\input{z}$ %#&^~_<b>--é队"


def odd_model(odd, classes=False):
    """An M/M/1 queue at load 1/2; with `classes`, as stations, and else as automata."""
    lam, mu, result = (f"{name}{odd}" for name in ("lam", "mu", "n"))
    arrive, serve = f"parameter({lam!r})", f"parameter({mu!r})"
    source, queue, lamp, job = (f"{name}{odd}" for name in ("s", "q", "lamp", "job"))
    head = {"format": "sanpf", "version": 1, "parameters": {lam: 1, mu: 2}}
    if classes:
        return head | {
            "stations": [
                {"name": source, "type": "Source", "rate": arrive},
                {"name": queue, "type": "PS", "service": {"classes": {job: serve}}},
            ],
            "connections": [{"from": source, "to": queue, "input": job}],
            "results": {result: f"count({queue!r})"},
        }
    on, off = f"on{odd}", f"off{odd}"
    label = {"label": f"go{odd}"}
    return head | {
        "automata": [
            {"name": source, "states": 1},
            {"name": queue, "states": "naturals", "moves": [{"rate": serve, "shift": -1}]},
            {"name": lamp, "states": [on, off], "moves": [{"arcs": [[off, on, 1]]}]},
        ],
        "synchronisations": [
            {
                "type": "active",
                **label,
                "automaton": source,
                "moves": [{"rate": arrive, "shift": 0}],
            },
            {"type": "passive", **label, "automaton": queue, "moves": [{"shift": 1}]},
            {
                "type": "event",
                "name": f"fail{odd}",
                "rate": 1,
                "steps": [{"automaton": lamp, "moves": [{"arcs": [[on, off, 1]]}]}],
            },
        ],
        "results": {result: f"state({queue!r})"},
    }


def unsafe_in(text):
    """The characters of a text that a terminal would act on, or that no file can hold."""
    found = {sign for sign in text if unicodedata.category(sign) in ("Cc", "Cs")}
    return (found | set(text) & set("\u202e\uffff")) - {"\n"}


def pictures_in(page):
    """The parsed SVG pictures of a report."""
    found = re.findall(r"data:image/svg\+xml;base64,([^\"]+)", page)
    return [ElementTree.fromstring(base64.b64decode(each)) for each in found]
