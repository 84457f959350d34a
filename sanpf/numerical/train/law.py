"""The stationary law by a tensor train, as a `Solution`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from descriptors import Settings
from descriptors.arrays import Vector
from descriptors.estimate import Estimate
from descriptors.tensor_train.law import SMALL_CHANCE
from sanpf.errors import NotConverged
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import ONE, Expression, Variable, apply
from sanpf.model.model import Model
from sanpf.model.queries import Derived, LongRun, Query, Reward
from sanpf.model.states import Window
from sanpf.numerical.advice import advised
from sanpf.numerical.cuts import given
from sanpf.numerical.truncation import depth, given_cuts, sides
from sanpf.results.derived import derived_within
from sanpf.results.display import Section, TextTable, abridged
from sanpf.results.estimates import EstimatedSolution

from .chain import TrainChain
from .depths import TwoDepths

_GLANCE = 1e-3
"""Relative error of the means in a printed law. Nobody asked for them, so they must be quick."""
_MOST_TIGHTENINGS = 4
"""Refinements of the parts of some arithmetic. One is enough where that is nearly linear."""
_AIM = 0.5
"""Share of `tol` that a refinement aims at, so that rounding cannot decide whether it is met."""
_MOST_GAIN = 1e-3
"""A factor on a part's error in one refinement. A result that is not yet known would ask for 0."""


class TrainLaw(EstimatedSolution):
    """A law as a tensor train. Its ranks grow, and its cuts move out, as each answer needs."""

    method = "tensor-train"

    def __init__(self, model: Model, settings: Settings, truncate: Any = None) -> None:
        self.network, self._tol = model, settings.tol
        self._known: dict[Any, Estimate] = {}
        self._source: TrainChain | TwoDepths
        if model.finite or truncate is not None:
            self._source = TrainChain(model, given_cuts(model, truncate), settings, clamp=True)
        else:
            self._source = TwoDepths(model, settings)
        if truncate is not None and not model.finite:
            self.notes = ("the errors are those of the chain as truncate cuts it",)
            self._tell_of_cuts()

    def _tell_of_cuts(self) -> None:
        chain, masses = self._chain, {}
        laws = chain.train.rough_marginals()
        for side in sides(self.network):
            at_cut = side[1] * chain.space.windows[side[0]].level == depth(chain.cuts, side)
            masses[side] = float(laws[chain.space.dimension[side[0]]][at_cut].sum())
        heaviest = max(masses, key=masses.__getitem__)
        where = given.named(chain.cuts, [heaviest])
        text = f"roughly {given.share(masses[heaviest])} of the mass lies at {where}"
        if masses[heaviest] > self._tol:
            given.warn_of_cut(text, heaviest[0])
        else:
            self.notes += (f"{text}, and no more at any other",)

    @property
    def states(self) -> int:
        """The number of reachable states, within the cuts."""
        return self._chain.count(ONE)

    @property
    def cuts(self) -> dict[str, tuple[int, int]]:
        """The lowest and highest level that is kept of each infinite automaton."""
        return dict(self._chain.cuts)

    @property
    def rank(self) -> int:
        """The largest rank that any answer has needed."""
        return self._chain.train.rank

    @property
    def residual(self) -> float:  # type: ignore[override]
        """An estimate at that rank. The corrected answers are far more accurate than it is."""
        return self._chain.train.residual

    @property
    def _chain(self) -> TrainChain:
        return self._source if isinstance(self._source, TrainChain) else self._source.chain

    def _estimate(self, reward: Reward) -> Estimate:
        return self._within(self._tol, reward)

    def _within(self, tol: float, reward: Reward, least: float = 0.0) -> Estimate:
        key = reward.rate.digest, *((name, each.digest) for name, each in reward.firings.items())
        known = self._known.get(key)
        if known is None or known.error > tol * max(abs(known.value), least):
            with advised(self.network):
                known = self._known[key] = self._source.estimate(reward, tol, least)
        return known

    def _estimate_arithmetic(self, query: Derived) -> Estimate:
        """Each part is refined from the error that it has, which may be far below the one asked."""
        rewards = dict(_rewards(query))
        parts = {key: self._estimate(reward) for key, reward in rewards.items()}
        value, error = _combined(query, parts)
        for _ in range(_MOST_TIGHTENINGS):
            if error <= self._tol * abs(value):
                break
            aim = _AIM * self._tol * abs(value) / len(parts)
            exact = {key: Estimate(part.value, 0.0) for key, part in parts.items()}
            for key, part in parts.items():
                share = _combined(query, exact | {key: part}).error
                if part.error and share > aim:
                    tol = part.error / abs(part.value) * max(aim / share, _MOST_GAIN)
                    parts[key] = self._within(tol, rewards[key])
            value, error = _combined(query, parts)
        if not error <= self._tol * abs(value):
            raise NotConverged(
                f"the arithmetic cancels, and is sure only to {value:.9g} ± {error:.1e}"
            )
        return Estimate(value, error)

    def _marginal(self, automata: Sequence[Automaton]) -> tuple[Sequence[Window], Vector]:
        chain = self._source if isinstance(self._source, TrainChain) else self._source.shallow
        windows = [chain.space.windows[automaton.name] for automaton in automata]
        table = np.zeros([window.size for window in windows])
        for state in np.ndindex(table.shape):
            tests = (
                (Variable(a.name, "@level") == w.level[local]) * (a.phase == w.phase[local])
                for a, w, local in zip(automata, windows, state, strict=True)
            )
            table[state] = self._within(self._tol, Reward(apply("mul", *tests)), SMALL_CHANCE).value
        return windows, table.clip(0)

    def _sections(self) -> Iterator[Section]:
        def row(variable: Expression) -> tuple[Any, ...]:
            try:
                value, error = self._within(max(self._tol, _GLANCE), Reward(variable), SMALL_CHANCE)
            except NotConverged:
                return variable, None, "not confirmed"
            return variable, value, f"{error:.1e}"

        plain = [each.state for each in self.network.automata if not each.states.variables]
        means = abridged(
            ["mean of", "roughly", "error"], [*plain, *self.network.variables.values()], row
        )
        yield from (*self._heading(), *means, *self._evidence())

    def _details(self) -> Iterator[Section]:
        rows: list[tuple[str, Any]] = [("rank", self.rank)]
        if cuts := self.cuts:
            rows.append(("deepest cut", max(max(map(abs, cut)) for cut in cuts.values())))
        yield TextTable((), rows)


def _rewards(query: Any) -> Iterator[tuple[int, Reward]]:
    """The means that some arithmetic reads, each with the id of its query."""
    if isinstance(query, Derived):
        for part in query.parts.values():
            yield from _rewards(part)
    else:
        yield id(query), query.reward if isinstance(query, LongRun) else Reward(query)


def _combined(query: Query, parts: Mapping[int, Estimate]) -> Estimate:
    if isinstance(query, Derived):
        return Estimate(*derived_within(query, partial(_combined, parts=parts)))
    return parts[id(query)]
