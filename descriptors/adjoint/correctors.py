"""Ways to find an h that makes e + Q h nearly constant, and the order in which they are tried.

None has to be right: `poisson` measures what each has achieved, and asks again for what is left.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from descriptors.anderson import mixture
from descriptors.arrays import Vector
from descriptors.costs import LAST_RESORT_FLOPS, QUICK_FLOPS
from descriptors.descriptor import COMPILE_ABOVE
from descriptors.errors import NotConverged
from descriptors.progress import announce
from descriptors.runtime.machine import single_threaded_blas
from descriptors.solvers.driver import LAST_RESORT_STATES
from descriptors.solvers.iteration import affordable_depth
from descriptors.solvers.run import Run

from .rooted import Rooted

Corrector = Callable[[Vector, float], Vector]
"""From e and a spread, an h with which the entries of e + Q h should be no further apart."""
Product = Callable[[Vector], Vector]
Precondition = Callable[[Vector, Vector], None]
"""Puts a rough h for e in its second argument."""

_DEPTH = 4
"""Past steps in Anderson's mix. Each costs two vectors, and more gain little."""
_VECTORS = 12
"""Vectors besides those: of a step, of the sweeps and aggregates, and of the last pass."""
_MOST_GAIN = 1e-12
"""Share of the spread that one correction leaves. Rounding would spoil any further fall."""
_USEFUL_GAIN = 1e-4
"""Of the first step. An iteration that stalls below it has left only its own rounding."""
_JUDGED_AFTER = 3
"""The patience over the steps before the pace is judged. At first, rare states are stirred up."""
_LEVELS_PER_STEP = 40
"""States of the longest dimension. A step carries a value over so many, along a drifting queue."""
_PATIENCE = 60
"""Steps. Setting up and running the next corrector costs about as much."""
_MOST_STEPS = 1000
"""Steps of the last resort, which is some tens of times a hard solve."""


def correctors(run: Run, slopes: Product) -> Iterator[Callable[[], Corrector]]:
    """Makers of the correctors to try in turn. They may raise `TooLarge` or `NotConverged`.

    `slopes` gives Q h more slowly than the kernels, but without their rounding, which is in
    proportion to h and would drown a weak link.
    """
    size, descriptor = run.chain.size, run.chain.descriptor
    if run.exact or size <= COMPILE_ABOVE:
        yield partial(_reduction, run, LAST_RESORT_FLOPS if run.exact else QUICK_FLOPS)
    from .preconditioners import CorrectedSweeps, Multilevel

    # Until values have reached the rarest states the spread cannot fall, and mixing delays them.
    carrying = min(max(descriptor.sizes) // _LEVELS_PER_STEP, _MOST_STEPS)
    yield lambda: _Mixing(run, CorrectedSweeps(run), _by_kernels(run), _PATIENCE, carrying)
    if descriptor.comm.size == 1:
        yield lambda: _Mixing(run, Multilevel(run), slopes, 3 * _PATIENCE)
        if size <= LAST_RESORT_STATES and not run.exact:
            yield partial(_reduction, run, LAST_RESORT_FLOPS)
    yield lambda: _Mixing(run, CorrectedSweeps(run), slopes, _MOST_STEPS)


def _reduction(run: Run, max_flops: float) -> Corrector:
    descriptor = run.chain.descriptor
    rooted = Rooted(run.chain.rates(), descriptor.whole(run.law), max_flops)
    return lambda e, _: rooted.solve(descriptor.whole(e))[descriptor.own]


def _by_kernels(run: Run) -> Product:
    descriptor, restart = run.chain.descriptor, run.chain.restart

    def product(h: Vector) -> Vector:
        slopes = descriptor.multiply_right(h)
        if restart:
            slopes += descriptor.inner(restart.entry, h) * restart.leak
        return slopes

    return product


class _Mixing:
    """Corrects for the residual again and again, under Anderson acceleration.

    The residual loses its mean under the run's law, which makes the equations regular even if that
    law is wrong. It starts with some `unmixed` steps, and gives up if at its pace it would need
    over `patience` more.
    """

    def __init__(
        self,
        run: Run,
        precondition: Precondition,
        product: Product,
        patience: int,
        unmixed: int = 0,
    ) -> None:
        self.descriptor, self.law = run.chain.descriptor, run.law
        self.precondition, self.product = precondition, product
        self.patience, self.unmixed = patience, unmixed
        self.depth = affordable_depth(run, 2 * _DEPTH, _VECTORS) // 2

    @single_threaded_blas()
    def __call__(self, e: Vector, spread: float) -> Vector:
        scale = self.descriptor.spread(e)
        residual, h, goal = (
            self._centred(e / scale),
            np.zeros(len(e)),
            max(spread / scale, _MOST_GAIN),
        )
        left, lengths = [1.0], []
        with np.errstate(all="ignore"):
            for step, length in self._steps(residual):
                h += step
                residual += self.product(step)
                left.append(self.descriptor.spread(self._centred(residual)))
                lengths.append(length)
                if not goal < left[-1] < math.inf or self._is_slow(left, goal):
                    break
        if not (left[-1] <= goal or lengths[-1] < _USEFUL_GAIN * lengths[0]):
            raise NotConverged("the iteration on the Poisson equation stalled")
        h *= scale
        return h

    def _steps(self, residual: Vector) -> Iterator[tuple[Vector, float]]:
        """Each step for the residual as it then is, with the length of the plain one."""
        size, depth, comm = len(residual), self.depth, self.descriptor.comm
        changes, images = np.zeros((2, depth, size))
        gram, plain = np.zeros((depth, depth)), np.zeros(size)
        for _ in range(self.unmixed):
            self.precondition(residual, plain)
            yield self._centred(plain), self.descriptor.inner(plain, plain) ** 0.5
        for count in itertools.count():
            self.precondition(residual, plain)
            step, known = self._centred(plain), min(count, depth)
            if known:  # the last step left its halves of the differences in this slot
                slot = (count - 1) % depth
                changes[slot] += plain
                images[slot] += plain
                gram[slot, :known] = gram[:known, slot] = comm.sum(changes[:known] @ changes[slot])
                mix = mixture(gram[:known, :known], comm.sum(changes[:known] @ plain))
                step = plain - mix @ images[:known]
            if depth:
                np.negative(plain, out=changes[count % depth])
                np.subtract(step, plain, out=images[count % depth])
            yield step, self.descriptor.inner(plain, plain) ** 0.5

    def _centred(self, vector: Vector) -> Vector:
        vector -= self.descriptor.inner(self.law, vector)
        return vector

    def _is_slow(self, left: list[float], goal: float) -> bool:
        count = len(left) - 1
        announce("solving the Poisson equation", count, math.log(min(left)) / math.log(goal))
        if count < 2 * self.unmixed + self.patience // _JUDGED_AFTER:
            return False
        gained = math.log(min(left[count // 4 : count // 2 + 1]) / min(left[count // 2 + 1 :]))
        return math.log(left[-1] / goal) * count / 2 > gained * self.patience
