"""The orders in which the customers of a station can stand, and the moves between them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from scipy.sparse import coo_array

from sanpf.errors import TooLarge

MOST_ROWS = 100_000
"""States of one station. Building more, row by row in Python, takes many seconds."""
_MOST_PLACES = 20_000_000
"""Customers in all the states of one station. Their rows and labels take about a gigabyte."""

Kind = tuple[str | None, int]
"""A class, and a stage of its service."""
Row = tuple[Kind, ...]
"""The customers of a station, in their order."""


@dataclass
class Discipline:
    """Whom a row `admits` joins its end. `arrange` orders it, and its part `serving` is served."""

    admits: Callable[[Row, str | None], bool]
    arrange: Callable[[Row], Row]
    serving: slice


class Rows:
    """The `rows` that can occur, shortest first, with `labels` such as ``"gold:2 plain:1"``."""

    def __init__(self, station: str, kinds: Sequence[Kind], rules: Discipline, start: Row) -> None:
        self._kinds, self.rules = dict.fromkeys(kinds), rules
        rows = list(dict.fromkeys([(), start]))
        found, steps, places = set(rows), [], 0
        for row in rows:
            for kind, step, unordered in self._steps(row):
                target = rules.arrange(unordered)
                steps.append((kind, step, row, target))
                if target not in found:
                    found.add(target)
                    rows.append(target)
                    places += len(target)
            if len(rows) > MOST_ROWS or places > _MOST_PLACES:
                raise TooLarge(
                    f"station '{station}' has too many orders of its customers to list; give it "
                    "a lower capacity or none, or fewer servers"
                ).at(station=station)
        rank = {kind: k for k, kind in enumerate(kinds)}
        self.rows = sorted(rows, key=lambda row: (len(row), [rank[kind] for kind in row]))
        self.labels = [
            " ".join(f"{c}:{s + 1}" if c else f"{s + 1}" for c, s in row) or "empty"
            for row in self.rows
        ]
        self._number = number = {row: k for k, row in enumerate(self.rows)}
        self.start = self.labels[number[start]]
        self._arcs: dict[tuple[Kind, str], Counter[tuple[int, int]]] = defaultdict(Counter)
        for kind, step, source, target in steps:
            self._arcs[kind, step][number[source], number[target]] += 1

    def _steps(self, row: Row) -> Iterator[tuple[Kind, str, Row]]:
        for kind in (kind for kind in self._kinds if not kind[1]):
            joins = self.rules.admits(row, kind[0])
            yield (kind, "join", (*row, kind)) if joins else (kind, "full", row)
        for k in range(len(row))[self.rules.serving]:
            (c, stage), before, behind = row[k], row[:k], row[k + 1 :]
            yield row[k], "leave", before + behind
            if (c, stage + 1) in self._kinds:
                yield row[k], "proceed", (*before, (c, stage + 1), *behind)

    def arcs(self, kind: Kind, step: str) -> Counter[tuple[int, int]]:
        """In how many ways a kind can ``join``, find it ``full``, ``proceed`` or ``leave``.

        One who would leave may ``restart`` its service instead, in the same place.
        """
        return Counter(self._restarts(kind)) if step == "restart" else self._arcs[kind, step]

    def _restarts(self, kind: Kind) -> Iterator[tuple[int, int]]:
        for source, row in enumerate(self.rows):
            for k in (k for k in range(len(row))[self.rules.serving] if row[k] == kind):
                again = self.rules.arrange((*row[:k], (kind[0], 0), *row[k + 1 :]))
                yield source, self._number[again]

    def matrix(self, kind: Kind, step: str) -> coo_array:
        """The same as a matrix."""
        arcs = self.arcs(kind, step)
        ends = [source for source, _ in arcs], [target for _, target in arcs]
        return coo_array((list(arcs.values()), ends), shape=(len(self.rows),) * 2, dtype=float)

    def tally(self, kinds: Sequence[Kind], part: slice = slice(None)) -> list[int]:
        """How many of these kinds each row has in that part."""
        return [sum(map(row[part].count, kinds)) for row in self.rows]
