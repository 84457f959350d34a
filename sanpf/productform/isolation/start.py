"""The states in which a model may start, also where a condition on sums gives them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection

import numpy as np

from sanpf.errors import NoProductForm
from sanpf.model.expressions import Expression
from sanpf.model.states import Window
from sanpf.model.thresholds import own_threshold
from sanpf.productform.terms.cooperation import Cooperation
from sanpf.productform.terms.shapes import Integers, Mask
from sanpf.productform.terms.sums import MOST_TOTALS, LinearSum, SumReader, finest_factors

from .frames import Starts

_MOST_STARTS = 100_000
"""Starting states of one automaton. Each is a Python tuple, which is hashed with its frame."""


class Start:
    """Where a model starts.

    Attributes
    ----------
    states
        For each automaton, all its states that a joint start may have, and perhaps more. The first
        ones make a joint start together.
    """

    def __init__(self, cooperation: Cooperation, reader: SumReader) -> None:
        self.spaces, self.reader, start = cooperation.spaces, reader, cooperation.model.start
        self._allowed: dict[LinearSum, Mask] = {}
        if isinstance(start, Expression):
            self.states = self._meeting(cooperation, start)
        else:
            self.states = [tuple(start[name]) for name in cooperation.names]

    def span(
        self, automata: Collection[int], charge: Callable[[int, Window], Integers]
    ) -> tuple[int, int]:
        """Bounds on a sum over some automata, in all the joint starts."""
        low = high = 0
        for number in automata:
            level, phase = np.array(self.states[number]).T
            window = self.spaces[number].window(int(np.abs(level).max()))
            held = charge(number, window)[window.index(level, phase)]
            low, high = low + int(held.min()), high + int(held.max())
        if low < high and self._allowed and all(self.spaces[n].finite for n in automata):
            columns = {n: charge(n, self.spaces[n].window()) for n in automata}
            if (same := self.reader.normalised(columns)) and same.sum in self._allowed:
                totals = same.offset + same.unit * np.flatnonzero(self._allowed[same.sum])
                low, high = max(low, round(totals.min())), min(high, round(totals.max()))
        return low, high

    def _meeting(self, cooperation: Cooperation, condition: Expression) -> list[Starts]:
        tests: dict[str, list[Expression]] = defaultdict(list)
        for factor in finest_factors(condition):
            if len(factor.reads) > 1 or (not factor.reads and factor.value == 0):
                self._add_sum(factor)
            else:
                tests[min(factor.reads, default="")].append(factor)
        windows, chosen = [], []
        for name, space in zip(cooperation.names, self.spaces, strict=True):
            last = max((own_threshold(test, space) for test in tests[name]), default=0)
            window = space.window(last + 2)
            met = np.ones(window.size, dtype=bool)
            for test in tests[name]:
                met &= window.evaluate(test) != 0
            endless = not space.finite and met[np.abs(window.level) == window.high].any()
            if endless or not 0 < met.sum() <= _MOST_STARTS:
                raise NoProductForm(f"the start gives automaton '{name}' no state, or too many").at(
                    automaton=name
                )
            windows.append(window)
            chosen.append(np.flatnonzero(met))
        for total, allowed in self._allowed.items():
            _narrow(total, np.flatnonzero(allowed), chosen)
        for total, allowed in self._allowed.items():
            _meet(total, np.flatnonzero(allowed), chosen)
        for total, allowed in self._allowed.items():
            if not allowed[sum(column[chosen[n][0]] for n, column in total.columns.items())]:
                raise NoProductForm("no joint state was found that meets the start's condition")
        return [
            tuple(zip(window.level[states].tolist(), window.phase[states].tolist(), strict=True))
            for window, states in zip(windows, chosen, strict=True)
        ]

    def _add_sum(self, test: Expression) -> None:
        reading = self.reader.read(test)
        if reading and len(reading.sums) == 1 and (total := reading.sums[0]).top < MOST_TOTALS:
            values = reading.at(np.arange(total.top + 1))
            if values is not None:
                self._allowed[total] = (values != 0) & self._allowed.get(total, True)
                if self._allowed[total].any():
                    return
        raise NoProductForm(
            f"the start '{test}' gives neither each automaton's own state nor a sum over them"
        )


def _narrow(total: LinearSum, allowed: Integers, chosen: list[Integers]) -> None:
    """Drop the states with which the others cannot bring a sum within its bounds."""
    held = {number: column[chosen[number]] for number, column in total.columns.items()}
    least, most = (sum(int(end(own)) for own in held.values()) for end in (np.min, np.max))
    for number, own in held.items():
        kept = (least - own.min() + own <= allowed[-1]) & (most - own.max() + own >= allowed[0])
        if not kept.any():
            raise NoProductForm("no joint state meets the start's condition")
        chosen[number] = chosen[number][kept]


def _meet(total: LinearSum, allowed: Integers, chosen: list[Integers]) -> None:
    """Put first the states that take a sum to its nearest allowed total, one after another."""
    now = sum(column[chosen[number][0]] for number, column in total.columns.items())
    gap = allowed[np.abs(allowed - now).argmin()] - now
    for number, column in total.columns.items():
        changes = column[chosen[number]] - column[chosen[number][0]]
        best = int(np.abs(gap - changes).argmin())
        chosen[number], gap = np.roll(chosen[number], -best), gap - changes[best]
