"""Arithmetic and comparisons on answers, which are known only to within their errors.

Each answer is an interval, and the arithmetic has digits enough to hold 1 - 1e-300. Where the
intervals are too wide, a probability near 1 is found again as 1 minus its complement. So
``1 - P`` is as accurate as a small P is, however it is spelt.
"""

from __future__ import annotations

import decimal
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from sanpf.errors import ModelError, TooClose, warn
from sanpf.model.expressions import Apply, Expression, Parameter, maximum
from sanpf.model.expressions.operators import COMPARISONS, OPERATORS
from sanpf.model.queries import Derived, Possible, Query, complement, with_amounts

_DIGITS = 400
"""Decimal digits. They hold 1 minus the smallest double, with all of its own digits."""
SMALLEST_RELATIVE = Decimal("1e-170")
"""Answers below this are right only to within it."""
_NEGLIGIBLE = Decimal("1e-100")
"""An absolute error that gets no warning. An answer of 0, once scaled up, has such an error."""
_NUDGE = Decimal("1e-30")
"""A relative step whose square is far below a double's rounding."""
HARMLESS_GROWTH = 10
"""Times the answers' relative error, which is a tenth of what is promised."""
SILENT_GROWTH = 1000
"""Times the answers' relative error. With more, under six digits of a difference are sure."""

_EXACT: dict[str, Callable[..., Any]] = {
    "add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv,
    "neg": operator.neg, "pow": operator.pow, "min": min, "max": max, "log": Decimal.ln,
    "floor": math.floor, "ceil": math.ceil, "abs": abs, "exp": Decimal.exp, "sqrt": Decimal.sqrt,
    "where": lambda test, yes, no: yes if test else no,
    **{name: getattr(operator, name) for name in COMPARISONS},
}  # fmt: skip


class _Estimate(NamedTuple):
    low: Decimal
    value: Decimal
    high: Decimal

    def within(self, relative: float) -> bool:
        if not all(end.is_finite() for end in self):
            return not self.value.is_finite()  # a finite value beside a pole is not known at all
        if self.high - self.low <= 4 * SMALLEST_RELATIVE:
            return True
        return self.high - self.low <= 2 * Decimal(relative) * abs(self.value)


def has_steps(expression: Expression) -> bool:
    """Whether a small change of an answer may change it by a whole step."""
    return any(
        isinstance(node, Apply) and node.operator in (*COMPARISONS, "floor", "ceil")
        for node in expression.nodes()
    )


def derived_value(query: Derived, answer: Callable[[Query], float], error: float) -> float:
    """The value of the query, if `answer` gives those of its parts with this relative `error`."""
    enclose = partial(_enclose, answer, error, has_steps(query.expression))
    with decimal.localcontext(decimal.Context(prec=_DIGITS, traps=[])):
        parts = {name: enclose(part) for name, part in query.parts.items()}
        try:
            found = _combine(query.expression, parts)
        except TooClose:
            found = None
        if (
            found is None
            or not found.value.is_finite()
            or not found.within(HARMLESS_GROWTH * error)
        ):
            for name, part in query.parts.items():
                if (opposite := complement(part)) is not None and 2 * parts[name].value > 1:
                    parts[name] = _Estimate(*(1 - end for end in reversed(enclose(opposite))))
            found = _combine(query.expression, parts)
        if found.value.is_nan():
            raise ModelError(f"the arithmetic on {_listed(parts)} gives no number")
        if not found.within(SILENT_GROWTH * error) and found.high - found.low > _NEGLIGIBLE:
            warn(
                f"the arithmetic on {_listed(parts)} cancels, so its result is sure only to within "
                f"{float(found.high - found.low) / 2:.1e}; ask for the difference itself"
            )
        return float(found.value)


def derived_within(
    query: Derived, estimate: Callable[[Query], tuple[float, float]]
) -> tuple[float, float]:
    """The value and the absolute error of the query, if `estimate` gives those of its parts."""
    found = {name: map(Decimal, estimate(part)) for name, part in query.parts.items()}
    with decimal.localcontext(decimal.Context(prec=_DIGITS, traps=[])):
        parts = {name: _Estimate(x - e, x, x + e) for name, (x, e) in found.items()}
        low, value, high = _combine(query.expression, parts)
        if value.is_nan():
            raise ModelError(f"the arithmetic on {_listed(parts)} gives no number")
        error = max(high - value, value - low) if value.is_finite() else math.inf
        return float(value), float(error)


def derived_bounds(
    expression: Expression, parts: Mapping[str, tuple[Fraction, Fraction] | float]
) -> tuple[float, float]:
    """Doubles that hold the value, if each part lies between its two ends or is infinite."""
    with decimal.localcontext(decimal.Context(prec=_DIGITS, traps=[])):
        found = {}
        for name, ends in parts.items():
            if isinstance(ends, float):
                low = high = Decimal(ends)
            else:
                low, high = (Decimal(end.numerator) / end.denominator for end in ends)
            found[name] = _Estimate(low, (low + high) / 2, high)
        low, _, high = _combine(expression, found)
        if low.is_nan() or high.is_nan():
            return -math.inf, math.inf
        return _rounded(low, -math.inf), _rounded(high, math.inf)


def derived_at(expression: Expression, parts: Mapping[str, float]) -> float:
    """The value for these values of the parts, with no rounding on the way."""
    with decimal.localcontext(decimal.Context(prec=_DIGITS, traps=[])):
        return float(_at(expression, {name: Decimal(value) for name, value in parts.items()}))


def derived_slopes(expression: Expression, parts: Mapping[str, float]) -> dict[str, float]:
    """Its derivative by each part. With so many digits, a difference is exact."""
    with decimal.localcontext(decimal.Context(prec=_DIGITS, traps=[])):
        values, slopes = {name: Decimal(value) for name, value in parts.items()}, {}
        for name, value in values.items():
            step = (abs(value) or 1) * _NUDGE
            low, high = (_at(expression, values | {name: value + way}) for way in (-step, step))
            slopes[name] = float((high - low) / (2 * step))
        return slopes


def _at(expression: Expression, values: Mapping[str, Decimal]) -> Decimal:
    return _combine(expression, {name: _Estimate(x, x, x) for name, x in values.items()}).value


def _rounded(value: Decimal, towards: float) -> float:
    near = float(value)
    is_outside = Decimal(near) <= value if towards < 0 else Decimal(near) >= value
    return near if is_outside else math.nextafter(near, towards)


def _listed(parts: Mapping[str, _Estimate]) -> str:
    return ", ".join(f"{float(part.value):.12g}" for part in parts.values()) or "constants"


def _enclose(
    answer: Callable[[Query], float], error: float, strictly: bool, query: Query
) -> _Estimate:
    """The answer, between bounds. Only a comparison needs them `strictly`, from the graph."""
    value = Decimal(answer(query))
    if isinstance(query, Possible) or not value.is_finite():
        return _Estimate(value, value, value)
    is_chance, size = complement(query) is not None, abs(value)
    positive = strictly
    if strictly and size <= SMALLEST_RELATIVE:
        possible = _is_possible(answer, query)
        if possible is False:
            return _Estimate(Decimal(0), Decimal(0), Decimal(0))
        positive = bool(possible)
    losses = None if is_chance or not strictly else with_amounts(query, lambda a: maximum(-a, 0))
    if losses is not None and _is_possible(answer, losses) is not False:
        size += 2 * Decimal(answer(losses))  # the error is relative to gains and losses together
        positive = False
    radius = Decimal(error) * size + SMALLEST_RELATIVE
    low, high = value - radius, value + radius
    if positive:
        low = max(low, Decimal(math.ulp(0)))
    return _Estimate(low, min(max(value, low), high), high)


def _is_possible(answer: Callable[[Query], float], query: Query) -> bool | None:
    """None where the graph cannot tell."""
    try:
        return bool(answer(Possible(query)))
    except TooClose:
        return None


def _combine(expression: Expression, parts: Mapping[str, _Estimate]) -> _Estimate:
    def visit(node: Expression, operands: list[_Estimate]) -> _Estimate:
        if isinstance(node, Parameter) and node.name in parts:
            return parts[node.name]
        if not isinstance(node, Apply):
            typed = Decimal(repr(node.value))
            return _Estimate(typed, typed, typed)
        if OPERATORS[node.operator].associative:
            return reduce(lambda *pair: _operate(node.operator, pair), operands)
        return _operate(node.operator, operands)

    return expression.fold(visit)


def _operate(name: str, operands: Sequence[_Estimate]) -> _Estimate:
    value = _exactly(name, [operand.value for operand in operands])
    ends = itertools.product(*map(_corners, operands))
    corners = [c for c in (value, *(_exactly(name, end) for end in ends)) if not c.is_nan()]
    low, high = min(corners, default=value), max(corners, default=value)
    if name in COMPARISONS:
        left, right = operands
        overlap = left.low <= right.high and right.low <= left.high
        if overlap and (left.low, right.low) != (left.high, right.high):
            raise TooClose(
                f"{float(left.value):.12g} {OPERATORS[name].symbol} {float(right.value):.12g} is "
                "too close to call, as the two differ by less than the error of the answer; "
                "ask for the value with =?, or move the threshold"
            )
    elif name in ("floor", "ceil") and low < high:
        raise TooClose(f"{name}({float(operands[0].value):.12g}) is too close to call")
    return _Estimate(low, value, high)


def _corners(operand: _Estimate) -> list[Decimal]:
    """Its ends; and 0 from each side, where operators turn, have a pole or cease to be defined."""
    low, _, high = operand
    if operand.value.is_nan() or low == high:
        return [low]
    zeros = [Decimal("-0")] * (low < 0 <= high) + [Decimal(0)] * (low <= 0 < high)
    return [*filter(None, (low, high)), *zeros]


def _exactly(name: str, values: Sequence[Decimal]) -> Decimal:
    if name in _EXACT and all(value.is_finite() for value in values):
        result = Decimal(_EXACT[name](*values))
        if not result.is_nan():
            return result
    with np.errstate(all="ignore"):
        return Decimal(float(OPERATORS[name].function(*map(np.float64, values))))
