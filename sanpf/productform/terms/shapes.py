"""A move's coefficient, split into a number, a factor of its own state, and the rest.

A pattern with its factor is a `MoveShape`. Automata that make the same shapes differ only in their
numbers, so they are solved together.
"""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sanpf.errors import NoProductForm, NotConverged
from sanpf.model.expressions import ONE, OWN, Expression, apply, owned_by
from sanpf.model.moves import Moves, Scaled
from sanpf.model.patterns import Entries, Matrix, Pattern, Reset
from sanpf.model.states import StateSpace, Window
from sanpf.model.thresholds import (
    HORIZON,
    SETTLING_MARGIN,
    as_own,
    own_settling_level,
    own_threshold,
    turning_levels,
)

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]

_MOST_NAMED = 1_000_000
"""Levels. No automaton is laid out further, unless a closed network fills it."""
_GEOMETRIC_GRID = np.geomspace(1, HORIZON, 240).astype(np.int64)


@dataclass(frozen=True, eq=False)
class MoveShape:
    """A pattern, weighed by a factor that reads only the automaton that moves."""

    pattern: Pattern
    factor: Expression
    number: int

    @property
    def moves(self) -> Moves:
        """The same as moves."""
        return Moves((Scaled(self.factor, self.pattern),))

    @property
    def resets(self) -> bool:
        """Whether its target is drawn from the stationary law."""
        return isinstance(self.pattern, Reset)

    def entries(self, window: Window, law: Floats | None = None) -> Entries:
        """Its moves out of a window. Without a `law`, a reset's targets are equally likely."""
        if law is None and self.resets:
            law = np.ones(window.size)
        return self.moves.entries(window, law)


class Split(NamedTuple):
    """The factors of a coefficient, by what they read."""

    scale: Expression
    own: Expression
    foreign: Expression | None


def split(coefficient: Expression, automaton: str) -> Split:
    """Sort the factors of a coefficient in the moves of `automaton`."""
    if not coefficient.reads:
        return Split(coefficient, ONE, None)
    scale, own, foreign = [], [], []
    for factor in coefficient.factors():
        if factor.reads - {OWN, automaton}:
            foreign.append(owned_by(factor, automaton))
        elif factor.reads or not 0 <= factor.value < np.inf:
            own.append(factor)
        else:
            scale.append(factor)
    rest = apply("mul", *foreign) if foreign else None
    return Split(apply("mul", *scale), apply("mul", *own), rest)


class MoveShapes:
    """Interns one `MoveShape` for all patterns and factors that are alike."""

    def __init__(self) -> None:
        self._known: dict[Hashable, MoveShape] = {}

    def of(self, pattern: Pattern, factor: Expression = ONE) -> MoveShape:
        """The shape of this pattern and factor."""
        content: Hashable = pattern
        if isinstance(pattern, Matrix):
            weights = pattern.weights
            content = tuple(part.tobytes() for part in (*weights.coords, weights.data))
        key = (content, factor.digest)
        if key not in self._known:
            self._known[key] = MoveShape(pattern, factor, len(self._known))
        return self._known[key]


class TailBehaviour(NamedTuple):
    """How a shape behaves at the high levels of an infinite space.

    Attributes
    ----------
    reach
        The last boundary level: one that its pattern names, or at which its factor switches.
    repeats
        Whether all levels past `reach` move alike.
    valid
        Whether its factor stays non-negative.
    """

    reach: int
    repeats: bool
    valid: bool


def levels_past(level: int, factors: Iterable[Expression], space: StateSpace) -> Integers:
    """Levels past their switches, so close that each factor changes one way only between two.

    The first ones follow each other, and the later ones come in pairs, to show any period.
    """
    own, sides = (
        [as_own(each) for each in factors],
        [(OWN, 1), (OWN, -1)][: 1 + (space.low is None)],
    )
    turns = [at for f in own for side in sides for at in turning_levels(f, lambda _: space, side)]
    far = np.append(
        level + SETTLING_MARGIN + _GEOMETRIC_GRID, [int(at) for at in turns if at > level]
    )
    return np.concatenate([level + np.arange(1, SETTLING_MARGIN), far, far + 1]).astype(np.int64)


def sample(space: StateSpace, levels: Integers) -> Window:
    """The states of these levels, as a window that can evaluate factors but not find states."""
    window = copy.copy(space.window())
    window.level = np.repeat(levels, window.width)
    window.phase = np.tile(np.arange(window.width), len(levels))
    window.size = len(window.level)
    return window


@lru_cache(maxsize=1024)
def tail_behaviour(shape: MoveShape, space: StateSpace) -> TailBehaviour:
    """What is proved of a shape at high levels."""
    reach, factor = shape.pattern.reach(space), shape.factor
    if not factor.reads:
        return TailBehaviour(reach, True, True)
    try:
        last = max(reach, own_threshold(factor, space))
        levels = levels_past(min(last, _MOST_NAMED), [factor], space)
    except NotConverged as unproved:
        raise NoProductForm(str(unproved)).at(unproved) from None
    signs = (1, -1) if space.low is None else (1,)
    valid = all((sample(space, sign * levels).evaluate(factor) >= 0).all() for sign in signs)
    settled = own_settling_level(factor, space, last + SETTLING_MARGIN // 2)
    if settled is None or settled > _MOST_NAMED:
        return TailBehaviour(min(last, _MOST_NAMED), False, valid)
    return TailBehaviour(max(settled - 1, reach), True, valid)
