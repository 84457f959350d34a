"""The limiting law of a network at given cuts."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from descriptors import Settings, stationary
from descriptors.arrays import Vector
from descriptors.runtime.communicator import as_communicator
from descriptors.runtime.machine import available_memory
from descriptors.solvers.limit import Limit
from descriptors.timed import passage
from sanpf.model.enclosures import vanishes
from sanpf.model.expressions import Variable
from sanpf.model.model import Model
from sanpf.model.queries import Reward
from sanpf.numerical import truncation
from sanpf.numerical.compile.compiled import Compiled
from sanpf.numerical.compile.space import Cuts, ProductSpace
from sanpf.numerical.compile.timed import ResetLaws
from sanpf.numerical.law import table
from sanpf.numerical.resets import resetting, settle
from sanpf.numerical.truncation import Side

from .abstraction import Abstraction, met_sides
from .tails import Tail, read_tail
from .travel import travels


@dataclass(frozen=True)
class Recipe:
    """How to solve a model, at whatever cuts. `may_fly` and `clamp` are as for `Compiled`."""

    model: Model
    settings: Settings
    comm: Any = None
    may_fly: bool = True
    clamp: bool = True

    def compile(self, cuts: Cuts, laws: ResetLaws, **more: Any) -> Compiled:
        """The model's descriptor."""
        options = {"may_fly": self.may_fly, "clamp": self.clamp, "comm": self.comm}
        return Compiled(
            self.model, cuts, laws, checkpoint=self.settings.checkpoint, **(options | more)
        )

    def memory(self) -> float:
        """The bytes that all ranks together have for its vectors."""
        comm = as_communicator(self.comm)
        return float(min(comm.gather(available_memory())) * comm.size / comm.neighbours)


class CutChain:
    """A model solved at given cuts, starting from an `earlier` one where that helps.

    Attributes
    ----------
    geometric_resets
        Whether the resets, if there are any, settled on geometric laws.
    bursts
        Each side's `Travel.burst`, once the tails have been weighed.
    """

    compiled: Compiled
    limit: Limit
    bursts: dict[Side, float] | None = None

    def __init__(self, recipe: Recipe, cuts: Cuts, earlier: CutChain | None = None) -> None:
        self.recipe, self.cuts, self.geometric_resets = recipe, dict(cuts), True
        self._last = (earlier.compiled, earlier.limit) if earlier else (None, None)
        if names := resetting(recipe.model):

            def marginals(laws: ResetLaws) -> ResetLaws:
                self._solve(laws)
                return {name: self.marginal(name) for name in names}

            windows = ProductSpace(recipe.model, cuts).windows
            own = {name: windows[name] for name in names}
            self.geometric_resets = settle(own, marginals, recipe.settings.tol)
        else:
            self._solve({})
        self.tails = {side: self._tail(side) for side in truncation.sides(recipe.model)}

    def marginal(self, name: str) -> Vector:
        """The law of one automaton."""
        return table(self.compiled, self.limit.vector, [name])

    def likeliest_at(self, side: Side) -> dict[str, tuple[int, int]]:
        """The level and phase of each automaton, in the likeliest state at a side's last level."""
        chain, space = self.compiled.descriptor, self.compiled.space
        level = side[1] * self.compiled.values(Variable(side[0], "@level"))
        top = chain.comm.max(level.max(initial=-math.inf))
        weights = np.append(np.where(level == top, self.limit.vector, -1), -2)
        best = int(weights.argmax())
        index = max(chain.comm.gather((weights[best], chain.own.start + best)))[1]
        states = chain.layout.states
        row = int(np.searchsorted(states.offsets, index, side="right")) - 1
        state = states.state(row, index - int(states.offsets[row]))
        local = {name: (space.windows[name], state[d]) for name, d in space.dimension.items()}
        return {name: (int(w.level[at]), int(w.phase[at])) for name, (w, at) in local.items()}

    @cached_property
    def met(self) -> list[Side]:
        """The sides whose last levels the chain can reach."""
        return met_sides(self.compiled)

    @cached_property
    def abstraction(self) -> Abstraction:
        """A graph with all the paths of the uncut chain."""
        return Abstraction.of(self.compiled)

    def keeps_its_classes(self) -> bool:
        """Whether it is proved that no move beyond the cuts leads out of a closed class."""
        chain, limit = self.compiled.descriptor, self.limit
        is_whole = limit.closed_classes == 1 and not limit.transient_states
        is_whole &= chain.shape[0] == math.prod(chain.sizes)
        return is_whole or not self.met or self.abstraction.keeps_classes(chain)

    def never_earns(self, reward: Reward) -> bool:
        """Whether it is proved that a reward whose mean is 0 here earns nothing beyond the cuts."""
        space = self.recipe.model.space
        if not self.met or all(vanishes(each, space) for each in reward.expressions):
            return True
        recurrent = self.abstraction.reached_from(self.compiled.descriptor, ~self.limit.transient)
        return not self.abstraction.may_earn(reward, recurrent)

    def mass_at_cut(self, side: Side) -> float:
        """The probability of the last level of a side."""
        levels = self.compiled.space.windows[side[0]].level
        at_cut = side[1] * levels == truncation.depth(self.cuts, side)
        return float(self.marginal(side[0])[at_cut].sum())

    def mass_due_to_losses(self) -> float:
        """The mass on states that only an arrival lost at a cut leads to.

        One loss, however rare, may break an invariant such as a parity for good.
        """
        chain, lossless = self.compiled.descriptor, self.compiled.lossless
        if lossless.size == chain.shape[0]:
            return 0.0
        extra = ~chain.layout.states.shared_with(lossless)
        return chain.inner(self.limit.vector, extra.dense(chain.rows))

    def weigh_tails(self) -> None:
        """Replace the guesses in `tails` with how far the mass at each cut would travel."""
        if self.bursts is not None:
            return
        found = travels(
            self.compiled, self.limit.vector, [s for s, t in self.tails.items() if t.mass]
        )
        for side, (mass, burst) in found.items():
            tail, ratio = self.tails[side], min(burst / (1 + burst), 1 - 1e-16)
            self.tails[side] = tail._replace(
                mass=min(max(mass, tail.mass), 1.0), ratio=max(ratio, tail.ratio)
            )
        self.bursts = {side: travel.burst for side, travel in found.items()}

    def _solve(self, laws: ResetLaws) -> None:
        like, guess = self._last
        self.compiled = self.recipe.compile(self.cuts, laws, like=like)
        self.limit = stationary(self.compiled.descriptor, self.recipe.settings, guess=guess)
        self._last = self.compiled, self.limit
        if self.compiled.flying and self.limit.closed_classes > 1:
            # Conditioning on "idle" would shift mass between the classes.
            self.recipe = replace(self.recipe, may_fly=False)
            self._solve(laws)

    def _tail(self, side: Side) -> Tail:
        name, sign = side
        tail = read_tail(self.compiled.space.windows[name], self.marginal(name), sign)
        edge = self.compiled.region(Variable(name, "@level") == sign * tail.level)
        if self.recipe.clamp and not edge.count():  # nothing gets as far, as in a closed network
            return Tail(tail.level, 0.0, 0.0)
        return tail if tail.mass else tail._replace(escape=self.escape(side))

    def escape(self, side: Side) -> float:
        """The chance of touching a cut while still in a transient state."""
        chain, transient = self.compiled.descriptor, self.limit.transient
        level = side[1] * truncation.depth(self.cuts, side)
        edge = self.compiled.region(Variable(side[0], "@level") == level) & transient
        if not edge.count():
            return 0.0
        problem = chain.initial(), edge, transient, [math.inf], self.recipe.settings
        return float(passage.until(chain, *problem)[0])
