"""Measures beyond the stationary law. All start from the network's initial law.

Each takes the keyword options `tol`, `truncate`, `solver`, `checkpoint`, `comm` and `progress`,
as `solve` does. Where it takes times, one number gives one answer and a list gives many, from a
single pass. With ``method="simulation"``, a number or an array that is returned has an `error`.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias, Unpack, cast, overload

import numpy as np

from descriptors.arrays import Vector
from sanpf.analysis.analysis import Analysis
from sanpf.analysis.options import TimedOptions, check_options
from sanpf.errors import ModelError
from sanpf.model.expressions import Expression
from sanpf.model.model import Model
from sanpf.model.queries import (
    Absorption,
    Accumulated,
    Elementary,
    Reward,
    RewardUntil,
    Until,
    with_horizon,
)
from sanpf.numerical.transient import TransientLaw
from sanpf.results.answers import MeasuredArray

Time: TypeAlias = float | Expression
Times: TypeAlias = Iterable[float | Expression]
Firings: TypeAlias = Mapping[str, Any] | None


def _analysis(function: str, network: Model, options: TimedOptions) -> Analysis:
    check_options(function, options, TimedOptions)
    return Analysis(network, **options)


@overload
def transient(network: Model, times: Time, **options: Unpack[TimedOptions]) -> TransientLaw: ...
@overload
def transient(
    network: Model, times: Times, **options: Unpack[TimedOptions]
) -> list[TransientLaw]: ...
def transient(
    network: Model, times: Time | Times, **options: Unpack[TimedOptions]
) -> TransientLaw | list[TransientLaw]:
    """The law at a time, or a list of them; each answers what a stationary result does."""
    found = _analysis("transient", network, options).laws(_listed(times, finite=True))
    laws = cast(list[TransientLaw], found)
    return laws if _is_many(times) else laws[0]


@overload
def accumulated(
    network: Model,
    reward: Any = ...,
    times: Time = ...,
    *,
    firings: Firings = ...,
    **options: Unpack[TimedOptions],
) -> float: ...
@overload
def accumulated(
    network: Model,
    reward: Any,
    times: Times,
    *,
    firings: Firings = ...,
    **options: Unpack[TimedOptions],
) -> Vector: ...
@overload
def accumulated(
    network: Model, *, times: Times, firings: Firings = ..., **options: Unpack[TimedOptions]
) -> Vector: ...
def accumulated(
    network: Model,
    reward: Any = 0,
    times: Time | Times = math.inf,
    *,
    firings: Firings = None,
    **options: Unpack[TimedOptions],
) -> float | Vector:
    """The mean reward earned up to a time; by default, ever.

    `reward` is an expression that is earned per unit of time. `firings` gives an amount for each
    firing of the events, dominoes or labels that it names.
    """
    analysis = _analysis("accumulated", network, options)
    return _at(analysis, Accumulated(_reward(network, reward, firings)), times)


@overload
def until(
    network: Model,
    goal: Any,
    times: Time = ...,
    *,
    hold: Any = ...,
    start: float = ...,
    **options: Unpack[TimedOptions],
) -> float: ...
@overload
def until(
    network: Model,
    goal: Any,
    times: Times,
    *,
    hold: Any = ...,
    start: float = ...,
    **options: Unpack[TimedOptions],
) -> Vector: ...
def until(
    network: Model,
    goal: Any,
    times: Time | Times = math.inf,
    *,
    hold: Any = 1,
    start: float = 0.0,
    **options: Unpack[TimedOptions],
) -> float | Vector:
    """The chance that `goal` comes to hold by a time (by default, ever), and `hold` until then.

    As a function of the time, this is the distribution of the first passage to `goal`. With
    `start`, only a visit to the goal from that time on counts.
    """
    analysis, ends = _analysis("until", network, options), _listed(times)
    (start,) = _listed(start, finite=True)
    if min(ends, default=start) < start:
        raise ModelError(f"the interval from {start:g} to {min(ends):g} is empty")
    conditions = network.expression(goal), network.expression(1 if hold is True else hold)
    return _at(analysis, Until(*conditions, start), ends if _is_many(times) else times)


def passage_time(
    network: Model,
    goal: Any,
    *,
    reward: Any = None,
    firings: Firings = None,
    **options: Unpack[TimedOptions],
) -> float:
    """The mean time until `goal` first holds; infinite if it may never hold.

    With `reward` or `firings`, as for `accumulated`, the mean reward earned until then.
    """
    analysis = _analysis("passage_time", network, options)
    rate = (0 if firings else 1) if reward is None else reward
    return analysis.value(RewardUntil(_reward(network, rate, firings), network.expression(goal)))


def absorption(
    network: Model, targets: Mapping[str, Any], **options: Unpack[TimedOptions]
) -> dict[str, float]:
    """For each named condition, the chance that it holds when any of them first does."""
    analysis = _analysis("absorption", network, options)
    if not isinstance(targets, Mapping) or not targets:
        raise ModelError(f"targets is {targets!r:.60}; give a dict of named conditions")
    query = Absorption(tuple(network.expression(each) for each in targets.values()))
    chances = analysis.curve(query, [math.inf]).values
    return dict(zip(targets, chances.tolist(), strict=True))


def _reward(network: Model, rate: Any, firings: Firings) -> Reward:
    amounts = {name: network.expression(amount) for name, amount in (firings or {}).items()}
    return network.reward(Reward(network.expression(rate), amounts))


def _is_many(times: Any) -> bool:
    return (
        isinstance(times, Iterable) and not isinstance(times, str) and getattr(times, "ndim", 1) > 0
    )


def _listed(times: Any, finite: bool = False) -> list[float]:
    found = list(times) if _is_many(times) else [times]
    for time in found:
        is_number = isinstance(time, numbers.Real | np.ndarray) or hasattr(time, "value")
        if not is_number or not float(time) >= 0 or (finite and float(time) == math.inf):
            needed = "a finite number" if finite else "a number"
            raise ModelError(f"the time is {time!r}; it must be {needed}, and not negative")
    return [float(time) for time in found]


def _at(analysis: Analysis, query: Elementary, times: Time | Times) -> float | Vector:
    listed = _listed(times)
    values, errors, *_ = analysis.curve(with_horizon(query, max(listed, default=0)), listed)
    if errors is None:
        return values if _is_many(times) else float(values[0])
    measured = values.copy().view(MeasuredArray)
    measured.error = errors
    return measured if _is_many(times) else measured[0]
