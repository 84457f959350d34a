"""The order of the automata in the descriptor, chosen from how they are coupled.

The descriptor has a row for each state of the first automata, and the others are laid out once
for each case that they can tell apart. So both groups should be small, and few automata of the
first should be coupled to the second. Orders are grown one automaton at a time, each time keeping
that *border* small, as in orderings for a narrow front (King, Sloan).
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from descriptors.arrays import Indices, Vector
from descriptors.descriptor import COMPILE_ABOVE
from descriptors.kronecker.split import ROW_COST, Grid

Coupling = tuple[set[str], set[str]]
"""Automata that move together, and those that their rates read."""

_BORDER_POWER = 0.5
"""The cases are taken as this power of the border's states, since many states look alike."""
_RUN_POWER = 0.25
"""A sweep's time falls as this power of the last automaton's states, whose runs fill the tiles."""
_LONG_RUN = 64
"""States. Such a run fills its tiles even where a guard cuts it to a quarter."""
_WORTHWHILE = 1.25
"""A factor on the cost. For a smaller gain the declared order stays, and spares sorting vectors."""
_STEPS = 3000
"""Automata placed, over all the orders that are tried: a few hundredths of a second."""


def chosen_order(couplings: Iterable[Coupling], sizes: Mapping[str, int]) -> list[str]:
    """The names of the automata, which have these numbers of states, in the order to use."""
    if math.prod(sizes.values()) <= COMPILE_ABOVE or len(sizes) > _STEPS:
        return list(sizes)
    graph = CouplingGraph(couplings, sizes)

    def cost(order: Indices) -> float:
        run = min(graph.sizes[order[-1]], _LONG_RUN)
        return graph.log_cost(order) - _RUN_POWER * math.log(run)

    best = min([*graph.grown_orders(_STEPS), np.argsort(graph.sizes, kind="stable")], key=cost)
    is_worthwhile = cost(graph.declared) > cost(best) + math.log(_WORTHWHILE)
    return graph.named(best if is_worthwhile else graph.declared)


class CouplingGraph:
    """Which automata are coupled. An order is an array of their numbers.

    They are numbered by name, so that ties do not depend on the `declared` order.
    """

    def __init__(self, couplings: Iterable[Coupling], sizes: Mapping[str, int]) -> None:
        self._names = sorted(sizes, key=_natural)
        number = {name: place for place, name in enumerate(self._names)}
        self.declared = np.array([number[name] for name in sizes])
        self.sizes = np.array([sizes[name] for name in self._names])
        coupled = np.zeros((len(sizes),) * 2, dtype=bool)
        for moved, read in couplings:
            coupled[np.ix_([number[n] for n in moved], [number[n] for n in moved | read])] = True
        self._coupled = coupled | coupled.T
        np.fill_diagonal(self._coupled, False)

    def named(self, order: Indices) -> list[str]:
        """The names in an order."""
        return [self._names[place] for place in order]

    def log_cost(self, order: Indices) -> float:
        """The logarithm of the work of laying out automata in this order, in inner states."""
        sizes, coupled = self.sizes[order], self._coupled[np.ix_(order, order)]
        split, logs = Grid.balanced(sizes.tolist()).split, np.log(sizes)
        border = logs[:split][coupled[:split, split:].any(axis=1)].sum()
        both = np.logaddexp(math.log(ROW_COST) + logs[:split].sum(), logs[split:].sum())
        return float(both + _BORDER_POWER * border)

    def grown_orders(self, steps: int) -> Iterator[Indices]:
        """Orders grown from the least and the most coupled automata; also with the largest last."""
        by_degree = np.argsort(self._coupled.sum(axis=1), kind="stable")
        starts = np.column_stack([by_degree, by_degree[::-1]]).ravel().tolist()
        for start in list(dict.fromkeys(starts))[: steps // len(self.sizes)]:
            order = _grown(start, np.log(self.sizes), self._coupled)
            yield order
            largest = int(np.argmax(self.sizes[order]))
            yield np.append(np.delete(order, largest), order[largest])


def _natural(name: str) -> tuple[list[Any], str]:
    parts = re.split(r"(\d+)", name)
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], name


def _grown(start: int, logs: Vector, coupled: Any) -> Indices:
    placed, order = np.zeros(len(logs), dtype=bool), [start]
    # For each automaton, how many of its neighbours are yet to be placed.
    waiting = coupled.sum(axis=1)
    degree = waiting.copy()
    for _ in range(len(logs) - 1):
        placed[order[-1]] = True
        waiting -= coupled[order[-1]]
        closing = np.flatnonzero(placed & (waiting == 1))
        growth = logs * (waiting > 0) - logs[closing] @ coupled[closing]
        # Neighbours of the placed ones go first, and among equals those with few others.
        keys = waiting, growth.round(9), (waiting == degree) & (degree > 0), placed
        order.append(int(np.lexsort(keys)[0]))
    return np.array(order)
