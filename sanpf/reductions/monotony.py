"""Conditions that hold for good once they hold, as the failure of parts without repair does.

The chance that such a condition has held by a time is its probability at that time.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from sanpf.model.enclosures import Contexts
from sanpf.model.expressions import ONE, OWN, Apply, Expression, is_condition
from sanpf.model.model import Model
from sanpf.model.moves import Moves, Scaled

Ways = frozenset[int]
"""Holds 1 if a move may raise a value, and -1 if one may lower it."""
_ANY: Ways = frozenset({1, -1})


def is_absorbing(model: Model, condition: Expression) -> bool:
    """Whether it is proved that no move makes a condition false."""
    terms: dict[str, list[Scaled]] = defaultdict(list)
    for automaton, moves in model.parts():
        terms[automaton.name] += moves.terms

    def of_one(node: Expression) -> Ways:
        (name,) = node.reads
        if not model.space(name).finite or Moves(tuple(terms[name])).resets:
            return _ANY
        own = (Scaled(c if c.reads <= {OWN, name} else ONE, p) for c, p in terms[name])
        window = model.space(name).window()
        found, values = Moves(tuple(own)).entries(window), window.evaluate(node)
        changes = values[window.index(found.level, found.phase)] - values[found.source]
        return _ANY if np.isnan(changes).any() else frozenset(np.sign(changes).tolist()) - {0}

    def bounds(node: Expression) -> tuple[float, float]:
        found = Contexts(node, model.space).enclose(node, {})
        return found.low.min(), found.high.max()

    def visit(node: Expression, ways: list[Ways]) -> Ways:
        if len(node.reads) <= 1:
            return of_one(node) if node.reads else frozenset()
        name, (first, *rest) = node.operator if isinstance(node, Apply) else "", node.operands
        if name in ("eq", "ne") and not rest[0].reads and rest[0].value in bounds(first):
            is_top = rest[0].value == bounds(first)[1]
            name = "ge" if is_top == (name == "eq") else "le"
        signs = {"sub": (1, -1), "ge": (1, -1), "gt": (1, -1), "le": (-1, 1), "lt": (-1, 1)}
        if name in ("mul", "and", "or", "not"):
            if not all(is_condition(each) or bounds(each)[0] >= 0 for each in node.operands):
                return _ANY
        elif name not in (*signs, "add", "neg", "min", "max"):
            return _ANY
        each = signs.get(name, [-1 if name in ("neg", "not") else 1] * len(ways))
        return frozenset(sign * way for sign, own in zip(each, ways, strict=True) for way in own)

    return -1 not in (condition != 0).fold(visit, lambda node: len(node.reads) <= 1)
