"""An irreducible chain: a descriptor, in which whatever leaks out may come back in.

Restarting the leak from a law α turns "how long is spent in each state before leaving?" into a
stationary problem, so one set of solvers answers both.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import block_array, csr_array

from descriptors.arrays import Vector
from descriptors.descriptor import Descriptor
from descriptors.kronecker.terms import digest
from descriptors.progress import announce

from .restart import Restart

if TYPE_CHECKING:
    from .aggregation import Aggregation

Map = Callable[[Vector, Vector], Any]
"""Puts G(x) in its second argument."""

DAMPED = (0.9, 0.9)
"""Relaxation factors, there and back. On a periodic chain a plain sweep may only swap two halves,
and two sweeps would then look like convergence."""
SMOOTHING = (0.7, *[1.0] * 7)
"""Relaxation factors. One damped sweep breaks a period; eight sweeps outweigh a correction's
cost."""
_COSTLY_SWEEP = 16
"""Lanes read for each state. Four such sweeps outweigh a correction and a mix, which gain more."""
_SHARE = 0.7
"""Of a correction's logarithm. Where moves come in cycles, a whole one overshoots up to twofold."""
_NEAR = 0.1
"""L1 distance. A correction that moves the law by less is well within the limit on its factors."""
_MOST_FIRST_CORRECTIONS = 12
"""Corrections. Where so many have not come near, acceleration does better."""


@dataclass(frozen=True)
class Chain:
    """The generator ``descriptor + leak ⊗ entry``."""

    descriptor: Descriptor
    restart: Restart | None = None

    @property
    def size(self) -> int:
        """The number of states, on all processes together."""
        return int(self.descriptor.shape[0])

    @property
    def fingerprint(self) -> bytes:
        """Names the chain in a checkpoint."""
        return digest(self.descriptor.fingerprint, self.restart is not None)

    @cached_property
    def aggregation(self) -> Aggregation:
        """Its aggregated chains."""
        from .aggregation import Aggregation

        return Aggregation(self.descriptor, self.restart)

    def multiply(self, x: Vector, out: Vector, shift: float = 0.0, scale: float = 1.0) -> Vector:
        """Put ``shift * x + scale * x Q`` in `out`, and return it."""
        self.descriptor.multiply(x, out, shift, scale)
        if self.restart:
            out += scale * self._leaked(x, self.restart) * self.restart.entry
        return out

    def _leaked(self, x: Vector, restart: Restart) -> float:
        return self.descriptor.inner(x[restart.leaking], restart.rates)

    def _sweep(self, x: Vector, out: Vector, backward: bool, relaxation: float) -> None:
        """One Gauss-Seidel sweep from `x` into `out`."""
        if self.restart:
            flow = self._leaked(x, self.restart)
            self.descriptor.engine.sweep(x, out, backward, relaxation, flow, self.restart.entry)
        else:
            self.descriptor.engine.sweep(x, out, backward, relaxation)

    def sweeps(self, relaxations: Sequence[float]) -> Map:
        """Sweeps there and back, which carry a drift in either direction.

        `out` may be `x`, and must hold finite numbers.
        """
        between = np.zeros(self.descriptor.own_size)

        def apply(x: Vector, out: Vector) -> None:
            for there, back in zip(relaxations[::2], relaxations[1::2], strict=True):
                self._sweep(x, between, False, there)
                self._sweep(between, out, True, back)
                x = out

        return apply

    @cached_property
    def sweep_divisor(self) -> int:
        """Into how many iterations the sweeps of `SMOOTHING` are best divided."""
        work = self.descriptor.comm.sum(self.descriptor.engine.work)
        return 2 if work > _COSTLY_SWEEP * self.size else 1

    def smoothed_aggregation(self, sweep_divisor: int = 1) -> Map:
        """Sweeps, then a correction from the aggregated chains."""
        sweeps = self.sweeps(SMOOTHING[: len(SMOOTHING) // sweep_divisor])

        def apply(x: Vector, out: Vector) -> None:
            sweeps(x, out)
            self.aggregation.correct(out, share=_SHARE)

        return apply

    def first_guess(self, x: Vector) -> None:
        """Bring a law near the stationary one, by corrections that are not limited."""
        for count in range(_MOST_FIRST_CORRECTIONS):
            announce("aggregation, first guess", count)
            # Whole corrections may oscillate between two extremes, and half of one ends in between.
            if self.aggregation.correct(x, thorough=True, share=1.0 if count < 2 else 0.5) < _NEAR:
                return
            self.sweeps(SMOOTHING)(x, x)

    def residual(self, x: Vector) -> float:
        """‖xQ‖₁ / Σ xᵢ|qᵢᵢ|."""
        imbalance = self.multiply(x, np.empty_like(x))
        missed = self.descriptor.comm.sum(np.abs(imbalance, out=imbalance).sum())
        del imbalance
        flow = -self.descriptor.inner(x, self.descriptor.diagonal())
        return float(missed / flow) if flow else 0.0

    def rates(self) -> csr_array:
        """The explicit rates. A restart passes through one more state, which comes last."""
        rates = self.descriptor.layout.rates()
        if self.restart is None:
            return rates
        speed = self.descriptor.layout.fastest_exit
        leak, entry = (
            self.descriptor.whole(self.restart.leak),
            self.descriptor.whole(self.restart.entry),
        )
        border = csr_array(leak[:, None]), csr_array(speed * entry[None, :])
        return csr_array(block_array([[rates, border[0]], [border[1], None]], format="csr"))
