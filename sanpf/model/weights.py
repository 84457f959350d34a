"""The weight of all the moves out of a state, as an expression."""

from __future__ import annotations

import numpy as np

from .expressions import ONE, ZERO, Expression, Lookup, Variable, apply, maximum, minimum, owned_by
from .moves import Moves
from .patterns import Pattern, Shift
from .states import StateSpace


def total_weight(moves: Moves, name: str, space: StateSpace, tabulated: bool = False) -> Expression:
    """The sum of each row of these moves, on the automaton of that name and those states.

    If `tabulated`, it has the one form on which the checkpoints of PEPA models rest.
    """
    terms = [owned_by(r, name) * _row_sum(p, name, space, tabulated) for r, p in moves.terms]
    return apply("add", *terms) if terms else ZERO


def _row_sum(pattern: Pattern, name: str, space: StateSpace, tabulated: bool) -> Expression:
    level: Expression = Variable(name, "@level")
    if isinstance(pattern, Shift) and not (space.phases or pattern.saturate or tabulated):
        if pattern.step < 0 and space.low is not None:
            return level >= space.low - pattern.step
        if pattern.step > 0 and space.high is not None:
            return level <= space.high - pattern.step
        return ONE
    # Past the levels that a pattern names, its rows repeat.
    window = space.window(pattern.reach(space) + 2)
    found = pattern.entries(window, np.ones(window.size))
    place = (window.level - window.low) * window.width + window.phase
    table = np.bincount(
        place[found.source], found.weight, (window.high - window.low + 1) * window.width
    )
    if tabulated or not space.finite:
        level = minimum(maximum(level, window.low), window.high)
    row = level - window.low if tabulated or window.low else level
    return Lookup(table, row * window.width + Variable(name, "@phase") if space.phases else row)
