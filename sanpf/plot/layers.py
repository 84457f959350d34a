"""Sugiyama's layered layout, from left to right. All lengths are in points.

Each edge has a slot of its own in every column that it crosses, so it passes through no node and
has room for its label. A drawing that would be long and thin is folded into rows, like a snake.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

Size = tuple[float, float]
_ACROSS = 7.0
"""Points between the slots of a column, at which two lines are told apart."""
_ALONG = 19.0
"""Points between columns: room for an arrow to turn, and for its head."""
_USUAL_ROW = 760.0
"""Points: the width of a page on a screen. A drawing of much more is folded, if it is thin."""
_ASPECT = 1.5
"""Width over height, which suits a screen."""
_SWEEPS = 12
"""Passes over the columns. The crossings and the heights hardly change after that."""


class LayeredEdge(NamedTuple):
    """Two different nodes by number, and the size of the label between them."""

    source: int
    target: int
    directed: bool
    label: Size


class Placement(NamedTuple):
    """Each node's centre; and each edge's points from source to target, and its label's centre."""

    centres: Any
    routes: list[Any]
    labels: Any


def layered(nodes: Sequence[Size], edges: Sequence[LayeredEdge]) -> Placement:
    """Place nodes of these sizes so that most edges lead onward, and few cross."""
    column, sizes = [2 * rank for rank in _ranks(len(nodes), edges)], list(nodes)
    chains, labelled = [], []
    for source, target, _, label in edges:
        step = 1 if column[source] < column[target] else -1
        crossed = range(column[source] + step, column[target], step)
        slots = range(len(column), len(column) + len(crossed))
        column += crossed
        sizes += [(0.0, 0.0)] * len(crossed)
        labelled.append(slots[len(slots) // 4 * 2])  # in a column without nodes
        sizes[labelled[-1]] = label
        chains.append([source, *slots, target])
    columns: list[list[int]] = [[] for _ in range(max(column) + 1)]
    beside: dict[tuple[int, int], list[int]] = defaultdict(list)
    for slot, number in enumerate(column):
        columns[number].append(slot)
    for one, other in (pair for chain in chains for pair in itertools.pairwise(chain)):
        beside[one, column[other] - column[one]].append(other)
        beside[other, column[one] - column[other]].append(one)
    width, height = np.array(sizes).T
    y = _heights(_untangled(columns, beside), beside, height)
    widths = np.array([width[slots].max(initial=0) for slots in columns])
    seam = (y + height / 2).max() + 2 * _ACROSS
    x, row = _folded(widths, seam)
    way = np.where(row % 2, -1, 1)
    y = np.where(way[column] > 0, y, seam - 2 * _ACROSS - y) - seam * row[column]
    centres = np.column_stack([x[column], y])

    def route(chain: list[int]) -> Any:
        points = [centres[chain[0]]]
        for one, other in itertools.pairwise(chain):
            left, entered = column[one], column[other]
            start, end = (
                centres[slot] + (way[here] * (there - here) * widths[here] / 2, 0)
                for slot, here, there in ((one, left, entered), (other, entered, left))
            )
            points.append(start)
            if row[left] != row[entered]:  # the outer edges of a row turn the widest
                turn = start[0] + way[min(left, entered)] * (_ALONG + abs(start[1] - end[1]) / 6)
                points += [(turn, start[1]), (turn, end[1])]
            points.append(end)
        return np.array([*points, centres[chain[-1]]])

    return Placement(centres[: len(nodes)], list(map(route, chains)), centres[labelled])


def _ranks(count: int, edges: Sequence[LayeredEdge]) -> list[int]:
    """Longest paths, once the edges that close a cycle are turned round."""
    near: list[set[int]] = [set() for _ in range(count)]
    for source, target, *_ in edges:
        near[source].add(target)
        near[target].add(source)
    entered = {edge.target for edge in edges if edge.directed}
    sources = {edge.source for edge in edges if edge.directed} - entered
    roots = sorted(range(count), key=lambda node: node not in sources)
    met: dict[int, int] = {}
    for root in roots:  # an edge with no direction leads away from the first node
        queue = [root]
        for node in queue:
            if node not in met:
                met[node] = len(met)
                queue += sorted(near[node])
    onward: list[set[int]] = [set() for _ in range(count)]
    for source, target, directed, _ in edges:
        if directed or met[source] < met[target]:
            onward[source].add(target)
        else:
            onward[target].add(source)
    finished, seen = list[int](), set[int]()

    def visit(node: int) -> None:
        if node not in seen:
            seen.add(node)
            for other in sorted(onward[node]):
                visit(other)
            finished.append(node)

    for root in roots:
        visit(root)
    rank: dict[int, int] = {}
    for node in reversed(finished):
        rank[node] = max((rank[other] + 1 for other in near[node] if other in rank), default=0)
    for node in finished:  # a node with more edges out than in is better next to their ends
        later = [rank[other] for other in near[node] if rank[other] > rank[node]]
        if 2 * len(later) > len(near[node]):
            rank[node] = min(later) - 1
    alone = [node for node in range(count) if not near[node]]
    rank |= {node: k % math.ceil(math.sqrt(len(alone))) for k, node in enumerate(alone)}
    used = sorted(set(rank.values()))
    return [used.index(rank[node]) for node in range(count)]


def _untangled(columns: list[list[int]], beside: Any) -> list[list[int]]:
    """The order with the fewest crossings, of those that sorting by neighbours gives."""
    place = {slot: number for slots in columns for number, slot in enumerate(slots)}
    best, fewest = columns, math.inf
    for side in [-1, 1] * (_SWEEPS // 2):
        for slots in columns[::-side]:
            ends = {slot: [place[o] for o in beside[slot, side]] or [place[slot]] for slot in slots}
            slots.sort(key=lambda slot: sum(ends[slot]) / len(ends[slot]))
            place |= {slot: number for number, slot in enumerate(slots)}
        crossings = 0
        for slots in columns:
            far = np.array([p for slot in slots for p in sorted(place[o] for o in beside[slot, 1])])
            crossings += int(np.triu(far[:, None] > far).sum())
        if crossings < fewest:
            best, fewest = [list(slots) for slots in columns], crossings
    return best


def _heights(columns: list[list[int]], beside: Any, height: Any) -> Any:
    """Each slot as near to its neighbours as the others in its column allow. The lowest is at 0."""
    y = np.zeros(len(height))
    for sweep in range(2 * _SWEEPS):
        for slots in filter(None, columns[:: -1 if sweep % 2 else 1]):
            packed = np.cumsum(height[slots] + _ACROSS) - height[slots] / 2
            near = ([*beside[slot, -1], *beside[slot, 1]] or [slot] for slot in slots)
            wanted = np.array([sum(y[other] for other in own) / len(own) for own in near])
            y[slots] = isotonic_regression(wanted + packed, increasing=False).x - packed
    return y - (y - height / 2).min()


def _folded(widths: Any, height: float) -> tuple[Any, Any]:
    """Each column's middle, and the number of its row."""
    length = float((widths + _ALONG).sum())
    rows = min(round(length / _USUAL_ROW), round(math.sqrt(length / height / _ASPECT)))
    each = 2 * math.ceil(len(widths) / max(rows, 1) / 2)
    row = np.arange(len(widths)) // each
    x, edge = np.zeros(len(widths)), 0.0
    for number, width in enumerate(widths):
        way = -1 if row[number] % 2 else 1
        edge += way * _ALONG * bool(number % each)
        x[number] = edge + way * width / 2
        edge += way * width
    return x, row
