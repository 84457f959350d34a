"""A route's equations in the model's parameters.

A reversed rate is rate·g(i)/g(j), so all that is needed of an isolated law is its ratios. On a
line of states they follow from the flows across each cut. If the moves are the same at all levels
of a queue, the law is ρⁿ, and the balance of the empty state fixes ρ. Otherwise the g(i) stay as
unknowns, beside their balance equations.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import sympy

from sanpf.model.expressions import Apply, Expression, Parameter
from sanpf.model.patterns import Jump, Reset, Shift
from sanpf.model.states import NATURALS, Window
from sanpf.productform.equations.fixedpoint import System
from sanpf.productform.isolation.chains import Chains, grouped
from sanpf.productform.terms.cooperation import NONE

Formula = Any
"""A SymPy expression."""

_MOST_STATES = 40
"""States of one automaton whose equations are shown: about a page."""
_FUNCTIONS: dict[str, Callable[..., Formula]] = {
    "add": sympy.Add,
    "mul": sympy.Mul,
    "sub": lambda left, right: left - right,
    "div": lambda left, right: left / right,
    "neg": lambda value: -value,
    "pow": sympy.Pow,
    "min": sympy.Min,
    "max": sympy.Max,
    "abs": sympy.Abs,
    "floor": sympy.floor,
    "ceil": sympy.ceiling,
    "exp": sympy.exp,
    "log": sympy.log,
    "sqrt": sympy.sqrt,
}


class Line(NamedTuple):
    """An equation, and a remark on where it comes from."""

    equation: Formula
    remark: str = ""


class Symbols:
    """Hands out distinct symbols whose names are identifiers."""

    def __init__(self, taken: Sequence[str]) -> None:
        self.taken, self.made = set(taken), dict[tuple[str, ...], Formula]()

    def __call__(self, *parts: str) -> Formula:
        if parts not in self.made:
            name = "_".join(parts).replace("+", "_plus_").replace("-", "_minus_")
            self.made[parts] = sympy.Symbol(self.fresh(re.sub(r"[\W_]+", "_", name).strip("_")))
        return self.made[parts]

    def fresh(self, name: str) -> str:
        """Take the name, or one like it if it is taken."""
        while name in self.taken:
            name += "_1"
        self.taken.add(name)
        return name


def number(value: float) -> Formula:
    """A number, as a fraction if it is a short one."""
    fraction = sympy.Rational(value).limit_denominator(10_000) if np.isfinite(value) else value
    return fraction if abs(float(fraction) - value) <= 4e-16 * abs(value) else sympy.Float(value)


def formula(expression: Expression, window: Window | None = None, state: int = 0) -> Formula:
    """An expression in one state. Conditions are decided at the parameters' present values."""

    def value(node: Expression) -> float:
        return float(window.evaluate(node)[state]) if window else node.value

    def visit(node: Expression, operands: list[Formula]) -> Formula:
        if isinstance(node, Parameter):
            return sympy.Symbol(node.name)
        if isinstance(node, Apply) and node.operator == "where":
            return operands[1] if value(node.operands[0]) else operands[2]
        if isinstance(node, Apply) and node.operator in _FUNCTIONS:
            return _FUNCTIONS[node.operator](*operands)
        return number(value(node))

    return expression.fold(visit)


class _Isolated:
    """The moves of one automaton in symbols, and the ratios of its law."""

    def __init__(
        self, chains: Chains, automaton: int, drives: dict[int, Formula], symbols: Symbols
    ) -> None:
        self.chains, self.drives, self.symbols = chains, drives, symbols
        self.name, self.frame = chains.cooperation.names[automaton], chains.frame(automaton)
        frame, shapes = self.frame, [chains.terms[term].shape for term in drives]
        checked = np.flatnonzero(frame.checked)
        nearest = np.argsort(np.abs(frame.window.level[checked]), kind="stable")
        self.states, self.is_partial = checked[nearest][:_MOST_STATES], len(checked) > _MOST_STATES
        self.is_line = not frame.resets.any() and bool(
            (np.abs(frame.source - frame.target) <= 1)[frame.target >= 0].all()
        )
        self.is_geometric = frame.window.space is NATURALS and bool(frame.tails)
        self.is_geometric &= all(not s.factor.reads and _keeps_geometric(s.pattern) for s in shapes)
        self.entries = {term: self._pattern(term) for term in drives}

    def _pattern(self, term: int) -> list[tuple[int, int, float]]:
        frame = self.frame
        own = frame.shape == self.chains.shape[term]
        factor = frame.window.evaluate(self.chains.terms[term].shape.factor)[frame.source[own]]
        columns = frame.source[own], frame.target[own], frame.weight[own] / factor
        return list(zip(*(column.tolist() for column in columns), strict=True))

    def rate(self, term: int, state: int) -> Formula:
        """The coefficient of a term in a state, without what drives it."""
        entry = self.chains.terms[term]
        return formula(entry.scale) * formula(entry.shape.factor, self.frame.window, state)

    def flow(self, source: int, target: int | None) -> Formula:
        """The rate from a state to another, or with None to all others, resets apart."""
        return sum(
            self.drives[term] * self.rate(term, source) * number(weight)
            for term, entries in self.entries.items()
            for start, end, weight in entries
            if start == source and (end != source if target is None else end == target)
        )

    def mass(self, state: int) -> Formula:
        """The probability of a state."""
        if self.is_geometric:
            load = self.symbols("rho", self.name)
            return (1 - load) * load**state
        return self.symbols("g", self.name, self.frame.window.describe(state))

    def ratio(self, source: int, target: int) -> Formula:
        """g(source) / g(target)."""
        if self.is_line and source != target:
            return self.flow(target, source) / self.flow(source, target)
        return self.mass(source) / self.mass(target)

    def reversed_rate(self, term: int, state: int, loops: bool = True) -> Formula:
        """The reversed rate of a term's moves into a state, without what drives it."""
        pattern = self.chains.terms[term].shape.pattern
        if isinstance(pattern, Reset):
            absent = state == 0 and (pattern.busy or not loops)
            busy = 1 - self.mass(0) if pattern.busy else 1
            return 0 if absent else self.rate(term, 0) * self.mass(0) / busy
        entering = [(s, w) for s, t, w in self.entries[term] if t == state and (loops or s != t)]
        if entering and isinstance(pattern, Jump) and self.frame.is_open and not self.is_line:
            if not self.chains.terms[term].shape.factor.reads:
                return self.rate(term, 0) * (1 / self.mass(state) - int(not loops))
            rest = self.symbols("jumps", self.name, str(term))  # their flow from the whole tail
            return rest / self.mass(state)
        return sum(self.rate(term, s) * number(w) * self.ratio(s, state) for s, w in entering)

    def law(self) -> list[Line]:
        """The equations that give its law."""
        window = self.frame.window
        if self.is_line:
            steps = [s for s in self.states.tolist() if s + 1 < window.size and self.flow(s, s + 1)]
            ratios = {state: self.ratio(state + 1, state) for state in steps}
            if len(set(ratios.values())) == 1:
                equation = _equal(self.symbols("rho", self.name), ratios[steps[0]])
                return [Line(equation, f"g(n + 1)/g(n) in '{self.name}'")]
            return [
                Line(_equal(self.mass(state + 1) / self.mass(state), ratio))
                for state, ratio in sorted(ratios.items())[: 6 if self.frame.is_open else None]
            ]
        lines = [self._balance(s) for s in self.states[: 1 if self.is_geometric else None].tolist()]
        if self.frame.is_open or self.is_partial:
            return lines
        total = _equal(sum(map(self.mass, self.states.tolist())), 1)
        return [*lines[1:], Line(total, f"the law of '{self.name}' sums to 1")]

    def _balance(self, state: int) -> Line:
        outflow, inflow = self.flow(state, None), 0
        for term, drive in self.drives.items():
            inflow += drive * sympy.cancel(self.reversed_rate(term, state, loops=False))
            pattern = self.chains.terms[term].shape.pattern
            if state == 0 and isinstance(pattern, Reset):
                outflow += drive * self.rate(term, 0) * (1 if pattern.busy else 1 - self.mass(0))
        remark = f"the balance of state {self.frame.window.describe(state)} in '{self.name}'"
        return Line(_equal(outflow, inflow), remark + ", where g(n) ∝ ρⁿ" * self.is_geometric)


def _keeps_geometric(pattern: Any) -> bool:
    if isinstance(pattern, Shift):
        return abs(pattern.step) <= 1 or (pattern.step < 0 and pattern.saturate)
    return isinstance(pattern, Reset) or pattern == Jump(0)


def _equal(left: Formula, right: Formula) -> Formula:
    return sympy.Eq(left, right, evaluate=False)


class Derivation:
    """The equations of a `System`, with these symbols for its unknowns.

    Attributes
    ----------
    by_unknown
        For each unknown, its equation, then one for each condition that the parameters must meet.
    laws
        The equations of the isolated laws.
    is_partial
        Whether some automaton has too many states for all its equations to be shown.
    """

    def __init__(
        self, chains: Chains, system: System, unknowns: Sequence[Formula], symbols: Symbols
    ) -> None:
        def product(factors: np.ndarray) -> Formula:
            return reduce(sympy.Mul, (unknowns[f] for f in factors if f != NONE), sympy.S.One)

        self.laws: list[Line] = []
        self.is_partial = False
        ports: dict[int, list[dict[Formula, str]]] = defaultdict(list)
        for automaton, terms in enumerate(grouped(chains.automaton, chains.count)):
            drives = {term: product(system.driven_by[term]) for term in terms.tolist()}
            isolated = _Isolated(chains, automaton, drives, symbols)
            self.laws += isolated.law()
            self.is_partial |= isolated.is_partial and not isolated.is_line
            for unknown in set(system.adds_to[terms].tolist()) - {NONE}:
                adding = terms[system.adds_to[terms] == unknown].tolist()
                weights = {term: product(system.weighed_by[term]) for term in adding}
                ports[unknown].append(_distinct_rates(isolated, weights))
        self.by_unknown = [_lines(symbol, ports[n]) for n, symbol in enumerate(unknowns)]


def _distinct_rates(isolated: _Isolated, weights: dict[int, Formula]) -> dict[Formula, str]:
    """Each different reversed rate of a port, with the first state that has it."""
    raw: dict[Formula, int] = {}
    for state in isolated.states.tolist():
        rate = sum(weight * isolated.reversed_rate(term, state) for term, weight in weights.items())
        raw.setdefault(sympy.sympify(rate), state)
    rates: dict[Formula, str] = {}
    for rate, state in sorted(raw.items(), key=lambda item: item[0] == 0):
        place = f"state {isolated.frame.window.describe(state)} of '{isolated.name}'"
        rates.setdefault(sympy.factor(rate), place)
    return rates


def _lines(symbol: Formula, ports: list[dict[Formula, str]]) -> list[Line]:
    firsts = [next(iter(rates)) for rates in ports]
    lines = [Line(_equal(symbol, sum(firsts, sympy.S.Zero)))]
    for first, rates in zip(firsts, ports, strict=True):
        for rate, place in list(rates.items())[1:]:
            remark = f"no move enters {place}" if rate == 0 else f"a condition, from {place}"
            lines.append(Line(_equal(symbol if len(ports) == 1 else first, rate), remark))
    return lines
