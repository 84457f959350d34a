"""From which level the moves of an infinite automaton repeat, proved from the model."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

from sanpf.model.expressions import Expression
from sanpf.model.model import Model
from sanpf.model.patterns import Jump, Reset, Shift
from sanpf.model.thresholds import SETTLING_MARGIN, first_level, is_steady, modulus, threshold
from sanpf.numerical.compile.propagation import LabelGraph
from sanpf.numerical.truncation import Side, rates_reading, start_level

_LONGEST_PERIOD = 4000
"""Levels. A period multiplies the phases, and no more phases than this are solved exactly."""


class Stride(NamedTuple):
    """How the patterns move an infinite automaton.

    Attributes
    ----------
    step
        The most levels that one firing shifts it by, going once round any cycle of labels.
    first
        The first level from which no firing meets the end, the start or a level that a pattern
        names, and from which a jump goes further than any shift.
    is_bounded
        False if a cycle of labels or a reset can shift it by any number of levels.
    """

    step: int
    first: int
    is_bounded: bool


def stride(model: Model, name: str) -> Stride:
    """Read an automaton's `Stride` from the model."""
    space, graph = model.automaton(name).states, LabelGraph(model)
    own = [p for part in model.parts() if part.automaton.name == name for _, p in part.moves.terms]
    step = longest = max([1, *(abs(p.step) for p in own if isinstance(p, Shift))])
    heard = {label for label, each in graph.labels.items() if each.receiver.name == name}
    for label, each in graph.labels.items():  # a chain of labels may come by several times
        if heard and each.senders:
            sends = any(sender.automaton.name == name for sender in each.senders)
            step = max(step, longest * (sends + len(heard & graph.reached(label))))
    named = max(
        [start_level(model, name), *(p.reach(space) for p in own if not isinstance(p, Shift))]
    )
    jumps = any(isinstance(pattern, Jump) for pattern in own)
    endless = not heard.isdisjoint(graph.cycle) or any(isinstance(p, Reset) for p in own)
    return Stride(step, named + 1 + step * (1 + jumps), not endless)


def period(model: Model, name: str) -> int:
    """The least common multiple of the m in each ``level % m`` of the rates."""
    nodes = (node for rate in _rates(model, [name]) for node in rate.nodes())
    found = math.lcm(*(modulus(node, name) for node in nodes))
    return found if found <= _LONGEST_PERIOD else 1


def settling_level(model: Model, sides: Collection[Side]) -> int | None:
    """The level from which no rate changes, but for its `period`, with all these sides past it.

    The other automata may be in any state. None if there is no proof of such a level.
    """
    rates = _rates(model, [name for name, _ in sides])
    periods = {name: period(model, name) for name, _ in sides}

    def settles(level: int) -> bool:
        return all(is_steady(rate, model.space, sides, level, periods) for rate in rates)

    last = max((threshold(rate, model.space, proved=False) for rate in rates), default=0)
    return first_level(settles, 4 * last + SETTLING_MARGIN)


def _rates(model: Model, names: Collection[str]) -> list[Expression]:
    """Each distinct rate, weight or forbidden condition that reads these automata."""
    rates = [rate for name, rate in rates_reading(model) if name in names]
    rates += [each for each in model.forbidden.values() if not each.reads.isdisjoint(names)]
    return list({rate.digest: rate for rate in rates}.values())
