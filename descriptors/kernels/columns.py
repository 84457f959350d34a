"""Loops of a coarse correction for -Q h = e."""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import kernel

U = np.uint64


@kernel
def relax(start: Any, target: Any, rate: Any, exits: Any, e: Any, h: Any, left: Any) -> None:
    """A Gauss-Seidel sweep there and back, in place; then e + Q h, if `left` has room for it."""
    count = len(h)
    for step in range(2 * count + len(left)):
        state = U(step if step < count else abs(2 * count - 1 - step) - (step >= 2 * count))
        total = e[state]
        for entry in range(U(start[state]), U(start[state + U(1)])):
            total += rate[entry] * h[U(target[entry])]
        if step < 2 * count:
            h[state] = total / exits[state]
        else:
            left[state] = total - exits[state] * h[state]


@kernel
def restrict(aggregate: Any, weights: Any, e: Any, drift: Any, sums: Any) -> None:
    """Add each state's weighted ``e + drift`` to the sum of its aggregate."""
    for state in range(len(aggregate)):
        sums[U(aggregate[state])] += weights[state] * (e[state] + drift[state])


@kernel
def prolong(aggregate: Any, change: Any, h: Any) -> None:
    """Add to each state the change of its aggregate."""
    for state in range(len(aggregate)):
        h[state] += change[U(aggregate[state])]
