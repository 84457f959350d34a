"""A candidate product form: the isolated laws at the solution of a route's equations."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from descriptors.arrays import log_sum
from sanpf.errors import NoProductForm, Unstable
from sanpf.model.patterns import Jump, Shift
from sanpf.model.states import NATURALS
from sanpf.productform.budget import QUICK_STATES, Budget
from sanpf.productform.isolation.chains import Chains, RateTable, sum_by
from sanpf.productform.isolation.dependence import moves_one, separate
from sanpf.productform.isolation.isolated import IsolatedLaws
from sanpf.productform.isolation.pools import pool_levels, without_pools
from sanpf.productform.isolation.start import Start
from sanpf.productform.isolation.structure import find_free, find_populations
from sanpf.productform.terms.cooperation import NONE, Cooperation, condensed
from sanpf.productform.terms.shapes import Floats, Integers, MoveShape, levels_past, sample
from sanpf.productform.terms.sums import SumReader

from .fixedpoint import Average, System, product, solve_system

NEGLIGIBLE = -70.0
"""The logarithm of the mass that a cut may leave out."""

_MOST_LEVELS = 600_000
"""States of a birth-and-death automaton. Each Newton step solves them all, several times."""
_MOST_BANDED = 2400
"""States of any other cut automaton. It is about the most that is reduced as a dense matrix."""
_FEW_LEVELS = 3
"""Levels. They show the load of a queue whose rates are the same at every level."""
_WORTH_SHORTENING = 10_000
"""Levels in all. Solving fewer, at each Newton step, is quicker than laying out other frames."""
_QUICK_GUARDED = 256
"""States of an automaton under a guard. With more, listing the joint states takes seconds."""


class Violation(NamedTuple):
    """A reversed rate, or an eigenvalue, that differs between two states of an automaton."""

    unknown: int
    automaton: int
    low_state: str
    low: float
    high_state: str
    high: float

    @property
    def error(self) -> float:
        """The difference, relative to the larger value."""
        return 1 - self.low / self.high


class ReversedRates(NamedTuple):
    """The sums that should be constant: a row for each unknown and automaton of one frame."""

    unknowns: Integers
    automata: Integers
    states: Integers
    values: Floats


class Setting:
    """What is known of a model before any rate is solved."""

    def __init__(self, cooperation: Cooperation) -> None:
        self.cooperation, self.reader = cooperation, SumReader(cooperation)
        self.start = Start(cooperation, self.reader)
        self.starts = self.start.states
        self.pools = pool_levels(cooperation, self.start) if cooperation.pools else {}
        terms = without_pools(cooperation, self.pools)
        terms, self.groups, self.guarded, self.caps = separate(cooperation, self.reader, terms)
        if self.pools and not self.caps:
            raise NoProductForm("the guards on the shared automata are no caps on what is taken")
        self.terms = condensed(cooperation, terms)
        self.populations = find_populations(cooperation, self.terms, self.start)
        # The load of a counter may pass 1, so it is not normalised alone, and a few levels show it.
        self.bounds = {
            n: max(_FEW_LEVELS, max(self.starts[n])[0]) for group in self.groups for n in group
        }
        for cap in self.caps:
            for number, column in cap.sum.columns.items():
                if not cooperation.spaces[number].finite:
                    most = max((len(cap.log) - 1) // int(column[1]), max(self.starts[number])[0], 1)
                    self.bounds[number] = min(most, self.bounds.get(number, most))
        for population in self.populations:
            self.bounds.update(
                {n: population.total for n in population.automata if n not in population.counts}
            )

    def has_fixed_routing(self) -> bool:
        """Whether all customers come and go one by one, by chances that read no state.

        The mean flows of a steady state then meet the traffic equations, whatever the speeds.
        """
        spaces, falls = self.cooperation.spaces, dict[int, MoveShape]()
        for term in (t for t in self.terms if t.rate and spaces[t.automaton].size != 1):
            if spaces[term.automaton] is not NATURALS or not moves_one(term):
                return False
            falling = term.shape.pattern == Shift(-1)
            if falling and falls.setdefault(term.automaton, term.shape) is not term.shape:
                return False
        return all(len(own) <= 1 for group in self.groups for own in group.values())

    def chains(self, cuts: dict[int, int] | None = None) -> Chains:
        """The isolated automata."""
        return Chains(self.cooperation, self.terms, self.starts, self.bounds, cuts or {})

    def shortened(self, cuts: dict[int, int]) -> Chains | None:
        """The same with few levels of a closed network's plain queues; None if that saves little.

        Their reversed rates are the same at every level, so the equations are too.
        """
        varying = {term.automaton for term in self.terms if term.shape.factor.reads}
        short = {
            number: max(_FEW_LEVELS, max(self.starts[number])[0])
            for population in self.populations
            for number in set(population.automata) - varying
            if self.cooperation.spaces[number] is NATURALS and population.total > _FEW_LEVELS
        }
        if sum(self.bounds[number] - level for number, level in short.items()) < _WORTH_SHORTENING:
            return None
        return Chains(self.cooperation, self.terms, self.starts, self.bounds | short, cuts)


class Candidate:
    """The laws that solve the equations which `pose` writes for the isolated automata.

    Parameters
    ----------
    budget
        What it may spend.

    Attributes
    ----------
    tolerance
        The relative error allowed in a condition. Errors grow as a load nears 1, so it shrinks.
    allowed
        The same for each automaton, with room for the rounding of its logarithms.
    """

    def __init__(
        self,
        cooperation: Cooperation,
        pose: Callable[[Chains], System],
        tol: float,
        *,
        average: Average = Average.ENTERED,
        budget: Budget | None = None,
    ) -> None:
        self.cooperation, self.setting = cooperation, Setting(cooperation)
        self.budget, self.average = budget or Budget(cooperation.model), average
        capped = {number for cap in self.setting.caps for number in cap.sum.columns}
        for number in self.setting.guarded - capped:
            size, name = cooperation.spaces[number].size, cooperation.names[number]
            if size is None and number not in self.setting.bounds and not capped:
                raise NoProductForm(
                    f"automaton '{name}' is infinite and tied to others by a functional rate, "
                    "which a separable law allows only in the departures of plain queues"
                ).at(automaton=name)
            if self.budget.limited and (size or 0) > _QUICK_GUARDED and not capped:
                raise NoProductForm(
                    f"automaton '{name}' is large, and tied by a functional rate"
                ).at(automaton=name)
        cuts: dict[int, int] = {}
        while True:
            self.chains = chains = self.setting.chains(cuts)
            self._check_sizes()
            chains.check()
            self.system = pose(chains)
            short = None if average is Average.FLOW else self.setting.shortened(cuts)
            posed = (short, pose(short)) if short else (chains, self.system)
            self.root = solve_system(*posed, average, self.budget)
            self.coefficients = chains.coefficients(product(self.values, self.system.driven_by))
            solved = zip(chains.isolators, self.coefficients, strict=True)
            self.laws: list[IsolatedLaws] = [isolator.solve(rates) for isolator, rates in solved]
            deeper = dict(self._deeper_cuts())
            if not deeper:
                break
            cuts.update(deeper)
        self.loads = self.by_automaton([law.load for law in self.laws])
        self.decays = self.by_automaton([law.decay for law in self.laws])
        margin = 1e-9 * (1 - self.decays.max())
        self.tolerance = float(np.clip(min(margin, tol / 5), 2e-13, 2e-11))
        logs = [np.where(law.frame.checked, np.abs(law.log), 0) for law in self.laws]
        spans = [np.where(np.isfinite(log), log, 0).max(axis=1) for log in logs]
        # A jump draws on the mass of a whole tail, which is known less well as its load nears 1.
        jumps = np.array([frame.jumps.any() for frame in chains.frames])[chains.frame_of]
        tails = jumps / np.maximum(1 - self.decays, 1e-9)
        self.allowed = self.tolerance + 2e-15 * (self.by_automaton(spans) + tails)

    @property
    def values(self) -> Floats:
        """The solution of the equations."""
        return self.root.values

    def by_automaton(self, by_frame: list[Floats]) -> Floats:
        """Put values that are listed frame by frame in the order of the automata."""
        values = np.zeros(self.chains.count)
        values[np.concatenate(self.chains.members)] = np.concatenate(by_frame)
        return values

    def law(self, automaton: int) -> tuple[IsolatedLaws, int]:
        """The laws of an automaton's frame, and its row in them."""
        return self.laws[self.chains.frame_of[automaton]], int(self.chains.row_of[automaton])

    def _check_sizes(self) -> None:
        chains = self.chains
        for isolator, members in zip(chains.isolators, chains.members, strict=True):
            size, name = isolator.reducer.size, self.cooperation.names[members[0]]
            if isolator.frame.is_cut and size > (
                _MOST_LEVELS if isolator.reducer.is_birth_death else _MOST_BANDED
            ):
                raise NoProductForm(
                    f"the law of automaton '{name}' has not died away after {size:,} states; it "
                    "may be unstable"
                ).at(automaton=name)
            self.budget.isolate(len(members), size, isolator.reducer.is_birth_death)
            if self.budget.limited and size > QUICK_STATES and not isolator.reducer.is_birth_death:
                raise NoProductForm(f"automaton '{name}' has {size:,} states, too many to try").at(
                    automaton=name
                )

    def _deeper_cuts(self) -> Iterator[tuple[int, int]]:
        for law, members in zip(self.laws, self.chains.members, strict=True):
            for number in members.tolist() if law.frame.is_cut else ():
                if not self.cut_mass(number) < NEGLIGIBLE:
                    yield number, law.frame.window.high

    def cut_mass(self, automaton: int) -> float:
        """The logarithm of a bound on the mass past the checked states of a cut automaton.

        It is their mass in the window, over 1 − r, where r is the largest ratio of outward to
        inward drift further out.
        """
        law, row = self.law(automaton)
        frame, rates = law.frame, self.coefficients[self.chains.frame_of[automaton]][row]
        far, worst = frame.support & ~frame.checked, 0.0
        for sign in set(np.sign(frame.window.level[far]).tolist()):
            side = far & (frame.window.level * sign > 0)
            weight = np.exp(law.log[row, side] - law.log[row, side].max())
            phases = np.bincount(frame.window.phase[side], weight, frame.window.width)
            space, factors = frame.window.space, (shape.factor for shape in frame.shapes)
            probe = sample(space, sign * levels_past(frame.window.high // 2, factors, space))
            drift = np.zeros((2, probe.size // probe.width))
            for shape, rate in zip(frame.shapes, rates, strict=True):
                if isinstance(shape.pattern, Shift | Jump):
                    source, level, _, weights = shape.entries(probe)
                    level_change = sign * (level - probe.level[source])
                    with np.errstate(all="ignore"):
                        flow = rate * weights * phases[probe.phase[source]] * np.abs(level_change)
                    np.add.at(drift, ((level_change < 0) * 1, source // probe.width), flow)
            with np.errstate(all="ignore"):
                worst = max(worst, float(np.nanmax(drift[0] / drift[1], initial=0)))
        return float(log_sum(law.log[row, far]) - np.log1p(-worst)) if worst < 1 else 0.0

    @cached_property
    def rate_tables(self) -> list[RateTable]:
        """The rates of each frame's terms in its states."""
        return self.chains.rate_tables(self.laws)

    def reversed_rates(self, values: Floats | None = None) -> Iterator[ReversedRates]:
        """The reversed rate that each automaton adds to each unknown, state by state."""
        values = self.values if values is None else values
        count, weight = self.chains.count, product(values, self.system.weighed_by)
        for table in self.rate_tables:
            kept = self.system.adds_to[table.terms] != NONE
            terms = table.terms[kept]
            rates = (table.inflow[kept] + table.looping[kept]) * weight[terms, None]
            keys, sums = sum_by(
                self.system.adds_to[terms] * count + self.chains.automaton[terms], rates
            )
            yield ReversedRates(keys // count, keys % count, table.states, sums)

    @cached_property
    def constancy(self) -> tuple[list[Violation], float]:
        """The reversed rates that are not constant, worst first, and the others' largest error."""
        violations, largest = [], 0.0
        for unknowns, automata, states, values in self.reversed_rates():
            values = np.nan_to_num(values, nan=0, posinf=1e300)
            low, high = values.min(axis=1), values.max(axis=1)
            miss = np.where(self.loads[automata] > 0, 0, (high - low) / np.maximum(high, 1e-290))
            violated = miss > self.allowed[automata]
            largest = max(largest, miss[~violated].max(initial=0))
            for row in np.flatnonzero(violated).tolist():
                describe = self.chains.frame(automata[row]).window.describe
                lowest = describe(states[values[row].argmin()]), float(low[row])
                highest = describe(states[values[row].argmax()]), float(high[row])
                violations.append(
                    Violation(int(unknowns[row]), int(automata[row]), *lowest, *highest)
                )
        return sorted(violations, key=lambda violation: -violation.error), float(largest)

    def check_stable(self, reason: str | None = None) -> None:
        """Raise if a queue is overloaded: `Unstable` where that is certain.

        It is certain when all that feeds the queue has a product form while it is busy, for then
        the flows that give its load are exact, and nothing downstream can hold it back.
        """
        overloaded = np.flatnonzero(self.loads)
        if not len(overloaded):
            return
        depth, chains = self.root.depth, self.chains
        first = overloaded[depth[overloaded] == depth[overloaded].min()]
        worst = int(first[self.loads[first].argmax()])
        name = self.cooperation.names[worst]
        text = f"automaton '{name}' has the load {self.loads[worst]:.6g}"
        exact = not any(
            depth[violation.automaton] < depth[worst] for violation in self.constancy[0]
        )
        if (chains.sends[np.isin(chains.automaton, first)] != NONE).any():  # it may feed itself
            peers = np.flatnonzero(depth == depth[worst])
            on_cycle = len(peers) > len(first) or len(first) > 1 or self._feeds_itself(worst)
            violated = any(
                depth[violation.automaton] == depth[worst] for violation in self.constancy[0]
            )
            phased = any(chains.frame(number).window.width > 1 for number in first)
            exact &= not (on_cycle and (violated or phased))
        plain = not (chains.blocking or self.setting.guarded)
        plain &= not self.setting.groups or self.setting.has_fixed_routing()
        plain &= not any(chains.frame(number).resets.any() for number in first)
        if exact and plain and not self.root.nullity and find_free(chains)[first].all():
            raise Unstable(
                f"{text}, so it grows without end and there is no steady state; lower what "
                "enters it, or raise what leaves it"
            ).at(automaton=name)
        if reason:
            raise NoProductForm(reason)
        raise NoProductForm(f"{text} in isolation, so the product has no finite sum").at(
            automaton=name
        )

    def _feeds_itself(self, automaton: int) -> bool:
        sent = self.chains.sends[self.chains.automaton == automaton]
        return any(self.cooperation.receiver[label] == automaton for label in sent if label != NONE)
