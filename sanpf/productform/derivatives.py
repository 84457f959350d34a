"""The derivatives of a product form's means, from its rate equations.

A mean depends on the rate c of a shape through that automaton's isolated law g alone, and changes
by its covariance with d log g / d log c. The rates c depend on the unknowns u, which solve
u = T(u). One solve with the transposed Jacobian of T then gives the derivative by every rate.

That is the model's derivative only if the product form still holds once the parameters have moved.
So the model is solved again a little way off in a random direction, which also checks the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property

import numpy as np

from sanpf.errors import SanpfError
from sanpf.model.expressions import ONE, ZERO, Apply, Expression, Variable, apply
from sanpf.model.expressions.linear import addends
from sanpf.model.family import (
    Changes,
    Family,
    NoDerivative,
    Unsuited,
    growth,
    names_in,
    setting,
    slope,
)
from sanpf.model.model import Model, substituted
from sanpf.model.queries import LongRun, Reward, with_amounts
from sanpf.model.states import Window

from .equations.linearised import Linearised
from .isolation.isolated import IsolatedLaws
from .law.factors import IsolatedFactor, logs_on
from .law.sums import Profile
from .law.throughput import Hop
from .routes.verified import ProductForm
from .terms.cooperation import NONE, TermGroup
from .terms.shapes import Floats

_STEP = 1e-5
"""Relative change of a rate. It balances rounding against curvature in a central difference."""
_SHARE_OF_MARGIN = 1e-4
"""Of 1 less the highest load. A mean goes as the inverse of that, so a step must be far smaller."""
_AGREEMENT = 1e-7
"""Of the sum of all elasticities' sizes: a tenth of the error that a derivative may have."""
_NOISE = 1e-13
"""Relative error of a product form's mean, which a difference divides by its step."""
_FEW_STATES = 8
"""States of an automaton. Its score is written out, so that Shannon's expansion can read it."""


class RateEquations:
    """The derivatives of a product form. ``solve(model)`` finds another by the same route."""

    def __init__(
        self, solution: ProductForm, family: Family, solve: Callable[[Model], ProductForm]
    ) -> None:
        self._family, self._solution, self._law = family, solution, solution._law
        self._candidate, self._chains = solution.candidate, solution.candidate.chains
        self._step = min(_STEP, _SHARE_OF_MARGIN * (1 - self._candidate.decays.max()))
        self._nearby = cache(lambda changes: solve(family.model_at(dict(changes))))
        self._perturbed, self._scores = cache(self._perturb), cache(self._score)
        self._slopes = cache(self._scale_slopes)

    def derivatives(
        self, asked: Callable[[Changes], Reward], names: Collection[str], sift: bool
    ) -> dict[str, float]:
        """Those that are confirmed. With `sift`, a failed check is repeated on each half."""
        reward = asked({})
        found = dict.fromkeys((name for name in names if name in self.scaling), 0.0)
        if not found:
            return found
        for scale, elasticity in self._by_scale(reward):
            for name, share in self._slopes(scale).items() if elasticity else ():
                if name in found:
                    found[name] += elasticity * share
        for name in names_in(*reward.expressions) & found.keys():
            try:
                found[name] += self._through_reward(reward, name)
            except (Unsuited, NoDerivative):
                del found[name]
        waiting = [[name for name in found if np.isfinite(found[name])]]
        confirmed, mean = dict[str, float](), self._solution.reward
        size_apart = cache(lambda: sum(abs(mean(each)) for each in _terms(reward)))
        size = cache(lambda: abs(mean(reward)))
        while waiting:
            some = {name: found[name] for name in waiting.pop()}
            if not some or self._is_confirmed(asked, some, size_apart, size):
                confirmed |= some
            elif sift and len(some) > 1:
                waiting += [list(some)[: len(some) // 2], list(some)[len(some) // 2 :]]
        return confirmed

    @cached_property
    def scaling(self) -> set[str]:
        """The parameters that do no more than scale rates which are not 0."""
        cooperation, others = self._candidate.cooperation, set[str]()
        events = {event.name for event in cooperation.model.events}
        for term in cooperation.terms:
            others |= names_in(term.shape.factor, ONE if term.foreign is None else term.foreign)
            # The follower of an event has handed its weight to the leader, as a number.
            follows = term.hears != NONE and cooperation.labels[term.hears] in events
            if follows or not term.rate:
                others |= names_in(term.scale)
        values = self._family.values
        return {name for name in self._family.followed - others if values[name]}

    def _is_confirmed(
        self,
        asked: Callable[[Changes], Reward],
        found: dict[str, float],
        size_apart: Callable[[], float],
        size: Callable[[], float],
    ) -> bool:
        values = np.array([self._family.values[name] for name in found])
        way = np.random.default_rng(0).uniform(0.5, 1, len(values)) * values * self._step
        way[::2] *= -1
        parts = way * np.array(list(found.values()))
        allowed = _AGREEMENT * np.abs(parts).sum()
        # The terms of a linearised ratio cancel. To add them state by state is slow, so it is
        # done only if their rounding would hide the change.
        apart = _NOISE * size_apart() <= allowed
        if not apart:
            allowed += _NOISE * size()

        def moved(sign: int) -> float:
            end = dict(zip(found, (values + sign * way).tolist(), strict=True))
            pieces = _terms(asked(end)) if apart else [asked(end)]
            return math.fsum(map(self._nearby(tuple(end.items())).reward, pieces))

        try:
            return bool(abs((moved(1) - moved(-1)) / 2 - parts.sum()) <= allowed)
        except SanpfError:
            return False

    def _by_scale(self, reward: Reward) -> Iterator[tuple[Expression, float]]:
        """The scale of each term, and the derivative of the reward's mean by its logarithm."""
        chains, system = self._chains, self._candidate.system
        by_unknown, means = np.zeros(len(system.names) + 1), addends(reward.rate)
        steps = getattr(self._solution, "steps", {})
        for action, amount in reward.firings.items():
            for name in steps.get(action, [action]):
                if (term := self._hearing(name, amount)) is not None:
                    flow = self._solution._flow(name, amount)
                    np.add.at(by_unknown, system.driven_by[term], flow)
                    continue
                for times, path in self._solution._paths.counted(name, amount):
                    means.append((times, self._solution._paths.rate(path) * amount))
                    yield from self._along(path, times * amount)
        by_term = self._equations.gradient(self._by_shape(means), by_unknown[:-1])
        yield from zip((term.scale for term in chains.terms), by_term.tolist(), strict=True)

    def _hearing(self, name: str, amount: Expression) -> int | None:
        """A term that hears a label, if the unknowns that drive it are that label's flow."""
        label = self._candidate.cooperation.label_number.get(name)
        terms = np.flatnonzero(self._chains.hears == label)
        if amount.reads or self._solution._flows is None or self._law.constraints or not len(terms):
            return None
        return int(terms[0])

    def _along(
        self, path: tuple[Hop, ...], amount: Expression
    ) -> Iterator[tuple[Expression, float]]:
        """A path's rate is linear in the rate of each step's terms."""
        paths = self._solution._paths
        for place, hop in enumerate(path):
            # A silent self-loop has the weight that the label's reactions leave.
            sign, groups = (1, [hop]) if isinstance(hop, TermGroup) else (-1, paths.hearing[hop])
            for group in groups:
                for term in (term for term in group.terms if term.scale.parameters):
                    alone = (*path[:place], group._replace(terms=[term]), *path[place + 1 :])
                    yield term.scale, sign * self._law.mean(paths.rate(alone) * amount)

    def _by_shape(self, means: list[tuple[float, Expression]]) -> list[Floats]:
        """By frame, the derivatives by the logarithm of each automaton's rate of each shape."""
        chains, law = self._chains, self._law
        tables = [np.zeros(rates.shape) for rates in self._candidate.coefficients]
        for weight, value in means:
            factors = set(law.factors_read(value))
            for tied in {law.constraint_of[f] for f in factors if f in law.constraint_of}:
                factors.update(tied.factors)
            mean = law.mean(value)
            for number in (number for factor in factors for number in factor.automata):
                row = tables[chains.frame_of[number]][chains.row_of[number]]
                for shape in range(len(row) - 1):
                    score, average = self._scores(number, shape)
                    covariance = weight * (law.mean(value * score) - mean * average)
                    row[shape] += covariance
                    row[-1] -= covariance  # scaling all of an automaton's rates changes nothing
        return tables

    def _perturb(self, frame: int, shape: int) -> list[tuple[IsolatedLaws, Floats]]:
        rates, isolator = self._candidate.coefficients[frame], self._chains.isolators[frame]
        unit = np.arange(rates.shape[1]) == shape
        perturbed = (rates * np.exp(way * unit) for way in (-self._step, self._step))
        return [(isolator.solve(each), each) for each in perturbed]

    def _score(self, number: int, shape: int) -> tuple[Expression, float]:
        """d log g / d log c in each of an automaton's states, but for a constant; and its mean."""
        name, row = self._law.cooperation.names[number], int(self._chains.row_of[number])
        perturbed = self._perturbed(int(self._chains.frame_of[number]), shape)
        low, high = (
            IsolatedFactor(number, name, laws, row, rates[row]) for laws, rates in perturbed
        )
        with np.errstate(invalid="ignore"):
            own = (high.laws.log[row] - low.laws.log[row]) / (2 * self._step)
        base = own[np.argmax(low.laws.log[row])]

        def values(window: Window) -> Floats:
            with np.errstate(invalid="ignore"):
                change = logs_on([high], window)[0][0] - logs_on([low], window)[0][0]
            return np.where(np.isfinite(change), change / (2 * self._step) - base, 0.0)

        space = self._law.cooperation.model.space(name)
        score: Expression = Profile(name, values)
        if any(number in group for group in self._candidate.setting.groups):
            score = Variable(name) * float(own[1] - own[0])
        elif (space.size or math.inf) <= _FEW_STATES and not space.window().phase.any():
            listed = zip(
                space.window().level.tolist(), values(space.window()).tolist(), strict=True
            )
            score = apply("add", *(each * (Variable(name, "@level") == k) for k, each in listed))
        return score, self._law.mean(score)

    @cached_property
    def _equations(self) -> Linearised:
        return Linearised(self._candidate, self._step)

    def _scale_slopes(self, scale: Expression) -> dict[str, float]:
        """d log scale / dθ. It is NaN where there is none."""
        slopes = dict.fromkeys(names_in(scale) & self.scaling, np.nan)
        for name in slopes:
            with suppress(Unsuited, NoDerivative):
                slopes[name] = growth(scale, name, self._family.values[name])
        return slopes

    def _through_reward(self, reward: Reward, name: str) -> float:
        """The part of a derivative that comes from the reward's own amounts."""
        rate, is_sum = reward.rate, isinstance(reward.rate, Apply) and reward.rate.operator == "add"
        terms = [each for each in (rate.operands if is_sum else [rate]) if name in names_in(each)]
        amounts = {key: each for key, each in reward.firings.items() if name in names_in(each)}
        own = Reward(apply("add", *terms), amounts)

        def at(points: Sequence[float]) -> tuple[list[float], float]:
            found = [self._solution.reward(substituted(own, setting({name: x}))) for x in points]
            sizes = with_amounts(LongRun(own), abs)
            assert isinstance(sizes, LongRun)
            return found, self._solution.reward(sizes.reward)

        return slope(at, self._family.values[name])


def _terms(reward: Reward) -> list[Reward]:
    by_time = [Reward(sign * term) for sign, term in addends(reward.rate)]
    return [*by_time, *(Reward(ZERO, {name: each}) for name, each in reward.firings.items())]
