"""Whole networks from their routing matrices, which may be dense or SciPy sparse."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array, issparse

from sanpf.errors import ModelError
from sanpf.model.expressions import Expression
from sanpf.network import Network

from .arguments import checked_call, column, listed, queue_names
from .connections import assemble, connect
from .queues import GQueue, Queue
from .station import ARRIVAL, Connection, Station


@checked_call
def jackson(
    arrivals: Sequence[Any] | None,
    services: Sequence[Any],
    routing: Any,
    *,
    servers: Sequence[Any] | None = None,
    customers: Sequence[int] | None = None,
    names: Sequence[str] | None = None,
) -> Network:
    """Queues, named q0, q1, ... by default; ``routing[i][j]`` is the chance of going from i to j.

    For a closed network give no `arrivals`, and the `customers` in each queue at the start.
    """
    count = len(listed(services, "services", "queue"))
    columns = zip(
        queue_names(names, count),
        column("services", services, count),
        column("servers", servers, count, 1),
        column("arrivals", arrivals, count),
        column("customers", customers, count, 0),
        strict=True,
    )
    queues = [Queue(name, rate, c, arrivals=a, customers=n) for name, rate, c, a, n in columns]
    return assemble([*queues, *_connections("routing", routing, queues, ARRIVAL)])


@checked_call
def g_network(
    arrivals: Sequence[Any],
    services: Sequence[Any],
    positive: Any,
    negative: Any = None,
    *,
    signals: Sequence[Any] | None = None,
    names: Sequence[str] | None = None,
) -> Network:
    """Gelenbe's network of queues, named q0, q1, ... by default.

    A customer that leaves i joins j with the chance ``positive[i][j]``, or deletes a customer
    there with the chance ``negative[i][j]``. `signals` are negative customers from outside.
    """
    count = len(listed(services, "services", "queue"))
    columns = zip(
        queue_names(names, count),
        column("services", services, count),
        column("arrivals", arrivals, count),
        column("signals", signals, count),
        strict=True,
    )
    queues = [GQueue(name, rate, arrivals=a, signals=s) for name, rate, a, s in columns]
    joining = _connections("positive", positive, queues, ARRIVAL)
    return assemble([*queues, *joining, *_connections("negative", negative, queues, "negative")])


def _connections(
    what: str, matrix: Any, queues: Sequence[Station], label: str
) -> Iterator[Connection]:
    if matrix is None:
        return
    table = (
        matrix if issparse(matrix) or isinstance(matrix, np.ndarray) else np.array(matrix, object)
    )
    if table.shape != (len(queues),) * 2:
        raise ModelError(f"{what} has shape {table.shape}, but there are {len(queues)} queues")
    if table.dtype == object:
        entries = [(i, j, chance) for (i, j), chance in np.ndenumerate(table)]
    else:
        table = coo_array(table)
        entries = list(zip(*(part.tolist() for part in (*table.coords, table.data)), strict=True))
    for source, target, chance in entries:
        if isinstance(chance, Expression) or chance != 0:
            yield connect(queues[source], queues[target][label], chance)
