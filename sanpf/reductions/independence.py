"""The parts of a model that neither move together nor read each other. They are independent."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator
from typing import Any

import numpy as np

from descriptors.graphs import components, graph_of
from sanpf.model.expressions import ONE, OWN, Expression, apply
from sanpf.model.model import Model
from sanpf.model.states import StateSpace
from sanpf.model.synchronisations import Event, Synchronisation


def independent_parts(model: Model, together: Iterable[Collection[str]] = ()) -> list[list[str]]:
    """The names of the automata of each part. Some may be asked to stay `together`."""
    names = [automaton.name for automaton in model.automata]
    number = {name: place for place, name in enumerate(names)}
    links = [
        (number[min(tied)], number[name])
        for tied in (set(each) - {OWN} for each in (*_ties(model), *together))
        for name in tied
    ]
    source, target = np.array(links, dtype=np.int64).reshape(-1, 2).T
    parts = defaultdict(list)
    found = components(graph_of(source, target, len(names)), strong=False)
    for name, part in zip(names, found, strict=True):
        parts[part].append(name)
    return list(parts.values())


def restricted(model: Model, names: Collection[str]) -> Model:
    """The model of some whole parts alone."""
    kept = frozenset(names)
    automata = [automaton for automaton in model.automata if automaton.name in kept]
    initial: Any = model.initial
    if isinstance(initial, Expression):
        initial = apply("and", ONE, *(f for f in initial.factors() if f.reads <= kept))
    elif initial:
        initial = {
            key: start for key, start in initial.items() if model.automaton(key).name in kept
        }
    forbidden = {text: test for text, test in model.forbidden.items() if test.reads <= kept}
    part = Model(automata, _entries(model, kept), initial, forbidden=forbidden)
    part.ledger = model.ledger.within(kept)
    return part


def structure_of(model: Model, names: Collection[str]) -> Hashable:
    """Equal for a part that two models share, if they differ only in their parameters."""
    kept = frozenset(names)
    moves = [model.automaton(name).F for name in names]
    entries = _entries(model, kept)
    moves += [part.moves for entry in entries for part in entry.parts]
    rates = [entry.rate for entry in entries if isinstance(entry, Event)]
    rates += [test for test in model.forbidden.values() if test.reads <= kept]
    start, spaces = model.start, tuple(_content(model.space(name)) for name in names)
    initial = (
        start.digest
        if isinstance(start, Expression)
        else tuple(tuple(start[name].items()) for name in names)
    )
    terms = tuple((rate.digest, pattern) for each in moves for rate, pattern in each.terms)
    return tuple(names), spaces, initial, terms, tuple(rate.digest for rate in rates)


def _content(space: StateSpace) -> Hashable:
    variables = tuple((name, values.tobytes()) for name, values in space.variables.items())
    return space.low, space.high, space.names, space.phases, space.boundary, variables


def _entries(model: Model, kept: frozenset[str]) -> list[Synchronisation]:
    return [entry for entry in model.synchronisations if entry.parts[0].automaton.name in kept]


def _ties(model: Model) -> Iterator[Collection[str]]:
    """Sets of automata that belong to one part."""
    seen: dict[int, frozenset[str]] = {}

    def reading(owner: str, expression: Expression) -> Collection[str]:
        # Rates that hold one long sum share its set of names, which is then tied once.
        if id(expression.reads) in seen:
            return [owner, max(expression.reads, default=OWN)]
        seen[id(expression.reads)] = expression.reads
        return [owner, *expression.reads]

    for automaton, moves in model.parts():
        yield from (reading(automaton.name, rate) for rate, _ in moves.terms if rate.reads)
    for entry in model.synchronisations:
        yield [part.automaton.name for part in entry.parts]
    yield from (reading(event.parts[0].automaton.name, event.rate) for event in model.events)
    for label in model.labels.values():
        yield [label.receiver.name, *(e.automaton.name for e in label.senders + label.emitters)]
    yield from (test.reads for test in model.forbidden.values())
    yield from (count.reads for count in model.ledger.closed)
    yield from (set().union(*(count.reads for count in each)) for each in model.ledger.arrays)
    if isinstance(model.start, Expression):
        yield from (factor.reads for factor in model.start.factors())
