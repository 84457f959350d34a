"""The closed classes of a chain, from its graph alone.

What a state leads to is a closed class if all of it leads back. If not, the search starts again
from a random state that does not lead back, which on average halves what is left.
"""

from __future__ import annotations

import math

import numpy as np

from descriptors.blocks.matrix import Layout
from descriptors.states.stateset import Patterned

from .spreading import spread


def closed_classes(
    layout: Layout,
    ignored: Patterned | None = None,
    most: float = math.inf,
    root: Patterned | None = None,
) -> tuple[Patterned, list[Patterned]]:
    """The states with no move out, and up to `most` larger closed classes.

    Whatever leads to an `ignored` state is left out. `root` is a state known to lead to all.
    """
    states, backward = layout.states, layout.transposed()
    if (
        root is not None
        and states.size > 1
        and (whole := spread(backward, root)).count() == states.size
    ):
        return ~whole, [whole]
    random = np.random.default_rng(0)
    sinks = ~layout.movable()
    settled = sinks if ignored is None else ignored | sinks
    open_states = ~spread(backward, settled) if settled.count() else ~settled
    classes: list[Patterned] = []
    candidates = open_states
    while candidates.count() and len(classes) < most:
        pivot = states.single(*candidates.pick(random))
        ahead, behind = spread(layout, pivot), spread(backward, pivot)
        open_states &= ~behind
        candidates = ahead & ~behind
        if not candidates.count():
            classes.append(ahead)
            candidates = open_states
    return sinks if ignored is None else sinks & ~ignored, classes
