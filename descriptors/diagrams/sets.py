"""Sets of states as decision diagrams: what the start reaches, and its one closed class.

A set is a node, which has a set of the lower levels for each state of its own. Closures are found
by saturation (Ciardo, Lüttgen and Siminiceanu): a node is closed under all the terms that change
only its level and lower ones, before any other fires. No state is listed, and the result is exact.
"""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from descriptors.arrays import Indices
from descriptors.errors import NotConverged, TooLarge
from descriptors.kronecker.terms import StateFunction, Term
from descriptors.progress import announce
from descriptors.runtime.machine import require_memory

from .terms import DEAD, END, Diagram, TermRoot

EMPTY = 0
"""The empty set, at any level."""
_PRESENT = 1
"""The set below the last level that is not empty."""
_REPORT_EVERY = 1 << 13
"""Nodes between two looks at the memory that is left: some tenths of a second."""
_BYTES_PER_ENTRY = 100
"""Bytes. A child, and its share of the results that are remembered."""
_CHILDREN_PER_CALL = 10
"""The calls that make a node take as long as handling this many children."""

Enabled = frozenset[int]
"""Branches of terms that the higher levels only read, and that their states allow."""
Arcs = list[set[tuple[int, int]]]
"""For each local state, the targets of its moves, each with the branch that follows."""


class _Rules:
    """The moves of some terms, without their weights, level by level."""

    def __init__(self, diagram: Diagram, roots: Sequence[TermRoot], backward: bool) -> None:
        self._diagram, self._backward = diagram, backward
        self._tops = {diagram.pattern(root.branch) for root in roots} | {END}
        self.moves, self.at = cache(self._moves), cache(self._at)

    def _moves(self, number: int, level: int) -> Arcs:
        source, target, _, child = self._diagram.arcs(number, level)
        ends = (target, source) if self._backward else (source, target)
        found: Arcs = [set() for _ in range(self._diagram.sizes[level])]
        for state, to, rest in np.column_stack([*ends, child]).tolist():
            found[state].add((to, rest))
        return found

    def _at(self, level: int, enabled: Enabled) -> tuple[Arcs, list[Enabled]]:
        """For each state of a level, the moves that leave it, and what it enables below."""
        begun = (top for top in self._tops if self._diagram.branches[top].level == level)
        each = [self.moves(number, level) for number in (*begun, *enabled)]
        own, below = [], []
        for state in range(self._diagram.sizes[level]):
            arcs = set().union(*(moves[state] for moves in each))
            own.append({arc for arc in arcs if arc[0] != state})
            below.append(frozenset(rest for to, rest in arcs if to == state) - self._tops)
        return own, below


class Sets:
    """Subsets of the states of a diagram. Each is a number, equal only for equal sets.

    Its `entries` are the children of all nodes so far. Far past `most_entries`, it gives up;
    and so it does once the nodes that it has made or looked up have `budget` children.
    """

    def __init__(self, diagram: Diagram, most_entries: float, budget: float = math.inf) -> None:
        self.diagram, self._most_entries, self._budget = diagram, most_entries, budget
        self._children: list[tuple[int, ...]] = [(), ()]
        self._numbers: dict[tuple[int, ...], int] = {}
        self._combined: dict[tuple[int, int, bool], int] = {}
        self.entries, self.whole = 0, _PRESENT
        for size in reversed(diagram.sizes):
            self.whole = self._node([self.whole] * size)

    def where(self, within: int, root: TermRoot, wanted: Callable[[float], bool]) -> int:
        """The states in which a term has a move whose sign (1, -1 or NaN) is `wanted`."""
        known: dict[tuple[int, int, float], int] = {}

        def select(level: int, node: int, number: int, sign: float) -> int:
            if number == END or not node:
                return node if wanted(sign) else EMPTY
            if (key := (node, number, sign)) not in known:
                inside, found = self._children[node], [EMPTY] * self.diagram.sizes[level]
                arcs = (column.tolist() for column in self.diagram.arcs(number, level))
                for state, _, weight, child in zip(*arcs, strict=True):
                    more = select(level + 1, inside[state], child, _sign(sign * weight))
                    found[state] = self._combine(found[state], more)
                known[key] = self._node(found)
            return known[key]

        with self.diagram.deep():
            return select(0, within, root.branch, _sign(root.rate))

    def region(self, functions: Sequence[StateFunction], within: int) -> int:
        """The states of a set in which no function is 0."""
        roots = self.diagram.roots([Term({}, 1.0, functions, "a condition")])
        return self.where(within, roots[0], lambda sign: True) if roots else EMPTY

    def closure(
        self, seed: int, roots: Sequence[TermRoot], within: int, backward: bool = False
    ) -> int:
        """The states that the terms lead to from `seed` (or from which they lead to it)."""
        children, combine = self._children, self._combine
        rules = _Rules(self.diagram, roots, backward)
        known: dict[tuple[int, int, int, Enabled], int] = {}

        def fire(level: int, number: int, node: int, limit: int, enabled: Enabled) -> int:
            """A branch's image, closed under all that changes only this level and those below."""
            if not limit or node <= _PRESENT:
                return limit and node
            if (result := known.get((number, node, limit, enabled))) is not None:
                return result
            bounds, (own, below) = children[limit], rules.at(level, enabled)
            found = [EMPTY] * len(bounds)

            def add(child: int, to: int, rest: int) -> bool:
                if (before := found[to]) != bounds[to]:
                    found[to] = combine(before, fire(level + 1, rest, child, bounds[to], below[to]))
                return found[to] != before

            moves = rules.moves(number, level)
            for state, child in enumerate(children[node]):
                for to, rest in moves[state] if child else ():
                    add(child, to, rest)
            waiting = {state for state, child in enumerate(found) if child}
            while waiting:
                state = waiting.pop()
                waiting.update([to for to, rest in own[state] if add(found[state], to, rest)])
            result = self._node(found)
            known[number, node, limit, enabled] = known[END, result, limit, enabled] = result
            return result

        with self.diagram.deep():
            return fire(0, END, seed, within, frozenset())

    def closed_class(self, reachable: int, roots: Sequence[TermRoot]) -> int:
        """The one closed class of a closed set. Raises `NotConverged` if it has several."""
        candidates, chooser = reachable, None
        while True:
            # The first state is mostly easy to reach. Random ones halve a long way down.
            seed, state = _PRESENT, self.pick(candidates, chooser)
            for size, local in zip(self.diagram.sizes[::-1], state[::-1], strict=True):
                seed = self._node([seed * (each == local) for each in range(size)])
            before = self.closure(seed, roots, reachable, backward=True)
            after = self.closure(seed, roots, self.whole)
            if before == reachable:
                return after
            with self.diagram.deep():
                candidates = self._combine(after, before, remove=True)
            if not candidates:
                raise NotConverged(
                    "the chain can end in several closed classes, and a tensor train cannot weigh "
                    "them; start it inside one, or use the descriptor"
                )
            chooser = chooser or random.Random(0)

    def pick(self, node: int, chooser: random.Random | None = None) -> list[int]:
        """A state of a set, by level: the first one, or any."""
        state = []
        while inside := self._children[node]:
            present = [local for local, child in enumerate(inside) if child]
            state.append(chooser.choice(present) if chooser else present[0])
            node = inside[state[-1]]
        return state

    def tables(self, node: int) -> list[Indices]:
        """By level, for each of a set's nodes and each local state, the node that follows."""
        tables, nodes = [], np.array([node])
        for _ in self.diagram.sizes:
            children = np.array([self._children[each] for each in nodes])
            nodes = np.unique(children[children != EMPTY])
            tables.append(np.where(children == EMPTY, DEAD, np.searchsorted(nodes, children)))
        return tables

    def count(self, node: int) -> int:
        """The number of states in a set."""
        counts = [1]
        for table in reversed(self.tables(node)):
            counts = [sum(counts[c] for c in row if c != DEAD) for row in table.tolist()]
        return counts[0]

    def _node(self, children: Sequence[int]) -> int:
        self._budget -= len(children) + _CHILDREN_PER_CALL
        if self._budget < 0:
            raise TooLarge("the reachable states are too irregular for a small diagram")
        if not any(children):
            return EMPTY
        key = tuple(children)
        if (number := self._numbers.get(key)) is None:
            number = self._numbers[key] = len(self._children)
            self._children.append(key)
            self.entries += len(key)
            if not number % _REPORT_EVERY:
                announce("finding the reachable states", number)
                require_memory(_BYTES_PER_ENTRY * self.entries, "finding the reachable states")
                if self.entries > self._most_entries:
                    raise TooLarge(
                        "the reachable states are too irregular for a tensor train",
                        needed=self.entries,
                        available=self._most_entries,
                        unit="diagram entries",
                        is_regular=False,
                    )
        return number

    def _combine(self, one: int, other: int, remove: bool = False) -> int:
        """The union; or the first set without the other."""
        if one == other or not one or not other:
            return (EMPTY if one == other else one) if remove else one or other
        if (result := self._combined.get((one, other, remove))) is None:
            pairs = zip(self._children[one], self._children[other], strict=True)
            result = self._node([self._combine(a, b, remove) for a, b in pairs])
            self._combined[one, other, remove] = result
        return result


def _sign(value: float) -> float:
    # Always the same NaN, which a dict then finds again.
    return math.copysign(1, value) if math.isfinite(value) else math.nan
