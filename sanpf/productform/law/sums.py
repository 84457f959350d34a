"""Sums over the states of a product form, with its tails listed to one depth.

Operands that read different factors are combined as distributions of their values, so that the
chance that many queues hold more than k customers between them never lists their joint states. One
that reads only the totals of a constraint goes into its contraction.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from sanpf.errors import TooLarge
from sanpf.model.expressions import Apply, Expression, Variable, apply
from sanpf.model.expressions.operators import OPERATORS, multiply
from sanpf.model.states import Window
from sanpf.productform.terms.shapes import Floats, Integers
from sanpf.productform.terms.sums import finest_factors
from sanpf.reductions.composition import Composition, Entangled

from .convolution import MOST_CELLS, Constraint, Contraction, Partial
from .distributions import NOTHING, Charges, Distribution, applied, joined, merged
from .factorisation import Factorisation
from .factors import Factor, FactorTable, check_rows
from .normaliser import Normaliser, tally
from .shared import Blocks, SharedFactor

_FEW_ROWS = 1_000_000
"""Joint states. So few are listed in about the time that Shannon's expansion may take to fail."""


class Profile(Variable):
    """A function of one automaton's state, given as a rule for its values on any window."""

    def __init__(self, automaton: str, values: Callable[[Window], Floats]) -> None:
        super().__init__(automaton)
        self.values = values


class _Weighed(NamedTuple):
    table: FactorTable
    rows: Distribution


class Sums:
    """Those of one law, at one depth.

    With `uniform`, every state weighs at least 1, and a sum only shows whether there is any.
    """

    def __init__(
        self, law: Factorisation, depth: float, beyond: int, uniform: bool = False
    ) -> None:
        self.law, self.depth, self.beyond, self.uniform = law, depth, beyond, uniform
        self._weighed: dict[tuple[Factor, Blocks | None], _Weighed] = {}
        self._rows = 0
        self._normalisers: dict[Constraint, Normaliser] = {}
        self._tallies: dict[Constraint, Contraction] = {}

    def _normaliser(self, constraint: Constraint) -> Normaliser:
        if constraint not in self._normalisers:
            self._normalisers[constraint] = self.law.normaliser(constraint, self.depth, self.beyond)
        return self._normalisers[constraint]

    def _contraction(self, constraint: Constraint) -> Contraction:
        if not self.uniform:
            return self._normaliser(constraint).contraction
        if constraint not in self._tallies:
            self._tallies[constraint] = tally(constraint, self.depth, self.beyond, exact=False)
        return self._tallies[constraint]

    def weigh(self, factor: Factor, asked: Sequence[Expression]) -> _Weighed:
        """A factor's states that its constraint allows, as far as `asked` tells them apart."""
        blocks = factor.blocks(asked) if isinstance(factor, SharedFactor) else None
        if (factor, blocks) not in self._weighed:
            if isinstance(factor, SharedFactor):
                table = factor.table(self.depth, self.beyond, blocks)
            else:
                table = factor.table(self.depth, self.beyond)
            if self._rows > MOST_CELLS:
                self._weighed, self._rows = {}, 0
            self._rows += len(table.log)
            self._weighed[factor, blocks] = self._weighed_table(factor, table)
        return self._weighed[factor, blocks]

    def _weighed_table(self, factor: Factor, table: FactorTable) -> _Weighed:
        charges, weight = {}, np.ones(len(table.log))
        if constraint := self.law.constraint_of.get(factor):
            charge = constraint.charge(factor, table)
            if not (kept := constraint.fits(charge)).all():
                states = {number: at[kept] for number, at in table.states.items()}
                table = FactorTable(table.windows, states, table.log[kept])
                charge, weight = charge[kept], weight[kept]
            charges[constraint] = Charges(charge, self._contraction(constraint).ties)
            if not self.uniform:
                normaliser = self._normaliser(constraint)
                weight = np.exp(table.log + charge @ normaliser.tilt - normaliser.log_sums[factor])
        elif not self.uniform:
            weight = np.exp(table.log - table.log.max())
            weight /= weight.sum()
        own = frozenset([factor])
        rows = Distribution(own, np.arange(float(len(weight))), weight, charges)
        return _Weighed(table, rows.closed(own))

    def complete(self, rows: Distribution, starts: Mapping[Constraint, Partial] = {}) -> Floats:
        """The probability of each row. `starts` stand for the ties of their axes."""
        weight = rows.weight
        for constraint in {**rows.charges, **starts}:
            own = [factor for factor in rows.factors if factor in constraint.axes_of]
            partial = self._contraction(constraint).without(own, starts.get(constraint))
            rest = partial.at(rows.charges[constraint].totals) if own else partial.table
            constant = 1 if self.uniform else self._normaliser(constraint).constant
            weight = multiply(weight, rest / constant)
        return weight

    def mean(self, expression: Expression) -> tuple[float, float]:
        """The mean of an expression, and of its absolute value."""
        operands, starts = self._by_totals(expression)
        if starts:
            with suppress(TooLarge):  # their axes stay open through a whole pass
                return self._mean(operands, starts)
        return self._mean(expression.factors(), {})

    def _mean(
        self, operands: Sequence[Expression], starts: Mapping[Constraint, Partial]
    ) -> tuple[float, float]:
        parts = [self._values(apply("mul", *group)) for group in self.law.apart(operands)]
        value = self._total(parts, starts)
        signed = [*(rows.value for rows in parts), *(start.table for start in starts.values())]
        if all((values >= 0).all() for values in signed):
            return value, value
        parts = [rows._replace(value=np.abs(rows.value)) for rows in parts]
        starts = {key: Partial(axes, np.abs(table)) for key, (axes, table) in starts.items()}
        return value, self._total(parts, starts)

    def mean_by(
        self, near: Expression, apart: Sequence[Expression], key: Expression, size: int
    ) -> tuple[Floats, float]:
        """The mean of a product by the value of a key, and in all. Only `near` shares factors."""
        rows, (amount, place) = self._listed([near, key])
        joint = merged(rows._replace(value=place, weight=multiply(rows.weight, amount)))
        for part in apart:
            joint = merged(joined(joint, _as_weights(self._values(part)), np.add))
        means = np.bincount(joint.value.astype(np.int64), self.complete(joint), size).astype(float)
        return means[:size], float(np.abs(means).sum())

    def _by_totals(
        self, expression: Expression
    ) -> tuple[list[Expression], dict[Constraint, Partial]]:
        """Take out the operands of a product that read only the totals of one constraint."""
        law = self.law
        if not law.sums or len(expression.reads) < 2:
            return expression.factors(), {}
        operands, readings = [], []
        for operand in finest_factors(expression):
            reading = law.reader.read(operand) if len(operand.reads) > 1 else None
            if reading and reading.sums and all(each in law.sums for each in reading.sums):
                readings.append(reading)
            else:
                operands.append(operand)
        known = {each: law.sums[each] for reading in readings for each in reading.sums}
        others = frozenset().union(*map(law.factors_read, operands))
        if (
            len({own.constraint for own in known.values()}) != 1
            or any(own.constraint.factors_on[own.axis] <= others for own in known.values())
            or math.prod(len(own.values) for own in known.values()) > MOST_CELLS
        ):
            return expression.factors(), {}
        constraint, axes = next(iter(known.values())).constraint, [k.axis for k in known.values()]
        totals = dict(zip(known, np.ix_(*(own.values for own in known.values())), strict=True))
        ties = self._contraction(constraint).ties
        table = reduce(np.multiply.outer, (ties[axis] for axis in axes))
        for reading in readings:
            values = reading.at(*(totals[each] for each in reading.sums))
            if values is None or not np.isfinite(table := multiply(table, values)).all():
                return expression.factors(), {}
        return operands, {constraint: Partial(tuple(axes), table != 0 if self.uniform else table)}

    def _total(self, parts: list[Distribution], starts: Mapping[Constraint, Partial]) -> float:
        if len(parts) == 1:
            return float(multiply(self.complete(parts[0], starts), parts[0].value).sum())
        joint = NOTHING
        for rows in parts:
            joint = merged(joined(joint, _as_weights(rows), np.add))
        return float(self.complete(joint, starts).sum())

    def _values(self, expression: Expression) -> Distribution:
        """The distribution of an expression's value."""
        factors = self.law.factors_read(expression)
        if len(factors) > 1 and isinstance(expression, Apply):
            name, operands = expression.operator, expression.operands
            groups = self.law.apart(operands)
            if OPERATORS[name].associative and len(groups) > 1:
                parts = (merged(self._values(apply(name, *group))) for group in groups)
                return reduce(lambda left, right: merged(applied(name, left, right)), parts)
            if len(groups) == len(operands) <= 2:
                return applied(name, *(merged(self._values(part)) for part in operands))
        if self._is_expanded(expression, factors):
            with suppress(Entangled):
                values, chances = self._composition.distribution(expression)
                return Distribution(factors, values, chances[:, 0], {})
        rows, (value,) = self._listed([expression])
        return rows._replace(value=value)

    def _is_expanded(self, expression: Expression, factors: frozenset[Factor]) -> bool:
        """Whether to take in turn the states that several operands read, rather than list all."""
        return (
            len(factors) > 2
            and not any(factor in self.law.constraint_of for factor in factors)
            and not any(isinstance(each, Profile) for each in expression.variables)
            and math.prod(len(self.weigh(f, [expression]).rows.value) for f in factors) > _FEW_ROWS
        )

    @cached_property
    def _composition(self) -> Composition:
        return Composition(self.law.part_of, self.law.cooperation.model.space, self._mean_in)

    def _mean_in(self, _: int, expression: Expression) -> Floats:
        return np.array(self.mean(expression)[:1])

    def _listed(self, asked: Sequence[Expression]) -> tuple[Distribution, list[Floats]]:
        """The joint states of the factors that some expressions read, and their values there."""
        factors = frozenset().union(*map(self.law.factors_read, asked))
        weighed = {f: self.weigh(f, asked) for f in sorted(factors, key=lambda f: f.automata)}
        joint, places = _crossed([rows for _, rows in weighed.values()])
        place_of = dict(zip(weighed, places, strict=True))

        def read(variable: Variable) -> np.ndarray:
            number = self.law.cooperation.position[variable.automaton]
            factor = self.law.factors[number]
            table = weighed[factor].table
            window = table.windows[number]
            if isinstance(variable, Profile):
                column = variable.values(window)
            else:
                column = window.column(variable)
            return column[table.states[number][place_of[factor]]]

        return joint, [np.broadcast_to(each.evaluate(read), len(joint.value)) for each in asked]


def _as_weights(rows: Distribution) -> Distribution:
    """With each value taken into its weight."""
    weight = multiply(rows.weight, rows.value)
    return merged(rows._replace(value=np.zeros(len(weight)), weight=weight))


def _crossed(parts: Sequence[Distribution]) -> tuple[Distribution, list[Integers | slice]]:
    """The joint rows of some factors, whose values count their rows, and each one's row in them."""
    if len(parts) < 2:
        return (parts[0], [slice(None)]) if parts else (NOTHING, [])
    joint, steps = NOTHING, []
    for rows in parts:
        counted = joint._replace(value=np.arange(len(joint.value), dtype=float) * len(rows.value))
        joint = joined(counted, rows, np.add)
        check_rows(len(joint.value) * len(parts) / 8)
        steps.append(np.divmod(joint.value.astype(np.int32), len(rows.value)))
    places: list[Integers | slice] = []
    row: Integers | slice = slice(None)
    for before, own in reversed(steps):
        places.append(own[row])
        row = before[row]
    return joint, places[::-1]
