"""A lower bound on the reachable states: the largest Cartesian product found among them.

A Kronecker term maps a product of sets of local states, or box, to a box, and so do the purely
local moves. So all states of each box on the way are reachable. The bound is close where a few
large automata seldom synchronise, which is where a window holds too little of them.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from descriptors.arrays import CALL_WORK, Indices
from descriptors.graphs import reached
from descriptors.kronecker.terms import Term, follow

from .lower_bound import local_graphs, unweighted


def largest_box(
    sizes: Sequence[int], terms: Sequence[Term], start: Sequence[int], enough: float, budget: float
) -> int:
    """At least so many states are reachable from `start`, by a best-first search of boxes.

    It ends once they are `enough`, or once it has handled `budget` states.
    """
    moves = (unweighted(term, sizes) for term in terms)
    plain = [move.factors for move in moves if move and not move.functions]
    local = local_graphs(sizes, [factors for factors in plain if len(factors) == 1])
    shared = [factors for factors in plain if len(factors) > 1]
    sets: list[Indices] = []
    numbers: dict[bytes, int] = {}
    work = 0

    def closed(dimension: int, seeds: Indices) -> int:
        nonlocal work
        members = reached(local[dimension], np.unique(seeds))
        work += 4 * CALL_WORK + len(members)
        if numbers.setdefault(members.tobytes(), len(sets)) == len(sets):
            sets.append(members)
        return numbers[members.tobytes()]

    @cache
    def image(move: int, dimension: int, own: int) -> int:
        return closed(dimension, follow(shared[move][dimension], sets[own])[1])

    def volume(box: Sequence[int]) -> int:
        return math.prod(len(sets[own]) for own in box)

    box = tuple(closed(d, np.array([state])) for d, state in enumerate(start))
    best, seen = volume(box), {box}
    queue = [(-best, box)]
    while queue and best < enough and work < budget:
        _, box = heapq.heappop(queue)
        for move, factors in enumerate(shared):
            after = tuple(image(move, d, own) if d in factors else own for d, own in enumerate(box))
            work += CALL_WORK // 10 + 10 * len(box)
            if after not in seen and (size := volume(after)):
                seen.add(after)
                heapq.heappush(queue, (-size, after))
                best = max(best, size)
    return best
