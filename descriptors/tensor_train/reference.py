"""The reference law D: a product of one law for each level, held to a set of states.

The unknown is y = π/√D, in whose norm the error bounds that of every mean. The nearer D is to π,
the smaller are ‖y‖² = Σπ²/D and the ranks. It starts as the mean field, and is then refitted.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from descriptors.arrays import Indices, Vector
from descriptors.solvers import gth

from .operator import Core
from .trains import Train, flipped, overlaps, through, unfolded

_MEAN_FIELD_PASSES = 15
"""Passes. The mean field is only a start, and a long line would take thousands to converge."""
_CONVERGED = 1e-3
"""Total variation of any level's law over a pass. With less, more passes do not improve a start."""
_DISTINCT = 0.1
"""Total variation between two mean fields at some level. Nearer ones have no barrier between."""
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
    allowed, used
        By level, whether a local state leads from one node of the set to another; and from any.
    roots, train
        √D as one factor for each level, and as a train on the set. Its norm is 1.
    """

    def __init__(self, tables: Sequence[Indices], weights: Sequence[Vector]) -> None:
        self.tables, self.roots = tables, list[Vector]()
        self.allowed = [table[:, :, None] == np.arange(table.max() + 1) for table in tables]
        self.used: list[Any] = [(table >= 0).any(axis=0) for table in tables]
        mass = np.ones(1)
        for allowed, given in zip(self.allowed, weights, strict=True):
            weight = np.maximum(given / given.max(), _LEAST_WEIGHT)
            mass = mass @ (weight @ allowed)
            self.roots.append(np.sqrt(weight / mass.sum()))
            mass /= mass.sum()
        labels = [np.arange(1), *(np.arange(allowed.shape[2]) for allowed in self.allowed)]
        self.train = Train(self.allowed, labels).times(self.roots)

    def scaled(self, operator: Sequence[Core]) -> list[Core]:
        """D^(-1/2) A D^(1/2), without the local states that the set lacks."""
        sites = zip(operator, self.roots, self.used, strict=True)
        return [core.weighted(None, u / root, u * root, None) for core, root, u in sites]

    def marginals(self) -> list[Vector]:
        """The law of each level."""
        edges, rights, left = [core**2 for core in self.train.cores], [np.ones(1)], np.ones(1)
        for weights in edges[:0:-1]:
            rights.append((weights @ rights[-1]).sum(axis=1))
        laws = []
        for weights in edges:
            arriving = through(left[None], weights)[0]
            laws.append(arriving @ rights.pop())
            left = arriving.sum(axis=0)
        return laws

    def carried(self, train: Train, earlier: Reference) -> Train:
        """The y of an earlier reference, as one of this."""
        return train.times([old / new for old, new in zip(earlier.roots, self.roots, strict=True)])

    def refitted(self, train: Train) -> Reference:
        """A step, level by level, towards the least Σπ²/D. There y² has the marginals of D."""
        law, own = _Squares(train.cores), _Squares(self.train.cores)
        weights = []
        for level, root in enumerate(self.roots):
            factor = np.maximum(np.sqrt(law.marginal(level) / own.marginal(level)), _MOST_SHRINKING)
            weights.append(root**2 * factor)
            law.pass_on(level, 1 / factor)
            own.pass_on(level, factor)
        return Reference(self.tables, weights)


class _Squares:
    """The square of a train, whose levels are reweighed one after another."""

    def __init__(self, cores: list[Vector]) -> None:
        self._cores, self._left = cores, np.ones((1, 1))
        self._rights = list(overlaps(flipped(cores), flipped(cores)))[-2::-1]

    def marginal(self, level: int) -> Vector:
        core = self._cores[level]
        law = np.abs((through(self._left, core) * (core @ self._rights[level])).sum(axis=(0, 2)))
        return np.maximum(law / law.sum(), _LEAST_WEIGHT)

    def pass_on(self, level: int, weight: Vector) -> None:
        core = self._cores[level]
        self._left = unfolded(core * weight[:, None]).T @ unfolded(through(self._left, core))


def mean_fields(operator: Sequence[Core], flat: Reference) -> list[Reference]:
    """The mean field from a `flat` law; or, if it has several stable ones, each of those.

    They are sought from the flat law, from all first states and from all last ones. A chain that
    seldom passes between two of them may look converged near either.
    """
    first, settled = _mean_field(operator, flat, [])
    found = [first] * settled
    for end in (0, -1):
        weights = [np.full(len(root), _CONVERGED / len(root)) for root in flat.roots]
        for weight, used in zip(weights, flat.used, strict=True):
            weight[np.flatnonzero(used)[end]] = 1
        other, settled = _mean_field(operator, Reference(flat.tables, weights), found)
        found += [other] * settled
    return found if len(found) > 1 else [first]


def _mean_field(
    operator: Sequence[Core], reference: Reference, known: Sequence[Reference]
) -> tuple[Reference, bool]:
    """Balance each level with the mean rates that the others give it. Say if it newly converges."""
    laws, others = reference.marginals(), [each.marginals() for each in known]
    for _ in range(_MEAN_FIELD_PASSES):
        weights, rights, left = [], [np.ones(1)], np.ones(1)
        for core, law in zip(operator[:0:-1], laws[:0:-1], strict=True):
            rights.append(core.weighted(None, None, law, rights[-1]).summed(0))
        for core, used in zip(operator, reference.used, strict=True):
            rates = core.weighted(left, None, None, rights.pop()).summed(2, 1)[used][:, used]
            weights.append(law := np.zeros(len(used)))
            law[used] = gth.stationary(np.maximum(rates, _LEAK * (np.abs(rates).max() or 1)))
            left = core.weighted(left, None, law, None).summed(3)
        reference = Reference(reference.tables, weights)
        before, laws = laws, reference.marginals()
        if any(_apart(laws, other) < _DISTINCT for other in others):
            break
        if _apart(laws, before) < _CONVERGED:
            return reference, True
    return reference, False


def _apart(one: Sequence[Vector], other: Sequence[Vector]) -> float:
    return max(np.abs(a - b).sum() / 2 for a, b in zip(one, other, strict=True))
