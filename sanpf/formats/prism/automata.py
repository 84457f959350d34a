"""Modules and global variables as automata, and actions as events.

Automata that read so much of each other that an action would need too many Kronecker terms are
merged into one, whose states are the joint values that they reach.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array

from sanpf.errors import Message, TooLarge
from sanpf.formats.common import limits
from sanpf.formats.common.parsing import parts
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import ONE, ZERO, Apply, Constant, Expression, Lookup, Variable, apply
from sanpf.model.expressions.operators import multiply
from sanpf.model.model import Model
from sanpf.model.moves import Moves, Scaled
from sanpf.model.patterns import Jump, Matrix, Shift, Update
from sanpf.model.states import INTEGERS, NATURALS, StateSpace
from sanpf.model.synchronisations import Event

from .cases import Case, Entangled
from .codes import Codes, Indices, finder
from .composition import Joint, action_names, compose, moved_by
from .exploration import Explorer
from .integers import with_ranges
from .program import UNLABELLED, Branch, Program
from .spans import Span
from .valuations import paired, starting_span
from .vanishing import freeze_vanishing

_MOST_LABELLED = 10_000
"""Naming a start state lists all of its automaton's labels; past this, a condition is quicker."""


class _Firing(NamedTuple):
    """Moves of a finite automaton from some states, by position; perhaps those of one `case`."""

    coefficient: Expression
    sources: Indices
    changes: Codes
    weights: Any
    case: Case | None = None


def translated(program: Program) -> NetworkBuilder:
    """The program as a network, with as few automata merged as will do."""
    declared, thorough = program, False
    program = with_ranges(declared)
    while True:
        try:
            return NetworkBuilder(program)
        except Entangled as tangle:
            finite = [n for n in tangle.group if all(v.finite for v in program.automata[n])]
            if len(finite) >= 2:
                program = program.rearranged(merged=finite)
            elif not thorough:  # an infinite automaton will not do, but the int may yet be finite
                program, thorough = with_ranges(declared, thorough=True), True
            else:
                raise TooLarge(str(tangle)).at(tangle) from None


class NetworkBuilder:
    """A program as a network.

    Attributes
    ----------
    model
        The network, without results.
    joints
        Every way in which commands fire together.
    events
        The names of each action's events. A hidden action has none.
    values
        For each finite automaton, its variables in each of its states.
    start_values
        By digest, each variable's value in the initial state; None if there may be several.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.source = program, program.source
        actions = compose(program)
        self.joints = [joint for joints in actions.values() for joint in joints]
        named = [UNLABELLED, *sorted(action_names(program))]
        self.events: dict[str, list[str]] = {action: [] for action in named}
        self._explorer = Explorer(program, self.joints)
        self._forbidden: dict[str, Expression] = {}
        self.start_values = self._only_start()
        self._explorer.search()
        self.values = self._explorer.splitter.known
        branches = dict.fromkeys(branch for branch, _ in self._explorer.cases)
        freeze_vanishing((branch.rate for branch in branches), self.values)
        self._finders = {name: finder(codes) for name, codes in self._explorer.codes.items()}
        self.model = self._assemble()

    def _only_start(self) -> dict[bytes, Expression] | None:
        program = self.program
        values: dict[str, Span] = {}
        for name, starts in self._explorer.starts.items():
            columns = self._explorer.boxes[name].decode(starts)
            values |= {each: (column.min(), column.max()) for each, column in columns.items()}
        for name, variable in program.variables.items():
            if name not in values and program.has_init_block:
                tests = [f for f in program.initial.factors() if f.reads == variable.value.reads]
                values[name] = starting_span(
                    variable, apply("and", ONE, *tests), {"@value": variable}
                )
            values.setdefault(name, (variable.initial, variable.initial))
        if all(low == high for low, high in values.values()):
            return {v.value.digest: Constant(values[n][0]) for n, v in program.variables.items()}
        self.source.warn(
            program.only("init"),
            "where several states meet this condition, each is equally likely at time 0; "
            "a value is their mean, beside PRISM's range, and a threshold must hold in each",
        )
        return None

    def _assemble(self) -> Model:
        counted = any(
            earning.children[0] is not None and earning.children[0].children[0] is None
            for structure in parts(self.program.tree, "rewards")
            for earning in parts(structure, "earning")
        )
        local: dict[str, Moves] = defaultdict(Moves)
        joined = defaultdict(list)
        for joint in self.joints:
            moves = self._moves(joint)
            if joint.action == UNLABELLED and len(moves) == 1 and not counted:
                local[next(iter(moves))] += next(iter(moves.values()))
            else:
                joined[joint.action].append(moves)
        automata = {
            name: Automaton(name, local[name], self._space(name)) for name in self.program.automata
        }
        events = []
        for action, listed in joined.items():
            for number, moves in enumerate(listed, start=1):
                name = (action or "[]") + (f"#{number}" if len(listed) > 1 else "")
                self.events[action].append(name)
                events.append(Event(name, 1, {automata[each]: moves[each] for each in moves}))
        return Model(automata.values(), events, self._initial(), forbidden=self._forbidden)

    def _initial(self) -> Any:
        sizes = map(len, self._explorer.codes.values())
        if self.program.has_init_block or max(sizes, default=0) > _MOST_LABELLED:
            return self.program.initial
        return {
            name: tuple(v.initial for v in listed) if listed[0].finite else listed[0].initial
            for name, listed in self.program.automata.items()
            if listed
        }

    def _space(self, name: str) -> StateSpace:
        if name not in self._explorer.boxes:
            return NATURALS if self.program.automata[name][0].low >= 0 else INTEGERS
        columns = self.values[name]
        typed = {
            v.name: columns[v.name].astype(bool) if v.boolean else columns[v.name]
            for v in self.program.automata[name]
        }
        return StateSpace.of_variables(typed) if typed else StateSpace.of(1)

    def _moves(self, joint: Joint) -> dict[str, Moves]:
        """Each automaton's part. Modules that share an automaton move it together."""
        moves: dict[str, Moves] = {}
        stages: dict[str, list[list[_Firing]]] = defaultdict(list)
        for choice in joint.choices:
            for name in moved_by(self.program, choice[0]):
                moves[name] = Moves()
                if name in self._explorer.boxes:
                    stages[name].append([f for b in choice for f in self._firings(joint, b, name)])
                else:
                    moves[name] = Moves(tuple(t for b in choice for t in self._steps(b, name)))
        _check_terms(joint, stages)
        for name, listed in stages.items():
            firings = listed[0] if len(listed) == 1 else self._at_once(name, listed)
            moves[name] = Moves(tuple(term for f in firings for term in self._matrix(name, f)))
        return moves

    def _cases(self, branch: Branch, name: str) -> Iterator[Case]:
        return filter(self._explorer.splitter.possible, self._explorer.cases[branch, name])

    def _firings(self, joint: Joint, branch: Branch, name: str) -> Iterator[_Firing]:
        codes, columns = self._explorer.codes[name], self.values[name]
        for case in self._cases(branch, name):
            step = self._explorer.boxes[name].step(case, len(codes), columns)
            for variable, sources in step.escapes.items():
                here = Lookup(np.bincount(sources, minlength=len(codes)), Variable(name, "@level"))
                fires = apply("and", here, *case.foreign, branch.rate, joint.enabled(branch))
                self._forbid(branch, variable, fires)
            if len(step.sources):
                self._check_rate(branch)
                weights = np.ones(len(step.sources))
                yield _Firing(_coefficient(case, name), step.sources, step.changes, weights, case)

    def _steps(self, branch: Branch, name: str) -> Iterator[Scaled]:
        """The moves of an infinite automaton."""
        (variable,) = self.program.automata[name]
        for case in self._cases(branch, name):
            if any(not guard.reads and not guard.value for guard in case.guards):
                continue
            self._check_rate(branch)
            value = case.assignments.get(variable.name, variable.value)
            level = value.substitute(lambda leaf: ZERO if leaf.reads else None).value
            coefficient = _coefficient(case._replace(foreign=case.guards + case.foreign), name)
            if not level.is_integer():
                self._forbid(branch, variable.name, coefficient != 0)
            elif value.reads or level >= variable.low:
                yield Scaled(coefficient, (Shift if value.reads else Jump)(int(level)))

    def _check_rate(self, branch: Branch) -> None:
        if not branch.rate.reads and not 0 <= branch.rate.value < math.inf:
            fault = f"the rate is {branch.rate.value:g}; it must be finite and not negative"
            raise self.source.error(branch.where, fault)

    def _at_once(self, name: str, stages: list[list[_Firing]]) -> list[_Firing]:
        """One firing of each stage at once. What they read of the automaton becomes weights."""
        codes = self._explorer.codes[name]
        joined = [_Firing(ONE, np.arange(len(codes)), np.zeros_like(codes), np.ones(len(codes)))]
        for stage in stages:
            earlier, joined = joined, []
            for one, other in itertools.product(earlier, self._weighed(name, stage)):
                first, second = paired(one.sources, other.sources)
                if len(first):
                    weights = multiply(one.weights[first], other.weights[second])
                    ends = one.sources[first], one.changes[first] + other.changes[second]
                    joined.append(_Firing(one.coefficient * other.coefficient, *ends, weights))
        return joined

    def _weighed(self, name: str, firings: list[_Firing]) -> Iterator[_Firing]:
        window = self._space(name).window()
        for foreign, alike in _by_foreign_factors(name, firings):
            weights = []
            for firing in alike:
                own = (f for f in firing.coefficient.factors() if f.reads <= {name})
                weights.append(window.evaluate(apply("mul", *own))[firing.sources])
            sources = np.concatenate([firing.sources for firing in alike])
            changes = np.concatenate([firing.changes for firing in alike])
            yield _Firing(apply("mul", *foreign), sources, changes, np.concatenate(weights))

    def _matrix(self, name: str, firing: _Firing) -> Iterator[Scaled]:
        codes = self._explorer.codes[name]
        targets = self._finders[name](codes[firing.sources] + firing.changes)
        # A target that the search did not keep is one that the other automata rule out.
        kept, sound = targets >= 0, (firing.weights >= 0) & (firing.weights < math.inf)
        for chosen in (kept & sound, kept & ~sound):  # a sum could hide a faulty weight
            if chosen.any():
                entries = firing.weights[chosen], (firing.sources[chosen], targets[chosen])
                matrix, case = coo_array(entries, (len(codes),) * 2), firing.case
                if case and chosen.all():
                    yield Scaled(firing.coefficient, Update(matrix, case.own, case.assignments))
                else:
                    yield Scaled(firing.coefficient, Matrix(matrix))

    def _forbid(self, branch: Branch, name: str, fires: Expression) -> None:
        variable, place = self.program.variables[name], self.source.place(branch.where)
        message = Message(
            f"{place}: this update takes '{name}' out of its range "
            f"[{variable.low}..{variable.high}] (tighten the guard, or widen the range)",
            place,
        )
        earlier = self._forbidden.get(message)
        self._forbidden[message] = fires if earlier is None else earlier | fires


def _by_foreign_factors(
    name: str, firings: list[_Firing]
) -> list[tuple[list[Expression], list[_Firing]]]:
    found: dict[tuple[bytes, ...], tuple[list[Expression], list[_Firing]]] = {}
    for firing in firings:
        foreign = [f for f in firing.coefficient.factors() if not f.reads <= {name}]
        key = tuple(sorted(factor.digest for factor in foreign))
        found.setdefault(key, (foreign, []))[1].append(firing)
    return list(found.values())


def _check_terms(joint: Joint, stages: dict[str, list[list[_Firing]]]) -> None:
    """An event needs a term for each choice of what its modules read elsewhere."""
    every = [(name, stage) for name, listed in stages.items() for stage in listed]
    if math.prod(len(stage) for _, stage in every) <= limits.TERMS:
        return
    count, group = 1, set[str]()
    for name, stage in every:
        options = _by_foreign_factors(name, stage)
        count *= len(options)
        if len(options) > 1:
            group.update([name], *(factor.reads for foreign, _ in options for factor in foreign))
    if count > limits.TERMS:
        fault = f"action '{joint.action}' reads unbounded variables in over {limits.TERMS:,} ways"
        raise Entangled(f"{fault}, which is the limit; give them ranges", frozenset(group))


def _coefficient(case: Case, automaton: str) -> Expression:
    factors = list(case.foreign)
    for factor in case.rate.factors():
        # With its constant apart, a function is the same at every point of a sweep over rates.
        quotient = isinstance(factor, Apply) and factor.operator == "div" and len(factor.reads) > 1
        if quotient and not factor.operands[0].reads:
            factors += [factor.operands[0], 1 / factor.operands[1]]
        else:
            factors.append(factor)
    coefficient = apply("mul", *factors)
    if not coefficient.reads and not 0 <= coefficient.value < math.inf:
        # Naming the automaton defers the fault until the state is known to be reachable.
        return coefficient * (Variable(automaton, "@level") >= 0)
    return coefficient
