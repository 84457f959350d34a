"""Measures over time and along paths, on the network's own chain."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from descriptors import Settings
from descriptors.arrays import Vector
from descriptors.settings import MEASURE_MARGIN, PROMISED
from descriptors.timed import passage
from descriptors.timed.evolution import Evolution
from sanpf.errors import NotConverged, TooClose
from sanpf.model.expressions import ZERO, Expression, Variable, apply
from sanpf.model.expressions.operators import multiply
from sanpf.model.model import Model
from sanpf.model.queries import (
    Absorption,
    Accumulated,
    Elementary,
    Instant,
    LongRun,
    Possible,
    Query,
    Reward,
    RewardUntil,
    Until,
    conditions_of,
    decided,
    reward_of,
    with_horizon,
)
from sanpf.model.thresholds import last_feature

from . import truncation
from .advice import advised
from .building import compile_closed
from .compile.compiled import Compiled
from .cuts import given
from .cuts.abstraction import Abstraction, at_cut, met_sides
from .cuts.cutchain import Recipe
from .cuts.deepening import MOST_STATES_IN_SEARCH
from .cuts.horizon import growth
from .cuts.law import ChainLaw
from .cuts.probes import refuse_by_probes
from .cuts.travel import loss_rates
from .resets import resetting
from .transient import TransientLaw
from .truncation import Side, depth

Total = Callable[[Compiled, Vector], Vector]
"""For each time asked, the mean of what these rates earn on the paths that count."""

_MOST_CUTS = 12
"""Moves of a cut. Each may double the level, and solves the question again."""
_TOUCH_SHARE = 1e-3
"""Share of `tol` that may touch a cut, so that means, which weigh the level, stay within it."""
_ROUGH_TOL = 1e-4
"""Relative. The share of paths that meet a given cut is told to three digits."""
_OUT_OF_REACH = 1e-250
"""Probability. It is below any that is promised, and above the mark of a mere possibility."""


class Measures:
    """Answers questions about one model's paths from its initial law.

    Without `truncate`, the cuts of infinite automata move out until paths are unlikely to touch
    them before the question is decided, and the answer no longer changes.
    """

    def __init__(
        self, model: Model, settings: Settings, truncate: Any, comm: Any, notes: list[str]
    ) -> None:
        self.model, self.settings, self._comm = model, settings, comm
        self._margin = MEASURE_MARGIN * settings.tol
        self._free_cuts = truncate is None and not model.finite
        self._cuts = (
            truncation.first_cuts(model)
            if self._free_cuts
            else truncation.given_cuts(model, truncate)
        )
        self._compiled: Compiled | None = None
        self._notes = notes
        if self._free_cuts and resetting(model):  # a reset lands anywhere in the stationary law
            self._cuts = ChainLaw(model, settings, None, comm).cuts
        self._first = self._cuts

    @property
    def compiled(self) -> Compiled:
        """The model at the current cuts."""
        if self._compiled is None or self._compiled.space.cuts != self._cuts:
            self._compiled = compile_closed(
                self.model,
                self._cuts,
                self._comm,
                checkpoint=self.settings.checkpoint,
                like=self._compiled,
            )
            if self.settings.checkpoint:
                self.settings.checkpoint.claim(self._compiled.descriptor.fingerprint)
        return self._compiled

    @property
    def is_compiled(self) -> bool:
        """Whether some question has laid out the states."""
        return self._compiled is not None

    @advised()
    def laws(self, times: Sequence[float]) -> list[TransientLaw]:
        """The law at each time, in one pass."""
        touched = self._widen_for(max(times, default=0)) if self._free_cuts else 0.0
        vectors = self._evolution(self.compiled).laws(times)
        laws = [
            TransientLaw(self, time, vector, touched)
            for time, vector in zip(times, vectors, strict=True)
        ]
        if not (self._free_cuts or self.model.finite):
            for law, share in zip(laws, self._tell_of_cuts(times, ZERO, 1.0), strict=True):
                law.notes += (f"{given.share(share)} of the paths have met a cut",) * bool(share)
        return laws

    @advised()
    def answer(self, query: Elementary, times: Sequence[float]) -> Vector:
        """A query with each time as its horizon; for an `Absorption`, its chances."""
        reward, settings = reward_of(query), self.settings

        def until(compiled: Compiled) -> Vector:
            assert isinstance(query, Until)
            chain, (goal, hold) = compiled.descriptor, map(compiled.region, conditions_of(query))
            problem = chain.initial(), goal, hold, times, settings, query.start, query.negated
            return passage.until(chain, *problem)

        def first_visits(compiled: Compiled) -> Vector:
            chain, targets = compiled.descriptor, list(map(compiled.region, conditions_of(query)))
            return passage.first_visits(chain, chain.initial(), targets, settings)

        def earned_until(compiled: Compiled, rates: Vector) -> Vector:
            chain, goal = compiled.descriptor, compiled.region(decided(query))
            return np.array([passage.reward_until(chain, chain.initial(), rates, goal, settings)])

        match query:
            case Instant():
                return self._mean(partial(self._rates, times=times), reward, times)
            case Accumulated():
                return self._mean(
                    partial(self._earned, times=times), reward, times, np.array(times)
                )
            case RewardUntil():
                return self._mean(earned_until, reward, times, np.array(times), decided(query))
            case Until():
                questions = [with_horizon(query, time) for time in times if self._free_cuts]
                return self._answer(until, questions, times, decided(query))
            case Absorption(targets):
                questions = [Until(target, ~decided(query)) for target in targets]
                return self._answer(first_visits, questions, times, decided(query))
        assert isinstance(query, Possible)
        return np.array([float(self._possible(query.query))])

    def rate_at(self, reward: Reward, time: float) -> float:
        """The rate of a reward at a time, relatively accurate however rare it is."""
        return float(self._mean(partial(self._rates, times=[time]), reward, [time])[0])

    def _possible(self, query: Query) -> bool:
        """Whether the graph lets a probability or a reward be other than 0."""
        while not self._is_possible(query):
            if not self._free_cuts:
                self._tell_of_cuts([math.inf], decided(query), 0.0)
            if not (self._free_cuts and self._may_be_possible(query)):
                return False
            met = met_sides(self.compiled)
            if self._is_deepest(met) or self._is_too_large_to_search(met):
                raise TooClose(
                    "whether this is exactly 0 or 1 is too close to call on an infinite model; "
                    "ask for the value with =?, or give truncate"
                )
            self._widen(met, others=False)
        return True

    def _is_deepest(self, sides: Iterable[Side]) -> bool:
        return any(depth(self._cuts, s) >= 2**_MOST_CUTS * depth(self._first, s) for s in sides)

    def _is_too_large_to_search(self, doubled: Collection[Side]) -> bool:
        return bool(self.compiled.descriptor.shape[0] * 2 ** len(doubled) > MOST_STATES_IN_SEARCH)

    def _is_possible(self, query: Query) -> bool:
        compiled, chain = self.compiled, self.compiled.descriptor
        seeds = chain.support(chain.initial())
        match query:
            case Until(goal, hold, start, end, negated):
                regions = compiled.region(goal), compiled.region(hold)
                paths = passage.UntilPaths(chain, chain.initial(), *regions, start)
                return paths.outcomes(end, negated)[0]
            case Expression():
                reward, seen = Reward(query), passage.recurrent_states(chain)
            case LongRun(reward):
                seen = passage.recurrent_states(chain)
            case Instant(expression, time):
                reward, seen = Reward(expression), chain.reached(seeds) if time else seeds
            case Accumulated(reward, time):
                seen = chain.reached(seeds) if time else seeds & ~seeds
            case RewardUntil(reward, goal):
                seen = chain.reached(seeds, ~compiled.region(goal))
        return (seen & chain.support(compiled.reward_rates(reward))).count() > 0

    def _may_be_possible(self, query: Query) -> bool:
        """Whether paths beyond the cuts may make an answer other than 0."""
        if not met_sides(self.compiled):
            return False
        return Abstraction.of(self.compiled).allows(query, self.compiled.descriptor)

    def _rates(self, compiled: Compiled, rates: Vector, times: Sequence[float]) -> Vector:
        return self._evolution(compiled).rewards(rates, times)

    def _earned(self, compiled: Compiled, rates: Vector, times: Sequence[float]) -> Vector:
        evolution, values = self._evolution(compiled), np.zeros(len(times))
        bounded = np.isfinite(times)
        values[bounded] = evolution.rewards(rates, np.array(times)[bounded].tolist(), True)
        if not bounded.all():
            problem = compiled.descriptor, evolution.start, rates, self.settings
            values[~bounded] = passage.total_reward(*problem)
        return values

    def _mean(
        self,
        total: Total,
        reward: Reward,
        times: Sequence[float],
        spans: Vector | float = 1.0,
        goal: Expression = ZERO,
    ) -> Vector:
        """``total`` of a reward, which is earned for the `spans` of time, or until `goal`."""

        def shares(side: Side, chances: Vector, values: Vector) -> Vector:
            compiled, rates = self.compiled, self.compiled.reward_rates(reward)
            comm = compiled.descriptor.comm
            sizes = (
                total(compiled, np.abs(rates)) if comm.max(-rates.min(initial=0)) > 0 else values
            )
            earned = partial(self._earned, times=times) if goal is ZERO else total
            lost = earned(compiled, loss_rates(compiled, side))
            climb = float(np.fmax.reduce(lost / chances, initial=0))
            peaks = comm.max(np.abs(rates).max(initial=0)) / sizes
            # With no horizon, each lost level would have made its path longer: by a time like the
            # whole, or by a step of the chain, whichever is worth more.
            step = 1 / (compiled.descriptor.layout.fastest_exit or 1)
            endless = np.where(sizes < math.inf, (chances + lost) * np.maximum(peaks * step, 1), 0)
            errors = np.where(np.isfinite(spans), chances * peaks * spans, endless)
            errors = errors * growth(compiled, side, reward.expressions, climb)
            if (
                climb > 2**_MOST_CUTS * depth(self._cuts, side)
                and (errors > self._margin)[sizes > 0].any()
            ):
                raise NotConverged(
                    f"paths seldom reach the cut of '{side[0]}', but then climb some {climb:.2g} "
                    "levels further; give truncate to choose the cut yourself"
                ).at(automaton=side[0])
            return errors

        def compute(compiled: Compiled) -> Vector:
            return total(compiled, compiled.reward_rates(reward))

        def largest() -> Vector:
            rates = np.abs(self.compiled.reward_rates(reward))
            peak = multiply(self.compiled.descriptor.comm.max(rates.max(initial=0)), spans)
            return np.where((peak > 0) & (peak < math.inf), peak, np.finfo(float).tiny ** 0.5)

        questions = [RewardUntil(reward, goal)] * len(times)
        return self._answer(compute, questions, times, goal, largest, shares)

    def _evolution(self, compiled: Compiled) -> Evolution:
        return Evolution(compiled.descriptor, compiled.descriptor.initial(), self.settings)

    def _answer(
        self,
        compute: Callable[[Compiled], Vector],
        questions: Sequence[Query],
        times: Sequence[float],
        decided: Expression,
        largest: Callable[[], Any] = lambda: 1.0,
        shares: Callable[[Side, Vector, Vector], Vector] = lambda _, chances, values: (
            chances / values
        ),
    ) -> Vector:
        """The values that `compute` gives for the `questions`, at cuts that do not change them.

        ``shares(side, chances of touching it, values)`` gives a cut's relative errors, and
        `largest` the most that a path can add to each value.
        """
        if not self._free_cuts:
            found = compute(self.compiled)
            if not self.model.finite:
                self._tell_of_cuts(times, decided, np.abs(found) / largest())
            return found
        earlier: Vector | None = None
        read = (e for q in questions for e in (*conditions_of(q), *reward_of(q).expressions))
        expressions = list({each.digest: each for each in read}.values())
        for _ in range(_MOST_CUTS):
            touches = self._out_of_touch(times, decided, self.settings.tol)
            chances = {side: each.max(initial=0) for side, each in touches.items()}
            # A level that the question names must lie inside, unless nothing can get that far.
            close = [
                side
                for side, chance in chances.items()
                for expression in expressions
                if chance > _OUT_OF_REACH
                and side[0] in expression.reads
                and last_feature(expression, self.model.space) >= depth(self._cuts, side)
            ]
            values = None if close else compute(self.compiled)
            if values is not None:
                with np.errstate(all="ignore"):
                    close = [
                        side
                        for side, touch in touches.items()
                        if chances[side] > _OUT_OF_REACH
                        and np.any(_matter(shares(side, touch, values), values, self._margin))
                    ]
                zeros = np.flatnonzero(values == 0).tolist()
                if unproved := self._unproved(touches, {at: questions[at] for at in zeros}):
                    close += unproved
                settled = earlier is not None and np.allclose(values, earlier, self._margin, 0)
                if settled and not close:
                    return values
            earlier = values
            self._widen(close, others=True)
        raise self._unbounded()

    def _tell_of_cuts(self, times: Sequence[float], decided: Expression, sizes: Any) -> Vector:
        """Note the share of paths that meet the given cuts by each time, with the question open.

        It warns if that could change an answer, whose `sizes` are relative to the most possible.
        """
        compiled, chain = self.compiled, self.compiled.descriptor
        closed = self.model.closed_levels()
        met = [s for s in met_sides(compiled) if depth(self._cuts, s) < closed.get(s[0], math.inf)]
        if not met or not len(times):
            return np.zeros(len(times))
        undecided = compiled.region(~decided)
        edge = compiled.region(apply("or", *(at_cut(compiled, side) for side in met))) & undecided
        rough = Settings(tol=_ROUGH_TOL)
        shares = passage.until(chain, chain.initial(), edge, undecided, times, rough)
        text = f"{given.share(shares.max())} of the paths meet {given.named(self._cuts, met)}"
        if (shares > PROMISED * self.settings.tol * np.minimum(sizes, 1)).any():
            given.warn_of_cut(text, met[0][0])
        elif shares.any():
            self._notes.append(f"note: {text}, too few to matter")
        return shares

    def _unproved(self, touches: Mapping[Side, Vector], zeros: Mapping[int, Query]) -> list[Side]:
        """The sides beyond which some answers that are 0 so far may not be, by their places."""
        found: dict[Side, None] = {}
        for place, query in zeros.items():
            met = [
                s
                for s, touch in touches.items()
                if touch[min(place, len(touch) - 1)] > _OUT_OF_REACH
            ]
            if found.keys() >= set(met) or self._is_possible(query):
                continue
            if self._may_be_possible(query):
                found |= dict.fromkeys(met)
        if found and self._is_too_large_to_search(found):
            raise NotConverged(
                f"the answer is 0 within the cuts at {self._cuts}, and the graph does not show "
                "that it stays so beyond them; give truncate to choose the cuts yourself"
            )
        return list(found)

    def _widen_for(self, horizon: float) -> float:
        """Move the cuts out until the chance of touching one by then is negligible.

        Gives that chance, plus the mean number of levels lost.
        """
        touches = self._out_of_touch([horizon], ZERO, _TOUCH_SHARE * self.settings.tol)
        losses = np.sum([loss_rates(self.compiled, side) for side in touches], axis=0)
        return float(sum(touches.values(), self._earned(self.compiled, losses, [horizon]))[0])

    def _out_of_touch(
        self, times: Sequence[float], decided: Expression, most: float
    ) -> dict[Side, Vector]:
        """Move the cuts out until no chance of touching one is above `most`; give the chances.

        Each costs a solve, so the cuts that were too near are tried first.
        """
        close = ends = list(truncation.sides(self.model))
        recipe = Recipe(self.model, self.settings, self._comm)
        while True:
            if not self._compiled or self._compiled.space.cuts != self._cuts:
                refuse_by_probes(recipe, self._cuts, max(times, default=0), decided, most)
            touches: dict[Side, Vector] = {}
            for some in (close, ends):
                touches |= {s: self._touching(s, times, decided) for s in some if s not in touches}
                if close := [side for side, each in touches.items() if (each > most).any()]:
                    break
            else:
                return touches
            if self._is_deepest(close):
                raise self._unbounded()
            self._widen(close, others=False)

    def _touching(self, side: Side, times: Sequence[float], decided: Expression) -> Vector:
        """The chance of touching a cut by each time, with the question still open."""
        compiled, level = self.compiled, side[1] * depth(self._cuts, side)
        chain, undecided = compiled.descriptor, compiled.region(~decided)
        edge = compiled.region(Variable(side[0], "@level") == level) & undecided
        return passage.until(chain, chain.initial(), edge, undecided, times, self.settings)

    def _widen(self, urgent: Sequence[Side], others: bool) -> None:
        """Double some cuts. The `others` may move a little, to show if the answer feels them."""
        depths = {side: depth(self._cuts, side) for side in truncation.sides(self.model)}
        wider = {s: d + (d if s in urgent else others * (d // 8 + 1)) for s, d in depths.items()}
        self._cuts = truncation.with_depths({}, wider)

    def _unbounded(self) -> NotConverged:
        return NotConverged(
            f"paths still reach the cuts at {self._cuts}, which may decide the answer, and "
            "they may escape to infinity. With truncate, the answer is that of the cut chain, "
            "with the share of paths that meet a cut"
        ).at(automaton=next(iter(self._cuts), None))


def _matter(errors: Vector, values: Vector, margin: float) -> Any:
    """Where a relative error is too large. That of an answer of 0 may be infinite in vain."""
    return (errors > margin) & ((values != 0) | np.isfinite(errors))
