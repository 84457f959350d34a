"""Iterative solvers. Each is a map for `iteration.iterate`, which holds the stopping rule."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import linalg

from descriptors.arrays import Vector
from descriptors.errors import NotConverged, OutOfMemory
from descriptors.runtime.machine import require_memory
from descriptors.settings import CLEAR_OF_FLOOR, FLOOR

from .chain import DAMPED, SMOOTHING, Map
from .iteration import STALL_WINDOW, affordable_depth, iterate
from .run import Run
from .safeguards import confirm, dispersed_start, refuse_weak_coupling

_DEPTH = 5
"""Past iterates in Anderson's mix. Each costs a vector of memory, and more gain little."""
_VECTORS = 4
"""Vectors: the law, its image, one between two sweeps, and the second start."""
_SWEEPS_ALONE = 100
"""Iterations of sweeps. They cost about as much as aggregating a single row until it converges."""

_LAZINESS = 0.9
"""Share of the longest step that keeps P non-negative. The rest is a self-loop, against periods."""
_KRYLOV_STEPS = 20
"""Steps between restarts. GMRES keeps a vector for each, and 20 is SciPy's own default."""
_MULTILEVEL_BYTES_PER_MOVE = 90
"""Bytes. The explicit matrix, its flows, and all the coarser levels, at their peak."""
_CONVERGED_RATIO = 1.05
"""The largest factor by which a cycle moves any state. A well that still fills grows faster."""
_MOST_ENTRYWISE_CYCLES = 120
"""Cycles. A well fills within a few, but the far tails of a spiralling flow take many dozens."""


def aggregation(run: Run) -> None:
    """Gauss-Seidel sweeps and aggregation along the automata, under Anderson acceleration."""
    chain = run.chain
    depth = affordable_depth(run, _DEPTH, _VECTORS)
    refuse_weak_coupling(run)
    # One row is its own aggregated chain, which is costly to group, so sweeps are tried alone.
    if len(chain.descriptor.layout.states.rows) == 1:
        before = run.law.copy(), run.error, dict(run.amplification)
        with suppress(NotConverged):
            if iterate(run, chain.sweeps(2 * SMOOTHING), depth, most_remaining=_SWEEPS_ALONE):
                return confirm(run)
        run.vector, run.error, run.amplification = before
    if not run.error <= run.settings.tol:
        chain.first_guess(run.law)
    step = partial(iterate, run, aggregating=True)
    if not chain.aggregation.can_add_pairs:
        step(chain.smoothed_aggregation(), depth)
    elif not step(
        chain.smoothed_aggregation(chain.sweep_divisor),
        depth,
        most_remaining=STALL_WINDOW * chain.sweep_divisor,
    ):
        with suppress(OutOfMemory):
            chain.aggregation.add_pairs(run.law)
        depth = affordable_depth(run, depth, _VECTORS - 1)
        step(chain.smoothed_aggregation(), depth)
    confirm(run)


def multilevel(run: Run) -> None:
    """Multilevel aggregation on the explicit matrix, under Anderson acceleration."""
    from .multilevel import Level

    chain = run.chain
    _refuse_ranks(run)
    moves = chain.descriptor.layout.transitions
    require_memory(_MULTILEVEL_BYTES_PER_MOVE * moves + 100 * chain.size, "the multilevel solver")
    top = Level.of(chain.rates())

    def apply(x: Vector, out: Vector, overcorrect: bool = True) -> None:
        law = np.maximum(x, FLOOR)
        if chain.restart:
            law = np.append(law, law @ chain.restart.leak / chain.descriptor.layout.fastest_exit)
        top.cycle(law, overcorrect)
        np.divide(law[: chain.size], law[: chain.size].sum(), out=out)

    # Over-correction suits long queues but overshoots between wells, and so can acceleration.
    # In steep tails it keeps the rarest states oscillating.
    plain = partial(apply, overcorrect=False)
    if not run.confirmed:
        run.vector = dispersed_start(run).law
        _converge_entrywise(run, plain, top.regroup)
        run.confirmed = True
    for cycle, depth in ((apply, _DEPTH), (plain, _DEPTH), (plain, 0)):
        # Each trial ends before a stall would be declared, so that the next gets its turn.
        if iterate(run, cycle, depth, limit=STALL_WINDOW - 1):
            return
        top.regroup()
        _converge_entrywise(run, plain, lambda: None)
    iterate(run, apply, _DEPTH)


def _converge_entrywise(run: Run, apply: Map, regroup: Callable[[], None]) -> None:
    """Cycle until even the rarest states have nearly their final probability.

    A well that holds next to nothing yet shows only in them, and not in the L1 change.
    """
    law, image = run.law, np.empty(run.chain.size)
    for cycle in range(_MOST_ENTRYWISE_CYCLES):
        if cycle & (cycle - 1) == 0 and cycle != 1:
            regroup()
        apply(law, image)
        seen = np.minimum(law, image) > CLEAR_OF_FLOOR
        moved = np.abs(np.log(image[seen] / law[seen])).max()
        law[:] = image
        run.report(max(float(moved), 1.0))
        if cycle >= 2 and moved < np.log(_CONVERGED_RATIO):
            return
    raise run.failure("did not converge in the rarest states, which may hold a well")


def power(run: Run) -> None:
    """The power method on the uniformised chain, which is made aperiodic."""
    scale = _LAZINESS / run.chain.descriptor.layout.fastest_exit
    _plain(run, lambda x, out: run.chain.multiply(x, out, 1.0, scale))


def gauss_seidel(run: Run) -> None:
    """Gauss-Seidel sweeps there and back, under-relaxed (SOR) so that they cannot oscillate."""
    _plain(run, run.chain.sweeps(DAMPED))


def bicgstab(run: Run) -> None:
    """Restarted BiCGStab, preconditioned by Gauss-Seidel sweeps on the descriptor."""
    _krylov(run, linalg.bicgstab, vectors=12, maxiter=_KRYLOV_STEPS)


def gmres(run: Run) -> None:
    """Restarted GMRES, preconditioned by Gauss-Seidel sweeps on the descriptor."""
    _krylov(run, linalg.gmres, vectors=_KRYLOV_STEPS + 8, restart=_KRYLOV_STEPS, maxiter=1)


def _krylov(run: Run, method: Callable[..., Any], vectors: int, **options: int) -> None:
    _refuse_ranks(run)
    sweeps = run.chain.sweeps(DAMPED)

    def change(x: Vector) -> Vector:
        image = np.zeros(len(x))
        sweeps(np.ascontiguousarray(x, dtype=np.float64), image)
        return np.subtract(image, x, out=image)

    operator = linalg.LinearOperator((run.chain.size,) * 2, matvec=change, dtype=np.float64)

    def apply(x: Vector, out: Vector) -> None:
        # Solving for a correction keeps the right-hand side from being zero.
        missing = -change(x)
        if size := np.abs(missing).max():
            with np.errstate(all="ignore"):
                correction, _ = method(
                    operator, missing / size, rtol=1e-4, atol=1e-17 / size, **options
                )
            if np.isfinite(correction).all():
                x = np.maximum(x + size * correction, 0.1 * x)
        sweeps(x, out)
        out /= out.sum()

    _plain(run, apply, vectors)


def _plain(run: Run, apply: Map, vectors: int = _VECTORS) -> None:
    affordable_depth(run, 0, vectors)
    refuse_weak_coupling(run)
    iterate(run, apply, depth=0)
    confirm(run)


def _refuse_ranks(run: Run) -> None:
    if run.chain.descriptor.comm.size > 1:
        raise run.failure("needs whole vectors, so it does not run on several ranks")
