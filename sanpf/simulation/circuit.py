"""Expressions as the kernel's circuit, in which equal parts are one node."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sanpf.model.automaton import Automaton
from sanpf.model.expressions import OWN, Apply, Expression, Lookup, Variable
from sanpf.model.expressions.operators import OPERATORS
from sanpf.model.model import Model
from sanpf.model.states import StateSpace, Window

from .kernel import OPERATIONS, RECORDS

EPOCH = Variable("@epoch")
"""How many observation times have passed."""

_MOST_TABULATED = 4096
"""States of an automaton. Up to so many, a function of it is one table, which stays cached."""
_MOST_OPERANDS = 16
"""Operands of one node. A longer sum is a tree, so that one change does not cost all of it."""


def width_of(space: StateSpace) -> int:
    """The codes that each level takes."""
    return max(len(space.phases), 1)


def codes_of(window: Window) -> Any:
    """The code of each state of a window."""
    return window.level * window.width + window.phase


def lookup_of(window: Window) -> tuple[int, int, int]:
    """The lowest code, the count and the period of a table over a window."""
    return window.low * window.width, (window.high - window.low + 1) * window.width, window.width


class Circuit:
    """Nodes by number, each after its operands."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.number = {automaton.name: k for k, automaton in enumerate(model.automata)}
        self._nodes: list[tuple[str, tuple[int, ...], int, tuple[int, ...]]] = []
        self._values: list[float] = []
        self._whole: list[bool] = []
        self._pool: dict[bytes, int] = {}
        self._pooled = 0
        self._equal: dict[Any, int] = {}
        # Each entry holds its expression, whose id would else be free for another.
        self._read: dict[tuple[int, str], tuple[int, Expression]] = {}
        self._leaves = {name: self._leaf() for name in (*self.number, EPOCH.automaton)}
        self._is_live = True

    def constant(self, value: float) -> int:
        """The node of a number."""
        if (key := repr(float(value))) not in self._equal:
            self._equal[key] = self._leaf(float(value))
        return self._equal[key]

    def node(self, expression: Expression, own: str = OWN) -> int:
        """The node of an expression, whose `LEVEL` and `PHASE` are those of `own`."""

        def key(part: Expression) -> tuple[int, str]:
            return id(part), own if OWN in part.reads else OWN

        stack = [expression]
        while stack:
            part = stack[-1]
            if key(part) not in self._read:
                found = self._at_once(part, own)
                if found is None:
                    if missing := [each for each in part.operands if key(each) not in self._read]:
                        stack += missing
                        continue
                    found = self._inner(part, [self._read[key(each)][0] for each in part.operands])
                self._read[key(part)] = found, part
            stack.pop()
        return self._read[key(expression)][0]

    def program(self, expression: Expression, own: str) -> tuple[int, int]:
        """The first and last of a run of nodes that give a function of one automaton on demand."""
        if not expression.reads:
            return (self.constant(expression.value),) * 2
        kept = self._equal, self._read, self._leaves
        first = self._leaf()
        self._equal, self._read, self._leaves = {}, {}, {own: first}
        self._is_live = False
        last = self._add("watch", (self.node(expression, own),))
        (self._equal, self._read, self._leaves), self._is_live = kept, True
        return first, last

    def local(self, automaton: Automaton, window: Window, values: Any) -> int:
        """The node with these values in a window's states. Beyond it, its last levels repeat."""
        leaf, codes = self._leaves[automaton.name], codes_of(window)
        if (values == values[0]).all():
            return self.constant(values[0])
        if automaton.states.finite and (values == codes).all():
            return leaf
        low, count, period = lookup_of(window)
        table = np.zeros(count)
        table[codes - low] = values
        return self._table(leaf, table, low, period)

    def apply(self, operation: str, operands: Sequence[int]) -> int:
        """The node of an operator of expressions."""
        if operation in ("add", "mul"):
            operands = [k for k in operands if self._values[k] != (operation == "mul")]
            if operation == "mul" and any(self._values[k] == 0 for k in operands):
                return self.constant(0)
            if len(operands) < 2:
                return operands[0] if operands else self.constant(operation == "mul")
        whole = all(self._whole[k] for k in operands)
        # Fractions are added in the order written, since a threshold may feel the rounding.
        if len(operands) > _MOST_OPERANDS and (whole or operation not in ("add", "mul")):
            starts = range(0, len(operands), _MOST_OPERANDS)
            runs = [operands[k : k + _MOST_OPERANDS] for k in starts]
            return self.apply(
                operation, [self.apply(operation, r) if r[1:] else r[0] for r in runs]
            )
        whole &= operation in ("add", "sub", "mul", "neg", "min", "max", "abs", "where")
        return self._add(operation, tuple(operands), whole or OPERATORS[operation].condition)

    def sink(self, operation: str, operand: int, at: int, low: int = 0, count: int = 1) -> int:
        """A node that acts on its operand: a clock, a watcher, or a forbidden condition."""
        return self._add(operation, (operand,), lookup=(low, count, 1, at))

    def arrays(self) -> dict[str, Any]:
        """Its share of the kernel's tables, by name."""
        users: list[list[int]] = [[] for _ in self._nodes]
        for index, (_, operands, depth, _) in enumerate(self._nodes):
            for operand in dict.fromkeys(operands if depth else ()):
                users[operand].append(index)
        records, first, first_user = [], 0, 0
        for (operation, operands, depth, lookup), own in zip(self._nodes, users, strict=True):
            last, last_user = first + len(operands), first_user + len(own)
            code = OPERATIONS.index(operation)
            records.append((code, first, last, depth, first_user, last_user, *lookup))
            first, first_user = last, last_user
        return {
            "nodes": np.array(records, RECORDS["nodes"]),
            "operands": np.array([k for _, used, _, _ in self._nodes for k in used], np.uint32),
            "users": np.array([k for own in users for k in own], np.uint32),
            "pool": np.frombuffer(b"".join(self._pool)).copy(),
            "values": np.array(self._values),
        }

    def _at_once(self, part: Expression, own: str) -> int | None:
        """The node of a number, a variable or a function of one small automaton; else None."""
        if not part.reads:
            return self.constant(part.value)
        if part is EPOCH:
            return self._leaves[EPOCH.automaton]
        if len(part.reads) > 2 or len(names := {name or own for name in part.reads}) > 1:
            return None
        if (name := names.pop()) == EPOCH.automaton:
            return None
        automaton = self.model.automaton(name)
        space, is_variable = automaton.states, isinstance(part, Variable)
        if space.size is not None and (is_variable or space.size <= _MOST_TABULATED):
            return self.local(automaton, space.window(), space.window().evaluate(part))
        if not isinstance(part, Variable):
            return None
        if part.field == "@phase":
            return self.local(automaton, space.window(1), space.window(1).column(part))
        leaf, width = self._leaves[name], width_of(space)
        if part.label is not None:
            level, phase = space.locate(part.label)
            return self.apply("eq", [leaf, self.constant(level * width + phase)])
        if width == 1:
            return leaf
        return self._add("floor", (self.apply("div", [leaf, self.constant(width)]),), True)

    def _inner(self, part: Expression, operands: list[int]) -> int:
        if isinstance(part, Lookup):
            return self._table(operands[0], part.table, 0, 1)
        assert isinstance(part, Apply)
        return self.apply(part.operator, operands)

    def _table(self, operand: int, table: Any, low: int, period: int) -> int:
        if (key := table.tobytes()) not in self._pool:
            self._pool[key], self._pooled = self._pooled, self._pooled + len(table)
        whole = bool((table == np.rint(table)).all())
        return self._add("table", (operand,), whole, (low, len(table), period, self._pool[key]))

    def _leaf(self, value: float = math.nan) -> int:
        self._nodes.append(("leaf", (), 0, (0, 0, 0, 0)))
        self._values.append(value)
        self._whole.append(math.isnan(value) or value.is_integer())
        return len(self._nodes) - 1

    def _add(
        self,
        operation: str,
        operands: tuple[int, ...],
        whole: bool = False,
        lookup: tuple[int, ...] = (0, 0, 0, 0),
    ) -> int:
        if (key := (operation, operands, lookup)) not in self._equal:
            depth = 1 + max(self._nodes[k][2] for k in operands) if self._is_live else 0
            self._equal[key] = len(self._nodes)
            self._nodes.append((operation, operands, depth, lookup))
            self._values.append(math.nan)
            self._whole.append(whole)
        return self._equal[key]
