"""Rewriting expressions so that they read counts in place of copies.

A sum, product, minimum, maximum, conjunction or disjunction that treats all the copies of a group
alike depends only on how many are in each state. So does one that leaves a few out, once those are
taken off the counts. The copies that an expression still reads after that are *named* by it.
"""

from __future__ import annotations

import hashlib
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from sanpf.model.expressions import (
    ZERO,
    Apply,
    Constant,
    Expression,
    Variable,
    apply,
    where,
)
from sanpf.model.expressions.linear import addends
from sanpf.model.expressions.operators import OPERATORS
from sanpf.model.model import Model

from .copies import Copies

_MOST_NAMED = 2
"""Copies that one sum may leave out, or read alone: a pair that meets. More form a group."""
_OWN_SUM = 32
"""Operands. A nested sum this long is rewritten once for all that share it, and not merged."""
_STEPWISE = ("floor", "ceil", "trunc", "mod", "fmod")


class Asymmetric(Exception):
    """Each of these `sets` of copies is treated differently from the others of its group."""

    def __init__(self, *sets: Collection[str]) -> None:
        self.sets = sets


class Counting:
    """Rewrites the expressions of one model under one choice of groups.

    If `strict`, a sum over part of a group raises `Asymmetric`; if not, it names those copies.
    """

    def __init__(self, model: Model, groups: Sequence[Copies], strict: bool) -> None:
        self.groups, self.strict = groups, strict
        self.group_of = {name: group for group in groups for name in group.members}
        self._windows = {name: model.automaton(name).states.window() for name in self.group_of}
        # By the id of a node, which is kept so that the id stays its own.
        self._counted: dict[int, tuple[Expression, Expression]] = {}
        self._keys: dict[int, tuple[Expression, bytes]] = {}
        self._rounded: dict[int, Collection[str]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """The ids of nodes mean nothing in a copy."""
        return vars(self) | {"_counted": {}, "_keys": {}, "_rounded": {}}

    def named(self, *expressions: Expression) -> list[str]:
        """The copies that these expressions read."""
        return sorted({name for each in expressions for name in each.reads & self.group_of.keys()})

    def counted(self, node: Expression) -> Expression:
        """An equal expression that reads counts wherever it can."""
        if id(node) not in self._counted:
            several = len(node.reads) > 1 and not self.group_of.keys().isdisjoint(node.reads)
            self._counted[id(node)] = node, self._rewritten(node) if several else node
        return self._counted[id(node)][1]

    def at(self, node: Expression, states: Mapping[str, int]) -> Expression:
        """An expression with some copies put in given local states."""
        done: dict[int, Expression] = {}

        def visit(each: Expression) -> Expression:
            if each.reads.isdisjoint(states):
                return each
            if isinstance(each, Variable):
                return Constant(self._windows[each.automaton].column(each)[states[each.automaton]])
            if id(each) not in done:
                done[id(each)] = _folded(each, [visit(operand) for operand in each.operands])
            return done[id(each)]

        return visit(node)

    def key(self, node: Expression) -> bytes:
        """Equal only for equal expressions, whatever the order of operands that commute."""
        if id(node) not in self._keys:
            parts = [self.key(operand) for operand in node.operands] if node.reads else []
            if isinstance(node, Apply) and (
                OPERATORS[node.operator].associative or node.operator in ("eq", "ne")
            ):
                parts.sort()
            own = node._identity() if node.reads else repr(node.value + 0.0).encode()
            digest = hashlib.blake2b(own + b"".join(parts), digest_size=16).digest()
            self._keys[id(node)] = node, digest
        return self._keys[id(node)][1]

    def _rewritten(self, node: Expression) -> Expression:
        operator = node.operator if isinstance(node, Apply) else ""
        operator = "add" if operator in ("sub", "neg") else operator
        if operator and OPERATORS[operator].associative:
            signs, leaves = zip(*_flattened(operator, node), strict=True)
            operands = [self.counted(leaf) for leaf in leaves]
            operands = [
                each if sign > 0 else -each for sign, each in zip(signs, operands, strict=True)
            ]
            gathered, rounded = self._gathered(operator, operands)
        else:
            leaves, gathered, rounded = node.operands, None, set()
        if gathered is None:
            gathered = node._rebuild([self.counted(operand) for operand in node.operands])
        rounded.update(*(self._rounded.get(id(leaf), ()) for leaf in leaves))
        if rounded and (not operator or operator in _STEPWISE or OPERATORS[operator].condition):
            # k times 0.1 is not the sum of k tenths, so a threshold could fall on the other side.
            raise Asymmetric(*([name] for name in rounded))
        self._rounded[id(node)] = rounded
        return gathered

    def _gathered(
        self, operator: str, operands: list[Expression]
    ) -> tuple[Expression | None, set[str]]:
        """The operator over the operands with copies counted, and those whose sum rounds anew."""
        reads = [each.reads & self.group_of.keys() for each in operands]
        seen = Counter(name for names in reads for name in names)
        # A copy that stands in most operands, as in Σⱼ xᵢ·xⱼ, is held fixed.
        reading = sum(map(bool, reads))
        fixed = {name for name, count in seen.items() if 2 * count > reading and len(seen) > 2}
        bundles: dict[str, list[Expression]] = defaultdict(list)
        kept: list[Expression] = []
        for operand, read in zip(operands, reads, strict=True):
            own = read - fixed or read
            (bundles[min(own)] if len(own) == 1 else kept).append(operand)
        alike: dict[Hashable, list[str]] = defaultdict(list)
        for name, bundle in bundles.items():
            alike[self.group_of[name], self._profile(apply(operator, *bundle), name)].append(name)
        gathered, rounded = [], set[str]()
        for names in alike.values():
            group = self.group_of[names[0]]
            others = sorted(set(group.members).difference(names))
            if len(others) <= _MOST_NAMED and len(others) < len(names):
                first = apply(operator, *bundles[names[0]])
                values = [self.at(first, {names[0]: state}) for state in range(group.size)]
                gathered.append(_over_counts(operator, values, self._without(group, others)))
                if operator in ("add", "mul") and not all(map(_is_exact, values)):
                    rounded.update(names)
            elif self.strict and len(names) > _MOST_NAMED:
                raise Asymmetric(*alike.values())
            else:
                kept += [operand for name in names for operand in bundles[name]]
        return apply(operator, *gathered, *kept) if gathered else None, rounded

    def _profile(self, bundle: Expression, name: str) -> Hashable:
        """What an expression is in each state of one copy."""
        window = self._windows[name]
        if len(bundle.reads) == 1:
            return (window.evaluate(bundle) + 0.0).tobytes()
        return tuple(self.key(self.at(bundle, {name: state})) for state in range(window.size))

    def _without(self, group: Copies, others: Sequence[str]) -> list[Expression]:
        """The counts of a group, less some of its copies."""
        counts = list(group.counts)
        for name in others:
            window, level = self._windows[name], Variable(name, "@level")
            place = level * window.width + Variable(name, "@phase") if window.width > 1 else level
            for state in range(group.size):
                counts[state] -= place == window.level[state] * window.width + window.phase[state]
        return counts


def split_constant(expression: Expression) -> tuple[float, Expression]:
    """A number and an expression whose product this is."""
    scale, rest, stack = 1.0, [], [expression]
    while stack:
        node = stack.pop()
        if not node.reads:
            if node.value == 0:
                return 0.0, ZERO
            scale *= node.value
        elif isinstance(node, Apply) and node.operator == "mul":
            stack += node.operands
        else:
            rest.append(node)
    return scale, apply("mul", *rest)


def _flattened(operator: str, root: Expression) -> list[tuple[float, Expression]]:
    """The operands of nested uses of an associative operator, in order, each with its sign."""

    def is_leaf(node: Expression) -> bool:
        kind = node.operator if isinstance(node, Apply) and node.reads else ""
        if operator != "add":
            return kind != operator
        shared = node is not root and kind == "add" and _OWN_SUM <= len(node.operands) < 1000
        return shared or kind in ("mul", "div")  # multiplying out would round differently

    if operator == "add":
        return addends(root, is_leaf)[::-1]
    found, stack = [], [root]
    while stack:
        if is_leaf(node := stack.pop()):
            found.append((1.0, node))
        else:
            stack += reversed(node.operands)
    return found


def _folded(node: Expression, operands: list[Expression]) -> Expression:
    """A node on new operands, simplified where a constant decides it."""
    kind = node.operator if isinstance(node, Apply) else ""
    values = [each.value for each in operands if not each.reads]
    if kind in ("mul", "and") and 0 in values:
        return ZERO
    if kind == "where" and not operands[0].reads:
        return operands[1 if operands[0].value != 0 else 2]
    rebuilt = node._rebuild(operands)
    return rebuilt if rebuilt.reads else Constant(rebuilt.value)


def _is_exact(value: Expression) -> bool:
    """Whether sums of it are the same in any order: a condition, or a short binary fraction."""
    if value.reads:
        return isinstance(value, Apply) and OPERATORS[value.operator].condition
    return math.isfinite(value.value) and math.ldexp(value.value, 20).is_integer()


def _over_counts(operator: str, values: list[Expression], counts: list[Expression]) -> Expression:
    """The operator over copies that give ``values[k]``, of which there are ``counts[k]``."""
    neutral = {"add": 0, "mul": 1, "and": 1, "or": 0, "min": np.inf, "max": -np.inf}[operator]
    terms: list[Expression] = [Constant(neutral)]
    for value, count in zip(values, counts, strict=True):
        if value.reads or value.value != neutral:
            match operator:
                case "add":
                    terms.append(value * count)
                case "mul":
                    terms.append(value**count)
                case "and":
                    terms.append((count == 0) | value if value.reads else count == 0)
                case _:
                    terms.append(where(count > 0, value, neutral))
    return apply(operator, *terms[len(terms) > 1 :])
