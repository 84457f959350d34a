"""Stations with Coxian service and any number of classes.

A service is a rate or a `Coxian`. With one class, the ports are ``"arrival"`` and
``"departure"``. With a dict of services by class, each class's name is its input and its output.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

from sanpf.errors import ModelError, TooLarge
from sanpf.model.checks import unknown
from sanpf.model.expressions import (
    ONE,
    Expression,
    Lookup,
    Variable,
    apply,
    minimum,
)
from sanpf.model.moves import DOWN, UP, Moves
from sanpf.model.states import NATURALS

from .arguments import server_count, whole_number
from .connections import connect
from .coxian import Coxian, as_service, at_load
from .rows import MOST_ROWS, Discipline, Kind, Row, Rows
from .station import (
    ARRIVAL,
    DEPARTURE,
    Duty,
    Fallback,
    InputRule,
    Port,
    Station,
    StationAutomaton,
    capacity_test,
)


class WithClasses(Station):
    """What the disciplines share. The customers are either counted, or listed in their order."""

    def __init__(self, name: str, service: Any, customers: int | Mapping[str, int]) -> None:
        self._begin(name)
        given = service if isinstance(service, Mapping) else {None: service}
        if not given or not all(c is None or (c and isinstance(c, str)) for c in given):
            raise ModelError(f"station '{name}': give each class's service under its name").at(
                station=name
            )
        self.services = {c: as_service(s, name) for c, s in given.items()}
        self.kinds = [(c, stage) for c, s in self.services.items() for stage in range(len(s.rates))]
        held: Any = customers if isinstance(customers, Mapping) else {None: customers}
        counts = {c: whole_number(n, name, "customers") for c, n in held.items() if n is not None}
        if counts.get(None) and None not in given:
            raise ModelError(
                f"station '{name}': there is no class for customers={customers!r:.60}; give a "
                f"dict by class, such as {{{next(iter(given))!r}: 5}}"
            ).at(station=name)
        self.customers = {self._known(c): count for c, count in counts.items() if count}
        self._rows: Rows | None = None
        self._behind: dict[str | None, str] = {}
        self._busy: dict[str | None, Expression] = {}
        self._stalled: dict[str | None, Expression] = {}

    def _sources(self, heard: set[Port]) -> Iterator[str]:
        return iter(())

    def _known(self, customer_class: str | None) -> str | None:
        if not isinstance(customer_class, str | None) or customer_class not in self.services:
            error = unknown("class", customer_class, (c for c in self.services if c))
            raise ModelError(f"station '{self.name}': {error}").at(station=self.name)
        return customer_class

    def _kinds_of(self, customer_class: str | None) -> list[Kind]:
        if customer_class is None:
            return self.kinds
        return [kind for kind in self.kinds if kind[0] == self._known(customer_class)]

    @cached_property
    def _loaded(self) -> Mapping[str | None, Coxian]:
        """The services with `LEVEL` read as the customers present, once those can be counted."""
        present = self.count()
        return {c: service._loaded(present) for c, service in self.services.items()}

    def _rates(self, kind: Kind) -> tuple[Expression, Expression]:
        """The rates at which a customer in service leaves, and goes on to the next stage."""
        service = self._loaded[kind[0]]
        rate, proceed = service.rates[kind[1]], service.proceed[kind[1]]
        return rate * (1 - proceed), rate * proceed

    def count(self, customer_class: str | None = None) -> Expression:
        """The number of customers in it, of one class or of all, as an expression."""
        kinds = self._kinds_of(customer_class)
        if self._rows is None:
            return apply("add", *(Variable(self._counter(kind)) for kind in kinds))
        behind = [Variable(name) for c, name in self._behind.items() if customer_class in (None, c)]
        return apply(
            "add", Lookup(self._rows.tally(kinds), Variable(self.automaton, "@level")), *behind
        )

    def _present(self, customer_class: str | None) -> Expression:
        """An expression with the mean of `count`."""
        return self.count(customer_class)

    @cached_property
    def _duties(self) -> Mapping[str | None, Duty]:
        return {
            c: Duty(
                self._present(c),
                self._busy[c],
                c or ARRIVAL,
                c or DEPARTURE,
                service=s._mean(),
                waiting=self._stalled.get(c),
            )
            for c, s in self.services.items()
        }

    def _fallbacks(self, output: str) -> Iterator[Fallback]:
        """A customer who is blocked starts its service again."""
        for kind in self.kinds:
            if kind[1] and output == (kind[0] or DEPARTURE):
                yield self._restart(kind, *self.outputs[output][kind[1]])

    def _restart(self, kind: Kind, automaton: str, leaving: Moves) -> Fallback:
        if self._rows is None:
            return Fallback(automaton, leaving, ((self._counter((kind[0], 0)), UP),))
        return Fallback(automaton, self._rates(kind)[0] * self._moves(kind, "restart"))

    def _count(self, speed: Callable[[Expression, str | None], Expression]) -> None:
        """A counter for each class and stage, named ``station.class.stage`` as far as is needed.

        `speed` gives the servers that so many customers of a class get.
        """
        for kind in self.kinds:
            (customer_class, stage), counter = kind, self._counter(kind)
            servers = speed(Variable(counter), customer_class)
            leave, proceed = self._rates(kind)
            initial = self.customers.get(customer_class) if stage == 0 else None
            self.components[counter] = StationAutomaton(NATURALS, Moves(), initial)
            departures = self.outputs.setdefault(customer_class or DEPARTURE, [])
            departures.append((counter, leave * servers * DOWN))
            entry = self._stage(kind) if stage else customer_class or ARRIVAL
            self.inputs[entry] = [InputRule(counter, UP)]
            if stage + 1 < len(self.services[customer_class].rates):
                onward = self._stage((customer_class, stage + 1))
                self.outputs[onward] = [(counter, proceed * servers * DOWN)]
        stages = [self._stage(kind) for kind in self.kinds if kind[1]]
        self.inner = [connect(self[label], self[label]) for label in stages]
        for c, service in self._loaded.items():
            counts = [*(Variable(self._counter(kind)) for kind in self._kinds_of(c)), self.count(c)]
            *by_stage, whole = ((present > 0) * speed(present, c) for present in counts)
            self._busy[c] = service._working(by_stage, whole)

    def _share(self, servers: Any) -> None:
        """Count the customers, and give each an equal share of the servers."""
        total, is_single = self.count(), isinstance(servers, int) and servers == 1
        self._servers = servers = at_load(server_count(servers, self.name), total)
        if len(self.kinds) == 1:
            self._count(lambda present, _: ONE if is_single else minimum(present, servers))
        elif is_single:
            self._count(lambda present, _: present / total)
        else:
            self._count(lambda present, _: present * minimum(total, servers) / total)
        self._is_bcmp = self._is_fixed() and not self._servers.reads

    def _is_fixed(self) -> bool:
        return not any(rate.reads for service in self.services.values() for rate in service.rates)

    @staticmethod
    def _stage(kind: Kind) -> str:
        return ".".join(filter(None, [kind[0], f"stage{kind[1] + 1}"]))

    def _counter(self, kind: Kind) -> str:
        staged = len(self.services[kind[0]].rates) > 1
        return ".".join(filter(None, [self.name, kind[0], str(kind[1] + 1) if staged else None]))

    def _bound(
        self,
        suffix: str,
        capacity: Any,
        serving: slice,
        arrange: Callable[[Row], Row],
        skips: bool = False,
    ) -> None:
        """List all the customers. One who finds it full is lost, or if it `skips`, departs."""
        room = whole_number(capacity, self.name, "the capacity")
        if sum(self.customers.values()) > room or room < 1:
            raise ModelError(f"station '{self.name}': the capacity {room} is too small").at(
                station=self.name
            )
        start = arrange(tuple((c, 0) for c, n in self.customers.items() for _ in range(n)))
        rules = Discipline(lambda row, _: len(row) < room, arrange, serving)
        self._list(suffix, rules, start, {c: c or DEPARTURE for c in self.services if skips})
        self._refuses = capacity_test(room)

    def _list(
        self, suffix: str, rules: Discipline, start: Row, overflow: Mapping[str | None, str]
    ) -> None:
        """One automaton, with a state for each row. Who is not admitted sets off an `overflow`."""
        self.automaton = name = f"{self.name}.{suffix}"
        self._rows = rows = Rows(self.name, self.kinds, rules, start)
        local = Moves()
        for kind in self.kinds:
            leave, proceed = self._rates(kind)
            local += proceed * self._moves(kind, "proceed")
            senders = self.outputs.setdefault(kind[0] or DEPARTURE, [])
            senders.append((name, leave * self._moves(kind, "leave")))
            if kind[1] == 0:
                self.inputs[kind[0] or ARRIVAL] = [
                    InputRule(name, self._moves(kind, "join")),
                    InputRule(name, self._moves(kind, "full"), overflow.get(kind[0])),
                ]
        self.components[name] = StationAutomaton(rows.labels, local, rows.start)
        self._note_busy(rows, Variable(name, "@level"))

    def _note_busy(self, rows: Rows, row: Variable) -> None:
        def held(kinds: list[Kind]) -> Lookup:
            return Lookup(rows.tally(kinds, rows.rules.serving), row)

        for c, service in self._loaded.items():
            by_stage = (held([kind]) for kind in self._kinds_of(c))
            self._busy[c] = service._working(by_stage, held(self._kinds_of(c)))

    def _moves(self, kind: Kind, step: str) -> Moves:
        assert self._rows is not None
        labels, arcs = self._rows.labels, self._rows.arcs(kind, step)
        return Moves.of(
            {(labels[source], labels[target]): n for (source, target), n in arcs.items()}
        )


class PS(WithClasses):
    """Processor sharing: the customers share the servers equally, and each gets at most one."""

    shared = True

    def __init__(
        self, name: str, service: Any, servers: Any = 1, *, customers: int | Mapping[str, int] = 0
    ) -> None:
        super().__init__(name, service, customers)
        self._share(servers)
        self._mixes = True


class IS(WithClasses):
    """Infinitely many servers: every customer is served at once."""

    shared = False

    def __init__(self, name: str, service: Any, *, customers: int | Mapping[str, int] = 0) -> None:
        super().__init__(name, service, customers)
        self._count(lambda present, _: present)
        self._servers, self._is_bcmp, self._mixes = None, self._is_fixed(), True
        for c, service in self._loaded.items():
            held = [Variable(self._counter(kind)) for kind in self._kinds_of(c)], self.count(c)
            self._busy[c] = service._working(*held)
            self._stalled[c] = service._working(*held, stalled=True)


class LCFS(WithClasses):
    """Last come, first served, with pre-emption; a customer resumes in the stage that it left.

    With a `capacity`, its one automaton, ``station.stack``, has a state for each stack, with the
    customer in service last. An arrival that finds it full goes on at once as a departure, which
    keeps the product form. Without one, the customers are counted, as in `PS`.
    """

    def __init__(
        self,
        name: str,
        service: Any,
        capacity: int | None = None,
        *,
        customers: int | Mapping[str, int] = 0,
    ) -> None:
        super().__init__(name, service, customers)
        if capacity is None:
            self._share(1)
            self._stands_in = len(self.kinds) > 1
            return
        places = whole_number(capacity, name, "the capacity")
        if max(len(self.kinds) ** min(places, 64), places) > MOST_ROWS:
            raise TooLarge(
                f"station '{name}' has over {MOST_ROWS:,} stacks; lower its capacity, or use "
                "PS, whose numbers of customers have the same stationary law"
            ).at(station=name)
        self._bound("stack", capacity, slice(-1, None), lambda row: row, skips=True)
        self.stacks = self._rows and self._rows.rows
