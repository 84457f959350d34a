"""The states of one automaton: a range of levels, each perhaps with several phases."""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sanpf.errors import ModelError, TooLarge, warn

from .expressions import Expression, Variable

Integers = NDArray[np.int64]
MAX_LOCAL_STATES = 200_000_000
"""States of one automaton. Their levels and phases alone take 3 GB."""


@dataclass(frozen=True, eq=False)
class StateSpace:
    """Levels `low` to `high`, where None is unbounded.

    A state is known by its label: its entry in `names`, the tuple of its `variables`,
    ``(level, phase)`` where there are `phases`, and otherwise its level. Level 0 has only the
    first `boundary` phases.
    """

    low: int | None
    high: int | None
    names: tuple[Hashable, ...] | None = None
    variables: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    phases: tuple[Hashable, ...] = ()
    boundary: int = 1

    def __reduce_ex__(self, protocol: Any) -> Any:
        """The two named spaces are recognised by identity, also in another process."""
        name = "NATURALS" if self is NATURALS else "INTEGERS" if self is INTEGERS else None
        return name or super().__reduce_ex__(protocol)

    @staticmethod
    def of(states: Any) -> StateSpace:
        """Read a count, a list of labels or a ready space."""
        if isinstance(states, StateSpace):
            return states
        if isinstance(states, numbers.Integral | Expression) and not isinstance(states, bool):
            return _counted(states.__index__())
        if isinstance(states, str) or not isinstance(states, Iterable):
            raise ModelError(
                f"states is {states!r}; give a count, a list of labels, NATURALS or INTEGERS"
            )
        names = _distinct(states, "state")
        if isinstance(states, set | frozenset) and any(isinstance(n, str) for n in names[1:]):
            warn("the states are a set, whose order and first state vary by run; give a list")
        return StateSpace(0, len(names) - 1, names)

    @staticmethod
    def of_variables(columns: Mapping[str, ArrayLike]) -> StateSpace:
        """A finite space whose state i gives each variable its i-th value."""
        variables = {name: np.asarray(values) for name, values in columns.items()}
        return StateSpace(0, len(next(iter(variables.values()))) - 1, variables=variables)

    def with_phases(
        self, phases: int | Sequence[Hashable], boundary: int | None = None
    ) -> StateSpace:
        """Repeat a block of phases at each level; level 0 keeps the first `boundary` of them."""
        labels = _distinct(range(phases) if isinstance(phases, int) else phases, "phase")
        boundary = len(labels) if boundary is None else boundary
        if not 1 <= boundary <= len(labels):
            raise ModelError(f"boundary is {boundary}; it must be from 1 to {len(labels)}")
        return replace(self, phases=labels, boundary=boundary)

    @property
    def finite(self) -> bool:
        """Whether there are finitely many states."""
        return self.low is not None and self.high is not None

    @property
    def size(self) -> int | None:
        """The number of states, or None if they are infinitely many."""
        if self.low is None or self.high is None:
            return None
        return (self.high - self.low) * max(len(self.phases), 1) + self.boundary

    def window(self, cut: int | tuple[int, int] = 0) -> Window:
        """The states from level ``-cut`` to ``cut`` (or a pair of levels) on unbounded sides."""
        low, high = cut if isinstance(cut, tuple) else (-cut, cut)
        return _window(
            self, low if self.low is None else self.low, high if self.high is None else self.high
        )

    def holds(self, level: Integers, phase: Integers) -> NDArray[np.bool_]:
        """Which of these pairs are states."""
        inside: NDArray[np.bool_] = (level != 0) | (phase < self.boundary)
        if self.low is not None:
            inside &= level >= self.low
        if self.high is not None:
            inside &= level <= self.high
        return inside

    def locate(self, label: Any) -> tuple[int, int]:
        """The level and phase of a state. Named states also answer to their position."""
        if isinstance(label, Expression):
            label = label.__index__()
        elif self.names and not self.phases and isinstance(label, str) and label in self._positions:
            return self._positions[label], 0
        level, phase = label, 0
        if self.phases and isinstance(label, tuple) and len(label) == 2:
            level, phase = label[0], self.phase_number(label[1])
        elif self.names is not None or self.variables:
            by_position = None if self.numeric_names else label
            level = self._positions.get(label, by_position) if isinstance(label, Hashable) else None
        is_level = isinstance(level, numbers.Real) and float(level).is_integer()
        if not is_level or not self.holds(np.array([int(level)]), np.array([phase]))[0]:
            raise ModelError(f"there is no state {label!r}; the states are {self}")
        return int(level), phase

    def phase_number(self, label: Hashable) -> int:
        """The position of a phase."""
        if label not in self.phases:
            raise ModelError(f"there is no phase {label!r}; the phases are {list(self.phases)}")
        return self.phases.index(label)

    @cached_property
    def numeric_names(self) -> bool:
        """Whether the labels are numbers, which then are the states' values."""
        return self.names is not None and all(isinstance(n, numbers.Real) for n in self.names)

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {label: position for position, label in enumerate(self.window().labels)}

    def __repr__(self) -> str:
        if self.names is not None:
            return ", ".join(map(repr, self.names[:12])) + (", ..." if len(self.names) > 12 else "")
        if self.variables:
            return f"{self.size} values of ({', '.join(self.variables)})"
        unbounded = "INTEGERS" if self.low is None else "NATURALS"
        levels = f"{self.low}..{self.high}" if self.finite else unbounded
        return f"{levels} with {len(self.phases)} phases" if self.phases else levels


class Window:
    """The finitely many states of a space from level `low` to `high`, numbered from 0.

    Attributes
    ----------
    level, phase
        Those of each state, in order.
    """

    def __init__(self, space: StateSpace, low: int, high: int) -> None:
        self.space, self.low, self.high = space, low, high
        self.width = max(len(space.phases), 1)
        count = (high - low + 1) * self.width
        if count > MAX_LOCAL_STATES:
            raise TooLarge(
                f"one automaton would have {count:,} states; the limit is {MAX_LOCAL_STATES:,}",
                needed=count,
                available=MAX_LOCAL_STATES,
                unit="states",
            )
        level, phase = np.divmod(np.arange(count), self.width)
        kept = space.holds(level + low, phase)
        self.level: Integers = level[kept] + low
        self.phase: Integers = phase[kept]
        self.size = len(self.level)

    def index(self, level: Any, phase: Any = 0) -> Any:
        """The numbers of the states with these levels and phases."""
        missing = self.width - self.space.boundary if self.low <= 0 else 0
        return (level - self.low) * self.width + phase - missing * (level > 0)

    @cached_property
    def labels(self) -> Sequence[Hashable]:
        """The label of each state."""
        space = self.space
        if space.names is not None:
            return space.names
        if space.variables:
            return list(zip(*(column.tolist() for column in space.variables.values()), strict=True))
        if space.phases:
            phases = (space.phases[phase] for phase in self.phase)
            return list(zip(self.level.tolist(), phases, strict=True))
        return range(self.low, self.high + 1)

    def describe(self, index: int) -> str:
        """A state as a message should show it."""
        columns = self.space.variables
        if columns:
            return "(" + ", ".join(f"{name}={columns[name][index]}" for name in columns) + ")"
        return str(self.labels[index])

    def column(self, variable: Variable) -> NDArray[Any]:
        """The variable's value in each state."""
        space = self.space
        if variable.field == "@phase":
            if variable.label is None:
                return self.phase
            return np.equal(self.phase, space.phase_number(variable.label))
        if variable.label is not None:
            level, phase = space.locate(variable.label)
            return np.logical_and(self.level == level, self.phase == phase)
        if variable.field == "@level":
            return self.level
        if variable.field == "@value":
            if len(space.variables) == 1:
                return next(iter(space.variables.values()))
            return np.array(space.names) if space.numeric_names else self.level
        if variable.field not in space.variables:
            raise ModelError(f"there is no variable '{variable.field}'; the states are {space}")
        return space.variables[variable.field]

    def evaluate(self, expression: Expression) -> NDArray[np.float64]:
        """The value in each state of an expression that reads no other automaton."""
        return np.broadcast_to(expression.evaluate(self.column), self.size)


NATURALS = StateSpace(0, None)
INTEGERS = StateSpace(None, None)
_window = lru_cache(maxsize=256)(Window)


@lru_cache(maxsize=256)
def _counted(count: int) -> StateSpace:
    if count < 1:
        raise ModelError(f"states is {count}; an automaton needs at least one state")
    return StateSpace(0, count - 1)


def _distinct(labels: Iterable[Any], kind: str) -> tuple[Hashable, ...]:
    found = tuple(label.item() if isinstance(label, np.generic) else label for label in labels)
    if not found:
        raise ModelError(f"the list of {kind}s is empty")
    try:
        label, count = Counter(found).most_common(1)[0]
    except TypeError:
        raise ModelError(f"each {kind} label must be a string, a number or a tuple") from None
    if count > 1:
        raise ModelError(f"{kind} {label!r} is listed {count} times")
    return found
