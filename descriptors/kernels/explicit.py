"""Loops of the multilevel cycle on an explicit chain, stored by target state."""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import inline, kernel

U = np.uint64
_STRONG = 0.3
"""Share of a state's strongest flow. A weaker link would put two wells in one aggregate."""


@kernel
def smooth(start: Any, source: Any, rate: Any, exits: Any, x: Any, floor: float) -> None:
    """A Gauss-Seidel sweep there and back, in place."""
    count = len(x)
    for step in range(2 * count):
        state = U(step if step < count else 2 * count - 1 - step)
        inflow = 0.0
        for entry in range(U(start[state]), U(start[state + U(1)])):
            inflow += rate[entry] * x[U(source[entry])]
        x[state] = max(inflow / exits[state], floor)


@kernel
def sum_exits(source: Any, rate: Any, exits: Any) -> None:
    """The exit rates that the rates imply."""
    for state in range(len(exits)):
        exits[state] = 0.0
    for entry in range(len(rate)):
        exits[U(source[entry])] += rate[entry]


@kernel
def coarsen(
    source: Any, rate: Any, x: Any, aggregate: Any, coarse_entry: Any, mass: Any, coarse_rate: Any
) -> None:
    """Sum x into `mass`, make it each state's share of its aggregate, and average the rates.

    `coarse_rate` has one more entry at its end, which takes the moves within aggregates.
    """
    for coarse in range(len(mass)):
        mass[coarse] = 0.0
    for entry in range(len(coarse_rate)):
        coarse_rate[entry] = 0.0
    for state in range(len(x)):
        mass[U(aggregate[state])] += x[state]
    for state in range(len(x)):
        x[state] /= mass[U(aggregate[state])]
    for entry in range(len(rate)):
        coarse_rate[U(coarse_entry[entry])] += rate[entry] * x[U(source[entry])]


@kernel
def link(source: Any, target: Any, order: Any, start: Any, sources: Any, entry: Any) -> int:
    """List the distinct moves by target and source, without the loops; give their number.

    `start` holds zeros, and takes where each target's `sources` begin. `entry` takes each move's
    place among those, or their number for a loop. `order` is scratch.
    """
    # Two counting sorts, the first of which borrows `entry`.
    for move in range(len(source)):
        start[source[move] + 1] += 1
    _accumulate(start)
    for move in range(len(source)):
        entry[start[source[move]]] = move
        start[source[move]] += 1
    for state in range(len(start)):
        start[state] = 0
    for move in range(len(target)):
        start[target[move] + 1] += 1
    _accumulate(start)
    for move in entry:
        order[start[target[move]]] = move
        start[target[move]] += 1
    count = first = 0
    for state in range(len(start) - 1):
        stop, start[state] = start[state], count
        for place in range(first, stop):
            own = source[order[place]]
            if own != state and (count == start[state] or sources[count - 1] != own):
                sources[count] = own
                count += 1
            entry[order[place]] = count - 1
        first = stop
    start[-1] = count
    for move in range(len(source)):
        if source[move] == target[move]:
            entry[move] = count
    return count


@inline
def _accumulate(counts: Any) -> None:
    for place in range(1, len(counts)):
        counts[place] += counts[place - 1]


@kernel
def pair(start: Any, neighbour: Any, flow: Any, aggregate: Any) -> int:
    """Pair states along strong flows; give the number of aggregates.

    A state whose strong neighbours are all taken joins the strongest one's aggregate.
    """
    count = 0
    for state in range(len(aggregate)):
        if aggregate[state] >= 0:
            continue
        strongest = best = 0.0
        anchor = partner = -1
        for entry in range(start[state], start[state + 1]):
            other = neighbour[entry]
            if flow[entry] > strongest:
                strongest, anchor = flow[entry], other
            if aggregate[other] < 0 and flow[entry] > best:
                best, partner = flow[entry], other
        if anchor >= 0 and best < _STRONG * strongest:
            aggregate[state] = aggregate[anchor]
            continue
        aggregate[state] = count
        if partner >= 0:
            aggregate[partner] = count
        count += 1
    return count


@kernel
def reduce_states(start: Any, source: Any, rate: Any, dense: Any, x: Any, floor: float) -> None:
    """Replace x with the stationary law, by state reduction in the zeroed matrix `dense`.

    The heaviest state of x is kept to the last, so that only negligible numbers underflow.
    """
    count, root = len(x), 0
    for state in range(count):
        root = state if x[state] > x[root] else root
    for target in range(count):
        for entry in range(start[target], start[target + 1]):
            dense[(source[entry] - root) % count, (target - root) % count] = rate[entry]
    for state in range(count - 1, 0, -1):
        leaving = 0.0
        for other in range(state):
            leaving += dense[state, other]
        for row in range(state):
            share = dense[row, state] = dense[row, state] / max(leaving, floor)
            for other in range(U(state)):
                dense[U(row), other] += share * dense[U(state), other]
    dense[0, 0] = 1.0  # the diagonal is free, and takes the law
    for state in range(1, count):
        dense[state, state] = 0.0
        for row in range(state):
            dense[state, state] += dense[row, row] * dense[row, state]
        total = 1.0 + dense[state, state]
        for row in range(state + 1):
            dense[row, row] /= total
    for state in range(count):
        x[(state + root) % count] = max(dense[state, state], floor)
