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

from .poisson import StepWeights

_LARGEST = 3000
"""States. A dense matrix of this size takes 72 MB, and a product about two seconds."""
_FEWEST_STEPS = 2000
"""Steps. Fewer take milliseconds, and plain steps keep the rarest long paths exactly."""
_FIRST_MEAN = 1 / 16
"""Poisson steps in the first interval, so that a short series is exact to rounding."""
_TERMS = 14
"""Terms of that series. The next would weigh (1/16)^15 / 15!, or 1e-30."""


def seconds(descriptor: Descriptor, steps: Vector) -> float:
    """The estimated time of squaring for each of these numbers of steps."""
    products = (np.log2(steps + 1) + _TERMS + 4).sum()
    return float(products * costs.dense_product_seconds(descriptor.shape[0]))


def is_quicker(descriptor: Descriptor, steps: Vector) -> bool:
    """Whether squaring for each of these numbers of steps beats taking them."""
    count, most = descriptor.shape[0], steps.max(initial=0)
    if count > _LARGEST or descriptor.comm.size > 1 or most < _FEWEST_STEPS:
        return False
    stepping = most * costs.product_seconds(descriptor.layout.transitions)
    return bool(seconds(descriptor, steps) < stepping)


@single_threaded_blas()
def exponential(
    descriptor: Descriptor, leak: Vector | None, rate: float, steps: float, reward: Vector
) -> tuple[Vector, Vector]:
    """exp(Qt), and from each state the reward accumulated by then, for t = steps / rate."""
    count = descriptor.shape[0]
    step = np.zeros((count + 1, count + 1))
    step[:count, :count] = descriptor.layout.rates().toarray() / rate
    step[:count, count] = 0.0 if leak is None else leak / rate
    np.fill_diagonal(step, 1 - step.sum(axis=1))
    squarings = max(math.ceil(math.log2(max(steps, _FIRST_MEAN) / _FIRST_MEAN)), 0)
    mean = math.ldexp(steps, -squarings)
    instant, accumulated = StepWeights(mean, False), StepWeights(mean, True)
    power, earning = np.eye(count + 1), np.append(reward, 0.0) / rate
    matrix, earned = np.zeros_like(step), np.zeros(count + 1)
    for term in range(_TERMS + 1):
        matrix += instant.at(term) * power
        earned += accumulated.at(term) * (power @ earning)
        power = power @ step
    for _ in range(squarings):
        earned += matrix @ earned
        matrix = matrix @ matrix
        matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix[:count, :count], earned[:count]
