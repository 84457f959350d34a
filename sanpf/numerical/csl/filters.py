"""PRISM's filters, which sum up a formula's values in a set of states."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from descriptors.arrays import Indices, Vector
from descriptors.timed.backward import Mask
from sanpf.errors import ModelError, TooClose, TooLarge

from .intervals import Bracket, operate


def filtered(
    operator: str, values: Bracket, states: Bracket, weights: Vector, columns: Iterable[Vector]
) -> Bracket:
    """The filter's value. Each state counts as its weight, and the `columns` put them in order."""
    size = len(weights)
    everywhere = np.ones(size, dtype=bool)
    if operator == "forall":
        broken = filtered("exists", operate("not", values), states, weights, columns)
        return operate("not", broken)
    if operator in ("exists", "count"):
        ends = operate("and", values, states).select(everywhere).ends
        return Bracket.between(
            *(weights[e != 0].sum() if operator == "count" else e.max() for e in ends)
        )
    chosen = members(states, size)
    count = weights[chosen].sum()
    if operator in ("sum", "avg", "mean") and count == np.inf:
        raise TooLarge(f"the filter '{operator}' is over more states than a double can count")
    if operator == "sum" and not count:
        return Bracket(0.0)
    if not count or (operator == "state" and count > 1):
        needed = "exactly one" if operator == "state" else "at least one"
        raise ModelError(f"the filter '{operator}' needs {needed} state, but {count:,.0f} meet it")
    if operator == "first":
        chosen = np.arange(size) == in_order(chosen, columns)[0]
    if operator in ("max", "argmax"):
        least = filtered(
            operator.replace("max", "min"), operate("neg", values), states, weights, ()
        )
        return operate("neg", least) if operator == "max" else least
    own = values.select(chosen)
    if operator == "min":
        return _least(own)
    if operator == "argmin":
        return _lowest(values, chosen)
    whole = count if operator in ("avg", "mean") else 1
    total = Bracket(*((part * weights[chosen]).sum() / whole for part in own))
    return total if np.isfinite(total.base) else Bracket(total.base)


def members(states: Bracket, size: int) -> Mask:
    """The states that meet a condition, which must be sure."""
    if not np.all(states.exact):
        raise TooClose("the states of a filter are too close to call")
    return np.broadcast_to(states.base != 0, size)


def in_order(chosen: Mask, columns: Iterable[Vector]) -> Indices:
    """The numbers of some states, sorted by the columns."""
    numbers = np.flatnonzero(chosen)
    keys = [column[numbers] for column in columns]
    return numbers[np.lexsort([numbers, *reversed(keys)])]


def _least(values: Bracket) -> Bracket:
    base = values.base[np.argmin(values.middle)]
    if not np.isfinite(base):
        return Bracket(base)
    above = values.base - base
    return Bracket(base, (above + values.low).min(), (above + values.high).min())


def _lowest(values: Bracket, chosen: Mask) -> Bracket:
    """Where the value is at most that of every other chosen state."""
    best = np.flatnonzero(chosen)[np.argmin(values.select(chosen).middle)]
    is_best = np.arange(len(chosen)) == best
    verdict = operate("le", values, _least(values.select(chosen)))
    if (rivals := chosen & ~is_best).any():
        verdict = operate("le", values, _least(values.select(rivals))).where(is_best, verdict)
    else:
        verdict = Bracket(1.0)
    return verdict.where(chosen, Bracket(0.0))
