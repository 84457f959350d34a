"""The accounts of stations, once their connections are known.

A flow is the mean rate of the moves that make it. A label's throughput would not do: it merges
its senders, leaves out arrivals from outside, and counts those who are lost.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from descriptors.graphs import components, graph_of
from sanpf.model.accounts import (
    Account,
    Arrivals,
    Deferred,
    Entry,
    Ledger,
    OnDemand,
    Shortcut,
    StationAccounts,
    TaggedView,
)
from sanpf.model.expressions import ONE, ZERO, Expression, apply, where
from sanpf.model.moves import DOWN, Moves
from sanpf.model.queries import Reward, Unanswerable

from .admission import Admission, MetTwice, complement, is_bypass, rate_of, takes_customers
from .circuits import circuit_of, reached
from .station import Connection, Duty, Port, Station

_NOTHING = Reward()


def ledger_of(
    stations: Sequence[Station],
    connections: Sequence[Connection],
    sources: set[str],
    occupied: set[str],
    left: Callable[[Port], Expression | None],
) -> Ledger:
    """The accounts of the stations that take customers.

    The automata `sources` may make customers, and those `occupied` start with some. `left` gives an
    output's chance of going nowhere.
    """
    books = cache(lambda: _Books(connections, left))
    served = {station.name: station for station in stations if station._duties}
    classes = dict.fromkeys(c for station in served.values() for c in station._duties if c)
    return Ledger(
        OnDemand(served, lambda name: books().accounts(served[name])),
        OnDemand([None, *classes], lambda c: books().circuit([*served.values()], c, occupied)),
        dict(caveat for station in served.values() for caveat in _caveats(station)),
        tuple(dict.fromkeys(c.source.station.name for c in connections if is_bypass(c.source))),
        tuple(station.name for station in stations if station._stands_in),
        tuple(_closed_classes([*served.values()], connections, sources)) if occupied else (),
    )


def _closed_classes(
    stations: Sequence[Station], connections: Sequence[Connection], sources: set[str]
) -> Iterator[Expression]:
    """The customers in each connected part that no one enters from outside."""
    duties = [(station, duty) for station in stations for duty in station._duties.values()]
    senders = {station[duty.output]: k for k, (station, duty) in enumerate(duties)}
    receivers = {station[duty.input]: k for k, (station, duty) in enumerate(duties)}
    outside = len(duties)
    links = [(outside, k) for k, (_, duty) in enumerate(duties) if duty.present.reads & sources]
    for source, target, _ in connections:
        if target in receivers:
            links.append((senders.get(source, outside), receivers[target]))
    ends = np.array(links, dtype=np.int64).reshape(-1, 2)
    *parts, fed = components(graph_of(ends[:, 0], ends[:, 1], outside + 1), strong=False).tolist()
    counts = defaultdict(list)
    for part, (_, duty) in zip(parts, duties, strict=True):
        counts[part].append(duty.present)
    return (apply("add", *own) for part, own in counts.items() if part != fed)


class _Books(Admission):
    def __init__(
        self, connections: Sequence[Connection], left: Callable[[Port], Expression | None]
    ) -> None:
        super().__init__(connections)
        self.connections, self.left, self.rate = connections, left, cache(rate_of)
        self.relays = any(
            not (is_bypass(c.source) or any(c is inner for inner in c.source.station.inner))
            for c in connections
            if c.source in self.emitted or c.source.label == c.source.station._deletes
        )

    def accounts(self, station: Station) -> StationAccounts:
        classes = {c: self._account(station, duty) for c, duty in station._duties.items()}
        return StationAccounts(classes, station._servers is None, self._line(station))

    def _account(self, station: Station, duty: Duty) -> Account:
        source, target = station[duty.output], station[duty.input]
        served, leaving = self._served(source), self.left(source)
        signals = [c for c in self.out[source] if not takes_customers(c.target)]
        shares = [*([] if leaving is None else [leaving]), *(c.probability for c in signals)]
        share = apply("add", *shares) if shares else ZERO
        exits = self._flow(source, signals) if shares else _NOTHING
        if duty.busy is None:
            why = Unanswerable(f"station '{station.name}' does not say what its states mean")
            return Account(Reward(duty.present), why, why, served, why, why, why, why)
        refused: Entry = _NOTHING
        turned_away: Entry = _NOTHING
        if refuses := station._refuses:
            if not station._holds_back:
                refused = self._effect(target, refuses, lambda sender: bool(sender._duties))
            if isinstance(refused, Reward) and not refused.firings:
                sent = self._effect(target, refuses, lambda sender: not sender._duties)
                turned_away = _added([sent, Reward(duty.outside * refuses(station.count()))])
        arrivals = None
        try:
            if (lost := self.lost(target)) is not ZERO:
                turned_away = _added([turned_away, Reward(lost)])
            arrivals = self._arrivals(target, duty, lost)
        except MetTwice as error:
            turned_away = Unanswerable(f"{error}, so its losses cannot be counted")
        removed = _added(
            [
                *([] if duty.leaves is ZERO else [Reward(duty.leaves)]),
                *([self._served(station[station._deletes])] if station._deletes else []),
                *(
                    self._effect(station[label], amount, lambda _: True)
                    for label, amount in station._removes.items()
                    if station[label] in self.heard
                ),
            ]
        )
        shortcut, servers = None, ONE if station._servers is None else station._servers
        is_plain = not (refuses or servers.reads or self.is_blocked(source))
        is_signalled = any(station[label] in self.heard for label in station._removes)
        if duty.service is not None and removed is _NOTHING and is_plain and not is_signalled:
            firings = {target.name: ONE} if target in self.heard else {}
            shortcut = Shortcut(Reward(duty.outside, firings), duty.service, servers, share)
        waiting = duty.present - duty.busy if duty.waiting is None else duty.waiting
        busy = duty.busy / where(servers > 0, servers, 1)
        counts = Reward(duty.present), Reward(waiting), Reward(busy)
        return Account(*counts, served, exits, removed, refused, turned_away, shortcut, arrivals)

    def _arrivals(self, port: Port, duty: Duty, lost: Expression) -> Arrivals | None:
        """None if some wait at their senders for room, since the input does not count those."""
        senders = [(source, chance) for source, _, chance in self.into[port]]
        if port.station._holds_back and any(source.station._duties for source, _ in senders):
            return None
        streams = [self.rate(s) * chance for s, chance in senders if not s.station._duties]
        total = Reward(duty.outside + lost, {port.name: ONE} if senders else {})
        return Arrivals(total, Reward(apply("add", duty.outside, *streams)))

    def _served(self, output: Port) -> Entry:
        """The flow of an output's timed moves that nothing blocks."""
        if not self.is_blocked(output):
            return Reward(self.rate(output))
        return self._flow(output, self.out[output])

    def _flow(self, output: Port, connections: Sequence[Connection]) -> Entry:
        """The part of that which goes nowhere, or along these connections."""
        left = self.left(output)
        shares = [] if left is None else [left]
        try:
            for _, target, chance in connections:
                shares.append(chance * complement(self.of_sender(output, target)))
        except MetTwice as error:
            return Unanswerable(f"{error}; ask for the throughput of a label")
        return Reward(self.rate(output) * apply("add", *shares))

    def _effect(
        self,
        port: Port,
        amount: Callable[[Expression], Expression],
        counts: Callable[[Station], bool],
    ) -> Entry:
        """The flow into an input, each worth an `amount` of the customers that it finds."""
        station = port.station
        relays = {c.source.station for c in self.into[port] if c.source in self.emitted}
        try:
            if relays and station._is_held and relays & reached([station], self._following):
                raise MetTwice(station)
            if relays or self.blocks_further(port):
                # A label's amounts are read before the move, so the station must not have moved.
                first = [c.target for label in station.sends for c in self.out[station[label]]]
                if port not in first and port not in self.onward(first):
                    return Reward(firings={port.name: amount(station.count())})
            terms = [
                rate * amount(station.count() - 1 if sender is station else station.count())
                for sender, rate in self.completed(port)
                if counts(sender)
            ]
        except MetTwice as error:
            return Unanswerable(f"{error}, so its losses cannot be counted")
        return Reward(apply("add", *terms)) if terms else _NOTHING

    @cached_property
    def _following(self) -> Mapping[Station, Sequence[Station]]:
        after = defaultdict(list)
        for source, target, _ in self.connections:
            after[source.station].append(target.station)
        return after

    def _line(self, station: Station) -> TaggedView | Unanswerable:
        if station._line is None:
            return Unanswerable(
                f"station '{station.name}': the distribution of a time needs a Queue, Buffer or "
                "FCFS with fixed rates and servers, and no breakdowns or blocking after service"
            )
        classes = {}
        for c, duty in station._duties.items():
            connections = self.into[station[duty.input]]
            if self.is_blocked(station[duty.output]) or any(
                source in self.emitted for source, _, _ in connections
            ):
                return Unanswerable(
                    f"station '{station.name}': the distribution of a time is not known with "
                    "blocked departures, or arrivals that a signal sets off"
                )
            senders: list[tuple[Expression, Expression]] = [(duty.outside, ONE)]
            feedback = Moves()
            for source, _, chance in connections:
                if source.station is not station:
                    senders.append((self.rate(source), chance))
                elif station._line.automaton is None:
                    feedback += self.rate(source) * chance * DOWN
                else:
                    feedback += sum(moves for _, moves in station.outputs[source.label]) * chance
            classes[c] = replace(station._line.classes[c], senders=(*senders,), feedback=feedback)
        return replace(station._line, classes=classes)

    def circuit(
        self, stations: Sequence[Station], job_class: str | None, occupied: set[str]
    ) -> Deferred | Unanswerable:
        if self.relays:
            return Unanswerable("signals set off others, so no one flow is the network's")
        return circuit_of(stations, self.connections, job_class, occupied, self.left, self.rate)


def _caveats(station: Station) -> Iterator[tuple[str, str]]:
    for duty in station._duties.values():
        faults = ["leaves out arrivals from outside"] * (duty.outside is not ZERO)
        faults += ["counts arrivals that find no room"] * bool(station._refuses)
        faults += ["leaves out those who wait for room"] * station._holds_back
        faults += ["counts customers who give up"] * (duty.leaves is not ZERO)
        if faults:
            label = station[duty.input].name
            caveat = f"the throughput of label '{label}' {' and '.join(faults)}"
            yield label, f"{caveat}; the station's is station('{station.name}').throughput"


def _added(entries: Sequence[Entry]) -> Entry:
    rewards = [entry for entry in entries if isinstance(entry, Reward)]
    if len(rewards) < len(entries):
        return next(entry for entry in entries if isinstance(entry, Unanswerable))
    if len(rewards) < 2:
        return rewards[0] if rewards else _NOTHING
    firings = {name: amount for reward in rewards for name, amount in reward.firings.items()}
    return Reward(apply("add", *(reward.rate for reward in rewards)), firings)
