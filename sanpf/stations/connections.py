"""Cooperation by connections (Balsamo, Dei Rossi and Marin, section 3.1).

An output with several connections is split: each takes its chance of the moves, and what is left
over stays local. Connections into one input merge into the one label ``"station.input"``.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from sanpf.errors import ModelError, UnknownOption
from sanpf.model.automaton import Automaton
from sanpf.model.checks import unknown
from sanpf.model.expressions import Expression, as_expression
from sanpf.model.matrices import ROW_TOLERANCE
from sanpf.model.synchronisations import Active, Passive, Synchronisation
from sanpf.network import Network

from .accounting import ledger_of
from .arguments import checked_call
from .circulation import Output, check_circulation
from .holding import with_holding
from .orders import stand_in_checks
from .recording import blueprint_for
from .splitting import Routing, place_of
from .station import ARRIVAL, DEPARTURE, Connection, Port, Station

_OPTIONS = ("initial", "results", "forbidden")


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
            raise ModelError(f"station '{station.name}': {unknown(kind, label, known)}").at(
                station=station.name
            )
        ends.append(Port(station, label))
    chance = as_expression(probability)
    if chance.reads or not 0 <= chance.value <= 1 + ROW_TOLERANCE:
        raise ModelError(
            f"the chance of going from '{ends[0].station.name}' to '{ends[1].station.name}' is "
            f"{chance}; it must be a number from 0 to 1"
        ).at(station=ends[0].station.name)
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
    checks = stand_in_checks(stations, connections)
    for check in checks:
        check()
    connections += [inner for station in stations for inner in station.inner]
    routing = Routing(connections)
    automata, entries, steps, initial = [], [], routing.steps, {}
    for station in stations:
        own, more = _build(station, routing)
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
    sources = {name for station in stations for name in station._sources(routing.heard)}
    outputs, components = list(_outputs(connections)), {s.name: s.components for s in stations}
    checks += check_circulation(components, outputs, sources, occupied)
    ledger = ledger_of(stations, connections, sources, occupied, routing.left)
    blueprint = blueprint_for(network, list(met), stations, drawn, options.get("forbidden"))
    internal = frozenset(step.label for step in steps)
    network.ledger = dataclasses.replace(
        ledger,
        checks=tuple(checks),
        remainders=tuple(routing.remainders),
        internal=internal,
        blueprint=blueprint,
    )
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


def _outputs(connections: Iterable[Connection]) -> Iterator[Output]:
    receivers: dict[Port, list[str]] = defaultdict(list)
    chances: dict[Port, list[Expression]] = defaultdict(list)
    for source, (station, label), chance in connections:
        receivers[source] += [rule.automaton for rule in station.inputs[label]]
        chances[source].append(chance)
    for port, reached in receivers.items():
        station, label = port
        rules = itertools.chain(*station.inputs.values())
        senders = [name for name, _ in station.outputs.get(label, ())]
        senders += [rule.automaton for rule in rules if rule.emits == label]
        is_timed = label in station.outputs and label != station._deletes
        yield Output(place_of(port), senders, reached, chances[port], is_timed)


def _build(station: Station, routing: Routing) -> tuple[list[Automaton], list[Synchronisation]]:
    """A station's automata and entries."""
    local = {name: component.local for name, component in station.components.items()}
    sent = []
    for output in station.outputs:
        for label, name, rates in routing.ways(station[output]):
            if label is None:
                local[name] += rates
            else:
                sent.append((label, name, rates))
    automata = {
        name: Automaton(name, local[name], component.states)
        for name, component in station.components.items()
    }
    entries: list[Synchronisation] = [Active(to, automata[name], rates) for to, name, rates in sent]
    for label, reactions in station.inputs.items():
        otherwise = "stay" if label in station.lossy else "block"
        for name, weights, emits in reactions if station[label] in routing.heard else ():
            shares = routing.split(station[emits]) if emits else [(None, as_expression(1))]
            entries += [
                Passive(station[label].name, automata[name], weights * chance, onward, otherwise)
                for onward, chance in shares
            ]
    return list(automata.values()), entries
