"""The one sequence of solvers for a column: each is used until it fails, and then the next."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

from descriptors import costs
from descriptors.descriptor import COMPILE_ABOVE
from descriptors.errors import NotConverged, TooLarge
from descriptors.solvers.driver import LAST_RESORT_STATES

from .gmres import Gmres
from .reduction import Direct
from .richardson import Richardson
from .system import Corrector, System

_LEVELS_PER_STEP = 40
"""States of the longest dimension. A step carries a value over so many, along a drifting queue."""
_STEP_BUDGET = 60
"""Steps. Setting up and running the next corrector costs about as much."""
_MOST_STEPS = 1000
"""Steps of the last resort, which is some tens of times a hard solve."""


def candidates(system: System) -> Iterator[Callable[[], Corrector]]:
    """Makers of the correctors that suit a system, in the order in which they are tried."""
    descriptor, run = system.descriptor, system.run
    size, was_reduced = descriptor.shape[0], run is not None and run.exact
    costly_reduction = partial(Direct, system, costs.LAST_RESORT_FLOPS)
    if was_reduced:
        yield costly_reduction
    elif size <= COMPILE_ABOVE or system.flops <= costs.QUICK_FLOPS:
        yield partial(Direct, system, costs.QUICK_FLOPS)
    if run is None:  # aggregation needs a law
        yield partial(Gmres, system, _sweep_budget(system))
        yield costly_reduction
        return
    from .preconditioners import Multilevel, TwoLevel

    # Until values have reached the rarest states the spread cannot fall, and mixing delays them.
    plain = min(max(descriptor.sizes) // _LEVELS_PER_STEP, _MOST_STEPS)
    yield lambda: Richardson(run, TwoLevel(system, run), system.quick_product, _STEP_BUDGET, plain)
    if descriptor.comm.size == 1:
        yield lambda: Richardson(run, Multilevel(run), system.product, 3 * _STEP_BUDGET)
        if size <= LAST_RESORT_STATES and not was_reduced:
            yield costly_reduction
    yield lambda: Richardson(run, TwoLevel(system, run), system.product, _MOST_STEPS)


def _sweep_budget(system: System) -> float:
    """The sweeps that take as long as state reduction would, if that is within reach."""
    if system.flops > costs.LAST_RESORT_FLOPS:
        return math.inf
    seconds = max(system.flops, costs.QUICK_FLOPS) * costs.FLOP
    return float(seconds / (system.descriptor.shape[0] * costs.KRYLOV_STATE))


class Correctors:
    """The place in that sequence.

    Attributes
    ----------
    in_use
        The corrector that was made last, unless it has been discarded.
    """

    def __init__(self, system: System) -> None:
        self.in_use: Corrector | None = None
        self._makers = candidates(system)
        self._failures: list[NotConverged | TooLarge] = []

    def current(self) -> Corrector | None:
        """The corrector in use, or else the next that can be made; None after the last."""
        while self.in_use is None and (make := next(self._makers, None)):
            try:
                self.in_use = make()
            except (NotConverged, TooLarge) as failure:
                self.discard(failure)
        return self.in_use

    def discard(self, failure: NotConverged | TooLarge | None = None) -> None:
        """Give up the corrector in use, which frees its memory."""
        self.in_use = None
        if failure:
            self._failures.append(failure.without_frames())

    @property
    def reasons(self) -> str:
        """Why correctors have failed."""
        return "; ".join(dict.fromkeys(map(str, self._failures)))

    def failure(self) -> NotConverged | TooLarge:
        """The error to raise when none is left."""
        if all(isinstance(failure, TooLarge) for failure in self._failures):
            return TooLarge(self.reasons)
        return NotConverged(f"no trustworthy answer: {self.reasons}")
