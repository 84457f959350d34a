"""Guards and speeds that read a few linear sums, as in loss networks and shared resources.

Let a sum have the total L. Suppose that all the moves which change it by δ are scaled by one
function h_δ(L), that h_δ(L) is positive exactly if L + δ is at most a cap C, and that

    F(L)·h_δ(L) = F(L + δ)·h_−δ(L + δ)

for some weights F. Guards alone give F = 1. The candidate law is then the product of the automata's
laws without the h, times F, on the states within the caps. `truncation` proves it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from descriptors.arrays import group
from sanpf.model.expressions import Expression, Lookup, Variable, apply, as_expression
from sanpf.model.expressions.operators import multiply
from sanpf.model.patterns import Shift
from sanpf.model.states import Window
from sanpf.productform.terms.cooperation import NONE, Cooperation, LocalTerm
from sanpf.productform.terms.shapes import Floats, Integers, split
from sanpf.productform.terms.sums import (
    MOST_TOTALS,
    FunctionOfSums,
    LinearSum,
    SumReader,
    finest_factors,
)

_MOST_NEIGHBOURS = 12
"""Automata that one excludes. Each pair is a sum, and with more too many would be open at once."""
_ROUNDING = 1e-13
"""Relative difference of two speeds that are the same but for the order of their operations."""


@dataclass(frozen=True, eq=False)
class Cap:
    """A sum with a cap.

    Attributes
    ----------
    flipped
        Whether it counts down from its top.
    log
        log F, for each total up to the cap.
    plain
        The δ whose h is 1 at every total.
    """

    sum: LinearSum
    flipped: bool
    log: Floats
    plain: frozenset[int]

    def charge(self, automaton: int, window: Window) -> Integers:
        """What an automaton adds in each state of a window."""
        column = self.sum.charge(automaton, window)
        return column.max() - column if self.flipped else column

    @property
    def values(self) -> Integers:
        """The value of `sum` at each total."""
        totals = np.arange(len(self.log))
        return int(self.sum.top) - totals if self.flipped else totals


class _NoCap(Exception):
    pass


class _Guard(NamedTuple):
    """A factor of a term. It reads ``offset + unit × L − own[state]``, where L is a cap's sum."""

    reading: FunctionOfSums
    offset: float = 0.0
    unit: float = 1.0
    own: Floats | None = None


class _MoveClass(NamedTuple):
    """Some moves of a term: their δ, the totals that they can start from, and their speed there."""

    term: int
    change: int
    low: int
    high: float
    speed: Floats | None


def find_caps(
    cooperation: Cooperation, reader: SumReader, terms: Sequence[LocalTerm]
) -> tuple[list[LocalTerm], list[Cap]] | None:
    """The terms of a connected part without their h, and its caps; None if it is not like that."""
    for in_pairs in (False, True):
        with suppress(_NoCap):
            return _CapFinder(cooperation, reader, terms, in_pairs).find()
    return None


class _CapFinder:
    """With `in_pairs`, a guard that a whole sum is 0 is read as one on each of its automata."""

    def __init__(
        self,
        cooperation: Cooperation,
        reader: SumReader,
        terms: Sequence[LocalTerm],
        in_pairs: bool,
    ) -> None:
        self.cooperation, self.reader, self.in_pairs = cooperation, reader, in_pairs
        self.has_split = False
        self.terms: list[LocalTerm] = []
        self.readings: list[tuple[int, FunctionOfSums]] = []
        self.moving: dict[int, list[int]] = defaultdict(list)
        self.hearing: dict[int, list[LocalTerm]] = defaultdict(list)
        for number, term in enumerate(terms):
            if term.shape.resets or term.hears != NONE != term.sends:
                raise _NoCap
            self.terms.append(self._unguarded(term, number))
            if term.hears != NONE:
                self.hearing[term.hears].append(term)
                continue
            self.moving[term.automaton].append(number)
            if term.sends != NONE:
                self.moving[cooperation.receiver[term.sends]].append(number)

    def _unguarded(self, term: LocalTerm, number: int) -> LocalTerm:
        if term.foreign is None:
            return term
        name = self.cooperation.names[term.automaton]
        factors = finest_factors(term.foreign)
        if self.in_pairs:
            factors = [part for factor in factors for part in self._one_by_one(factor)]
        scale, own, foreign = split(apply("mul", *factors), name)
        for factor in () if foreign is None else foreign.factors():
            reading = self.reader.read(factor)
            if reading is None or len(reading.sums) != 1:
                raise _NoCap
            self.readings.append((number, reading))
        shape = self.cooperation.shapes.of(term.shape.pattern, term.shape.factor * own)
        rate = term.rate * scale.value
        return term._replace(shape=shape, rate=rate, scale=term.scale * scale, foreign=None)

    def _one_by_one(self, factor: Expression) -> list[Expression]:
        reading = self.reader.read(factor) if 1 < len(factor.reads) <= _MOST_NEIGHBOURS else None
        if (
            reading is None
            or len(reading.sums) != 1
            or (total := reading.sums[0]).top >= MOST_TOTALS
        ):
            return [factor]
        values = reading.at(np.arange(total.top + 1))
        if values is None or np.flatnonzero(values).tolist() not in ([0], [total.top]):
            return [factor]
        self.has_split, tests = True, [as_expression(values[0] + values[-1])]
        for number, column in total.columns.items():
            name, space = self.cooperation.names[number], self.cooperation.spaces[number]
            if space.phases or space.low != 0:
                raise _NoCap
            met = column == (0 if values[0] else column.max())
            tests.append(Lookup(met, Variable(name, "@level")))
        return tests

    def find(self) -> tuple[list[LocalTerm], list[Cap]]:
        if self.in_pairs and not self.has_split:
            raise _NoCap
        caps = []
        for total, guards in self._guards().items():
            cap, scales = self._cap(total, guards)
            caps.append(cap)
            for number, scale in scales.items():
                if scale != 1:
                    term = self.terms[number]
                    self.terms[number] = term._replace(
                        rate=term.rate * scale, scale=term.scale * scale
                    )
        return self.terms, caps

    def _guards(self) -> dict[LinearSum, dict[int, list[_Guard]]]:
        """By sum and term. One that leaves out its own automaton is completed from another's."""
        peers: dict[frozenset[int], dict[LinearSum, FunctionOfSums]] = defaultdict(dict)
        for number, reading in self.readings:
            (total,) = reading.sums
            peers[frozenset([*total.columns, self.terms[number].automaton])][total] = reading
        guards: dict[LinearSum, dict[int, list[_Guard]]] = defaultdict(lambda: defaultdict(list))
        for number, reading in self.readings:
            (total,), owner, guard = reading.sums, self.terms[number].automaton, _Guard(reading)
            if owner not in total.columns:
                others = peers[frozenset([*total.columns, owner])].values()
                total, guard = self._completed(reading, owner, [*others])
            guards[total][number].append(guard)
        return guards

    def _completed(
        self, reading: FunctionOfSums, owner: int, peers: list[FunctionOfSums]
    ) -> tuple[LinearSum, _Guard]:
        peer = next((each for each in peers if owner in each.sums[0].columns), None)
        if peer is None:  # its automaton adds nothing, as a source of customers does not
            return reading.sums[0], _Guard(reading)
        if not self.cooperation.spaces[owner].finite:
            raise _NoCap
        mine, theirs = reading.sums[0].columns, peer.sums[0].columns
        if common := sorted(mine.keys() & theirs.keys()):
            one, other = np.diff(mine[common[0]]), np.diff(theirs[common[0]])
            ratio = float(one @ other / (other @ other))
        else:  # mutual exclusion: count the states in which each automaton blocks the other
            ratio = _monotonicity(reading) * _monotonicity(peer)
        own = ratio * theirs[owner].astype(float)
        whole = self.reader.normalised({**mine, owner: own})
        if whole is None or owner not in whole.sum.columns:
            raise _NoCap
        return whole.sum, _Guard(reading, whole.offset, whole.unit, own)

    def _cap(
        self, total: LinearSum, guards: dict[int, list[_Guard]]
    ) -> tuple[Cap, dict[int, float]]:
        finite = total.top < np.inf
        if finite and total.top >= MOST_TOTALS:
            raise _NoCap
        numbers = {*guards, *(term for n in total.columns for term in self.moving[n])}
        for size in [int(total.top) + 1] if finite else (1 << 10, 1 << 15, 1 << 20):
            move_classes = [
                move_class
                for number in sorted(numbers, key=lambda n: (n in guards, n))
                for move_class in self._move_classes(total, number, guards.get(number, []), size)
            ]
            for flipped in (False, True) if finite else (False,):
                turned = (
                    [_flipped(each, size - 1) for each in move_classes] if flipped else move_classes
                )
                cap = min(total.top, *map(_limit, turned))
                if cap < size and (found := _weights(turned, int(cap))):
                    return Cap(total, flipped, *found[:2]), found[2]
            if cap < size:
                break
        raise _NoCap

    def _charge_changes(
        self, total: LinearSum, term: LocalTerm
    ) -> tuple[Integers, Integers, Integers]:
        """For a term's moves: the state, its charge, and the change of that charge."""
        space, pattern = self.cooperation.spaces[term.automaton], term.shape.pattern
        if term.automaton not in total.columns:
            return np.zeros(1, np.int64), np.zeros(1, np.int64), np.zeros(1, np.int64)
        column = total.columns[term.automaton]
        if space.finite:
            source, level, phase, _ = term.shape.entries(window := space.window())
            return source, column[source], column[window.index(level, phase)] - column[source]
        if not isinstance(pattern, Shift) or pattern.saturate:
            raise _NoCap
        level = np.array([max(-pattern.step, 0)])
        return level, level * column[1], np.array([pattern.step * column[1]])

    def _unused(self, total: LinearSum, automaton: int, held: Integers) -> int:
        """How far below its most an automaton's charge must be, to make one of these moves."""
        bounded = automaton in total.columns and self.cooperation.spaces[automaton].finite
        return int(total.columns[automaton].max() - held.max()) if bounded else 0

    def _move_classes(
        self, total: LinearSum, number: int, guards: list[_Guard], size: int
    ) -> Iterator[_MoveClass]:
        term, (onward, low, unused) = self.terms[number], self._reaction(total, self.terms[number])
        source, held, change = self._charge_changes(total, term)
        owns = [guard.own[source] for guard in guards if guard.own is not None]
        first, kind = group([change, *owns], len(source))
        for place, move in enumerate(first.tolist()):
            speed = np.ones(size) if guards else None
            for reading, offset, unit, own in guards:
                read = offset + unit * np.arange(size) - (0 if own is None else own[source[move]])
                values = reading.at(read if own is None else np.rint(read))
                if values is None:
                    raise _NoCap
                speed = multiply(speed, values)
            alike = held[kind == place]
            high = total.top - unused - self._unused(total, term.automaton, alike)
            yield _MoveClass(
                number, int(change[move]) + onward, low + int(alike.min()), high, speed
            )

    def _reaction(self, total: LinearSum, term: LocalTerm) -> tuple[int, int, int]:
        """What the receiver of a term's label adds to δ, to the least total, and to `_unused`."""
        receiver = NONE if term.sends == NONE else self.cooperation.receiver[term.sends]
        if receiver not in total.columns:
            return 0, 0, 0
        reacting = [
            self._charge_changes(total, reaction)[1:] for reaction in self.hearing[term.sends]
        ]
        changes = {change for _, own in reacting for change in own.tolist()}
        if len(changes) != 1:
            raise _NoCap
        if receiver == term.automaton or self.cooperation.stays[term.sends]:
            return changes.pop(), 0, 0
        held = np.concatenate([own for own, _ in reacting])
        return changes.pop(), int(held.min()), self._unused(total, receiver, held)


def _monotonicity(reading: FunctionOfSums) -> float:
    """1 if a guard on one automaton is lower at the top of its sum, else −1."""
    ends = reading.at(np.array([0, min(reading.sums[0].top, MOST_TOTALS)]))
    return 1.0 if ends is None or ends[0] > ends[1] else -1.0


def _flipped(move_class: _MoveClass, top: int) -> _MoveClass:
    term, change, low, high, speed = move_class
    return _MoveClass(
        term, -change, top - int(high), top - low, None if speed is None else speed[::-1]
    )


def _limit(move_class: _MoveClass) -> float:
    """The cap that these moves show, by the first total at which they are blocked."""
    if move_class.speed is None or move_class.change <= 0:
        return np.inf
    barred = np.flatnonzero(move_class.speed[move_class.low :] == 0)[:1] + move_class.low
    return (
        barred[0] + move_class.change - 1
        if len(barred) and barred[0] <= move_class.high
        else np.inf
    )


def _weights(
    move_classes: Sequence[_MoveClass], cap: int
) -> tuple[Floats, frozenset[int], dict[int, float]] | None:
    """log F, the plain δ, and each term's speed over its h; None if the moves do not agree."""
    speeds: dict[int, Floats] = defaultdict(lambda: np.full(cap + 1, np.nan))
    speeds[0], scales = np.ones(cap + 1), dict[int, float]()
    for term, change, low, high, speed in move_classes:
        totals = np.arange(max(low, 0), int(min(high, cap)) + 1)
        own = np.ones(len(totals)) if speed is None else speed[totals]
        fits = totals + change <= cap
        if (own[~fits] != 0).any() or not ((own[fits] > 0) & (own[fits] < np.inf)).all():
            return None
        totals, own = totals[fits], own[fits]
        if len(totals):
            known = speeds[change][totals]
            met = np.flatnonzero(~np.isnan(known))
            first = own[met[0]] / known[met[0]] if len(met) else own[0]
            own = own / scales.setdefault(term, float(first))
            if (np.abs(own[met] / known[met] - 1) > _ROUNDING).any():
                return None
            speeds[change][totals] = own
    ratios = {
        change: np.log(speeds[change][:-change] / speeds[-change][change:])
        for change in {abs(change) for change in speeds} - {0}
    }
    steps = np.nan_to_num(ratios.get(1, np.zeros(cap)))
    log = np.append(0, np.cumsum(steps, dtype=np.longdouble))
    for change, ratio in ratios.items():
        if (
            np.abs(log[change:] - log[:-change] - ratio) > _ROUNDING + 4e-16 * np.abs(log[change:])
        ).any():
            return None
    plain = {0}
    for change in ratios:
        implied = speeds[change][:-change] * np.exp(log[:-change] - log[change:])
        if not (np.abs(np.append(speeds[-change], implied) - 1) > _ROUNDING).any():
            plain.add(-change)
    return log.astype(float), frozenset(plain), scales
