"""An order of the dimensions in which those that are coupled stand close together.

Two dimensions are alike by the cosine between the sets of terms that touch them. That makes a
line of a chain whose terms are nested, as those of overflows and dominoes are. The order minimises
the sum of likeness times distance: from the Fiedler vector, then by moving one dimension at a time.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from descriptors.arrays import Indices, Vector, grouped
from descriptors.graphs import components
from descriptors.kronecker.terms import Term

_WORTHWHILE = 0.97
"""A factor on the cost. For a smaller gain the given order stays: its author may know more."""
_MOST_PAIRS = 20_000_000
"""Pairs of dimensions that are looked at, over all moves from one start: under a second."""


def coupled_orders(count: int, terms: Sequence[Term]) -> list[tuple[int, ...]]:
    """The best order by coupling; that with the most coupled dimension first; and the given one.

    A hub is best placed first if it constrains the states of the others, as a polling server does.
    """
    touched = (frozenset(t.factors).union(*(f.reads for f in t.functions)) for t in terms)
    couplings = list({each for each in touched if len(each) > 1})
    member = np.zeros((len(couplings), count))
    for row, dimensions in zip(member, couplings, strict=True):
        row[list(dimensions)] = 1
    lengths = np.sqrt(np.maximum(member.sum(axis=0), 1))
    alike = member.T @ member / np.outer(lengths, lengths)
    np.fill_diagonal(alike, 0)
    parts = grouped([components(csr_array(alike), strong=False)], np.arange(count))
    best = tuple(int(d) for part in parts for d in part[_arranged(alike[np.ix_(part, part)])])
    hub = int(member.sum(axis=0).argmax())
    return list(dict.fromkeys([best, tuple(dict.fromkeys([hub, *best])), tuple(range(count))]))


def _arranged(alike: Vector) -> Indices:
    given = np.arange(len(alike))

    def cost(order: Indices) -> float:
        return float((alike[np.ix_(order, order)] * np.abs(given[:, None] - given)).sum())

    modes = np.linalg.eigh(np.diag(alike.sum(axis=1)) - alike)[1].T[1:4]
    starts = sorted((given, *np.argsort(modes)), key=cost)[:2]
    best = min((_improved(alike, start) for start in starts), key=cost)
    return best if cost(best) < _WORTHWHILE * cost(given) else given


def _improved(alike: Vector, order: Indices) -> Indices:
    """Put each dimension in turn at its best place among the others, until none moves."""
    count, unmoved = len(order), 0
    for attempt in range(_MOST_PAIRS // count**2):
        moved = attempt % count
        place, others = int(np.argmax(order == moved)), order[order != moved]
        among = alike[np.ix_(others, others)]
        # It stretches the pairs that it stands between, and has its own distance to each.
        stretched = np.cumsum(np.append(0, (among.sum(axis=1) - 2 * np.tril(among).sum(axis=1))))
        distance = np.abs(np.arange(count)[:, None] - np.arange(count - 1) - 0.5) + 0.5
        costs = stretched + distance @ alike[moved, others]
        if costs.min() < costs[place] * (1 - 1e-9):
            order, unmoved = np.insert(others, costs.argmin(), moved), 0
        elif (unmoved := unmoved + 1) == count:
            break
    return order
