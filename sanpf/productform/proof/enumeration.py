"""The joint chain of a few automata, listed from the start by firing whole chains of labels.

It is the last resort for a reachable set, and the plainest check of a law: inflow against outflow
in every state.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from descriptors.arrays import spans, totals
from sanpf.errors import Message, NoProductForm, TooLarge
from sanpf.model.states import Window
from sanpf.productform.budget import Budget
from sanpf.productform.isolation.dependence import evaluate
from sanpf.productform.isolation.frames import Starts
from sanpf.productform.terms.cooperation import (
    NONE,
    NOTHING_MISSING,
    Cooperation,
    LocalTerm,
    TermGroup,
    groups_by_label,
)
from sanpf.productform.terms.shapes import Floats, Integers

_MOST_STATES = 400_000
"""States. Each is a key in a Python dict, and this many take seconds."""
_MOST_MOVES = 6_000_000
"""Moves. With their ends and rates they take 150 MB."""
_MOST_CELLS = 40_000_000
"""Local states in one batch of fired chains: 40 to 160 MB."""
_MOST_LAYERS = 5000
"""Breadth-first layers. Each costs about a millisecond, however few states it holds."""
_STEP_COST = 250
"""Moves that take as long as the NumPy calls of one step, however few states it moves."""
_MOST_ROUNDS = 20_000
"""Deliveries round a cycle of labels. A chain that goes on with chance 0.997 has died out by
then."""


class _Flight(NamedTuple):
    """Chains under way: the state that each began in, where it stands now, and its rate.

    `firings` is the rate times how often the chain has delivered the label that is counted.
    """

    origin: Integers
    states: np.ndarray
    rate: Floats
    firings: Floats


class Imbalance(NamedTuple):
    """Global balance in each state that has been fired.

    Attributes
    ----------
    excess
        Inflow less outflow, over the larger of them. Where the enumeration is not complete some
        inflow is missing, so only a surplus counts.
    slowest
        The least share of the outflow that one move has.
    """

    excess: Floats
    slowest: Floats
    residual: float


class Enumeration:
    """The states that the automata of `windows` reach. The others are assumed never to block.

    Attributes
    ----------
    states
        A row of positions in the windows for each state found.
    escapes
        Whether some move leaves the windows.
    pruned
        Whether some chain was dropped, round a cycle of labels, once its rate was negligible.
    most
        How many states it is worth firing.
    """

    def __init__(
        self,
        cooperation: Cooperation,
        terms: Iterable[LocalTerm],
        windows: Mapping[int, Window],
        laws: Mapping[int, Floats],
        starts: Sequence[Starts],
    ) -> None:
        self.cooperation, self.windows = cooperation, dict(windows)
        self.column = {number: place for place, number in enumerate(windows)}
        self.hearing: dict[int, list[tuple[TermGroup, csr_array]]] = defaultdict(list)
        self.sources: set[int] = set()
        for label, groups in groups_by_label(terms).items():
            for group in groups:
                if group.automaton in windows:
                    matrix = group.matrix(windows[group.automaton], laws.get(group.automaton))
                    self.hearing[label].append((group, matrix))
                elif label == NONE and self._is_heard(group.sends):
                    self.sources.add(group.sends)
        self.starts = [[w.index(*start) for start in starts[n]] for n, w in windows.items()]
        dtype = np.min_scalar_type(max(window.size for window in windows.values()))
        self.states = np.array([[places[0] for places in self.starts]], dtype=dtype)
        self.numbers = dict.fromkeys(_keys(self.states), 0)
        self.fired, self.layers, self.escapes, self.pruned = 0, 0, False, False
        self._budget: Budget | None = None
        self._most_listed = math.inf
        self.groups = max(1, sum(map(len, self.hearing.values())) + len(self.sources))
        self.most = min(_MOST_STATES, _MOST_MOVES // self.groups)
        self.batch = max(1, _MOST_CELLS // (len(self.windows) * self.groups))
        self._moves: list[tuple[Integers, Integers, Floats]] = []

    def limit_by(self, budget: Budget) -> None:
        """Stop growing once this budget is spent."""
        self._budget, self._most_listed = budget, budget.most_listed(self.windows)

    @property
    def allowance(self) -> float:
        """How many more timed moves it may make."""
        return self._most_listed - (self._budget.listed if self._budget else 0)

    def _is_heard(self, label: int) -> bool:
        return label != NONE and self.cooperation.receiver[label] in self.windows

    @property
    def complete(self) -> bool:
        """Whether all the states within the windows have been found."""
        return self.fired == len(self.states)

    @property
    def columns(self) -> dict[int, Integers]:
        """`states`, by automaton."""
        return {n: self.states[:, place].astype(np.int64) for n, place in self.column.items()}

    def describe(self, state: int) -> str:
        """A joint state as a message should show it."""
        names, row = self.cooperation.names, self.states[state].tolist()
        parts = zip(self.windows.items(), row, strict=False)
        joint = {names[n]: window.describe(at) for (n, window), at in parts}
        text = ", ".join(f"{name}={own}" for name, own in list(joint.items())[:12])
        return Message(f"({text}{', ...' * (len(row) > 12)})", joint=joint)

    def grow(self, limit: int) -> None:
        """Fire states, in the order found, until all or `limit` have been, or they lie too deep."""
        while not self.complete and self.fired < limit and self.layers < _MOST_LAYERS:
            if self.allowance <= 0 < self.fired:
                return
            self.layers += 1
            batch = int(min(self.batch, max(self.allowance, 0) / self.groups + 1))
            end = min(len(self.states), limit, self.fired + batch)
            completed, escaped = self._fire(np.arange(self.fired, end))
            known, numbers = len(self.numbers), self.numbers
            found = [numbers.setdefault(key, len(numbers)) for key in _keys(completed.states)]
            target = np.array(found, dtype=np.int64)
            new = np.empty((len(numbers) - known, len(self.windows)), dtype=self.states.dtype)
            new[target[target >= known] - known] = completed.states[target >= known]
            self.states, self.fired = np.concatenate([self.states, new]), end
            self.escapes |= len(escaped.rate) > 0
            self._moves.append((completed.origin, target, completed.rate))
            self._moves.append((escaped.origin, np.full(len(escaped.rate), -1), escaped.rate))

    def seed(self, states: Integers) -> None:
        """Take these as found, when something else has listed them."""
        known, numbers = len(self.numbers), self.numbers
        states = np.ascontiguousarray(states, dtype=self.states.dtype)
        found = np.array([numbers.setdefault(key, len(numbers)) for key in _keys(states)])
        self.states, self.layers = np.concatenate([self.states, states[found >= known]]), 0

    def too_large(self) -> TooLarge:
        """The error for a set that is not listed to its end."""
        names = ", ".join(f"'{self.cooperation.names[n]}'" for n in list(self.windows)[:6])
        why = "quicker to solve than" if self.allowance <= 0 else "too many"
        return TooLarge(
            f"the reachable states of {names}{', ...' * (len(self.windows) > 6)} are neither a "
            f"product nor a closed network, and {why} to list (over {len(self.states):,})"
        ).at(automaton=self.cooperation.names[next(iter(self.windows))])

    def check_starts(self) -> None:
        """Refuse a start that is spread over states which the first does not reach."""
        count = math.prod(map(len, self.starts))
        if count <= len(self.states):
            rows = np.array(list(itertools.product(*self.starts)), dtype=self.states.dtype)
            if all(key in self.numbers for key in _keys(rows)):
                return
        raise NoProductForm("the start is spread over states that do not lead to each other")

    def moves(self) -> tuple[Integers, Integers, Floats]:
        """The source, target (−1 past the windows) and rate of each move that changes the state."""
        source, target, rate = map(np.concatenate, zip(*self._moves, strict=True))
        return source[source != target], target[source != target], rate[source != target]

    def imbalance(self, log: Floats) -> Imbalance:
        """Global balance under the law with these log-weights."""
        (source, target, rate), size = self.moves(), len(self.states)
        outflow, slowest = np.bincount(source, rate, size), np.full(size, np.inf)
        # Chains with the same ends are one move, however many times they go round a cycle.
        summed = csr_array((rate, (source, target + 1)), shape=(size, size + 1)).tocoo()
        np.minimum.at(slowest, summed.row, summed.data / outflow[summed.row])
        source, rate, target = source[target >= 0], rate[target >= 0], target[target >= 0]
        inflow = np.bincount(target, rate * np.exp(log[source] - log[target]), size)
        gap, weight = (inflow - outflow)[: self.fired], np.exp(log - log.max())[: self.fired]
        if not self.complete or self.escapes:
            gap = np.maximum(gap, 0)
        residual = weight @ np.abs(gap) / max(weight @ outflow[: self.fired], 1e-300)
        excess = gap / np.maximum(np.maximum(inflow, outflow)[: self.fired], 1e-300)
        return Imbalance(excess, slowest[: self.fired], float(residual))

    def firings(self, label: int) -> Floats:
        """In each state, the rate at which a label is delivered by chains that complete."""
        size = len(self.states)
        rates = np.zeros(size)
        for first in range(0, size, self.batch):
            completed, _ = self._fire(np.arange(first, min(first + self.batch, size)), label)
            rates += totals(completed.origin, completed.firings, size)
        return rates

    def _fire(self, origins: Integers, counted: int | None = None) -> tuple[_Flight, _Flight]:
        """The chains from these states that end within the windows, and those that leave them."""
        start = _Flight(
            origins, self.states[origins], np.ones(len(origins)), np.zeros(len(origins))
        )
        none = _take(start, slice(0))
        pending = {label: [start] for label in (NONE, *self.sources)}
        completed, escaped, floor = [none], [none], 0.0
        for turn in range(_MOST_ROUNDS):
            if not pending:
                return _joined(completed), _joined(escaped)
            label = next(iter(pending))
            flight = _joined(pending.pop(label))
            if turn > 2 * len(
                self.hearing
            ):  # round a cycle, chains grow in number and fall in rate
                self.pruned |= bool((flight.rate <= floor).any())
                flight = _merged(_take(flight, flight.rate > floor))
            if label == counted:
                flight = flight._replace(firings=flight.firings + flight.rate)
            missing = np.ones(len(flight.rate))
            columns = {n: flight.states[:, column] for n, column in self.column.items()}
            values = partial(
                evaluate, self.cooperation, windows=self.windows, states=columns, shared={}
            )
            for group, matrix in self.hearing[label]:
                place = self.column[group.automaton]
                moved, rows, weights = self._step(flight, group, matrix, values)
                missing -= np.bincount(rows, weights, len(missing))
                outside = moved.states[:, place] == matrix.shape[0]
                escaped.append(_take(moved, outside))
                if not outside.all():
                    onward = self._is_heard(group.sends)
                    sink = pending.setdefault(group.sends, []) if onward else completed
                    sink.append(_take(moved, ~outside))
                    least = 1e-22 * moved.rate.min()
                    floor = min(floor or least, least) if label == NONE else floor or 1e-22
            if label != NONE and self.cooperation.stays[label]:
                completed.append(_take(_weighed(flight, missing), missing > NOTHING_MISSING))
        raise NoProductForm("a cycle of labels does not come to an end")

    def _step(
        self, flight: _Flight, group: TermGroup, matrix: csr_array, values: Callable[..., Floats]
    ) -> tuple[_Flight, Integers, Floats]:
        place = self.column[group.automaton]
        now = flight.states[:, place].astype(np.int64)
        rows, entry = spans(matrix.indptr[now], matrix.indptr[now + 1] - matrix.indptr[now])
        moved = _take(flight, rows)
        if self._budget and group.hears == NONE:
            self._budget.listed += len(rows) + _STEP_COST
        weights, states = matrix.data[entry], moved.states
        if group.foreign is not None:
            weights = weights * values(group.foreign)[rows]
            if not ((weights >= 0) & (weights < np.inf)).all():
                name = self.cooperation.names[group.automaton]
                raise NoProductForm(
                    f"the rate {group.foreign} of '{name}' is negative or undefined"
                ).at(automaton=name)
        states[:, place] = matrix.indices[entry]
        return _take(_weighed(moved, weights), weights > 0), rows, weights


def _keys(rows: np.ndarray) -> list[bytes]:
    rows = np.ascontiguousarray(rows)
    return rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel().tolist()


def _take(flight: _Flight, kept: np.ndarray | slice) -> _Flight:
    return _Flight._make(column[kept] for column in flight)


def _weighed(flight: _Flight, weights: Floats) -> _Flight:
    return flight._replace(rate=flight.rate * weights, firings=flight.firings * weights)


def _joined(flights: list[_Flight]) -> _Flight:
    return _Flight(*map(np.concatenate, zip(*flights, strict=True)))


def _merged(flight: _Flight) -> _Flight:
    numbers: dict[bytes, int] = {}
    keys = _keys(np.column_stack([flight.origin, flight.states]))
    place = np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.int64)
    last = np.zeros(len(numbers), dtype=np.int64)
    last[place] = np.arange(len(place))
    rate, firings = (totals(place, column, len(last)) for column in (flight.rate, flight.firings))
    return _take(flight, last)._replace(rate=rate, firings=firings)
