"""Resets, whose target is drawn from the automaton's own stationary law.

Each replication draws from the law that it had itself in the run before, until that has settled. So
the replications stay independent, and their spread includes the error of that law. On an infinite
queue many laws reset to themselves. The geometric one is meant, and the chance of idle gives it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from sanpf.model.expressions import Variable, minimum
from sanpf.model.model import Model

from .circuit import width_of
from .statistics import BATCHES, differ
from .tables import Probe, law_sizes

_LEAST_ROUNDS = 8
"""Runs that hand on their laws. If each leaves 3/4 of an error, all leave a tenth."""
_FADED = 1e-9
"""Probability. Every state keeps so much, so that none is lost for good."""


class ResetTargets:
    """The cumulative `laws` of all automata with resets, side by side, by replication."""

    def __init__(self, model: Model) -> None:
        self._model, self.probes = model, dict[str, Probe]()
        for name, size in law_sizes(model).items():
            automaton, level = model.automaton(name), Variable(name, "@level")
            code = level * width_of(automaton.states) + automaton.phase
            self.probes[name] = Probe(
                code if automaton.states.finite else minimum(level, 1), bins=size
            )
        self.laws = self._cumulative([0.5 ** np.arange(p.bins)[None] for p in self.probes.values()])

    def learn(self, sums: dict[Probe, Any], count: int, history: list[Any]) -> bool:
        """Take the laws of a run's replications, and add them to `history`; say if they settled."""
        if not self.probes:
            return True
        times = [sums[p][:count, BATCHES // 4 :].sum(axis=1) for p in self.probes.values()]
        self.laws = self._cumulative(times)
        history.append(self.laws)
        if len(history) < _LEAST_ROUNDS:
            return False
        return not differ(self.laws, history[len(history) // 2 - 1], 0.05).any()

    def not_geometric(self, sums: dict[Probe, Any], kept: Any) -> str | None:
        """An infinite queue whose mean, over the `kept` batches, is not that of a geometric law."""
        for name, probe in self.probes.items():
            if not self._model.automaton(name).states.finite:
                spent, area = (sums[p][kept].sum(axis=1) for p in (probe, Probe(Variable(name))))
                idle, busy = (spent / spent.sum(axis=1, keepdims=True)).T[..., None]
                if differ(area / spent.sum(axis=1, keepdims=True) * idle, busy, 1e-4).any():
                    return name
        return None

    def _cumulative(self, times: list[Any]) -> Any:
        laws = [np.zeros((len(times[0]) if times else 1, 0))]
        for name, spent in zip(self.probes, times, strict=True):
            space = self._model.automaton(name).states
            is_state = space.holds(*np.divmod(np.arange(spent.shape[1]), width_of(space)))
            law = np.cumsum((spent / spent.sum(axis=1, keepdims=True) + _FADED) * is_state, axis=1)
            laws.append(law / law[:, -1:])
        return np.hstack(laws)
