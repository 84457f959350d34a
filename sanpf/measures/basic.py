"""Means, probabilities, passage times and measures at a time, as a text may call them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from sanpf.errors import ModelError
from sanpf.model import queries
from sanpf.model.expressions import ONE, ZERO, Expression, as_condition
from sanpf.model.model import Model
from sanpf.model.queries import Accumulated, Instant, LongRun, Named, Query, is_long_run, reward_of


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
    return queries.chance_of(goal, hold, float(time))


def at(model: Model, measure: Query, time: Expression) -> Query:
    """``at(measure, time)``: a mean, a throughput or a station's measure, at that time."""
    if not is_long_run(measure):
        raise ModelError("at(...) takes a mean, a throughput or a station's measure, and a time")
    checked_time(time)
    return AtTime(measure, time)


def accumulated(model: Model, measure: Query, time: Expression = ZERO + math.inf) -> Query:
    """``accumulated(measure, time)``: the integral of a mean or a throughput, up to that time."""
    rate = measure.expanded(model) if isinstance(measure, Named) else measure
    if not isinstance(rate, Expression | LongRun):
        raise ModelError("accumulated(...) takes one mean or throughput, and a time")
    checked_time(time, may_be_infinite=True)
    return Accumulated(reward_of(rate), float(time))
