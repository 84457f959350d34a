"""The inner states that some pieces lead to, by a breadth-first search on arrays.

A long queue would take a step for each level. So when the frontier moves on by the same amounts
again and again, the search guesses where it will pass, expands all those states at once, and
keeps the ones that the moves really lead to. A wrong guess costs time only.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array

from descriptors.arrays import CALL_WORK, Indices, distinct, joined, position
from descriptors.graphs import graph_of, reached
from descriptors.kronecker.split import LARGEST_LISTED, Expansion
from descriptors.runtime.machine import require_memory

_STEPS_BEFORE_GUESS = 6
"""Steps before the first guess: three turns of a period of one or two."""
_LONGEST_PERIOD = 64
"""Steps. A frontier that repeats more slowly, as behind a long Erlang delay, is not guessed."""
_LONGEST_STRIDE = 1 << 17
"""States guessed at once. More would save no calls to speak of, and leave the cache."""
_FOREIGN_WORK = 4
"""A factor. Saturation sorts and hashes each set, so its work takes longer than a plain step's."""

_BYTES_PER_MOVE = 40
"""Bytes. A move's ends and weight, and the sorted copy of its target."""


class Closure:
    """Closes sets of inner states under some pieces.

    Once the searches have cost as much as the graph on all inner states would, that is built.
    """

    def __init__(self, expansion: Expansion, pieces: Sequence[int]) -> None:
        self.expansion, self.pieces, self.size = expansion, pieces, expansion.grid.inner_size
        self._graph: csr_array | None = None
        self._work = CALL_WORK

    def __call__(self, members: Indices, spend: Callable[[int], None]) -> Indices:
        """The closed set. `spend` hears the work of each step."""
        steps = self.steps(members)
        while (step := next(steps))[1] is None:
            spend(step[0])
        return step[1]

    def steps(self, members: Indices) -> Iterator[tuple[int, Indices | None]]:
        """Search a step at a time. Each gives its work, and the last also the closed set."""
        if not self.pieces or len(members) in (0, self.size):
            yield 0, members
            return
        if not self._worth_listing():
            search = _Frontier(self.expansion, self.pieces, members)
            for work in search.steps():
                self._work += work
                yield work * len(self.pieces), None
                if self._worth_listing():
                    break
            else:
                yield 0, search.found()
                return
        if self._graph is None:
            source, target = _moves(self.expansion, self.pieces, np.arange(self.size))
            self._graph = graph_of(source, target, self.size)
        yield 0, reached(self._graph, members)

    def charge(self, work: int) -> None:
        """Count work that another search has spent, and that the graph would have spared too."""
        self._work += _FOREIGN_WORK * work // max(len(self.pieces), 1)

    def _worth_listing(self) -> bool:
        return self.size <= min(self._work // 2, LARGEST_LISTED)


class _Frontier:
    """One search from sorted `seeds`, which can be taken a step at a time."""

    def __init__(self, expansion: Expansion, pieces: Sequence[int], seeds: Indices) -> None:
        self.expansion, self.pieces = expansion, pieces
        # Sorted runs, each over twice as long as the next, so that adding a few states is cheap.
        self._runs = [seeds]

    def found(self) -> Indices:
        """The states seen so far, sorted."""
        return np.sort(joined(self._runs), kind="stable")

    def steps(self) -> Iterator[int]:
        """Search on, giving the work of each step for each piece."""
        frontier, stride, wait = self._runs[0], CALL_WORK, _STEPS_BEFORE_GUESS
        recent: deque[Indices] = deque()
        while len(frontier):
            if len(frontier) > stride // 8:
                recent.clear()
            else:
                recent.append(frontier)
            expanded = None
            if len(recent) == wait:
                expanded = _guessed(recent, stride, self.expansion.grid.inner_size)
                recent.clear()
                # Until a guess pays, each look takes in more steps, and so longer periods.
                paid, wait = wait, min(2 * wait, 3 * _LONGEST_PERIOD)
            if expanded is None:
                expanded = frontier
                targets = _moves(self.expansion, self.pieces, frontier)[1]
                frontier = self._add(distinct(targets))
            else:
                new = self._add(self._through(expanded, frontier))
                frontier = new[position(expanded, new) < 0]
                stride = int(np.clip(4 * len(new), CALL_WORK, _LONGEST_STRIDE))
                wait = paid if len(new) > len(expanded) // 2 > wait else wait
            yield CALL_WORK + len(expanded)

    def _through(self, expanded: Indices, frontier: Indices) -> Indices:
        """What the frontier leads to by moves out of the `expanded` states."""
        source, target = _moves(self.expansion, self.pieces, expanded)
        nodes = distinct(np.append(expanded, target))
        ends = np.searchsorted(nodes, expanded)[source], np.searchsorted(nodes, target)
        return nodes[reached(graph_of(*ends, len(nodes)), np.searchsorted(nodes, frontier))]

    def _add(self, states: Indices) -> Indices:
        """Note sorted states; give those that are new."""
        runs = self._runs
        for run in reversed(runs):
            states = states[position(run, states) < 0]
        if len(states):
            runs.append(states)
        while len(runs) > 1 and len(runs[-2]) <= 2 * len(runs[-1]):
            require_memory(48 * len(runs[-1]), "the search for reachable states")
            runs[-2:] = [np.sort(np.concatenate(runs[-2:]), kind="stable")]
        return states


def _moves(expansion: Expansion, pieces: Sequence[int], states: Indices) -> tuple[Indices, Indices]:
    sources, targets = [], []
    for piece in pieces:
        moves = expansion.inner_moves(piece, states)
        sources.append(moves.source)
        targets.append(moves.target)
        if len(moves.source) > _LONGEST_STRIDE:
            count = sum(map(len, sources))
            require_memory(_BYTES_PER_MOVE * count, "the search for reachable states")
    return joined(sources), joined(targets)


def _guessed(recent: deque[Indices], count: int, size: int) -> Indices | None:
    """The last frontier and about `count` states ahead of it, if the frontiers repeat."""
    past = list(recent)[::-1]
    for period in range(len(past) // 3, 0, -1):
        if not len(past[0]) == len(past[period]) == len(past[2 * period]):
            continue
        last, before, first = (joined(past[k * period : (k + 1) * period]) for k in range(3))
        if len(last) == len(before) == len(first) and (last - before == before - first).all():
            turns = np.arange(max(count // len(last), 2))[:, None]
            ahead = (last + turns * (last - before)).ravel()
            return distinct(ahead[(ahead >= 0) & (ahead < size)])
    return None
