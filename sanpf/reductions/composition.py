"""The mean of an expression of independent parts, from probabilities within single parts.

Operands that read different parts are combined as distributions of their values. Where they share
a part, its states are taken in turn (Shannon's expansion). Only sums of products of probabilities
occur, so a rare event keeps its relative accuracy.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from descriptors.arrays import Vector
from sanpf.model.enclosures import Contexts, Spaces
from sanpf.model.expressions import (
    ONE,
    ZERO,
    Apply,
    Constant,
    Expression,
    Variable,
    apply,
    is_condition,
)
from sanpf.model.expressions.linear import addends
from sanpf.model.expressions.operators import OPERATORS

_MOST_ASKED = 2048
"""Values of an expression of one part. Each is a question to that part."""
_MOST_LISTED = 100_000
"""Joint states of one part's automata, or pairs of values, that are listed at once."""
_MOST_EXPANDED = 5000
"""Cases of Shannon's expansion, which take a few seconds."""
_CANCELLING = 0.1
"""A sum over the sum of its terms' sizes. Below it, a digit of their accuracy would be lost."""


class Entangled(Exception):
    """An expression ties the parts together in too many ways."""


class _Distribution(NamedTuple):
    """Values, and a row of probabilities for each: one for each time that is asked."""

    values: Vector
    chances: Vector


def apart(operands: Iterable[Expression], part_of: Mapping[str, int]) -> list[list[Expression]]:
    """Group expressions so that no two groups read the same part."""
    group_of: dict[int, int] = {}
    groups: dict[int, list[Expression]] = {}
    for number, operand in enumerate(operands):
        parts = {part_of[name] for name in operand.reads}
        met = sorted({group_of[part] for part in parts if part in group_of})
        groups[number] = [*(each for other in met for each in groups.pop(other)), operand]
        group_of.update((part_of[name], number) for each in groups[number] for name in each.reads)
    return list(groups.values())


class Composition:
    """Means under a product of laws. ``mean_in(part, expression)`` gives those of one part.

    `ranges` keeps the values that expressions take, for other laws on the same `spaces`.
    """

    def __init__(
        self,
        part_of: Mapping[str, int],
        spaces: Spaces,
        mean_in: Callable[[int, Expression], Vector],
        ranges: dict[bytes, Vector] | None = None,
    ) -> None:
        self._ranges = {} if ranges is None else ranges
        self._part_of, self._spaces, self._mean_in = part_of, spaces, mean_in
        self._known: dict[bytes, _Distribution] = {}
        self._cases = itertools.count()

    def mean(self, expression: Expression) -> Vector:
        """The mean at each time. It raises `Entangled` rather than list the joint states."""
        if len(parts := self._parts(expression)) <= 1:
            return self._mean_in(min(parts), expression) if parts else np.array([expression.value])
        terms = [scale * self._of_product(term) for scale, term in addends(expression)]
        total = reduce(np.add, terms)
        if (np.abs(total) >= _CANCELLING * reduce(np.add, map(np.abs, terms))).all():
            return total
        return self._by_values(expression)

    def distribution(self, expression: Expression) -> tuple[Vector, Vector]:
        """The values of an expression, and their probabilities. Earlier calls' work is reused."""
        self._cases = itertools.count()
        if len(self._known) > _MOST_LISTED:
            self._known.clear()
        return self._distribution(expression)

    def _of_product(self, term: Expression) -> Vector:
        factors = [apply("mul", *group) for group in apart(term.factors(), self._part_of)]
        means = (self._by_values(f) if len(self._parts(f)) > 1 else self.mean(f) for f in factors)
        return reduce(np.multiply, means)

    def _by_values(self, expression: Expression) -> Vector:
        values, chances = self._distribution(expression)
        if not np.isfinite(values).all():
            raise Entangled  # the whole chain names the state in which it is no number
        return values @ chances

    def _parts(self, expression: Expression) -> set[int]:
        return {self._part_of[name] for name in expression.reads}

    def _distribution(self, node: Expression) -> _Distribution:
        if node.digest not in self._known:
            self._known[node.digest] = self._found(node)
        return self._known[node.digest]

    def _found(self, node: Expression) -> _Distribution:
        if not (parts := self._parts(node)):
            return _Distribution(np.array([node.value]), np.ones((1, 1)))
        if len(parts) == 1:
            if (values := self._ranges.get(node.digest)) is None:
                values = self._ranges[node.digest] = self._values(node)
            return _merged(values, [self._mean_in(min(parts), node == each) for each in values])
        name, groups = (
            node.operator if isinstance(node, Apply) else "",
            apart(node.operands, self._part_of),
        )
        if name and OPERATORS[name].associative and len(groups) > 1:
            each = (self._distribution(apply(name, *group)) for group in groups)
            return reduce(lambda *pair: _applied(OPERATORS[name].function, pair), each)
        if len(groups) == len(node.operands):
            operands = [self._distribution(operand) for operand in node.operands]
            return _applied(lambda *values: node._compute(list(values), np.asarray), operands)  # type: ignore[arg-type]
        return self._expanded(node)

    def _values(self, node: Expression) -> Vector:
        """Values among which are all that an expression of one part takes."""
        if is_condition(node):
            return np.arange(2.0)
        bounds = Contexts(node, self._spaces).enclose(node, {})
        if bounds.whole and bounds.high.max() - bounds.low.min() < _MOST_ASKED:
            low, high = bounds.low.min(), bounds.high.max()
            if high - low < math.prod(self._spaces(name).size or math.inf for name in node.reads):
                return np.arange(low, high + 1)
        (values,) = self._columns([node])
        if not np.isfinite(values).all():
            raise Entangled
        return values

    def _columns(self, expressions: Sequence[Expression]) -> Vector:
        """The distinct joint values of expressions of a few finite automata, a row for each."""
        names = sorted(frozenset().union(*(each.reads for each in expressions)))
        sizes = [self._spaces(name).size or math.inf for name in names]
        if math.prod(sizes) > _MOST_LISTED:
            raise Entangled
        local = dict(zip(names, np.indices(sizes).reshape(len(names), -1), strict=True))  # type: ignore[arg-type]

        def read(variable: Variable) -> Vector:
            column = self._spaces(variable.automaton).window().column(variable)
            return column[local[variable.automaton]]

        found = np.unique([each.evaluate(read) for each in expressions], axis=1)
        if found.shape[1] > _MOST_ASKED:
            raise Entangled
        return found

    def _expanded(self, node: Expression) -> _Distribution:
        """Take in turn the values that are read of the part which most operands share."""
        counts = Counter(part for operand in node.operands for part in sorted(self._parts(operand)))
        part = max(counts, key=counts.__getitem__)
        own = {v.digest: v for v in node.variables if self._part_of[v.automaton] == part}
        values, chances = [], []
        for case in self._columns(list(own.values())).T:
            if next(self._cases) > _MOST_EXPANDED:
                raise Entangled
            tests = (variable == value for variable, value in zip(own.values(), case, strict=True))
            chance = self._mean_in(part, apply("and", *tests))
            if chance.any():
                rest = self._distribution(_given(node, dict(zip(own, case, strict=True))))
                values += rest.values.tolist()
                chances += list(rest.chances * chance)
        return _merged(np.array(values), chances)


def _applied(function: Callable[..., Vector], operands: Sequence[_Distribution]) -> _Distribution:
    sizes = [len(each.values) for each in operands]
    if math.prod(sizes) > _MOST_LISTED:
        raise Entangled
    rows = list(zip(operands, np.indices(sizes).reshape(len(sizes), -1), strict=True))
    with np.errstate(all="ignore"):
        values = np.asarray(function(*(each.values[row] for each, row in rows)), float)
    return _merged(values, reduce(np.multiply, (each.chances[row] for each, row in rows)))


def _merged(values: Vector, chances: Sequence[Vector] | Vector) -> _Distribution:
    """Equal values as one, and without those that never occur."""
    distinct, place = np.unique(values, return_inverse=True)
    table = np.zeros((len(distinct), np.shape(chances)[1]))
    np.add.at(table, place, chances)
    return _Distribution(distinct[table.any(axis=1)], table[table.any(axis=1)])


def _given(expression: Expression, known: Mapping[bytes, float]) -> Expression:
    """With some variables known, in a form that equal cases share."""

    def visit(node: Expression, operands: list[Expression]) -> Expression:
        if not operands:
            return Constant(known[node.digest]) if node.digest in known else node
        name = node.operator if isinstance(node, Apply) else ""
        if name == "where" and not operands[0].reads:
            return operands[1 if operands[0].value else 2]
        fixed = [Constant(each.value) for each in operands if not each.reads]
        if not (name and OPERATORS[name].associative and fixed):
            return node._rebuild(operands)
        constant, rest = apply(name, *fixed), [each for each in operands if each.reads]
        if (name, constant.value != 0) in (("and", False), ("mul", False), ("or", True)):
            return ONE if name == "or" else ZERO
        return apply(name, *rest, *[constant] * (name not in ("and", "or") or not rest))

    return expression.fold(visit)
