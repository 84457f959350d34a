"""Transient analysis: x(t) = Σₖ P(N = k) x Pᵏ, with P = I + Q/Λ and N Poisson of mean Λt.

One pass over k serves any number of times. It ends when the weight that is left cannot matter to
the result, or when x has a steady shape (steady-state detection). For if |xP - ρx| ≤ ηx + e, entry
by entry, then x Pʲ is ρʲx within a relative jη and an absolute j‖e‖₁, and the rest of the sum is
known. Where j is too large for that bound, the stationary solver must confirm the shape instead.

Backward, x is a column of values by starting state, and the steps are Pᵏx. They never raise its
largest entry, so the same bounds hold for each entry.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from descriptors.arrays import SLICE, Vector, where_nonzero
from descriptors.descriptor import Descriptor
from descriptors.errors import NotConverged
from descriptors.kronecker.terms import digest
from descriptors.settings import FLOOR, MEASURE_MARGIN, Settings, Step
from descriptors.solvers.chain import Chain, Map
from descriptors.solvers.driver import refine, solve_chain
from descriptors.solvers.limit import Limit
from descriptors.solvers.restart import Restart

from . import pruning
from .poisson import StepWeights

_RATE_MARGIN = 1.02
"""Λ over the fastest exit rate. Slightly above 1, so that P is aperiodic and x converges."""
_ROUNDING = 1e-15
"""Relative. One step's rounding of an entry, below which no band can be tested."""
_MOST_EXCESS = 1e-13
"""Share of the mass that may lie outside the band: the rounding of a hundred steps."""
_COMMON_SHARE = 1e-11
"""Of a reward's peak. Pruning first takes its mean to be this large, and starts again if not."""
_MOST_STEPS = 20_000_000
"""Steps. Their rounding, at 1e-16 each, would reach the 1e-8 that is promised soon after."""


@dataclass(frozen=True)
class Uniformised:
    """A descriptor's chain, in steps of P.

    Attributes
    ----------
    start
        The vector at time 0.
    leak
        For a restricted descriptor, the rate at which each state leaves it.
    backward
        Whether `start` is a column.
    """

    descriptor: Descriptor
    start: Vector
    settings: Settings
    leak: Vector | None = None
    backward: bool = False

    @property
    def rate(self) -> float:
        """Λ."""
        return _RATE_MARGIN * self.descriptor.layout.fastest_exit or 1.0

    def step(self, x: Vector, out: Vector) -> None:
        """Put xP in `out`, or backward Px."""
        if self.backward:
            np.add(x, self.descriptor.multiply_right(x) / self.rate, out=out)
        else:
            self.descriptor.multiply(x, out, 1.0, 1 / self.rate)


class Pass:
    """Weighted sums over the steps: of x itself, or of the pair (x·reward, x·|reward|).

    Pruned steps lose at most `tol` times the share that the reward's mean is `assumed` to have of
    its peak, and so do the early steps that are not summed. If the sums show a smaller share,
    the pass starts again.
    """

    def __init__(
        self,
        evolution: Uniformised,
        weights: list[StepWeights],
        reward: Vector | None,
        floor: float,
    ) -> None:
        self.evolution, self.descriptor = evolution, evolution.descriptor
        self.settings, self.weights, self.floor = evolution.settings, weights, floor
        self.reward, self.size, self.peak = reward, reward, 1.0
        if reward is not None:
            signed = self.descriptor.comm.max(-reward.min(initial=0)) > 0
            self.size = np.abs(reward) if signed else reward
            self.peak = self.descriptor.comm.max(self.size.max(initial=0))
            # A reward on a border of the chain, such as a rate into a goal, is read only there.
            where = where_nonzero(reward)
            self.earning = where, reward[where], self.size[where]
        length = self.descriptor.own_size if reward is None else 2
        self.sums = [np.zeros(length) for _ in weights]
        self.horizon = max((w.mean + 8 * math.sqrt(w.mean) + 40 for w in weights), default=1)
        self.next_confirmation, self.assumed = 0, 0.0
        self.checkpoint = self.settings.checkpoint if reward is not None else None
        self._walk = self._steps()

    @property
    def longest(self) -> float:
        """The steps that it takes if x never converges; or else those after which it gives up."""
        return min(self.horizon, _MOST_STEPS)

    def finishes_by(self, limit: float) -> bool:
        """Go on until the sums are complete, or until about this step; say which."""
        return all(step < limit for step in self._walk)

    def run(self) -> list[Vector]:
        """The complete sums."""
        self.finishes_by(math.inf)
        return self.sums

    def _steps(self) -> Iterator[int]:
        evolution, tol = self.evolution, self.settings.tol
        # The stationary solver could not confirm a shape that lacks its rarest states.
        is_bounded = MEASURE_MARGIN * tol / self.horizon >= _ROUNDING
        may_prune = is_bounded and not (evolution.backward or self.checkpoint)
        pruned = may_prune and pruning.worthwhile(self.descriptor, evolution.rate, self.horizon)
        if not pruned:
            yield from self._walk_from(*self._resume(), evolution.step)
            return
        self.assumed = self.floor if self.reward is None else _COMMON_SHARE
        longest = max(weights.stop for weights in self.weights)
        while True:
            x = evolution.start.copy()
            pruned.begin(x, tol * self.assumed / longest)
            yield from self._walk_from(0, x, pruned.step)
            if self.reward is None or max(found := self._share(), FLOOR) >= self.assumed:
                return
            self.assumed = max(found / 2, FLOOR)
            for total in self.sums:
                total.fill(0.0)

    def _share(self) -> float:
        """The least mean of the reward's size among the sums, as a share of its peak."""
        wholes = [self.peak * w.total * (w.mean > 0) for w in self.weights]
        pairs = zip(self.sums, wholes, strict=True)
        return min((float(total[1] / whole) for total, whole in pairs if whole), default=1.0)

    def _walk_from(self, step: int, x: Vector, advance: Map) -> Iterator[int]:
        following = np.empty_like(x)
        negligible = self.settings.tol * self.assumed
        weighed_from = min((w.first_beyond(negligible) for w in self.weights), default=0)
        next_check = step
        while True:
            advance(x, following)
            checking = step >= next_check
            if checking:
                yield step
                next_check = step + min(max(step // 16, 8), 256)
                self._report(step, x)
                if self._extrapolated(step, x, following):
                    return
            if step >= weighed_from:
                seen = self.observe(x)
                for total, weights in zip(self.sums, self.weights, strict=True):
                    if weight := weights.at(step):
                        total += weight * seen
            if checking and self._nothing_left(step, following):
                return
            step, x, following = step + 1, following, x

    def observe(self, x: Vector) -> Vector:
        """What is summed of a vector."""
        if self.reward is None or self.size is None:
            return x
        reward, sizes = self.earning[1:]
        x = x[self.earning[0]]
        value = self.descriptor.inner(x, reward)
        size = value if self.size is self.reward else self.descriptor.inner(x, sizes)
        return np.array([value, size])

    def _allowed(self, total: Vector, weights: StepWeights) -> float:
        """The absolute error that a sum may have."""
        if self.evolution.backward:
            return self.settings.tol * max(float(total.min()), FLOOR)
        least = max(self.assumed * weights.total, FLOOR) * self.peak
        size = self.floor if self.reward is None else max(float(total[1]), least)
        return self.settings.tol * size

    def _nothing_left(self, step: int, x: Vector) -> bool:
        most = self.peak * self.descriptor.comm.sum(x.sum())
        pairs = zip(self.sums, self.weights, strict=True)
        return all(most * w.after(step) <= self._allowed(total, w) for total, w in pairs)

    def _extrapolated(self, step: int, x: Vector, following: Vector) -> bool:
        """If x has a steady shape, add this and all later steps."""
        remaining, leak = self.horizon - step, self.evolution.leak
        mass = self.descriptor.comm.sum(x.sum())
        if remaining < 64 or mass < FLOOR:
            return False
        decay = 0.0 if leak is None else self.descriptor.inner(x, leak) / mass / self.evolution.rate
        if leak is not None and self.evolution.backward:
            decay = max(1 - following.sum() / mass, 0.0)
        band = MEASURE_MARGIN * self.settings.tol / remaining
        excess = self._excess(x, following, 1 - decay, max(band, _ROUNDING))
        if excess > _MOST_EXCESS * mass:
            return False
        seen = self.observe(x)
        tails = [weights.decaying(step, decay) for weights in self.weights]
        for total, weights, tail in zip(self.sums, self.weights, tails, strict=True):
            worst = min(remaining, weights.stop) * excess * self.peak * weights.after(step)
            allowed = self._allowed(total + tail * seen, weights)
            if worst > allowed and band >= _ROUNDING:
                return False
        if band < _ROUNDING and not self._confirmed(step, x / mass):
            return False
        for total, tail in zip(self.sums, tails, strict=True):
            total += tail * seen
        return True

    def _excess(self, x: Vector, following: Vector, ratio: float, band: float) -> float:
        """‖e‖₁, in pieces, so that no whole vector is allocated."""
        total = 0.0
        for start in range(0, len(x), SLICE):
            old, new = x[start : start + SLICE], following[start : start + SLICE]
            total += np.maximum(np.abs(new - ratio * old) - band * old, 0).sum()
        return float(self.descriptor.comm.sum(total))

    def _confirmed(self, step: int, shape: Vector) -> bool:
        """Whether the chain, restarted from `shape` when it leaks, has that as its limit."""
        if self.evolution.backward:  # without a leak, later entries are means of these
            is_flat = np.ptp(shape) <= self.settings.tol * shape.min()
            return self.evolution.leak is None and bool(is_flat)
        if step < self.next_confirmation:
            return False
        self.next_confirmation = 2 * step + 1
        descriptor, leak = self.descriptor, self.evolution.leak
        settings = replace(self.settings, checkpoint=None, progress=None)
        weights = np.ones_like(shape) if self.size is not None else 1 / (shape + self.floor)
        for watched in (self.size, leak):
            if watched is not None:
                weights += watched / max(descriptor.inner(shape, watched), FLOOR)
        weights /= descriptor.inner(shape, weights)
        if leak is None:
            limit = Limit(descriptor, settings, start=shape)
            limit.sharpen(weights)
            law = limit.vector
        else:
            run = solve_chain(Chain(descriptor, Restart(leak, shape + FLOOR)), settings)
            refine(run, [weights])
            law = run.law
        return descriptor.inner(np.abs(law - shape), weights) <= MEASURE_MARGIN * settings.tol

    def _report(self, step: int, x: Vector) -> None:
        if self.settings.progress:
            self.settings.progress(
                Step("uniformisation", step, math.nan, float(min(step / self.horizon, 1)))
            )
        if step and self.checkpoint and self.checkpoint.due(self.descriptor):
            state = {"step": step, "sums": [total.tolist() for total in self.sums]}
            self.checkpoint.save(self._stage, self.descriptor, x, state)
        if step > _MOST_STEPS:
            raise NotConverged(
                f"the horizon needs {self.horizon:.2g} steps of uniformisation, and after "
                f"{step:,} the law is still changing; rounding would spoil more",
                x,
            )

    def _resume(self) -> tuple[int, Vector]:
        if self.checkpoint and self.reward is not None:
            self.checkpoint.claim(self.descriptor.fingerprint)
            # Projections that do not depend on how the rows are shared tell measures apart.
            probe = 2 + np.cos(np.arange(self.descriptor.own.start, self.descriptor.own.stop))
            vectors: list[Any] = [self.evolution.start, self.reward]
            self._stage = digest(
                self.descriptor.fingerprint,
                [(weights.mean, weights.accumulated) for weights in self.weights],
                [f"{self.descriptor.inner(probe, vector):.10e}" for vector in vectors],
            )
            if saved := self.checkpoint.load(self._stage, self.descriptor):
                self.sums = [np.array(total) for total in saved[1]["sums"]]
                return saved[1]["step"], saved[0]
        return 0, self.evolution.start.copy()
