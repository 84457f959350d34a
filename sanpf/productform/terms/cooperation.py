"""A model's normal form as numbered terms, each a move of one automaton.

A term may hear one label and send another. An Event must first be given roles, which make it a
chain of labels.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from sanpf.errors import NoProductForm
from sanpf.model.expressions import ONE, Expression
from sanpf.model.lowering import LabelClash, Roles, Rule, lower
from sanpf.model.model import Model
from sanpf.model.patterns import Matrix
from sanpf.model.states import Window

from .shapes import Floats, MoveShape, MoveShapes, split

NONE = -1
"""In place of a label: a timed move hears none, and the last move of a chain sends none."""
NOTHING_MISSING = 1e-13
"""Weight. Reactions to a label that miss 1 by less than this miss it by rounding."""
_MOST_TERMS = 500
"""Terms of one automaton. Tables of terms by states are made a dozen times over."""

Pools = Mapping[str, Mapping[str, int]]
"""For each automaton that the roles leave out, the step that each event would shift it by."""


class LocalTerm(NamedTuple):
    """The moves ``rate × shape × foreign`` of one automaton.

    Attributes
    ----------
    scale
        `rate` in the model's parameters.
    foreign
        The factor that reads other automata, if there is one.
    action
        The event or domino that it belongs to, if that has no label.
    """

    automaton: int
    shape: MoveShape
    rate: float
    hears: int
    sends: int
    scale: Expression
    foreign: Expression | None = None
    action: str | None = None


class Cooperation:
    """The terms of a model. Automata and labels are known by their positions.

    Attributes
    ----------
    labels, receiver, stays
        For each label: its name, who hears it, and whether missing weight is a silent self-loop.
    """

    def __init__(
        self, model: Model, roles: Roles | None = None, pools: Pools | None = None
    ) -> None:
        self.model, self.pools = model, pools or {}
        self.names = [automaton.name for automaton in model.automata]
        self.spaces = [automaton.states for automaton in model.automata]
        self.position = {name: number for number, name in enumerate(self.names)}
        self.shapes = MoveShapes()
        self.terms: list[LocalTerm] = []
        self.label_number = {name: number for number, name in enumerate(model.labels)}
        self.receiver: list[int] = []
        self.stays: list[bool] = []
        try:
            self._add(lower(model, roles or {}))
        except LabelClash as clash:  # the translation to dominoes may have made up that name
            raise NoProductForm(str(clash)).at(clash) from None
        self.labels = list(self.label_number)

    def _add(self, rules: Iterable[Rule]) -> None:
        number = self.label_number
        plain: dict[int, MoveShape] = {}  # by the id of a pattern: most moves share UP or DOWN
        for rule in rules:
            ((automaton, moves),) = rule.parts
            place = self.position[automaton.name]
            hears = NONE if rule.hears is None else number[rule.hears]
            sends = NONE if rule.sends is None else number.setdefault(rule.sends, len(number))
            action = rule.action if hears == sends else None
            if hears == len(self.receiver):  # labels are first heard in the order of their numbers
                self.receiver.append(place)
                self.stays.append(rule.stays)
            for coefficient, pattern in moves.terms:
                if coefficient.reads:
                    scale, own, foreign = split(coefficient, automaton.name)
                    shape = self.shapes.of(pattern, own)
                else:
                    if id(pattern) not in plain:
                        plain[id(pattern)] = self.shapes.of(pattern)
                    scale, shape, foreign = coefficient, plain[id(pattern)], None
                self.terms.append(
                    LocalTerm(place, shape, scale.value, hears, sends, scale, foreign, action)
                )


def by_automaton(terms: Iterable[LocalTerm]) -> dict[int, list[LocalTerm]]:
    """The terms of each automaton whose rate is not 0."""
    own = defaultdict(list)
    for term in terms:
        if term.rate:
            own[term.automaton].append(term)
    return own


class TermGroup(NamedTuple):
    """The terms of one automaton that hear, send and read the same."""

    automaton: int
    hears: int
    sends: int
    foreign: Expression | None
    action: str | None
    terms: list[LocalTerm]

    def matrix(self, window: Window, law: Floats | None = None) -> csr_array:
        """Its weights, with one more column for the moves that leave the window."""
        rows, columns, weights = [], [], []
        for term in self.terms:
            found = term.shape.entries(window, law)
            inside = (window.low <= found.level) & (found.level <= window.high)
            rows.append(found.source)
            columns.append(np.where(inside, window.index(found.level, found.phase), window.size))
            weights.append(term.rate * found.weight)
        where = (np.concatenate(rows), np.concatenate(columns))
        return csr_array((np.concatenate(weights), where), shape=(window.size, window.size + 1))


def groups_by_label(terms: Iterable[LocalTerm]) -> dict[int, list[TermGroup]]:
    """Group the terms, and list the groups by the label that they hear."""
    groups: dict[tuple[object, ...], TermGroup] = {}
    hearing: dict[int, list[TermGroup]] = defaultdict(list)
    for term in terms:
        if term.rate == 0:
            continue
        foreign = None if term.foreign is None else term.foreign.digest
        key = (term.automaton, term.hears, term.sends, foreign, term.action)
        if key not in groups:
            groups[key] = TermGroup(
                term.automaton, term.hears, term.sends, term.foreign, term.action, []
            )
            hearing[term.hears].append(groups[key])
        groups[key].terms.append(term)
    return hearing


def condensed(cooperation: Cooperation, terms: list[LocalTerm]) -> list[LocalTerm]:
    """The same moves, with one matrix for each role of a finite automaton that has very many terms.

    A file that is written by a program may have a command for each state.
    """
    kept: list[LocalTerm] = []
    for number, own in (grouped := by_automaton(terms)).items():
        space = cooperation.spaces[number]
        if len(own) <= _MOST_TERMS or not space.finite:
            kept += own
            continue
        kept += [term for term in own if term.shape.resets]
        plain = (term._replace(action=None) for term in own if not term.shape.resets)
        for group in (group for groups in groups_by_label(plain).values() for group in groups):
            matrix = Matrix(coo_array(group.matrix(space.window())[:, :-1]))
            shape = cooperation.shapes.of(matrix)
            kept.append(group.terms[0]._replace(shape=shape, rate=1.0, scale=ONE))
    return kept if len(kept) < sum(map(len, grouped.values())) else terms
