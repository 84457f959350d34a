"""A formula's value in every state, from its innermost operators outwards.

Every operator is monotone in its conditions. So where a nested threshold is too close to call,
the states that surely meet it and those that may do so give bounds on all that is built on it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy

from descriptors.arrays import Indices, Vector
from descriptors.settings import MEASURE_MARGIN, Settings
from descriptors.timed.backward import Backward, Mask
from sanpf.errors import ModelError, TooClose, warn
from sanpf.model.expressions import ONE, ZERO, Apply, Constant, Expression, Parameter
from sanpf.model.expressions.operators import COMPARISONS, OPERATORS
from sanpf.model.queries import (
    Accumulated,
    Filter,
    Instant,
    LongRun,
    Next,
    Operand,
    OverStates,
    Possible,
    Query,
    Reward,
    RewardUntil,
    SomePath,
    Until,
    complement,
)
from sanpf.numerical.advice import advised
from sanpf.numerical.compile.compiled import Compiled
from sanpf.results.derived import HARMLESS_GROWTH, SILENT_GROWTH

from . import filters, operators
from .intervals import Bracket, operate
from .operators import Amounts

T = TypeVar("T")

_SMALLEST_SOLVED = 1e-180
"""The solvers' floor of 1e-200, with room for what a long horizon adds up."""
_MOST_PRINTED = 10_000
"""States that one filter lists. Nobody reads more, and each costs a line of Python."""


class Checker:
    """Answers `OverStates` queries on one chain. Print filters add their lines to `printed`."""

    def __init__(self, compiled: Compiled, settings: Settings, printed: list[str]) -> None:
        self.compiled, self.chain = compiled, Backward(compiled.descriptor, settings)
        self.printed = printed
        self._latest: dict[bool, _Formulas] = {}

    @advised()
    def answer(self, query: OverStates) -> float:
        """Its value. Complements are solved for only if it is not sure without them."""
        with np.errstate(all="ignore"):
            with suppress(TooClose):
                formulas = self._formulas(query, complements=False)
                found = formulas.operand(query.filter)
                if formulas.is_sure(found) and formulas.prints_surely:
                    return self._value(formulas, found)
            formulas = self._formulas(query, complements=True)
            return self._value(formulas, formulas.operand(query.filter))

    def _formulas(self, query: OverStates, complements: bool) -> _Formulas:
        """The two ends of a range share their parts, which are then solved for once."""
        kept = self._latest.items()
        self._latest = {key: old for key, old in kept if old.query.parts is query.parts}
        return self._latest.setdefault(complements, _Formulas(self, query, complements))

    def _value(self, formulas: _Formulas, found: Bracket) -> float:
        value = float(found.middle)
        if formulas.tie and not formulas.is_sure(found):
            raise TooClose(
                f"{formulas.tie} is too close to call, and the answer depends on it; "
                "ask for the value with =?, or move the threshold"
            )
        if math.isnan(value) or not math.isfinite(found.high - found.low):
            raise ModelError("the arithmetic of this property gives no number in some state")
        if not found.within(SILENT_GROWTH * formulas.error):
            warn(
                "the arithmetic of this property cancels, so its result is sure only to within "
                f"{(found.high - found.low) / 2:.1e}; ask for the difference itself"
            )
        self.printed += formulas.printed
        formulas.printed = []
        return value + 0.0


class _Formulas:
    """One pass over a query. With `complements`, a chance near 1 is 1 minus that of failing."""

    def __init__(self, checker: Checker, query: OverStates, complements: bool) -> None:
        self.compiled, self.chain, self.query = checker.compiled, checker.chain, query
        self.complements, self.size = complements, len(self.chain.everywhere)
        self.error = MEASURE_MARGIN * self.chain.settings.tol
        self.tie, self.prints_surely = "", True
        self.printed: list[str] = []
        self._parts: dict[str, Bracket] = {}

    def is_sure(self, found: Bracket) -> bool:
        return bool(np.all(found.within(HARMLESS_GROWTH * self.error)))

    def formula(self, expression: Expression) -> Bracket:
        if not self._has_parts(expression):
            return Bracket(self._column(expression))
        if isinstance(expression, Parameter):
            if expression.name not in self._parts:
                self._parts[expression.name] = self.operand(self.query.parts[expression.name])
            return self._parts[expression.name]
        assert isinstance(expression, Apply)
        name, operands = expression.operator, list(map(self.formula, expression.operands))
        if name in COMPARISONS and isinstance(limit := expression.operands[1], Constant):
            operands[1] = operands[1].where(operands[0].exact, _as_typed(limit.value))
        found = operate(name, *operands)
        if name in (*COMPARISONS, "floor", "ceil"):
            self._note_tie(found, operands, OPERATORS[name].symbol or name)
        return found

    def operand(self, part: Operand) -> Bracket:
        match part:
            case Filter():
                return self._filter(part)
            case SomePath(path):
                ends = self._on_paths(path, operators.some_path)
                return Bracket.between(ends[0] * 1.0, ends[-1] * 1.0)
            case Possible(asked):
                bounds = self._chances(asked)
                return Bracket.between(bounds[0].positive * 1.0, bounds[-1].positive * 1.0)
        opposite = complement(part)
        if opposite is None:
            return self._mean(part)
        against = self._chances(opposite)
        stages = 2 if isinstance(part, Until) and part.start else 1
        certain = ~against[-1].positive
        if certain.all():
            return Bracket(1.0)
        chance = self._solved(self._chances(part), stages)
        if self.complements and (near := (chance.ends[0] > 0.5) & ~certain).any():
            chance = operate("sub", Bracket(1.0), self._solved(against, stages)).where(near, chance)
        return Bracket(1.0).where(certain, chance)

    def _has_parts(self, expression: Expression) -> bool:
        return any(each.name in self.query.parts for each in expression.parameters)

    def _column(self, expression: Expression) -> Vector:
        """Unlike `Compiled.values`, it may be undefined in states that do not matter."""
        if not expression.reads:
            return np.array(expression.value)
        return self.compiled.descriptor.evaluate(self.compiled.space.functions(expression))

    def _sets(self, condition: Expression) -> list[Mask]:
        """The states that surely meet it, then those that may, if these are more."""
        found = self.formula(condition)
        ends = [np.broadcast_to(end != 0, self.size) for end in found.ends]
        return ends[:1] if np.all(found.exact) else ends

    def _on_paths(self, path: Until | Next, find: Callable[..., T]) -> list[T]:
        """What `find` gives for the least likely reading of the path, then for the likeliest."""
        goals, holds = self._sets(path.goal), self._sets(getattr(path, "hold", ONE))
        sides = (0, -1)[: max(len(goals), len(holds))]
        found = [find(self.chain, path, goals[side], holds[side]) for side in sides]
        return found[::-1] if path.negated else found

    def _chances(self, query: Query) -> list[Amounts]:
        """A probability's lower and upper bounds, which are one if its conditions are sure."""
        if isinstance(query, Until):
            return self._on_paths(query, operators.until)
        if isinstance(query, Next):
            return self._on_paths(query, lambda c, p, goal, _: operators.next_move(c, p, goal))
        asked = LongRun(Reward(query)) if isinstance(query, Expression) else query
        assert isinstance(asked, Instant | LongRun)
        sets = self._sets(asked.expression if isinstance(asked, Instant) else asked.reward.rate)
        return [operators.reward(self.chain, asked, each.astype(float), each) for each in sets]

    def _mean(self, query: Query) -> Bracket:
        """Gains and losses are solved for apart, so that each keeps its relative error."""
        if isinstance(query, Expression):
            query = LongRun(Reward(query))
        assert isinstance(query, Instant | LongRun | Accumulated | RewardUntil)
        reward = Reward(query.expression) if isinstance(query, Instant) else query.reward
        rates = self.compiled.reward_rates(reward)
        goals = self._sets(query.goal if isinstance(query, RewardUntil) else ZERO)[::-1]

        def of_sign(sign: int) -> Bracket:
            own = np.maximum(sign * rates, 0)
            return self._solved([operators.reward(self.chain, query, own, g) for g in goals])

        gains = of_sign(1)
        if rates.min() >= 0:
            return gains
        unreached = np.isinf(gains.base) & isinstance(query, RewardUntil)
        return gains.where(unreached, operate("sub", gains, of_sign(-1)))

    def _solved(self, bounds: list[Amounts], stages: int = 1) -> Bracket:
        values = [amounts.solve() for amounts in bounds]
        low = np.maximum(values[0] * (1 - stages * self.error) - _SMALLEST_SOLVED, math.ulp(0))
        high = values[-1] * (1 + stages * self.error) + _SMALLEST_SOLVED
        return Bracket.between(
            np.where(bounds[0].positive, low, 0.0), np.where(bounds[-1].positive, high, 0.0)
        )

    def _filter(self, part: Filter) -> Bracket:
        values, states = self.formula(part.formula), self.formula(part.states)
        if part.operator in ("print", "printall"):
            self._print(values, filters.members(states, self.size), part.operator == "printall")
            return values
        found = filters.filtered(part.operator, values, states, self._weights, self._variables())
        if part.operator.startswith("arg"):
            self._note_tie(found, [values], part.operator)
        return found

    @cached_property
    def _weights(self) -> Vector:
        """How many states of the model each one stands for, where copies are counted."""
        ways = np.ones(self.size)
        for counts in self.compiled.model.groups:
            placed = np.zeros(self.size)
            for column in map(self._column, counts):
                placed = placed + column
                ways *= np.round(scipy.special.comb(placed, column))
        return ways

    def _variables(self) -> Iterator[Vector]:
        return map(self._column, self.query.variables.values())

    def _print(self, values: Bracket, chosen: Mask, zeros: bool) -> None:
        values = values.select(self.chain.everywhere)
        chosen = chosen & (zeros | ~values.exact | (values.base != 0))
        self.prints_surely &= self.is_sure(values.select(chosen))
        numbers = filters.in_order(chosen, self._variables())
        sure, middle = values.within(HARMLESS_GROWTH * self.error), values.middle
        low, high = values.ends
        for number, state in zip(numbers, self._named(numbers[:_MOST_PRINTED]), strict=False):
            span = f"from {low[number]:.10g} to {high[number]:.10g}"
            self.printed.append(f"({state}): {f'{middle[number]:.10g}' if sure[number] else span}")
        if len(numbers) > _MOST_PRINTED:
            self.printed.append(f"and {len(numbers) - _MOST_PRINTED:,} more states")

    def _named(self, numbers: Indices) -> list[str]:
        columns = [column[numbers].astype(int).tolist() for column in self._variables()]
        names = list(self.query.variables)
        return [
            ", ".join(f"{name}={column[k]}" for name, column in zip(names, columns, strict=True))
            for k in range(len(numbers))
        ]

    def _note_tie(self, found: Bracket, operands: list[Bracket], sign: str) -> None:
        open_ = ~np.broadcast_to(found.exact, self.size)
        if open_.any() and not self.tie:
            texts = [f"{operand.select(open_).middle[0]:.12g}" for operand in operands]
            test = f" {sign} ".join(texts) if len(texts) > 1 else f"{sign} at {texts[0]}"
            self.tie = f"{test}, in a state such as ({self._named(np.flatnonzero(open_)[:1])[0]}),"


def _as_typed(threshold: float) -> Bracket:
    """The decimal number that was written. Next to 1, its rounding to a double would matter."""
    if not math.isfinite(threshold):
        return Bracket(threshold)
    missed = float(Decimal(repr(threshold)) - Decimal(threshold))
    return Bracket(threshold, missed, missed)
