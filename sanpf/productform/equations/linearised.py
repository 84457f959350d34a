"""The equations u = T(u) near their solution, and their adjoint."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from descriptors.arrays import totals
from sanpf.productform.budget import Budget
from sanpf.productform.terms.shapes import Floats

from .candidate import Candidate
from .fixedpoint import TINY, Batch, Stage, product, solve_shifted

_SHIFT = 1e-10
"""Added to I - T'. A closed network leaves one factor open, on which no mean depends."""


class Linearised:
    """Differences are central, with this relative `step`."""

    def __init__(self, candidate: Candidate, step: float) -> None:
        self._candidate, chains, system = candidate, candidate.chains, candidate.system
        self._unknowns = unknowns = np.flatnonzero(candidate.values > 0)
        adding = np.flatnonzero(np.isin(system.adds_to, unknowns))
        driving = np.flatnonzero(np.isin(chains.automaton, chains.automaton[adding]))
        self._stage = None
        if len(unknowns):
            values, free = np.append(candidate.values, 1.0), Budget(chains.cooperation.model)
            terms = adding, driving
            self._stage = Stage(chains, system, values, unknowns, *terms, candidate.average, free)
            self._stage.image()
            self._links = self._stage.links(partial(_central_slopes, step=step))
            self._transposed = csr_array(self._stage.composed(*self._links).T)

    def gradient(self, by_shape: list[Floats], by_unknown: Floats) -> Floats:
        """A value's derivative by the logarithm of each term's rate.

        Given are its partial ones, by the logarithms of the coefficients and of the unknowns.
        """
        candidate, chains, system = self._candidate, self._candidate.chains, self._candidate.system
        drive = chains.rate * product(candidate.values, system.driven_by)
        by_term = np.zeros(len(chains.rate))
        for table, rates, terms in zip(
            by_shape, candidate.coefficients, chains.terms_of, strict=True
        ):
            where = chains.row_of[chains.automaton[terms]], chains.shape[terms]
            by_term[terms] = table[where] * drive[terms] / np.maximum(rates[where], TINY)
        if (stage := self._stage) is None:
            return by_term
        for factors in system.driven_by.T:
            by_unknown = by_unknown + totals(factors + 1, by_term, len(by_unknown) + 1)[1:]
        shift = _SHIFT * bool(candidate.root.nullity)
        adjoint = solve_shifted(self._transposed, by_unknown[self._unknowns], shift)
        share, reading, slot, portion = self._links
        by_term[stage.adding] += adjoint[stage.adds_to] * share
        by_term[stage.driving] += (adjoint @ reading)[slot] * portion
        return by_term


def _central_slopes(batch: Batch, coefficients: Floats, step: float) -> Floats:
    """As `Batch.slopes`, but to ten digits, and for all shapes."""
    batch.varied = shapes = np.arange(coefficients.shape[1])
    ends = (coefficients * np.exp(way * np.eye(len(shapes)))[:, None] for way in (-step, step))
    low, high = (np.maximum(batch.read(end)[0], TINY) for end in ends)
    slopes: Floats = np.log(high / low) / (2 * step)
    return slopes
