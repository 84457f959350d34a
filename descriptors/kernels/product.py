"""The fused passes. Each chunk of an output row is summed in registers, and written once.

A tile may read a little past its source row, and gives those lanes the weight 0. So every entry
of a vector that is read must be finite, and a sweep also reads its output.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .jit import inline, kernel
from .packing import LEVEL, WIDTH, PackedBlocks
from .simd import (
    add,
    following,
    likely,
    load,
    load_some,
    multiply_add,
    over,
    prefetch,
    splat,
    store,
    store_some,
    times,
)

REMOTE = -1
"""Marks an edge whose source row another process holds."""
# Unsigned indices spare the test for negative ones.
U = np.uint64

EDGE = np.dtype(
    [("weight", "f8"), ("offset", "i8"), ("chunk", "i8"), ("row", "i4"), ("length", "u4")]
)
"""An edge from `row` (or `REMOTE`), which starts at `offset`. `chunk` is its block's first."""


class PackedRows(NamedTuple):
    """The edges into each of one process's rows: those of the identity first, its own last."""

    offsets: Any
    edge_start: Any
    block_edge_start: Any
    edges: Any
    row_exit: Any
    exit_start: Any
    inner_exit: Any


SOURCE = np.dtype(
    [(name, "i8") for name in ("address", "chunk", "low", "high")] + [("weight", "f8")]
)
"""An edge into the row at hand. Its source row is at `address`, in a vector that reaches from
`low` to `high` entries beyond that."""
_AHEAD = 4 * WIDTH
"""Entries. A row has more sources than the processor can follow, so they are fetched this early."""


@inline
def _lanes(count: int) -> int:
    return (1 << max(min(count, WIDTH), 0)) - 1


@inline
def _get(vector: Any, at: int) -> Any:
    if likely(at + WIDTH <= len(vector)):
        return load(vector.ctypes.data, at)
    return load_some(vector.ctypes.data, at, _lanes(len(vector) - at))


@inline
def _put(vector: Any, at: int, end: int, lanes: Any) -> None:
    if likely(at + WIDTH <= end):
        store(vector.ctypes.data, at, lanes)
    else:
        store_some(vector.ctypes.data, at, _lanes(end - at), lanes)


@inline
def _read(source: Any, address: int, at: int, inside: bool) -> Any:
    if likely(inside) or source.low <= at <= source.high - WIDTH:
        return load(address, at)
    return load_some(address, at, _lanes(source.high - at) & ~_lanes(source.low - at))


@inline
def _inflow(blocks: PackedBlocks, sources: Any, located: Any, chunk: int, ahead: int) -> Any:
    """What flows into a chunk."""
    plain, count, inside = located
    total, edge, at = splat(0.0), U(0), chunk * WIDTH
    while edge < plain:
        source = sources[edge]
        prefetch(source.address, at + ahead)
        total = multiply_add(splat(source.weight), _read(source, source.address, at, inside), total)
        edge = following(edge)
    profiles = blocks.profiles.ctypes.data
    while edge < count:
        source = sources[edge]
        place, address = U(source.chunk + chunk), source.address
        number, stop = U(blocks.start[place]), U(blocks.start[place + U(1)])
        if number < stop:
            prefetch(address, blocks.tiles[number].source + ahead)
            # The processor fetches tiles early only if they too are read in one direction.
            if ahead < 0:
                number, stop = stop - U(1), number - U(1)
            part = splat(0.0)
            while number != stop:
                tile = blocks.tiles[number]
                weights = splat(tile.weight)
                if tile.profile != LEVEL:
                    weights = times(weights, load(profiles, tile.profile))
                part = multiply_add(weights, _read(source, address, tile.source, inside), part)
                number = following(number - U(2 * (ahead < 0)))
            total = multiply_add(splat(source.weight), part, total)
        edge = following(edge)
    return total


@inline
def locate(
    rows: PackedRows, row: int, x: Any, remote: Any, y: Any, done_from: int, done_to: int,
    sources: Any,
) -> tuple[Any, Any, bool]:  # fmt: skip
    """Note where each source row is read: in y if it is done, else in x or in `remote`.

    Give the numbers of plain edges and of all, and whether no tile can leave its vector.
    """
    first, number, inside = U(rows.edge_start[row]), U(0), True
    count = U(rows.edge_start[row + U(1)]) - first
    while number < count:
        edge, source = rows.edges[first + number], sources[number]
        vector = y.ctypes.data if done_from <= edge.row < done_to else x.ctypes.data
        vector = remote.ctypes.data if edge.row == REMOTE else vector
        source.address, source.chunk = vector + U(8 * edge.offset), edge.chunk
        source.weight, source.low = edge.weight, -edge.offset
        source.high = (len(remote) if edge.row == REMOTE else len(x)) - edge.offset
        inside &= (edge.offset >= WIDTH) & (source.high >= edge.length + WIDTH)
        number = following(number)
    return U(rows.block_edge_start[row]) - first, count, inside


@inline
def _exit_rates(rows: PackedRows, row: int, chunk: int) -> Any:
    inner = load(rows.inner_exit.ctypes.data, rows.exit_start[row] + chunk * WIDTH)
    return add(splat(rows.row_exit[row]), inner)


@inline
def multiply_chunk(
    rows: PackedRows, blocks: PackedBlocks, sources: Any, located: Any, number: int, chunk: int,
    shift: float, scale: float, x: Any, y: Any,
) -> None:  # fmt: skip
    """``y = shift * x + scale * x Q`` on one chunk of the row that was `located`."""
    row = U(number)
    at, end = rows.offsets[row] + chunk * WIDTH, rows.offsets[row + U(1)]
    inflow = _inflow(blocks, sources, located, chunk, _AHEAD)
    staying = multiply_add(splat(-scale), _exit_rates(rows, row, chunk), splat(shift))
    _put(y, at, end, multiply_add(splat(scale), inflow, times(staying, _get(x, at))))


@kernel
def multiply(
    rows: PackedRows, blocks: PackedBlocks, first: int, stop: int, sources: Any,
    part: int, parts: int, shift: float, scale: float, x: Any, remote: Any, y: Any,
) -> None:  # fmt: skip
    """``y = shift * x + scale * x Q`` on one of some equal `parts` of each of some rows."""
    for number in range(first, stop):
        row, start, end = U(number), rows.offsets[number], rows.offsets[number + 1]
        located = locate(rows, row, x, remote, y, 0, 0, sources)
        chunks = (end - start + WIDTH - 1) // WIDTH
        for chunk in range(chunks * part // parts, chunks * (part + 1) // parts):
            multiply_chunk(rows, blocks, sources, located, number, chunk, shift, scale, x, y)


@kernel
def sweep(
    rows: PackedRows, blocks: PackedBlocks, first: int, stop: int, sources: Any,
    backward: bool, relaxation: float, restart: float, entry: Any,
    x: Any, remote: Any, y: Any,
) -> None:  # fmt: skip
    """SOR by chunks, from x into y, on some rows; ``restart * entry`` also flows in."""
    for step in range(stop - first):
        number = stop - 1 - step if backward else first + step
        row, start, end = U(number), rows.offsets[number], rows.offsets[number + 1]
        done_from, done_to = (number, stop) if backward else (first, number + 1)
        located = locate(rows, row, x, remote, y, done_from, done_to, sources)
        for at in range(start, end, WIDTH):
            _put(y, at, end, _get(x, at))
        chunks = (end - start + WIDTH - 1) // WIDTH
        for count in range(chunks):
            chunk = chunks - 1 - count if backward else count
            at = start + chunk * WIDTH
            inflow = _inflow(blocks, sources, located, chunk, -_AHEAD if backward else _AHEAD)
            in_next_row = at + (start - end if backward else end - start)
            prefetch(x.ctypes.data, in_next_row)
            prefetch(y.ctypes.data, in_next_row)
            if restart:
                inflow = multiply_add(splat(restart), _get(entry, at), inflow)
            holding = over(splat(relaxation), _exit_rates(rows, row, chunk))
            kept = times(splat(1.0 - relaxation), _get(x, at))
            _put(y, at, end, multiply_add(inflow, holding, kept))
