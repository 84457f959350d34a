"""A network's automata as the dimensions of a descriptor, and its expressions as functions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from descriptors.kronecker.terms import Coordinates, StateFunction, Table, digest
from sanpf.errors import Message
from sanpf.model.expressions import ONE, OWN, Expression, Variable
from sanpf.model.model import Model
from sanpf.model.states import Window
from sanpf.model.synchronisations import Event, Part

from .choices import Chooser, DeclaredChooser
from .ordering import Coupling
from .summaries import known_parts
from .unfolding import on_axes

Cuts = Mapping[str, tuple[int, int]]
"""The lowest and highest level that is kept of each infinite automaton."""


class Narrowed(NamedTuple):
    """A cut that also applies to a finite automaton."""

    low: int
    high: int


def windows_of(model: Model, cuts: Cuts) -> dict[str, Window]:
    """The states that are kept of each automaton."""
    return {
        a.name: Window(a.states, *cut) if isinstance(cut, Narrowed) else a.states.window(cut)
        for a in model.automata
        for cut in [cuts.get(a.name, 0)]
    }


class ProductSpace:
    """The windows of a model's automata, in dimensions `first`, `first` + 1, and so on.

    The dimensions come in the order that suits the descriptor, or in the `declared` one.
    With `clamp`, a move past a cut stops at it; without, the move cannot happen. Expressions
    read an automaton that is `shifted` as if it were so many levels further out. A `chooser`
    replaces the usual choice of the order and of what is unfolded.

    Attributes
    ----------
    windows, axes
        The window of each automaton, and of each dimension. They differ in what is `unfolded`.
    """

    def __init__(
        self,
        model: Model,
        cuts: Cuts,
        first: int = 0,
        clamp: bool = True,
        shifted: Mapping[str, float] | None = None,
        declared: bool = False,
        chooser: Chooser | None = None,
    ) -> None:
        self.model, self.cuts, self.clamp = model, cuts, clamp
        self.windows = windows_of(model, cuts)
        for name, level in (shifted or {}).items():
            self.windows[name] = _ShiftedWindow(self.windows[name], level)
        self._chooser = DeclaredChooser() if declared else chooser or Chooser()
        self.unfolded = self._chooser.unfolded(model, self.windows)
        self.axes: dict[str, Window] = {}
        for name, window in self.windows.items():
            self.axes |= self.unfolded[name].axes if name in self.unfolded else {name: window}
        self._first = first
        self._columns: dict[bytes, Any] = {}

    @cached_property
    def dimension(self) -> dict[str, int]:
        """The dimension of each axis, lowest first. It follows from the model and the cuts."""
        sizes, coupled = {name: w.size for name, w in self.axes.items()}, self._couplings()
        order = self._chooser.order(coupled, sizes)
        return {name: self._first + place for place, name in enumerate(order)}

    def local(self, name: str, coordinates: Any) -> Any:
        """An automaton's own state in some states, whose `coordinates` go by dimension."""
        if unfolding := self.unfolded.get(name):
            return unfolding.states([coordinates[self.dimension[axis]] for axis in unfolding.axes])
        return coordinates[self.dimension[name]]

    def along_axes(self, name: str, local: Any) -> dict[str, Any]:
        """The inverse of `local`, by axis."""
        return self.unfolded[name].digits(local) if name in self.unfolded else {name: local}

    def column(self, variable: Variable) -> Any:
        """A variable's value in each state of its automaton's window."""
        if variable.digest not in self._columns:
            self._columns[variable.digest] = self.axes[variable.automaton].column(variable)
        return self._columns[variable.digest]

    def function(self, expression: Expression) -> StateFunction:
        """An expression as a function of coordinates."""
        expression = on_axes(expression, self.unfolded)
        if len(expression.reads) != 1:
            return _ExpressionFunction(expression, self)
        (name,) = expression.reads
        return Table(self.dimension[name], self.axes[name].evaluate(expression))

    def functions(self, expression: Expression) -> list[StateFunction]:
        """Functions whose product is the expression, each reading as few axes as it can."""
        return [self.function(factor) for factor in on_axes(expression, self.unfolded).factors()]

    def start(self) -> list[StateFunction]:
        """Functions whose product weighs the states at time 0."""
        start = self.model.start
        if isinstance(start, Expression):
            tests = [on_axes(factor != 0, self.unfolded) for factor in start.factors()]
            tests += [each.number >= 0 for each in self.unfolded.values() if each.has_gaps(tests)]
            return [self.function(each) for each in (*tests, *self.model.start_weights)]
        return [table for name in start for table in self._local_start(name, start[name])]

    def describe(self, state: Sequence[int]) -> str:
        """A state, given by its coordinates, as a message should show it."""
        shown, joint = [], {}
        for name, window in self.windows.items():
            joint[name] = text = window.describe(int(self.local(name, state)))
            shown.append(text[1:-1] if window.space.variables else f"{name}={text}")
        return Message(", ".join(shown), joint=joint)

    def _local_start(self, name: str, chances: Mapping[tuple[int, int], float]) -> Iterator[Table]:
        """An unfolded automaton has only one starting state, so the axes are independent."""
        states = np.array([self.windows[name].index(*state) for state in chances])
        for axis, places in self.along_axes(name, states).items():
            weights = np.zeros(self.axes[axis].size)
            weights[places] = list(chances.values())
            yield Table(self.dimension[axis], weights)

    def _couplings(self) -> Iterator[Coupling]:
        for automaton in self.model.automata:
            yield from self._touched(Part(automaton, automaton.F))
        for entry in self.model.synchronisations:
            rate = on_axes(entry.rate, self.unfolded) if isinstance(entry, Event) else ONE
            moved, read = zip(*(c for p in entry.parts for c in self._touched(p)), strict=True)
            yield set().union(*moved), set(rate.reads - {OWN}).union(*read)
        for label in self.model.labels.values():
            senders = [e.automaton for e in label.senders] + [e.automaton for e in label.emitters]
            yield from (({sender.name, label.receiver.name}, set()) for sender in senders)

    def _touched(self, part: Part) -> Iterator[Coupling]:
        name, terms = part.automaton.name, part.moves.terms
        reads = [set(on_axes(weight, self.unfolded, name).reads - {OWN}) for weight, _ in terms]
        if not (unfolding := self.unfolded.get(name)):
            yield {name}, set().union(*reads)
            return
        yield set(), set()
        for (_, pattern), read in zip(terms, reads, strict=True):
            yield set(unfolding.moved(pattern)), read | unfolding.guard(pattern).reads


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
