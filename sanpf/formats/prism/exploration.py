"""The values that each automaton holds, and the cases in which the branches move it.

An automaton is first searched alone, as if the others allowed anything. If that finds many values,
it is searched together with its neighbours, which may hold it small.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import cached_property

from sanpf.errors import TooLarge
from sanpf.formats.common import limits
from sanpf.model.expressions import Expression, apply

from .cases import Case, Columns, Entangled, Group, Splitter
from .codes import Codes
from .composition import Joint, moved_by
from .invariants import conserved_sums
from .program import Branch, Program
from .sampling import surely_exceeds
from .search import ValueGraph
from .valuations import Box, check_size, evaluate

TRIAL_STATES = 100_000
"""Values. So many are found in a fraction of a second, so a search that may be in vain is cheap."""


class Explorer:
    """Searches a program's automata.

    Attributes
    ----------
    boxes, starts, codes
        For each finite automaton: its ranges, its initial values, and after `search` all of them.
    cases
        After `search`, those of each branch in each automaton that it moves.
    """

    def __init__(self, program: Program, joints: list[Joint]) -> None:
        self.program, self.source, self.joints = program, program.source, joints
        self.splitter = Splitter(program.variables)
        self.boxes = {
            name: Box(variables)
            for name, variables in program.automata.items()
            if all(variable.finite for variable in variables)
        }
        self.starts = {
            name: self._start(frozenset([name]), box) for name, box in self.boxes.items()
        }
        self._large: set[Group] = set()
        self.codes: dict[str, Codes] = {}
        self.cases: dict[tuple[Branch, str], list[Case]] = {}
        self._choices: dict[str, dict[Joint, list[tuple[Branch, ...]]]] = {
            name: defaultdict(list) for name in program.automata
        }
        for joint in joints:
            for choice in joint.choices:
                for name in moved_by(program, choice[0]):
                    self._choices[name][joint].append(choice)

    def search(self) -> None:
        """Find the `codes` and the `cases`."""

        def dependence(name: str) -> tuple[bool, int, int]:
            branches = self._branches([name])
            updates = [value.reads for b in branches for value in b.assignments.values()]
            guards = [branch.guard.reads for branch in branches]
            return name not in self.boxes, len({name}.union(*updates)), len({name}.union(*guards))

        # Those that read least go first, so that the others meet values rather than ranges.
        for name in sorted(self.program.automata, key=dependence):
            self.cases |= {(b, name): cases for b, cases in self._split(frozenset([name])).items()}
            if name in self.boxes:
                with self.source.at(self.program.places[name]):
                    self.codes[name] = self._values(name)
                self.splitter.known[name] = self.boxes[name].decode(self.codes[name])

    def together(self, group: Group, most: int, kept_inside: Collection[str] = ()) -> Columns:
        """The joint values of some automata, if no update would take `kept_inside` out of range."""
        box = Box([v for name in self.boxes if name in group for v in self.program.automata[name]])
        cases = self._split(group)
        codes = self._reachable(group, box, self._start(group, box), cases, most)
        columns = box.decode(codes)
        for case in (case for listed in cases.values() for case in listed) if kept_inside else ():
            if box.step(case, len(codes), columns).escapes.keys() & kept_inside:
                raise TooLarge("the search has left its trial ranges")
        return columns

    def _values(self, name: str) -> Codes:
        alone, box = frozenset([name]), self.boxes[name]
        cases = {branch: self.cases[branch, name] for branch in self._branches(alone)}
        found, failures = None, []
        for most in (TRIAL_STATES, limits.MODULE_STATES):
            for group in self._widening(alone):
                try:
                    if group == alone:
                        found = self._reachable(alone, box, self.starts[name], cases, most)
                    else:
                        found = box.encode(self.together(group, min(most, limits.LOCAL_STATES)))
                    if len(found) <= limits.LOCAL_STATES:  # else its neighbours may hold it smaller
                        return found
                except TooLarge as failure:
                    if group == alone:
                        failures.append(failure.with_traceback(None))
        if found is None:
            raise failures[-1]
        return found

    def _widening(self, group: Group) -> Iterator[Group]:
        """The group, then with those that may hold it back, then with all that may hold those."""
        yield group
        if (near := self._with_neighbours(group)) != group:
            yield near
            far = near
            while (wider := self._with_neighbours(far)) != far:
                far = wider
            if far != near:
                yield far

    def _with_neighbours(self, group: Group) -> Group:
        found = set(group)
        for joint in {joint for name in group for joint in self._choices[name]}:
            for branch in (branch for choice in joint.choices for branch in choice):
                read = (branch.guard, branch.rate, *branch.assignments.values())
                found.update(moved_by(self.program, branch), *(each.reads for each in read))
        return frozenset(found & self.boxes.keys())

    def _branches(self, group: Iterable[str]) -> list[Branch]:
        choices = (c for name in group for listed in self._choices[name].values() for c in listed)
        return list(dict.fromkeys(branch for choice in choices for branch in choice))

    def _split(self, group: Group) -> dict[Branch, list[Case]]:
        cases: dict[Branch, list[Case]] = {}
        branches = self._branches(sorted(group))
        most = self.splitter.allowance(branches, group)
        for branch in branches:
            try:
                cases[branch] = self.splitter.cases(branch, group, most)
            except Entangled as tangle:
                raise tangle.reworded(self.source.describe(branch.where, str(tangle))) from None
        return cases

    def _reachable(
        self, group: Group, box: Box, start: Codes, cases: dict[Branch, list[Case]], most: int
    ) -> Codes:
        by_joint: dict[Joint, dict[tuple[Branch, ...], None]] = defaultdict(dict)
        for name in sorted(group):
            for joint, choices in self._choices[name].items():
                by_joint[joint] |= dict.fromkeys(choices)
        moves = [
            [[case for branch in choice for case in cases[branch]] for choice in choices]
            for choices in dict.fromkeys(map(tuple, by_joint.values()))
        ]
        bounds = [bound for name in sorted(group) for bound in self._bounds[name]]
        graph = ValueGraph(box, moves, bounds)
        if group not in self._large:
            with suppress(TooLarge):
                return graph.reachable(start, TRIAL_STATES)
            self._large.add(group)
        if most <= TRIAL_STATES:
            raise TooLarge("a short search does not find all the values")
        may_exceed = box.size > most and not bounds
        if may_exceed and surely_exceeds(box.variables, box.decode(start[:1]), moves, most):
            check_size(most + 1, most)
        from .tape import searched  # only now, since it loads numba

        return searched(graph, start, most)

    def _start(self, group: Group, box: Box) -> Codes:
        if not self.program.has_init_block:
            return box.initial()
        with self.source.at(self.program.places[min(group)]):
            return box.satisfying([f for f in self.program.initial.factors() if f.reads <= group])

    @cached_property
    def _bounds(self) -> dict[str, list[Expression]]:
        """For each automaton: its share of a conserved sum is at most the whole at the start."""
        bounds = defaultdict(list)
        for weights in conserved_sums(self.program, self.joints):
            terms = defaultdict(list)
            for name, weight in weights.items():
                variable = self.program.variables[name]
                terms[variable.automaton].append(
                    min(weight, 2**53) * (variable.value - variable.low)
                )
            if len(terms) == 1 or not terms.keys() <= self.boxes.keys():
                continue
            shares = {name: apply("add", *terms[name]) for name in terms}
            total = sum(
                evaluate(share, self.boxes[n].decode(self.starts[n]), len(self.starts[n])).max()
                for n, share in shares.items()
            )
            if max(total, *weights.values()) < 2**53:  # beyond that, doubles are not exact
                for name, share in shares.items():
                    bounds[name].append(share <= total)
        return bounds
