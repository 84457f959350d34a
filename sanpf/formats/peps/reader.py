"""A ``.san`` file as a network."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from sanpf.errors import ModelError
from sanpf.formats.common import limits
from sanpf.formats.common.constants import Constants, plain_number
from sanpf.formats.common.parsing import Node, parts
from sanpf.formats.common.source import SourceText
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import Constant, Expression
from sanpf.model.model import Model
from sanpf.model.synchronisations import Event

from .arcs import ArcCollector
from .declarations import Copy
from .grammar import FILE
from .reachability import Explore, find_leak
from .scope import PepsScope

DIALECTS = ("2003", "2007")
Declared = dict[str, tuple[Node, Expression]]
"""The declaration and the rate of each event."""


def read(source: SourceText, constants: Constants, dialect: Any, explore: Explore) -> Model:
    """The network. `explore` serves to check a full ``reachability`` claim."""
    if dialect is not None and str(dialect) not in DIALECTS:
        raise ModelError(f"dialect is {dialect!r}; it must be {' or '.join(DIALECTS)}")
    identifiers, events, reachability, network, results = FILE.parse(source).children
    if network.children[1].children[0] == "discrete":
        fault = "discrete-time networks are not supported; if these are rates, write (continuous)"
        raise source.error(network.children[1], fault)
    scope = PepsScope(source, identifiers, constants)
    for tree in parts(network, "automaton"):
        scope.declare(tree)
    for name in scope.identifiers:
        scope.identifiers[name]  # reports the faults of unused ones too
    declared = _declared_events(scope, events)
    arcs = ArcCollector(scope, declared)
    automata = {
        name: Automaton(name, states=list(copy.shape.positions))
        for name, copy in scope.automata.items()
    }
    synchronisations = list(_events(scope, declared, arcs, automata, dialect and str(dialect)))
    claim = scope.function(reachability.children[-2])
    if not claim.reads and not claim.value:
        raise source.error(reachability, "this holds in no state; write 1 for all states")
    model = Model(automata.values(), synchronisations, claim, results=_results(scope, results))
    values = {name: scope.identifiers[name] for name in scope.identifiers}
    model.declared = tuple(
        plain_number(name, value.value)
        for name, value in values.items()
        if isinstance(value, Constant)
    )
    if claim.reads and reachability.children[0] != "partial":
        leak = find_leak(model, claim, explore)
        if leak:
            source.warn(
                reachability,
                f"this set of states is not closed: {leak}. All that can be reached from it is "
                "added; if that is meant, write 'partial reachability'",
            )
    return model


def _results(scope: PepsScope, results: Node) -> dict[str, Expression]:
    for name, tree in (result.children for result in results.children):
        if name in scope.results:
            raise scope.source.error(name, f"there is already a result '{name}'; rename one")
        scope.results[str(name)] = scope.function(tree)
    return scope.results


def _declared_events(scope: PepsScope, events: Node) -> Declared:
    declared: Declared = {}
    for tree in events.children:
        _, name, indices, value = tree.children[:4]
        rate = scope.function(value)
        for member, _ in scope.members(name, indices.children, limits.EVENTS - len(declared)):
            if member in declared:
                raise scope.source.error(name, f"there is already an event '{member}'; rename one")
            declared[member] = tree, rate
    return declared


def _events(
    scope: PepsScope,
    declared: Declared,
    arcs: ArcCollector,
    automata: dict[str, Automaton],
    dialect: str | None,
) -> Iterator[Event]:
    moves = {name: arcs.moves(name) for name in declared}
    carriers = {name: [scope.automata[each] for each in moves[name]] for name in declared}
    is_local = {name: tree.children[0].children[0] == "loc" for name, (tree, _) in declared.items()}
    only_2007 = [
        copies[0].shape
        for name, copies in carriers.items()
        if not is_local[name] and _in_every_copy(copies)
    ]
    for name, (tree, rate) in declared.items():
        copies = carriers[name]
        groups = {name: copies} if copies else {}
        if is_local[name] and len(copies) > 1:
            as_2007 = _in_every_copy(copies) and copies[0].shape in only_2007
            if not _synchronises(scope.source, tree, copies, dialect, as_2007):
                groups = {f"{name}@{copy.name}": [copy] for copy in copies}
        for title, group in groups.items():
            with scope.source.at(tree):
                event = Event(title, rate, {automata[c.name]: moves[name][c.name] for c in group})
            yield event


def _in_every_copy(copies: list[Copy]) -> bool:
    """Whether these automata start with all the copies of a replicated one."""
    count = copies[0].shape.copies if copies else 0
    return 1 < count <= len(copies) and copies[count - 1].shape is copies[0].shape


def _synchronises(
    source: SourceText, event: Node, copies: list[Copy], dialect: str | None, as_2007: bool
) -> bool:
    """Whether a ``loc`` event of several automata joins them, as in 2007, or not, as in 2003."""
    shared = f"the loc event '{event.children[1]}' is in '{copies[0].name}' and '{copies[-1].name}'"
    distinct = copies[0].shape is not copies[-1].shape
    if dialect == "2007":
        source.warn(event, f"{shared}; as in PEPS 2007, it synchronises them")
        return True
    if dialect is None and distinct:
        source.warn(
            event,
            f"{shared}; as in PEPS 2003, it fires in each separately. "
            "With --dialect 2007, or as a syn event, it synchronises them",
        )
    elif dialect is None and as_2007:
        source.warn(
            event,
            f"{shared}. A syn event joins these copies, which only PEPS 2007 accepts, so as there "
            "this one synchronises them too. With --dialect 2003 it fires in each separately",
        )
        return True
    return False
