"""Long-run means and totals until a region is left: their bounds, and their derivatives.

A total is a ratio of two long-run means, in the chain that starts again whenever it leaves. The
limit of a reducible chain is a total too: that of each closed class's mean, on entering it.

If the rates change by dQ and the reward by dr, a long-run mean changes by π (dQ h + dr). A total
changes by z (dQ v + dr), with z the time spent in each state and v the total from it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from descriptors.arrays import Vector, totals, two_sum
from descriptors.descriptor import Descriptor
from descriptors.kronecker.terms import Term
from descriptors.settings import Settings
from descriptors.solvers.limit import Limit
from descriptors.solvers.occupation import Occupation, visited
from descriptors.states.stateset import Patterned

from .drift import drift_of
from .poisson import RATE_ERROR, Interval, Poisson, error_of

_SPREAD = 1e-12
"""Of r + Q h, relative. An elasticity as small as 1e-6 then keeps some six digits."""
_ENOUGH = 1e-9
"""Of r + Q h, relative. With a wider spread, even large elasticities could miss six digits."""


class Gradient(NamedTuple):
    """A value changes by ``weights · dr``, and by x dQ (h + rest) for each of the `columns`."""

    descriptor: Descriptor
    weights: Vector
    columns: Sequence[tuple[Vector, Vector, Vector]]

    def of_terms(self, terms: Sequence[Term]) -> Vector:
        """For each term as dQ: that change, the size of its summands, and its number of moves.

        It raises `Escaping` if a move leaves the descriptor's states.
        """
        moves, term = drift_of(self.descriptor, terms)
        sums = np.zeros((3, len(terms)))
        sums[2] = totals(term, moves.counts, len(terms))
        for column in self.columns:
            sums[:2] += [totals(term, each, len(terms)) for each in moves.weighted_sums(*column)]
        table: Vector = self.descriptor.comm.sum(sums).T
        return table


class Total:
    """From `start`: the `rates` earned during an `occupation`, and the `terminal` reward.

    Vectors are on the whole descriptor. Each true reward lies within `radius` of the one given.
    """

    def __init__(
        self,
        descriptor: Descriptor,
        start: Vector,
        occupation: Occupation | None,
        rates: Vector,
        terminal: Vector,
        radius: Vector | float = 0.0,
    ) -> None:
        self.descriptor, self.start, self.occupation = descriptor, start, occupation
        self.error = error_of(descriptor)
        inside = occupation.part.region.dense(descriptor.rows, bool) if occupation else False
        self.terminal = np.where(inside, 0.0, terminal)
        self.radius = np.where(inside, 0.0, radius + self.error * np.abs(terminal))
        if occupation:
            self.earning = occupation.part.take(rates + descriptor.multiply_right(self.terminal))
            self.poisson = Poisson(occupation.run, self.error)

    @classmethod
    def within(
        cls,
        descriptor: Descriptor,
        region: Patterned,
        rates: Vector,
        terminal: Vector,
        settings: Settings,
    ) -> Total:
        """From the descriptor's start, until a region is left. All of it must lead out."""
        start = descriptor.initial()
        part = visited(descriptor, start, region)
        occupation = Occupation(part, part.take(start), settings) if part else None
        return cls(descriptor, start, occupation, rates, terminal)

    def bounds(self, width: float) -> Interval:
        """An interval that holds the total. It aims at a relative `width`."""
        whole = self._sum(self.start)
        low = high = self._sum(self.start * self.terminal) / whole
        margin = 2 * self._sum(self.start * self.radius)
        if occupation := self.occupation:
            part = occupation.part
            occupation.times([np.abs(self.earning)])
            radius = part.take(self.descriptor.multiply_right(self.radius))
            earned = self.poisson.bounds(self.earning, width / 2, radius)
            each = earned.over(self.poisson.bounds(part.leak, width / 2))
            share = self._sum(part.take(self.start)) / whole
            low, high = low + share * each.low, high + share * each.high
            margin += Fraction(2 * RATE_ERROR) * share * max(each.high, -each.low)
        return Interval(low - margin, high + margin)

    def gradient(self) -> Gradient:
        """How the total changes with the rates and the reward."""
        if self.occupation is None:
            return Gradient(self.descriptor, np.zeros(len(self.start)), [])
        occupation, part = self.occupation, self.occupation.part
        # v is held as its difference from this mean, in which a long wait does not round.
        mean = occupation.total(self.earning) / occupation.mass
        h, rest, size = self.poisson.potential(self.earning - mean * part.leak, _SPREAD, _ENOUGH)
        h, lost = two_sum(h, np.full(len(h), -self.poisson.mean_at_restart(h)))
        rest = rest + (lost - self.poisson.mean_at_restart(rest))
        outside = np.where(part.region.dense(self.descriptor.rows, bool), 0.0, self.terminal - mean)
        times = part.embed(occupation.times([size]))
        return Gradient(
            self.descriptor, times, [(times, part.embed(h) + outside, part.embed(rest))]
        )

    def _sum(self, values: Vector) -> Fraction:
        own = math.fsum(values[values != 0])
        return sum(map(Fraction, self.descriptor.comm.gather(own)), Fraction(0))


class Means:
    """The means of rewards under a limiting law."""

    def __init__(self, limit: Limit) -> None:
        self.limit, self.descriptor = limit, limit.descriptor
        error = error_of(self.descriptor)
        self._classes = [(part, Poisson(run, error)) for part, run in limit.classes]

    def bounds(self, rates: Vector, width: float) -> Interval:
        """An interval that holds the mean. It aims at a relative `width`."""
        self.limit.sharpen(np.abs(rates))
        if self.limit.closed_classes == 1 and self._classes:
            part, poisson = self._classes[0]
            return poisson.bounds(part.take(rates), width)
        terminal, radius = rates.copy(), np.zeros(len(rates))
        for part, poisson in self._classes:
            inside = part.region.dense(self.descriptor.rows, bool)
            terminal[inside], radius[inside] = poisson.bounds(part.take(rates), width / 4).middle()
        return self._on_entering(terminal, radius).bounds(width / 2)

    def gradient(self, rates: Vector) -> Gradient:
        """How the mean changes with the rates and the reward."""
        self.limit.sharpen(np.abs(rates))
        terminal, potentials = rates.copy(), np.zeros((3, len(rates)))
        for part, poisson in self._classes:
            inside, own = part.region.dense(self.descriptor.rows, bool), part.take(rates)
            for whole, found in zip(
                potentials, poisson.potential(own, _SPREAD, _ENOUGH), strict=True
            ):
                whole[inside] = found
            terminal[inside] = part.descriptor.inner(poisson.run.law, own)
        self.limit.sharpen(potentials[2])
        columns = [(self.limit.vector, potentials[0], potentials[1])]
        if self.limit.closed_classes > 1:
            columns += self._on_entering(terminal).gradient().columns
        return Gradient(self.descriptor, self.limit.vector, columns)

    def _on_entering(self, terminal: Vector, radius: Vector | float = 0.0) -> Total:
        limit = self.limit
        start = limit.initial() if limit.closed_classes > 1 else limit.vector
        return Total(
            self.descriptor, start, limit.passage, np.zeros(len(terminal)), terminal, radius
        )
