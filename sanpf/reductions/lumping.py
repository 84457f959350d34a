"""A model with its interchangeable automata counted, and questions carried over to it.

The start and the moves treat the copies alike, so at all times every arrangement of given counts
is equally likely. A mean that names a few copies is therefore the mean of an average over the
ways to pick them.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy

from sanpf.model.automaton import Automaton
from sanpf.model.expressions import ONE, Expression, Lookup, Variable, apply, as_condition
from sanpf.model.expressions.linear import addends
from sanpf.model.model import Model
from sanpf.model.queries import Reward
from sanpf.model.synchronisations import Event

from .copies import Copies, at_most
from .counting import Asymmetric, Counting, split_constant
from .events import choices, events_of
from .fusion import Fusion, given_starts, local_start
from .rendezvous import Irreducible, Rendezvous, as_rendezvous
from .symmetry import Orbit, candidates, find_symmetry, prove_symmetry
from .units import units

_MOST_ARRANGEMENTS = 4096
"""Partial states of the copies that one term of a question names. Beyond, a solve is quicker."""
_SMALLEST_LOG = -600.0
"""Natural logarithm of an arrangement's chance. Rarer ones would underflow as a start's weights."""
_MOST_TRIED = 5_000_000
"""Counts among which a start is looked for: 40 MB for each local state."""


Picks = tuple[tuple[Copies, int], ...]
"""For each of some distinct copies, its group and its local state."""


def lump(model: Model, respected: Sequence[Expression] = ()) -> Lumping | None:
    """Count the interchangeable automata, if there are any that are worth it.

    The `respected` expressions must be functions of the lumped state, so the copies that they
    single out are kept apart. A copy may consist of several automata.
    """
    if not candidates(model):
        return None
    return smallest_lumping(model, respected, units) if respected else _fully_lumped(model)


@lru_cache(maxsize=1)
def _fully_lumped(model: Model) -> Lumping | None:
    """The choice of route, the solve and the measures over time all ask for the same one."""
    return smallest_lumping(model, (), units)


def smallest_lumping(
    model: Model,
    respected: Sequence[Expression],
    guess_units: Callable[[Model, Sequence[Rendezvous]], list[list[str]]],
) -> Lumping | None:
    """The smaller of the lumpings of single automata, and of units of several."""
    try:
        moves = as_rendezvous(model)
    except Irreducible:
        return None
    found, partners = [], guess_units(model, moves)
    for sets in ([], partners) if partners else ([],):
        with suppress(Irreducible, Asymmetric, RecursionError):
            fusion = Fusion(model, moves, sets)
            carried = list(map(fusion.carried, respected))
            counting, orbits = find_symmetry(fusion.model, fusion.moves, carried)
            if counting.groups:
                found.append((fusion, counting.groups, orbits))
    for each in sorted(found, key=lambda each: _most_states(each[0].model, each[1])):
        with suppress(Irreducible, Asymmetric, RecursionError):
            return Lumping(*each)
    return None


def lump_as(
    model: Model, fused: list[list[str]], groups: list[list[str]], respected: Sequence[Expression]
) -> Lumping | None:
    """The lumping with exactly these units and groups of copies; None if its proof fails."""
    with suppress(Irreducible, Asymmetric, RecursionError):
        fusion = Fusion(model, as_rendezvous(model), fused)
        carried = list(map(fusion.carried, respected))
        counting, orbits = prove_symmetry(fusion.model, fusion.moves, carried, groups)
        return Lumping(fusion, counting.groups, orbits)
    return None


def _most_states(model: Model, groups: Sequence[Copies]) -> int:
    counted = {name for group in groups for name in group.members}
    others = (a.states.size or 1 for a in model.automata if a.name not in counted)
    return math.prod([*others, *(group.lumped_states for group in groups)])


class Lumping:
    """The `original` model, and the `lumped` one, in which each of the `groups` is counted.

    The copies are automata of the `fusion`. Expressions are given in the original's terms.
    """

    def __init__(self, fusion: Fusion, groups: Sequence[Copies], orbits: list[Orbit]) -> None:
        self.fusion, self.groups = fusion, groups
        self.original = original = fusion.original
        self._counting = Counting(fusion.model, groups, strict=False)
        self.group_of = self._counting.group_of
        automata: dict[str, Automaton] = {}
        for automaton in fusion.model.automata:  # the counters stand where their first copy stood
            group = self.group_of.get(automaton.name)
            own = group.counters if group else [Automaton(automaton.name, states=automaton.states)]
            automata |= {each.name: each for each in own}
        events = [
            Event(event.name, event.rate, {automata[a.name]: moves for a, moves in event.parts})
            for number, orbit in enumerate(orbits)
            for event in events_of(orbit, groups, number)
        ]
        forbidden = {
            text: self.averaged(as_condition(test)) for text, test in original.forbidden.items()
        }
        start, weights = self._start()
        self.lumped = Model(automata.values(), events, start, forbidden=forbidden)
        self.lumped.start_weights = tuple(weights)
        self.lumped.groups = tuple(group.counts for group in groups)

    @property
    def most_states(self) -> int:
        """A bound on the lumped states of the finite automata."""
        return _most_states(self.fusion.model, self.groups)

    def describe(self) -> str:
        """The groups, as a note should show them."""
        shown = [f"the {group.count:,} copies of '{group.name}'" for group in self.groups[:4]]
        return " and ".join(shown + ["other groups"] * (len(self.groups) > len(shown)))

    def counted(self, expression: Expression) -> Expression:
        """An expression as a function of the lumped state; `Asymmetric` if it is none."""
        counted = self._counting.counted(self.fusion.carried(expression))
        if self._counting.named(counted):
            raise Asymmetric
        return counted

    def key(self, expression: Expression) -> bytes:
        """Equal only for equal expressions of the lumped model."""
        return self._counting.key(expression)

    def rate_of(self, reward: Reward) -> Expression:
        """The rate at which each state of the original model earns a reward."""
        fired = (
            amount * move.total_rate()
            for name, amount in reward.firings.items()
            for move in self._by_action[name]
        )
        return apply("add", reward.rate, *fired)

    @cached_property
    def _by_action(self) -> dict[str, list[Rendezvous]]:
        found = defaultdict(list)
        for move in self.fusion.original_moves:
            for name in move.actions:
                found[name].append(move)
        return found

    def averaged(self, expression: Expression) -> Expression:
        """An expression's mean given the lumped state; `Asymmetric` if it names too many copies."""
        counting, scales = self._counting, defaultdict[Hashable, list[float]](list)
        terms: dict[Hashable, Expression] = {}
        for factor, addend in addends(counting.counted(self.fusion.carried(expression))):
            for picks, value in self._arrangements(addend):
                scale, rest = split_constant(value)
                key = frozenset(Counter(picks).items()), counting.key(rest)
                scales[key].append(factor * scale)
                if key not in terms:
                    terms[key] = apply("mul", *self._chances(picks), rest)
        return apply("add", *(_total(scales[key]) * term for key, term in terms.items()))

    def _arrangements(self, term: Expression) -> list[tuple[Picks, Expression]]:
        """The states of the copies that a term names, and its value there where that is not 0."""
        waiting: list[tuple[Picks, Expression]] = [((), term)]
        found: list[tuple[Picks, Expression]] = []
        for _ in range(_MOST_ARRANGEMENTS):
            if not waiting:
                return found
            picks, value = waiting.pop()
            if not (named := self._counting.named(value)):
                found.append((picks, value))
                continue
            group = self.group_of[named[0]]
            for state in range(group.size):
                put = self._counting.at(value, {named[0]: state})
                if put.reads or put.value != 0:
                    waiting.append(((*picks, (group, state)), put))
        raise Asymmetric

    def _chances(self, picks: Picks) -> list[Expression]:
        """Factors whose product is the chance that distinct copies are in these states."""
        return [
            ways / (group.count - taken)
            for group in self.groups
            for taken, ways in enumerate(choices(group, (s for g, s in picks if g is group)))
        ]

    def _start(self) -> tuple[Any, list[Expression]]:
        """The lumped model's `initial`, and the weights that count each state's arrangements."""
        model = self.fusion.model
        start = model.start
        if isinstance(start, Expression):
            condition = self.counted(as_condition(start))
            free = [group for group in self.groups if not self._is_pinned(group, condition)]
            weights = [w for g in free for w in _multinomial(g, np.full(g.size, 1 / g.size))]
            return apply("and", condition, *(g.counts[g.rest] >= 0 for g in self.groups)), weights
        others = {name: own for name, own in start.items() if name not in self.group_of}
        if all(len(start[group.name]) == 1 for group in self.groups):
            return {name: own for name, own in given_starts(model).items() if name in others}, []
        tests, weights = [group.counts[group.rest] >= 0 for group in self.groups], []
        for name, own in others.items():
            level, phase = Variable(name, "@level"), Variable(name, "@phase")
            states = [(level == at[0]) & (phase == at[1]) for at in own]
            tests.append(apply("or", *states))
            weights.append(
                apply("add", *(c * s for c, s in zip(own.values(), states, strict=True)))
            )
        for group in self.groups:
            weights += _multinomial(group, local_start(model, group.name))
        return apply("and", *tests), weights

    def _is_pinned(self, group: Copies, condition: Expression) -> bool:
        """Whether a start whose weights could underflow has only one count, and so needs none."""
        names = {counter.name for counter in group.counters}
        if names.isdisjoint(condition.reads) or -group.count * math.log(group.size) > _SMALLEST_LOG:
            return False
        if group.lumped_states <= _MOST_TRIED:
            held = at_most(group.count, group.size - 1)
            counted = [count for state, count in enumerate(group.counts) if state != group.rest]
            columns = {count.digest: column for count, column in zip(counted, held.T, strict=True)}
            own = apply("and", ONE, *(f for f in condition.factors() if f.reads <= names))
            if np.count_nonzero(own.evaluate(lambda v: columns[v.digest]) + 0 * held[:, 0]) == 1:
                return True
        raise Irreducible


def _total(scales: list[float]) -> float:
    return math.fsum(scales) if all(map(math.isfinite, scales)) else math.nan


def _multinomial(group: Copies, chances: Any) -> list[Expression]:
    """Factors whose product is, but for a constant, the chance of the counts of independent copies.

    They are Poisson laws, which stay within the range of doubles.
    """
    values, means = np.arange(group.count + 1), group.count * chances
    return [
        Lookup(
            np.exp(scipy.special.xlogy(values, mean) - mean - scipy.special.gammaln(values + 1)),
            count,
        )
        for mean, count in zip(means, group.counts, strict=True)
    ]
