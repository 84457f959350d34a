"""The one table of methods, which `solve`, `compare` and the command line all read."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from descriptors import Descriptor, Settings
from descriptors.settings import TRAIN_TOL
from sanpf.errors import NoProductForm
from sanpf.model.checks import unknown
from sanpf.model.model import Model
from sanpf.numerical.route import stationary_law
from sanpf.productform.routes import domino, pit
from sanpf.productform.routes.search import find_product_form
from sanpf.reductions.lumping import lump
from sanpf.results.solution import Solution

from .network import Network
from .options import Truncate, Unset
from .simulating import SIMULATION, SIMULATION_TOL, effort_of

_LISTED_AT_ONCE = 1 << 20
"""Product states. Searching so few takes no longer than looking for a product form."""


_MANY_READS = 30_000
"""Automata read, summed over all rates. Looking for a product form then takes seconds."""
_READS_PER_EVENT = 25
"""Automata read. Trying the roles of an event and listing its moves take as long."""
_FEW_COUNTS = 2_000_000
"""States of a lumped chain. So many are solved in seconds too."""


@dataclass
class Request:
    """A call of `solve`, with its arguments checked."""

    network: Network
    settings: Settings
    truncate: Truncate = None
    approximate: bool = False
    comm: Any = None
    guess: Solution | None = None
    seed: int | None = None
    time_limit: float | None = None
    executor: Any = None

    def descriptor(self) -> Descriptor:
        """The network's descriptor, built once for all the routes that ask."""
        return self._descriptor

    @cached_property
    def _descriptor(self) -> Descriptor:
        return self.network.descriptor()


@dataclass(frozen=True)
class Method:
    """One value of ``method=``.

    Attributes
    ----------
    is_route
        Whether it is one way to the law, which `compare` runs, and not a choice among others.
    is_product_form
        Whether it gives a product form or refuses. It then never cuts an infinite automaton.
    approximates, measures_over_time
        Whether it takes ``approximate=True``, and whether it serves `transient` and its kin.
    estimates
        Whether it gives an `EstimatedSolution`. Such a method runs only when it is named.
    tol
        Its tolerance, unless the caller gives one.
    """

    name: str
    summary: str
    run: Callable[[Request], Solution]
    is_route: bool = True
    is_product_form: bool = False
    approximates: bool = False
    measures_over_time: bool = False
    estimates: bool = False
    tol: float = Settings.tol

    def tolerance(self, given: float | None) -> float:
        """The `tol` that a caller gave, or else this method's own."""
        return self.tol if given is None or isinstance(given, Unset) else given


def _by_domino(request: Request) -> Solution:
    return domino.solve_domino(request.network, request.settings.tol, descriptor=request.descriptor)


def _by_pit(request: Request) -> Solution:
    network, tol = request.network, request.settings.tol
    return pit.solve_pit(
        network, tol, approximate=request.approximate, descriptor=request.descriptor
    )


def _by_descriptor(request: Request) -> Solution:
    network, settings = request.network, request.settings
    return stationary_law(network, settings, request.truncate, request.comm, request.guess)


def _by_tensor_train(request: Request) -> Solution:
    from sanpf.numerical.train.law import TrainLaw

    return TrainLaw(request.network, request.settings, request.truncate)


def _by_simulation(request: Request) -> Solution:
    from sanpf.simulation.law import SimulatedLongRun

    options = vars(request) | {"progress": request.settings.progress}
    network = request.network
    return SimulatedLongRun(network, effort_of(network, request.settings.tol, options))


def _counting_is_quicker(model: Model) -> bool:
    """Whether many copies read or meet each other, and their counts are few.

    Looking for a product form reads each rate in full, so it takes the square of their number.
    """
    rates = [event.rate for event in model.events]
    rates += [rate for part in model.parts() for rate, _ in part.moves.terms]
    reads = sum(len(rate.reads) for rate in rates) + _READS_PER_EVENT * len(model.events)
    lumping = lump(model) if model.finite and reads > _MANY_READS else None
    return lumping is not None and lumping.most_states <= _FEW_COUNTS


def _by_best_route(request: Request) -> Solution:
    if request.approximate:
        return _by_pit(request)
    if _counting_is_quicker(request.network):
        return _by_descriptor(request)
    try:
        network, tol = request.network, request.settings.tol
        return find_product_form(network, tol, descriptor=request.descriptor)
    except NoProductForm:
        pass
    return _by_descriptor(request)


METHODS = {
    method.name: method
    for method in (
        Method(
            "auto",
            "a product form if there is one",
            _by_best_route,
            is_route=False,
            approximates=True,
            measures_over_time=True,
        ),
        Method("domino", "Fourneau's fixed point", _by_domino, is_product_form=True),
        Method("pit", "the RCAT rate equations", _by_pit, is_product_form=True, approximates=True),
        Method("descriptor", "a numerical solve", _by_descriptor, measures_over_time=True),
        Method(
            "tensor-train",
            "an approximation for states beyond memory",
            _by_tensor_train,
            estimates=True,
            tol=TRAIN_TOL,
        ),
        Method(
            SIMULATION,
            "estimates with 95% intervals, for any model",
            _by_simulation,
            measures_over_time=True,
            estimates=True,
            tol=SIMULATION_TOL,
        ),
    )
}


def method_named(name: str) -> Method:
    """The entry of `METHODS`, or a `ModelError` that lists them."""
    if name not in list(METHODS):
        raise unknown("method", name, METHODS)
    return METHODS[name]


def explore(model: Model) -> None:
    """Raise `ModelError` if a finite model reaches a forbidden state; list it only at need."""
    if lumping := lump(model):
        model = lumping.lumped
    elif math.prod(automaton.states.size or 1 for automaton in model.automata) > _LISTED_AT_ONCE:
        with suppress(NoProductForm):
            find_product_form(model)
            return
    Network.of(model).descriptor()
