"""Markov chains as sums of Kronecker products: reachable sets, fast products, and solvers.

In: `Term` objects. Out: a `Descriptor`, and its checked `stationary` law. It imports nothing of
`sanpf`, and is useful alone.
"""

from .descriptor import Descriptor
from .errors import DescriptorError, InvalidRate, NotConverged, TooLarge
from .kronecker.shuffle import Shuffle
from .kronecker.terms import StateFunction, Table, Term
from .runtime.checkpoint import Checkpoint
from .settings import Settings
from .solvers.driver import SOLVERS
from .solvers.limit import stationary

__all__ = [
    "SOLVERS",
    "Checkpoint",
    "Descriptor",
    "DescriptorError",
    "InvalidRate",
    "NotConverged",
    "Settings",
    "Shuffle",
    "StateFunction",
    "Table",
    "Term",
    "TooLarge",
    "stationary",
]
