"""The options of a simulation, checked. The simulator is imported only when it is asked for."""

from __future__ import annotations

import math
import numbers
import random
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from descriptors.runtime.machine import thread_count
from descriptors.settings import Step
from sanpf.errors import ModelError, warn
from sanpf.model.model import Model

from .options import as_executor, checked_seed

if TYPE_CHECKING:
    from sanpf.simulation.runs import Effort

SIMULATION = "simulation"
SIMULATION_TOL = 1e-2
"""Relative. Each further digit costs a hundred times as much."""
TIME_LIMIT = 30.0
"""Seconds. It gives some hundred million events, and is still worth waiting for."""
_SEED_BITS = 32
"""Bits of a seed that nobody chose: short enough to type in again."""


def check_simulation_options(method: str, options: Mapping[str, Any]) -> None:
    """Refuse the options that only a simulation takes, or those that it does not."""
    foreign = ("checkpoint", "comm") if method == SIMULATION else ("time_limit", "executor")
    for name in (name for name in foreign if options.get(name) is not None):
        raise ModelError(f"method '{method}' does not take {name}")
    checked_seed(options.get("seed"))
    limit = options.get("time_limit")
    if limit is not None and not (isinstance(limit, numbers.Real) and float(limit) > 0):
        raise ModelError(f"time_limit is {limit!r}; it must be a positive number of seconds")


def seed_or_new(seed: Any) -> int:
    """The seed that was given, or else a random one."""
    given = checked_seed(seed)
    return random.SystemRandom().getrandbits(_SEED_BITS) if given is None else given


def effort_of(model: Model, tol: float, options: Mapping[str, Any]) -> Effort:
    """What the simulator needs of the options of `solve`."""
    from sanpf.simulation.runs import Effort

    if options.get("truncate") is not None and not model.finite:
        warn("a simulation does not cut infinite automata, so truncate is ignored")
    show = options.get("progress")
    return Effort(
        tol,
        seed_or_new(options.get("seed")),
        float(options.get("time_limit") or TIME_LIMIT),
        thread_count(),
        as_executor(options.get("executor")),
        show and partial(_report, show),
    )


def _report(show: Callable[[Step], None], count: int, share: float) -> None:
    show(Step(SIMULATION, count, math.nan, share))
