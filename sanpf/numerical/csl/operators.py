"""The operators P, S, R and E from every state, once their conditions are plain sets of states.

The graph says where a value is 0, and a solve gives it elsewhere.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from descriptors.arrays import Vector
from descriptors.timed.backward import Backward, Mask
from sanpf.model.queries import Accumulated, Instant, LongRun, Next, Query, Until


class Amounts(NamedTuple):
    """A non-negative value in each state: where it is `positive`, and how to `solve` for it."""

    positive: Mask
    solve: Callable[[], Vector]


def until(chain: Backward, path: Until, goal: Mask, hold: Mask) -> Amounts:
    """The chance of the path. If it is negated, that is summed from the ways to fail."""
    span = path.end - path.start
    can_reach = chain.leading_to(goal, hold) if span else goal
    open_ = can_reach & ~goal
    ends = ~can_reach if path.negated else goal
    waiting = path.negated and span < math.inf  # a path that is still on its way has failed too
    later = ~goal if waiting else chain.leading_to(ends, open_)

    def from_start() -> Vector:
        chances = chain.on_leaving(ends.astype(np.float64), open_, span)
        return chances + chain.mean_at(open_.astype(float), open_, span) if waiting else chances

    if not path.start:
        return Amounts(later, from_start)

    def from_zero() -> Vector:
        chances = chain.mean_at(from_start(), hold, path.start)
        return (
            chances + chain.on_leaving((~hold).astype(float), hold, path.start)
            if path.negated
            else chances
        )

    return Amounts(
        chain.leading_to(later | ~hold if path.negated else later & hold, hold), from_zero
    )


def next_move(chain: Backward, path: Next, goal: Mask) -> Amounts:
    """The chance of the first move."""
    into, total = chain.first_moves(goal ^ path.negated), chain.first_moves(chain.everywhere)
    in_time = np.exp(-total * path.start) * -np.expm1(-total * (path.end - path.start))
    chances, positive = in_time * into / total, (into > 0) & (path.end > path.start)
    if path.negated and (path.start or path.end < math.inf):
        chances += np.exp(-total * path.end) - np.expm1(-total * path.start)
        positive = chain.everywhere
    return Amounts(positive, lambda: chances)


def some_path(chain: Backward, path: Until | Next, goal: Mask, hold: Mask) -> Mask:
    """Where the graph has such a path."""
    if isinstance(path, Next):
        return next_move(chain, path, goal).positive
    likely = until(chain, path, goal, hold).positive
    return likely | chain.endless(~goal) if path.negated else likely


def reward(chain: Backward, query: Query, rates: Vector, goal: Mask) -> Amounts:
    """The mean of a non-negative reward. Only a reward until a goal reads `goal`."""
    earning, everywhere = rates > 0, chain.everywhere
    match query:
        case LongRun():
            positive = chain.leading_to(earning & chain.recurrent, everywhere)
            return Amounts(positive, lambda: chain.long_run(rates))
        case Instant(_, time):
            positive = chain.leading_to(earning, everywhere) if time else earning
            return Amounts(positive, lambda: chain.mean_at(rates, everywhere, time))
        case Accumulated(_, time) if time < math.inf:
            positive = chain.leading_to(earning & (time > 0), everywhere)
            return Amounts(positive, lambda: chain.earned(rates, everywhere, time))
        case Accumulated():
            goal = ~everywhere
            endless = chain.leading_to(earning & chain.recurrent, everywhere)
        case _:
            endless = chain.leading_to(~chain.leading_to(goal, everywhere), ~goal)
    return Amounts(
        endless | chain.leading_to(earning & ~goal, ~goal),
        lambda: np.where(endless, math.inf, chain.earned(rates, ~goal & ~endless)),
    )
