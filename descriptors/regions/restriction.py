"""A layout within a region, or without some of its moves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from descriptors.arrays import group
from descriptors.blocks.matrix import Block, Edges, Layout
from descriptors.states.saturation import UniqueTable
from descriptors.states.stateset import Patterned, StateSet


def restrict(layout: Layout, region: Patterned) -> Layout:
    """The matrix within a region. Moves that leave it are gone, but still count as exits."""
    old, unique = layout.states, UniqueTable()
    rows = np.flatnonzero(region.by_row(np.any))
    new_row = np.full(len(old.rows), -1)
    new_row[rows] = np.arange(len(rows))
    # Equal masks get one number, so that equal blocks are cut only once.
    mask_number = region.by_row(lambda mask: unique.add(np.flatnonzero(mask)))

    firsts, groups = group([old.set_of_row[rows], mask_number[rows]], len(rows))
    sets = [old.members(row)[unique.members[mask_number[row]]] for row in rows[firsts]]
    states = StateSet(old.grid, old.outer[rows], groups, sets)

    edges = layout.edges
    edges = edges.select((new_row[edges.source] >= 0) & (new_row[edges.target] >= 0))
    ends = mask_number[edges.source], mask_number[edges.target]
    firsts, groups = group([edges.block, *ends], len(edges.block))
    blocks = [
        _cut(layout.blocks[edges.block[e]], unique.members[ends[0][e]], unique.members[ends[1][e]])
        for e in firsts
    ]
    edges = Edges(new_row[edges.source], new_row[edges.target], groups, edges.weight)
    inner_exit = restrict_vector(layout.inner_exit, region)
    return _without_empty_edges(Layout(states, edges, blocks, layout.row_exit[rows], inner_exit))


def restrict_vector(vector: Patterned, region: Patterned) -> Patterned:
    """The entries of a vector in a region, as a vector on `restrict`'s states."""
    cut = vector.map(lambda values, mask: values[mask], region)
    used, numbers = np.unique(cut.pattern_of_row[region.by_row(np.any)], return_inverse=True)
    return Patterned(numbers, [cut.patterns[number] for number in used])


def without_slow_moves(layout: Layout, least: float) -> Layout:
    """The graph of the moves whose rate is at least `least`; its exit rates are unchanged."""
    edges = layout.edges
    levels = [np.unique(block.weight) for block in layout.blocks]
    firsts, groups = group([edges.block, edges.weight], len(edges.block))
    dropped = [np.searchsorted(levels[edges.block[e]], least / edges.weight[e]) for e in firsts]
    firsts, groups = group([edges.block, np.array(dropped)[groups]], len(edges.block))
    blocks = []
    for edge in firsts:
        block = layout.blocks[edges.block[edge]]
        blocks.append(block.select(block.weight >= least / edges.weight[edge]))
    return _without_empty_edges(replace(layout, edges=edges._replace(block=groups), blocks=blocks))


def _without_empty_edges(layout: Layout) -> Layout:
    return replace(layout, edges=layout.edges.select(layout.block_sizes[layout.edges.block] > 0))


def _cut(block: Block, sources: np.ndarray, targets: np.ndarray) -> Block:
    new_source, new_target = np.full(block.shape[0], -1), np.full(block.shape[1], -1)
    new_source[sources], new_target[targets] = np.arange(len(sources)), np.arange(len(targets))
    source, target = new_source[block.source], new_target[block.target]
    cut = Block(source, target, block.weight, (len(sources), len(targets)))
    return cut.select((source >= 0) & (target >= 0))
