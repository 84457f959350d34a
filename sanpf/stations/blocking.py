"""A line of queues under blocking after service.

Each automaton counts the customers who are due at its station: those who are there and not yet
served, and those who wait for room there on a server of the station before. So no customer needs
to move when room is made, and the blocking is only a guard on the rates.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

from sanpf.errors import ModelError
from sanpf.model.expressions import ZERO, Expression, Variable, as_expression, maximum, minimum
from sanpf.model.moves import DOWN, UP, Moves
from sanpf.model.states import NATURALS
from sanpf.network import Network

from .arguments import (
    checked_call,
    column,
    listed,
    positive,
    queue_names,
    station_title,
    whole_number,
)
from .connections import assemble, connect
from .coxian import Coxian
from .station import ARRIVAL, DEPARTURE, Duty, InputRule, Station, StationAutomaton, capacity_test


class _LineQueue(Station):
    """One station. `held` of its servers are blocked, and it can block `behind` servers."""

    def __init__(
        self,
        name: str,
        rate: Any,
        capacity: int | None,
        servers: int,
        behind: int,
        held: Expression,
        arrivals: Expression,
    ) -> None:
        self._begin(name)
        due = Variable(f"{name}.due")
        self.over = maximum(due + held - capacity, 0) if behind and capacity else ZERO
        self._present = due + held - self.over
        busy = maximum(minimum(due - self.over, servers - held), 0)
        local = Moves() if behind else arrivals * UP
        if capacity and not behind:
            local, self._refuses = local.where(self._present < capacity), capacity_test(capacity)
        states = NATURALS if capacity is None else capacity + behind + 1
        self.components[due.automaton] = StationAutomaton(states, local)
        rate = positive(rate, station_title(name), "the rate of service")
        self.outputs[DEPARTURE] = [(due.automaton, rate * busy * DOWN)]
        self.inputs[ARRIVAL] = [InputRule(due.automaton, UP)]
        serving = Coxian([rate])._working([busy], busy)
        self._duties = {None: Duty(self._present, serving, outside=ZERO if behind else arrivals)}
        self._servers = as_expression(servers)

    def count(self) -> Expression:
        return self._present


@checked_call
def tandem(
    arrivals: Any,
    services: Sequence[Any],
    capacities: Sequence[int | None],
    *,
    servers: Sequence[int] | None = None,
    names: Sequence[str] | None = None,
) -> Network:
    """Queues in a line. A served customer keeps its server until the next queue has room.

    A capacity counts those in service, and None is unbounded. `arrivals` is the rate at the first
    queue, and those who find it full are lost.
    """
    size = len(listed(services, "services", "queue"))
    titles, rooms = queue_names(names, size), column("capacities", capacities, size)
    counts = column("servers", servers, size, 1)
    for k, name in enumerate(titles):
        counts[k] = whole_number(counts[k], name, "servers", 1)
        if rooms[k] is not None:
            rooms[k] = whole_number(rooms[k], name, "the capacity", counts[k])
    if not size:
        raise ModelError("services is empty; give the rate of each queue")
    inflow, line = positive(arrivals, "tandem", "arrivals"), list[_LineQueue]()
    for k in reversed(range(size)):
        held, behind = line[0].over if line else ZERO, counts[k - 1] if k else 0
        line.insert(
            0, _LineQueue(titles[k], services[k], rooms[k], counts[k], behind, held, inflow)
        )
    return assemble([*line, *(connect(a, b) for a, b in itertools.pairwise(line))])
