"""Removing states from a dense front, which is the step that all state reduction shares."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dgemm
from scipy.sparse import csc_array, csr_array

from descriptors.arrays import Indices, Vector
from descriptors.errors import NotConverged

PANEL = 64
"""States removed at once: wide enough for BLAS to reach its speed, and narrow for the Python
loop."""
_HUB_DEGREE = 10
"""Times the median degree. Such a state would widen the band for all the others."""
LEAST_EXIT = 1e-290
"""Relative to the largest rate. A state that is left more slowly has lost digits to underflow."""
CANNOT_LEAVE = (
    "state reduction met a state that cannot be left: the chain is reducible, or its rates span "
    "more than double precision can hold"
)


class Panel(NamedTuple):
    """The first `states` of a front, removed together, as a `Round` is.

    The top square of `shares` has each sₖ on its diagonal, and the rates onwards above it.
    """

    states: Indices
    shares: Vector
    leaving: Vector | None = None


def without_hubs(matrix: csr_array | csc_array, last: int | None) -> tuple[csr_array, Indices, int]:
    """The undirected graph on most states; an order with those first; and their number.

    The others are hubs, such as the target of a restart, which would be in every front anyway. The
    state that must stay to the `last` is one of them.
    """
    pattern = matrix.astype(bool)
    graph = csr_array(pattern + pattern.T)
    degree = np.diff(graph.indptr)
    rank = (degree > _HUB_DEGREE * np.median(degree)).astype(np.int8)
    if last is not None:
        rank[last] = 2
    order, count = np.argsort(rank, kind="stable"), int(np.count_nonzero(rank == 0))
    if count < len(order):
        graph = csr_array(graph[order[:count]][:, order[:count]])
    return graph, order, count


def eliminate(block: Vector, count: int) -> Vector:
    """Remove the first states in place, leaving their shares below the diagonal; give each sₖ."""
    exits = np.empty(count)
    for state in range(count):
        row = block[state, state + 1 :]
        exits[state] = row.sum()
        if not LEAST_EXIT < exits[state] < np.inf:
            raise NotConverged(CANNOT_LEAVE)
        shares = block[state + 1 :, state]
        shares /= exits[state]
        block[state + 1 :, state + 1 :] += shares[:, None] * row
    return exits


def remove_panel(
    front: Vector, size: int, eliminate: Callable[[Vector, int], Vector] = eliminate
) -> tuple[Vector, Vector, Vector]:
    """Remove the first states of a front; give their shares, their rates to the rest, and that."""
    block = np.column_stack([front[:size, :size], front[:size, size:].sum(axis=1)])
    exits = eliminate(block, size)
    # Both triangles are non-positive off the diagonal, so these solves only add.
    signed = -block[:, :size]
    np.fill_diagonal(signed, exits)
    leaving = solve_triangular(
        signed, front[:size, size:], lower=True, unit_diagonal=True, check_finite=False
    )
    shares = solve_triangular(signed, front[size:, :size].T, trans="T", check_finite=False).T
    rest = dgemm(1.0, leaving.T, shares.T, 1.0, front[size:, size:].T, overwrite_c=True).T
    np.fill_diagonal(block, exits)
    return np.vstack([block[:, :size], shares]), leaving, rest
