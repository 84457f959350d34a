"""Terms as one shared decision diagram, with a level for each dimension.

A path from a term's root picks a move at each level, and the product of its weights is the rate.
A function of several dimensions has a branch for each case that its `keys` tell apart, so a count
has one for each value. Equal branches are one, and a level at which nothing happens is skipped.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from descriptors.arrays import Indices, Vector, group, totals
from descriptors.errors import TooLarge
from descriptors.kronecker.terms import StateFunction, Term, product, scaled

END = 0
"""The branch below which nothing happens."""
DEAD = -1
"""In place of a branch, where no path goes on."""
_MOST_CASES = 20_000
"""Cases of a term's functions at one level. Few merge later, and each is a rank of the operator."""

Layers = dict[int, tuple[Indices, Vector]]
"""By level, for each case and local state, the case that follows and a weight."""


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
    """The `branches` of terms on dimensions of some sizes. Level k has dimension ``order[k]``."""

    def __init__(self, sizes: Sequence[int], order: Sequence[int]) -> None:
        self.order, self.sizes = list(order), [sizes[dimension] for dimension in order]
        self._level = {dimension: level for level, dimension in enumerate(order)}
        none = np.zeros(0, dtype=np.int64)
        self.branches = [TermBranch(len(order), none, none, np.zeros(0), none, True)]
        self._numbers: dict[tuple[int, bytes], int] = {}
        self._cases: dict[tuple[bytes, ...], Layers] = {}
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

    def state(self, by_level: Sequence[int]) -> tuple[int, ...]:
        """A state by dimension."""
        return tuple(by_level[self._level[dimension]] for dimension in range(len(self.order)))

    def _root(self, term: Term) -> TermRoot:
        own: dict[int, list[StateFunction]] = {}
        for function in term.functions:
            if len(function.reads) == 1:
                own.setdefault(min(function.reads), []).append(function)
        constants = (function for function in term.functions if not function.reads)
        rate = float(product(constants, {}, np.array(term.rate)))
        layers = self._layers([f for f in term.functions if len(f.reads) > 1], term.name)
        children = np.array([END])
        for level in sorted({self._level[d] for d in (*term.factors, *own)} | layers.keys())[::-1]:
            dimension = self.order[level]
            source = target = states = np.arange(self.sizes[level])
            weight = np.ones(len(states))
            if (factor := term.factors.get(dimension)) is not None:
                source = np.repeat(states, np.diff(factor.indptr))
                target, weight = factor.indices.astype(np.int64), factor.data
            weight = product(own.get(dimension, ()), {dimension: source}, weight)
            if level in layers:
                cases, weights = layers[level][0][:, source], layers[level][1][:, source]
                ways = zip(scaled(weights, weight), np.append(children, DEAD)[cases], strict=True)
                found = [self._branch(level, source, target, *way) for way in ways]
            else:
                alike = (np.full(len(source), child) for child in children)
                found = [self._branch(level, source, target, weight, child) for child in alike]
            children = np.array(found, dtype=np.int64)
        return TermRoot(rate, int(children[0]), term)

    def _layers(self, functions: list[StateFunction], name: str) -> Layers:
        """A function's value is a weight at the last level that it reads."""
        key = tuple(function.fingerprint for function in functions)
        if key in self._cases:
            return self._cases[key]
        levels = [sorted(self._level[d] for d in function.reads) for function in functions]
        layers: Layers = {}
        known: dict[int, Indices] = {}
        count = 1
        for level in sorted(set().union(*levels)):
            size = self.sizes[level]
            known = {dimension: np.repeat(column, size) for dimension, column in known.items()}
            known[self.order[level]] = np.tile(np.arange(size), count)
            spans = list(zip(functions, levels, strict=True))
            decided = (function for function, read in spans if read[-1] == level)
            weight = product(decided, known, np.ones(count * size))
            alive = np.flatnonzero(weight)
            known = {dimension: column[alive] for dimension, column in known.items()}
            keys = [k for f, read in spans if read[0] <= level < read[-1] for k in f.keys(known)]
            firsts, case = group(keys, len(alive))
            following = np.full(len(weight), DEAD)
            following[alive] = case
            layers[level] = following.reshape(count, size), weight.reshape(count, size)
            known, count = {d: column[firsts] for d, column in known.items()}, len(firsts)
            if count > _MOST_CASES:
                raise TooLarge(
                    f"{name} tells over {_MOST_CASES:,} cases of its first {len(known)} automata "
                    "apart; a tensor train needs a short sum of products, or a function of a count"
                )
        self._cases[key] = layers
        return layers

    def _branch(
        self, level: int, source: Indices, target: Indices, weight: Vector, child: Indices
    ) -> int:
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
