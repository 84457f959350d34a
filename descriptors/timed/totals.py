"""The reward earned before a region is left, from each of its states: v with -Q v = r ≥ 0.

Small and thin chains are solved without subtraction, by state reduction.

Other chains are solved by restarted GMRES on Gauss-Seidel sweeps, and the answer is then proved:
(-Q)⁻¹ is not negative, so any w with -Q w ≥ |r + Q v| bounds the error of v in each state.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, gcrotmk, lgmres

from descriptors.arrays import Vector, two_sum
from descriptors.costs import FLOP, KRYLOV_STATE, LAST_RESORT_FLOPS, QUICK_FLOPS
from descriptors.descriptor import COMPILE_ABOVE, Descriptor
from descriptors.errors import NotConverged, TooLarge
from descriptors.runtime.machine import require_memory, single_threaded_blas
from descriptors.settings import FLOOR, Settings
from descriptors.solvers.columns import Columns

from .resolvent import ExplicitChain

_MOST_SWEEPS = 2000
"""Sweeps for a first guess. They only have to find each value's order of magnitude."""
_MOST_ROUNDS = 12
"""Corrections. One that converges gains about `_GAIN`, so a few are enough."""
_CYCLE = 15
"""Krylov steps between restarts. As many directions are kept, which triples the memory."""
_MOST_CYCLES = 40
"""Restarts in one correction. The next correction has better scales."""
_GAIN = 1e-7
"""Share of the residual that one correction leaves."""
_NEARLY_SETTLED = 1e-5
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
    if chain.size <= COMPILE_ABOVE or flops <= QUICK_FLOPS:
        with suppress(TooLarge, NotConverged):
            return _by_reduction(chain, rates, QUICK_FLOPS)
    # Sweeps get about the time that the reduction would take, if that is at hand.
    steps = max(flops, QUICK_FLOPS) * FLOP / (chain.size * KRYLOV_STATE)
    try:
        sweeps = _Corrections(part, chain, steps if flops <= LAST_RESORT_FLOPS else np.inf)
        return sweeps.proved(rates, settings.tol)
    except NotConverged as failure:
        try:
            return _by_reduction(chain, rates, LAST_RESORT_FLOPS)
        except (TooLarge, NotConverged) as second:
            raise NotConverged(f"no trustworthy answer: {failure}; {second}") from None


def _by_reduction(chain: ExplicitChain, rates: Vector, flops: float) -> Vector:
    totals = Columns(chain.rates, chain.leak, flops).totals(rates)
    if not np.isfinite(totals).all():
        raise NotConverged("the region is left too rarely for double precision")
    return totals


class _Corrections:
    """Iterative refinement. A solution is two doubles a state, so stiffness costs no digits."""

    def __init__(self, part: Descriptor, chain: ExplicitChain, steps: float) -> None:
        self.chain, self.exits, self.steps = chain, -part.diagonal(), steps
        self.engine = part.column_engine

    @single_threaded_blas()
    def proved(self, rates: Vector, tol: float) -> Vector:
        rates = np.maximum(rates, FLOOR * self.exits)
        value, rest = self._guess(rates), np.zeros(self.chain.size)
        for _ in range(_MOST_ROUNDS):
            residual, doubt = self._residual(rates, value, rest)
            value, rest, change = self._corrected(value, rest, residual)
            if change < _NEARLY_SETTLED:
                residual, doubt = self._residual(rates, value, rest)
                slack = np.abs(residual) + doubt + _FINEST * self.exits * value
                if (self._bound(slack, value) <= tol * value).all():
                    return value
        raise NotConverged("sweeps could not prove the values from every state")

    def _bound(self, slack: Vector, scale: Vector) -> Vector:
        """A vector w with -Q w ≥ slack."""
        bound = np.zeros(self.chain.size)
        wanted = 2 * slack
        residual, rest = wanted, bound
        for _ in range(_MOST_ROUNDS // 3):
            bound, rest = two_sum(bound, rest + self._correction(residual, scale))
            residual, doubt = self._residual(wanted, bound, rest)
            if (wanted - residual - doubt >= slack).all():
                return bound
        return np.full(self.chain.size, np.inf)

    def _residual(self, rates: Vector, value: Vector, rest: Vector) -> tuple[Vector, Vector]:
        """r + Q v, and a bound on its rounding."""
        (first, size), (second, more) = self.chain.slopes(value), self.chain.slopes(rest)
        return rates + first + second, _ROUNDING * (rates + size + more)

    def _corrected(
        self, value: Vector, rest: Vector, residual: Vector
    ) -> tuple[Vector, Vector, float]:
        step = np.maximum(self._correction(residual, value), -0.99 * value)
        return *two_sum(value, rest + step), float(np.abs(step / value).max())

    def _correction(self, residual: Vector, scale: Vector) -> Vector:
        """About (-Q)⁻¹ residual, with errors in proportion to the `scale`."""
        nothing = np.zeros(self.chain.size)
        right = self._swept(nothing, residual) / scale
        size = np.abs(right).max() or 1.0
        right /= size
        operator = LinearOperator(
            (self.chain.size,) * 2,
            lambda u: u - self._swept(u * scale, nothing) / scale,
            dtype=float,
        )
        # The first keeps slow modes best, but may diverge once it has found all that there are.
        for solver in (partial(gcrotmk, m=_CYCLE), lgmres):
            with np.errstate(all="ignore"), suppress(ValueError):
                found = solver(operator, right, rtol=_GAIN, maxiter=_MOST_CYCLES)[0]
                if np.linalg.norm(operator @ found - right) <= np.linalg.norm(right):
                    step: Vector = found * size * scale
                    return step
        raise NotConverged("GMRES broke down on the values from every state")

    def _guess(self, rates: Vector) -> Vector:
        value = rates / self.exits
        for _ in range(_MOST_SWEEPS):
            earlier, value = value, self._swept(value, rates)
            if (value < 1.2 * earlier).all():
                break
        return value

    def _swept(self, value: Vector, rates: Vector) -> Vector:
        self.steps -= 1
        if self.steps < 0:
            raise NotConverged("sweeps took longer than state reduction would")
        between, out = np.empty_like(value), np.empty_like(value)
        self.engine.sweep(value, between, True, 1.0, 1.0, rates)
        self.engine.sweep(between, out, False, 1.0, 1.0, rates)
        return out
