"""Intervals that are proved to hold a measure's true value."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

from descriptors.adjoint.poisson import Interval
from descriptors.settings import MEASURE_MARGIN, PROMISED
from sanpf.errors import Contradicted, ModelError, TooClose
from sanpf.model.expressions import Variable, is_condition
from sanpf.model.queries import (
    Named,
    Next,
    OverStates,
    Possible,
    Query,
    complement,
    is_long_run,
    with_amounts,
)
from sanpf.numerical.adjoint.posing import Posed, is_endless
from sanpf.numerical.advice import advised
from sanpf.numerical.truncation import sides
from sanpf.results.derived import SMALLEST_RELATIVE, derived_bounds

from .evaluation import Evaluation
from .formula import Formula
from .posing import Posing

_WIDE = 1000
"""Times `tol`. An interval that is relatively wider has missed its aim a hundredfold."""


class Prover:
    """Bounds the measures of one analysis."""

    def __init__(self, analysis: Evaluation) -> None:
        self._posing, self._analysis = Posing(analysis, "bounds"), analysis

    @advised()
    def bounds(self, query: Query, title: str) -> tuple[tuple[float, float], list[str]]:
        """The interval, which holds the answer too, and what a reader must know about it."""
        self._posing.check(query)
        whole, notes = Formula.of(query, self._posing.network), list[str]()
        for part in whole.parts.values():
            self._check_kind(part)
        value, whole = self._analysis.value(query), whole.turned(self._posing.likely(whole))
        parts = {name: self._enclose(part, title, notes) for name, part in whole.parts.items()}
        try:
            expression = self._posing.network.expression(whole.expression)
            low, high = derived_bounds(expression, parts)
        except TooClose:
            low, high = (0.0, 1.0) if is_condition(whole.expression) else (-math.inf, math.inf)
            notes.append(f"the proved intervals do not decide a comparison in '{title}'")
        return (min(low, value), max(high, value)), list(dict.fromkeys(notes))

    def _check_kind(self, part: Query) -> None:
        if isinstance(part, OverStates | Next):
            raise ModelError("filters, nested operators and X have no proved bounds")
        if isinstance(part, Named):
            raise ModelError(f"{part.function}(...) has no proved bounds; estimate gives its error")
        if not (isinstance(part, Possible) or is_endless(part) or is_long_run(part)):
            raise ModelError(
                "a measure with a time bound has no proved bounds, as no Poisson equation stands "
                "behind it; its error is held by the method that follows the chain in time"
            )

    def _enclose(self, part: Any, title: str, notes: list[str]) -> Interval | float:
        value, tol = self._analysis.value(part), self._analysis.tol
        if isinstance(part, Possible) or math.isinf(value):  # the graph alone has decided these
            return value
        posed = self._posing.pose(part)
        low, high = posed.bounds(MEASURE_MARGIN * tol)
        if complement(part) is not None:
            low, high = max(low, Fraction(0)), min(high, Fraction(1))
        size = posed.size()
        miss = max(low - value, value - high) - float(SMALLEST_RELATIVE)
        if miss > PROMISED * tol * size and (gross := with_amounts(part, abs)) is not None:
            size = self._analysis.value(gross)  # gains and losses may cancel within each state
        if not miss <= PROMISED * tol * size:
            raise Contradicted(
                f"the answer {value:.12g} lies outside the proved interval [{float(low):.12g}, "
                f"{float(high):.12g}]. That is a fault in sanpf; please report it, with the model"
            )
        if high - low > _WIDE * tol * size + float(SMALLEST_RELATIVE):
            notes.append(
                f"the bounds on '{title}' are wide: its Poisson equation was not solved any better"
            )
        notes += _scope(posed)
        return Interval(low, high)


def _scope(posed: Posed) -> list[str]:
    """Where the chain that the bounds are about is not the model's own."""
    compiled, notes = posed.compiled, []
    ends = ((name, compiled.space.cuts[name][sign > 0]) for name, sign in sides(compiled.model))
    met = [end for end in ends if compiled.region(Variable(end[0], "@level") == end[1]).count()]
    if met:
        levels = (f"'{name}' at level {level}" for name, level in met)
        notes.append(f"the bounds are about the chain that is cut: {', '.join(levels)}")
    if compiled.laws:
        notes.append("the bounds take the target law of each reset as it was found")
    return notes
