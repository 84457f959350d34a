"""States and moves, to and from their records."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from sanpf.model.checks import checked_moves
from sanpf.model.expressions import ONE, Constant, Expression, as_condition
from sanpf.model.moves import Moves, Scaled, shift
from sanpf.model.patterns import Arcs, Jump, Matrix, Pattern, Reset, Shift
from sanpf.model.states import INTEGERS, NATURALS, StateSpace

from .items import Item
from .names import Names
from .spelling import Spelling, plain_label, plain_number

UNBOUNDED = {"naturals": NATURALS, "integers": INTEGERS}
SHAPES = {
    "from": ("to",),
    "shift": ("saturate", "phases"),
    "jump": (),
    "reset": (),
    "arcs": (),
}
"""The key that gives each shape of move, and the other keys that it takes."""

_MOST_SINGLE_ARCS = 64
"""Arcs of one term. More are written as one list, which takes a third of the room."""

_Arc = tuple[Hashable, Hashable, float]


def read_states(item: Item, names: Names) -> StateSpace:
    """The states of an automaton."""
    with item.blamed():
        if isinstance(item.value, list):
            return StateSpace.of([each.label() for each in item.elements()])
        if isinstance(item.value, str) and item.value.lower() in UNBOUNDED:
            return UNBOUNDED[item.value.lower()]
        if not item:
            raise item.misfit('a count, a list of labels, "naturals" or "integers"')
        if not isinstance(item.value, dict):
            return StateSpace.of(names.whole(item))
        if item["variables"]:
            return _read_variables(item.only(["variables"])["variables"])
        levels = read_states(item.only(["levels", "phases", "boundary"])["levels"], names)
        if levels.names or levels.variables or levels.phases:
            raise item["levels"].misfit('a count, "naturals" or "integers"')
        boundary = names.whole(item["boundary"]) if item["boundary"] else None
        return levels.with_phases([each.label() for each in item["phases"].elements()], boundary)


def _read_variables(item: Item) -> StateSpace:
    columns = item.members()
    for column in columns.values():
        is_list = isinstance(column.value, list) and column.value
        values = np.array(column.value if is_list else None, dtype=object)
        if not is_list or not set(map(type, values.tolist())) <= {int, float, bool}:
            raise column.misfit("a list of numbers, one for each state")
        if not (np.abs(values) < 2**63).all():
            raise column.misfit("smaller numbers")
    if len({len(column.value) for column in columns.values()}) != 1:
        raise item.misfit("lists of one length, by variable")
    space = StateSpace.of_variables({name: column.value for name, column in columns.items()})
    if len(set(space.window().labels)) != space.size:
        raise item.error("two states give every variable the same value")
    return space


def write_states(space: StateSpace) -> Any:
    """The record of an automaton's states."""
    if space.variables:
        return {"variables": {name: column.tolist() for name, column in space.variables.items()}}
    levels: Any = "integers" if space.low is None else "naturals"
    if space.high is not None:
        levels = space.high + 1 if space.names is None else list(map(plain_label, space.names))
    if not space.phases:
        return levels
    phases = list(map(plain_label, space.phases))
    return {"levels": levels, "phases": phases, "boundary": space.boundary}


def read_moves(item: Item, space: StateSpace, names: Names) -> Moves:
    """A list of moves. Neighbouring arcs make one term, as a matrix in a script does."""
    terms: list[Scaled | tuple[Expression, list[_Arc]]] = []
    for move in item.elements():
        shapes = [shape for shape in SHAPES if move[shape]]
        if len(shapes) != 1:
            move.only(["rate", "when", *SHAPES, *(key for keys in SHAPES.values() for key in keys)])
            raise move.error(f"a move needs exactly one of the keys {', '.join(SHAPES)}")
        move.only(["rate", "when", shapes[0], *SHAPES[shapes[0]]])
        rate = names.expression(move["rate"]) if move["rate"] else ONE
        rate = ONE if isinstance(rate, Constant) and rate.value == 1 else rate
        if move["when"]:
            rate = rate * as_condition(names.expression(move["when"]))
        with move.blamed():
            if move["from"]:
                ends, weight = (_state(move["from"], space), _state(move["to"], space)), 1.0
                if not rate.reads and not 0 <= rate.value < math.inf:
                    raise move["rate"].error(f"the rate is {rate.value:g}; give 0 or more")
                if isinstance(rate, Constant):
                    rate, weight = ONE, rate.value
                if not terms or isinstance(terms[-1], Scaled) or terms[-1][0] is not rate:
                    terms.append((rate, []))
                terms[-1][1].append((*ends, weight))  # type: ignore[union-attr]
            elif move["arcs"]:
                terms.append(Scaled(rate, _joined(_arcs(move["arcs"], space), space)))
            else:
                terms += checked_moves(rate * _pattern(move, names), space).terms
    return Moves(
        tuple(t if isinstance(t, Scaled) else Scaled(t[0], _joined(t[1], space)) for t in terms)
    )


def _pattern(move: Item, names: Names) -> Moves:
    if move["shift"]:
        phases = read_matrix(move["phases"], names) if move["phases"] else None
        return shift(names.whole(move["shift"]), saturate=move["saturate"].flag(), phases=phases)
    if move["jump"]:
        return Moves((Scaled(ONE, Jump(names.whole(move["jump"]))),))
    return Moves((Scaled(ONE, Reset(move["reset"].choice("reset", ("h", "f")) == "f")),))


def read_matrix(item: Item, names: Names) -> list[list[Any]]:
    """Rows of numbers and expressions."""
    rows = item.elements()
    return [[names.amount(entry) for entry in row.elements(len(rows))] for row in rows]


def _state(item: Item, space: StateSpace) -> Hashable:
    """The number of a state where they are finitely many, and else its label."""
    label = item.label()
    if type(label) is int and not (space.phases or space.names) and 0 <= label < (space.size or 0):
        return label
    with item.blamed():
        located = space.locate(label)
    return int(space.window().index(*located)) if space.finite else label


def _arcs(item: Item, space: StateSpace) -> list[_Arc]:
    arcs = []
    for arc in item.elements():
        source, target, weight = arc.elements(3)
        if weight.number() < 0:
            raise weight.misfit("a weight of 0 or more")
        arcs.append((_state(source, space), _state(target, space), weight.number()))
    return arcs


def _joined(arcs: Sequence[_Arc], space: StateSpace) -> Pattern:
    if space.size is None:
        return Arcs(tuple(arcs))
    source, target, weight = np.array([arc for arc in arcs if arc[2]], float).reshape(-1, 3).T
    matrix = coo_array((weight, (source.astype(int), target.astype(int))), (space.size,) * 2)
    matrix.sum_duplicates()
    return Matrix(matrix)


def write_moves(moves: Moves, space: StateSpace, spell: Spelling) -> list[dict[str, Any]]:
    """The records of some moves."""
    return [record for term in moves.terms for record in _records(term, space, spell)]


def _records(term: Scaled, space: StateSpace, spell: Spelling) -> Iterator[dict[str, Any]]:
    rate = spell(term.coefficient)
    scaled = {} if rate == 1 else {"rate": rate}
    match term.pattern:
        case Shift(step, saturate, phases):
            rows = {"phases": [list(map(plain_number, row)) for row in phases]} if phases else {}
            yield {**scaled, "shift": step, **({"saturate": True} if saturate else {}), **rows}
        case Jump(level):
            yield {**scaled, "jump": level}
        case Reset(busy):
            yield {**scaled, "reset": "f" if busy else "h"}
        case Matrix() | Arcs():
            arcs = [
                [plain_label(source), plain_label(target), plain_number(weight)]
                for source, target, weight in labelled_arcs(term.pattern, space)
            ]
            is_plain = rate == 1 or {weight for _, _, weight in arcs} == {1}
            if not is_plain or len(arcs) > _MOST_SINGLE_ARCS:
                yield {**scaled, "arcs": arcs}
                return
            for source, target, weight in arcs:
                yield {
                    "from": source,
                    "to": target,
                    **({"rate": weight} if weight != 1 else scaled),
                }


def labelled_arcs(pattern: Matrix | Arcs, space: StateSpace) -> list[_Arc]:
    """Each arc, between labels; or between positions, where the states are values of variables."""
    if isinstance(pattern, Arcs):
        return [(_own(s, space), _own(t, space), float(weight)) for s, t, weight in pattern.arcs]
    labels = range(space.size or 0) if space.variables else space.window().labels
    columns = (column.tolist() for column in (*pattern.weights.coords, pattern.weights.data))
    return [(labels[s], labels[t], weight) for s, t, weight in zip(*columns, strict=True)]


def _own(label: Any, space: StateSpace) -> Hashable:
    """The label of a state that was named in any way."""
    return label_at(space, *space.locate(label))


def label_at(space: StateSpace, level: int, phase: int) -> Hashable:
    """The label of the state at a level and a phase."""
    if space.phases:
        return level, space.phases[phase]
    return level if space.names is None else space.names[level]


def read_start(item: Item) -> Any:
    """A state, or the chances of several."""
    if not isinstance(item.value, dict):
        return item.label()
    chances: dict[Hashable, float] = {}
    for pair in item.only(["chances"])["chances"].elements():
        state, chance = pair.elements(2)
        if state.label() in chances:
            raise state.error("this state is listed twice")
        chances[state.label()] = chance.number()
    return chances


def write_start(start: Mapping[tuple[int, int], float], space: StateSpace) -> Any:
    """The record of an automaton's start."""
    chances = [[plain_label(label_at(space, *state)), chance] for state, chance in start.items()]
    return chances[0][0] if len(chances) == 1 else {"chances": chances}
