"""A network's automata as the dimensions of a descriptor, and its expressions as functions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from descriptors.arrays import Vector
from descriptors.kronecker.terms import Coordinates, StateFunction, Table, digest
from sanpf.model.expressions import Expression, Variable
from sanpf.model.model import Model
from sanpf.model.states import Window

from .ordering import chosen_order
from .summaries import known_parts

Cuts = Mapping[str, tuple[int, int]]
"""The lowest and highest level that is kept of each infinite automaton."""


class ProductSpace:
    """The windows of a model's automata, in dimensions `first`, `first` + 1, and so on.

    The dimensions come in the order that suits the descriptor, or in the `declared` one.
    With `clamp`, a move past a cut stops at it; without, the move cannot happen. Expressions
    read an automaton that is `shifted` as if it were so many levels further out. `by_runs` is as
    for `chosen_order`.
    """

    def __init__(
        self,
        model: Model,
        cuts: Cuts,
        first: int = 0,
        clamp: bool = True,
        shifted: Mapping[str, float] | None = None,
        declared: bool = False,
        by_runs: bool = True,
    ) -> None:
        self.model, self.cuts, self.clamp = model, cuts, clamp
        self.windows: dict[str, Window] = {
            automaton.name: automaton.states.window(cuts.get(automaton.name, 0))
            for automaton in model.automata
        }
        for name, level in (shifted or {}).items():
            self.windows[name] = _ShiftedWindow(self.windows[name], level)
        self._first, self._declared, self._by_runs = first, declared, by_runs
        self._columns: dict[bytes, Any] = {}

    @cached_property
    def dimension(self) -> dict[str, int]:
        """The dimension of each automaton, lowest first. It follows from the model and the cuts."""
        sizes = {name: window.size for name, window in self.windows.items()}
        order = sizes if self._declared else chosen_order(self.model, sizes, self._by_runs)
        return {name: self._first + place for place, name in enumerate(order)}

    def column(self, variable: Variable) -> Any:
        """A variable's value in each state of its automaton's window."""
        if variable.digest not in self._columns:
            self._columns[variable.digest] = self.windows[variable.automaton].column(variable)
        return self._columns[variable.digest]

    def function(self, expression: Expression) -> StateFunction:
        """An expression as a function of coordinates."""
        if len(expression.reads) != 1:
            return _ExpressionFunction(expression, self)
        (name,) = expression.reads
        return Table(self.dimension[name], self.windows[name].evaluate(expression))

    def functions(self, expression: Expression) -> list[StateFunction]:
        """Functions whose product is the expression, each reading as few automata as it can."""
        return [self.function(factor) for factor in expression.factors()]

    def start(self) -> list[StateFunction]:
        """Functions whose product weighs the states at time 0."""
        start = self.model.start
        if isinstance(start, Expression):
            tests = (factor != 0 for factor in start.factors())
            return [self.function(each) for each in (*tests, *self.model.start_weights)]
        return [Table(self.dimension[name], self._local_start(name, start[name])) for name in start]

    def describe(self, state: Sequence[int]) -> str:
        """A state, given by its coordinates, as a message should show it."""
        shown = []
        for name, window in self.windows.items():
            text = window.describe(state[self.dimension[name]])
            shown.append(text[1:-1] if window.space.variables else f"{name}={text}")
        return ", ".join(shown)

    def _local_start(self, name: str, chances: Mapping[tuple[int, int], float]) -> Vector:
        window = self.windows[name]
        weights = np.zeros(window.size)
        for (level, phase), chance in chances.items():
            weights[window.index(level, phase)] = chance
        return weights


class _ShiftedWindow(Window):
    def __init__(self, window: Window, level: float) -> None:
        vars(self).update(vars(window))
        self._shifted = window.level + float(level)

    def column(self, variable: Variable) -> Any:
        if variable.field == "@phase":
            return super().column(variable)
        return self._shifted * (variable.label is None)


class _ExpressionFunction(StateFunction):
    def __init__(self, expression: Expression, space: ProductSpace) -> None:
        self.expression, self.space = expression, space
        self.reads = frozenset(space.dimension[name] for name in expression.reads)
        self._parts: dict[frozenset[str], list[Expression]] = {}

    def __call__(self, coordinates: Coordinates) -> Any:
        return self._evaluate(self.expression, coordinates)

    @cached_property
    def fingerprint(self) -> bytes:
        columns = (self.space.column(variable) for variable in self.expression.variables)
        return digest(self.expression.digest, sorted(self.reads), *columns)

    def keys(self, coordinates: Coordinates) -> list[Any]:
        dimension = self.space.dimension
        known = frozenset(name for name in self.expression.reads if dimension[name] in coordinates)
        if known not in self._parts:
            self._parts[known] = known_parts(self.expression, known)
        return [self._evaluate(part, coordinates) for part in self._parts[known]]

    def _evaluate(self, expression: Expression, coordinates: Coordinates) -> Any:
        space = self.space
        return expression.evaluate(
            lambda variable: space.column(variable)[
                coordinates[space.dimension[variable.automaton]]
            ]
        )
