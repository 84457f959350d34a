"""A product form that is cut off at some caps (Kelly's truncation, for several sums at once).

Sort the moves by δ, the change that they make in the sums. In a state s, let out_δ be the rate of
those that leave it with δ, and in_δ the reversed rate of those that enter it with −δ. Both link s
to states with the same totals, so `caps` scales both by the same h_δ. Inflow less outflow is then
what it is without the h, plus Σ (h_δ − 1)·(in_δ − out_δ). Each in_δ − out_δ is a sum of one term
for each automaton, so it is 0 in all joint states if each term is constant and they cancel.
That is needed only where h_δ is not 1. Reversible automata meet it, and so do phase-type holding
times and queues in a network.

Every state within the caps is reachable if the automata can be drained, one after another, by moves
that raise no sum.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from descriptors.arrays import group, totals
from descriptors.graphs import graph_of, reached_mask
from sanpf.productform.equations.candidate import Candidate
from sanpf.productform.isolation.caps import Cap
from sanpf.productform.isolation.chains import grouped
from sanpf.productform.isolation.frames import OUTSIDE
from sanpf.productform.terms.cooperation import NONE, NOTHING_MISSING
from sanpf.productform.terms.shapes import Floats, Integers, Mask

Change = tuple[tuple[int, int], ...]
"""δ, as each cap that it changes and by how much."""


def _added(*changes: Change, sign: int = 1) -> Change:
    total: dict[int, int] = defaultdict(int)
    for cap, step in (pair for change in changes for pair in change):
        total[cap] += sign * step
    return tuple(sorted((cap, step) for cap, step in total.items() if step))


class _NotSeparable(Exception):
    """Some in_δ is no sum of one term for each automaton."""


class _Member:
    """One automaton, with its moves by term and δ."""

    def __init__(
        self, candidate: Candidate, number: int, terms: Integers, caps: dict[int, Cap]
    ) -> None:
        chains, (laws, row) = candidate.chains, candidate.law(number)
        self.frame = frame = laws.frame
        self.log = laws.log[row]
        columns = [cap.charge(number, frame.window) for cap in caps.values()]
        self.charge = np.array(columns, dtype=np.int64).reshape(len(caps), frame.window.size).T
        self.held = frame.checked & (self.charge < [len(c.log) for c in caps.values()]).all(axis=1)
        self.moves: list[tuple[int, Change, Integers]] = []
        for term in terms.tolist():
            moves = np.flatnonzero((frame.shape == chains.shape[term]) & (frame.target != OUTSIDE))
            steps = self.charge[frame.target[moves]] - self.charge[frame.source[moves]]
            first, kind = group(list(steps.T), len(moves))
            for place, step in enumerate(steps[first].tolist()):
                change = _added(tuple(zip(caps, step, strict=True)))
                self.moves.append((term, change, moves[kind == place]))
        self._laws, self._row = laws, row

    def forward(self, moves: Integers) -> Floats:
        return totals(self.frame.source[moves], self.frame.weight[moves], len(self.log))

    def backward(self, moves: Integers) -> Floats:
        frame = self.frame
        source, target = frame.source[moves], frame.target[moves]
        origin = np.where(
            frame.jumps[moves], self._laws.folded[self._row, source], self.log[source]
        )
        with np.errstate(all="ignore"):
            return totals(
                target, frame.weight[moves] * np.exp(origin - self.log[target]), len(self.log)
            )

    def drains(self, forwards: list[Integers], either_way: list[Integers]) -> bool:
        """Whether these moves lead from every state to one that has no charge."""
        frame, none = self.frame, np.zeros(0, dtype=np.int64)
        one, both = np.concatenate([none, *forwards]), np.concatenate([none, *either_way])
        ends = np.array([frame.source[both], frame.target[both]])
        ends = np.hstack([ends, ends[::-1]])
        ends = ends[:, (self.charge[ends[1]] <= self.charge[ends[0]]).all(axis=1)]
        source, target = np.hstack([ends, [frame.source[one], frame.target[one]]])
        kept: Mask = self.held[source] & self.held[target]
        bottom = np.flatnonzero(self.held & ~self.charge.any(axis=1))[:1]
        graph = graph_of(target[kept], source[kept], len(self.log))
        return bool(len(bottom) and reached_mask(graph, bottom)[self.held].all())


class Truncation:
    """A connected part with caps. No label in it is blocked or passed on, and each has one
    reversed rate in each sender.
    """

    def __init__(self, candidate: Candidate, automata: Sequence[int], caps: Sequence[Cap]) -> None:
        self.candidate, self.chains, self.caps = candidate, candidate.chains, caps
        terms = grouped(self.chains.automaton, self.chains.count)
        own: dict[int, dict[int, Cap]] = defaultdict(dict)
        for place, cap in enumerate(caps):
            for number in cap.sum.columns:
                own[number][place] = cap
        self.members = {n: _Member(candidate, n, terms[n], own[n]) for n in automata}
        self.reactions: dict[int, list[tuple[int, Change, Integers]]] = defaultdict(list)
        for member in self.members.values():
            for move in member.moves:
                self.reactions[self.chains.hears[move[0]]].append(move)

    def _onward(self, label: int) -> Change:
        """δ of the reactions to a label; `caps` has found that they all have the same."""
        return self.reactions[label][0][1] if label != NONE and self.reactions[label] else ()

    def _is_scaled(self, change: Change) -> bool:
        """Whether h_δ is anywhere other than 1."""
        return any(step not in self.caps[cap].plain for cap, step in change)

    def imbalance(self) -> float:
        """The largest relative error of in_δ = out_δ, each automaton's against its own flow."""
        tables: dict[tuple[Change, int], Floats] = defaultdict(lambda: np.zeros((2, 1)))
        try:
            flows = list(self._flows())
        except _NotSeparable:
            return np.inf
        for change, number, side, rates in flows:
            if self._is_scaled(change):
                tables[change, number] = tables[change, number] + np.outer(np.eye(2)[side], rates)
        worst, sums = 0.0, defaultdict[Change, Floats](lambda: np.zeros(2))
        for (change, number), table in tables.items():
            gained, lost = np.nan_to_num(table[:, self.members[number].held], nan=np.inf)
            if not np.isfinite(gained).all():
                return np.inf
            gap, size = gained - lost, gained + lost
            reference = int(size.argmin())
            worst = max(
                worst, float((np.abs(gap - gap[reference]) / np.maximum(size, 1e-300)).max())
            )
            sums[change] += gap[reference], size[reference]
        return max([worst, *(abs(gap) / size for gap, size in sums.values() if size)])

    def _flows(self) -> Iterator[tuple[Change, int, int, Floats]]:
        """δ, an automaton, 0 for its term of in_δ or 1 for that of out_δ, and that term."""
        chains, cooperation = self.chains, self.candidate.cooperation
        sent: dict[tuple[int, int, Change], Floats] = defaultdict(lambda: np.zeros(1))
        for number, member in self.members.items():
            for term, change, moves in member.moves:
                rate, label = chains.rate[term], chains.sends[term]
                if chains.hears[term] != NONE:
                    continue
                yield _added(change, self._onward(label)), number, 1, rate * member.forward(moves)
                if label == NONE:
                    yield _added(change, sign=-1), number, 0, rate * member.backward(moves)
                else:
                    key = label, number, change
                    sent[key] = sent[key] + rate * member.backward(moves)
        for (label, sender, own), rates in sent.items():
            change = _added(own, self._onward(label), sign=-1)
            receiver = cooperation.receiver[label]
            member, rates = self.members[receiver], rates[self.members[sender].held]
            missing = np.ones(len(member.log))
            for term, _, moves in self.reactions[label]:
                missing -= chains.rate[term] * member.forward(moves)
                yield change, receiver, 0, rates.max() * chains.rate[term] * member.backward(moves)
            missing = np.where(member.held & (missing > NOTHING_MISSING), missing, 0)
            yield change, receiver, 0, rates.max() * missing
            # The inflow is one term of the receiver only if the sender's factor is a constant.
            uneven = np.ptp(rates) > self.candidate.allowed[sender] * rates.max()
            if (self._is_scaled(change) and (uneven or sender == receiver)) or (
                missing.any() and self._onward(label)
            ):
                raise _NotSeparable

    def is_full(self) -> bool:
        """Whether the start lies within the caps, and leads to every state there."""
        start, chains = self.candidate.setting.start, self.chains
        if any(start.span(cap.sum.columns, cap.charge)[1] >= len(cap.log) for cap in self.caps):
            return False
        receiver, drained = self.candidate.cooperation.receiver, set[int]()
        senders = defaultdict(set)
        for number, member in self.members.items():
            for term, _, _ in member.moves:
                if chains.sends[term] != NONE:
                    senders[receiver[chains.sends[term]]].add(number)
        queue = list(self.members)
        for number in queue:
            if number in drained:
                continue
            local, sending = [], []
            for term, change, moves in self.members[number].moves:
                label = chains.sends[term]
                if chains.hears[term] == NONE == label:
                    local.append(moves)
                elif label != NONE and receiver[label] in drained:
                    falls = all(step < 0 for _, step in _added(change, self._onward(label)))
                    sending += [moves] * falls
            if self.members[number].drains(sending, local):
                drained.add(number)
                queue += senders[number] - drained
        return len(drained) == len(self.members)
