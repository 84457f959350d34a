"""Restarted GMRES on Gauss-Seidel sweeps, for a regular system.

The unknowns are scaled by the size of the solution, so the smallest entries converge too. It needs
no stationary law, but whole vectors, and some hundred of them.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, gcrotmk, lgmres

from descriptors.arrays import Vector
from descriptors.errors import NotConverged
from descriptors.runtime.machine import single_threaded_blas

from .system import System

_MOST_SWEEPS = 2000
"""Sweeps for a first guess. They only have to find each value's order of magnitude."""
_CYCLE = 15
"""Krylov steps between restarts. As many directions are kept, which triples the memory."""
_MOST_CYCLES = 40
"""Restarts in one correction. The next correction has better scales."""


class Gmres:
    """A `Corrector` that gives up after a `budget` of sweeps, over all its solves."""

    is_direct = False

    def __init__(self, system: System, budget: float) -> None:
        self.system, self.budget = system, budget

    @single_threaded_blas()
    def solve(self, b: Vector, reduction: float, scale: Vector | None = None) -> Vector:
        """x. Without a `scale`, b must be positive, and x is only a first guess."""
        if scale is None:
            return self._first_guess(b)
        zero = np.zeros(len(b))
        right = self._swept(b, zero.copy()) / scale
        size = np.abs(right).max() or 1.0
        right /= size
        operator = LinearOperator(
            (len(b),) * 2, lambda u: u - self._swept(zero, u * scale) / scale, dtype=float
        )
        # The first keeps slow modes best, but may diverge once it has found all that there are.
        for solver in (partial(gcrotmk, m=_CYCLE), lgmres):
            with np.errstate(all="ignore"), suppress(ValueError):
                found = solver(operator, right, rtol=reduction, maxiter=_MOST_CYCLES)[0]
                if np.linalg.norm(operator @ found - right) <= np.linalg.norm(right):
                    step: Vector = found * size * scale
                    return step
        raise NotConverged("GMRES broke down on the values from every state")

    def _first_guess(self, b: Vector) -> Vector:
        x: Vector = b / -self.system.descriptor.diagonal()
        for _ in range(_MOST_SWEEPS):
            ceiling = 1.2 * x
            if (self._swept(b, x) < ceiling).all():
                break
        return x

    def _swept(self, b: Vector, x: Vector) -> Vector:
        """x, after a sweep in place."""
        self.budget -= 1
        if self.budget < 0:
            raise NotConverged("sweeps took longer than state reduction would")
        # A Krylov step that diverged must not leave NaN in the scratch space of the next.
        self.system.sweep(b, x, np.zeros(len(x)))
        return x
