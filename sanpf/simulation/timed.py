"""Measures over time, from many independent paths that end at the last time asked for."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sanpf.errors import NotConverged
from sanpf.model.expressions import ZERO, Expression, apply, state
from sanpf.model.model import Model
from sanpf.model.queries import Elementary, Instant, LongRun, Reward, Until, reward_of

from .circuit import EPOCH
from .experiment import MOST_CELLS, MOST_GROWTH, REPLICATIONS, Experiment
from .kernel import Paths
from .law import SimulatedLaw, SimulatedLongRun, probes_of
from .runs import Effort
from .statistics import UNSEEN
from .tables import Probe, law_sizes

_MOST_GROUPS = 256
"""Replications. More paths are added up within those, so that memory does not grow with them."""


class ShortRuns(Experiment):
    """Paths up to some `times`, watched at each if `instant`, and else over the time until each."""

    def __init__(
        self,
        model: Model,
        effort: Effort,
        times: Sequence[float],
        instant: bool,
        probes: Iterable[Probe] = (),
        halt: Expression = ZERO,
    ) -> None:
        super().__init__(model, effort, halt)
        self._times, self._instant = np.array(times, float), instant
        self._groups, self._laws = _MOST_GROUPS, np.zeros((_MOST_GROUPS, 0))
        if resetting := law_sizes(model):  # each replication keeps a law of its own
            law = SimulatedLongRun(model, effort)
            law._expect(map(state, resetting))
            self._groups, self._laws = REPLICATIONS, law._experiment.paths.laws
        self._histograms: dict[Probe, Any] = {}
        if not self._try(REPLICATIONS, list(dict.fromkeys(probes))):
            raise NotConverged(
                f"within its limit of {effort.time_limit:g} s, the simulation did not follow "
                f"{REPLICATIONS} paths to their end; ask for an earlier time, or raise time_limit"
            )
        # With fewer paths, a branch that is likelier than `tol` might be missed.
        while (needed := UNSEEN / effort.tol / self.looks) > 1 and self.grow(
            min(needed, MOST_GROWTH)
        ):
            pass

    def grow(self, factor: float) -> bool:
        factor = self._affordable(factor)
        return factor > 0 and self._try(math.ceil(self.looks * factor), list(self.last.sums))

    def values(self, probe: Probe, slot: int) -> Any:
        if probe.bins and probe not in self._histograms:
            self._histograms |= self._replay([probe], self.paths)
        sums = (self._histograms if probe.bins else self.last.sums)[probe]
        return (
            sums[:, slot] if self._instant else sums[:, : slot + 1].sum(axis=1)
        ) / self.paths.repeats

    @property
    def looks(self) -> float:
        return self.count * self.paths.repeats

    def duration(self, slot: int) -> float:
        return 1.0 if self._instant else float(self._times[slot])

    def _unit(self, probe: Probe, slot: int) -> float:
        if not self._instant:
            return 1.0 if probe.action else self.duration(slot)
        rate = self.events / self.looks / (self._times[-1] or math.inf)
        return max(rate, self.last.first_rates.max()) if probe.action else 1.0

    def _try(self, total: int, probes: list[Probe]) -> bool:
        fits = MOST_CELLS // (len(self._times) * max(len(probes), 1))
        count = min(total, self._groups, max(fits, REPLICATIONS))
        unperturbed, slots = np.zeros((count, 3), np.int64), np.arange(len(self._times))
        shared = self._times, slots, -(-total // count), self._instant
        paths = Paths(self._seeds(count), unperturbed, self._laws[:count], *shared)
        self._took, self._runs = 0.0, self._runs + 1
        if found := self._run(probes, paths):
            self.paths, self.last, self.count, self._histograms = paths, found, count, {}
        return found is not None


class SimulatedInstant(SimulatedLaw):
    """The law at one `time`."""

    def __init__(self, experiment: Experiment, slot: int, time: float) -> None:
        super().__init__(experiment, slot)
        self.time = self._time = time


class SimulatedMeasures:
    """Answers questions about one model's paths from its initial law."""

    def __init__(self, model: Model, effort: Effort) -> None:
        self.model, self.effort = model, effort

    def laws(self, times: Sequence[float]) -> list[SimulatedInstant]:
        """The law at each time, from the same paths."""
        distinct, slots = np.unique(times, return_inverse=True)
        runs = ShortRuns(self.model, self.effort, distinct.tolist() or [0.0], True)
        return [SimulatedInstant(runs, *pair) for pair in zip(slots.tolist(), times, strict=True)]

    def answer(self, query: Elementary, times: Sequence[float]) -> tuple[Any, Any]:
        """The values of a query with each time as its horizon, and their errors."""
        if not isinstance(query, Until):
            return self._over(reward_of(query), times, isinstance(query, Instant))
        started = query.start > 0
        met = apply("and", query.goal, *[EPOCH > 0] * started)
        reward = Reward(apply("not", met) if query.negated else met)
        halt = apply("or", met, apply("not", query.hold))
        return self._over(reward, times, True, [query.start] * started, halt)

    def _over(
        self,
        reward: Reward,
        times: Sequence[float],
        instant: bool,
        before: Sequence[float] = (),
        halt: Expression = ZERO,
    ) -> tuple[Any, Any]:
        (distinct, slots), query = np.unique(times, return_inverse=True), LongRun(reward)
        every = [*before, *distinct] or [0.0]
        runs = ShortRuns(self.model, self.effort, every, instant, probes_of(query), halt)
        found = [SimulatedLaw(runs, len(before) + slot)._answer(query) for slot in slots.tolist()]
        values, errors = np.array(found, float).reshape(-1, 2).T
        return values, errors
