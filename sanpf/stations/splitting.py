"""The moves that an output makes: one share for each connection, and the rest.

A share may take a detour through other automata. If it is blocked, its sender falls back.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

from sanpf.errors import Message, ModelError
from sanpf.model.accounts import LEAST_CHANCE
from sanpf.model.expressions import ZERO, Expression, apply, maximum
from sanpf.model.moves import Moves

from .admission import Admission, MetTwice
from .circulation import remainder
from .station import Connection, Port


class _DetourMove(NamedTuple):
    """One move of a detour, by an automaton that may be another station's."""

    label: str
    automaton: str
    weights: Moves
    emits: str | None


class Routing:
    """Where each output goes. `steps` collects the moves of the detours that are taken."""

    def __init__(self, connections: Sequence[Connection]) -> None:
        self.routes: dict[Port, list[tuple[str, Expression]]] = defaultdict(list)
        for source, target, chance in connections:
            self.routes[source].append((target.name, chance))
        self.heard = {connection.target for connection in connections}
        self.steps: list[_DetourMove] = []
        self.remainders: list[Expression] = []
        self.left = cache(self._left)
        self._admission = cache(lambda: Admission(connections))
        self._numbers: Counter[str] = Counter()

    def _left(self, port: Port) -> Expression | None:
        """The chance of going nowhere, if there can be one."""
        left = remainder(place_of(port), [chance for _, chance in self.routes.get(port, ())])
        if left.value <= LEAST_CHANCE:  # other values of the parameters may still open the network
            return left * (left > LEAST_CHANCE) if left.parameters else None
        if left.parameters:
            self.remainders.append(left)
        return left

    def split(self, port: Port) -> list[tuple[str | None, Expression]]:
        """Each label with its chance, and None with what is left over."""
        left = self.left(port)
        return [*self.routes.get(port, ()), *([] if left is None else [(None, left)])]

    def ways(self, port: Port) -> Iterator[tuple[str | None, str, Moves]]:
        """The moves of a timed output, each with the label that it sends and its automaton."""
        station, output = port
        for target, chance in self.split(port):
            detours = station._detours(output, target)
            shares = [
                (self._chain(port, steps, target if leaves else None), chance * guard)
                for guard, steps, leaves in detours
            ]
            for label, share in shares or [(target, chance)]:
                yield from ((label, name, rates * share) for name, rates in station.outputs[output])
        if port not in self.routes or not self._may_fall_back(port):
            return
        if (blocked := self._blocked(port)) is not ZERO:
            for name, rates, steps in station._fallbacks(output):
                yield self._chain(port, steps, None), name, rates * blocked

    def _may_fall_back(self, port: Port) -> bool:
        return self._admission().is_blocked(port) and any(port.station._fallbacks(port.label))

    def _blocked(self, port: Port) -> Expression:
        station, admission, terms = port.station, self._admission(), []
        try:
            for _, target, chance in admission.out[port]:
                if (share := admission.of_sender(port, target)) is not ZERO:
                    terms.append(chance * share)
        except MetTwice as error:
            raise ModelError(
                f"{error}, so it is not known when '{station.name}' is blocked; give the buffer "
                "that blocks full='lose', or break the cycle"
            ).at(error) from None
        return maximum(apply("add", *terms), 0) if terms else ZERO

    def _chain(
        self, port: Port, moves: Sequence[tuple[str, Moves]], last: str | None
    ) -> str | None:
        """The first of a chain of new labels, which make these moves in turn and send `last`."""
        first = self._numbers[port.name] + 1
        self._numbers[port.name] += len(moves)
        labels = [*(f"{port.name}#{first + k}" for k in range(len(moves))), last]
        self.steps += (_DetourMove(str(labels[k]), *m, labels[k + 1]) for k, m in enumerate(moves))
        return labels[0]


def place_of(output: Port) -> str:
    """How a message names an output's chances."""
    return Message(
        f"station '{output.station.name}': the chances out of '{output.label}'",
        station=output.station.name,
    )
