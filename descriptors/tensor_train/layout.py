"""A chain laid out in some order: its terms as a diagram, and its states as sets."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import reduce

import numpy as np

from descriptors.arrays import Indices, Vector
from descriptors.diagrams.sets import Sets
from descriptors.diagrams.terms import DEAD, Diagram, TermRoot
from descriptors.errors import EmptyStart, InvalidRate, TooLarge
from descriptors.kronecker.terms import StateFunction, Term, product

from .operator import Core, cores_of
from .ordering import coupled_orders

_MOST_ENTRIES = 30_000_000
"""Children of all nodes. A search that has made more has run for a minute or so, and its sets are
far too irregular for a train."""
_JOINT_STATES = 9
"""States of neighbouring levels that share a core. A core of fewer costs little but its calls."""
_SECOND_TRY = 3
"""Times the work of the first order's search, which another may take. A better order needs less."""
_WORTHWHILE = 0.25
"""A factor on the blocks of the cores. For a smaller gain, the order by coupling stays."""


class LaidChain:
    """The `reachable` states of some terms, and the `recurrent` ones, with `tables` by core."""

    def __init__(
        self,
        diagram: Diagram,
        terms: Sequence[Term],
        start: Sequence[StateFunction],
        most_entries: int,
    ) -> None:
        self.diagram, self.sets = diagram, Sets(diagram, most_entries)
        self._roots = roots = diagram.roots(terms)
        if not (seed := self.sets.region(start, self.sets.whole)):
            raise EmptyStart("the start gives no state any weight")
        self.reachable = self.sets.closure(seed, roots, self.sets.whole)
        self._refuse_faulty(roots, signed=False)
        self.recurrent = self.sets.closed_class(self.reachable, roots)
        self._tables = self.sets.tables(self.recurrent)
        self._runs: list[slice] = []
        for level in range(len(diagram.sizes)):
            first = self._runs[-1].start if level else 0
            if level and math.prod(diagram.sizes[first : level + 1]) <= _JOINT_STATES:
                self._runs[-1] = slice(first, level + 1)
            else:
                self._runs.append(slice(level, level + 1))
        self.tables = [reduce(_joined_tables, self._tables[run]) for run in self._runs]

    @classmethod
    def best(
        cls, sizes: Sequence[int], terms: Sequence[Term], start: Sequence[StateFunction]
    ) -> LaidChain:
        """In the order by coupling, unless another makes the set of states far simpler."""
        first, *others = coupled_orders(len(sizes), terms)
        chain = cls(Diagram(sizes, first), terms, start, _MOST_ENTRIES)
        budget = _SECOND_TRY * chain.sets.entries
        for order in others:
            if _WORTHWHILE * chain.blocks > len(sizes):
                with suppress(TooLarge):
                    other = cls(Diagram(sizes, order), terms, start, budget)
                    chain = other if other.blocks < _WORTHWHILE * chain.blocks else chain
        return chain

    @property
    def blocks(self) -> int:
        """The pairs of nodes in all the cores, which the work of a sweep grows with."""
        return sum(len(table) ** 2 for table in self._tables)

    def generator(self) -> list[Core]:
        """Qᵀ, which is right on the reachable states."""
        moves = [(root.rate, root.branch) for root in self._roots]
        leaving = [(-rate, self.diagram.total(branch)) for rate, branch in moves]
        return self._cores(moves + leaving)

    def function(self, terms: Iterable[Term]) -> list[Core]:
        """The total rate of some terms, of any sign, as a diagonal operator."""
        diagram, roots = self.diagram, self.diagram.roots(terms)
        self._refuse_faulty(roots, signed=True)
        return self._cores([(root.rate, diagram.total(root.branch)) for root in roots])

    def example(self, region: int) -> tuple[int, ...]:
        """A state of a set, by dimension."""
        return tuple(np.take(self.sets.pick(region), np.argsort(self.diagram.order)).tolist())

    def by_dimension(self, laws: Sequence[Vector]) -> list[Vector]:
        """The law of each dimension, from that of each core."""
        found = []
        for law, run in zip(laws, self._runs, strict=True):
            before = 1
            for size in self.diagram.sizes[run]:
                found.append(law.reshape(before, size, -1).sum(axis=(0, 2)))
                before *= size
        return [found[level] for level in np.argsort(self.diagram.order)]

    def _cores(self, roots: Sequence[tuple[float, int]]) -> list[Core]:
        cores = cores_of(self.diagram, roots)
        return [reduce(Core.joined, cores[run]) for run in self._runs]

    def _refuse_faulty(self, roots: Sequence[TermRoot], signed: bool) -> None:
        """Raise if a reachable state has a rate that is undefined, or negative unless `signed`."""
        wanted = math.isnan if signed else lambda sign: sign != 1
        for root in roots:
            sound = self.diagram.branches[root.branch].sound and 0 < root.rate < math.inf
            if not sound and (region := self.sets.where(self.reachable, root, wanted)):
                state = self.example(region)
                raise InvalidRate(root.term.name, state, _worst_rate(root.term, state))


def _joined_tables(first: Indices, second: Indices) -> Indices:
    return np.where(first[:, :, None] == DEAD, DEAD, second[first]).reshape(len(first), -1)


def _worst_rate(term: Term, state: tuple[int, ...]) -> float:
    rates = product(term.functions, dict(enumerate(state)), np.array([term.rate]))
    for dimension, factor in term.factors.items():
        rates = np.outer(rates, factor[[state[dimension]]].data)
        rates = np.array([rates.min(), rates.max()])
    return float(rates.min() if rates.min() < 0 else rates.max())
