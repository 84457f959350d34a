"""The factors of a law, each able to list its states as deep into a tail as is asked."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from descriptors.arrays import log_sum, position
from sanpf.errors import TooLarge
from sanpf.model.states import Window
from sanpf.productform.isolation.frames import Frame
from sanpf.productform.isolation.isolated import IsolatedLaws, Isolator
from sanpf.productform.terms.shapes import Floats, Integers, Mask

_MOST_STATES = 20_000_000
"""States of one tail. With their levels, phases and weights they take about a gigabyte."""
_UNDERFLOW = 760.0
"""Natural logarithm. The smallest double is e^-745, so nothing deeper can count."""
_NO_MASS = 40.0
"""Natural logarithm of a share of the mass that no sum in doubles would miss: 4e-18."""
MOST_ROWS = 20_000_000
"""Rows of a table. With their values, weights and sort keys they take about a gigabyte."""


def check_rows(count: float) -> None:
    """Raise `TooLarge` before a table of this many rows is made."""
    if count > MOST_ROWS:
        raise TooLarge(
            f"the answer needs a table of {count:.3g} joint states, and the limit is "
            f"{MOST_ROWS:,}; ask about fewer automata at once"
        )


class FactorTable(NamedTuple):
    """Joint states of some automata, as positions in their windows, and log-weights."""

    windows: dict[int, Window]
    states: dict[int, Integers]
    log: Floats


class Factor(Protocol):
    """A factor of the law."""

    automata: tuple[int, ...]
    finite: bool

    def table(self, depth: float, beyond: int) -> FactorTable:
        """Its states, until the rest weighs e^−depth of what lies past level `beyond`."""


class ListedFactor:
    """Automata whose reachable states were listed."""

    finite = True

    def __init__(self, table: FactorTable) -> None:
        self.automata, self._table = tuple(table.states), table

    def table(self, depth: float, beyond: int) -> FactorTable:
        """All its states."""
        return self._table

    def log_weight(self, level: Integers, phase: Integers) -> tuple[Floats, Mask]:
        """The log-weights of joint states, a row for each, and which of them are listed."""
        windows = [self._table.windows[number] for number in self.automata]
        states = np.column_stack([w.index(level[:, n], phase[:, n]) for n, w in enumerate(windows)])
        keys, order = self._sorted
        place = position(keys, self._keys(states))
        listed = place >= 0
        return np.where(listed, self._table.log[order[place]], np.nan), listed

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, Integers]:
        keys = self._keys(np.column_stack(list(self._table.states.values())))
        order = np.argsort(keys)
        return keys[order], order

    @staticmethod
    def _keys(states: Integers) -> np.ndarray:
        return np.ascontiguousarray(states, np.int32).view(f"V{4 * states.shape[1]}").ravel()


class IsolatedFactor:
    """One isolated automaton: a row of `laws`, which these `coefficients` of its shapes gave."""

    def __init__(
        self, automaton: int, name: str, laws: IsolatedLaws, row: int, coefficients: Floats
    ) -> None:
        self.automata: tuple[int, ...] = (automaton,)
        self.name, self.finite = name, not laws.frame.is_open
        self.laws, self.row, self.coefficients = laws, row, coefficients

    def table(self, depth: float, beyond: int) -> FactorTable:
        """Its states, until the rest weighs e^−depth of what lies past level `beyond`."""
        frame = self.laws.frame
        if frame.tails:
            window, log = self._unrolled(depth, beyond)
            states = np.flatnonzero(log > -np.inf)
        elif frame.is_cut:
            frame, log = self._recut(depth, beyond)
            window, states = frame.window, np.flatnonzero(frame.checked)
        else:
            window, log = frame.window, self.laws.log[self.row]
            states = np.flatnonzero(frame.checked)
            if frame.spec.bound is not None:
                window = window.space.window(frame.spec.bound)
        return FactorTable({self.automata[0]: window}, {self.automata[0]: states}, log[states])

    def near(self, level: int) -> FactorTable:
        """Its states; of a tail, only those to a little past this level."""
        frame = self.laws.frame
        window = frame.window.space.window(max(level, frame.window.high))
        log = logs_on([self], window)[0][0] if frame.is_open else self.laws.log[self.row]
        window = window if frame.is_open else frame.window
        states = np.flatnonzero((log > -np.inf) & (frame.is_open or frame.checked))
        return FactorTable({self.automata[0]: window}, {self.automata[0]: states}, log[states])

    def extent(self) -> float:
        """The level past which it has no mass that matters."""
        frame = self.laws.frame
        return frame.window.high + (self._levels(_NO_MASS, 0) if frame.tails else 0)

    def _too_large(self) -> TooLarge:
        return TooLarge(
            f"the law of automaton '{self.name}' would take more than {_MOST_STATES:,} states to "
            "list; ask about lower levels, or lower its load"
        ).at(automaton=self.name)

    def _levels(self, depth: float, beyond: int) -> float:
        fall = max(-np.log(max(self.laws.decay[self.row], 1e-300)), 1e-300)
        return float(min(beyond + (depth + np.log1p(1 / fall)) / fall, _UNDERFLOW / fall))

    def _unrolled(self, depth: float, beyond: int) -> tuple[Window, Floats]:
        frame, levels = self.laws.frame, self._levels(depth, beyond)
        if levels * frame.window.width > _MOST_STATES:
            raise self._too_large()
        ends = [frame.window.low, frame.window.high]
        for blocks in frame.tails:
            side = int(frame.window.level[blocks[0, 0]] > 0)
            ends[side] += (2 * side - 1) * int(levels / frame.step) * frame.step
        window = frame.window.space.window((ends[0], ends[1]))
        return window, _continued(self.laws, [self.row], window)[0]

    def _recut(self, depth: float, beyond: int) -> tuple[Frame, Floats]:
        frame, log = self.laws.frame, self.laws.log[self.row]
        while True:
            past = np.abs(frame.window.level) >= min(beyond, frame.window.high)
            rest = log_sum(log[frame.support & ~frame.checked])
            if rest < np.maximum(log_sum(log[past & frame.support]) - depth, -_UNDERFLOW):
                return frame, log
            frame = Frame(frame.spec._replace(cut=frame.window.high))
            isolator = Isolator(frame)
            if frame.window.size > _MOST_STATES // 10 or not isolator.reducer.is_quick:
                raise self._too_large()
            log = isolator.solve(self.coefficients[None]).log[0]


def logs_on(factors: Sequence[IsolatedFactor], window: Window) -> tuple[Floats, Mask]:
    """The logarithms of the laws of automata of one frame on any window, and their support."""
    laws = factors[0].laws
    frame, own = laws.frame, laws.frame.window
    log = _continued(laws, [factor.row for factor in factors], window)
    if frame.is_cut and window.high > own.high // 2:
        for row, factor in enumerate(factors):
            wider, values = factor._recut(_NO_MASS, window.high)
            log[row] = _copied(values[None], wider.window, window, np.nan)
    return log, _copied(frame.support[None], own, window, frame.is_open)[0]


def _copied(values: np.ndarray, own: Window, window: Window, fill: float) -> np.ndarray:
    """Rows of values on one window, on another."""
    low, high = max(own.low, window.low), min(own.high, window.high)
    count = own.index(high + 1) - own.index(low)
    copied = np.full((len(values), window.size), fill, dtype=values.dtype)
    copied[:, window.index(low) :][:, :count] = values[:, own.index(low) :][:, :count]
    return copied


def _continued(laws: IsolatedLaws, rows: list[int], window: Window) -> Floats:
    """The logarithms of some laws on a window, with their tails continued to its edge."""
    frame, log = laws.frame, laws.log[rows]
    continued = _copied(log, frame.window, window, -np.inf)
    for blocks, ratios in zip(frame.tails, laws.ratios, strict=True):
        level, phase = frame.window.level[blocks[0]], frame.window.phase[blocks[0]]
        edge = window.high if level[0] > 0 else -window.low
        count = (edge - int(np.abs(level).min())) // frame.step + 1
        if count < len(blocks):
            continue
        if blocks.shape[1] == frame.step == 1 and level[0] > 0 and not window.space.phases:
            start = window.index(level[0])  # a plain queue, which most are
            with np.errstate(divide="ignore"):
                fall = np.arange(1, count) * np.log(ratios[rows, 0])
            continued[:, start + 1 :] = log[:, blocks[0]] + fall
            continue
        first, power = log[:, None, blocks[0]], ratios[rows]
        top = first.max(axis=2, keepdims=True)
        chances = np.exp(first - top)
        while chances.shape[1] < count:
            chances, power = np.concatenate([chances, chances @ power], axis=1), power @ power
        level = level + np.sign(level) * frame.step * np.arange(count)[:, None]
        kept = np.abs(level) <= edge
        with np.errstate(divide="ignore"):
            values = top + np.log(chances[:, :count])
        continued[:, window.index(level, phase)[kept]] = values[:, kept]
    return continued
