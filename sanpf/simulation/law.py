"""Answers from an experiment, each refined until its 95% interval is within `tol`."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from sanpf.errors import Message, ModelError, TooClose, warn
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import ONE, Apply, Expression, Parameter, Variable
from sanpf.model.model import Model
from sanpf.model.queries import Derived, LongRun, Query, Reward, is_long_run
from sanpf.model.states import Window
from sanpf.results.derived import derived_within, has_steps
from sanpf.results.display import MOST_ROWS, Section, TextTable, abridged
from sanpf.results.estimates import Estimate, EstimatedSolution
from sanpf.results.totals import AccountValues

from .circuit import width_of
from .experiment import MOST_GROWTH, Experiment
from .longrun import METASTABLE, LongRuns
from .runs import Effort
from .statistics import BATCHES, half_width, unusual
from .tables import Probe

_MARGIN = 1.3
"""Times the work that seems enough. A variance from 32 replications is out by a quarter."""
_SEARCH_EVENTS = 1000
"""Events, over the square of `tol`, that are spent looking for what has never been seen."""
_SEARCH_LOOKS = 30
"""Independent chances to see it, over the square of `tol`, that end the search sooner."""
_LINEAR = 0.2
"""Relative error of an answer. Up to it, arithmetic is as good as linear over its interval."""
_STEP = 1e-3
"""Share of an answer's error, over which a slope is taken. Neither rounding nor bends show."""


class _Sample(NamedTuple):
    """A measure in each replication, with what its error must allow beyond their spread."""

    value: float
    deviations: Any
    allowance: float
    is_unseen: bool = False

    @property
    def measurement(self) -> Estimate:
        return Estimate(self.value, float(half_width(self.deviations)) + self.allowance)


class SimulatedLaw(EstimatedSolution):
    """A law that is known through simulated paths. Each error is half of a 95% interval."""

    method, residual = "simulation", math.nan

    def __init__(self, experiment: Experiment, slot: int = 0) -> None:
        self.network, self._experiment, self._slot = experiment.model, experiment, slot
        self._given: dict[Any, Estimate] = {}

    @property
    def states(self) -> None:
        """None, since a simulation does not count them."""

    @property
    def seed(self) -> int:
        """The seed that gives these answers again."""
        return self._experiment.effort.seed

    @property
    def events(self) -> int:
        """The number of events that the latest answers rest on."""
        return self._experiment.events

    def __repr__(self) -> str:
        return f"<approximate solution by simulation, {self.events:,} events>"

    def _expect(self, measures: Iterable[Any]) -> None:
        """A threshold is left for later, since one that is too close to call raises."""
        queries = map(self._measure, measures)
        self._refined(
            [q for q in queries if not (isinstance(q, Derived) and has_steps(q.expression))]
        )

    def _estimate(self, reward: Reward) -> Estimate:
        return self._answer(LongRun(reward))

    def _estimate_arithmetic(self, query: Derived) -> Estimate:
        return self._answer(query)

    def _answer(self, query: Query) -> Estimate:
        (sample,) = self._refined([query])
        if sample.is_unseen:
            warn(self._never_seen(query, sample.measurement.error))
        if isinstance(query, Derived) or sample.is_unseen or self._shortfall(sample) > 1:
            return sample.measurement
        # An answer that meets `tol` stands, though later questions have made the run longer.
        constant, terms = _terms(query)
        return self._given.setdefault((constant, frozenset(terms)), sample.measurement)

    def _never_seen(self, query: Query, error: float) -> str:
        shown = ", ".join(map(str, probes_of(query)))
        return (
            f"{shown:.200} was never seen to occur in {self.events:,} events, so the answer 0 "
            f"means only that it is under {error:.1e}"
        )

    def _refined(self, queries: Sequence[Query]) -> list[_Sample]:
        self._experiment.observe(probe for query in queries for probe in probes_of(query))
        samples: list[_Sample] = []

        def shortfall() -> float:
            samples[:] = map(self._sample, queries)
            return max(map(self._shortfall, samples), default=0)

        self._refine(shortfall)
        return [*map(self._sample, queries)] if self._experiment.is_limited else samples

    def _refine(self, shortfall: Callable[[], float]) -> None:
        """Grow the experiment until ``shortfall()``, the factor that it still needs, is 1."""
        experiment = self._experiment
        experiment.check()
        while (needed := shortfall()) > 1:
            grown = experiment.grow(min(_MARGIN * needed, MOST_GROWTH))
            experiment.check()
            if not grown:
                warn(
                    f"the simulation reached its limit ({experiment.effort.time_limit:g} s, or the "
                    f"memory for its sums) before every answer was within {experiment.effort.tol:g}"
                    "; read the errors, or raise time_limit"
                )
                return

    def _shortfall(self, sample: _Sample) -> float:
        """The spread falls as the root of the work, and the allowance as the work itself."""
        tol = self._experiment.effort.tol
        if sample.is_unseen:
            done = max(self.events / _SEARCH_EVENTS, self._experiment.looks / _SEARCH_LOOKS)
            return 1 / (done * tol * tol)
        spread, target = float(half_width(sample.deviations)), tol * abs(sample.value)
        if spread + sample.allowance <= target or not math.isfinite(target):
            return 1
        root = spread + math.sqrt(spread * spread + 4 * target * sample.allowance)
        return min(root / (2 * target), MOST_GROWTH) ** 2 if target else math.inf

    def _sample(self, query: Query) -> _Sample:
        if isinstance(query, Derived):
            return self._arithmetic(query)
        experiment, (constant, terms) = self._experiment, _terms(query)
        constant *= experiment.duration(self._slot)
        values, allowance, is_unseen = np.full(experiment.count, constant), 0.0, bool(terms)
        for factor, probe in terms:
            own = experiment.values(probe, self._slot)[:, 0]
            allowed = (
                experiment.allowance(probe, self._slot) if np.isfinite(own).all() else math.nan
            )
            if math.isnan(allowed):
                raise ModelError(f"{probe} is not a finite number in some reachable state")
            values, is_unseen = values + factor * own, is_unseen and not unusual(own)
            allowance += abs(factor) * allowed
        value = float(values.mean())
        is_unseen = is_unseen and allowance > 0 and abs(value) <= 1e-9 * abs(constant)
        return _Sample(0.0 if is_unseen else value, values - value, allowance, is_unseen)

    def _arithmetic(self, query: Derived) -> _Sample:
        """Answers from the same paths err together, which the delta method takes into account."""
        parts = {name: self._sample(part) for name, part in query.parts.items()}
        found = {id(query.parts[name]): part.measurement for name, part in parts.items()}
        if has_steps(query.expression) or any(e > _LINEAR * abs(x) for x, e in found.values()):
            try:
                value, error = derived_within(query, lambda part: found[id(part)])
            except TooClose:
                if self._experiment.is_limited or all(
                    self._shortfall(p) <= 1 for p in parts.values()
                ):
                    raise
                value, error = 0.0, math.inf
            is_unseen = (
                not value and 0 < error < math.inf and any(p.is_unseen for p in parts.values())
            )
            return _Sample(value, np.zeros(self._experiment.count), error, is_unseen)

        def at(changed: str = "", step: float = 0.0) -> float:
            values = {n: Parameter(n, p.value + step * (n == changed)) for n, p in parts.items()}
            return query.expression.substitute(
                lambda leaf: values.get(getattr(leaf, "name", ""))
            ).value

        deviations, allowance = np.zeros(self._experiment.count), 0.0
        for name, part in parts.items():
            if step := _STEP * part.measurement.error:
                slope = (at(name, step) - at(name, -step)) / (2 * step)
                deviations += slope * part.deviations
                allowance += abs(slope) * part.allowance
        if math.isnan(at() + allowance):
            raise ModelError("the arithmetic on the answers gives no number within their errors")
        return _Sample(at(), deviations, allowance)

    def _marginal(self, automata: Sequence[Automaton]) -> tuple[Sequence[Window], Any]:
        """The error of every entry is within `tol` of the largest entry."""
        experiment, windows, law = self._experiment, list[Window](), np.zeros(0)

        def shortfall() -> float:
            nonlocal law
            windows[:] = (
                experiment.window(automaton.name, restarts=False) for automaton in automata
            )
            index: Any = 0
            for automaton, window in zip(automata, windows, strict=True):
                index = index * window.size + _position(automaton, window)
            probe = Probe(index, bins=math.prod(window.size for window in windows))
            values = experiment.values(probe, self._slot)
            law = values.mean(axis=0)
            return float(half_width(values).max() / (experiment.effort.tol * law.max())) ** 2

        self._refine(shortfall)
        return windows, law.reshape([window.size for window in windows])

    def _sections(self) -> Iterator[Section]:
        numeric = [
            automaton.state
            for automaton in self.network.automata
            if automaton.states.names is None or automaton.states.numeric_names
            if not automaton.states.variables
        ]
        shown = [*numeric, *self.network.variables.values()]
        self._experiment.observe(map(Probe, shown[:MOST_ROWS]))

        def row(variable: Expression) -> tuple[Any, ...]:
            value, error = self._sample(variable).measurement
            return variable, value, f"{error:.1e}"

        yield from self._heading()
        yield from abridged(["mean of", "so far", "error"], shown, row)
        yield from self._evidence()

    def _heading(self) -> Iterator[Section]:
        rows = [("method", "simulation (APPROXIMATE)"), ("seed", str(self.seed))]
        yield TextTable((), [*rows, ("events", f"{self.events:,}"), ("errors", "95% intervals")])


class SimulatedLongRun(SimulatedLaw):
    """The long-run law."""

    def __init__(self, model: Model, effort: Effort, expected: Sequence[Query] = ()) -> None:
        self.network = model
        asked = []
        for query in expected or filter(is_long_run, model.results.values()):
            with suppress(ModelError):  # it is refused when it is asked
                asked.append(self._measure(query))
        self._runs = LongRuns(model, effort, (p for query in asked for p in probes_of(query)))
        super().__init__(self._runs)
        if self._runs.is_metastable:
            warn(_WIDENED)

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        """How the run went."""
        runs = self._runs
        length = f"{runs.count:,} replications ran for {runs.horizon:.3g} units of time each"
        notes = {
            f"{length}, of which {runs.warm / BATCHES:.0%} was warm-up": True,
            "paths settle in different places, which the graph shows to be closed classes, so the "
            "answers average over those, as reached from the start": runs.is_split
            and not runs.is_metastable,
            "a station's measures are sums and ratios of means, each of which was held to tol": (
                "_station_totals" in vars(self)
            ),
            _WIDENED: runs.is_metastable,
            "a limit cut the run short, so the same seed may give another answer": runs.is_limited,
        }
        return tuple(note for note, holds in notes.items() if holds)

    def _roughly(self, queries: Sequence[Query], events: int) -> Any:
        """Values and errors, from enough events for half of them to meet `tol`, or these many."""
        while True:
            samples = [self._sample(query) for query in queries]
            needed = min(np.median([*map(self._shortfall, samples)]), events / (self.events + 1))
            if needed <= _MARGIN or not self._runs.grow(min(needed, MOST_GROWTH)):
                return np.array([sample.measurement for sample in samples])
            self._runs.check()

    @cached_property
    def _accounts(self) -> dict[Reward, str]:
        """The entries of the stations' accounts, each with the name of its station."""
        return {
            entry: name
            for name, station in self.network.ledger.stations.items()
            for account in station.classes.values()
            for entry in vars(account).values()
            if isinstance(entry, Reward)
        }

    @cached_property
    def _station_totals(self) -> AccountValues:
        """All the accounts are watched in one pass, and each is refined when it is read."""
        self._runs.observe(p for entry in self._accounts for p in probes_of(LongRun(entry)))
        return AccountValues(self)

    def _never_seen(self, query: Query, error: float) -> str:
        if isinstance(query, LongRun) and (name := self._accounts.get(query.reward)):
            return Message(
                f"a kind of loss, wait or visit was never seen at '{name}', and counts as 0",
                station=name,
            )
        return super()._never_seen(query, error)


_WIDENED = f"{METASTABLE}; the long run may be spent in any of them, so the errors cover them all"


def probes_of(query: Query) -> Iterator[Probe]:
    """All that must be watched to answer a query."""
    if isinstance(query, Derived):
        yield from (probe for part in query.parts.values() for probe in probes_of(part))
    else:
        yield from (probe for _, probe in _terms(query)[1])


def _terms(query: Query) -> tuple[float, list[tuple[float, Probe]]]:
    """A reward as a constant plus multiples of probes, so that a rare term is seen to be rare."""
    reward = query.reward if isinstance(query, LongRun) else Reward(cast(Expression, query))
    constant, factors = 0.0, defaultdict[Probe, float](float)
    stack = [
        (1.0, amount, action) for action, amount in [(None, reward.rate), *reward.firings.items()]
    ]
    while stack:
        factor, part, action = stack.pop()
        operator = part.operator if isinstance(part, Apply) else None
        varying = [each for each in part.operands if each.reads]
        if not part.reads and action:
            factors[Probe(ONE, action)] += factor * part.value
        elif not part.reads:
            constant += factor * part.value
        elif operator in ("add", "sub"):
            signs = (1, -1) if operator == "sub" else [1] * len(part.operands)
            stack += [(factor * s, o, action) for s, o in zip(signs, part.operands, strict=True)]
        elif operator == "mul" and len(varying) == 1:
            scale = math.prod(each.value for each in part.operands if not each.reads)
            stack.append((factor * scale, varying[0], action))
        else:
            factors[Probe(part, action)] += factor
    return constant, [(factor, probe) for probe, factor in factors.items() if factor]


def _position(automaton: Automaton, window: Window) -> Expression:
    """The number of an automaton's state within a window."""
    level = Variable(automaton.name, "@level")
    position = (level - window.low) * width_of(automaton.states) + automaton.phase
    missing = window.width - automaton.states.boundary
    return position - missing * (level > 0) if missing else position
