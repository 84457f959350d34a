"""Valuations, each held as one number. Long numbers are hashed, since they sort slowly."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from descriptors.arrays import position

Codes = NDArray[Any]
"""Valuations as numbers in a mixed radix, so in lexicographic order. Past 64 bits, Python ints."""
Indices = NDArray[np.intp]


def firsts(codes: Codes) -> tuple[Codes, Indices]:
    """The distinct codes, sorted, and a place where each stands."""
    if codes.dtype != object:
        return np.unique(codes, return_index=True)
    places = dict(zip(codes.tolist(), range(len(codes)), strict=True))
    ordered = sorted(places)
    return np.array(ordered, object), np.fromiter(map(places.get, ordered), np.intp, len(ordered))


def finder(ordered: Codes) -> Callable[[Codes], Indices]:
    """`position` in this array, for many questions."""
    if ordered.dtype != object:
        return partial(position, ordered)
    places = dict(zip(ordered.tolist(), range(len(ordered)), strict=True))
    return lambda codes: np.fromiter(
        map(places.get, codes.tolist(), repeat(-1)), np.intp, len(codes)
    )
