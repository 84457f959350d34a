"""Whether cuts that are known or forecast to be needed leave a chain that fits in memory."""

from __future__ import annotations

import math
from contextlib import suppress

from descriptors.runtime.communicator import as_communicator
from descriptors.runtime.machine import format_bytes
from descriptors.states.sizing import SearchTooLarge, least_reachable
from sanpf.errors import SanpfError
from sanpf.model.model import Model
from sanpf.numerical.compile.space import Cuts, windows_of
from sanpf.numerical.compile.terms import ModelTerms
from sanpf.numerical.resets import resetting
from sanpf.numerical.truncation import depth, sides

from .cutchain import Recipe

_LARGE = 1_000_000
"""Joint states. A chain with fewer is solved in a second or two, and is its own pilot."""
_PILOT_SHARE = 1 / 16
"""Of the states at the present cuts. The pilots then add little to a solve that succeeds."""
_LARGEST_PILOT = 1_000_000
"""Joint states. More take longer than a refusal should."""
_BYTES_PER_STATE = 20
"""Bytes. Half of the five vectors that the leanest solve needs."""
_MOST_NAMED = 8
"""Cuts. More would bury the figure."""


def joint_states(model: Model, cuts: Cuts) -> int:
    """The states within some cuts, reachable or not."""
    return math.prod(window.size for window in windows_of(model, cuts).values())


def pilot_states(recipe: Recipe, cuts: Cuts) -> float:
    """The most joint states of a pilot, or smaller cut, that is worth solving before these cuts.

    It is 0 if not even one vector fits, since the search for states then decides as quickly.
    """
    model, states = recipe.model, joint_states(recipe.model, cuts)
    if states < _LARGE or model.closed_levels() or resetting(model) or 8 * states > recipe.memory():
        return 0
    return min(_PILOT_SHARE * states, _LARGEST_PILOT)


def surely_fit(recipe: Recipe, cuts: Cuts) -> bool:
    """Whether even the joint states are too few for a refusal."""
    return _BYTES_PER_STATE * joint_states(recipe.model, cuts) <= recipe.memory()


def require_room(recipe: Recipe, cuts: Cuts, why: str) -> None:
    """Raise if too many states are reached within the cuts, with no loss at them."""
    memory, states = recipe.memory(), 0
    with suppress(SanpfError):
        terms = ModelTerms(recipe.model, cuts, {}, clamp=False, declared=True)
        states = least_reachable(terms.sizes, terms.terms, terms.start, memory / _BYTES_PER_STATE)
    states = min(as_communicator(recipe.comm).gather(states))
    if (needed := _BYTES_PER_STATE * states) > memory:
        shown = [f"'{side[0]}' at {side[1] * depth(cuts, side):,}" for side in sides(recipe.model)]
        shown[_MOST_NAMED:] = ["and so on"] * (len(shown) > _MOST_NAMED)
        raise SearchTooLarge(
            f"{why} at these levels or beyond: {', '.join(shown)}; their {states:.2g} or more "
            f"states would need over {format_bytes(needed)}, but {format_bytes(memory)} is "
            "available",
            needed=needed,
            available=memory,
            unit="bytes",
        )
