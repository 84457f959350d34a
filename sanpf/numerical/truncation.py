"""Cuts of infinite automata: those that a user gives, and those to start from."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from typing import Any

from sanpf.errors import ModelError
from sanpf.model.enclosures import Side
from sanpf.model.expressions import OWN, Expression, owned_by
from sanpf.model.model import Model
from sanpf.model.thresholds import threshold, turning_levels

from .compile.space import Cuts

_STATES_AT_FIRST = 20_000
"""States. State reduction solves this many exactly, with no compiler."""
_LEAST_LEVELS = 6
"""Levels. A decay cannot be read from fewer."""
_MOST_LEVELS_AT_FIRST = 24
"""Levels. Enough for a light load, and to read the decay of a heavy one."""


def sides(model: Model) -> Iterator[Side]:
    """The unbounded ends of the automata."""
    for automaton in model.automata:
        if automaton.states.high is None:
            yield automaton.name, 1
        if automaton.states.low is None:
            yield automaton.name, -1


def depth(cuts: Cuts, side: Side) -> int:
    """How far from level 0 a side is cut."""
    return abs(cuts[side[0]][side[1] > 0])


def with_depths(cuts: Cuts, depths: Mapping[Side, int]) -> dict[str, tuple[int, int]]:
    """The cuts, with some sides moved."""
    moved = dict(cuts)
    for (name, sign), level in depths.items():
        low, high = moved.get(name, (0, 0))
        moved[name] = (low, level) if sign > 0 else (-level, high)
    return moved


def given_cuts(model: Model, truncate: Any) -> Cuts:
    """Read the `truncate` argument: a level, or one (or a pair of levels) by automaton name."""
    for name in truncate if isinstance(truncate, Mapping) else ():
        model.automaton(name)
    depths = {}
    for name, sign in sides(model):
        level = truncate.get(name) if isinstance(truncate, Mapping) else truncate
        if isinstance(level, tuple) and len(level) == 2:
            level = abs(level[sign > 0])
        if not isinstance(level, numbers.Integral) or int(level) < 1:
            raise ModelError(
                f"automaton '{name}' is infinite and truncate gives it {level!r}; "
                "give the highest level to keep, a whole number from 1 up"
            ).at(automaton=name)
        if int(level) < start_level(model, name):
            raise ModelError(f"automaton '{name}' starts beyond level {level}, where it is cut").at(
                automaton=name
            )
        depths[name, sign] = int(level)
    return with_depths({}, depths)


def first_cuts(model: Model) -> Cuts:
    """Cuts that are cheap, and past every level that the model singles out."""
    ends, named = list(sides(model)), singled_out(model)
    spare = _STATES_AT_FIRST ** (1 / max(len(ends), 1))
    spare = min(max(spare, _LEAST_LEVELS), _MOST_LEVELS_AT_FIRST)
    return with_depths({}, {side: named[side[0]] + int(spare) for side in ends})


def singled_out(model: Model) -> dict[str, int]:
    """For each infinite automaton, a level past which no move or start treats any specially."""
    named = {name: start_level(model, name) for name, _ in sides(model)}
    for automaton, moves in model.parts():
        if automaton.name in named:
            steps = (pattern.reach(automaton.states) for _, pattern in moves.terms)
            named[automaton.name] = max(named[automaton.name], *steps, 0)
    for name, expression in rates_reading(model):
        named[name] = max(named[name], threshold(expression, model.space))
    return named


def rates_reading(model: Model) -> Iterator[tuple[str, Expression]]:
    """Each infinite automaton's name, with each rate or weight that reads its state."""
    infinite = {name for name, _ in sides(model)}
    rates = [(OWN, event.rate) for event in model.events]
    rates += [(part.automaton.name, rate) for part in model.parts() for rate, _ in part.moves.terms]
    for own, rate in rates:
        if names := {own if read == OWN else read for read in rate.reads} & infinite:
            rate = owned_by(rate, own)
            yield from ((name, rate) for name in names)


def turns(model: Model, side: Side) -> list[float]:
    """How far from level 0 some rate has a hump or a dip."""
    rates = (rate for name, rate in rates_reading(model) if name == side[0])
    return sorted({level for rate in rates for level in turning_levels(rate, model.space, side)})


def start_level(model: Model, name: str) -> int:
    """How far from level 0 an automaton may start."""
    if isinstance(model.start, Expression):
        own = (factor for factor in model.start.factors() if name in factor.reads)
        return max((threshold(each, model.space) for each in own), default=0)
    return max(abs(level) for level, _ in model.start[name])
