"""A search of a layout's graph, state by state, without the explicit matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import kernel

U = np.uint64


@kernel
def visit(
    offsets: Any, edge_start: Any, edge_target: Any, edge_block: Any, entry_start: Any,
    entry_target: Any, seeds: Any, unseen: Any, waiting: Any,
) -> None:  # fmt: skip
    """Clear `unseen` wherever moves lead from the `seeds` through states that are unseen.

    An edge's moves from position i are the entries of line ``edge_block[edge] + i``. `waiting`
    has room for the row and position of every state.
    """
    count = 0
    for row in range(len(offsets) - 1):
        for position in range(offsets[row + 1] - offsets[row]):
            if seeds[offsets[row] + position]:
                waiting[count, 0], waiting[count, 1] = row, position
                count += 1
    while count:
        count -= 1
        own, place = U(waiting[count, 0]), U(waiting[count, 1])
        for edge in range(U(edge_start[own]), U(edge_start[own + U(1)])):
            other, line = U(edge_target[edge]), U(edge_block[edge]) + place
            for entry in range(U(entry_start[line]), U(entry_start[line + U(1)])):
                state = U(offsets[other] + entry_target[entry])
                if unseen[state]:
                    unseen[state] = False
                    waiting[count, 0], waiting[count, 1] = other, entry_target[entry]
                    count += 1
