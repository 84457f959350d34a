"""A network on finite windows, as Kronecker terms. No state is listed."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

import numpy as np

from descriptors import InvalidRate, StateFunction, Table, Term
from sanpf.errors import Message, ModelError
from sanpf.model.lowering import Rule
from sanpf.model.model import Model
from sanpf.model.synchronisations import Active, Event, Part

from .choices import Chooser
from .cycles import Factors
from .propagation import FLIGHT, IDLE, LabelGraph, Propagation, compose
from .space import Cuts, ProductSpace, windows_of
from .timed import ResetLaws, timed_terms

ENDLESS = " starts a chain of propagation that may never end"


class _Endless(Message):
    """The name of a term whose chain of propagation may never end."""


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
        self._fill_whole()

    def varied(self, model: Model) -> ModelTerms:
        """Those of a model with the same automata and labels, in the same dimensions."""
        other, graph = self._bare(), LabelGraph(model)
        other.model = model
        other._propagation = Propagation(graph, self.space, self.laws, self.flying)
        other._fill_whole()
        return other

    def excerpt(self, entries: Iterable[Event | Active | Part]) -> ModelTerms:
        """Those of some timed moves alone, which meet this model's reactions. A part is local."""
        other = self._bare()
        other.flying = []
        other._fill(map(self._propagation.graph.form.rule_of, entries))
        return other

    def _bare(self) -> ModelTerms:
        other = object.__new__(ModelTerms)
        vars(other).update(vars(self))
        return other

    def _fill_whole(self) -> None:
        rules = self._propagation.graph.form.timed("event", "automaton")  # as checkpoints have them
        self._actions = {rule.action for rule in rules}
        self._fill(rules)

    def _fill(self, rules: Iterable[Rule]) -> None:
        timed = [(rule, term) for rule in rules for term in self._timed(rule)]
        if self.flying and not self._flight_rate:
            # Any rate is right; one like the others keeps the chain well conditioned.
            self._flight_rate = sum(_typical_rate(term) for _, term in timed)
        self._senders = [(rule.sends, term) for rule, term in timed if rule.sends]
        self._by_action: dict[str | None, list[Term]] = defaultdict(list)
        self.terms: list[Term] = []
        for rule, term in timed:
            # A domino's zero terms are left out even if it sends nothing: checkpoints lack them.
            chained = rule.sends or rule.kind == "domino"
            whole = list(self._followed(term, rule.sends)) if chained else [term]
            self._by_action[rule.action] += whole
            self.terms += whole
        self.terms += self._arrivals()

    def firings(self, name: str) -> Iterable[Term]:
        """Terms whose rates add up to how often an event, domino or label fires."""
        if name in self._actions:
            return self._by_action[name]
        passes = (
            term for label, sent in self._senders for term in self._followed(sent, label, name)
        )
        return chain(passes, self._arrivals(name))

    def faulty(self, fault: InvalidRate) -> ModelError:
        """The error, in the model's own words."""
        state = self.space.describe(fault.state)
        where = f"in the reachable state {state}"
        if isinstance(fault.term, _Endless):
            return ModelError(f"{fault.term} {where}; let some reaction stop it").at(
                fault.term, state
            )
        return ModelError(
            f"{fault.term} has the rate {fault.value:g} {where}; "
            "a rate must be finite and not negative"
        ).at(fault.term, state)

    def _timed(self, rule: Rule) -> Iterator[Term]:
        for term in timed_terms(self.space, self.laws, rule.place, rule.parts, rule.rate):
            term.factors |= self._waiting
            yield term

    def _followed(
        self, sent: Term, label: str | None, counted: str | None = None
    ) -> Iterator[Term]:
        """A term with all that its label causes; or terms whose rates count the passes of one."""
        effect = [{}] if label is None else self._propagation.effect(label, counted)
        for factors in compose(sent.factors, effect):
            endless = sent.valid_everywhere and any(
                np.isnan(m.data).any() for m in factors.values()
            )
            name = _Endless(sent.name + ENDLESS, sent.name) if endless else sent.name
            yield Term(factors, sent.rate, sent.functions, name)

    def _arrivals(self, counted: str | None = None) -> Iterator[Term]:
        """The same for the labels in flight."""
        for label in self.flying:
            name = Message(f"label '{label}'", synchronisation=label)
            for factors in self._propagation.step(label, counted):
                yield Term(factors, self._flight_rate or 1.0, name=name)


def _typical_rate(term: Term) -> float:
    peaks = [
        np.nan_to_num(factor.data, posinf=0).max(initial=0) for factor in term.factors.values()
    ]
    return abs(term.rate * float(np.prod(peaks)))
