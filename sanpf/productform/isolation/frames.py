"""The states on which an isolated automaton is solved, and its moves among them.

A finite automaton is taken whole. An infinite one is a core plus, on each open side, blocks of
levels that all move alike. It is cut if its rates never become constant, or a closed network
bounds it.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from descriptors.graphs import components, graph_of, reached_mask
from sanpf.errors import Message
from sanpf.model.patterns import Jump, Reset, Shift
from sanpf.model.states import StateSpace
from sanpf.productform.terms.shapes import Floats, Integers, Mask, MoveShape, tail_behaviour

Starts = tuple[tuple[int, int], ...]
"""The levels and phases in which an automaton may start."""

OUTSIDE = -1
"""Marks a target beyond the window."""
_MOST_BLOCKS = 16
"""Blocks of levels. Phases that are first reached further out than this go unseen, and are cut."""
_MOST_PERIOD = 6
"""Steps after which the phases repeat. Each period that is tried lays the frame out again."""


class FrameSpec(NamedTuple):
    """All that a frame depends on.

    Attributes
    ----------
    bound
        The highest level that matters, where the network sets one.
    cut
        The least number of levels to check where rates never become constant.
    """

    space: StateSpace
    shapes: tuple[MoveShape, ...]
    starts: Starts
    bound: int | None = None
    cut: int = 32


class Frame:
    """A window, and the moves of a set of shapes on it.

    Attributes
    ----------
    shape, source, target, weight
        The moves out of `support`, resets apart. A target may be `OUTSIDE`.
    support
        The states that the moves reach from the start.
    checked
        Those of them whose neighbours all lie in the window, where conditions are tested.
    tails
        For each repeating side, the states of each block, outwards. The first is in the core.
    is_cut
        Whether states of small probability lie past the window.
    fault
        A state and a weight that is no rate, if there is one.
    """

    is_open: bool
    fault: tuple[str, float] | None

    def __init__(self, spec: FrameSpec) -> None:
        self.spec, self.shapes = spec, spec.shapes
        space = spec.space
        steps = [abs(s.pattern.step) for s in self.shapes if isinstance(s.pattern, Shift)]
        behaviours = [] if space.finite else [tail_behaviour(shape, space) for shape in self.shapes]
        step, starts = max([1, *steps]), [abs(level) for level, _ in spec.starts]
        self.edge = max([step, *starts, *(o.reach for o in behaviours)])
        # Phases that cycle with the level are met again only after several steps.
        periods = range(1, min(max(len(space.phases), 1), _MOST_PERIOD) + 1)
        self.repeats = repeats = all(o.repeats for o in behaviours)
        if not (repeats and any(self._lay_out(step * period, True) for period in periods)):
            self._lay_out(step, False)
        if self.is_open and not all(o.valid for o in behaviours):
            self.fault = ("a high level", -1.0)

    def _lay_out(self, step: int, repeats: bool) -> bool:
        """Choose the window. False means that its states do not repeat in blocks of `step`."""
        spec, space, self.step = self.spec, self.spec.space, step
        blocks = min(step * max(len(space.phases), 1), _MOST_BLOCKS) + 3
        if spec.bound is not None:
            trusted, last = spec.bound, spec.bound + step
        elif repeats:
            trusted, last = self.edge + (blocks - 1) * step, self.edge + blocks * step
        else:
            trusted = max(spec.cut, self.edge + 2 * step)
            last = 2 * trusted
        self.window = window = space.window(last)
        self.fault = None
        self._read_moves()
        far = np.abs(window.level) > trusted
        self.is_open = not space.finite and spec.bound is None and bool(self.support[far].any())
        self.is_cut = self.is_open and not repeats
        self.checked = self.support if space.finite else self.support & ~far
        self.tails: list[Integers] = []
        return not (self.is_open and repeats) or self._find_tails(blocks)

    def _read_moves(self) -> None:
        window, none = self.window, np.zeros(0, dtype=np.int64)
        self.resets = np.zeros((2, len(self.shapes)))  # weights of the H kind, then the F kind
        parts = [(none, none, none, none, np.zeros(0))]
        for number, shape in enumerate(self.shapes):
            if isinstance(shape.pattern, Reset):
                self.resets[int(shape.pattern.busy), number] = window.evaluate(shape.factor)[0]
                continue
            source, level, phase, weight = shape.entries(window)
            inside = (window.low <= level) & (level <= window.high)
            target = np.where(inside, window.index(level, phase), OUTSIDE)
            level_change = level - window.level[source]
            parts.append((np.full(len(source), number), source, target, level_change, weight))
        shape_of, source, target, level_change, weight = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self.starts = np.array([window.index(*start) for start in self.spec.starts])
        self.support = reached_mask(self._graph(source, target), self.starts)
        self.resets *= self.support[0]
        kept = self.support[source]
        self.shape, self.source, self.target = shape_of[kept], source[kept], target[kept]
        self.level_change, self.weight = level_change[kept], weight[kept]
        faulty = ~((self.weight > 0) & (self.weight < np.inf))
        if faulty.any():
            first = int(np.argmax(faulty))
            state = window.describe(self.source[first])
            self.fault = (Message(f"state {state}", states=(state,)), self.weight[first])

    def _graph(self, source: Integers, target: Integers, reset: bool = True) -> csr_array:
        if reset and self.resets[1].any():  # an F-reset reaches every busy state
            busy = np.arange(1, self.window.size)
            source, target = np.append(source, np.zeros_like(busy)), np.append(target, busy)
        return graph_of(source, target, self.window.size)

    def _find_tails(self, count: int) -> bool:
        window = self.window
        for sign in (1, -1) if window.space.low is None else (1,):
            levels = sign * (self.edge + 1 + np.arange(count * self.step))
            blocks = window.index(levels[:, None], np.arange(window.width)).reshape(count, -1)
            held = self.support[blocks]
            if not held[-2:].any():
                continue
            if (held[:-1] != held[0]).any() or (held[-1] & ~held[0]).any():
                return False
            self.tails.append(blocks[:, held[0]])
        return True

    @cached_property
    def enabled(self) -> frozenset[MoveShape]:
        """The shapes that have a move from a state of the support."""
        numbers = [*np.unique(self.shape), *np.flatnonzero(self.resets.any(axis=0))]
        return frozenset(self.shapes[number] for number in numbers)

    @cached_property
    def representative(self) -> Mask:
        """The checked states, less those of a long, plain queue that repeat their neighbours."""
        bound, level = self.spec.bound, self.window.level
        if (
            bound is None
            or not self.repeats
            or self.window.width > 1
            or (abs(self.level_change) > 1).any()
        ):
            return self.checked
        return self.checked & ((level <= self.edge + 2) | (level >= bound - 1))

    @cached_property
    def jumps(self) -> Mask:
        """For each move, whether it goes to a fixed level however far away it starts."""
        return np.array([isinstance(s.pattern, Jump) for s in self.shapes], dtype=bool)[self.shape]

    @cached_property
    def leaving(self) -> Floats:
        """By shape and state, the weight of the moves to other states, resets apart."""
        return self._by_shape(self.source != self.target, self.source)

    @cached_property
    def looping(self) -> Floats:
        """By shape and state, the weight of the self-loops, resets apart."""
        return self._by_shape(self.source == self.target, self.source)

    @cached_property
    def totals(self) -> Floats:
        """By shape and state, the weight of all moves."""
        totals = self.leaving + self.looping
        totals[:, 0] += self.resets.sum(axis=0)
        return totals

    @cached_property
    def entered(self) -> Mask:
        """By shape and state, whether a reset, or a move from another state, ends there."""
        kept = (self.target != OUTSIDE) & (self.target != self.source)
        entered = self._by_shape(kept, self.target) > 0
        entered[self.resets[0] > 0] = True
        entered[self.resets[1] > 0, 1:] = True
        for blocks in self.tails:
            entered[:, blocks[-1]] = entered[:, blocks[-2]]
        return entered

    def _by_shape(self, kept: Mask, state: Integers) -> Floats:
        count, size = len(self.shapes), self.window.size
        place = self.shape[kept] * size + state[kept]
        sums = np.bincount(place, self.weight[kept], count * size)
        return sums.astype(float).reshape(count, size)

    def disconnected_state(self, shapes: frozenset[int] | None = None) -> int | None:
        """A state that is not linked with the start, or None.

        By default a link is a path each way. Given `shapes`, it is their moves in any direction.
        """
        kept = slice(None) if shapes is None else np.isin(self.shape, list(shapes))
        graph = self._graph(self.source[kept], self.target[kept], shapes is None)
        part = components(graph, strong=shapes is None)
        among = self.checked if self.tails or shapes is not None else self.support
        disconnected = np.flatnonzero(among & (part != part[self.starts[0]]))
        return int(disconnected[0]) if len(disconnected) else None
