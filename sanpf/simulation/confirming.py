"""An exact law, held against a simulation of its model.

Thousands of measures are compared, so some would miss a 95% interval by chance. The intervals are
widened until all hold together, and a measure that still misses must do so in a second run.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from sanpf.errors import NotConverged, TooLarge
from sanpf.model.expressions import Expression, Variable, apply
from sanpf.model.model import Model
from sanpf.model.queries import LongRun, Reward, throughput
from sanpf.results.solution import Solution

from .law import SimulatedLongRun
from .runs import Effort
from .statistics import quantile

T = TypeVar("T")

FALSE_ALARM = 1e-3
"""The chance that a right law misses in one run. To be refuted, it must miss in two."""
_EVENTS = 50_000_000
"""Events that a confirmation aims at, unless `tol` is met sooner. They take some seconds."""
_MOST_OF_A_KIND = 200
"""Throughputs, and pairs of automata. Each is a question to the exact law, of a millisecond."""
_EXACT = 1e-8
"""Relative. The exact law's own error."""


class Confirmation(NamedTuple):
    """How a simulation bears out a law.

    Attributes
    ----------
    measures
        How many were compared.
    allowed
        The median of the differences allowed, each relative to its measure.
    worst, exact, simulated, share
        The measure that used the largest `share` of what it was allowed, and its two values.
    """

    route: str
    seed: int
    events: int
    measures: int
    allowed: float
    worst: str
    exact: float
    simulated: float
    share: float

    @property
    def passed(self) -> bool:
        """Whether chance explains every difference."""
        return self.share <= 1


def confirm(exact: Solution, model: Model, effort: Effort) -> Confirmation:
    """Compare means, throughputs, and the chance that two partners are both away from level 0."""
    asked, values = dict(_measures(model)), {}
    for name, reward in asked.items():
        with suppress(TooLarge, NotConverged):
            values[name] = exact.reward(reward)
    if not values:
        raise NotConverged("the exact law gives no measure to compare")
    queries, truth = [LongRun(asked[name]) for name in values], np.array([*values.values()])

    def compared(effort: Effort) -> tuple[int, np.ndarray, np.ndarray]:
        law = SimulatedLongRun(model, effort, queries)
        found, errors = law._roughly(queries, _EVENTS).T
        count = law._experiment.count
        widening = quantile(count, FALSE_ALARM / len(queries)) / quantile(count)
        return law.events, found, widening * errors + _EXACT * np.abs(truth) + math.ulp(0)

    events, found, allowed = compared(effort)
    shares = np.abs(found - truth) / allowed
    if shares.max() > 1:
        more, again, room = compared(replace(effort, seed=effort.seed + 1))
        events, shares = events + more, np.minimum(shares, np.abs(again - truth) / room)
    worst, sizes = int(np.argmax(shares)), np.abs(truth)
    typical = float(np.median(allowed[sizes > 0] / sizes[sizes > 0])) if sizes.any() else 0.0
    numbers = map(float, (truth[worst], found[worst], shares[worst]))
    head = exact.method, effort.seed, events, len(values), typical, [*values][worst]
    return Confirmation(*head, *numbers)


def _measures(model: Model) -> Iterator[tuple[str, Reward]]:
    levels: dict[str, Expression] = {a.name: a.state for a in model.automata}
    yield from ((f"mean({name})", Reward(level)) for name, level in levels.items())
    yield "the sum of all means", Reward(apply("add", *levels.values()))
    yield from ((f"throughput({name})", throughput(name).reward) for name in _some(model.actions))
    groups = [[part.automaton.name for part in entry.parts] for entry in model.synchronisations]
    for label in model.labels.values():
        groups += ([e.automaton.name, label.receiver.name] for e in label.senders + label.emitters)
    pairs = dict.fromkeys(pair for group in groups for pair in itertools.pairwise(group))
    for pair in _some([pair for pair in pairs if pair[0] != pair[1]]):
        both = apply("and", *(Variable(name, "@level") != 0 for name in pair))
        yield f"P({pair[0]} and {pair[1]} are not at level 0)", Reward(both)


def _some(items: Sequence[T]) -> Sequence[T]:
    return items[:: len(items) // _MOST_OF_A_KIND + 1]
