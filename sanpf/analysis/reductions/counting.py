"""Counting interchangeable automata.

A reward is earned linearly, so it is averaged over the copies. A goal stops the paths, so it must
be a function of the lumped state: the copies that it names are kept out of the counts.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

from sanpf.analysis.request import Curve
from sanpf.model.expressions import Expression
from sanpf.model.family import Unsuited
from sanpf.model.model import Model
from sanpf.model.queries import (
    Elementary,
    Instant,
    LongRun,
    OverStates,
    Possible,
    Reward,
    conditions_of,
    rebuilt,
    reward_of,
)
from sanpf.numerical.adjoint.posing import Posed
from sanpf.numerical.law import census
from sanpf.numerical.lumped.choice import lumping_for
from sanpf.numerical.lumped.law import LumpedLaw, LumpedTransientLaw, original_states
from sanpf.numerical.stationary import StationaryLaw
from sanpf.numerical.transient import TransientLaw
from sanpf.reductions.counting import Asymmetric
from sanpf.reductions.formulas import (
    counted_formulas,
    expressions_in,
    reads_next_move,
    with_loops_kept,
)
from sanpf.reductions.lumping import Lumping, lump
from sanpf.results.solution import Solution

from .base import Reduction, Solver

_Lumped = tuple[Lumping, Solver, Sequence[Expression]]


class _Carried(NamedTuple):
    """A query in the terms of a lumping's model, which keeps apart what is `respected`."""

    lumping: Lumping
    solver: Solver
    query: Elementary
    respected: Sequence[Expression]


class CountingCopies(Reduction):
    """Each question is answered on the coarsest lumping, of those found, that can express it."""

    name = "count the copies"
    _latest: tuple[Elementary, _Carried | None] | None = None

    def plan(self, query: Elementary | None, insist: bool) -> str | None:
        found = self._known and (self._known[0] if query is None else self._carried(query))
        return f"{found[0].describe()} are interchangeable" if found else None

    def law(self, guess: Solution | None) -> Solution:
        lumping, solver, _ = self._known[0]
        solver.law = solver.find_law(guess)
        inner = cast(StationaryLaw, solver.law)
        return LumpedLaw(lumping, inner, self.request.comm, self._long_run)

    def laws(self, times: Sequence[float]) -> Sequence[Solution]:
        lumping, solver, _ = self._known[0]
        return [
            LumpedTransientLaw(lumping, law, self.request.comm, partial(self._at, law.time))
            for law in cast(list[TransientLaw], solver.laws(times))
        ]

    def curve(self, query: Elementary, times: Sequence[float]) -> Curve:
        lumping, solver, carried, _ = cast(_Carried, self._carried(query))
        found = solver.curve(carried, times)
        if found.chain is None:
            return found._replace(states=None)
        return found._replace(
            states=partial(original_states, lumping, partial(census, found.chain))
        )

    def pose(self, query: Elementary) -> Posed:
        lumping, solver, carried, respected = cast(_Carried, self._carried(query))
        return solver.pose(carried).after(partial(_counted_alike, lumping, respected), keeps=False)

    def is_split(self, query: Elementary) -> bool:
        _, solver, carried, _ = cast(_Carried, self._carried(query))
        return solver.is_split(carried)

    @cached_property
    def _known(self) -> list[_Lumped]:
        """The coarsest lumping, and the latest finer one."""
        return self._respecting(self.model, ())

    @cached_property
    def _with_loops(self) -> list[_Lumped]:
        """The same for questions about the next move."""
        return self._respecting(with_loops_kept(self.model), ())

    @cached_property
    def _plain(self) -> Solver:
        return self._solver_for(self.request)

    def _respecting(self, model: Model, respected: Sequence[Expression]) -> list[_Lumped]:
        lumping = lumping_for(model, self.request.settings, respected)
        if lumping is None:
            return []
        return [(lumping, self._solver_for(self.request.on(lumping.lumped)), respected)]

    def _carried(self, query: Elementary) -> _Carried | None:
        if self._latest is None or self._latest[0] is not query:
            self._latest = query, self._carry(query)
        return self._latest[1]

    def _carry(self, query: Elementary) -> _Carried | None:
        known, coarsest = self._known, self._known[0][0]
        conditions, rate = conditions_of(query), coarsest.rate_of(reward_of(query))
        if isinstance(query, Possible):  # an average of both signs could hide what is possible
            rate = abs(rate)
        finer = [conditions] * bool(conditions) + [[*conditions, rate]]
        if isinstance(query, OverStates):
            finer = [expressions_in(query, coarsest)]
            known = self._with_loops if reads_next_move(query) else known
        for respected in (None, *finer) if known else ():
            if respected is not None:
                if not (found := self._respecting(known[0][0].original, respected)):
                    break
                known[1:] = found
            for lumping, solver, kept in known:
                with suppress(Asymmetric):
                    if isinstance(query, OverStates):
                        formulas = counted_formulas(query, lumping, coarsest.rate_of)
                        return _Carried(lumping, solver, formulas, kept)
                    counted = [lumping.counted(each) for each in conditions]
                    carried = rebuilt(query, counted, Reward(lumping.averaged(rate)))
                    return _Carried(lumping, solver, carried, kept)
        return None

    def _long_run(self, reward: Reward) -> float:
        """A reward that the coarsest lumping cannot express."""
        if carried := self._carried(LongRun(reward)):
            return carried.solver.law.reward(reward_of(carried.query))
        return self._plain.law.reward(reward)

    def _at(self, time: float, reward: Reward) -> float:
        query = Instant(self._known[0][0].rate_of(reward), time)
        solver: Any = self if self._carried(query) else self._plain
        return float(solver.curve(query, [time]).values[0])


def _counted_alike(
    known: Lumping, respected: Sequence[Expression], model: Model, reward: Reward
) -> tuple[Model, Reward]:
    """With the same copies counted. A parameter that only some of them have forbids that."""
    found = lump(model, respected)
    if not found or [g.members for g in found.groups] != [g.members for g in known.groups]:
        raise Unsuited
    return found.lumped, Reward(found.averaged(found.rate_of(reward)))
