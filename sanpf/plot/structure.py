"""What ties a network's automata together, and which of them look alike."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

from sanpf.model.expressions import OWN, Expression, Variable
from sanpf.model.model import Model
from sanpf.model.moves import Moves
from sanpf.model.synchronisations import Event
from sanpf.reductions.symmetry import content

RENDEZVOUS, READS = "rendez-vous", "is read by"
FEWEST_COPIES = 3
"""Automata or events. Two alike are clearer when both are drawn."""
_MOST_ROUNDS = 100
"""Ties. Automata that differ only further away lie on a long line, and are no copies."""


class Tie(NamedTuple):
    """Automata that act on others. In a rendez-vous all are `sources`, and none leads."""

    kind: str
    label: str
    sources: tuple[str, ...]
    targets: tuple[str, ...] = ()

    @property
    def is_junction(self) -> bool:
        """Whether it takes a node of its own, since lines between pairs would mislead or crowd."""
        return len(self.sources) > 2 and len(self.targets) != 1


def ties(model: Model) -> Iterator[Tie]:
    """Each step of a domino or label, each event of several automata, and who reads whom."""
    for domino in model.dominoes:
        for step, (one, other) in enumerate(itertools.pairwise(domino.parts)):
            kind = "slave → relay" if step else "master → slave"
            yield Tie(kind, domino.name, (one.automaton.name,), (other.automaton.name,))
    for name, label in model.labels.items():
        receiver = (label.receiver.name,)
        for sender in label.senders:
            yield Tie("active label", name, (sender.automaton.name,), receiver)
        for each in label.emitters:
            yield Tie("propagation", f"{each.label} → {name}", (each.automaton.name,), receiver)
    reads = {each.name: {each.name} for each in model.automata}
    for automaton, moves in model.parts():
        reads[automaton.name] |= moves.reads
    for event in model.events:
        members = tuple(part.automaton.name for part in event.parts)
        reads[members[0]] |= event.rate.reads
        if len(members) > 1:
            yield Tie(RENDEZVOUS, event.name, members)
    readers = defaultdict(list)
    for reader, read in reads.items():
        readers[frozenset(read - {OWN})].append(reader)
    for shared, own in readers.items():
        if len(own) > 1 and len(shared) > 2:
            yield Tie(READS, "joint state", tuple(sorted(shared)), tuple(own))
        else:
            pairs = itertools.product(sorted(shared), own)
            yield from (Tie(READS, "", (read,), (by,)) for read, by in pairs if read != by)


def copies(model: Model) -> list[list[str]]:
    """The automata in groups that have the same moves and rates, and partners that are alike.

    This is for the eye, and proves no symmetry. Automata in a line or a ring are kept apart.
    """
    links, kind = list(ties(model)), _own_looks(model)
    for _ in range(_MOST_ROUNDS):
        met = {name: Counter[Hashable]() for name in kind}
        for tie in links:
            sides = tie.sources, tie.targets
            partners = hash((tie.kind, *(tuple(sorted(kind[n] for n in side)) for side in sides)))
            for number, side in enumerate(sides):
                for name in side:
                    met[name][partners, number] += 1
        finer = {name: hash((kind[name], frozenset(met[name].items()))) for name in kind}
        if len(set(finer.values())) == len(set(kind.values())):
            break
        kind = finer
    else:
        return [[name] for name in kind]
    groups, within = defaultdict(list), defaultdict[int, set[Any]](set)
    for name, number in kind.items():
        groups[number].append(name)
    for tie in (tie for tie in links if not tie.is_junction):
        one, other = *tie.sources, *tie.targets
        if kind[one] == kind[other] and one != other:
            within[kind[one]] |= {(one, other)} if tie.targets else {(one, other), (other, one)}
    folded = {
        number
        for number, names in groups.items()
        if len(names) >= FEWEST_COPIES and len(within[number]) in (0, len(names) * (len(names) - 1))
    }
    return [
        groups[number] if number in folded else [name]
        for name, number in kind.items()
        if number not in folded or name == groups[number][0]
    ]


def _own_looks(model: Model) -> dict[str, int]:
    """A number for each automaton's states and moves, without any automaton's name."""
    known: dict[int, int] = {}

    def visit(node: Expression, operands: list[int]) -> int:
        if id(node) not in known:
            own: Any = repr(node.value) if not node.reads else node._identity()
            if isinstance(node, Variable):
                own = node.field.startswith("@") and node.field, repr(node.label)
            known[id(node)] = hash((own, *operands))
        return known[id(node)]

    def rate(expression: Expression) -> int:
        return expression.fold(visit, lambda node: id(node) in known or not node.reads)

    def look(moves: Moves) -> Hashable:
        return tuple(sorted(hash((rate(scale), content(each))) for scale, each in moves.terms))

    roles = {each.name: Counter([look(each.F)]) for each in model.automata}
    for entry in model.synchronisations:
        role = rate(entry.rate) if isinstance(entry, Event) else hash(type(entry))
        for automaton, moves in entry.parts:
            roles[automaton.name][role, look(moves)] += 1
    return {
        each.name: hash((each.states.size, each.states.names, frozenset(roles[each.name].items())))
        for each in model.automata
    }
