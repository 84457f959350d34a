"""The distribution of a time: a waiting or response time at a station, or a passage time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from descriptors.settings import PROMISED
from sanpf.errors import ModelError, NotConverged
from sanpf.model.expressions import Expression
from sanpf.model.model import Model
from sanpf.model.queries import Named, Query, RewardUntil, Until

from .basic import checked_time
from .stations import StationMeasure

_FURTHEST = 1000
"""Doublings or halvings of a time of 1, in search of a percentile. Doubles go no further."""
_STEP = 1e-3
"""Relative. The slope of a distribution is read over this change of the time."""


@dataclass(frozen=True, eq=False)
class _OfTime(Named):
    """A measure of the distribution whose mean is `time`."""

    time: Query

    @property
    def is_long_run(self) -> bool:
        return isinstance(self.time, StationMeasure)

    @property
    def in_steady_state(self) -> bool:  # type: ignore[override]
        """As its mean is."""
        return self.is_long_run

    def needs(self, model: Model) -> Query:
        return self.time if self.is_long_run else self._passage(1.0)

    def _passage(self, by: float, negated: bool = False) -> Until:
        assert isinstance(self.time, RewardUntil)
        return Until(self.time.goal, end=by, negated=negated)

    def _delay(self, analysis: Any) -> Any:
        assert isinstance(self.time, StationMeasure)
        measures = self.time.among(analysis.law._station_totals)
        return getattr(measures, self.time.function.removesuffix("_time"))


@dataclass(frozen=True, eq=False)
class Within(_OfTime):
    """The share of such times that are at most `limit`."""

    limit: Expression
    function = "within"

    @property
    def needs_exact(self) -> bool:
        return self.is_long_run

    def expanded(self, model: Model) -> Query | None:
        return None if self.is_long_run else self._passage(checked_time(self.limit, True))

    def computed(self, analysis: Any) -> tuple[float, float]:
        value = float(self._delay(analysis).within(checked_time(self.limit, True)))
        return value, PROMISED * analysis.tol * value


@dataclass(frozen=True, eq=False)
class Percentile(_OfTime):
    """The least time that covers `percent` in 100; infinite if fewer ever end."""

    percent: Expression
    function = "percentile"

    @property
    def needs_exact(self) -> bool:
        return True

    def computed(self, analysis: Any) -> tuple[float, float]:
        percent = _checked_percent(self.percent)
        if self.is_long_run:
            value = float(self._delay(analysis).percentile(percent))
        else:
            value = self._of_passage(analysis, percent)
        return value, PROMISED * analysis.tol * value if value < math.inf else 0.0

    def _of_passage(self, analysis: Any, percent: float) -> float:
        from scipy.optimize import brentq

        is_late = percent > 50  # the smaller of the two chances has the more digits
        share = (100 - percent if is_late else percent) / 100

        def excess(time: float) -> float:
            chance = analysis.curve(self._passage(time, is_late), [time]).values[0]
            return float(share - chance if is_late else chance - share)

        if excess(0.0) >= 0 or excess(math.inf) <= 0:
            return 0.0 if excess(0.0) >= 0 else math.inf
        factor = 0.5 if excess(1.0) > 0 else 2.0
        for power in range(_FURTHEST):
            near, far = factor**power, factor ** (power + 1)
            if (excess(far) > 0) == (factor > 1):
                break
        time = float(brentq(excess, near, far, xtol=1e-300, rtol=1e-13))
        if excess(time * (1 + _STEP)) < _STEP * share / PROMISED:
            raise NotConverged(
                f"the chance of the goal hardly grows near the time {time:.6g}, so percentile "
                f"{percent:g} cannot be placed accurately; ask for another"
            )
        return time


def within(model: Model, time: Query, limit: Expression) -> Query:
    """``within(time, limit)``, of a `waiting_time`, a `response_time` or a `time_to`."""
    checked_time(limit, may_be_infinite=True)
    return Within(_checked("within", time), limit)


def percentile(model: Model, time: Query, percent: Expression) -> Query:
    """``percentile(time, percent)``, of the same."""
    _checked_percent(percent)
    return Percentile(_checked("percentile", time), percent)


def _checked(function: str, time: Query) -> Query:
    is_passage = isinstance(time, RewardUntil) and not time.reward.firings
    is_passage = is_passage and not time.reward.rate.reads and time.reward.rate.value == 1  # type: ignore[union-attr]
    if not (is_passage or (isinstance(time, StationMeasure) and time.function.endswith("_time"))):
        raise ModelError(
            f"{function}(...) needs a time first: waiting_time(station), response_time(station) "
            "or time_to(goal)"
        )
    return time


def _checked_percent(percent: Expression) -> float:
    if not 0 <= percent.value < 100:
        raise ModelError(f"percent is {percent}; it must be from 0 to below 100")
    return percent.value
