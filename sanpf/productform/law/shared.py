"""A station whose customers share its speed equally, as under processor sharing.

If counter r falls at nᵣ·v(k)/k, where k is their total, the law is

    k!·φ(k)·Π ρᵣ^nᵣ/nᵣ!,      φ(k) = 1/(v(1)···v(k)).

By the multinomial theorem, counters that a question does not tell apart act as one, whose load is
the sum of theirs. So the joint states are never listed. Open counters that it does not read at all
are summed out, which leaves the same form with another φ.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import scipy

from descriptors.arrays import log_sum
from sanpf.errors import NoProductForm
from sanpf.model.expressions import Apply, Expression, Variable
from sanpf.model.expressions.ranges import is_level
from sanpf.model.states import NATURALS
from sanpf.productform.isolation.structure import Population
from sanpf.productform.terms.cooperation import Cooperation
from sanpf.productform.terms.shapes import Floats, Integers, Mask

from .factors import FactorTable, check_rows

Blocks = tuple[tuple[int, ...], ...]
"""Sets of counters, by their places in the station. The first of each holds all their customers."""

_MOST_NAMED = 6
"""Counters. A message that named more would run over several lines."""
_FULL_DEPTH = 45.0
"""Natural logarithm of the share that is left out of a sum which is to be exact: 3e-20."""


class SharedFactor:
    """The counters of such a station, as a factor.

    Parameters
    ----------
    speed
        v at some totals.
    settled
        A total from which v is constant. Where all the counters are closed there need be none.

    Attributes
    ----------
    population
        For each counter, its closed class, or None.
    """

    error = 0.0

    def __init__(
        self,
        cooperation: Cooperation,
        automata: Sequence[int],
        log_loads: Floats,
        populations: Sequence[Population],
        speed: Callable[[Integers], Floats],
        settled: int | None,
    ) -> None:
        self.automata, self.log_loads = tuple(automata), log_loads
        self.counters = [cooperation.names[number] for number in automata]
        self.names = ", ".join(f"'{name}'" for name in self.counters[:_MOST_NAMED])
        self.names += f" and {len(automata) - _MOST_NAMED} more" * (len(automata) > _MOST_NAMED)
        self.population = [
            next((p for p in populations if n in p.automata), None) for n in automata
        ]
        self.moving = np.flatnonzero(np.isfinite(log_loads)).tolist()
        self.opened = tuple(place for place in self.moving if self.population[place] is None)
        self.finite = not self.opened
        self.most_closed = sum(each.total for each in set(self.population) if each)
        self.settled = self.most_closed + 1 if settled is None else settled
        speeds = np.log(speed(np.arange(1, self.settled + 2)))
        self._head = np.append(0, -np.cumsum(speeds[:-1], dtype=np.longdouble)).astype(float)
        self._slope = -float(speeds[-1])
        self.load = float(np.exp(self.log_load(self.opened) + self._slope))

    def check_decay(self) -> None:
        """Refuse a station that its open classes overload."""
        if self.load >= 1:
            raise NoProductForm(
                f"the separable law of {self.names} does not decay: their load is {self.load:.6g}"
            )

    def log_load(self, block: Sequence[int]) -> float:
        """The logarithm of the load of some counters together."""
        return float(np.logaddexp.reduce(self.log_loads[list(block)], initial=-np.inf))

    def log_phi(self, total: Integers, without: Sequence[int] = ()) -> Floats:
        """log φ at some totals, once these open counters have been summed out."""
        head = np.minimum(total, self.settled)
        log = self._head[head] + (total - head) * self._slope
        if not without:
            return log
        load = self.log_load(without)
        # Σ C(k + m, m)·σ^m·φ(k + m) is a negative binomial series where φ is geometric.
        log = log - (total + 1) * np.log1p(-np.exp(load + self._slope))
        for count in np.unique(total[total < self.settled]).tolist():
            terms = self._tail(count, load, self.log_phi, _FULL_DEPTH, 0)
            log[total == count] = log_sum(terms)
        return log

    def _tail(
        self, held: int, load: float, phi: Callable[[Integers], Floats], depth: float, beyond: int
    ) -> Floats:
        """The log-weight of each number of customers of one load beside `held` others, until the
        rest weighs e^−depth of those from `beyond` on.
        """
        first = max(beyond, self.settled - held, 0)
        size = first + 64
        while True:
            check_rows(size)
            more = np.arange(size)
            log = (
                scipy.special.gammaln(held + more + 1)
                - scipy.special.gammaln(more + 1)
                - scipy.special.gammaln(held + 1)
            )
            log += more * load + phi(held + more)
            with np.errstate(all="ignore"):  # past `first` the ratios only fall
                rest = log[1:] - np.log1p(-np.exp(np.diff(log)))
            enough = (
                rest < np.logaddexp.accumulate(np.where(more < beyond, -np.inf, log))[1:] - depth
            )
            if enough[first:].any():
                return log[: first + int(enough[first:].argmax()) + 2]
            size *= 4

    def blocks(self, expressions: Sequence[Expression]) -> Blocks:
        """The counters of each class that these expressions read only through common sums."""
        uses: dict[str, list[Hashable]] = defaultdict(list)
        for expression in expressions:
            if isinstance(expression, Variable):
                uses[expression.automaton].append(expression.automaton)
            for node in expression.nodes():
                adds = isinstance(node, Apply) and node.operator == "add"
                for part in (each for each in node.operands if isinstance(each, Variable)):
                    alike = adds and is_level(part)
                    uses[part.automaton].append(id(node) if alike else part.automaton)
        blocks = defaultdict(list)
        for place in self.moving:
            use = tuple(uses[self.counters[place]])
            if use or self.population[place]:
                blocks[self.population[place], use].append(place)
        return tuple(map(tuple, blocks.values()))

    def table(self, depth: float, beyond: int, blocks: Blocks | None = None) -> FactorTable:
        """The states of these blocks, until the rest weighs e^−depth of what lies past `beyond`."""
        blocks = tuple((place,) for place in self.moving) if blocks is None else blocks
        opened = [place for block in blocks for place in block if place in self.opened]
        held: dict[Population | None, Integers] = {}
        counts: list[Integers] = []
        total, log = np.zeros(1, dtype=np.int64), np.zeros(1)
        most_open = self._most(opened, depth, beyond) if opened else 0
        for block in blocks:
            population = self.population[block[0]]
            top = population.total if population else self._most(block, depth, beyond)
            before = held.get(population, 0 * total)
            room = np.minimum(top, (top if population else most_open) - before) + 1
            check_rows(room.sum())
            count = np.arange(room.sum()) - np.repeat(np.cumsum(room) - room, room)
            held = {key: np.repeat(column, room) for key, column in held.items()}
            held[population] = held.get(population, 0) + count
            counts = [*(np.repeat(column, room) for column in counts), count]
            levels = np.arange(top + 1)
            own = levels * self.log_load(block) - scipy.special.gammaln(levels + 1)
            total, log = np.repeat(total, room) + count, np.repeat(log, room) + own[count]
        levels = np.arange(total.max() + 1)
        unread = [place for place in self.opened if place not in opened]
        log += (scipy.special.gammaln(levels + 1) + self.log_phi(levels, unread))[total]
        states = dict.fromkeys(self.automata, np.broadcast_to(np.int64(0), len(log)))
        windows = dict.fromkeys(self.automata, NATURALS.window(0))
        for block, count in zip(blocks, counts, strict=True):
            number = self.automata[block[0]]
            states[number], windows[number] = count, NATURALS.window(int(count.max()))
        return FactorTable(windows, states, log)

    def _most(self, block: Sequence[int], depth: float, beyond: int) -> int:
        """How many customers of some open counters matter."""
        others = [place for place in self.opened if place not in block]
        return max(
            len(
                self._tail(
                    held, self.log_load(block), lambda k: self.log_phi(k, others), depth, beyond
                )
            )
            for held in {0, self.most_closed}
        )

    def log_balance(self, states: Integers) -> Floats:
        """The logarithm of the law over Π ρᵣ^nᵣ in some states, a row for each."""
        total = states.sum(axis=1)
        return (
            scipy.special.gammaln(total + 1)
            + self.log_phi(total)
            - scipy.special.gammaln(states + 1).sum(axis=1)
        )

    def log_weight(self, level: Integers, phase: Integers) -> tuple[Floats, Mask]:
        """The log-weights of joint states, a row for each, and which of them are possible."""
        moving = level[:, self.moving]
        log = self.log_balance(level) + moving @ self.log_loads[self.moving]
        return log, moving.sum(axis=1) == level.sum(axis=1)
