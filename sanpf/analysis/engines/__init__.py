"""The engines, and the one table of methods that names them.

In: a `Request`, and elementary queries. Out: laws and curves, or a reason to refuse. A new engine
is a subclass of `Engine`, and an entry in `METHODS`.
"""

from __future__ import annotations

from dataclasses import dataclass

from sanpf.analysis.options import Unset
from sanpf.model.checks import unknown

from .base import Engine
from .descriptor import DescriptorEngine
from .estimating import SimulationEngine, TrainEngine
from .productforms import AnyProductForm, DominoEngine, PitEngine


@dataclass(frozen=True)
class Method:
    """One value of ``method=``: some engines, of which the first that can answer does."""

    name: str
    summary: str
    engines: tuple[type[Engine], ...]

    @staticmethod
    def of(engine: type[Engine]) -> Method:
        """The method that is one engine alone."""
        return Method(engine.name, engine.summary, (engine,))

    @property
    def is_route(self) -> bool:
        """Whether it is one way to the law, which `compare` runs, and not a choice among others."""
        return len(self.engines) == 1

    @property
    def is_product_form(self) -> bool:
        """Whether it gives a product form or refuses."""
        return all(engine.is_product_form for engine in self.engines)

    @property
    def estimates(self) -> bool:
        """Whether its answers come with errors. Such a method runs only when it is named."""
        return any(engine.estimates for engine in self.engines)

    def takes(self, option: str) -> bool:
        """Whether some engine of it uses an option."""
        return any(option in engine.options for engine in self.engines)

    def tolerance(self, given: float | None = None) -> float:
        """The `tol` that a caller gave, or else this method's own."""
        return self.engines[-1].tol if given is None or isinstance(given, Unset) else given


METHODS = {
    method.name: method
    for method in (
        Method("auto", "a product form if there is one", (AnyProductForm, DescriptorEngine)),
        Method.of(DominoEngine),
        Method.of(PitEngine),
        Method.of(DescriptorEngine),
        Method.of(TrainEngine),
        Method.of(SimulationEngine),
    )
}


def method_named(name: str) -> Method:
    """The entry of `METHODS`, or a `ModelError` that lists them."""
    if name not in list(METHODS):
        raise unknown("method", name, METHODS)
    return METHODS[name]
