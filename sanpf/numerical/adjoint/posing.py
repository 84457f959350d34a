"""A query as vectors on the chain that answered it, which may be lumped or cut."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from fractions import Fraction
from functools import cached_property

import numpy as np

from descriptors import Settings
from descriptors.adjoint.means import Gradient, Means, Total
from descriptors.adjoint.poisson import Interval
from descriptors.solvers.limit import Limit
from descriptors.timed.passage import UntilPaths, recurrent_states
from sanpf.model.expressions import ONE, Expression
from sanpf.model.queries import Accumulated, LongRun, Query, Reward, RewardUntil, Until
from sanpf.numerical.compile.compiled import Compiled
from sanpf.numerical.cuts.law import ChainLaw
from sanpf.numerical.levels.law import MatrixGeometricLaw
from sanpf.numerical.lumped.law import LumpedLaw
from sanpf.numerical.lumped.measures import LumpedMeasures
from sanpf.numerical.measures import Measures
from sanpf.numerical.stationary import StationaryLaw
from sanpf.reductions.counting import Asymmetric
from sanpf.reductions.lumping import Lumping

PathQuery = Until | RewardUntil | Accumulated


def is_endless(query: Query) -> bool:
    """Whether a query is about paths, and names no time."""
    match query:
        case Until(start=0, end=math.inf) | RewardUntil() | Accumulated(time=math.inf):
            return True
    return False


def pieces(query: LongRun | PathQuery) -> tuple[list[Expression], Reward]:
    """The conditions that stop its paths, and its reward."""
    if isinstance(query, Until):
        return [query.goal, query.hold], Reward()
    return [query.goal] if isinstance(query, RewardUntil) else [], query.reward


class Posed(ABC):
    """A `reward` on a `compiled` model, which is that of the `lumping` if there is one."""

    def __init__(self, compiled: Compiled, reward: Reward, lumping: Lumping | None) -> None:
        self.compiled, self.reward, self.lumping = compiled, reward, lumping
        self.rates = compiled.reward_rates(reward)

    @abstractmethod
    def bounds(self, width: float) -> Interval:
        """An interval that holds the value. It aims at a relative `width`."""

    @abstractmethod
    def gradient(self) -> Gradient:
        """How the value changes with the terms and the reward."""

    @abstractmethod
    def size(self) -> float:
        """The value if all losses were gains, to which errors are relative."""


class Poser:
    """Poses rewards under one stationary law, and keeps the work that they share.

    The `settings` serve if the law has no finite chain, so that one must be cut.
    """

    def __init__(self, law: StationaryLaw, settings: Settings) -> None:
        self._law, self._settings = law, settings
        self._limit: Limit | None = None

    def pose(self, reward: Reward) -> Posed:
        """The reward's long-run mean."""
        law, lumping = self._law, None
        if isinstance(law, LumpedLaw):
            rate = law._lumping.rate_of(reward)
            try:
                reward, lumping = Reward(law._lumping.averaged(rate)), law._lumping
            except Asymmetric:
                return Poser(law._solve([rate]), self._settings).pose(reward)
        self._chain.reward(reward)  # it may move the cuts out
        chain = self._chain._chain
        if chain.limit is not self._limit:
            self._limit, self._means = chain.limit, Means(chain.limit)
        return _LongRunMean(chain.compiled, reward, lumping, self._means)

    @cached_property
    def _chain(self) -> ChainLaw:
        law = self._law._inner if isinstance(self._law, LumpedLaw) else self._law
        if isinstance(law, MatrixGeometricLaw):
            return ChainLaw(law.network, self._settings, None, law._comm)
        assert isinstance(law, ChainLaw)
        return law


class _LongRunMean(Posed):
    """Where labels are in flight, it is a mean given that none is."""

    def __init__(
        self, compiled: Compiled, reward: Reward, lumping: Lumping | None, means: Means
    ) -> None:
        super().__init__(compiled, reward, lumping)
        self._means, self._idle = means, compiled.values(ONE) if compiled.flying else None

    def bounds(self, width: float) -> Interval:
        if self._idle is None:
            return self._means.bounds(self.rates, width)
        return self._means.bounds(self.rates, width / 2).over(
            self._means.bounds(self._idle, width / 2)
        )

    def gradient(self) -> Gradient:
        if self._idle is None:
            return self._means.gradient(self.rates)
        share = self._means.limit.mean(self._idle)
        value = self._means.limit.mean(self.rates) / share
        found = self._means.gradient((self.rates - value * self._idle) / share)
        return found._replace(weights=found.weights / share)

    def size(self) -> float:
        limit = self._means.limit
        return limit.mean(np.abs(self.rates)) / (
            1 if self._idle is None else limit.mean(self._idle)
        )


class PathTotal(Posed):
    """A query for which `is_endless` holds, and whose answer from these `measures` is finite."""

    def __init__(self, measures: Measures, query: PathQuery) -> None:
        (conditions, reward), lumping = pieces(query), None
        if isinstance(outer := measures, LumpedMeasures):
            measures, conditions, reward = outer._carried(conditions, reward)
            lumping = next((own for own, each in outer._known if each is measures), None)
        super().__init__(measures.compiled, reward, lumping)
        chain, regions = self.compiled.descriptor, list(map(self.compiled.region, conditions))
        worth = np.zeros(chain.own_size)
        if isinstance(query, Until):
            paths = UntilPaths(chain, chain.initial(), regions[0], regions[1], 0.0)
            possible, avoidable = paths.outcomes(math.inf, query.negated)
            self._sure = None if possible and avoidable else Fraction(possible)
            worth = (~paths.hopeful if query.negated else paths.goal).dense(chain.rows)
            region = paths.hopeful & ~paths.goal
        else:
            self._sure, region = None, ~regions[0] if regions else ~recurrent_states(chain)
        region = region if self._sure is None else region & ~region
        self._total = Total.within(chain, region, self.rates, worth, measures.settings)

    def bounds(self, width: float) -> Interval:
        return self._total.bounds(width) if self._sure is None else Interval(self._sure, self._sure)

    def gradient(self) -> Gradient:
        return self._total.gradient()

    def size(self) -> float:
        total, chain = self._total, self.compiled.descriptor
        later = total.occupation.total(np.abs(total.earning)) if total.occupation else 0.0
        return later + chain.inner(total.start, total.worth)
