"""A branch as one automaton sees it.

A move in a Kronecker factor has a fixed target. So an update that reads other automata is split
into cases, one for each combination of values that it may read, and each case holds only under
the condition that those values are the current ones. If those are too many, there is a case for
each value that it may set instead.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sanpf.errors import TooLarge
from sanpf.formats.common import limits
from sanpf.model.expressions import ONE, Apply, Constant, Expression, Variable, apply
from sanpf.model.expressions.operators import OPERATORS

from .program import Branch, Declared
from .spans import linear_parts

Group = frozenset[str]
"""The names of automata that are searched as one."""
Columns = Mapping[str, NDArray[Any]]
Values = NDArray[np.float64]

_MOST_COMBINED = 1_000_000
"""Values. Arrays of this length are combined in milliseconds."""
_MOST_TRIED = 128
"""Combinations of foreign values. Each becomes a term, so more would cost more than they save."""
_MANY = 4000
"""Valuations. With fewer, evaluating a whole condition costs less than more calls would."""
_MOST_RELAXED = 16
"""Cases of one update that are each relaxed. More share the work, and may keep more values."""


class Entangled(TooLarge):
    """The automata of a `group` read so much of each other that they need too many terms."""

    def __init__(self, message: str, group: Group) -> None:
        super().__init__(message)
        self.group = group


class Case(NamedTuple):
    """Part of a branch, whose assignments read only the automaton that they change.

    Attributes
    ----------
    own
        A condition on that automaton alone, without which the case cannot fire.
    foreign
        The rest of its condition, as factors that read other automata.
    guards
        The factors of its guard that read that automaton alone. They are part of `own`.
    """

    own: Expression
    guards: list[Expression]
    foreign: list[Expression]
    rate: Expression
    assignments: dict[str, Expression]

    def sources(self, columns: Columns, count: int) -> NDArray[np.intp]:
        """Which of so many valuations meet `own`. If many, each factor is tried on what is left."""
        rows: Any = slice(None)
        found = np.arange(count)
        for factor in self.own.factors() if count > _MANY else [self.own]:
            holds = factor.evaluate(lambda read: columns[read.field][rows]) != 0  # noqa: B023
            if not holds.all():
                rows = found = found[np.broadcast_to(holds, len(found))]
        return found


class Splitter:
    """Splits branches into cases, using what is `known` so far of each automaton's values."""

    def __init__(self, variables: Mapping[str, Declared]) -> None:
        self.variables = variables
        self.known: dict[str, Columns] = {}
        self._taken: dict[bytes, Values] = {}

    def allowance(self, branches: list[Branch], group: Group) -> int:
        """The most cases for each of these branches: few, if together they would have too many.

        Merging sooner would rename the automata of existing files, and reorder their states.
        """
        total = 0
        for branch in branches:
            inputs = _foreign_parts(self._assignments(branch, group).values(), group)
            if inputs and (options := self._options(inputs, limits.CASES)):
                total += math.prod(map(len, options))
        return limits.CASES if total <= 2 * limits.CASES else _MOST_TRIED

    def _assignments(self, branch: Branch, group: Group) -> dict[str, Expression]:
        return {
            name: _grouped(value, group)
            for name, value in branch.assignments.items()
            if self.variables[name].automaton in group
        }

    def cases(self, branch: Branch, group: Group, most: int) -> list[Case]:
        """The cases of a branch in its module's automaton, or in that of a global that it sets."""
        rate = branch.rate if branch.home in group else ONE
        assignments = self._assignments(branch, group)
        cases = []
        for guard, values in self._as_steps(branch.guard, assignments, group):
            inputs = _foreign_parts(values.values(), group)
            combinations = self._combinations(inputs, most)
            if combinations is None:
                for test, outcome in self._outcomes(values, group):
                    cases.append(self._case([guard, test], rate, outcome, group))
                continue
            shared = None
            if len(combinations) > _MOST_RELAXED:
                few = len(combinations) <= _MOST_TRIED
                shared = self._case([guard], ONE, {}, group).own if few else ONE
            for fixed in combinations:
                tests = [_equals(inputs[key], value) for key, value in fixed.items()]
                set_ = {name: _fixing(value, fixed) for name, value in values.items()}
                tests.insert(0, _fixing(guard, fixed))
                cases.append(self._case(tests, _fixing(rate, fixed), set_, group, shared))
        return [case for case in cases if self.possible(case)]

    def _case(
        self,
        tests: list[Expression],
        rate: Expression,
        assignments: dict[str, Expression],
        group: Group,
        relaxed: Expression | None = None,
    ) -> Case:
        factors = [factor for test in tests for factor in test.factors()]
        guards = [factor for factor in factors if factor.reads <= group]
        foreign = [factor for factor in factors if not factor.reads <= group]
        own = guards + [factor != 0 for factor in rate.factors() if factor.reads <= group]
        if relaxed is None:
            own += [self._relaxed(factor, group) for factor in foreign if factor.reads & group]
        first = ONE if relaxed is None else relaxed
        return Case(apply("and", first, *own), guards, foreign, rate, assignments)

    def _as_steps(
        self, guard: Expression, assignments: dict[str, Expression], group: Group
    ) -> Iterator[tuple[Expression, dict[str, Expression]]]:
        """An unbounded variable is alone in its automaton, which can only shift and jump."""
        name = next(iter(assignments), None)
        if name is None or self.variables[name].finite:
            yield guard, assignments
            return
        variable = self.variables[name].value
        for condition, value, step in linear_parts(assignments[name], variable):
            if step is None and value.reads & group:
                raise _no_step(name, group)
            test = guard if condition is ONE else guard & condition
            yield test, {name: value if step is None else Apply("add", (variable, step))}

    def _outcomes(
        self, assignments: dict[str, Expression], group: Group
    ) -> Iterator[tuple[Expression, dict[str, Expression]]]:
        """Each choice of new values, one out of range included, and the condition for it."""
        reading = {name: value for name, value in assignments.items() if value.reads - group}
        declared = [self.variables[name] for name in reading]
        if not declared[0].finite:
            raise _no_step(declared[0].name, group)
        if math.prod(v.high - v.low + 2 for v in declared) > _MOST_TRIED:
            raise Entangled(
                "this update copies too many values of an unbounded int; give that a range",
                group.union(*(value.reads for value in reading.values())),
            )
        options = []
        for variable, value in zip(declared, reading.values(), strict=True):
            inside = (value >= variable.low) & (value <= variable.high)
            options.append([(value == k, k) for k in range(variable.low, variable.high + 1)])
            options[-1].append((~inside, variable.high + 1))
        for choice in itertools.product(*options):
            chosen = {name: Constant(k) for name, (_, k) in zip(reading, choice, strict=True)}
            yield apply("and", *(test for test, _ in choice)), {**assignments, **chosen}

    def possible(self, case: Case) -> bool:
        """False if some other automaton is known never to meet the case's condition."""
        by_automaton = defaultdict(list)
        for factor in case.foreign:
            if len(factor.reads) == 1 and factor.reads <= self.known.keys():
                by_automaton[factor.reads].append(factor)
        return all(self._evaluate(apply("and", *each)).any() for each in by_automaton.values())

    def _relaxed(self, condition: Expression, group: Group) -> Expression:
        """Where the condition holds for some values of the other automata."""
        grouped = _grouped(condition, group)
        combinations = self._combinations(_foreign_parts([grouped], group), _MOST_TRIED)
        if combinations is None:
            return ONE
        return apply("or", *(_fixing(grouped, fixed) for fixed in combinations))

    def _combinations(
        self, inputs: Mapping[bytes, Expression], most: int
    ) -> list[dict[bytes, Constant]] | None:
        options = self._options(inputs, most)
        if options is None:
            return None
        choices = itertools.product(*([Constant(value) for value in each] for each in options))
        return [dict(zip(inputs, choice, strict=True)) for choice in choices]

    def _options(self, inputs: Mapping[bytes, Expression], most: int) -> list[Values] | None:
        options: list[Values] = []
        for part in inputs.values():
            values = self._values(part, {})
            if values is None or len(values) * math.prod(map(len, options)) > most:
                return None
            options.append(values)
        return options

    def _values(self, node: Expression, done: dict[int, Values | None]) -> Values | None:
        """All the values that an expression may take, and perhaps more; None if too many."""
        if id(node) in done:
            return done[id(node)]
        values: Values | None = None
        if len(node.reads) <= 1 and node.reads <= self.known.keys():
            if node.digest not in self._taken:
                self._taken[node.digest] = np.unique(self._evaluate(node))
            values = self._taken[node.digest]
        elif isinstance(node, Variable):
            declared = self.variables.get(node.field)  # an unbounded one has no field
            if declared and declared.high - declared.low < _MOST_COMBINED:
                values = np.arange(declared.low, declared.high + 1.0)
        elif isinstance(node, Apply) and OPERATORS[node.operator].condition:
            values = np.array([0.0, 1.0])
        elif isinstance(node, Apply):
            operator = OPERATORS[node.operator]
            operands = [self._values(operand, done) for operand in node.operands]
            if operator.associative:
                values = reduce(lambda a, b: _combine(operator.function, [a, b]), operands)
            else:
                values = _combine(operator.function, operands)
        done[id(node)] = values
        return values

    def _evaluate(self, node: Expression) -> Values:
        return node.evaluate(lambda variable: self.known[variable.automaton][variable.field])


def _no_step(name: str, group: Group) -> Entangled:
    return Entangled(
        f"sanpf finds no bound on '{name}', so an update may only add a bounded amount to it, or "
        "set it to a bounded value; give it a range, such as [0..1000]",
        group,
    )


def _combine(function: Any, operands: list[Any]) -> Values | None:
    if any(values is None for values in operands):
        return None
    if math.prod(map(len, operands)) > _MOST_COMBINED:
        return None
    # Many modules read one long sum, each without its own term, so the same steps recur.
    is_short = math.prod(map(len, operands)) <= _MANY
    return (_remembered if is_short else _image)(function, *(each.tobytes() for each in operands))


def _image(function: Any, *operands: bytes) -> Values:
    with np.errstate(all="ignore"):
        return np.unique(function(*np.ix_(*map(np.frombuffer, operands)))).astype(np.float64)


_remembered = lru_cache(_MOST_TRIED)(_image)


def _equals(part: Expression, value: Constant) -> Expression:
    return apply("ne", part, part) if math.isnan(value.value) else part == value


def _is_foreign(node: Expression, group: Group) -> bool:
    return bool(node.reads) and not node.reads & group


def _grouped(expression: Expression, group: Group) -> Expression:
    """The same with the foreign operands of each conjunction, minimum and the like made one."""

    def visit(node: Expression, operands: list[Expression]) -> Expression:
        if not isinstance(node, Apply) or not node.reads & group or node.reads <= group:
            return node
        foreign = [operand for operand in operands if _is_foreign(operand, group)]
        if len(foreign) > 1 and _regroups_exactly(node):
            operands = [operand for operand in operands if not _is_foreign(operand, group)]
            operands.append(Apply(node.operator, tuple(foreign)))
        return Apply(node.operator, tuple(operands))

    return expression.fold(visit)


def _regroups_exactly(node: Apply) -> bool:
    """Sums and products of fractions are left in their order, as rounding depends on it."""
    if node.operator not in ("add", "mul"):
        return OPERATORS[node.operator].associative
    return not any(
        getattr(part, "operator", "") in ("div", "log", "pow")
        or (isinstance(part, Constant) and not part.value.is_integer())
        for part in node.nodes()
    )


def _foreign_parts(expressions: Iterable[Expression], group: Group) -> dict[bytes, Expression]:
    """The largest parts that read only other automata, by digest."""
    found = []
    for expression in expressions:
        if _is_foreign(expression, group):
            found.append(expression)
        for node in expression.nodes():
            if node.reads & group:
                found += [part for part in node.operands if _is_foreign(part, group)]
    return {part.digest: part for part in found}


def _fixing(expression: Expression, fixed: Mapping[bytes, Constant]) -> Expression:
    """The expression with some of its parts replaced by their values."""

    def visit(node: Expression, operands: list[Expression]) -> Expression:
        if node.reads and node.digest in fixed:
            return fixed[node.digest]
        return apply(node.operator, *operands) if isinstance(node, Apply) else node

    return expression.fold(visit, lambda node: node.digest in fixed) if fixed else expression
