"""The reference law D: a product of one law for each level, held to a set of states.

The unknown is y = π/√D, in whose norm the error bounds that of every mean. The nearer D is to π,
the smaller are ‖y‖² = Σπ²/D and the ranks. It starts as the mean field, and is then refitted.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from descriptors.arrays import Indices, Vector
from descriptors.solvers import gth

from .operator import Core
from .trains import Train, flipped, marginals, overlaps, through, unfolded

_MEAN_FIELD_PASSES = 30
"""Passes. The mean field is only a start, and a long line would take thousands to settle it."""
_SETTLED = 1e-3
"""Change in any probability over a pass, below which more passes do not improve the start."""
_LEAK = 1e-40
"""Share of a level's largest rate that joins all its states, so that no mean-field chance is 0."""
_MOST_SHRINKING = 0.1
"""A factor on a chance in one refit. An early y may be near 0 in some state by accident."""
_LEAST_WEIGHT = 1e-100
"""Relative weight of a local state. Ratios of the roots of two of them still fit in a double."""


class Reference:
    """The law on a set, given by its `tables`, that is proportional to a product of `weights`.

    Attributes
    ----------
    allowed
        By level, whether a local state leads from one node of the set to another.
    roots, train
        √D as one factor for each level, and as a train on the set. Its norm is 1.
    """

    def __init__(self, tables: Sequence[Indices], weights: Sequence[Vector]) -> None:
        self.tables, self.roots = tables, list[Vector]()
        self.allowed = [table[:, :, None] == np.arange(table.max() + 1) for table in tables]
        mass = np.ones(1)
        for allowed, given in zip(self.allowed, weights, strict=True):
            weight = np.maximum(given / given.max(), _LEAST_WEIGHT)
            mass = np.einsum("a,i,aib->b", mass, weight, allowed)
            self.roots.append(np.sqrt(weight / mass.sum()))
            mass /= mass.sum()
        labels = [np.arange(1), *(np.arange(allowed.shape[2]) for allowed in self.allowed)]
        self.train = Train(self.allowed, labels).times(self.roots)

    def scaled(self, operator: Sequence[Core]) -> list[Core]:
        """D^(-1/2) A D^(1/2), without the local states that the set lacks."""
        used = (allowed.any(axis=(0, 2)) for allowed in self.allowed)
        sites = zip(operator, self.roots, used, strict=True)
        return [core.weighted(None, u / root, u * root, None) for core, root, u in sites]

    def marginals(self) -> list[Vector]:
        """The law of each level."""
        return marginals(self.train.cores, self.train.cores)

    def carried(self, train: Train, earlier: Reference) -> Train:
        """The y of an earlier reference, as one of this."""
        return train.times([old / new for old, new in zip(earlier.roots, self.roots, strict=True)])

    def refitted(self, train: Train) -> Reference:
        """A step towards the least Σπ²/D, at which y² has the marginals of D."""
        weights, cores = [root**2 for root in self.roots], list(train.cores)
        own = list(self.train.cores)
        fits = [
            (each, list(overlaps(flip := flipped(each), flip))[-2::-1]) for each in (cores, own)
        ]
        lefts = [np.ones((1, 1))] * 2
        for level in range(len(cores)):
            laws = []
            for (each, rights), left in zip(fits, lefts, strict=True):
                law = np.abs(
                    np.einsum("aib,aib->i", through(left, each[level]), each[level] @ rights[level])
                )
                laws.append(np.maximum(law / law.sum(), 1e-300))
            factor = np.maximum(np.sqrt(laws[0] / laws[1]), _MOST_SHRINKING)
            weights[level] = weights[level] * factor
            moved = cores[level] / np.sqrt(factor)[:, None], own[level] * np.sqrt(factor)[:, None]
            lefts = [
                unfolded(c).T @ unfolded(through(left, c))
                for c, left in zip(moved, lefts, strict=True)
            ]
        return Reference(self.tables, weights)


def mean_field(operator: Sequence[Core], reference: Reference) -> Reference:
    """The law under which each level is in balance with the mean rates that the others give it."""
    for _ in range(_MEAN_FIELD_PASSES):
        laws, change = reference.marginals(), 0.0
        rights, left = [np.ones(1)], np.ones(1)
        for core, law in zip(operator[:0:-1], laws[:0:-1], strict=True):
            rights.append(core.weighted(None, None, law, rights[-1]).summed(0))
        for level, (core, allowed) in enumerate(zip(operator, reference.allowed, strict=True)):
            used = np.flatnonzero(allowed.any(axis=(0, 2)))
            rates = core.weighted(left, None, None, rights.pop()).summed(2, 1)[np.ix_(used, used)]
            rates = np.maximum(rates, _LEAK * (np.abs(rates).max() or 1))
            law = np.zeros(len(laws[level]))
            law[used] = gth.stationary(rates)
            change, laws[level] = max(change, np.abs(law - laws[level]).max()), law
            left = core.weighted(left, None, law, None).summed(3)
        reference = Reference(reference.tables, laws)
        if change < _SETTLED:
            break
    return reference
