"""The generator in two levels: weighted edges between rows, each carrying a small block.

The rate from position i of row r to position j of row s is the sum of ``weight * block[i, j]``
over the edges from r to s. The diagonal is kept apart, as the exit rates; self-loops are in
neither, so no rate is ever lost by cancellation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from descriptors.arrays import Indices, Vector, group, group_runs, joined, pointers, spans, totals
from descriptors.errors import InvalidRate
from descriptors.kronecker.split import IDENTITY, Expansion, InnerMoves, OuterMoves
from descriptors.progress import announce
from descriptors.runtime.machine import require_memory
from descriptors.states.stateset import Patterned, StateSet

_BYTES_PER_ENTRY = 200
"""Bytes. An entry of a block, at the peak of being packed into tiles and aggregated."""
_MERGING_GROWTH = 2
"""A factor on the entries of blocks. Beyond it, merging costs more to build than it saves."""
_FEW_ENTRIES = 200_000
"""Entries of blocks. So few are built in hundredths of a second, and stay in cache."""
_STATES_PER_ENTRY = 4
"""States. A few sweeps over so many repay one more entry, up to ten times `_FEW_ENTRIES`."""


class Block(NamedTuple):
    """A sparse matrix from the positions of one set of inner states to those of another."""

    source: Indices
    target: Indices
    weight: Vector
    shape: tuple[int, int]

    def select(self, kept: Any) -> Block:
        """The entries for which `kept` is true."""
        return Block(self.source[kept], self.target[kept], self.weight[kept], self.shape)

    def transposed(self) -> Block:
        """The block with its moves reversed."""
        return Block(self.target, self.source, self.weight, (self.shape[1], self.shape[0]))

    def row_sums(self) -> Vector:
        """The total weight out of each position."""
        return totals(self.source, self.weight, self.shape[0])


class Edges(NamedTuple):
    """Edges between rows, or from a row to itself."""

    source: Indices
    target: Indices
    block: Indices
    weight: Vector

    def select(self, kept: Any) -> Edges:
        """The edges that an index or a mask picks."""
        return Edges(self.source[kept], self.target[kept], self.block[kept], self.weight[kept])


@dataclass(frozen=True)
class Layout:
    """A generator on `states`. Row r is left at the rates ``row_exit[r] + inner_exit[r]``."""

    states: StateSet
    edges: Edges
    blocks: Sequence[Block]
    row_exit: Vector
    inner_exit: Patterned

    @cached_property
    def block_sizes(self) -> Indices:
        """The number of entries in each block."""
        return np.array([len(block.weight) for block in self.blocks], dtype=np.int64)

    @property
    def transitions(self) -> int:
        """The number of entries off the diagonal, with parallel ones counted separately."""
        return int(self.block_sizes[self.edges.block].sum())

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        arrays = [*self.edges, self.row_exit, *self.inner_exit.patterns, *self.states.sets]
        return sum(a.nbytes for a in [*arrays, self.states.outer]) + 24 * int(
            self.block_sizes.sum()
        )

    @cached_property
    def fastest_exit(self) -> float:
        """The largest exit rate."""
        return float((self.row_exit + self.inner_exit.by_row(np.max)).max())

    @property
    def slowest_rate(self) -> float:
        """The smallest rate of a move."""
        least = np.array([block.weight.min(initial=math.inf) for block in self.blocks])
        return float((least[self.edges.block] * self.edges.weight).min(initial=math.inf))

    def exit_rates(self, rows: range) -> Vector:
        """The exit rate of each state in these rows."""
        rates: Vector = self.inner_exit.dense(rows)
        offsets = self.states.offsets[rows.start : rows.stop + 1]
        rates += np.repeat(self.row_exit[rows.start : rows.stop], np.diff(offsets))
        return rates

    def movable(self) -> Patterned:
        """The states that some edge leaves."""
        edges = self.edges.select(np.argsort(self.edges.source, kind="stable"))
        counting = edges._replace(weight=np.ones(len(edges.weight)))
        return _total_rates(counting, self.blocks, self.states).map(lambda total: total > 0)

    def transposed(self) -> Layout:
        """The transposed matrix, whose diagonal is the same."""
        source, target, block, weight = self.edges
        blocks = [each.transposed() for each in self.blocks]
        edges = Edges(target, source, block, weight)
        return Layout(self.states, edges, blocks, self.row_exit, self.inner_exit)

    def rates(self) -> csr_array:
        """The explicit matrix of the rates off the diagonal."""
        count, sizes = self.states.size, self.block_sizes
        require_memory(36 * self.transitions + 16 * count, "the explicit matrix")
        index = np.int32 if max(count, self.transitions) < 2**31 else np.int64
        rows, columns = np.empty((2, self.transitions), dtype=index)
        data = np.empty(self.transitions)
        source = joined([block.source for block in self.blocks])
        target = joined([block.target for block in self.blocks])
        weight = joined([block.weight for block in self.blocks], np.float64)
        starts, filled = pointers(sizes), pointers(sizes[self.edges.block])
        cuts = np.unique(np.searchsorted(filled, np.arange(0, filled[-1], 1 << 20)))
        for first, last in zip(cuts, [*cuts[1:], len(filled) - 1], strict=False):
            edges = self.edges.select(slice(first, last))
            edge, entry = spans(starts[edges.block], sizes[edges.block])
            part = slice(filled[first], filled[last])
            rows[part] = self.states.offsets[edges.source][edge] + source[entry]
            columns[part] = self.states.offsets[edges.target][edge] + target[entry]
            data[part] = edges.weight[edge] * weight[entry]
        return csr_array((data, (rows, columns)), shape=(count, count))


def build_layout(expansion: Expansion, states: StateSet) -> Layout:
    """Lay the terms out on a set of states that no move leaves."""
    parts: list[InnerMoves] = []
    part_numbers: dict[tuple[int, int], int] = {}
    entries = 0

    def part(piece: int, own_set: int) -> int:
        nonlocal entries
        if (piece, own_set) not in part_numbers:
            part_numbers[piece, own_set] = len(parts)
            parts.append(expansion.inner_moves(piece, states.sets[own_set]))
            before, entries = entries, entries + len(parts[-1].weight)
            if entries.bit_length() > before.bit_length():
                require_memory(_BYTES_PER_ENTRY * entries, "laying out the generator")
            announce("laying out the generator", len(parts))
        return part_numbers[piece, own_set]

    def has_moves(source: Indices, piece: int) -> Any:
        own_sets, which = np.unique(states.set_of_row[source], return_inverse=True)
        return np.array([len(parts[part(piece, own)].weight) > 0 for own in own_sets.tolist()])[
            which
        ]

    moves = expansion.outer_moves(states.outer, has_moves)
    own_set = states.set_of_row[moves.source]
    firsts, kinds = group([moves.piece, own_set], len(own_set))
    examples = zip(moves.piece[firsts].tolist(), own_set[firsts].tolist(), strict=True)
    part_of_move = np.array([part(*example) for example in examples], dtype=np.int64)[kinds]
    _check_rates(expansion, states, moves, parts, part_of_move)
    # Two negative factors make a valid rate, and the check has let only such pairs through.
    for each in parts:
        np.abs(each.weight, out=each.weight)

    rows = states.row_numbers
    target = np.array([rows[key] for key in moves.target], dtype=np.int64)
    enabled = (target != moves.source) | (moves.piece != IDENTITY)
    edges = Edges(moves.source, target, part_of_move, np.abs(moves.weight)).select(enabled)
    plain = moves.piece[enabled] == IDENTITY

    blocks: list[Block] = []
    crossing = _crossing_edges(edges.select(edges.source != edges.target), parts, states, blocks)
    local = _local_edges(edges.select(edges.source == edges.target), parts, states, blocks)
    row_exit = totals(edges.source[plain], edges.weight[plain], len(states.rows))
    others = crossing.select(~plain[edges.source != edges.target])
    inner_exit = _total_rates(_concatenated(others, local), blocks, states)
    return Layout(states, _concatenated(crossing, local), blocks, row_exit, inner_exit)


def _concatenated(first: Edges, second: Edges) -> Edges:
    columns: list[Any] = [np.append(*pair) for pair in zip(first, second, strict=True)]
    both = Edges(*columns)
    return both.select(np.argsort(both.source, kind="stable"))


def _check_rates(
    expansion: Expansion,
    states: StateSet,
    moves: OuterMoves,
    parts: list[InnerMoves],
    part_of_move: Indices,
) -> None:
    ranges = [(p.weight.min(), p.weight.max()) if len(p.weight) else (0, 0) for p in parts]
    extremes = np.array(ranges).reshape(-1, 2)[part_of_move]
    with np.errstate(all="ignore"):
        rates = extremes * moves.weight[:, None]
        faulty = ((extremes != 0) & ~((rates >= 0) & (rates < math.inf))).any(axis=1)
        if faulty.any():
            move = int(np.argmax(faulty))
            part = parts[part_of_move[move]]
            values = part.weight * moves.weight[move]
            entry = int(np.argmax(~((values >= 0) & (values < math.inf))))
            state = states.state(int(moves.source[move]), int(part.source[entry]))
            raise InvalidRate(expansion.terms[moves.term[move]].name, state, float(values[entry]))


def _crossing_edges(
    edges: Edges, parts: list[InnerMoves], states: StateSet, blocks: list[Block]
) -> Edges:
    """Give each edge between two rows the block for its part and its target's set."""
    target_set = states.set_of_row[edges.target]
    firsts, groups = group([edges.block, target_set], len(target_set))
    numbers = len(blocks) + groups
    for edge in firsts:
        part, members = parts[edges.block[edge]], states.sets[target_set[edge]]
        shape = len(states.members(edges.source[edge])), len(members)
        blocks.append(Block(part.source, np.searchsorted(members, part.target), part.weight, shape))
    return edges._replace(block=numbers)


def _local_edges(
    edges: Edges, parts: list[InnerMoves], states: StateSet, blocks: list[Block]
) -> Edges:
    """Give the edges from rows to themselves their blocks, without self-loops.

    One block for all of a row's edges is the quickest to multiply. Where that would make too many,
    as when rates read the outer state, only those that all rows of a set share are merged.
    """
    sizes = np.array([len(part.weight) for part in parts], dtype=np.int64)
    apart = int(sizes[np.unique(edges.block)].sum())
    # A bundle is a run of edges that become one.
    bundle = np.unique(edges.source, return_inverse=True)[1]
    firsts, kinds = _bundle_kinds(edges, bundle)
    merged = totals(bundle, sizes[edges.block], 0)[firsts].sum()
    few = np.clip(states.size // _STATES_PER_ENTRY, _FEW_ENTRIES, 10 * _FEW_ENTRIES)
    if merged > max(_MERGING_GROWTH * apart, few):
        own_set = states.set_of_row[edges.source]
        _, kind = group([edges.block, edges.weight], len(own_set))
        alone = np.bincount(kind)[kind] < np.bincount(states.set_of_row)[own_set]
        _, bundle = group([edges.source, np.cumsum(alone) * alone], len(own_set))
        order = np.argsort(bundle, kind="stable")
        edges, bundle = edges.select(order), bundle[order]
    bounds = np.searchsorted(bundle, np.arange(bundle.max(initial=-1) + 2))
    # The weight of a bundle of one stays on its edge, so that its block serves any weight.
    single = np.diff(bounds) == 1
    rows, scale = edges.source[bounds[:-1]], np.where(single, edges.weight[bounds[:-1]], 1.0)
    edges = edges._replace(weight=np.where(single[bundle], 1.0, edges.weight))
    firsts, kinds = _bundle_kinds(edges, bundle)
    numbers = len(blocks) + kinds
    for first in firsts:
        own = range(bounds[first], bounds[first + 1])
        members = states.members(rows[first])
        source = joined([parts[edges.block[edge]].source for edge in own])
        target = np.searchsorted(members, joined([parts[edges.block[edge]].target for edge in own]))
        weight = joined([parts[edges.block[e]].weight * edges.weight[e] for e in own], np.float64)
        block = Block(source, target, weight, (len(members),) * 2)
        blocks.append(block.select((source != target) & (weight > 0)))
    return Edges(rows, rows, numbers, scale)


def _bundle_kinds(edges: Edges, bundle: Indices) -> tuple[Indices, Indices]:
    return group_runs(bundle, [edges.block, edges.weight], int(bundle.max(initial=-1)) + 1)


def _total_rates(edges: Edges, blocks: Sequence[Block], states: StateSet) -> Patterned:
    """The rate out of each state along these edges, which are sorted by source."""
    _, runs = group_runs(edges.source, [edges.block, edges.weight], len(states.rows))
    firsts, groups = group([runs, states.set_of_row], len(states.rows))
    bounds = np.searchsorted(edges.source, np.arange(len(states.rows) + 1))
    sums = [block.row_sums() for block in blocks]
    require_memory(16 * int(np.diff(states.offsets)[firsts].sum()), "the exit rates")
    patterns = []
    for row in firsts:
        pattern = np.zeros(len(states.members(row)))
        for edge in range(bounds[row], bounds[row + 1]):
            pattern += edges.weight[edge] * sums[edges.block[edge]]
        patterns.append(pattern)
    return Patterned(groups, patterns)
