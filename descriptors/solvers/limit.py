"""The law that a chain tends to: the stationary law, or for a reducible chain a mixture.

Each closed class has its own stationary law, and counts with the chance that the chain, from
its initial law, ends up in it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from descriptors.arrays import Vector
from descriptors.descriptor import Descriptor
from descriptors.regions.classes import closed_classes
from descriptors.runtime.machine import require_memory
from descriptors.settings import Settings, Step
from descriptors.states.stateset import Patterned

from .chain import Chain
from .driver import refine, solve_chain
from .occupation import Occupation, Subchain, visited
from .run import Run


class Limit:
    """A checked limiting law. Make one with `stationary`.

    Attributes
    ----------
    vector
        The law; with several processes, this one's part.
    residual
        ‖πQ‖₁ / Σ πᵢ|qᵢᵢ|, computed from `vector`.
    closed_classes, transient_states
        Their numbers. With more than one class, the limit depends on the start.
    transient
        The transient states, as a region.
    passage
        The time spent in them, if that decides between classes.
    """

    vector: Vector
    _sinks: Patterned
    residual: float

    def __init__(
        self,
        descriptor: Descriptor,
        settings: Settings,
        guess: Limit | None = None,
        start: Vector | None = None,
    ) -> None:
        self.descriptor, self._start = descriptor, start
        require_memory(16 * descriptor.own_size, f"solving for {descriptor.shape[0]:,} states")
        if settings.checkpoint:
            settings.checkpoint.claim(descriptor.fingerprint)
        alike = guess is not None and guess.descriptor.layout.states is descriptor.layout.states
        earlier = guess if alike else None
        self._structure: tuple[Patterned, list[Patterned]] = (
            earlier._structure
            if earlier
            else closed_classes(descriptor.layout, root=descriptor.root)
        )
        self._sinks, regions = self._structure
        self._parts = [Subchain(descriptor, region) for region in regions]
        guesses: Sequence[Run | None] = earlier._runs if earlier else [None] * len(regions)
        self._runs: list[Run] = [
            solve_chain(Chain(part.descriptor), settings, run)
            for part, run in zip(self._parts, guesses, strict=True)
        ]
        transient = ~self._sinks
        for region in regions:
            transient &= ~region
        self.closed_classes = self._sinks.count() + len(regions)
        self.transient, self.transient_states = transient, transient.count()
        self.passage: Occupation | None = None
        if self.closed_classes > 1 and (part := visited(descriptor, self.initial(), transient)):
            self.passage = Occupation(part, part.take(self.initial()), settings)
        self._assemble()

    @property
    def classes(self) -> list[tuple[Subchain, Run]]:
        """Each closed class of more than one state, with its own law."""
        return list(zip(self._parts, self._runs, strict=True))

    @property
    def _all_runs(self) -> list[Run]:
        return self._runs + ([self.passage.run] if self.passage else [])

    @property
    def solver(self) -> str:
        """The solver that gave the answer; several, for a reducible chain."""
        return ", ".join(dict.fromkeys(run.solver for run in self._all_runs)) or "graph"

    @property
    def error(self) -> float:
        """An estimate of the L1 distance from the true law; 0 after state reduction."""
        return max((run.error for run in self._all_runs), default=0.0)

    @property
    def history(self) -> list[Step]:
        """The solvers' steps."""
        return [step for run in self._all_runs for step in run.history]

    def mean(self, values: Vector) -> float:
        """Σ πᵢ valuesᵢ, with an error that is small beside Σ πᵢ |valuesᵢ|, however rare."""
        self.sharpen(np.abs(values))
        return self.descriptor.inner(self.vector, values)

    def sharpen(self, weights: Vector) -> None:
        """Iterate on, if needed, until Σ weightsᵢ πᵢ has a small relative error."""
        runs = zip(self._runs, self._parts, strict=True)
        changed = [refine(run, [part.take(weights)]) for run, part in runs]
        if self.passage and not self.passage.run.exact:
            # What matters in a transient state is its rate into the classes, times their means.
            terminal = weights * self._sinks.dense(self.descriptor.rows)
            for run, part in zip(self._runs, self._parts, strict=True):
                mean = part.descriptor.inner(run.law, part.take(weights))
                terminal += mean * part.region.dense(self.descriptor.rows)
            rates = self.passage.part.take(self.descriptor.multiply_right(terminal))
            changed.append(refine(self.passage.run, [rates]))
        if any(changed):
            self._assemble()

    def initial(self) -> Vector:
        """The law at time 0."""
        return self.descriptor.initial() if self._start is None else self._start.copy()

    def _assemble(self) -> None:
        descriptor = self.descriptor
        if self.closed_classes == 1 and self._runs:
            self.vector = self._parts[0].embed(self._runs[0].law)
            self.residual = self._runs[0].residual
            return
        arrivals = self.initial() if self.closed_classes > 1 else np.ones(descriptor.own_size)
        if self.passage:
            times = self.passage.part.embed(self.passage.times())
            arrivals += descriptor.multiply(times, np.empty_like(times))
        self.vector = arrivals * self._sinks.dense(descriptor.rows) + 0.0
        for run, part in zip(self._runs, self._parts, strict=True):
            self.vector += part.embed(descriptor.comm.sum(part.take(arrivals).sum()) * run.law)
        self.vector /= descriptor.comm.sum(self.vector.sum())
        self.residual = Chain(descriptor).residual(self.vector)


def stationary(
    descriptor: Descriptor, settings: Settings | None = None, *, guess: Limit | None = None
) -> Limit:
    """The limiting law of a descriptor's chain.

    Stopping rule: the residual ‖πQ‖₁ / Σ πᵢ|qᵢᵢ| and an estimate of ‖π - π*‖₁ are both within
    ``settings.tol``. Otherwise `NotConverged` or `TooLarge` is raised.

    Parameters
    ----------
    guess
        The limit for a descriptor that this one was made ``like``; it serves as the start.
    """
    return Limit(descriptor, settings or Settings(), guess)
