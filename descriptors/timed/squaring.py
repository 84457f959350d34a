"""A small chain at a huge horizon: uniformisation over a tiny time, then repeated squaring.

Every matrix is non-negative and its rows are scaled back to sum 1, so nothing cancels and
rounding does not build up.
"""

from __future__ import annotations

import math

import numpy as np

from descriptors import costs
from descriptors.arrays import Vector
from descriptors.descriptor import Descriptor
from descriptors.runtime.machine import single_threaded_blas

_LARGEST = 3000
"""States. A dense matrix of this size takes 72 MB, and a product about two seconds."""
FEWEST_STEPS = 2000
"""Steps. Fewer take milliseconds, and plain steps keep the rarest long paths exactly."""
_LONGEST_PATH = 40
"""States. The series of a chain of so few has as many more terms, which still cost nothing."""
_MANY_TIMES = 8
"""Times. Weighing plain steps for more takes longer than squaring a tiny matrix."""
_FIRST_MEAN = 1 / 16
"""Poisson steps in the first interval, so that a short series is exact to rounding."""
_TERMS = 14
"""Terms of that series. The next would weigh (1/16)^15 / 15!, or 1e-30."""


def seconds(descriptor: Descriptor, steps: Vector) -> float:
    """The estimated time of squaring, which serves all these numbers of steps at once."""
    count = descriptor.shape[0]
    products = math.log2(steps.max(initial=0) + 1) + _terms(count) + 4
    return products * costs.dense_product_seconds(count) * (1 + len(steps) / count)


def is_quicker(descriptor: Descriptor, steps: Vector) -> bool:
    """Whether squaring beats taking these numbers of steps."""
    count, most = descriptor.shape[0], steps.max(initial=0)
    if count > _LARGEST or descriptor.comm.size > 1:
        return False
    if is_always_exact(descriptor) and len(steps) >= _MANY_TIMES:
        return True
    stepping = most * costs.product_seconds(descriptor.layout.transitions)
    return bool(most >= FEWEST_STEPS and seconds(descriptor, steps) < stepping)


def is_always_exact(descriptor: Descriptor) -> bool:
    """Whether its series has the longest path without a cycle, and so suits short times too."""
    return descriptor.shape[0] <= _LONGEST_PATH


def _terms(count: int) -> int:
    return _TERMS + count * (count <= _LONGEST_PATH)


@single_threaded_blas()
def propagated(
    descriptor: Descriptor,
    leak: Vector | None,
    rate: float,
    steps: Vector,
    vector: Vector,
    backward: bool,
    accumulated: bool,
) -> Vector:
    """For each t = steps / rate, the row ``vector @ exp(Qt)``, or if `backward` the other product.

    If `accumulated`, it is the sum of that over the steps. Each time is a sum of powers of 2 and
    a rest, so all the times share one series of squares.
    """
    count = descriptor.shape[0]
    step = np.zeros((count + 1, count + 1))
    step[:count, :count] = descriptor.layout.rates().toarray() / rate
    step[:count, count] = 0.0 if leak is None else leak / rate
    np.fill_diagonal(step, 1 - step.sum(axis=1))
    units, rests = np.divmod(steps / _FIRST_MEAN, 1.0)
    terms = np.arange(_terms(count) + 1)
    means = _FIRST_MEAN * np.append(rests, 1.0)[:, None]
    chances = np.exp(-means) * np.cumprod(np.where(terms, means / np.maximum(terms, 1), 1), axis=1)
    later = np.cumsum(chances[:, :0:-1], axis=1)[:, ::-1]
    weights = np.pad(later, ((0, 0), (0, 1))) if accumulated else chances

    def applied(rows: Vector, matrix: Vector) -> Vector:
        return rows @ (matrix.T if backward else matrix)

    matrix, power, images = np.zeros_like(step), np.eye(count + 1), []
    for chance in chances[-1]:
        images.append(applied(np.append(vector, 0.0), power))
        matrix += chance * power
        power = power @ step
    found = weights @ np.array(images)
    found, unit = found[:-1], found[-1]
    while units.any():
        units, is_set = np.divmod(units, 2.0)
        rows = np.flatnonzero(is_set)
        found[rows] = applied(found[rows], matrix) + (unit if accumulated else 0.0)
        if units.any():
            unit = unit + applied(unit, matrix)
            matrix = matrix @ matrix
            matrix /= matrix.sum(axis=1, keepdims=True)
    return found[:, :count]
