"""Direct solvers on the explicit matrix."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array

from descriptors import costs
from descriptors.arrays import Vector
from descriptors.errors import TooLarge
from descriptors.factors import factorise
from descriptors.graphs import times_without_cycles
from descriptors.runtime.machine import require_memory

from .dissection import FLOPS_PER_CUBED_CUT, dissected_law, first_cut
from .fronts import without_hubs
from .gth import narrow_band, off_diagonal, stationary
from .run import Run

_FLOPS_PER_STATE = costs.within(costs.MULTILEVEL_STATE, costs.FLOP)
"""Floating-point operations that take as long as multilevel would for each state."""
_FLAT_MOVES = 3
"""Moves from a state, on average. With so few the chain may be a tree, which needs no cut."""

_FILL_GUESS = 40
"""Entries of the factors for each entry of Q, as is typical of a two-dimensional grid."""


def gth(run: Run, max_flops: float = math.inf) -> None:
    """State reduction. It does not iterate, and every entry has a small relative error."""
    _reduce(run, lambda rates: stationary(rates, max_flops))


def planar_gth(run: Run) -> None:
    """State reduction, if the chain is nearly as easy to cut apart as a plane grid."""

    def by_cuts(rates: csr_array) -> Vector:
        rates, flops = off_diagonal(rates) / rates.data.max(), _FLOPS_PER_STATE * run.chain.size
        band = narrow_band(rates, flops)
        if (law := band.stationary(rates.data) if band else dissected_law(rates, flops)) is None:
            raise TooLarge("state reduction found no quick dissection")
        return law

    _reduce(run, by_cuts)


def _reduce(run: Run, method: Callable[[csr_array], Vector]) -> None:
    rates = run.chain.rates()
    law = _without_cycles(rates) if run.chain.restart else None
    run.adopt(method(rates) if law is None else law, error=0.0)
    run.exact = True


def may_be_planar(states: int, length: int) -> bool:
    """Whether a cut across the longest dimension, of this `length`, is small enough to try."""
    return FLOPS_PER_CUBED_CUT * (states / length) ** 3 <= _FLOPS_PER_STATE * states


def has_large_separators(run: Run) -> bool:
    """Whether the chain is like a grid of three or more dimensions, so that no cut is small."""
    layout, size = run.chain.descriptor.layout, run.chain.size
    if layout.transitions <= _FLAT_MOVES * size:
        return False
    return first_cut(without_hubs(layout.rates(), None)[0])[1] > _FLOPS_PER_STATE * size


def _without_cycles(rates: csr_array) -> Vector | None:
    """The law, but for a factor, if every cycle passes through the last state.

    So it is in an epidemic, or in a system without repair.
    """
    exits = rates.sum(axis=1)
    times = times_without_cycles(rates[:-1, :-1], exits[:-1], rates[[-1]].toarray()[0, :-1])
    return None if times is None else np.append(times, 1.0)


def lu(run: Run) -> None:
    """Sparse LU of the balance equations, with the probability of one state fixed.

    Elimination subtracts, and so may cancel. The same factors also compute the chance of ever
    reaching the fixed state, which is 1; by how much they miss that is the error estimate.
    """
    rates = run.chain.rates()
    require_memory(12 * _FILL_GUESS * rates.nnz, "a sparse LU factorisation")
    generator = csc_array(diags_array(rates.sum(axis=1)) - rates)
    fixed = int(np.argmax(run.chain.descriptor.whole(run.law)))
    for _ in range(2):
        others = np.arange(rates.shape[0]) != fixed
        try:
            factors = factorise(generator[others][:, others])
        except RuntimeError:
            raise run.failure("met a pivot that had cancelled to zero") from None
        law = np.ones(len(others))
        law[others] = factors.solve(rates[[fixed]].toarray()[0, others], trans="T")
        error = np.abs(factors.solve(rates[:, [fixed]].toarray()[others, 0]) - 1).max()
        if error <= run.settings.tol and np.isfinite(law.sum()) and law.min() >= 0:
            run.adopt(law, float(error))
            run.exact = True
            return
        fixed = int(np.argmax(np.abs(np.nan_to_num(law))))
    raise run.failure(f"lost accuracy by cancellation (error {error:.1e}); gth cannot")
