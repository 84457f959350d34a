"""A value with its error."""

from __future__ import annotations

from typing import NamedTuple


class Estimate(NamedTuple):
    """A value and its absolute error; after a simulation, the half-width of a 95% interval."""

    value: float
    error: float
