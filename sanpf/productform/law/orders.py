"""Orders in which to contract pieces into one table, so that few of its axes are open at once.

A piece can only be applied to a table, so each order is a line. opt_einsum plans a tree, whose
leaves make a good line where the axes form a tree too, and a wide one on rings and grids.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

Axes = tuple[int, ...]
Order = Callable[[Sequence[Axes], Sequence[int]], list[int]]
"""From the axes of each piece and the size of each axis, the numbers of the pieces in order."""


def by_oldest_axis(pieces: Sequence[Axes], sizes: Sequence[int]) -> list[int]:
    """Breadth first, which suits a line or a grid."""
    return _by_growth(pieces, sizes, newest=False)


def by_newest_axis(pieces: Sequence[Axes], sizes: Sequence[int]) -> list[int]:
    """Depth first, which suits a ring."""
    return _by_growth(pieces, sizes, newest=True)


def by_contraction_tree(pieces: Sequence[Axes], sizes: Sequence[int]) -> list[int]:
    """The leaves of opt_einsum's greedy path, with the larger branch first."""
    from opt_einsum.paths import greedy

    alike = _grouped(pieces)
    branches = list(alike.values())
    for step in greedy([frozenset(axes) for axes in alike], frozenset(), dict(enumerate(sizes))):
        joined = [branches.pop(number) for number in sorted(step, reverse=True)]
        joined.sort(key=len, reverse=True)
        branches.append([place for branch in joined for place in branch])
    return branches[0]


ORDERS: tuple[Order, ...] = (by_oldest_axis, by_newest_axis, by_contraction_tree)
"""The first whose tables fit is used."""


def _grouped(pieces: Sequence[Axes]) -> dict[Axes, list[int]]:
    alike: dict[Axes, list[int]] = {}
    for place, axes in enumerate(pieces):
        alike.setdefault(axes, []).append(place)
    return alike


def _by_growth(pieces: Sequence[Axes], sizes: Sequence[int], newest: bool) -> list[int]:
    """Next come the pieces that leave the smallest table. An axis's age breaks a tie."""
    alike = _grouped(pieces)
    on: dict[int, set[Axes]] = defaultdict(set)
    for axes in alike:
        for axis in axes:
            on[axis].add(axes)
    opened: dict[int, int] = {}
    ordered: list[int] = []

    def growth(axes: Axes) -> tuple[float, int, Axes]:
        steps = (((len(on[a]) > 1) - (a in opened)) * math.log(sizes[a]) for a in axes)
        ages = (opened[a] * (-1 if newest else 1) for a in axes if a in opened)
        return round(sum(steps), 6), min(ages, default=len(pieces)), axes

    while alike:
        chosen = min({axes for axis in opened for axes in on[axis]} or alike, key=growth)
        ordered += alike.pop(chosen)
        for axis in chosen:
            on[axis].remove(chosen)
            opened.setdefault(axis, len(ordered))
            if not on[axis]:
                del opened[axis]
    return ordered
