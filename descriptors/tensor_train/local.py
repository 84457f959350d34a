"""The equation for one core, with all the others held fixed (a Galerkin projection)."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from descriptors.arrays import Indices, Vector, group

from .operator import Core
from .stacks import Map, Stacking, blocks_of

_REDUCTION = 0.1
"""A factor on the local residual. The other cores are about to change, so more is wasted."""
KRYLOV_VECTORS = 30
"""Steps of GMRES for one core. Few need over ten, and the next sweep goes on from there."""
_DIRECT_UNKNOWNS = 120
"""Unknowns. So few are eliminated as quickly as GMRES would take its first steps."""
_MOST_SKEW = 100
"""An entry of the inverse of a matrix of eigenvectors. Three with larger ones stall GMRES."""


class LocalProblem:
    """The operator ``left ⊗ core ⊗ right − root rootᵀ − shift``, on the blocks of a core.

    Parameters
    ----------
    left, right
        The projections ``[row, channel, column]`` of the operator's two ends.
    root
        √D in these coordinates.
    """

    def __init__(
        self, left: Vector, core: Core, right: Vector, blocks: Stacking, root: Vector, shift: float
    ) -> None:
        self._left, self._core, self._right, self._blocks = left, core, right, blocks
        self._root, self._shift = blocks.stacked(root), shift

    def improved(self, core: Vector, source: Vector, enough: float) -> Vector:
        """The core, moved towards ``operator @ core = −source``. The shift only damps the move."""
        blocks, root = self._blocks, self._root
        x, multiply = blocks.stacked(core), blocks.product(self._left, self._core, self._right)
        residual = root * np.vdot(root, x) - multiply(x) - blocks.stacked(source)

        def apply(move: Vector) -> Vector:
            return multiply(move) - root * np.vdot(root, move) - self._shift * move

        if np.linalg.norm(residual) <= enough:
            return core
        if max(len(blocks.places), blocks.shape[1]) <= _DIRECT_UNKNOWNS:
            x[blocks.real] += np.linalg.solve(self._matrix(), residual[blocks.real])
        else:
            x += _gmres(apply, self._preconditioner(), residual)
        return blocks.spread(x)

    def _matrix(self) -> Vector:
        a, i, b = np.unravel_index(self._blocks.places, self._blocks.shape)
        ends = self._left[a[:, None], :, a], self._right[b[:, None], :, b]
        middle = self._core.summed(1, 2, 0, 3)[i[:, None], i]
        matrix = np.einsum("pqw,pqw->pq", ends[0], np.einsum("pqwv,pqv->pqw", middle, ends[1]))
        root = self._root[self._blocks.real]
        return matrix - np.outer(root, root) - self._shift * np.eye(len(root))

    def _preconditioner(self) -> Map:
        """The inverse of a Kronecker sum: each of the three parts, averaged over the other two.

        Moves that change a node are left out, so that the parts keep to the blocks.
        """
        root, core, blocks, table = self._root, self._core, self._blocks, self._blocks.table
        kinds, flat = group(list(table), table.shape[1])[1], blocks.spread(root)
        nodes = (np.nonzero(members >= 0)[0] for members in (blocks.before, blocks.after))
        before, after = map(_density, (flat, flat.T), nodes)
        left = np.einsum("awc,ac->w", self._left, before)
        right = np.einsum("awc,ac->w", self._right, after)
        weights = _density(flat.transpose(1, 0, 2), kinds)[core.index[1:3]]
        middle = Core(core.shape, core.index, core.value * weights).summed(0, 3)
        own = core.weighted(left, None, None, right).summed(1, 2) * (kinds[:, None] == kinds)
        values, vectors, inverses = zip(
            _modes(_own_blocks(middle @ right @ self._left, blocks.before[:-1])),
            _modes(own),
            _modes(_own_blocks(left @ middle @ self._right, blocks.after[:-1])),
            strict=True,
        )
        onward = table[:, np.abs(vectors[1]).argmax(axis=0)]  # a mode keeps to states of one kind
        spectrum = values[0][:, None, :, None] + values[1][:, None, None] + values[2][onward, None]
        spectrum = spectrum - 2 * left @ middle @ right - self._shift
        dual = _transformed(root, [each.mT for each in vectors], table)
        spectrum = spectrum - _transformed(root, inverses, table) * dual
        scale = 1 / np.where(spectrum == 0, -1, spectrum)

        def solve(x: Vector) -> Vector:
            modes = scale * _transformed(x, inverses, table)
            return blocks.real * _transformed(modes, vectors, onward).real

        return solve


def _density(root: Vector, kinds: Indices) -> Vector:
    """The reference law on the first axis, as a matrix that joins only indices of one kind."""
    rows = root.reshape(len(root), -1)
    return rows @ rows.T * (kinds[:, None] == kinds)


def _own_blocks(matrix: Vector, members: Indices) -> Vector:
    blocks = blocks_of(matrix[:, None], np.zeros(len(members), dtype=np.int64), members, members)
    return blocks - np.eye(members.shape[1]) * (members < 0)[:, None]


def _modes(matrices: Vector) -> tuple[Any, Any, Any]:
    """Eigenvalues, eigenvectors and their inverse; of the symmetric part if those are too skew.

    Stages of equal rates, for one, have a single eigenvector.
    """
    with suppress(np.linalg.LinAlgError):
        values, vectors = np.linalg.eig(matrices)
        if np.abs(inverse := np.linalg.inv(vectors)).max() < _MOST_SKEW:
            return values, vectors, inverse
    values, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
    return -np.abs(values), vectors, vectors.mT


def _transformed(x: Any, matrices: Any, table: Indices) -> Any:
    """A stack, times a matrix for each left node, one for the states, and one by right node."""
    first, second, third = matrices
    x = first[:, None] @ x @ (third[table] if len(third) > 1 else third).mT
    return (second @ x.reshape(len(x), len(second), -1)).reshape(x.shape)


def _gmres(apply: Map, precondition: Map, residual: Vector) -> Vector:
    """SciPy's preconditions on the left, and takes longer over each step than these products do."""
    shape, size = residual.shape, np.linalg.norm(residual)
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
