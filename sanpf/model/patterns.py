"""Patterns: shapes of moves that make sense on any window of a state space."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array

from descriptors.arrays import spans
from sanpf.errors import ModelError

from .expressions import Expression
from .states import Integers, StateSpace, Window

Law = NDArray[np.float64]


class Entries(NamedTuple):
    """Moves from states of a window, by number, to states of the space, by level and phase."""

    source: Integers
    level: Integers
    phase: Integers
    weight: NDArray[np.float64]

    def select(self, kept: NDArray[np.bool_]) -> Entries:
        """Those for which `kept` is true."""
        return Entries(self.source[kept], self.level[kept], self.phase[kept], self.weight[kept])


class Pattern(ABC):
    """A weighted set of moves."""

    def entries(self, window: Window, law: Law | None = None) -> Entries:
        """The moves out of the window's states. None leaves the space; some leave the window.

        `law` is the automaton's stationary law on the window, which only `Reset` needs.
        """
        found = self._candidates(window, law)
        kept = window.space.holds(found.level, found.phase)
        return found if kept.all() else found.select(kept)

    def check(self, space: StateSpace) -> None:  # noqa: B027
        """Raise `ModelError` if the pattern does not fit the space."""

    def reach(self, space: StateSpace) -> int:
        """The largest level or step that it names, in absolute value."""
        return 0

    @abstractmethod
    def _candidates(self, window: Window, law: Law | None) -> Entries: ...


@dataclass(frozen=True)
class Shift(Pattern):
    """Change the level by `step`; if `saturate`, stop at the end of the levels.

    `phases` weighs each change of phase, as rows of a matrix; by default the phase stays.
    """

    step: int
    saturate: bool = False
    phases: tuple[tuple[float, ...], ...] | None = None

    def check(self, space: StateSpace) -> None:
        if self.phases is not None and len(self.phases) != len(space.phases):
            raise ModelError(
                f"the matrix of phases has {len(self.phases)} rows, "
                f"but there are {len(space.phases)} phases"
            )

    def reach(self, space: StateSpace) -> int:
        return abs(self.step)

    @cached_property
    def _rows(self) -> csr_array:
        return csr_array(np.array(self.phases))

    def _candidates(self, window: Window, law: Law | None) -> Entries:
        source, phase, weight = np.arange(window.size), window.phase, np.ones(window.size)
        if self.phases is not None:
            rows = self._rows
            source, entry = spans(rows.indptr[phase], np.diff(rows.indptr)[phase])
            phase, weight = rows.indices[entry].astype(np.int64), rows.data[entry]
        level = window.level[source] + self.step
        if self.saturate and window.space.low is not None:
            level = np.clip(level, window.space.low, window.space.high)
        return Entries(source, level, phase, weight)

    def __repr__(self) -> str:
        plain = {1: "UP", -1: "DOWN", 0: "STAY"}
        if self.step in plain and not self.saturate and self.phases is None:
            return plain[self.step]
        extras = ", saturate=True" * self.saturate + ", phases=..." * (self.phases is not None)
        return f"shift({self.step}{extras})"


@dataclass(frozen=True)
class Jump(Pattern):
    """Go from every state, that one included, to the first phase of `level`."""

    level: int

    def check(self, space: StateSpace) -> None:
        if not space.holds(np.array([self.level]), np.array([0]))[0]:
            raise ModelError(f"there is no level {self.level}; the states are {space}")

    def reach(self, space: StateSpace) -> int:
        return abs(self.level)

    def _candidates(self, window: Window, law: Law | None) -> Entries:
        source = np.arange(window.size)
        level = np.full_like(source, self.level)
        return Entries(source, level, np.zeros_like(source), np.ones(window.size))

    def __repr__(self) -> str:
        return "FLUSH" if self.level == 0 else f"jump({self.level})"


@dataclass(frozen=True)
class Reset(Pattern):
    """Go from the empty state to one drawn from the automaton's own stationary law.

    If `busy`, the law is conditioned on not being empty.
    """

    busy: bool

    def check(self, space: StateSpace) -> None:
        if space.low != 0 or space.size == 1:
            raise ModelError(f"a reset needs an empty state and a busy one, not the states {space}")

    def _candidates(self, window: Window, law: Law | None) -> Entries:
        if law is None:
            raise ModelError("a reset's target is the stationary law, which is not known yet")
        first = int(self.busy)
        weight = law[first:] / law[first:].sum()
        source = np.zeros(len(weight), dtype=np.int64)
        return Entries(source, window.level[first:], window.phase[first:], weight)

    def __repr__(self) -> str:
        return "F_RESET" if self.busy else "H_RESET"


@dataclass(frozen=True, eq=False)
class Matrix(Pattern):
    """A square matrix over all the states of a finite space."""

    weights: coo_array

    def check(self, space: StateSpace) -> None:
        count = self.weights.shape[0]
        if space.size is None:
            raise ModelError(
                f"a {count}x{count} matrix cannot describe the infinite states {space}; use "
                "patterns such as UP and DOWN, or a dict {(source, target): rate}"
            )
        if count != space.size:
            raise ModelError(f"the matrix is {count}x{count}, but there are {space.size} states")

    def _candidates(self, window: Window, law: Law | None) -> Entries:
        source, target = self.weights.coords
        weight, whole = self.weights.data, window
        if window.size < self.weights.shape[0]:  # it holds the first levels only
            inside, whole = source < window.size, window.space.window()
            source, target, weight = source[inside], target[inside], weight[inside]
        return Entries(source.astype(np.int64), whole.level[target], whole.phase[target], weight)

    def __repr__(self) -> str:
        return f"<{self.weights.shape[0]}x{self.weights.shape[1]} matrix>"


@dataclass(frozen=True, eq=False)
class Update(Matrix):
    """A `Matrix` over valuations, with the rule that gave it.

    It has a 1 from each state that meets the `guard` to the one that the `assignments` give,
    unless they leave the values that some variable takes. Both read this automaton alone.
    """

    guard: Expression
    assignments: Mapping[str, Expression]


@dataclass(frozen=True)
class Arcs(Pattern):
    """Single moves ``(source, target, weight)`` between labelled states."""

    arcs: tuple[tuple[Hashable, Hashable, float], ...]

    def check(self, space: StateSpace) -> None:
        _located(self, space)

    def reach(self, space: StateSpace) -> int:
        return int(np.abs(_located(self, space)).max(initial=0))

    def _candidates(self, window: Window, law: Law | None) -> Entries:
        located = _located(self, window.space)
        inside = (window.low <= located[:, 0]) & (located[:, 0] <= window.high)
        from_level, from_phase, level, phase = located[inside].T
        weight = np.array([weight for _, _, weight in self.arcs])[inside]
        return Entries(window.index(from_level, from_phase), level, phase, weight)

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{s!r}->{t!r}: {w:g}" for s, t, w in self.arcs[:8]) + "}"


@lru_cache(maxsize=64)
def _located(pattern: Arcs, space: StateSpace) -> Integers:
    rows = [(*space.locate(source), *space.locate(target)) for source, target, _ in pattern.arcs]
    return np.array(rows, dtype=np.int64).reshape(-1, 4)
