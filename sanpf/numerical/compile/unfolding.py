"""A large automaton of several variables, as one dimension for each of them.

As one dimension it is an explicit matrix: one thread sweeps it, and nothing aggregates it. Where
each of its moves is an `Update`, the same chain is a Kronecker sum on its variables, as if each
were an automaton. Variables whose updates read each other share a dimension, which is an *axis*.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from descriptors.arrays import Indices, Vector, group, position
from descriptors.graphs import components, graph_of
from sanpf.errors import ModelError
from sanpf.model.expressions import ONE, OWN, Expression, Lookup, Variable, apply
from sanpf.model.expressions.nodes import Reader
from sanpf.model.expressions.operators import ATOM
from sanpf.model.model import Model
from sanpf.model.patterns import Pattern, Update
from sanpf.model.states import StateSpace, Window

_LEAST_STATES = 20_000
"""States of one automaton. Its own matrix serves a smaller one as well."""
_MOST_TERMS = 2000
"""Kronecker terms, one for each choice of updates. Laying out more takes seconds."""
_LARGEST_CODE = 1 << 62
"""Joint values of the axes. They must be numbered by machine integers."""


def unfoldings(model: Model, windows: Mapping[str, Window]) -> dict[str, Unfolding]:
    """Those of the model's automata that are worth unfolding, by name."""
    large = [name for name, window in windows.items() if window.size > _LEAST_STATES]
    if not large or term_count(model) > _MOST_TERMS:
        return {}
    found = (unfold(model, name, windows[name]) for name in large)
    return {each.name: each for each in found if each}


def term_count(model: Model) -> int:
    """The Kronecker terms of the local moves and the events, if all automata were unfolded."""
    local = sum(len(automaton.F.terms) for automaton in model.automata)
    return local + sum(math.prod(len(part.moves.terms) for part in e.parts) for e in model.events)


def unfold(
    model: Model, name: str, window: Window, groups: list[list[str]] | None = None
) -> Unfolding | None:
    """An automaton on these groups of variables, by default the finest; None if it cannot be."""
    only_events = len(model.events) == len(model.synchronisations)
    if not (window.space.variables and model.finite and only_events):
        return None
    own = [p for part in model.parts() if part.automaton.name == name for _, p in part.moves.terms]
    updates = [pattern for pattern in own if isinstance(pattern, Update)]
    starts_once = isinstance(model.start, Expression) or len(model.start[name]) == 1
    if len(updates) < len(own) or not starts_once:
        return None
    finest = _tied(list(window.space.variables), updates)
    groups = groups or finest
    is_partition = sorted(v for each in groups for v in each) == sorted(window.space.variables)
    is_coarser = all(any(set(tied) <= set(each) for each in groups) for tied in finest)
    if len(groups) < 2 or not (is_partition and is_coarser):
        return None
    unfolding = Unfolding(name, window, groups)
    return unfolding if unfolding.fits else None


def _tied(variables: list[str], updates: Iterable[Update]) -> list[list[str]]:
    """The variables, in groups of which no update leads out."""
    number = {name: place for place, name in enumerate(variables)}
    ties = [
        (number[name], number[read.field])
        for update in updates
        for name, value in update.assignments.items()
        for read in value.variables
    ]
    source, target = np.reshape(ties, (-1, 2)).T
    part = components(graph_of(source, target, len(variables)), strong=False)
    return [[v for v in variables if part[number[v]] == own] for own in dict.fromkeys(part)]


class Unfolding:
    """The `axes` of one automaton. Each has a window, of the joint values of its variables."""

    def __init__(self, name: str, window: Window, groups: list[list[str]]) -> None:
        self.name, self.groups, self._window = name, groups, window
        self.axes: dict[str, Window] = {}
        self._digits: dict[str, Any] = {}
        self._axis_of: dict[str, str] = {}
        for variables in groups:
            axis = f"{name} ({', '.join(variables)})"
            columns = {variable: window.space.variables[variable] for variable in variables}
            examples, digits = _ranked(list(columns.values()))
            values = {variable: column[examples] for variable, column in columns.items()}
            self.axes[axis] = Window(StateSpace.of_variables(values), 0, len(examples) - 1)
            self._digits[axis] = digits.astype(np.min_scalar_type(len(examples)))
            self._axis_of |= dict.fromkeys(variables, axis)
        self._shape = [each.size for each in self.axes.values()]
        self.fits = math.prod(self._shape) < _LARGEST_CODE
        self.number = _StateNumber(self, tuple(Variable(axis, "@level") for axis in self.axes))

    def digits(self, states: Any) -> dict[str, Indices]:
        """The place of some of the automaton's states along each axis."""
        return {axis: digits[states].astype(np.int64) for axis, digits in self._digits.items()}

    def states(self, digits: Sequence[Any]) -> Indices:
        """The inverse of `digits`; -1 for a place that is no state."""
        order, codes = self._sorted_codes
        place = position(codes, self._codes(digits))
        return np.where(place >= 0, order[place], -1)

    def has_gaps(self, tests: Sequence[Expression]) -> bool:
        """Whether some place that is no state passes those of the tests that read one axis."""
        inside, places = np.ones(self._window.size, dtype=bool), 1
        for axis, window in self.axes.items():
            passes = window.evaluate(apply("and", ONE, *(t for t in tests if t.reads == {axis})))
            inside &= (passes != 0)[self._digits[axis]]
            places *= int(np.count_nonzero(passes))
        return int(np.count_nonzero(inside)) < places

    def variable(self, variable: Variable) -> Expression:
        """What one of the automaton's variables is, in terms of the axes."""
        if variable.label is None and variable.field in self._axis_of:
            return Variable(self._axis_of[variable.field], variable.field)
        return Lookup(self._window.column(variable), self.number)

    def guard(self, pattern: Pattern) -> Expression:
        """Where a pattern moves, in terms of the axes."""
        return self._update(pattern).guard.substitute(
            lambda leaf: self.variable(leaf) if isinstance(leaf, Variable) else None
        )

    def moved(self, pattern: Pattern) -> list[str]:
        """The axes along which a pattern moves."""
        assignments = self._update(pattern).assignments
        return list(dict.fromkeys(self._axis_of[name] for name in assignments))

    def matrices(self, pattern: Pattern) -> dict[str, csr_array]:
        """A pattern's matrix on each axis that it moves."""
        assignments = self._update(pattern).assignments
        return {axis: _matrix(self.axes[axis], assignments) for axis in self.moved(pattern)}

    def _update(self, pattern: Pattern) -> Update:
        if not isinstance(pattern, Update):
            raise ModelError(f"automaton '{self.name}' has other states at these parameters").at(
                automaton=self.name
            )
        return pattern

    def _codes(self, digits: Iterable[Any]) -> Indices:
        codes: Any = np.zeros((), dtype=np.int64)
        for digit, size in zip(digits, self._shape, strict=True):
            codes = codes * size + np.asarray(digit).astype(np.int64)
        return np.asarray(codes)

    @cached_property
    def _sorted_codes(self) -> tuple[Indices, Indices]:
        codes = self._codes(self._digits.values())
        order = np.argsort(codes, kind="stable")
        return order, codes[order]


def on_axes(expression: Expression, unfolded: Mapping[str, Unfolding], own: str = "") -> Expression:
    """The expression, reading axes in place of unfolded automata. `LEVEL` is that of `own`."""

    def replace(leaf: Expression) -> Expression | None:
        if not isinstance(leaf, Variable):
            return None
        unfolding = unfolded.get(own if leaf.automaton == OWN else leaf.automaton)
        return unfolding.variable(leaf) if unfolding else None

    return expression.substitute(replace) if unfolded else expression


def _ranked(columns: list[Any]) -> tuple[Indices, Indices]:
    """An example of each joint value, in order, and the rank of each row's value."""
    first = columns[0].astype(np.int64)
    first -= first.min()
    if len(columns) > 1 or first.max() > len(first):
        return group(columns, len(first))
    example = np.full(first.max() + 1, -1)  # a table spares the sorting
    example[first] = np.arange(len(first))
    return example[example >= 0], (np.cumsum(example >= 0) - 1)[first]


def _matrix(axis: Window, assignments: Mapping[str, Expression]) -> csr_array:
    """Where the assignments lead along an axis. A value that it lacks is never set."""
    keys = []
    for name, old in axis.space.variables.items():
        new = axis.evaluate(assignments[name]) if name in assignments else old
        keys.append(np.append(old, new).astype(np.float64) + 0.0)  # the sum turns -0.0 into 0.0
    firsts, value = group(keys, 2 * axis.size)
    targets = firsts[value[axis.size :]]
    sources = np.flatnonzero(targets < axis.size)
    return csr_array((np.ones(len(sources)), (sources, targets[sources])), (axis.size,) * 2)


class _StateNumber(Expression):
    """The number of an automaton's state, from its places along the axes."""

    def __init__(self, unfolding: Unfolding, digits: tuple[Expression, ...]) -> None:
        self._unfolding, self.operands = unfolding, digits
        self.reads = frozenset(unfolding.axes)

    def _compute(self, values: list[Vector], read: Reader) -> Any:
        return self._unfolding.states(values)

    def _identity(self) -> bytes:
        return (
            self._unfolding._sorted_codes[0].tobytes() + self._unfolding._sorted_codes[1].tobytes()
        )

    def _write(self, operands: list[tuple[str, int]]) -> tuple[str, int]:
        return self._unfolding.name, ATOM
