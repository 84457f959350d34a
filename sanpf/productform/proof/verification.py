"""From a candidate to a verified law: its reachable set, and global balance on that set.

Each connected part of the network is verified by the cheapest argument that is a proof for it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from descriptors.settings import OVERLOADED
from sanpf.errors import Message, NoProductForm, TooLarge, Unstable
from sanpf.model.expressions import as_condition
from sanpf.productform.equations.candidate import Candidate
from sanpf.productform.isolation.structure import (
    Population,
    find_free,
    is_full,
    label_links,
    parts_holding,
    read_links,
)
from sanpf.productform.law.means import ProductLaw
from sanpf.productform.law.separable import Counters
from sanpf.productform.law.shared import SharedFactor
from sanpf.productform.terms.cooperation import NONE
from sanpf.productform.terms.shapes import Floats
from sanpf.results.solution import Check

from .balance import measure_balance
from .enumeration import Enumeration
from .extended import Pairs
from .reachable import ReachableSet
from .truncation import Truncation

DescriptorSource = Callable[[], Any] | None
"""Gives the model's descriptor, whose states are the last resort for a reachable set."""

BALANCE = "global balance"
EXTENDED = "extended RCAT: what blocked and missing moves add and take away cancels"
KOLMOGOROV = "Kolmogorov's criterion for the rates that read other automata"
TRUNCATION = "the flows that change the capped sums balance, for each change apart"
_MOST_SEEDED = 3_000_000
"""States taken from the descriptor. Testing more would cost more than solving them."""
_LEAST_MARGIN = 2e-8
"""1 less a load. A mean goes as its inverse, so rounding at 2e-16 would then pass 1e-8."""
_MOST_ERROR = 2e-9
"""Relative error that an imbalance may hide: a fifth of the 1e-8 that is promised."""
_ENUMERATION_STAGES = (32, 512, 16_384)
"""States. Balance is tested after each stage, since a wrong law mostly fails near the start."""


class Verification:
    """Verifies a candidate, or raises `NoProductForm`.

    Parameters
    ----------
    unmet
        By automaton, why the route's own conditions do not hold there.
    approximate
        Measure the imbalance, and accept it.

    Attributes
    ----------
    flows
        How often each label is delivered, where the rate equations say so; else None.
    """

    def __init__(
        self,
        candidate: Candidate,
        unmet: dict[int, str],
        descriptor: DescriptorSource = None,
        approximate: bool = False,
    ) -> None:
        self.candidate, self.unmet, self.descriptor = candidate, unmet, descriptor
        self.chains, self.cooperation = candidate.chains, candidate.cooperation
        self.approximate = approximate
        self.errors: dict[str, float] = {}
        self.notes: list[str] = []
        self.residual = 0.0
        self._overloaded: list[SharedFactor] = []
        self._check_laws()
        self.region = ReachableSet(candidate)
        self.plain = np.ones(self.chains.count, dtype=bool)
        for automata in self._parts():
            self._verify_part(automata)
        flows = self._check_plain()
        self._check_conditioning()
        self._check_stations()
        region, reader = self.region, candidate.setting.reader
        self.law = ProductLaw(
            self.cooperation, region.factors, region.constraints, reader, region.sums
        )
        self.flows = None if flows is None else self._delivered(flows)
        self.law.check_constants()
        self.notes += self.region.notes
        for message, condition in self.cooperation.model.forbidden.items():
            if self.law.is_possible(as_condition(condition)):
                raise NoProductForm(f"a reachable state may be forbidden: {message}").at(message)

    @property
    def checks(self) -> list[Check]:
        """What was verified."""
        return [Check(condition, error) for condition, error in self.errors.items()]

    def _record(self, condition: str, error: float) -> None:
        self.errors[condition] = max(self.errors.get(condition, 0.0), float(error))

    def _check_laws(self) -> None:
        candidate, names = self.candidate, self.cooperation.names
        candidate.check_stable(next(iter(self.unmet.values()), None))
        if candidate.decays.max() > 1 - _LEAST_MARGIN:
            name = names[candidate.decays.argmax()]
            raise NoProductForm(
                f"the load of automaton '{name}' is too near 1 for accurate means"
            ).at(automaton=name)
        for law, members in zip(candidate.laws, self.chains.members, strict=True):
            if np.isnan(law.log).any():
                raise NoProductForm(f"the law of automaton '{names[members[0]]}' overflows").at(
                    automaton=names[members[0]]
                )
        cut = [n for n in range(self.chains.count) if self.chains.frame(n).is_cut]
        for number in cut[:5]:
            mass = math.ceil(candidate.cut_mass(number) / math.log(10))
            self.notes.append(
                f"the rates of '{names[number]}' never settle, so it is cut at level "
                f"{self.chains.frame(number).window.high // 2}; less than 1e{mass} lies beyond"
            )
        if len(cut) > 5:
            self.notes.append(f"{len(cut) - 5} more automata are cut, each with less than 1e-30")

    @cached_property
    def _free(self) -> np.ndarray:
        return find_free(self.chains)

    def _parts(self) -> list[list[int]]:
        """The connected parts that need more than the plain check, the likeliest to fail first."""
        links = label_links(self.cooperation, self.chains.terms)
        links += [
            (n, population.automata[0])
            for population in self.candidate.setting.populations
            for n in population.automata
        ]
        links += read_links(self.cooperation, self.cooperation.terms)
        special = [
            *range(self.chains.count * self.approximate),
            *self.unmet,
            *self.candidate.setting.guarded,
            *self.candidate.setting.bounds,
            *self.candidate.setting.pools,
        ]
        special += np.flatnonzero(~self._free).tolist()
        return parts_holding(special, self.chains.count, links)

    def _verify_part(self, automata: list[int]) -> None:
        setting, members = self.candidate.setting, set(automata)
        populations = [each for each in setting.populations if each.automata[0] in members]
        groups = [group for group in self.region.groups if group.automata[0] in members]
        circulating = {number for population in populations for number in population.automata}
        dependent = [n for n in automata if n not in circulating and not self._free[n]]
        if self.approximate:
            if self._measure_by_enumeration(automata, groups):
                return
        elif not populations and self._truncates(automata):
            return
        elif members & setting.pools.keys():
            raise NoProductForm("the flows to and from the shared automata do not balance")
        elif reason := self._reason_to_enumerate(automata, populations, groups, dependent):
            self._prove_by_enumeration(automata, groups, reason)
            return
        if members & setting.guarded:
            raise NoProductForm("there are too many states to weigh the functional rates in")
        overloaded = [g for g in groups if isinstance(g, SharedFactor) and g.load >= OVERLOADED]
        has_resets = any(self.chains.frame(number).resets.any() for number in automata)
        if overloaded and not (self.approximate or dependent or has_resets):
            self._overloaded += overloaded
            self.region.free_scales += len(populations)
            return
        for group in groups:
            self.region.place_group(group)
            self._record(KOLMOGOROV, group.error)
        if populations:
            self.region.place_populations(populations)
        if dependent:
            self.region.place_dependent(dependent)

    def _truncates(self, automata: list[int]) -> bool:
        """Try the proof for a part with caps. False means that it proves nothing either way."""
        members = set(automata)
        caps = [cap for cap in self.candidate.setting.caps if members & cap.sum.columns.keys()]
        if not caps or members & self.unmet.keys():
            return False
        truncation = Truncation(self.candidate, automata, caps)
        error = truncation.imbalance() if truncation.is_full() else np.inf
        if not error <= self.candidate.allowed[automata].max():
            return False
        try:
            self.region.place_caps(caps, sorted(members & self.candidate.setting.pools.keys()))
        except TooLarge:
            if self.cooperation.pools or not self._is_finite(automata):
                raise
            return False
        self._record(TRUNCATION, error)
        return True

    def _reason_to_enumerate(
        self,
        automata: list[int],
        populations: list[Population],
        groups: list[Counters],
        dependent: list[int],
    ) -> str | None:
        """Why no argument short of testing every state verifies a part; None if one does."""
        members = set(automata)
        unmet = next((text for number, text in self.unmet.items() if number in members), None)
        if members & self.candidate.setting.guarded:
            return unmet or "functional rates tie the automata together"
        full = all(is_full(self.chains, population) for population in populations)
        if unmet:
            closed = full and [set(each.automata) for each in populations] == [members]
            if groups or not self._cancels(automata, populations[0] if closed else None, unmet):
                return unmet
        if not full or (dependent and (populations or groups)):
            return "the reachable states have no simple form"
        return None

    def _cancels(self, automata: list[int], population: Population | None, reason: str) -> bool:
        """Try the extended RCAT. False means that it proves nothing either way."""
        chains = self.chains
        terms = np.flatnonzero(np.isin(chains.automaton, automata) & (chains.sends != NONE))
        receivers = np.array(self.cooperation.receiver)[chains.sends[terms]]
        if (chains.hears[terms] != NONE).any() or (receivers == chains.automaton[terms]).any():
            return False
        pairs = Pairs(chains, chains.rate_tables(self.candidate.laws, whole=True), automata)
        allowed = float(self.candidate.allowed[automata].max())
        tests = [] if population is None else [pairs.probes(population)]
        if population is not None and (states := pairs.exceptions(population, allowed)) is not None:
            tests.append(states)
            error = 0.0
        elif (error := pairs.defect(allowed)) <= allowed:
            tests = tests or [pairs.probes(None)]
        else:
            return False
        for states in tests:
            excess, slowest = pairs.imbalance(states)
            slowest = slowest if states is not tests[0] else np.ones(len(excess))
            miss = self._check_imbalance(
                excess, slowest, allowed, reason, lambda row: "some states"
            )
            self.residual = max(self.residual, miss)
        self._record(EXTENDED, max(error, miss))
        self.plain[automata] = False
        return True

    def _check_imbalance(
        self, excess: Floats, slowest: Floats, allowed: float, reason: str, at: Callable[[int], str]
    ) -> float:
        """Refuse an imbalance, also one too small to notice beside the fast moves of its state."""
        miss = np.nan_to_num(np.abs(excess), nan=np.inf)
        if (miss > allowed).any():
            row = int(miss.argmax())
            where = at(row)
            raise NoProductForm(f"{reason}; global balance fails by {miss[row]:.2g} in {where}").at(
                reason, where
            )
        if (np.maximum(miss, 1e-16) > _MOST_ERROR * slowest).any():
            raise NoProductForm(
                f"{reason}; the rates differ too widely to confirm global balance"
            ).at(reason)
        self._record(BALANCE, miss.max(initial=0))
        return float(miss.max(initial=0))

    def _is_finite(self, automata: list[int]) -> bool:
        setting = self.candidate.setting
        circulating = {number for each in setting.populations for number in each.automata}
        return not any(
            self.chains.frame(number).is_open or number in setting.bounds
            for number in automata
            if number not in circulating
        )

    def _measure_by_enumeration(self, automata: list[int], groups: list[Counters]) -> bool:
        """List a small part and record its imbalance; say whether it was small enough."""
        if not self._is_finite(automata):
            return False
        enumeration = self.region.enumeration(automata)
        enumeration.grow(_ENUMERATION_STAGES[-1])
        log = self.region.weights(enumeration, groups)
        return self._place_if_whole(enumeration, log, enumeration.imbalance(log).residual)

    def _prove_by_enumeration(
        self, automata: list[int], groups: list[Counters], reason: str
    ) -> None:
        """List a finite part, and test every state. A refusal begins with `reason`."""
        if not self._is_finite(automata):
            raise NoProductForm(reason)
        enumeration = self.region.enumeration(automata)
        enumeration.limit_by(self.candidate.budget)
        allowed = self.candidate.allowed[automata].sum()

        def state_at(row: int) -> Message:
            state = enumeration.describe(row)
            return Message(f"state {state}", state)

        for limit in (*_ENUMERATION_STAGES, enumeration.most, _MOST_SEEDED):
            if limit == _MOST_SEEDED and not self._seed_from_descriptor(enumeration):
                break
            enumeration.grow(limit)
            log = self.region.weights(enumeration, groups)
            excess, slowest, residual = enumeration.imbalance(log)
            self._check_imbalance(excess, slowest, allowed, reason, state_at)
            if self._place_if_whole(enumeration, log, residual):
                if not self.unmet.keys().isdisjoint(automata):
                    self._record(EXTENDED, np.abs(excess).max())
                return
            if enumeration.allowance <= 0:
                break
        raise enumeration.too_large()

    def _place_if_whole(self, enumeration: Enumeration, log: Floats, residual: float) -> bool:
        if not enumeration.complete or enumeration.escapes:
            return False
        self.region.place_listed(enumeration, log)
        self.plain[list(enumeration.windows)] = False
        self.residual = max(self.residual, residual)
        return True

    def _seed_from_descriptor(self, enumeration: Enumeration) -> bool:
        whole = len(enumeration.windows) == self.chains.count and self.cooperation.model.finite
        if (
            self.descriptor is None
            or self.candidate.budget.limited
            or not whole
            or max(map(len, enumeration.starts)) > 1
        ):
            return False
        descriptor = self.descriptor()
        if descriptor.shape[0] > min(_MOST_SEEDED, 8 * enumeration.most):
            return False
        enumeration.seed(descriptor.states())
        return True

    def _check_plain(self) -> Floats | None:
        balance = measure_balance(self.chains, self.candidate.laws, self.plain)
        self.residual = max(self.residual, balance.residual)
        allowed = self.candidate.allowed + min(2e-15 * balance.length, _MOST_ERROR / 2)
        miss = np.nan_to_num(balance.error / allowed, nan=np.inf)
        if self.approximate:
            return None
        if miss.max() > 2:
            number = int(miss.argmax())
            state = self.chains.frame(number).window.describe(balance.state[number])
            raise NoProductForm(
                f"global balance fails by {balance.error[number]:.2g} where automaton "
                f"'{self.cooperation.names[number]}' is in state {state}"
            ).at(automaton=self.cooperation.names[number], states=(state,))
        if not balance.net <= 2 * allowed.max():
            raise NoProductForm(f"global balance fails by {balance.net:.2g} in every state")
        self._record(BALANCE, max(balance.error.max(), balance.net))
        region = self.region
        whole = not region.is_listed and len(region.constraints) == len(region.closed)
        return balance.flows if self.plain.all() and whole else None

    def _delivered(self, flows: Floats) -> Floats:
        """While a label carries a closed class's customer, the automata hold one fewer."""
        flows = flows.copy()
        for constraint, populations in self.region.closed:
            ratios = self.law.normaliser(constraint).one_fewer()
            for population, ratio in zip(populations, ratios, strict=True):
                flows[np.isin(self.cooperation.receiver, population.automata)] *= ratio
        return flows

    def _check_stations(self) -> None:
        """A chain whose states have an invariant measure of infinite mass has no stationary law."""
        if self._overloaded:
            worst = max(self._overloaded, key=lambda station: station.load)
            raise Unstable(
                f"automata {worst.names} share the load {worst.load:.6g}, so they grow without end "
                "and there is no steady state; lower what enters them, or raise what leaves them"
            ).at(automaton=worst.counters[0])

    def _check_conditioning(self) -> None:
        root = self.candidate.root
        inaccurate = root.error > _MOST_ERROR * 5 * (1 - self.candidate.decays.max())
        if (inaccurate or root.nullity > self.region.free_scales) and not self.approximate:
            raise NoProductForm(
                "the network is so nearly closed, or so nearly falls apart, that its equations "
                "do not fix the rates accurately"
            )
