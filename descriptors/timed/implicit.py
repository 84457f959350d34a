"""A stiff chain at a long horizon: rational Krylov steps, whose length grows with the time.

With R = (I - γQ)⁻¹ and W = I - R, the generating function of Laguerre's polynomials gives

    x exp(Qs) = Σₖ Lₖ(s/γ) x R Wᵏ.

The sum up to k = m misses x by d = x Wᵐ⁺¹ at time 0, and the differential equation by
d L¹ₘ(s/γ) / γ. Since exp(Qs) is not negative and makes no mass, the error is then at most
|d| (1 + ∫|L¹ₘ|), carried forward by the chain. So if |d| ≤ ηx + e in each entry, the step is right
to a relative η and an absolute ‖e‖₁, times that factor; x is taken at its least among the start,
the middle and the end of the step. An oscillation that the step is too long for stays whole in d,
and is never damped unseen.

d falls quickly with m once all that is much faster than 1/γ has died away. Uniformisation
therefore covers the first stretch.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from descriptors import costs
from descriptors.arrays import Vector
from descriptors.descriptor import Descriptor
from descriptors.runtime.machine import available_memory, single_threaded_blas
from descriptors.settings import Settings, Step

from .resolvent import ExplicitChain, Resolvent

Observer = Callable[[Vector], Vector]

_SPAN = 8.0
"""A step's length over γ. The terms grow as exp(span / 2), and so cost under two digits."""
_MOST_TERMS = 64
"""Terms of one step. A step that needs more is cheaper in shorter pieces."""
_MOST_STEPS = 5000
"""Steps. Their bounds together stay under the 1e-8 that is promised."""
_USUAL_STEPS = 30
"""Steps. All share three times `tol`, of which the first so many get half."""
_LEAK_SHARE = 2.0
"""Times `tol`. The mass defect of the factors may add up to this before solves are refined."""
_FINEST = 1e-12
"""Relative error of a step. Rounding, in terms that grow a hundredfold, allows no less."""
_SAFE_MEAN = 0.2
"""γ over the time so far. With real eigenvalues, what is left by then needs some 50 terms."""
_AFFORDABLE_WITH_FRONTS = 0.35
"""γλ. Up to 1 serves for real λ; a travelling front or an oscillation allows only this."""
_LEAST_GROWTH = 3.0
"""Factor. A smaller growth of γ does not repay a factorisation."""
_MOST_GROWTH = 64.0
"""Factor. Few terms say little about how much longer a step could be."""
_WORST_DEFECT = 0.01
"""Share of the mass. Refinement needs six more solves at this, and fails near 1."""
_SOLVES_PER_MEAN = 80
"""Solves with each γ, as is typical. Each γ is about four times the last."""
_BYTES_PER_ENTRY = 30
"""Bytes for an entry of the factors while SuperLU's arrays grow, with room for a poor estimate."""
_BYTES_PER_MOVE = 200
"""Bytes for a transition, in the copies of the matrix and in a refinement."""
_MOST_ENTRIES = 1e9
"""Entries of the factors. SuperLU indexes them with 32 bits."""


class Abandoned(Exception):
    """The implicit steps could not be sure, or were not quick; another method must serve."""


class _StepResult(NamedTuple):
    """One step: its last law, the sums asked for, its terms and its absolute error."""

    law: Vector
    sums: Vector
    terms: int
    lost: float


class Implicit:
    """Implicit steps on one chain, with what they would cost.

    Attributes
    ----------
    budget
        The estimated seconds that may still be spent, before `Abandoned` is raised.
    """

    def __init__(
        self,
        descriptor: Descriptor,
        leak: Vector | None,
        settings: Settings,
        backward: bool = False,
    ) -> None:
        self._chain = ExplicitChain(descriptor.layout.rates(), leak, backward)
        self._settings = settings
        self._width, self._fastest = self._chain.width(), descriptor.layout.fastest_exit
        self._entries = costs.factor_entries(self._chain.size, self._width)
        self.budget = math.inf

    @staticmethod
    def may_fit(descriptor: Descriptor) -> bool:
        """Whether there is one process, with room for the explicit matrix."""
        needed = _BYTES_PER_MOVE * descriptor.layout.transitions
        return descriptor.comm.size == 1 and needed < available_memory() / 2

    @property
    def factorisation_seconds(self) -> float:
        """The estimate for each γ; infinite if the factors would not fit."""
        if self._entries > min(_MOST_ENTRIES, available_memory() / 2 / _BYTES_PER_ENTRY):
            return math.inf
        return costs.factorisation_seconds(self._entries, self._width)

    def seconds(self, ratio: float) -> float:
        """The estimate for making the time so many times longer."""
        solves = _SOLVES_PER_MEAN * costs.substitution_seconds(self._chain.size, self._entries)
        each = self.factorisation_seconds + solves
        return each * (1 + math.log(max(ratio, 1), 4))

    @single_threaded_blas()
    def sums(
        self,
        x: Vector,
        now: float,
        times: Vector,
        observe: Observer,
        accumulated: bool,
        floor: float,
    ) -> tuple[list[Vector], float]:
        """``observe`` of the law at later times, or its integral from `now`; and the error in mass.

        The law is `x` at `now`. Its sums of at least `floor` have a small relative error.
        """
        found, earned = [np.zeros(0)] * len(times), 0 * observe(x)
        began, last = now, float(times.max())
        control, resolvent = _StepControl(now, last), None
        lost = leaked = 0.0
        for count in range(_MOST_STEPS):
            if resolvent is None or resolvent.mean != control.mean:
                resolvent = None  # frees the old factors first
                resolvent = self._factorised(control.mean)
            if resolvent.defect > _WORST_DEFECT:
                control.cap()
                continue
            if control.falls_short(now, _MOST_STEPS - count):
                break
            mass_defect = _SPAN * resolvent.defect
            refined = leaked + mass_defect > _LEAK_SHARE * self._settings.tol
            end = last if last - now < 1.001 * _SPAN * control.mean else now + _SPAN * control.mean
            inside = np.flatnonzero((now < times) & (times <= end))
            spans = (np.append(times[inside], end) - now) / control.mean
            band = max(3 * self._settings.tol * _USUAL_STEPS / (_USUAL_STEPS + count) ** 2, _FINEST)
            step = self._step(resolvent, refined, x, spans, observe, accumulated, band, floor)
            if step is None:
                control.shorten(now)
                continue
            for place, total in zip(inside, step.sums, strict=False):
                found[place] = earned + total
            earned = earned + accumulated * step.sums[-1]
            x, now, lost = step.law, end, lost + step.lost
            leaked += 0.0 if refined else mass_defect
            if self._settings.progress:
                done = math.log(now / began) / math.log(last / began)
                self._settings.progress(Step("implicit", count + 1, math.nan, done))
            if now == last:
                return found, lost
            control.lengthen(now, step.terms, band / _amplification(step.terms))
        raise Abandoned

    def _spend(self, seconds: float) -> None:
        self.budget -= seconds
        if not self.budget >= 0:
            raise Abandoned

    def _factorised(self, mean: float) -> Resolvent:
        if mean * self._fastest < 1:  # plain steps are as long, and cheaper
            raise Abandoned
        self._spend(self.factorisation_seconds)
        try:
            return Resolvent(self._chain, mean)
        except MemoryError:
            raise Abandoned from None

    def _step(
        self,
        resolvent: Resolvent,
        refined: bool,
        x: Vector,
        spans: Vector,
        observe: Observer,
        accumulated: bool,
        band: float,
        floor: float,
    ) -> _StepResult | None:
        """A step to the last of the `spans`, which are in units of γ; None if it is too long."""
        orders = np.arange(_MOST_TERMS + 1)[:, None]
        values = scipy.special.eval_laguerre(orders, spans)
        weights = resolvent.mean * (values[:-1] - values[1:]) if accumulated else values
        watched = scipy.special.eval_laguerre(orders, spans[-1] * np.array([0.5, 1.0]))
        laws, sums = np.zeros((2, len(x))), np.zeros((len(spans), len(observe(x))))
        rest, refinements = x.copy(), resolvent.refinements * refined
        for order in range(_MOST_TERMS):
            self._spend(
                (1 + 2 * refinements) * costs.substitution_seconds(len(x), resolvent.entries)
            )
            term = resolvent.apply(rest, refinements)
            rest -= term
            laws += watched[order, :, None] * term
            sums += weights[order, :, None] * observe(term)
            least = np.maximum(np.minimum(x, laws.min(axis=0)), 0)
            errors = _amplification(order + 1) * np.abs(rest) - band * least
            lost = float(np.maximum(errors, 0).sum())
            if lost <= band * floor:
                return _StepResult(np.maximum(laws[1], 0), sums, order + 1, lost)
        return None


class _StepControl:
    """Chooses γ: as long as converges, and changed seldom, since each needs its own factors."""

    def __init__(self, now: float, last: float) -> None:
        self._last, self._share, self._longest = last, _SAFE_MEAN, math.inf
        self._good, self._held_until, self._affordable = 0.0, now, 1.0
        self.mean = min(self._share * now, (last - now) / _SPAN)

    def lengthen(self, now: float, terms: int, fall: float) -> None:
        """After a step in which so many terms fell by this factor."""
        self._good, ratio = self.mean, fall ** (1 / terms)
        # A mode of rate λ falls by γλ / (1 + γλ) a term, which tells the γλ of this step.
        predicted = self.mean * min(self._affordable * (1 - ratio) / ratio, _MOST_GROWTH)
        wanted = min(max(predicted, self._share * now), self._longest, (self._last - now) / _SPAN)
        if wanted >= _LEAST_GROWTH * self.mean and now >= self._held_until:
            self.mean = wanted

    def shorten(self, now: float) -> None:
        """After a step that did not converge."""
        shorter, self._affordable = self.mean / 4, _AFFORDABLE_WITH_FRONTS
        self.mean = max(self._good, shorter / 2) if self._good < self.mean else shorter
        self._share, self._held_until = min(self._share, self.mean / now), 2 * now

    def cap(self) -> None:
        """After factors that were too inexact."""
        self.mean = self._longest = self.mean / 4

    def falls_short(self, now: float, steps: int) -> bool:
        """Whether so many of the longest steps fall short of the horizon."""
        return steps * _SPAN * self._longest < self._last - now


@cache
def _amplification(terms: int) -> float:
    """1 + ∫|L¹ₘ| over a whole step, for m = terms - 1."""
    middles = (np.arange(2000) + 0.5) * _SPAN / 2000
    return 1 + _SPAN * float(np.abs(scipy.special.eval_genlaguerre(terms - 1, 1, middles)).mean())
