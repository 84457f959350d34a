"""The exact law of a network with one infinite automaton whose moves repeat.

The levels before the repeating ones are the *boundary*. An excursion past it is replaced by a move
to the state in which it comes back, which leaves a finite chain. Each state of that chain is slowed
by the time that its excursions take, so that closed classes keep their true shares.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array

from descriptors import Descriptor, Settings, Table, Term, stationary
from descriptors.arrays import Indices, Vector
from descriptors.runtime.machine import require_memory
from descriptors.settings import OVERLOADED
from descriptors.solvers.levels import RepeatingLevels
from sanpf.errors import NotConverged
from sanpf.model.model import Model
from sanpf.numerical.compile.compiled import Compiled
from sanpf.numerical.resets import resetting
from sanpf.numerical.truncation import Side, sides, with_depths
from sanpf.results.geometric import GeometricTail

from .phases import NEARLY_CRITICAL, PhaseChain, Zone, unstable
from .repetition import period, settling_level, stride

_MOST_PHASES = 4000
"""States of a block. Each of some twenty stages takes 16 times its cube in operations: minutes."""
_MATRICES = 100
"""Dense blocks held at once: two for each stage, at a decay length of 1e13 levels, and spares."""


class Repetition(NamedTuple):
    """A model on a window of levels that shows all its phases, and the zone of each side."""

    compiled: Compiled
    zones: dict[Side, Zone]
    chains: dict[Side, PhaseChain]

    @property
    def phases(self) -> int:
        """The states of the largest block, which decide the cost."""
        return max(
            len(c.examples) * _span(c, s, self.zones[s]) // self.zones[s].period
            for s, c in self.chains.items()
        )


def repetitions(model: Model) -> Iterator[Repetition]:
    """Ever wider windows on which the repeating levels are known; none if they cannot be.

    Raises `Unstable` if their mean drift is outwards.
    """
    ends, zones = list(sides(model)), {}
    if len({name for name, _ in ends}) != 1 or resetting(model):
        return
    name = ends[0][0]
    moves = stride(model, name)
    for side in ends:
        level = settling_level(model, [side]) if moves.is_bounded else None
        if level is None:
            return
        zones[side] = Zone(max(moves.first, level + moves.step), moves.step, period(model, name))
    spare = 2 * moves.step + period(model, name)
    while spare <= _MOST_PHASES:
        depths = {side: zone.first + spare for side, zone in zones.items()}
        compiled = Compiled(model, with_depths({}, depths), {}, clamp=False)
        if compiled.descriptor.shape[0] > _MOST_PHASES * sum(depths.values()):
            return
        chains = {side: PhaseChain(compiled, {side: zone}) for side, zone in zones.items()}
        chains = {s: c for s, c in chains.items() if c.depths[s].max() >= zones[s].first}
        if not chains:
            return
        if all(chain.is_closed for chain in chains.values()):
            found = Repetition(compiled, zones, chains)
            if not all(_returns(s, c) for s, c in chains.items()) or found.phases > _MOST_PHASES:
                return
            yield found
        spare *= 2


def _returns(side: Side, chain: PhaseChain) -> bool:
    """Whether every excursion comes back. False if some phases stay where they are."""
    loads = [drift.loads[side] for drift in chain.drifts]
    worst = max((load for load in loads if not math.isnan(load)), default=0.0)
    if worst >= OVERLOADED:
        raise unstable(side, worst)
    if worst > NEARLY_CRITICAL:
        raise NotConverged(
            f"the load of automaton '{side[0]}' is within {1 - worst:.1g} of 1, where the rounding "
            "of its rates would spoil the answer"
        ).at(automaton=side[0])
    return not any(map(math.isnan, loads))


def _span(chain: PhaseChain, side: Side, zone: Zone) -> int:
    """The levels in a block: whole periods, and so many that no move skips a block."""
    far = chain.depths[side]
    entered = far[chain.rates[far < zone.first].indices].max(initial=0) - zone.first + 1
    longest = max(np.abs(chain.climbs[side][~chain.jumps]).max(initial=1), entered)
    return int(-(-longest // zone.period) * zone.period)


class _Excursions:
    """One side's repeating levels as blocks, between the boundary's states.

    Attributes
    ----------
    entry, landing
        The rates from the boundary into the first block, and for each state of the block before
        that one, its number in the boundary; -1 if the window does not reach it.
    """

    def __init__(self, chain: PhaseChain, side: Side, zone: Zone, boundary: Indices) -> None:
        self.side, self.span, far = side, _span(chain, side, zone), chain.depths[side]
        offsets = np.arange(self.span)
        fits = (zone.first + offsets[:, None] - far[chain.examples]) % zone.period == 0
        offset, phase = np.nonzero(fits)
        size, place = len(phase), np.full(fits.shape, -1)
        place[fits] = np.arange(size)
        self.level, self.example = side[1] * (zone.first + offset), chain.examples[phase]
        require_memory(8 * _MATRICES * size**2, f"the repeating levels of {size:,} states")
        number = np.full(len(far), -1)
        number[boundary] = np.arange(len(boundary))

        at, move = np.nonzero(fits[:, chain.source])
        row, rate, jumps = place[at, chain.source[move]], chain.rate[move], chain.jumps[move]
        block, lands = np.divmod(at + chain.climbs[side][move], self.span)
        shifts = (
            block[~jumps] + 1,
            row[~jumps],
            place[lands, chain.phase[chain.target[move]]][~jumps],
        )
        self.down, self.same, self.up = blocks = np.zeros((3, size, size))
        np.add.at(blocks, shifts, rate[~jumps])
        self.fixed, column = np.unique(number[chain.target[move[jumps]]], return_inverse=True)
        self.jumps = np.zeros((size, len(self.fixed)))
        np.add.at(self.jumps, (row[jumps], column), rate[jumps])

        def into_block(states: Any, start: int) -> Indices:
            return np.asarray(place[far[states] - start, chain.phase[states]])

        out = coo_array(chain.rates[boundary])
        past = far[out.col] >= zone.first
        where = out.row[past], into_block(out.col[past], zone.first)
        self.entry = csr_array((out.data[past], where), shape=(len(boundary), size))
        last = boundary[(far[boundary] >= zone.first - self.span) & (chain.phase[boundary] >= 0)]
        self.landing = np.full(size, -1)
        self.landing[into_block(last, zone.first - self.span)] = number[last]
        self.levels = RepeatingLevels(self.up, self.same, self.down, self.jumps)

    def returns(self) -> tuple[csr_array, Vector] | None:
        """The excursions as moves, and the time that they take for a unit of time in each state.

        None if they come back to states that the window does not reach.
        """
        count, leaving = self.entry.shape[0], np.flatnonzero(np.diff(self.entry.indptr))
        first = self.entry[leaving] @ self.levels.sojourn
        back = coo_array(first @ np.hstack([self.down, self.levels.jumps]))
        targets = np.append(self.landing, self.fixed)[back.col]
        if (targets < 0).any():
            return None
        time = np.zeros(count)
        time[leaving] = first @ self.levels.time_from_here()
        return csr_array((back.data, (leaving[back.row], targets)), shape=(count, count)), time


class BoundaryLaw:
    """The law on the boundary, and its tails.

    Attributes
    ----------
    states, law
        The boundary's states, by their numbers in the descriptor, and their probabilities.
    limit
        The limit of the finite chain, which knows the closed classes.
    residual
        ‖πQ‖₁ / Σ πᵢ|qᵢᵢ| over the boundary, the first block, and the sum of all later ones.
    """

    @classmethod
    def of(cls, found: Repetition, settings: Settings) -> BoundaryLaw | None:
        """Solve a model. None if it takes a wider window."""
        inside = [chain.depths[s] < found.zones[s].first for s, chain in found.chains.items()]
        states = np.flatnonzero(np.all(inside, axis=0))
        parts = [_Excursions(c, s, found.zones[s], states) for s, c in found.chains.items()]
        returns = [each for part in parts if (each := part.returns()) is not None]
        return cls(found, states, parts, returns, settings) if len(returns) == len(parts) else None

    def __init__(
        self,
        found: Repetition,
        states: Indices,
        parts: list[_Excursions],
        returns: list[tuple[csr_array, Vector]],
        settings: Settings,
    ) -> None:
        self.compiled, self.states = found.compiled, states
        chain = next(iter(found.chains.values()))
        self.coordinates, outgoing = chain.states, chain.rates[states]
        within = outgoing[:, states]
        slowing = 1 + sum(time for _, time in returns)
        rates = diags_array(1 / slowing) @ sum((moves for moves, _ in returns), within)
        start = Table(0, self.compiled.descriptor.initial()[states])
        finite = Descriptor([len(states)], [Term([rates])], [start])
        self.limit = stationary(finite, replace(settings, solver="gth", checkpoint=None))
        self.law = np.zeros(len(states))
        self.law[finite.states()[:, 0]] = self.limit.vector
        self.law /= slowing
        self.tails = {
            part.side: GeometricTail(
                part.levels,
                self.law @ part.entry @ part.levels.sojourn,
                part.level,
                part.example,
                part.side[1] * part.span,
            )
            for part in parts
        }
        self.residual = self._residual(parts, self.law @ within, self.law * outgoing.sum(axis=1))
        if not self.residual <= max(settings.tol, 1e-13):
            raise NotConverged(f"the matrix-geometric law left a residual of {self.residual:.1e}")

    def _residual(self, parts: list[_Excursions], inflow: Vector, outflow: Vector) -> float:
        """Balance under the model's own rates, with nothing from the reduction but the law."""
        missed, flow = 0.0, float(outflow.sum())
        for part in parts:
            tail = self.tails[part.side]
            first, second = tail.listed(2)
            later, exits = (
                tail.mass @ part.levels.ratio,
                (part.up + part.same + part.down).sum(axis=1) + part.jumps.sum(axis=1),
            )
            np.add.at(inflow, part.landing, first @ part.down)
            np.add.at(inflow, part.fixed, tail.mass @ part.jumps)
            into_first = self.law @ part.entry + first @ part.same + second @ part.down
            into_later = tail.mass @ part.up + later @ (part.same + part.levels.ratio @ part.down)
            missed += (
                np.abs(into_first - first * exits).sum() + np.abs(into_later - later * exits).sum()
            )
            flow += float(tail.mass @ exits)
        total = self.law.sum() + sum(tail.mass.sum() for tail in self.tails.values())
        return float(max((missed + np.abs(inflow - outflow).sum()) / (flow or 1), abs(total - 1)))
