"""Formulas with a value in every state, on a lumped model.

States with the same counts are bisimilar, so a formula that treats the copies alike has one value
on them all. Any state may be a start, so nothing can be averaged over the copies here.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from sanpf.model.automaton import Automaton
from sanpf.model.expressions import Apply, Expression, apply
from sanpf.model.expressions.operators import OPERATORS
from sanpf.model.model import Model
from sanpf.model.moves import STAY
from sanpf.model.queries import Filter, Next, OverStates, Reward
from sanpf.model.synchronisations import Event

from .counting import Asymmetric
from .lumping import Lumping
from .rendezvous import as_rendezvous

_NAMING_STATES = ("first", "print", "printall")
"""The filters that tell states with the same counts apart."""


def reads_next_move(query: OverStates) -> bool:
    """Whether it has an X, for which a move that changes nothing counts too."""
    inner = (getattr(part, "query", getattr(part, "path", part)) for part in query.parts.values())
    return any(isinstance(part, Next) for part in inner)


def with_loops_kept(model: Model) -> Model:
    """The same chain, in which every move is shared with an automaton of one state.

    A lumping drops a move that leaves all counts as they are, unless another automaton takes part.
    """
    witness = Automaton("#[any move]", states=1)
    automata = {each.name: Automaton(each.name, states=each.states) for each in model.automata}
    events = [
        Event(str(number), rate, {automata[a.name]: moves for a, moves in parts} | {witness: STAY})
        for number, (_, rate, parts, _) in enumerate(as_rendezvous(model))
    ]
    return Model([*automata.values(), witness], events, model.initial, forbidden=model.forbidden)


def counted_formulas(
    query: OverStates, lumping: Lumping, rate_of: Callable[[Reward], Expression]
) -> OverStates:
    """The query in the lumped model's terms; `Asymmetric` if it tells the copies apart."""
    filters = (each for each in (query.filter, *query.parts.values()) if isinstance(each, Filter))
    if any(each.operator in _NAMING_STATES for each in filters):
        raise Asymmetric
    carried = _mapped(query, lumping.counted, rate_of)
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
