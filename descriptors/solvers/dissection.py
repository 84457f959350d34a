"""State reduction in the order of nested dissection (George), front by front (Duff and Reid).

A few states cut the chain in two, each half is removed in the same way, and then the cut. A plane
grid of side k takes about k³ operations, where a band takes k⁴. A move changes the distance from
any state by at most 1, so the states at one distance from a landmark cut every part.

Rates across a whole part may underflow. That loses flows below 1e-290, which matter only where
the chain would stay very long before it came to the state that is kept to the last. So that state
is a likely one, and those times are computed beside the law, and checked.
"""

from __future__ import annotations

from bisect import bisect
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import dijkstra

from descriptors.arrays import Indices, Vector, distinct, joined, pointers
from descriptors.errors import NotConverged
from descriptors.progress import announce
from descriptors.runtime.machine import require_memory, single_threaded_blas

from .fronts import CANNOT_LEAVE, LEAST_EXIT, PANEL, Panel, remove_panel, without_hubs

_LANDMARKS = 4
"""States from which distances are measured: one for each corner of a plane grid."""
FLOPS_PER_CUBED_CUT = 15
"""Floating-point operations. Plane and solid grids take 16 to 70 for the cube of their cut."""
_SMALL_FRONT = 200
"""States. A front of fewer is removed by one compiled loop sooner than by calls of BLAS."""
_LONGEST_TIME = 1e100
"""In units of the fastest move. What underflowed then changes no probability by 1e-180."""
_WALK = 20_000
"""Moves: some hundredths of a second, and enough to follow a drift across the largest grid."""


class _Front(NamedTuple):
    """Its first `own` states are removed. It takes in what the fronts of its `parts` left."""

    states: Indices
    own: int
    parts: int


@single_threaded_blas()
def dissected_law(matrix: csr_array, max_flops: float) -> Vector | None:
    """The stationary law; None if it would cost more, or if underflow could spoil it.

    The matrix has no diagonal, and its largest rate is 1.
    """
    from descriptors.kernels import fronts as kernels

    count = matrix.shape[0]
    graph, order, plain = without_hubs(matrix, _likely_state(matrix))
    first, flops = first_cut(graph)
    if flops > max_flops:
        return None
    cuts = [*_cuts(_coordinates(graph, first), np.arange(plain)), (np.arange(plain, count - 1), 1)]
    order[:-1] = order[joined([states for states, _ in cuts])]
    entries = coo_array(matrix[order][:, order])
    # An entry joins the front in which the earlier of its states is removed.
    by_front = np.argsort(earlier := np.minimum(*entries.coords), kind="stable")
    ends, rates = np.array(entries.coords)[:, by_front], entries.data[by_front]
    starts = pointers([len(states) for states, _ in cuts])
    bounds = np.searchsorted(earlier[by_front], starts).tolist()
    del graph, entries, earlier, by_front
    fronts = list(_fronts(starts.tolist(), [parts for _, parts in cuts], ends.max(axis=0), bounds))
    width, own = np.array([(len(front.states), front.own) for front in fronts], dtype=float).T
    if 2 / 3 * (width**3 - (width - own) ** 3).sum() > max_flops:
        return None
    require_memory(8 * (own + 1) @ width + 40 * width.max() ** 2, "state reduction")

    panels: list[Panel] = []
    waiting: list[tuple[Indices, Vector]] = []
    for number, (states, size, parts) in enumerate(fronts):
        front, new = np.zeros((len(states),) * 2), slice(*bounds[number : number + 2])
        front[tuple(states.searchsorted(ends[:, new]))] = rates[new]
        for left, among in (waiting.pop() for _ in range(parts)):
            kernels.extend(front, states.searchsorted(left), among)
        try:
            waiting.append((states[size:], _removed(front, states, size, panels)))
        except NotConverged:
            return None
        announce("state reduction", number, number / len(fronts))
    ordered, times = np.zeros((2, count))
    ordered[-1] = 1.0
    for states, shares, _ in reversed(panels):
        kernels.put_back(states, shares, ordered, times)
    law = np.empty(count)
    law[order] = ordered
    return law / law.sum() if times.max() <= _LONGEST_TIME else None


def first_cut(graph: csr_array) -> tuple[Any, float]:
    """The distances from a far state, and the least work that a cut halfway along them takes."""
    first = _distances(graph, int(_distances(graph, 0).argmax()))
    return first, FLOPS_PER_CUBED_CUT * float(np.count_nonzero(first == _middle(first))) ** 3


def _removed(front: Vector, states: Indices, size: int, panels: list[Panel]) -> Vector:
    """Add the panels of a front's first states; give a matrix that ends with the others' rates."""
    from descriptors.kernels import fronts as kernels

    def eliminate(block: Vector, count: int) -> Vector:
        if not kernels.eliminate(block, count, LEAST_EXIT):
            raise NotConverged(CANNOT_LEAVE)
        return block.diagonal().copy()

    if len(states) < _SMALL_FRONT:
        eliminate(front, size)
        panels.append(Panel(states, front[:, :size].copy()))
        return front
    for start in range(0, size, PANEL):
        shares, _, front = remove_panel(front, min(PANEL, size - start), eliminate)
        panels.append(Panel(states[start:], np.ascontiguousarray(shares)))
    return np.ascontiguousarray(front)


def _likely_state(matrix: csr_array) -> int:
    """Where a random walk of the chain ends."""
    state, start = 0, matrix.indptr
    # A restart may be visited at every other step, and lead to all the states.
    summed = cache(lambda own: matrix.data[start[own] : start[own + 1]].cumsum().tolist())
    for chance in np.random.default_rng(0).random(_WALK).tolist():
        if sums := summed(state):
            move = bisect(sums, chance * sums[-1], hi=len(sums) - 1)
            state = int(matrix.indices[start[state] + move])
    return state


def _distances(graph: csr_array, landmark: int) -> Any:
    """The moves from a landmark to each state; -1 where there is no path."""
    found = dijkstra(graph, indices=landmark, unweighted=True)
    return np.where(np.isfinite(found), found, -1).astype(np.int32)


def _coordinates(graph: csr_array, first: Any) -> Any:
    """The distances from landmarks, each of which is the state farthest from those before it."""
    found = [first]
    while len(found) < _LANDMARKS:
        nearest, total = np.min(found, axis=0), np.sum(found, axis=0)
        # A part that no landmark leads to comes first, and a corner before the middle.
        far = np.where(total == -len(found), np.inf, total + nearest / (nearest.max() + 2))
        found.append(_distances(graph, int(far.argmax())))
    return np.array(found)


def _middle(distances: Any) -> Any:
    half = distances.shape[-1] // 2
    return np.partition(distances, half)[..., half : half + 1]


def _cuts(coordinates: Any, states: Indices) -> Iterator[tuple[Indices, int]]:
    """Sets of states, each after the parts that it cuts apart, and with their number."""
    if len(states) <= PANEL:
        yield states, 0
        return
    sides = coordinates.take(states, axis=1)
    sides -= _middle(sides)
    side = sides[(sides == 0).sum(axis=1).argmin()]
    halves = [half for half in (states[side < 0], states[side > 0]) if len(half)]
    for half in halves:
        yield from _cuts(coordinates, half)
    yield states[side == 0], len(halves)


def _fronts(
    starts: list[int], parts: list[int], later: Indices, bounds: list[int]
) -> Iterator[_Front]:
    """Each cut's states, with the `later` ends of its entries and those that its parts left."""
    waiting: list[Indices] = []
    for number, count in enumerate(parts):
        own = np.arange(starts[number], starts[number + 1])
        met = later[bounds[number] : bounds[number + 1]]
        states = distinct(np.concatenate([own, met, *(waiting.pop() for _ in range(count))]))
        waiting.append(states[len(own) :])
        yield _Front(states, len(own), count)
