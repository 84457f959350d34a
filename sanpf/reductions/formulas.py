"""Formulas with a value in every state, on a lumped model.

States with the same counts are bisimilar, so a formula that treats the copies alike has one value
on them all. Any state may be a start, so nothing can be averaged over the copies here.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from sanpf.model.expressions import Apply, Expression, apply
from sanpf.model.expressions.operators import OPERATORS
from sanpf.model.queries import Filter, OverStates, Reward

from .counting import Asymmetric
from .lumping import Lumping

_NAMING_STATES = ("first", "print", "printall")
"""The filters that tell states with the same counts apart."""


def counted_formulas(query: OverStates, lumping: Lumping) -> OverStates:
    """The query in the lumped model's terms; `Asymmetric` if it tells the copies apart."""
    filters = (each for each in (query.filter, *query.parts.values()) if isinstance(each, Filter))
    if any(each.operator in _NAMING_STATES for each in filters):
        raise Asymmetric
    carried = _mapped(query, lumping.counted, lumping.rate_of)
    return dataclasses.replace(carried, variables=dict(lumping.lumped.variables))


def expressions_in(query: OverStates, lumping: Lumping | None = None) -> list[Expression]:
    """All that it reads of the state; with a lumping, the rates of the rewarded firings too."""
    found = list[Expression]()

    def noted(expression: Expression) -> Expression:
        found.append(expression)
        return expression

    _mapped(query, noted, lumping.rate_of if lumping else lambda reward: sum(reward.expressions))
    return found


def _mapped(
    query: OverStates, change: Callable[[Expression], Expression], rate_of: Callable[[Reward], Any]
) -> OverStates:
    """With a change made to each largest expression that holds no operator's value."""

    def is_plain(node: Expression) -> bool:
        return not any(each.name in query.parts for each in node.parameters)

    def expression(node: Expression) -> Expression:
        if is_plain(node) or not isinstance(node, Apply):
            return change(node) if node.reads else node
        operands = list(node.operands)
        if OPERATORS[node.operator].associative and (plain := list(filter(is_plain, operands))):
            operands = [apply(node.operator, *plain), *(o for o in operands if not is_plain(o))]
        return apply(node.operator, *map(expression, operands))

    def visit(value: Any) -> Any:
        if isinstance(value, Expression):
            return expression(value)
        if isinstance(value, Reward):
            return Reward(expression(rate_of(value)))
        if isinstance(value, Mapping):
            return {key: visit(each) for key, each in value.items()}
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            return dataclasses.replace(value, **visit(vars(value)))
        return value

    return OverStates(visit(query.filter), visit(query.parts), query.variables)
