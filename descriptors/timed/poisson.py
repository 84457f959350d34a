"""The weights of uniformisation, for any mean.

With N the Poisson number of steps by the horizon, step k weighs P(N = k) in the law at the
horizon, and P(N > k) in what accumulates until then.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from descriptors.arrays import Vector

_DEVIATIONS = 38
"""Standard deviations. The normal density that far out is below the smallest double."""
_MARGIN = 180
"""Steps. For a small mean the tail is no normal one, and 1/180! is below the smallest double."""
_LARGEST_LISTED_MEAN = 1e9
"""Steps. Its weights take 20 MB; beyond it, only closed forms are used."""


class StepWeights:
    """The weight of each step. Steps from `stop` on have none."""

    def __init__(self, mean: float, accumulated: bool) -> None:
        self.mean, self.accumulated = mean, accumulated
        spread = _DEVIATIONS * math.sqrt(mean)
        self.first = max(math.floor(mean - spread), 0)
        self.stop = math.ceil(mean + spread) + _MARGIN if mean else 1
        self.total = mean if accumulated else 1.0

    def first_beyond(self, negligible: float) -> int:
        """A step before which all together have a `negligible` weight, by Chernoff's bound."""
        if self.accumulated or not negligible:
            return 0 if self.accumulated else self.first
        return math.floor(self.mean - math.sqrt(-2 * self.mean * math.log(negligible)))

    def at(self, step: int) -> float:
        """The weight of one step."""
        if step < self.first:
            return float(self.accumulated)
        return float(self._weights[step - self.first]) if step < self.stop else 0.0

    def after(self, step: int) -> float:
        """The weight of all later steps."""
        if step < self.first:
            return self.mean - step - 1 if self.accumulated else 1.0
        return float(self._later[step - self.first]) if step < self.stop else 0.0

    def decaying(self, step: int, decay: float) -> float:
        """The weight of this and all later steps, if each is worth ``1 - decay`` of the last."""
        if decay == 0:
            return self.at(step) + self.after(step)
        log_ratio = math.log1p(-decay)
        if self.mean > _LARGEST_LISTED_MEAN:
            exponent = -self.mean * decay - step * log_ratio
            return -math.expm1(exponent) / decay if self.accumulated else math.exp(exponent)
        start = max(step, self.first)
        chances = self._chances[start - self.first :]
        exponents = (start - step + np.arange(len(chances))) * log_ratio
        worth = -np.expm1(exponents) / decay if self.accumulated else np.exp(exponents)
        return float((chances * worth).sum())

    @cached_property
    def _chances(self) -> Vector:
        """P(N = k), built outwards from the mode, so that nothing overflows."""
        mode = math.floor(self.mean)
        above = np.cumprod(self.mean / np.arange(mode + 1, self.stop))
        below = np.cumprod(np.arange(mode, self.first, -1) / (self.mean or 1.0))
        chances = np.concatenate([below[::-1], [1.0], above])
        return chances / chances.sum()

    @cached_property
    def _weights(self) -> Vector:
        return _beyond(self._chances) if self.accumulated else self._chances

    @cached_property
    def _later(self) -> Vector:
        return _beyond(self._weights)


def _beyond(values: Vector) -> Vector:
    """The sum of what follows each entry."""
    return np.append(np.cumsum(values[:0:-1])[::-1], 0.0)
