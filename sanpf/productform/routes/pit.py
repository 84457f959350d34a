"""RCAT with propagating instantaneous transitions (Harrison and Marin, Algorithm 1).

Each label l gets a rate x_l. An automaton is isolated by running its reactions to l at x_l times
their weights, so a reaction that emits m becomes an active move of m with that forward rate. The
rate equations say that x_l is the reversed rate of the moves that send l, summed over those that
enter a state. The law is the product of the isolated laws if

- every state of the receiver reacts to l with total weight 1, and
- every state of each sender is entered by l, all with the same reversed rate.

Where these fail, the extended theorem may still hold (see `extended`).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from sanpf.audit.balance import Refuted
from sanpf.errors import Message, NoProductForm, NotConverged, TooLarge, Unstable
from sanpf.model.labels import step_label
from sanpf.model.model import Model
from sanpf.model.patterns import Reset
from sanpf.model.synchronisations import Passive
from sanpf.productform.budget import Budget
from sanpf.productform.equations.candidate import Candidate, Violation
from sanpf.productform.equations.fixedpoint import Average, System
from sanpf.productform.isolation.chains import Chains
from sanpf.productform.proof.verification import DescriptorSource, Verification
from sanpf.productform.terms.cooperation import Cooperation
from sanpf.results.display import Section, abridged
from sanpf.results.solution import Check

from .free import with_free_parameters
from .pools import pool_roles
from .roles import role_assignments
from .verified import ProductForm


class PitSolution(ProductForm):
    """A product form from the rate equations.

    Attributes
    ----------
    rates
        x, by label. Step k > 1 of a domino has the label ``"name#k"``.
    """

    def __init__(self, verified: Verification, checks: list[Check]) -> None:
        super().__init__("pit", verified, checks)
        values = (verified.candidate.values * self._scales()).tolist()
        self.rates = dict(zip(verified.cooperation.labels, values, strict=True))

    def _rates_as_data(self) -> dict[str, Any]:
        dominoes = {}
        for domino in self.network.dominoes:
            steps = range(1, max(len(domino.parts), 2))
            own = [self.rates.get(step_label(domino.name, step), math.nan) for step in steps]
            ratios = [after / before if before else math.nan for before, after in pairwise(own)]
            dominoes[domino.name] = {"gamma": own[0], "omegas": ratios}
        return {"rates": self.rates, "dominoes": dominoes}

    def _details(self) -> Iterator[Section]:
        yield from abridged(["label", "x"], list(self.rates.items()))
        yield from super()._details()


def solve_pit(
    model: Model,
    tol: float = 1e-10,
    *,
    approximate: bool = False,
    descriptor: DescriptorSource = None,
    budgeted: bool = False,
    pools: bool = True,
) -> PitSolution:
    """The product form that the rate equations give, once it is verified.

    Parameters
    ----------
    approximate
        If there is none, return the product at INAP's flow-averaged rates, marked as such.
    descriptor
        Gives the model's descriptor, for a reachable set that is too large to list here.
    budgeted
        Give up where going on would take long beside the descriptor's solve.
    pools
        Try first to read automata that only count what others have taken as guards on those.

    Raises
    ------
    NoProductForm, Unstable
    """
    try:
        return _solve_exactly(model, tol, descriptor, budgeted, pools).audited()
    except NoProductForm as refusal:
        if not approximate or isinstance(refusal, Refuted):
            raise
        return _approximate(model, tol, refusal)


def rate_equations(chains: Chains) -> System:
    """x_l = Σ (forward rate)·(mean reversed weight), over the terms that send l."""
    labels, heard = chains.cooperation.labels, chains.hears[:, None]
    start = np.full(len(labels), 1e-3 * chains.typical_rate)
    names: list[str] = [Message(f"the rate of '{each}'", synchronisation=each) for each in labels]
    return System(names, start, heard, chains.sends, heard)


def _solve_exactly(
    model: Model, tol: float, descriptor: DescriptorSource, budgeted: bool, pools: bool
) -> PitSolution:
    def fit(assignment: int, average: Average, fixed: Model) -> Candidate:
        roles = options[assignment] if fixed is model else list(role_assignments(fixed))[assignment]
        cooperation = Cooperation(fixed, roles)
        return Candidate(cooperation, rate_equations, tol, average=average, budget=budget)

    def fit_pools(fixed: Model) -> Candidate:
        if not (own := pooled if fixed is model else pool_roles(fixed)):
            raise NoProductForm("the shared automata are no pools at these values")
        return Candidate(Cooperation(fixed, *own), rate_equations, tol, budget=budget)

    budget = Budget(model, budgeted)
    budget.set_up()
    if pooled := pool_roles(model) if pools else None:
        with suppress(NoProductForm, NotConverged, TooLarge):
            return with_free_parameters(model, fit_pools, _conclude, descriptor)
    options, refusals = list(role_assignments(model)), list[Exception]()
    for assignment, average in _attempts(model, len(options)):
        try:
            if refusals:
                budget.set_up()
            return with_free_parameters(
                model, partial(fit, assignment, average), _conclude, descriptor
            )
        except (NoProductForm, NotConverged, TooLarge) as refusal:
            refusals.append(refusal)
    raise NoProductForm(str(refusals[0])).at(refusals[0])


def _attempts(model: Model, role_assignments: int) -> Iterator[tuple[int, Average]]:
    yield from ((assignment, Average.ENTERED) for assignment in range(role_assignments))
    # Harrison's stack of customers hands a label on by self-loops, each at the one reversed rate.
    emitters = (entry for label in model.labels.values() for entry in label.emitters)
    if model.finite and any(_has_loop(entry) for entry in emitters):
        yield 0, Average.APART


def _has_loop(entry: Passive) -> bool:
    window = entry.automaton.states.window()
    return not entry.weights.resets and bool(entry.weights.matrix(window).diagonal().any())


def _conclude(candidate: Candidate, descriptor: DescriptorSource) -> PitSolution:
    violations, error = candidate.constancy
    unmet: dict[int, str] = {}
    for violation in violations:
        if violation.automaton not in unmet:
            unmet[violation.automaton] = _uneven(candidate, violation)
    for label in candidate.chains.blocking:
        receiver = candidate.cooperation.receiver[label]
        unmet.setdefault(receiver, candidate.chains.describe_blocking(label))
    verified = Verification(candidate, unmet, descriptor)
    checks = [
        Check("each passive label is enabled in every state of its receiver", 0.0),
        Check("each active label enters every state, with one reversed rate", error),
    ]
    return PitSolution(verified, [] if unmet or candidate.setting.guarded else checks)


def _uneven(candidate: Candidate, violation: Violation) -> str:
    label = candidate.cooperation.labels[violation.unknown]
    name = candidate.cooperation.names[violation.automaton]
    states = violation.high_state, violation.low_state
    if violation.low > 0:
        text = (
            f"the rate condition fails for label '{label}' in automaton '{name}': its reversed "
            f"rate is {violation.high:.12g} in state {violation.high_state} but "
            f"{violation.low:.12g} in state {violation.low_state}, a difference of "
            f"{violation.error:.2g} relative"
        )
    else:
        states = violation.low_state, violation.high_state
        text = (
            f"the structural condition fails for label '{label}' in automaton '{name}': no move "
            f"that sends it enters state {violation.low_state}, while its reversed rate is "
            f"{violation.high:.12g} in state {violation.high_state}"
        )
    terms = (t for t in candidate.chains.terms if t.automaton == violation.automaton)
    if any(t.sends == violation.unknown and t.shape.pattern == Reset(busy=True) for t in terms):
        text += (
            "; a G- or F-reset cannot propagate, because it never leads to the empty state "
            "(an H-reset can)"
        )
    return Message(text, synchronisation=label, automaton=name, states=states)


def _approximate(model: Model, tol: float, refusal: NoProductForm) -> PitSolution:
    try:
        cooperation = Cooperation(model, next(role_assignments(model, loose=True)))
        candidate = Candidate(cooperation, rate_equations, tol, average=Average.FLOW)
        if candidate.setting.populations or candidate.setting.groups:  # a cut would leak their flow
            candidate = Candidate(cooperation, rate_equations, tol)
        solution = PitSolution(Verification(candidate, {}, approximate=True), [])
    except (NoProductForm, TooLarge, Unstable) as error:
        raise NoProductForm(f"{refusal}; nor is there an approximation, as {error}").at(
            error, refusal
        ) from None
    solution.notes += (
        f"this is an approximation, at flow-averaged rates; there is no product form: {refusal}",
    )
    return solution
