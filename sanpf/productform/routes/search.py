"""Looking for a product form by each route in turn."""

from __future__ import annotations

import warnings
from collections.abc import Callable

from sanpf.audit.balance import Refuted
from sanpf.errors import NoProductForm, SanpfWarning
from sanpf.model.model import Model
from sanpf.productform.proof.verification import DescriptorSource
from sanpf.results.trace import Trace

from . import domino, pit
from .verified import ProductForm


def find_product_form(
    model: Model,
    tol: float = 1e-10,
    *,
    descriptor: DescriptorSource = None,
    trace: Trace | None = None,
) -> ProductForm:
    """A verified product form by any route, giving up early on what would take long to try.

    Raises
    ------
    NoProductForm
        With the refusal of each route as its `reasons`.
    Unstable
        If it is certain that the model has no steady state.
    """
    routes: dict[str, Callable[..., ProductForm]] = {"PIT": pit.solve_pit}
    if not model.labels and all(len(event.parts) == 1 for event in model.events) and model.dominoes:
        routes = {"Domino": domino.solve_domino, **routes}
    trace, reasons = Trace(is_logged=False) if trace is None else trace, {}
    for name, route in routes.items():
        try:
            with trace.attempt(name.lower(), "the long run"):
                return route(model, tol, descriptor=descriptor, budgeted=True)
        except NoProductForm as refusal:
            if isinstance(refusal, Refuted):  # the descriptor will answer, but a fault must be seen
                warnings.warn(SanpfWarning(str(refusal)).at(refusal), stacklevel=2)
            reasons[name] = refusal.without_frames()
    failure = NoProductForm(". ".join(f"{name}: {why}" for name, why in reasons.items()))
    failure.reasons = {name.lower(): why for name, why in reasons.items()}
    raise failure.at(next(iter(reasons.values())))
