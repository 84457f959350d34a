"""Terms as one shared decision diagram, with a level for each dimension.

A path from a term's root picks a move at each level, and the product of its weights is the rate.
A function of several dimensions has a branch for each case that its `keys` tell apart, so a count
has one for each value. Equal branches are one, and a level at which nothing happens is skipped.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from descriptors.arrays import Indices, Vector, group, totals
from descriptors.errors import TooLarge
from descriptors.kronecker.terms import StateFunction, Term, product, scaled
from descriptors.runtime.machine import require_memory

END = 0
"""The branch below which nothing happens."""
DEAD = -1
"""In place of a branch, where no path goes on."""
_MOST_CASES = 20_000
"""Cases of a term's functions at one level. Few merge later, and each is a rank of the operator."""
_FRAMES_PER_LEVEL = 5
"""Python frames of the deepest recursion over the levels."""


class TermBranch(NamedTuple):
    """Weighted moves at one level, each with the branch that follows it.

    It is `sound` if all weights on and below it are finite and positive.
    """

    level: int
    source: Indices
    target: Indices
    weight: Vector
    child: Indices
    sound: bool


class TermRoot(NamedTuple):
    """A term, with its constant rate and its first branch."""

    rate: float
    branch: int
    term: Term


class Diagram:
    """The `branches` of terms on dimensions of some sizes. Level k has dimension ``order[k]``.

    It raises `TooLarge` once it has made or looked up more branches than its `budget`.
    """

    def __init__(
        self, sizes: Sequence[int], order: Sequence[int], budget: float = math.inf
    ) -> None:
        self._budget = budget
        self.order, self.sizes = list(order), [sizes[dimension] for dimension in order]
        self._level = {dimension: level for level, dimension in enumerate(order)}
        none = np.zeros(0, dtype=np.int64)
        self.branches = [TermBranch(len(order), none, none, np.zeros(0), none, True)]
        self._numbers: dict[tuple[int, bytes], int] = {}
        self._functions: dict[bytes, int] = {}
        self._totals, self._patterns = {END: END}, {END: END}

    def roots(self, terms: Iterable[Term]) -> list[TermRoot]:
        """Add the terms. Those that have no move are left out."""
        found = (self._root(term) for term in terms)
        return [root for root in found if root.rate != 0 and root.branch != DEAD]

    def total(self, number: int) -> int:
        """The branch that stays in each state, at the total rate of this one's moves from it."""
        for each in self.below([number], self._totals):
            level, source, _, weight, child, _ = self.branches[each]
            child = np.array([self._totals[c] for c in child.tolist()])
            firsts, merged = group([source, child], len(child))
            weight = totals(merged, weight, len(firsts))
            stays = source[firsts]
            self._totals[each] = self._branch(level, stays, stays, weight, child[firsts])
        return self._totals[number]

    def pattern(self, number: int) -> int:
        """The branch with the same moves at weight 1. It skips what only scales a rate."""
        for each in self.below([number], self._patterns):
            level, source, target, _, child, _ = self.branches[each]
            child = np.array([self._patterns[c] for c in child.tolist()])
            self._patterns[each] = self._branch(level, source, target, np.ones(len(child)), child)
        return self._patterns[number]

    def below(self, tops: Iterable[int], known: dict[int, int] | None = None) -> list[int]:
        """The branches on paths from these, but for the `known`; each before its parents."""
        seen, waiting = set(), list(tops)
        while waiting:
            if (number := waiting.pop()) not in seen and number not in (known or ()):
                seen.add(number)
                waiting += set(self.branches[number].child.tolist())
        return sorted(seen)

    def arcs(self, number: int, level: int) -> tuple[Indices, Indices, Vector, Indices]:
        """A branch's moves at a level. Above its own level, every state stays."""
        if (branch := self.branches[number]).level == level:
            return branch[1:5]
        states = np.arange(self.sizes[level])
        return states, states, np.ones(len(states)), np.full(len(states), number)

    @contextmanager
    def deep(self) -> Iterator[None]:
        """Let a recursion go down all the levels."""
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(limit + _FRAMES_PER_LEVEL * len(self.sizes))
        try:
            yield
        finally:
            sys.setrecursionlimit(limit)

    def _root(self, term: Term) -> TermRoot:
        own: dict[int | None, list[StateFunction]] = {dimension: [] for dimension in term.factors}
        for function in (each for each in term.functions if len(each.reads) < 2):
            own.setdefault(min(function.reads, default=None), []).append(function)
        rate, number = float(product(own.pop(None, ()), {}, np.array(term.rate))), END
        for level in sorted((self._level[d] for d in own if d is not None), reverse=True):
            dimension = self.order[level]
            source, target, weight, child = self.arcs(number, level)
            if (factor := term.factors.get(dimension)) is not None:
                source = np.repeat(source, np.diff(factor.indptr))
                target, weight, child = factor.indices.astype(np.int64), factor.data, child[source]
            weight = product(own[dimension], {dimension: source}, weight)
            if (number := self._branch(level, source, target, weight, child)) == DEAD:
                return TermRoot(rate, DEAD, term)
        with self.deep():
            for function in (each for each in term.functions if len(each.reads) > 1):
                if (key := function.fingerprint) not in self._functions:
                    self._functions[key] = self._function(function, term.name)
                number = self._times(self._functions[key], number, {}, term.name)
        return TermRoot(rate, number, term)

    def _function(self, function: StateFunction, name: str) -> int:
        """Its branch, which moves nothing, and has its value at the last level that it reads."""
        *upper, last = levels = sorted(self._level[dimension] for dimension in function.reads)
        known: dict[int, Indices] = {}
        following, count = [], 1
        for level in levels:
            size = self.sizes[level]
            require_memory(24 * count * size * len(levels), f"the cases of {name}")
            known = {dimension: np.repeat(column, size) for dimension, column in known.items()}
            known[self.order[level]] = np.tile(np.arange(size), count)
            if level != last:
                firsts, case = group(function.keys(known), count * size)
                following.append(case.reshape(count, size))
                known, count = {d: column[firsts] for d, column in known.items()}, len(firsts)
                _require_few(count, name)
        states, _, _, ends = self.arcs(END, last)
        values = product([function], known, np.ones(count * size)).reshape(count, size)
        found = np.array([self._branch(last, states, states, row, ends) for row in values])
        for level, cases in zip(upper[::-1], following[::-1], strict=True):
            stays = self.arcs(END, level)[:3]
            found = np.array([self._branch(level, *stays, row) for row in found[cases]])
        return int(found[0])

    def _times(self, function: int, number: int, known: dict[Any, int], name: str) -> int:
        """A branch, with each path weighed by a function of its source."""
        if DEAD in (function, number) or END in (function, number):
            return DEAD if DEAD in (function, number) else function or number
        if (function, number) not in known:
            _require_few(len(known) / len(self.sizes), name)
            level = min(self.branches[function].level, self.branches[number].level)
            states, _, values, cases = self.arcs(function, level)
            scale, case = np.zeros(self.sizes[level]), np.full(self.sizes[level], DEAD)
            scale[states], case[states] = values, cases
            source, target, weight, child = self.arcs(number, level)
            pairs = zip(case[source].tolist(), child.tolist(), strict=True)
            child = np.array([self._times(*pair, known, name) for pair in pairs])
            weight = scaled(weight, scale[source])
            known[function, number] = self._branch(level, source, target, weight, child)
        return known[function, number]

    def _branch(
        self, level: int, source: Indices, target: Indices, weight: Vector, child: Indices
    ) -> int:
        self._budget -= 1
        if self._budget < 0:
            raise TooLarge("the terms are too irregular for a diagram")
        kept = (weight != 0) & (child != DEAD)
        arcs = source, target, weight, child = source[kept], target[kept], weight[kept], child[kept]
        if not len(child):
            return DEAD
        key = level, b"".join(column.tobytes() for column in arcs)
        if key not in self._numbers:
            children = set(child.tolist())
            stays = (
                np.array_equal(source, np.arange(self.sizes[level])) and (source == target).all()
            )
            if stays and len(children) == 1 and (weight == 1).all():
                self._numbers[key] = children.pop()
            else:
                sound = ((weight > 0) & (weight < np.inf)).all()
                sound = sound and all(self.branches[each].sound for each in children)
                self._numbers[key] = len(self.branches)
                self.branches.append(TermBranch(level, *arcs, bool(sound)))
        return self._numbers[key]


def _require_few(cases: float, name: str) -> None:
    if cases > _MOST_CASES:
        raise TooLarge(
            f"{name} tells over {_MOST_CASES:,} cases of some automata apart; a tensor train needs "
            "a short sum of products, or a function of a count",
            needed=cases,
            available=_MOST_CASES,
            unit="cases",
            is_regular=False,
        )
