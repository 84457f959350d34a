"""The number of reachable states, where a small diagram shows it."""

from __future__ import annotations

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
_MOST_ENTRIES = 100_000
"""Children of all nodes. `Sets` looks only at times, so wide nodes may pass it by far."""


def quick_count(
    sizes: Sequence[int], terms: Sequence[Term], start: Sequence[StateFunction]
) -> int | None:
    """The exact count, or None. A nested function has few cases only from its inside outwards."""
    reads = sum(len(function.reads) for term in terms for function in term.functions)
    if max(sizes) > _MOST_LOCAL_STATES or reads > _MOST_READS:
        return None
    given = range(len(sizes))
    for order in (given, given[::-1]):
        with suppress(TooLarge):
            sets = Sets(diagram := Diagram(sizes, order, _MOST_BRANCHES), _MOST_ENTRIES)
            roots = diagram.roots(terms)
            return sets.count(sets.closure(sets.region(start, sets.whole), roots, sets.whole))
    return None
