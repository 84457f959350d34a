"""Bounds on an expression while some automata range over levels, and the others over any state."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from descriptors.arrays import Vector

from .expressions import Expression, Variable
from .expressions.ranges import Enclosure, enclose, is_level
from .states import StateSpace

Spaces = Callable[[str], StateSpace]
"""The states of each automaton, by its name."""
Side = tuple[str, int]
"""An automaton's name, and +1 for its upper end or -1 for its lower."""
Known = Callable[[Expression], Enclosure | None]
"""Encloses the inner nodes of which more is known than their operands show."""

_MOST_CONTEXTS = 64
"""Joint values of finite automata that are told apart. The cost grows with their number."""
_MOST_LISTED = 100_000
"""States of one automaton whose distinct values are looked for."""


class Contexts:
    """What an expression reads besides unbounded levels, as cases that together cover all states.

    Automata with few values are told apart, since a range would hide how they enter a product.
    """

    def __init__(self, expression: Expression, spaces: Spaces) -> None:
        self.spaces, self.count = spaces, 1
        self._bounds: dict[bytes, tuple[Any, Any]] = {}
        self._whole: dict[bytes, bool] = {}
        read: dict[str, dict[bytes, Variable]] = defaultdict(dict)
        for variable in expression.variables:
            if spaces(variable.automaton).finite or variable.field == "@phase":
                read[variable.automaton][variable.digest] = variable
        windows = {name: spaces(name).window(1) for name in read}
        for name in sorted(read, key=lambda name: (windows[name].size, name)):
            table = np.array([windows[name].column(each) for each in read[name].values()], float)
            if table.shape[1] <= _MOST_LISTED and 2 * self.count <= _MOST_CONTEXTS:
                table = np.unique(table, axis=1)
            self._whole |= zip(read[name], (table % 1 == 0).all(axis=1).tolist(), strict=True)
            low = high = table
            if self.count * table.shape[1] > _MOST_CONTEXTS:
                low, high = table.min(axis=1, keepdims=True), table.max(axis=1, keepdims=True)
            if low.shape[1] > 1:
                self._bounds = {
                    digest: (np.repeat(least, low.shape[1]), np.repeat(most, low.shape[1]))
                    for digest, (least, most) in self._bounds.items()
                }
            for digest, least, most in zip(read[name], low, high, strict=True):
                self._bounds[digest] = np.tile(least, self.count), np.tile(most, self.count)
            self.count *= low.shape[1]

    def enclose(
        self, expression: Expression, levels: Mapping[str, Enclosure], known: Known | None = None
    ) -> Enclosure:
        """Bounds with a row for each context, and a column for each entry of the `levels`.

        An infinite automaton that `levels` leaves out may be at any level.
        """
        width = max((len(each.low) for each in levels.values()), default=1)
        tiled = {name: _tiled(each, self.count, width) for name, each in levels.items()}

        def read(node: Expression) -> Enclosure | None:
            if not isinstance(node, Variable):
                return known(node) if known else None
            if node.digest in self._bounds:
                low, high = (np.repeat(end, width) for end in self._bounds[node.digest])
                return Enclosure.between(low, high, True, self._whole[node.digest])
            return at_levels(node, self.spaces(node.automaton), tiled.get(node.automaton))

        found, shape = enclose(expression, read), (self.count, width)
        low, high, steady = (np.broadcast_to(e, math.prod(shape)).reshape(shape) for e in found[:3])
        return Enclosure(low, high, steady)


def at_levels(variable: Variable, space: StateSpace, level: Enclosure | None) -> Enclosure:
    """A variable of an infinite automaton at some levels; by default, at any that stays fixed."""
    if level is None:
        level = within(space, math.inf)
    if is_level(variable):
        return level
    at = space.locate(variable.label)[0]  # a test for one state
    return Enclosure.between(0, (level.low <= at) & (at <= level.high), level.steady)


def within(space: StateSpace, depth: Any) -> Enclosure:
    """The levels of an infinite automaton that are at most so far from 0."""
    return Enclosure.between(-depth if space.low is None else 0, depth, steady=True, whole=True)


def along(sign: int, first: Vector, last: Vector) -> Enclosure:
    """The levels of one side whose distance from 0 is from each `first` to its `last`."""
    return Enclosure.line(sign * first, sign, last - first)


def sides_read(expression: Expression, spaces: Spaces) -> list[Side]:
    """The unbounded sides whose levels an expression reads."""
    names = {each.automaton for each in expression.variables if each.field != "@phase"}
    return [
        (name, sign)
        for name in sorted(names)
        for sign, end in ((1, spaces(name).high), (-1, spaces(name).low))
        if end is None
    ]


def vanishes(expression: Expression, spaces: Spaces, beyond: float = 0) -> bool:
    """Whether it is proved to be 0 in all states; or given a level, in those that pass it."""
    contexts, first = Contexts(expression, spaces), np.array([float(beyond)])
    sides = sides_read(expression, spaces) if beyond else []
    regions = [{name: Enclosure.line(sign * first, sign, math.inf)} for name, sign in sides] or [{}]
    return not any(contexts.enclose(expression, each).truth()[1].any() for each in regions)


def _tiled(level: Enclosure, count: int, width: int) -> Enclosure:
    if count == 1 or len(level.low) < width:
        return level
    low, high, steady, length = (
        np.tile(np.broadcast_to(each, width), count) for each in (*level[:3], level.length)
    )
    polynomial = None if level.polynomial is None else np.tile(level.polynomial, count)
    return Enclosure(low, high, steady, level.whole, polynomial, length)
