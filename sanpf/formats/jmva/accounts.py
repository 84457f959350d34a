"""The accounts of a file's stations.

The automata pass each station once, so a flow is that of the class times its visits.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

from sanpf.model.accounts import (
    Account,
    Ledger,
    OnDemand,
    Shortcut,
    StationAccounts,
    TaggedClass,
    TaggedView,
)
from sanpf.model.expressions import LEVEL, ZERO, Constant, Expression, apply, maximum, minimum
from sanpf.model.moves import DOWN
from sanpf.model.queries import Query, Reward, Unanswerable, reward_of

from .description import Description
from .service import Service

_NOTHING = Reward()


def ledger_of(
    description: Description,
    services: Mapping[str, Service],
    count: Callable[[str, str], Expression],
    flow: Callable[[str, float], Query],
) -> Ledger:
    """From the `count` of a class at a station, and a multiple of the `flow` of a class."""
    books = _Books(description, services, count, flow)
    circuits = OnDemand([None, *description.classes], books.circuit)
    return Ledger(OnDemand(services, books.accounts), circuits, visits_only=True)


class _Books:
    def __init__(
        self,
        description: Description,
        services: Mapping[str, Service],
        count: Callable[[str, str], Expression],
        flow: Callable[[str, float], Query],
    ) -> None:
        self._description, self._services = description, services
        self._count, self._flow = count, flow

    def accounts(self, name: str) -> StationAccounts:
        centre, service = self._description.centres[name], self._services[name]
        load = apply("add", *(self._count(name, job) for job in service.demands))
        jobs = [job for job, visits in centre.visits.items() if visits]
        classes: dict[str | None, Account] = {job: self._account(name, job, load) for job in jobs}
        return StationAccounts(classes, service.servers == math.inf, self._line(name, jobs, load))

    def circuit(self, job: str | None) -> str | Unanswerable | None:
        """Where the cycles of a class are counted, or None if it is open."""
        description = self._description
        if job is None:
            circuits = {self.circuit(c) for c, each in description.classes.items() if each.load}
            if len(circuits) > 1:
                return Unanswerable(
                    "the classes have no one station to count cycles at; ask of each"
                )
            return next(iter(circuits), None)
        if not description.classes[job].closed:
            return None if self._entrance(job) else Unanswerable(f"class '{job}' visits no station")
        if description.centres[reference := description.reference(job)].visits[job]:
            return reference
        return Unanswerable(f"class '{job}' never visits its reference station '{reference}'")

    def _entrance(self, job: str) -> str | None:
        centres = self._description.centres
        return next((name for name, centre in centres.items() if centre.visits[job]), None)

    def _account(self, name: str, job: str, load: Expression) -> Account:
        service, count = self._services[name], self._count(name, job)
        visits, demand = self._description.centres[name].visits[job], service.demands.get(job, 0)
        is_delay = service.servers == math.inf
        servers = 1 if is_delay else service.servers
        # An open class leaves as often as it enters, which is counted at one of its stations.
        is_counted = not self._description.classes[job].closed and name == self._entrance(job)
        served, exits = (reward_of(self._flow(job, n)) for n in (visits, float(is_counted)))
        busy, waiting, shortcut = reward_of(self._flow(job, demand / servers)), _NOTHING, None
        if demand and not is_delay:
            waiting = Reward((count > 0) * count * (maximum(load - servers, 0) / load))
            if service.load_dependent:
                busy = Reward((count > 0) * service.busy(count, load) / servers)
            else:
                figures = demand / visits, servers, is_counted / visits
                shortcut = Shortcut(served, *map(Constant, figures))
        losses = _NOTHING, _NOTHING, _NOTHING
        return Account(Reward(count), waiting, busy, served, exits, *losses, shortcut)

    def _line(self, name: str, jobs: list[str], load: Expression) -> TaggedView | Unanswerable:
        """With one class, FCFS has the law of the automata, and arrivals see it on any routes."""
        service = self._services[name]
        causes = {
            "is a delay station": service.servers == math.inf,
            "is load-dependent": service.load_dependent,
            "serves several classes": len(jobs) > 1,
            "gives no service": not service.demands,
        }
        for cause in (cause for cause, holds in causes.items() if holds):
            return Unanswerable(
                f"station '{name}' {cause}; the distribution of a time needs a queue with one "
                "class and a fixed service time"
            )
        (job,), servers = jobs, Constant(service.servers)
        rate = Constant(self._description.centres[name].visits[job] / service.demands[job])
        drain, tagged = rate * minimum(LEVEL, servers) * DOWN, TaggedClass(((rate, ZERO),), load)
        return TaggedView(None, load, servers, drain, ZERO, {job: tagged})
