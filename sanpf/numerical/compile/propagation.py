"""What a label does once it is sent, as a sum of Kronecker products.

A chain gives one product for each place where it can stop. A cycle is either closed exactly
(`cycles`), or its labels are put *in flight*: dimension 0 then holds the label that is on its
way, timed moves wait until it is idle, and the stationary law conditioned on idle is the one
wanted.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from descriptors.graphs import components, graph_of, on_cycle, reached
from descriptors.kronecker.terms import matrix_fingerprint
from sanpf.errors import TooLarge
from sanpf.model.checks import row_sums
from sanpf.model.labels import Label, as_labels, collect_labels
from sanpf.model.lowering import NormalForm
from sanpf.model.matrices import ROW_TOLERANCE
from sanpf.model.model import Model
from sanpf.model.states import Window

from .cycles import Factors, Reaction, close_cycle
from .space import ProductSpace
from .timed import MAX_TERMS, ResetLaws

FLIGHT = 0
"""The dimension that holds the label in flight."""
IDLE = 0
"""Its state when there is none."""
_LARGEST_CLOSED_BY_CHOICE = 1000
"""Joint states of a cycle's automata. Closing it may give the square of that in entries."""


class LabelGraph:
    """The labels of a model's normal `form`, and which is sent on as which."""

    def __init__(self, model: Model) -> None:
        self._model, self.form = model, NormalForm(model)
        self.receivers = self.form.receivers
        self.names = list(self.receivers)
        self.number = {name: place for place, name in enumerate(self.names)}
        arcs = [
            (self.number[name], self.number[rule.sends])
            for name, receiver in self.receivers.items()
            for rule in receiver.reactions
            if rule.sends is not None
        ]
        ends = np.array(arcs, dtype=np.int64).reshape(-1, 2)
        self.graph = graph_of(ends[:, 0], ends[:, 1], len(self.names))
        self.cycle: dict[str, list[str]] = {}
        if arcs:
            part = components(self.graph, strong=True)
            for looped in np.unique(part[on_cycle(self.graph)]):
                members = [self.names[place] for place in np.flatnonzero(part == looped)]
                self.cycle |= dict.fromkeys(members, members)

    @cached_property
    def labels(self) -> dict[str, Label]:
        """The active and passive entries of each label, as if each domino were written so."""
        steps = (entry for domino in self._model.dominoes for entry in as_labels(domino))
        return {**self._model.labels, **collect_labels(steps)}

    def reached(self, name: str, backward: bool = False) -> set[str]:
        """The labels that this one leads to (or that lead to it), itself included."""
        if name not in self.number:  # a domino that is only a master
            return {name}
        graph = self.graph.T.tocsr() if backward else self.graph
        return {self.names[place] for place in reached(graph, [self.number[name]])}

    def worth_flying(self, windows: Mapping[str, Window]) -> list[str]:
        """The labels of the cycles that are large, and that nothing can block and so undo."""
        flying: list[str] = []
        for members in {members[0]: members for members in self.cycle.values()}.values():
            receivers = {self.receivers[name].automaton.name for name in members}
            large = math.prod(windows[name].size for name in receivers) > _LARGEST_CLOSED_BY_CHOICE
            if large and not any(map(self._can_block, self.reached(members[0]))):
                flying += members
        return flying

    def _can_block(self, name: str) -> bool:
        receiver = self.receivers[name]
        sums = row_sums(receiver.weights, receiver.automaton.states)[1]
        return not receiver.stays and bool((sums < 1 - ROW_TOLERANCE).any())


class _Node(NamedTuple):
    """A label on its way. With `counted`, only chains that pass that label count, once a pass."""

    label: str
    counted: str | None


class Propagation:
    """The effects of labels on one space."""

    def __init__(
        self, graph: LabelGraph, space: ProductSpace, laws: ResetLaws, flying: list[str]
    ) -> None:
        self.graph, self.space, self.laws = graph, space, laws
        self.flight_state = {name: place for place, name in enumerate(flying, start=1)}
        self._effects: dict[_Node, list[Factors]] = {}
        self._upstream: dict[str, set[str]] = {}

    def effect(self, label: str, counted: str | None = None) -> list[Factors]:
        """What follows the sending of a label; or, with `counted`, a count of that label."""
        return self._effect(_Node(label, counted)) if self._matters(label, counted) else []

    def step(self, label: str, counted: str | None = None) -> list[Factors]:
        """Like `effect`, for a label that is in flight and now arrives."""
        if not self._matters(label, counted):
            return []
        arrived = {FLIGHT: self.flight_move(self.flight_state[label], IDLE)}
        return compose(arrived, self._one_step(_Node(label, counted)))

    def flight_move(self, source: int, target: int) -> csr_array:
        """One move of the dimension that holds the label in flight."""
        return csr_array(([1.0], ([source], [target])), shape=(len(self.flight_state) + 1,) * 2)

    def _matters(self, label: str, counted: str | None) -> bool:
        if counted is not None and counted not in self._upstream:
            self._upstream[counted] = self.graph.reached(counted, backward=True)
        return counted is None or label in self._upstream[counted]

    def _effect(self, node: _Node | None) -> list[Factors]:
        if node is None:
            return [{}]
        if node.label in self.flight_state:
            launch = {FLIGHT: self.flight_move(IDLE, self.flight_state[node.label])}
            return [] if node.counted else [launch]
        if node in self._effects:
            return self._effects[node]
        if node.label in self.graph.cycle:
            nodes = [_Node(label, node.counted) for label in self.graph.cycle[node.label]]
            sizes = {self.space.dimension[n]: w.size for n, w in self.space.windows.items()}
            closed = close_cycle({each: self._reactions(each) for each in nodes}, sizes)
            self._effects |= {each: self._continued(each, ways) for each, ways in closed.items()}
        else:
            self._effects[node] = self._one_step(node)
        return self._effects[node]

    def _one_step(self, node: _Node) -> list[Factors]:
        reactions = self._reactions(node)
        ways = [({r.dimension: r.matrix}, r.onward) for r in reactions]
        if node.label in self.flight_state:
            # A label in flight cannot be blocked, so its pass counts whatever follows.
            ways = [
                (f, None if o == _Node(node.label, None) and node.counted else o) for f, o in ways
            ]
        products = self._continued(node, ways)
        return _merged(products, reactions[0].dimension) if reactions else []

    def _continued(self, node: _Node, ways: Iterable[tuple[Factors, Any]]) -> list[Factors]:
        products: list[Factors] = []
        for factors, onward in ways:
            products += compose(factors, self._effect(onward))
            if len(products) > MAX_TERMS:
                raise TooLarge(
                    f"label '{node.label}' can propagate in more than {MAX_TERMS:,} ways; "
                    "cut its queues lower with truncate",
                    needed=MAX_TERMS + 1,
                    available=MAX_TERMS,
                    unit="terms",
                ).at(synchronisation=node.label)
        return products

    def _reactions(self, node: _Node) -> list[Reaction]:
        receiver = self.graph.receivers[node.label]
        name = receiver.automaton.name
        window, dimension = self.space.windows[name], self.space.dimension[name]
        by_onward: dict[str | None, csr_array] = {}
        for rule in receiver.reactions:
            matrix = rule.parts[0].moves.matrix(window, self.laws.get(name), self.space.clamp)
            by_onward[rule.sends] = by_onward.get(rule.sends, 0) + matrix
        if receiver.stays:
            missing = 1 - receiver.weights.matrix(window, self.laws.get(name)).sum(axis=1)
            silent = csr_array(diags_array(np.where(missing > ROW_TOLERANCE, missing, 0.0)))
            by_onward[None] = by_onward.get(None, 0) + silent
        if node.counted is None:
            return [Reaction(dimension, m, o and _Node(o, None)) for o, m in by_onward.items()]
        reactions = [
            Reaction(dimension, matrix, _Node(onward, node.counted))
            for onward, matrix in by_onward.items()
            if onward is not None and self._matters(onward, node.counted)
        ]
        if node.label == node.counted:
            stay = csr_array(eye_array(window.size))
            reactions.append(Reaction(dimension, stay, _Node(node.label, None)))
        return reactions


def compose(first: Factors, products: Iterable[Factors]) -> list[Factors]:
    """`first`, followed by each of the products; those that are zero are left out."""
    composed = (
        {**then, **{d: matrix @ then[d] if d in then else matrix for d, matrix in first.items()}}
        for then in products
    )
    return [each for each in composed if all(matrix.count_nonzero() for matrix in each.values())]


def _merged(products: list[Factors], dimension: int) -> list[Factors]:
    """Add up the products that differ only in one dimension."""
    merged: dict[object, Factors] = {}
    for factors in products:
        others = sorted(d for d in factors if d != dimension)
        key = tuple((d, matrix_fingerprint(factors[d])) for d in others)
        if key in merged:
            factors = {**factors, dimension: factors[dimension] + merged[key][dimension]}
        merged[key] = factors
    return list(merged.values())
