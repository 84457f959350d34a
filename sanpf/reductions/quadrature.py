"""Integrals over time of a chain's measures, by the trapezoidal rule on a logarithmic scale.

Such a measure is a sum of exponentials, whose rates may lie many decades apart. On that scale each
is the same smooth bump, and each halving of the step doubles the digits that are right.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy

from descriptors.arrays import Vector
from sanpf.errors import NotConverged

Measure = Callable[[Vector], Vector]

_FIRST_OCTAVE = -64
"""The shortest time, as a power of 2, and of a horizon below 1. Before it, nothing has moved."""
_OCTAVES = 16
"""Doublings of the time that are asked for at once."""
_SPENT = 1e-170
"""Probability of survival. No slower mode can hide below it, as no answer goes lower."""
_MOST_HALVINGS = 7
"""Halvings of the step. A curve that needs more oscillates, and is left to another method."""
_WIDTHS = 6
"""Of the narrowest peak, in a first step of octaves. Some sample then has a tenth of its height."""
_TOO_FAST = "the rates are too fast for this unit of time"


def mean_lifetime(survival: Measure, tol: float) -> float:
    """The integral over all times of a function that falls to 0."""
    octaves = np.arange(_FIRST_OCTAVE, _OCTAVES + 0.0)
    values = survival(2.0**octaves)
    if not values[0] and survival(np.zeros(1))[0]:
        raise NotConverged(_TOO_FAST)
    while values[-1] > _SPENT:
        if octaves[-1] + _OCTAVES > 900:
            raise NotConverged("the chance of survival falls too slowly to be integrated")
        later = octaves[-1] + 1 + np.arange(_OCTAVES)
        octaves, values = np.append(octaves, later), np.append(values, survival(2.0**later))
    return _refined(lambda u: survival(2.0**u) * 2.0**u, octaves, values * 2.0**octaves, tol)


def integral(measure: Measure, time: float, states: float, tol: float) -> float:
    """The integral from 0 to a time, of a mean over parts with so many `states` in all.

    It may have a peak anywhere. No time within n states is less variable than Erlang's (Aldous and
    Shepp, 1987), so a peak's relative width is 1/√n or more, and the first samples are that close.
    """

    def weighed(octaves: Vector) -> Vector:
        after = scipy.special.expit(-math.log(2) * octaves)
        times = np.exp(math.log(time) - np.logaddexp(0, -math.log(2) * octaves))
        return np.asarray(measure(times) * times * after)

    if not time:
        return 0.0
    if not (halvings := math.log2(math.sqrt(states) / _WIDTHS)) <= _MOST_HALVINGS:
        raise NotConverged("the parts have too many states for an integral over time")
    step, first = 2.0 ** -max(math.ceil(halvings), 0), _FIRST_OCTAVE - max(math.frexp(time)[1], 0)
    octaves = np.arange(first, -_FIRST_OCTAVE, step)
    return _refined(weighed, octaves, weighed(octaves), tol)


def _refined(integrand: Measure, octaves: Vector, values: Vector, tol: float) -> float:
    """Halve the step, among the octaves that matter, until the sum stays."""
    step = float(octaves[1] - octaves[0])
    values = values * step
    size = np.abs(values).sum()
    matter = np.flatnonzero(np.abs(values) > 1e-3 * tol * size)
    if not len(matter):
        return 0.0
    if matter[0] == 0:
        raise NotConverged(_TOO_FAST)
    first, last, total = octaves[matter[0] - 1], octaves[matter[-1]] + step, values.sum()
    for _ in range(_MOST_HALVINGS):
        between = integrand(np.arange(first + step / 2, last, step)).sum() * step
        if abs(between - total) <= tol * size:
            return math.log(2) * float(total + between) / 2
        total, step = (total + between) / 2, step / 2
    raise NotConverged("the integral over time does not settle")
