"""What a caller can set for a solve, and what a solve reports as it goes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from .errors import NotConverged
from .runtime.checkpoint import Checkpoint

SMALLEST_TOL = 1e-14
"""Relative. A residual is itself rounded to some tens of units in the last place."""
TRAIN_TOL = 1e-6
"""Relative, for each answer of a tensor train. Each further digit costs several times the work."""
MEASURE_MARGIN = 10
"""A measure is refined unless its relative error is known to be within this many `tol`."""
PROMISED = 100
"""Times `tol`: the relative error that an answer may have, which is 1e-8 by default."""
OVERLOADED = 1 - 1e-14
"""A load. Nearer 1 than this, rounding cannot tell it from 1."""

FLOOR = 1e-200
"""Probability. Iterations keep every entry above it, so that ratios and their products fit."""

CLEAR_OF_FLOOR = FLOOR**0.75
"""Entries above this are not disturbed by the floor."""


class Step(NamedTuple):
    """One report of a solver: its estimate of the error, and the share of its work that is done."""

    solver: str
    iteration: int
    error: float
    done: float


@dataclass(frozen=True)
class Settings:
    """How to solve.

    Attributes
    ----------
    solver
        A key of `descriptors.SOLVERS`, or ``"auto"``.
    tol
        The bound on the residual and on the estimated error.
    max_iterations
        The most iterations that one iterative solver may take.
    progress
        Called with each `Step`.
    checkpoint
        Where to save the work, and to resume it from.
    """

    solver: str = "auto"
    tol: float = 1e-10
    max_iterations: int = 100_000
    progress: Callable[[Step], None] | None = None
    checkpoint: Checkpoint | None = None

    def __post_init__(self) -> None:
        if not self.tol >= SMALLEST_TOL:
            raise NotConverged(
                f"a tolerance of {self.tol:g} is beyond double precision; "
                f"ask for {SMALLEST_TOL:g} or more"
            )
