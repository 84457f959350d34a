"""Harrison's extended RCAT: labels that are not enabled everywhere, or not entered everywhere.

For a label with the rate x, let α(i) be the reversed rate of its active moves and a(i) their
forward rate; let β(j) be the reversed weight of its passive moves and w(j) their forward weight.
When each automaton is in balance in isolation, inflow less outflow in a joint state, over its
probability, is the sum over the labels of

    (α(i) − x)·(β(j) − 1) + (a(i) − x)·(1 − w(j)).

The first RCAT makes each of these 0. Theorem 1 of "Reversed processes" asks only that they cancel.
They may do so between each two automata, as under blocking with reversible routing; or the few
states of a closed network in which some do not vanish can be tested one by one.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sanpf.productform.isolation.chains import Chains, RateTable, sum_by
from sanpf.productform.isolation.structure import Population
from sanpf.productform.law.convolution import MOST_CELLS
from sanpf.productform.terms.cooperation import NONE, NOTHING_MISSING
from sanpf.productform.terms.shapes import Floats, Integers, Mask


class _Link(NamedTuple):
    """One sender of one label, and its receiver: α, a, β and w above."""

    sender: int
    receiver: int
    reversed_rate: Floats
    rate: Floats
    reversed_weight: Floats
    weight: Floats


class Pairs:
    """Linked automata in which no label propagates or returns to its sender.

    States are given by their positions among an automaton's checked states.
    """

    def __init__(
        self, chains: Chains, rate_tables: Sequence[RateTable], automata: Collection[int]
    ) -> None:
        self.chains, self.automata = chains, list(automata)
        cooperation, labels = chains.cooperation, len(chains.cooperation.labels) + 1
        rows: dict[tuple[int, int, int], Floats] = {}
        for table in rate_tables:
            kept = np.isin(chains.automaton[table.terms], self.automata)
            terms, looping = table.terms[kept], table.looping[kept]
            hears, sends = chains.hears[terms], chains.sends[terms]
            looping = looping * ((hears != NONE) | (sends != NONE))[:, None]
            both = np.stack([table.inflow[kept] + looping, table.leaving[kept] + looping], axis=1)
            keys = (chains.automaton[terms] * labels + hears + 1) * labels + sends + 1
            for key, row in zip(*sum_by(keys, both), strict=True):
                rows[int(key // labels**2), int(key // labels % labels) - 1, key % labels - 1] = row
        self.states = {n: np.flatnonzero(chains.frame(n).checked) for n in self.automata}
        self.local = {key[0]: row for key, row in rows.items() if key[1:] == (NONE, NONE)}
        self.links = []
        for (sender, _, label), (reversed_rate, rate) in rows.items():
            if label != NONE:
                receiver = cooperation.receiver[label]
                nothing = np.zeros((2, len(self.states[receiver])))
                heard = rows.get((receiver, label, NONE), nothing)
                heard = heard + (1 - heard[1]) * cooperation.stays[label]
                self.links.append(_Link(sender, receiver, reversed_rate, rate, *heard))

    def defect(self, tolerance: float) -> float:
        """The largest relative sum of the terms between two automata; infinite if too large."""
        between = defaultdict(list)
        for link in self.links:
            if not self._vanishes(link, tolerance):
                between[frozenset((link.sender, link.receiver))].append(link)
        worst = 0.0
        for pair, links in between.items():
            if len(links[0].rate) * len(links[0].weight) > MOST_CELLS:
                return np.inf
            total, sizes = np.zeros(1), []
            rates = [link.reversed_rate.max() for link in links]
            for link, rate in zip(links, rates, strict=True):
                back = np.outer(link.reversed_rate - rate, link.reversed_weight - 1)
                forth = np.outer(link.rate - rate, 1 - link.weight)
                turn = np.transpose if link.sender == min(pair) else np.asarray
                total = total + turn(back + forth)
                flow = np.outer(link.reversed_rate, link.reversed_weight)
                sizes.append(turn(abs(back) + abs(forth) + flow + rate))
            # A slow label must not be masked by the rounding of a fast one.
            scale = np.minimum(sum(sizes), 100 * min(size.max() for size in sizes))
            worst = max(worst, float((np.abs(total) / scale).max()))
        return worst

    @staticmethod
    def _vanishes(link: _Link, tolerance: float) -> bool:
        steady = np.ptp(link.reversed_rate) <= tolerance * link.reversed_rate.max()
        return bool(steady and np.abs(link.weight - 1).max() <= NOTHING_MISSING)

    def imbalance(self, states: Mapping[int, Integers]) -> tuple[Floats, Floats]:
        """Inflow less outflow over the larger of them, and the least share of one move."""
        count = len(states[self.automata[0]])
        inflow, outflow, least = np.zeros(count), np.zeros(count), np.full(count, np.inf)
        for gained, lost in self._flows(states):
            inflow, outflow = inflow + gained, outflow + lost
            least = np.where(lost > 0, np.minimum(least, lost), least)
        size = np.maximum(np.maximum(inflow, outflow), 1e-300)
        return (inflow - outflow) / size, least / size

    def _flows(self, states: Mapping[int, Integers]) -> Iterator[tuple[Floats, Floats]]:
        for number, (gained, lost) in self.local.items():
            yield gained[states[number]], lost[states[number]]
        for link in self.links:
            here, there = states[link.sender], states[link.receiver]
            yield (
                link.reversed_rate[here] * link.reversed_weight[there],
                link.rate[here] * link.weight[there],
            )

    def probes(self, population: Population | None) -> dict[int, Integers]:
        """Joint states in which each automaton takes each of its states, or a sample of those."""
        random = np.random.default_rng(0)
        sizes = np.array([len(self.states[number]) for number in self.automata])
        owner = np.repeat(self.automata, sizes)
        own = np.arange(len(owner)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        chosen = random.permutation(len(owner))[: MOST_CELLS // (len(sizes) + len(self.links))]
        owner, own = owner[chosen], own[chosen]
        states = {n: random.integers(len(self.states[n]), size=len(own)) for n in self.automata}
        for number in self.automata:
            states[number][owner == number] = own[owner == number]
        if population is None:
            return states
        counts = {number: self._customers(population, number) for number in self.automata}
        left = population.total - sum((owner == n) * counts[n][states[n]] for n in self.automata)
        for number, count in counts.items():  # fill the others in order
            order = np.argsort(count, kind="stable")
            filled = order[np.maximum(np.searchsorted(count[order], left, side="right") - 1, 0)]
            states[number] = np.where(owner == number, states[number], filled)
            left = left - (owner != number) * count[filled]
        return {number: column[left == 0] for number, column in states.items()}

    def _customers(self, population: Population, number: int) -> Integers:
        return population.customers(number, self.chains.frame(number).window)[self.states[number]]

    def exceptions(self, population: Population, tolerance: float) -> dict[int, Integers] | None:
        """The states of a population in which some term does not vanish; None if they are many."""
        exceptional: dict[int, Mask] = {
            n: np.zeros(len(self.states[n]), bool) for n in self.automata
        }
        for link in self.links:
            exceptional[link.sender] |= link.reversed_rate < link.reversed_rate.max() * (
                1 - tolerance
            )
            exceptional[link.receiver] |= np.abs(link.weight - 1) > NOTHING_MISSING
        counts = [self._customers(population, number) for number in self.automata]
        found, room = [np.zeros((0, len(counts)), np.int64)], MOST_CELLS // len(counts)
        for place, number in enumerate(self.automata):
            order = [place, *(other for other in range(len(counts)) if other != place)]
            rows = np.flatnonzero(exceptional[number])[:, None]
            left = population.total - counts[place][rows[:, 0]]
            capacity = sum(int(counts[other].max()) for other in order[1:])
            for other in order[1:]:
                if len(rows) * len(counts[other]) > MOST_CELLS or len(rows) > room:
                    return None
                capacity -= int(counts[other].max())
                after = left[:, None] - counts[other]
                row, state = np.nonzero((after >= 0) & (after <= capacity))
                rows, left = np.column_stack([rows[row], state]), after[row, state]
            found.append(rows[:, np.argsort(order)])
            room -= len(rows)
        return dict(zip(self.automata, np.concatenate(found).T, strict=True))
