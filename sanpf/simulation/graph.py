"""A finite graph that holds every move of a model, and perhaps more.

It serves to prove that one state cannot reach another, so an arc too many only weakens a proof. An
infinite automaton keeps a window of levels, whose outermost one stands for all levels beyond too.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sanpf.model.expressions import OWN, Expression, Variable
from sanpf.model.expressions.ranges import Enclosure, enclose, is_level
from sanpf.model.patterns import Entries, Pattern, Shift
from sanpf.model.states import Window

from . import kernel
from .circuit import width_of
from .tables import Assembly, Step

Select = Callable[[int, Any, Any], tuple[Any, Any]]
"""From an automaton's number and bounds in each of its states, bounds in the states of interest."""

_ROUNDING = 1e-12
"""Chances that miss 1 by less are meant to sum to it."""


class Term(NamedTuple):
    """Local moves of a step, which lead on to the step `then`, or end the firing if that is -1.

    Attributes
    ----------
    guards
        Factors of the rate that read other automata. None of them may be 0.
    entries, arcs
        The moves with their true targets, and as a matrix within the window.
    """

    step: int
    automaton: int
    then: int
    guards: list[Expression]
    entries: Entries
    arcs: csr_array


class Graph:
    """The moves around some `codes`, which have a column for each automaton.

    Attributes
    ----------
    states
        The codes, as numbers within the `windows`.
    clocks
        The factors of each one's rate, and its first step.
    terms, stops
        By step: its terms, and the local states in which it may end a firing without moving.
    jumping
        The automata with a move that is no shift.
    """

    def __init__(self, assembly: Assembly, codes: Any) -> None:
        self.steps, self.numbers = assembly.steps, assembly.numbers
        self.clocks = [(rate.factors(), first) for rate, first in assembly.clocks]
        self.windows = list[Window]()
        self._bounds: dict[tuple[bytes, int], tuple[Any, Any]] = {}
        reach = defaultdict[str, int](lambda: 1)
        for automaton, _, ways in self.steps:
            for _, pattern in (term for moves, _ in ways for term in moves.terms):
                reach[automaton.name] = max(reach[automaton.name], pattern.reach(automaton.states))
        self.states = np.empty(codes.shape, np.int32)
        for number, automaton in enumerate(assembly.model.automata):
            level, phase = np.divmod(codes[:, number], width_of(automaton.states))
            edge = int(np.abs(level).max()) + reach[automaton.name] + 1
            self.windows.append(automaton.states.window(edge))
            self.states[:, number] = self.windows[-1].index(level, phase)
        rates = {step: factors for factors, first in self.clocks for step in self.timed(first)}
        self.terms, self.stops, self.jumping = list[list[Term]](), list[Any](), set[int]()
        for number, step in enumerate(self.steps):
            self._add(number, step, rates.get(number, []))

    def beyond(self, automaton: int) -> Any:
        """Which states of an automaton also stand for the levels outside its window."""
        window = self.windows[automaton]
        below = (window.level == window.low) & (window.space.low is None)
        return below | ((window.level == window.high) & (window.space.high is None))

    def reads(self, guard: Expression, own: int) -> list[int]:
        """The numbers of the automata that a guard reads."""
        return sorted({own if name == OWN else self.numbers[name] for name in guard.reads})

    def may_hold(self, guard: Expression, own: int, select: Select) -> Any:
        """Where a guard may be other than 0."""

        def read(node: Expression) -> Enclosure | None:
            first, *others = self.reads(node, own)
            return None if others else Enclosure.between(*select(first, *self._local(node, first)))

        return enclose(guard, read).truth()[1]

    def timed(self, step: int) -> list[int]:
        """The steps from this one on that must all move for a clock to run."""
        found = []
        while step >= 0 and self.steps[step].kind == kernel.TIMED:
            found.append(step)
            step = self.steps[step].ways[0][1]
        return found

    def _add(self, number: int, step: Step, rate: list[Expression]) -> None:
        own, terms = self.numbers[step.automaton.name], []
        window, shared = self.windows[own], [f for f in rate if self.reads(f, own) == [own]]
        least = np.zeros(window.size)
        for moves, then in step.ways:
            for scale, pattern in moves.terms:
                found, guards = _entries(pattern, window), []
                if step.kind == kernel.STAYS:
                    weights = np.bincount(found.source, found.weight, window.size)
                    least += weights * self._local(scale, own)[0].clip(0, 1 / _ROUNDING)
                for factor in (*scale.factors(), *shared):
                    if set(self.reads(factor, own)) <= {own}:
                        low, high = self._local(factor, own)
                        found = found.select(((low != 0) | (high != 0))[found.source])
                    else:
                        guards.append(factor)
                if not isinstance(pattern, Shift):
                    self.jumping.add(own)
                arcs = self._arcs(own, found, pattern)
                terms.append(Term(number, own, then, guards, found, arcs))
        self.terms.append(terms)
        self.stops.append((least < 1 - _ROUNDING) & (step.kind == kernel.STAYS))

    def _arcs(self, automaton: int, found: Entries, pattern: Pattern) -> csr_array:
        """A shift from the edge may start at any level beyond, and so end at any on its way."""
        window, (source, level, phase, _) = self.windows[automaton], found
        if isinstance(pattern, Shift) and (edge := self.beyond(automaton)[source]).any():
            further = np.arange(1, abs(pattern.step) + 1)[:, None] * np.sign(
                window.level[source[edge]]
            )
            source, phase = (np.append(x, np.tile(x[edge], len(further))) for x in (source, phase))
            level = np.append(level, level[edge] + further)
        target = window.index(level.clip(window.low, window.high), phase)
        ones = np.ones(len(source), bool)
        return csr_array((ones, (source, target)), shape=(window.size, window.size))

    def _local(self, node: Expression, automaton: int) -> tuple[Any, Any]:
        """Bounds in each state of an automaton, on an expression that reads no other."""
        window = self.windows[automaton]

        def read(part: Expression) -> Enclosure | None:
            if part.reads and window.space.finite:
                values = window.evaluate(part)
                return Enclosure.between(values, values)
            if not isinstance(part, Variable):
                return None
            column, beyond = window.column(part) * 1.0, self.beyond(automaton)
            if is_level(part):
                far = np.where(beyond, np.copysign(np.inf, column), column)
                return Enclosure.between(np.minimum(column, far), np.maximum(column, far))
            unknown = beyond & (part.field != "@phase")
            return Enclosure.between(np.where(unknown, 0, column), np.where(unknown, 1, column))

        if (key := (node.digest, automaton)) not in self._bounds:
            low, high, *_ = enclose(node, read)
            self._bounds[key] = (
                np.broadcast_to(low, window.size),
                np.broadcast_to(high, window.size),
            )
        return self._bounds[key]


def _entries(pattern: Pattern, window: Window) -> Entries:
    """A reset may lead anywhere."""
    found = pattern.entries(window, np.ones(window.size))
    return found.select(found.weight != 0)
