"""Independent parts: each is solved alone, and those that a question does not read, not at all."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from sanpf.analysis.request import Curve
from sanpf.errors import NotConverged, Unstable, without_warnings
from sanpf.model.model import Model
from sanpf.model.queries import (
    Elementary,
    LongRun,
    OverStates,
    Reward,
    key_of,
)
from sanpf.numerical.adjoint.posing import Posed
from sanpf.numerical.compile.legacy import is_legacy
from sanpf.numerical.compile.space import Cuts
from sanpf.numerical.factored import FactoredLaw, FactoredTransientLaw
from sanpf.numerical.law import VectorLaw
from sanpf.numerical.lumped.choice import lumping_for
from sanpf.reductions.composition import Entangled
from sanpf.reductions.independence import independent_parts, restricted
from sanpf.results.solution import Solution

from .base import SMALL_CHAIN, Reduction, Unreduced
from .combination import Combination
from .partition import Partition

_MANY_COPIES = 16
"""Copies. More are counted as one part, rather than solved one by one."""


class IndependentParts(Reduction):
    """A law is the product of the parts' laws, and so is the chance that none has met its goal."""

    name = "independent parts"

    def plan(self, query: Elementary | None, insist: bool) -> str | None:
        if is_legacy(self.request.settings.checkpoint) or not (insist or self._is_large):
            return None
        if (total := len(self._names)) < 2:
            return None
        if query is None or self.is_split(query):
            return f"{total:,} parts are solved apart"
        read = self._partition.read(query)
        return f"it reads {len(read):,} of the {total:,} parts" if len(read) < total else None

    def is_split(self, query: Elementary) -> bool:
        return self._tie(query) not in self.request.shared and self._combination.can_answer(query)

    def law(self, guess: Solution | None) -> Solution:
        laws: Any = [self._partition.part([k]).solver.law for k in range(len(self._names))]
        return FactoredLaw(
            self.model, laws, partial(self._whole_law, None), partial(self._tied, None)
        )

    def laws(self, times: Sequence[float]) -> Sequence[Solution]:
        each: Any = [self._partition.part([k]).solver.laws(times) for k in range(len(self._names))]
        return [
            FactoredTransientLaw(
                self.model, laws, partial(self._whole_law, time), partial(self._tied, time)
            )
            for time, laws in zip(times, zip(*each, strict=True), strict=True)
        ]

    def curve(self, query: Elementary, times: Sequence[float]) -> Curve:
        read, why = self._partition.read(query), ""
        self._partition.check_forbidden(read)
        if self.is_split(query):
            try:
                values = self._combination.values(query, np.array(times, float))
                return Curve(
                    np.broadcast_to(values, len(times)).copy(), states=self._partition.count_states
                )
            except (Entangled, NotConverged, Unstable) as failure:
                why = str(failure) or "the question ties too many parts together"
                self.request.shared[self._tie(query)] = why
        if len(read) == len(self._names):
            raise Unreduced(why)
        if isinstance(query, OverStates):
            query = self._partition.on_parts(query, read)
        found = self._partition.part(read, self.request.trace).solver.curve(query, times)
        return Curve(found.values, states=self._partition.count_states)

    def pose(self, query: Elementary) -> Posed:
        read = self._partition.read(query)
        return (
            self._partition.part(read)
            .solver.pose(query)
            .after(partial(_restricted, self._partition.automata(read)))
        )

    @cached_property
    def _is_large(self) -> bool:
        return self.request.joint_states() > SMALL_CHAIN and len(self._names) > 1

    @cached_property
    def _names(self) -> list[list[str]]:
        """The automata of each part."""
        return independent_parts(self.model)

    @cached_property
    def _partition(self) -> Partition:
        return Partition(self.request, self._names, self._solver_for)

    @cached_property
    def _combination(self) -> Combination:
        return Combination(self._partition)

    def _tie(self, query: Elementary) -> Hashable:
        """The key under which it is noted that these parts have failed on a query."""
        return "tied", key_of(query), *map(tuple, self._names)

    def _tied(self, time: float | None, reward: Reward) -> float:
        """A reward that ties the parts which it reads, from their joint law."""
        solver = self._partition.part(
            self._partition.read(LongRun(reward)), self.request.trace
        ).solver
        with without_warnings():
            return (solver.law if time is None else solver.laws([time])[0]).reward(reward)

    def _whole_law(self, time: float | None, cuts: Cuts | None) -> VectorLaw:
        solver = self._solver_for(replace(self.request, truncate=cuts or self.request.truncate))
        with without_warnings():  # the parts have told of their cuts
            return cast(VectorLaw, solver.law if time is None else solver.laws([time])[0])


class PartsBeforeCounting(IndependentParts):
    """The same, where copies may be counted afterwards: many of them stay together as one part."""

    @cached_property
    def _is_large(self) -> bool:
        is_large = self.request.joint_states() > SMALL_CHAIN and len(self._unmerged) > 1
        return is_large and self._copies[0] > SMALL_CHAIN

    @cached_property
    def _unmerged(self) -> list[list[str]]:
        return independent_parts(self.model)

    @cached_property
    def _names(self) -> list[list[str]]:
        together = self._copies[1] if len(self._unmerged) > _MANY_COPIES else []
        return independent_parts(self.model, together) if together else self._unmerged

    @property
    def _copies(self) -> tuple[float, list[list[str]]]:
        """The joint states once copies are counted, and the automata of each large group.

        They only choose among right methods, so nearby models share them.
        """
        request = self.request
        if (key := ("copies", *self.model.automata_by_name)) not in request.shared:
            request.shared[key] = request.joint_states(), []
            if lumping := lumping_for(self.model, request.settings):
                units = {unit.automaton.name: list(unit.windows) for unit in lumping.fusion.units}
                many = (group.members for group in lumping.groups if group.count > _MANY_COPIES)
                names = [[name for one in each for name in units.get(one, [one])] for each in many]
                request.shared[key] = request.joint_states(lumping.lumped), names
        found: tuple[float, list[list[str]]] = request.shared[key]
        return found


def _restricted(names: Collection[str], model: Model, reward: Reward) -> tuple[Model, Reward]:
    return restricted(model, names), reward
