"""What a network remembers of the stations that it was assembled from.

An account is a few rewards, so any route can answer it. Customers are counted as they leave, and
every measure is a ratio of sums of rewards, with no subtraction.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeAlias

from .blueprint import Blueprint
from .expressions import ZERO, Expression, where
from .moves import Moves, Replacement
from .queries import Reward, Unanswerable

Entry: TypeAlias = Reward | Unanswerable

LEAST_CHANCE = 1e-14
"""Chances that miss 1 by less do so by rounding, which must not open a closed network."""


def is_nil(amount: Expression) -> bool:
    """Whether a factor of it is 0 at the present values of the parameters."""
    return any(not factor.reads and factor.value == 0 for factor in amount.factors())


def is_absent(entry: Entry) -> bool:
    """Whether it is 0 in every state, whatever the values of the parameters."""
    if isinstance(entry, Unanswerable):
        return False
    return not (entry.firings or entry.rate.reads or entry.rate.parameters or entry.rate.value)


class OnDemand(Mapping[Any, Any]):
    """Values that are made when first read, since most solves of a large network read none."""

    def __init__(self, keys: Iterable[Any], make: Callable[[Any], Any]) -> None:
        self._keys, self._make = dict.fromkeys(keys), cache(make)

    def __getitem__(self, key: Any) -> Any:
        if key not in self._keys:
            raise KeyError(key)
        return self._make(key)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


@dataclass(frozen=True, eq=False)
class Deferred:
    """A conclusion from the parameters' values, kept as a call so that it follows new ones.

    The `arguments` are expressions and plain tuples, which `Model.substitute` rewrites.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __call__(self) -> Any:
        return self.function(*self.arguments)


@dataclass(frozen=True, eq=False)
class Shortcut:
    """Where all who come are served, the flow in and the mean service give the rest cheaply.

    `leaving` is the chance that a served customer leaves the network.
    """

    inflow: Reward
    service: Expression
    servers: Expression
    leaving: Expression


@dataclass(frozen=True, eq=False)
class Arrivals:
    """The flow of all who come, whether or not they get in, and the part that is `external`.

    They equal the flows out only in the long run.
    """

    total: Entry
    external: Entry


@dataclass(frozen=True, eq=False)
class Account:
    """One class at one station.

    `busy` is a share of the servers. The flows are those who are `served`, of whom `exits` leave
    the network; those who are `removed` unserved; and those who find no room, coming from
    another station (`refused`) or from outside (`turned_away`).
    """

    customers: Entry
    waiting: Entry
    busy: Entry
    served: Entry
    exits: Entry
    removed: Entry
    refused: Entry
    turned_away: Entry
    shortcut: Shortcut | None = None
    arrivals: Arrivals | None = None


@dataclass(frozen=True, eq=False)
class TaggedClass:
    """How the customers of one class come to an FCFS station, and are served there.

    `stages` are the rates at which a service ends and goes on. `senders` are the rates and chances
    of arrivals from elsewhere, if the routes are known, and `feedback` holds the departures that
    come straight back. `present` counts the class, where the station's state is only a number.
    """

    stages: tuple[tuple[Expression, Expression], ...]
    present: Expression = ZERO
    senders: tuple[tuple[Expression, Expression], ...] = ()
    feedback: Moves = field(default_factory=Moves)


@dataclass(frozen=True, eq=False)
class TaggedView:
    """What a tagged customer meets at an FCFS station.

    `drain` is what those ahead of it do. It moves the station's `automaton`; if that is None, only
    the number of customers `present` matters, and it moves that.
    """

    automaton: str | None
    present: Expression
    servers: Expression
    drain: Moves
    patience: Expression
    classes: Mapping[str | None, TaggedClass]


@dataclass(frozen=True, eq=False)
class StationAccounts:
    """A station's accounts by class; the one class of a station without classes is None."""

    classes: Mapping[str | None, Account]
    is_delay: bool
    line: TaggedView | Unanswerable


@dataclass(frozen=True, eq=False)
class Ledger:
    """All the stations of a network, and the arrays of copies that a reader has counted.

    Attributes
    ----------
    circuits
        For each class, and None for all together: the station at which a closed network's
        cycles are counted, or None if it is open.
    caveats
        By label, how its throughput differs from the flow through its station.
    bypassed
        The stations that send a customer on at once when they are full.
    unordered
        The FCFS and LCFS stations whose counters are right only in the long run.
    closed
        For each closed class, or classes that change into each other, the number of its customers.
    checks
        Those of `assemble` that other values of the parameters may fail.
    remainders
        The chances of leaving the network that have parameters, each as ``1 - routed``.
    internal
        The labels that only pass a departure from one automaton to the next.
    blueprint
        How `assemble` made the network.
    arrays
        For each array, how many of its copies are in each local state.
    least_states
        A lower bound on the states of the chain.
    visits_only
        Whether the model gave visits and no routes, so that the accounts hold only in the long run.
    """

    stations: Mapping[str, StationAccounts] = field(default_factory=dict)
    circuits: Mapping[str | None, Deferred | Unanswerable | str | None] = field(
        default_factory=dict
    )
    caveats: Mapping[str, str] = field(default_factory=dict)
    bypassed: tuple[str, ...] = ()
    unordered: tuple[str, ...] = ()
    closed: tuple[Expression, ...] = ()
    checks: tuple[Deferred, ...] = ()
    remainders: tuple[Expression, ...] = ()
    internal: frozenset[str] = frozenset()
    blueprint: Blueprint | None = None
    arrays: tuple[tuple[Expression, ...], ...] = ()
    least_states: Expression = ZERO
    visits_only: bool = False

    def within(self, automata: frozenset[str]) -> Ledger:
        """What a chain of some independent automata alone must know."""
        closed = tuple(each for each in self.closed if each.reads <= automata)
        arrays = tuple(each for each in self.arrays if all(c.reads <= automata for c in each))
        return Ledger(closed=closed, arrays=arrays)

    def without_rounding(self, replace: Replacement) -> Replacement:
        """`replace`, under which chances that come to a sum of 1 leave a remainder of exactly 0."""
        wholes = {}
        for whole, routed in (each.operands for each in self.remainders if each.operands):
            total = routed.substitute(replace)
            if 1 - total.value <= LEAST_CHANCE:
                wholes[id(whole)] = where(1 - total > LEAST_CHANCE, 1, total)
        return lambda leaf: wholes[id(leaf)] if id(leaf) in wholes else replace(leaf)
