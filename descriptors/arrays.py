"""Array types, and small array routines that several modules need."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Indices = NDArray[np.int64]

SLICE = 1 << 16
"""Entries of a long vector that are worked on at once, so that temporaries stay in cache."""

CALL_WORK = 2000
"""Entries. The calls that make one step of a search cost as much as handling this many."""


def is_plain(array: NDArray[Any]) -> bool:
    """Whether an array holds contiguous, aligned, writeable doubles, as the kernels assume."""
    return bool(array.dtype == np.float64 and array.flags.carray)


def where_nonzero(vector: Vector) -> Any:
    """An index that picks the entries other than 0; or all entries, where that is quicker."""
    is_sparse = np.count_nonzero(vector) < len(vector) // 4
    return np.flatnonzero(vector) if is_sparse else slice(None)


def pointers(counts: Any) -> Indices:
    """Where each of consecutive runs of these lengths starts, and where the last one ends."""
    starts = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, dtype=np.int64, out=starts[1:])
    return starts


def spans(starts: Any, counts: Any) -> tuple[Indices, Indices]:
    """Lay the ranges ``start .. start + count`` end to end: each item's range, and the item."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (starts - pointers(counts)[:-1])[owner]


def group(keys: Sequence[Any], count: int) -> tuple[Indices, Indices]:
    """Group `count` items by equal keys: each group's first item, and each item's group."""
    columns = [np.asarray(key) for key in keys if np.ndim(key)]
    if not columns or not count:
        return np.zeros(min(count, 1), dtype=np.int64), np.zeros(count, dtype=np.int64)
    # Doubles are compared by their bits, so that NaN equals itself.
    columns = [c.view(np.int64) if c.dtype == np.float64 else c for c in columns]
    order = np.lexsort(columns[::-1])
    opens = np.zeros(count, dtype=bool)
    opens[0] = True
    for column in columns:
        ordered = column[order]
        opens[1:] |= ordered[1:] != ordered[:-1]
    labels = np.empty(count, dtype=np.int64)
    labels[order] = np.cumsum(opens) - 1
    return order[opens], labels


def grouped(keys: Sequence[Any], items: Indices) -> list[Indices]:
    """The items, parted by equal keys."""
    if not keys or not len(items):
        return [items] * bool(len(items))
    labels = keys[0] if len(keys) == 1 else group(keys, len(items))[1]
    order = np.argsort(labels, kind="stable")
    return np.split(items[order], np.flatnonzero(np.diff(labels[order])) + 1)


def group_runs(owner: Indices, columns: Sequence[Any], count: int) -> tuple[Indices, Indices]:
    """Like `group`, where item i's key is the list of records whose sorted `owner` is i."""
    # Doubles go by their bits, since not every integer is a double.
    bits = [c.view(np.int64) if c.dtype == np.float64 else c.astype(np.int64) for c in columns]
    data = np.column_stack(bits).tobytes()
    bounds = (np.searchsorted(owner, np.arange(count + 1)) * 8 * len(columns)).tolist()
    seen: dict[bytes, int] = {}
    found = [seen.setdefault(data[bounds[i] : bounds[i + 1]], len(seen)) for i in range(count)]
    labels = np.array(found, dtype=np.int64)
    return np.unique(labels, return_index=True)[1], labels


def joined(parts: Sequence[Any], dtype: Any = np.int64) -> NDArray[Any]:
    """Concatenate arrays, of which there may be none."""
    return np.concatenate([np.zeros(0, dtype), *parts], dtype=dtype, casting="unsafe")


def totals(index: Any, weights: Any, count: int) -> Vector:
    """Sum the weights by index."""
    return np.bincount(index, weights, count).astype(np.float64, copy=False)


def distinct(values: Any) -> Indices:
    """The sorted, distinct values; quick on a few sorted runs."""
    ordered = np.sort(values, kind="stable")
    opens = np.ones(len(ordered), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=opens[1:])
    return ordered[opens]


def position(ordered: NDArray[Any], wanted: Any) -> Indices:
    """Where each wanted value stands in a sorted array, or -1."""
    if not len(ordered):
        return np.full(np.shape(wanted), -1)
    places = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return np.where(ordered[places] == wanted, places, -1)


def two_sum(first: Vector, second: Vector) -> tuple[Vector, Vector]:
    """The rounded sum, and exactly what the rounding has lost (Knuth)."""
    total = first + second
    share = total - first
    return total, (first - (total - share)) + (second - share)


def log_sum(log: Vector) -> Any:
    """The logarithm of a sum along the last axis, from those of its terms.

    SciPy's `logsumexp` takes ten times as long on a few terms.
    """
    top = log.max(axis=-1, keepdims=True, initial=-np.inf)
    top[~np.isfinite(top)] = 0
    with np.errstate(divide="ignore"):
        return top[..., 0] + np.log(np.exp(log - top).sum(axis=-1))
