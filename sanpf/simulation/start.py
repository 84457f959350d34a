"""The initial law as a layered graph, in which a walk chooses one automaton's state after another.

A condition is met by too few states to find one by trial, and by too many to list. But after some
automata, all that matters of them is the value so far of each sum, conjunction and so on that the
condition is made of. Those values are the nodes of a layer, and counting backwards gives chances
under which each state that meets the condition is equally likely.
"""

from __future__ import annotations

from collections import defaultdict
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sanpf.errors import ModelError, TooLarge
from sanpf.model.expressions import Apply, Expression, Variable, apply
from sanpf.model.expressions.operators import OPERATORS
from sanpf.model.model import Model
from sanpf.model.thresholds import threshold

from .circuit import codes_of, width_of
from .kernel import RECORDS

_MOST_CELLS = 30_000_000
"""Values in one layer of the graph, before equal nodes are merged. They take 240 MB."""


class _Branching(NamedTuple):
    """Arcs from nodes of one layer, in their order, to those of the next."""

    source: Any
    code: Any
    target: Any
    weight: Any


def start_choices(model: Model) -> Any:
    """The `choices` of the kernel's tables."""
    if isinstance(model.start, Expression):
        layers = _layers_of(model, model.start)
    else:
        layers = []
        for automaton in model.automata:
            chances, width = model.start[automaton.name], width_of(automaton.states)
            codes = np.array([level * width + phase for level, phase in chances])
            layers.append(_Branching(0 * codes, codes, 0 * codes, np.array([*chances.values()])))
    blocks, size = [], 0
    ways: Any = np.ones(1)
    firsts, lasts = np.zeros((2, 1), int)
    for number, layer in reversed(list(enumerate(layers))):
        weight = layer.weight * ways[layer.target]
        count = layers[number - 1].target.max() + 1 if number else 1
        source, code, target, weight = (column[weight > 0] for column in (*layer[:3], weight))
        ways = np.bincount(source, weight, count)
        chance, block = weight / ways[source], np.zeros(len(source), RECORDS["choices"])
        starts, below = np.searchsorted(source, np.arange(count + 1)), np.cumsum(chance) - chance
        block["automaton"], block["code"] = number, code
        block["below"] = below - below[starts[source]]
        block["first"], block["last"] = firsts[target], lasts[target]
        firsts, lasts, ways = size + starts[:-1], size + starts[1:], ways / ways.max()
        blocks.append(block)
        size += len(block)
    blocks.append(np.array([(0, firsts[0], lasts[0], 0, 0.0)], RECORDS["choices"]))
    return np.concatenate(blocks, dtype=RECORDS["choices"])


def _layers_of(model: Model, condition: Expression) -> list[_Branching]:
    place = {automaton.name: k for k, automaton in enumerate(model.automata)}
    shares: dict[str, list[tuple[str, str, Expression]]] = defaultdict(list)
    tests: dict[int, list[Expression]] = defaultdict(list)
    for factor in condition.factors():
        tests[max(map(place.__getitem__, factor.reads), default=0)].append(_outer(factor, shares))
    reach = 0 if model.finite else threshold(condition, model.space) + 1
    layers, count, open_ = [], 1, dict[str, Any]()
    for number, automaton in enumerate(model.automata):
        window, own = automaton.states.window(reach), shares[automaton.name]
        if count * window.size * (len(open_) + len(own)) > _MOST_CELLS:
            raise TooLarge("the initial condition is too tangled to draw from; give one state")
        source, state = np.divmod(np.arange(count * window.size), window.size)
        open_ = {name: column[source] for name, column in open_.items()}
        for name, operator, share in own:
            columns = [*([open_[name]] if name in open_ else []), window.evaluate(share)[state]]
            open_[name] = reduce(OPERATORS[operator].function, columns) * 1.0
        kept = np.ones(len(source), bool)
        for test in tests[number]:
            known = {each.field: open_.pop(each.field) for each in test.variables}
            kept &= test.evaluate(lambda each, known=known: known[each.field]) != 0  # type: ignore[misc]
        if not kept.any():
            raise ModelError("no state meets the initial condition")
        table = np.column_stack([np.zeros(len(kept)), *open_.values()])[kept]
        distinct, target = np.unique(table, axis=0, return_inverse=True)
        open_, count = dict(zip(open_, distinct.T[1:], strict=True)), len(distinct)
        if not automaton.states.finite and (np.abs(window.level[state[kept]]) == reach).any():
            raise ModelError(
                f"the initial condition does not bound '{automaton.name}' by itself; give a state"
            ).at(automaton=automaton.name)
        codes = codes_of(window)[state[kept]]
        layers.append(_Branching(source[kept], codes, target.ravel(), np.ones(len(codes))))
    return layers


def _outer(factor: Expression, shares: dict[str, list[tuple[str, str, Expression]]]) -> Expression:
    """The factor as a function of totals. Each automaton's shares of those go to `shares`."""

    def total(operator: str, parts: list[Expression]) -> Variable:
        first = min(parts[0].reads)
        name = f"{len(shares[first])} of {first}"
        for part in parts:
            shares[min(part.reads)].append((name, operator, part))
        return Variable("@total", name)

    def visit(node: Expression, operands: list[Expression]) -> Expression:
        if len(node.reads) < 2:
            return node
        is_local = [len(each.reads) == 1 for each in node.operands]
        pairs = list(zip(operands, is_local, strict=True))
        if isinstance(node, Apply) and OPERATORS[node.operator].associative and any(is_local):
            joined = total(node.operator, [each for each, local in pairs if local])
            return apply(node.operator, joined, *(each for each, local in pairs if not local))
        return node._rebuild([total("add", [each]) if local else each for each, local in pairs])

    return total("add", [factor]) if len(factor.reads) == 1 else factor.fold(visit)
