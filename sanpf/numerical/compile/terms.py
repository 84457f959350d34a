"""A network on finite windows, as Kronecker terms. No state is listed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from descriptors import InvalidRate, StateFunction, Table, Term
from sanpf.errors import ModelError
from sanpf.model.expressions import ONE, Expression
from sanpf.model.model import Model
from sanpf.model.synchronisations import Active, Event, Part

from .choices import Chooser
from .cycles import Factors
from .propagation import FLIGHT, IDLE, LabelGraph, Propagation, compose
from .space import Cuts, ProductSpace, windows_of
from .timed import ResetLaws, timed_terms

ENDLESS = " starts a chain of propagation that may never end"


class ModelTerms:
    """A model's `sizes`, `terms` and `start`. The arguments are those of `Compiled`.

    A `chooser` lays out the states, as for `ProductSpace`.

    Attributes
    ----------
    flying
        The labels that are put in flight.
    idle
        Functions whose product is 1 while none is, and else 0.
    """

    def __init__(
        self,
        model: Model,
        cuts: Cuts,
        laws: ResetLaws,
        may_fly: bool = False,
        clamp: bool = True,
        shifted: Mapping[str, float] | None = None,
        declared: bool = False,
        chooser: Chooser | None = None,
    ) -> None:
        self.model, self.laws = model, laws
        graph = LabelGraph(model)
        self.flying = graph.worth_flying(windows_of(model, cuts)) if may_fly else []
        first = int(bool(self.flying))
        self.space = space = ProductSpace(model, cuts, first, clamp, shifted, declared, chooser)
        self._propagation = Propagation(graph, space, laws, self.flying)
        self.sizes = [space.axes[name].size for name in space.dimension]
        self._waiting: Factors = {}
        self.idle: list[StateFunction] = []
        if self.flying:
            self.sizes.insert(FLIGHT, len(self.flying) + 1)
            self._waiting = {FLIGHT: self._propagation.flight_move(IDLE, IDLE)}
            self.idle = [Table(FLIGHT, np.arange(self.sizes[FLIGHT]) == IDLE)]
        self.start = [*self.idle, *space.start()]
        self._flight_rate = 0.0
        self._fill(model.events, _senders(graph), [Part(a, a.F) for a in model.automata])

    def varied(self, model: Model) -> ModelTerms:
        """Those of a model with the same automata and labels, in the same dimensions."""
        other, graph = self._bare(), LabelGraph(model)
        other.model = model
        other._propagation = Propagation(graph, self.space, self.laws, self.flying)
        other._fill(model.events, _senders(graph), [Part(a, a.F) for a in model.automata])
        return other

    def excerpt(self, entries: Iterable[Event | Active | Part]) -> ModelTerms:
        """Those of some timed moves alone, which meet this model's reactions. A part is local."""
        other, listed = self._bare(), list(entries)
        other.flying = []
        other._fill(
            [each for each in listed if isinstance(each, Event)],
            [each for each in listed if isinstance(each, Active)],
            [each for each in listed if isinstance(each, Part)],
        )
        return other

    def _bare(self) -> ModelTerms:
        other = object.__new__(ModelTerms)
        vars(other).update(vars(self))
        return other

    def _fill(self, events: Iterable[Event], senders: Iterable[Active], local: list[Part]) -> None:
        self._events: dict[str, list[Term]] = {event.name: [] for event in self.model.events}
        for event in events:
            self._events[event.name] += self._timed(
                f"event '{event.name}'", event.parts, event.rate
            )
        self._senders = [
            (sender.label, term)
            for sender in senders
            for term in self._timed(self._title(sender.label), sender.parts)
        ]
        terms = [term for listed in self._events.values() for term in listed]
        for part in local:
            terms += self._timed(f"automaton '{part.automaton.name}', F", [part])
        if self.flying and not self._flight_rate:
            # Any rate is right; one like the others keeps the chain well conditioned.
            self._flight_rate = sum(map(_typical_rate, [*terms, *(t for _, t in self._senders)]))
        self.terms = [*terms, *self._propagated()]

    def firings(self, name: str) -> Iterable[Term]:
        """Terms whose rates add up to how often an event, domino or label fires."""
        return self._events[name] if name in self._events else self._propagated(name)

    def faulty(self, fault: InvalidRate) -> ModelError:
        """The error, in the model's own words."""
        where = f"in the reachable state {self.space.describe(fault.state)}"
        if fault.term.endswith(ENDLESS):
            return ModelError(f"{fault.term} {where}; let some reaction stop it")
        return ModelError(
            f"{fault.term} has the rate {fault.value:g} {where}; "
            "a rate must be finite and not negative"
        )

    def _title(self, label: str) -> str:
        return f"{'label' if label in self.model.labels else 'domino'} '{label}'"

    def _timed(self, name: str, parts: Any, rate: Expression = ONE) -> Iterator[Term]:
        for term in timed_terms(self.space, self.laws, name, parts, rate):
            term.factors |= self._waiting
            yield term

    def _propagated(self, counted: str | None = None) -> Iterator[Term]:
        """The terms of all labels; or terms whose rates count the passes of one."""
        for label, sent in self._senders:
            for factors in compose(sent.factors, self._propagation.effect(label, counted)):
                endless = sent.valid_everywhere and any(
                    np.isnan(m.data).any() for m in factors.values()
                )
                yield Term(factors, sent.rate, sent.functions, sent.name + ENDLESS * endless)
        for label in self.flying:
            for factors in self._propagation.step(label, counted):
                yield Term(factors, self._flight_rate or 1.0, name=self._title(label))


def _senders(graph: LabelGraph) -> list[Active]:
    return [sender for label in graph.labels.values() for sender in label.senders]


def _typical_rate(term: Term) -> float:
    peaks = [
        np.nan_to_num(factor.data, posinf=0).max(initial=0) for factor in term.factors.values()
    ]
    return abs(term.rate * float(np.prod(peaks)))
