"""Alternating solution of (B − ssᵀ) x = −source in trains (AMEn, of Dolgov and Savostyanov).

Here s = √D is a null vector of B, on the left or on the right. Each core in turn solves its local
problem and is cut down by SVD. Its basis always keeps s, so that each local problem conserves
probability, and gains a few directions of the residual, which a second, thin train follows.

All of this is done for each node of the set's diagram apart, so x never leaves the set.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import svd

from descriptors.arrays import Indices, Vector

from .local import LocalProblem
from .operator import Core
from .reference import Reference
from .stacks import Stacking
from .trains import Train, flipped, through, unfolded

ROUNDING = 1e-15
"""Share of a core's norm. What is smaller is rounding."""
_LEAST_ENRICHMENT = 4
"""Directions of the residual that a basis gains in a sweep, at low ranks."""


def enrichment(rank: int) -> int:
    """The directions of the residual that a basis gains. Two sweeps then fill the next stage."""
    return max(_LEAST_ENRICHMENT, rank // 5)


class _Site(NamedTuple):
    operator: Core
    root: Vector
    allowed: Any
    source: Vector
    table: Indices

    def flipped(self) -> _Site:
        operator = self.operator.permuted(3, 1, 2, 0)
        return _Site(operator, self.root, self.allowed.T, self.source.T.copy(), self.table)


class _End(NamedTuple):
    """What lies to one side of a bond, projected on the basis of x, and on that of the residual."""

    operator: Vector
    source: Vector
    root: Vector
    thin_operator: Vector
    thin_source: Vector


class Sweeper:
    """Improves a train, to and fro.

    Parameters
    ----------
    rank
        The directions that each basis keeps, besides those of s and of the `enrichment`.
    enough
        A core whose residual is smaller is left as it is.
    source
        Orthogonal to s. By default it is s itself, which gives the stationary y.
    Attributes
    ----------
    residual
        An estimate from below of the residual's norm, in the last sweep.
    """

    def __init__(
        self,
        operator: Sequence[Core],
        reference: Reference,
        start: Train,
        rank: int,
        enough: float,
        source: Sequence[Vector] | None = None,
    ) -> None:
        self._rank, self._has_source, self.residual = rank, source is not None, 0.0
        source = source or reference.train.cores
        parts = operator, reference.roots, reference.allowed, source, reference.tables
        sites = [_Site(*each) for each in zip(*parts, strict=True)]
        self._sites, self._other_way = [site.flipped() for site in reversed(sites)], sites
        self._cores, self._labels, self._backward = flipped(start.cores), start.labels[::-1], True
        edge = _End(
            np.ones((1, 1, 1)), np.ones((1, 1)), np.ones(1), np.ones((1, 1, 1)), np.ones((1, 1))
        )
        self._ends = [edge] * (len(sites) + 1)
        self._enough, self._random = enough, np.random.default_rng(0)
        for level in range(len(sites) - 1):
            self._advance(level, solved=False)
        self._turn()

    @property
    def train(self) -> Train:
        """The present x."""
        if self._backward:
            return Train(flipped(self._cores), self._labels[::-1])
        return Train(list(self._cores), list(self._labels))

    def sweep(self, shift: float = 0.0) -> None:
        """Solve for each core once. A shift makes that an implicit Euler step of 1/shift."""
        self.residual = 0.0
        for level in range(len(self._sites)):
            self._cores[level] = self._solved(level, shift)
            if level < len(self._sites) - 1:
                self._advance(level, solved=True)
        self._turn()

    def _solved(self, level: int, shift: float) -> Vector:
        """Each state leads to one node only in the forward direction, so that one is used."""
        site, core = self._sites[level], self._cores[level]
        (left, right), labels = self._ends[level : level + 2], self._labels[level : level + 2]
        if self._backward:
            site, core, left, right, labels = (
                self._other_way[~level],
                core.T,
                right,
                left,
                labels[::-1],
            )
        source = root = left.root[:, None, None] * site.root[:, None] * right.root
        if self._has_source:
            source = through(left.source, site.source) @ right.source.T
        blocks = Stacking(site.table, labels)
        problem = LocalProblem(left.operator, site.operator, right.operator, blocks, root, shift)
        core = problem.improved(core, source, self._enough)
        return core.T.copy() if self._backward else core

    def _turn(self) -> None:
        self._sites, self._other_way = self._other_way, self._sites
        self._cores, self._backward = flipped(self._cores), not self._backward
        self._labels, self._ends = self._labels[::-1], self._ends[::-1]

    def _advance(self, level: int, solved: bool) -> None:
        """Make a core a basis, and pass its weight on. If `solved`, also cut and enrich it."""
        site, left, core = self._sites[level], self._ends[level], self._cores[level]
        before, after = self._labels[level : level + 2]
        matrix, root = unfolded(core), np.outer(left.root, site.root).reshape(-1, 1)
        rows = [np.flatnonzero(each) for each in unfolded(site.allowed[before]).T]
        blocks = np.split(matrix, np.flatnonzero(np.diff(after)) + 1, axis=1)
        blocks = [block[own] for block, own in zip(blocks, rows, strict=True)]
        bases = [_unit(root[own]) for own in rows]
        if not solved:
            bases = [_orthonormal(*pair) for pair in zip(bases, blocks, strict=True)]
            thin = site.operator.carry(left.thin_operator, core)
            thin = thin @ self._random.normal(size=(thin.shape[1], enrichment(self._rank)))
        else:
            bases = _extended(bases, blocks, self._rank, ROUNDING * np.linalg.norm(matrix))
            basis, weight = _assembled(bases, rows, matrix, after)[:2]
            matrix = basis @ weight
            wide, thin = self._residuals(level, matrix.reshape(core.shape))
            bases = _extended(bases, [wide[own] for own in rows], enrichment(self._rank), 0.0)
        basis, weight, self._labels[level + 1] = _assembled(bases, rows, matrix, after)
        self._cores[level] = core = basis.reshape(*core.shape[:2], -1)
        self._cores[level + 1] = through(weight, self._cores[level + 1])
        thin, shape = np.linalg.qr(thin)[0], (-1, site.operator.shape[3], core.shape[2])
        self._ends[level + 1] = _End(
            (basis.T @ site.operator.carry(left.operator, core)).reshape(shape),
            basis.T @ unfolded(through(left.source, site.source)),
            (basis.T @ root)[:, 0],
            (thin.T @ site.operator.carry(left.thin_operator, core)).reshape(shape),
            thin.T @ unfolded(through(left.thin_source, site.source)),
        )

    def _residuals(self, level: int, core: Vector) -> list[Vector]:
        """The residual on the thin basis to the right; and to the left on either basis."""
        site, (left, right) = self._sites[level], self._ends[level : level + 2]
        part = self._other_way[~level].operator.carry(right.thin_operator, core.T.copy())
        part = part.reshape(len(right.thin_operator), core.shape[1], -1).T
        found = []
        for operator, source in (left[:2], left[3:]):
            residual = unfolded(through(operator.reshape(len(operator), -1), part))
            if self._has_source:
                residual += unfolded(through(source, site.source)) @ right.thin_source.T
            found.append(residual)
        self.residual = max(self.residual, float(np.linalg.norm(found[1])))
        return found


def _unit(column: Vector) -> Vector:
    column = column / peak if (peak := np.abs(column).max()) else column + 1
    return column / np.linalg.norm(column)


def _orthonormal(*parts: Vector) -> Vector:
    return np.linalg.qr(np.hstack(parts))[0]


def _extended(bases: list[Vector], blocks: list[Vector], count: int, least: float) -> list[Vector]:
    """The bases, with the `count` leading singular vectors that the blocks have outside them."""
    rests = (block - basis @ (basis.T @ block) for basis, block in zip(bases, blocks, strict=True))
    parts = [_singular(rest) for rest in rests]
    weights = np.sort(np.concatenate([values for _, values in parts]))
    least = max(least, weights[-count - 1] if len(weights) > count else 0)
    return [
        _orthonormal(b, u[:, values > least]) for b, (u, values) in zip(bases, parts, strict=True)
    ]


def _singular(matrix: Vector) -> tuple[Vector, Vector]:
    try:
        return np.linalg.svd(matrix, full_matrices=False)[:2]
    except np.linalg.LinAlgError:  # divide and conquer fails on a few graded matrices
        return svd(matrix, full_matrices=False, lapack_driver="gesvd", check_finite=False)[:2]


def _assembled(
    bases: list[Vector], rows: list[Indices], matrix: Vector, after: Indices
) -> tuple[Vector, Vector, Indices]:
    """The bases side by side, the matrix's coordinates in them, and their labels."""
    labels = np.repeat(np.arange(len(bases)), [basis.shape[1] for basis in bases])
    whole, first = np.zeros((len(matrix), len(labels))), 0
    for basis, own in zip(bases, rows, strict=True):
        whole[own, first : (first := first + basis.shape[1])] = basis
    return whole, (whole.T @ matrix) * (labels[:, None] == after), labels
