"""PRISM property files as queries."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import replace
from typing import TypeGuard

from sanpf.errors import Message
from sanpf.formats.common.constants import Constants
from sanpf.formats.common.definitions import Definitions
from sanpf.formats.common.parsing import Node, parts, unquoted
from sanpf.formats.common.source import FileError, SourceText
from sanpf.model.expressions import (
    ONE,
    ZERO,
    Constant,
    Expression,
    Parameter,
    apply,
    as_condition,
    where,
)
from sanpf.model.queries import (
    Accumulated,
    Derived,
    Filter,
    Instant,
    LongRun,
    Next,
    Operand,
    OverStates,
    Possible,
    Query,
    Reward,
    RewardUntil,
    SomePath,
    Unanswerable,
    Until,
    complement,
)
from sanpf.results.derived import has_steps

from .grammar import PROPERTIES
from .rewards import BUILT_IN_LABELS, LabelsAndRewards
from .scope import BOOL, DOUBLE, INT, RELATIONS, MissingConstant, PrismScope, Typed

_LTL = "LTL, in which a temporal operator stands within another formula"
_FILTERS = {
    **dict.fromkeys(["min", "max", "sum", "range"], (DOUBLE, None)),
    **dict.fromkeys(["first", "state", "print", "printall", "store"], (None, None)),
    **dict.fromkeys(["argmin", "argmax"], (DOUBLE, BOOL)),
    **dict.fromkeys(["forall", "exists"], (BOOL, BOOL)),
    "avg": (DOUBLE, DOUBLE),
    "count": (BOOL, INT),
}
"""The type that each filter takes, and the one it gives. None is the formula's own."""
_BY_STATE = ("argmin", "argmax", "print", "printall")
"""The filters whose value differs from state to state."""


class _Unsupported(FileError):
    """A valid property that no query expresses."""


class Properties(PrismScope):
    """A property file. While it is read, a `Parameter` stands for each operator or filter."""

    def __init__(self, source: SourceText, model: PrismScope, given: Constants) -> None:
        own = re.findall(r"\b(?:const|int|double|bool|formula)\s+([FGX])\b", source.text)
        names = {*model.known(), *own} & {*"FGX"}
        self._tree, self._model = PROPERTIES.parse(source, names), model
        super().__init__(source, self._tree, dict(given))
        self._queries: dict[str, Operand] = {}
        self._named = Definitions(source, lambda _, tree: self.typed(tree))
        for tree in parts(self._tree, "label", "property"):
            if tree.children[0] is not None:
                self._named.add(unquoted(tree.children[0]), tree.children[1])

    def results(self, measures: LabelsAndRewards) -> dict[str, Query]:
        """Every property by its name, or else by its text."""
        self._measures, self._model = measures, measures.program.scope
        self.has_undefined = True  # the model's formulas may hold such parts too
        for name, _ in (label.children for label in parts(self._tree, "label")):
            if unquoted(name) in measures.labels or unquoted(name) in BUILT_IN_LABELS:
                raise self.source.error(name, f"the model has a label {name}; rename this one")
        with suppress(_Unsupported):
            self.check_definitions()
        results: dict[str, Query] = {}
        for tree in parts(self._tree, "property"):
            name, body = tree.children
            text = self.source.text[tree.meta.start_pos : tree.meta.end_pos]
            key = str(unquoted(name)) if name else " ".join(text.split())
            try:
                results[key] = self._query(self._named[key] if name else self.typed(body))
            except (MissingConstant, _Unsupported) as reason:
                results[key] = Unanswerable(Message(str(reason), reason))
        if not results:
            raise self.source.error(0, "the file holds no property")
        return results

    def claim(self, name: Node) -> None:
        if name in self._model.known():
            raise self.source.error(name, f"the model already defines '{name}'; rename this one")
        super().claim(name)

    def known(self) -> list[str]:
        return [*super().known(), *self._model.known()]

    def lookup(self, name: Node) -> Typed:
        if name not in self._model.known():
            return super().lookup(name)
        found = self._model.lookup(name)
        return found._replace(value=self._model.fixed(found.value))

    def _to_give(self, needed: str, unset: list[str]) -> list[str]:
        return [needed]

    def _unsupported(self, where: Node, what: str) -> _Unsupported:
        return _Unsupported(self.source.describe(where, f"sanpf cannot answer {what}"))

    def _query(self, whole: Typed) -> Query:
        """As in PRISM, a property is read in the initial state, and a verdict in each of them."""
        program, value = self._measures.program, self.accept(whole, whole.type)
        parts = self._parts_of(value)
        top = parts[value.name] if isinstance(value, Parameter) else None
        if any(_is_range(part) and part is not top for part in parts.values()):
            raise self._unsupported(whole.where, "a range within a formula; use min or max")
        forward = {name: part for name, part in parts.items() if _is_forward(part)}
        by_start = value.reads or whole.type == BOOL or has_steps(value)
        by_start = by_start or any(isinstance(part, Possible) for part in parts.values())
        starts = self._measures.translation.start_values
        if len(forward) < len(parts) or (starts is None and by_start):
            if not isinstance(top, Filter) or top.operator in _BY_STATE:
                top = Filter("forall" if whole.type == BOOL else "mean", value, program.initial)
            return OverStates(top, parts, {n: v.value for n, v in program.variables.items()})
        value = value.substitute(
            lambda leaf: (starts or {}).get(leaf.digest) if leaf.reads else None
        )
        if isinstance(value, Parameter) and whole.type != BOOL:
            return forward[value.name]
        return Derived(value, forward)

    def _parts_of(self, *formulas: Expression) -> dict[str, Operand]:
        """The operators in some formulas, and those within them."""
        found, waiting = {}, list(formulas)
        while waiting:
            for name in _operators_in(waiting.pop()):
                if name not in found:
                    found[name] = self._queries[name]
                    waiting += _formulas_in(found[name])
        return found

    def _answer(self, query: Operand) -> Expression:
        name = f"#{len(self._queries) + 1}"
        self._queries[name] = query
        return Parameter(name, math.nan)

    def _read_reference(self, tree: Node) -> Typed:
        name, labels = unquoted(tree.children[0]), self._measures.labels
        if name in labels or name in BUILT_IN_LABELS:
            return Typed(self._measures.label(name), BOOL)
        if name not in self._named:
            raise self.source.unknown("label", name, [*labels, *self._named, *BUILT_IN_LABELS])
        return self._named[name]

    def _read_call(self, tree: Node) -> Typed:
        if tree.children[0] == "multi":
            raise self._unsupported(tree, "multi-objective properties")
        return super()._read_call(tree)

    def _read_filter(self, tree: Node) -> Typed:
        name, formula, states = tree.children
        operator = {"&": "forall", "|": "exists", "+": "sum"}.get(
            name.children[0], name.children[0]
        )
        if operator not in _FILTERS:
            raise self.source.unknown("filter", operator, _FILTERS)
        return self._filtered(str(operator), self.typed(formula), states)

    def _filtered(self, operator: str, formula: Typed, states: Node) -> Typed:
        taken, given = _FILTERS[operator]
        value = self.accept(formula, taken or formula.type)
        if operator == "store":  # it only keeps a vector for PRISM's own interface
            return formula
        chosen = ONE if states is None else self._state(states)
        return Typed(self._answer(Filter(operator, value, chosen)), given or formula.type)

    def _read_quantified(self, tree: Node) -> Typed:
        quantifier, body = tree.children
        path, _ = self._path(body)
        if _time_bound(body) is not None:
            raise self._unsupported(body, "A or E with a time bound; use P>=1 or P>0")
        if quantifier == "E":
            return Typed(self._answer(SomePath(path)), BOOL)
        return Typed(~self._answer(SomePath(replace(path, negated=not path.negated))), BOOL)

    def _read_unary_path(self, tree: Node) -> Typed:
        raise self._unsupported(tree, _LTL)

    _read_binary_path = _read_unary_path

    def _read_operator(self, tree: Node) -> Typed:
        found, filters = self._unfiltered(*tree.children[:3]), tree.children[3].children
        if not filters:
            return found
        for word in filters[1:]:
            if word.data != "name" or word.children[0] not in ("min", "max"):
                raise self.source.error(word, "expected {min} or {max}")
        ends = sorted({str(word.children[0]) for word in filters[1:]})
        operator = "range" if len(ends) > 1 else ends[0] if ends else "state"
        if found.type == BOOL:  # the least of some verdicts holds if all do
            operator = {"min": "forall", "max": "exists"}.get(operator, operator)
        return self._filtered(operator, found._replace(where=tree), filters[0])

    def _unfiltered(self, head: Node, question: Node, body: Node) -> Typed:
        letter = head.children[0][0]
        if question.data == "value" and question.children not in ([], ["min"], ["max"]):
            raise self.source.error(question, "expected =?, or a threshold such as >=0.5")
        if letter != "R" and body.data in ("long_run", "instant", "accumulated"):
            raise self.source.error(body, f"this belongs in R, not in {letter}")
        if letter == "R":
            return self._asked(self._expectation(self._structure(head), body), question, letter)
        if letter == "S":
            return self._asked(self._state(body), question, letter)
        path, alive = self._path(body)
        found = self._asked(path, question, letter)
        if alive is ONE:
            return found
        lost = self._asked(replace(path, goal=ZERO), question, letter)
        return Typed(where(alive, found.value, lost.value), found.type)

    def _asked(self, query: Query, question: Node, letter: str) -> Typed:
        if question.data == "value":
            return Typed(self._answer(query), DOUBLE)
        relation, limit = question.children
        threshold = self.number(limit, DOUBLE)
        if letter != "R" and not 0 <= threshold <= 1:
            raise self.source.error(limit, f"a probability cannot be {threshold:g}")
        sign, opposite = relation.children[0], complement(query)
        if opposite is None or threshold not in (0, 1):
            return Typed(apply(RELATIONS[sign], self._answer(query), threshold), BOOL)
        strict = "=" not in sign
        if (sign, threshold) in ((">=", 0), ("<", 0), ("<=", 1), (">", 1)):
            return Typed(Constant(not strict), BOOL)
        possible = self._answer(Possible(opposite if threshold else query))
        return Typed(possible if strict else ~possible, BOOL)

    def _state(self, tree: Node) -> Expression:
        return as_condition(self.read(tree, BOOL))

    def _path(self, path: Node) -> tuple[Until | Next, Expression]:
        """The path, and a condition on its first state without which its goal does not count."""
        if _is_negation(path):
            inner, alive = self._path(path.children[-1])
            return replace(inner, negated=inner.negated == bool(len(path.children) % 2)), alive
        if path.data not in ("unary_path", "binary_path"):
            return Until(self._state(path), end=0.0), ONE
        *first, operator, bound, last = path.children
        letter, (start, end, strict) = operator.children[0], self._times(bound)
        left, right = self._state(first[0]) if first else ONE, self._state(last)
        if letter == "X":
            return Next(right, start, end), ONE
        goal, hold = {
            "G": (~right, ONE),
            "W": (~left & ~right, left & ~right),
            "R": (~right, ~left),
        }.get(letter, (right, left))
        found = Until(ZERO if strict and not end else goal, hold, start, end, letter not in "FU")
        return found, hold if strict and not start and end == math.inf else ONE

    def _times(self, bound: Node) -> tuple[float, float, bool]:
        """The start, the end, and whether the bound is strict, which matters only at time 0."""
        if bound is None:
            return 0.0, math.inf, False
        if bound.data == "bound":
            relation, time = bound.children[0].children[0], self._time(bound.children[1])
            start, end = (0.0, time) if relation[0] == "<" else (time, math.inf)
            return start, end, "=" not in relation
        start, end = self._time(bound.children[0]), self._time(bound.children[-1])
        if start > end:
            raise self.source.error(bound, f"the interval [{start:g},{end:g}] is empty")
        return start, end, False

    def _time(self, tree: Node) -> float:
        time = self.number(tree, DOUBLE)
        if not 0 <= time < math.inf:
            raise self.source.error(
                tree, f"this time is {time:g}; it must be finite and not negative"
            )
        return time

    def _structure(self, head: Node) -> Reward:
        rewards = self._measures.rewards
        index = head.children[1].children[0] if parts(head, "structure") else None
        if index is not None and index.data == "reference":
            name = unquoted(index.children[0])
            if name not in rewards:
                raise self.source.unknown("reward structure", name, rewards)
            return rewards[name]
        names, number = list(rewards), 1 if index is None else int(self.number(index, INT))
        if not 1 <= number <= len(names):
            fault = f"there is no reward structure {number}; the model has {len(names)}"
            raise self.source.error(index or head, fault)
        return rewards[names[number - 1]]

    def _expectation(self, reward: Reward, body: Node) -> Query:
        match body.data, body.children:
            case "long_run", _:
                return LongRun(reward)
            case "instant", [time]:
                return Instant(reward.rate, self._time(time))
            case "accumulated", [time]:
                return Accumulated(reward, math.inf if time is None else self._time(time))
            case "unary_path", [operator, None, goal] if operator.children[0] == "F":
                if not _is_path(goal):
                    return RewardUntil(reward, self._state(goal))
        raise self._unsupported(body, "a co-safe reward; it reads S, I=t, C, C<=t and F condition")


def _is_path(tree: Node) -> bool:
    return tree.data in ("unary_path", "binary_path")


def _is_negation(tree: Node) -> bool:
    return tree.data == "chain" and all(sign == "!" for sign in tree.children[:-1])


def _time_bound(path: Node) -> Node:
    if _is_negation(path):
        return _time_bound(path.children[-1])
    return path.children[-2] if _is_path(path) else None


def _is_range(part: Operand) -> bool:
    return isinstance(part, Filter) and part.operator == "range"


def _operators_in(formula: Expression) -> list[str]:
    """The names of its stand-ins. A reward may hold the model's constants as parameters too."""
    return [each.name for each in formula.parameters if each.name.startswith("#")]


def _formulas_in(part: Operand) -> list[Expression]:
    if isinstance(part, Expression):
        return [part]
    if isinstance(part, Possible | SomePath):
        return _formulas_in(part.query if isinstance(part, Possible) else part.path)
    return [field for field in vars(part).values() if isinstance(field, Expression)]


def _is_forward(part: Operand) -> TypeGuard[Query]:
    """Whether it can be answered from the initial law alone."""
    asked = part.query if isinstance(part, Possible) else part
    nested = any(map(_operators_in, _formulas_in(part)))
    return not nested and not isinstance(asked, Next | SomePath | Filter)
