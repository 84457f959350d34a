"""Stations that serve several classes in an order: of arrival, or of priority."""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from sanpf.errors import ModelError
from sanpf.model.accounts import TaggedClass, TaggedView
from sanpf.model.expressions import (
    LEVEL,
    ONE,
    ZERO,
    Expression,
    Lookup,
    Variable,
    apply,
    as_expression,
    maximum,
    minimum,
    where,
)
from sanpf.model.moves import DOWN, UP, Moves, shift
from sanpf.model.states import NATURALS

from .arguments import whole_number
from .classes import WithClasses
from .connections import connect
from .queues import phase_count
from .rows import Discipline, Kind, Row, Rows
from .sources import Source
from .station import (
    ARRIVAL,
    DEPARTURE,
    Connection,
    Detour,
    Fallback,
    InputRule,
    Station,
    StationAutomaton,
)


class FCFS(WithClasses):
    """First come, first served, with classes.

    With a `capacity`, its one automaton, ``station.line``, has a state for each order of the
    customers, and an arrival that finds it full is lost. With none, the order is not kept. If all
    classes have the same fixed exponential service, the customers are counted, as in `PS`.
    Otherwise each arrival's class must be a fresh draw, and is drawn only when its service starts.
    """

    def __init__(
        self,
        name: str,
        service: Any,
        servers: Any = 1,
        *,
        capacity: int | None = None,
        customers: int | Mapping[str, int] = 0,
    ) -> None:
        super().__init__(name, service, customers)
        self._front: Rows | None = None
        rates = [rate for each in self.services.values() for rate in each.rates]
        is_alike = len({(str(rate), rate.digest) for rate in rates}) == 1
        is_alike &= len(rates) == 1 or self._is_fixed()
        if capacity is None and is_alike and len(rates) == len(self.services):
            self._share(servers)
            self._stands_in = len(self.kinds) > 1
            self._tag(None, rates[0] * minimum(LEVEL, servers) * DOWN)
            return
        c = whole_number(servers, name, "servers", 1)
        self._servers = as_expression(c)
        if capacity is not None:
            self._bound("line", capacity, slice(c), lambda row: (*sorted(row[:c]), *row[c:]))
            self._tag(self.automaton, self.components[self.automaton].local + self._departures())
            return
        if self.customers:
            raise self._refusal("it must start empty")
        phase_count(math.comb(c + len(self.kinds), c), name)
        rules = Discipline(lambda row, _: len(row) < c, lambda row: tuple(sorted(row)), slice(c))
        self._front = Rows(name, self.kinds, rules, ())
        self._draw(self._front, dict.fromkeys(self.services, ZERO))

    def count(self, customer_class: str | None = None) -> Expression:
        """The number of customers in it, of one class or of all, as an expression."""
        if self._front is None:
            return super().count(customer_class)
        if customer_class is not None and len(self.services) > 1:
            raise ModelError(
                f"station '{self.name}' does not keep the classes of those who wait; ask for "
                f"station('{self.name}', {customer_class!r}).customers, or give it a capacity"
            ).at(station=self.name)
        return Variable(self.name)

    def _present(self, customer_class: str | None) -> Expression:
        if self._front is None:
            return self.count(customer_class)
        waiting = maximum(self.count() - self._servers, 0)
        served = self._front.tally(self._kinds_of(customer_class))
        return (
            Lookup(served, Variable(self.name, "@phase")) + self._shares[customer_class] * waiting
        )

    def _restart(self, kind: Kind, automaton: str, leaving: Moves) -> Fallback:
        if self._front is None:
            return super()._restart(kind, automaton, leaving)
        again = shift(0, phases=self._front.matrix(kind, "restart"))
        return Fallback(automaton, self._rates(kind)[0] * again)

    def _departures(self) -> Moves:
        return sum((moves for parts in self.outputs.values() for _, moves in parts), Moves())

    def _tag(self, automaton: str | None, drain: Moves) -> None:
        servers = as_expression(self._servers)
        is_fixed = all(service._mean() is not None for service in self.services.values())
        if is_fixed and not servers.reads:
            classes = {
                c: TaggedClass(service._stages(), ZERO if automaton else self.count(c))
                for c, service in self.services.items()
            }
            self._line = TaggedView(automaton, self.count(), servers, drain, ZERO, classes)

    def _draw(self, front: Rows, shares: Mapping[str | None, Expression]) -> None:
        """One automaton: the level counts the customers, and the phase lists those in service."""
        name, local, self._shares = self.name, Moves(), shares
        self.outputs, self.inputs, self._busy = {}, {}, {}
        others_wait = apply("gt", LEVEL, self._servers)
        joins = {c: front.matrix((c, 0), "join") for c in self.services}
        for kind in self.kinds:
            (leave, proceed), gone = self._rates(kind), front.matrix(kind, "leave")
            moves = shift(-1, phases=gone).where(~others_wait)
            for c, join in joins.items():
                moves += shares[c] * shift(-1, phases=gone @ join).where(others_wait)
            self.outputs.setdefault(kind[0] or DEPARTURE, []).append((name, leave * moves))
            local += proceed * shift(0, phases=front.matrix(kind, "proceed"))
        for c, join in joins.items():
            arrives = shift(1, phases=join + front.matrix((c, 0), "full"))
            self.inputs[c or ARRIVAL] = [InputRule(name, arrives)]
        self._note_busy(front, Variable(name, "@phase"))
        self.components = {name: StationAutomaton(NATURALS.with_phases(front.labels, 1), local)}
        self._tag(name, local + self._departures())

    def _fed_by(self, connections: Sequence[Connection]) -> Station:
        if self._front is None:
            return self
        senders = {connection.source for connection in connections}
        rates = dict.fromkeys(senders, ONE)
        if len(senders) > 1 and len({connection.target for connection in connections}) > 1:
            for source in senders:
                if not isinstance(source.station, Source) or source.station._rate.reads:
                    raise self._refusal(
                        "they must all come from Poisson sources, or from one output"
                    )
                rates[source] = source.station._rate
        flows = dict.fromkeys(self.services, ZERO)
        for source, target, chance in connections:
            flows[None if None in flows else target.label] += rates[source] * chance
        total, fitted = apply("add", *flows.values()), copy.copy(self)
        vars(fitted).pop("_duties", None)
        fitted._draw(
            self._front, {c: where(total > 0, flow / total, 0) for c, flow in flows.items()}
        )
        return fitted

    def _refusal(self, condition: str) -> ModelError:
        return ModelError(
            f"station '{self.name}' has no capacity, and its classes differ in their service or "
            "their rates vary. To do without the order of its customers, "
            f"{condition}; give '{self.name}' a capacity"
        ).at(station=self.name)


class Priority(WithClasses):
    """Classes are served in the order of `service`, and first come, first served within each.

    If `preemptive`, an arrival takes the server of a lower class, which later resumes. With a
    `capacity`, an arrival that finds it full is lost.
    """

    def __init__(
        self,
        name: str,
        service: Any,
        servers: Any = 1,
        *,
        preemptive: bool = True,
        capacity: int | None = None,
        customers: int | Mapping[str, int] = 0,
    ) -> None:
        super().__init__(name, service, customers)
        if preemptive not in (True, False):
            raise ModelError(
                f"station '{name}': preemptive is {preemptive!r}; give True or False"
            ).at(station=name)
        classes, c = list(self.services), whole_number(servers, name, "servers", 1)
        self._servers, self._preempts = as_expression(c), preemptive

        def ranked(row: Row) -> Row:
            return tuple(sorted(row, key=lambda kind: classes.index(kind[0])))

        def arrange(row: Row) -> Row:
            return ranked(row) if preemptive else (*sorted(row[:c]), *ranked(row[c:]))

        def speed(present: Expression, own: str | None) -> Expression:
            higher = [self.count(other) for other in classes[: classes.index(own)]]
            return minimum(present, maximum(c - apply("add", *higher), 0) if higher else c)

        def may_start(row: Row, own: str | None) -> bool:
            return sum(kind[0] == own or not preemptive for kind in row) < c

        if capacity is not None:
            self._bound("line", capacity, slice(c), arrange)
        elif preemptive and len(self.kinds) == len(classes):
            self._count(speed)
        else:
            self._list_front(Discipline(may_start, arrange, slice(c)))

    def _list_front(self, rules: Discipline) -> None:
        """List those whose service may have started, and count the others by class."""
        self._behind = {c: ".".join(filter(None, [self.name, c, "waiting"])) for c in self.services}
        start, left = Row(), Counter(self.customers)
        for c in self.customers:
            while left[c] and rules.admits(start, c):
                start, left[c] = rules.arrange((*start, (c, 0))), left[c] - 1
        labels = {c: name.removeprefix(f"{self.name}.") for c, name in self._behind.items()}
        self._list("front", rules, start, labels)
        for c, name in self._behind.items():
            self.components[name] = StationAutomaton(NATURALS, Moves(), left[c] or None)
            self.inputs[labels[c]] = [InputRule(name, UP)]
            self.inner.append(connect(self[labels[c]], self[labels[c]]))

    def _detours(self, output: str, target: str | None) -> Sequence[Detour]:
        """The highest class that waits for the place takes it."""
        detours, none_higher = [], ONE
        for c, name in self._behind.items():
            if output == (c or DEPARTURE) or not self._preempts:
                steps = (name, DOWN), (self.automaton, self._moves((c, 0), "join"))
                detours.append(Detour(none_higher * (Variable(name) > 0), steps))
                none_higher *= Variable(name) == 0
        return [*detours, Detour(none_higher)] if detours else ()
