"""Guesses for a search along a thin winding path, made one valuation at a time.

Plain Python takes a step far sooner than arrays of length 1 do. The search checks every guess, so
a slip here could cost time, but not change a result.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import reduce
from typing import Any

from sanpf.model.expressions import Apply, Expression, Variable
from sanpf.model.expressions.operators import COMPARISONS

from .cases import Case
from .program import Declared

Valuation = tuple[Any, ...]
Scalar = Callable[[Valuation], Any]

_PLAIN: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in (*COMPARISONS, "add", "sub", "mul", "mod", "neg")},
    "div": operator.truediv, "pow": math.pow, "min": min, "max": max, "not": operator.not_,
    "and": lambda a, b: bool(a and b), "or": lambda a, b: bool(a or b), "log": math.log,
    "floor": math.floor, "ceil": math.ceil,
}  # fmt: skip


class Walker:
    """Follows some moves, which are given as for a `ValueGraph`."""

    def __init__(self, variables: Mapping[str, Declared], moves: list[list[list[Case]]]) -> None:
        self._places = {name: place for place, name in enumerate(variables)}
        self._moves = [
            [[self._compiled(case, variables) for case in cases] for cases in move]
            for move in moves
        ]

    def walk(self, start: list[Valuation], count: int) -> list[Valuation]:
        """About so many valuations that follow the start, nearest first."""
        found, seen = list(start), set(start)
        with suppress(ArithmeticError, ValueError):
            for source in found:
                if len(found) >= count:
                    break
                for move in self._moves:
                    for target in self._targets(move, source):
                        if target not in seen:
                            seen.add(target)
                            found.append(target)
        return found

    def _targets(self, move: list[list[Any]], source: Valuation) -> list[Valuation]:
        targets = [source]
        for cases in move:
            earlier, targets = targets, []
            for guard, updates in cases:
                for target in map(list, earlier) if guard(source) else ():
                    for place, value, low, high in updates:
                        target[place] = value(source)
                        if not low <= target[place] <= high:
                            break
                    else:
                        targets.append(tuple(target))
        return targets

    def _compiled(self, case: Case, variables: Mapping[str, Declared]) -> tuple[Scalar, list[Any]]:
        return case.own.fold(self._scalar), [
            (
                self._places[name],
                value.fold(self._scalar),
                variables[name].low,
                variables[name].high,
            )
            for name, value in case.assignments.items()
        ]

    def _scalar(self, node: Expression, operands: list[Scalar]) -> Scalar:
        if isinstance(node, Variable):
            return operator.itemgetter(self._places[node.field])
        if not isinstance(node, Apply):
            value = node.value
            return lambda _: value
        if node.operator == "where":
            test, yes, no = operands
            return lambda values: yes(values) if test(values) else no(values)
        function, first, last = _PLAIN[node.operator], operands[0], operands[-1]
        if len(operands) == 1:
            return lambda values: function(first(values))
        if len(operands) == 2:
            return lambda values: function(first(values), last(values))
        return lambda values: reduce(function, [operand(values) for operand in operands])
