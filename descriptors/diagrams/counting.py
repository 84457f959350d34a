"""The number of reachable states, where a small diagram shows it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress

from descriptors.errors import TooLarge
from descriptors.kronecker.terms import StateFunction, Term

from .sets import Sets
from .terms import Diagram

_MOST_LOCAL_STATES = 200
"""States of one dimension. Each node has as many children, so the budget would buy few nodes."""
_MOST_BRANCHES = 20_000
"""Branches of the terms: about half a second."""
_MOST_READS = _MOST_BRANCHES // 10
"""Dimensions that the terms' functions read, summed. Each takes a branch for each of its cases."""
_MOST_OPERATIONS = 1_000_000
"""Children of the nodes that are made or looked up: about a second."""


def can_count(sizes: Sequence[int], terms: Sequence[Term]) -> bool:
    """Whether a diagram has a chance within the budget."""
    reads = sum(len(function.reads) for term in terms for function in term.functions)
    return max(sizes) <= _MOST_LOCAL_STATES and reads <= _MOST_READS


def quick_count(
    sizes: Sequence[int], terms: Sequence[Term], start: Sequence[StateFunction], share: float = 1.0
) -> int | None:
    """The exact count, or None if that takes more than a `share` of the budget.

    Both orders are tried, since a nested function has few cases only from its inside outwards.
    """
    given = range(len(sizes))
    for order in (given, given[::-1]):
        with suppress(TooLarge):
            diagram = Diagram(sizes, order, share * _MOST_BRANCHES)
            sets = Sets(diagram, math.inf, share * _MOST_OPERATIONS)
            roots = diagram.roots(terms)
            return sets.count(sets.closure(sets.region(start, sets.whole), roots, sets.whole))
    return None
