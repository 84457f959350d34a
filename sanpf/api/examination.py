"""What bounds and derivatives share: a measure as arithmetic on parts, and each part on a chain."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple, cast

from sanpf.errors import ModelError, TooLarge
from sanpf.model.expressions import Expression, Parameter
from sanpf.model.queries import Derived, LongRun, Query, Reward, complement
from sanpf.numerical.adjoint.posing import PathQuery, PathTotal, Posed, Poser
from sanpf.numerical.route import stationary_law
from sanpf.numerical.stationary import StationaryLaw
from sanpf.productform.routes.verified import ProductForm
from sanpf.reductions.lumping import lump

from .evaluate import Evaluation
from .options import make_settings

_MOST_STATES = 5_000_000
"""States. A user who got a product form at once does not expect minutes and gigabytes more."""
_LISTED_MASS = 1e-12
"""Probability. The descriptor route cuts an infinite automaton about where so little is left."""


class Formula(NamedTuple):
    """An expression of parts, none of which is arithmetic itself."""

    expression: Expression
    parts: dict[str, Query]

    @staticmethod
    def of(query: Query, name: str = "#") -> Formula:
        """Any query in this form."""
        if not isinstance(query, Derived):
            return Formula(Parameter(name, 0), {name: query})
        inner = {key: Formula.of(part, name + key) for key, part in query.parts.items()}
        expression = _with(query.expression, {key: each.expression for key, each in inner.items()})
        return Formula(expression, {k: p for each in inner.values() for k, p in each.parts.items()})

    def turned(self, names: list[str]) -> Formula:
        """With each of these probabilities as 1 less its complement."""
        opposites = {name: _opposite(self.parts[name]) for name in names}
        expression = _with(self.expression, {name: 1 - Parameter(name, 0) for name in names})
        return Formula(expression, self.parts | opposites)


class Examination:
    """The measures of an evaluation, on the chains that bounds and derivatives need."""

    def __init__(self, evaluation: Evaluation, what: str) -> None:
        if evaluation.estimates or (evaluation.solved and evaluation.solution.approximate):
            raise ModelError(f"an approximate solution has no {what}; solve by an exact method")
        self.evaluation = evaluation
        free = any(parameter.free for parameter in evaluation.network.parameters.values())
        self.network = evaluation.solution.network if free else evaluation.network

    def likely(self, whole: Formula) -> list[str]:
        """The probabilities above a half. Their complements have more digits."""
        chances = (name for name, part in whole.parts.items() if complement(part) is not None)
        return [name for name in chances if 2 * self.evaluation.answer(whole.parts[name]) > 1]

    def reward_of(self, part: Query) -> Reward | None:
        """The reward, if a part is a long-run mean."""
        if isinstance(part, LongRun):
            return self.evaluation.solution._bound(part.reward)
        return Reward(self.network.expression(part)) if isinstance(part, Expression) else None

    def pose(self, part: Reward | PathQuery) -> Posed:
        """A long-run reward, or a query about paths that has been answered."""
        if isinstance(part, Reward):
            return self._poser.pose(part)
        self.evaluation.answer(part)  # another question may have moved the cuts since
        return PathTotal(self.evaluation.measures, part)

    @property
    def has_chain(self) -> bool:
        """Whether the stationary law is on the descriptor, or could soon be."""
        return not isinstance(self.evaluation.solution, ProductForm) or self.states <= _MOST_STATES

    @cached_property
    def states(self) -> float:
        """About how many states the descriptor would have, under a product form; or too many."""
        solution, lumping = self.evaluation.solution, lump(self.network)
        size = lumping.most_states if lumping else 1
        for automaton in (a for a in self.network.automata if not (lumping and a.states.finite)):
            if size <= _MOST_STATES:
                listed = (
                    automaton.states.size or (solution.marginal(automaton) > _LISTED_MASS).sum()
                )
                size *= int(listed)
        return min(size, solution.states or math.inf)

    @cached_property
    def _poser(self) -> Poser:
        solution, options = self.evaluation.solution, self.evaluation.options
        settings = make_settings(self.evaluation.tol, progress=options.get("progress"))
        if isinstance(solution, StationaryLaw):
            return Poser(solution, settings)
        if not self.has_chain:
            raise TooLarge(
                "the product form was verified in floating point, and a proof needs the whole "
                f"chain, which has over {_MOST_STATES:,} states; prove a smaller model, or ask "
                "for the method 'descriptor' if its vectors fit in memory"
            )
        return Poser(stationary_law(self.network, settings, None, options.get("comm")), settings)


def _opposite(part: Query) -> Query:
    """At other values of the parameters, a probability may be scaled, and not look like one."""
    if (opposite := complement(part)) is not None:
        return opposite
    reward = part.reward if isinstance(part, LongRun) else Reward(cast(Expression, part))
    return LongRun(Reward(1 - reward.rate, {name: -each for name, each in reward.firings.items()}))


def _with(expression: Expression, parts: dict[str, Expression]) -> Expression:
    return expression.substitute(lambda x: parts.get(x.name) if isinstance(x, Parameter) else None)
