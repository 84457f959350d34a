"""Bounds on an expression from bounds on its variables, and an update as linear pieces."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from sanpf.model.expressions import ONE, ZERO, Apply, Expression, Variable, apply
from sanpf.model.expressions.linear import affine
from sanpf.model.expressions.ranges import Enclosure, enclose

Span = tuple[Any, Any]
"""The least and the greatest value, as numbers or arrays. Either may be infinite."""

_GRID = np.concatenate([np.arange(9.0), 2.0 ** np.arange(4, 41)])
_MOST_PIECES = 64
"""Pieces of one update. Each is a term, and real updates have two or three."""


class LinearPart(NamedTuple):
    """Where `condition` holds, an update sets `value`, which adds `step` unless that is None."""

    condition: Expression
    value: Expression
    step: Expression | None


def linear_parts(value: Expression, variable: Variable) -> list[LinearPart]:
    """An update of the variable, split at each ``?``, minimum and maximum that reads it."""

    def is_own(node: Expression) -> bool:
        return isinstance(node, Variable) and node.digest == variable.digest

    found: list[LinearPart] = []
    waiting: list[tuple[Expression, Expression]] = [(ONE, value)]
    while waiting:
        condition, part = waiting.pop()
        forks = [
            node
            for node in part.nodes()
            if isinstance(node, Apply) and node.operator in ("where", "min", "max")
            if any(map(is_own, node.variables))
        ]
        if forks and len(found) + len(waiting) < _MOST_PIECES:
            for test, taken in _branches(forks[-1]):
                both = test if condition is ONE else condition & test
                waiting.append((both, _replaced(part, forks[-1], taken)))
        else:
            rest = part.substitute(lambda leaf: ZERO if is_own(leaf) else None)
            found.append(
                LinearPart(condition, part, None if affine(part - variable - rest) else rest)
            )
    return found


def _branches(fork: Apply) -> list[tuple[Expression, Expression]]:
    first, *rest = fork.operands
    if fork.operator == "where":
        return [(first, rest[0]), (~first, rest[1])]
    other = apply(fork.operator, *rest)
    wins, loses = ("le", "gt") if fork.operator == "min" else ("ge", "lt")
    return [(apply(wins, first, other), first), (apply(loses, first, other), other)]


def _replaced(whole: Expression, old: Expression, new: Expression) -> Expression:
    def visit(node: Expression, operands: list[Expression]) -> Expression:
        if node is old:
            return new
        return apply(node.operator, *operands) if isinstance(node, Apply) else node

    return whole.fold(visit)


def slices(expressions: Iterable[Expression], marks: Iterable[float] = ()) -> Span:
    """All the integers as consecutive spans, which are single next to each number that is named."""
    named = [node.value for each in expressions for node in each.nodes() if not node.reads]
    points = np.floor([mark for mark in (*named, *marks) if abs(mark) < 2**52])
    points = np.concatenate([_GRID, points - 1, points, points + 1])
    starts = np.unique([points, points + 1, -points, 1 - points])
    return np.append(-math.inf, starts), np.append(starts - 1, math.inf)


def span_of(expression: Expression, read: Callable[[Variable], Span]) -> Span:
    """Bounds on its value. A condition that may or may not hold spans 0 to 1."""

    def leaf(node: Expression) -> Enclosure | None:
        return Enclosure.between(*read(node), whole=True) if isinstance(node, Variable) else None

    return enclose(expression, leaf)[:2]
