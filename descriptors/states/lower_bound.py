"""A lower bound on the reachable states, by dynamic programming over a window of dimensions.

Dimensions enter the window at their starting state, and leave it for good. Each joint state y of
the window has a count c(y): so many different states of the dimensions that have left are known
to be reachable together with y. Two steps keep that true:

- a move from x to y that involves no dimension that has left gives c(y) ≥ c(x);
- when a dimension leaves, the counts of its local states add up.

The sum of the counts is the bound. A function may still read dimensions that have left, as long as
it tells few cases of them apart, like a sum: the case is then part of y. The work is linear in the
number of dimensions, and the bound is close where customers can be passed along a line or a ring.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from descriptors.arrays import CALL_WORK, Indices, Vector, group, joined
from descriptors.graphs import graph_of
from descriptors.kronecker.split import evaluation_work
from descriptors.kronecker.terms import StateFunction, Term, follow, product


class Move(NamedTuple):
    """A term without its weights. Its functions of one dimension are part of its `factors`."""

    factors: dict[int, csr_array]
    functions: list[StateFunction]
    involved: frozenset[int]


def least_states(
    sizes: Sequence[int],
    terms: Sequence[Term],
    start: Sequence[int],
    width: int,
    enough: float,
    budget: float,
) -> float:
    """At least so many states are reachable from `start`.

    The window has at most `width` joint states. The count ends once it is `enough`, or once it has
    handled `budget` states.
    """
    window = _Window(sizes, terms, start, width)
    while window.counts.sum() < enough and window.work < budget and window.advance():
        pass
    return float(window.counts.sum())


class _Window:
    """The `counts` have an axis for the cases, then one for each of the `dimensions`, oldest first.

    Each dimension keeps the local states nearest to its start, which becomes its state 0.
    """

    def __init__(
        self, sizes: Sequence[int], terms: Sequence[Term], start: Sequence[int], width: int
    ) -> None:
        moves = [move for term in terms if (move := unweighted(term, sizes))]
        graphs = local_graphs(sizes, [move.factors for move in moves])
        # Any two dimensions must fit in the window.
        self._local: list[Indices] = [
            breadth_first_order(graph, state, return_predecessors=False)[: math.isqrt(width)]
            for graph, state in zip(graphs, start, strict=True)
        ]
        self._moves = [
            move._replace(factors={d: _within(f, self._local[d]) for d, f in move.factors.items()})
            for move in moves
        ]
        self._width, self.work = width, 0
        self.dimensions: list[int] = []
        self.counts: Vector = np.ones(1)
        # By dimension that has left, its local state in an example of each case.
        self._examples: dict[int, Indices] = {}

    def advance(self) -> bool:
        """Let the dimensions of one more move enter, unless there is none."""
        if (move := self._next_move()) is None:
            return False
        entering = self._entering(move)
        shape = [len(self._local[dimension]) for dimension in entering]
        most_cases = self._width // self._states_of(move)
        while self.counts.size * math.prod(shape) > self._width:
            if len(self.counts) > most_cases:
                self._forget_cases()
            else:
                self._eliminate([d for d in self.dimensions if d not in move.factors], most_cases)
        counts = np.zeros((self.counts.size, math.prod(shape)))
        counts[:, 0] = self.counts.ravel()
        self.dimensions += entering
        self.counts = counts.reshape(*self.counts.shape, *shape)
        self.counts = _largest_before(counts.ravel(), *self._edges()).reshape(self.counts.shape)
        return True

    def _states_of(self, move: Move) -> int:
        """The joint states of the dimensions that a move needs in the window."""
        needed = [*(d for d in move.factors if d in self.dimensions), *self._entering(move)]
        return math.prod(len(self._local[dimension]) for dimension in needed)

    def _entering(self, move: Move) -> list[int]:
        """The dimensions outside the window that a move cannot leave in their starting state."""
        outside = [d for d in move.factors if d not in self.dimensions]
        changed = [d for d in outside if not _stays(move.factors[d])]
        return changed or [d for d in outside if _first_row(move.factors[d]).any()][:1]

    def _next_move(self) -> Move | None:
        """The one that adds the fewest states, among those next to the window if there are any."""
        age = {dimension: axis for axis, dimension in enumerate(self.dimensions, 1)}
        axes = range(self.counts.ndim)
        occurs = {
            d: self.counts.any(axis=tuple(n for n in axes if n != own)) for d, own in age.items()
        }
        ranked = []
        for number, move in enumerate(self._moves):
            is_enabled = all(
                np.diff(f.indptr)[occurs[d]].any() if d in age else f.indptr[1]
                for d, f in move.factors.items()
            )
            entering = self._entering(move) if is_enabled else []
            if entering and self._states_of(move) <= self._width:
                newest = max((age[d] for d in age if d in move.involved), default=0)
                added = math.prod(len(self._local[d]) for d in entering)
                ranked.append((not newest, added, -newest, number))
        self.work += len(self._moves) * CALL_WORK // 10
        return self._moves[min(ranked)[-1]] if ranked else None

    def _eliminate(self, candidates: list[int], most_cases: int) -> None:
        """Sum out the dimension that the fewest of the moves yet to be tried involve."""
        pending = [m for m in self._moves if not m.factors.keys() <= set(self.dimensions)]
        leaving = min(candidates, key=lambda d: sum(d in move.involved for move in pending))
        counts = np.moveaxis(self.counts, 1 + self.dimensions.index(leaving), 1)
        self.dimensions.remove(leaving)
        self._moves = [move for move in self._moves if leaving not in move.factors]
        cases, states = counts.shape[:2]
        known = {d: np.repeat(column, states) for d, column in self._examples.items()}
        known[leaving] = np.tile(self._local[leaving], cases)
        functions = {f.fingerprint: f for move in self._moves for f in move.functions}
        reading = [f for f in functions.values() if not f.reads.isdisjoint(known)]
        self.work += sum(map(evaluation_work, reading))
        keys = [np.broadcast_to(key, cases * states) for f in reading for key in f.keys(known)]
        firsts, case = group(keys, cases * states)
        self.counts = np.zeros((len(firsts), *counts.shape[2:]))
        np.add.at(self.counts, case, counts.reshape(cases * states, *counts.shape[2:]))
        self._examples = {d: column[firsts] for d, column in known.items()}
        if len(firsts) > most_cases:
            self._forget_cases()

    def _forget_cases(self) -> None:
        """Give up the moves that read a dimension which has left."""
        self.counts = self.counts.sum(axis=0, keepdims=True)
        self._moves = [move for move in self._moves if move.involved.isdisjoint(self._examples)]
        self._examples = {}

    def _edges(self) -> tuple[Indices, Indices]:
        """The moves between the window's states that leave all other dimensions at their start."""
        shape, size = self.counts.shape, self.counts.size
        case, *columns = np.indices(shape).reshape(len(shape), -1)
        digits = dict(zip(self.dimensions, columns, strict=True))
        strides = {d: math.prod(shape[axis + 1 :]) for axis, d in enumerate(self.dimensions, 1)}

        def coordinate(d: int, states: Indices) -> Any:
            if d in self._examples:
                return self._examples[d][case[states]]
            return self._local[d][digits[d][states] if d in digits else 0]

        sources, targets = [], []
        for factors, functions, _ in self._moves:
            inside = [d for d in factors if d in digits]
            if not inside or not all(d in digits or _stays(f) for d, f in factors.items()):
                continue
            source = target = np.arange(size)
            for d in inside:
                old = digits[d][source]
                which, new, _ = follow(factors[d], old)
                source, target = source[which], target[which] + (new - old[which]) * strides[d]
            for function in functions:
                coordinates = {d: coordinate(d, source) for d in function.reads}
                is_open = product([function], coordinates, np.ones(len(source))) > 0
                source, target = source[is_open], target[is_open]
                self.work += evaluation_work(function)
            self.work += CALL_WORK + size
            sources.append(source)
            targets.append(target)
        return joined(sources), joined(targets)


def unweighted(term: Term, sizes: Sequence[int]) -> Move | None:
    """The term's moves of positive weight, if it has any."""
    constants = [function for function in term.functions if not function.reads]
    if not (term.factors and product(constants, {}, np.array(term.rate)) > 0):
        return None
    own = [function for function in term.functions if len(function.reads) == 1]
    factors = {}
    for d in set(term.factors).union(*(function.reads for function in own)):
        states = np.arange(sizes[d])
        stays = states, states, np.ones(sizes[d])
        source, target, weight = follow(term.factors[d], states) if d in term.factors else stays
        kept = product([f for f in own if d in f.reads], {d: source}, weight) > 0
        factors[d] = _graph(source[kept], target[kept], sizes[d])
    shared = [function for function in term.functions if len(function.reads) > 1]
    return Move(factors, shared, frozenset(factors).union(*(each.reads for each in shared)))


def local_graphs(
    sizes: Sequence[int], factors: Iterable[Mapping[int, csr_array]]
) -> list[csr_array]:
    """For each dimension, the graph of all the moves that some factor has there."""
    ends: list[tuple[list[Indices], list[Indices]]] = [([], []) for _ in sizes]
    for dimension, factor in (item for each in factors for item in each.items()):
        ends[dimension][0].append(np.repeat(np.arange(factor.shape[0]), np.diff(factor.indptr)))
        ends[dimension][1].append(factor.indices)
    return [graph_of(joined(s), joined(t), size) for (s, t), size in zip(ends, sizes, strict=True)]


def _within(factor: csr_array, states: Indices) -> csr_array:
    """A factor's moves among some states, which are numbered anew."""
    number = np.full(factor.shape[0], -1)
    number[states] = np.arange(len(states))
    source, target, _ = follow(factor, states)
    kept = number[target] >= 0
    return _graph(source[kept], number[target[kept]], len(states))


def _graph(source: Indices, target: Indices, size: int) -> csr_array:
    """From edges that are sorted by source, which is quicker than `graph_of`."""
    starts = np.searchsorted(source, np.arange(size + 1))
    return csr_array((np.ones(len(target)), target, starts), shape=(size, size))


def _first_row(factor: csr_array) -> Any:
    return factor.indices[: factor.indptr[1]]


def _stays(factor: csr_array) -> bool:
    """Whether the factor lets its dimension stay in the starting state."""
    return 0 in _first_row(factor)


def _largest_before(counts: Vector, source: Indices, target: Indices) -> Vector:
    """For each state, the largest count among the states that lead to it.

    This is a shortest path from an added root, whose edges are longer for smaller counts than any
    path among the states.
    """
    size, known = len(counts), np.flatnonzero(counts)
    values, rank = np.unique(-counts[known], return_inverse=True)
    edges = graph_of(source, target, size)
    lengths = np.append(np.ones(edges.nnz), 1.0 + rank * size)
    arrays = lengths, np.append(edges.indices, known), np.append(edges.indptr, len(lengths))
    graph = csr_array(arrays, shape=(size + 1, size + 1))
    distance = dijkstra(graph, indices=size)[:size]
    found, is_reached = np.zeros(size), np.isfinite(distance)
    found[is_reached] = -values[(distance[is_reached].astype(np.int64) - 1) // size]
    return found
