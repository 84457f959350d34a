"""The automata of a PEPS network and their states, once replicated."""

from __future__ import annotations

import bisect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from descriptors.arrays import position
from sanpf.formats.common.parsing import Node
from sanpf.model.expressions import Expression, Lookup, Variable

Integers = NDArray[np.int64]
ABSENT = -1
"""The position of what is no state of the automaton."""


class StateRange(NamedTuple):
    """The positions of the states that one ``stt`` declares."""

    positions: Integers
    replicated: bool


class StatePositions(Mapping[str, int]):
    """The position of each state by its full name, such as ``n[3]``, in order.

    The names are spelt only on demand, so that millions cost nothing before a limit is checked.

    Attributes
    ----------
    families
        By name, the sorted indices of replicated states, and their positions.
    """

    def __init__(self) -> None:
        self.families: dict[str, tuple[Integers, Integers]] = {}
        self._plain: dict[str, int] = {}
        self._runs: list[tuple[str, Integers | None]] = []
        self._count = 0

    def add(self, name: str, labels: Integers | None) -> Integers:
        """The positions of a state or a family. One that is named again stays the same state."""
        if labels is None:
            if name not in self._plain:
                self._plain[name] = self._count
                self._runs.append((name, None))
                self._count += 1
            return np.array([self._plain[name]])
        if name not in self.families:
            new, found = labels, np.arange(self._count, self._count + len(labels))
            self.families[name] = labels, found
        else:
            found, (known, positions) = self.among(name, labels), self.families[name]
            new = labels[found == ABSENT]
            found[found == ABSENT] = fresh = np.arange(self._count, self._count + len(new))
            places = np.searchsorted(known, new)
            self.families[name] = np.insert(known, places, new), np.insert(positions, places, fresh)
        self._runs.append((name, new))
        self._count += len(new)
        return found

    def among(self, name: str, labels: Integers) -> Integers:
        """The positions of some members of a family, or `ABSENT`."""
        known, positions = self.families[name]
        places = position(known, labels)
        return np.where(places >= 0, positions[places], ABSENT)

    def __getitem__(self, name: str) -> int:
        family, bracket, label = name.removesuffix("]").partition("[")
        if not bracket or family not in self.families:
            return self._plain[name]
        if (position := int(self.among(family, np.array([int(label)]))[0])) == ABSENT:
            raise KeyError(name)
        return position

    def __iter__(self) -> Iterator[str]:
        for name, labels in self._runs:
            yield from [name] if labels is None else (f"{name}[{k}]" for k in labels.tolist())

    def __len__(self) -> int:
        return self._count


@dataclass(eq=False)
class DeclaredStates:
    """The states of one ``aut``, which all its copies share.

    Attributes
    ----------
    blocks
        The block of each ``stt``, by its place in the file.
    rewards
        Those that are given, each with its block.
    """

    tree: Node
    copies: int
    positions: StatePositions = field(default_factory=StatePositions)
    blocks: dict[int, StateRange] = field(default_factory=dict)
    rewards: list[tuple[StateRange, float]] = field(default_factory=list)
    _ends: list[tuple[int, StateRange]] = field(default_factory=list)

    def declare(self, state: Node, labels: Integers | None) -> StateRange:
        """Add the states of a ``stt``, which has these indices or none."""
        block = StateRange(self.positions.add(str(state.children[0]), labels), labels is not None)
        self._ends.append((len(self.positions), block))
        self.blocks[state.meta.start_pos] = block
        return block

    def home(self, position: int) -> StateRange:
        """The block that first declares a state."""
        return self._ends[bisect.bisect(self._ends, position, key=lambda end: end[0])][1]


class Copy(NamedTuple):
    """One automaton.

    Attributes
    ----------
    number, place
        Its position in the network, and among the copies of its ``aut``.
    """

    name: str
    number: int
    place: int
    shape: DeclaredStates

    @property
    def position(self) -> Variable:
        """PEPS's ``st``."""
        return Variable(self.name, "@level")

    @property
    def reward(self) -> Expression:
        """PEPS's ``rw``."""
        if not self.shape.rewards:
            return self.position
        table = np.arange(len(self.shape.positions), dtype=np.float64)
        for block, value in self.shape.rewards:
            table[block.positions] = value
        return Lookup(table, self.position)
