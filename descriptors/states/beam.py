"""Reachable states far from the start, by a beam search.

Where every arrival reads all the queues, as under join-the-shortest-queue, few states can be
counted from the empty one. From a full one, departures alone lead to very many.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.sparse.csgraph import dijkstra

from descriptors.arrays import CALL_WORK, Indices
from descriptors.kronecker.split import evaluation_work
from descriptors.kronecker.terms import Term, follow, product

from .lower_bound import local_graphs

_WIDTH = 32
"""States that are kept at each step. So few cost no more than one does."""


def far_states(
    sizes: Sequence[int], terms: Sequence[Term], start: Sequence[int], budgets: Iterable[float]
) -> Iterator[list[int]]:
    """After each budget of work, the state with the largest sum of local distances so far."""
    graphs = local_graphs(sizes, [term.factors for term in terms])
    distances = [
        dijkstra(graph, indices=state, unweighted=True)
        for graph, state in zip(graphs, start, strict=True)
    ]
    beam = np.array([start], dtype=np.int64)
    best, farthest, seen = beam[0], 0.0, {beam[0].tobytes()}
    step_work = sum(CALL_WORK + sum(map(evaluation_work, term.functions)) for term in terms)
    for budget in budgets:
        for _ in range(math.ceil(budget / step_work)):
            columns = dict(enumerate(beam.T))
            found = np.concatenate([_successors(term, beam, columns) for term in terms])
            new = {key: state for state in found if (key := state.tobytes()) not in seen}
            if not new:
                return
            states = np.array(list(new.values()))
            depth = np.sum([own[states[:, d]] for d, own in enumerate(distances)], axis=0)
            beam = states[np.argsort(-depth, kind="stable")[:_WIDTH]]
            seen.update(state.tobytes() for state in beam)
            if depth.max() > farthest:
                best, farthest = beam[0], depth.max()
        yield best.tolist()


def _successors(term: Term, states: Indices, columns: dict[int, Indices]) -> Indices:
    weight = product(term.functions, columns, np.full(len(states), term.rate))
    for dimension, factor in term.factors.items():
        which, new, scale = follow(factor, states[:, dimension])
        states, weight = states[which], weight[which] * scale
        states[:, dimension] = new
    return states[weight > 0]
