"""Choosing solvers for an irreducible chain, changing them on a failure, and the final checks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from descriptors.arrays import Vector
from descriptors.costs import LAST_RESORT_FLOPS, QUICK_FLOPS
from descriptors.descriptor import COMPILE_ABOVE
from descriptors.errors import DescriptorError, InvalidInput, NotConverged, OutOfMemory, TooLarge
from descriptors.progress import announce
from descriptors.settings import FLOOR, MEASURE_MARGIN, Settings

from . import direct, iterative
from .chain import Chain
from .run import Run

Solver = Callable[[Run], None]

SOLVERS: dict[str, Solver] = {
    "aggregation": iterative.aggregation,
    "multilevel": iterative.multilevel,
    "gth": direct.gth,
    "lu": direct.lu,
    "gauss-seidel": iterative.gauss_seidel,
    "bicgstab": iterative.bicgstab,
    "gmres": iterative.gmres,
    "power": iterative.power,
}

_THIN_WIDTH = 48
"""States for each level of the longest dimension. So narrow a band costs about a panel's work."""
_THIN_STATES = 3_000_000
"""States. Beyond this, the explicit matrix and the panels of a band take gigabytes."""
LAST_RESORT_STATES = 2_000_000
"""States. A larger chain that is not thin cannot be reduced within `LAST_RESORT_FLOPS`."""
_PLANAR_MOVES = 8
"""Moves from a state, on average: one to each neighbour in a plane grid, diagonals included."""
_ONE_RANK_STATES = 100
"""States. So few would leave some ranks without a row, and are solved exactly on each."""
_ITERATION_BUDGET = 150
"""Iterations of aggregation. Setting up and running multilevel costs about as much."""
_NEGLIGIBLE = 1e20 * FLOOR
"""Probability. Entries this near the floor are made of it, so they are set to 0."""
_REFINEMENTS = 8
"""Solves. Each one at least halves a rare event's estimate, and most gain ten digits."""


def solve_chain(chain: Chain, settings: Settings, guess: Run | None = None) -> Run:
    """The stationary law, starting from an earlier run's on the same states if one is given."""
    if settings.solver != "auto" and settings.solver not in SOLVERS:
        raise InvalidInput(
            f"there is no solver {settings.solver!r}; choose auto, {', '.join(SOLVERS)}"
        )
    run = Run(chain, settings)
    if chain.size == 1:
        run.solver, run.exact, run.residual = "gth", True, 0.0
        run.adopt(np.ones(1), 0.0)
        return run
    if not run.resume() and guess is not None:
        run.vector, run.amplification = guess.law.copy(), dict(guess.amplification)
    _solve(run)
    return run


def refine(run: Run, watched: Sequence[Vector]) -> bool:
    """Iterate on until each non-negative ``watched · x`` has a small relative error.

    Says whether the law changed. A rare event needs this: its whole probability may be below
    the error of the law.
    """
    descriptor, tol = run.chain.descriptor, run.settings.tol
    if run.exact:
        return False
    peaks = [descriptor.comm.max(weights.max(initial=0)) for weights in watched]
    used: list[float] | None = None
    for _ in range(_REFINEMENTS):
        values = [
            max(descriptor.inner(run.law, weights), _NEGLIGIBLE * peak)
            for weights, peak in zip(watched, peaks, strict=True)
        ]
        if used is None:
            bounds = zip(peaks, values, strict=True)
            if all(run.error * peak <= MEASURE_MARGIN * tol * value for peak, value in bounds):
                return False
        elif all(new >= old / 2 for new, old in zip(values, used, strict=True)):
            return True
        used, run.weights = values, np.ones(descriptor.own_size)
        for weights, value in zip(watched, values, strict=True):
            run.weights += weights / (value or 1.0)
        try:
            _solve(run)
        finally:
            run.weights = None
        if run.exact:
            return True
    raise run.failure("did not converge on the probability of a rare event")


def _solve(run: Run) -> None:
    failures: list[DescriptorError] = []
    for number, (name, solver, budget) in enumerate(_candidates(run)):
        if number < run.failed_solvers:
            continue
        run.solver, run.budget = name, budget
        try:
            _apply(solver, run)
            run.failed_solvers = number
            return
        except (NotConverged, TooLarge) as failure:
            failures.append(failure.with_traceback(None))
            run.exact = False
            descriptor = run.chain.descriptor
            if run.vector is not None and not math.isfinite(descriptor.comm.sum(run.vector.sum())):
                run.vector = None
        except KeyboardInterrupt:
            if run.chain.descriptor.comm.size == 1:
                run.save()
            raise
    reasons = "; ".join(dict.fromkeys(map(str, failures)))
    if all(isinstance(failure, TooLarge) for failure in failures):
        raise OutOfMemory(f"{run.chain.size:,} states are too many: {reasons}")
    best = run.vector
    if best is not None:
        run.save()
        best = best / run.chain.descriptor.comm.sum(best.sum())
    raise NotConverged(f"no trustworthy answer: {reasons}", best, run.history)


def _candidates(run: Run) -> Iterator[tuple[str, Solver, float]]:
    """The solvers to try in turn, each with its budget of iterations."""
    if run.settings.solver != "auto":
        yield run.settings.solver, SOLVERS[run.settings.solver], math.inf
        return
    descriptor, size = run.chain.descriptor, run.chain.size
    if descriptor.comm.size > 1:
        if size <= _ONE_RANK_STATES:
            yield "gth", direct.gth, math.inf
        yield "aggregation", iterative.aggregation, math.inf
        if size <= COMPILE_ABOVE:
            yield "gth", direct.gth, math.inf
        return
    length = _longest_dimension(run) if size <= _THIN_STATES else 1
    thin = size <= min(_THIN_STATES, _THIN_WIDTH * length)
    planar = COMPILE_ABOVE < size <= LAST_RESORT_STATES and direct.may_be_planar(size, length)
    planar &= descriptor.layout.transitions <= _PLANAR_MOVES * size
    # One long dimension may hold many variables, so there the graph must decide.
    if size > COMPILE_ABOVE and (thin or planar) and len(descriptor.rows) == 1:
        with suppress(TooLarge):
            thin, planar = (False, False) if direct.has_large_separators(run) else (thin, planar)
    if size <= COMPILE_ABOVE or thin:
        yield "gth", partial(direct.gth, max_flops=QUICK_FLOPS), math.inf
    # With one row, the aggregated chain is the whole chain, and each iteration is costly.
    if planar and len(descriptor.rows) == 1:
        yield "gth", direct.planar_gth, math.inf
    yield "aggregation", iterative.aggregation, _ITERATION_BUDGET
    if planar and len(descriptor.rows) > 1:
        yield "gth", direct.planar_gth, math.inf
    yield "multilevel", iterative.multilevel, 4 * _ITERATION_BUDGET
    if size <= LAST_RESORT_STATES:
        yield "gth", partial(direct.gth, max_flops=LAST_RESORT_FLOPS), math.inf
    yield "aggregation", iterative.aggregation, math.inf
    yield "gauss-seidel", iterative.gauss_seidel, math.inf


def _longest_dimension(run: Run) -> int:
    """The most local states that occur in any one dimension."""
    states = run.chain.descriptor.layout.states
    inner = states.grid.coordinates(
        None, np.concatenate(states.sets), range(states.grid.split, len(states.grid.sizes))
    )
    return max(int(np.count_nonzero(np.bincount(c))) for c in (*states.outer.T, *inner.values()))


def _apply(solver: Solver, run: Run) -> None:
    """Run a solver until the residual, computed afresh, is within the tolerance too."""
    descriptor, weights = run.chain.descriptor, run.weights
    try:
        for _ in range(_REFINEMENTS):
            solver(run)
            law = run.law
            law /= descriptor.comm.sum(law.sum())
            if not run.exact:
                law[law < _NEGLIGIBLE] = 0.0
            announce("checking the residual", len(run.history))
            run.residual = run.chain.residual(law)
            if run.residual <= run.settings.tol or run.exact:
                break
            # Rare states that are left quickly count for much of the residual, so weigh by flow.
            flows = descriptor.diagonal()
            flows /= descriptor.inner(law, flows)
            run.weights = flows + (1.0 if weights is None else weights)
    finally:
        run.weights = weights
    if not run.residual <= run.settings.tol:
        raise run.failure(f"left a residual of {run.residual:.1e}")
    if not run.exact:
        run.save()
