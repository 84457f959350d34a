"""Who is active in an Event, which does not say.

An automaton can be passive if its weights sum alike in all the states where it can move: that sum
goes into the rate, and chances remain. RCAT wants the active moves to enter every state and the
passive ones to leave every state, so the assignments that come nearest to that are tried first.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sanpf.errors import NoProductForm
from sanpf.model.checks import probe
from sanpf.model.expressions import ONE, OWN, Expression, apply, owned_by
from sanpf.model.lowering import Roles
from sanpf.model.model import Model
from sanpf.model.moves import Moves, Scaled
from sanpf.model.patterns import Shift
from sanpf.model.states import NATURALS
from sanpf.model.synchronisations import Event, Part
from sanpf.productform.terms.cooperation import NOTHING_MISSING

_MOST_ASSIGNMENTS = 8
"""Assignments of roles. Each costs a whole attempt, so only three open events are mixed."""


class _Side(NamedTuple):
    """What decides the role of one part. Shares are of the automaton's states."""

    part: Part
    entered: float
    enabled: float
    weight: float
    even: bool
    invisible: bool
    level_change: float


def _check_events(model: Model) -> None:
    """Refuse a model with an event that no theorem covers."""
    for event in model.events:
        if len(event.parts) > 2:
            raise NoProductForm(
                f"event '{event.name}' is a rendez-vous of {len(event.parts)} automata, and the "
                "product-form theorems cover two; a Domino or a chain of labels may be longer"
            ).at(synchronisation=event.name)


def role_assignments(model: Model, *, loose: bool = False) -> Iterator[Roles]:
    """Yield ways to give roles in all events, the likeliest first.

    With `loose`, for approximations, the one assignment need not meet any condition.
    """
    if not loose:
        _check_events(model)
    options = {event.name: _options(event, loose) for event in model.events}
    yield {name: choices[0] for name, choices in options.items()}
    open_ = [name for name, choices in options.items() if len(choices) > 1]
    if loose or not open_:
        return
    yield {name: choices[-1] for name, choices in options.items()}
    if 2 ** len(open_) <= _MOST_ASSIGNMENTS:
        mixed = list(itertools.product(*options.values()))[1:-1]
        yield from (dict(zip(options, choice, strict=True)) for choice in mixed)


def _options(event: Event, loose: bool) -> list[list[Part]]:
    if len(event.parts) == 1:
        automaton, moves = event.parts[0]
        return [[Part(automaton, moves * event.rate)]]
    shared = event.rate.factors()
    sides = []
    for automaton, moves in event.parts:
        own = [factor for factor in shared if factor.reads == {automaton.name}]
        shared = [factor for factor in shared if factor.reads != {automaton.name}]
        sides.append(_measure(Part(automaton, moves * apply("mul", *own))))
    ranked: list[tuple[tuple[float, int, float], list[Part]]] = []
    for active in sides:
        passive = [side for side in sides if side is not active]
        factors = list(shared)
        if not loose and not passive[0].even and _is_counter(passive[0].part):
            # Its coefficient may be a speed of the other queue, which then reads this one.
            automaton, ((coefficient, pattern),) = passive[0].part[0], passive[0].part[1].terms
            factors.append(owned_by(coefficient, automaton.name))
            passive = [_measure(Part(automaton, Moves((Scaled(ONE, pattern),))))]
        if all(side.weight >= 0 and (loose or _suits(active, side)) for side in passive):
            fit = active.entered + sum(s.enabled + s.even + s.invisible for s in passive)
            rank = (-round(fit, 1), len(factors), active.level_change)
            ranked.append((rank, _assigned(active, passive, factors)))
    if not ranked:
        raise NoProductForm(
            f"event '{event.name}': neither '{sides[0].part.automaton.name}' nor "
            f"'{sides[1].part.automaton.name}' can be active, which takes moves that enter most "
            "of its states, and a partner that follows with one weight in most of its own"
        ).at(synchronisation=event.name, automaton=sides[0].part.automaton.name)
    return [parts for _, parts in sorted(ranked, key=lambda entry: entry[0])]


def _is_counter(part: Part) -> bool:
    return part.automaton.states is NATURALS and [p for _, p in part.moves.terms] == [Shift(1)]


def _suits(active: _Side, passive: _Side) -> bool:
    return passive.even and (passive.invisible or min(active.entered, passive.enabled) >= 0.5)


def _assigned(active: _Side, passive: list[_Side], shared: list[Expression]) -> list[Part]:
    rate = apply("mul", *shared, *(side.weight for side in passive))
    chances = [Part(side.part.automaton, side.part.moves / (side.weight or 1)) for side in passive]
    return [Part(active.part.automaton, active.part.moves * rate), *chances]


def _measure(part: Part) -> _Side:
    automaton, moves = part
    if moves.reads - {OWN, automaton.name}:  # it can only be active
        return _Side(part, 1.0, 0.0, -1.0, False, False, 0.0)
    window = probe(moves, automaton.states)
    found = moves.entries(window, np.ones(window.size))
    sums = np.bincount(found.source, found.weight, window.size)
    inside = found.select((window.low <= found.level) & (found.level <= window.high))
    targets = window.index(inside.level, inside.phase)
    valid = bool(((found.weight > 0) & (found.weight < np.inf)).all())
    weight = float(sums.max()) if valid else -1.0
    return _Side(
        part,
        entered=np.count_nonzero(np.bincount(targets)) / window.size,
        enabled=np.count_nonzero(sums) / window.size,
        weight=weight,
        even=bool((sums[sums != 0] >= weight * (1 - NOTHING_MISSING)).all()),
        invisible=bool((targets == inside.source).all()),
        level_change=float(np.sign(found.level - window.level[found.source]).sum() / window.size),
    )
