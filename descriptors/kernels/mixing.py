"""The two passes of an Anderson step, and the distance between two iterations' laws.

Past differences are kept in single precision: they only steer the next step, so their rounding
does not limit the answer. A slot is filled in two halves: `advance` leaves the step's residual f
and its correction there, and `absorb` turns them into differences once the next f is known.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import kernel

U = np.uint64
PIECE = 1024
"""Entries. The buffer and a piece of each vector then stay in the first-level cache."""
_SCALE = 2.0**50
"""A factor that lifts small probabilities into the middle of single precision's range."""
CHANGE, MASS, STEP, RESPONSE, SQUARE, FIRST_PRODUCT = range(6)


@kernel
def absorb(
    first: int, stop: int, x: Any, image: Any, weights: Any,
    images: Any, residuals: Any, slot: int, count: int, buffer: Any, sums: Any,
) -> None:  # fmt: skip
    """Complete a slot, and add to `sums` the norms, then three products for each slot."""
    weighted = len(weights) > 0
    new_image, new_residual = images[max(slot, 0)], residuals[max(slot, 0)]
    for start in range(first, stop, PIECE):
        at, length = U(start), U(min(PIECE, stop - start))
        change = mass = step = response = square = 0.0
        for i in range(length):
            scale = _SCALE * weights[at + i] if weighted else _SCALE
            buffer[i] = scale * (image[at + i] - x[at + i])
            change += abs(buffer[i])
            square += buffer[i] * buffer[i]
            mass += image[at + i]
        if slot >= 0:
            for i in range(length):
                step += abs(np.float64(new_image[at + i]) + new_residual[at + i])
                new_image[at + i] += buffer[i]
                new_residual[at + i] = buffer[i] - new_residual[at + i]
                response += abs(np.float64(new_residual[at + i]))
        sums[CHANGE] += change / _SCALE
        sums[MASS] += mass
        sums[SQUARE] += square
        sums[STEP] += step
        sums[RESPONSE] += response
        for other in range(count):
            old, old_image = residuals[other], images[other]
            with_new = with_residual = along = 0.0
            for i in range(length):
                value = np.float64(old[at + i])
                with_new += value * new_residual[at + i]
                with_residual += value * buffer[i]
                along += np.float64(old_image[at + i]) * buffer[i]
            sums[FIRST_PRODUCT + 3 * other] += with_new
            sums[FIRST_PRODUCT + 3 * other + 1] += with_residual
            sums[FIRST_PRODUCT + 3 * other + 2] += along


@kernel
def distance(first: Any, scale: float, second: Any) -> float:
    """The L1 distance from ``scale * first`` to the second vector."""
    total = 0.0
    for i in range(U(len(first))):
        total += abs(scale * first[i] - second[i])
    return total


@kernel
def advance(
    first: int, stop: int, x: Any, image: Any, weights: Any,
    images: Any, residuals: Any, slot: int, mix: Any, buffer: Any, floor: float,
) -> None:  # fmt: skip
    """Move x to its image less the mix of past images, keeping it positive; start a slot."""
    weighted = len(weights) > 0
    new_image, new_residual = images[slot], residuals[slot]
    for start in range(first, stop, PIECE):
        at, length = U(start), U(min(PIECE, stop - start))
        for i in range(length):
            buffer[i] = 0.0
        for other in range(len(mix)):
            old, share = images[other], mix[other] / _SCALE
            for i in range(length):
                buffer[i] += share * old[at + i]
        if weighted:
            for i in range(length):
                buffer[i] /= weights[at + i]
        for i in range(length):
            plain = image[at + i]
            buffer[i] = max(plain - buffer[i], 0.1 * plain, floor)
        for i in range(length):
            scale = _SCALE * weights[at + i] if weighted else _SCALE
            new_residual[at + i] = scale * (image[at + i] - x[at + i])
            new_image[at + i] = scale * (buffer[i] - image[at + i])
        for i in range(length):
            x[at + i] = buffer[i]
