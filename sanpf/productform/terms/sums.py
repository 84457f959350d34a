"""Expressions as functions of a few linear sums, however they are spelt.

A sum adds one function of each of some automata. ``used + 2 <= 10``, ``10 - used > 1`` and
``used / 2 <= 4`` all read the same one, which is kept in whole numbers from 0 with no common
divisor. What is done with its value is not matched against patterns, but evaluated.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from sanpf.model.expressions import Apply, Expression, Lookup, Variable, apply, as_condition
from sanpf.model.expressions.linear import addends, coefficients
from sanpf.model.expressions.operators import COMPARISONS, OPERATORS
from sanpf.model.expressions.ranges import is_level
from sanpf.model.states import Window

from .cooperation import Cooperation
from .shapes import Floats, Integers

MOST_TOTALS = 4_000_000
"""Totals of one sum. A table of them takes 32 MB."""

_FINEST = 10_000
"""The largest denominator of a ratio of coefficients. Finer sums have too many values."""
_DEEPEST = 60
"""Operators between a sum and the whole expression. No rate that is written by hand has more."""


@dataclass(frozen=True, eq=False)
class LinearSum:
    """Σ over some automata of a whole number, whose least value is 0 in each.

    Attributes
    ----------
    columns
        For a finite automaton, the number in each state. An infinite one adds a multiple of its
        level, and has the numbers at levels 0 and 1.
    top
        The largest total; infinite if some automaton is.
    """

    columns: dict[int, Integers]
    top: float

    def charge(self, automaton: int, window: Window) -> Integers:
        """What an automaton adds in each state of a window."""
        column = self.columns[automaton]
        return column if window.space.finite else column[1] * window.level


class Scaling(NamedTuple):
    """The value ``offset + unit × total``. If not `exact`, adding it up in doubles rounds."""

    sum: LinearSum
    offset: float
    unit: float
    exact: bool


class FunctionOfSums(NamedTuple):
    """An expression whose variables are the totals of `sums`, each named by its position."""

    expression: Expression
    sums: list[LinearSum]
    exact: bool

    def at(self, *totals: Floats | Integers) -> Floats | None:
        """Its values at these totals; None if they depend on how the model's sum is rounded."""

        def shifted(by: float) -> Floats:
            values = self.expression.evaluate(lambda total: totals[int(total.automaton)] + by)
            return np.broadcast_to(values, np.broadcast_shapes(*map(np.shape, totals)))

        values = shifted(0)
        for by in () if self.exact else (-1e-9, 1e-9):
            if (np.isfinite(values) & ~np.isclose(shifted(by), values, 1e-6, 1e-8)).any():
                return None
        return values


class _NotLinear(Exception):
    pass


class SumReader:
    """Finds the sums in expressions, and interns one `LinearSum` for all that are alike."""

    def __init__(self, cooperation: Cooperation) -> None:
        self.position, self.spaces = cooperation.position, cooperation.spaces
        self._sums: dict[Hashable, LinearSum] = {}
        self._read: dict[Hashable, tuple[Sequence[Expression], Scaling | None]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_read": {}}  # its keys are addresses, which mean nothing in a copy

    def read(self, expression: Expression) -> FunctionOfSums | None:
        """The expression in terms of its largest linear parts, if it can be put so."""
        found: list[Scaling] = []
        sums: dict[LinearSum, int] = {}
        done: dict[int, Expression] = {}

        def visit(node: Expression, depth: int) -> Expression:
            if node.reads and id(node) not in done:
                done[id(node)] = rewritten(node, depth)
            return done.get(id(node), node)

        def rewritten(node: Expression, depth: int) -> Expression:
            if (scaling := self._linear(node)) is not None:
                found.append(scaling)
                total = Variable(str(sums.setdefault(scaling.sum, len(sums))))
                return scaling.offset + scaling.unit * total
            if depth > _DEEPEST or len(node.reads) == 1:
                raise _NotLinear
            if isinstance(node, Lookup):
                return Lookup(node.table, visit(node.operands[0], depth + 1))
            assert isinstance(node, Apply)
            if node.operator in COMPARISONS and all(side.reads for side in node.operands):
                return apply(node.operator, rewritten(apply("sub", *node.operands), depth + 1), 0)
            return apply(node.operator, *(visit(part, depth + 1) for part in node.operands))

        try:
            return FunctionOfSums(
                visit(expression, 0), list(sums), all(each.exact for each in found)
            )
        except _NotLinear:
            return None

    def _linear(self, node: Expression) -> Scaling | None:
        reading = [part for part in node.operands if part.reads]
        name = node.operator if isinstance(node, Apply) and len(node.reads) > 1 else ""
        if len(reading) == 1 and name in ("add", "mul", "div") and (scales := coefficients(node)):
            return self._rescaled(list(zip(scales, node.operands, strict=True)))
        if name == "add":
            # Guards on one sum are often copies of its addends, each with its own constant.
            key: Hashable = tuple(map(id, reading))
            constant = sum(part.value for part in node.operands if not part.reads)
        else:
            key, reading, constant = id(node), [node], 0.0
        if key not in self._read:
            self._read[key] = reading, self._added(reading)
        scaling = self._read[key][1]
        if scaling is None:
            return None
        exact = scaling.exact and _is_dyadic(constant)
        return scaling._replace(offset=scaling.offset + constant, exact=exact)

    def _rescaled(self, terms: list[tuple[float, Expression]]) -> Scaling | None:
        """A sum that many rates share is read once, whatever numbers each puts round it."""
        ((scale, inner),) = (term for term in terms if term[1].reads)
        shift = sum(factor * part.value for factor, part in terms if factor and not part.reads)
        if not (math.isfinite(scale) and scale) or (found := self._linear(inner)) is None:
            return None
        offset, unit = found.offset * scale + shift, found.unit * scale
        exact = found.exact and _is_dyadic(np.array([scale, shift, offset, unit]))
        return Scaling(found.sum, offset, unit, exact)

    def _added(self, parts: Sequence[Expression]) -> Scaling | None:
        columns: dict[int, Floats] = {}
        constant, exact = 0.0, True
        for scale, term in (addend for part in parts for addend in addends(part)):
            if not term.reads:
                values = np.array(scale * term.value)
                constant += float(values)
            elif len(term.reads) > 1 or (column := self._column(term)) is None:
                return None
            else:
                number, values = self.position[min(term.reads)], scale * column
                columns[number] = columns.get(number, 0) + values
            exact = exact and _is_dyadic(scale) and _is_dyadic(values)
        scaling = self.normalised(columns)
        return scaling and scaling._replace(offset=scaling.offset + constant, exact=exact)

    def _column(self, term: Expression) -> Floats | None:
        space = self.spaces[self.position[min(term.reads)]]
        if any(type(variable) is not Variable for variable in term.variables):
            return None
        if space.finite:
            values = space.window().evaluate(term)
            return values if np.isfinite(values).all() else None
        return np.array([0.0, 1.0]) if is_level(term) and space.low == 0 else None

    def normalised(self, columns: Mapping[int, np.ndarray]) -> Scaling | None:
        """The sum of these columns; None if they are constant, or have no common unit."""
        varying = sorted(number for number, column in columns.items() if np.ptp(column))
        if not varying:
            return None
        infinite = [number for number in varying if not self.spaces[number].finite]
        rises = np.diff(columns[(infinite or varying)[0]])
        sign = float(np.sign(rises[rises != 0][0]))
        if any(sign * columns[number][1] < 0 for number in infinite):
            return None
        lows = {number: float((sign * column).min()) for number, column in columns.items()}
        raised = {number: sign * columns[number] - lows[number] for number in varying}
        values = np.unique(np.concatenate(list(raised.values())))[1:]
        unit = _common_unit(values)
        if unit is None:
            return None
        whole = {number: np.rint(raised[number] / unit).astype(np.int64) for number in varying}
        key = tuple((number, column.tobytes()) for number, column in whole.items())
        top = math.inf if infinite else sum(int(column.max()) for column in whole.values())
        found = self._sums.setdefault(key, LinearSum(whole, top))
        return Scaling(found, sign * math.fsum(lows.values()), sign * unit, True)


def _is_dyadic(values: Floats | float) -> bool:
    return not np.any(np.asarray(values) * 1024 % 1)


def _common_unit(values: Floats) -> float | None:
    """The largest number of which these sorted, positive ones are whole multiples."""
    if values[-1] < 2**53 and not (values % 1).any():
        return float(np.gcd.reduce(values.astype(np.int64)))
    parts = 1
    for ratio in (values / values[0]).tolist():
        parts = math.lcm(parts, Fraction(ratio).limit_denominator(_FINEST).denominator)
        if parts > _FINEST:
            return None
    counts = values / (unit := values[0] / parts)
    return float(unit) if counts[-1] < 1e9 and np.allclose(counts, np.rint(counts), 1e-13) else None


def finest_factors(expression: Expression) -> list[Expression]:
    """Like `Expression.factors`, but through quotients, negations, extremes and `where` too."""
    found, stack = list[Expression](), expression.factors()
    while stack:
        node = stack.pop()
        parts = _as_product(node) if len(node.reads) > 1 and len(found) < 10_000 else None
        if parts is None:
            found.append(node)
        else:
            stack += [factor for part in parts for factor in part.factors()]
    return found[::-1]


def _as_product(node: Expression) -> list[Expression] | None:
    if not isinstance(node, Apply):
        return None
    first, *rest = node.operands
    inner = first.operator if isinstance(first, Apply) else None
    zero = [not part.reads and part.value == 0 for part in rest]
    if node.operator == "div" and first.reads:
        return [first, 1 / rest[0]]
    if node.operator == "where" and any(zero):
        return [as_condition(first), rest[0]] if zero[1] else [~first, rest[1]]
    if node.operator == "not" and inner == "or":
        return [~part for part in first.operands]
    if node.operator == "not" and inner == "not":
        return [as_condition(first.operands[0])]
    bounds = {"min": ("ge", "gt"), "max": ("le", "lt")}
    if node.operator in bounds.get(inner or "", ()):
        return [apply(node.operator, part, rest[0]) for part in first.operands]
    if node.operator == "ne" and zero[0] and inner:
        if inner == "mul":
            return [as_condition(part) for part in first.operands]
        if OPERATORS[inner].condition:
            return [first]
    return None
