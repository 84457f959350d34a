"""A chain in time, by whichever of three methods is estimated to be the quickest.

Squaring serves the smallest chains. Otherwise uniformisation starts, since it may converge long
before the horizon. If it has not, after a share of the time that implicit steps would take, those
are tried, with a budget in proportion to what is left to fall back on.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from descriptors import costs
from descriptors.arrays import Vector
from descriptors.errors import InvalidInput
from descriptors.runtime.machine import require_memory
from descriptors.settings import FLOOR, MEASURE_MARGIN

from . import squaring
from .implicit import Abandoned, Implicit
from .poisson import StepWeights
from .uniformisation import Pass, Uniformised

LAW_FLOOR = 1e-10
"""Probabilities of a transient law down to this are right relatively; smaller ones absolutely."""

_NOT_WORTH_PLANNING = 0.3
"""Seconds. Whatever takes less is simply done."""
_FIRST_STEPS = 1000
"""Steps of uniformisation that come before any plan, which costs about a hundred."""
_TRIAL_SHARE = 0.1
"""Share of the implicit steps' estimated time, for which uniformisation may try to converge."""
_BUDGET_SHARE = 0.7
"""Share of the alternative's estimated time, after which implicit steps are abandoned."""
_LOWEST_GUESS = 1e-12
"""Probability. A reward that is rarer at first is probably still growing."""


class Evolution(Uniformised):
    """A descriptor's chain in time."""

    def laws(self, times: Sequence[float], floor: float = LAW_FLOOR) -> list[Vector]:
        """The vector at each time. Its sums of at least `floor` have a small relative error."""
        size = self.descriptor.own_size
        require_memory(8 * size * (len(times) + 3), f"the law at {len(times)} times")
        laws = self._sums(self._steps(times), None, False, floor)
        return [np.clip(law, 0.0, 1.0, out=law) for law in laws]

    def rewards(self, reward: Vector, times: Sequence[float], accumulated: bool = False) -> Vector:
        """The mean reward rate at each time, or the reward accumulated until it."""
        require_memory(24 * self.descriptor.own_size, "a transient measure")
        sums = self._sums(self._steps(times), reward, accumulated, 0.0)
        return np.array([total[0] for total in sums]) / (self.rate if accumulated else 1.0)

    def columns(self, time: float, accumulated: bool) -> Vector:
        """Backward, exp(Qt) times the start, or its integral. Each entry is right relatively."""
        require_memory(48 * self.descriptor.own_size, "a measure from every state")
        (total,) = self._sums(self._steps([time]), None, accumulated, 0.0)
        return total / (self.rate if accumulated else 1.0)

    def _steps(self, times: Sequence[float]) -> Vector:
        for time in times:
            if not 0 <= time * self.rate < math.inf:
                raise InvalidInput(f"the time {time!r} must be finite and not negative")
        return self.rate * np.array(times, dtype=np.float64)

    def _sums(
        self, steps: Vector, reward: Vector | None, accumulated: bool, floor: float
    ) -> list[Vector]:
        """What a `Pass` sums, however it is found."""
        square = squaring.is_quicker(self.descriptor, steps)
        if square and squaring.is_always_exact(self.descriptor):
            return self._squared(steps, reward, accumulated, floor)
        plain = Pass(self, [StepWeights(mean, accumulated) for mean in steps], reward, floor)
        otherwise = plain.longest * costs.product_seconds(self.descriptor.layout.transitions)
        if square:
            otherwise = squaring.seconds(self.descriptor, steps)
        if otherwise > _NOT_WORTH_PLANNING:
            with suppress(Abandoned):
                return self._before_falling_back(plain, steps, accumulated, otherwise)
        if square:
            return self._squared(steps, reward, accumulated, floor)
        return plain.run()

    def _squared(
        self, steps: Vector, reward: Vector | None, accumulated: bool, floor: float
    ) -> list[Vector]:
        late = (steps >= squaring.FEWEST_STEPS) | squaring.is_always_exact(self.descriptor)
        problem = self.descriptor, self.leak, self.rate, steps[late], self.start
        rows = squaring.propagated(*problem, self.backward, accumulated)
        found = rows if self.backward or reward is None else (rows @ reward)[:, None]
        early = [StepWeights(mean, accumulated) for mean in steps[~late]]
        sources = iter(Pass(self, early, reward, floor).run() if early else ()), iter(found)
        return [next(sources[is_late]) for is_late in late.tolist()]

    def _before_falling_back(
        self, plain: Pass, steps: Vector, accumulated: bool, otherwise: float
    ) -> list[Vector]:
        if plain.finishes_by(_FIRST_STEPS):
            return plain.sums
        step = costs.product_seconds(self.descriptor.layout.transitions)
        if plain.longest < 4 * _FIRST_STEPS or not Implicit.may_fit(self.descriptor):
            raise Abandoned
        implicit = Implicit(self.descriptor, self.leak, self.settings, self.backward)
        # Before this, plain steps make the time four times longer for less than a factorisation.
        lead = max(_FIRST_STEPS, implicit.factorisation_seconds / step)
        seconds = implicit.seconds(steps.max() / lead) + lead * step
        if not seconds < _BUDGET_SHARE * otherwise or steps.max() <= 2 * lead:
            raise Abandoned
        if plain.finishes_by(_TRIAL_SHARE * seconds / step):
            return plain.sums
        implicit.budget = _BUDGET_SHARE * otherwise
        return self._implicitly(implicit, plain, steps, accumulated, lead)

    def _size(self, observed: Vector) -> float:
        """That beside which the error of a sum must be small."""
        return float(observed.min() if self.backward else observed[1])

    def _implicitly(
        self, implicit: Implicit, plain: Pass, steps: Vector, accumulated: bool, lead: float
    ) -> list[Vector]:
        quiet = replace(self, settings=replace(self.settings, checkpoint=None, progress=None))
        late = steps > 2 * lead
        early = [StepWeights(mean, accumulated) for mean in steps[~late]]
        early += [StepWeights(lead, True)] * accumulated
        sums = Pass(quiet, early, plain.reward, plain.floor).run()
        earned = sums.pop() if accumulated else 0.0
        (law,) = Pass(quiet, [StepWeights(lead, False)], None, FLOOR).run()
        floor = plain.floor or max(self._size(plain.observe(law)) / plain.peak, _LOWEST_GUESS) / 10
        while True:
            problem = law, lead / self.rate, steps[late] / self.rate, plain.observe, accumulated
            found, lost = implicit.sums(*problem, floor)
            if accumulated:
                found = [earned + self.rate * total for total in found]
            if plain.floor or floor <= FLOOR:
                break
            # The least share of the mass that earns: the absolute error must be small beside it.
            sizes = np.array([self._size(total) for total in found]) / (
                steps[late] if accumulated else 1.0
            )
            share = sizes.min() / plain.peak
            if lost <= MEASURE_MARGIN * self.settings.tol * share:
                break
            floor = max(min(max(share, lost), floor) / 10, FLOOR)
        sources = iter(sums), iter(found)
        return [next(sources[is_late]) for is_late in late.tolist()]
