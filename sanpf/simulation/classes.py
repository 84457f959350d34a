"""Proofs that paths have ended in different closed classes.

Each proof partitions some states of a `Graph`, so that no state can be reached from two parts.
Where it proves nothing, there is one part. That paths have not met is never taken as evidence.
"""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from . import kernel
from .graph import Graph, Term

Sparse = dict[tuple[int, int], int]
"""An integer vector. A key is an automaton and one of its features, or -1 and a step."""

_MOST_INDICATORS = 16
"""States of an automaton. Up to so many, a conservation law may weigh each in its own way."""
_CALL = 100
"""Arcs that a search follows in the time of one NumPy call on a small array."""


class _Exhausted(Exception):
    """A proof has used up its work or its time."""


class ClosedClasses:
    """Partitions of a graph's states. A search follows at most `arcs` arcs in all."""

    def __init__(self, graph: Graph, arcs: float, seconds: float) -> None:
        self._graph, self._arcs, self._deadline = graph, arcs, time.perf_counter() + seconds
        self._boxes: list[tuple[list[Any], list[Term]]] = []
        self._box_of = np.full(len(graph.states), -1)
        self._guards: dict[Any, bool] = {}
        self._closures: dict[Any, Any] = {}

    def explain(self, agree: Callable[[Any], bool]) -> bool:
        """Whether the states fall into separate parts, within each of which they `agree`."""
        parts = [np.arange(len(self._graph.states))]
        try:
            for proof in (self._by_local_states, self._by_conservation, self._by_search):
                labelled = [(part, proof(part)) for part in parts]
                finer = (part[labels == k] for part, labels in labelled for k in np.unique(labels))
                parts = [part for part in finer if not agree(part)]
        except _Exhausted:
            return False
        return not parts

    def _spend(self, arcs: float = 0) -> None:
        self._arcs -= arcs
        if self._arcs < 0 or time.perf_counter() > self._deadline:
            raise _Exhausted

    def _by_local_states(self, members: Any) -> Any:
        """Two states are apart if the local states that some automaton can reach are disjoint."""
        states = self._graph.states
        for member in members:
            if self._box_of[member] < 0:
                box, terms = self._box(states[member])
                inside = np.all([each[states[:, k]] for k, each in enumerate(box)], axis=0)
                self._box_of[inside & (self._box_of < 0)] = len(self._boxes)
                self._boxes.append((box, terms))
        meet = np.ones((len(self._boxes),) * 2, bool)
        for sets in zip(*(box for box, _ in self._boxes), strict=True):
            rows = csr_array(np.array(sets))
            meet &= (rows @ rows.T).toarray()
        return connected_components(meet, directed=False)[1][self._box_of[members]]

    def _box(self, state: Any) -> tuple[list[Any], list[Term]]:
        """A set of states for each automaton, whose product no move leaves; and the moves in it."""
        graph = self._graph
        box = [np.arange(window.size) == k for window, k in zip(graph.windows, state, strict=True)]
        while True:
            self._spend()
            keys, by_automaton = [each.tobytes() for each in box], defaultdict(list)
            for term in (terms := self._enabled(box, keys)):
                by_automaton[term.automaton].append(term)
            for automaton, own in by_automaton.items():
                if (key := (keys[automaton], *map(id, own))) not in self._closures:
                    self._closures[key] = self._closure(box[automaton], own)
                box[automaton] = self._closures[key]
            if keys == [each.tobytes() for each in box]:
                return box, terms

    def _enabled(self, box: list[Any], keys: list[bytes]) -> list[Term]:
        """The terms that may move. One that a later step would block is counted too."""
        graph = self._graph

        def select(automaton: int, low: Any, high: Any) -> tuple[Any, Any]:
            return low[box[automaton]].min(), high[box[automaton]].max()

        def holds(guard: Any, own: int) -> bool:
            key = guard.digest, *((k, keys[k]) for k in graph.reads(guard, own)), own
            if key not in self._guards:
                self._guards[key] = bool(graph.may_hold(guard, own, select).all())
            return self._guards[key]

        def enabled(step: int) -> list[Term]:
            return [
                term
                for term in graph.terms[step]
                if box[term.automaton][term.entries.source].any()
                if all(holds(guard, term.automaton) for guard in term.guards)
            ]

        found, labels, seen = list[Term](), list[int](), {-1}
        for factors, first in graph.clocks:
            steps = [enabled(step) for step in graph.timed(first)]
            if all(steps) and all(holds(factor, -1) for factor in factors):
                found += (term for terms in steps for term in terms)
                labels.append(steps[-1][0].then)
        while labels:
            if (step := labels.pop()) not in seen:
                seen.add(step)
                found += (terms := enabled(step))
                labels += (term.then for term in terms)
        return found

    def _closure(self, reached: Any, terms: list[Term]) -> Any:
        """The local states that these terms lead to from those reached."""
        size, arcs = len(reached), [term.arcs.nonzero() for term in terms]
        arcs.append((np.full(reached.sum(), size), np.flatnonzero(reached)))
        source, target = map(np.concatenate, zip(*arcs, strict=True))
        matrix = csr_array((np.ones(len(source)), (source, target)), shape=(size + 1, size + 1))
        found = np.zeros(size + 1, bool)
        found[breadth_first_order(matrix, size, return_predecessors=False)] = True
        return found[:size]

    def _by_conservation(self, members: Any) -> Any:
        """Two states are apart if no integer combination of moves gives their difference.

        As in the state equation of a Petri net, a firing passes a token from step to step.
        """
        graph, basis = self._graph, dict[tuple[int, int], Sparse]()
        for vector in self._displacements([self._boxes[k] for k in set(self._box_of[members])]):
            while vector and (pivot := min(vector)) in basis:  # Euclid's algorithm on the pivots
                self._spend()
                vector = _reduced(vector, basis[pivot], pivot)
                if pivot in vector:
                    vector, basis[pivot] = basis[pivot], vector
            if vector:
                basis[min(vector)] = vector
        residues, labels, pivots = dict[Any, int](), [], sorted(basis)
        for state in graph.states[members]:
            self._spend()
            vector = {}
            for k, (window, local) in enumerate(zip(graph.windows, state, strict=True)):
                vector |= _sparse(k, self._features(k, window.level[local], window.phase[local]))
            for pivot in pivots:
                vector = _reduced(vector, basis[pivot], pivot)
            labels.append(residues.setdefault(frozenset(vector.items()), len(residues)))
        return np.array(labels)

    def _displacements(self, boxes: list[tuple[list[Any], list[Term]]]) -> Iterator[Sparse]:
        graph = self._graph
        union = [np.any(sets, axis=0) for sets in zip(*(box for box, _ in boxes), strict=True)]
        terms = {id(term): term for _, terms in boxes for term in terms}.values()
        yield from ({(-1, first): 1} for _, first in graph.clocks)
        for number, (moving, _, _) in enumerate(graph.steps):
            if (graph.stops[number] & union[graph.numbers[moving.name]]).any():
                yield {(-1, number): 1}
        for step, automaton, then, _, entries, _ in terms:
            source, level, phase, _ = entries.select(union[automaton][entries.source])
            window = graph.windows[automaton]
            before = self._features(automaton, window.level[source], window.phase[source])
            token = {(-1, k): (k == then) - (k == step) for k in (step, then) if k >= 0}
            token = {key: count for key, count in token.items() if count}
            for change in np.unique(self._features(automaton, level, phase) - before, axis=0):
                yield token | _sparse(automaton, change)
        for automaton, reached in enumerate(union):  # an edge hides how far a jump from there goes
            if (reached & graph.beyond(automaton)).any() and automaton in graph.jumping:
                yield {(automaton, 0): 1}

    def _features(self, automaton: int, level: Any, phase: Any) -> Any:
        """Whole numbers that describe local states, along the last axis."""
        window = self._graph.windows[automaton]
        if window.space.finite and window.size <= _MOST_INDICATORS:
            return np.eye(window.size, dtype=np.int64)[window.index(level, phase)]
        columns = [column[level] for column in window.space.variables.values()] or [level]
        columns += [phase == k for k in range(1, window.width)]
        return np.stack(columns, axis=-1).astype(np.int64)

    def _by_search(self, members: Any) -> Any:
        """Breadth-first search from all the states at once. Searches that meet are merged."""
        labels, owner_of = np.arange(len(members)), dict[bytes, int]()
        states, owners = self._graph.states[members], labels.copy()
        found: Iterator[tuple[Any, Any]] = iter([(owners, states)])
        while labels.any():
            new = []
            for sources, targets in found:
                for owner, key in zip(labels[sources].tolist(), _keys(targets), strict=True):
                    if (other := owner_of.get(key)) is None:
                        owner_of[key] = owner
                        new.append(key)
                    elif other != owner and labels[other] != labels[owner]:
                        low, high = sorted(labels[[other, owner]])
                        labels[labels == high] = low
            if not new:
                break
            owners = np.array([owner_of[key] for key in new])
            states = np.frombuffer(b"".join(new), states.dtype).reshape(len(new), -1)
            found = self._successors(states, owners)
        return labels

    def _successors(self, states: Any, owners: Any) -> Iterator[tuple[Any, Any]]:
        """The states that one firing leads to, with the owners of the states that it left."""
        graph, known = self._graph, dict[Any, Any]()

        def holding(guards: list[Any], own: int, rows: Any) -> Any:
            kept = np.ones(len(rows), bool)
            for guard in guards:
                if (key := (guard.digest, *graph.reads(guard, own), own)) not in known:
                    self._spend(len(guard.reads) * (2 * _CALL + len(states) / 10))
                    found = graph.may_hold(
                        guard, own, lambda k, low, high: (low[states[:, k]], high[states[:, k]])
                    )
                    known[key] = np.broadcast_to(found, len(states))
                kept &= known[key][rows]
            return kept

        for factors, first in graph.clocks:
            rows = np.flatnonzero(holding(factors, -1, np.arange(len(states))))
            pending, seen = [(first, rows, states[rows])], set[Any]()
            while pending:
                step, rows, now = pending.pop()
                if not len(rows):
                    continue
                if step < 0:
                    yield owners[rows], now
                    continue
                automaton = graph.numbers[graph.steps[step].automaton.name]
                if graph.steps[step].kind != kernel.TIMED:  # labels may go round a cycle
                    keys = ((step, *pair) for pair in zip(owners[rows], _keys(now), strict=True))
                    fresh = {key: k for k, key in enumerate(keys) if key not in seen}
                    seen.update(fresh)
                    rows, now = rows[[*fresh.values()]], now[[*fresh.values()]]
                    stops = graph.stops[step][now[:, automaton]]
                    pending.append((-1, rows[stops], now[stops]))
                for term in graph.terms[step]:
                    firsts, local = term.arcs.indptr, now[:, automaton]
                    counts = firsts[local + 1] - firsts[local]
                    counts *= holding(term.guards, automaton, rows)
                    self._spend(_CALL / 4 + counts.sum() * (1 + states.shape[1] / 50))
                    taken = np.repeat(np.arange(len(rows)), counts)
                    within = np.arange(len(taken)) - (np.cumsum(counts) - counts)[taken]
                    moved = now[taken]
                    moved[:, automaton] = term.arcs.indices[firsts[local[taken]] + within]
                    pending.append((term.then, rows[taken], moved))


def _keys(states: Any) -> list[bytes]:
    rows = np.ascontiguousarray(states).view(f"V{states.shape[1] * states.itemsize}")
    return list(rows.ravel().tolist())


def _sparse(automaton: int, features: Any) -> Sparse:
    return {(automaton, k): value for k, value in enumerate(features.tolist()) if value}


def _reduced(vector: Sparse, by: Sparse, pivot: tuple[int, int]) -> Sparse:
    """The vector less the multiple of another that leaves the least remainder at the pivot."""
    if not (times := vector.get(pivot, 0) // by[pivot]):
        return vector
    changed = vector | {key: vector.get(key, 0) - times * value for key, value in by.items()}
    return {key: value for key, value in changed.items() if value}
