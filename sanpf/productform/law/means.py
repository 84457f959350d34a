"""Means and marginals of a law that is a product of factors, some tied by constraints.

A sum is taken term by term, and a product operand by operand. Within one, parts that read
different factors are combined as distributions of their values, so that the chance that many queues
hold more than k customers between them never lists their joint states. A part that reads only the
totals of a constraint goes into its contraction. A tail is listed deeper and deeper until the
answer stops changing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from sanpf.errors import NotConverged, TooLarge
from sanpf.model.enclosures import vanishes
from sanpf.model.expressions import ONE, ZERO, Apply, Expression, Variable, apply, as_condition
from sanpf.model.expressions.linear import addends
from sanpf.model.expressions.operators import OPERATORS, multiply
from sanpf.model.expressions.ranges import is_level
from sanpf.model.states import Window
from sanpf.model.thresholds import last_feature
from sanpf.productform.terms.cooperation import Cooperation
from sanpf.productform.terms.shapes import Floats, Integers
from sanpf.productform.terms.sums import LinearSum, SumReader, finest_factors
from sanpf.reductions.composition import Composition, Entangled

from .convolution import FIRST_DEPTH, MOST_CELLS, Constraint, Contraction, Partial
from .distributions import NOTHING, Charges, Distribution, applied, joined, merged
from .factors import Factor, FactorTable, IsolatedFactor, check_rows
from .normaliser import Normaliser, tally
from .shared import Blocks, SharedFactor
from .tails import has_long_tail, mean_by_doubling
from .tilt import best_tilt

_DEPTHS = (FIRST_DEPTH, 39.0, 60.0, 100.0, 200.0, 400.0, 700.0)
"""Natural logarithms of the share of a tail left out, from 1e-13 down to the smallest doubles."""
_CANCELLING = 1e-3
"""A sum over the sum of its terms' sizes. Below it, their errors of 1e-11 would pass 1e-8."""
_MOST_JOINED = 4
"""Infinite factors. The joint table of more would pass the limit on rows."""
_FEW_ROWS = 1_000_000
"""Joint states. So few are listed in about the time that Shannon's expansion may take to fail."""


Value = TypeVar("Value", float, Floats)


class Profile(Variable):
    """A function of one automaton's state, given as a rule for its values on any window."""

    def __init__(self, automaton: str, values: Callable[[Window], Floats]) -> None:
        super().__init__(automaton)
        self.values = values


class KnownSum(NamedTuple):
    """A sum that is an axis of a constraint, and its value at each total along that axis."""

    constraint: Constraint
    axis: int
    values: Integers


class ProductLaw:
    """The product of `factors` (one entry for each automaton), normalised on `constraints`.

    Parameters
    ----------
    reader, sums
        What found the sums in the model's rates, and those of them that are axes.
    """

    def __init__(
        self,
        cooperation: Cooperation,
        factors: Sequence[Factor],
        constraints: Sequence[Constraint],
        reader: SumReader,
        sums: Mapping[LinearSum, KnownSum],
    ) -> None:
        self.cooperation, self.factors, self.constraints = cooperation, factors, constraints
        self.reader, self.sums = reader, sums
        self.constraint_of = {
            factor: constraint for constraint in constraints for factor in constraint.factors
        }
        self.finite_sums = _Sums(self, FIRST_DEPTH, 0)
        self._tilts = {constraint: best_tilt(constraint) for constraint in constraints}
        # Those whose contraction is the same however deep the tails are listed.
        self._exact = {
            constraint: Normaliser(constraint, tilt, FIRST_DEPTH, 0)
            for constraint, tilt in self._tilts.items()
            if all(f.finite or isinstance(f, SharedFactor) for f in constraint.factors)
        }
        self._block_means: dict[tuple[Factor, tuple[int, ...]], float] = {}
        self._pooled_means: dict[bytes, float] = {}

    def normaliser(
        self, constraint: Constraint, depth: float = FIRST_DEPTH, beyond: int = 0
    ) -> Normaliser:
        """The sums over a constraint's states."""
        found = self._exact.get(constraint)
        return found or Normaliser(constraint, self._tilts[constraint], depth, beyond)

    def check_constants(self) -> None:
        """Raise `NotConverged` now if a constant underflows, while another route can be taken."""
        for normaliser in self._exact.values():
            _ = normaliser.constant

    def mean(self, expression: Expression) -> float:
        """The mean of an expression."""
        terms = addends(expression)
        means = [sign * self._mean(term) for sign, term in terms]
        if not math.isfinite(size := sum(map(abs, means))):
            raise NotConverged(f"the mean of {expression} is not finite: it comes to {sum(means)}")
        if abs(math.fsum(means)) < _CANCELLING * size:
            # Terms that cancel state by state, as in a − min(a, 30), must be added there first.
            groups = [[expression]]
            if len(self.factors_read(expression)) > _MOST_JOINED and not self._is_finite(
                expression
            ):
                groups = self.apart([sign * term for sign, term in terms])
            with suppress(TooLarge):
                means = [self._mean(apply("add", *group)) for group in groups]
        return math.fsum(means)

    def mean_by(self, rate: Expression, key: Expression, size: int) -> Floats:
        """The mean of ``rate * (key == k)`` for each k below `size`, in one pass.

        The key is a natural number, and no term of the rate is negative.
        """
        return sum(
            (sign * self._mean_by(term, key, size) for sign, term in addends(rate)), np.zeros(size)
        )

    def _mean_by(self, term: Expression, key: Expression, size: int) -> Floats:
        (scale, term), tied = self._pooled(term, key), []
        *others, (*own, _) = self.apart([*term.factors(), key])
        for part in (apply("mul", *group) for group in others):
            if self.factors_read(part).isdisjoint(self.constraint_of):
                scale *= self.mean(part)
            else:
                tied.append(part)
        near = apply("mul", *own)
        whole = apply("mul", near, *tied, key)
        return scale * self._settled(whole, lambda sums: sums.mean_by(near, tied, key, size))

    def _pooled(self, product: Expression, *asked: Expression) -> tuple[float, Expression]:
        """A share of a product with the same mean, that tells fewer of a station's counters apart.

        Given the total of the counters that the rest reads alike, each has a fixed share of it.
        """
        share, read = 1.0, sorted(self.factors_read(product), key=lambda f: f.automata)
        for station in (each for each in read if isinstance(each, SharedFactor)):
            operands = finest_factors(product)
            for k, counter in enumerate(operands):
                if not is_level(counter) or (name := min(counter.reads)) not in station.counters:
                    continue
                rest = [o for o in operands[:k] + operands[k + 1 :] if not _is_occupied(o, name)]
                place = station.counters.index(name)
                block = next((b for b in station.blocks([*rest, *asked]) if place in b), ())
                if len(block) > 1 and any(name in each.reads for each in (*rest, *asked)):
                    total = apply("add", *(Variable(station.counters[p]) for p in block))
                    share *= math.exp(station.log_loads[place] - station.log_load(block))
                    product = apply("mul", total, *rest)
                    break
        return share, product

    def _mean(self, expression: Expression) -> float:
        share, pooled = self._pooled(expression) if len(expression.reads) > 1 else (1, expression)
        if pooled is expression or any(isinstance(each, Profile) for each in pooled.variables):
            return share * self._product_mean(pooled)
        if pooled.digest not in self._pooled_means:  # the other classes will ask for the same
            self._pooled_means[pooled.digest] = self._product_mean(pooled)
        return share * self._pooled_means[pooled.digest]

    def _product_mean(self, expression: Expression) -> float:
        if is_level(expression):
            (factor,) = self.factors_read(expression)
            if isinstance(factor, SharedFactor):
                return self._mean_count(factor, factor.counters.index(min(expression.reads)))
        if not self._long_tails.isdisjoint(self.factors_read(expression)):
            return self._mean_with_long_tails(expression)
        return self._settled_mean(expression)

    @cached_property
    def _long_tails(self) -> set[Factor]:
        return {f for f in self.factors if f not in self.constraint_of and has_long_tail(f)}

    def _mean_with_long_tails(self, expression: Expression) -> float:
        """The operands that read one such tail alone are independent of the others."""
        value, rest = 1.0, []
        for group in self.apart(expression.factors()):
            part = apply("mul", *group)
            factor, *others = self.factors_read(part) or [None]
            listed = others or any(isinstance(each, Profile) for each in part.variables)
            if isinstance(factor, IsolatedFactor) and factor in self._long_tails and not listed:
                value *= mean_by_doubling(
                    factor, self.cooperation.model.automaton(factor.name), part
                )
            else:
                rest.append(part)
        return value * self._settled_mean(apply("mul", *rest))

    def _mean_count(self, station: SharedFactor, place: int) -> float:
        """The counters of one class, or all the open ones, share their customers by their loads."""
        if place not in station.moving:
            return 0.0
        block = tuple(
            p for p in station.moving if station.population[p] is station.population[place]
        )
        if (station, block) not in self._block_means and station.population[place]:
            constraint = self.constraint_of.get(station)
            if constraint and constraint in self._exact:
                for axis, mean in self._exact[constraint].mean_charges(station).items():
                    members = constraint.axes[axis].automata
                    own = tuple(p for p in station.moving if station.automata[p] in members)
                    self._block_means[station, own] = mean
        if (station, block) not in self._block_means:
            total = apply("add", *(Variable(station.counters[p]) for p in block))
            self._block_means[station, block] = self._settled_mean(total)
        share = math.exp(station.log_loads[place] - station.log_load(block))
        return share * self._block_means[station, block]

    def _settled_mean(self, expression: Expression) -> float:
        return self._settled(expression, lambda sums: sums.mean(expression))

    def _settled(
        self, expression: Expression, summed: Callable[[_Sums], tuple[Value, float]]
    ) -> Value:
        """A sum over the states that an expression reads, with tails as deep as it needs."""
        if self._is_finite(expression):
            return summed(self.finite_sums)[0]
        last: Value | None = None
        beyond = self._last_feature(expression)
        for depth in _DEPTHS:
            try:
                value, size = summed(_Sums(self, depth, beyond))
            except TooLarge:
                spaces = self.cooperation.model.space
                is_zero = last is not None and not np.any(last)
                if is_zero and vanishes(_without_profiles(expression), spaces, beyond + 1):
                    break
                raise
            if last is not None and size > 0 and np.abs(value - last).sum() <= 1e-10 * size:
                return value
            last = value
        if last is not None and not np.any(last):
            return last
        raise NotConverged(f"the mean of {expression} does not settle as more levels are added")

    def _last_feature(self, expression: Expression) -> int:
        """The first counter of a block stands for all of it, as in the station's table."""
        stations = (f for f in self.factors_read(expression) if isinstance(f, SharedFactor))
        empty = {s.counters[p] for s in stations for b in s.blocks([expression]) for p in b[1:]}
        plain = _without_profiles(expression)
        if empty:
            plain = plain.substitute(lambda leaf: ZERO if leaf.reads & empty else None)
        return last_feature(plain, self.cooperation.model.space)

    def _is_finite(self, expression: Expression) -> bool:
        factors = self.factors_read(expression)
        tied = {self.constraint_of[factor] for factor in factors if factor in self.constraint_of}
        return all(factor.finite for factor in factors) and tied <= self._exact.keys()

    def factors_read(self, expression: Expression) -> frozenset[Factor]:
        """The factors of the automata that an expression reads."""
        return frozenset(self.factors[self.cooperation.position[name]] for name in expression.reads)

    def apart(self, operands: Sequence[Expression]) -> list[list[Expression]]:
        """Group expressions so that no two groups read the same factor."""
        group_of: dict[Factor, int] = {}
        groups: dict[int, list[Expression]] = {}
        for number, operand in enumerate(operands):
            factors = self.factors_read(operand)
            met = sorted({group_of[factor] for factor in factors if factor in group_of})
            groups[number] = [*(part for other in met for part in groups.pop(other)), operand]
            for part in groups[number]:
                group_of.update(dict.fromkeys(self.factors_read(part), number))
        return list(groups.values())

    def is_possible(self, condition: Expression) -> bool:
        """Whether a condition holds in some reachable state, however unlikely."""
        if isinstance(condition, Apply) and condition.operator == "or":
            return any(self.is_possible(as_condition(case)) for case in condition.operands)
        beyond = 0 if self._is_finite(condition) else self._last_feature(condition)
        with np.errstate(over="ignore"):
            return _Sums(self, _DEPTHS[2], beyond, uniform=True).mean(condition)[1] != 0

    def marginal(self, automata: Sequence[int]) -> tuple[list[Window], Floats]:
        """The joint law of some automata, and their windows."""
        factors = list(dict.fromkeys(self.factors[number] for number in automata))
        sums = _Sums(self, _DEPTHS[1], 0)
        asked = [Variable(self.cooperation.names[number]) for number in automata]
        windows = [sums.weigh(self.factors[n], asked).table.windows[n] for n in automata]
        shape = [window.size for window in windows]
        check_rows(math.prod(shape))
        strides = {a: math.prod(shape[axis + 1 :]) for axis, a in enumerate(automata)}
        parts = []
        for factor in factors:
            table, rows = sums.weigh(factor, asked)
            place = sum(strides.get(number, 0) * at for number, at in table.states.items())
            parts.append(merged(rows._replace(value=np.asarray(place, dtype=float))))
        joint = reduce(lambda left, right: joined(left, right, np.add), parts)
        law = np.bincount(joint.value.astype(np.int64), sums.complete(joint), math.prod(shape))
        return windows, law.astype(float).reshape(shape)

    def count(self) -> int | None:
        """The number of reachable states, or None if they are infinitely many."""
        factors = set(self.factors)
        if not all(factor.finite for factor in factors):
            return None
        count = math.prod(len(s.table(0, 0).log) for s in factors if s not in self.constraint_of)
        for constraint in self.constraints:
            count *= int(tally(constraint, 0, 0, exact=True).without().table)
        return count


class _Weighed(NamedTuple):
    table: FactorTable
    rows: Distribution


class _Sums:
    """Sums over the states of a law, with its tails listed to one depth.

    With `uniform`, every state weighs at least 1, and a sum only shows whether there is any.
    """

    def __init__(self, law: ProductLaw, depth: float, beyond: int, uniform: bool = False) -> None:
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
        cooperation, factors = self.law.cooperation, self.law.factors
        part_of = {name: factors[place].automata[0] for name, place in cooperation.position.items()}
        return Composition(
            part_of, cooperation.model.space, lambda _, own: np.array(self.mean(own)[:1])
        )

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


def _is_occupied(test: Expression, counter: str) -> bool:
    """Whether it says only that this counter is not 0."""
    if not isinstance(test, Apply) or test.operator not in ("gt", "ge") or test.reads != {counter}:
        return False
    count, bound = test.operands
    return is_level(count) and not bound.reads and bound.value == (test.operator == "ge")


def _without_profiles(expression: Expression) -> Expression:
    return expression.substitute(lambda leaf: ONE if isinstance(leaf, Profile) else None)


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
