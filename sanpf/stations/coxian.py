"""Service times in exponential stages."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sanpf.errors import ModelError, TooLarge
from sanpf.model.expressions import LEVEL, ONE, ZERO, Expression, apply, as_expression

from .arguments import amount, checked_call, listed, positive, station_title

_MOST_STAGES = 1000
"""Stages of a fitted service. Each is a phase or a counter, and solves with more take minutes."""


class Coxian:
    """A service in exponential stages; after stage s it goes on with the chance ``proceed[s]``."""

    @checked_call
    def __init__(self, rates: Sequence[Any], proceed: Sequence[Any] = ()) -> None:
        rates = listed(rates, "a Coxian's rates", "stage")
        proceed = listed(proceed, "a Coxian's proceed", "stage but the last")
        if len(rates) != len(proceed) + 1:
            raise ModelError(
                f"a Coxian service has {len(rates)} rates and {len(proceed)} chances to go on; "
                "it needs a chance for each stage but the last"
            )
        self.rates = [as_expression(rate) for rate in rates]
        self.proceed = [as_expression(chance) for chance in (*proceed, 0)]
        for chance in self.proceed:
            if not 0 <= chance.value <= 1:
                raise ModelError(f"the chance to go on is {chance.value:g}; it must be from 0 to 1")

    @classmethod
    @checked_call
    def fit(cls, mean: Any, cv: Any) -> Coxian:
        """A service with this mean and coefficient of variation, in as few stages as can be."""
        rate = 1 / positive(mean, "Coxian.fit", "mean")
        square = float(positive(cv, "Coxian.fit", "cv")) ** 2
        if square == 1:
            return cls([rate])
        if square >= 0.5:
            return cls([2 * rate, rate / square], [0.5 / square])
        # Erlang's law of k stages, whose last is left out with some chance.
        k = math.ceil(round(1 / square, 9))
        if k > _MOST_STAGES:
            raise TooLarge(f"a cv of {cv} takes {k:,} stages; the limit is {_MOST_STAGES:,}")
        root = math.sqrt(max(k * (1 + square) - k * k * square, 0))
        short = min(max((k * square - root) / (1 + square), 0), 1)
        return cls([(k - short) * rate] * k, [1] * (k - 2) + [1 - short])

    def __repr__(self) -> str:
        rates, chances = (", ".join(map(str, each)) for each in (self.rates, self.proceed[:-1]))
        return f"Coxian([{rates}], [{chances}])"

    def _stages(self) -> tuple[tuple[Expression, Expression], ...]:
        """The rates at which each stage ends the service, and goes on to the next."""
        if len(self.rates) == 1:
            return ((self.rates[0], ZERO),)
        return tuple((r * (1 - p), r * p) for r, p in zip(self.rates, self.proceed, strict=True))

    def _loaded(self, present: Expression) -> Coxian:
        """The same service at a station whose customers are `present`."""
        return Coxian([at_load(rate, present) for rate in self.rates], self.proceed[:-1])

    def _working(
        self, holding: Iterable[Any], all_held: Expression, stalled: bool = False
    ) -> Expression:
        """The servers that serve, of those `holding` a customer in each stage, or `all_held`.

        If `stalled`, the others, whose rate is 0.
        """
        if any(rate.reads for rate in self.rates):
            stages = zip(holding, self.rates, strict=True)
            return apply("add", *(n * (rate <= 0 if stalled else rate > 0) for n, rate in stages))
        # In the long run, a stage whose rate is always 0 holds all the servers, if any gets there.
        works, chance = ONE, ONE
        for rate, proceed in zip(self.rates, self.proceed, strict=True):
            if rate.parameters or not rate.value:
                works *= rate > 0 if chance is ONE else (rate > 0) | (chance <= 0)
            chance *= proceed
        if works is ONE:
            return ZERO if stalled else all_held
        return all_held * (1 - works if stalled else works)

    def _mean(self) -> Expression | None:
        """None unless the rates are fixed."""
        if any(rate.reads or not (rate.parameters or rate.value) for rate in self.rates):
            return None
        mean = 1 / self.rates[-1]
        for rate, chance in zip(self.rates[-2::-1], self.proceed[-2::-1], strict=True):
            mean = 1 / rate + chance * mean
        return mean


def at_load(value: Expression, present: Expression) -> Expression:
    """An expression with `LEVEL` read as the number of customers `present`."""
    if LEVEL.automaton not in value.reads:
        return value
    return value.substitute(lambda leaf: present if leaf.digest == LEVEL.digest else None)


def as_service(service: Any, station: str) -> Coxian:
    """A rate or a `Coxian`, as the latter."""
    if isinstance(service, Coxian):
        return service
    if isinstance(service, Mapping):
        raise ModelError(f"station '{station}' has no classes; use FCFS for a dict of services").at(
            station=station
        )
    return Coxian([amount(service, station_title(station), "the rate of service")])
