"""The stationary law of a finite network, or of an infinite one at cuts."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from descriptors import Settings
from descriptors.arrays import Vector
from descriptors.settings import PROMISED, Step
from sanpf.errors import NotConverged, warn
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import ONE
from sanpf.model.model import Model
from sanpf.model.queries import Reward
from sanpf.model.states import Window
from sanpf.numerical.advice import advised
from sanpf.numerical.compile.compiled import Compiled
from sanpf.numerical.law import looked_up
from sanpf.numerical.stationary import StationaryLaw, reducibility
from sanpf.numerical.truncation import given_cuts
from sanpf.results.display import MOST_ALIKE
from sanpf.results.solution import Check, Solution

from . import given
from .cutchain import CutChain, Recipe
from .deepening import MOST_CUTS, Deepening
from .tails import CRITICAL

_SMALLEST_SHARP_ENTRY = 1e-30
"""Probability. Each ten digits cost a solve, and no marginal is read further down."""


class ChainLaw(StationaryLaw):
    """A law that is held as a vector. A rare event may make it iterate on, or move its cuts out.

    It raises `NotConverged` rather than find first cuts that have more than `most_states`.
    """

    @advised()
    def __init__(
        self,
        model: Model,
        settings: Settings,
        truncate: Any = None,
        comm: Any = None,
        guess: Solution | None = None,
        most_states: float = math.inf,
    ) -> None:
        self.network = model
        recipe, earlier = Recipe(model, settings, comm), guess._warm_start if guess else None
        self._deepening = (
            None
            if truncate is not None or model.finite
            else Deepening(recipe, earlier, most_states)
        )
        if self._deepening:
            self._chain: CutChain = self._deepening.chain
        else:
            self._chain = CutChain(recipe, given_cuts(model, truncate), earlier)
            self._warn_of_cuts(settings.tol)

    def _warn_of_cuts(self, tol: float) -> None:
        chain, closed = self._chain, self.network.closed_levels()
        for name, held in closed.items():
            if chain.tails[name, 1].level < held:
                warn(
                    f"'{name}' is cut below the {held:,} customers of its closed class, and those "
                    "lost at a cut never come back; leave out truncate",
                    automaton=name,
                )
                return
        sides = [side for side in chain.met if side[0] not in closed]
        masses = {side: chain.mass_at_cut(side) for side in sides}
        several = chain.limit.closed_classes > 1
        escapes = {s: chain.escape(s) if several else chain.tails[s].escape for s in sides}
        for shares, what in ((masses, "the mass lies at"), (escapes, "the paths meet")):
            if heavy := [side for side, each in shares.items() if each > PROMISED * tol]:
                most = given.share(max(shares.values()))
                given.warn_of_cut(f"{most} of {what} {given.named(chain.cuts, heavy)}", heavy[0][0])
                return

    @property
    def residual(self) -> float:  # type: ignore[override]
        """‖πQ‖₁ / Σ πᵢ|qᵢᵢ|, from the vector."""
        return self._chain.limit.residual

    @property
    def solver(self) -> str:
        """The solver that gave the answer."""
        return self._chain.limit.solver

    @property
    def error(self) -> float:
        """An estimate of the L1 distance from the true law of the (cut) chain."""
        return self._chain.limit.error

    @property
    def history(self) -> list[Step]:
        """The solvers' steps."""
        return self._chain.limit.history

    @property
    def checks(self) -> tuple[Check, ...]:  # type: ignore[override]
        """What was verified."""
        tails = self._chain.tails.items() if self._deepening else ()
        return (
            Check("global balance, from the vector", self.residual),
            *[Check(f"estimated error of {self.solver}", self.error)] * (self.error > 0),
            *(Check(f"mass beyond the cut of '{name}'", tail.mass) for (name, _), tail in tails),
        )

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        """What a reader should know."""
        return tuple(self._notes())

    @property
    def _compiled(self) -> Compiled:  # type: ignore[override]
        return self._chain.compiled

    @property
    def _as_chain(self) -> ChainLaw:  # type: ignore[override]
        return self

    @property
    def _warm_start(self) -> CutChain:  # type: ignore[override]
        return self._chain

    @property
    def _raw_vector(self) -> Vector:
        return self._chain.limit.vector

    @advised()
    def reward(self, reward: Reward) -> float:
        if self._compiled.flying and any(amount.reads for amount in reward.firings.values()):
            # The state before a firing is lost once its label is in flight.
            self._chain = CutChain(replace(self._chain.recipe, may_fly=False), self.cuts)
        for attempt in range(MOST_CUTS):
            limit, rates = self._chain.limit, self._compiled.reward_rates(reward)
            value = limit.mean(rates)
            if self._compiled.flying:
                value /= limit.mean(self._compiled.values(ONE))
            if not self._deepening:
                return value
            self._deepening.chain = self._chain
            if not self._deepening.make_room_for(reward, np.abs(rates), attempt):
                return value
            self._chain = self._deepening.chain
        raise NotConverged("a mean keeps changing as the cut moves out; it may be infinite")

    @advised()
    def _marginal(self, automata: Sequence[Automaton]) -> tuple[Sequence[Window], Vector]:
        names = [automaton.name for automaton in automata]
        if self.error:
            inverse = 1 / np.maximum(self._table(names), _SMALLEST_SHARP_ENTRY)
            self._chain.limit.sharpen(looked_up(self._compiled, inverse, names))
        return super()._marginal(automata)

    def _notes(self) -> Iterator[str]:
        limit = self._chain.limit
        yield from reducibility(
            limit.closed_classes, limit.transient_states * (not self._compiled.flying)
        )
        closed = self.network.closed_levels()
        tails = [(s, t) for s, t in self._chain.tails.items() if t.mass or s[0] not in closed]
        if tails[MOST_ALIKE + 1 :]:  # the worst are told, and the next stands for the rest
            tails.sort(key=lambda t: (t[1].ratio < CRITICAL, -max(t[1].mass, t[1].escape)))
        for number, ((name, sign), tail) in enumerate(tails[: MOST_ALIKE + 1]):
            beyond = f"about {max(tail.mass, tail.escape):.1e} of its mass gets beyond"
            if tail.ratio >= CRITICAL:
                beyond = "its law does not fall towards the cut, so it may be unstable"
            if number == MOST_ALIKE < len(tails) - 1:
                beyond += f"; the {len(tails) - 1 - number:,} other cuts are no worse"
            yield f"'{name}' is cut at level {sign * tail.level}; {beyond}"
