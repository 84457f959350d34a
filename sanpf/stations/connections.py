"""Cooperation by connections (Balsamo, Dei Rossi and Marin, section 3.1).

An output with several connections is split: each takes its chance of the moves, and what is left
over stays local. Connections into one input merge into the one label ``"station.input"``.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from sanpf.errors import ModelError, UnknownOption
from sanpf.model.automaton import Automaton
from sanpf.model.checks import unknown
from sanpf.model.expressions import Expression, as_expression
from sanpf.model.matrices import ROW_TOLERANCE
from sanpf.model.moves import Moves
from sanpf.model.synchronisations import Active, Passive, Synchronisation
from sanpf.network import Network

from .accounting import ledger_of
from .arguments import checked_call
from .circulation import Output, check_circulation
from .holding import with_holding
from .orders import check_stand_ins
from .recording import blueprint_for
from .station import ARRIVAL, DEPARTURE, Connection, Port, Station

_OPTIONS = ("initial", "results", "forbidden")


class _DetourMove(NamedTuple):
    """One move of a detour, by an automaton that may be another station's."""

    label: str
    automaton: str
    weights: Moves
    emits: str | None


@checked_call
def connect(source: Station | Port, target: Station | Port, probability: Any = 1) -> Connection:
    """Send an output to an input with this chance; by default, departures become arrivals."""
    ends: list[Port] = []
    for end, default in ((source, DEPARTURE), (target, ARRIVAL)):
        if not isinstance(end, Station | Port):
            raise ModelError(f"{end!r:.60} is neither a station nor a port, such as a['negative']")
        station, label = end if isinstance(end, Port) else (end, default)
        labels = station.inputs if ends else station.outputs
        if label not in labels and (ends or label not in station.sends):
            kind, known = ("input", list(labels)) if ends else ("output", station.sends)
            raise ModelError(f"station '{station.name}': {unknown(kind, label, known)}")
        ends.append(Port(station, label))
    chance = as_expression(probability)
    if chance.reads or not 0 <= chance.value <= 1 + ROW_TOLERANCE:
        raise ModelError(
            f"the chance of going from '{ends[0].station.name}' to '{ends[1].station.name}' is "
            f"{chance}; it must be a number from 0 to 1"
        )
    return Connection(ends[0], ends[1], chance)


@checked_call
def assemble(parts: Iterable[Connection | Station], **options: Any) -> Network:
    """The network of these connections and stations, with its automata in the order met.

    `options` go to `Network`.
    """
    for name in options.keys() - _OPTIONS:
        raise UnknownOption(f"assemble(): {unknown('argument', name, _OPTIONS)}")
    if isinstance(parts, Connection | Station) or not isinstance(parts, Iterable):
        raise ModelError("assemble takes one list of connections and stations; put them in [...]")
    given = options.get("initial") or {}
    if not isinstance(given, Mapping):
        raise ModelError(f"initial is {given!r:.60}; give a dict of states by automaton name")
    met: dict[Station, None] = {}
    connections = []
    for part in parts:
        if isinstance(part, Connection):
            met.update({part.source.station: None, part.target.station: None})
            connections.append(part)
        elif isinstance(part, Station):
            met[part] = None
        else:
            raise ModelError(f"{part!r:.60} is neither a station nor a connection")
    drawn = list(connections)
    stations, connections, deadlocks = _fitted(list(met), connections)
    check_stand_ins(stations, connections)
    connections += [inner for station in stations for inner in station.inner]
    routes: dict[Port, list[tuple[str, Expression]]] = defaultdict(list)
    for source, target, chance in connections:
        routes[source].append((target.name, chance))
    heard = {connection.target for connection in connections}
    automata, entries, steps, initial = [], [], list[_DetourMove](), {}
    for station in stations:
        own, more = _build(station, routes, heard, steps)
        automata += own
        entries += more
        starts = {name: part.initial for name, part in station.components.items()}
        initial.update({name: state for name, state in starts.items() if state is not None})
    named = {automaton.name: automaton for automaton in automata}
    entries += [Passive(s.label, named[s.automaton], s.weights, s.emits) for s in steps]
    forbidden = options.get("forbidden") or {}
    forbidden = {**forbidden, **deadlocks} if isinstance(forbidden, Mapping) else forbidden
    network = Network(automata, entries, {**initial, **given}, forbidden=forbidden)
    assert isinstance(network.start, Mapping)
    occupied = {name for name, start in network.start.items() if any(k for k, _ in start)}
    sources = {name for station in stations for name in station._sources(heard)}
    outputs = list(_outputs(connections, routes))
    check_circulation({s.name: s.components for s in stations}, outputs, sources, occupied)
    ledger = ledger_of(
        stations, connections, sources, occupied, lambda p: dict(_split(p, routes)).get(None)
    )
    blueprint = blueprint_for(network, list(met), stations, drawn, options.get("forbidden"))
    internal = frozenset(step.label for step in steps)
    network.ledger = dataclasses.replace(ledger, internal=internal, blueprint=blueprint)
    return network.with_results(options["results"]) if options.get("results") else network


def _fitted(
    stations: list[Station], connections: list[Connection]
) -> tuple[list[Station], list[Connection], dict[str, Expression]]:
    """The same, with copies of the stations whose moves depend on others; and the deadlocks."""
    into = defaultdict(list)
    for connection in connections:
        into[connection.target.station].append(connection)
    holding, deadlocks = with_holding(stations, into)
    fitted = {
        station: holding.get(station) or station._fed_by(into[station]) for station in stations
    }
    if any(new is not old for old, new in fitted.items()):
        connections = [
            Connection(fitted[source][output], fitted[target][label], chance)
            for (source, output), (target, label), chance in connections
        ]
    return list(fitted.values()), connections, deadlocks


def _outputs(
    connections: Iterable[Connection], routes: Mapping[Port, list[tuple[str, Expression]]]
) -> Iterator[Output]:
    receivers: dict[Port, list[str]] = defaultdict(list)
    for source, (station, label), _ in connections:
        receivers[source] += [rule.automaton for rule in station.inputs[label]]
    for port, reached in receivers.items():
        station, label = port
        rules = itertools.chain(*station.inputs.values())
        senders = [name for name, _ in station.outputs.get(label, ())]
        senders += [rule.automaton for rule in rules if rule.emits == label]
        # Only a timed output is sure to carry a customer; the others may be signals.
        left = dict(_split(port, routes)).get(None) if label in station.outputs else None
        place = f"station '{station.name}': the chances out of '{label}'"
        yield Output(place, senders, reached, [chance for _, chance in routes[port]], left)


def _split(
    port: Port, routes: Mapping[Port, list[tuple[str, Expression]]]
) -> list[tuple[str | None, Expression]]:
    """Where an output goes: each label with its chance, and None with what is left over."""
    shares: list[tuple[str | None, Expression]] = [*routes.get(port, ())]
    left = 1 - sum((chance for _, chance in shares), as_expression(0))
    if left.value < -ROW_TOLERANCE:
        raise ModelError(
            f"station '{port.station.name}': the chances out of '{port.label}' sum to "
            f"{1 - left.value:.12g}; they may not pass 1"
        )
    if left.value > 1e-14:
        return [*shares, (None, left)]
    # Rounding must not open a closed network, yet other values of the parameters may.
    return [*shares, (None, left * (left > 1e-14))] if left.parameters else shares


def _ways(
    port: Port, routes: Mapping[Port, list[tuple[str, Expression]]], steps: list[_DetourMove]
) -> Iterator[tuple[str | None, Expression]]:
    """`_split` for a timed output, with a chain of labels of its own for each detour."""
    numbers = itertools.count(1)
    for target, chance in _split(port, routes):
        detours = port.station._detours(port.label, target)
        if not detours:
            yield target, chance
        for guard, moves, leaves in detours:
            labels = [*(f"{port.name}#{next(numbers)}" for _ in moves), target if leaves else None]
            steps += (
                _DetourMove(str(labels[k]), *move, labels[k + 1]) for k, move in enumerate(moves)
            )
            yield labels[0], chance * guard


def _build(
    station: Station,
    routes: Mapping[Port, list[tuple[str, Expression]]],
    heard: set[Port],
    steps: list[_DetourMove],
) -> tuple[list[Automaton], list[Synchronisation]]:
    """A station's automata and entries. The steps of its detours are added to `steps`."""
    local = {name: component.local for name, component in station.components.items()}
    sent = []
    for output, senders in station.outputs.items():
        for label, chance in _ways(station[output], routes, steps):
            for name, rates in senders:
                if label is None:
                    local[name] += rates * chance
                else:
                    sent.append((label, name, rates * chance))
    automata = {
        name: Automaton(name, local[name], component.states)
        for name, component in station.components.items()
    }
    entries: list[Synchronisation] = [Active(to, automata[name], rates) for to, name, rates in sent]
    for label, reactions in station.inputs.items():
        otherwise = "stay" if label in station.lossy else "block"
        for name, weights, emits in reactions if station[label] in heard else ():
            shares = _split(station[emits], routes) if emits else [(None, as_expression(1))]
            entries += [
                Passive(station[label].name, automata[name], weights * chance, onward, otherwise)
                for onward, chance in shares
            ]
    return list(automata.values()), entries
