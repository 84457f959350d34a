"""State reduction for columns: v with -Q v = r, the reward earned until absorption.

Forward elimination adds each state's reward to those of the states that lead to it, and back
substitution gives the totals. The pivots are sums of rates, as in `gth`, so stiffness costs no
digits: each entry has an error that is small beside the total of |r|.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array, diags_array, hstack

from descriptors.arrays import Vector
from descriptors.runtime.machine import single_threaded_blas
from descriptors.solvers import gth

from .system import System


class Direct:
    """The `Corrector` that factorises. It raises `TooLarge` rather than take over `max_flops`."""

    is_direct = True

    def __init__(self, system: System, max_flops: float) -> None:
        self._descriptor = system.descriptor
        self._factors: AbsorbingFactors | PoissonFactors
        if system.run:
            law = system.descriptor.whole(system.run.law)
            self._factors = PoissonFactors(system.rates(), law, max_flops)
        else:
            assert system.leak is not None
            self._factors = AbsorbingFactors(system.rates(), system.leak, max_flops)

    def solve(self, b: Vector, reduction: float, scale: Vector | None = None) -> Vector:
        """x, to rounding. It may overflow."""
        return self._factors.solve(self._descriptor.whole(b))[self._descriptor.own]


class AbsorbingFactors:
    """The factors of a chain, for any number of rewards. Every state must lead to the `leak`.

    It raises `TooLarge` rather than start on more dense work than `max_flops`.
    """

    def __init__(self, rates: csr_array, leak: Vector, max_flops: float = math.inf) -> None:
        matrix = csr_array(hstack([rates, csr_array(leak[:, None])], format="csr"))
        matrix.resize((len(leak) + 1,) * 2)
        self._unit = matrix.data.max()
        matrix = gth.off_diagonal(matrix / self._unit)
        self._band = gth.narrow_band(matrix, max_flops, sink=True)
        if self._band:
            self._removed = self._band.removed(matrix.data)
            among = self._removed[1][self._band.banded : -1]
            self._hubs = (
                AbsorbingFactors(csr_array(among[:, :-1]), among[:, -1]) if len(among) else None
            )
        else:
            matrix, self._rounds = gth.remove_sparse(matrix, sink=True)
            self._order, self._panels = gth.remove_banded(matrix, max_flops, sink=True)

    def solve(self, reward: Vector) -> Vector:
        """v. It may overflow."""
        with np.errstate(all="ignore"):
            column = np.append(reward / self._unit, 0.0)
            return (self._by_band(self._band, column) if self._band else self._by_rounds(column))[
                :-1
            ]

    def _by_band(self, band: gth.Band, reward: Vector) -> Vector:
        from descriptors.kernels import band as kernels

        (within, to_hubs, from_hubs), value = self._removed, reward[band.order]
        kernels.forward_substitute(within, from_hubs, value)
        if self._hubs:
            value[band.banded : -1] = self._hubs.solve(value[band.banded : -1])
        kernels.back_substitute(within, to_hubs, value)
        reward[band.order] = value
        return reward

    def _by_rounds(self, reward: Vector) -> Vector:
        earned = []
        for kept, shares, _ in self._rounds:
            earned.append(reward[~kept])
            reward = reward[kept] + shares @ earned[-1]
        value = np.empty_like(reward)
        value[self._order] = self._by_panels(reward[self._order])
        for kept, _, leaving in reversed(self._rounds):
            assert leaving is not None
            full = np.empty(len(kept))
            full[kept], full[~kept] = value, (earned.pop() + leaving @ value) / leaving.sum(axis=1)
            value = full
        return value

    @single_threaded_blas()
    def _by_panels(self, value: Vector) -> Vector:
        for states, shares, _ in self._panels:
            size = shares.shape[1]
            value[states[:size]] = own = solve_triangular(
                -shares[:size],
                value[states[:size]],
                lower=True,
                unit_diagonal=True,
                check_finite=False,
            )
            value[states[size:]] += shares[size:] @ own
        for states, shares, leaving in reversed(self._panels):
            assert leaving is not None
            size = shares.shape[1]
            signed = -shares[:size]
            np.fill_diagonal(signed, shares.diagonal())
            known = value[states[:size]] + leaving @ value[states[size:]]
            value[states[:size]] = solve_triangular(signed, known, check_finite=False)
        return value


class PoissonFactors:
    """For the Poisson equation: h is what e, less its mean, earns until the likeliest state.

    Any states past those of `law` take no time, such as the one that a restart passes through.
    """

    def __init__(self, rates: csr_array, law: Vector, max_flops: float = math.inf) -> None:
        states, self._root = np.arange(rates.shape[0]), int(law.argmax())
        self._others, self._onwards = 1.0 * (states != self._root), rates[[self._root]]
        leak = (rates.data.max(initial=0) or 1.0) * (1 - self._others)
        self._factors = AbsorbingFactors(
            csr_array(diags_array(self._others) @ rates), leak, max_flops
        )
        self._takes_time = (states < len(law)).astype(np.float64)
        self._cycle = self._in_a_cycle(self._takes_time)

    def solve(self, e: Vector) -> Vector:
        """h, as long as e."""
        reward = np.append(e, np.zeros(len(self._takes_time) - len(e)))
        with np.errstate(all="ignore"):
            reward -= self._in_a_cycle(reward) / self._cycle * self._takes_time
            return self._factors.solve(reward * self._others)[: len(e)]

    def _in_a_cycle(self, reward: Vector) -> float:
        onwards = self._onwards @ self._factors.solve(reward * self._others)
        return float(reward[self._root] + onwards[0])
