"""A lower bound on the states of a model whose terms alone take long to build.

Its large automata are held at their first level. That only leaves moves out, so every state that
is still reached is one of the model's.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress

from descriptors.runtime.machine import available_memory
from descriptors.states.sizing import least_reachable
from sanpf.errors import SanpfError
from sanpf.model.model import Model

from .compile.space import Narrowed
from .compile.terms import ModelTerms
from .resets import resetting

_LARGE = 5000
"""States of one automaton. Each term that moves it then takes milliseconds to build."""


def least_when_narrowed(model: Model, ranks: int) -> int:
    """The bound, or 0 where there are no large automata, or no hope that it exceeds memory."""
    if not model.finite or resetting(model):
        return 0
    spaces = {each.name: each.states for each in model.automata}
    sizes = {name: space.size or 0 for name, space in spaces.items()}
    # Variables and numeric names are columns over all the states, and the former are unfolded.
    held = {
        name: Narrowed(0, 0)
        for name, space in spaces.items()
        if sizes[name] > _LARGE and space.low == 0 and not (space.variables or space.numeric_names)
    }
    start = model.start
    if not (held and isinstance(start, Mapping)) or any(k for n in held for k, _ in start[n]):
        return 0
    enough = available_memory() * ranks / 8
    if math.prod(size for name, size in sizes.items() if name not in held) <= enough:
        return 0
    with suppress(SanpfError):
        terms = ModelTerms(model, held, {}, clamp=False, declared=True)
        return least_reachable(terms.sizes, terms.terms, terms.start, enough)
    return 0
