"""From a document to a network."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from typing import Any, TypeVar

from sanpf.errors import ModelError, without_warnings
from sanpf.formats.common.constants import Constants, check_declared
from sanpf.formats.common.source import FileError, SourceText
from sanpf.model.accounts import Ledger
from sanpf.model.automaton import Automaton
from sanpf.model.checks import unknown
from sanpf.model.expressions import Expression, Parameter
from sanpf.model.expressions.parameters import checked_parameter
from sanpf.model.model import Model
from sanpf.model.states import StateSpace
from sanpf.model.synchronisations import Active, Domino, Event, Part, Passive, Synchronisation
from sanpf.network import Network
from sanpf.stations import Station, assemble, connect
from sanpf.stations.station import ARRIVAL, DEPARTURE, Connection

from .items import FORMAT, VERSION, DocumentError, Item, parse
from .library import check_lines, read_station
from .moves import read_moves, read_start, read_states
from .names import Names
from .queries import read_query

SECTIONS = (
    *("$schema", "format", "version", "title", "parameters", "definitions", "stations"),
    *("connections", "automata", "synchronisations", "initial", "forbidden", "results"),
    *("arrays", "positions", "editor"),
)
SYNCHRONISATIONS = {
    "event": ("name", "rate", "steps"),
    "domino": ("name", "steps"),
    "active": ("label", "automaton", "moves"),
    "passive": ("label", "automaton", "moves", "emits", "otherwise"),
}
Made = TypeVar("Made")


def read(source: SourceText, constants: Constants) -> Network:
    """The network in a file."""
    document = parse(source)
    try:
        return DocumentReader(document, constants, source.name).network()
    except DocumentError as error:
        raise FileError(f"{source.name}: {error}").at(error, file=source.name) from None


def checked_version(document: Any) -> Item:
    """The root of a document, if it is one, and of a version that is known."""
    root = Item(document)
    if not isinstance(document, dict) or root["format"].value != FORMAT:
        raise root.error(f'this is no sanpf model, which begins with {{"format": "{FORMAT}", ...')
    version = root["version"]
    if type(version.value) not in (int, float) or not version.value >= 1 or version.value % 1:
        raise version.misfit(f"the number {VERSION}")
    if version.value > VERSION:
        raise version.error(
            f"the model has version {version.value} of the format, and this sanpf reads up to "
            f"version {VERSION}; upgrade sanpf"
        )
    return root.only(SECTIONS)


class DocumentReader:
    """One document on its way to a network.

    Attributes
    ----------
    stations
        Those that could be built, whatever else is faulty.
    faults
        All that were found at the stage that failed; `network` raises the first.
    """

    def __init__(self, document: Any, constants: Constants, name: str = "the model") -> None:
        self._document, self._constants, self._name = document, constants, name
        self.stations: dict[str, Station] = {}
        self.faults: list[DocumentError] = []

    def begin(self) -> tuple[Names, dict[str, StateSpace]]:
        """Read as far as moves need: the names, the stations, and each automaton's states."""
        self._root = root = checked_version(self._document)
        for position in root["positions"].members().values():
            for coordinate in position.elements(2):
                coordinate.number()
        self._names = Names(self._parameters(), root["definitions"])
        spaces = self._declare()
        self._each(root["stations"].elements(), self._station)
        return self._names, spaces

    def network(self) -> Network:
        """Read it all."""
        names, spaces = self.begin()
        root = self._root
        plain = self._each(root["automata"].elements(), lambda i: self._automaton(i, spaces))
        self._stop_at_faults()
        connections = self._each(root["connections"].elements(), self._connection)
        self._stop_at_faults()
        names.define()
        with root.blamed():
            check_lines(self.stations.values(), connections)
            network = self._joined(plain, connections)
            if arrays := tuple(self._array(item, network) for item in root["arrays"].elements()):
                network.ledger = dataclasses.replace(network.ledger, arrays=arrays)
            if not (asked := root["results"].members()):
                return network
            results = self._each(asked.values(), lambda item: self._result(item, network))
            self._stop_at_faults()
            return network.with_results(dict(zip(asked, results, strict=True)))

    def _each(self, items: Iterable[Item], read: Callable[[Item], Made]) -> list[Made]:
        made = []
        for item in items:
            try:
                with item.blamed():
                    made.append(read(item))
            except DocumentError as fault:
                self.faults.append(fault)
        return made

    def _stop_at_faults(self) -> None:
        if self.faults:
            raise self.faults[0]

    def _parameters(self) -> dict[str, Parameter]:
        declared, found = self._root["parameters"].members(), {}
        check_declared(self._constants, declared, self._name)
        for name, item in declared.items():
            value, free, fixed = item, False, False
            if isinstance(item.value, dict):
                item.only(["value", "free", "fixed", "min", "max", "step"])
                value, free, fixed = item["value"], item["free"].flag(), item["fixed"].flag()
            number = self._constants[name] if name in self._constants else value.number()
            if fixed and number != value.number():
                raise item.error(
                    f"parameter '{name}' is fixed, since the shape of the model was made for "
                    f"{value.number():g}; set it in the file that this one was saved from"
                )
            found[name] = checked_parameter(name, number, free and name not in self._constants)
            found[name].frozen = fixed
        return found

    def _declare(self) -> dict[str, StateSpace]:
        """Learn every name, since an expression may read what is listed after it."""
        names, spaces = self._names, {}
        for section in ("stations", "automata"):
            for item in self._root[section].elements():
                name = item["name"].text()
                if name in names.stations or name in names.automata:
                    raise item["name"].error(f"two parts are named '{name}'; rename one")
                if section == "stations":
                    names.stations[name] = None
                    continue
                names.automata.add(name)
                spaces[name] = read_states(item["states"], names)
                for variable in spaces[name].variables:
                    names.variables.setdefault(variable, []).append(name)
        return spaces

    def _station(self, item: Item) -> None:
        with item.blamed(station=item["name"].text()):
            station = read_station(item, self._names)
        self.stations[station.name] = station
        self._names.add_station(station)

    def _automaton(self, item: Item, spaces: Mapping[str, StateSpace]) -> Automaton:
        name = item.only(["name", "states", "moves"])["name"].text()
        with item.blamed(automaton=name):
            moves = read_moves(item["moves"], spaces[name], self._names)
            return Automaton(name, moves, spaces[name])

    def _connection(self, item: Item) -> Connection:
        item.only(["from", "output", "to", "input", "probability"])
        source, target = (
            self.stations[item[end].choice("station", self.stations)][
                item[port].text() if item[port] else usual
            ]
            for end, port, usual in (("from", "output", DEPARTURE), ("to", "input", ARRIVAL))
        )
        chance = item["probability"]
        return connect(source, target, self._names.expression(chance) if chance else 1)

    def _joined(self, plain: list[Automaton], connections: list[Connection]) -> Network:
        root, names = self._root, self._names
        forbidden = {text: names.expression(i) for text, i in root["forbidden"].members().items()}
        start, initial = root["initial"], None
        by_name = start.members() if isinstance(start.value, dict) else {}
        states = {name: self._start(name, item, plain) for name, item in by_name.items()}
        if start and not isinstance(start.value, dict):
            initial = names.expression(start)
        if not self.stations:
            entries = self._synchronisations(plain)
            return Network(
                plain, entries, states if initial is None else initial, forbidden=forbidden
            )
        is_pure = not (plain or root["synchronisations"].value) and initial is None
        # A plain automaton goes in as a station without ports, so that stations may read it.
        portless = [Station(each.name, each.states, each.F) for each in plain]
        with nullcontext() if is_pure else without_warnings():
            parts: list[Any] = [*self.stations.values(), *portless, *connections]
            assembled = assemble(parts, initial=states, forbidden=forbidden)
        return assembled if is_pure else self._extended(assembled, initial)

    def _start(self, name: str, item: Item, plain: list[Automaton]) -> Any:
        """A station's automata are known only once it is connected, so `Network` checks those."""
        start, known = read_start(item), {each.name: each for each in plain}
        with item.blamed():
            if name in known:
                Model([Automaton(name, states=known[name].states)], initial={name: start})
            elif not any(name.startswith(station) for station in self.stations):
                raise unknown("automaton", name, [*known, *self.stations])
        return start

    def _extended(self, assembled: Network, initial: Any) -> Network:
        """Stations with further synchronisations, whose moves their accounts would not count."""
        entries, ledger = self._synchronisations(assembled.automata), assembled.ledger
        network = Network(
            assembled.automata,
            [*assembled.synchronisations, *entries],
            assembled.initial if initial is None else initial,
            forbidden=assembled.forbidden,
        )
        moved = {part.automaton.name for entry in entries for part in entry.parts}
        sent = {getattr(entry, key, None) for entry in entries for key in ("label", "emits")}
        assert ledger.blueprint is not None
        calls = ledger.blueprint.stations[: len(self.stations)]
        owned = {name for call in calls for name in call.automata}
        blueprint = ledger.blueprint._replace(stations=calls)
        if initial is not None or moved & owned or sent & assembled.labels.keys():
            for name in ledger.unordered:
                raise ModelError(
                    f"station '{name}' does not keep the order of its customers, which is exact "
                    "only among stations alone; give it a capacity"
                ).at(station=name)
            ledger = Ledger()
        network.ledger = dataclasses.replace(ledger, blueprint=blueprint)
        return network

    def _synchronisations(self, automata: Iterable[Automaton]) -> list[Synchronisation]:
        known = {automaton.name: automaton for automaton in automata}
        items = self._root["synchronisations"].elements()
        entries = self._each(items, lambda item: self._synchronisation(item, known))
        self._stop_at_faults()
        return entries

    def _synchronisation(self, item: Item, known: Mapping[str, Automaton]) -> Synchronisation:
        def part(step: Item) -> Part:
            automaton = known[step["automaton"].choice("automaton", known)]
            with step["moves"].blamed(automaton=automaton.name):
                return Part(automaton, read_moves(step["moves"], automaton.states, self._names))

        kind = item["type"].choice("type of synchronisation", SYNCHRONISATIONS)
        item.only(["type", *SYNCHRONISATIONS[kind]])
        if kind == "active":
            return Active(item["label"].text(), *part(item))
        if kind == "passive":
            given = {key: item[key].text() for key in ("emits", "otherwise") if item[key]}
            automaton, moves = part(item)
            return Passive(item["label"].text(), automaton, moves, **given)
        parts = [part(step.only(["automaton", "moves"])) for step in item["steps"].elements()]
        if kind == "domino":
            return Domino.chain(item["name"].text(), *parts)
        if len(dict(parts)) < len(parts) or not parts:
            raise item["steps"].error("an event needs a step, and at most one for each automaton")
        return Event(item["name"].text(), self._names.expression(item["rate"]), dict(parts))

    def _array(self, item: Item, network: Network) -> tuple[Expression, ...]:
        with item.blamed():
            return tuple(network.expression(self._names.expression(i)) for i in item.elements())

    def _result(self, item: Item, network: Network) -> Any:
        self._names.network = network
        query = read_query(item, self._names)
        _check_query(query, network)
        return query


def _check_query(value: Any, network: Network) -> None:
    """Raise if a query names what the network lacks."""
    if isinstance(value, Mapping):
        value = list(value.values())
    elif dataclasses.is_dataclass(value):
        for name in getattr(value, "firings", ()):
            network.actions_named(name)
        value = list(vars(value).values())
    if isinstance(value, list):
        for each in value:
            _check_query(each, network)
    elif getattr(value, "reads", None):
        network.expression(value)
