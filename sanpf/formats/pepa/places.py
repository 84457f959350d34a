"""A component, or an array of its copies, as automata."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

from sanpf.formats.common.parsing import Node
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import Constant, Expression, Variable, apply, maximum
from sanpf.model.moves import STAY, Moves
from sanpf.reductions.copies import Copies

from .components import Component

_STATES_PER_COPY = 4
"""Local states for each copy. With more, the counts are wider than the copies, and gain little."""


@dataclass(eq=False)
class Place:
    """`count` copies of a component, which do not cooperate with each other.

    Attributes
    ----------
    title, earlier
        The copies are named ``title``, ``title#2``, and so on, after so many `earlier` ones.
    in_array
        Whether the file writes them as an array, or as a part of one.
    counted
        Whether its automata hold the number of copies in each process, and not one copy each.
    """

    component: Component
    title: str
    earlier: int
    count: int
    in_array: bool
    counted: bool
    where: Node
    _steps: dict[tuple[str, str], dict[Automaton, Moves]] = field(default_factory=dict)

    @property
    def countable(self) -> bool:
        """Whether it could be `counted`, with a gain."""
        worthwhile = _STATES_PER_COPY * self.count >= len(self.component.processes)
        return self.count > 1 and worthwhile and not self.component.indexed

    @property
    def name(self) -> str:
        """That of its first copy."""
        return self._name(0)

    @cached_property
    def automata(self) -> list[Automaton]:
        """The copies, with their local moves; or the counters, which have none."""
        component = self.component
        if self.counted:
            return list(self._copies.counters) if component.processes[1:] else [self._shape]
        local = component.activities.get((None, False), [])
        with component.source.at(local[0].where if local else 0):
            moves = component.moves(local)
            return [Automaton(self._name(k), moves, component.space) for k in range(self.count)]

    def population(self, process: str) -> Expression:
        """How many of the copies are in a process that has no index."""
        component = self.component
        if not self.counted:
            label = component.label(0, process)
            return apply("add", *(Variable(each.name, label=label) for each in self.automata))
        if not component.processes[1:]:
            return Constant(self.count)
        # Counters can sum to too many, but only in states that cannot be reached.
        return maximum(self._copies.counts[component.processes.index(process)], 0)

    def step(self, source: str, target: str) -> dict[Automaton, Moves]:
        """The moves of the counters when one copy goes from a process to another."""
        if source == target:
            return {self.automata[0]: STAY}
        if (source, target) not in self._steps:
            change = [(p == target) - (p == source) for p in self.component.processes]
            self._steps[source, target] = self._copies.moves(change)
        return self._steps[source, target]

    def _name(self, copy: int) -> str:
        number = self.earlier + copy + 1
        return f"{self.title}#{number}" if number > 1 else self.title

    @cached_property
    def _shape(self) -> Automaton:
        return Automaton(self.name, states=self.component.space)

    @cached_property
    def _copies(self) -> Copies:
        rest = self.component.processes.index(self.component.first)
        return Copies([self.name] * self.count, self._shape, rest)
