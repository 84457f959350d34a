"""The law of a lumped model, as a law of the original."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from descriptors.arrays import Vector, group, totals
from descriptors.runtime.machine import require_memory
from descriptors.settings import Step
from sanpf.errors import ModelError
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import Variable, apply
from sanpf.model.queries import Reward
from sanpf.model.states import Window
from sanpf.numerical.advice import advised
from sanpf.numerical.compile.compiled import Compiled
from sanpf.numerical.law import VectorLaw
from sanpf.numerical.stationary import StationaryLaw
from sanpf.numerical.transient import TransientLaw
from sanpf.reductions.arrangements import Census, counters_of, full_states
from sanpf.reductions.copies import Copies
from sanpf.reductions.counting import Asymmetric
from sanpf.reductions.lumping import Lumping
from sanpf.results.display import count
from sanpf.results.solution import Check

_MOST_SHARP_CELLS = 1000
"""Cells of the copies' joint law that are made right one by one. Each may cost iterations."""


class LumpedView(VectorLaw):
    """What stationary and transient laws of a lumped model have in common.

    ``apart(reward)`` gives a reward's mean from a lumping that keeps apart the copies it names.
    """

    def __init__(
        self, lumping: Lumping, inner: VectorLaw, comm: Any, apart: Callable[[Reward], float]
    ) -> None:
        self.network, self._lumping, self._inner = lumping.original, lumping, inner
        self._comm, self._reward_apart = comm, apart
        self._means: dict[bytes, float] = {}
        self._marginals: dict[tuple[Any, ...], Vector] = {}
        self._full: dict[Any, Compiled] = {}

    @property
    def residual(self) -> float:  # type: ignore[override]
        """That of the lumped chain, which is that of the full one too."""
        return self._inner.residual

    @property
    def checks(self) -> tuple[Check, ...]:  # type: ignore[override]
        """What was verified."""
        proof = Check(
            "every permutation of the copies leaves the moves and the start as they are", 0.0
        )
        return (*self._inner.checks, proof)

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        """What a reader should know."""
        lumped = (
            f"{self._lumping.describe()} are interchangeable, so they are counted; the lumped "
            f"chain has {count(self._inner.states)} states"
        )
        return (lumped, *(n.replace("the chain", "the lumped chain") for n in self._inner.notes))

    @property
    def cuts(self) -> dict[str, tuple[int, int]]:
        """The lowest and highest level that was kept of each infinite automaton."""
        return self._inner.cuts

    @property
    def states(self) -> int:
        """The number of reachable states of the original model, within the cuts."""
        return original_states(self._lumping, self._inner._census)

    @advised()
    def reward(self, reward: Reward) -> float:
        rate = self._lumping.rate_of(reward)
        try:
            averaged = self._lumping.averaged(rate)
        except Asymmetric:
            return self._reward_apart(reward)
        if (key := self._lumping.key(averaged)) not in self._means:
            try:
                self._means[key] = self._inner.reward(Reward(averaged))
            except ModelError as error:  # the user has never seen the average
                raise ModelError(str(error).replace(f"'{averaged}'", f"'{rate}'")) from None
        return self._means[key]

    @advised()
    def _marginal(self, automata: Sequence[Automaton]) -> tuple[Sequence[Window], Vector]:
        fusion, group_of = self._lumping.fusion, self._lumping.group_of
        self._sharpen([a for a in automata if fusion.holders([a])[0].name in group_of])
        table, cuts = (
            fusion.split(self._fused_marginal(fusion.holders(automata)), automata),
            self.cuts,
        )
        return [a.states.window(cuts.get(a.name, 0)) for a in automata], table

    def _fused_marginal(self, automata: Sequence[Automaton]) -> Vector:
        group_of, names = self._lumping.group_of, [automaton.name for automaton in automata]
        others = [self._lumping.lumped.automaton(name) for name in names if name not in group_of]
        if len(others) == len(automata):
            return self._inner._marginal(others)[1]
        copies = [automaton for automaton in automata if automaton.name in group_of]
        # A new mean may have sharpened the law.
        kind = len(self._means), *(group_of.get(name, name) for name in names)
        if kind not in self._marginals or others:
            shown = self._inner._marginal(others)[0] if others else []
            table = self._joint([group_of[each.name] for each in copies], others, shown)
            order = np.argsort([names.index(automaton.name) for automaton in others + copies])
            self._marginals[kind] = table.transpose(order)
        return self._marginals[kind]

    def _sharpen(self, copies: Sequence[Automaton]) -> None:
        """Ask for each cell as a probability, which makes an iterative law right in rare ones."""
        windows = [automaton.states.window() for automaton in copies]
        iterative = getattr(self._inner, "error", 0) > 0
        if iterative and copies and math.prod(w.size for w in windows) <= _MOST_SHARP_CELLS:
            for cell in itertools.product(*(range(window.size) for window in windows)):
                tests = (
                    (Variable(a.name, "@level") == w.level[at]) * (a.phase == w.phase[at])
                    for a, w, at in zip(copies, windows, cell, strict=True)
                )
                self._mean(apply("mul", *tests))

    def _joint(
        self, groups: Sequence[Copies], others: Sequence[Automaton], windows: Sequence[Window]
    ) -> Vector:
        """The law of some other automata, then of distinct copies from these groups."""
        shape = [window.size for window in windows]
        require_memory(24 * math.prod([*shape, *(g.size for g in groups)]), "a joint marginal")
        counters = [counter.name for each in dict.fromkeys(groups) for counter in each.counters]
        local, law = self._inner._listing([*(automaton.name for automaton in others), *counters])
        cell = (
            np.ravel_multi_index([local[a.name] for a in others], shape)
            if others
            else 0 * local[counters[0]]
        )
        counts = {each: each.decode(local) for each in groups}

        def table(weight: Vector, taken: tuple[tuple[Copies, int], ...]) -> Vector:
            if len(taken) == len(groups):
                return totals(cell, weight, math.prod(shape)).reshape(shape)
            own, used = groups[len(taken)], Counter(taken)
            left = own.count - sum(each is own for each, _ in taken)
            shares = (
                np.maximum(counts[own][:, s] - used[own, s], 0) / left for s in range(own.size)
            )
            parts = [table(weight * share, (*taken, (own, s))) for s, share in enumerate(shares)]
            return np.stack(parts, axis=len(shape))

        return table(law, ())

    @property
    def _compiled(self) -> Compiled:  # type: ignore[override]
        cuts = tuple(self.cuts.items())
        if cuts not in self._full:
            self._full.clear()
            with advised():
                self._full[cuts] = Compiled(self.network, self.cuts, {}, comm=self._comm)
        return self._full[cuts]

    @property
    @advised()
    def _raw_vector(self) -> Vector:
        lumping, compiled = self._lumping, self._compiled
        states = compiled.descriptor.states()
        wanted = {name: compiled.space.local(name, states.T) for name in compiled.space.windows}
        wanted |= {unit.automaton.name: unit.encode(wanted) for unit in lumping.fusion.units}
        log = np.zeros(len(states))
        for each in lumping.groups:
            members = np.array([wanted[name] for name in each.members])
            counts = np.column_stack([(members == s).sum(axis=0) for s in range(each.size)])
            wanted |= each.encode(counts)
            log += scipy.special.gammaln(counts + 1).sum(axis=1) - scipy.special.gammaln(
                each.count + 1
            )
        local, law = self._inner._listing([each.name for each in lumping.lumped.automata])
        keys = [np.append(column, wanted[name]) for name, column in local.items()]
        firsts, state = group(keys, len(law) + len(states))
        return np.asarray(
            totals(state[: len(law)], law, len(firsts))[state[len(law) :]] * np.exp(log)
        )


class LumpedTransientLaw(LumpedView, TransientLaw):
    """The law at one `time`."""

    def __init__(
        self, lumping: Lumping, inner: TransientLaw, comm: Any, apart: Callable[[Reward], float]
    ) -> None:
        super().__init__(lumping, inner, comm, apart)
        self.time = inner.time


class LumpedLaw(LumpedView, StationaryLaw):
    """The stationary law."""

    _inner: StationaryLaw

    @property
    def _warm_start(self) -> Any:  # type: ignore[override]
        return self._inner._warm_start

    @property
    def solver(self) -> str:
        """The solver of the lumped chain."""
        return self._inner.solver

    @property
    def error(self) -> float:
        """An estimate of the L1 distance from the true law."""
        return self._inner.error

    @property
    def history(self) -> list[Step]:
        """The solvers' steps."""
        return self._inner.history


def original_states(lumping: Lumping, census: Callable[[Sequence[str]], Census]) -> int:
    """The states of the original model, from a census of the lumped one."""
    groups = [*(each.counts for each in lumping.groups), *lumping.original.ledger.arrays]
    return full_states(lumping.lumped, groups, census(counters_of(groups)))
