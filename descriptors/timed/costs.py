"""Rough times of the ways to a horizon. They only choose among them, and read no clock."""

from __future__ import annotations

import math

from descriptors.descriptor import Descriptor

_PER_CALL = 1.5e-5
"""Seconds, measured: Python's overhead for one product."""
_PER_ENTRY = 2e-9
"""Seconds, measured: one entry of a sparse product, or of a sparse triangular solve."""
_PER_STATE = 3e-8
"""Seconds, measured: one column of a sparse solve, and that state's part in the error bound."""
_PER_MOVE = 6e-10
"""Seconds, measured: one transition of a compiled product."""
_PER_FLOP = 4e-11
"""Seconds, measured: one operation of a dense product on one thread."""
_PER_FILL = 7e-8
"""Seconds, measured: finding one entry of thin sparse factors."""


def step(descriptor: Descriptor) -> float:
    """Seconds for one of many steps of uniformisation, by the sparse matrix or the kernels."""
    moves = descriptor.layout.transitions
    return _PER_CALL + min(_PER_ENTRY * moves, _PER_CALL + _PER_MOVE * moves)


def dense_product(states: int) -> float:
    """Seconds for the product of two dense matrices."""
    return _PER_CALL + 2 * states**3 * _PER_FLOP


def fill(states: int, width: float) -> float:
    """Entries of the LU factors of a matrix whose band can be brought to this mean width.

    They fill the band, or if that is less, what nested dissection of a grid would. The weights
    are fitted to grids of one to eleven dimensions.
    """
    return 4 * states + min(1.3 * states * width, 12 * (states * math.log2(width + 1) + width**2))


def factorisation(entries: float, width: float) -> float:
    """Seconds to find LU factors with so many entries."""
    return 40 * _PER_CALL + entries * (_PER_FILL + 5 * _PER_FLOP * width)


def solve(states: int, entries: float) -> float:
    """Seconds to solve with those factors, and to use the result."""
    return 4 * _PER_CALL + states * _PER_STATE + entries * _PER_ENTRY
