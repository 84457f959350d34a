"""A model in which each unit of several automata is one automaton, so that units can be counted."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array

from descriptors.arrays import Indices, Vector, joined, totals
from descriptors.graphs import graph_of, reached
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import ONE, Expression, Lookup, Variable, apply, owned_by
from sanpf.model.model import Model
from sanpf.model.moves import STAY, Moves, Scaled
from sanpf.model.patterns import Matrix
from sanpf.model.synchronisations import Part

from .rendezvous import Rendezvous


class _UnitMoves(NamedTuple):
    """Moves between all the joint states of a unit, in the rendez-vous with this number."""

    move: int
    coefficient: Expression
    source: Indices
    target: Indices
    weight: Vector


def given_starts(model: Model) -> dict[str, Any]:
    """By name, the `initial` of each automaton that has one."""
    assert not isinstance(model.initial, Expression)
    return {model.automaton(key).name: value for key, value in (model.initial or {}).items()}


def local_start(model: Model, name: str) -> Vector:
    """The chance of each state of a finite automaton at time 0."""
    assert not isinstance(model.start, Expression)
    window = model.automaton(name).states.window()
    chances = np.zeros(window.size)
    for at, chance in model.start[name].items():
        chances[window.index(*at)] = chance
    return chances


class FusedUnit:
    """Some automata as one, on the joint states that the unit's own guards let it reach.

    Attributes
    ----------
    local
        By member, its state in each state of the `automaton`.
    start
        The chance of each state at time 0, unless the model starts from a condition.
    parts
        By the number of a rendez-vous, the unit's moves in it.
    """

    def __init__(self, model: Model, names: Sequence[str], moves: Mapping[int, Rendezvous]) -> None:
        self.windows = {name: model.automaton(name).states.window() for name in names}
        self._shape = [window.size for window in self.windows.values()]
        self.local = dict(zip(names, np.indices(self._shape).reshape(len(names), -1), strict=True))
        joint = [each for number, move in moves.items() for each in self._joint(number, move)]
        start = np.prod([self._start(model, name)[own] for name, own in self.local.items()], axis=0)
        ends = [self._enabled(each, moves[each.move].rate) for each in joint]
        sources, targets = (joined([pair[end] for pair in ends]) for end in (0, 1))
        graph = graph_of(sources, targets, len(start))
        kept, self._number = reached(graph, np.flatnonzero(start)), np.full(len(start), -1)
        self._number[kept] = np.arange(len(kept))
        self.local, self.start = {n: own[kept] for n, own in self.local.items()}, start[kept]
        labels = map(self._describe, range(len(kept)))
        self.automaton = Automaton(f"({', '.join(names)})", states=labels)
        self.parts: dict[int, list[Scaled]] = {number: [] for number in moves}
        for number, coefficient, source, target, weight in joint:
            source, target = self._number[source], self._number[target]
            inside = (source >= 0) & (target >= 0)
            entries = weight[inside], (source[inside], target[inside])
            matrix = Matrix(coo_array(entries, shape=(len(kept),) * 2))
            self.parts[number].append(Scaled(coefficient, matrix))

    def column(self, variable: Variable) -> Any:
        """The value in each state of a member's variable."""
        return self.windows[variable.automaton].column(variable)[self.local[variable.automaton]]

    def encode(self, local: Mapping[str, Indices]) -> Indices:
        """The states in which the members have these."""
        joint = np.ravel_multi_index([local[name] for name in self.windows], self._shape)
        return np.asarray(self._number[joint])

    def _describe(self, state: int) -> str:
        return f"({', '.join(w.describe(self.local[n][state]) for n, w in self.windows.items())})"

    def _start(self, model: Model, name: str) -> Vector:
        if isinstance(model.start, Expression):
            return np.ones(self.windows[name].size)
        return local_start(model, name)

    def _joint(self, number: int, move: Rendezvous) -> list[_UnitMoves]:
        own = {automaton.name: moves.terms for automaton, moves in move.parts}
        found = [_UnitMoves(number, ONE, np.zeros(1, np.int64), np.zeros(1, np.int64), np.ones(1))]
        for name, window in self.windows.items():
            longer = []
            for coefficient, pattern in own.get(name, STAY.terms):
                source, level, phase, weight = pattern.entries(window)
                longer += [
                    _UnitMoves(
                        number,
                        apply("mul", each.coefficient, owned_by(coefficient, name)),
                        np.add.outer(each.source * window.size, source).ravel(),
                        np.add.outer(each.target * window.size, window.index(level, phase)).ravel(),
                        np.outer(each.weight, weight).ravel(),
                    )
                    for each in found
                ]
            found = longer
        return found

    def _enabled(self, joint: _UnitMoves, rate: Expression) -> tuple[Indices, Indices]:
        """The ends of the moves, but for those that a guard on the unit alone rules out."""
        source, target = joint.source, joint.target
        for factor in (*rate.factors(), *joint.coefficient.factors()):
            if factor.reads and factor.reads <= self.windows.keys():
                open_to = factor.evaluate(self.column)[source] != 0
                source, target = source[open_to], target[open_to]
        return source, target


class Fusion:
    """The `original` model with some sets of automata fused; with none, it stays as it is.

    Attributes
    ----------
    model, moves
        The fused automata with their start, and all their rendez-vous.
    unit_of
        By name, the unit of each automaton that is in one.
    """

    def __init__(
        self, original: Model, moves: Sequence[Rendezvous], sets: Sequence[list[str]] = ()
    ) -> None:
        self.original, self.original_moves = original, moves
        taking_part: dict[str, dict[int, Rendezvous]] = defaultdict(dict)
        first = {name: names[0] for names in sets for name in names}
        for number, move in enumerate(moves):
            for name in {first.get(part.automaton.name) for part in move.parts}:
                taking_part[name or ""][number] = move
        self.units = [FusedUnit(original, names, taking_part[names[0]]) for names in sets]
        self.unit_of = {name: unit for unit in self.units for name in unit.windows}
        # By the id of a node, which is kept so that the id stays its own.
        self._carried: dict[int, tuple[Expression, Expression]] = {}
        self.model, self.moves = original, moves
        if sets:
            automata = dict.fromkeys(map(self._fused, original.automata))
            bare = (Automaton(automaton.name, states=automaton.states) for automaton in automata)
            self.model = Model(bare, (), self._start())
            self.moves = [self._rendezvous(number, move) for number, move in enumerate(moves)]

    def __getstate__(self) -> dict[str, Any]:
        """The ids of nodes mean nothing in a copy."""
        return vars(self) | {"_carried": {}}

    def carried(self, expression: Expression) -> Expression:
        """An expression of the original automata as one of the fused ones. Shared parts stay so."""
        done = self._carried

        def is_known(node: Expression) -> bool:
            return id(node) in done or self.unit_of.keys().isdisjoint(node.reads)

        def new(node: Expression) -> Expression:
            return done[id(node)][1] if id(node) in done else node

        for node in expression.nodes(whole=is_known):
            if is_known(node):
                continue
            if isinstance(node, Variable):
                unit = self.unit_of[node.automaton]
                place = Variable(unit.automaton.name, "@level")
                done[id(node)] = node, Lookup(unit.column(node), place)
            else:
                done[id(node)] = node, node._rebuild(list(map(new, node.operands)))
        return new(expression)

    def holders(self, automata: Sequence[Automaton]) -> list[Automaton]:
        """The automata of the fused model in which these lie."""
        return list(dict.fromkeys(self.model.automaton(self._fused(a).name) for a in automata))

    def split(self, table: Vector, automata: Sequence[Automaton]) -> Vector:
        """The joint law of some automata, from that of their `holders`."""
        if self.unit_of.keys().isdisjoint(automaton.name for automaton in automata):
            return table
        axis = {holder.name: number for number, holder in enumerate(self.holders(automata))}
        cells, shape, places = np.indices(table.shape, sparse=True), [], []
        for automaton in automata:
            own, unit = axis[self._fused(automaton).name], self.unit_of.get(automaton.name)
            shape.append(unit.windows[automaton.name].size if unit else table.shape[own])
            places.append(unit.local[automaton.name][cells[own]] if unit else cells[own])
        cell = np.ravel_multi_index(places, shape).ravel()
        return totals(cell, table.ravel(), math.prod(shape)).reshape(shape)

    def _fused(self, automaton: Automaton) -> Automaton:
        unit = self.unit_of.get(automaton.name)
        return unit.automaton if unit else automaton

    def _start(self) -> Any:
        if isinstance(self.original.start, Expression):
            return self.carried(self.original.start)
        given = given_starts(self.original)
        others = {name: value for name, value in given.items() if name not in self.unit_of}
        return others | {unit.automaton.name: unit.start for unit in self.units}

    def _rendezvous(self, number: int, move: Rendezvous) -> Rendezvous:
        parts = {}
        for automaton, moves in move.parts:
            unit = self.unit_of.get(automaton.name)
            terms = unit.parts[number] if unit else moves.terms
            parts[self._fused(automaton)] = Moves(
                tuple(Scaled(self.carried(c), p) for c, p in terms)
            )
        return move._replace(
            rate=self.carried(move.rate), parts=tuple(itertools.starmap(Part, parts.items()))
        )
