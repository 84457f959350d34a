"""Whether each infinite automaton comes back from far beyond its cut, by its mean drift there.

The other automata, within their cuts, are its phases. If its rates repeat, one drift holds at all
far levels. If not, they are read at a ladder of levels. It starts past their last switch and has
a rung wherever one of them turns, so between two rungs each changes one way only.

An outward drift proves instability only if the phases have a law of their own. An automaton that
piles up at its cut meanwhile is taken far out too, and must then drift outwards as well.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from descriptors.arrays import totals
from descriptors.settings import OVERLOADED
from sanpf.errors import ModelError, NotConverged, without_warnings
from sanpf.numerical.compile.space import Cuts, ProductSpace
from sanpf.numerical.levels.phases import (
    NEARLY_CRITICAL,
    Drift,
    PhaseChain,
    Zone,
    unstable,
)
from sanpf.numerical.levels.repetition import period, settling_level, stride
from sanpf.numerical.resets import resetting
from sanpf.numerical.truncation import Side, depth, sides, start_level, turns, with_depths

from .cutchain import CutChain, Recipe
from .tails import Loads

_AT_CUT = 1e-9
"""Probability at another automaton's cut. With less, a load is right to `_CLEARLY_OVER`."""
_CLEARLY_OVER = 1 + 1e-6
"""A load that is above 1 whatever other cuts, or levels past the ladder, would add."""
_STEEP = 1e-6
"""A load at level 1e12. Only a rate of falling that grows with the level makes it so small."""
_LADDER_STATES = 600
"""Joint levels of the other infinite automata on the ladder, whose forty rungs must be quick."""
_RUNG = 1.25
"""The ratio between rungs, up to 1,000 times the cut. A law that rises again does so over more."""
_LIMITS = (1e12, 1e15, 1e30, 1e90)
"""Levels. A cubic rate still fits in a double at the last."""
_WIDENINGS = 3
"""Doublings of a window in search of phases that take many levels to show."""


class Drifts:
    """The mean drifts of one model. Each method raises if there is, or may be, no steady state."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.model = recipe, recipe.model
        self._settled: dict[tuple[Side, ...], int | None] = {}
        self._ladders: dict[Side, Loads] = {}
        self._cleared: set[Side] = set()

    def _settling(self, face: tuple[Side, ...]) -> int | None:
        if face not in self._settled:
            self._settled[face] = settling_level(self.model, face)
        return self._settled[face]

    def repeats(self, side: Side) -> bool:
        """Whether the rates are proved to repeat on a side."""
        return self._settling((side,)) is not None

    def ladder(self, side: Side, solved: CutChain) -> Loads:
        """The loads from the cut outwards; none if the rates repeat from there."""
        settled = self._settling((side,))
        if (settled is not None and settled <= depth(solved.cuts, side)) or side in self._ladders:
            return self._ladders.get(side, [])
        cuts, others = solved.cuts, [each for each in sides(self.model) if each != side]
        most = math.ceil(_LADDER_STATES ** (1 / max(len(others), 1)))
        small = with_depths(
            cuts, {s: min(depth(cuts, s), start_level(self.model, s[0]) + most) for s in others}
        )
        loads: Loads = []
        recipe = self._seeded([side], solved, small)
        rungs = {*_rungs(depth(cuts, side), period(self.model, side[0])), *turns(self.model, side)}
        for level in sorted(rungs):
            if level < depth(cuts, side):
                continue
            try:
                drifts = self._phase_chain([side], small, recipe, {side: level}).drifts
                loads.append((level, np.fmax.reduce([0.0, *(each.loads[side] for each in drifts)])))
            except ModelError:  # a rate is invalid here, so a valid model never gets this far
                loads.append((level, 0.0))
            except NotConverged:
                if level < _LIMITS[0]:
                    raise
                break
            if loads[-1][1] == 0 or (settled is not None and level > settled):
                break
        self._ladders[side] = loads
        return loads

    def refuse_unstable(self, side: Side, solved: CutChain, *, final: bool) -> None:
        """Raise `Unstable` on a proof. If the cuts are `final`, also raise on a doubt."""
        loads, level, cuts, recipe = self.ladder(side, solved), None, solved.cuts, self.recipe
        if not self.repeats(side):
            far = [load for rung, load in loads if rung >= _LIMITS[0] / 1e3]
            if loads[-1][1] == 0 or max(far, default=0) < NEARLY_CRITICAL:
                return
            if min(far) < NEARLY_CRITICAL <= loads[-1][1] and far != sorted(far):
                raise NotConverged(
                    f"the load of automaton '{side[0]}' keeps changing with its level, on both "
                    "sides of 1, so no cut of it can be justified; give truncate to choose one"
                ).at(automaton=side[0])
            level, recipe = loads[-1][0], self._seeded([side], solved, cuts)
        if side in self._cleared:
            return
        chain = self._phase_chain([side], cuts, recipe, None if level is None else {side: level})
        doubts = [drift for drift in chain.drifts if drift.loads[side] > NEARLY_CRITICAL]
        for drift in doubts:
            load, piled = drift.loads[side], self._piled(chain, drift, [side])
            alone = len({name for name, _ in sides(self.model)}) == 1
            exact = level is None and (alone or self._never_falls(chain, drift, side))
            if load >= OVERLOADED and exact:
                raise unstable(side, load)
            if load >= _CLEARLY_OVER and not piled:
                stable = [at for at, (_, each) in enumerate(loads) if each < 1]
                since = (
                    f" from about level {side[1] * loads[stable[-1] + 1][0]:.0f}" if stable else ""
                )
                raise unstable(side, load, since and " in the limit, and above 1" + since)
            if level is None and piled:
                self._refuse_face([side, *piled], cuts)
            if final or not piled:
                raise NotConverged(
                    f"the load of automaton '{side[0]}' is {load:.9g} at high levels, so no cut of "
                    "it can be justified, and it may be unstable; give truncate to choose one"
                ).at(automaton=side[0])
        if final:
            self._cleared.add(side)

    def joint_loads(self, face: Sequence[Side], solved: CutChain, gap: int = 0) -> list[float]:
        """The loads when several sides are far out, each `gap` levels past the one before.

        Sides that fall steeply there are left out: they cannot stay far out with the others.
        """
        face = [side for side in face if side[1] > 0]
        if len(face) < 2:
            return []
        levels = {side: _LIMITS[0] + gap * place for place, side in enumerate(face)}
        try:
            drifts = self._phase_chain(
                face, solved.cuts, self._seeded(face, solved, solved.cuts), levels
            ).drifts
        except ModelError:  # the rates overflow that far out
            return []
        loads = [np.fmax.reduce([0.0, *(drift.loads[side] for drift in drifts)]) for side in face]
        kept = [side for side, load in zip(face, loads, strict=True) if load > _STEEP]
        return loads if kept == face else self.joint_loads(kept, solved, gap)

    def _refuse_face(self, face: list[Side], cuts: Cuts) -> None:
        if len(dict(face)) < len(face) or self._settling(tuple(face)) is None:
            return
        chain = self._phase_chain(face, cuts, self.recipe)
        for drift in chain.drifts:
            if all(load >= _CLEARLY_OVER for load in drift.loads.values()):
                if not (piled := self._piled(chain, drift, face)):
                    raise unstable(face[0], drift.loads[face[0]])
                self._refuse_face([*face, *piled], cuts)

    def _never_falls(self, chain: PhaseChain, drift: Drift, side: Side) -> bool:
        """Whether the drift is the same in each phase, so that the phases' law cannot matter."""
        if not all(map(self.repeats, sides(self.model))):
            return False
        climb, count = chain.climbs[side], len(chain.examples)
        flows = (
            totals(chain.source, chain.rate * np.maximum(w * climb, 0), count) for w in (1, -1)
        )
        return all(np.ptp(flow[drift.phases]) <= 1e-14 * flow.max() for flow in flows)

    def _piled(self, chain: PhaseChain, drift: Drift, face: Sequence[Side]) -> list[Side]:
        """The other sides that have mass at their cuts."""
        space, found = chain.compiled.space, []
        for name, sign in sides(self.model):
            local = chain.states[chain.examples[drift.phases], space.dimension[name]]
            room = depth(space.cuts, (name, sign)) - sign * space.windows[name].level[local]
            if (
                name not in dict(face)
                and drift.law[room < stride(self.model, name).step].sum() > _AT_CUT
            ):
                found.append((name, sign))
        return found

    def _seeded(self, face: Sequence[Side], solved: CutChain, cuts: Cuts) -> Recipe:
        """The model, started in a phase that it really has at a cut.

        Under the rates of far levels, its own start could lead to others.
        """
        start = {}
        for name, (level, phase) in solved.likeliest_at(face[0]).items():
            space = self.model.automaton(name).states
            if name in dict(face):
                level = dict(face)[name] * stride(self.model, name).first
            elif name in cuts:
                level = min(max(level, cuts[name][0]), cuts[name][1])
            window = space.window(abs(level))
            start[name] = window.labels[window.index(level, phase)]
        with without_warnings():
            return replace(self.recipe, model=self.model.started_in(start))

    def _phase_chain(
        self,
        face: Sequence[Side],
        cuts: Cuts,
        recipe: Recipe,
        shifted: Mapping[Side, float] | None = None,
    ) -> PhaseChain:
        zones = {}
        for side in face:
            moves = stride(self.model, side[0])
            first = max(
                moves.first, 0 if shifted else (self._settling(tuple(face)) or 0) + moves.step
            )
            zones[side] = Zone(first, moves.step, period(self.model, side[0]))
        levels = {name: sign * level for (name, sign), level in (shifted or {}).items()}
        for widening in range(_WIDENINGS + 1):
            depths = {s: z.first + ((z.step + z.period) << widening) for s, z in zones.items()}
            near = with_depths(cuts, depths)
            windows = ProductSpace(self.model, near).windows
            # A reset acts only on the empty state, so any target law gives the same drift.
            laws = {n: np.exp2(-windows[n].level.astype(float)) for n in resetting(self.model)}
            chain = PhaseChain(recipe.compile(near, laws, shifted=levels, comm=None), zones)
            if chain.is_closed or not len(chain.examples):
                break
        return chain


def _rungs(start: int, period: int) -> list[float]:
    levels = [float(start)]
    while levels[-1] < _LIMITS[0] / 8:
        rung = levels[-1] * (_RUNG if levels[-1] < 1000 * start else 8)
        levels.append(float(math.ceil(rung) + len(levels) % 7))  # all residues come up
    return levels + [level for level in _LIMITS if period == 1 or level < 2**53]
