"""Every kind of synchronisation as plain rendez-vous, so that one proof of symmetry serves all.

A Domino or a chain of labels is one rendez-vous for each place where it can stop.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from sanpf.model.expressions import (
    ONE,
    Expression,
    apply,
    where,
)
from sanpf.model.labels import Label, as_labels, collect_labels
from sanpf.model.matrices import ROW_TOLERANCE
from sanpf.model.model import Model
from sanpf.model.moves import STAY
from sanpf.model.synchronisations import Part
from sanpf.model.weights import total_weight

_MOST_CHAINS = 50_000
"""Chains of labels. Rewriting more would take longer than a minute."""


class Irreducible(Exception):
    """The model is of a kind that is not lumped."""


class Rendezvous(NamedTuple):
    """The `parts` move at once, at `rate` times their weights; `actions` count a firing each."""

    name: str
    rate: Expression
    parts: tuple[Part, ...]
    actions: tuple[str, ...]

    def total_rate(self) -> Expression:
        """How often it fires in each state, self-loops included."""
        return apply("mul", self.rate, *map(_weight, self.parts))


def as_rendezvous(model: Model) -> list[Rendezvous]:
    """All the moves of a model."""
    if any(moves.resets for _, moves in model.parts()):
        raise Irreducible
    found = [
        Rendezvous(f"F of {a.name}", ONE, (Part(a, a.F),), ()) for a in model.automata if a.F.terms
    ]
    found += [Rendezvous(e.name, e.rate, e.parts, (e.name,)) for e in model.events]
    for labels in (
        model.labels,
        *(collect_labels(as_labels(d)) for d in model.dominoes if d.parts[1:]),
    ):
        for name, label in labels.items():
            for sender in label.senders:
                for chain in _chains(labels, Rendezvous(name, ONE, sender.parts, ()), name):
                    found.append(chain)
                    if len(found) > _MOST_CHAINS:
                        raise Irreducible
    return found + [
        Rendezvous(d.name, ONE, d.parts, (d.name,)) for d in model.dominoes if not d.parts[1:]
    ]


def _chains(labels: Mapping[str, Label], so_far: Rendezvous, name: str) -> Iterator[Rendezvous]:
    label = labels[name]
    if any(part.automaton is label.receiver for part in so_far.parts):
        raise Irreducible  # two moves in turn are no single part
    heard = so_far._replace(actions=(*so_far.actions, name))
    for reaction in label.reactions:
        longer = heard._replace(parts=(*heard.parts, *reaction.parts))
        yield from [longer] if reaction.emits is None else _chains(labels, longer, reaction.emits)
    if label.stays:
        missing = 1 - _weight(Part(label.receiver, label.weights))
        silent = STAY * where(missing > ROW_TOLERANCE, missing, 0)
        yield heard._replace(parts=(*heard.parts, Part(label.receiver, silent)))


def _weight(part: Part) -> Expression:
    return total_weight(part.moves, part.automaton.name, part.automaton.states)
