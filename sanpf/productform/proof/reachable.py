"""The reachable states as they are found, part by part, and the law's factors on them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import partial

import numpy as np

from sanpf.errors import NoProductForm
from sanpf.model.states import Window
from sanpf.productform.equations.candidate import Candidate
from sanpf.productform.isolation.caps import Cap
from sanpf.productform.isolation.dependence import Speeds, shared_speed
from sanpf.productform.isolation.structure import Population, label_links, parts_holding
from sanpf.productform.law.convolution import Axis, Charge, Constraint, check_cells
from sanpf.productform.law.factorisation import KnownSum
from sanpf.productform.law.factors import Factor, FactorTable, IsolatedFactor, ListedFactor
from sanpf.productform.law.separable import Counters, SeparableFactor
from sanpf.productform.law.shared import SharedFactor
from sanpf.productform.terms.cooperation import NONE
from sanpf.productform.terms.shapes import Floats, Integers
from sanpf.productform.terms.sums import LinearSum

from .enumeration import Enumeration
from .periodic import periodic_constraint, periodic_windows


class ReachableSet:
    """Begins as the product of the isolated automata; each ``place`` method ties some together.

    Attributes
    ----------
    factors
        For each automaton, the factor of the law that it belongs to.
    free_scales
        The number of scale factors that the rates leave open: one for each closed class.
    """

    def __init__(self, candidate: Candidate) -> None:
        self.candidate = candidate
        self.chains, self.cooperation = candidate.chains, candidate.cooperation
        self.factors: list[Factor] = [self.single(number) for number in range(self.chains.count)]
        self.groups = [self._group(speeds) for speeds in candidate.setting.groups]
        self.constraints: list[Constraint] = []
        self.sums: dict[LinearSum, KnownSum] = {}
        self.closed: list[tuple[Constraint, list[Population]]] = []
        self.notes: list[str] = []
        self.free_scales, self.is_periodic = 0.0, False

    @property
    def is_listed(self) -> bool:
        """Whether the joint states of some automata were listed."""
        return any(isinstance(factor, ListedFactor) for factor in self.factors)

    def single(self, number: int) -> IsolatedFactor:
        """An isolated automaton as a factor."""
        law, row = self.candidate.law(number)
        rates = self.candidate.coefficients[self.chains.frame_of[number]][row]
        return IsolatedFactor(number, self.cooperation.names[number], law, row, rates)

    def _group(self, speeds: Speeds) -> Counters:
        logs = [law.log[row] for law, row in map(self.candidate.law, speeds)]
        loads = np.array([log[1] - log[0] for log in logs])
        setting, members = self.candidate.setting, list(speeds)
        closed = [
            each for each in setting.populations if not speeds.keys().isdisjoint(each.automata)
        ]
        customers = sum(population.total for population in closed)
        if shared := shared_speed(self.cooperation, setting.reader, speeds, customers):
            station = SharedFactor(self.cooperation, members, loads, closed, *shared)
            if station.finite or shared[1] is not None:
                return station
        return SeparableFactor(self.cooperation, speeds, loads, closed, self.candidate.tolerance)

    def enumeration(self, automata: Iterable[int]) -> Enumeration:
        """The joint chain of some automata under the model's own rates, yet to be grown."""
        laws = {number: self.candidate.law(number) for number in automata}
        windows = {number: law.frame.window for number, (law, _) in laws.items()}
        masses = {number: law.mass[row] for number, (law, row) in laws.items()}
        terms = [term for term in self.cooperation.terms if term.automaton in windows]
        return Enumeration(self.cooperation, terms, windows, masses, self.candidate.setting.starts)

    def weights(self, enumeration: Enumeration, groups: Collection[Counters]) -> Floats:
        """The law's logarithm, but for a constant, in the listed states."""
        columns, log = enumeration.columns, np.zeros(len(enumeration.states))
        for number, states in columns.items():
            law, row = self.candidate.law(number)
            log += law.log[row, states]
        for group in groups:
            log += group.log_balance(np.column_stack([columns[n] for n in group.automata]))
        return log

    def place_listed(self, enumeration: Enumeration, log: Floats) -> None:
        """Make one factor of automata whose states are all listed."""
        enumeration.check_starts()
        factor = ListedFactor(FactorTable(enumeration.windows, enumeration.columns, log))
        supports = (int(self.chains.frame(number).support.sum()) for number in factor.automata)
        if len(log) < math.prod(supports):
            self._refuse_resets(factor.automata)
            self.notes.append(f"the product is normalised on {len(log):,} listed states")
        for number in factor.automata:
            self.factors[number] = factor
        rates = self.chains.rate[np.isin(self.chains.automaton, factor.automata)]
        # Listed states do not say how many classes are closed, but weak links would show in rates.
        self.free_scales += math.inf if len(rates) and self._is_even(factor.automata) else 1

    def _is_even(self, automata: Collection[int]) -> bool:
        own, timed = np.isin(self.chains.automaton, list(automata)), self.chains.hears == NONE
        rates, chances = self.chains.rate[own & timed], self.chains.rate[own & ~timed]
        even = rates.min(initial=np.inf) > 1e-6 * rates.max(initial=0)
        return bool(even and chances.min(initial=1) > 1e-6)

    def _refuse_resets(self, automata: Collection[int]) -> None:
        for number in automata:
            if self.chains.frame(number).resets.any():
                name = self.cooperation.names[number]
                raise NoProductForm(
                    f"automaton '{name}' resets to its marginal law, which "
                    "is not its isolated law, since the reachable states are not a product"
                ).at(automaton=name)

    def place_group(self, group: Counters) -> None:
        """Give counters that read each other their separable law."""
        try:
            group.check_decay()
        except NoProductForm as refusal:
            refusal.at(automaton=self.cooperation.names[group.automata[0]])
            raise
        for number in group.automata:
            self.factors[number] = group
        self.notes.append(f"the law of {group.names} is separable by reversal, but not a product")

    def place_populations(self, populations: list[Population]) -> None:
        """Tie the factors that share the customers of closed classes."""
        check_cells(math.prod(population.total + 1 for population in populations))
        constraint = self._tie(
            _closed(each.automata, each.customers, each.total) for each in populations
        )
        self.closed.append((constraint, populations))
        self.free_scales += len(populations)
        totals = " and ".join(str(population.total) for population in populations)
        self.notes.append(
            f"the network is closed, so the product is normalised on the states with {totals} "
            "customers, and its rates are scaled to make the first one a throughput"
        )

    def place_caps(self, caps: list[Cap], pools: list[int]) -> None:
        """Tie the automata whose sums have caps, or raise `TooLarge` if those are too many."""
        axes = [Axis(cap.sum.columns, cap.charge, cap.log) for cap in caps]
        free = {cap.sum: place for place, cap in enumerate(caps)}
        for pool in pools:
            reading = self.candidate.setting.reader.read(self.candidate.setting.pools[pool])
            if reading is None or len(reading.sums) != 1 or reading.sums[0] not in free:
                raise NoProductForm(f"'{self.cooperation.names[pool]}' has no cap of its own").at(
                    automaton=self.cooperation.names[pool]
                )
            place = free.pop(reading.sums[0])
            axes[place] = self._with_pool(caps[place], pool, reading.at(caps[place].values))
        constraint = self._tie(axes)
        for total, place in free.items():
            self.sums[total] = KnownSum(constraint, place, caps[place].values)
        sums = "one sum" if len(caps) == 1 else f"{len(caps)} sums"
        self.notes.append(
            f"the product is normalised by contraction, as the rates read only {sums}"
        )

    def _with_pool(self, cap: Cap, pool: int, levels: Floats | None) -> Axis:
        """The pool's charge is what the others leave of the cap, and its factor bears F."""
        window, top = self.cooperation.spaces[pool].window(), len(cap.log) - 1
        if levels is None or not 0 <= levels.min() <= levels.max() <= window.high:
            raise NoProductForm(
                f"the cap does not keep '{self.cooperation.names[pool]}' in range"
            ).at(automaton=self.cooperation.names[pool])
        states, left = levels.astype(np.int64), np.zeros(window.size, dtype=np.int64)
        left[states] = top - np.arange(top + 1)
        self.factors[pool] = ListedFactor(FactorTable({pool: window}, {pool: states}, cap.log))
        return _closed([*cap.sum.columns, pool], partial(_charge_or_left, cap, left), top)

    def _tie(self, axes: Iterable[Axis]) -> Constraint:
        axes = list(axes)
        constraint = Constraint((self.factors[n] for axis in axes for n in axis.automata), axes)
        constraint.plan()
        self.constraints.append(constraint)
        return constraint

    def place_dependent(self, dependent: list[int]) -> None:
        """Find the states of the automata that are not free, given that free ones never block."""
        cooperation, members = self.cooperation, set(dependent)
        relays = defaultdict(set)
        for term in self.chains.terms:
            if term.hears != NONE != term.sends:
                relays[cooperation.receiver[term.sends]].add(term.automaton)
        for number in dependent:  # an automaton that passes labels on to them must be followed too
            dependent += relays[number] - members
            members |= relays[number]
        links = [
            link for link in label_links(cooperation, self.chains.terms) if members.issuperset(link)
        ]
        for automata in parts_holding(dependent, self.chains.count, links):
            self._place_cluster(automata)

    def _place_cluster(self, automata: list[int]) -> None:
        frames = {number: self.chains.frame(number) for number in automata}
        windows, starts = periodic_windows(frames), self.candidate.setting.starts
        always_blocked = {
            label for label, weights in self.chains.blocking.items() if not weights.any()
        }
        terms = [term for term in self.chains.terms if term.sends not in always_blocked]
        enumeration = Enumeration(self.cooperation, terms, windows, {}, starts)
        enumeration.limit_by(self.candidate.budget)
        enumeration.grow(enumeration.most)
        if not enumeration.complete:
            raise enumeration.too_large()
        if not any(frame.is_open for frame in frames.values()):
            self.place_listed(enumeration, self.weights(enumeration, ()))
            return
        enumeration.check_starts()
        constraint = periodic_constraint(
            enumeration, frames, [self.factors[number] for number in frames]
        )
        if constraint is not None:
            self._refuse_resets(frames)
            self.constraints.append(constraint)
            self.is_periodic = True
            names = ", ".join(f"'{self.cooperation.names[number]}'" for number in frames)
            self.notes.append(f"the product is normalised on the states that {names} can reach")


def _charge_or_left(cap: Cap, left: Integers, automaton: int, window: Window) -> Integers:
    return cap.charge(automaton, window) if automaton in cap.sum.columns else left


def _closed(automata: Collection[int], charge: Charge, total: int) -> Axis:
    return Axis(automata, charge, np.append(np.full(total, -np.inf), 0))
