"""The Poisson equation of an explicit chain, by state reduction."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array, diags_array

from descriptors.arrays import Vector
from descriptors.solvers.columns import Columns


class Rooted:
    """h is what e, less its mean, earns before the likeliest state of `law` is reached.

    Any states past those of `law` are instants, such as the one that a restart passes through.
    """

    def __init__(self, rates: csr_array, law: Vector, max_flops: float = math.inf) -> None:
        states, self._root = np.arange(rates.shape[0]), int(law.argmax())
        self._others, self._onwards = 1.0 * (states != self._root), rates[[self._root]]
        leak = (rates.data.max(initial=0) or 1.0) * (1 - self._others)
        self._columns = Columns(csr_array(diags_array(self._others) @ rates), leak, max_flops)
        self._clock = (states < len(law)).astype(np.float64)
        self._cycle = self._in_a_cycle(self._clock)

    def solve(self, e: Vector) -> Vector:
        """h, as long as e."""
        reward = np.append(e, np.zeros(len(self._clock) - len(e)))
        with np.errstate(all="ignore"):
            reward -= self._in_a_cycle(reward) / self._cycle * self._clock
            return self._columns.totals(reward * self._others)[: len(e)]

    def _in_a_cycle(self, reward: Vector) -> float:
        onwards = self._onwards @ self._columns.totals(reward * self._others)
        return float(reward[self._root] + onwards[0])
