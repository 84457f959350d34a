"""Arithmetic on vectors whose entries are known only to lie between bounds.

A condition that is too close to call lies between 0 and 1, so the error spreads exactly as far as
it matters. The bounds are offsets from an exact base, so that 1 - 1e-30 keeps its digits.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sanpf.model.expressions.operators import COMPARISONS, OPERATORS, multiply
from sanpf.results.derived import SMALLEST_RELATIVE

_TINY = float(SMALLEST_RELATIVE)
_ROUNDING = 2.0**-52
"""Relative. The rounding of one product."""


class Bracket(NamedTuple):
    """In each state, or in all alike, a value from ``base + low`` to ``base + high``."""

    base: Any
    low: Any = 0.0
    high: Any = 0.0

    @staticmethod
    def between(low: Any, high: Any) -> Bracket:
        """From plain bounds."""
        same = (low == high) | (np.isnan(low) & np.isnan(high))
        return Bracket(
            np.where(same, low, 0.0), np.where(same, 0.0, low), np.where(same, 0.0, high)
        )

    @property
    def exact(self) -> Any:
        """Where the value is the base."""
        return np.equal(self.low, 0) & np.equal(self.high, 0)

    @property
    def ends(self) -> tuple[Any, Any]:
        """The plain bounds, rounded outwards."""
        low, high, rounded = self.base + self.low, self.base + self.high, self.base != 0
        rounded = rounded & ~self.exact
        return (
            np.where(rounded, np.nextafter(low, -np.inf), low),
            np.where(rounded, np.nextafter(high, np.inf), high),
        )

    @property
    def middle(self) -> Any:
        """The best guess. Of a value that is too small to know, it is the bound nearest 0."""
        unknown = np.abs(self.low) + np.abs(self.high) < _TINY
        nearest = np.clip(0.0, self.low, self.high)
        return self.base + np.where(unknown, nearest, self.low / 2 + self.high / 2)

    def within(self, relative: float) -> Any:
        """Where `middle` has at most this relative error."""
        width = np.subtract(self.high, self.low)
        allowed = 2 * relative * np.abs(self.middle) + 4 * _TINY
        return self.exact | (np.isfinite(width) & (width <= allowed))

    def select(self, mask: Any) -> Bracket:
        """The entries in these states."""
        return Bracket(*(np.broadcast_to(part, mask.shape)[mask] for part in self))

    def where(self, mask: Any, otherwise: Bracket) -> Bracket:
        """This one in the states of the mask, and another elsewhere."""
        return Bracket(*(np.where(mask, *pair) for pair in zip(self, otherwise, strict=True)))


def operate(name: str, *operands: Bracket) -> Bracket:
    """Apply an operator of `OPERATORS`."""
    operator = OPERATORS[name]
    if operator.associative and len(operands) > 2:
        return reduce(lambda *pair: operate(name, *pair), operands)
    plain = Bracket(np.asarray(operator.function(*(o.base for o in operands)), dtype=np.float64))
    exact = reduce(np.logical_and, (operand.exact for operand in operands))
    return plain if exact.all() else plain.where(exact, _inexactly(name, *operands))


def _inexactly(name: str, first: Bracket, *others: Bracket) -> Bracket:
    if name == "neg":
        return Bracket(-first.base, -first.high, -first.low)
    if name in ("add", "sub"):
        return _sum(first, others[0] if name == "add" else _inexactly("neg", others[0]))
    if name == "mul":
        return _product(first, others[0])
    if name in COMPARISONS:
        return _compared(name, _inexactly("sub", first, others[0]))
    if name == "where":
        chosen = others[0].where(first.base != 0, others[1])
        return chosen.where(
            first.exact, Bracket.between(*_hull([*others[0].ends, *others[1].ends]))
        )
    ends = [operand.ends for operand in (first, *others)]
    low, high = _corners(OPERATORS[name].function, *ends)
    # These are not monotone: a quotient or a power across 0, and a remainder anywhere.
    across = {"div": ends[-1], "pow": ends[0], "mod": (-1, 1)}.get(name, (0, 0))
    unknown = np.less(across[0], 0) & np.greater(across[1], 0)
    return Bracket.between(np.where(unknown, -np.inf, low), np.where(unknown, np.inf, high))


def _hull(values: list[Any]) -> tuple[Any, Any]:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _corners(function: Callable[..., Any], *ends: tuple[Any, Any]) -> tuple[Any, Any]:
    return _hull([np.asarray(function(*c), dtype=np.float64) for c in itertools.product(*ends)])


def _sum(one: Bracket, other: Bracket) -> Bracket:
    base = one.base + other.base
    share = base - one.base
    lost = (one.base - (base - share)) + (other.base - share)
    total = Bracket(base, one.low + other.low + lost, one.high + other.high + lost)
    return total.where(np.isfinite(base), Bracket(base))


def _product(one: Bracket, other: Bracket) -> Bracket:
    base = multiply(one.base, other.base)
    lost = _ROUNDING * np.abs(base) * (np.abs(one.base) != 1) * (np.abs(other.base) != 1)
    low, high = _corners(
        lambda a, b: multiply(one.base, b) + multiply(a, other.base + b), one[1:], other[1:]
    )
    plain = Bracket.between(*_corners(multiply, one.ends, other.ends))
    return Bracket(base, low - lost, high + lost).where(np.isfinite(base + low + high), plain)


def _compared(name: str, difference: Bracket) -> Bracket:
    low, high = difference.base + difference.low, difference.base + difference.high
    signs = np.sign(low), np.sign(np.clip(0.0, low, high)), np.sign(high)
    verdicts = [np.asarray(OPERATORS[name].function(sign, 0), dtype=np.float64) for sign in signs]
    return Bracket.between(*_hull(verdicts)).where(
        ~np.isnan(low + high) | np.isnan(difference.base), Bracket(0.0, 0.0, 1.0)
    )
