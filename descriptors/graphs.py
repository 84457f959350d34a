"""The one search of an explicit graph, its connected parts, and flows where it has no cycle."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import spsolve_triangular

from .arrays import Indices, Vector, distinct, spans

_STEPS_BY_ARRAYS = 3
"""Steps. Most searches end this soon, and SciPy's search would first copy the whole graph."""


def graph_of(source: Any, target: Any, size: int) -> csr_array:
    """The graph on `size` nodes that has these arcs. An arc with a negative end is left out."""
    source, target = np.asarray(source, dtype=np.int64), np.asarray(target, dtype=np.int64)
    inside = (source >= 0) & (target >= 0)
    ends = source[inside], target[inside]
    return csr_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(size, size))


def reached(graph: csr_array, seeds: Any, allowed: Any = None) -> Indices:
    """The sorted nodes that a graph leads to from `seeds`, through those `allowed` (a mask)."""
    count, seeds = graph.shape[0], np.asarray(seeds, dtype=np.int64)
    unseen = np.ones(count, dtype=bool) if allowed is None else allowed.copy()
    frontier = seeds[unseen[seeds]]
    found = []
    for _ in range(_STEPS_BY_ARRAYS):
        unseen[frontier] = False
        found.append(frontier)
        first = graph.indptr[frontier]
        targets = graph.indices[spans(first, graph.indptr[frontier + 1] - first)[1]]
        frontier = distinct(targets[unseen[targets]])
        if not len(frontier):
            return distinct(np.concatenate(found))
    # An extra node leads to the whole frontier; arcs into closed nodes are bent back to it.
    targets = np.concatenate([np.where(unseen[graph.indices], graph.indices, count), frontier])
    starts = np.append(graph.indptr, len(targets))
    rooted = csr_array(
        (np.ones(len(targets)), targets.astype(np.int32), starts.astype(np.int32)), (count + 1,) * 2
    )
    rest = breadth_first_order(rooted, count, return_predecessors=False)[1:]
    return np.sort(np.concatenate([*found, rest]))


def reached_mask(graph: csr_array, seeds: Any) -> NDArray[np.bool_]:
    """For each node, whether it is `reached`."""
    mask = np.zeros(graph.shape[0], dtype=bool)
    mask[reached(graph, seeds)] = True
    return mask


def components(graph: csr_array, *, strong: bool) -> Indices:
    """Each node's part. In a `strong` one, paths lead both ways between any two nodes."""
    found = connected_components(graph, connection="strong" if strong else "weak")
    return np.asarray(found[1], dtype=np.int64)


def on_cycle(graph: csr_array) -> NDArray[np.bool_]:
    """For each node, whether some path leads back to it."""
    part = components(graph, strong=True)
    return np.asarray((np.bincount(part)[part] > 1) | (graph.diagonal() != 0))


def times_without_cycles(rates: csr_array, exits: Vector, start: Vector) -> Vector | None:
    """The mean time in each state of a chain that visits none twice; None for any other chain.

    Each state's inflow comes from earlier ones, so one pass that only adds gives them all.
    """
    # SciPy numbers the parts as its search finishes them, which is checked here.
    part, (source, target) = components(rates, strong=True), rates.tocoo().coords
    if not (part[source] > part[target]).all():
        return None
    order, visits = np.argsort(-part), np.empty(len(exits))
    chances = (diags_array(1 / exits) @ rates)[order][:, order]
    visits[order] = spsolve_triangular(-chances.T, start[order], unit_diagonal=True)
    return visits / exits
