"""State reduction on a narrow band, with a few states, the *hubs*, outside it.

``band[i, width + j - i]`` is the rate from i to j. ``to_hubs[i, h]`` is the rate from i to hub h,
with the hubs' own rows last, and ``from_hubs[j, h]`` is that from hub h to j.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .jit import inline, kernel

U = np.uint64
_RANGE = 2.0**100
"""A factor. A fraction further than this from 1 gets a new exponent, long before it overflows."""


@kernel
def remove(band: Any, to_hubs: Any, from_hubs: Any, least: float) -> bool:
    """Remove the band's states, and leave each one's shares in place of the rates into it.

    The diagonal takes the rate at which each is left. False if one is below `least`.
    """
    count, width, hubs = len(band), band.shape[1] // 2, to_hubs.shape[1]
    for state in range(count):
        later, row, leaving = min(width, count - 1 - state), band[state, width + 1 :], 0.0
        for step in range(U(later)):
            leaving += row[step]
        for hub in range(U(hubs)):
            leaving += to_hubs[state, hub]
        if not least < leaving < np.inf:
            return False
        band[state, width] = leaving
        for gap in range(1, later + 1):
            other = band[state + gap, width - gap :]
            if other[0]:
                share = other[0] = other[0] / leaving
                for step in range(U(later)):
                    other[step + U(1)] += share * row[step]
                for hub in range(U(hubs)):
                    to_hubs[state + gap, hub] += share * to_hubs[state, hub]
        for source in range(hubs):
            if from_hubs[state, source]:
                share = from_hubs[state, source] = from_hubs[state, source] / leaving
                for gap in range(later):
                    from_hubs[state + 1 + gap, source] += share * row[gap]
                for hub in range(U(hubs)):
                    to_hubs[count + source, hub] += share * to_hubs[state, hub]
    return True


@inline
def _added(total: float, power: int, term: float, exponent: int) -> tuple[float, int]:
    if exponent == power or term == 0:
        return total + term, power
    term, extra = math.frexp(term)
    total, own = math.frexp(total)
    exponent, power = exponent + extra, power + own
    top = exponent if total == 0 else max(power, exponent)
    return math.ldexp(total, power - top) + math.ldexp(term, exponent - top), top


@kernel
def restore(band: Any, from_hubs: Any, fraction: Any, exponent: Any) -> None:
    """Put the band's states back, last first, after the hubs, as ``fraction * 2**exponent``."""
    count, width = len(band), band.shape[1] // 2
    for state in range(count - 1, -1, -1):
        total, power = 0.0, exponent[state + 1]
        for gap in range(1, min(width, count - 1 - state) + 1):
            term = fraction[state + gap] * band[state + gap, width - gap]
            total, power = _added(total, power, term, exponent[state + gap])
        for hub in range(from_hubs.shape[1]):
            term = fraction[count + hub] * from_hubs[state, hub]
            total, power = _added(total, power, term, exponent[count + hub])
        # Neighbours share an exponent where they can, which spares them all scaling.
        shared = math.ldexp(total, power - exponent[state + 1])
        if 1 / _RANGE < shared < _RANGE:
            fraction[state], exponent[state] = shared, exponent[state + 1]
        else:
            fraction[state], extra = math.frexp(total)
            exponent[state] = power + extra


@kernel
def forward_substitute(band: Any, from_hubs: Any, reward: Any) -> None:
    """Credit each removed state's reward to the later states that lead to it."""
    count, width = len(band), band.shape[1] // 2
    for state in range(count):
        for gap in range(1, min(width, count - 1 - state) + 1):
            reward[state + gap] += band[state + gap, width - gap] * reward[state]
        for hub in range(from_hubs.shape[1]):
            reward[count + hub] += from_hubs[state, hub] * reward[state]


@kernel
def back_substitute(band: Any, to_hubs: Any, value: Any) -> None:
    """Turn those rewards into totals, last first. The hubs' are totals by now."""
    count, width = len(band), band.shape[1] // 2
    for state in range(count - 1, -1, -1):
        total = value[state]
        for gap in range(1, min(width, count - 1 - state) + 1):
            total += band[state, width + gap] * value[state + gap]
        for hub in range(to_hubs.shape[1]):
            total += to_hubs[state, hub] * value[count + hub]
        value[state] = total / band[state, width]
