"""The two-level view of the product space: outer states (rows) by inner states.

The first dimensions form the outer group, the last the inner one. A term then reads
Σ A ⊗ B: `Expansion` lists the entries of the outer factors A for given outer states, each with
the inner factor B (a *piece*) that goes with it. A function that reads both groups gives one
piece for each key that it takes on the outer states.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from descriptors.arrays import CALL_WORK, Indices, Vector, group, grouped, joined, pointers

from .terms import Coordinates, StateFunction, Term, follow, matrix_fingerprint, scaled

IDENTITY = 0
"""The piece that leaves the inner state alone."""

ROW_COST = 8
"""Inner states. Setting up a row costs about as much as this many do."""
LARGEST_LISTED = 1 << 20
"""Inner states. A graph on all of them then takes tens of megabytes."""
_MOST_REMEMBERED = 1 << 22
"""Values of functions, or 32 MB. Many terms share one function, such as a bound on a sum."""


@dataclass(frozen=True)
class Grid:
    """Dimensions of these `sizes`, of which the first `split` are outer.

    On a `fixed` grid the split stays, and searches go by saturation alone, so that neither
    depends on a heuristic.
    """

    sizes: tuple[int, ...]
    split: int
    fixed: bool = False

    @staticmethod
    def balanced(sizes: Sequence[int], fixed: bool = False) -> Grid:
        """The split that makes both groups small, if all states occur; rows then fit in cache."""
        largest_inner = LARGEST_LISTED if math.prod(sizes) <= 1 << 32 else LARGEST_LISTED // 4
        cost: dict[int, int] = {}
        for split in range(len(sizes) - 1, -1, -1):
            inner = math.prod(sizes[split:])
            if cost and inner > largest_inner:
                break
            cost[split] = ROW_COST * math.prod(sizes[:split]) + inner
        return Grid(tuple(sizes), min(cost, key=cost.__getitem__), fixed)

    @staticmethod
    def splits(sizes: Sequence[int]) -> range:
        """The splits under which an inner state's number fits in a machine integer."""
        numbers = itertools.accumulate(reversed(sizes), operator.mul)
        return range(len(sizes) - sum(count < 1 << 62 for count in numbers), len(sizes))

    @property
    def inner_size(self) -> int:
        """The number of inner states, reachable or not."""
        return math.prod(self.sizes[self.split :])

    def stride(self, dimension: int) -> int:
        """How far a step in an inner dimension moves the inner state's number."""
        return self._strides[dimension]

    @cached_property
    def _strides(self) -> dict[int, int]:
        inner = range(self.split, len(self.sizes))
        return {dimension: math.prod(self.sizes[dimension + 1 :]) for dimension in inner}

    def digit(self, inner: Any, dimension: int) -> Any:
        """The coordinate of inner states in an inner dimension."""
        # NumPy divides by a constant far more quickly than it takes a remainder.
        above, size = inner // self.stride(dimension), self.sizes[dimension]
        return above - above // size * size

    def coordinates(self, outer: Any, inner: Indices, reads: Any = None) -> dict[int, Any]:
        """The coordinates, in the dimensions `reads`, of inner states under one outer state."""
        return {
            d: outer[d] if d < self.split else self.digit(inner, d)
            for d in (range(len(self.sizes)) if reads is None else reads)
        }

    def outer_coordinates(self, outer: Any) -> Coordinates:
        """The coordinates of the outer states that are the rows of this array."""
        return {dimension: outer[:, dimension] for dimension in range(self.split)}

    def outer_keys(self, outer: Any) -> list[bytes]:
        """Hashable names of outer states, which sort as the states do."""
        if not self.split:
            return [b""] * len(outer)
        packed = np.ascontiguousarray(outer, dtype=self.key_type)
        keys: list[bytes] = packed.view(f"V{packed.itemsize * self.split}").ravel().tolist()
        return keys

    def outer_states(self, keys: Sequence[bytes]) -> Indices:
        """The inverse of `outer_keys`."""
        flat = np.frombuffer(b"".join(keys), dtype=self.key_type)
        return flat.reshape(len(keys), self.split).astype(np.int64)

    @property
    def key_type(self) -> str:
        """The type of a coordinate in a key."""
        return ">u1" if max(self.sizes[: self.split], default=0) <= 256 else ">u4"


class OuterMoves(NamedTuple):
    """Entries of the outer factors: from a listed outer state, to the one with this key."""

    source: Indices
    target: list[bytes]
    piece: Indices
    weight: Vector
    term: Indices


class InnerMoves(NamedTuple):
    """Entries of a piece: from a position in the list of inner states given, to an inner state."""

    source: Indices
    target: Indices
    weight: Vector


class Piece(NamedTuple):
    """Inner factors, and functions to be read under the outer state `outer`.

    Functions of equal `names` have equal values in every inner state.
    """

    factors: dict[int, csr_array]
    functions: tuple[StateFunction, ...]
    names: tuple[Any, ...]
    outer: Any


Enabled = Callable[[Indices, int], Any]
"""Whether moves with a piece can happen from some listed outer states: one answer, or one each."""


class Expansion:
    """The terms of a descriptor, cut along a grid. `spend` hears the work of their functions."""

    def __init__(
        self, grid: Grid, terms: Sequence[Term], spend: Callable[[int], None] | None = None
    ) -> None:
        self.grid, self.terms, self.spend = grid, terms, spend
        self.pieces = [Piece({}, (), (), None)]
        self._piece_numbers: dict[Any, int] = {((), (), ()): IDENTITY}
        self._inner_parts = [self._inner_part(term) for term in terms]
        self._values: dict[Any, tuple[Indices, Any]] = {}
        self._remembered = 0
        self._last: Indices | None = None
        self._columns: dict[int, Any] = {}

    def always_enabled(self) -> list[int]:
        """The pieces of the terms that neither read nor move the outer state."""
        return [
            self._piece(number, ((),) * len(term.functions), None)
            for number, term in enumerate(self.terms)
            if all(function.reads for function in term.functions)
            and min(set(term.factors).union(*(f.reads for f in term.functions)), default=-1)
            >= self.grid.split
        ]

    def outer_moves(self, outer: Indices, enabled: Enabled) -> OuterMoves:
        """The `enabled` moves out of the outer states in the rows of `outer`, sorted by source."""
        batch = _OuterBatch(self.grid, outer)
        found = [self._term_moves(number, batch, enabled) for number in range(len(self.terms))]
        source = joined([moves[0] for moves in found])
        order = np.argsort(source, kind="stable")
        counts = [len(moves[0]) for moves in found]
        # Moves within a row share its key, which is long where the automata are many.
        packed = outer.astype(self.grid.key_type)
        own, targets = np.array(self.grid.outer_keys(packed), object), np.empty(len(source), object)
        for start, (rows, changed, _, _) in zip(pointers(counts), found, strict=False):
            ends = packed[rows] if changed else packed[:0]
            for dimension, column in changed.items():
                ends[:, dimension] = column
            targets[start : start + len(rows)] = (
                self.grid.outer_keys(ends) if changed else own[rows]
            )
        return OuterMoves(
            source[order],
            targets[order].tolist(),
            joined([moves[2] for moves in found])[order],
            joined([moves[3] for moves in found], np.float64)[order],
            np.repeat(np.arange(len(found)), counts)[order],
        )

    def inner_moves(self, piece: int, members: Indices) -> InnerMoves:
        """The moves of a piece out of these inner states."""
        factors, functions, names, outer = self.pieces[piece]
        source, target, weight = np.arange(len(members)), members, np.ones(len(members))
        for dimension, factor in factors.items():
            stride = self.grid.stride(dimension)
            old = self.grid.digit(target, dimension)
            which, new, scale = follow(factor, old)
            source, weight = source[which], weight[which] * scale
            target = target[which] + (new - old[which]) * stride
        for function, name in zip(functions, names, strict=True):
            if len(source):
                weight = scaled(weight, self._evaluated(function, name, outer, members)[source])
                kept = weight != 0
                source, target, weight = source[kept], target[kept], weight[kept]
        return InnerMoves(source, target, weight)

    def _evaluated(self, function: StateFunction, name: Any, outer: Any, members: Indices) -> Any:
        if (name, id(members)) not in self._values:
            self._remembered += len(members) + CALL_WORK // 10
            if self._remembered > _MOST_REMEMBERED:
                self._values, self._remembered = {}, len(members)
            if members is not self._last:
                self._last, self._columns = members, {}
            inner = {d for d in function.reads if d >= self.grid.split}
            self._columns |= self.grid.coordinates(None, members, inner - self._columns.keys())
            known = {d: self._columns[d] if d in inner else outer[d] for d in function.reads}
            values = function(known)
            if self.spend:
                self.spend(evaluation_work(function))
            # Holding the members keeps their id from being used again.
            self._values[name, id(members)] = members, np.broadcast_to(values, len(members))
        return self._values[name, id(members)][1]

    def _inner_part(self, term: Term) -> tuple[Piece, Any]:
        split = self.grid.split
        factors = {d: factor for d, factor in sorted(term.factors.items()) if d >= split}
        functions = tuple(f for f in term.functions if max(f.reads, default=-1) >= split)
        name = (
            tuple((d, matrix_fingerprint(factor)) for d, factor in factors.items()),
            tuple(function.fingerprint for function in functions),
        )
        return Piece(factors, functions, (), None), name

    def _piece(self, term: int, keys: tuple[Any, ...], outer: Any) -> int:
        part, name = self._inner_parts[term]
        number = self._piece_numbers.setdefault((*name, keys), len(self.pieces))
        if number == len(self.pieces):
            names = tuple(zip(name[1], keys, strict=True))
            self.pieces.append(part._replace(names=names, outer=outer))
        return number

    def _term_moves(
        self, number: int, batch: _OuterBatch, enabled: Enabled
    ) -> tuple[Indices, dict[int, Indices], Indices, Vector]:
        """The sources, the coordinates that change, the pieces and the weights."""
        term, count = self.terms[number], len(batch.outer)
        source, weight = np.arange(count), np.full(count, term.rate)
        changed: dict[int, Indices] = {}
        for dimension, factor in term.factors.items():
            if dimension < self.grid.split and len(source):
                which, new, scale = follow(factor, batch.coordinates[dimension][source])
                source, weight = source[which], weight[which] * scale
                changed = {d: column[which] for d, column in changed.items()} | {dimension: new}
        if not len(source):
            return source, {}, source, weight
        mixed = self._inner_parts[number][0].functions
        for function in term.functions:
            if function not in mixed:
                weight = scaled(weight, batch.values(function)[source])
        kinds = [batch.kinds(function) for function in mixed]
        piece, kept = np.zeros(len(source), dtype=np.int64), weight != 0
        for moves in grouped([kind[source[kept]] for kind, _ in kinds], np.flatnonzero(kept)):
            row = source[moves[0]]
            keys = tuple(names[kind[row]] for kind, names in kinds)
            piece[moves] = own = self._piece(number, keys, batch.outer[row].copy())
            kept[moves] = enabled(source[moves], own)
        return source[kept], {d: c[kept] for d, c in changed.items()}, piece[kept], weight[kept]


def evaluation_work(function: StateFunction) -> int:
    """The states that a search handles in the time of one call, which grows with what is read."""
    return CALL_WORK * len(function.reads) // 4


class _OuterBatch:
    """Outer states, and what each function makes of them, worked out once for all terms."""

    def __init__(self, grid: Grid, outer: Indices) -> None:
        self.outer, self.coordinates = outer, grid.outer_coordinates(np.asfortranarray(outer))
        self._values: dict[bytes, Any] = {}
        self._kinds: dict[bytes, tuple[Indices, list[Any]]] = {}

    def values(self, function: StateFunction) -> Any:
        """The values of a function of the outer state alone."""
        if (name := function.fingerprint) not in self._values:
            self._values[name] = np.broadcast_to(function(self.coordinates), len(self.outer))
        return self._values[name]

    def kinds(self, function: StateFunction) -> tuple[Indices, list[Any]]:
        """Each state's place in a list of the function's distinct keys, and that list."""
        if (name := function.fingerprint) not in self._kinds:
            count, known = len(self.outer), function.reads & self.coordinates.keys()
            keys = (
                [np.broadcast_to(k, count) for k in function.keys(self.coordinates)]
                if known
                else []
            )
            firsts, kind = group(keys, count)
            self._kinds[name] = kind, [tuple(key[row].tobytes() for key in keys) for row in firsts]
        return self._kinds[name]
