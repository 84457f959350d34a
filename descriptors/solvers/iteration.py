"""Iterating a map G whose fixed point is the stationary law, with Anderson acceleration.

Stopping rule. The change f = G(x) - x understates the error by the factor 1 / (1 - λ) of the
slowest mode. Consecutive iterates measure such a factor, as ‖Δx‖₁ / ‖Δf‖₁. The error estimate is
‖f‖₁ times the largest factor seen while ‖f‖₁ fell by its last `_DECADES` powers of ten. Until
enough iterates have been seen, a cautious factor is assumed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from descriptors.anderson import mixture
from descriptors.arrays import Vector
from descriptors.errors import OutOfMemory
from descriptors.runtime.machine import available_memory, format_bytes
from descriptors.settings import FLOOR

from .chain import Map
from .run import Run

_DECADES = 4
"""Powers of ten. Over so long a fall, the slowest mode has shown itself."""
_ASSUMED_AMPLIFICATION = 1e4
"""Error over change. It is assumed until measured, and covers modes as slow as 1 - 1e-4."""
_LEAST_AMPLIFICATION = 4.0
"""Error over change. A margin for chains whose iterates show no slow mode at all."""
_ENOUGH_ITERATES = 8
"""Iterates. Anderson's history has been filled and turned over once by then."""
_ROUNDING = 1e-16
"""Relative L1 change: the unit roundoff, below which a change is noise."""
_FASTEST_FALL = 10
"""A factor for each iterate. An estimate that falls faster has yet to meet the next mode."""
_NEARLY_LINEAR = 1e-5
"""Relative L1 change. Below it the mix is trusted, since a slow mode may point any way."""
_STATES_PER_THREAD = 100_000
"""States. A pass over fewer is done before another thread wakes."""
STALL_WINDOW = 30
"""Iterations. Over fewer, Anderson's uneven progress looks like a stall."""


def affordable_depth(run: Run, wanted: int, vectors: int) -> int:
    """How many past iterates, up to `wanted`, fit beside the solver's own `vectors`."""
    descriptor = run.chain.descriptor
    size = 8 * max(descriptor.own_size, 1) * descriptor.comm.neighbours
    # All processes must come to one decision, so they go by the one with the least room.
    room, size = min(descriptor.comm.gather((available_memory() / size, size)))
    if room < vectors + 1:
        raise OutOfMemory(
            f"the {run.solver} solver would need {format_bytes((vectors + 1) * size)}, "
            f"but {format_bytes(room * size)} is available"
        )
    return int(max(min(0.9 * room - vectors, wanted), 0))


def iterate(
    run: Run,
    apply: Map,
    depth: int,
    limit: int | None = None,
    is_done: Callable[[Vector, float], bool] | None = None,
    aggregating: bool = False,
    most_remaining: int = 0,
) -> bool:
    """Iterate until the error estimate is within the tolerance, or `limit` times; say which.

    `depth` past iterates are mixed into each step. Raises `NotConverged` on a breakdown or stall.
    ``is_done(image, change)``, if given, replaces the stopping rule. It stops early if, at its rate
    of convergence, it would need over `most_remaining` more iterations.

    An `aggregating` map is not linear, and nearly keeps a law in which one well is empty. Plain
    steps lead away from that law, but Anderson's would converge to it, and so are reversed.
    """
    x, mixer = run.law, _Anderson(run, depth)
    np.maximum(x, FLOOR, out=x)
    image = np.zeros(len(x))
    changes: list[float] = []
    factors: list[float] = []
    inherited = run.amplification.get(run.solver, _ASSUMED_AMPLIFICATION)
    error, most = 0.0, run.settings.max_iterations
    for count in range(1, min(limit or most, most) + 1):
        apply(x, image)
        change, factor = mixer.absorb(x, image)
        if not math.isfinite(change):
            raise run.failure("broke down: an iterate is not finite")
        changes.append(max(change, _ROUNDING))
        factors.append(factor if change > 100 * _ROUNDING else 0.0)
        amplification = _amplification(changes, factors, inherited)
        if count >= _ENOUGH_ITERATES:
            run.amplification[run.solver] = amplification
        # A sudden fall may have uncovered a slower mode, which only the next iterate will show.
        error = max(
            amplification * changes[-1],
            min(error / _FASTEST_FALL, _ASSUMED_AMPLIFICATION * changes[-1]),
        )
        done = is_done(image, change) if is_done else error <= run.settings.tol
        if done:
            np.maximum(image, FLOOR, out=x)
        else:
            mixer.advance(x, image, safeguarded=aggregating and change > _NEARLY_LINEAR)
        run.report(error)
        if done:
            return True
        if most_remaining and _is_slow(changes, error / run.settings.tol, most_remaining):
            return False
        if not is_done:
            _check_convergence_rate(run, changes, error)
    if limit is None or limit > most:
        raise run.failure(f"reached an error of {run.error:.1e} in {len(changes)} iterations")
    return False


def _amplification(changes: list[float], factors: list[float], inherited: float) -> float:
    largest, ceiling = _LEAST_AMPLIFICATION, changes[-1] * 10**_DECADES
    for change, factor in zip(changes[:-400:-1], factors[:-400:-1], strict=True):
        largest = max(largest, factor)
        if change > ceiling:
            break
    return largest if len(changes) >= _ENOUGH_ITERATES else max(largest, inherited)


def _is_slow(changes: list[float], to_gain: float, allowed: int) -> bool:
    """Whether, at the latest rate of convergence, it needs more iterates than are `allowed`."""
    if len(changes) < _ENOUGH_ITERATES:
        return False
    few = _ENOUGH_ITERATES // 2
    gained = math.log(min(changes[:-few]) / min(changes[-few:]))
    return gained * allowed < few * math.log(to_gain)


def _check_convergence_rate(run: Run, changes: list[float], error: float) -> None:
    """Give up if the rate over the second half of the iterations would exceed the budget."""
    count = len(changes)
    if count < STALL_WINDOW or count % 10:
        return
    gained = math.log(min(changes[: count // 2]) / min(changes[count // 2 :]))
    needed = math.log(error / run.settings.tol) * count / 2 / max(gained, 1e-12)
    out_of_reach = needed > run.settings.max_iterations and count >= 10 * STALL_WINDOW
    if out_of_reach or needed > run.budget:
        raise run.failure(f"stalled at an estimated error of {error:.1e} after {count} iterations")


class _Anderson:
    """The past differences of images and residuals, and their least-squares mix."""

    def __init__(self, run: Run, depth: int) -> None:
        from descriptors.kernels import jit, mixing

        self.kernels, self.in_threads = mixing, jit.in_threads
        descriptor, length = run.chain.descriptor, len(run.law)
        self.comm, self.mixes = descriptor.comm, depth > 0
        self.weights = np.zeros(0) if run.weights is None else run.weights
        slots = max(depth, 1)
        self.past = [np.zeros((slots, length), dtype=np.float32) for _ in range(2)]
        self.gram, self.target = np.zeros((slots, slots)), np.zeros(0)
        self.slot, self.count = -1, 0
        threads = min(descriptor.threads, length // _STATES_PER_THREAD + 1)
        self.parts = [(length * t // threads, length * (t + 1) // threads) for t in range(threads)]

    def absorb(self, x: Vector, image: Vector) -> tuple[float, float]:
        """Take in G(x); give the relative change, and ‖Δx‖₁ / ‖Δf‖₁."""
        kernels = self.kernels

        def task(part: tuple[int, int]) -> Any:
            sums, buffer = np.zeros(kernels.FIRST_PRODUCT + 3 * self.count), np.empty(kernels.PIECE)
            history = (*self.past, self.slot, self.count)
            kernels.absorb(*part, x, image, self.weights, *history, buffer, sums)
            return sums

        sums = self.comm.sum(sum(self.in_threads(task, self.parts)))
        products, self.target, self.along = sums[kernels.FIRST_PRODUCT :].reshape(-1, 3).T
        self.square = sums[kernels.SQUARE]
        self.gram[self.slot, : self.count] = self.gram[: self.count, self.slot] = products
        with np.errstate(all="ignore"):
            change = sums[kernels.CHANGE] / sums[kernels.MASS] + 0 * sums.sum()
            response = sums[kernels.RESPONSE]
            return float(change), float(sums[kernels.STEP] / response) if response else 0.0

    def advance(self, x: Vector, image: Vector, safeguarded: bool) -> None:
        """Overwrite x with the next iterate. A `safeguarded` step never opposes the plain one."""
        mix = np.zeros(0)
        if self.mixes and self.count:
            mix = mixture(self.gram[: self.count, : self.count], self.target)
            if safeguarded and mix @ self.along > self.square:
                mix = -mix
        self.slot = (self.slot + 1) % len(self.gram)
        self.count = max(self.count, self.slot + 1)
        arguments = (x, image, self.weights, *self.past, self.slot, mix)
        self.in_threads(
            lambda part: self.kernels.advance(
                *part, *arguments, np.empty(self.kernels.PIECE), FLOOR
            ),
            self.parts,
        )
