"""Sets of valuations, each held as one number. Long numbers are hashed, since they sort slowly."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

Codes = NDArray[Any]
"""Valuations as numbers in a mixed radix, so in lexicographic order. Past 64 bits, Python ints."""
Indices = NDArray[np.intp]


class Seen:
    """A set of codes, as `runs` that are each sorted."""

    def __init__(self) -> None:
        self.runs: list[Codes] = []

    def add(self, ordered: Codes) -> None:
        """The runs halve in length, so that adding a few copies only a few."""
        if not len(ordered):
            return
        while self.runs and len(self.runs[-1]) <= 2 * len(ordered):
            ordered = np.sort(np.concatenate([self.runs.pop(), ordered]), kind="stable")
        self.runs.append(ordered)

    def lacks(self, codes: Codes) -> NDArray[np.bool_]:
        """Which of these it does not hold."""
        absent = np.ones(len(codes), dtype=bool)
        for run in self.runs:
            absent &= position(run, codes) < 0
        return absent

    def all(self) -> Codes:
        """Its codes, sorted."""
        return np.sort(np.concatenate(self.runs), kind="stable")


class _Hashed(Seen):
    def __init__(self) -> None:
        super().__init__()
        self._members: set[int] = set()

    def add(self, ordered: Codes) -> None:
        self._members.update(ordered.tolist())
        self.runs.append(ordered)

    def lacks(self, codes: Codes) -> NDArray[np.bool_]:
        return ~np.fromiter(map(self._members.__contains__, codes.tolist()), bool, len(codes))


def empty_set(kind: Any) -> Seen:
    """The quickest set for codes of this type."""
    return _Hashed() if kind is object else Seen()


def firsts(codes: Codes) -> tuple[Codes, Indices]:
    """The distinct codes, sorted, and a place where each stands."""
    if codes.dtype != object:
        return np.unique(codes, return_index=True)
    places = dict(zip(codes.tolist(), range(len(codes)), strict=True))
    ordered = sorted(places)
    return np.array(ordered, object), np.fromiter(map(places.get, ordered), np.intp, len(ordered))


def position(ordered: Codes, codes: Codes) -> Indices:
    """Where each code is in a sorted array, or -1."""
    if not len(ordered):
        return np.full(len(codes), -1)
    places = np.minimum(np.searchsorted(ordered, codes), len(ordered) - 1)
    return np.where(ordered[places] == codes, places, -1)


def finder(ordered: Codes) -> Callable[[Codes], Indices]:
    """`position` in this array, for many questions."""
    if ordered.dtype != object:
        return partial(position, ordered)
    places = dict(zip(ordered.tolist(), range(len(ordered)), strict=True))
    return lambda codes: np.fromiter(
        map(places.get, codes.tolist(), repeat(-1)), np.intp, len(codes)
    )
