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
from sanpf.errors import ModelError
from sanpf.model.expressions import Expression
from sanpf.model.model import Model
from sanpf.model.queries import Reward
from sanpf.numerical.lumped.measures import measures_for
from sanpf.numerical.measures import Measures, TransientLaw

from .methods import method_named
from .network import as_network
from .options import (
    TimedOptions,
    check_options,
    make_settings,
)
from .simulating import SIMULATION, check_simulation_options, effort_of

Time: TypeAlias = float | Expression
Times: TypeAlias = Iterable[float | Expression]
Firings: TypeAlias = Mapping[str, Any] | None


def measures_of(function: str, network: Model, options: TimedOptions) -> Measures:
    """The engine behind the public `function`."""
    check_options(function, options, TimedOptions)
    method = method_named(options.get("method", "auto"))
    if not method.measures_over_time:
        raise ModelError(f"method {method.name!r} cannot measure over time; leave it out")
    for name in as_network(network).ledger.unordered:
        raise ModelError(
            f"station '{name}' does not keep the order of its customers, which matters over "
            "time; give it a capacity"
        )
    tol, solver = method.tolerance(options.get("tol")), options.get("solver", "auto")
    settings = make_settings(tol, solver, options.get("checkpoint"), options.get("progress"))
    check_simulation_options(method.name, options)
    if method.name == SIMULATION:
        from sanpf.simulation.timed import SimulatedMeasures

        model = as_network(network)
        return cast(Measures, SimulatedMeasures(model, effort_of(model, tol, options)))
    return measures_for(as_network(network), settings, options.get("truncate"), options.get("comm"))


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
    laws = measures_of("transient", network, options).laws(_listed(times, finite=True))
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
    measures = measures_of("accumulated", network, options)
    return _shaped(measures.accumulated(_reward(network, reward, firings), _listed(times)), times)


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
    measures, ends = measures_of("until", network, options), _listed(times)
    (start,) = _listed(start, finite=True)
    if min(ends, default=start) < start:
        raise ModelError(f"the interval from {start:g} to {min(ends):g} is empty")
    conditions = network.expression(goal), network.expression(1 if hold is True else hold)
    return _shaped(measures.until(*conditions, start, ends), times)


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
    measures = measures_of("passage_time", network, options)
    rate = (0 if firings else 1) if reward is None else reward
    return measures.reward_until(_reward(network, rate, firings), network.expression(goal))


def absorption(
    network: Model, targets: Mapping[str, Any], **options: Unpack[TimedOptions]
) -> dict[str, float]:
    """For each named condition, the chance that it holds when any of them first does."""
    measures = measures_of("absorption", network, options)
    if not isinstance(targets, Mapping) or not targets:
        raise ModelError(f"targets is {targets!r:.60}; give a dict of named conditions")
    chances = measures.first_visits([network.expression(each) for each in targets.values()])
    return dict(zip(targets, chances.tolist(), strict=True))


def _reward(network: Model, rate: Any, firings: Firings) -> Reward:
    amounts: dict[str, Expression] = {}
    for name, amount in (firings or {}).items():
        for action in network.actions_named(name):
            given = network.expression(amount)
            amounts[action] = amounts[action] + given if action in amounts else given
    return Reward(network.expression(rate), amounts)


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


def _shaped(values: Vector, times: Time | Times) -> float | Vector:
    return (
        values if _is_many(times) else values[0] if hasattr(values, "error") else float(values[0])
    )
