"""Functional rates as short sums of products, each factor of which reads one automaton.

What cannot be multiplied out stays whole, and costs a channel for each case that it tells apart.
"""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterable

from descriptors import StateFunction, Term
from sanpf.model.expressions import Apply, Constant, Expression, as_condition, is_condition
from sanpf.model.expressions.ranges import Enclosure, enclose
from sanpf.numerical.compile.space import ProductSpace

_MOST_PRODUCTS = 5000
"""Products of one term. Each takes a fraction of a millisecond to lay out."""
_DEEPEST = 250
"""Nested operators that are multiplied out, which Python's stack must hold."""

Products = list[tuple[Expression, ...]]


class Multiplier:
    """Multiplies terms out. Unless they are `signed`, only into parts that are rates themselves."""

    def __init__(self, space: ProductSpace, signed: bool) -> None:
        self._space, self._signed = space, signed
        self._functions: dict[bytes, StateFunction] = {}
        self._products: dict[int, tuple[Expression, Products]] = {}

    def terms(self, terms: Iterable[Term]) -> list[Term]:
        """Terms with the same sum."""
        found = []
        for term in terms:
            wide = [f.expression for f in term.functions if hasattr(f, "expression")]
            plain = [f for f in term.functions if not hasattr(f, "expression")]
            for factors in self._multiplied(wide, 0):
                found.append(part := copy.copy(term))
                part.functions = (*plain, *map(self._function, factors))
        return found

    def _function(self, factor: Expression) -> StateFunction:
        if factor.digest not in self._functions:
            self._functions[factor.digest] = self._space.function(factor)
        return self._functions[factor.digest]

    def _multiplied(self, factors: list[Expression], depth: int) -> Products:
        sums = [self._expanded(factor, depth) for factor in factors]
        while math.prod(map(len, sums)) > _MOST_PRODUCTS:
            longest = max(range(len(sums)), key=lambda place: len(sums[place]))
            sums[longest] = [(factors[longest],)]
        return [sum(choice, ()) for choice in itertools.product(*sums)]

    def _expanded(self, node: Expression, depth: int) -> Products:
        if len(node.reads) <= 1 or not isinstance(node, Apply) or depth > _DEEPEST:
            return [(node,)]
        if id(node) not in self._products:
            addends = self._addends(node)
            found = [p for factors in addends for p in self._multiplied(factors, depth + 1)]
            self._products[id(node)] = node, found or [(node,)]  # the node keeps its id taken
        return self._products[id(node)][1]

    def _addends(self, node: Apply) -> list[list[Expression]]:
        """Lists of factors whose products add up to it; none if it must stay whole."""
        first, *rest = node.operands
        if len(factors := node.factors()) > 1:
            return [factors]
        if self._signed and node.operator == "pow" and not rest[0].reads and rest[0].value == 2:
            return [[first, first]] if len(self._expanded(first, 0)) ** 2 <= _MOST_PRODUCTS else []
        if node.operator == "where":
            return [[as_condition(first), rest[0]], [~first, rest[1]]]
        if node.operator == "add" and (self._signed or all(map(self._is_rate, node.operands))):
            return [[operand] for operand in node.operands]
        if node.operator in ("sub", "neg") and self._signed:
            *gains, loss = node.operands
            return [*([gain] for gain in gains), [Constant(-1), loss]]
        return []

    def _is_rate(self, expression: Expression) -> bool:
        """Whether it is proved never to be negative."""

        def read(node: Expression) -> Enclosure | None:
            if is_condition(node):
                return Enclosure.between(0, 1)
            if len(node.reads) > 1:
                return None
            values = self._space.windows[min(node.reads)].evaluate(node)
            return Enclosure.between(values.min(), values.max())

        return is_condition(expression) or bool(enclose(expression, read).low >= 0)
