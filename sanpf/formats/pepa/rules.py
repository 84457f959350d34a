"""Equations as rules: one activity each, from a level of one process to a level of another."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from sanpf.formats.common import limits
from sanpf.formats.common.parsing import Node, parts, unquoted
from sanpf.model.expressions import LEVEL, ONE, Apply, Constant, Expression, apply, as_condition
from sanpf.model.expressions.linear import CONSTANT, affine

from .scope import CHANCE, DRAWN, LAWS, SIGN, WEIGHT, Bound, PepaScope

_STOPS = ("stop", "Stop")
_COMPOSITE = ("cooperation", "hiding", "array", "titled")
_SWAPPED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq"}


class Index(NamedTuple):
    """The level `offset`; or if `relative`, the current level plus `offset`."""

    offset: int
    relative: bool = False


@dataclass(frozen=True, eq=False)
class Rule:
    """One activity. A process without an index has the level 0 only.

    Attributes
    ----------
    level
        The one level that it leaves, or None for all that meet the `conditions`.
    destination
        For a reset, the name of the law from which the level is drawn.
    action
        None for τ.
    passive
        None for a rate, `WEIGHT` for a relative weight, `CHANCE` for a probability.
    """

    process: str
    level: int | None
    conditions: list[Expression]
    target: str
    destination: Index | str
    action: str | None
    emits: str | None
    rate: Expression
    passive: Expression | None
    where: Node

    @property
    def enabled(self) -> Expression:
        """At which levels it applies."""
        return apply("and", *self.conditions, ONE if self.level is None else self.level == LEVEL)

    @property
    def span(self) -> tuple[float, float]:
        """Levels between which it applies, as far as its plain comparisons show."""
        if self.level is not None:
            return self.level, self.level
        spans = [plain_span(test) or (-math.inf, math.inf) for test in [ONE, *self.conditions]]
        return max(low for low, _ in spans), min(high for _, high in spans)


@dataclass
class Process:
    """All that the equations say of one name.

    Attributes
    ----------
    summands
        The names among its summands, with their conditions, until their rules are its own too.
    """

    indexed: bool
    integers: bool = False
    rules: list[Rule] = field(default_factory=list)
    summands: list[tuple[Node, list[Expression]]] = field(default_factory=list)


def plain_span(test: Expression) -> tuple[float, float] | None:
    """The first and last level at which a comparison of the level with a number holds."""
    if not isinstance(test, Apply) or test.operator not in _SWAPPED:
        return None
    operator, (left, right) = test.operator, test.operands
    if right is LEVEL:
        operator, left, right = _SWAPPED[operator], right, left
    if left is not LEVEL or right.reads or not math.isfinite(right.value):
        return None
    below, above = math.floor(right.value), math.ceil(right.value)
    low = {"gt": below + 1, "ge": above, "eq": above}.get(operator, -math.inf)
    return low, {"lt": above - 1, "le": below, "eq": below}.get(operator, math.inf)


class Processes:
    """The processes of a file, by name, in the order of their first equations.

    Attributes
    ----------
    processes
        The sequential ones. One that has no name in the file is called as ``P.3``.
    composites
        The terms of those that stand for a part of the system.
    """

    def __init__(self, scope: PepaScope, file: Node) -> None:
        self.scope, self.source = scope, scope.source
        self.processes: dict[str, Process] = {}
        self._terms: dict[int, str] = {}
        self._copied = 0
        equations = parts(file, "equation")
        if not equations:
            raise self.source.error(0, "the file has no equation, such as P = (a, 1).Q;")
        self.composites = self._composites(equations)
        equations = [each for each in equations if _head(each) not in self.composites]
        for head, _, conditions in (equation.children for equation in equations):
            name, index = head.children
            self.processes.setdefault(str(unquoted(name)), Process(index is not None))
            self.processes[self.name(head)].integers |= any(
                self._all_integers(member) for member in parts(conditions, "member")
            )
        for head, body, conditions in (equation.children for equation in equations):
            self._define(self.name(head), head.children[1], body, conditions.children, conditions)
        for name in list(self.processes):
            self._take_summands(name, [])
        self._warn_of_repeats(equations)

    def name(self, reference: Node) -> str:
        """The sequential process that a reference names."""
        name, index = unquoted(reference.children[0]), reference.children[1]
        if name in self.composites:
            raise self._not_sequential(reference, f"'{name}'")
        if name in _STOPS:
            self.processes.setdefault(str(name), Process(indexed=False))
        if name not in self.processes:
            raise self.source.unknown("process", name, [*self.processes, *self.composites])
        if self.processes[name].indexed != (index is not None):
            needs = f"an index, as in {name}[0]" if index is None else "no index"
            raise self.source.error(name, f"by its first equation, '{name}' takes {needs}")
        return str(name)

    def unnamed(self, term: Node) -> str:
        """The process for a prefix or a choice that stands in the system itself."""
        if id(term) not in self._terms:
            known = len(self.processes)
            self._terms[id(term)] = self._between("system")
            self._define(self._terms[id(term)], None, term, [], term)
            for name in list(self.processes)[known:]:
                self._take_summands(name, [])
        return self._terms[id(term)]

    def index(self, tree: Node, bound: Bound) -> Index:
        """Read what stands between square brackets."""
        form = {} if tree is None else affine(_frozen(self.scope.plain(tree, bound)))
        offset, slope = form.pop(CONSTANT, 0.0), form.pop(LEVEL.digest, 0.0)
        if form or slope not in (0, 1) or not offset.is_integer():
            fault = "an index is a whole number, or the index variable plus a whole number"
            raise self.source.error(tree, f"{fault}; for other targets, write several equations")
        if abs(offset) >= limits.LOCAL_STATES:
            raise self.source.error(tree, f"an index must be below {limits.LOCAL_STATES:,}")
        return Index(int(offset), bool(slope))

    def _warn_of_repeats(self, equations: list[Node]) -> None:
        """An index or a condition gives a reason for several equations; else it may be a slip."""
        first: dict[str, Node] = {}
        for equation in equations:
            head, _, conditions = equation.children
            name = _head(equation)
            is_plain = head.children[1] is None and not conditions.children
            if is_plain and first.setdefault(name, head) is not head:
                self.source.warn(
                    head,
                    f"'{name}' is already defined, at {self.source.place(first[name])}, which the "
                    "PEPA Eclipse Plug-in refuses; sanpf adds the two up, so join them with + or "
                    "rename one",
                )

    def _all_integers(self, member: Node) -> bool:
        if len(member.children) == 3:
            return False
        domain = member.children[1]
        if domain != "ℤ" and domain.children != ["Z"]:
            raise self.source.error(domain, "expected Z, or a span such as 0..9")
        return True

    def _variable(self, tree: Node, bound: Bound) -> str | None:
        """The first name in an index that has no meaning yet."""
        for found in tree.iter_subtrees_topdown() if tree is not None else ():
            name = unquoted(found.children[0]) if found.data == "name" else None
            if name and name not in self.scope.constants and name not in bound:
                return str(name)
        return None

    def _composites(self, equations: list[Node]) -> dict[str, Node]:
        aliases: dict[str, list[Node]] = defaultdict(list)
        found = []
        for equation in (each for each in equations if each.children[0].children[1] is None):
            body = equation.children[1]
            if body.data in _COMPOSITE or (body.data == "process" and body.children[1] is not None):
                found.append(equation)
            elif body.data == "process":
                aliases[unquoted(body.children[0])].append(equation)
        counts = Counter(map(_head, equations))
        for equation in found:
            if counts[_head(equation)] > 1 or equation.children[2].children:
                fault = "is a part of the system, so it has one equation and no condition"
                raise self.source.error(equation, f"'{_head(equation)}' {fault}")
            found += aliases.pop(_head(equation), [])
        return {_head(equation): equation.children[1] for equation in found}

    def _not_sequential(self, where: Node, what: str) -> Exception:
        fault = "is a part of the system, so it cannot follow an activity or be a summand"
        return self.source.error(where, f"{what} {fault}; the components are fixed at the start")

    def _between(self, owner: str) -> str:
        name = f"{owner}.{len(self.processes)}"
        while name in self.processes:
            name += "'"
        self.processes[name] = Process(indexed=False)
        return name

    def _define(
        self, process: str, written: Node, body: Node, conditions: list[Node], where: Node
    ) -> None:
        """Add the summands of a term to a process, whose index is `written`."""
        variable = self._variable(written, {})
        offset, relative = self.index(written, {variable: LEVEL} if variable else {})
        bound = {variable: LEVEL - offset if offset else LEVEL} if variable else {}
        if variable and not relative:
            raise self.source.error(written, f"write this index as {variable} plus a number")
        if offset < 0 and not (relative or self.processes[process].integers):
            raise self.source.error(written, f"for a negative index, '{process}' needs n in Z")
        natural = relative and offset > 0 and not self.processes[process].integers
        for summand in self._summands(body):
            if summand.data == "process":
                if written is not None or summand.children[1] is not None:
                    fault = "with an index, each summand must start with an activity"
                    raise self.source.error(summand, fault)
                tests = [test for tree in conditions for test in self._tests(tree, {})]
                self.processes[process].summands.append((summand, tests))
                continue
            first, *later, target = summand.children
            named = target.data == "process"
            drawn = self._variable(target.children[1], bound) if named else None
            names = {**bound, drawn: DRAWN} if drawn and self._draws(first) else bound
            tests = [test for tree in conditions for test in self._tests(tree, names)]
            rule = self._activity(process, first, names)
            rule = replace(
                rule,
                level=None if relative else offset,
                conditions=[offset <= LEVEL] * natural + self._on_level(tests, rule, where),
            )
            for step in [*later, *[target] * (not named)]:
                if written is not None or isinstance(rule.destination, str):
                    fault = "in an indexed equation, each activity must lead to a named process"
                    raise self.source.error(step, fault)
                between = self._between(process)
                self.processes[rule.process].rules.append(replace(rule, target=between))
                if step is target:
                    self._define(between, None, target, [], target)
                else:
                    rule = self._activity(between, step, {})
            if named:
                self.processes[rule.process].rules.append(self._aimed(rule, target, names))

    def _summands(self, term: Node) -> Iterator[Node]:
        if term.data in _COMPOSITE:
            raise self._not_sequential(term, "this")
        if term.data == "choice":
            for child in term.children:
                yield from self._summands(child)
        elif term.data != "process" or term.children != ["stop", None]:
            yield term

    def _take_summands(self, name: str, pending: list[str]) -> None:
        process = self.processes[name]
        for reference, tests in process.summands:
            other, path = self.name(reference), [*pending, name]
            if other in path:
                cycle = " -> ".join([*path[path.index(other) :], other])
                fault = f"'{other}' is its own summand, with no activity before it: {cycle}"
                raise self.source.error(reference, fault)
            self._take_summands(other, path)
            rules = self.processes[other].rules
            self._copied += len(rules)
            if self._copied > limits.EVENTS:
                fault = f"written out, the summands pass the limit of {limits.EVENTS:,} activities"
                raise self.source.error(reference, fault)
            process.rules += (
                replace(rule, process=name, conditions=rule.conditions + tests) for rule in rules
            )
        process.summands = []

    def _draws(self, activity: Node) -> bool:
        return any(call.children[0] in LAWS for call in activity.find_data("call"))

    def _tests(self, tree: Node, bound: Bound) -> list[Expression]:
        if tree.data != "member":
            return _frozen(as_condition(self.scope.plain(tree, bound))).factors()
        value = self.scope.plain(tree.children[0], bound)
        if self._all_integers(tree):
            return []
        low, high = (_frozen(self.scope.plain(end, bound)) for end in tree.children[1:])
        return [value >= low, value <= high]

    def _on_level(self, tests: list[Expression], rule: Rule, where: Node) -> list[Expression]:
        """Without those on a reset's drawn index, which may only repeat what its law says."""
        whole = [DRAWN >= 0] if rule.destination == "pi" else [DRAWN > 0, DRAWN >= 1]
        for test in tests:
            if DRAWN.reads <= test.reads and test.digest not in [each.digest for each in whole]:
                mend = "pi(i) is for i >= 0, and busy(i) for i > 0"
                raise self.source.error(where, f"a reset draws from a whole law: {mend}")
        return [test for test in tests if not DRAWN.reads <= test.reads]

    def _activity(self, process: str, tree: Node, bound: Bound) -> Rule:
        first, second, written = tree.children
        action, emits = action_name(first), second and action_name(second)
        rate = self.scope.read(written, bound)
        factors = rate.factors() if SIGN in rate.reads else [rate]
        signs = [factor for factor in factors if factor.reads & {SIGN, DRAWN.automaton}]
        passive = [sign for sign in signs if sign is WEIGHT or sign is CHANCE]
        laws = [name for sign in signs for name in LAWS if sign is LAWS[name]]
        if len(passive) > 1 or len(laws) > 1 or len(passive) + len(laws) < len(signs):
            raise self.source.error(written, "a passive rate is T, weight * T or T[chance]")
        if second is not None and not (passive and emits):
            raise self.source.error(tree, "only a passive action propagates, as in (a -> b, T)")
        if passive and action is None:
            raise self.source.error(tree, "tau is local, so it needs a rate and not T")
        rate = apply("mul", *(factor for factor in factors if SIGN not in factor.reads))
        if not rate.reads and not 0 <= rate.value < math.inf:
            fault = f"this is {rate.value:g}; it must be finite and not negative"
            raise self.source.error(written, fault)
        kind = (CHANCE if laws else passive[0]) if passive else None
        destination = laws[0] if laws else Index(0)
        return Rule(process, 0, [], process, destination, action, emits, rate, kind, tree)

    def _aimed(self, rule: Rule, target: Node, bound: Bound) -> Rule:
        name, written = self.name(target), target.children[1]
        if isinstance(rule.destination, Index):
            return replace(rule, target=name, destination=self.index(written, bound))
        if rule.level != 0 or name != rule.process or self.scope.plain(written, bound) is not DRAWN:
            raise self.source.error(rule.where, "a reset is written P[0] = (a, T[pi(i)]).P[i]")
        return rule


def _head(equation: Node) -> str:
    return str(unquoted(equation.children[0].children[0]))


def action_name(tree: Node) -> str | None:
    """An action's name; None for τ."""
    return None if tree.children[0] in ("tau", "τ") else str(unquoted(tree.children[0]))


def _frozen(expression: Expression) -> Expression:
    """With numbers for its parameters, which shape the states and so can no longer be changed."""
    return expression.substitute(lambda leaf: None if leaf.reads else Constant(float(leaf)))
