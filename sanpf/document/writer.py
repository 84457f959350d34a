"""From a network to a document."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sanpf.errors import ModelError, warn
from sanpf.measures.stations import on_automata
from sanpf.model.blueprint import Blueprint
from sanpf.model.expressions import Expression, Parameter
from sanpf.model.model import Model
from sanpf.model.queries import Query, Unanswerable
from sanpf.model.synchronisations import Active, Domino, Event, Synchronisation
from sanpf.stations.station import ARRIVAL, DEPARTURE

from .items import FORMAT, VERSION
from .library import type_of, write_station
from .moves import write_moves, write_start, write_states
from .queries import write_query
from .spelling import Spelling, plain_number, spelling_for


def blueprint_of(model: Model) -> Blueprint:
    """The stations that the model was assembled from, if all are of the library's types."""
    blueprint = model.ledger.blueprint
    if blueprint and all(map(type_of, blueprint.stations)):
        return blueprint
    if model.ledger.stations and not model.ledger.visits_only:
        warn(
            "the stations are not all of the library's own types, so they are written as automata; "
            "the law and the results stay, but the table of stations does not"
        )
    return Blueprint()


def own_starts(model: Model, blueprint: Blueprint) -> list[str]:
    """The automata whose start is not the one that they would have if nothing were said."""
    assert isinstance(model.start, Mapping)
    usual = {
        name: model.automaton(name).states.locate(state)
        for call in blueprint.stations
        for name, state in call.automata.items()
        if state is not None
    }
    return [name for name, start in model.start.items() if start != {usual.get(name, (0, 0)): 1.0}]


def own_forbidden(model: Model, blueprint: Blueprint) -> dict[str, Expression]:
    """The forbidden conditions, but for those that the stations bring."""
    return {text: test for text, test in model.forbidden.items() if text not in blueprint.forbidden}


def own_results(model: Model, blueprint: Blueprint) -> Mapping[str, Query]:
    """The results. If no stations are written, their measures become formulas on the automata."""
    if blueprint.stations or not model.ledger.stations:
        return model.results
    results = dict[str, Query]()
    for name, query in model.results.items():
        try:
            results[name] = on_automata(query, model)
        except ModelError as reason:
            warn(f"result '{name}' is written without an answer: {reason}")
            results[name] = Unanswerable(str(reason))
    return results


def write(model: Model, with_stations: bool = True) -> dict[str, Any]:
    """The document of a model; without stations, that of the automata that they make."""
    blueprint = blueprint_of(model) if with_stations else Blueprint()
    spell = spelling_for(model, [call.name for call in blueprint.stations])
    owned = {name for call in blueprint.stations for name in call.automata}
    stations = [write_station(call, spell) for call in blueprint.stations]
    spell.use_counts(blueprint.stations)
    body = {
        "stations": stations,
        "connections": [_connection(*each, spell) for each in blueprint.connections],
        "automata": [
            {"name": each.name, "states": write_states(each.states)}
            | _filled(moves=write_moves(each.F, each.states, spell))
            for each in model.automata
            if each.name not in owned
        ],
        "synchronisations": [
            _synchronisation(entry, spell) for entry in model.synchronisations[blueprint.entries :]
        ],
        "initial": _initial(model, blueprint, spell),
        "forbidden": {
            text: spell.text(test) for text, test in own_forbidden(model, blueprint).items()
        },
        "results": write_query(own_results(model, blueprint), spell),
        "arrays": [list(map(spell, counts)) for counts in model.ledger.arrays],
    }
    parameters = {name: _parameter(each) for name, each in spell.parameters.items()}
    head = {"format": FORMAT, "version": VERSION}
    return head | _filled(parameters=parameters, definitions=spell.definitions, **body)


def _filled(**sections: Any) -> dict[str, Any]:
    return {key: section for key, section in sections.items() if section}


def _parameter(parameter: Parameter) -> Any:
    flags, value = (
        _filled(free=parameter.free, fixed=parameter.frozen),
        plain_number(parameter.value),
    )
    return {"value": value, **flags} if flags else value


def _connection(
    source: str, output: str, target: str, entry: str, chance: Expression, spell: Spelling
) -> dict[str, Any]:
    record = {"from": source, "output": output, "to": target, "input": entry}
    record["probability"] = spell(chance)
    usual = {"output": DEPARTURE, "input": ARRIVAL, "probability": 1}
    return {key: value for key, value in record.items() if value != usual.get(key)}


def _synchronisation(entry: Synchronisation, spell: Spelling) -> dict[str, Any]:
    steps = [
        {"automaton": automaton.name, "moves": write_moves(moves, automaton.states, spell)}
        for automaton, moves in entry.parts
    ]
    if isinstance(entry, Event):
        return {"type": "event", "name": entry.name, "rate": spell(entry.rate), "steps": steps}
    if isinstance(entry, Domino):
        return {"type": "domino", "name": entry.name, "steps": steps}
    if isinstance(entry, Active):
        return {"type": "active", "label": entry.label, **steps[0]}
    onward = _filled(emits=entry.emits, otherwise=entry.otherwise == "stay" and "stay")
    return {"type": "passive", "label": entry.label, **steps[0], **onward}


def _initial(model: Model, blueprint: Blueprint, spell: Spelling) -> Any:
    if isinstance(model.start, Expression):
        return spell.text(model.start)
    return {
        name: write_start(model.start[name], model.automaton(name).states)
        for name in own_starts(model, blueprint)
    }
