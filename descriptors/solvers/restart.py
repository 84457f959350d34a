"""How a chain that leaks is made irreducible."""

from __future__ import annotations

from descriptors.arrays import Vector, where_nonzero


class Restart:
    """The rate at which each state leaves the descriptor, and the law by which it comes back.

    Mostly only a border leaks. `leaking` picks at least those states, and `rates` are theirs.
    """

    def __init__(self, leak: Vector, entry: Vector) -> None:
        self.leak, self.entry, self.leaking = leak, entry, where_nonzero(leak)
        self.rates = leak[self.leaking]
