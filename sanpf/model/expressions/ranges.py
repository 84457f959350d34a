"""What an expression does over a whole range of levels, by interval arithmetic.

Bounds decide comparisons, minima and conditions. Once those are decided, an expression is often
a polynomial in the level, or does not depend on it at all. Both are proofs, not samples.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from descriptors.arrays import Vector

from .nodes import Apply, Expression, Lookup, Variable
from .operators import OPERATORS, multiply

DEGREE = 4
"""The highest power of the level that is summed in closed form: enough for a kurtosis."""
_RISING = ("floor", "ceil", "trunc", "exp", "log", "sqrt")


class Enclosure(NamedTuple):
    """An expression over a range of levels, with an entry for each of some contexts.

    Attributes
    ----------
    steady
        Whether it is proved not to change with the level.
    polynomial
        Its coefficients in the distance along the range, the constant first; NaN if it has none.
    """

    low: Vector
    high: Vector
    steady: Any
    polynomial: Vector

    @staticmethod
    def between(low: Any, high: Any, steady: Any = False, polynomial: Any = np.nan) -> Enclosure:
        """An enclosure from what is known. A NaN bound is no bound."""
        low, high = np.broadcast_arrays(*np.atleast_1d(low * 1.0, high * 1.0))
        unknown = np.isnan(low) | np.isnan(high)
        low, high = np.where(unknown, -np.inf, low), np.where(unknown, np.inf, high)
        point = (low == high) & np.isfinite(low)
        constant = np.zeros((DEGREE + 1, len(low)))
        constant[0] = low
        return Enclosure(low, high, point | steady, np.where(point, constant, polynomial))

    @staticmethod
    def line(start: Any, slope: float, length: float) -> Enclosure:
        """The values ``start + slope * t``, for t from 0 to `length`."""
        polynomial = np.zeros((DEGREE + 1, len(start)))
        polynomial[0], polynomial[1] = start, slope
        ends = start, start + slope * length
        return Enclosure.between(np.minimum(*ends), np.maximum(*ends), False, polynomial)

    def truth(self) -> tuple[Any, Any]:
        """Where it is surely not zero, and where it may be not zero."""
        return (self.low > 0) | (self.high < 0), (self.low != 0) | (self.high != 0)


def is_level(node: Expression) -> bool:
    """Whether an expression of an infinite automaton is just its level."""
    return type(node) is Variable and node.label is None and node.field != "@phase"


def enclose(expression: Expression, read: Callable[[Expression], Enclosure | None]) -> Enclosure:
    """Enclose an expression. ``read(node)`` encloses each variable, and any other node it likes."""

    def visit(node: Expression, operands: list[Enclosure]) -> Enclosure:
        if not node.reads:
            return Enclosure.between(node.value, node.value)
        if (given := read(node)) is not None:
            return given
        if isinstance(node, Lookup):
            return _looked_up(node.table, operands[0])
        assert isinstance(node, Apply)
        if OPERATORS[node.operator].associative:
            return reduce(lambda left, right: _applied(node.operator, left, right), operands)
        return _applied(node.operator, *operands)

    with np.errstate(all="ignore"):
        return expression.fold(visit)


def _looked_up(table: Vector, index: Enclosure) -> Enclosure:
    first, last = (np.clip(end, 0, len(table) - 1).astype(np.intp) for end in index[:2])
    same = first == last
    low, high = (np.where(same, table[first], bound) for bound in (table.min(), table.max()))
    return Enclosure.between(low, high, index.steady)


def _applied(name: str, *operands: Enclosure) -> Enclosure:
    if name == "abs":
        return _applied("max", operands[0], _applied("neg", operands[0]))
    if name in ("min", "max", "where"):
        return _chosen(name, *operands)
    steady = reduce(np.logical_and, (operand.steady for operand in operands))
    bounds = _decided(name, *operands) if OPERATORS[name].condition else _bounds(name, *operands)
    # Operands that are known exactly give the very number that evaluation would.
    exact = reduce(np.logical_and, (operand.low == operand.high for operand in operands))
    value = OPERATORS[name].function(*(operand.low for operand in operands))
    low, high = (np.where(exact, value, bound) for bound in bounds)
    return Enclosure.between(low, high, steady, _polynomial(name, *operands))


def _chosen(name: str, *operands: Enclosure) -> Enclosure:
    """One of the last two operands. Where it is known which, all that is known of it holds."""
    one, other = operands[-2:]
    if name == "where":
        takes_one, may = operands[0].truth()
        takes_other = ~may
        low, high = np.minimum(one.low, other.low), np.maximum(one.high, other.high)
    else:
        below, above = one.high <= other.low, one.low >= other.high
        takes_one, takes_other = (below, above) if name == "min" else (above, below)
        low, high = (OPERATORS[name].function(one[end], other[end]) for end in (0, 1))
    steady = reduce(np.logical_and, (operand.steady for operand in operands))
    undecided: tuple[Any, ...] = (low, high, steady, np.nan)
    fields = zip(one, other, undecided, strict=True)
    return Enclosure.between(
        *(np.where(takes_one, a, np.where(takes_other, b, either)) for a, b, either in fields)
    )


def _decided(name: str, one: Enclosure, other: Enclosure | None = None) -> tuple[Any, Any]:
    """Where a condition surely holds, and where it may."""
    sure, may = one.truth()
    if other is None:
        return ~may, ~sure
    if name in ("and", "or"):
        function = OPERATORS[name].function
        return function(sure, other.truth()[0]), function(may, other.truth()[1])
    if name == "xor":
        also_sure, also_may = other.truth()
        return (sure & ~also_may) | (also_sure & ~may), (may & ~also_sure) | (also_may & ~sure)
    if name in ("eq", "ne"):
        apart = (one.high < other.low) | (one.low > other.high)
        return (apart, True) if name == "ne" else (False, ~apart)
    function = OPERATORS[name].function
    ends = function(one.low, other.high), function(one.high, other.low)
    return ends[0] & ends[1], ends[0] | ends[1]


def _bounds(name: str, one: Enclosure, other: Enclosure | None = None) -> tuple[Any, Any]:
    function = OPERATORS[name].function
    if other is None:
        ends = function(one.low), function(one.high)
        return ends if name in _RISING else ends[::-1] if name == "neg" else (np.nan, np.nan)
    if name in ("mod", "fmod"):
        size = np.maximum(np.abs(other.low), np.abs(other.high))
        return np.where((other.low > 0) & (one.low >= 0), 0, -size), size
    # The others are monotone in each operand, so their extremes lie at the corners.
    corners = np.array(np.broadcast_arrays(*(function(a, b) for a in one[:2] for b in other[:2])))
    low, high = corners.min(axis=0), corners.max(axis=0)
    if name == "div":  # inf / inf lies between the other corners
        low, high = np.fmin.reduce(corners), np.fmax.reduce(corners)
        return np.where(other.truth()[0], low, np.nan), high
    if name == "pow":
        whole = (other.low == other.high) & (other.low % 1 == 0) & (other.low > 0)
        crossing = (one.low < 0) & (one.high >= 0)
        low = np.where(crossing, np.minimum(low, 0), low)
        return np.where((one.low >= 0) | whole, low, np.nan), high
    return (low, high) if name in ("add", "sub", "mul") else (np.nan, np.nan)


def _polynomial(name: str, one: Enclosure, other: Enclosure | None = None) -> Any:
    if other is None:
        return -one.polynomial if name == "neg" else np.nan
    if name in ("add", "sub"):
        return OPERATORS[name].function(one.polynomial, other.polynomial)
    if name == "mul":
        return _product(one.polynomial, other.polynomial)
    constant = np.where(other.low == other.high, other.low, np.nan)
    if name == "div":
        return one.polynomial / constant
    found, power = np.full(1, np.nan), one.polynomial
    for exponent in range(1, DEGREE + 1) if name == "pow" else ():
        found, power = np.where(constant == exponent, power, found), _product(power, one.polynomial)
    return found


def _product(one: Vector, other: Vector) -> Vector:
    total = np.zeros((2 * DEGREE + 1, max(one.shape[1], other.shape[1])))
    for degree, coefficient in enumerate(one):
        total[degree : degree + DEGREE + 1] += multiply(coefficient, other)
    return np.where((total[DEGREE + 1 :] == 0).all(axis=0), total[: DEGREE + 1], np.nan)
