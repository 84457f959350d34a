"""A group of interchangeable automata, and the counters that stand in for it.

The copies in one local state, at first all of them, are not counted: they are the rest. The other
counts make one automaton. If that would be large they are packed, a few at a time, into small ones,
so that guards can keep most of them from ever being listed.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from descriptors.arrays import Indices
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import Expression, Variable, apply
from sanpf.model.moves import Moves, shift
from sanpf.model.states import StateSpace

_ONE_COUNTER = 300_000
"""States. Up to this, rates are evaluated on all the counts at once, in about a second."""
_COUNTER_STATES = 4096
"""States of an automaton that holds several counts. Its tables and matrices then cost nothing."""


class Copies:
    """The automata named `members`, such as `first`; `rest` is the uncounted local state."""

    def __init__(self, members: Sequence[str], first: Automaton, rest: int) -> None:
        self.members, self.name, self.rest = tuple(members), first.name, rest
        self.window = first.states.window()
        self.count, self.size = len(self.members), self.window.size

    @property
    def lumped_states(self) -> int:
        """The ways to share the copies among the local states."""
        return math.comb(self.count + self.size - 1, self.count)

    @cached_property
    def counters(self) -> dict[Automaton, dict[int, Indices]]:
        """Each counter, with the counts that it holds: by local state, the value in each state."""
        counted, width = [state for state in range(self.size) if state != self.rest], 1
        while (
            width < len(counted) and math.comb(self.count + width + 1, width + 1) <= _COUNTER_STATES
        ):
            width += 1
        width = len(counted) if self.lumped_states <= _ONE_COUNTER else width
        found = {}
        for states in np.array_split(counted, -(-len(counted) // width)):
            columns = dict(zip(states.tolist(), at_most(self.count, len(states)).T, strict=True))
            space = StateSpace.of_variables({self._title(s): c for s, c in columns.items()})
            found[Automaton(self._title(states[0]), states=space)] = columns
        return found

    def _title(self, state: int) -> str:
        return f"#[copies of {self.name} in {self.window.describe(state)}]"

    @cached_property
    def counts(self) -> list[Expression]:
        """By local state, how many copies are in it."""
        held = {
            s: Variable(a.name, self._title(s)) for a, own in self.counters.items() for s in own
        }
        rest = self.count - apply("add", *held.values())
        return [held.get(state, rest) for state in range(self.size)]

    def moves(self, change: Sequence[int], keeps: bool = True) -> dict[Automaton, Moves]:
        """What adds `change` to the counts; unless it `keeps` them, to counts of 0."""
        found = {}
        for counter, columns in self.counters.items():
            steps = [change[state] for state in columns]
            if keeps and self.count > _ONE_COUNTER and len(steps) == 1 and steps[0]:
                found[counter] = shift(steps[0])  # a matrix of so many states takes seconds
            elif not keeps or any(steps):
                source = np.arange(size := counter.states.window().size)
                for state in columns:
                    if change[state] < 0:
                        source = source[columns[state][source] >= -change[state]]
                new = [column[source] * keeps + change[state] for state, column in columns.items()]
                target = _positions(self.count, new)
                source, target = source[target >= 0], target[target >= 0]
                entries = np.ones(len(source)), (source, target)
                found[counter] = Moves.of(coo_array(entries, shape=(size, size)))
        return found

    def decode(self, local: Mapping[str, Any]) -> Indices:
        """From each counter's states, the counts: a row for each, and a column by local state."""
        held = {s: c[local[a.name]] for a, own in self.counters.items() for s, c in own.items()}
        rest = self.count - sum(held.values())
        return np.column_stack([held.get(state, rest) for state in range(self.size)])

    def encode(self, counts: Indices) -> dict[str, Indices]:
        """The inverse of `decode`."""
        return {
            counter.name: _positions(self.count, [counts[:, s] for s in columns])
            for counter, columns in self.counters.items()
        }


def at_most(total: int, length: int) -> Indices:
    """All rows of so many counts that sum to `total` or less, in lexicographic order."""
    rows = np.zeros((1, 0), dtype=np.int64)
    for _ in range(length):
        room = total - rows.sum(axis=1) + 1
        value = np.arange(room.sum()) - np.repeat(np.cumsum(room) - room, room)
        rows = np.column_stack([np.repeat(rows, room, axis=0), value])
    return rows


def _positions(total: int, columns: Sequence[Any]) -> Indices:
    """Where each row, given by columns, stands in `at_most`; -1 if it is not there."""
    position, room = np.zeros(len(columns[0]), dtype=np.int64), np.full(len(columns[0]), total)
    valid, rows = np.ones(len(room), dtype=bool), [np.arange(1, total + 2)]
    for _ in columns[1:]:  # by their length, the number of rows that fit in each room
        rows.append(np.cumsum(rows[-1]))
    for column, fitting in zip(columns, reversed(rows), strict=True):
        valid &= (column >= 0) & (column <= room)
        left = np.where(valid, room - column, room)
        position += fitting[room] - fitting[left]
        room = left
    return np.where(valid, position, -1)
