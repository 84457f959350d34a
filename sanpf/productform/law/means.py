"""Means and marginals of a law that is a product of factors, some tied by constraints.

A sum is taken term by term, and a product operand by operand. A tail is listed deeper and deeper
until the answer stops changing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, reduce
from typing import TypeVar

import numpy as np

from sanpf.errors import NotConverged, TooLarge
from sanpf.model.enclosures import vanishes
from sanpf.model.expressions import ONE, ZERO, Apply, Expression, Variable, apply, as_condition
from sanpf.model.expressions.linear import addends
from sanpf.model.expressions.ranges import is_level
from sanpf.model.states import Window
from sanpf.model.thresholds import last_feature
from sanpf.productform.terms.shapes import Floats
from sanpf.productform.terms.sums import finest_factors

from .convolution import FIRST_DEPTH
from .distributions import joined, merged
from .factorisation import Factorisation
from .factors import Factor, IsolatedFactor, check_rows
from .shared import SharedFactor
from .sums import Profile, Sums
from .tails import has_long_tail, mean_by_doubling

_DEPTHS = (FIRST_DEPTH, 39.0, 60.0, 100.0, 200.0, 400.0, 700.0)
"""Natural logarithms of the share of a tail left out, from 1e-13 down to the smallest doubles."""
_CANCELLING = 1e-3
"""A sum over the sum of its terms' sizes. Below it, their errors of 1e-11 would pass 1e-8."""
_MOST_JOINED = 4
"""Infinite factors. The joint table of more would pass the limit on rows."""
_FEW_LEVELS = 1
"""Levels. A test of whether a queue is empty switches no further out."""

Value = TypeVar("Value", float, Floats)


class ProductLaw(Factorisation):
    """A factorisation as a law: its means, marginals and possible events."""

    @cached_property
    def finite_sums(self) -> Sums:
        """The sums of whatever reads no tail."""
        return Sums(self, FIRST_DEPTH, 0)

    @cached_property
    def _means(self) -> dict[bytes, float]:
        return {}

    @cached_property
    def _block_means(self) -> dict[tuple[Factor, tuple[int, ...]], float]:
        return {}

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
        if any(isinstance(each, Profile) for each in pooled.variables):
            return share * self._product_mean(pooled)
        if pooled.digest not in self._means:  # other classes and stations ask for the same
            self._means[pooled.digest] = self._product_mean(pooled)
        return share * self._means[pooled.digest]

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
        self, expression: Expression, summed: Callable[[Sums], tuple[Value, float]]
    ) -> Value:
        """A sum over the states that an expression reads, with tails as deep as it needs."""
        if self._is_finite(expression):
            return summed(self.finite_sums)[0]
        last: Value | None = None
        beyond = self._last_feature(expression)
        for depth in _DEPTHS:
            try:
                value, size = summed(self._sums(depth, beyond))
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

    def _sums(self, depth: float, beyond: int) -> Sums:
        """Most means need only two short listings of the tails, so those are kept."""
        if depth > _DEPTHS[1] or beyond > _FEW_LEVELS:
            return Sums(self, depth, beyond)
        return self._short_sums[depth]

    @cached_property
    def _short_sums(self) -> dict[float, Sums]:
        return {depth: Sums(self, depth, _FEW_LEVELS) for depth in _DEPTHS[:2]}

    def _last_feature(self, expression: Expression) -> int:
        """The first counter of a block stands for all of it, as in the station's table."""
        stations = (f for f in self.factors_read(expression) if isinstance(f, SharedFactor))
        empty = {s.counters[p] for s in stations for b in s.blocks([expression]) for p in b[1:]}
        plain = _without_profiles(expression)
        if empty:
            plain = plain.substitute(lambda leaf: ZERO if leaf.reads & empty else None)
        return last_feature(plain, self.cooperation.model.space)

    def is_possible(self, condition: Expression) -> bool:
        """Whether a condition holds in some reachable state, however unlikely."""
        if isinstance(condition, Apply) and condition.operator == "or":
            return any(self.is_possible(as_condition(case)) for case in condition.operands)
        beyond = 0 if self._is_finite(condition) else self._last_feature(condition)
        with np.errstate(over="ignore"):
            return Sums(self, _DEPTHS[2], beyond, uniform=True).mean(condition)[1] != 0

    def marginal(self, automata: Sequence[int]) -> tuple[list[Window], Floats]:
        """The joint law of some automata, and their windows."""
        factors = list(dict.fromkeys(self.factors[number] for number in automata))
        sums = Sums(self, _DEPTHS[1], 0)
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


def _is_occupied(test: Expression, counter: str) -> bool:
    """Whether it says only that this counter is not 0."""
    if not isinstance(test, Apply) or test.operator not in ("gt", "ge") or test.reads != {counter}:
        return False
    count, bound = test.operands
    return is_level(count) and not bound.reads and bound.value == (test.operator == "ge")


def _without_profiles(expression: Expression) -> Expression:
    return expression.substitute(lambda leaf: ONE if isinstance(leaf, Profile) else None)
