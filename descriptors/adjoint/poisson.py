"""An interval that holds the long-run mean η = π r, whatever the solvers have done.

πQ = 0, so e = r + Q h has the mean η for any h, and η lies between its least and largest entry.
Each round finds an h for what is left of e, and adds Q h to it. So h is never rounded to one
vector, and neither stiffness nor a rare event sets a floor.

Each entry of e has a running error bound, its *radius*, for rounding and for errors in the rates.
Where the radius is large only in unlikely states, the same method bounds its mean.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from descriptors.arrays import Vector, two_sum
from descriptors.descriptor import Descriptor
from descriptors.errors import NotConverged, TooLarge
from descriptors.solvers.run import Run

from .correctors import Correctors
from .drift import Drift, most_moves
from .system import System

ROUNDOFF = 2.0**-53
"""Relative. The most by which one operation on doubles is off."""
RATE_ERROR = 100 * ROUNDOFF
"""Relative. Each rate and reward may be this far from the model's, which covers their making."""
_OTHER_ROUNDINGS = 10
"""Operations on a term of Q h, that of a restart included, besides the sums over moves."""
_RADIUS_ROUNDING = Fraction(101, 100)
"""A factor. A radius is itself rounded and leaves out terms of second order, each time by a share
of at most the relative error of a sum, which is under 1e-6 even for a billion moves."""

_UNDERFLOW = 1e-300
"""Absolute. It covers all that the products of one state can lose to underflow."""
_FINEST = 1e-250
"""Of the largest reward. No interval is made narrower, since laws stop near 1e-200."""
_MOST_STALLED_ROUNDS = 3
"""Rounds that do not halve the spread. On a stiff chain the first two may even widen it."""
_NEAR_ENOUGH = 4
"""A factor. A bound on the radius that is within it of the radius's mean is not worth a solve."""
_MOST_DEPTH = 16
"""Nested bounds on the mean of a radius. Each gains 14 digits, so these reach `_FINEST`."""


class Interval(NamedTuple):
    """Two exact numbers between which a value lies."""

    low: Fraction
    high: Fraction

    def over(self, other: Interval) -> Interval:
        """The quotient by a positive value."""
        if not other.low > 0:
            raise NotConverged("a rate that the answer is divided by could not be told from 0")
        ends = [mine / theirs for mine in self for theirs in other]
        return Interval(min(ends), max(ends))

    def middle(self) -> tuple[float, float]:
        """A double, and a distance from it within which the value lies."""
        centre = float((self.low + self.high) / 2)
        return centre, math.nextafter(
            float(max(self.high - Fraction(centre), Fraction(centre) - self.low)), math.inf
        )

    def outwards(self) -> tuple[float, float]:
        """The nearest doubles that still hold it."""
        low, high = float(self.low), float(self.high)
        return (
            low if low <= self.low else math.nextafter(low, -math.inf),
            high if high >= self.high else math.nextafter(high, math.inf),
        )


class Potential(NamedTuple):
    """A solution ``h + rest``, and in each state the size Σⱼ qᵢⱼ |hⱼ - hᵢ| of the terms of Q h."""

    h: Vector
    rest: Vector
    size: Vector


class _Refined(NamedTuple):
    """The range of r + Q h as it was computed, and each state's radius."""

    range: Interval
    radius: Vector
    potential: Potential | None


def error_of(descriptor: Descriptor) -> float:
    """A relative bound on the error of a sum over the moves of one state."""
    return RATE_ERROR + (2 * most_moves(descriptor.layout) + _OTHER_ROUNDINGS) * ROUNDOFF


class Poisson:
    """The Poisson equations of a solved chain. The run's law guides the work, and no more.

    Each rate, leak and reward may be off by the relative `error`, which `error_of` gives.
    """

    def __init__(self, run: Run, error: float) -> None:
        self.run, self.descriptor, self.error = run, run.chain.descriptor, error
        layout = self.descriptor.layout
        self._moves = Drift(self.descriptor, layout.edges, layout.blocks)
        self._system = System(
            self.descriptor, run.chain.rates, lambda h: self._drift(h)[0], run=run
        )
        self._correctors = Correctors(self._system)

    def bounds(self, reward: Vector, width: float, uncertainty: Vector | None = None) -> Interval:
        """The mean of any reward within `uncertainty` of this, aiming at a relative `width`."""
        size = np.abs(reward)
        aim = max(width * self._mean(size), _FINEST * self._max(size))
        radius = np.multiply(size, self.error, out=size)
        if uncertainty is not None:
            radius += uncertainty
        # The mean also lies among the values, and so keeps a sign that they all have.
        least, most = -self._max(2 * radius - reward), self._max(reward + 2 * radius)
        low, high = self._enclose(reward, radius, aim, _MOST_DEPTH)
        return Interval(max(low, Fraction(least)), min(high, Fraction(most)))

    def potential(self, reward: Vector, spread: float, enough: float) -> Potential:
        """An h for which r + Q h has a relative spread within `enough`. It aims at `spread`."""
        scale = max(self._mean(np.abs(reward)), _FINEST * self._max(np.abs(reward)))
        found = self._refine(reward, np.zeros(len(reward)), spread * scale, keep=True)
        if not found.range.high - found.range.low <= enough * scale:
            reasons = self._correctors.reasons or "rounding stops the corrections"
            raise NotConverged(f"the Poisson equation was not solved: {reasons}")
        assert found.potential
        return found.potential

    def mean_at_restart(self, h: Vector) -> float:
        """The mean of h after a restart."""
        restart = self.run.chain.restart
        assert restart
        entered, comm = np.flatnonzero(restart.entry), self.descriptor.comm
        chances = restart.entry[entered]
        sums = comm.gather((math.fsum(chances * h[entered]), math.fsum(chances)))
        return math.fsum(each[0] for each in sums) / math.fsum(each[1] for each in sums)

    def _enclose(self, reward: Vector, radius: Vector, aim: float, depth: int) -> Interval:
        (low, high), radius, _ = self._refine(reward, radius, aim / 2)
        margin, likely = Fraction(self._max(radius)), self._mean(radius)
        is_wide = high - low + 2 * _RADIUS_ROUNDING * margin > aim
        if depth and is_wide and margin > max(_NEAR_ENOUGH * likely, float(high - low)):
            finer = self._enclose(radius, np.zeros(len(radius)), max(aim / 4, likely), depth - 1)
            margin = min(margin, finer.high)
        margin *= _RADIUS_ROUNDING
        return Interval(low - margin, high + margin)

    def _refine(self, reward: Vector, radius: Vector, aim: float, keep: bool = False) -> _Refined:
        """Correct until the spread is within the `aim`, or no corrector makes it less."""
        nothing = np.zeros(len(reward) * keep)
        e, shift, potential = reward, Fraction(0), Potential(nothing, nothing, nothing)
        if self._correctors.in_use is None:  # those that failed on another reward may serve this
            self._correctors = Correctors(self._system)
        best = self._range(e, shift), e, shift, radius, potential
        stalled = 0
        while (spread := float(best[0].high - best[0].low)) > max(aim, self._mean(radius)):
            if not self._correctors.current():
                break
            try:
                centre = self._mean(e)
                e, shift = e - centre, shift + Fraction(centre)
                h = self._corrected(e, aim)
                net, size = self._drift(h)
                if keep:
                    total, rest = two_sum(potential.h, h)
                    potential = Potential(total, potential.rest + rest, potential.size + size)
                radius = self._widened(radius, e, size if not keep else size.copy())
                e += net
                found = self._range(e, shift)
                stalled = 0 if found.high - found.low < spread / 2 else stalled + 1
                if found.high - found.low < spread:
                    best = found, e, shift, radius, potential
            except (NotConverged, TooLarge) as failure:
                self._correctors.discard(failure)
                stalled = _MOST_STALLED_ROUNDS
            if stalled >= _MOST_STALLED_ROUNDS:
                _, e, shift, radius, potential = best
                self._correctors.discard()
                stalled = 0
        return _Refined(best[0], best[3], best[4] if keep else None)

    def _corrected(self, e: Vector, aim: float) -> Vector:
        assert self._correctors.in_use
        h = self._correctors.in_use.solve(e, aim / 2 / (self.descriptor.spread(e) or 1.0))
        if not self._max(np.abs(h)) * max(self.descriptor.layout.fastest_exit, 1) < 1 / _UNDERFLOW:
            raise NotConverged("some states are left too rarely for double precision")
        # The terms of a restart round in proportion to h itself.
        return h - self.mean_at_restart(h) if self.run.chain.restart else h

    def _drift(self, h: Vector) -> tuple[Vector, Vector]:
        net, size = self._moves.of(h)
        if restart := self.run.chain.restart:
            net += restart.leak * (self.mean_at_restart(h) - h)
            size += restart.leak * (self.mean_at_restart(np.abs(h)) + np.abs(h))
        return net, size

    def _widened(self, radius: Vector, e: Vector, size: Vector) -> Vector:
        """The radius once e has been centred, and terms of this `size` are added to it."""
        size *= self.error
        size += radius
        size += 2 * ROUNDOFF * np.abs(e)
        size += _UNDERFLOW
        return size

    def _range(self, e: Vector, shift: Fraction) -> Interval:
        return Interval(shift - Fraction(self._max(-e)), shift + Fraction(self._max(e)))

    def _mean(self, values: Vector) -> float:
        return self.descriptor.inner(self.run.law, values)

    def _max(self, values: Vector) -> float:
        return self.descriptor.comm.max(values.max(initial=-math.inf))
