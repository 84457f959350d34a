"""The derivatives of a measure by all real parameters, each by the cheapest way that suits it.

A product form's come from its rate equations, and a chain's from one Poisson equation. What neither
covers, such as a rate of 0 or a measure with a time bound, is solved again at nearby values.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, cast

import numpy as np

from sanpf.errors import ModelError, NotConverged, SanpfError, TooLarge, without_warnings
from sanpf.model.expressions import ZERO, Expression, apply, is_condition
from sanpf.model.family import (
    INTEGER,
    Changes,
    Family,
    NoDerivative,
    Unsuited,
    kinked,
    names_in,
    slope,
    thresholds,
)
from sanpf.model.model import Model
from sanpf.model.queries import Derived, LongRun, Named, Query, Reward, conditions_of, reward_of
from sanpf.numerical.adjoint.perturbation import Perturbation
from sanpf.numerical.adjoint.posing import is_endless
from sanpf.numerical.advice import advised
from sanpf.productform.derivatives import RateEquations
from sanpf.productform.routes.verified import ProductForm
from sanpf.results.derived import derived_at, derived_slopes
from sanpf.results.sensitivities import Sensitivities

from .evaluation import Evaluation
from .formula import Formula
from .posing import Posing

Found = dict[str, float]

_FEW_STATES = 500_000
"""States. Their chain is solved in about the time of the product forms for ten parameters."""
_TOL = 1e-12
"""Of the solves at nearby values, whose errors a difference divides by its step."""
_STEPS = (2e-3, 1e-4, 5e-6)
"""Relative. Five points this far apart fit most measures; one near a pole needs them closer."""
_STENCILS = {
    (-2, -1, 0, 1, 2): (1, -8, 0, 8, -1),
    (0, 1, 2, 3, 4): (-25, 48, -36, 16, -3),
    (0, -1, -2, -3, -4): (25, -48, 36, -16, 3),
}
"""Steps from the value, and twelve times their weights. A chance of 0 or 1 needs one side."""
_MOST_BENDS = (1e-3, 3e-6)
"""The third and the fourth difference, over the first. The error is then below 1e-6."""


class Differentiator:
    """Finds the derivatives of the measures of one analysis."""

    def __init__(self, analysis: Evaluation) -> None:
        self._posing, self._analysis = Posing(analysis, "derivatives"), analysis
        self._family = self._of_model = Family(self._posing.network)
        self._equations = lru_cache(1)(self._rate_equations)

    @advised()
    def sensitivities(self, query: Query, title: str) -> Sensitivities:
        """All the derivatives of one measure."""
        self._posing.check(query)
        value, network = self._analysis.value(query), self._posing.network
        if not math.isfinite(value) or is_condition(Formula.of(query, network).expression):
            raise ModelError("only a finite number has derivatives, and no verdict has any")
        asked = self._of_model.asking(query)
        expression, parts = Formula.of(asked({}), network)
        self._shared: dict[Hashable, Any] = {}
        self._centre: float | None = None
        held = [expression, *(each for part in parts.values() for each in _expressions(part))]
        own = [p for each in held for p in each.parameters if p.name not in parts]
        self._family = family = self._of_model.including(own)
        left_out = family.left_out | thresholds(held) | self._of_model.borrowed(query)
        with without_warnings():
            found = self._by_adjoints(asked, left_out) if family.values.keys() - left_out else {}
            for name in [n for n in family.values if n not in found and n not in left_out]:
                try:
                    found[name] = self._by_solving(asked, name)
                except NoDerivative as reason:
                    left_out[name] = str(reason)
        return Sensitivities(title, value, found, family.values, left_out)

    def _by_adjoints(self, asked: Callable[[Changes], Query], left_out: dict[str, str]) -> Found:
        """The chain rule. All the long-run parts make one reward, and so take one solve."""
        posing, values = self._posing, self._family.values
        network, is_named = self._posing.network, _has_named(asked({}))
        likely = posing.likely(Formula.of(asked({}), network))

        def whole(changes: Changes) -> Formula:
            # A station's measure holds the parameters of the model that it is asked of.
            model = self._family.model_at(changes) if is_named else network
            return Formula.of(asked(changes), model).turned(likely)

        expression, parts = whole({})
        answers = {name: self._analysis.value(part) for name, part in parts.items()}
        weights = derived_slopes(expression, answers)
        paths = [name for name, part in parts.items() if not isinstance(part, Expression | LongRun)]
        if not all(is_endless(parts[name]) and math.isfinite(answers[name]) for name in paths):
            return {}
        in_arithmetic = names_in(expression)

        def direct(name: str) -> float:
            def at(points: Sequence[float]) -> tuple[list[float], float]:
                try:
                    found = [derived_at(whole({name: x}).expression, answers) for x in points]
                except ModelError:
                    raise Unsuited from None
                terms = sum(abs(weights[key] * answers[key]) for key in answers)
                return found, abs(found[1]) + terms

            is_absent = name in self._family.followed and name not in in_arithmetic
            return 0.0 if is_absent else slope(at, values[name])

        def reward(changes: Changes) -> Reward:
            own = whole(changes).parts
            return self._combined([(weights[name], own[name]) for name in own if name not in paths])

        found = _each(direct, [name for name in values if name not in left_out], left_out)
        if len(paths) < len(parts):
            more = self._of_long_run(reward, list(found), left_out)
            found = {name: found[name] + change for name, change in more.items()}
        for key in paths:
            more = self._on_chain(lambda c, key=key: whole(c).parts[key], list(found), left_out)
            found = {name: found[name] + weights[key] * change for name, change in more.items()}
        return found

    def _combined(self, parts: Sequence[tuple[float, Query]]) -> Reward:
        """The weighted sum of long-run parts. Its parameters keep the values that they have."""
        rates, amounts = [], dict[str, Expression]()
        for weight, part in parts:
            own = reward_of(part)
            rates += [weight * own.rate] * (own.rate is not ZERO)
            for name, amount in own.firings.items():
                for action in self._posing.network.actions_named(name):
                    amounts[action] = amounts.get(action, ZERO) + weight * amount
        return Reward(apply("add", *rates), amounts)

    def _of_long_run(
        self, reward: Callable[[Changes], Reward], names: list[str], left_out: dict[str, str]
    ) -> Found:
        if self._posing.is_product_form:
            found, is_broken = dict[str, float](), False
            with suppress(TooLarge, NotConverged):
                equations = self._equations(self._family)
                found = equations.derivatives(reward, names, sift=False)
                is_broken = not found and not equations.scaling.isdisjoint(names)
                if is_broken and not self._posing.has_chain:
                    return equations.derivatives(reward, names, sift=True)
            # For what is left, a few more product forms cost less than a large chain.
            if len(found) > len(names) / 2 or not (is_broken or self._posing.states <= _FEW_STATES):
                return found
        return self._on_chain(lambda changes: LongRun(reward(changes)), names, left_out)

    def _on_chain(
        self, asked: Callable[..., Any], names: list[str], left_out: dict[str, str]
    ) -> Found:
        part = asked({})
        if self._posing.is_split(part):
            return {}
        try:
            posed = self._posing.pose(part)
            perturbation = Perturbation(posed, self._family, asked)
        except (Unsuited, NotConverged, TooLarge):
            return {}
        return _each(perturbation.derivative, names, left_out)

    def _rate_equations(self, family: Family) -> RateEquations:
        solution, model = cast(ProductForm, self._analysis.law), family.model

        def by_same_route(other: Model) -> Any:
            return Evaluation(other, method=solution.method).find_law()

        own = solution if model.automata is solution.network.automata else by_same_route(model)
        return RateEquations(own, family, by_same_route)

    def _by_solving(self, asked: Callable[[Changes], Query], name: str) -> float:
        """A difference of five answers, if they lie on a smooth curve."""
        value = self._family.values[name]
        unit = abs(value) or min(1.0, *filter(None, map(abs, self._family.values.values())), 1.0)
        failure: SanpfError | None = None
        for offsets, weights in _STENCILS.items():
            bent = False
            for step in (share * unit for share in _STEPS):
                try:
                    found = [self._answer(asked, name, value + k * step) for k in offsets]
                except SanpfError as error:
                    failure = failure or error
                    continue
                change, noise = np.dot(weights, found) / 12, 20 * _TOL * np.abs(found).max()
                bends = (np.abs(np.diff(found, order)).max() for order in (3, 4))
                limits = (share * abs(change) + noise for share in _MOST_BENDS)
                if all(bend <= limit for bend, limit in zip(bends, limits, strict=True)):
                    return float(change / step)
                bent = True
            if bent:
                raise kinked(value)
        whole = f"{INTEGER}, or " * value.is_integer()
        why = str(failure).partition("\n")[0]
        raise NoDerivative(f"{whole}there is no answer once it changes: {why}")

    def _answer(self, asked: Callable[[Changes], Query], name: str, value: float) -> float:
        changes = {name: value} if value != self._family.values[name] else {}
        if not changes and self._centre is not None:
            return self._centre
        request, law = self._analysis.request, self._analysis.solved
        options = {"truncate": request.truncate, "comm": request.comm, "shared": self._shared}
        if law is not None and not self._posing.is_product_form:
            options |= {"method": law.method, "guess": law}
        elif law is not None and not self._posing.has_chain:
            options |= {"method": law.method, "comm": None}
        nearby = Evaluation(self._family.model_at(changes), tol=_TOL, **options)
        nearby.allow_descriptor()
        found = nearby.value(asked(changes))
        if not changes:
            self._centre = found
        return found


def _expressions(part: Query) -> list[Expression]:
    if isinstance(part, Named):
        return [
            e for each in part.arguments() if isinstance(each, Query) for e in _expressions(each)
        ]
    return [*conditions_of(part), *reward_of(part).expressions]


def _has_named(query: Query) -> bool:
    if isinstance(query, Derived):
        return any(map(_has_named, query.parts.values()))
    return isinstance(query, Named)


def _each(
    derivative: Callable[[str], float], names: Collection[str], left_out: dict[str, str]
) -> Found:
    found = {}
    for name in names:
        try:
            found[name] = derivative(name)
        except NoDerivative as reason:
            left_out[name] = str(reason)
        except Unsuited:
            continue
    return found
