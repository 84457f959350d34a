"""The equation for one core, with all the others held fixed (a Galerkin projection).

A core has a block for each edge of the set's diagram, and is 0 elsewhere. It is worked on as a
stack ``[node, state, left, right]`` of those blocks, padded to one size. The whole product has one
node, and a conserved sum has one for each partial total.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from descriptors.arrays import Indices, Vector, group, pointers, spans

from .operator import Core

_REDUCTION = 0.1
"""A factor on the local residual. The other cores are about to change, so more is wasted."""
KRYLOV_VECTORS = 30
"""Steps of GMRES for one core. Few need over ten, and the next sweep goes on from there."""
_DIRECT_UNKNOWNS = 120
"""Unknowns. So few are eliminated as quickly as GMRES would take its first steps."""
_BLOCK_OVERHEAD = 100
"""Multiplications of a large product that take as long as fetching one entry of a small block."""

Map = Callable[[Vector], Vector]


class LocalProblem:
    """The operator ``left ⊗ core ⊗ right − root rootᵀ``, on the edges of one level's `table`.

    Parameters
    ----------
    left, right
        The projections ``[row, channel, column]`` of the operator's two ends.
    labels
        Those of the two bonds.
    root
        √D in these coordinates.
    """

    def __init__(
        self,
        left: Vector,
        core: Core,
        right: Vector,
        table: Indices,
        labels: list[Indices],
        root: Vector,
    ) -> None:
        self._left, self._core, self._right, self._table = left, core, right, table
        self._members = before, after = [_members(each) for each in labels]
        self._shape, states = root.shape, np.arange(table.shape[1])[:, None, None]
        rows, columns = before[:-1, None, :, None], after[table][:, :, None, :]
        self._real = (rows >= 0) & (columns >= 0)
        self._places = ((rows * len(states) + states) * root.shape[2] + columns)[self._real]
        self._whole = table.shape[0] == 1 and len(self._places) == root.size
        self._root = self._stacked(root)

    def improved(self, x: Vector, source: Vector, shift: float, enough: float) -> Vector:
        """The core `x`, moved towards ``operator @ x = −source``. A shift damps the move."""
        x, root = self._stacked(x), self._root
        multiply = self._by_blocks() or self._in_full
        residual = root * np.vdot(root, x) - multiply(x) - self._stacked(source)
        if np.linalg.norm(residual) <= enough:
            return self._spread(x)
        if max(len(self._places), self._shape[1]) <= _DIRECT_UNKNOWNS:
            x[self._real] += np.linalg.solve(self._matrix(shift), residual[self._real])
        else:
            x += _gmres(
                lambda v: multiply(v) - root * np.vdot(root, v) - shift * v,
                self._preconditioner(shift),
                residual,
            )
        return self._spread(x)

    def _stacked(self, core: Vector) -> Vector:
        if self._whole:
            return core.reshape(self._shape).transpose(1, 0, 2)[None].copy()
        stack = np.zeros(self._real.shape)
        stack[self._real] = core.ravel()[self._places]
        return stack

    def _spread(self, stack: Vector) -> Vector:
        if self._whole:
            return stack[0].transpose(1, 0, 2).copy()
        core = np.zeros(self._shape)
        core.ravel()[self._places] = stack[self._real]
        return core

    def _in_full(self, stack: Vector) -> Vector:
        image = self._core.carry(self._left, self._spread(stack))
        return self._stacked(image @ self._right.reshape(len(self._right), -1).T)

    def _by_blocks(self) -> Map | None:
        """The product as a sum over the pairs of blocks that it joins, if that is quicker."""
        nodes, size, height, width = shape = self._real.shape
        (before, after), table = self._members, self._table
        if nodes == 1 == len(after) - 1:
            return None
        channels, rows, columns, onward = self._core.index
        channel, target, source = np.nonzero(_joins(self._left, before))
        entry, pair = spans(*_runs(channel, channels))
        target, source, row, column = target[pair], source[pair], rows[entry], columns[entry]
        ends = table[target, row], table[source, column]
        kept = np.flatnonzero(
            _joins(self._right, after)[onward[entry], *ends] & (np.minimum(*ends) >= 0)
        )
        in_full = np.prod(self._shape) * self._core.shape[0] * sum(self._shape[::2])
        if len(kept) * height * width * (height + width + _BLOCK_OVERHEAD) > in_full:
            return None
        entry, target, source = entry[kept], target[kept], source[kept]
        lefts = _blocks(self._left, channels[entry], before[target], before[source])
        rights = _blocks(self._right.T, onward[entry], after[ends[1][kept]], after[ends[0][kept]])
        places = target * size + row[kept], np.arange(len(kept))
        summing = csr_array((self._core.value[entry], places), (nodes * size, len(kept)))
        read = source, column[kept]
        return lambda x: (summing @ (lefts @ x[read] @ rights).reshape(-1, height * width)).reshape(
            shape
        )

    def _matrix(self, shift: float) -> Vector:
        a, i, b = np.unravel_index(self._places, self._shape)
        ends = self._left[a[:, None], :, a], self._right[b[:, None], :, b]
        middle = self._core.summed(1, 2, 0, 3)[i[:, None], i]
        matrix = np.einsum("pqw,pqw->pq", ends[0], np.einsum("pqwv,pqv->pqw", middle, ends[1]))
        root = self._root[self._real]
        return matrix - np.outer(root, root) - shift * np.eye(len(root))

    def _preconditioner(self, shift: float) -> Map:
        """The inverse of a Kronecker sum: each of the three parts, averaged over the other two.

        Moves that change a node are left out, so that the parts keep to the blocks.
        """
        root, core, table, (before, after) = self._root, self._core, self._table, self._members
        kind = group(list(table), table.shape[1])[1]
        alike, flat = kind[:, None] == kind, self._spread(root)
        averages = []
        for end, members, rows in ((self._left, before, flat), (self._right, after, flat.T)):
            node = np.nonzero(members >= 0)[0]
            rows = rows.reshape(len(rows), -1)
            averages.append(np.einsum("awc,ac->w", end, rows @ rows.T * (node[:, None] == node)))
        left, right = averages
        rows = root.transpose(1, 0, 2, 3).reshape(len(kind), -1)
        weights = (rows @ rows.T * alike)[core.index[1:3]]
        middle = Core(core.shape, core.index, core.value * weights).summed(0, 3)
        low, first, first_inverse = _diagonalised(middle @ right @ self._left, before[:-1])
        high, third, third_inverse = _diagonalised(left @ middle @ self._right, after[:-1])
        own, second = np.linalg.eig(core.weighted(left, None, None, right).summed(1, 2) * alike)
        onward = table[:, np.abs(second).argmax(axis=0)]  # a mode keeps to states of one kind

        def transformed(x: Any, one: Any, two: Any, three: Any, nodes: Indices) -> Any:
            x = one[:, None] @ x @ (three[nodes] if len(three) > 1 else three).mT
            return (two @ x.reshape(len(x), len(two), -1)).reshape(x.shape)

        inverses = first_inverse, np.linalg.inv(second), third_inverse, table
        spectrum = low[:, None, :, None] + own[:, None, None] + high[onward][:, :, None, :]
        rank_one = transformed(root, *inverses) * transformed(
            root, first.mT, second.T, third.mT, table
        )
        spectrum = spectrum - 2 * left @ middle @ right - shift - rank_one
        scale = 1 / np.where(spectrum == 0, -1, spectrum)
        return lambda x: (
            self._real
            * transformed(scale * transformed(x, *inverses), first, second, third, onward).real
        )


def _runs(ordered: Indices, keys: Indices) -> tuple[Indices, Indices]:
    """Where each key begins in an ordered array, and how often it occurs."""
    first = np.searchsorted(ordered, keys)
    return first, np.searchsorted(ordered, keys, side="right") - first


def _members(labels: Indices) -> Indices:
    """A row of each node's indices, padded with -1; and a last row, of no node."""
    counts = np.append(np.bincount(labels), 0)
    places = np.arange(counts.max())
    return np.where(places < counts[:, None], pointers(counts)[:-1, None] + places, -1)


def _joins(end: Vector, members: Indices) -> Any:
    """For each channel and two nodes, whether their block has an entry."""
    joined = np.logical_or.reduceat(end != 0, members[:-1, 0], axis=0)
    return np.logical_or.reduceat(joined, members[:-1, 0], axis=2).transpose(1, 0, 2)


def _blocks(end: Vector, channels: Indices, rows: Indices, columns: Indices) -> Vector:
    rows, columns = rows[:, :, None], columns[:, None, :]
    return end[rows, channels[:, None, None], columns] * (np.minimum(rows, columns) >= 0)


def _diagonalised(matrix: Vector, members: Indices) -> tuple[Any, Any, Any]:
    """The eigenvalues and eigenvectors of each node's block, and the inverse of those."""
    blocks = _blocks(matrix[:, None], np.zeros(len(members), dtype=np.int64), members, members)
    values, vectors = np.linalg.eig(blocks - np.eye(members.shape[1]) * (members < 0)[:, None])
    return values, vectors, np.linalg.inv(vectors)


def _gmres(apply: Map, precondition: Map, residual: Vector) -> Vector:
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
