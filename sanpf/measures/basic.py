"""Means, probabilities, passage times and measures at a time, as a text may call them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from sanpf.errors import ModelError
from sanpf.model import queries
from sanpf.model.expressions import ONE, ZERO, Apply, Expression, Parameter, apply, as_condition
from sanpf.model.model import Model
from sanpf.model.queries import (
    Accumulated,
    Derived,
    Instant,
    LongRun,
    Named,
    Query,
    Reward,
    is_long_run,
    reward_of,
)

from .stations import check_over_time

_NOT_A_RATE = "accumulated(...) takes one mean or throughput, or a weighted sum of them, and a time"


@dataclass(frozen=True, eq=False)
class AtTime(Named):
    """A measure of one law, under the law at a time."""

    measure: Query
    time: Expression
    function = "at"

    def expanded(self, model: Model) -> Query | None:
        is_mean = isinstance(self.measure, Expression)
        return Instant(reward_of(self.measure).rate, checked_time(self.time)) if is_mean else None

    def needs(self, model: Model) -> Query:
        return Instant(ZERO, checked_time(self.time))

    def computed(self, analysis: Any) -> tuple[float, float]:
        (law,) = analysis.laws([checked_time(self.time)])
        value, error = analysis.under(law).estimate(self.measure)
        return value, error


@dataclass(frozen=True, eq=False)
class ChanceByTime(Named):
    """`chance_of`, with a time that follows the parameters."""

    goal: Expression
    hold: Expression
    time: Expression
    function = "chance_of"

    def expanded(self, model: Model) -> Query:
        return queries.chance_of(self.goal, self.hold, checked_time(self.time, True))


@dataclass(frozen=True, eq=False)
class AccumulatedByTime(Named):
    """`accumulated`, with a time that follows the parameters."""

    measure: Query
    time: Expression
    function = "accumulated"

    def expanded(self, model: Model) -> Query:
        return Accumulated(_as_reward(self.measure, model), checked_time(self.time, True))


def checked_time(time: Expression, may_be_infinite: bool = False) -> float:
    """The value of a time."""
    if not (time.value >= 0 and (may_be_infinite or time.value < math.inf)):
        raise ModelError(f"the time is {time}; it must be a finite number, and not negative")
    return time.value


def mean(model: Model, of: Query) -> Query:
    """``mean(x)``: the long-run mean of an expression."""
    return of


def probability(model: Model, condition: Expression) -> Query:
    """``probability(condition)``, in the long run."""
    return as_condition(condition)


def time_to(model: Model, goal: Expression) -> Query:
    """``time_to(goal)``: the mean time until it first holds."""
    return queries.time_to(goal)


def chance_of(
    model: Model, goal: Expression, hold: Expression = ONE, time: Expression = ZERO + math.inf
) -> Query:
    """``chance_of(goal, hold, time)``: that it comes to hold by a time, and `hold` until then."""
    plain = (named := ChanceByTime(goal, hold, time)).expanded(model)
    return named if time.parameters else plain


def at(model: Model, measure: Query, time: Expression) -> Query:
    """``at(measure, time)``: a mean, a throughput or a station's measure, at that time."""
    if not is_long_run(measure):
        raise ModelError("at(...) takes a mean, a throughput or a station's measure, and a time")
    check_over_time(measure, model)
    checked_time(time)
    return AtTime(measure, time)


def accumulated(model: Model, measure: Query, time: Expression = ZERO + math.inf) -> Query:
    """``accumulated(measure, time)``: the integral of a mean or a throughput, up to that time."""
    check_over_time(measure, model)
    plain = (named := AccumulatedByTime(measure, time)).expanded(model)
    return named if time.parameters else plain


def _as_reward(measure: Query | None, model: Model) -> Reward:
    """The one reward whose rate is a mean, a throughput, or a sum of multiples of those."""
    if isinstance(measure, Named):
        return _as_reward(measure.expanded(model), model)
    if isinstance(measure, Expression | LongRun):
        return reward_of(measure)
    if not isinstance(measure, Derived):
        raise ModelError(_NOT_A_RATE)
    rates, firings = [], dict[str, Expression]()
    for scale, term in _terms(measure.expression, measure.parts, ONE):
        reward = _as_reward(term, model)
        rates.append(scale * reward.rate)
        for name, amount in reward.firings.items():
            firings[name] = firings.get(name, ZERO) + scale * amount
    return Reward(apply("add", *rates), firings)


def _terms(
    node: Expression, parts: Mapping[str, Query], scale: Expression
) -> Iterator[tuple[Expression, Query]]:
    """The parts of a linear formula with their factors, which may hold the model's parameters."""
    varying = [o for o in node.operands if any(p.name in parts for p in o.parameters)]
    operator = node.operator if isinstance(node, Apply) else None
    if not varying:
        yield scale, parts.get(node.name, node) if isinstance(node, Parameter) else node
    elif operator in ("add", "sub", "neg"):
        for k, operand in enumerate(node.operands):
            is_negative = operator == "neg" or (operator == "sub" and k > 0)
            yield from _terms(operand, parts, -scale if is_negative else scale)
    elif operator == "mul" and len(varying) == 1:
        others = (each for each in node.operands if each is not varying[0])
        yield from _terms(varying[0], parts, apply("mul", scale, *others))
    elif operator == "div" and len(varying) == 1 and varying[0] is node.operands[0]:
        yield from _terms(varying[0], parts, scale / node.operands[1])
    else:
        raise ModelError(_NOT_A_RATE)
