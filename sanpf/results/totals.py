"""The values of stations' accounts under a law."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from sanpf.errors import ModelError
from sanpf.model.accounts import Account, Entry, Ledger, is_absent, is_nil
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import Expression
from sanpf.model.model import Model
from sanpf.model.queries import LongRun, Reward, Unanswerable
from sanpf.model.states import Window

_LEAST_DIFFERENCE = 1e-2
"""Share of the customers. If fewer wait, subtracting those in service would lose two digits."""

NO_ROUTES = (
    "the model gives visits and no routes, so its stations have measures only in the long run"
)


class Law(Protocol):
    """What the measures of stations need of a `Solution`."""

    network: Model
    _time: float | None
    _conserves_customers: bool

    def reward(self, reward: Reward) -> float:
        """The mean rate at which a reward is earned."""

    def _mean_by(
        self, rate: Expression, key: Expression, size: int
    ) -> NDArray[np.float64] | None: ...

    def _marginal(
        self, automata: Sequence[Automaton]
    ) -> tuple[Sequence[Window], NDArray[np.float64]]: ...


class NoSuchMeasure(ModelError):
    """A measure has no meaning here, or the accounts cannot give it."""


class NeedsValues(NoSuchMeasure):
    """Whether a measure has a meaning depends on the law, so it is no formula of queries."""


class AccountValues:
    """The values of a law's accounts, each found once.

    Attributes
    ----------
    is_stationary
        Whether the law is known to be the long-run one, under which flows in and out balance.
    """

    def __init__(self, solution: Law) -> None:
        self.solution, self.ledger = solution, solution.network.ledger
        if not self.ledger.stations:
            raise ModelError("the network has no stations; build it with sanpf.stations.assemble")
        self.is_stationary = solution._time is None
        if self.ledger.visits_only and not self.is_stationary:
            raise ModelError(NO_ROUTES)
        self._conserves = self.is_stationary and solution._conserves_customers
        self._known: dict[Entry, float] = {}

    def of(self, accounts: Sequence[Account], *fields: str) -> float:
        """The sum of these fields over these accounts."""
        return math.fsum(self._field(account, name) for account in accounts for name in fields)

    def total(self, entries: Sequence[Entry]) -> float:
        """The sum of these entries."""
        return math.fsum(map(self._value, entries))

    def _field(self, account: Account, name: str) -> float:
        short = account.shortcut
        is_short = self._conserves and name in ("served", "exits", "busy", "waiting")
        if short and is_short and short.servers.value and math.isfinite(short.service.value):
            flow = self._value(short.inflow)
            if name == "served":
                return flow
            if name == "exits":
                return flow * short.leaving.value
            serving = flow * short.service.value
            if name == "busy":
                return serving / short.servers.value
            customers = self._value(account.customers)
            if customers - serving >= _LEAST_DIFFERENCE * customers:
                return customers - serving
        return self._value(getattr(account, name))

    def _value(self, entry: Entry) -> float:
        if isinstance(entry, Unanswerable):
            raise NoSuchMeasure(entry.reason)
        if entry not in self._known:
            if entry.firings or (entry.rate.reads and not is_nil(entry.rate)):
                self._known[entry] = self.solution.reward(entry)
            else:
                self._known[entry] = 0.0 if entry.rate.reads else entry.rate.value
        return self._known[entry]


class AccountQueries(AccountValues):
    """The accounts as queries, so that a measure made from them can be swept or proved."""

    def __init__(self, ledger: Ledger, is_stationary: bool) -> None:
        self.ledger, self.is_stationary = ledger, is_stationary

    def of(self, accounts: Sequence[Account], *fields: str) -> Any:
        return self.total([getattr(account, name) for account in accounts for name in fields])

    def total(self, entries: Sequence[Entry]) -> Any:
        terms = []
        for entry in entries:
            if isinstance(entry, Unanswerable):
                raise NoSuchMeasure(entry.reason)
            if not is_absent(entry):
                terms.append(LongRun(entry))
        return _sum_of(terms) if terms else LongRun(Reward())


def _sum_of(terms: Sequence[Any]) -> Any:
    """By halves, since each addition copies its operands."""
    half = len(terms) // 2
    return _sum_of(terms[:half]) + _sum_of(terms[half:]) if half else terms[0]
