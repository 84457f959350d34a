"""The equation for one core, with all the others held fixed (a Galerkin projection)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from descriptors.arrays import Indices, Vector

from .operator import Core
from .trains import through, unfolded

_REDUCTION = 0.1
"""A factor on the local residual. The other cores are about to change, so more is wasted."""
KRYLOV_VECTORS = 30
"""Steps of GMRES for one core. Few need over ten, and the next sweep goes on from there."""
_DIRECT_UNKNOWNS = 150
"""Unknowns. So few are eliminated as quickly as GMRES would take its first steps."""


class LocalProblem(NamedTuple):
    """The operator ``left ⊗ core ⊗ right − shift − root rootᵀ`` on the entries in `mask`.

    Attributes
    ----------
    left, right
        The projections ``[row, channel, column]`` of the operator's two ends.
    root
        √D in these coordinates.
    kinds
        For each of the three axes, numbers that are equal where the mask treats two indices alike.
    """

    left: Vector
    core: Core
    right: Vector
    root: Vector
    mask: Any
    kinds: tuple[Indices, Indices, Indices]
    shift: float

    def improved(self, x: Vector, source: Vector) -> Vector:
        """The core `x`, moved towards ``operator @ x = −source``. The shift damps the move."""
        residual = -source - self._apply(x) - self.shift * x
        if np.count_nonzero(self.mask) <= _DIRECT_UNKNOWNS:
            return x + self._eliminated(residual)
        return x + _gmres(self._apply, self._preconditioner(), residual)

    def _apply(self, x: Vector) -> Vector:
        image = self.core.carry(self.left, x) @ self.right.reshape(len(self.right), -1).T
        image = image.reshape(x.shape) * self.mask - np.vdot(self.root, x) * self.root
        return image - self.shift * x if self.shift else image

    def _eliminated(self, residual: Vector) -> Vector:
        places = np.flatnonzero(self.mask)
        a, i, b = np.unravel_index(places, self.mask.shape)
        ends = np.tensordot(self.left, self.core.summed(0, 1, 2, 3), (1, 0))
        ends = ends[a[:, None], a, i[:, None], i]
        matrix = np.einsum("pqw,pqw->pq", ends, self.right.transpose(0, 2, 1)[b[:, None], b])
        root, move = self.root.ravel()[places], np.zeros(residual.shape)
        matrix -= np.outer(root, root) + self.shift * np.eye(len(places))
        move.flat[places] = np.linalg.solve(matrix, residual.flat[places])
        return move

    def _preconditioner(self) -> Callable[[Vector], Vector]:
        """The inverse of a Kronecker sum: each of the three parts, averaged over the other two."""
        root, core = self.root, self.core
        alike = [kind[:, None] == kind for kind in self.kinds]
        rows = (
            np.moveaxis(root, axis, 0).reshape(len(same), -1) for axis, same in enumerate(alike)
        )
        before, own, after = (m @ m.T * same for m, same in zip(rows, alike, strict=True))
        left, right = (
            np.einsum("awc,ac->w", self.left, before),
            np.einsum("awc,ac->w", self.right, after),
        )
        middle = Core(core.shape, core.index, core.value * own[core.index[1:3]]).summed(0, 3)
        parts = (
            middle @ right @ self.left,
            core.weighted(left, None, None, right).summed(1, 2),
            left @ middle @ self.right,
        )
        values, vectors = zip(
            *(np.linalg.eig(m * same) for m, same in zip(parts, alike, strict=True)), strict=True
        )
        inverses = [np.linalg.inv(each) for each in vectors]
        spectrum = values[0][:, None, None] + values[1][:, None] + values[2]
        spectrum = spectrum - 2 * left @ middle @ right - self.shift
        spectrum = spectrum - _each_axis(inverses, root) * _each_axis([v.T for v in vectors], root)
        spectrum[spectrum == 0] = -1
        inverse = 1 / spectrum
        return lambda x: _each_axis(vectors, inverse * _each_axis(inverses, x)).real * self.mask


def _each_axis(matrices: Any, x: Vector) -> Vector:
    first, second, third = matrices
    return (unfolded(second @ through(first, x)) @ third.T).reshape(x.shape)


def _gmres(
    apply: Callable[[Vector], Vector], precondition: Callable[[Vector], Vector], residual: Vector
) -> Vector:
    """SciPy's preconditions on the left, and takes longer over each step than these products do."""
    shape, size = residual.shape, np.linalg.norm(residual)
    if not size:
        return residual
    basis = np.empty((KRYLOV_VECTORS + 1, residual.size))
    hessenberg = np.zeros((KRYLOV_VECTORS + 1, KRYLOV_VECTORS))
    basis[0], moves = residual.ravel() / size, []
    # The least residual is along the Hessenberg matrix's left null vector.
    null = np.ones(KRYLOV_VECTORS + 1)
    for count in range(1, KRYLOV_VECTORS + 1):
        moves.append(precondition(basis[count - 1].reshape(shape)))
        image = apply(moves[-1]).ravel()
        column = hessenberg[:count, count - 1] = basis[:count] @ image
        image -= column @ basis[:count]
        rest = hessenberg[count, count - 1] = np.linalg.norm(image)
        if not rest > 1e-14 * np.linalg.norm(column):
            break
        basis[count], null[count] = image / rest, -(null[:count] @ column) / rest
        if np.linalg.norm(null[: count + 1]) * _REDUCTION > 1:
            break
    weights = np.linalg.lstsq(hessenberg[: count + 1, :count], size * np.eye(count + 1)[0])[0]
    return np.tensordot(weights, moves, 1)
