"""Preconditioned Richardson iteration with Anderson acceleration, for the Poisson equation.

It keeps few vectors, and runs on several processes.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from descriptors.anderson import mixture
from descriptors.arrays import Vector
from descriptors.errors import NotConverged
from descriptors.progress import announce
from descriptors.runtime.machine import single_threaded_blas
from descriptors.solvers.iteration import affordable_depth
from descriptors.solvers.run import Run

from .system import Product

Preconditioner = Callable[[Vector, Vector], None]
"""Puts a rough x for b in its second argument."""

_DEPTH = 4
"""Past steps in Anderson's mix. Each costs two vectors, and more gain little."""
_VECTORS = 12
"""Vectors besides those: of a step, of the sweeps and aggregates, and of the last pass."""
_LEAST_REDUCTION = 1e-12
"""Share of the residual that one correction leaves. Rounding would spoil any further fall."""
_USEFUL_REDUCTION = 1e-4
"""Of the first step. An iteration that stalls below it has left only its own rounding."""
_WARM_UP_DIVISOR = 3
"""The budget over the steps that pass before the rate of convergence is tested. At first, the
residual grows in rare states."""


class Richardson:
    """A `Corrector`. The residual is measured by its spread, the largest entry less the least.

    The residual loses its mean under the run's law, which makes the equations regular even if that
    law is wrong. Acceleration begins after some `plain_steps`. The iteration gives up if, at its
    rate of convergence, it would need more than a `budget` of further steps.
    """

    is_direct = False

    def __init__(
        self,
        run: Run,
        precondition: Preconditioner,
        product: Product,
        budget: int,
        plain_steps: int = 0,
    ) -> None:
        self.descriptor, self.law = run.chain.descriptor, run.law
        self.precondition, self.product = precondition, product
        self.budget, self.plain_steps = budget, plain_steps
        self.depth = affordable_depth(run, 2 * _DEPTH, _VECTORS) // 2

    @single_threaded_blas()
    def solve(self, b: Vector, reduction: float, scale: Vector | None = None) -> Vector:
        """x, but for a constant. All states count alike, whatever the `scale`."""
        unit, goal = self.descriptor.spread(b), max(reduction, _LEAST_REDUCTION)
        residual, x = self._centred(b / unit), np.zeros(len(b))
        left, lengths = [1.0], []
        with np.errstate(all="ignore"):
            for step, length in self._steps(residual):
                x += step
                residual += self.product(step)
                left.append(self.descriptor.spread(self._centred(residual)))
                lengths.append(length)
                if not goal < left[-1] < math.inf or self._is_slow(left, goal):
                    break
        if not (left[-1] <= goal or lengths[-1] < _USEFUL_REDUCTION * lengths[0]):
            raise NotConverged("the iteration on the Poisson equation stalled")
        x *= unit
        return x

    def _steps(self, residual: Vector) -> Iterator[tuple[Vector, float]]:
        """Each step for the residual as it then is, with the length of the plain one."""
        size, depth, comm = len(residual), self.depth, self.descriptor.comm
        changes, images = np.zeros((2, depth, size))
        gram, plain = np.zeros((depth, depth)), np.zeros(size)
        for _ in range(self.plain_steps):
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
        if count < 2 * self.plain_steps + self.budget // _WARM_UP_DIVISOR:
            return False
        gained = math.log(min(left[count // 4 : count // 2 + 1]) / min(left[count // 2 + 1 :]))
        return math.log(left[-1] / goal) * count / 2 > gained * self.budget
