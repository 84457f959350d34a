"""The ways in which a part of the system can do one action, by Hillston's rules.

The *apparent rate* of a part is the sum of the rates of its ways; if it is passive, of their
weights. A way's *share* is its rate over that sum. When parts cooperate, each picks a way by its
share, and the slowest active part sets the pace. If none is active, the smallest weight remains.

Where an apparent rate is 0 its inverse is infinite, but then no way has a move.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections import defaultdict
from functools import cached_property, reduce
from typing import NamedTuple

from sanpf.formats.common import limits
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import Expression, apply
from sanpf.model.moves import Moves
from sanpf.model.weights import total_weight

from .places import Place
from .rules import Rule


class Way(NamedTuple):
    """The components `who` make these `moves` at once, scaled by the product of the `factors`."""

    who: tuple[str, ...]
    factors: tuple[Expression, ...]
    moves: dict[Automaton, Moves]


class CopyMove(NamedTuple):
    """One copy at a `place` goes from a process to another."""

    place: Place
    source: str
    target: str
    rate: Expression


class Activities(ABC):
    """Ways to do one action that are all active, or all passive.

    Attributes
    ----------
    count
        How many there are, which is known before any is written out.
    first
        One of their rules, as the place for messages.
    """

    def __init__(self, count: int, first: Rule) -> None:
        self.count, self.first, self.passive = count, first, first.passive is not None

    @abstractmethod
    def ways(self) -> list[Way]:
        """Each way, at its rate or weight."""

    @abstractmethod
    def arcs(self) -> list[tuple[CopyMove, ...]]:
        """What one copy at each place does in each way that can fire, of those with no index."""

    def shares(self) -> list[Way]:
        """Each way, at its share."""
        inverse = 1 / self.rate
        return [way._replace(factors=(*way.factors, inverse)) for way in self.ways()]

    @cached_property
    def rate(self) -> Expression:
        """The apparent rate."""
        return self._rate()

    @cached_property
    def enabled(self) -> Expression:
        """Where the apparent rate is not 0. It compares no sum, so copies can still be counted."""
        return self._enabled()

    @abstractmethod
    def _rate(self) -> Expression: ...

    @abstractmethod
    def _enabled(self) -> Expression: ...


class _OfPlace(Activities):
    def __init__(self, count: int, place: Place, rules: list[Rule]) -> None:
        super().__init__(count, rules[0])
        self._place, self._rules = place, rules

    def arcs(self) -> list[tuple[CopyMove, ...]]:
        rules = () if self._place.component.indexed else self._rules
        arcs = (
            CopyMove(self._place, r.process, r.target, apply("mul", r.rate, *r.conditions))
            for r in rules
        )
        return [(arc,) for arc in arcs if not arc.rate.reads and arc.rate.value > 0]


class OfCopies(_OfPlace):
    """Those of a place that has an automaton for each copy."""

    def __init__(self, place: Place, rules: list[Rule]) -> None:
        super().__init__(place.count, place, rules)

    def ways(self, shares: bool = False) -> list[Way]:
        moves = self._place.component.moves(self._rules, shares)
        return [Way((each.name,), (), {each: moves}) for each in self._place.automata]

    def shares(self) -> list[Way]:
        return self.ways(shares=True) if self.count == 1 else super().shares()

    @cached_property
    def _own_rates(self) -> list[Expression]:
        moves = self._place.component.moves(self._rules)
        return [total_weight(moves, a.name, a.states, tabulated=True) for a in self._place.automata]

    def _rate(self) -> Expression:
        return apply("add", *self._own_rates)

    def _enabled(self) -> Expression:
        return apply("or", *(rate != 0 for rate in self._own_rates))


class OfCounts(_OfPlace):
    """Those of a counted array: one way for each arc of its component."""

    def __init__(self, place: Place, rules: list[Rule]) -> None:
        self._arcs = defaultdict[tuple[str, str], list[Expression]](list)
        for rule in rules:
            self._arcs[rule.process, rule.target].append(apply("mul", rule.rate, *rule.conditions))
        super().__init__(len(self._arcs), place, rules)

    @cached_property
    def _factors(self) -> list[tuple[Expression, ...]]:
        population = self._place.population
        return [(apply("add", *rates), population(arc[0])) for arc, rates in self._arcs.items()]

    def ways(self) -> list[Way]:
        return [
            Way((self._place.name,), factors, self._place.step(*arc))
            for arc, factors in zip(self._arcs, self._factors, strict=True)
        ]

    def _rate(self) -> Expression:
        return apply("add", *(apply("mul", *factors) for factors in self._factors))

    def _enabled(self) -> Expression:
        return self.rate != 0


class _Pair(Activities):
    def __init__(self, count: int, left: Activities, right: Activities) -> None:
        super().__init__(count, (right if left.passive else left).first)
        self._sides = left, right

    @cached_property
    def parts(self) -> list[Activities]:
        """Without the brackets between pairs of its kind, so that copies are treated alike."""
        found, waiting = [], list[Activities]([self])
        while waiting:
            part = waiting.pop()
            if isinstance(part, type(self)):
                waiting += reversed(part._sides)
            else:
                found.append(part)
        return found


class Either(_Pair):
    """Two parts do it each on its own."""

    def __init__(self, left: Activities, right: Activities) -> None:
        super().__init__(left.count + right.count, left, right)

    def ways(self) -> list[Way]:
        return [way for part in self.parts for way in part.ways()]

    def arcs(self) -> list[tuple[CopyMove, ...]]:
        return [move for part in self.parts for move in part.arcs()]

    def _rate(self) -> Expression:
        return apply("add", *(part.rate for part in self.parts))

    def _enabled(self) -> Expression:
        return apply("or", *(part.enabled for part in self.parts))


class Together(_Pair):
    """Two parts cooperate in it."""

    def __init__(self, left: Activities, right: Activities) -> None:
        super().__init__(left.count * right.count, left, right)

    def ways(self) -> list[Way]:
        leaders = [part for part in self.parts if part.passive == self.passive]
        if len(leaders) > 1:
            return _joined([part.shares() for part in self.parts], self._pace)
        return _joined([p.ways() if p is leaders[0] else p.shares() for p in self.parts])

    def shares(self) -> list[Way]:
        return _joined([part.shares() for part in self.parts])

    def arcs(self) -> list[tuple[CopyMove, ...]]:
        choices = itertools.product(*(part.arcs() for part in self.parts))
        return [sum(choice, ()) for choice in itertools.islice(choices, limits.EVENTS)]

    @cached_property
    def _pace(self) -> Expression:
        return apply("min", *(part.rate for part in self.parts if part.passive == self.passive))

    def _rate(self) -> Expression:
        followers = [part.enabled for part in self.parts if part.passive != self.passive]
        return self._pace * apply("and", *followers) if followers else self._pace

    def _enabled(self) -> Expression:
        return apply("and", *(part.enabled for part in self.parts))


def either(*options: Activities | None) -> Activities | None:
    """All the ways of these, where None has no way."""
    present = [option for option in options if option is not None]
    return reduce(Either, present) if present else None


def together(left: Activities | None, right: Activities | None) -> Activities | None:
    """The ways in which both take part."""
    return left and right and Together(left, right)


def _joined(options: list[list[Way]], *factors: Expression) -> list[Way]:
    return [
        Way(
            tuple(name for way in choice for name in way.who),
            (*(factor for way in choice for factor in way.factors), *factors),
            {automaton: moves for way in choice for automaton, moves in way.moves.items()},
        )
        for choice in itertools.product(*options)
    ]
