"""A measure as arithmetic on elementary parts, which bounds and derivatives take one by one."""

from __future__ import annotations

from typing import NamedTuple

from sanpf.model.expressions import Expression, Parameter
from sanpf.model.expressions.parameters import by_name
from sanpf.model.model import Model
from sanpf.model.queries import Derived, LongRun, Named, Query, Reward, complement, reward_of


class Formula(NamedTuple):
    """An expression of parts, none of which is arithmetic itself."""

    expression: Expression
    parts: dict[str, Query]

    @staticmethod
    def of(query: Query, model: Model, name: str = "#") -> Formula:
        """Any query about a model in this form."""
        if isinstance(query, Named) and (expanded := query.expanded(model)) is not None:
            return Formula.of(expanded, model, name)
        if not isinstance(query, Derived):
            return Formula(Parameter(name, 0), {name: query})
        inner = {key: Formula.of(part, model, name + key) for key, part in query.parts.items()}
        expression = query.expression.substitute(
            by_name({k: f.expression for k, f in inner.items()})
        )
        return Formula(expression, {k: p for each in inner.values() for k, p in each.parts.items()})

    def turned(self, names: list[str]) -> Formula:
        """With each of these probabilities as 1 less its complement."""
        opposites = {name: _opposite(self.parts[name]) for name in names}
        expression = self.expression.substitute(by_name({n: 1 - Parameter(n, 0) for n in names}))
        return Formula(expression, self.parts | opposites)


def _opposite(part: Query) -> Query:
    """At other values of the parameters, a probability may be scaled, and not look like one."""
    if (opposite := complement(part)) is not None:
        return opposite
    reward = reward_of(part)
    return LongRun(Reward(1 - reward.rate, {name: -each for name, each in reward.firings.items()}))
