"""The contract of a reduction."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import ClassVar, Protocol

from descriptors import costs
from sanpf.analysis.request import Curve, Request
from sanpf.errors import SanpfError
from sanpf.model.queries import Elementary
from sanpf.numerical.adjoint.posing import Posed
from sanpf.results.solution import Solution

SMALL_CHAIN = costs.within(costs.LOAD_KERNELS / 2, costs.SOLVED_STATE)
"""Joint states. A chain of so few is solved whole in about the time of loading the kernels."""


class Unreduced(SanpfError):
    """A reduction has accepted a question, and then found that it cannot answer it."""


class Solver(Protocol):
    """What answers a reduced model: a `Route`."""

    request: Request
    law: Solution

    def find_law(self, guess: Solution | None) -> Solution: ...
    def laws(self, times: Sequence[float]) -> Sequence[Solution]: ...
    def curve(self, query: Elementary, times: Sequence[float]) -> Curve: ...
    def pose(self, query: Elementary) -> Posed: ...
    def is_split(self, query: Elementary) -> bool: ...


class Reduction:
    """Answers what an `Engine` does, by asking of smaller models and carrying the answers back.

    ``solver_for(request)`` gives what solves such a model.

    Attributes
    ----------
    saves_only_states
        Whether it gains nothing once the whole chain is laid out.
    """

    name: ClassVar[str]
    saves_only_states: ClassVar[bool] = False

    def __init__(self, request: Request, solver_for: Callable[[Request], Solver]) -> None:
        self.request, self.model, self._solver_for = request, request.network, solver_for

    def plan(self, query: Elementary | None, insist: bool) -> str | None:
        """What it would do for a query, or with None for a whole law; None if it does not accept.

        Unless asked to `insist`, it accepts only what it expects to make quicker.
        """
        raise NotImplementedError

    def law(self, guess: Solution | None) -> Solution:
        """The stationary law."""
        raise NotImplementedError

    def laws(self, times: Sequence[float]) -> Sequence[Solution]:
        """The law at each time."""
        raise NotImplementedError

    def curve(self, query: Elementary, times: Sequence[float]) -> Curve:
        """A query's value with each of the times as its horizon."""
        raise NotImplementedError

    def pose(self, query: Elementary) -> Posed:
        """A query as a Poisson equation, with the way from the model to its chain."""
        raise NotImplementedError

    def is_split(self, query: Elementary) -> bool:
        """Whether it answers a query from several chains."""
        return False
