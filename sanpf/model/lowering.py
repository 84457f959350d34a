"""Local moves and all kinds of synchronisation, lowered to one normal form: rules.

A rule is *timed*, or is a *reaction* to a label; either may send a label. A local move or an Event
is a timed rule that sends none. A Domino is a timed rule and a chain of reactions.

The product forms, lumping and the descriptor read only this form. The audit and the simulator read
the model itself, so that they check the lowering too.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from sanpf.errors import Message, ModelError

from .automaton import Automaton
from .expressions import ONE, Expression
from .labels import step_label
from .model import Model
from .moves import Moves
from .synchronisations import Active, Event, Part

Kind = Literal["automaton", "event", "label", "domino"]
Roles = Mapping[str, Sequence[Part]]
"""For each event, its active part with the rates, then its passive parts with chances."""


class LabelClash(ModelError):
    """A label bears the name that a step of a chain gets."""


class Rule(NamedTuple):
    """The `parts` move at once, at `rate` times their weights, and then `sends` is sent.

    Attributes
    ----------
    kind, name
        What it was lowered from.
    hears
        The label that triggers it; None if it is timed. A reaction has one part, whose weights
        are probabilities, and the rate 1.
    stays
        Whether weight that the reactions to that label lack is a silent self-loop, not a block.
    """

    kind: Kind
    name: str
    parts: tuple[Part, ...]
    hears: str | None = None
    sends: str | None = None
    stays: bool = False
    rate: Expression = ONE

    @property
    def action(self) -> str | None:
        """The name of its throughput, unless it has none or a label counts it."""
        unlabelled = self.hears is None and self.sends is None
        return self.name if unlabelled and self.kind != "automaton" else None

    @property
    def place(self) -> Message:
        """What messages call it."""
        if self.kind == "automaton":
            return Message(f"automaton '{self.name}', F", automaton=self.name)
        return Message(f"{self.kind} '{self.name}'", synchronisation=self.name)


class Receiver(NamedTuple):
    """The automaton that hears a label, and its `reactions`."""

    automaton: Automaton
    stays: bool
    reactions: list[Rule]

    @property
    def weights(self) -> Moves:
        """The weights of all its reactions together."""
        return Moves(tuple(term for rule in self.reactions for term in rule.parts[0].moves.terms))


class NormalForm:
    """A model's rules, sorted into the timed ones and the `receivers` of each label."""

    def __init__(self, model: Model) -> None:
        self._timed: list[Rule] = []
        self.receivers: dict[str, Receiver] = {}
        for rule in lower(model):
            if rule.hears is None:
                self._timed.append(rule)
            else:
                new = Receiver(rule.parts[0].automaton, rule.stays, [])
                self.receivers.setdefault(rule.hears, new).reactions.append(rule)

    def timed(self, *kinds: Kind) -> list[Rule]:
        """The timed rules, with those of these kinds first, in this order."""
        rank = {kind: place for place, kind in enumerate(kinds)}
        return sorted(self._timed, key=lambda rule: rank.get(rule.kind, len(rank)))

    def rule_of(self, entry: Event | Active | Part) -> Rule:
        """The rule of some timed moves. An active entry may stand for a domino's master."""
        rule = _timed_rule(entry)
        if rule.sends is None:
            return rule
        if rule.sends not in self.receivers:
            return rule._replace(kind="domino", sends=None)
        return rule._replace(kind=self.receivers[rule.sends].reactions[0].kind)


def lower(model: Model, roles: Roles | None = None) -> Iterator[Rule]:
    """The rules of a model. With `roles`, a chain of labels stands for each event.

    They come one by one, as keeping those of a large network would keep the collector busy.
    """
    for automaton in model.automata:
        yield _timed_rule(Part(automaton, automaton.F))
    for name, label in model.labels.items():
        yield from map(_timed_rule, label.senders)
        stays = label.stays
        for reaction in label.reactions:
            yield Rule("label", name, reaction.parts, name, reaction.emits, stays)
    taken = set(model.labels)
    for domino in model.dominoes:
        yield from _chain("domino", domino.name, domino.parts, True, taken)
    if roles is None:
        yield from map(_timed_rule, model.events)
    for name, parts in (roles or {}).items():
        yield from _chain("event", name, parts, False, taken)


def _timed_rule(entry: Event | Active | Part) -> Rule:
    if isinstance(entry, Part):
        return Rule("automaton", entry.automaton.name, (entry,))
    if isinstance(entry, Active):
        return Rule("label", entry.label, entry.parts, None, entry.label)
    return Rule("event", entry.name, entry.parts, rate=entry.rate)


def _chain(
    kind: Kind, name: str, parts: Sequence[Part], stays: bool, taken: set[str]
) -> Iterator[Rule]:
    hears = None
    for step in range(1, len(parts)):
        if (sends := step_label(name, step)) in taken:
            raise LabelClash(f"label '{sends}' is also a step of {kind} '{name}'; rename one").at(
                synchronisation=sends
            )
        taken.add(sends)
        yield Rule(kind, name, (parts[step - 1],), hears, sends, stays)
        hears = sends
    yield Rule(kind, name, (parts[-1],), hears, None, stays)
