"""All the routes on one model, side by side.

Laws are compared by total variation. Where the descriptor cuts infinite automata, the mass that a
product form puts at the cut sets how closely the two can be asked to agree.

Agreement is evidence only between routes that share no code. The product-form routes share most
of theirs, so each is also audited: tested against global balance by code of which it uses none.
Where the descriptor does not fit, a simulation takes its place.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sanpf.analysis.checks import check_method_options, checked_request
from sanpf.analysis.engines import METHODS, SimulationEngine
from sanpf.analysis.options import Truncate
from sanpf.audit.balance import INDEPENDENT, Refuted
from sanpf.errors import NoProductForm, NotConverged, TooLarge, without_warnings
from sanpf.model.labels import step_label
from sanpf.model.model import Model
from sanpf.network import as_network
from sanpf.numerical.cuts.guided import choose_cut, with_fixed_resets
from sanpf.results.display import Displayed, Section, TextTable, abridged, count
from sanpf.results.distance import conditional_distance
from sanpf.results.distance import distance as total_variation
from sanpf.results.solution import Solution

from .solve import solve

if TYPE_CHECKING:
    from sanpf.simulation.confirming import Confirmation

SIMULATION = SimulationEngine.name


class Distance(NamedTuple):
    """The total variation between two routes' laws; `allowed` is None for an approximation."""

    first: str
    second: str
    value: float
    allowed: float | None

    @property
    def independent(self) -> bool:
        """Whether the two routes share no code but the model's."""
        return not (METHODS[self.first].is_product_form and METHODS[self.second].is_product_form)


class Rate(NamedTuple):
    """A label's x, and what the Domino route makes of it: Γ, Γ·Ω, ..."""

    label: str
    formula: str
    domino: float | None
    pit: float | None


@dataclass
class Comparison(Displayed):
    """What each route gave.

    Attributes
    ----------
    solutions, reasons, times
        By method: its solution, or why it does not apply; and the seconds it took.
    audits
        By method, the largest relative imbalance that the independent test of global balance found
        in its product form; None if that failed the test.
    simulation
        Where the descriptor does not fit, how a simulation bears out the product form.
    """

    solutions: dict[str, Solution] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    times: dict[str, float] = field(default_factory=dict)
    distances: list[Distance] = field(default_factory=list)
    rates: list[Rate] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    rates_agree: bool = True
    audits: dict[str, float | None] = field(default_factory=dict)
    simulation: Confirmation | None = None

    @property
    def agree(self) -> bool:
        """Whether the exact routes that apply give the same law and rates, and pass each test."""
        if None in self.audits.values() or (self.simulation and not self.simulation.passed):
            return False
        exact = (d for d in self.distances if d.allowed is not None)
        return self.rates_agree and all(d.value <= (d.allowed or 0) for d in exact)

    def as_dict(self) -> dict[str, Any]:
        """Everything, ready for JSON."""
        routes: dict[str, dict[str, Any]] = {m: {"seconds": t} for m, t in self.times.items()}
        for method, reason in self.reasons.items():
            routes[method]["reason"] = reason
        for method, found in self.solutions.items():
            routes[method].update(
                states=found.states, residual=float(found.residual), approximate=found.approximate
            )
        return {
            "agree": self.agree,
            "routes": routes,
            "rates": [rate._asdict() for rate in self.rates],
            "distances": [{**d._asdict(), "independent": d.independent} for d in self.distances],
            "audits": [
                {"route": method, "passed": miss is not None, "error": miss, "independent": True}
                for method, miss in self.audits.items()
            ],
            "notes": self.notes,
        } | ({"simulation": {**s._asdict(), "passed": s.passed}} if (s := self.simulation) else {})

    def _sections(self) -> Iterator[Section]:
        yield from abridged(
            ["route", "states", "residual", "seconds"], [*self.solutions], self._route
        )
        if "domino" in self.solutions:
            yield from abridged(["label", "as", "Domino", "PIT x"], self.rates, _rate_row)
        else:
            yield from abridged(["label", "PIT x"], self.rates, lambda rate: _rate_row(rate)[::3])
        columns = ["laws", "total variation", "allowed", "independent"]
        yield from abridged(columns, self.distances, _distance_row)
        columns = ["global balance at sampled states", "missed by", "independent"]
        yield from abridged(columns, list(self.audits.items()), _audit_row)
        if self.simulation:
            yield _simulation_table(self.simulation, self.times[SIMULATION])
        for method, why in self.reasons.items():
            yield f"{method} {'is wrong' if method in self.audits else 'does not apply'}: {why}."
        yield from (f"Note: {note}." for note in self.notes)
        yield self._verdict()

    def _verdict(self) -> str:
        exact = [distance for distance in self.distances if distance.allowed is not None]
        if not self.agree:
            return "THE ROUTES DISAGREE."
        if any(distance.independent for distance in exact):
            return "The routes agree."
        if self.simulation:
            return (
                f"A simulation, which shares no code with the {self.simulation.route} route, "
                "agrees with it to within chance."
            )
        audit = "the only independent evidence is global balance at sampled states."
        if exact:
            return f"The routes agree. They share most of their code, so {audit}"
        alone = "No two exact routes could be compared, so "
        return alone + (audit if self.audits else "none confirms another.")

    def _route(self, method: str) -> tuple[str, ...]:
        found = self.solutions[method]
        name = method + " (approximate)" * found.approximate
        return name, count(found.states), f"{found.residual:.1e}", f"{self.times[method]:.3f}"


def _rate_row(rate: Rate) -> tuple[str, ...]:
    return *rate[:2], *("" if value is None else f"{value:.12g}" for value in rate[2:])


def _distance_row(distance: Distance) -> tuple[str, ...]:
    allowed = "(the true error)" if distance.allowed is None else f"{distance.allowed:.1e}"
    independent = "yes" if distance.independent else "no"
    return f"{distance.first} and {distance.second}", f"{distance.value:.1e}", allowed, independent


def _simulation_table(found: Confirmation, seconds: float) -> TextTable:
    rows = [
        ("events", f"{found.events:,} in {seconds:.3g} s, with the seed {found.seed}"),
        ("measures", f"{found.measures:,}; the median one is allowed {found.allowed:.1%}"),
        ("furthest out", f"{found.worst}: {found.simulated:.6g} against {found.exact:.6g}"),
        ("share of its allowance", f"{found.share:.0%}" + " (FAILED)" * (not found.passed)),
    ]
    return TextTable([f"simulation against {found.route}", ""], rows)


def _audit_row(audit: tuple[str, float | None]) -> tuple[str, ...]:
    return audit[0], "FAILED" if audit[1] is None else f"{audit[1]:.1e}", "yes"


def compare(
    network: Model,
    tol: float | None = 1e-10,
    truncate: Truncate = None,
    *,
    approximate: bool = False,
    seed: int | None = 0,
    time_limit: float | None = None,
) -> Comparison:
    """Solve a network by every route that applies, and compare the laws.

    Parameters
    ----------
    truncate
        The last level that the descriptor keeps of infinite automata, as in `solve`. By default a
        product form chooses it for each, so that the descriptor is solved in seconds.
    approximate
        Where there is no product form, show the nearest one and its true error.
    seed, time_limit
        Those of the simulation that checks a product form where the descriptor does not fit.

    Raises
    ------
    Unstable
        If the model has no steady state.
    TooLarge, NotConverged
        If no route gives an answer.
    """
    network, result = as_network(network), Comparison()
    tol = METHODS["descriptor"].tolerance(tol)
    sampling = {"seed": seed, "time_limit": time_limit}
    check_method_options(METHODS[SIMULATION], sampling)
    routes = [method for method in METHODS.values() if method.is_route and not method.estimates]
    for method in (method for method in routes if method.is_product_form):
        loosely = approximate and method.takes("approximate")
        _run(result, method.name, partial(solve, network, method.name, tol, approximate=loosely))
    exact = next((s for s in result.solutions.values() if not s.approximate), None)
    allowed = slack = max(1e-8, 100 * tol)

    def solve_numerically(method: str) -> Solution:
        nonlocal slack
        model: Model = network
        cut = truncate
        if exact is not None:
            cut, error = choose_cut(exact, truncate, result.notes)
            model, slack = with_fixed_resets(exact, result.notes), slack + error
        # Where the product form has chosen the cuts, its note says what they leave out.
        with nullcontext() if exact is None else without_warnings():
            return solve(model, method, tol, cut)

    for method in (method for method in routes if not method.is_product_form):
        _run(result, method.name, partial(solve_numerically, method.name))
    for (first, one), (second, other) in itertools.combinations(result.solutions.items(), 2):
        is_cut = not METHODS[second].is_product_form
        bound = slack if is_cut else allowed
        loose = one.approximate or other.approximate
        if is_cut and getattr(one, "is_periodic", False):
            value = conditional_distance(one, other, result.notes)
        else:
            value = total_variation(one, other)
        if value is not None:
            result.distances.append(Distance(first, second, value, None if loose else bound))
    _compare_rates(result, allowed)
    if exact is not None and not any(d.independent and d.allowed for d in result.distances):
        _simulate(result, exact, sampling)
    told = [s for m, s in result.solutions.items() if METHODS[m].is_product_form or exact is None]
    result.notes += dict.fromkeys(note for found in told for note in found.notes)
    return result


def _run(result: Comparison, method: str, route: Callable[[], Solution]) -> None:
    start = time.perf_counter()
    try:
        result.solutions[method] = found = route()
        if INDEPENDENT in (checks := dict(found.checks)):
            result.audits[method] = checks[INDEPENDENT]
    except Refuted as error:
        result.reasons[method], result.audits[method] = str(error), None
    except (NoProductForm, TooLarge, NotConverged) as error:
        if not METHODS[method].is_product_form and not result.solutions:
            if result.audits:
                raise Refuted(result.reasons[next(iter(result.audits))]) from None
            raise
        result.reasons[method] = str(error)
    result.times[method] = time.perf_counter() - start


def _simulate(result: Comparison, exact: Solution, sampling: dict[str, Any]) -> None:
    from sanpf.simulation.confirming import confirm

    start = time.perf_counter()
    try:
        model = with_fixed_resets(exact, [])
        engine = SimulationEngine(checked_request(model, METHODS[SIMULATION], sampling))
        result.simulation = confirm(exact, model, engine.effort)
    except (TooLarge, NotConverged) as error:
        result.reasons[SIMULATION] = str(error)
    result.times[SIMULATION] = time.perf_counter() - start


def _compare_rates(result: Comparison, allowed: float) -> None:
    domino: Any = result.solutions.get("domino")
    pit: Any = result.solutions.get("pit")
    steps = {}
    for name, gamma in domino.gamma.items() if domino else ():
        omegas = domino.omegas[name]
        for step, rate in enumerate(np.cumprod([gamma, *omegas]).tolist()):
            numbers = [""] * step if len(omegas) == 1 else range(1, step + 1)
            steps[step_label(name, step + 1)] = "Γ" + "".join(f"·Ω{n}" for n in numbers), rate
    for label, rate in pit.rates.items() if pit else ():
        own = [steps[step] for step in (domino.steps.get(label, [label]) if domino else ())]
        formula = " + ".join(text for text, _ in own)
        total = sum(value for _, value in own) if domino else None
        result.rates.append(Rate(label, formula, total, rate))
        if total is not None and pit.unique and domino.unique:
            result.rates_agree &= abs(total - rate) <= allowed * max(total, rate, 1e-280)
    if not pit:
        result.rates = [Rate(label, text, rate, None) for label, (text, rate) in steps.items()]
