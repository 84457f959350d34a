"""Whether the states that ``reachability`` lists are closed under the moves."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from sanpf.errors import ForbiddenState, ModelError, TooLarge
from sanpf.model.expressions import ZERO, Expression, Lookup, Variable, apply
from sanpf.model.model import Model
from sanpf.model.synchronisations import Event, Part

Explore: TypeAlias = Callable[[Model], object]
"""Finds a model's reachable states, and raises `ForbiddenState` if one of them is forbidden."""

_OUTSIDE = "it fails"
_MOST_TRIED = 2000
"""Combinations of moves. They only look for an example to show, so the search is short."""


def find_leak(model: Model, claim: Expression, explore: Explore) -> str | None:
    """Words for a move that leaves the claimed set, or None if there is none."""

    def first_met(forbidden: dict[str, Expression]) -> str | None:
        try:
            explore(Model(model.automata, model.events, claim, forbidden=forbidden))
        except ForbiddenState as error:
            return str(error)
        except (ModelError, TooLarge):
            pass  # any other fault is raised again when the model is solved
        return None

    outside = first_met({_OUTSIDE: ~claim})
    if outside is None:
        return None
    exits = {
        f"event '{event.name}' leaves it": apply("or", ZERO, *_exits(event, claim))
        for event in model.events
    }
    return first_met(exits) or outside


def _exits(event: Event, claim: Expression) -> Iterator[Expression]:
    """Conditions under which the event leads from inside the set to outside it."""
    if not any(part.automaton.name in claim.reads for part in event.parts):
        return
    choices = itertools.product(*(list(_single_moves(part)) for part in event.parts))
    for choice in itertools.islice(choices, _MOST_TRIED):
        targets = {p.automaton.name: to for p, (_, to) in zip(event.parts, choice, strict=True)}
        outside = ~_moved(claim, targets)
        yield apply("and", claim, event.rate, *(enabled for enabled, _ in choice), outside)


def _moved(claim: Expression, targets: dict[str, Expression]) -> Expression:
    return claim.substitute(
        lambda leaf: targets.get(leaf.automaton) if isinstance(leaf, Variable) else None
    )


def _single_moves(part: Part) -> Iterator[tuple[Expression, Expression]]:
    """The moves, in sets with one target a state: where each set is enabled, and its target."""
    window, level = part.automaton.states.window(), Variable(part.automaton.name, "@level")
    for weight, pattern in part.moves.terms:
        left = pattern.entries(window)
        while len(left.source):
            sources, first = np.unique(left.source, return_index=True)
            targets = np.full(window.size, -1)
            targets[sources] = left.level[first]
            yield weight & Lookup(targets >= 0, level), Lookup(targets, level)
            left = left.select(~np.isin(np.arange(len(left.source)), first))
