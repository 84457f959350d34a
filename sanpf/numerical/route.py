"""Choosing how the numerical route solves a network."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from descriptors import Settings, costs
from sanpf.errors import NotConverged, TooLarge
from sanpf.model.model import Model
from sanpf.results.solution import Solution

from .advice import advised, refuse_hopeless
from .cuts.law import ChainLaw
from .levels.boundary import BoundaryLaw, repetitions
from .levels.law import MatrixGeometricLaw
from .stationary import StationaryLaw

_QUICK_PHASES = round((costs.LOAD_KERNELS / costs.CUBED_PHASE) ** (1 / 3), -1)
"""States of a block. Up to this, the exact solution takes about as long as loading the kernels."""
_CUBED_PHASES_PER_STATE = costs.within(costs.TRUNCATED_STATE, costs.CUBED_PHASE)
"""The exact solution takes about as long as cuts that reach the cube of its phases over this."""


@advised()
def stationary_law(
    model: Model, settings: Settings, truncate: Any, comm: Any, guess: Solution | None
) -> StationaryLaw:
    """With no cut, where one infinite automaton repeats; else on the descriptor."""
    refuse_hopeless(model, comm)
    if truncate is None and not model.finite:
        for found in repetitions(model):
            if settings.solver != "auto":  # its drift is known now, but the user has chosen
                break
            if found.phases > _QUICK_PHASES:
                budget = found.phases**3 / _CUBED_PHASES_PER_STATE
                with suppress(NotConverged, TooLarge):
                    return ChainLaw(model, settings, None, comm, guess, budget)
            if boundary := BoundaryLaw.of(found, settings):
                return MatrixGeometricLaw(boundary, comm)
    return ChainLaw(model, settings, truncate, comm, guess)
