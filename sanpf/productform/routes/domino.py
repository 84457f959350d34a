"""Fourneau's fixed point for Domino synchronisations (Theorem 1), for chains of any length.

For each domino r with the matrices D, E₁, ..., Eₖ, T, find Γ, Ω₁, ..., Ωₖ and laws g such that

    g·[F + Σ D + Σ Γ·E₁ + Σ Γ·Ω₁·E₂ + ... + Σ Γ·Ω₁···Ωₖ·T] = 0   in each automaton,
    g·D̄ = Γ·g   in the master,      g·Ēᵢ = Ωᵢ·g   in each slave.

The last step needs no eigenvector condition. The law is then the product of the g.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from sanpf.errors import Message, NoProductForm, NotConverged, TooLarge, place_of
from sanpf.model.expressions import Expression
from sanpf.model.labels import step_label
from sanpf.model.model import Model
from sanpf.productform.budget import Budget
from sanpf.productform.equations.candidate import Candidate, Violation
from sanpf.productform.equations.fixedpoint import System
from sanpf.productform.isolation.chains import Chains
from sanpf.productform.proof.verification import DescriptorSource, Verification
from sanpf.productform.terms.cooperation import NONE, Cooperation
from sanpf.results.display import Section, abridged, cell
from sanpf.results.solution import Check

from .free import with_free_parameters
from .translation import Translation, as_dominoes
from .verified import ProductForm


class DominoSolution(ProductForm):
    """A product form from Fourneau's fixed point.

    Attributes
    ----------
    gamma
        Γ, by domino: the rate at which the master starts it.
    omega
        Ω, by domino: the chance that the slave follows.
    omegas
        By domino, the Ω of every step after the master but the last.
    """

    def __init__(self, verified: Verification, checks: list[Check]) -> None:
        super().__init__("domino", verified, checks)
        candidate, self.steps = verified.candidate, dict[str, list[str]]()
        chains, number = candidate.chains, verified.cooperation.label_number
        # How often each term moves for a unit of drive: what a step with no unknown still has.
        moving = np.zeros(len(chains.terms))
        for law, terms in zip(candidate.laws, chains.terms_of, strict=True):
            where = chains.row_of[chains.automaton[terms]], chains.shape[terms]
            moving[terms] = chains.rate[terms] * (law.mass @ law.frame.totals.T)[where]
        follows = np.bincount(chains.hears + 1, moving, len(number) + 1)[1:]
        self.gamma, self.omega = dict[str, float](), dict[str, float]()
        self.omegas, scales = dict[str, tuple[float, ...]](), self._scales()
        for domino in self.network.dominoes:
            name = domino.name
            if len(domino.parts) == 1:
                self.gamma[name], self.omega[name] = self.throughput(name), 1.0
                self.omegas[name] = ()
                continue
            steps = [number[step_label(name, step)] for step in range(1, len(domino.parts))]
            gamma, *omegas = candidate.values[steps].tolist()
            self.gamma[name] = gamma * float(scales[steps[0]])
            self.omegas[name] = tuple(omegas)
            self.omega[name] = omegas[0] if omegas else float(follows[steps[0]])

    def _rates_as_data(self) -> dict[str, Any]:
        omegas = {name: list(each or [self.omega[name]]) for name, each in self.omegas.items()}
        dominoes = {name: {"gamma": g, "omegas": omegas[name]} for name, g in self.gamma.items()}
        rates = {
            step_label(name, step): rate
            for name, gamma in self.gamma.items()
            for step, rate in enumerate(np.cumprod([gamma, *self.omegas[name]]).tolist(), 1)
        }
        return {"rates": rates, "dominoes": dominoes}

    def _details(self) -> Iterator[Section]:
        def row(name: str) -> tuple[str, float, str]:
            omegas = self.omegas[name] or [self.omega[name]]
            return name, self.gamma[name], ", ".join(map(cell, omegas))

        yield from abridged(["domino", "Γ", "Ω"], list(self.gamma), row)
        yield from super()._details()

    def _throughput(self, name: str, reward: Expression) -> float:
        inherited = super()._throughput
        return float(sum(inherited(step, reward) for step in self.steps.get(name, [name])))


def solve_domino(
    model: Model, tol: float = 1e-10, *, descriptor: DescriptorSource = None, budgeted: bool = False
) -> DominoSolution:
    """The product form that Fourneau's fixed point gives, once it is verified.

    Parameters
    ----------
    descriptor
        Gives the model's descriptor, for a reachable set that is too large to list here.
    budgeted
        Give up where going on would take long beside the descriptor's solve.

    Raises
    ------
    NoProductForm, Unstable
    """

    def fit(fixed: Model) -> Candidate:
        cooperation = domino_cooperation(translation if fixed is model else as_dominoes(fixed))
        return Candidate(cooperation, fixed_point, tol, budget=budget)

    budget = Budget(model, budgeted)
    budget.set_up()
    translation = as_dominoes(model)
    try:
        solution = with_free_parameters(model, fit, _conclude, descriptor)
    except (NotConverged, TooLarge) as error:
        raise NoProductForm(str(error)).at(error) from None
    solution.network = model.with_parameters(solution.parameters) if solution.parameters else model
    solution.steps = translation.steps
    return solution.audited()


def domino_cooperation(translation: Translation) -> Cooperation:
    """The terms of a network of Dominoes, which may have no functional rates."""
    cooperation = Cooperation(translation.model, translation.local)
    for term in cooperation.terms:
        if term.foreign is not None and term.rate:
            raise NoProductForm(
                f"the rate {term.foreign} of automaton '{cooperation.names[term.automaton]}' reads "
                "other automata, and Fourneau's theorem has no functional rates"
            ).at(automaton=cooperation.names[term.automaton])
    return cooperation


def fixed_point(chains: Chains) -> System:
    """The Γ and Ω system. The unknown of a step has the number of the label that it sends."""
    cooperation = chains.cooperation
    count = len(cooperation.labels)
    longest = max((len(domino.parts) for domino in cooperation.model.dominoes), default=2)
    before = np.full((count + 1, max(longest - 1, 1)), NONE)  # the last row serves timed terms
    names, start = [""] * count, np.full(count, 0.5)
    for domino in cooperation.model.dominoes:
        steps = [
            cooperation.label_number[step_label(domino.name, k)]
            for k in range(1, len(domino.parts))
        ]
        for step, unknown in enumerate(steps):
            before[unknown, : step + 1] = steps[: step + 1]
            names[unknown] = Message(
                f"{symbol(step, len(steps))} of domino '{domino.name}'", synchronisation=domino.name
            )
        start[steps[:1]] = 1e-3 * chains.typical_rate
    unweighed = np.full((len(chains.terms), 1), NONE)
    return System(names, start, before[chains.hears], chains.sends, unweighed)


def symbol(step: int, unknowns: int) -> str:
    """Γ for the master, else Ω, numbered if the domino has several."""
    return "Γ" if step == 0 else "Ω" if unknowns == 2 else f"Ω{step}"


def _conclude(candidate: Candidate, descriptor: DescriptorSource) -> DominoSolution:
    violations, error = candidate.constancy
    if violations:
        candidate.check_stable(_no_eigenvector(candidate, violations[0]))
        raise NoProductForm(_no_eigenvector(candidate, violations[0]))
    check = Check("g·D̄ = Γ·g in each master, and g·Ē = Ω·g in each slave", error)
    return DominoSolution(Verification(candidate, {}, descriptor), [check])


def _no_eigenvector(candidate: Candidate, violation: Violation) -> str:
    unknown = candidate.system.names[violation.unknown]
    is_first = candidate.cooperation.labels[violation.unknown] == place_of(unknown).synchronisation
    role, matrix = ("master", "D̄") if is_first else ("slave", "Ē")
    cause = "; no move of it enters that state" if violation.low == 0 else ""
    name = candidate.cooperation.names[violation.automaton]
    return Message(
        f"the eigenvector condition for {unknown} fails in its {role}, automaton '{name}': "
        f"(g·{matrix})/g is {violation.high:.12g} in state {violation.high_state} but "
        f"{violation.low:.12g} in state {violation.low_state}, a difference of "
        f"{violation.error:.2g} relative{cause}",
        unknown,
        automaton=name,
        states=(violation.high_state, violation.low_state),
    )
