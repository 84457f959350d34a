"""Guessing which automata belong together, as a client does with its own buffer.

Among automata of one kind, a partner is one to which an automaton is tied more or less often than
to most. The guess decides only what is tried: the symmetry is proved afterwards.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from descriptors.arrays import grouped
from descriptors.graphs import components, graph_of
from sanpf.model.expressions import OWN, Expression
from sanpf.model.model import Model

from .rendezvous import Rendezvous
from .symmetry import candidates, content

_WIDE = 12
"""Operands, or automata that move at once. So many are a whole population, and tie no pair."""
_MOST_STATES = 1024
"""Joint states of a unit. Counting three or four copies of more would gain nothing."""


def units(model: Model, moves: Sequence[Rendezvous]) -> list[list[str]]:
    """The sets of partners, each in an order that is the same in all sets that are alike."""
    kinds = _kinds(model, moves)
    kind_of = {name: number for number, names in enumerate(kinds) for name in names}
    names, ties = list(kind_of), _ties(moves if kinds else ())
    odd = {
        (name, other)
        for name in names
        for kind in {kind_of[other] for other in ties[name] if other in kind_of}
        for other in _unusual(name, ties[name], kinds[kind], kind_of)
    }
    place = {name: number for number, name in enumerate(names)}
    pairs = [(place[a], place[b]) for a, b in odd if (b, a) in odd]
    graph = graph_of([a for a, _ in pairs], [b for _, b in pairs], len(names))
    parts = grouped([components(graph, strong=False)], np.arange(len(names))) if pairs else []
    found = [
        unit
        for unit in ([names[number] for number in part] for part in parts if len(part) > 1)
        if math.prod(model.automaton(name).states.size or 1 for name in unit) <= _MOST_STATES
    ]
    return found if len(found) > 2 else []


def _kinds(model: Model, moves: Sequence[Rendezvous]) -> list[list[str]]:
    """The sets of three or more automata whose moves look alike without any names."""
    sets = candidates(model)
    roles: dict[str, Counter[Hashable]] = defaultdict(Counter)
    for move in moves if sets else ():
        for automaton, own in move.parts:
            for coefficient, pattern in own.terms:
                reads = len(move.rate.reads), len(coefficient.reads)
                roles[automaton.name][len(move.parts), reads, content(pattern)] += 1
    kinds = defaultdict(list)
    for number, names in enumerate(sets):
        for name in sorted(names, key=lambda name: (len(name), name)):
            kinds[number, frozenset(roles[name].items())].append(name)
    return [names for names in kinds.values() if len(names) > 2]


def _unusual(name: str, ties: Counter[str], kind: list[str], kind_of: dict[str, int]) -> list[str]:
    """Those of a kind that are not tied to an automaton as often as most of them are."""
    tied = [other for other in ties if other != name and kind_of.get(other) == kind_of[kind[0]]]
    if 2 * len(tied) < len(kind):
        return tied
    others = [other for other in kind if other != name]
    usual = Counter(ties[other] for other in others).most_common(1)[0][0]
    return [other for other in others if ties[other] != usual]


def _ties(moves: Sequence[Rendezvous]) -> dict[str, Counter[str]]:
    """How often two automata move together, read each other, or share a term of a long sum."""
    ties: dict[str, Counter[str]] = defaultdict(Counter)
    reading: dict[int, Counter[str]] = {}

    def tie(first: str, second: str, times: int = 1) -> None:
        ties[first][second] += times
        ties[second][first] += times

    def read(expression: Expression) -> Counter[str]:
        for node in expression.nodes(whole=lambda n: id(n) in reading or len(n.reads) < 2):
            if id(node) in reading:
                continue
            own = reading[id(node)] = Counter(node.reads if len(node.reads) < 2 else ())
            for operand in () if len(node.reads) < 2 else node.operands:
                if len(node.operands) <= _WIDE:
                    own.update(reading[id(operand)])
                elif len(reading[id(operand)]) <= _WIDE:
                    for pair in itertools.combinations(reading[id(operand)], 2):
                        tie(*pair)
        return reading[id(expression)]

    for move in moves:
        moved = [part.automaton.name for part in move.parts]
        for name, part in zip(moved, move.parts, strict=True):
            for rate in (move.rate, *(coefficient for coefficient, _ in part.moves.terms)):
                for other, times in read(rate).items():
                    tie(name, name if other == OWN else other, times)
        for pair in itertools.combinations(moved if len(moved) <= _WIDE else (), 2):
            tie(*pair)
    return ties
