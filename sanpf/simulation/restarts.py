"""Perturbed restarts: paths that are first taken far from where the replications stay.

A perturbation is a run of possible moves that takes no time and ignores the rates. An *undirected*
one gives each kind of move a random weight. That seldom crosses a barrier at which many automata
must be in certain states together, so a *directed* one refuses most moves that lead away from a
target. The targets lie along the diagonal of the state space, opposite to where a replication has
stayed, and in random corners.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from sanpf.model.automaton import Automaton
from sanpf.model.expressions import OWN, Expression, Variable, owned_by
from sanpf.model.model import Model
from sanpf.model.thresholds import threshold

from .circuit import codes_of, lookup_of
from .kernel import RECORDS

RESTARTS = 12
"""Of each kind. If half of all perturbations end in a hidden mode, they miss it once in 4,000."""
UNDIRECTED, LATE, EARLY = slice(RESTARTS), slice(2 * RESTARTS), slice(2 * RESTARTS, None)

_MOVES = 512
"""Moves of the longest undirected perturbation of a small model, and levels to a far target."""
_MOVES_A_CLOCK = 8
"""More moves for each clock, so that a perturbation reaches every part of a large model."""
_MOVES_A_LEVEL = 4
"""More moves of a directed perturbation for each level that it may have to cross."""
_MOST_DIRECTED = 4096
"""The most moves that are added so. A run must be long enough for the way back."""
_MOST_LEVELS = 200_000
"""Levels of all infinite automata together. Their distances to the targets take 20 MB."""
_DIAGONAL = (0, 0.25, 0.5, 0.75, 1)
"""Targets, as a share of the range of each coordinate."""
_OPPOSITE = (0.02, 0.5, 0.98)
"""Shares of its range. A coordinate that has stayed above one goes to its lower end, else up."""


def coordinates(automaton: Automaton) -> list[Expression]:
    """The numbers that say where an automaton is, its phase apart."""
    fields = automaton.states.variables
    return [Variable(automaton.name, field) for field in fields] or [automaton.state]


class Restarts:
    """The `perturbations` of the late undirected, the late directed and the early restarts."""

    def __init__(self, model: Model, clocks: int, seed: int) -> None:
        self._seed, infinite = seed, {a.name for a in model.automata if not a.states.finite}
        rates = {
            rate.digest: owned_by(rate, own.name) if own else rate
            for _, rate, own in model.expressions()
            if any((own.name if own and n == OWN else n) in infinite for n in rate.reads)
        }
        switches = (threshold(rate, model.space, proved=False) for rate in rates.values())
        reach = _MOVES + 2 * max(switches, default=0)
        reach = min(reach, _MOST_DIRECTED, _MOST_LEVELS // max(len(infinite), 1))
        self.lookups, self._size = np.zeros(len(model.automata), RECORDS["lookups"]), 0
        self._columns: list[tuple[Expression, Any, Any]] = []
        levels = 0
        for number, automaton in enumerate(model.automata):
            window = automaton.states.window(reach)
            low, count, period = lookup_of(window)
            self.lookups[number] = low, count, period, self._size
            places, self._size = self._size + codes_of(window) - low, self._size + count
            for each in coordinates(automaton):
                self._columns.append((each, places, values := window.evaluate(each)))
                levels += len(np.unique(values)) - 1
        longest = _MOVES + _MOVES_A_CLOCK * clocks
        directed = longest + min(_MOVES_A_LEVEL * levels, _MOST_DIRECTED)
        self.perturbations = np.array(
            [(1, longest >> k % 3, -1) for k in range(RESTARTS)]
            + [(1, directed, k) for k in range(RESTARTS)]
            + [(0, longest >> k % 3, -1) for k in range(RESTARTS)]
        )

    def distances(self, means: Mapping[bytes, Any]) -> Any:
        """For each directed restart, the distance of each local state from its target.

        `means` has, by the digest of each coordinate, its mean in the replications that they copy.
        """
        lows, highs = np.array([(v.min(), v.max()) for _, _, v in self._columns]).T
        found = np.array([means[each.digest] for each, _, _ in self._columns]).T
        shares = (found - lows) / np.where(highs > lows, highs - lows, 1)
        targets = np.random.default_rng(self._seed).integers(2, size=shares.shape) * 1.0
        targets[: len(_DIAGONAL)] = np.array(_DIAGONAL)[:, None]
        for k, limit in enumerate((*_OPPOSITE, None), len(_DIAGONAL)):
            targets[k] = shares[k] <= (shares[k].mean() if limit is None else limit)
        distances = np.zeros((RESTARTS, self._size))
        for (_, places, values), target in zip(
            self._columns, (lows + targets * (highs - lows)).T, strict=True
        ):
            distances[:, places] += np.abs(values - target[:, None])
        return distances
