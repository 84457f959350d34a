"""The linear system -Q x = b for a column x, and the contract of its solvers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from scipy.sparse import csr_array

from descriptors.arrays import Vector
from descriptors.descriptor import Descriptor
from descriptors.solvers.run import Run

Product = Callable[[Vector], Vector]
"""Q x, from x."""


class Corrector(Protocol):
    """An approximate solver, for one step of iterative refinement.

    Its caller computes the residual and proves the answer, so no error here gives a wrong number.
    Making or calling one may raise `TooLarge` or `NotConverged`.
    """

    @property
    def is_direct(self) -> bool:
        """Whether it never subtracts: with a leak and b ≥ 0, each entry is right relatively."""

    def solve(self, b: Vector, reduction: float, scale: Vector | None = None) -> Vector:
        """An x that aims to leave the share `reduction` of the residual b.

        `scale` is the size of the solution in each state, where relative errors are what counts.
        """


@dataclass(frozen=True)
class System:
    """A generator Q that is regular, and has a `leak`; or is singular, and has a `run`.

    A singular system is the Poisson equation, in which constants in b and in x do not count.

    Attributes
    ----------
    rates
        Makes the explicit matrix of the rates.
    product
        Q x as Σⱼ qᵢⱼ (xⱼ - xᵢ). It is slower than the kernels, but their rounding is in proportion
        to x, and would hide a weak coupling.
    leak
        The rate at which each state is absorbed. Every state must lead there.
    run
        The stationary solve of the chain. Its law only guides the work.
    flops
        An estimate for state reduction, if there is one.
    """

    descriptor: Descriptor
    rates: Callable[[], csr_array]
    product: Product
    leak: Vector | None = None
    run: Run | None = None
    flops: float = math.inf

    def quick_product(self, x: Vector) -> Vector:
        """Q x by the kernels."""
        return self.with_restart(self.descriptor.multiply_right(x), x)

    def with_restart(self, b: Vector, x: Vector) -> Vector:
        """b, plus the part of Q x that the chain's restart adds to the descriptor's."""
        restart = self.run.chain.restart if self.run else None
        if restart is None:
            return b
        return b + self.descriptor.inner(restart.entry, x) * restart.leak

    def sweep(self, b: Vector, x: Vector, between: Vector, relaxation: float = 1.0) -> None:
        """A symmetric Gauss-Seidel sweep on x, in place. `between` is finite scratch space."""
        b, engine = self.with_restart(b, x), self.descriptor.column_engine
        engine.sweep(x, between, True, relaxation, 1.0, b)
        engine.sweep(between, x, False, 1.0, 1.0, b)
