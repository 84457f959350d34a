"""The accounts of stations, once their connections are known.

A flow is the mean rate of the moves that make it. A label's throughput would not do: it merges
its senders, leaves out arrivals from outside, and counts those who are lost.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from descriptors.graphs import components, graph_of
from sanpf.model.accounts import Account, Entry, Ledger, Shortcut, StationAccounts, TaggedView
from sanpf.model.checks import row_sums
from sanpf.model.expressions import (
    ONE,
    ZERO,
    Expression,
    apply,
)
from sanpf.model.matrices import ROW_TOLERANCE
from sanpf.model.moves import DOWN, UP, Moves
from sanpf.model.queries import Reward, Unanswerable
from sanpf.model.states import NATURALS, StateSpace
from sanpf.model.weights import total_weight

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
        _OnDemand(served, lambda name: books().accounts(served[name])),
        _OnDemand([None, *classes], lambda c: books().circuit([*served.values()], c, occupied)),
        dict(caveat for station in served.values() for caveat in _caveats(station)),
        tuple(dict.fromkeys(c.source.station.name for c in connections if _is_bypass(c.source))),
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


class _OnDemand(Mapping[Any, Any]):
    """Values that are made when first read, since most solves of a large network read none."""

    def __init__(self, keys: Iterable[Any], make: Callable[[Any], Any]) -> None:
        self._keys, self._make = dict.fromkeys(keys), cache(make)

    def __getitem__(self, key: Any) -> Any:
        if key not in self._keys:
            raise KeyError(key)
        return self._make(key)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class _Books:
    def __init__(
        self, connections: Sequence[Connection], left: Callable[[Port], Expression | None]
    ) -> None:
        self.left, self.rate = left, cache(_rate)
        self.into: dict[Port, list[Connection]] = defaultdict(list)
        self.out: dict[Port, list[Connection]] = defaultdict(list)
        for connection in connections:
            self.into[connection.target].append(connection)
            self.out[connection.source].append(connection)
        self.heard = set(self.into)
        self.blocking = {port for port in self.heard if _may_block(port)}
        self.emitted = {output for port in self.heard for output in _emitted_by(port)}
        self._sets_off = {
            port: [c.target for output in _emitted_by(port) for c in self.out[output]]
            for port in self.heard
        }
        self.relays = any(
            not (_is_bypass(port) or any(connection is inner for inner in port.station.inner))
            for port in self.emitted
            for connection in self.out[port]
        )

    def accounts(self, station: Station) -> StationAccounts:
        classes = {c: self._account(station, duty) for c, duty in station._duties.items()}
        return StationAccounts(classes, station._servers is None, self._line(station))

    def _account(self, station: Station, duty: Duty) -> Account:
        source, target = station[duty.output], station[duty.input]
        served, leaving = self._served(source), self.left(source)
        onward = [c.probability for c in self.out[source] if not _takes_customers(c.target)]
        shares = onward if leaving is None else [leaving, *onward]
        share = apply("add", *shares) if shares else ZERO
        exits: Entry = Reward(self.rate(source) * share) if shares else _NOTHING
        if onward and self._is_blocked(source):
            exits = Unanswerable(f"the signals from station '{station.name}' may be blocked")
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
        removed = _added(
            [
                *([] if duty.leaves is ZERO else [Reward(duty.leaves)]),
                *(
                    self._effect(station[label], amount, lambda _: True)
                    for label, amount in station._removes.items()
                    if station[label] in self.heard
                ),
            ]
        )
        shortcut, servers = None, ONE if station._servers is None else station._servers
        is_plain = not (refuses or servers.reads or self._is_blocked(source))
        signals = any(station[label] in self.heard for label in station._removes)
        if duty.service is not None and removed is _NOTHING and is_plain and not signals:
            firings = {target.name: ONE} if target in self.heard else {}
            shortcut = Shortcut(Reward(duty.outside, firings), duty.service, servers, share)
        waiting = _NOTHING if station._servers is None else Reward(duty.present - duty.busy)
        counts = Reward(duty.present), waiting, Reward(duty.busy / servers)
        return Account(*counts, served, exits, removed, refused, turned_away, shortcut)

    def _onward(self, inputs: Sequence[Port]) -> set[Port]:
        """The inputs that these may set off at once, however indirectly."""
        first = {port for each in inputs for port in self._sets_off.get(each, ())}
        return reached(first, self._sets_off)

    def _is_blocked(self, output: Port) -> bool:
        if not self.blocking:
            return False
        targets = [c.target for c in self.out[output]]
        return not self.blocking.isdisjoint({*targets, *self._onward(targets)})

    def _served(self, output: Port) -> Entry:
        if not self._is_blocked(output):
            return Reward(self.rate(output))
        left = self.left(output)
        shares = [] if left is None else [left]
        for _, target, chance in self.out[output]:
            is_own, blocks = target.station is output.station, target in self.blocking
            is_plain = all(duty.busy is not None for duty in target.station._duties.values())
            if self.blocking & self._onward([target]) or (blocks and is_own and not is_plain):
                return Unanswerable(
                    f"a departure from station '{output.station.name}' may be blocked further "
                    "along a chain of moves; ask for the throughput of a label"
                )
            # A customer who comes straight back has just made room for itself.
            shares.append(chance * _taken(target) if blocks and not is_own else chance)
        return Reward(self.rate(output) * apply("add", *shares))

    def _effect(
        self,
        port: Port,
        amount: Callable[[Expression], Expression],
        counts: Callable[[Station], bool],
    ) -> Entry:
        """The flow into an input, each worth an `amount` of the customers that it finds."""
        station, connections = port.station, self.into[port]
        is_relayed = any(c.source in self.emitted for c in connections)
        if is_relayed or (self.blocking and self.blocking & self._onward([port])):
            first = [c.target for label in station.sends for c in self.out[station[label]]]
            if port in first or port in self._onward(first):
                return Unanswerable(
                    f"a chain of moves may meet station '{station.name}' twice, so its losses "
                    "cannot be counted"
                )
            return Reward(firings={port.name: amount(station.count())})
        terms = [
            self.rate(source)
            * chance
            * amount(station.count() - 1 if source.station is station else station.count())
            for source, _, chance in connections
            if counts(source.station)
        ]
        return Reward(apply("add", *terms)) if terms else _NOTHING

    def _line(self, station: Station) -> TaggedView | Unanswerable:
        if station._line is None:
            return Unanswerable(
                f"station '{station.name}': the distribution of a time needs a Queue, Buffer or "
                "FCFS with fixed rates and servers, and no breakdowns or blocking after service"
            )
        classes = {}
        for c, duty in station._duties.items():
            connections = self.into[station[duty.input]]
            if self._is_blocked(station[duty.output]) or any(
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
    ) -> str | Unanswerable | None:
        """Where the cycles of a closed class are counted; None if the class is open."""
        if self.relays:
            return Unanswerable("signals set off others, so no one flow is the network's")
        members = [(s, d) for s in stations for c, d in s._duties.items() if job_class in (None, c)]
        outputs = {station[duty.output] for station, duty in members}
        inputs = {station[duty.input] for station, duty in members}
        entering = [c.source for port in inputs for c in self.into[port] if c.source not in outputs]
        leaving = (c.target for port in outputs for c in self.out[port] if c.target not in inputs)
        if job_class and any(port.station._duties for port in (*entering, *leaving)):
            return Unanswerable(f"customers change to or from class '{job_class}'; ask of all")
        fed = {s[d.input] for s, d in members if d.outside.reads or d.outside.value}
        fed |= {port for port in inputs for c in self.into[port] if not c.source.station._duties}
        after = {s[d.input]: [c.target for c in self.out[s[d.output]]] for s, d in members}
        fed = reached(fed, after)
        held = [s[d.input] for s, d in members if d.present.reads & occupied]
        homes = [port.station for port in held if port not in fed]
        if not homes:
            return None
        home = next((s for s in homes if s._servers is None), homes[0])
        passing = reached({port for port in inputs if port.station is home}, after)
        if fed or not passing.issuperset(held):
            return Unanswerable("the classes have no one station to count cycles at; ask of each")
        return home.name


def _caveats(station: Station) -> Iterator[tuple[str, str]]:
    for duty in station._duties.values():
        faults = ["leaves out arrivals from outside"] * (duty.outside is not ZERO)
        faults += ["counts arrivals that find no room"] * bool(station._refuses)
        faults += ["leaves out those who wait for room"] * station._holds_back
        faults += ["counts customers who give up"] * (
            duty.leaves is not ZERO and not station._removes
        )
        if faults:
            label = station[duty.input].name
            caveat = f"the throughput of label '{label}' {' and '.join(faults)}"
            yield label, f"{caveat}; the station's is station('{station.name}').throughput"


def reached(ports: set[Port], after: Mapping[Port, Sequence[Port]]) -> set[Port]:
    """These ports, and all that follow them."""
    found, stack = set(ports), list(ports)
    while stack:
        new = set(after.get(stack.pop(), ())) - found
        found |= new
        stack += new
    return found


def _added(entries: Sequence[Entry]) -> Entry:
    rewards = [entry for entry in entries if isinstance(entry, Reward)]
    if len(rewards) < len(entries):
        return next(entry for entry in entries if isinstance(entry, Unanswerable))
    if len(rewards) < 2:
        return rewards[0] if rewards else _NOTHING
    firings = {name: amount for reward in rewards for name, amount in reward.firings.items()}
    return Reward(apply("add", *(reward.rate for reward in rewards)), firings)


def _emitted_by(port: Port) -> list[Port]:
    return [port.station[rule.emits] for rule in port.station.inputs[port.label] if rule.emits]


def _is_bypass(output: Port) -> bool:
    station, label = output
    rules = (rule for rules in station.inputs.values() for rule in rules)
    return station._refuses is not None and any(rule.emits == label for rule in rules)


def _takes_customers(port: Port) -> bool:
    duties = port.station._duties
    return port.label in duties or (None in duties and duties[None].input == port.label)


def _may_block(port: Port) -> bool:
    station, label = port
    rules = station.inputs[label]
    if label in station.lossy or not rules:
        return False
    space = StateSpace.of(station.components[rules[0].automaton].states)
    weights = sum((rule.weights for rule in rules[1:]), rules[0].weights)
    if weights is UP and space is NATURALS:
        return False
    if any(weight.parameters for weight, _ in weights.terms):
        return True
    return bool(row_sums(weights, space)[1].min() < 1 - ROW_TOLERANCE)


def _taken(port: Port) -> Expression:
    """The chance that an input has a move."""
    rules = port.station.inputs[port.label]
    return _weight_of(port.station, [(rule.automaton, rule.weights) for rule in rules])


def _rate(port: Port) -> Expression:
    """The rate of an output's timed moves."""
    return _weight_of(port.station, port.station.outputs.get(port.label, ()))


def _weight_of(station: Station, parts: Sequence[tuple[str, Moves]]) -> Expression:
    terms = [
        total_weight(moves, name, StateSpace.of(station.components[name].states))
        for name, moves in parts
    ]
    return apply("add", *terms) if terms else ZERO
