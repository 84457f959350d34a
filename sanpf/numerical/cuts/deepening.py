"""Moving the cuts of infinite automata out until what lies beyond them cannot matter.

The decay of the law near a cut only proposes the next one. A cut is accepted on two arguments: the
automaton drifts back from all higher levels (`drift`), and what the cut holds back is negligible
when weighed by how far it would travel (`travel`).
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from descriptors.arrays import Vector
from descriptors.settings import MEASURE_MARGIN
from sanpf.errors import NotConverged
from sanpf.model.enclosures import Contexts, along, sides_read, within
from sanpf.model.queries import Reward
from sanpf.model.thresholds import last_feature
from sanpf.numerical import truncation
from sanpf.numerical.levels.phases import NEARLY_CRITICAL
from sanpf.numerical.resets import resetting
from sanpf.numerical.truncation import Side

from .cutchain import CutChain, Recipe
from .drift import Drifts
from .forecast import refuse_by_forecast

MOST_CUTS = 24
"""Cuts. Each may double the level, so this passes any level that fits in memory."""
MOST_STATES_IN_SEARCH = 2_000_000
"""States. Cuts are doubled up to here in search of a move or a reward that may not exist."""
_TAIL_SHARE = 0.03
"""Share of `tol` left beyond a cut. It leaves room for a mean that is small beside the level."""
_SMALLEST_TAIL = 1e-170
"""Probability. It is the least that the iterative solvers keep clear of their floor."""
_MOST_GROWTH = 64
"""A factor on the level of a cut, since a decay that is read near the start may be far off."""
_AIM = 1 / 16
"""Share of its target that a new cut aims at, so that a rough decay seldom costs one more solve."""
_HEAVY = 1e-3
"""Probability beyond a cut. With more, the drift is looked at before the cut moves any further."""
_OUTWEIGHED = 100
"""A ratio of the masses at two cuts. Past it, the lighter one's own losses are lost in the sum."""
_FLAT = 0.999
"""A ratio from level to level. Two laws that fall more slowly need over 1e8 states between them."""
_MOST_STATES_RISING = 10_000
"""States. Laws that have not begun to fall by then need several millions."""
_BYTES_PER_STATE = 80
"""Bytes. The vectors of a solve, and of the solve that weighs the tails."""
_MOST_STATES_IN_ESCAPE = 100_000
"""States. Following an escape further takes over seconds, and seldom ends otherwise."""
_RANGES = 256
"""Ranges of levels past a cut in which a reward is bounded. The law falls severalfold in each."""


class Deepening:
    """A model solved at cuts that move out on demand. `chain` is the current solution."""

    def __init__(self, recipe: Recipe, earlier: CutChain | None, most_states: float) -> None:
        self.model, self.tol = recipe.model, recipe.settings.tol
        self._drifts, self._most_states = Drifts(recipe), most_states
        self._bursts: dict[Side, float] = {}
        cuts = truncation.first_cuts(self.model)
        # A lower cut would lose the customers of a closed class one by one, and for good.
        closed = self.model.closed_levels().items()
        cuts = truncation.with_depths(cuts, {(n, 1): max(k + 1, cuts[n][1]) for n, k in closed})
        if earlier and earlier.cuts.keys() == cuts.keys():
            depths = {s: max(truncation.depth(cuts, s), t.level) for s, t in earlier.tails.items()}
            cuts = truncation.with_depths(cuts, depths)
        else:
            refuse_by_forecast(recipe, cuts, _TAIL_SHARE * self.tol)
        self.chain = CutChain(recipe, cuts, earlier)
        is_closed = self.chain.keeps_its_classes()
        self._deepen(_TAIL_SHARE * self.tol)
        while not (is_closed or self.chain.keeps_its_classes()):
            self._double("some move may change the chain for good")
        if self.chain.mass_due_to_losses() > self.tol:
            self.chain = CutChain(replace(recipe, may_fly=False, clamp=False), self.chain.cuts)
            self._deepen(_TAIL_SHARE * self.tol)
        self._most_states = math.inf

    def make_room_for(self, reward: Reward, sizes: Vector, attempt: int) -> bool:
        """Move the cuts out if what lies beyond could matter to a mean; say whether any moved.

        `sizes` is the absolute value of its reward in each state.
        """
        descriptor = self.chain.compiled.descriptor
        mean = descriptor.inner(self.chain.limit.vector, sizes)
        allowed = MEASURE_MARGIN * self.tol * mean
        peak = descriptor.comm.max(sizes.max(initial=0))
        target = max(allowed / peak, _SMALLEST_TAIL) if mean else 1.0
        if any(tail.mass > target for tail in self.chain.tails.values()):
            # A reward that grows with the level moves the target each time, so aim ever further.
            return self._deepen(max(target ** (1 + attempt / 4), _SMALLEST_TAIL))
        if target == _SMALLEST_TAIL and mean > _SMALLEST_TAIL**0.5:
            raise NotConverged("a mean grows too fast with the level; it may be infinite")
        open_ = [side for side, tail in self.chain.tails.items() if tail.mass > _SMALLEST_TAIL]
        if not mean and (not open_ or self.chain.never_earns(reward)):
            return False
        moved = self._move({s: self._last_that_matters(s, reward, allowed) for s in open_})
        if not (mean or moved):
            self._double("a mean that is 0 so far may be earned", open_)
        return self._deepen(_TAIL_SHARE * self.tol) or moved or not mean

    def _last_that_matters(self, side: Side, reward: Reward, allowed: float) -> int:
        """The level out to which a reward could add more than `allowed` to a mean."""
        tail, spaces = self.chain.tails[side], self.model.space
        reading = [each for each in reward.expressions if side[0] in each.reads]
        if not reading:
            return tail.level
        end = min(tail.deeper(_SMALLEST_TAIL), tail.level + 100_000)
        feature = max(last_feature(each, spaces) for each in reading)
        if not allowed:  # a bound on what is beyond has nothing to be compared with yet
            return tail.level if feature < tail.level else min(feature + 1, end)
        edges = np.unique(np.linspace(tail.level + 1, end + 1, _RANGES + 1).round())
        first, last = edges[:-1], edges[1:] - 1
        sizes = np.zeros(len(first))
        for each in reading:
            depths = {s[0]: truncation.depth(self.chain.cuts, s) for s in sides_read(each, spaces)}
            levels = {name: within(spaces(name), max(d, feature + 1)) for name, d in depths.items()}
            levels[side[0]] = along(side[1], first, last)
            sizes += np.abs(Contexts(each, spaces).enclose(each, levels)[:2]).max(axis=(0, 1))
        falls = tail.ratio ** (edges - tail.level)
        worth = np.minimum(sizes, 1e300) * tail.mass * (falls[:-1] - falls[1:])
        beyond = np.cumsum(worth[::-1])[::-1]
        if beyond.max(initial=0) <= MEASURE_MARGIN * allowed:
            return tail.level
        return int(last[np.flatnonzero(beyond > max(allowed, self.tol * beyond[0]))[-1]])

    def _double(self, because: str, sides: Iterable[Side] | None = None) -> None:
        """Double some cuts, by default all that are met, since the graph leaves a matter open."""
        cuts = self.chain.cuts
        depths = {side: 2 * truncation.depth(cuts, side) for side in sides or self.chain.met}
        if self._states_at(depths) > MOST_STATES_IN_SEARCH or max(depths.values()) > 100_000:
            name = max(depths, key=depths.__getitem__)[0]
            raise NotConverged(
                f"{because} beyond the cut of '{name}' at level {max(map(abs, cuts[name])):,}, and "
                "its graph does not rule that out; give truncate to choose a cut"
            ).at(automaton=name)
        self._move(depths)
        self._deepen(_TAIL_SHARE * self.tol)

    def _move(self, depths: Mapping[Side, float]) -> bool:
        now = self.chain.cuts
        capped = {
            s: int(min(d, _MOST_GROWTH * truncation.depth(now, s))) for s, d in depths.items()
        }
        cuts = truncation.with_depths(now, capped)
        if cuts == now:
            return False
        if self._states_at(depths) > self._most_states:
            raise NotConverged(f"the cuts would need over {self._most_states:,.0f} states")
        self.chain = CutChain(self.chain.recipe, cuts, self.chain)
        return True

    def _states_at(self, depths: Mapping[Side, float]) -> float:
        growth = (level / truncation.depth(self.chain.cuts, side) for side, level in depths.items())
        return float(self.chain.compiled.descriptor.shape[0] * math.prod(growth))

    def _deepen(self, target: float) -> bool:
        """Move the cuts out until the mass beyond each is within `target`; say if any moved."""
        for count in range(MOST_CUTS):
            self._refuse_hopeless()
            # A guess that at least doubles a cut is worth checking on the smaller chain first.
            far = any(tail.deeper(target) >= 2 * tail.level for tail in self.chain.tails.values())
            first = self._by_travel if far else self._by_decay
            proposals = (first, self._past_rebounds, self._by_travel)
            if not any(self._move(propose(target)) for propose in proposals):
                self._check_resets()
                return count > 0
        name = max(self.chain.tails, key=lambda side: self.chain.tails[side].mass)[0]
        raise NotConverged(f"the law of '{name}' has too heavy a tail to cut; give truncate").at(
            automaton=name
        )

    def _by_decay(self, target: float) -> dict[Side, float]:
        depths: dict[Side, float] = {}
        # If one cut moves, those that are only just deep enough move with it.
        if any(tail.deeper(target) > tail.level for tail in self.chain.tails.values()):
            target *= _AIM
        for side, tail in self.chain.tails.items():
            # Before the law has fallen, its slope says nothing of rates that change further out.
            blind = tail.mass > _HEAVY and not self._drifts.repeats(side)
            depths[side] = min(tail.deeper(target), 2 * tail.level if blind else math.inf)
        return depths

    def _past_rebounds(self, target: float) -> dict[Side, float]:
        chain, held = self.chain, {s: t for s, t in self.chain.tails.items() if t.mass}
        for side in held:
            self._drifts.refuse_unstable(side, chain, final=True)
        # Rules such as "join the shortest" act only on a tie, which the law itself has tested.
        varying = [side for side in held if not self._drifts.repeats(side)]
        if min(self._drifts.joint_loads(varying, chain, gap=1), default=0) > NEARLY_CRITICAL:
            raise _growing_together(varying)
        return {
            s: tail.past_rebounds(self._drifts.ladder(s, chain), target) for s, tail in held.items()
        }

    def _by_travel(self, target: float) -> dict[Side, float]:
        earlier = self._bursts if self.chain.bursts is None else {}
        guessed = dict(self.chain.tails)
        heaviest = max(tail.mass for tail in guessed.values())
        self.chain.weigh_tails()
        depths = self._by_decay(target)
        self._bursts = self.chain.bursts or {}
        for side, burst in self._bursts.items():
            # The way back across a valley looks like a burst too, but fades as the cut moves out.
            if not burst / 4 <= earlier.get(side, 0) <= 4 * burst:
                depths[side] = min(depths[side], 2 * self.chain.tails[side].level)
            elif heaviest > max(target, _OUTWEIGHED * guessed[side].mass):
                # Its burst follows the losses of a heavier side, and goes when that cut has moved.
                own = self.chain.tails[side]._replace(ratio=guessed[side].ratio)
                depths[side] = min(depths[side], own.deeper(_AIM * target))
            elif (
                self.chain.tails[side].mass > target
                and self._states_at({side: max(depths[side], burst)}) * _BYTES_PER_STATE
                > self.chain.recipe.memory()
            ):
                raise NotConverged(
                    f"automaton '{side[0]}' seldom reaches its cut, but then climbs some "
                    f"{burst:.2g} levels further, and no cut that fits in memory holds that; give "
                    "truncate to choose one"
                ).at(automaton=side[0])
        return depths

    def _refuse_hopeless(self) -> None:
        """Raise if a law that does not fall towards its cut never will, or not soon enough."""
        size, tails = self.chain.compiled.descriptor.shape[0], self.chain.tails
        held = sum(truncation.start_level(self.model, name) for name in self.chain.cuts)
        for side, tail in tails.items():
            if tail.escape > self.tol and size > _MOST_STATES_IN_ESCAPE and tail.level > held:
                raise NotConverged(
                    f"automaton '{side[0]}' passes level {side[1] * tail.level:,} with a chance of "
                    f"{tail.escape:.3g} before the chain settles, and may drift away for ever"
                ).at(automaton=side[0])
            if tail.mass > _HEAVY:
                self._drifts.refuse_unstable(side, self.chain, final=False)
        rising = [side for side, tail in tails.items() if tail.mass > _HEAVY and tail.ratio > _FLAT]
        rising += [
            side
            for side in tails
            if rising and side not in rising and not self._drifts.repeats(side)
        ]
        loads = self._drifts.joint_loads(rising, self.chain) or [0.0]
        if (max(loads) if size > _MOST_STATES_RISING else min(loads)) > NEARLY_CRITICAL:
            raise _growing_together(rising)

    def _check_resets(self) -> None:
        """Targets that are not geometric depend on the cut, and must be seen not to."""
        names = [name for name in resetting(self.model) if name in self.chain.cuts]
        if self.chain.geometric_resets or not names:
            return
        before = {name: self.chain.marginal(name) for name in names}
        self._move({(name, 1): math.ceil(1.5 * self.chain.cuts[name][1]) for name in names})
        for name, law in before.items():
            moved = np.abs(self.chain.marginal(name)[: len(law)] - law).sum()
            if moved > MEASURE_MARGIN * self.tol:
                raise NotConverged(
                    f"the target law of the resets of '{name}' moves by {moved:.1e} with the cut; "
                    "give truncate, or write the target as ordinary moves"
                ).at(automaton=name)


def _growing_together(sides: list[Side]) -> NotConverged:
    return NotConverged(
        f"automata {', '.join(repr(name) for name, _ in sides)} do not all fall when all are high, "
        "so no cut can be justified, and they may be unstable; give truncate to choose one"
    ).at(automaton=sides[0][0])
