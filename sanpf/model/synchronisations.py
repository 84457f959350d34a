"""The ways in which automata move together: rendez-vous, dominoes, and labelled actions."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sanpf.errors import Message, ModelError

from .automaton import Automaton
from .checks import at, check_name, checked_moves, row_sums
from .expressions import OWN, Expression, as_expression
from .expressions.text import parse_expression
from .matrices import ROW_TOLERANCE
from .moves import Moves, Replacement


class Part(NamedTuple):
    """What one automaton does in a synchronisation."""

    automaton: Automaton
    moves: Moves


Rebuild = Callable[[Part], Part]


def _within(place: str, automaton: Automaton) -> Message:
    return Message(f"{place}, automaton '{automaton.name}'", place, automaton=automaton.name)


def _part(automaton: Any, moves: Any, place: str) -> Part:
    if not isinstance(automaton, Automaton):
        raise ModelError(f"{place}: {automaton!r} is not an Automaton; pass the object itself").at(
            place
        )
    with at(_within(place, automaton)):
        return Part(automaton, checked_moves(moves, automaton.states))


def _reaction(automaton: Any, moves: Any, place: str) -> Part:
    """A part whose moves are chances, which depend on no other automaton."""
    part = _part(automaton, moves, place)
    others = part.moves.reads - {OWN, automaton.name}
    if others:
        raise ModelError(
            f"{place}, automaton '{automaton.name}': the weights read '{min(others)}', but may "
            "depend only on their own automaton; use an Event for that"
        ).at(place, automaton=automaton.name)
    return part


@dataclass(frozen=True, eq=False, init=False)
class Event:
    """A rendez-vous: all of its automata move at once, or none does.

    Each choice of one move per automaton fires at `rate` times the product of their weights.

    Parameters
    ----------
    name
        Unique in its network.
    rate
        A number, or an expression of the global state (also as a string, ``"2 * min(a, 3)"``).
    moves
        The weights of each automaton's moves.
    """

    name: str
    rate: Expression
    parts: tuple[Part, ...]

    def __init__(self, name: str, rate: Any, moves: Mapping[Automaton, Any]) -> None:
        place = Message(f"event '{check_name(name, 'an event')}'", synchronisation=name)
        with at(place):
            rate = parse_expression(rate) if isinstance(rate, str) else as_expression(rate)
            if OWN in rate.reads:
                raise ModelError("the rate uses LEVEL or PHASE; name the automaton, as in a.state")
            if not rate.reads and not 0 <= rate.value < math.inf:
                raise ModelError(f"the rate is {rate.value:g}; it must be finite and not negative")
            if not isinstance(moves, Mapping) or not moves:
                raise ModelError("give the moves as a dict {automaton: matrix} with an entry")
        parts = tuple(_part(automaton, matrix, place) for automaton, matrix in moves.items())
        vars(self).update(name=name, rate=rate, parts=parts)

    def rebuilt(self, rebuild: Rebuild, replace: Replacement) -> Event:
        """A copy with each part rebuilt and the rate substituted."""
        return Event(self.name, self.rate.substitute(replace), dict(map(rebuild, self.parts)))


@dataclass(frozen=True, eq=False, init=False)
class Domino:
    """Fourneau's synchronisation: a master moves, then each next automaton follows if it can.

    A row of a follower's matrix sums to 1, or is empty: there the domino stops, and what has
    fallen stays down.

    Parameters
    ----------
    name
        Unique in its network.
    master
        ``(automaton, D)``, with the rates of its moves.
    slave, relay
        ``(automaton, E)`` and ``(automaton, T)``, with their chances. Either may be left out.
    """

    name: str
    parts: tuple[Part, ...]

    def __init__(self, name: str, master: Any, slave: Any = None, relay: Any = None) -> None:
        steps = {"master": master, "slave": slave, "relay": relay}
        given = {role: s for role, s in steps.items() if s is not None or role == "master"}
        self._fill(name, given)

    @classmethod
    def chain(cls, name: str, *steps: tuple[Automaton, Any]) -> Domino:
        """A domino of any length: ``(master, D), (b, E1), ..., (z, T)``."""
        domino = object.__new__(cls)
        roles = {f"step {number}" if number else "master": s for number, s in enumerate(steps)}
        if not steps:
            raise ModelError(f"domino {name!r} has no steps; give at least a master").at(
                synchronisation=name
            )
        domino._fill(name, roles)
        return domino

    def _fill(self, name: str, steps: Mapping[str, Any]) -> None:
        check_name(name, "a domino")
        parts: dict[str, Part] = {}
        for role, step in steps.items():
            place = Message(f"domino '{name}', {role}", synchronisation=name)
            if not isinstance(step, tuple | list) or len(step) != 2:
                raise ModelError(f"{place}: {step!r:.60} is not a pair (automaton, matrix)").at(
                    place
                )
            part = (_reaction if parts else _part)(step[0], step[1], place)
            if part.automaton.name in parts:
                raise ModelError(
                    f"{place}: automaton '{part.automaton.name}' appears twice in the domino; "
                    "use Active and Passive for a chain that comes back"
                ).at(place, automaton=part.automaton.name)
            if parts:
                _check_rows(part, place)
            parts[part.automaton.name] = part
        vars(self).update(name=name, parts=tuple(parts.values()))

    def rebuilt(self, rebuild: Rebuild, replace: Replacement) -> Domino:
        """A copy with each part rebuilt."""
        return Domino.chain(self.name, *map(rebuild, self.parts))


def _check_rows(part: Part, place: str) -> None:
    window, sums = row_sums(part.moves, part.automaton.states)
    faulty = (sums != 0) & ~(np.abs(sums - 1) <= ROW_TOLERANCE)
    if faulty.any():
        row = int(np.argmax(faulty))
        raise ModelError(
            f"{place}, automaton '{part.automaton.name}': the row of state "
            f"{window.describe(row)} sums to {sums[row]:.12g}; it must sum to 1, or be empty"
        ).at(place, automaton=part.automaton.name, states=(window.describe(row),))


@dataclass(frozen=True, eq=False, init=False)
class Active:
    """Timed moves of `automaton`, at these `rates`, each of which sends `label`."""

    label: str
    automaton: Automaton
    rates: Moves

    def __init__(self, label: str, automaton: Automaton, rates: Any) -> None:
        place = Message(f"active label '{check_name(label, 'a label')}'", synchronisation=label)
        part = _part(automaton, rates, place)
        vars(self).update(label=label, automaton=automaton, rates=part.moves)

    @property
    def parts(self) -> tuple[Part, ...]:
        """Its one part."""
        return (Part(self.automaton, self.rates),)

    def rebuilt(self, rebuild: Rebuild, replace: Replacement) -> Active:
        """A copy with its part rebuilt."""
        return Active(self.label, *rebuild(self.parts[0]))


@dataclass(frozen=True, eq=False, init=False)
class Passive:
    """The reaction of `automaton` to `label`. Entries for one label add up.

    Parameters
    ----------
    weights
        The chance of each move.
    emits
        A label that these moves send on at once.
    otherwise
        What weight missing from a row means: ``"block"`` undoes the whole chain, as in PEPA;
        ``"stay"``, in any entry of the label, makes it a silent self-loop.
    """

    label: str
    automaton: Automaton
    weights: Moves
    emits: str | None
    otherwise: str

    def __init__(
        self,
        label: str,
        automaton: Automaton,
        weights: Any,
        emits: str | None = None,
        otherwise: str = "block",
    ) -> None:
        place = Message(f"passive label '{check_name(label, 'a label')}'", synchronisation=label)
        if emits is not None:
            check_name(emits, f"the label that '{label}' emits")
        if otherwise not in ("block", "stay"):
            raise ModelError(
                f"{place}: otherwise is {otherwise!r}; it must be 'block' or 'stay'"
            ).at(place)
        moves = _reaction(automaton, weights, place).moves
        vars(self).update(
            label=label, automaton=automaton, weights=moves, emits=emits, otherwise=otherwise
        )

    @property
    def parts(self) -> tuple[Part, ...]:
        """Its one part."""
        return (Part(self.automaton, self.weights),)

    def rebuilt(self, rebuild: Rebuild, replace: Replacement) -> Passive:
        """A copy with its part rebuilt."""
        return Passive(self.label, *rebuild(self.parts[0]), self.emits, self.otherwise)


Synchronisation: TypeAlias = Event | Domino | Active | Passive
