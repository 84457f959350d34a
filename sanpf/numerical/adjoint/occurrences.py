"""The places where parameters enter a model's timed moves.

A synchronisation's rates are linear in each of its coefficients. So its derivative is a sum over
those, each with the other moves of its automaton left out.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

from sanpf.model.expressions import Expression, apply
from sanpf.model.family import names_in
from sanpf.model.model import Model
from sanpf.model.moves import Moves, Scaled
from sanpf.model.patterns import Pattern
from sanpf.model.synchronisations import Active, Event, Part


@dataclass(frozen=True, eq=False)
class Occurrence:
    """A coefficient, and what makes the moves that it scales from any other in its stead."""

    coefficient: Expression
    moves: Callable[[Expression], Event | Active | Part]

    def scale(self, name: str) -> Expression | None:
        """The factors that hold a parameter, unless they read the state."""
        scale = apply("mul", *(f for f in self.coefficient.factors() if name in names_in(f)))
        return None if scale.reads else scale


def occurrences_by_parameter(
    model: Model, senders: Iterable[Active]
) -> dict[str, list[Occurrence]]:
    """The `senders` are those of the model's labels and dominoes."""
    found = defaultdict(list)
    for place in _occurrences(model, senders):
        for name in sorted(names_in(place.coefficient)):  # a set's order differs between ranks
            found[name].append(place)
    return found


def _occurrences(model: Model, senders: Iterable[Active]) -> Iterator[Occurrence]:
    for automaton in model.automata:
        yield from _in_moves(automaton.F, partial(Part, automaton))
    for sender in senders:
        yield from _in_moves(sender.rates, partial(Active, sender.label, sender.automaton))
    for event in model.events:
        yield Occurrence(event.rate, partial(Event, event.name, moves=dict(event.parts)))
        for part in event.parts:
            yield from _in_moves(part.moves, partial(_with_part, event, part))


def _in_moves(moves: Moves, make: Callable[[Moves], Event | Active | Part]) -> Iterator[Occurrence]:
    def alone(pattern: Pattern, coefficient: Expression) -> Event | Active | Part:
        return make(Moves((Scaled(coefficient, pattern),)))

    return (
        Occurrence(coefficient, partial(alone, pattern)) for coefficient, pattern in moves.terms
    )


def _with_part(event: Event, part: Part, moves: Moves) -> Event:
    return Event(event.name, event.rate, dict(event.parts) | {part.automaton: moves})
