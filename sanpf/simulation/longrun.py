"""Replications that are made longer until they have forgotten their start.

A run cannot show what it has not met: a slow mode, a leak to an absorbing state, a closed class
that is seldom entered. So *scouts* go with it. A scout is shaken, by some hundreds of moves that
are drawn with no regard to their rates, and is then left to run. Where the chain forgets, it comes
back among the replications, and is of no further use.

A late scout is a copy of a replication that is shaken after one batch. If it stays away, the run
is too short. An early one is shaken at the start. If only such a one stays away, or the
replications keep apart, then the chain has several closed classes, and needs more replications.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from sanpf.errors import NotConverged
from sanpf.model.expressions import ONE, Variable
from sanpf.model.model import Model

from . import statistics
from .experiment import MOST_CELLS, REPLICATIONS, Experiment
from .kernel import Paths
from .resets import ResetTargets
from .runs import Effort
from .statistics import BATCHES, LAST_BATCHES, UNSEEN
from .tables import Probe

_SCOUTS = 12
"""Of each kind. If half of all shakes end in a hidden mode, they miss it once in 4,000 runs."""
_SHAKES = 512
"""Moves of the longest shake of a small model. They take a queue some hundreds of levels out."""
_SHAKES_A_CLOCK = 8
"""More moves for each clock, so that a shake reaches every part of a large model."""
_MOST_FLOWS = 2000
"""Throughputs that are watched unasked. Their sums take 14 MB."""
_FIRST_EVENTS = 256
"""Events of a replication in the first run, at the rates of the start: 16 a batch."""
_SETTLING_GROWTH = 4
"""Times the length, while the tests fail. The runs that fail then cost a third of the last."""
_SURE_SPLIT = 64
"""Times the length at which replications first kept apart. If they still do, it is for good."""
_NOISE = 4
"""Standard deviations of a replication. A scout may differ from its twin by so many by chance."""


class LongRuns(Experiment):
    """Replications of one length, each in `BATCHES` batches, of which the first `warm` are dropped.

    Attributes
    ----------
    lost
        The late scouts that had not come back at the end.
    is_split
        Whether paths end in different closed classes.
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
        self.lost, self.is_split, self._has_rare = np.zeros(0, int), False, False
        self._is_sure_split = False
        self._fault: str | None = "has had no time to run"
        start = self._run(self._probes, self._planned(0, REPLICATIONS, False))
        if start and self._try(_FIRST_EVENTS / (start.first_rates.max() or 1), REPLICATIONS, True):
            self._settle()
        self.check()

    def check(self) -> None:
        if self._fault:
            raise NotConverged(
                f"within its limit of {self.effort.time_limit:g} s, the simulation {self._fault}"
            )

    def grow(self, factor: float) -> bool:
        grown = self._grow(factor, wider=self.is_split)
        self._settle()
        return grown

    def values(self, probe: Probe, slot: int) -> Any:
        if probe.bins:  # two slots are enough, and a joint law is large
            paths = self.paths._replace(slots=(np.arange(BATCHES) >= self.warm).astype(np.int64))
            sums = self._replay([probe], paths)[probe][: self.count, 1]
            return sums / sums.sum(axis=1, keepdims=True)
        return self._cells(probe)[: self.count, self.warm :].mean(axis=1)

    @property
    def looks(self) -> float:
        if self.is_split or len(self.lost):
            return self.count
        return self.count * (1 - self.warm / BATCHES) * self.horizon / self._memory

    def allowance(self, probe: Probe, slot: int) -> float:
        allowed, cells = super().allowance(probe, slot), self._cells(probe)[..., 0]
        means = cells[:, self.warm :].mean(axis=1)
        mean, scouts = means[: self.count].mean(), cells[self.count :]
        if len(self.lost):  # the long run may be spent where they are
            allowed += np.abs(scouts[self.lost, -LAST_BATCHES:] - mean).max()
        if self.is_split:
            allowed = max(allowed, UNSEEN * np.abs(means - mean).max() / self.count)
        if self._has_rare:  # an excursion that was missed may add as much as a scout's
            excess = np.abs(scouts[:_SCOUTS, 1:].mean(axis=1) - means[:_SCOUTS]).max()
            allowed += UNSEEN * max(excess - _NOISE * means[: self.count].std(), 0) / self.count
        return float(allowed)

    def _unit(self, probe: Probe, slot: int) -> float:
        return 1 / min(self._memory, self.horizon) if probe.action else 1.0

    def _pieces(self, probe: Probe, slot: int) -> Any:
        return self._cells(probe)[: self.count, self.warm :].ravel()

    def _cells(self, probe: Probe) -> Any:
        return self.last.sums[probe] * (BATCHES / self.horizon)

    def _settle(self) -> None:
        """Replications that are apart may only be slow, so that is first tried on longer ones."""
        short = math.inf
        while not self._is_sure_split or self._fault or len(self.lost):
            if self._fault or len(self.lost):
                short = math.inf
            elif not self.is_split:
                return
            elif self.horizon >= _SURE_SPLIT * (short := min(short, self.horizon)):
                self._is_sure_split = True
                self._try(short, self.count, True)
                continue
            if not self._grow(_SETTLING_GROWTH, wider=False):
                return

    def _grow(self, factor: float, wider: bool) -> bool:
        """Scouts that have come back once would again, so they go only while there is doubt."""
        scouting = bool(self._fault or len(self.lost) or self.is_split or self._has_rare)
        saved = len(self.paths.seeds) / (self.count + 2 * _SCOUTS * scouting)
        factor = saved * self._affordable(factor / saved)
        if not wider:
            return factor > 0 and self._try(self.horizon * factor, self.count, scouting)
        most = MOST_CELLS // (BATCHES * sum(probe.bins or 1 for probe in self.last.sums))
        count = min(math.ceil(self.count * factor), most)
        self.is_limited |= count <= self.count
        return count > self.count and self._try(self.horizon, count, scouting)

    def _planned(self, horizon: float, count: int, scouting: bool, stream: int = 0) -> Paths:
        """The replications, then the late scouts, then the early ones."""
        scouts = np.arange(_SCOUTS * scouting)
        rows = np.concatenate([np.arange(count), scouts, count + scouts])
        shakes = np.zeros((len(rows), 2), np.int64)
        if scouting:
            longest = _SHAKES + _SHAKES_A_CLOCK * len(self._assembled().tables.clocks)
            shakes[count:] = [(late, longest >> k % 3) for late in (1, 0) for k in scouts]
        seeds, slots = self._seeds(count + _SCOUTS, stream)[rows], np.arange(BATCHES)
        laws = self._resets.laws.take(rows, axis=0, mode="wrap")
        return Paths(seeds, shakes, laws, horizon * (slots + 1) / BATCHES, slots, 1, False)

    def _try(self, horizon: float, count: int, scouting: bool) -> bool:
        """Run and judge, unless time runs out."""
        probes = list(self.last.sums) if self.count else self._probes
        self._took, self._runs, history = 0.0, self._runs + 1, list[Any]()
        while True:
            paths = self._planned(horizon, count, scouting, len(history))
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
        late, early = every[self.count :][:_SCOUTS], every[self.count :][_SCOUTS:]
        self.warm, trends = statistics.warm_up(every[: self.count])
        cells = every[: self.count, self.warm :]
        self._fault = self._unsettled(probes, trends, statistics.correlated(cells))
        lows, highs = cells.min(axis=1), cells.max(axis=1)
        self.lost = np.flatnonzero(
            statistics.astray(late, lows[: len(late)], highs[: len(late)], cells)
        )
        strays = statistics.astray(early, lows.min(axis=0), highs.max(axis=0), cells)
        self.is_split = self._is_sure_split or bool(strays.any()) or statistics.apart(cells)
        levels = slice(len(self._levels))
        still = 2 * statistics.varies(cells[..., levels]).sum(axis=0) < self.count
        self._has_rare = bool((still & statistics.varies(late[:, 1:, levels]).any(axis=0)).any())
        is_settled = not self._fault and not len(self.lost)
        self._memory = min(self._memory, self.horizon / BATCHES) if is_settled else math.inf

    def _unsettled(self, probes: list[Probe], trends: Any, correlated: Any) -> str | None:
        """Why no long-run measure can be given yet, if that is so."""
        after = f"after {self.horizon:.3g} units of time"
        for probe in (probes[k] for k in np.flatnonzero(trends | correlated)):
            name = self._levels.get(probe)
            if name and not self.model.automaton(name).states.finite:
                means = self._cells(probe)[: self.count, :, 0].mean(axis=0)
                early, late = means[BATCHES // 4], means[-1]
                if late > early:
                    return (
                        f"drifts: {after}, '{name}' is {late:.4g} levels out and still rising, so "
                        "it may be unstable; lower its load, or else raise time_limit"
                    )
        for found, fault in ((trends, "has a trend"), (correlated, "has correlated batches")):
            if found.any():
                probe = probes[int(np.argmax(found))]
                return f"has not warmed up: {after}, {probe} still {fault}; raise time_limit"
        if name := self._resets.not_geometric(self.last.sums, np.s_[: self.count, self.warm :]):
            return (
                f"finds no geometric law that '{name}' resets to. Many others do that on an "
                "infinite queue, so give it a capacity"
            )
        return None


def _levels(model: Model) -> Iterator[tuple[Probe, str]]:
    """Probes that between them feel any lasting change of state, with their automata."""
    for automaton in model.automata:
        name, space = automaton.name, automaton.states
        watched = [Variable(name, field) for field in space.variables] or [automaton.state]
        watched += [automaton.phase] if space.phases else []
        yield from ((Probe(abs(each) if space.low is None else each), name) for each in watched)
