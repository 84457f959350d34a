"""One automaton's moves as equations."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sanpf.errors import ModelError
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import (
    LEVEL,
    ONE,
    Apply,
    Constant,
    Expression,
    Variable,
    apply,
    as_condition,
)
from sanpf.model.matrices import ROW_TOLERANCE
from sanpf.model.moves import Moves
from sanpf.model.patterns import Jump, Pattern, Reset, Shift

from .rules import Index

_OPPOSITE = {"lt": "ge", "le": "gt", "gt": "le", "ge": "lt", "eq": "ne", "ne": "eq"}


class PrintedRule(NamedTuple):
    """An equation with one activity, whose fields are as in a `Rule`; processes are phases."""

    phase: int
    level: int | None
    conditions: list[Expression]
    target: int
    destination: Index | str
    rate: Expression


class AutomatonPrinter:
    """Writes patterns as indexed equations, and all else state by state."""

    def __init__(self, automaton: Automaton) -> None:
        self.name, self.space = automaton.name, automaton.states
        self.width = max(len(self.space.phases), 1)
        self.by_state = self.space.names is not None or bool(self.space.variables)

    def lines(self, moves: Moves) -> list[PrintedRule]:
        """The equations of some moves, without those whose rate or condition is plainly 0."""
        others = moves.reads - LEVEL.reads - {self.name}
        if others:
            raise ModelError(
                f"a rate of automaton '{self.name}' reads '{min(others)}', but in a .pepa file a "
                "rate may depend only on its own index"
            ).at(automaton=self.name)
        lines = []
        for coefficient, pattern in moves.terms:
            for line in self._outline(pattern):
                rate = self._specialised(coefficient, line.phase, line.level) * line.rate
                factors = rate.factors() if rate.reads else [rate]
                tests = [f for f in factors if f.reads and as_condition(f) is f]
                rate = apply("mul", *(f for f in factors if not any(f is test for test in tests)))
                if not (isinstance(rate, Constant) and rate.value == 0):
                    lines.append(line._replace(conditions=line.conditions + tests, rate=rate))
        return lines

    def staying(self, lines: list[PrintedRule]) -> Iterator[PrintedRule]:
        """Self-loops with the weight that these reactions leave over."""
        if self.space.finite and all(line.level is not None for line in lines):
            window = self.space.window()
            rates: dict[tuple[int, int | None], list[Expression]] = {}
            for line in lines:
                rates.setdefault((line.phase, line.level), []).append(line.rate)
            for phase, level in zip(window.phase.tolist(), window.level.tolist(), strict=True):
                rest = _left_over(rates.get((phase, level), []))
                if not isinstance(rest, Constant) or rest.value > ROW_TOLERANCE:
                    yield PrintedRule(phase, level, [], phase, Index(level), rest)
            return
        for phase in range(self.width):
            own = [line for line in lines if line.phase == phase]
            tests = [_enabled(line) for line in own]
            stay = PrintedRule(phase, None, self._exists(phase, 0), phase, Index(0, True), ONE)
            if not all(isinstance(line.rate, Constant) and line.rate.value == 1 for line in own):
                shares = [line.rate * test for line, test in zip(own, tests, strict=True)]
                yield stay._replace(rate=_left_over(shares))
            elif all(test.reads for test in tests):
                yield stay._replace(conditions=stay.conditions + list(map(_opposite, tests)))

    def _outline(self, pattern: Pattern) -> Iterator[PrintedRule]:
        if isinstance(pattern, Reset):
            if self.width > 1:
                raise ModelError(
                    f"automaton '{self.name}' has phases, and .pepa cannot reset those"
                ).at(automaton=self.name)
            yield PrintedRule(0, 0, [], 0, "busy" if pattern.busy else "pi", ONE)
        elif isinstance(pattern, Shift) and not self.by_state:
            table = np.eye(self.width) if pattern.phases is None else np.array(pattern.phases)
            for phase, target in np.argwhere(table).tolist():
                yield from self._shifts(pattern, phase, target, Constant(table[phase, target]))
        elif isinstance(pattern, Jump) and not self.by_state:
            for phase in range(self.width):
                yield PrintedRule(phase, None, self._exists(phase, 0), 0, Index(pattern.level), ONE)
        else:
            window = self.space.window(pattern.reach(self.space))
            for source, level, target, weight in zip(*pattern.entries(window), strict=True):
                start = int(window.phase[source]), int(window.level[source])
                yield PrintedRule(*start, [], int(target), Index(int(level)), Constant(weight))

    def _shifts(
        self, shift: Shift, phase: int, target: int, rate: Expression
    ) -> Iterator[PrintedRule]:
        step, high, tests = shift.step, self.space.high, self._exists(phase, 0)
        inside: list[Expression] = []
        if self.space.low is not None and step < 0:
            inside, end = [apply("gt", LEVEL, -step - 1)], 0
        elif high is not None and step > 0:
            inside, end = [apply("lt", LEVEL, high - step + 1)], high
        arrives = self._exists(target, step)
        yield PrintedRule(phase, None, tests + inside + arrives, target, Index(step, True), rate)
        if shift.saturate and inside and (end != 0 or target < self.space.boundary):
            levels = range(-step) if step < 0 else range(max(end - step + 1, 0), end + 1)
            for level in levels:
                if self.space.holds(np.array([level]), np.array([phase]))[0]:
                    yield PrintedRule(phase, level, [], target, Index(end), rate)

    def _exists(self, phase: int, step: int) -> list[Expression]:
        """Conditions under which there is this phase `step` levels on."""
        return [] if phase < self.space.boundary else [apply("ne", LEVEL, -step)]

    def _specialised(self, rate: Expression, phase: int, level: int | None) -> Expression:
        """A coefficient in one phase, and perhaps at one level, in terms of `LEVEL` alone."""

        def replace(leaf: Expression) -> Expression | None:
            if not isinstance(leaf, Variable):
                return None
            if level is not None:
                window = self.space.window(abs(level))
                return Constant(window.column(leaf)[window.index(level, phase)])
            if leaf.field == "@phase":
                named = leaf.label is not None
                return Constant(self.space.phase_number(leaf.label) == phase if named else phase)
            if leaf.label is None:
                return LEVEL
            there, there_phase = self.space.locate(leaf.label)
            return apply("eq", LEVEL, there) if there_phase == phase else Constant(0)

        return rate.substitute(replace)


def _enabled(line: PrintedRule) -> Expression:
    tests = line.conditions if line.level is None else [apply("eq", LEVEL, line.level)]
    return apply("and", *tests) if tests else ONE


def _left_over(shares: list[Expression]) -> Expression:
    return apply("max", 0, 1 - apply("add", *shares)) if shares else ONE


def _opposite(test: Expression) -> Expression:
    if isinstance(test, Apply) and test.operator in _OPPOSITE:
        return apply(_OPPOSITE[test.operator], *test.operands)
    return ~test
