"""The automata of a queueing network, and JMVA's measures on them.

The stationary law depends on the routes only through the demands. So each class passes once
through the stations where it has a demand: round a cycle if it is closed, and else from end to end.
"""

from __future__ import annotations

from collections.abc import Iterator

from sanpf.model.automaton import Automaton
from sanpf.model.expressions import ONE, ZERO, Constant, Expression, Parameter, Variable, apply
from sanpf.model.model import Model
from sanpf.model.moves import DOWN, UP, Moves
from sanpf.model.queries import Derived, LongRun, Query, Reward
from sanpf.model.states import NATURALS
from sanpf.model.synchronisations import Active, Passive, Synchronisation

from .accounts import ledger_of
from .description import Description
from .service import service_of


class QueueingNetwork:
    """A counter ``station.class`` wherever a class stays, and a label of that name into it."""

    def __init__(self, description: Description) -> None:
        self._description, self._classes = description, description.classes
        self._services = {name: service_of(description, name) for name in description.centres}
        self._routes = {
            job: [name for name, service in self._services.items() if job in service.demands]
            for job in self._classes
        }
        for job, each in self._classes.items():
            if each.closed and each.load and not self._routes[job]:
                raise description.document.error(
                    each.element,
                    f"class '{job}' has no demand at any station, so its throughput is infinite",
                )
        self._loads = {
            name: apply("add", *(self._count(name, job) for job in service.demands))
            for name, service in self._services.items()
        }

    def model(self) -> Model:
        """The network, with each closed class starting at the first station of its route."""
        automata: dict[str, Automaton] = {}
        entries: list[Synchronisation] = []
        initial = {}
        for job, each in self._classes.items():
            if not (route := self._routes[job]) or self._is_still(job):
                continue
            names = [f"{station}.{job}" for station in route]
            leave = [self._rate(station, job) * DOWN for station in route]
            local = [Moves() for _ in route]
            if each.closed:
                initial[names[0]] = int(each.load)
            else:
                local[0] += each.load * UP
                local[-1] += leave.pop()
            own = [Automaton(name, F, NATURALS) for name, F in zip(names, local, strict=True)]
            for sender, moves, receiver in zip(own, leave, [*own[1:], own[0]], strict=False):
                entries += [
                    Active(receiver.name, sender, moves),
                    Passive(receiver.name, receiver, UP),
                ]
            automata |= {automaton.name: automaton for automaton in own}
        results = list(self._results())
        moving = [job for job in self._classes if not self._is_still(job)]
        if len(dict(results)) < len(results) or len(automata) < sum(
            len(self._routes[job]) for job in moving
        ):
            raise self._description.document.error(
                self._description.document.root,
                "two pairs of a station and a class read alike; remove the dots and commas from "
                "their names",
            )
        counters = list(automata.values()) or [Automaton("network", states=1)]
        model = Model(counters, entries, initial, results=dict(results))
        model.ledger = ledger_of(self._description, self._services, self._count, self._flow)
        return model

    def _is_still(self, job: str) -> bool:
        """A closed class with one station never changes its count, so it needs no automaton."""
        return self._classes[job].closed and len(self._routes[job]) == 1

    def _count(self, station: str, job: str) -> Expression:
        if job not in self._services[station].demands:
            return ZERO
        return (
            Constant(self._classes[job].load)
            if self._is_still(job)
            else Variable(f"{station}.{job}")
        )

    def _busy(self, station: str, job: str) -> Expression:
        return self._services[station].busy(self._count(station, job), self._loads[station])

    def _rate(self, station: str, job: str) -> Expression:
        service = self._services[station]
        speed = service.speed(self._loads[station])
        return 1 / service.demands[job] * self._busy(station, job) * speed

    def _flow(self, job: str, factor: float) -> Query:
        """`factor` times the rate at which the class completes its route."""
        each, route = self._classes[job], self._routes[job]
        if not (each.closed and each.load and factor):
            return Constant(each.load * factor)
        if self._is_still(job):
            return factor * self._rate(route[0], job)
        return LongRun(Reward(firings={f"{route[0]}.{job}": factor * ONE}))

    def _time(self, job: str, customers: Expression, visits: float = 1) -> Query:
        """Little's law, with the throughput of a station that has these visits."""
        if not (customers.reads or customers.value):
            return ZERO
        quotient = Parameter("@customers", 0) / Parameter("@flow", 0)
        return Derived(quotient, {"@customers": customers, "@flow": self._flow(job, visits)})

    def _reference_visits(self, job: str) -> float:
        each, centres = self._classes[job], self._description.centres
        if not (each.closed and each.load):
            return 1
        reference = self._description.reference(job)
        visits = centres[reference].visits[job]
        if not visits:
            self._description.document.warn(
                each.element,
                f"class '{job}' never visits its reference station '{reference}', so "
                f"throughput({job}) is that of a station with one visit",
            )
        elif visits != 1:
            self._description.document.warn(
                each.element,
                f"class '{job}' has {visits:.12g} visits at its reference station '{reference}'. "
                f"response_time({job}) is for one of them; the residence times are for all, as in "
                f"JMVA's stored solutions, so they add up to {visits:.12g} times as much",
            )
        return visits or 1

    def _results(self) -> Iterator[tuple[str, Query]]:
        for job, each in self._classes.items():
            visits = self._reference_visits(job)
            yield f"throughput({job})", self._flow(job, visits)
            if each.load:
                counts = (self._count(station, job) for station in self._routes[job])
                inside = Constant(each.load) if each.closed else apply("add", *counts)
                yield f"response_time({job})", self._time(job, inside, visits)
        for station, service in self._services.items():
            for job, each in self._classes.items():
                pair, count = f"({station}, {job})", self._count(station, job)
                visits = self._description.centres[station].visits[job]
                yield f"customers{pair}", count
                yield f"throughput{pair}", self._flow(job, visits)
                if each.load:
                    yield f"residence_time{pair}", self._time(job, count)
                if service.load_dependent and job in service.demands:
                    yield f"utilisation{pair}", (count > 0) * self._busy(station, job)
                else:
                    yield f"utilisation{pair}", self._flow(job, service.demands.get(job, 0))
