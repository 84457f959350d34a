"""A process and all that it can become, as one automaton.

Processes without an index are named states. An index is a level, and several indexed processes
are the phases of each level.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from descriptors.graphs import graph_of, reached_mask
from sanpf.formats.common import limits
from sanpf.model.expressions import LEVEL, ONE, OWN, Expression, Variable, apply, where
from sanpf.model.moves import F_RESET, H_RESET, Moves, Scaled, jump, shift
from sanpf.model.patterns import Arcs
from sanpf.model.states import INTEGERS, NATURALS, StateSpace
from sanpf.model.thresholds import own_threshold

from .rules import Index, Processes, Rule, plain_span
from .scope import CHANCE

_MARGIN = 64
"""Levels past the last that a rule names, over which the rules must be seen to repeat."""


class Component:
    """The derivatives of the process `first`, which starts at `level`.

    Attributes
    ----------
    processes
        Their names, in the order of the automaton's states or phases.
    rules
        Their activities.
    activities
        The same, by action and by whether they are passive.
    """

    def __init__(self, equations: Processes, first: str, level: int) -> None:
        self.first, self.source, self._start = first, equations.source, (level, first)
        known, found = equations.processes, {first}
        waiting = [first]
        while waiting:
            new = {rule.target for rule in known[waiting.pop()].rules} - found
            found |= new
            waiting += new
        self.processes = [process for process in known if process in found]
        self.rules = [rule for process in self.processes for rule in known[process].rules]
        self.indexed = any(known[process].indexed for process in self.processes)
        self._idle: set[Rule] = set()
        self._moves: dict[tuple[tuple[Rule, ...], bool], Moves] = {}
        self.activities: dict[tuple[str | None, bool], list[Rule]] = {}
        self._rivals: dict[Hashable, list[Rule]] = defaultdict(list)
        for rule in self.rules:
            self.activities.setdefault((rule.action, rule.passive is not None), []).append(rule)
            self._rivals[rule.process, rule.action, id(rule.passive)].append(rule)
        if not self.indexed:
            self.space = StateSpace.of(self.processes)
        elif any(known[process].integers for process in self.processes):
            self.space = self._with_phases(INTEGERS, set(self.processes))
        else:
            self.space = self._natural_levels()

    @property
    def initial(self) -> Hashable:
        """The label of its first state."""
        return self.label(*self._start)

    def label(self, level: int, process: str) -> Hashable:
        """What the automaton calls a state."""
        if not self.indexed:
            return process
        return (level, process) if self.space.phases else level

    def moves(self, rules: list[Rule], shares: bool = False) -> Moves:
        """Some of its rules as moves; as `shares`, those of one action and state sum to 1."""
        key = tuple(rules), shares
        if key not in self._moves:
            self._moves[key] = self._written(rules, shares)
        return self._moves[key]

    def _written(self, rules: list[Rule], shares: bool) -> Moves:
        terms: list[Scaled] = []
        arcs: dict[bytes, tuple[Expression, list[tuple[Hashable, Hashable, float]]]] = {}
        for rule in (rule for rule in rules if rule not in self._idle):
            coefficient, destination = self._coefficient(rule, shares), rule.destination
            if isinstance(destination, Index) and rule.level is not None:
                ends = (rule.level, rule.process), (destination.offset, rule.target)
                arc = self.label(*ends[0]), self.label(*ends[1]), 1.0
                arcs.setdefault(coefficient.digest, (coefficient, []))[1].append(arc)
            else:
                terms += (coefficient * self._pattern(rule)).terms
        return Moves((*terms, *(Scaled(rate, Arcs(tuple(each))) for rate, each in arcs.values())))

    def _pattern(self, rule: Rule) -> Moves:
        phases = self.space.phases
        if isinstance(rule.destination, str):
            if phases or self.space.low is None:
                fault = "a reset needs a component of one process, with the indices 0, 1, 2, ..."
                raise self.source.error(rule.where, fault)
            return H_RESET if rule.destination == "pi" else F_RESET
        offset, relative = rule.destination
        if not phases:
            return shift(offset) if relative else jump(offset)
        if relative:
            change = np.zeros((len(phases), len(phases)))
            change[phases.index(rule.process), phases.index(rule.target)] = 1
            return shift(offset, phases=change)
        if rule.target == phases[0]:
            return jump(offset).where(Variable(OWN, "@phase", rule.process))
        if self.space.high is None:
            fault = "in an infinite component, all jumps from any index must enter one process"
            raise self.source.error(rule.where, f"{fault}, here '{phases[0]}'; bound the index")
        lowest = int(phases.index(rule.process) >= self.space.boundary)
        sources = [(level, rule.process) for level in range(lowest, self.space.high + 1)]
        return Moves.of({(source, (offset, rule.target)): 1 for source in sources})

    def _coefficient(self, rule: Rule, shares: bool) -> Expression:
        rate, (low, high) = rule.rate, rule.span
        if shares and rule.passive is not CHANCE:
            rivals = [
                other
                for other in self._rivals[rule.process, rule.action, id(rule.passive)]
                if max(low, other.span[0]) <= min(high, other.span[1]) or other is rule
            ]
            total = apply("add", *(self._weight_beside(other, rule) for other in rivals))
            rate = rate != 0 if len(rivals) == 1 else where(rate == 0, 0, rate / total)
        tests = [test for test in rule.conditions if not self._implied(test, rule)]
        return apply("mul", rate, *tests)

    def _weight_beside(self, other: Rule, rule: Rule) -> Expression:
        weight = other.enabled * other.rate
        if rule.level is None:
            return weight
        return weight.substitute(lambda leaf: rule.level * ONE if leaf is LEVEL else None)

    def _implied(self, test: Expression, rule: Rule) -> bool:
        """Whether a condition says only that the move stays within the levels."""
        span, space, destination = plain_span(test), self.space, rule.destination
        if span is None or space.low is None or isinstance(destination, str):
            return False
        step = destination.offset if destination.relative else 0
        top = math.inf if space.high is None else space.high - max(step, 0)
        return span[0] <= max(-step, 0) and span[1] >= top

    def _natural_levels(self) -> StateSpace:
        """From 0 to the highest level that it can reach, or without end if it passes all named."""
        named = [self._start[0]]
        for rule in self.rules:
            offset = rule.destination.offset if isinstance(rule.destination, Index) else 0
            named.append(abs(offset) + own_threshold(rule.enabled, NATURALS))
        width = len(self.processes)
        count = max(named) + _MARGIN
        if count * width > limits.LOCAL_STATES:
            fault = f"'{self.first}' has over {limits.LOCAL_STATES:,} states, which is the limit"
            raise self.source.error(self.rules[0].where if self.rules else 0, fault)
        number = {process: place for place, process in enumerate(self.processes)}
        ends = {rule: self._ends(rule, count, number) for rule in self.rules}
        none = np.zeros(0, dtype=np.intp)
        sources, targets = (np.concatenate([none, *(e[k] for e in ends.values())]) for k in (0, 1))
        roots = np.arange(count * width) == self._start[0] * width + number[self._start[1]]
        graph = graph_of(sources, np.where(targets < len(roots), targets, -1), len(roots))
        reached = reached_mask(graph, np.flatnonzero(roots))
        for rule, (source, target) in ends.items():
            if (reached[source] & (target < 0)).any():
                level = source[reached[source] & (target < 0)][0] // width
                mend = "add a condition such as n > 0, or n in Z to allow it"
                fault = f"from {rule.process}[{level}] this leads to a negative index; {mend}"
                raise self.source.error(rule.where, fault)
        endless = (reached[sources] & (targets >= len(roots))).any()
        if endless:  # what lies past the search might lead back to any state above level 0
            roots[width:] = True
            graph = graph_of(sources, np.where(targets < len(roots), targets, -1), len(roots))
            reached = reached_mask(graph, np.flatnonzero(roots))
        self._idle = {
            rule
            for rule, (source, _) in ends.items()
            if not reached[source].any() and (rule.level is not None or not endless)
        }
        top = int(np.flatnonzero(reached)[-1]) // width
        at_zero = {process for process in self.processes if reached[number[process]]}
        return self._with_phases(NATURALS if endless else StateSpace.of(top + 1), at_zero)

    def _ends(self, rule: Rule, count: int, number: dict[str, int]) -> tuple[np.ndarray, ...]:
        """The sources and targets of its moves below level `count`, as states by number."""
        levels = np.arange(count) if rule.level is None else np.array([rule.level])
        holds = rule.enabled.evaluate(lambda _: levels)
        levels = levels[np.broadcast_to(holds != 0, len(levels)) & (levels >= 0)]
        offset, relative = rule.destination if isinstance(rule.destination, Index) else Index(0)
        width, targets = len(number), levels * relative + offset
        return levels * width + number[rule.process], targets * width + number[rule.target]

    def _with_phases(self, levels: StateSpace, at_zero: set[str]) -> StateSpace:
        """A jump enters the first phase, and level 0 holds only the first few."""
        if len(self.processes) == 1:
            return levels
        jumps = [
            rule.target
            for rule in self.rules
            if rule.level is None and isinstance(rule.destination, Index)
            if not rule.destination.relative and rule not in self._idle
        ]
        first = at_zero | set(jumps[:1])
        self.processes.sort(key=lambda process: (process not in jumps[:1], process not in first))
        return levels.with_phases(self.processes, max(len(first), 1))
