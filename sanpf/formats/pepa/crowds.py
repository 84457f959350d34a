"""A lower bound on the states of a system with counted arrays, so that a solve can refuse early.

Idle copies never disable a move. So a run of the system with one copy of each array can be made
again with fresh copies, if it brings all the other components back to their start.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from sanpf.model.expressions import ZERO, Expression, apply

from .activities import CopyMove, OfCopies
from .places import Place
from .system import SystemEquation

_FEW = 10**7
"""Joint counts. So many may fit in memory, and a search of them is quick."""
_MOST_TRIED = 300_000
"""Moves tried in the small system, which take a few tenths of a second."""


def least_states(system: SystemEquation) -> Expression:
    """The bound, which falls to 0 if a parameter switches off a rate that it rests on."""
    arrays = [place for place in system.places if place.counted]
    if math.prod(_spreads(p.count, len(p.component.processes) - 1) for p in arrays) < _FEW:
        return ZERO
    moves = list(_moves(system))
    runs = [run for run in _displacements(moves) if all(place.counted for place, _ in run)]
    # Runs that move one array each are independent, while one copy of each stays to help.
    alone = Counter(place for run in runs if len(run) == 1 for place, _ in run)
    bounds = [math.prod(_spreads(place.count - 1, ends) for place, ends in alone.items())]
    for count in {place.count for place in arrays}:
        usable = [run for run in runs if all(place.count >= count for place, _ in run)]
        ends = list({end for run in usable for end in run})
        table = np.array([[end in run for end in ends] for run in usable], dtype=float)
        bounds.append(_spreads(count, int(np.linalg.matrix_rank(table)) if ends else 0))
    alike = Counter((place.count, len(place.component.processes)) for place in arrays)
    least = max(bounds) // math.prod(map(math.factorial, alike.values()))  # they may be lumped
    tests = {id(arc.rate): apply("gt", arc.rate, 0) for move in moves for arc in move}
    return float(min(least, 10**300)) * apply("and", 1, *tests.values())


def _spreads(copies: int, ends: int) -> int:
    """The ways to send up to so many copies to so many ends."""
    return math.comb(copies + ends, ends)


def _moves(system: SystemEquation) -> Iterator[tuple[CopyMove, ...]]:
    for _, offer in (*system.offers.items(), *system.hidden):
        yield from offer.active.arcs() if offer.active else ()
    for place in system.places:
        if place.count and (local := place.component.activities.get((None, False))):
            yield from OfCopies(place, local).arcs()


def _displacements(moves: list[tuple[CopyMove, ...]]) -> Iterable[frozenset[tuple[Place, str]]]:
    """Some states of the small system, each as the components that are not at their start."""
    found = [frozenset[tuple[Place, str]]()]
    seen = set(found)
    for number, state in enumerate(found):
        if number * len(moves) > _MOST_TRIED:
            break
        now = dict(state)
        for move in moves:
            if all(now.get(arc.place, arc.place.component.first) == arc.source for arc in move):
                after = now | {arc.place: arc.target for arc in move}
                target = frozenset((p, at) for p, at in after.items() if at != p.component.first)
                if target not in seen:
                    seen.add(target)
                    found.append(target)
    return found[1:]
