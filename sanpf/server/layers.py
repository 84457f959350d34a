"""One automaton as a picture needs it: its states, and the arcs and matrix of each set of moves."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sanpf.document.items import Item
from sanpf.document.moves import label_at, read_moves
from sanpf.document.names import Names
from sanpf.document.reader import DocumentReader
from sanpf.document.spelling import Spelling, plain_label
from sanpf.document.writer import write
from sanpf.errors import TooLarge
from sanpf.formats.common.constants import read_constants
from sanpf.model.expressions import OWN, ZERO, Constant, Expression, Variable
from sanpf.model.moves import Moves
from sanpf.model.patterns import Reset
from sanpf.model.states import Window

from .call import Call

_MOST_STATES = 60
"""States. A diagram or a matrix of more cannot be read."""
_LONGEST_RATE = 20_000
"""Characters. Shared parts, when written out, can double a rate at each level."""
_SYMBOLS = {"local": "F", "master": "D", "slave": "E", "relay": "T"}


class _Layer(NamedTuple):
    role: str
    name: str | None
    emits: str | None
    moves: Item


class _Unabridged(Spelling):
    """Writes each rate in full, so that it can go back into a document as it is."""

    def __init__(self, names: Names) -> None:
        variables = (name for name, owners in names.variables.items() for _ in owners)
        super().__init__(names.parameters, [*names.automata, *names.stations], variables)

    def _hoist(self, key: str, value: Any) -> str:
        if len(key) > _LONGEST_RATE:
            raise TooLarge("the rates of this automaton are too long to show")
        return key if isinstance(value, list) else f"({key})"


def automaton(call: Call) -> dict[str, Any]:
    """An automaton's `states`, and its `layers` of moves, each with `arcs` and a `matrix`."""
    name, document, constants = call.body.name, call.document, read_constants(call.body.constants)
    # A plain automaton is read alone, so it can be shown while the rest of the model is unfinished.
    is_own = call.is_document and _record(Item(document), name) is not None
    if not is_own:
        call.network.automaton(name)
        document, constants = write(call.network, with_stations=False), {}
    names, spaces = DocumentReader(document, constants).begin()
    space, spell = spaces[name], _Unabridged(names)
    window, layers = space.window(call.body.levels), []
    shown = min(window.size, _MOST_STATES)
    for layer in _layers(Item(document), name):
        moves = read_moves(layer.moves, space, names)
        arcs = list(_arcs(moves, window, shown, name, spell))
        matrix = [[""] * shown for _ in range(shown)]
        for arc in arcs:
            matrix[arc["from"]][arc["to"]] = arc["rate"]
        about = {"role": layer.role, "name": layer.name, "emits": layer.emits}
        about["symbol"] = _SYMBOLS.get(layer.role, layer.name)
        about["pointer"] = layer.moves.pointer if is_own else None
        layers.append({**about, "arcs": arcs, "matrix": matrix})
    labels = (label_at(space, int(window.level[k]), window.phase[k]) for k in range(shown))
    return {
        "name": name,
        "states": [window.describe(k) for k in range(shown)],
        "labels": list(map(plain_label, labels)),
        "whole": shown == space.size,
        "layers": layers,
    }


def _record(root: Item, name: str) -> Item | None:
    return next((each for each in root["automata"].elements() if each["name"].value == name), None)


def _layers(root: Item, name: str) -> Iterator[_Layer]:
    record = _record(root, name)
    assert record is not None
    yield _Layer("local", None, None, record["moves"])
    for entry in root["synchronisations"].elements():
        kind, title = entry["type"].text(), entry["name"].value or entry["label"].value
        steps = entry["steps"].elements() if kind in ("event", "domino") else [entry]
        for number, step in enumerate(steps):
            if step["automaton"].value == name:
                follower = "relay" if 1 < number == len(steps) - 1 else "slave"
                role = kind if kind != "domino" else follower if number else "master"
                yield _Layer(role, title, entry["emits"].value, step["moves"])


def _arcs(
    moves: Moves, window: Window, shown: int, name: str, spell: Spelling
) -> Iterator[dict[str, Any]]:
    rates: dict[tuple[int, int], Expression] = {}
    resets: dict[tuple[int, int], str] = {}
    for rate, pattern in moves.terms:
        found = pattern.entries(window, np.ones(window.size))
        inside = (window.low <= found.level) & (found.level <= window.high)
        found = found.select(inside & (found.source < shown))
        targets = window.index(found.level, found.phase).tolist()
        for source, target, weight in zip(
            found.source.tolist(), targets, found.weight, strict=True
        ):
            here = _in_state(rate, window, source, name)
            if target >= shown or _is_zero(here):
                continue
            if isinstance(pattern, Reset):  # its chances are known only once the model is solved
                chance = f"g({window.describe(target)})" + " / (1 - g(0))" * pattern.busy
                resets[source, target] = spell.times(here, chance)
            else:
                rates[source, target] = rates.get((source, target), ZERO) + here * float(weight)
    for arc in sorted({*rates, *resets}):
        texts = [spell.text(rates[arc])] if arc in rates else []
        texts += [resets[arc]] if arc in resets else []
        is_number = arc not in resets and not rates[arc].reads
        value = rates[arc].value if is_number else None
        yield {"from": arc[0], "to": arc[1], "rate": " + ".join(texts), "value": value}


def _in_state(rate: Expression, window: Window, source: int, name: str) -> Expression:
    return rate.substitute(
        lambda leaf: (
            Constant(window.column(leaf)[source])
            if isinstance(leaf, Variable) and leaf.automaton in (OWN, name)
            else None
        )
    )


def _is_zero(rate: Expression) -> bool:
    return any(isinstance(factor, Constant) and not factor.value for factor in rate.factors())
