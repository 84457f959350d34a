"""A set of replications that can be watched again with other probes, and made larger.

Paths depend on the seed and on the size of the experiment, never on what is watched. So nothing is
stored of them: a new question follows the same paths once more.
"""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from sanpf.errors import TooLarge
from sanpf.model.expressions import ZERO, Expression, Variable
from sanpf.model.expressions.ranges import Enclosure, enclose
from sanpf.model.model import Model
from sanpf.model.states import Window
from sanpf.model.thresholds import threshold

from .circuit import EPOCH, width_of
from .kernel import Paths
from .runs import Effort, Output, load_kernel, run
from .statistics import UNSEEN, is_heavy, unusual
from .tables import Assembly, Probe

REPLICATIONS = 32
"""The fewest that an interval rests on. More would spend more of the run on warming up."""
MOST_CELLS = 20_000_000
"""Sums that a run keeps. They take 160 MB, and their tests a few times that."""
MOST_GROWTH = 16
"""Times the last run. A larger step would trust a rough estimate of what is needed."""
_LEAST_GROWTH = 1.25
"""Times the last run. A smaller step would narrow an interval by under a tenth."""
_MOST_RUNS = 60
"""Runs. Paths that have ended cost nothing to prolong, so time alone would not stop them."""
_USABLE = 0.75
"""Share of the time left that a run may be planned to take, since one that overruns is lost."""
_FEW = 10
"""Replications. What fewer have seen does not show how large it may be."""
_DRAWS = 4096
"""Random states that show the size of an expression. They meet a dozen conditions at once."""


class Experiment(ABC):
    """Replications of a model, with the sums of the probes that have been asked for so far."""

    paths: Paths
    last: Output

    def __init__(self, model: Model, effort: Effort, halt: Expression = ZERO) -> None:
        self.model, self.effort, self._halt = model, effort, halt
        self.count, self.is_limited = 0, False
        self._left, self._took, self._runs = effort.time_limit, 0.0, 0
        self._assembly: Assembly | None = None

    @property
    def events(self) -> int:
        """The events that the answers rest on."""
        return int(self.last.events[: self.count].sum())

    def observe(self, probes: Iterable[Probe]) -> None:
        """Follow the same paths again, if some of these probes have not watched them."""
        if missing := [probe for probe in dict.fromkeys(probes) if probe not in self.last.sums]:
            self.last.sums.update(self._replay(missing, self.paths))

    def window(self, name: str, reach: int = 0, restarts: bool = True) -> Window:
        """The states of an automaton, from the lowest level visited to the highest."""
        automaton = self.model.automaton(name)
        number, width = self._assembled().numbers[name], width_of(automaton.states)
        own = np.s_[: None if restarts else self.count, number]
        low, high = (
            int(self.last.lows[own].min()) // width,
            int(self.last.highs[own].max()) // width,
        )
        return automaton.states.window((min(low, -reach), max(high, reach)))

    def allowance(self, probe: Probe, slot: int) -> float:
        """What a mean may lack because the paths have missed something, or seen it too seldom."""
        values = self.values(probe, slot)[:, 0]
        seen, largest = int(unusual(values)), 0.0
        if 2 * seen <= len(values):
            largest = float(np.abs(values - np.median(values)).max()) / len(values)
        if seen < _FEW or is_heavy(self._pieces(probe, slot)):
            largest = max(largest, self._span(probe) * self._unit(probe, slot) / self.looks)
        return UNSEEN * largest

    def duration(self, slot: int) -> float:
        """The value that the constant 1 would have as a probe."""
        return 1.0

    def check(self) -> None:  # noqa: B027
        """Raise `NotConverged` if the replications can answer nothing."""

    @abstractmethod
    def grow(self, factor: float) -> bool:
        """Do about `factor` times the work of the last run; False if the limits allow no more."""

    @abstractmethod
    def values(self, probe: Probe, slot: int) -> Any:
        """What each replication found, for each of the probe's columns."""

    @property
    @abstractmethod
    def looks(self) -> float:
        """How many independent chances the paths have had to show something."""

    @abstractmethod
    def _unit(self, probe: Probe, slot: int) -> float:
        """What one such chance adds to the probe's value, for each unit of its expression."""

    def _pieces(self, probe: Probe, slot: int) -> Any:
        """The finest means of a probe that are nearly independent."""
        return self.values(probe, slot)[:, 0]

    def _affordable(self, factor: float) -> float:
        """So much of the factor as the time left allows; 0 if that is not worth a run."""
        fits = _USABLE * self._left / self._took if self._runs < _MOST_RUNS else 0
        factor = max(factor, _LEAST_GROWTH)
        self.is_limited |= fits < factor
        return min(factor, fits) if fits >= _LEAST_GROWTH else 0.0

    def _run(self, probes: Sequence[Probe], paths: Paths) -> Output | None:
        """A run within the time left. Its seconds are added to `_took`."""
        assembly = self._assembled(probes, paths)
        load_kernel(assembly.tables, paths)
        start = time.perf_counter()
        found = run(assembly, paths, self.effort, self._left)
        spent = time.perf_counter() - start
        self._left, self._took = self._left - spent, self._took + spent
        self.is_limited |= found is None
        return found

    def _replay(self, probes: Sequence[Probe], paths: Paths) -> dict[Probe, Any]:
        found = run(self._assembled(probes, paths), paths, self.effort, math.inf)
        assert found is not None
        return found.sums

    def _assembled(self, probes: Sequence[Probe] = (), paths: Paths | None = None) -> Assembly:
        if paths is not None:
            cells = len(paths.seeds) * (paths.slots.max() + 1) * sum(p.bins or 1 for p in probes)
            if cells > 2 * MOST_CELLS:
                raise TooLarge(f"a simulation would keep {cells:,} sums; ask for less at once")
        known = self._assembly
        if known is None or (paths is not None and list(known.columns) != list(probes)):
            known = self._assembly = Assembly(self.model, probes, self._halt)
        return known

    def _seeds(self, count: int, stream: int = 0) -> Any:
        random = np.random.default_rng([self.effort.seed, stream])
        return random.integers(2**64, size=(count, 4), dtype=np.uint64)

    def _span(self, probe: Probe) -> float:
        """How far the expression may stray, out to twice the levels that it names."""
        of_states = probe.expression.substitute(lambda leaf: ZERO + 1 if leaf is EPOCH else None)
        last = 0 if self.model.finite else threshold(of_states, self.model.space, proved=False)
        reach = 2 * last + 2

        def read(node: Expression) -> Enclosure | None:
            if not isinstance(node, Variable):
                return None
            if node is EPOCH:
                return Enclosure.between(0, math.inf)
            column = self.window(node.automaton, reach).column(node)
            return Enclosure.between(column.min(), column.max())

        low, high = (float(end[0]) for end in enclose(probe.expression, read)[:2])
        if not math.isfinite(high - low):  # as where a guard hides 0 / 0
            random, windows = np.random.default_rng(0), partial(self.window, reach=reach)
            drawn = {
                n: random.integers(windows(n).size, size=_DRAWS)
                for n in sorted(probe.expression.reads - EPOCH.reads)
            }
            values = probe.expression.evaluate(
                lambda v: (
                    np.ones(1) if v is EPOCH else windows(v.automaton).column(v)[drawn[v.automaton]]
                )
            )
            if largest := np.abs(values[np.isfinite(values)]).max(initial=0):
                low, high = -largest, largest
        return max(-low, high) if probe.action else high - low
