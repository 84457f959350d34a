"""Automata that only count what others have taken: free circuits, memory, or forks.

Such a *pool* has no moves of its own, and each event shifts it by a fixed number. If each event has
one other automaton, the event is that automaton's own move, under a guard on the pools.
"""

from __future__ import annotations

from collections import Counter, defaultdict

import numpy as np

from sanpf.model.expressions import Expression, Lookup, Variable, apply
from sanpf.model.lowering import Roles
from sanpf.model.model import Model
from sanpf.model.moves import Moves, Scaled
from sanpf.model.synchronisations import Event, Part
from sanpf.productform.terms.cooperation import Pools
from sanpf.productform.terms.shapes import split


def pool_roles(model: Model) -> tuple[Roles, Pools] | None:
    """Each event as one automaton's move, and the pools; None if the model is not like that.

    It is also None if single tokens pass between two automata, which is a closed network.
    """
    uses = Counter(part.automaton.name for event in model.events for part in event.parts)
    busy = {a.name for a in model.automata if a.F.terms or not a.states.finite}
    busy |= {
        p.automaton.name
        for s in model.synchronisations
        if not isinstance(s, Event)
        for p in s.parts
    }
    roles, pools = {}, defaultdict[str, dict[str, int]](dict)
    for event in model.events:
        # A pool serves many, so it takes part in more events than they do.
        owner, *others = sorted(
            event.parts,
            key=lambda part: (part.automaton.name not in busy, uses[part.automaton.name]),
        )
        guards = []
        for part in others:
            if part.automaton.name in busy or (found := _as_shift(part)) is None:
                return None
            pools[part.automaton.name][event.name] = found[0]
            guards.append(found[1])
        roles[event.name] = [Part(owner.automaton, owner.moves * apply("mul", event.rate, *guards))]
    if any(parts[0].automaton.name in pools for parts in roles.values()):
        return None
    steps = {abs(step) for own in pools.values() for step in own.values()}
    if not any(steps) or (steps <= {0, 1} and all(len(event.parts) <= 2 for event in model.events)):
        return None
    return roles, dict(pools)


def _as_shift(part: Part) -> tuple[int, Expression] | None:
    """The one step by which some moves change an automaton's level, and their weight."""
    automaton, moves = part
    if moves.resets or automaton.states.phases or automaton.states.low != 0:
        return None
    window, steps, weights = automaton.states.window(), set[int](), list[Expression]()
    for coefficient, pattern in moves.terms:
        scale, own, foreign = split(coefficient, automaton.name)
        source, level, _, weight = Moves((Scaled(own, pattern),)).entries(window)
        steps.update((level - source).tolist())
        table = Lookup(np.bincount(source, weight, window.size), Variable(automaton.name, "@level"))
        weights.append(scale * table * (1 if foreign is None else foreign))
    return (sum(steps), apply("add", *weights)) if len(steps) <= 1 else None
