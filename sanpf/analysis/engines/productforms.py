"""The product forms as engines."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cached_property

from descriptors import Descriptor
from sanpf.errors import ModelError, NoProductForm
from sanpf.model.model import Model
from sanpf.network import Network
from sanpf.productform.routes import domino, pit
from sanpf.productform.routes.search import find_product_form
from sanpf.reductions.lumping import lump
from sanpf.results.solution import Solution

from .base import Engine

_LISTED_AT_ONCE = 1 << 20
"""Product states. Searching so few takes no longer than looking for a product form."""
_MANY_READS = 30_000
"""Automata read, summed over all rates. Looking for a product form then takes seconds."""
_READS_PER_EVENT = 25
"""Automata read. Trying the roles of an event and listing its moves take as long."""
_FEW_COUNTS = 2_000_000
"""States of a lumped chain. So many are solved in seconds too."""


class _ProductFormEngine(Engine):
    is_product_form = True
    uncut = "solves infinite automata exactly"

    def descriptor(self) -> Descriptor:
        """The network's descriptor, for a reachable set that is too large to list."""
        return self._descriptor

    @cached_property
    def _descriptor(self) -> Descriptor:
        return Network.of(self.model).descriptor()


class DominoEngine(_ProductFormEngine):
    """Fourneau's fixed point."""

    name, summary = "domino", "Fourneau's fixed point"

    def law(self, guess: Solution | None) -> Solution:
        tol = self.request.settings.tol
        return domino.solve_domino(self.model, tol, descriptor=self.descriptor)


class PitEngine(_ProductFormEngine):
    """RCAT with propagating instantaneous transitions."""

    name, summary = "pit", "the RCAT rate equations"
    options = frozenset({"approximate"})

    def law(self, guess: Solution | None) -> Solution:
        tol, loosely = self.request.settings.tol, self.request.approximate
        return pit.solve_pit(self.model, tol, approximate=loosely, descriptor=self.descriptor)


class AnyProductForm(PitEngine):
    """Each route in turn, for no longer than is worth it beside the descriptor."""

    name, summary = "product form", "a product form by any route"

    def law(self, guess: Solution | None) -> Solution:
        request = self.request
        if request.is_cut or request.settings.solver != "auto":
            option = "truncate" if request.is_cut else "solver"
            if request.approximate:
                raise ModelError(f"{option} asks for the descriptor, which cannot approximate")
            raise NoProductForm(f"{option} asks for the descriptor")
        if request.approximate:
            return super().law(guess)
        if _counting_is_quicker(self.model):
            raise NoProductForm("counting the copies is quicker than looking for one")
        tol = request.settings.tol
        return find_product_form(self.model, tol, descriptor=self.descriptor, trace=request.trace)


def _counting_is_quicker(model: Model) -> bool:
    """Whether many copies read or meet each other, and their counts are few.

    Looking for a product form reads each rate in full, so it takes the square of their number.
    """
    rates = [event.rate for event in model.events]
    rates += [rate for part in model.parts() for rate, _ in part.moves.terms]
    reads = sum(len(rate.reads) for rate in rates) + _READS_PER_EVENT * len(model.events)
    lumping = lump(model) if model.finite and reads > _MANY_READS else None
    return lumping is not None and lumping.most_states <= _FEW_COUNTS


def explore(model: Model) -> None:
    """Raise `ModelError` if a finite model reaches a forbidden state; list it only at need."""
    if lumping := lump(model):
        model = lumping.lumped
    elif math.prod(automaton.states.size or 1 for automaton in model.automata) > _LISTED_AT_ONCE:
        with suppress(NoProductForm):
            find_product_form(model)
            return
    Network.of(model).descriptor()
