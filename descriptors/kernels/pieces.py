"""A product on some pieces of the rows. Piece p holds the entries ``bounds[p]:bounds[p + 1]``."""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import kernel
from .packing import WIDTH, PackedBlocks
from .product import PackedRows, locate, multiply_chunk

U = np.uint64


@kernel
def plan(
    start: Any, targets: Any, bounds: Any, before: Any, least: float, listed: Any, after: Any,
    y: Any,
) -> int:  # fmt: skip
    """List the pieces whose mass `before` is at least `least`, and their `targets`; count them.

    The other pieces of y, whose masses are `after`, are cleared.
    """
    for piece in range(len(listed)):
        listed[piece] = before[piece] >= least
    for piece in range(len(listed)):
        if before[piece] >= least:
            for link in range(U(start[piece]), U(start[piece + 1])):
                listed[U(targets[link])] = 1
    count = 0
    for piece in range(len(listed)):
        if listed[piece]:
            listed[count] = piece
            count += 1
        elif after[piece]:
            after[piece] = 0.0
            for at in range(U(bounds[piece]), U(bounds[piece + 1])):
                y[at] = 0.0
    return count


@kernel
def step(
    rows: PackedRows, blocks: PackedBlocks, first: int, stop: int, sources: Any,
    listed: Any, row_of: Any, bounds: Any, masses: Any, scale: float, x: Any, y: Any,
) -> None:  # fmt: skip
    """``y = x + scale * x Q`` on some of the `listed` pieces, whose `masses` it notes."""
    while first < stop:
        row = row_of[listed[first]]
        located, start = locate(rows, U(row), x, x, y, 0, 0, sources), rows.offsets[row]
        while first < stop and row_of[listed[first]] == row:
            piece, mass = listed[first], 0.0
            for at in range(bounds[piece], bounds[piece + 1], WIDTH):
                chunk = (at - start) // WIDTH
                multiply_chunk(rows, blocks, sources, located, row, chunk, 1.0, scale, x, y)
            for entry in range(U(bounds[piece]), U(bounds[piece + 1])):
                mass += y[entry]
            masses[piece] = mass
            first += 1
