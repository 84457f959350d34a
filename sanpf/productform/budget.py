"""How much a search for a product form may spend, when the descriptor is the alternative.

Work is counted in the seconds of `descriptors.costs`, not timed, so a model takes the same route on
every machine.
"""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from descriptors import costs
from sanpf.errors import NoProductForm
from sanpf.model.model import Model
from sanpf.model.patterns import Matrix, Pattern

_SHARE = 0.2
"""The share of the descriptor's time that a search may add."""
QUICK_STATES = 5000
"""States of one automaton that is no line. With more, a search would rival the whole solve."""
_FREE_MOVES = 150_000
"""Moves that may be listed on any model: about 50 ms."""
_STATES_PER_LISTED = 25
"""The descriptor's states for each listed one. Listing is then within `_SHARE` of its time."""
_CUT_LEVELS = 100
"""Levels of an infinite automaton that the descriptor is taken to need."""


class Budget:
    """The work that is left. It is without limit unless `limited`.

    Nor is there a limit where the descriptor is no true alternative: it does not choose free
    parameters, and on unbounded queues it may fail where a product form is exact.

    Attributes
    ----------
    listed
        The moves that have been listed so far.
    """

    def __init__(self, model: Model, limited: bool = False) -> None:
        self.limited, self.listed = limited, 0
        closed = model.closed_levels()
        self._sizes = [automaton.states.size for automaton in model.automata]
        self._held = [
            each.states.window(closed[each.name]).size if each.name in closed else size
            for each, size in zip(model.automata, self._sizes, strict=True)
        ]
        self._is_bound = limited and not any(each.free for each in model.parameters.values())
        self._left, self._setting_up = math.inf, 0.0
        self._large = (
            [part for part in model.parts() if (part[0].states.size or 0) > QUICK_STATES]
            if limited
            else []
        )
        if self._is_bound and all(self._held):
            terms = [(len(moves.terms), own.states.size or 0) for own, moves in model.parts()]
            reading = costs.TERM * sum(count for count, _ in terms)
            self._setting_up = reading + costs.ARRAY_ENTRY * sum(
                count * size for count, size in terms
            )
            self._left = _SHARE * (costs.START + reading + costs.SOLVED_STATE * self._states(()))

    def _states(self, without: Collection[int]) -> float:
        sizes = (size or _CUT_LEVELS for n, size in enumerate(self._held) if n not in without)
        return math.exp(min(sum(map(math.log, sizes)), 100))

    def _spend(self, seconds: float) -> None:
        self._left -= seconds
        if self._left < 0:
            raise NoProductForm("looking further would take longer than a numerical solve")

    def set_up(self) -> None:
        """Pay for laying out the isolated automata once, or raise `NoProductForm`."""
        self._spend(self._setting_up)
        for automaton, moves in self._large:
            if any(_leaps(pattern) for _, pattern in moves.terms):
                size = automaton.states.size
                raise NoProductForm(
                    f"automaton '{automaton.name}' has {size:,} states, too many to try"
                ).at(automaton=automaton.name)

    def isolate(self, count: int, size: int, is_line: bool) -> None:
        """Pay for solving some automata of this size, or raise `NoProductForm`."""
        pivots = 1 if is_line else size
        self._spend(pivots * (costs.PIVOT + costs.ARRAY_ENTRY * count * size))

    def most_listed(self, automata: Collection[int]) -> float:
        """The moves that may be listed in all, once those of these automata are.

        Listing a state costs more than solving for it, so it pays only where other automata
        multiply the descriptor's states.
        """
        if not self._is_bound or not all(self._sizes[number] for number in automata):
            return math.inf
        return _FREE_MOVES * max(1, self._states(set(automata)) / _STATES_PER_LISTED)


def _leaps(pattern: Pattern) -> bool:
    """Whether it is a matrix that is plainly no line."""
    if not isinstance(pattern, Matrix):
        return False
    source, target = pattern.weights.coords
    return bool((np.abs(source - target) > 1).any())
