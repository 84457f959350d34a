"""The levels at which an expression changes its behaviour."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from .nodes import Apply, Expression, Lookup, Variable
from .operators import COMPARISONS

_SWITCHES = (*COMPARISONS, "min", "max")
_LEVELS = np.unique(np.append(np.arange(1024), np.round(1024 * 2 ** (np.arange(240) / 8))))
_MOST_CHANGES = 32
"""Changes of a comparison along the levels. One with more is taken as periodic."""


def levels_named(expression: Expression) -> int:
    """The farthest level that comparisons, minima, maxima and tables single out.

    In a comparison of several automata, each is moved in turn with the others at level 0.
    """
    named = 0
    for node in expression.nodes() if expression.reads else ():
        if isinstance(node, Lookup):
            if any(variable.field != "@phase" for variable in node.variables):
                named = max(named, len(node.table))
        elif isinstance(node, Variable) and isinstance(node.label, tuple):
            named = max(named, abs(node.label[0]) if isinstance(node.label[0], int) else 0)
        elif isinstance(node, Apply) and node.operator in _SWITCHES and node.reads:
            first, *others = node.operands
            named = max(named, *(_last_crossing(first, other) for other in others))
    return named


def _last_crossing(left: Expression, right: Expression) -> int:
    for subject, bound in ((left, right), (right, left)):
        if isinstance(subject, Variable) and not bound.reads:
            return math.ceil(abs(bound.value)) if math.isfinite(bound.value) else 0
    names = sorted(left.reads | right.reads)
    return max((_scan(left, right, name, sign) for name in names for sign in (1, -1)), default=0)


@lru_cache(maxsize=1024)
def _scan(left: Expression, right: Expression, name: str, sign: int) -> int:
    def order(levels: Any) -> Any:
        def read(variable: Variable) -> Any:
            moves = variable.automaton == name and variable.label is None
            return sign * levels * (moves and variable.field != "@phase")

        with np.errstate(all="ignore"):
            return np.nan_to_num(np.sign(left.evaluate(read) - right.evaluate(read) + 0 * levels))

    orders = order(_LEVELS)
    changes = np.flatnonzero(np.diff(orders))
    if not 0 < len(changes) <= _MOST_CHANGES:  # a periodic test singles out no level
        return 0
    low, high = _LEVELS[changes[-1]], _LEVELS[changes[-1] + 1]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if order(middle) == orders[-1] else (middle, high)
    return int(low if order(low) == 0 else high)
