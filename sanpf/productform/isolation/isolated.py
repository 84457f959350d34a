"""The laws g of automata in isolation, for given rates of their shapes.

A tail is folded into the core exactly: with R from `RepeatingLevels`, what enters it comes back to
the core's last block at the rates R·back, and to the targets of jumps at R(I − R)⁻¹·jump.

A reset sends flow c·g(n) from the empty state to each n. Births at the rates c·P(above n)/g(n)
carry the same net flows, so they give the same law, and iterating on them keeps a tail geometric.
That matters: on an infinite queue other laws also reset to themselves, and the papers mean this
one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from descriptors.anderson import Anderson
from descriptors.arrays import log_sum
from descriptors.errors import NotConverged
from descriptors.settings import OVERLOADED
from descriptors.solvers.levels import RepeatingLevels, phase_law
from sanpf.errors import NoProductForm
from sanpf.productform.terms.shapes import Floats, Integers

from .batched import Reducer, scatter
from .frames import OUTSIDE, Frame


@dataclass
class IsolatedLaws:
    """The laws of several automata of one frame, a row for each.

    Attributes
    ----------
    log
        The logarithm of each state's probability.
    folded
        The same, but the last block of a tail holds all that lies beyond it too.
    load
        Outward over inward drift, if that is 1 or more, else 0. The law of such an automaton is
        that of its phases at high levels.
    levels
        The repeating blocks of each tail.
    """

    frame: Frame
    log: Floats
    folded: Floats
    load: Floats
    levels: list[RepeatingLevels]

    @property
    def ratios(self) -> list[Floats]:
        """R, for each tail."""
        return [each.ratio for each in self.levels]

    @cached_property
    def mass(self) -> Floats:
        """`folded` as probabilities."""
        return np.exp(self.folded)

    @cached_property
    def inflow(self) -> Floats:
        """By automaton, shape and state j: Σ g(i)·weight(i, j)/g(j) over the states i ≠ j."""
        frame, size = self.frame, self.frame.window.size
        kept = (frame.target != OUTSIDE) & (frame.target != frame.source)
        source, target = frame.source[kept], frame.target[kept]
        origin = np.where(frame.jumps[kept], self.folded[:, source], self.log[:, source])
        with np.errstate(all="ignore"):
            flows = frame.weight[kept] * np.exp(origin - self.log[:, target])
            inflow = scatter(flows, frame.shape[kept] * size + target, len(frame.shapes) * size)
            inflow = inflow.reshape(len(flows), len(frame.shapes), size)
            if frame.resets.any():
                inflow[:, :, 1:] += (self.reset_flows @ frame.resets)[:, :, None]
        return inflow

    @cached_property
    def looping(self) -> Floats:
        """By automaton, shape and state, the weight of the self-loops."""
        looping = np.repeat(self.frame.looping[None], len(self.log), axis=0)
        looping[:, :, 0] += self.mass[:, :1] * self.frame.resets[0]
        return looping

    @cached_property
    def leaving(self) -> Floats:
        """By automaton, shape and state, the weight of the moves to other states."""
        leaving = np.repeat(self.frame.leaving[None], len(self.log), axis=0)
        busy = self.mass[:, 1:].sum(axis=1, keepdims=True)
        leaving[:, :, 0] += busy * self.frame.resets[0] + self.frame.resets[1]
        return leaving

    @property
    def reset_flows(self) -> Floats:
        """The c of an H-reset and of an F-reset of weight 1."""
        empty, busy = self.mass[:, 0], self.mass[:, 1:].sum(axis=1)
        return np.stack([empty, empty / np.maximum(busy, 1e-300)], axis=1)

    @cached_property
    def decay(self) -> Floats:
        """The factor by which the slowest tail falls from one level to the next."""
        radii = [
            np.abs(np.linalg.eigvals(np.nan_to_num(ratio, nan=1, posinf=1))).max(axis=1)
            for ratio in self.ratios
        ]
        return np.max([np.zeros(len(self.log)), *radii], axis=0) ** (1 / self.frame.step)


class _RepeatingTail:
    """The moves out of the second block of a tail, which stand for those of all later ones."""

    def __init__(self, blocks: Integers, solver: Isolator) -> None:
        self.blocks, self.width = blocks, blocks.shape[1]
        block, place = np.full((2, solver.frame.window.size + 1), -1)
        block[blocks], place[blocks] = np.arange(len(blocks))[:, None], np.arange(self.width)
        self.moves = np.flatnonzero(block[solver.source] == 1)
        source, target = solver.source[self.moves], solver.target[self.moves]
        self.row, self.level_change = place[source], solver.level_change[self.moves]
        self.level_change = self.level_change * np.sign(solver.frame.window.level[blocks[0, 0]])
        jumping = block[target] < 0
        self.jump_targets, jump_target = np.unique(target[jumping], return_inverse=True)
        self.columns = 3 * self.width + len(self.jump_targets)
        column = block[target] * self.width + place[target]
        column[jumping] = 3 * self.width + jump_target
        self.place = self.row * self.columns + column

    def fold(self, rates: Floats) -> tuple[RepeatingLevels, Floats, Floats, Floats]:
        """Its blocks, the rates back to the core, the load if too high, and the phases' law."""
        width, rates = self.width, rates[:, self.moves]
        table = scatter(rates, self.place, width * self.columns).reshape(len(rates), width, -1)
        back, same, out, jump = np.split(table, [width, 2 * width, 3 * width], axis=2)
        phases = phase_law(back + same + out)
        flows = phases[:, self.row] * rates
        load = (
            flows @ np.maximum(self.level_change, 0) / (flows @ np.maximum(-self.level_change, 0))
        )
        drifts = (load >= OVERLOADED) & ((phases * jump.sum(axis=2)).sum(axis=1) == 0)
        out[drifts], back[drifts] = np.eye(width), 2 * np.eye(width)  # any stable substitute
        levels = RepeatingLevels(out, same, back, jump)
        returns = levels.ratio @ np.concatenate([back, levels.jumps], axis=2)
        return levels, returns.reshape(len(rates), -1), np.where(drifts, load, 0), phases

    def unfold(self, log: Floats, levels: RepeatingLevels) -> Floats:
        """Fill in the blocks past the core, and return the last with all beyond it added."""
        for before, block in zip(self.blocks[:-1], self.blocks[1:], strict=True):
            log[:, block] = _in_logarithms(log[:, before], lambda law: law @ levels.ratio)
        return _in_logarithms(log[:, self.blocks[-1]], levels.summed)


class Isolator:
    """Solves the automata of one frame."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self.chain = np.flatnonzero(frame.support & frame.resets.any())  # for resets' births
        self.source = np.append(frame.source, self.chain[:-1])
        self.target = np.append(frame.target, self.chain[1:])
        self.level_change = np.append(frame.level_change, np.diff(frame.window.level[self.chain]))
        self.tails = [_RepeatingTail(blocks, self) for blocks in frame.tails]
        core = np.append(frame.support, False)  # the last entry stands for OUTSIDE
        for blocks in frame.tails:
            core[blocks[1:]] = False
        self.core = np.flatnonzero(core)
        self.inner = np.flatnonzero(core[self.source] & core[self.target])
        sources, targets = [self.source[self.inner]], [self.target[self.inner]]
        for tail in self.tails:
            ends = np.append(tail.blocks[0], tail.jump_targets)
            sources.append(np.repeat(tail.blocks[0], len(ends)))
            targets.append(np.tile(ends, tail.width))
        number = np.cumsum(core) - 1
        self.reducer = Reducer(
            len(self.core), number[np.concatenate(sources)], number[np.concatenate(targets)]
        )

    def solve(self, coefficients: Floats) -> IsolatedLaws:
        """The laws for these rates of the shapes, a row for each automaton."""
        frame = self.frame
        rates = coefficients[:, frame.shape] * frame.weight
        try:
            with np.errstate(all="ignore"):
                if len(self.chain) > 1:
                    return self._solve_with_resets(rates, coefficients @ frame.resets.T)
                return self._solve(rates)
        except NotConverged:
            raise NoProductForm(
                f"an automaton with the states {frame.window.space} has phases that never return "
                "from its high levels"
            ) from None

    def _solve(self, rates: Floats) -> IsolatedLaws:
        folds = [tail.fold(rates) for tail in self.tails]
        core_rates = np.concatenate([rates[:, self.inner], *(fold[1] for fold in folds)], axis=1)
        log = np.full((len(rates), self.frame.window.size), -np.inf)
        log[:, self.core] = self.reducer.solve(core_rates)
        rests = [tail.unfold(log, fold[0]) for tail, fold in zip(self.tails, folds, strict=True)]
        folded, loads = log.copy(), np.zeros(len(rates))
        for tail, rest in zip(self.tails, rests, strict=True):
            folded[:, tail.blocks[-1]] = rest
        for tail, (_, _, load, phases) in zip(self.tails, folds, strict=True):
            if load.any():
                drifting = np.flatnonzero(load)
                folded[drifting] = -np.inf
                folded[drifting[:, None], tail.blocks[-1]] = np.log(phases[drifting])
                loads = np.maximum(loads, load)
        total = log_sum(folded)[:, None]
        return IsolatedLaws(
            self.frame, log - total, folded - total, loads, [fold[0] for fold in folds]
        )

    def _solve_with_resets(self, rates: Floats, resets: Floats) -> IsolatedLaws:
        births = np.repeat(resets[:, 1:], len(self.chain) - 1, axis=1)
        last_image, accelerated, anderson = (
            births,
            np.zeros((len(rates), 1), bool),
            Anderson(depth=1),
        )
        for turn in range(400):
            laws = self._solve(np.concatenate([rates, births], axis=1))
            drifts = laws.load[:, None] > 0
            image = np.where(drifts, births, self._births(laws, resets))
            image = np.where(
                drifts & accelerated, last_image, image
            )  # the accelerated step went too far
            gap = image - births
            if not (np.abs(gap) > (2e-15 + 2e-16 * turn) * image).any():
                break
            extrapolated = anderson.propose(births, image, 1 / np.maximum(image, 1e-300))
            accelerated = (extrapolated > 0).all(axis=1, keepdims=True) & ~drifts & (turn > 0)
            births, last_image = np.where(accelerated, extrapolated, image), image
        return laws

    def _births(self, laws: IsolatedLaws, resets: Floats) -> Floats:
        above = np.logaddexp.accumulate(laws.folded[:, self.chain[:0:-1]], axis=1)[:, ::-1]
        flow = (laws.reset_flows * resets).sum(axis=1, keepdims=True)
        births = flow * np.exp(above - laws.log[:, self.chain[:-1]])
        for tail in self.tails:
            first = np.searchsorted(self.chain, tail.blocks[0, 0])
            births[:, first:] = births[:, first, None]
        return births


def _in_logarithms(log: Floats, linear: Callable[[Floats], Floats]) -> Floats:
    top = log.max(axis=1, keepdims=True)
    return top + np.log(linear(np.exp(log - top)[:, None, :])[:, 0])
