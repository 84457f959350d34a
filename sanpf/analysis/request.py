"""What engines and reductions are given, and what they give back."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from descriptors import Settings
from descriptors.arrays import Vector
from sanpf.model.model import Model
from sanpf.model.queries import Elementary, Next, OverStates, conditions_of, rebuilt, reward_of
from sanpf.numerical.compile.compiled import Compiled
from sanpf.numerical.truncation import given_cuts
from sanpf.results.trace import Trace

from .options import Truncate

_USUAL_LEVELS = 50
"""Levels of an infinite automaton that a cut is taken to keep, before any is made."""


@dataclass(frozen=True)
class Request:
    """A model, with the options of `solve` after their checks.

    Attributes
    ----------
    shared
        What analyses of one model at nearby parameters keep for each other.
    reached
        Roughly, the share of the joint states that is reached; 0 if it is too small to tell.
    """

    network: Model
    settings: Settings
    trace: Trace = field(default_factory=Trace)
    truncate: Truncate = None
    approximate: bool = False
    comm: Any = None
    seed: int | None = None
    time_limit: float | None = None
    executor: Any = None
    shared: dict[Hashable, Any] = field(default_factory=dict)
    reached: float = 1.0

    @property
    def is_cut(self) -> bool:
        """Whether `truncate` cuts some automaton."""
        return self.truncate is not None and not self.network.finite

    def on(self, model: Model, **changes: Any) -> Request:
        """The same request of a reduced model, which has no other infinite automata."""
        cuts = given_cuts(self.network, self.truncate) if self.is_cut else {}
        own = {name: cut for name, cut in cuts.items() if name in model.automata_by_name}
        return replace(self, network=model, truncate=own or None, **changes)

    def joint_states(self, model: Model | None = None) -> float:
        """A bound on the states of its chain, or of that of a reduced model."""
        model, closed = model or self.network, self.network.closed_levels()
        cuts = given_cuts(self.network, self.truncate) if self.is_cut else {}

        def size(name: str) -> int:
            space, cut = model.space(name), cuts.get(name, closed.get(name, _USUAL_LEVELS))
            levels = cut[1] - cut[0] + 1 if isinstance(cut, tuple) else cut + 1
            return space.size or levels * max(len(space.phases), 1)

        log = sum(math.log(size(name)) for name in model.automata_by_name)
        return round(math.exp(log)) if log < 700 else math.inf


class Curve(NamedTuple):
    """A query's values at some times.

    Attributes
    ----------
    errors
        Absolute, if the engine estimates.
    chain, states
        The chain that gave them, if one did; and what counts the states that it stands for.
    """

    values: Vector
    errors: Vector | None = None
    chain: Compiled | None = None
    states: Callable[[], int | None] | None = None


def bound(model: Model, query: Elementary) -> Elementary:
    """An elementary query with the model's values of the parameters, and its names of actions."""
    if isinstance(query, OverStates | Next):
        return query
    conditions = [model.expression(each) for each in conditions_of(query)]
    found: Elementary = rebuilt(query, conditions, model.reward(reward_of(query)))
    return found
