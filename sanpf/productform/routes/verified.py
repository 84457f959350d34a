"""A verified product form, as a `Solution`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from descriptors.arrays import log_sum
from sanpf.audit.balance import audit
from sanpf.errors import NotConverged
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import ONE, Expression
from sanpf.model.expressions.operators import multiply
from sanpf.model.states import Window
from sanpf.productform.isolation.dependence import evaluate
from sanpf.productform.law.claim import LawClaim
from sanpf.productform.law.throughput import LabelPaths
from sanpf.productform.proof.enumeration import Enumeration
from sanpf.productform.proof.verification import Verification
from sanpf.productform.terms.shapes import Floats
from sanpf.reductions.arrangements import full_states
from sanpf.results.display import Section, abridged
from sanpf.results.solution import Check, Solution

_MOST_LISTED = 20_000
"""States. Firing this many takes about as long as the most chains of labels that are followed."""


class ProductForm(Solution):
    """The product of the isolated laws, normalised on the reachable states.

    Attributes
    ----------
    parameters
        The value found for each free parameter.
    unique
        False if another route may solve the equations with other rates, and give the same law.
    is_periodic
        Whether the reachable levels repeat with a period, as under a parity.
    """

    def __init__(self, method: str, verified: Verification, checks: Sequence[Check]) -> None:
        self.candidate, self.region = verified.candidate, verified.region
        self._flows, self._law = verified.flows, verified.law
        self.network, self.method = verified.cooperation.model, method
        self.checks, self.notes = (*checks, *verified.checks), tuple(verified.notes)
        self.residual, self.approximate = verified.residual, verified.approximate
        self.unique = self.candidate.root.nullity <= len(self.candidate.setting.populations)
        self.is_periodic = verified.region.is_periodic
        self.parameters: dict[str, float] = {}

    def audited(self) -> Self:
        """Itself, once code that shares nothing with the routes has found it in balance."""
        self.checks += (audit(self.network, LawClaim(self._law)),)
        return self

    @cached_property
    def states(self) -> int | None:  # type: ignore[override]
        """The number of reachable states; None if they are infinitely many."""
        count, law = self._law.count(), self._law
        if not count or not self.network.ledger.arrays:
            return count
        for factor in set(law.factors) - law.constraint_of.keys():
            table = factor.table(0, 0)
            local = {law.cooperation.names[number]: own for number, own in table.states.items()}
            if arrays := [
                a for a in self.network.ledger.arrays if all(n.reads <= local.keys() for n in a)
            ]:
                census = local, np.ones(len(table.log), np.int64)
                count = count // len(table.log) * full_states(self.network, arrays, census)
        return count

    def _scales(self) -> Floats:
        """The factor for each label's rate. A closed network's equations leave one factor open,
        and it is chosen to make the rate of its first label the throughput.
        """
        cooperation, values = self.candidate.cooperation, self.candidate.values
        scales = np.ones(len(values))
        for population in self.candidate.setting.populations:
            labels = np.flatnonzero(
                np.isin(cooperation.receiver, population.automata) & (values > 0)
            )
            if len(labels):
                flow = self._flow(cooperation.labels[labels[0]], ONE)
                scales[labels] = flow / values[labels[0]] or 1
        return scales

    def _details(self) -> Iterator[Section]:
        yield from abridged(["free parameter", "value found"], list(self.parameters.items()))

    def _rates_as_data(self) -> dict[str, Any]:
        """Each label's x; for a domino they are Γ, Γ·Ω, ..., so each route gives the other's."""
        raise NotImplementedError

    def _outcome(self) -> str:
        return "found, and approximate" if self.approximate else "found and verified"

    @property
    def _conserves_customers(self) -> bool:  # type: ignore[override]
        return not self.approximate

    def _mean(self, expression: Expression) -> float:
        return self._law.mean(expression)

    def _mean_by(self, rate: Expression, key: Expression, size: int) -> Floats:
        return self._law.mean_by(rate, key, size)

    def _marginal(self, automata: Sequence[Automaton]) -> tuple[Sequence[Window], Floats]:
        position = self._law.cooperation.position
        return self._law.marginal([position[automaton.name] for automaton in automata])

    def _throughput(self, name: str, reward: Expression) -> float:
        return self._flow(name, reward)

    def _flow(self, name: str, reward: Expression) -> float:
        label, flows = self._law.cooperation.label_number.get(name), self._flows
        if flows is not None and label is not None and not reward.reads:
            return float(flows[label] * reward.value)
        if label is None or (enumeration := self._cyclic_enumeration) is None:
            return float(self._paths.throughput(name, reward))
        log = self.region.weights(enumeration, self.region.groups)
        rates = np.exp(log - log_sum(log)) * enumeration.firings(label)
        value = multiply(
            rates,
            evaluate(enumeration.cooperation, reward, enumeration.windows, enumeration.columns),
        ).sum()
        if not np.isfinite(value):
            raise NotConverged(f"the reward {reward} is not finite wherever '{name}' fires")
        return float(value)

    @cached_property
    def _cyclic_enumeration(self) -> Enumeration | None:
        """All the states, if they are few and labels go round cycles, whose paths multiply."""
        if (
            self.approximate
            or self._law.cooperation.pools
            or not self._paths.has_cycle()
            or (self.states or np.inf) > _MOST_LISTED
        ):
            return None
        enumeration = self.region.enumeration(range(len(self.network.automata)))
        enumeration.grow(enumeration.most)
        return (
            enumeration if enumeration.complete and len(enumeration.states) == self.states else None
        )

    @cached_property
    def _paths(self) -> LabelPaths:
        return LabelPaths(self._law, self.candidate.chains.blocking, self.isolated_law)

    def isolated_law(self, automaton: int, window: Window) -> Floats:
        """The law in isolation of the automaton at this position, on a window of its states."""
        table = self.region.single(automaton).table(40.0, window.high)
        own, states = table.windows[automaton], table.states[automaton]
        level, phase = own.level[states], own.phase[states]
        inside, law = (window.low <= level) & (level <= window.high), np.zeros(window.size)
        law[window.index(level[inside], phase[inside])] = np.exp(table.log[inside])
        return law

    def marginal_window(self, automaton: int, level: int) -> Window:
        """A window that holds `level`, and all but a negligible part of the isolated law."""
        return self.region.single(automaton).table(40.0, level).windows[automaton]
