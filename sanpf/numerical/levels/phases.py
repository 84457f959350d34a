"""The network as it moves while some infinite automata are far out, and their mean drift there.

All else in the state is the *phase*. Far out, the phases form a chain of their own, and each of
its moves shifts the levels. An automaton comes back if, in each closed class of phases, it climbs
less than it falls (Neuts's condition). The ratio of the two is its load.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from descriptors import Descriptor, Settings, Term, stationary
from descriptors.arrays import Indices, Vector, group, spans, totals
from descriptors.graphs import components, graph_of
from sanpf.errors import Unstable
from sanpf.numerical.compile.compiled import Compiled
from sanpf.numerical.truncation import Side, depth

NEARLY_CRITICAL = 1 - 1e-7
"""A load. A mean goes as 1 / (1 - load), so the rounding of the rates would pass 1e-8 in it."""


class Zone(NamedTuple):
    """The levels from `first` on move alike, with a `period`, by at most `step` at once."""

    first: int
    step: int
    period: int = 1


class Drift(NamedTuple):
    """One closed class of phases.

    Attributes
    ----------
    phases, law
        Its members, and their stationary law.
    loads
        By side; NaN if the level only follows the phase, and so goes nowhere.
    """

    phases: Indices
    law: Vector
    loads: dict[Side, float]


class PhaseChain:
    """The moves out of the `zones` of some sides, read from a descriptor that is cut past them.

    Attributes
    ----------
    states, rates
        The descriptor's own.
    depths, phase
        For each of its states, how far out each side is, and its phase; -1 if that phase was
        never seen within the zones.
    examples
        For each phase, a state within the zones that has it.
    source, target, rate, climbs, jumps
        The moves out of the examples: from a phase to a state, by side how far outwards, and
        whether that is a jump to a fixed level.
    """

    def __init__(self, compiled: Compiled, zones: Mapping[Side, Zone]) -> None:
        space, self.compiled = compiled.space, compiled
        self.states, self.rates = compiled.descriptor.states(), compiled.descriptor.layout.rates()
        keys, self.depths = list(self.states.T), {}
        inside = np.ones(len(self.states), dtype=bool)
        for (name, sign), zone in zones.items():
            window, dimension = space.windows[name], space.dimension[name]
            far = self.depths[name, sign] = sign * window.level[keys[dimension]]
            keys[dimension] = window.phase[keys[dimension]] * zone.period + far % zone.period
            inside &= (zone.first <= far) & (far + zone.step <= depth(space.cuts, (name, sign)))
        kinds = group(keys, len(inside))[1]
        seen, firsts = np.unique(kinds[inside], return_index=True)
        number = np.full(len(inside), -1)
        number[seen] = np.arange(len(seen))
        self.phase, self.examples = number[kinds], np.flatnonzero(inside)[firsts]
        starts = self.rates.indptr[self.examples]
        self.source, entry = spans(starts, self.rates.indptr[self.examples + 1] - starts)
        self.target, self.rate = self.rates.indices[entry], self.rates.data[entry]
        origin = self.examples[self.source]
        self.climbs = {side: far[self.target] - far[origin] for side, far in self.depths.items()}
        self.jumps = np.zeros(len(entry), dtype=bool)
        for side, zone in zones.items():
            self.jumps |= self.climbs[side] < -zone.step

    @property
    def is_closed(self) -> bool:
        """Whether the zones were reached, and every phase that a shift leads to was seen there."""
        return len(self.examples) > 0 and bool((self.phase[self.target[~self.jumps]] >= 0).all())

    @cached_property
    def drifts(self) -> list[Drift]:
        """The closed classes of phases. One that a jump leaves is none: it comes back anyway."""
        return list(self._drifts())

    def _drifts(self) -> Iterator[Drift]:
        onward = np.where(self.jumps, -1, self.phase[self.target])
        part = components(graph_of(self.source, onward, len(self.examples)), strong=True)
        leaves = (onward < 0) | (part[self.source] != part[onward])
        for number in np.setdiff1d(part, part[self.source[leaves]]):
            phases, moves = np.flatnonzero(part == number), part[self.source] == number
            source, target = (np.searchsorted(phases, end[moves]) for end in (self.source, onward))
            rates = csr_array((self.rate[moves], (source, target)), shape=(len(phases),) * 2)
            limit = stationary(Descriptor([len(phases)], [Term([rates])]), Settings(tol=1e-13))
            loads = {}
            for side, every in self.climbs.items():
                climb = every[moves]
                flows = (self.rate[moves] * np.maximum(way * climb, 0) for way in (1, -1))
                up, down = (limit.mean(totals(source, flow, len(phases))) for flow in flows)
                stays = _follows_the_phase(rates, source, target, climb)
                loads[side] = np.nan if stays else up / down if down else np.inf
            yield Drift(phases, limit.vector, loads)


def _follows_the_phase(graph: csr_array, source: Indices, target: Indices, climb: Indices) -> bool:
    """Whether every cycle of phases comes back to the level where it began."""
    order, parent = breadth_first_order(graph, 0)
    step, on_tree = np.zeros(graph.shape[0], dtype=np.int64), parent[target] == source
    step[target[on_tree]] = climb[on_tree]
    height, parents = step.tolist(), parent.tolist()
    for phase in order[1:].tolist():
        height[phase] += height[parents[phase]]
    return bool((np.take(height, target) - np.take(height, source) == climb).all())


def unstable(side: Side, load: float, since: str = "") -> Unstable:
    """The error for an automaton whose mean drift is outwards."""
    return Unstable(
        f"automaton '{side[0]}' drifts {'upwards' if side[1] > 0 else 'downwards'} for ever: its "
        f"load is {load:.6g}{since}, and a steady state needs it below 1; change its arrivals or "
        "its service"
    ).at(automaton=side[0])
