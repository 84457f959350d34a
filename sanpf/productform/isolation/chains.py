"""All the isolated automata of a network: which terms can ever fire, and in which frames."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from descriptors.arrays import totals
from sanpf.errors import Message, NoProductForm
from sanpf.productform.terms.cooperation import NONE, NOTHING_MISSING, Cooperation, LocalTerm
from sanpf.productform.terms.shapes import Floats, Integers, MoveShape

from .frames import Frame, FrameSpec, Starts
from .isolated import IsolatedLaws, Isolator


class RateTable(NamedTuple):
    """The rates of one frame's terms: a row for each term, a column for each checked state.

    Attributes
    ----------
    terms, states
        The numbers of the terms in `Chains`, and of the states in the window.
    inflow, looping, leaving
        As in `IsolatedLaws`. The first two add up to the reversed rate.
    """

    terms: Integers
    states: Integers
    inflow: Floats
    looping: Floats
    leaving: Floats


class Chains:
    """The isolated automata.

    Parameters
    ----------
    terms
        The cooperation's terms, with a number in place of each foreign factor.
    bounds, cuts
        The `FrameSpec.bound` and `FrameSpec.cut` of the automata that have one.

    Attributes
    ----------
    terms
        Those that can fire; `automaton`, `shape`, `rate`, `hears` and `sends` are their columns,
        with each shape as its position in the frame.
    frame_of, row_of, members
        Each automaton's frame and its row there, and each frame's automata.
    """

    def __init__(
        self,
        cooperation: Cooperation,
        terms: Sequence[LocalTerm],
        starts: Sequence[Starts],
        bounds: Mapping[int, int],
        cuts: Mapping[int, int],
    ) -> None:
        self.cooperation, self.count = cooperation, len(cooperation.names)
        specs = [
            FrameSpec(space, (), starts[number], bounds.get(number), cuts.get(number, 32))
            for number, space in enumerate(cooperation.spaces)
        ]
        frames, self.terms = _enabled_terms(specs, terms)
        numbers: dict[Frame, int] = {}
        self.frame_of = np.array([numbers.setdefault(frame, len(numbers)) for frame in frames])
        self.frames = list(numbers)
        self.members = grouped(self.frame_of, len(numbers))
        self.row_of = np.zeros(self.count, dtype=np.int64)
        for members in self.members:
            self.row_of[members] = np.arange(len(members))
        places = {frame: {s: n for n, s in enumerate(frame.shapes)} for frame in self.frames}
        columns = [
            (t.automaton, places[frames[t.automaton]][t.shape], t.hears, t.sends)
            for t in self.terms
        ]
        table = np.array(columns, dtype=np.int64).reshape(-1, 4)
        self.automaton, self.shape, self.hears, self.sends = table.T
        self.rate = np.array([term.rate for term in self.terms])
        self.terms_of = grouped(self.frame_of[self.automaton], len(self.frames))

    def frame(self, automaton: int) -> Frame:
        """An automaton's frame."""
        return self.frames[self.frame_of[automaton]]

    def check(self) -> None:
        """Refuse a network in which some isolated automaton has no one stationary law."""
        for frame, members in zip(self.frames, self.members, strict=True):
            name = self.cooperation.names[members[0]]
            place = Message(f"automaton '{name}'", automaton=name)
            if frame.fault is not None:
                where = frame.fault[0]
                raise NoProductForm(f"{place} has a negative or undefined rate in {where}").at(
                    place, where
                )
            if frame.tails and frame.resets.any() and frame.window.width > 1:
                raise NoProductForm(f"{place} has resets, phases and infinitely many levels").at(
                    place
                )
            only_grows = frame.tails and (frame.level_change >= 0).all() and frame.window.width == 1
            state = None if only_grows else frame.disconnected_state()
            if state is not None:
                states = frame.window.describe(state), frame.window.describe(frame.starts[0])
                raise NoProductForm(
                    f"{place} is reducible in isolation: state {states[0]} and the start "
                    f"{states[1]} do not lead to each other"
                ).at(place, states=states)

    @cached_property
    def isolators(self) -> list[Isolator]:
        """The solver of each frame."""
        return [Isolator(frame) for frame in self.frames]

    @cached_property
    def typical_rate(self) -> float:
        """The geometric mean of the timed rates."""
        timed = self.rate[self.hears == NONE]
        return float(np.exp(np.log(timed).mean())) if len(timed) else 1.0

    def coefficients(self, drive: Floats) -> list[Floats]:
        """The rates of each frame's shapes, when each term runs at `drive` times its rate."""
        tables = []
        for frame, members, terms in zip(self.frames, self.members, self.terms_of, strict=True):
            width = len(frame.shapes)
            place = self.row_of[self.automaton[terms]] * width + self.shape[terms]
            sums = totals(place, drive[terms] * self.rate[terms], len(members) * width)
            tables.append(sums.reshape(len(members), width))
        return tables

    def rate_tables(self, laws: Sequence[IsolatedLaws], whole: bool = False) -> list[RateTable]:
        """A table for each frame: on its representative states, or if `whole` all checked ones."""
        found = []
        for frame, law, terms in zip(self.frames, laws, self.terms_of, strict=True):
            states = np.flatnonzero(frame.checked if whole else frame.representative)
            row, shape = self.row_of[self.automaton[terms]], self.shape[terms]
            tables = (law.inflow, law.looping, law.leaving)
            scaled = [self.rate[terms, None] * table[:, :, states][row, shape] for table in tables]
            found.append(RateTable(terms, states, *scaled))
        return found

    @cached_property
    def blocking(self) -> dict[int, Floats]:
        """For each label that is sent and may block, its weight in its receiver's states."""
        hearing, blocking = grouped(self.hears + 1, len(self.cooperation.labels) + 1), {}
        for label in np.unique(self.sends[self.sends != NONE]).tolist():
            if not self.cooperation.stays[label]:
                frame, terms = self.frame(self.cooperation.receiver[label]), hearing[label + 1]
                weights = self.rate[terms] @ frame.totals[self.shape[terms]]
                if np.abs(weights[frame.checked] - 1).max() > NOTHING_MISSING:
                    blocking[label] = weights
        return blocking

    def describe_blocking(self, label: int) -> str:
        """Where a label of `blocking` is least accepted, as a refusal should say it."""
        cooperation, weights = self.cooperation, self.blocking[label]
        frame = self.frame(cooperation.receiver[label])
        state = int((frame.checked * np.abs(weights - 1)).argmax())
        name = cooperation.names[cooperation.receiver[label]]
        return Message(
            f"the structural condition fails for label '{cooperation.labels[label]}' in automaton "
            f"'{name}': in state {frame.window.describe(state)} "
            f"its reactions weigh {weights[state]:.6g}, not 1, so the sender is blocked",
            synchronisation=cooperation.labels[label],
            automaton=name,
            states=(frame.window.describe(state),),
        )


def grouped(keys: Integers, count: int) -> list[Integers]:
    """For each key from 0 to `count`, the positions that hold it."""
    order = np.argsort(keys, kind="stable")
    ends = np.searchsorted(keys[order], np.arange(count + 1)).tolist()
    return [order[ends[key] : ends[key + 1]] for key in range(count)]


def sum_by(keys: Integers, rows: Floats) -> tuple[Integers, Floats]:
    """The distinct keys, and the sum of the rows that bear each."""
    order = np.argsort(keys, kind="stable")
    distinct, first = np.unique(keys[order], return_index=True)
    return distinct, np.add.reduceat(rows[order], first, axis=0) if len(keys) else rows


def _enabled_terms(
    specs: Sequence[FrameSpec], terms: Sequence[LocalTerm]
) -> tuple[list[Frame], list[LocalTerm]]:
    """The frames and the terms that can fire, by a search along labels from the timed moves."""
    hearing: dict[int, list[LocalTerm]] = defaultdict(list)
    for term in terms:
        if term.rate != 0:
            hearing[term.hears].append(term)
    triggered: list[list[LocalTerm]] = [[] for _ in specs]
    shapes: list[set[MoveShape]] = [set() for _ in specs]
    known: dict[FrameSpec, Frame] = {}
    frames: dict[int, Frame] = {}
    queue, waiting = deque(range(len(specs))), set(range(len(specs)))

    def send(label: int) -> None:
        for term in hearing.pop(label, ()):
            triggered[term.automaton].append(term)
            shapes[term.automaton].add(term.shape)
            if term.automaton not in waiting:
                waiting.add(term.automaton)
                queue.append(term.automaton)

    send(NONE)
    while queue:
        number = queue.popleft()
        waiting.remove(number)
        if number not in frames or len(frames[number].shapes) < len(shapes[number]):
            ordered = tuple(sorted(shapes[number], key=lambda shape: shape.number))
            spec = specs[number]._replace(shapes=ordered)
            frames[number] = known.get(spec) or known.setdefault(spec, Frame(spec))
        enabled = frames[number].enabled
        for term in list(triggered[number]):
            if term.sends in hearing and term.shape in enabled:
                send(term.sends)
    live = [
        t for number, own in enumerate(triggered) for t in own if t.shape in frames[number].enabled
    ]
    return [frames[number] for number in range(len(specs))], live
