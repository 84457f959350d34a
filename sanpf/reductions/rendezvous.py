"""A model's normal form as plain rendez-vous, so that one proof of symmetry serves all.

A chain of labels is one rendez-vous for each place where it can stop.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from sanpf.model.expressions import Expression, apply, where
from sanpf.model.lowering import LabelClash, NormalForm, Receiver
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
    try:
        form = NormalForm(model)
    except LabelClash:
        raise Irreducible from None
    found, rules = [], form.timed("automaton", "event")
    # Checkpoints hold the order of the lumped events, in which a master alone comes last.
    for rule in sorted(rules, key=lambda rule: rule.kind == "domino" and rule.sends is None):
        local = rule.kind == "automaton"
        if local and not rule.parts[0].moves.terms:
            continue
        actions = (rule.action,) if rule.action else ()
        start = Rendezvous("F of " * local + rule.name, rule.rate, rule.parts, actions)
        for chain in _chains(form.receivers, start, rule.sends):
            found.append(chain)
            if rule.sends and len(found) > _MOST_CHAINS:
                raise Irreducible
    return found


def _chains(
    receivers: Mapping[str, Receiver], so_far: Rendezvous, label: str | None
) -> Iterator[Rendezvous]:
    if label is None:
        yield so_far
        return
    automaton, stays, reactions = receiver = receivers[label]
    if any(part.automaton is automaton for part in so_far.parts):
        raise Irreducible  # two moves in turn are no single part
    heard = so_far._replace(actions=(*so_far.actions, label))
    for rule in reactions:
        yield from _chains(receivers, heard._replace(parts=heard.parts + rule.parts), rule.sends)
    if stays:
        missing = 1 - _weight(Part(automaton, receiver.weights))
        silent = STAY * where(missing > ROW_TOLERANCE, missing, 0)
        yield heard._replace(parts=(*heard.parts, Part(automaton, silent)))


def _weight(part: Part) -> Expression:
    return total_weight(part.moves, part.automaton.name, part.automaton.states)
