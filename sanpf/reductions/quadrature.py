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
"""The shortest time, as a power of 2 and relative to any horizon. Before it, nothing has moved."""
_OCTAVES = 16
"""Doublings of the time that are asked for at once."""
_SPENT = 1e-170
"""Probability of survival. No slower mode can hide below it, as no answer goes lower."""
_MOST_HALVINGS = 7
"""Halvings of the step. A curve that needs more oscillates, and is left to another method."""


def mean_lifetime(survival: Measure, tol: float) -> float:
    """The integral over all times of a function that falls to 0."""
    octaves = np.arange(_FIRST_OCTAVE, _OCTAVES + 0.0)
    values = survival(2.0**octaves)
    while values[-1] > _SPENT:
        if octaves[-1] + _OCTAVES > 900:
            raise NotConverged("the chance of survival falls too slowly to be integrated")
        later = octaves[-1] + 1 + np.arange(_OCTAVES)
        octaves, values = np.append(octaves, later), np.append(values, survival(2.0**later))
    return _refined(lambda u: survival(2.0**u) * 2.0**u, octaves, values * 2.0**octaves, tol)


def integral(measure: Measure, time: float, tol: float) -> float:
    """The integral from 0 to a time."""

    def weighed(octaves: Vector) -> Vector:
        before, after = (scipy.special.expit(way * math.log(2) * octaves) for way in (1, -1))
        return np.asarray(measure(time * before) * time * before * after)

    octaves = np.arange(_FIRST_OCTAVE, -_FIRST_OCTAVE + 0.0)
    return _refined(weighed, octaves, weighed(octaves), tol)


def _refined(integrand: Measure, octaves: Vector, values: Vector, tol: float) -> float:
    """Halve the step, among the octaves that matter, until the sum stays."""
    size = np.abs(values).sum()
    matter = np.flatnonzero(np.abs(values) > 1e-3 * tol * size)
    if not len(matter):
        return 0.0
    if matter[0] == 0:
        raise NotConverged("the rates are too fast for this unit of time")
    first, last = octaves[matter[0] - 1], octaves[matter[-1]] + 1
    total, step = values.sum(), 1.0
    for _ in range(_MOST_HALVINGS):
        between = integrand(np.arange(first + step / 2, last, step)).sum() * step
        if abs(between - total) <= tol * size:
            return math.log(2) * float(total + between) / 2
        total, step = (total + between) / 2, step / 2
    raise NotConverged("the integral over time does not settle")
