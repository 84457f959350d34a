"""A system's actions as labels and events, and the states in which they have no meaning."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

from sanpf.errors import Message
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import Expression, apply
from sanpf.model.labels import collect_labels
from sanpf.model.synchronisations import Active, Event, Passive, Synchronisation

from .activities import Activities, OfCounts, either
from .places import Place
from .rules import Rule
from .scope import CHANCE
from .system import Offer, SystemEquation


class Synchronisations:
    """What a system needs besides its automata.

    Attributes
    ----------
    entries
        The labels and events.
    names
        For each action that is not hidden, those of its label or events.
    """

    def __init__(self, system: SystemEquation) -> None:
        self._system, self._source = system, system.source
        self._taken: Counter[str] = Counter()
        self.entries: list[Synchronisation] = []
        self.names: dict[str, list[str]] = {}
        self._check_rules()
        holders: dict[tuple[str | None, bool], list[Place]] = defaultdict(list)
        for place in system.places:
            for kind in place.component.activities:
                holders[kind].append(place)
        for action, offer in system.offers.items():
            if action in system.labels:
                self.names[action] = [action]
                self.entries += self._senders(action, holders[action, False])
            else:
                events = self._events(action, action, offer)
                never = [Event(action, 0, {self._any_automaton(): None})] * (not events)
                self.names[action] = [event.name for event in events + never]
                self.entries += events + never
        for (heard, passive), places in holders.items():
            if passive and heard in system.labels:
                self.entries += self._reactions(heard, places[0])
        for action, offer in system.hidden:
            self.entries += self._events(action, f"tau({action})", offer)
        for place in system.places:
            if place.counted and (local := place.component.activities.get((None, False))):
                self.entries += self._written("tau()", OfCounts(place, local))

    def forbidden(self) -> dict[str, Expression]:
        """Where a side of a cooperation is active and passive at once, and so has no rate."""
        automata = {each.name: each for place in self._system.places for each in place.automata}
        found: dict[str, list[Expression]] = defaultdict(list)
        for where, action, side, other in self._system.mixed:
            partner = either(other.active, other.passive)
            if partner and side.active and side.passive:
                both = side.active.enabled & side.passive.enabled
                if _may_hold(both, automata):
                    fault = f"one side is active and passive in '{action}' at once"
                    place = self._source.place(where)
                    text = Message(f"{place}: {fault}, so it has no apparent rate", place)
                    found[text].append(both & partner.enabled)
        return {text: apply("or", *tests) for text, tests in found.items()}

    def _any_automaton(self) -> Automaton:
        return next(each for place in self._system.places for each in place.automata)

    def _check_rules(self) -> None:
        system = self._system
        for component in dict.fromkeys(place.component for place in system.places):
            for rule in component.rules:
                if component.indexed:
                    with self._source.at(rule.where):  # alone, so that a fault has its own line
                        moves = component.moves([rule], shares=rule.passive is not None)
                        Automaton(component.first, moves, component.space)
                if rule.emits or rule.passive is CHANCE:
                    self._check_labels(rule)

    def _check_labels(self, rule: Rule) -> None:
        system = self._system
        if rule.emits in system.offers and not system.offers[rule.emits].hears:
            fault = f"no component is passive in '{rule.emits}'"
            raise self._source.error(rule.where, f"{fault}; add an equation with ({rule.emits}, T)")
        for action in (rule.action, rule.emits):
            if action is not None and action not in system.labels:
                raise self._source.error(
                    rule.where,
                    f"with -> or T[...], '{action}' must have one receiver, which cooperates with "
                    "each sender separately, and it cannot be hidden",
                )

    def _senders(self, action: str, places: list[Place]) -> Iterator[Active]:
        for place in places:
            rules = place.component.activities[action, False]
            with self._source.at(rules[0].where):
                yield from (Active(action, a, place.component.moves(rules)) for a in place.automata)

    def _reactions(self, action: str, place: Place) -> list[Passive]:
        groups: dict[str | None, list[Rule]] = defaultdict(list)
        for rule in place.component.activities[action, True]:
            groups[rule.emits].append(rule)
        where, (automaton,) = list(groups.values())[-1][0].where, place.automata
        if not self._system.offers[action].sends:
            self._source.warn(where, f"no component is active in '{action}', so this never happens")
        if (action, False) in place.component.activities and not self._system.has_commas:
            fault = f"'{place.name}' is active in '{action}' too, so it sends this label to itself"
            self._source.warn(where, f"{fault}; in plain PEPA it would have no partner")
        with self._source.at(where):
            moves = {e: place.component.moves(rules, shares=True) for e, rules in groups.items()}
            collect_labels(Passive(action, automaton, each) for each in moves.values())
        return [Passive(action, automaton, each, emits) for emits, each in moves.items()]

    def _events(self, action: str, title: str, offer: Offer) -> list[Event]:
        if offer.passive and offer.stranded:
            fault = f"'{action}' has no active partner here, so this never happens"
            self._source.warn(offer.passive.first.where, fault)
        return list(self._written(title, offer.active)) if offer.active else []

    def _written(self, title: str, activities: Activities) -> Iterator[Event]:
        with self._source.at(activities.first.where):
            for way in activities.ways():
                name = title if activities.count == 1 else f"{title}@{','.join(way.who)}"
                self._taken[name] += 1
                name += f" ({self._taken[name]})" * (self._taken[name] > 1)
                yield Event(name, apply("mul", *way.factors), way.moves)


def _may_hold(test: Expression, automata: dict[str, Automaton]) -> bool:
    if len(test.reads) != 1:
        return True
    space = automata[min(test.reads)].states
    return not space.finite or bool(space.window().evaluate(test).any())
