"""The state of one solve: its vector, how good that is, and when to stop or give up."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from descriptors.arrays import Vector
from descriptors.errors import NotConverged
from descriptors.settings import Settings, Step

from .chain import Chain


@dataclass
class Run:
    """What a solver works on.

    Attributes
    ----------
    vector
        The current law on this process's states; None before any solver has run.
    error
        The estimate of Σ wᵢ|xᵢ - πᵢ|, with w the `weights`, or 1.
    exact
        Whether every entry has a small relative error, as after state reduction.
    confirmed
        Whether an iteration from another start has come to the same law.
    amplification
        How much larger the error has been seen to be than one iteration's change, by solver.
    budget
        The iterations that a solver may expect to need before the next one takes over.
    failed_solvers
        How many solvers failed before one succeeded. They are not tried again for a rare event.
    """

    chain: Chain
    settings: Settings
    vector: Vector | None = None
    weights: Vector | None = None
    solver: str = ""
    error: float = math.inf
    residual: float = math.inf
    exact: bool = False
    confirmed: bool = False
    budget: float = math.inf
    failed_solvers: int = 0
    amplification: dict[str, float] = field(default_factory=dict)
    history: list[Step] = field(default_factory=list)

    @property
    def law(self) -> Vector:
        """The current vector; uniform if there is none yet."""
        if self.vector is None:
            self.vector = np.full(self.chain.descriptor.own_size, 1 / self.chain.size)
        return self.vector

    def adopt(self, whole: Vector, error: float) -> None:
        """Take a law on all states (and perhaps the restart's) as the answer."""
        own = whole[self.chain.descriptor.own]
        self.vector = own / whole[: self.chain.size].sum()
        self.report(error)

    def report(self, error: float) -> None:
        """Record an iteration, show it, and save the vector if that is due."""
        self.error = error
        tol, count = self.settings.tol, len(self.history) + 1
        done = (
            abs(math.log(min(max(error, tol), 1)) / math.log(min(tol, 0.5))) if error >= 0 else 0.0
        )
        self.history.append(Step(self.solver, count, error, done))
        if self.settings.progress:
            self.settings.progress(self.history[-1])
        if self.settings.checkpoint and self.settings.checkpoint.due(self.chain.descriptor):
            self.save()

    def save(self) -> None:
        """Write the vector to the checkpoint, if there are both."""
        if self.settings.checkpoint and self.vector is not None:
            state = {"amplification": self.amplification}
            owner = self.chain.descriptor
            self.settings.checkpoint.save(self.chain.fingerprint, owner, self.vector, state)

    def resume(self) -> bool:
        """Take the vector from the checkpoint, if it has one for this chain."""
        checkpoint = self.settings.checkpoint
        saved = checkpoint and checkpoint.load(self.chain.fingerprint, self.chain.descriptor)
        if saved:
            self.vector, self.amplification = saved[0], dict(saved[1]["amplification"])
        return bool(saved)

    def failure(self, reason: str) -> NotConverged:
        """The error to raise when the current solver gives up."""
        return NotConverged(f"{self.solver} {reason}", self.vector, self.history)
