"""Values from every starting state at once: Kolmogorov's backward equations.

All vectors are non-negative and nothing is subtracted, so each entry has a small relative error.
The graph first cuts the chain down to the states whose value is not 0. One process holds it all.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from descriptors.arrays import Vector
from descriptors.descriptor import Descriptor
from descriptors.graphs import on_cycle
from descriptors.kronecker.terms import Table
from descriptors.regions.classes import closed_classes
from descriptors.settings import Settings
from descriptors.solvers.chain import Chain
from descriptors.solvers.driver import refine, solve_chain
from descriptors.solvers.occupation import Subchain
from descriptors.solvers.run import Run
from descriptors.states.stateset import Patterned

from .evolution import Evolution
from .totals import totals_until_leaving

Mask = NDArray[np.bool_]


class Backward:
    """A descriptor's chain, seen from each of its states."""

    def __init__(self, descriptor: Descriptor, settings: Settings) -> None:
        self.descriptor, self.settings = descriptor, replace(settings, checkpoint=None)
        self.everywhere = np.ones(descriptor.own_size, dtype=bool)

    def leading_to(self, target: Mask, within: Mask) -> Mask:
        """The states of `target`, and those that lead there through `within`."""
        if not target.any():
            return target
        seeds, allowed = map(self.descriptor.support, (target, within | target))
        return self._mask(self.descriptor.reached(seeds, allowed, backward=True))

    def endless(self, within: Mask) -> Mask:
        """The states from which some path stays `within` for ever, however unlikely it is."""
        cyclic = within & (self._loops > 0)
        if within.any():
            cyclic[within] |= on_cycle(self._rates[within][:, within])
        return self.leading_to(cyclic, within)

    def first_moves(self, target: Mask) -> Vector:
        """The rate into `target`, self-loops included. A dead end loops at rate 1."""
        rates: Vector = self._rates @ target.astype(np.float64) + self._loops * target
        return rates

    def mean_at(self, values: Vector, within: Mask, time: float) -> Vector:
        """The mean of `values` at a time, in which a path that has left `within` counts 0."""
        return self._solved(values, within, time, accumulated=False)

    def earned(self, rates: Vector, within: Mask, time: float = np.inf) -> Vector:
        """The mean reward until a time or until `within` is left. It must be finite."""
        return self._solved(rates, within, time, accumulated=True)

    def on_leaving(self, values: Vector, within: Mask, time: float = np.inf) -> Vector:
        """The mean of `values` in the first state outside `within`; 0 if there is none by then."""
        outside = np.where(within, 0.0, values)
        return outside + self.earned(self.descriptor.multiply_right(outside), within, time)

    @cached_property
    def recurrent(self) -> Mask:
        """The states of the closed classes."""
        sinks, classes = self._classes
        for part in classes:
            sinks = sinks | part.region
        return self._mask(sinks)

    def long_run(self, values: Vector) -> Vector:
        """The limit of the mean of `values`."""
        limits = values * self.recurrent
        for part, run in zip(self._classes[1], self._laws, strict=True):
            own = part.take(values)
            refine(run, [own])
            limits[self._mask(part.region)] = part.descriptor.inner(run.law, own)
        if np.ptp(limits[self.recurrent]) == 0:
            return np.full_like(limits, limits[self.recurrent][0])
        return self.on_leaving(limits, ~self.recurrent)

    def _solved(self, values: Vector, within: Mask, time: float, accumulated: bool) -> Vector:
        values = np.where(within, values, 0.0)
        if time == 0 or not values.any():
            return values * (not accumulated)
        region = self.descriptor.support(self.leading_to(values > 0, within))
        part, peak = Subchain(self.descriptor, region), float(values.max())
        column = part.take(values) / peak
        if time == np.inf:
            found = totals_until_leaving(part.descriptor, part.leak, column, self.settings)
        else:
            leak = None if part.is_whole or not part.leak.any() else part.leak
            evolution = Evolution(part.descriptor, column, self.settings, leak, backward=True)
            found = evolution.columns(time, accumulated)
        return peak * part.embed(found)

    def _mask(self, region: Patterned) -> Mask:
        mask: Mask = region.dense(self.descriptor.rows, bool)
        return mask

    @cached_property
    def _classes(self) -> tuple[Patterned, list[Subchain]]:
        sinks, regions = closed_classes(self.descriptor.layout, root=self.descriptor.root)
        return sinks, [Subchain(self.descriptor, region) for region in regions]

    @cached_property
    def _laws(self) -> list[Run]:
        return [solve_chain(Chain(part.descriptor), self.settings) for part in self._classes[1]]

    @cached_property
    def _rates(self) -> csr_array:
        return self.descriptor.layout.rates()

    @cached_property
    def _loops(self) -> Vector:
        """The rates of the self-loops, which the layout leaves out."""
        loops = np.zeros(self.descriptor.own_size)
        for term in self.descriptor.terms:
            diagonals = {d: factor.diagonal() for d, factor in term.factors.items()}
            if term.rate and all(diagonal.any() for diagonal in diagonals.values()):
                tables = [Table(d, diagonal) for d, diagonal in diagonals.items()]
                loops += term.rate * self.descriptor.evaluate([*tables, *term.functions])
        return np.where((loops == 0) & (self.descriptor.diagonal() == 0), 1.0, loops)
