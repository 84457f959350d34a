"""What the basic operations cost, in seconds on one core of an ordinary machine.

The figures only choose among methods and set their budgets. Work is counted, never timed, so a
model takes the same route on every machine.
"""

from __future__ import annotations

import math

START = 0.75
"""Starting Python and importing the libraries."""
LOAD_KERNELS = 0.8
"""Importing numba and loading the compiled kernels. Less work than this is done without them."""
LAST_RESORT = 80.0
"""The most that a direct method may take after the iterations have failed."""

CALL = 1.5e-5
"""Python's overhead for one product."""
FLOP = 4e-11
"""One floating-point operation of a dense product or of a blocked elimination."""
SPARSE_ENTRY = 2e-9
"""One entry of a sparse product, or of a sparse triangular solve."""
KERNEL_TRANSITION = 6e-10
"""One transition of a compiled product."""
ARRAY_ENTRY = 5e-8
"""One entry of an array that NumPy builds or reduces in several passes."""
SEARCHED_TRANSITION = 8e-7
"""One transition of a graph search on the explicit matrix, with building that matrix."""
TERM = 2e-4
"""Reading one term of a model."""
PIVOT = 1e-4
"""The NumPy calls that eliminate one state of a chain."""

SOLVED_STATE = 2e-6
"""One state of a stationary solve, on the easiest chains."""
MULTILEVEL_STATE = 8e-6
"""One state of a stationary solve that needs the multilevel method."""
PANEL_STATE = 1.6e-5
"""One state of a narrow band, in state reduction without the kernels."""
TRUNCATED_STATE = 3e-5
"""One state of an infinite chain's last truncation, with the smaller ones before it."""
KRYLOV_STATE = 1.2e-7
"""One state of a GMRES step on Gauss-Seidel sweeps."""
CUBED_PHASE = 3.75e-9
"""The matrix-geometric method takes this times the cube of its number of phases."""

_FACTOR_ENTRY = 7e-8
"""Finding one entry of thin sparse LU factors."""
_FACTOR_COLUMN = 3e-8
"""One column of a solve with those factors, and that state's part in the error bound."""


def within(seconds: float, each: float) -> int:
    """How many operations, of `each` seconds, fit into this time."""
    return round(seconds / each)


QUICK_FLOPS = within(LOAD_KERNELS, FLOP)
"""Floating-point operations of a direct method that is tried before any iteration."""
LAST_RESORT_FLOPS = within(LAST_RESORT, FLOP)
"""Floating-point operations of one that is tried after them."""


def solve_seconds(states: float) -> float:
    """A rough time of a stationary solve on so many states. A hard chain takes several times it."""
    return min(PANEL_STATE * states, LOAD_KERNELS + SOLVED_STATE * states)


def product_seconds(transitions: int) -> float:
    """One of many products with a generator, by the sparse matrix or by the kernels."""
    return CALL + min(SPARSE_ENTRY * transitions, CALL + KERNEL_TRANSITION * transitions)


def dense_product_seconds(states: int) -> float:
    """The product of two dense square matrices."""
    return CALL + 2 * states**3 * FLOP


def factor_entries(states: int, width: float) -> float:
    """Entries of the LU factors of a matrix whose band can be brought to this mean width.

    They fill the band, or if that is less, what nested dissection of a grid would. The weights
    are fitted to grids of one to eleven dimensions.
    """
    return 4 * states + min(1.3 * states * width, 12 * (states * math.log2(width + 1) + width**2))


def factorisation_seconds(entries: float, width: float) -> float:
    """Finding LU factors with so many entries."""
    return 40 * CALL + entries * (_FACTOR_ENTRY + 5 * FLOP * width)


def substitution_seconds(states: int, entries: float) -> float:
    """Solving with those factors, and using the result."""
    return 4 * CALL + states * _FACTOR_COLUMN + entries * SPARSE_ENTRY
