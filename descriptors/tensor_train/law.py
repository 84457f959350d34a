"""`TensorTrain`: a chain's stationary law, whose ranks grow until each answer is accurate."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from descriptors.arrays import Vector
from descriptors.descriptor import start_functions
from descriptors.errors import InvalidInput, NotConverged, OutOfMemory, TooLarge
from descriptors.estimate import Estimate
from descriptors.kronecker.terms import StateFunction, Table, Term, merge_local_terms
from descriptors.runtime.machine import single_threaded_blas
from descriptors.settings import TRAIN_TOL, Settings, Step

from .continuation import Continuation, Stage, continuations
from .dual import corrected_means
from .layout import LaidChain
from .operator import Core
from .trains import marginals

MOST_LOCAL_STATES = 1500
"""States of one dimension. Each sweep finds the eigenvectors of a matrix of that size."""
SMALL_CHANCE = 1e-3
"""Probability. A smaller entry of a marginal may have the absolute error that this one may."""
_LEAST_STATED_ERROR = 1e-3
"""Share of `tol`. The sweeps do not aim below it, so a smaller change between ranks may be luck."""
_COARSEST = 1e-2
"""Relative error. Stages that agree less well may all still miss a part of the law."""
_STALL_WINDOW = 4
"""Stages, or five times the rank. An error that they do not halve will not reach any tolerance."""


class TensorTrain:
    """The stationary law of a chain that ends in one closed class, with no state listed.

    Parameters
    ----------
    sizes, terms, start
        As for `Descriptor`.
    settings
        Its `tol` is the relative error of each answer, by default 1e-6.

    Attributes
    ----------
    order
        The dimensions, in the order of the train.
    history
        A step for each sweep so far.
    """

    def __init__(
        self,
        sizes: Sequence[int],
        terms: Sequence[Term],
        start: Sequence[int] | Sequence[StateFunction] = (),
        settings: Settings | None = None,
    ) -> None:
        self.sizes, self.settings = tuple(sizes), settings or Settings(tol=TRAIN_TOL)
        if not self.sizes or min(self.sizes) < 1:
            raise InvalidInput(f"the sizes are {self.sizes}; give at least one, each from 1 up")
        if max(self.sizes) > MOST_LOCAL_STATES:
            raise TooLarge(
                f"a tensor train takes automata of up to {MOST_LOCAL_STATES:,} states, and one has "
                f"{max(self.sizes):,}, so split that or use the descriptor"
            )
        for term in terms:
            term.check(self.sizes)
        terms, start = merge_local_terms(terms), start_functions(start, self.sizes)
        self._chain = chain = LaidChain.best(self.sizes, terms, start)
        self.order = chain.diagram.order
        self.history: list[Step] = []
        self._error, self._done = math.nan, 0.0
        with _numerically():
            self._continuations = continuations(
                chain.generator(), chain.tables, self.settings.tol, self._report
            )

    @property
    def rank(self) -> int:
        """The largest rank that any answer has needed."""
        return self._stage().train.rank

    @property
    def residual(self) -> float:
        """An estimate of ‖πQ‖₁ at that rank, over a typical rate of leaving a state."""
        return self._stage().residual / len(self._chain.tables)

    def count(self, functions: Sequence[StateFunction] = (), recurrent: bool = False) -> int:
        """The number of reachable (or `recurrent`) states in which no function is 0."""
        chain = self._chain
        region = chain.sets.region(functions, chain.recurrent if recurrent else chain.reachable)
        return region and chain.sets.count(region)

    def example(self, functions: Sequence[StateFunction]) -> tuple[int, ...] | None:
        """A reachable state in which no function is 0, if there is one."""
        region = self._chain.sets.region(functions, self._chain.reachable)
        return self._chain.example(region) if region else None

    def mean(
        self, measure: StateFunction | Sequence[Term], tol: float | None = None, least: float = 0.0
    ) -> Estimate:
        """The mean of a function, or of the total rate of some terms; or `NotConverged`.

        Its error is within `tol` times its size, or times `least` if that is more.
        """
        terms = [Term({}, 1.0, [measure])] if isinstance(measure, StateFunction) else measure
        for term in terms:
            term.check(self.sizes)
        function, tol = self._chain.function(terms), min(tol or self.settings.tol, _COARSEST)
        first, *others = (
            self._confirmed(each, function, tol, least) for each in self._continuations
        )
        for other in others:
            if abs(first.value - other.value) > first.error + other.error:
                raise NotConverged(
                    f"the tensor train settles at {first.value:.6g} from one start and at "
                    f"{other.value:.6g} from another; the chain has regions between which it "
                    "passes too seldom for a train to weigh them"
                )
        return first

    def marginal(self, dimensions: Sequence[int]) -> tuple[Vector, Vector]:
        """The joint law of some dimensions, and the error of each entry."""
        shape = [self.sizes[dimension] for dimension in dimensions]
        tests = ([Table(d, row) for row in np.eye(self.sizes[d])] for d in dimensions)
        answers = [
            self.mean([Term({}, 1.0, each)], least=SMALL_CHANCE)
            for each in itertools.product(*tests)
        ]
        values, errors = np.transpose(answers).reshape(2, *shape)
        return values.clip(0, 1), errors

    def rough_marginals(self) -> list[Vector]:
        """The law of each dimension at a low rank. It is unchecked, and serves to plan."""
        stage = self._stage(1)
        laws = marginals(stage.reference.train.cores, stage.train.cores)
        return [np.abs(law) for law in self._chain.by_dimension(laws)]

    def _confirmed(
        self, continuation: Continuation, function: list[Core], tol: float, least: float
    ) -> Estimate:
        """The mean at the first stage where it is accurate enough."""
        errors, best = list[float](), "no answer"
        self._error, self._done = math.nan, 0.0
        means = corrected_means(continuation, function)
        try:
            while True:
                with _numerically():
                    value, error, rounding = next(means)
                if error <= tol * (size := max(abs(value), least)):
                    return Estimate(value, max(error, _LEAST_STATED_ERROR * tol * abs(value)))
                if error < min(errors, default=math.inf) and len(self._continuations) == 1:
                    best = f"{value:.9g} ± {error:.1e}"
                if error < size:
                    self._error, self._done = error / size, math.log(error / size, tol)
                errors.append(error)
                if error < math.inf and rounding > tol * (size + error):
                    raise NotConverged("rounding hides the rest")
                if (
                    not min(errors[-_STALL_WINDOW:])
                    <= min(errors[:-_STALL_WINDOW], default=math.inf) / 2
                ):
                    raise NotConverged("higher ranks have stopped helping")
                if len(errors) >= _STALL_WINDOW:
                    continuation.check_attainable(
                        len(errors) - 1, (error / size if error < size else 1) / tol
                    )
        except (NotConverged, TooLarge) as stop:
            told = (
                f"the tensor train came to {best}, short of a relative error of {tol:.2g}, and "
                f"{stop}; ask for a larger tol"
            )
            if isinstance(stop, OutOfMemory):
                raise TooLarge(told) from None
            raise NotConverged(told, history=self.history) from None

    def _stage(self, number: int | None = None) -> Stage:
        """A stage of the first continuation; by default the highest so far."""
        continuation = self._continuations[0]
        with _numerically():
            return continuation.stage(
                max(len(continuation.stages) - 1, 0) if number is None else number
            )

    def _report(self, work: str) -> None:
        step = Step(f"tensor train, {work}", len(self.history) + 1, self._error, self._done)
        self.history.append(step)
        if self.settings.progress:
            self.settings.progress(step)


@contextmanager
def _numerically() -> Iterator[None]:
    try:
        with single_threaded_blas(), np.errstate(all="raise", under="ignore"):
            yield
    except (FloatingPointError, np.linalg.LinAlgError):
        raise NotConverged("the sweeps of the tensor train diverged") from None
