"""Refusing a model whose final cuts cannot fit, before a large first cut is solved.

Shallow pilot cuts show how each law falls. Every choice here leans towards lower cuts, since a
forecast that is too low costs only time. A law may fall faster beyond a pilot because

- it is log-concave, as with many servers: so its ratios go on falling as they do between pilots;
- a rate changes there: so a pilot passes every threshold, and a side whose rates depend on the
  level in other ways than through thresholds and the order of the levels is not deepened;
- a finite automaton counts out a burst: so a pilot has as many levels as any has states;
- another cut starves it of service: so a side is deepened only if a deeper pilot gave it no less
  mass, as it does where a cut loses arrivals;
- an invariant bounds it: so the reachable states are counted, and not the joint ones.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from descriptors import Settings
from descriptors.arrays import Vector, totals
from sanpf.errors import SanpfError, without_warnings
from sanpf.model.expressions import Apply, Expression, Variable
from sanpf.model.expressions.operators import COMPARISONS
from sanpf.model.model import Model
from sanpf.numerical import truncation
from sanpf.numerical.compile.space import Cuts
from sanpf.numerical.levels.repetition import settling_level
from sanpf.numerical.truncation import Side, depth, with_depths

from .cutchain import CutChain, Recipe
from .room import joint_states, pilot_states, require_room, surely_fit

_FIRST_PILOT = 100_000
"""Joint states. So many are solved in a few tenths of a second."""
_PILOT_TOL = 1e-5
"""L1 error. Ratios are read to two digits, from levels with at least `_LEAST_MASS`."""
_LEAST_MASS = 1e-3
"""Probability of a pilot's last level. A law with less seldom needs more than twice the levels."""
_DEEPEST = 10_000
"""Levels. No forecast goes further."""


def refuse_by_forecast(recipe: Recipe, first: Cuts, target: float) -> None:
    """Raise if the `first` cuts are large, and those that leave only `target` beyond cannot fit."""
    model = recipe.model
    for earlier, pilot in pairwise(_pilots(recipe, pilot_states(recipe, first))):
        laws = {side: (_by_level(earlier, side), _by_level(pilot, side)) for side in pilot.tails}
        if any(law[-1] >= law[-2] > 0 for _, law in laws.values()):
            continue
        decays = {
            side: _Decay.of(shallow, deep)
            for side, (shallow, deep) in laws.items()
            if min(*shallow[-2:], *deep[-3:]) > _LEAST_MASS
            and deep[-2:].sum() >= shallow[-1]
            and _shows_its_rates(model, side)
        }
        geometric = {side: decay._replace(power=0) for side, decay in decays.items()}
        if surely_fit(recipe, _forecast(first, geometric, target)):
            return
        if not surely_fit(recipe, cuts := _forecast(first, decays, target)):
            why = f"to leave under {target:.0e} of the mass beyond, the cuts are forecast to lie"
            require_room(recipe, cuts, why)
            return


class _Decay(NamedTuple):
    """A law has `mass` at `level`. Its `ratio` there falls on with a `power` of the level."""

    level: int
    mass: float
    ratio: float
    power: float

    @classmethod
    def of(cls, shallow: Vector, deep: Vector) -> _Decay:
        """From two pilots' laws. A cut bends the last ratio, so that is compared with the last."""
        level, (inner, outer) = len(deep) - 1, deep[-2:] / deep[-3:-1]
        power = math.log(shallow[-1] / shallow[-2] / outer) / math.log(level / (level - 1))
        return cls(level, deep[-1], min(inner, outer), max(power, 0))

    def last_above(self, target: float) -> int:
        """The last level with more mass than `target`."""
        further = np.arange(self.level + 1, self.level + _DEEPEST) / self.level
        falls = np.cumsum(math.log(self.ratio) - self.power * np.log(further))
        return self.level + int((falls > math.log(target / self.mass)).sum())


def _forecast(first: Cuts, decays: Mapping[Side, _Decay], target: float) -> Cuts:
    depths = {s: max(decay.last_above(target), depth(first, s)) for s, decay in decays.items()}
    return with_depths(first, depths)


def _pilots(recipe: Recipe, largest: float) -> Iterator[CutChain]:
    """The model at two or more cuts, each a level deeper than the last; or at none."""
    if not largest:
        return
    model, named = recipe.model, truncation.singled_out(recipe.model)
    counted = max(a.states.size or len(a.states.phases) for a in model.automata)
    least = {s: max(named[s[0]] + 1, counted, 2) for s in truncation.sides(model)}

    def cuts_at(step: int) -> Cuts:
        return with_depths({}, {side: level + step for side, level in least.items()})

    def last_within(states: float) -> int:
        step = -1
        while joint_states(model, cuts_at(step + 1)) <= states:
            step += 1
        return step

    last = last_within(largest)
    if last < 0:
        return
    rough = replace(recipe, settings=Settings(tol=_PILOT_TOL, solver="aggregation"))
    # A fault of the model shows again at the first cut; one of the pilot alone must not show.
    with suppress(SanpfError):
        for step in range(min(max(last_within(_FIRST_PILOT), 0), last) - 1, last + 1):
            with without_warnings():
                pilot = CutChain(rough, cuts_at(step))
            yield pilot


def _by_level(chain: CutChain, side: Side) -> Vector:
    levels = side[1] * chain.compiled.space.windows[side[0]].level
    return totals(np.maximum(levels, 0), chain.marginal(side[0]), 0)


def _shows_its_rates(model: Model, side: Side) -> bool:
    """Whether the rates do nothing far out that they do not do just past their thresholds."""
    rates = (rate for name, rate in truncation.rates_reading(model) if name == side[0])
    if not any(side[0] in _read_beyond_order(rate) for rate in rates):
        return True
    settled = settling_level(model, [side])
    return settled is not None and settled <= truncation.singled_out(model)[side[0]] + 1


def _read_beyond_order(rate: Expression) -> set[str]:
    """The automata that a rate reads other than by comparing plain states and their extremes."""

    def is_plain(node: Expression) -> bool:
        if isinstance(node, Apply) and node.operator in ("min", "max"):
            return all(map(is_plain, node.operands))
        return isinstance(node, Variable) or not node.reads

    def orders(node: Expression) -> bool:
        is_comparison = isinstance(node, Apply) and node.operator in COMPARISONS
        return is_comparison and all(map(is_plain, node.operands))

    return {node.automaton for node in rate.nodes(whole=orders) if isinstance(node, Variable)}
