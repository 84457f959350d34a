"""Getting from a start to a region: how likely, how soon, and what is earned on the way.

The graph first cuts the chain down to the states that are visited and that matter. Finite
horizons then evolve that part, and infinite ones solve for the time spent in it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from descriptors.arrays import Vector
from descriptors.descriptor import Descriptor
from descriptors.errors import NotConverged
from descriptors.regions.classes import closed_classes
from descriptors.settings import FLOOR, Settings
from descriptors.solvers.limit import Limit
from descriptors.solvers.occupation import Occupation, Subchain, visited
from descriptors.states.stateset import Patterned

from .evolution import LAW_FLOOR, Evolution


def until(
    descriptor: Descriptor,
    start: Vector,
    goal: Patterned,
    hold: Patterned,
    times: Sequence[float],
    settings: Settings,
    earliest: float = 0.0,
    negated: bool = False,
) -> Vector:
    """The chance of being in `goal` between `earliest` and each time, without leaving `hold` first.

    If `negated`, the chance that this fails, summed from the ways to fail so that nothing cancels.
    A time may be infinite. The chance is exactly 0 or 1 only where the graph makes it so.
    """
    paths = UntilPaths(descriptor, start, goal, hold, earliest)
    # The graph tells apart only the earliest time, a later one, and no end.
    kinds = [t if t in (earliest, math.inf) else math.nextafter(earliest, math.inf) for t in times]
    outcomes = {time: paths.outcomes(time, negated) for time in set(kinds)}
    possible, avoidable = np.array([outcomes[time] for time in kinds], bool).reshape(-1, 2).T
    chances, undecided = possible.astype(np.float64), possible & avoidable
    if undecided.any():
        found = paths.chances(np.array(times)[undecided] - earliest, negated, settings)
        chances[undecided] = np.clip(found, np.nextafter(0, 1), np.nextafter(1, 0))
    return chances


class UntilPaths:
    """The paths from `start` that keep to `hold` until `earliest`, and on from then to `goal`."""

    def __init__(
        self,
        descriptor: Descriptor,
        start: Vector,
        goal: Patterned,
        hold: Patterned,
        earliest: float,
    ) -> None:
        self.descriptor, self.start, self.goal, self.earliest = descriptor, start, goal, earliest
        self.can_reach = descriptor.reached(goal, hold | goal, backward=True)
        # Where a path may be at the earliest time, and whether one may have failed by then.
        self.seeds, self.lost = descriptor.support(start), False
        if earliest:
            anywhere = descriptor.reached(self.seeds)
            self.seeds = descriptor.reached(self.seeds, hold & self.can_reach)
            self.lost = bool((anywhere & ~self.seeds).count())

    def outcomes(self, time: float, negated: bool) -> tuple[bool, bool]:
        """From the graph: whether the chance asked for by `time` is above 0, and below 1."""
        succeeds = (
            self.seeds & (self.can_reach if time > self.earliest else self.goal)
        ).count() > 0
        fails = self.lost or (
            self._may_fail if time == math.inf else (self.seeds & ~self.goal).count() > 0
        )
        return (fails, succeeds) if negated else (succeeds, fails)

    def chances(self, spans: Vector, negated: bool, settings: Settings) -> Vector:
        """The chance of success, or of failure, by each span of time after the earliest."""
        if not self.earliest:
            return self._from_now(self.start, spans, negated, settings)
        part = Subchain(self.descriptor, self.seeds)
        leak = None if part.is_whole else part.leak
        evolution = Evolution(part.descriptor, part.take(self.start), settings, leak)
        failed, floor = 0.0, LAW_FLOOR
        if negated and leak is not None:
            failed = self._mass(self.start, ~self.seeds)
            failed += evolution.rewards(leak, [self.earliest], True)[0]
        while True:
            survivors = part.embed(evolution.laws([self.earliest], floor)[0])
            chances = failed + self._from_now(survivors, spans, negated, settings)
            if chances.min() >= floor or floor <= FLOOR:
                return chances
            floor = max(chances.min() / 2, FLOOR)

    @cached_property
    def _may_fail(self) -> bool:
        """Whether some path gets to a state from which it cannot reach the goal."""
        return (self.descriptor.reached(self.seeds, ~self.goal) & ~self.can_reach).count() > 0

    def _mass(self, vector: Vector, region: Patterned) -> float:
        return self.descriptor.inner(vector, region.dense(self.descriptor.rows))

    def _from_now(self, start: Vector, spans: Vector, negated: bool, settings: Settings) -> Vector:
        target = ~self.can_reach if negated else self.goal
        chances = np.full(len(spans), self._mass(start, target))
        part = visited(self.descriptor, start, self.can_reach & ~self.goal)
        if part is None:
            return chances
        start, arriving, bounded = part.take(start), part.rates_into(target), np.isfinite(spans)
        if bounded.any():
            evolution = Evolution(part.descriptor, start, settings, part.leak)
            times = spans[bounded].tolist()
            if self._may_fail or not negated:
                chances[bounded] += evolution.rewards(arriving, times, True)
            if negated:  # a path that is still on its way has failed too
                chances[bounded] += evolution.rewards(np.ones_like(start), times)
        if not bounded.all() and self._may_fail:
            chances[~bounded] += Occupation(part, start, settings).total(arriving)
        elif not negated:
            chances[~bounded] += self.descriptor.comm.sum(start.sum())
        return chances


def first_visits(
    descriptor: Descriptor, start: Vector, targets: Sequence[Patterned], settings: Settings
) -> Vector:
    """For each target, the chance that the first visit to any of them lies in it."""
    stop = targets[0]
    for target in targets[1:]:
        stop |= target
    chances = np.array([descriptor.inner(start, t.dense(descriptor.rows)) for t in targets])
    part = visited(descriptor, start, descriptor.reached(stop, backward=True) & ~stop)
    if part is not None:
        occupation = Occupation(part, part.take(start), settings)
        chances += [occupation.total(part.rates_into(target)) for target in targets]
    return np.minimum(chances, 1.0)


def reward_until(
    descriptor: Descriptor, start: Vector, reward: Vector, goal: Patterned, settings: Settings
) -> float:
    """The mean reward earned before `goal` is reached; infinite if it may never be."""
    part = visited(descriptor, start, ~goal)
    if part is None:
        return 0.0
    if (part.region & ~descriptor.reached(goal, backward=True)).count():
        return math.inf
    return Occupation(part, part.take(start), settings).total(part.take(reward))


def recurrent_states(descriptor: Descriptor) -> Patterned:
    """All the closed classes together."""
    recurrent, classes = closed_classes(descriptor.layout, root=descriptor.root)
    for region in classes:
        recurrent |= region
    return recurrent


def total_reward(
    descriptor: Descriptor, start: Vector, reward: Vector, settings: Settings
) -> float:
    """The mean reward ever earned; infinite if a closed class earns any."""
    recurrent = recurrent_states(descriptor)
    gains, losses = (
        (recurrent & descriptor.support(sign * reward > 0)).count() for sign in (1, -1)
    )
    if gains and losses:
        limit = Limit(descriptor, settings, start=start)
        drift = limit.mean(reward)
        if abs(drift) <= 1e3 * settings.tol * limit.mean(np.abs(reward)):
            raise NotConverged("gains and losses go on for ever and cancel, so there is no total")
        return math.copysign(math.inf, drift)
    if gains or losses:
        return math.inf if gains else -math.inf
    return reward_until(descriptor, start, reward, recurrent, settings)
