"""Where the moves of a layout lead from a region.

Saturation is quick where few distinct sets occur. Where it is not, the states are visited one by
one, once it has cost as much as that will.
"""

from __future__ import annotations

import math
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from descriptors import costs
from descriptors.arrays import CALL_WORK, Indices, distinct, group, group_runs, joined, pointers
from descriptors.blocks.matrix import Layout
from descriptors.graphs import graph_of, reached
from descriptors.progress import announce
from descriptors.runtime.machine import available_memory
from descriptors.states.saturation import UniqueTable, saturate
from descriptors.states.stateset import Patterned

_BYTES_PER_STATE = 12
"""Bytes. A state's place in the list of those to visit, and its marks."""
_BYTES_PER_ENTRY = 40
"""Bytes. An entry of a block, while it is sorted by its source."""
_HEAD_START = 200_000
"""Entries. Setting up even the smallest visit takes as long as handling so many."""
_COMPILED_ABOVE = costs.within(costs.LOAD_KERNELS, costs.SEARCHED_TRANSITION)
"""Moves. Up to this, the explicit matrix is searched in less time than the kernels load."""
_MOVES_PER_ENTRY = 5
"""Moves. The compiled visit follows so many while saturation handles one entry."""
_GRAPHS_KEPT = 64
"""Graphs of the moves within a row. Where each row has its own, all would be the whole matrix."""


class _TooSlow(Exception):
    """Saturation has cost as much as a visit to each state would."""


def spread(layout: Layout, seeds: Patterned, within: Patterned | None = None) -> Patterned:
    """The states that moves lead to from `seeds`, all of them inside `within`."""
    states = layout.states
    within = states.region([]) if within is None else within
    needed = _BYTES_PER_STATE * states.size + _BYTES_PER_ENTRY * int(layout.block_sizes.sum())
    may_visit = not states.grid.fixed and needed < available_memory()
    is_small = layout.transitions <= _COMPILED_ABOVE
    budget = _HEAD_START + layout.transitions / (1 if is_small else _MOVES_PER_ENTRY)
    try:
        return _saturated(layout, seeds, within, budget if may_visit else math.inf)
    except _TooSlow:
        allowed = within.dense(dtype=bool)
        mask = seeds.dense(dtype=bool) & allowed
        if is_small:
            mask[reached(layout.rates(), np.flatnonzero(mask), allowed)] = True
        else:
            mask = _visited(layout, mask, allowed)
        return Patterned.of_rows(row.tobytes() for row in np.split(mask, states.offsets[1:-1]))


def _visited(layout: Layout, seeds: Any, allowed: Any) -> Any:
    from descriptors.kernels.visiting import visit

    edges = layout.edges.select(np.argsort(layout.edges.source, kind="stable"))
    edge_start = np.searchsorted(edges.source, np.arange(len(layout.states.rows) + 1))
    # The blocks stand one below another, as one matrix.
    firsts = pointers([block.shape[0] for block in layout.blocks])
    source = joined([first + b.source for first, b in zip(firsts, layout.blocks, strict=False)])
    target = joined([block.target for block in layout.blocks])[np.argsort(source, kind="stable")]
    entry_start = pointers(np.bincount(source, minlength=firsts[-1]))
    graph = edge_start, edges.target, firsts[edges.block], entry_start, target
    unseen, waiting = allowed & ~seeds, np.empty((len(seeds), 2), dtype=np.uint32)
    visit(layout.states.offsets, *graph, seeds, unseen, waiting)
    return allowed & ~unseen


def _saturated(layout: Layout, seeds: Patterned, within: Patterned, budget: float) -> Patterned:
    states, unique = layout.states, UniqueTable()
    is_local = layout.edges.source == layout.edges.target
    local = layout.edges.select(is_local)
    local = local.select(np.argsort(local.source, kind="stable"))
    local_bounds = np.searchsorted(local.source, np.arange(len(states.rows) + 1))
    local_examples, local_kind = group_runs(local.source, [local.block], len(states.rows))
    # Rows of one kind close a set in the same way.
    examples, kind = group([local_kind, within.pattern_of_row], len(states.rows))

    def spend(work: int) -> None:
        nonlocal budget
        budget -= CALL_WORK + work
        announce("searching the graph", len(unique.sizes))
        if budget < 0:
            raise _TooSlow

    @lru_cache(_GRAPHS_KEPT)
    def graph(own_kind: int) -> csr_array:
        row = local_examples[own_kind]
        own = [layout.blocks[b] for b in local.block[local_bounds[row] : local_bounds[row + 1]]]
        source, target = joined([b.source for b in own]), joined([b.target for b in own])
        spend(CALL_WORK + len(source))
        return graph_of(source, target, own[0].shape[0])

    @cache
    def allowed_part(pattern: int, own: int) -> tuple[Indices, bool]:
        """The allowed members of a set, and whether no other is allowed."""
        allowed, members = within.patterns[pattern], unique.members[own]
        members = members[allowed[members]]
        return members, len(members) == np.count_nonzero(allowed)

    @cache
    def close(own_kind: int, own: int) -> int:
        row = examples[own_kind]
        members, is_all = allowed_part(within.pattern_of_row[row], own)
        if is_all or not len(members) or local_bounds[row] == local_bounds[row + 1]:
            return own if len(members) == unique.sizes[own] else unique.add(members)
        allowed = within.patterns[within.pattern_of_row[row]]
        spend(CALL_WORK + len(allowed))
        return unique.add(reached(graph(local_kind[row]), members, allowed))

    edges = layout.edges.select(~is_local)
    edges = edges.select(np.argsort(edges.source, kind="stable"))
    first_edges, labels = group([edges.block, kind[edges.target]], len(edges.block))

    @cache
    def moved(number: int, own: int) -> int:
        block = layout.blocks[number]
        spend(len(block.weight) // 4)
        present = np.zeros(block.shape[0], dtype=bool)
        present[unique.members[own]] = True
        return unique.add(distinct(block.target[present[block.source]]))

    def image(label: int, own: int) -> int:
        edge = first_edges[label]
        return close(kind[edges.target[edge]], moved(edges.block[edge], own))

    pairs = list(zip(edges.target.tolist(), labels.tolist(), strict=True))
    bounds = np.searchsorted(edges.source, np.arange(len(states.rows) + 1)).tolist()
    arcs = [pairs[bounds[row] : bounds[row + 1]] for row in states.rows]
    seed_sets = [unique.add(np.flatnonzero(pattern)) for pattern in seeds.patterns]
    starts = zip(kind.tolist(), seeds.pattern_of_row.tolist(), strict=True)
    held = [close(own_kind, seed_sets[pattern]) for own_kind, pattern in starts]
    saturate(unique, held, arcs, image)

    firsts, groups = group([np.array(held), states.set_of_row], len(held))
    patterns = [np.zeros(len(states.members(row)), dtype=bool) for row in firsts]
    for row, pattern in zip(firsts, patterns, strict=True):
        pattern[unique.members[held[row]]] = True
    if states.grid.fixed:
        return Patterned(groups, patterns)
    # Numbered as a visit would, since ranks with unequal memory must agree.
    masks = [pattern.tobytes() for pattern in patterns]
    return Patterned.of_rows(masks[number] for number in groups.tolist())
