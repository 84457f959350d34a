"""Ways to find an h that makes e + Q h nearly constant, and the order in which they are tried.

None has to be right: `poisson` measures what each has achieved, and asks again for what is left.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
from scipy.linalg.blas import daxpy

from descriptors.arrays import Vector
from descriptors.descriptor import COMPILE_ABOVE
from descriptors.errors import NotConverged
from descriptors.progress import announce
from descriptors.runtime.machine import single_threaded_blas
from descriptors.solvers.driver import LAST_RESORT_FLOPS, LAST_RESORT_STATES, QUICK_FLOPS
from descriptors.solvers.run import Run

from .rooted import Rooted

Corrector = Callable[[Vector, float], Vector]
"""From e and a spread, an h with which the entries of e + Q h should be no further apart."""
Precondition = Callable[[Vector, Vector], None]

_FEW_PAIRS = 3
"""Pairs of sweeps after a coarse correction. They outweigh its cost and that of BiCGStab."""
_MANY_PAIRS = 48
"""Pairs of sweeps after a coarse correction, where values must be carried a long way."""
_SWEEPS_PER_LEVEL = 8
"""Sweeps for each state of the longest dimension. So many carry a value along a drifting queue."""
_MOST_GAIN = 1e-12
"""Share of the spread that one correction leaves. Rounding would spoil any further fall."""
_USEFUL_GAIN = 1e-4
"""Share of the spread. An iteration that stalls below it may do as well again from a new start."""
_DIVERGED = 1e12
"""Times the first spread. Rounding would keep an iteration from coming back below that."""
_FIRST_STEPS = 16
"""Half-steps of BiCGStab. Its residual may well rise in so many, so it is not judged before."""
_PATIENCE = 60
"""Steps. Setting up and running the next corrector costs about as much."""
_MOST_STEPS = 1000
"""Steps of the last resort, which is some tens of times a hard solve."""


def correctors(run: Run) -> Iterator[Callable[[], Corrector]]:
    """Makers of the correctors to try in turn. They may raise `TooLarge` or `NotConverged`."""
    size, descriptor = run.chain.size, run.chain.descriptor
    if run.exact or size <= COMPILE_ABOVE:
        yield partial(_reduction, run, LAST_RESORT_FLOPS if run.exact else QUICK_FLOPS)
    from .preconditioners import CorrectedSweeps, Multilevel

    shared = cache(lambda: CorrectedSweeps(run, _FEW_PAIRS))

    def aggregated(pairs: int) -> Precondition:
        shared().pairs = pairs
        return shared()

    carrying = _SWEEPS_PER_LEVEL * max(descriptor.sizes) // (2 * _MANY_PAIRS) + _FIRST_STEPS
    yield lambda: _Iteration(run, aggregated(_FEW_PAIRS), _FIRST_STEPS, _PATIENCE).bicgstab
    yield (
        lambda: (
            _Iteration(run, aggregated(_MANY_PAIRS), min(carrying, _MOST_STEPS), _PATIENCE).plain
        )
    )
    if descriptor.comm.size == 1:
        yield lambda: _Iteration(run, Multilevel(run), _PATIENCE // 2, 2 * _PATIENCE).bicgstab
        if size <= LAST_RESORT_STATES and not run.exact:
            yield partial(_reduction, run, LAST_RESORT_FLOPS)
    yield lambda: _Iteration(run, aggregated(_MANY_PAIRS), _PATIENCE, _MOST_STEPS).bicgstab


def _reduction(run: Run, max_flops: float) -> Corrector:
    descriptor = run.chain.descriptor
    rooted = Rooted(run.chain.rates(), descriptor.whole(run.law), max_flops)
    return lambda e, _: rooted.solve(descriptor.whole(e))[descriptor.own]


class _Iteration:
    """Iterations that see the true residual. Its mean under the run's law is taken out, which makes
    the equations regular even if that law is wrong.

    After its `first` steps, one gives up if at its pace it would need over `patience` more.
    """

    def __init__(self, run: Run, precondition: Precondition, first: int, patience: int) -> None:
        self.descriptor, self.restart, self.law = run.chain.descriptor, run.chain.restart, run.law
        self.precondition, self.first, self.patience = precondition, first, patience

    def plain(self, e: Vector, spread: float) -> Vector:
        """Correct for the residual, again and again.

        A sweep carries a value only a few states against a drift. Until it has reached the rarest
        ones the spread does not fall, and Krylov methods are slower than this.
        """
        return self._solved(e, spread, self._plain_steps)

    def bicgstab(self, e: Vector, spread: float) -> Vector:
        """BiCGStab, preconditioned on the right."""
        return self._solved(e, spread, self._bicgstab_steps)

    @single_threaded_blas()
    def _solved(
        self, e: Vector, spread: float, steps: Callable[[Vector, Vector], Iterator[None]]
    ) -> Vector:
        scale = self.descriptor.spread(e)
        residual, h, left = e / scale, np.zeros(len(e)), [1.0]
        residual -= self.descriptor.inner(self.law, residual)
        goal = max(spread / scale, _MOST_GAIN)
        with np.errstate(all="ignore"):
            for _ in steps(residual, h):
                left.append(self.descriptor.spread(residual))
                if not goal < left[-1] < _DIVERGED or self._is_slow(left, goal):
                    break
        if not left[-1] <= max(goal, _USEFUL_GAIN):
            raise NotConverged("the iteration on the Poisson equation stalled")
        h *= scale
        return h

    def _is_slow(self, left: list[float], goal: float) -> bool:
        count, best = len(left) - 1, min(left)
        announce("solving the Poisson equation", count, math.log(best) / math.log(goal))
        if count < self.first:
            return False
        earlier = min(left[max(count // 4, 1) : count // 2 + 1])
        gained = math.log(earlier / min(left[count // 2 + 1 :]))
        return math.log(left[-1] / goal) * count / 2 > gained * self.patience

    def _plain_steps(self, residual: Vector, h: Vector) -> Iterator[None]:
        step, image = np.zeros(len(h)), np.zeros(len(h))
        while True:
            self._apply(residual, step, image)
            h += step
            residual -= image
            yield

    def _bicgstab_steps(self, residual: Vector, h: Vector) -> Iterator[None]:
        inner, direction = self.descriptor.inner, residual.copy()
        step, image, other = (np.zeros(len(h)) for _ in range(3))
        shadow = np.random.default_rng(self.descriptor.own.start).random(len(h)) - 0.5
        along = np.float64(inner(shadow, residual))
        while True:
            self._apply(direction, step, image)
            alpha = along / inner(shadow, image)
            _add(h, alpha, step)
            _add(residual, -alpha, image)
            yield
            self._apply(residual, step, other)
            omega = np.float64(inner(other, residual)) / inner(other, other)
            _add(h, omega, step)
            _add(residual, -omega, other)
            yield
            before, along = along, np.float64(inner(shadow, residual))
            _add(direction, -omega, image)
            direction *= along / before * alpha / omega
            direction += residual

    def _apply(self, y: Vector, h: Vector, out: Vector) -> None:
        """Precondition y into h, and put what that takes from the residual in `out`."""
        inner = self.descriptor.inner
        self.precondition(y, h)
        h -= inner(self.law, h)
        self.descriptor.column_engine.multiply(h, out, 0.0, -1.0)
        if self.restart:
            _add(out, -inner(self.restart.entry, h), self.restart.leak)
        out -= inner(self.law, out)


def _add(total: Vector, factor: float, vector: Vector) -> None:
    if len(total):
        daxpy(vector, total, a=factor)
