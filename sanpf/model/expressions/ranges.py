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
from .operators import COMPARISONS, OPERATORS, multiply

DEGREE = 4
"""The highest power of the level that is summed in closed form: enough for a kurtosis."""
_ROUNDING_OFF = ("floor", "ceil", "trunc")
_RISING = (*_ROUNDING_OFF, "exp", "log", "sqrt")
_KEEPING_WHOLE = ("neg", "add", "sub", "mul", "mod", "fmod")
_POLYNOMIAL = ("neg", "add", "sub", "mul", "div", "pow")
_ROUNDING = 1e-14
"""Relative. Bounds from a polynomial are widened by this, so that they hold what is computed."""


class Enclosure(NamedTuple):
    """An expression over a range of levels, with an entry for each of some contexts.

    Attributes
    ----------
    steady
        Whether it is proved not to change with the level.
    whole
        Whether all its values are whole numbers.
    polynomial
        Its coefficients in the distance along the range, the constant first; NaN if it has none,
        and None if it reads no `line`. All the lines of one expression share that distance.
    length
        The largest distance.
    """

    low: Vector
    high: Vector
    steady: Any
    whole: bool = False
    polynomial: Vector | None = None
    length: Any = 0.0

    @staticmethod
    def between(low: Any, high: Any, steady: Any = False, whole: bool = False) -> Enclosure:
        """An enclosure from its bounds. A NaN bound is no bound."""
        low, high = np.broadcast_arrays(*np.atleast_1d(low * 1.0, high * 1.0))
        if (unknown := np.isnan(low) | np.isnan(high)).any():
            low, high = np.where(unknown, -np.inf, low), np.where(unknown, np.inf, high)
        return Enclosure(low, high, ((low == high) & np.isfinite(low)) | steady, whole)

    @staticmethod
    def line(start: Any, slope: float, length: Any) -> Enclosure:
        """The levels ``start + slope * t``, for t from 0 to `length`."""
        polynomial = np.zeros((DEGREE + 1, len(start)))
        polynomial[0], polynomial[1] = start, slope
        ends = start, start + slope * length
        found = Enclosure.between(np.minimum(*ends), np.maximum(*ends), whole=True)
        return found._replace(polynomial=polynomial, length=length)

    def truth(self) -> tuple[Any, Any]:
        """Where it is surely not zero, and where it may be not zero."""
        return (self.low > 0) | (self.high < 0), (self.low != 0) | (self.high != 0)

    def coefficients(self) -> Vector:
        """The `polynomial`, which is a constant wherever the bounds meet."""
        constant = np.zeros((DEGREE + 1, len(self.low)))
        constant[0] = self.low
        point = (self.low == self.high) & np.isfinite(self.low)
        return np.where(point, constant, np.nan if self.polynomial is None else self.polynomial)

    def narrowed(self, polynomial: Any, length: Any) -> Enclosure:
        """Itself, known to be this polynomial. That undoes the loss from reading a level twice."""
        polynomial = np.broadcast_to(polynomial, (DEGREE + 1, len(self.low)))
        terms = multiply(polynomial[1:], length ** np.arange(1.0, DEGREE + 1)[:, None])
        falls, rises = np.minimum(terms, 0).sum(axis=0), np.maximum(terms, 0).sum(axis=0)
        margin = _ROUNDING * np.abs(polynomial[0])
        low = polynomial[0] + np.where(falls == 0, 0, falls * (1 + _ROUNDING) - margin)
        high = polynomial[0] + np.where(rises == 0, 0, rises * (1 + _ROUNDING) + margin)
        found = Enclosure.between(np.fmax(self.low, low), np.fmin(self.high, high), *self[2:4])
        return found._replace(polynomial=polynomial, length=length)


def is_level(node: Expression) -> bool:
    """Whether an expression of an infinite automaton is just its level."""
    return type(node) is Variable and node.label is None and node.field != "@phase"


def enclose(expression: Expression, read: Callable[[Expression], Enclosure | None]) -> Enclosure:
    """Enclose an expression. ``read(node)`` encloses each variable, and any other node it likes."""

    def visit(node: Expression, operands: list[Enclosure]) -> Enclosure:
        if not node.reads:
            return Enclosure.between(node.value, node.value, whole=node.value.is_integer())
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
    # Between two entries, the table keeps to what lies before the one and after the other.
    low, high = (
        np.where(
            first == last,
            table[first],
            inner(outer.accumulate(table)[last], outer.accumulate(table[::-1])[::-1][first]),
        )
        for outer, inner in ((np.minimum, np.maximum), (np.maximum, np.minimum))
    )
    return Enclosure.between(low, high, index.steady)


def _applied(name: str, *operands: Enclosure) -> Enclosure:
    if name == "abs":
        return _applied("max", operands[0], _applied("neg", operands[0]))
    if name in ("min", "max", "where"):
        return _chosen(name, *operands)
    steady = reduce(np.logical_and, (operand.steady for operand in operands))
    if OPERATORS[name].condition:
        bounds = _decided(name, *(_compared(*operands) if name in COMPARISONS else operands))
    else:
        bounds = _bounds(name, *operands)
    # Operands that are known exactly give the very number that evaluation would.
    exact = reduce(np.logical_and, (operand.low == operand.high for operand in operands))
    value = OPERATORS[name].function(*(operand.low for operand in operands))
    low, high = (np.where(exact, value, bound) for bound in bounds)
    whole = name in _KEEPING_WHOLE and all(operand.whole for operand in operands)
    whole |= name in _ROUNDING_OFF or OPERATORS[name].condition
    found = Enclosure.between(low, high, steady, whole)
    if name not in _POLYNOMIAL or all(operand.polynomial is None for operand in operands):
        return found
    length = reduce(np.maximum, (operand.length for operand in operands))
    found = found.narrowed(_polynomial(name, *operands), length)
    return _quotient(found, *operands) if name == "div" else found


def _compared(one: Enclosure, other: Enclosure) -> tuple[Enclosure, Enclosure]:
    """Two sides that both move with the level are compared by their difference."""
    if one.polynomial is None or other.polynomial is None:
        return one, other
    return _applied("sub", one, other), Enclosure.between(0, 0)


def _chosen(name: str, *operands: Enclosure) -> Enclosure:
    """One of the last two operands. Where it is known which, all that is known of it holds."""
    one, other = operands[-2:]
    if name == "where":
        takes_one, may = operands[0].truth()
        takes_other = ~may
        low, high = np.minimum(one.low, other.low), np.maximum(one.high, other.high)
    else:
        left, right = _compared(one, other)
        below, above = left.high <= right.low, left.low >= right.high
        takes_one, takes_other = (below, above) if name == "min" else (above, below)
        low, high = (OPERATORS[name].function(one[end], other[end]) for end in (0, 1))

    def taken(a: Any, b: Any, either: Any) -> Any:
        return np.where(takes_one, a, np.where(takes_other, b, either))

    steady = reduce(np.logical_and, (operand.steady for operand in operands))
    whole = one.whole and other.whole
    low, high, steady = map(taken, one[:3], other[:3], (low, high, steady))
    found = Enclosure.between(low, high, steady, whole)
    if one.polynomial is None and other.polynomial is None:
        return found
    polynomial = taken(one.coefficients(), other.coefficients(), np.nan)
    return found._replace(polynomial=polynomial, length=np.maximum(one.length, other.length))


def _quotient(found: Enclosure, top: Enclosure, bottom: Enclosure) -> Enclosure:
    """A ratio of two lines is monotone between its poles, so its ends bound it."""
    above, below = top.coefficients(), bottom.coefficients()
    is_ratio = ~(above[2:].any(axis=0) | below[2:].any(axis=0)) & bottom.truth()[0]
    near, far = above[0] / below[0], above[1] / below[1]
    is_constant = is_ratio & (near == far)
    ends = [each[0] + each[1] * found.length for each in (above, below)]
    far = np.where(np.isfinite(found.length), ends[0] / ends[1], far)
    margin = np.where(is_constant, 0, _ROUNDING * (np.abs(near) + np.abs(far)))
    far, is_ratio = np.where(is_constant, near, far), is_ratio & np.isfinite(margin)
    low = np.where(is_ratio, np.fmax(found.low, np.minimum(near, far) - margin), found.low)
    high = np.where(is_ratio, np.fmin(found.high, np.maximum(near, far) + margin), found.high)
    return found._replace(low=low, high=high, steady=found.steady | is_constant)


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
        rising = (other.low > 0) & ((one.low >= 0) | (name == "mod"))
        ends = function(one.low, size), function(one.high, size)
        in_one_period = rising & (other.low == size) & (one.high - one.low < size)
        in_one_period &= ends[0] <= ends[1]
        most = size - (one.whole and other.whole)
        return (
            np.where(in_one_period, ends[0], np.where(rising, 0, -most)),
            np.where(in_one_period, ends[1], most),
        )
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
    own = one.coefficients()
    if other is None:
        return -own
    if name in ("add", "sub"):
        return OPERATORS[name].function(own, other.coefficients())
    if name == "mul":
        return _product(own, other.coefficients())
    constant = np.where(other.low == other.high, other.low, np.nan)
    if name == "div":
        return own / constant
    found, power = np.full(1, np.nan), own
    for exponent in range(1, DEGREE + 1):
        found, power = np.where(constant == exponent, power, found), _product(power, own)
    return found


def _product(one: Vector, other: Vector) -> Vector:
    total = np.zeros((2 * DEGREE + 1, max(one.shape[1], other.shape[1])))
    for degree, coefficient in enumerate(one):
        total[degree : degree + DEGREE + 1] += multiply(coefficient, other)
    return np.where((total[DEGREE + 1 :] == 0).all(axis=0), total[: DEGREE + 1], np.nan)
