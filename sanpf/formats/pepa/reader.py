"""A ``.pepa`` file as a network."""

from __future__ import annotations

from sanpf.errors import ModelError
from sanpf.formats.common.constants import Constants
from sanpf.formats.common.parsing import Node
from sanpf.formats.common.source import SourceText
from sanpf.model.accounts import Ledger
from sanpf.model.model import Model

from .crowds import least_states
from .results import Results
from .rules import Processes
from .scope import PepaScope
from .statements import parse, warn_of_mark, without_marks
from .synchronisations import Synchronisations
from .system import read_system


def read(source: SourceText, constants: Constants) -> Model:
    """The network: a component is an automaton, and an action is a label or some events.

    A ``%`` starts a comment, as in the Workbench. If the file is no model then, it is read as the
    Eclipse Plug-in reads it.
    """
    try:
        return _network(source, parse(source), constants)
    except ModelError as fault:
        unmarked, places = without_marks(source)
        if not places:
            raise
        try:
            file = parse(unmarked)
        except ModelError:
            raise fault from None
    model = _network(unmarked, file, constants)
    for name, place in places.items():
        warn_of_mark(source, name, place)
    return model


def _network(source: SourceText, file: Node, constants: Constants) -> Model:
    equations = Processes(PepaScope(source, file, constants), file)
    system = read_system(equations, file.children[-1])
    actions = Synchronisations(system)
    automata = [automaton for place in system.places for automaton in place.automata]
    initial = {
        automaton.name: place.component.initial
        for place in system.places
        if not place.counted
        for automaton in place.automata
    }
    with source.at(file.children[-1] or 0):
        model = Model(automata, actions.entries, initial, forbidden=actions.forbidden())
    counted = (p for p in system.places if p.counted and p.component.processes[1:])
    arrays = tuple(tuple(map(p.population, p.component.processes)) for p in counted)
    model.ledger = Ledger(arrays=arrays, least_states=least_states(system))
    return model.with_results(Results(system, model, actions.names).read(file))
