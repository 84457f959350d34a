"""Distributions of values that read different factors, and how to combine them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from descriptors.arrays import totals
from sanpf.model.expressions.operators import COMPARISONS, OPERATORS, multiply
from sanpf.productform.terms.shapes import Floats, Integers

from .convolution import Constraint
from .factors import MOST_ROWS, Factor, check_rows

_MOST_PRODUCTS = 4e9
"""Multiplications of one convolution: about a second."""


class Charges(NamedTuple):
    """The partial sums of some rows under one constraint, and the weights of its totals."""

    totals: Integers
    ties: Sequence[np.ndarray]


class Distribution(NamedTuple):
    """Values of something that reads `factors`, with weights, and charges by constraint."""

    factors: frozenset[Factor]
    value: Floats
    weight: Floats
    charges: dict[Constraint, Charges]

    def take(self, rows: np.ndarray) -> Distribution:
        """Some of its rows."""
        charges = {key: Charges(own.totals[rows], own.ties) for key, own in self.charges.items()}
        return Distribution(self.factors, self.value[rows], self.weight[rows], charges)

    def closed(self, newcomers: frozenset[Factor]) -> Distribution:
        """With the ties applied of the sums that these factors have completed, and those at 0."""
        weight, charges = self.weight, dict(self.charges)
        for constraint, (partial, ties) in self.charges.items():
            for axis in {axis for new in newcomers for axis in constraint.axes_of.get(new, ())}:
                on = constraint.factors_on[axis]
                if on <= self.factors and (newcomers == self.factors or not on <= newcomers):
                    weight, partial = multiply(weight, ties[axis][partial[:, axis]]), partial.copy()
                    partial[:, axis] = 0
            charges[constraint] = Charges(partial, ties)
        return self._replace(weight=weight, charges=charges)


NOTHING = Distribution(frozenset(), np.zeros(1), np.ones(1), {})


def joined(
    left: Distribution, right: Distribution, combine: Callable[[Floats, Floats], Floats]
) -> Distribution:
    """Every pair of rows that the constraints allow."""
    check_rows(len(left.value) * len(right.value))
    with np.errstate(all="ignore"):
        value = np.asarray(combine(left.value[:, None], right.value[None]), dtype=float).ravel()
    weight, charges = multiply(left.weight[:, None], right.weight).ravel(), {}
    kept = np.ones(len(value), dtype=bool)
    for constraint, (_, ties) in {**left.charges, **right.charges}.items():
        one, other = (
            rows.charges[constraint].totals
            if constraint in rows.charges
            else np.zeros((len(rows.value), len(ties)), dtype=np.int64)
            for rows in (left, right)
        )
        check_rows(len(value) * len(ties) / 3)
        charges[constraint] = Charges((one[:, None] + other).reshape(len(value), -1), ties)
        kept &= constraint.fits(charges[constraint].totals)
    joint = Distribution(left.factors | right.factors, value, weight, charges)
    joint = joint if kept.all() else joint.take(kept)
    return joint.closed(right.factors) if left.charges and right.charges else joint


def merged(rows: Distribution) -> Distribution:
    """Add up the rows that are alike in value and charges."""
    same = (rows.value == rows.value[0]).all()
    key = np.zeros(len(rows.value), np.int64) if same else np.unique_inverse(rows.value)[1]
    for constraint, (partial, _) in rows.charges.items():
        for axis in np.flatnonzero(partial.any(axis=0)).tolist():
            key = key * constraint.shape[axis] + partial[:, axis]
            if key.max() > max(len(key), 100_000):
                key = np.unique_inverse(key)[1]
    last = np.full(key.max() + 1, -1)
    last[key] = np.arange(len(key))
    merged = rows.take(last[last >= 0])
    return merged._replace(weight=totals(key, rows.weight, len(last))[last >= 0])


def applied(name: str, left: Distribution, right: Distribution | None = None) -> Distribution:
    """The distribution of an operator's value on independent operands."""
    function = OPERATORS[name].function
    if right is None:
        with np.errstate(all="ignore"):
            return left._replace(value=np.asarray(function(left.value), dtype=float))
    if name in ("add", "sub", *COMPARISONS) and len(left.value) * len(right.value) > 10_000:
        total = _convolved(left, right if name == "add" else right._replace(value=-right.value))
        if total is not None:
            compared = name in COMPARISONS
            return total._replace(value=function(total.value, 0) * 1.0) if compared else total
    return joined(left, right, function)


def _convolved(left: Distribution, right: Distribution) -> Distribution | None:
    """The distribution of a sum of whole numbers, or None if that is not what they are."""
    spans = [float(np.ptp(rows.value)) + 1 for rows in (left, right)]
    whole = all((rows.value % 1 == 0).all() and not rows.charges for rows in (left, right))
    if not (whole and spans[0] * spans[1] <= _MOST_PRODUCTS and max(spans) <= MOST_ROWS):
        return None
    one, other = (
        np.bincount((rows.value - rows.value.min()).astype(np.int64), rows.weight)
        for rows in (left, right)
    )
    weight = np.convolve(one, other).astype(float)
    value = left.value.min() + right.value.min() + np.arange(len(weight))
    return Distribution(left.factors | right.factors, value, weight, {}).take(weight > 0)
