"""Infinite automata, cut at two depths. The change from one to the other is part of each error.

A move past a cut cannot happen, so the cut chain has no state that the true one lacks. A rough
law proposes the shallower cuts. They stand only if the law goes on falling to the deeper ones,
and if no rate that changes further out turns the mean drift outwards.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from descriptors import Settings, Table
from descriptors.arrays import Vector
from descriptors.estimate import Estimate
from descriptors.kronecker.terms import product, scaled
from descriptors.settings import TRAIN_TOL
from descriptors.tensor_train.law import MOST_LOCAL_STATES
from sanpf.errors import NotConverged
from sanpf.model.expressions import ONE, Variable
from sanpf.model.model import Model
from sanpf.model.queries import Reward
from sanpf.model.states import Window
from sanpf.model.thresholds import last_feature
from sanpf.numerical import truncation
from sanpf.numerical.compile.terms import ModelTerms
from sanpf.numerical.cuts.tails import Tail, read_tail
from sanpf.numerical.levels.repetition import settling_level, stride
from sanpf.numerical.truncation import Side

from .chain import TrainChain

_TAIL_SHARE = 0.003
"""Share of `tol` beyond a shallower cut. A mean may be small beside the level."""
_DEEPER = 1.3
"""The ratio of the two depths. Where a tail has fallen to 1e-6, it then falls 60 times further."""
_LEAST_FALL = 0.2
"""The mass beyond a deeper cut, over that beyond the shallower one. The error rests on it."""
_NOISE = 1e-17
"""Probability. A rough marginal may have this much anywhere, from rounding."""
_MOST_GROWTH = 4
"""A factor on a cut in one move, since a decay that is read near the start may be far off."""
_LONGEST_RISE = 100
"""Levels past the last change of rates. A law that rises so far needs a deeper cut than fits."""
_FAR = (3, 30, 1e3, 1e6, 1e12)
"""Multiples of a cut at which a drift is read. It is read at each turn of a rate too."""
_SAMPLES = 512
"""States over which a drift is averaged. The same ones serve at each level."""


class TwoDepths:
    """A model with infinite automata. `chain` has the deeper cuts, and `shallow` the others."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self._model, self._settings = model, settings
        self._sides = list(truncation.sides(model))
        settled = {side: settling_level(model, [side]) for side in self._sides}
        self._steady = {side: level for side, level in settled.items() if level is not None}
        self._steps = {side: stride(model, side[0]).step for side in self._sides}
        self._piles: dict[Side, tuple[int, float]] = {}
        first = truncation.first_cuts(model)
        depths = {s: truncation.depth(first, s) + self._steady.get(s, 0) for s in self._sides}
        self._settle(self._at(depths))

    def estimate(self, reward: Reward, tol: float, least: float) -> Estimate:
        """As for `TrainChain`. The cuts move out as far as it needs."""
        depths = self._depths(self.shallow)
        for expression in (reward.rate, *reward.firings.values()):
            for side in (side for side in self._sides if side[0] in expression.reads):
                depths[side] = max(depths[side], last_feature(expression, self._model.space) + 1)
        if depths != self._depths(self.shallow) and not self.exact:
            self._settle(self._at(depths))
        while not self.exact:
            value, error = self.chain.estimate(reward, tol / 3, least)
            other, other_error = self.shallow.estimate(reward, tol / 3, least)
            error += abs(value - other) + (error + other_error) * _LEAST_FALL / (1 - _LEAST_FALL)
            is_proved = value or least or not self.chain.may_earn_beyond(reward)
            if is_proved and error <= tol * max(abs(value), least):
                return Estimate(value, error)
            self._settle(self.chain)
        return self.chain.estimate(reward, tol, least)

    def _settle(self, shallow: TrainChain) -> None:
        """Choose both depths, from these on."""
        while True:
            tails, now = self._tails(shallow), self._depths(shallow)
            if (wanted := now | self._proposed(tails)) != now:
                shallow = self._at(wanted)
                continue
            deep = self._at(
                {s: math.ceil(_DEEPER * now[s]) + step for s, step in self._steps.items()}
            )
            beyond = self._tails(deep)
            falls = all(beyond[s].mass <= _LEAST_FALL * t.mass for s, t in tails.items())
            if falls and shallow.keeps_its_class():
                break
            shallow = deep
        self.shallow, self.chain = shallow, deep
        self.exact = shallow.count(ONE) == deep.count(ONE)
        for side in self._sides:
            if not (self.exact or side in self._steady):
                self._refuse_rebound(side)

    def _proposed(self, tails: Mapping[Side, Tail]) -> dict[Side, int]:
        """New cuts, if any tail is too heavy. Laws that still rise go first."""
        rising = {side: tail.level for side, tail in tails.items() if tail.ratio >= 1}
        for side, level in rising.items():
            if level > self._steady.get(side, math.inf) + _LONGEST_RISE:
                raise NotConverged(
                    f"the law of '{side[0]}' has not begun to fall by level {level}, so it may be "
                    "unstable; give truncate to choose a cut"
                ).at(automaton=side[0])
        if rising:
            return {side: 2 * level for side, level in rising.items()}
        target = _TAIL_SHARE * min(self._settings.tol, TRAIN_TOL)  # or a burst could hide
        if all(tail.mass <= 10 * target for tail in tails.values()):
            return {}
        return {s: min(tail.deeper(target), _MOST_GROWTH * tail.level) for s, tail in tails.items()}

    def _depths(self, chain: TrainChain) -> dict[Side, int]:
        return {side: truncation.depth(chain.cuts, side) for side in self._sides}

    def _at(self, depths: Mapping[Side, int]) -> TrainChain:
        cuts = truncation.with_depths({}, depths)
        for name, cut in cuts.items():
            if self._model.automaton(name).states.window(cut).size > MOST_LOCAL_STATES:
                raise NotConverged(
                    f"automaton '{name}' would need a cut at level {max(map(abs, cut)):,}, which "
                    "is too deep for a tensor train; it may be unstable, or a mean infinite. Give "
                    "truncate to choose a cut"
                ).at(automaton=name)
        return TrainChain(self._model, cuts, self._settings, clamp=False)

    def _tails(self, chain: TrainChain) -> dict[Side, Tail]:
        laws, space, tails = chain.train.rough_marginals(), chain.space, {}
        for (name, sign), level in self._depths(chain).items():
            edge = sign * Variable(name, "@level") > level - self._steps[name, sign]
            if chain.count(edge) > chain.count(edge, recurrent=True):
                raise NotConverged(
                    f"automaton '{name}' can pass its cut before the chain settles, and a tensor "
                    "train cannot tell whether it comes back; give truncate to choose a cut"
                ).at(automaton=name)
            window, law = space.windows[name], laws[space.dimension[name]]
            tails[name, sign] = self._tail((name, sign), window, law * (law > _NOISE))
        return tails

    def _tail(self, side: Side, window: Window, law: Vector) -> Tail:
        """A rare burst piles up at the cut, however fast the rest falls. It counts as a rise."""
        tail, levels = read_tail(window, law, side[1]), side[1] * window.level
        first, mass = self._piles.get(side, (0, 0.0))
        if law[levels > first].sum() < mass / 10:
            raise NotConverged(
                f"automaton '{side[0]}' has rare bursts past level {first}, which a tensor train "
                "cannot follow; give truncate to choose a cut"
            ).at(automaton=side[0])
        width = max(tail.level // 4, self._steps[side])
        last, before = (law[(tail.level - levels) // width == k].sum() for k in (0, 1))
        if last <= before:
            return tail
        self._piles[side] = tail.level - width, last
        return tail._replace(ratio=1.0, mass=1.0)

    def _refuse_rebound(self, side: Side) -> None:
        """Raise if the load far out exceeds both 1 and that at the cut, in the mean field."""
        (name, sign), chain, random = side, self.chain, np.random.default_rng(0)
        laws, own = chain.train.rough_marginals(), chain.space.dimension[name]
        states = {d: random.choice(len(p), _SAMPLES, p=p / p.sum()) for d, p in enumerate(laws)}
        level, depth = sign * chain.space.windows[name].level, truncation.depth(chain.cuts, side)
        states[own] = random.choice(np.flatnonzero(level >= depth // 2)[: -depth // 4], _SAMPLES)

        def load(shift: float) -> float:
            shifted = {name: sign * shift}
            far = ModelTerms(self._model, chain.cuts, {}, True, False, shifted, declared=True)
            flows = np.zeros(2)
            for term in (term for term in far.terms if own in term.factors):
                moves = term.factors.pop(own).tocoo()
                rates = product(term.row_sums(), states, np.full(_SAMPLES, term.rate))
                for way, rise in enumerate(np.outer([1, -1], level[moves.col] - level[moves.row])):
                    by_state = np.bincount(moves.row, scaled(moves.data, rise.clip(0)), len(level))
                    flows[way] += product([Table(own, by_state)], states, rates).sum()
            with np.errstate(all="ignore"):
                return float(flows[0] and flows[0] / flows[1])

        most = max(load(0), 1) * (1 - 1e-9)
        humps = (level - 0.75 * depth for level in truncation.turns(self._model, side))
        for shift in [*np.multiply(_FAR, depth), *(each for each in humps if each > 0)]:
            if not load(shift) <= most:
                raise NotConverged(
                    f"automaton '{name}' may drift outwards near level {sign * shift:.3g}, so no "
                    "cut can be justified; give truncate to choose one"
                ).at(automaton=name)
