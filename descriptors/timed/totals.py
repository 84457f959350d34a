"""The reward earned before a region is left, from each of its states: v with -Q v = r ≥ 0.

State reduction finds it without subtraction. The answer of an iterative solver is refined and then
proved: (-Q)⁻¹ is not negative, so any w with -Q w ≥ |r + Q v| bounds the error of v in each state.
"""

from __future__ import annotations

import numpy as np

from descriptors.adjoint.correctors import Correctors
from descriptors.adjoint.system import Corrector, System
from descriptors.arrays import Vector, two_sum
from descriptors.descriptor import Descriptor
from descriptors.errors import NotConverged, TooLarge
from descriptors.runtime.machine import require_memory, single_threaded_blas
from descriptors.settings import FLOOR, Settings

from .resolvent import ExplicitChain

_MOST_ROUNDS = 12
"""Corrections. One that converges gains about `_REDUCTION`, so a few are enough."""
_REDUCTION = 1e-7
"""Share of the residual that one correction leaves."""
_NEARLY_CONVERGED = 1e-5
"""Relative change. What a correction of this size leaves is worth trying to prove."""
_ROUNDING = 1e-15
"""Relative to the size of its terms, the rounding of a residual."""
_FINEST = 1e-25
"""Share of a state's outflow. A value held as two doubles leaves a far smaller residual."""


def totals_until_leaving(
    part: Descriptor, leak: Vector, rates: Vector, settings: Settings
) -> Vector:
    """v, with a relative error within `tol` in each state. Every state must lead to the `leak`."""
    require_memory(80 * part.layout.transitions + 900 * part.own_size, "a solve from every state")
    chain = ExplicitChain(part.layout.rates(), leak, backward=True)
    if not chain.rates.nnz:
        return rates / leak
    flops = 2 * chain.size * chain.width() ** 2
    correctors = Correctors(System(part, lambda: chain.rates, chain.drift, leak, flops=flops))
    while corrector := correctors.current():
        try:
            if not corrector.is_direct:
                return _Refinement(chain, corrector).proved(rates, -part.diagonal(), settings.tol)
            if np.isfinite(totals := corrector.solve(rates, _REDUCTION)).all():
                return totals
            raise NotConverged("the region is left too rarely for double precision")
        except (NotConverged, TooLarge) as failure:
            correctors.discard(failure)
    raise correctors.failure()


class _Refinement:
    """Iterative refinement. A solution is two doubles a state, so stiffness costs no digits."""

    def __init__(self, chain: ExplicitChain, corrector: Corrector) -> None:
        self.chain, self.corrector = chain, corrector

    @single_threaded_blas()
    def proved(self, rates: Vector, exits: Vector, tol: float) -> Vector:
        rates = np.maximum(rates, FLOOR * exits)
        value, rest = self.corrector.solve(rates, _REDUCTION), np.zeros(self.chain.size)
        for _ in range(_MOST_ROUNDS):
            residual, rounding = self._residual(rates, value, rest)
            value, rest, change = self._corrected(value, rest, residual)
            if change < _NEARLY_CONVERGED:
                residual, rounding = self._residual(rates, value, rest)
                slack = np.abs(residual) + rounding + _FINEST * exits * value
                if (self._bound(slack, value) <= tol * value).all():
                    return value
        raise NotConverged("sweeps could not prove the values from every state")

    def _bound(self, slack: Vector, scale: Vector) -> Vector:
        """A vector w with -Q w ≥ slack."""
        bound = np.zeros(self.chain.size)
        wanted = 2 * slack
        residual, rest = wanted, bound
        for _ in range(_MOST_ROUNDS // 3):
            bound, rest = two_sum(bound, rest + self.corrector.solve(residual, _REDUCTION, scale))
            residual, rounding = self._residual(wanted, bound, rest)
            if (wanted - residual - rounding >= slack).all():
                return bound
        return np.full(self.chain.size, np.inf)

    def _residual(self, rates: Vector, value: Vector, rest: Vector) -> tuple[Vector, Vector]:
        """r + Q v, and a bound on its rounding error."""
        (first, size), (second, more) = map(self.chain.drift_and_size, (value, rest))
        return rates + first + second, _ROUNDING * (rates + size + more)

    def _corrected(
        self, value: Vector, rest: Vector, residual: Vector
    ) -> tuple[Vector, Vector, float]:
        step = np.maximum(self.corrector.solve(residual, _REDUCTION, value), -0.99 * value)
        return *two_sum(value, rest + step), float(np.abs(step / value).max())
