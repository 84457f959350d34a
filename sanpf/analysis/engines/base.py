"""The contract of an engine."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

from descriptors import Settings
from sanpf.analysis.request import Curve, Request
from sanpf.errors import Message, SanpfError
from sanpf.model.queries import Elementary, is_long_run
from sanpf.numerical.adjoint.posing import Posed
from sanpf.results.solution import Solution


class Engine:
    """One way to answer questions about one model. It keeps what it has computed.

    Every engine gives `law`. One that does not refuse questions over time gives `laws` and `curve`.

    Attributes
    ----------
    options
        Those of `solve` that it uses, besides `tol`, `progress`, `guess` and `seed`.
    uncut
        Why it has no need of `truncate`, if it then warns and goes on.
    estimates, is_product_form
        Whether its laws are `EstimatedSolution` objects, or `ProductForm` objects.
    takes_reductions
        Whether it is given a reduced model where there is one. An engine that serves to check
        others is not.
    """

    name: ClassVar[str]
    summary: ClassVar[str]
    options: ClassVar[frozenset[str]] = frozenset()
    uncut: ClassVar[str] = ""
    tol: ClassVar[float] = Settings.tol
    estimates: ClassVar[bool] = False
    is_product_form: ClassVar[bool] = False
    takes_reductions: ClassVar[bool] = False

    def __init__(self, request: Request) -> None:
        self.request, self.model = request, request.network

    @classmethod
    def refusal(cls, request: Request, query: Elementary) -> str | None:
        """Why it cannot answer a query, as far as that is known at once."""
        if is_long_run(query):
            return None
        return f"method '{cls.name}' cannot measure over time: it answers only long-run measures"

    @classmethod
    def may_follow(cls, request: Request, failure: SanpfError) -> bool:
        """Whether it is worth advising, once another engine has failed in this way."""
        return cls.estimates

    def seconds(self) -> float | None:
        """A rough time for one question, if it has one."""
        return None

    def law(self, guess: Solution | None) -> Solution:
        """The stationary law. `NoProductForm` lets the next engine of a method try."""
        raise NotImplementedError

    def laws(self, times: Sequence[float]) -> Sequence[Solution]:
        """The law at each time."""
        raise NotImplementedError

    def curve(self, query: Elementary, times: Sequence[float]) -> Curve:
        """A query's value with each of the times as its horizon."""
        raise NotImplementedError

    def pose(self, query: Elementary, law: Solution | None) -> Posed:
        """A query as a Poisson equation, for bounds and derivatives. A long-run one has a `law`."""
        raise NotImplementedError

    def has_chain(self) -> bool:
        """Whether it has laid out the model's states already."""
        return False


def order_matters(request: Request) -> str | None:
    """Why no engine can follow a model's paths, if none can."""
    for name in request.network.ledger.unordered:
        return Message(
            f"station '{name}' does not keep the order of its customers, which matters over "
            "time; give it a capacity",
            station=name,
        )
    return None
