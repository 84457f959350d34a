"""Blocking after service, with any routing.

One more automaton lists, for each buffer, the senders whose served customers wait for room in it,
the oldest first. A place that is freed goes to the first of them, which frees a place at its
sender, and so on. So a departure lowers only the level of the last station of that cascade.
"""

from __future__ import annotations

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, MutableSequence, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sanpf.errors import ModelError, TooLarge
from sanpf.model.expressions import ONE, Expression, Lookup, Variable
from sanpf.model.moves import DOWN, UP, Moves

from .arguments import whole_number
from .queues import InOrder
from .station import ARRIVAL, Connection, Detour, Station, StationAutomaton

_MOST_LISTS = 100_000
"""States of the automaton that lists the blocked. Building more takes many seconds."""

Lists = tuple[tuple[str, ...], ...]
"""For each buffer, the senders of those who wait for it."""
Arcs = MutableSequence[int]
"""The source and then the target of each move. Pairs would take twenty times the memory."""


def with_holding(
    stations: Sequence[Station], into: Mapping[Station, Sequence[Connection]]
) -> tuple[dict[Station, Station], dict[str, Expression]]:
    """Copies of the stations that block or are blocked after service, and their deadlocks."""
    senders: dict[InOrder, list[InOrder]] = {}
    for buffer in (s for s in stations if isinstance(s, InOrder) and s._holds_back):
        for station in dict.fromkeys(c.source.station for c in into[buffer]):
            if isinstance(station, InOrder) and station._design.full != "skip":
                if station is not buffer:
                    senders.setdefault(buffer, []).append(station)
            elif station._duties:
                raise ModelError(
                    f"station '{buffer.name}' has its senders wait, which '{station.name}' cannot; "
                    "use a Queue with enough servers, or a Buffer that does not skip"
                ).at(station=buffer.name)
    if not senders:
        return {}, {}
    involved = {*senders, *(station for listed in senders.values() for station in listed)}
    members = [s for s in stations if isinstance(s, InOrder) and s in involved]
    blocked = _Blocked(members, senders)
    copies: dict[Station, Station] = {s: _Holding(s, blocked) for s in members}
    labels = [blocked.text(state) for state in blocked.states]
    copies[members[-1]].components[blocked.name] = StationAutomaton(labels, Moves())
    stuck = list(map(blocked.is_deadlock, blocked.states, blocked.held_in))
    fault = "full stations wait for each other for ever (give one more room, or fewer customers)"
    return copies, {fault: blocked.table(stuck) != 0} if any(stuck) else {}


class _Blocked:
    """The automaton that lists the blocked.

    Attributes
    ----------
    held_in
        For each state, by station, its servers that are blocked.
    joins
        By sender and buffer, the moves in which a served customer starts to wait.
    cascades
        By buffer, and by the station whose level falls, the moves in which a place is freed.
    """

    def __init__(self, members: list[InOrder], senders: Mapping[InOrder, list[InOrder]]) -> None:
        self.name, self.members = f"{members[-1].name}.blocked", {s.name: s for s in members}
        self.buffers = [buffer.name for buffer in senders]
        self._servers = {
            s.name: min(
                whole_number(s._servers, s.name, "servers", 1), s._design.space.high or 2**62
            )
            for s in members
        }
        self.states: list[Lists] = [((),) * len(senders)]
        self.joins: dict[tuple[str, str], Arcs] = defaultdict(partial(array, "i"))
        self.cascades: dict[str, dict[str, Arcs]] = {
            name: defaultdict(partial(array, "i")) for name in self.members
        }
        self.held_in: list[Counter[str]] = []
        number = {self.states[0]: 0}

        def place(state: Lists) -> int:
            if (found := number.setdefault(state, len(number))) == len(self.states):
                self.states.append(state)
            return found

        names = {buffer.name: [s.name for s in listed] for buffer, listed in senders.items()}
        self._places = {name: k for k, name in enumerate(self.buffers)}
        for source, state in enumerate(self.states):
            self.held_in.append(held := Counter(chain.from_iterable(state)))
            for k, (buffer, listed) in enumerate(names.items()):
                for name in listed:
                    if held.get(name, 0) < self._servers[name]:
                        longer = (*state[:k], (*state[k], name), *state[k + 1 :])
                        self.joins[name, buffer].extend((source, place(longer)))
                if state[k]:
                    last, shorter = self._freed(state, buffer)
                    self.cascades[buffer][last].extend((source, place(shorter)))
            if len(number) > _MOST_LISTS:
                raise TooLarge(
                    f"blocked customers can wait in over {_MOST_LISTS:,} orders; use fewer "
                    "servers or stations, or tandem() for a line"
                )

    def _freed(self, state: Lists, name: str) -> tuple[str, Lists]:
        lists = list(state)
        while (k := self._places.get(name)) is not None and lists[k]:
            lists[k], name = lists[k][1:], lists[k][0]
        return name, tuple(lists)

    def is_deadlock(self, state: Lists, held: Counter[str]) -> bool:
        """Whether some stations have all their servers blocked by each other."""
        stuck = {
            name
            for name, count in held.items()
            if count == self._servers[name]
            if self.members[name]._design.patience is None
            or count == self.members[name]._design.space.high
        }
        moving = [k for buffer, k in self._places.items() if buffer not in stuck]
        for k in moving:
            for name in stuck.intersection(state[k]):
                stuck.remove(name)
                moving += [self._places[name]] if name in self._places else []
        return bool(stuck)

    def moves(self, arcs: Arcs) -> Moves:
        """The arcs as a sparse matrix, which is far quicker to check than pairs of labels."""
        ends = np.array(arcs, dtype=int).reshape(-1, 2).T
        return Moves.of(csr_array((np.ones(len(arcs) // 2), ends), shape=(len(self.states),) * 2))

    def among(self, states: Sequence[int]) -> Expression:
        """1 in these states, and else 0."""
        return self.table(np.bincount(np.array(states, dtype=int), minlength=len(self.states)))

    def table(self, values: Any) -> Expression:
        """A value for each state, as an expression."""
        return Lookup(values, Variable(self.name, "@level"))

    def text(self, state: Lists) -> str:
        """Such as ``"cut, drill > weld"``."""
        lists = zip(self.buffers, state, strict=True)
        return "; ".join(f"{', '.join(names)} > {b}" for b, names in lists if names) or "none"


class _Holding(InOrder):
    """A queue whose servers may be blocked, or for which others wait."""

    def __init__(self, plain: InOrder, blocked: _Blocked) -> None:
        held = blocked.table([held.get(plain.name, 0) for held in blocked.held_in])
        super().__init__(plain.name, plain._design, held)
        self._blocked = blocked
        self._is_held = any(sender == self.name for sender, _ in blocked.joins)

    def _detours(self, output: str, target: str | None) -> Sequence[Detour]:
        blocked, name = self._blocked, (target or "").removesuffix(f".{ARRIVAL}")
        if name == self.name:
            return ()
        if (self.name, name) not in blocked.joins:
            return list(self._leaving(ONE, name))
        is_full = Variable(name, "@level") == blocked.members[name]._design.space.high
        steps = (self.name, UP), (blocked.name, blocked.moves(blocked.joins[self.name, name]))
        return [Detour(is_full, steps, leaves=False), *self._leaving(~is_full, name)]

    def _leaving(self, guard: Expression, target: str) -> Iterator[Detour]:
        blocked = self._blocked
        is_plain = np.ones(len(blocked.states), dtype=int)
        for last, arcs in blocked.cascades[self.name].items():
            if last == target and blocked.members[last]._design.full in ("block", "lose"):
                raise ModelError(
                    f"station '{last}' may be waiting for '{self.name}' when that sends it a "
                    "customer; give it full='wait' too"
                ).at(station=last)
            sources = arcs[::2]
            steps = (blocked.name, blocked.moves(arcs)), (self.name, UP), (last, DOWN)
            yield Detour(guard * blocked.among(sources), steps)
            is_plain[np.array(sources)] = 0
        yield Detour(guard * blocked.table(is_plain))
