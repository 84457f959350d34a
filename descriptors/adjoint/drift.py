"""The drift Q h of a column h: each move's rate times the change of h along it.

Written as Σⱼ qᵢⱼ (hⱼ - hᵢ), the product Q h has no diagonal to cancel. Its rounding is in
proportion to the terms themselves, and so is the effect of any error in the rates.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from descriptors.arrays import Indices, Vector, group, joined, pointers, position, spans, totals
from descriptors.blocks.matrix import Block, Edges, Layout
from descriptors.blocks.partition import Halo, divide
from descriptors.descriptor import COMPILE_ABOVE, Descriptor
from descriptors.errors import InvalidInput
from descriptors.kronecker.split import Expansion
from descriptors.kronecker.terms import Term


class Escaping(InvalidInput):
    """Some term leads out of the descriptor's states."""


class Drift:
    """The moves along some `edges` that leave this process's states of a descriptor."""

    def __init__(self, descriptor: Descriptor, edges: Edges, blocks: Sequence[Block]) -> None:
        self.descriptor, own = descriptor, descriptor.rows
        backwards = edges._replace(source=edges.target, target=edges.source)
        layout = replace(descriptor.layout, edges=backwards)
        self._halo = Halo(layout, descriptor.shares, descriptor.comm)
        mine = np.flatnonzero((own.start <= edges.source) & (edges.source < own.stop))
        self.numbers = mine[np.argsort(edges.source[mine], kind="stable")]
        self._edges = edges = edges.select(self.numbers)
        self._blocks = blocks
        offsets = layout.states.offsets - descriptor.own.start
        remote = (edges.target < own.start) | (edges.target >= own.stop)
        there = descriptor.own_size + self._halo.offset_of_row[edges.target]
        first = pointers([len(block.weight) for block in blocks])
        self._tasks = np.column_stack(
            [
                offsets[edges.source],
                np.where(remote, there, offsets[edges.target]),
                first[edges.block],
                first[edges.block + 1],
            ]
        )
        self._entries = (
            joined([block.source for block in blocks], np.uint32),
            joined([block.target for block in blocks], np.uint32),
            joined([block.weight for block in blocks], np.float64),
        )

    @property
    def counts(self) -> Indices:
        """The number of moves along each of the edges with these `numbers`."""
        counts: Indices = self._tasks[:, 3] - self._tasks[:, 2]
        return counts

    def of(self, h: Vector) -> tuple[Vector, Vector]:
        """Σⱼ qᵢⱼ (hⱼ - hᵢ) in each state i, and the sum of the terms' absolute values."""
        size, h, weights = len(h), self._with_halo(h), self._edges.weight
        if self._is_small:
            edge, old, new, rate = self._listed
            terms = weights[edge] * rate * (h[new] - h[old])
            return totals(old, terms, size), totals(old, np.abs(terms), size)
        from descriptors.kernels import differences

        net, whole = np.zeros(size), np.zeros(size)
        self._in_threads(
            lambda part: differences.drift(
                self._tasks[part], weights[part], *self._entries, h, net, whole
            )
        )
        return net, whole

    def weighted_sums(self, x: Vector, h: Vector, rest: Vector) -> tuple[Vector, Vector]:
        """For each edge, Σ xᵢ qᵢⱼ (gⱼ - gᵢ) with g = h + rest, and the sum of absolute values."""
        h, rest, count = self._with_halo(h), self._with_halo(rest), len(self._tasks)
        if self._is_small:
            edge, old, new, rate = self._listed
            terms = x[old] * rate * ((h[new] - h[old]) + (rest[new] - rest[old]))
            net, whole = totals(edge, terms, count), totals(edge, np.abs(terms), count)
        else:
            from descriptors.kernels import differences

            net, whole = np.empty(count), np.empty(count)
            self._in_threads(
                lambda part: differences.weighted_sums(
                    self._tasks[part], *self._entries, x, h, rest, net[part], whole[part]
                )
            )
        return net * self._edges.weight, whole * np.abs(self._edges.weight)

    @property
    def _is_small(self) -> bool:
        return bool(self.descriptor.shape[0] <= COMPILE_ABOVE)

    @cached_property
    def _listed(self) -> tuple[Indices, Indices, Indices, Vector]:
        edge, entry = spans(self._tasks[:, 2], self.counts)
        source, target, rate = (column[entry] for column in self._entries)
        return edge, self._tasks[edge, 0] + source, self._tasks[edge, 1] + target, rate

    def _with_halo(self, h: Vector) -> Vector:
        remote = self._halo.fetch(h)
        return np.append(h, remote) if len(remote) else h

    def _in_threads(self, task: Any) -> None:
        """Threads own whole rows."""
        from descriptors.kernels.jit import in_threads

        rows = self._edges.source
        shares = divide(totals(rows, self.counts, 1), self.descriptor.threads)
        in_threads(task, [slice(*np.searchsorted(rows, [s.start, s.stop])) for s in shares])


def most_moves(layout: Layout) -> int:
    """No state has more moves than this."""
    widest = np.array([np.bincount(b.source).max(initial=0) for b in layout.blocks], dtype=int)
    return int(totals(layout.edges.source, widest[layout.edges.block], 1).max())


def drift_of(descriptor: Descriptor, terms: Sequence[Term]) -> tuple[Drift, Indices]:
    """Other terms on a descriptor's states, and the term of each of this process's edges."""
    states = descriptor.layout.states
    expansion = Expansion(states.grid, terms)
    parts: dict[tuple[int, int], Any] = {}

    def part(piece: int, own: int) -> Any:
        if (piece, own) not in parts:
            parts[piece, own] = expansion.inner_moves(piece, states.sets[own])
        return parts[piece, own]

    def has_moves(source: Indices, piece: int) -> Any:
        sets, which = np.unique(states.set_of_row[source], return_inverse=True)
        return np.array([len(part(piece, own).weight) > 0 for own in sets.tolist()])[which]

    found, rows = expansion.outer_moves(states.outer, has_moves), states.row_numbers
    target = np.array([rows.get(key, -1) for key in found.target], dtype=np.int64)
    if (target < 0).any():
        raise Escaping("a move leads to a state that is not reachable")
    keys = [found.piece, states.set_of_row[found.source], states.set_of_row[target]]
    firsts, block = group(keys, len(target))
    blocks = []
    for piece, own, other in zip(*(key[firsts].tolist() for key in keys), strict=True):
        (source, inner, weight), members = part(piece, own), states.sets[other]
        place = position(members, inner)
        if (place < 0).any():
            raise Escaping("a move leads to a state that is not reachable")
        blocks.append(Block(source, place, weight, (len(states.sets[own]), len(members))))
    moves = Drift(descriptor, Edges(found.source, target, block, found.weight), blocks)
    return moves, found.term[moves.numbers]
