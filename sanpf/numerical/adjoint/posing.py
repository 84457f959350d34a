"""A query as vectors on the chain that answered it, which may be lumped or cut."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from descriptors import Settings
from descriptors.adjoint.means import Gradient, Means, Total
from descriptors.adjoint.poisson import Interval
from descriptors.solvers.limit import Limit
from descriptors.timed.passage import UntilPaths, recurrent_states
from sanpf.model.expressions import ONE
from sanpf.model.model import Model
from sanpf.model.queries import (
    Accumulated,
    Query,
    Reward,
    RewardUntil,
    Until,
    conditions_of,
    reward_of,
)
from sanpf.numerical.compile.compiled import Compiled
from sanpf.numerical.cuts.law import ChainLaw
from sanpf.numerical.stationary import StationaryLaw

PathQuery = Until | RewardUntil | Accumulated
Reduce = Callable[[Model, Reward], tuple[Model, Reward]]


def is_endless(query: Query) -> bool:
    """Whether a query is about paths, and names no time."""
    match query:
        case Until(start=0, end=math.inf) | RewardUntil() | Accumulated(time=math.inf):
            return True
    return False


class Posed(ABC):
    """A `reward` on a `compiled` model.

    Attributes
    ----------
    keeps_moves
        Whether the reductions that led here have left each timed move its own.
    """

    def __init__(self, compiled: Compiled, reward: Reward) -> None:
        self.compiled, self.reward, self.rates = compiled, reward, compiled.reward_rates(reward)
        self.keeps_moves, self._reductions = True, list[Reduce]()

    def after(self, reduction: Reduce, keeps: bool = True) -> Posed:
        """Itself, with the note that a reduction came before it."""
        self._reductions.insert(0, reduction)
        self.keeps_moves &= keeps
        return self

    def reduced(self, model: Model, reward: Reward) -> tuple[Model, Reward]:
        """The same reductions, of the model and the reward at other values of the parameters."""
        for reduction in self._reductions:
            model, reward = reduction(model, reward)
        return model, reward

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

    def __init__(self, law: StationaryLaw, settings: Settings, comm: Any) -> None:
        self._law, self._settings, self._comm = law, settings, comm
        self._limit: Limit | None = None

    def pose(self, reward: Reward) -> Posed:
        """The reward's long-run mean."""
        self._chain.reward(reward)  # it may move the cuts out
        chain = self._chain._chain
        if chain.limit is not self._limit:
            self._limit, self._means = chain.limit, Means(chain.limit)
        return _LongRunMean(chain.compiled, reward, self._means)

    @cached_property
    def _chain(self) -> ChainLaw:
        return self._law._as_chain or ChainLaw(self._law.network, self._settings, None, self._comm)


class _LongRunMean(Posed):
    """Where labels are in flight, it is a mean given that none is."""

    def __init__(self, compiled: Compiled, reward: Reward, means: Means) -> None:
        super().__init__(compiled, reward)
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
    """A query for which `is_endless` holds, and whose answer on this chain is finite."""

    def __init__(self, compiled: Compiled, settings: Settings, query: PathQuery) -> None:
        super().__init__(compiled, reward_of(query))
        conditions = conditions_of(query)
        chain, regions = self.compiled.descriptor, list(map(self.compiled.region, conditions))
        terminal = np.zeros(chain.own_size)
        if isinstance(query, Until):
            paths = UntilPaths(chain, chain.initial(), regions[0], regions[1], 0.0)
            possible, avoidable = paths.outcomes(math.inf, query.negated)
            self._sure = None if possible and avoidable else Fraction(possible)
            terminal = (~paths.can_reach if query.negated else paths.goal).dense(chain.rows)
            region = paths.can_reach & ~paths.goal
        else:
            self._sure, region = None, ~regions[0] if regions else ~recurrent_states(chain)
        region = region if self._sure is None else region & ~region
        self._total = Total.within(chain, region, self.rates, terminal, settings)

    def bounds(self, width: float) -> Interval:
        return self._total.bounds(width) if self._sure is None else Interval(self._sure, self._sure)

    def gradient(self) -> Gradient:
        return self._total.gradient()

    def size(self) -> float:
        total, chain = self._total, self.compiled.descriptor
        later = total.occupation.total(np.abs(total.earning)) if total.occupation else 0.0
        return later + chain.inner(total.start, total.terminal)
