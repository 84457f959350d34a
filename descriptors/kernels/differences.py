"""Passes over the moves that weigh each by the change of a column along it.

They read the blocks as they are, and share nothing with the tiles, so they can check those.
A task is an edge: where its source and its target row start, and its block's span of entries.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import strict_kernel

U = np.uint64


@strict_kernel
def drift(
    tasks: Any, weights: Any, source: Any, target: Any, rate: Any, h: Any, net: Any, size: Any
) -> None:
    """Add qᵢⱼ (hⱼ - hᵢ) to ``net[i]``, and its absolute value to ``size[i]``."""
    for task in range(len(tasks)):
        here, there, weight = U(tasks[task, 0]), U(tasks[task, 1]), weights[task]
        for entry in range(U(tasks[task, 2]), U(tasks[task, 3])):
            state = here + U(source[entry])
            slope = weight * rate[entry] * (h[there + U(target[entry])] - h[state])
            net[state] += slope
            size[state] += abs(slope)


@strict_kernel
def weighted_sums(
    tasks: Any, source: Any, target: Any, rate: Any, x: Any, h: Any, rest: Any, net: Any, size: Any
) -> None:
    """For each task, Σ xᵢ bᵢⱼ (gⱼ - gᵢ) with g = h + rest, and the sum of the absolute values."""
    for task in range(len(tasks)):
        here, there, total, whole = U(tasks[task, 0]), U(tasks[task, 1]), 0.0, 0.0
        for entry in range(U(tasks[task, 2]), U(tasks[task, 3])):
            old, new = here + U(source[entry]), there + U(target[entry])
            gain = x[old] * rate[entry] * ((h[new] - h[old]) + (rest[new] - rest[old]))
            total += gain
            whole += abs(gain)
        net[task], size[task] = total, whole
