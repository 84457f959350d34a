"""A model that stands still once a question is decided, so that nothing beyond is explored."""

from __future__ import annotations

import dataclasses

import numpy as np

from sanpf.model.automaton import Automaton
from sanpf.model.expressions import ZERO, Apply, Expression, Variable, apply, as_condition
from sanpf.model.model import Model
from sanpf.model.synchronisations import Active, Domino, Event, Part, Synchronisation
from sanpf.model.thresholds import threshold

_DRAWS = 512
"""Joint states from which a share is judged. It only chooses between two right methods."""
_LEVELS = 24
"""Levels past a goal's threshold, which the first cut of an infinite automaton has too."""


def stopped(model: Model, decided: Expression) -> Model:
    """The model with no timed move where a condition holds."""
    running = apply("and", *(~each for each in disjuncts(decided)))
    automata = {a.name: Automaton(a.name, a.F.where(running), a.states) for a in model.automata}

    def carried(part: Part) -> Part:
        return Part(automata[part.automaton.name], part.moves)

    def guarded(entry: Synchronisation) -> Synchronisation:
        first, *rest = map(carried, entry.parts)
        if isinstance(entry, Event):
            return Event(entry.name, entry.rate * running, dict([first, *rest]))
        if isinstance(entry, Domino):
            return Domino.chain(entry.name, (first.automaton, first.moves.where(running)), *rest)
        if isinstance(entry, Active):
            return Active(entry.label, first.automaton, first.moves.where(running))
        return entry.rebuilt(carried, lambda leaf: None)

    entries = map(guarded, model.synchronisations)
    found = Model(automata.values(), entries, model.initial, forbidden=model.forbidden)
    found.start_weights = model.start_weights
    found.ledger = dataclasses.replace(model.ledger, least_states=ZERO)
    return found


def undecided_share(model: Model, decided: Expression) -> float:
    """Roughly, the share of all joint states in which a condition fails."""
    depth = 0 if model.finite else threshold(decided, model.space, proved=False) + _LEVELS
    windows = {name: model.space(name).window(depth) for name in sorted(decided.reads)}
    random = np.random.default_rng(0)
    drawn = {name: random.integers(window.size, size=_DRAWS) for name, window in windows.items()}

    def read(variable: Variable) -> np.ndarray:
        return windows[variable.automaton].column(variable)[drawn[variable.automaton]]

    return float(np.mean(decided.evaluate(read) == 0))


def disjuncts(condition: Expression) -> list[Expression]:
    """Conditions of which at least one holds just where this one does."""
    found, stack = [], [as_condition(condition)]
    while stack:
        node = stack.pop()
        name, inner = (node.operator, node.operands[0]) if isinstance(node, Apply) else ("", ZERO)
        if name == "or":
            stack += map(as_condition, reversed(node.operands))
        elif name == "not" and isinstance(inner, Apply) and inner.operator == "not":
            stack.append(as_condition(inner.operands[0]))
        elif name == "not" and len(factors := inner.factors()) > 1:
            stack += [~factor for factor in reversed(factors)]
        else:
            found += _of_sum(node) or [node]
    return found


def _of_sum(test: Expression) -> list[Expression]:
    """Those of ``x + y + ... > 0``, if each term is a condition."""
    if not isinstance(test, Apply) or len(test.operands) != 2 or test.operands[1].reads:
        return []
    total, bound = test.operands
    is_any = (test.operator, bound.value) in (("gt", 0), ("ge", 1), ("ne", 0))
    is_sum = isinstance(total, Apply) and total.operator == "add"
    terms = total.operands if is_any and is_sum else ()
    return list(terms) if all(as_condition(each) is each for each in terms) else []
