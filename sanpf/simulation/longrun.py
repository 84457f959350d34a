"""Replications that are made longer until they have forgotten their start.

A run cannot show what it has not met: a slow mode, a leak to an absorbing state, a closed class
that is seldom entered. So perturbed restarts go with it. A late one is a copy of a replication that
is perturbed after one batch, and an early one is perturbed at the start. Where the chain forgets,
they return among the replications, and are of no further use.

Paths that stay apart may be in different closed classes, or in metastable regions of one class.
Only the graph can tell. The first case needs more replications, and the second longer ones; until
those agree, each error covers all the regions.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from sanpf.errors import Message, NotConverged
from sanpf.model.expressions import ONE
from sanpf.model.model import Model

from . import statistics
from .classes import ClosedClasses
from .experiment import MOST_CELLS, REPLICATIONS, Experiment
from .graph import Graph
from .kernel import Paths
from .resets import ResetTargets
from .restarts import EARLY, LATE, RESTARTS, UNDIRECTED, Restarts, coordinates
from .runs import Effort, subset
from .statistics import BATCHES, LAST_BATCHES, UNSEEN
from .tables import Probe

METASTABLE = (
    "the chain can reach states that it does not come back from in the time simulated, and its "
    "graph does not show them to be separate closed classes"
)

_MOST_FLOWS = 2000
"""Throughputs that are watched unasked. Their sums take 14 MB."""
_FIRST_EVENTS = 256
"""Events of a replication in the first run, at the rates of the start: 16 a batch."""
_SETTLING_GROWTH = 4
"""Times the length, while the tests fail. The runs that fail then cost a third of the last."""
_MOST_CLASSIFIED = 256
"""Replications whose classes are compared. Each may need a proof of its own."""
_SEARCHED_ARCS = 200_000, 5_000_000
"""The least and the most that a search of the graph follows. Each takes under a microsecond."""
_EVENTS_AN_ARC = 20
"""Between those, a search takes about as long as the run whose paths it classifies."""
_NOISE = 4
"""Standard deviations of a replication. Chance may part a restart from its original so far."""


class LongRuns(Experiment):
    """Replications of one length, each in `BATCHES` batches, of which the first `warm` are dropped.

    Attributes
    ----------
    is_split
        Whether the graph shows that paths have ended in different closed classes.
    is_metastable
        Whether paths stay apart for which it does not show that.
    """

    def __init__(self, model: Model, effort: Effort, probes: Iterable[Probe] = ()) -> None:
        super().__init__(model, effort)
        self._levels = dict(_levels(model))
        self._resets = ResetTargets(model)
        flows = [Probe(ONE, name) for name in model.actions[:_MOST_FLOWS]]
        self._probes = [
            *dict.fromkeys([*self._levels, *flows, *probes, *self._resets.probes.values()])
        ]
        self.horizon, self.warm, self._memory = 0.0, 0, math.inf
        self.is_split = self.is_metastable = self._was_perturbed = False
        self._has_rare = self._has_traps = False
        self._away = np.zeros(0, int)
        self._fault: str | None = "has had no time to run"
        start = self._run(self._probes, self._planned(0, REPLICATIONS, False))
        self._restarts = Restarts(model, len(self._assembled().clocks), effort.seed)
        # The first run shows where the replications stay, which the directed restarts must know.
        if start and self._try(_FIRST_EVENTS / (start.first_rates.max() or 1), REPLICATIONS, False):
            self._settle()
        self.check()

    def check(self) -> None:
        if self._fault:
            raise NotConverged(
                f"within its limit of {self.effort.time_limit:g} s, the simulation {self._fault}"
            ).at(self._fault)

    def grow(self, factor: float) -> bool:
        grown = self._grow(factor, wider=self.is_split and not self.is_metastable)
        self._settle()
        return grown

    def values(self, probe: Probe, slot: int) -> Any:
        if probe.bins:
            return self._laws(probe)
        return self._cells(probe)[: self.count, self.warm :].mean(axis=1)

    @property
    def looks(self) -> float:
        if self.is_split or self.is_metastable:
            return self.count
        return self.count * (1 - self.warm / BATCHES) * self.horizon / self._memory

    def allowance(self, probe: Probe, slot: int) -> float:
        allowed, cells = super().allowance(probe, slot), self._cells(probe)[..., 0]
        means = cells[:, self.warm :].mean(axis=1)
        mean, restarts = means[: self.count].mean(), cells[self.count :]
        if self.is_metastable:  # the long run may be spent where any of these is
            allowed += np.abs(cells[self._away, -LAST_BATCHES:] - mean).max()
        if self.is_split:
            allowed = max(allowed, UNSEEN * np.abs(means - mean).max() / self.count)
        if self._has_rare or self._has_traps:  # an excursion that was missed may be like these
            late = restarts[LATE if self._has_traps else UNDIRECTED, 1:].mean(axis=1)
            excess = np.abs(late - np.resize(means[:RESTARTS], len(late))).max()
            allowed += UNSEEN * max(excess - _NOISE * means[: self.count].std(), 0) / self.count
        return float(allowed)

    def _laws(self, probe: Probe) -> Any:
        """The joint law in each replication. It is large, so it is not kept by batch."""
        batches = np.arange(BATCHES)
        slots = (batches >= self.warm).astype(np.int64)
        paths = subset(self.paths, slice(self.count))
        if self.is_metastable:  # two halves of each path show the noise within a region
            paths, slots = self.paths, slots + (2 * batches >= BATCHES + self.warm)
        sums = self._replay([probe], paths._replace(slots=slots))[probe][:, 1:]
        parts = sums / sums.sum(axis=2, keepdims=True)
        laws = parts.mean(axis=1)
        if self.is_metastable:
            noise = np.sqrt(parts[: self.count].var(axis=1).mean(axis=0))
            mean = laws[: self.count].mean(axis=0)
            gaps = np.abs(laws[self._away] - mean) - _NOISE * noise
            if gaps.max() > self.effort.tol * mean.max():
                raise NotConverged(
                    f"{METASTABLE}, and a marginal has no error to allow for that; ask estimate "
                    "for single probabilities, or use another method"
                )
        return laws[: self.count]

    def _unit(self, probe: Probe, slot: int) -> float:
        return 1 / min(self._memory, self.horizon) if probe.action else 1.0

    def _pieces(self, probe: Probe, slot: int) -> Any:
        return self._cells(probe)[: self.count, self.warm :].ravel()

    def _cells(self, probe: Probe) -> Any:
        return self.last.sums[probe] * (BATCHES / self.horizon)

    def _settle(self) -> None:
        while (self._fault or self.is_metastable) and self._grow(_SETTLING_GROWTH, wider=False):
            pass

    def _grow(self, factor: float, wider: bool) -> bool:
        """Restarts that have returned once would again, so they go only while they are needed."""
        perturbed = bool(self._fault or self.is_metastable or self.is_split)
        perturbed |= self._has_rare or self._has_traps
        saved = len(self.paths.seeds) / (self.count + len(self._restarts.perturbations) * perturbed)
        factor = saved * self._affordable(factor / saved)
        if not wider:
            return factor > 0 and self._try(self.horizon * factor, self.count, perturbed)
        most = MOST_CELLS // (BATCHES * sum(probe.bins or 1 for probe in self.last.sums))
        count = min(math.ceil(self.count * factor), most)
        self.is_limited |= count <= self.count
        return count > self.count and self._try(self.horizon, count, perturbed)

    def _planned(self, horizon: float, count: int, perturbed: bool, stream: int = 0) -> Paths:
        """The replications, and then the restarts. A late one shares a replication's seed."""
        first = np.arange(RESTARTS * perturbed)
        rows, slots = (
            np.concatenate([np.arange(count), first, first, count + first]),
            np.arange(BATCHES),
        )
        seeds = self._seeds(count + RESTARTS, stream)[rows]
        laws, times = (
            self._resets.laws.take(rows, axis=0, mode="wrap"),
            horizon * (slots + 1) / BATCHES,
        )
        paths = Paths(seeds, np.zeros((len(rows), 3), np.int64), laws, times, slots, 1, False)
        if not perturbed:
            return paths
        paths.perturbations[count:] = self._restarts.perturbations
        means = {p.digest: self._cells(p)[first, self.warm :, 0].mean(axis=1) for p in self._levels}
        return paths._replace(
            distances=self._restarts.distances(means), lookups=self._restarts.lookups
        )

    def _try(self, horizon: float, count: int, perturbed: bool) -> bool:
        """Run and judge, unless time runs out."""
        probes = list(self.last.sums) if self.count else self._probes
        self._took, self._runs, history = 0.0, self._runs + 1, list[Any]()
        while True:
            paths = self._planned(horizon, count, perturbed, len(history))
            if (found := self._run(probes, paths)) is None:
                return False
            if self._resets.learn(found.sums, count, history):
                break
        self.paths, self.last, self.horizon, self.count = paths, found, horizon, count
        self._judge()
        return True

    def _judge(self) -> None:
        probes = [probe for probe in self.last.sums if not probe.bins]
        every = np.nan_to_num(
            np.concatenate([self._cells(p) for p in probes], axis=2), False, 0, 0, 0
        )
        late, early = every[self.count :][LATE], every[self.count :][EARLY]
        self.warm, trends = statistics.warm_up(every[: self.count])
        cells = every[: self.count, self.warm :]
        self._was_perturbed |= bool(len(late))
        self._fault = self._unsettled(probes, trends, statistics.correlated(cells))
        originals = cells[np.arange(len(late)) % RESTARTS]
        ranges = originals.min(axis=1), originals.max(axis=1), cells
        self._away = self.count + np.flatnonzero(statistics.outside(late, *ranges).any(axis=1))
        if self.is_split or not statistics.agree(cells, early):
            # A proof is wasted on a run that is too short anyway.
            if not (self._fault or len(self._away)) and self._classes_explain(cells, early):
                self.is_split = True
            else:
                self._away = np.arange(len(every))
        self.is_metastable = bool(len(self._away))
        levels = slice(len(self._levels))
        still = 2 * statistics.varies(cells[..., levels]).sum(axis=0) < self.count
        moved = statistics.varies(late[UNDIRECTED, 1:, levels]).any(axis=0)
        self._has_rare = bool((still & moved).any())
        if not self._fault:  # in shorter batches, diffusion would hide a restart's way back
            kept = (each[..., levels] for each in (late[:, 2:], *ranges))
            self._has_traps |= bool(statistics.trapped(*kept).any())
        is_settled = not self._fault and not self.is_metastable
        self._memory = min(self._memory, self.horizon / BATCHES) if is_settled else math.inf

    def _classes_explain(self, cells: Any, early: Any) -> bool:
        """Whether the graph shows closed classes within each of which the paths agree."""
        cells, start = cells[:_MOST_CLASSIFIED], time.perf_counter()
        ends = np.concatenate([self.last.ends[: len(cells)], self.last.ends[self.count :][EARLY]])

        def agree(members: Any) -> bool:
            is_early = members >= len(cells)
            return statistics.agree(
                cells[members[~is_early]], early[members[is_early] - len(cells)]
            )

        arcs = np.clip(self.events / _EVENTS_AN_ARC, *_SEARCHED_ARCS)
        found = ClosedClasses(Graph(self._assembled(), ends), arcs, self._left).explain(agree)
        self._left -= time.perf_counter() - start
        return found

    def _unsettled(self, probes: list[Probe], trends: Any, correlated: Any) -> str | None:
        """Why no long-run measure can be given yet, if that is so."""
        after = f"after {self.horizon:.3g} units of time"
        for probe in (probes[k] for k in np.flatnonzero(trends | correlated)):
            name = self._levels.get(probe)
            if name and not self.model.automaton(name).states.finite:
                means = self._cells(probe)[: self.count, :, 0].mean(axis=0)
                early, late = means[BATCHES // 4], means[-1]
                if late > early:
                    return Message(
                        f"drifts: {after}, '{name}' is {late:.4g} levels out and still rising, so "
                        "it may be unstable; lower its load, or else raise time_limit",
                        automaton=name,
                    )
        for found, fault in ((trends, "has a trend"), (correlated, "has correlated batches")):
            if found.any():
                probe = probes[int(np.argmax(found))]
                return f"has not warmed up: {after}, {probe} still {fault}; raise time_limit"
        if name := self._resets.not_geometric(self.last.sums, np.s_[: self.count, self.warm :]):
            return Message(
                f"finds no geometric law that '{name}' resets to. Many others do that on an "
                "infinite queue, so give it a capacity",
                automaton=name,
            )
        return None if self._was_perturbed else "has had no time to look for slow modes"


def _levels(model: Model) -> Iterator[tuple[Probe, str]]:
    """Probes that between them feel any lasting change of state, with their automata."""
    for automaton in model.automata:
        name, space = automaton.name, automaton.states
        watched = coordinates(automaton) + [automaton.phase] * bool(space.phases)
        if space.low is None:  # the mean of a walk that spreads both ways has no trend
            watched.insert(0, abs(automaton.state))
        yield from ((Probe(each), name) for each in watched)
