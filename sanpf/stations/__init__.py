"""Stations with local labels, and connections that join them into a network.

>>> a, b = Queue("a", 2.0), Queue("b", 3.0)
>>> network = assemble([connect(Source("in", 1.0), a), connect(a, b, 0.5)])

A station is only a set of moves. Whether a network of them has a product form, and which, is
worked out from those moves as for any other model.

In: stations and connections (Balsamo, Dei Rossi and Marin, section 3.1). Out: a `Network`, with
the accounts from which a result gives each station's measures.
"""

from .blocking import tandem
from .classes import IS, LCFS, PS
from .connections import assemble, connect
from .coxian import Coxian
from .demands import from_demands
from .ordered import FCFS, Priority
from .queues import Buffer, GQueue, Queue, Retrial
from .routing import g_network, jackson
from .sources import MAP, MMPP, Source
from .station import Station

__all__ = [
    "FCFS",
    "IS",
    "LCFS",
    "MAP",
    "MMPP",
    "PS",
    "Buffer",
    "Coxian",
    "GQueue",
    "Priority",
    "Queue",
    "Retrial",
    "Source",
    "Station",
    "assemble",
    "connect",
    "from_demands",
    "g_network",
    "jackson",
    "tandem",
]
