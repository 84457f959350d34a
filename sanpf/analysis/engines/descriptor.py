"""The numerical route as an engine: the chain on its Kronecker descriptor."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import cast

import numpy as np

from descriptors import costs
from sanpf.analysis.request import Curve, Request
from sanpf.model.queries import Elementary, Next, OverStates, horizon, is_long_run, reward_of
from sanpf.numerical.adjoint.posing import PathQuery, PathTotal, Posed, Poser
from sanpf.numerical.building import compile_closed
from sanpf.numerical.csl.checker import Checker
from sanpf.numerical.cuts import given
from sanpf.numerical.cuts.abstraction import met_sides
from sanpf.numerical.law import state_count
from sanpf.numerical.measures import Measures
from sanpf.numerical.route import stationary_law
from sanpf.numerical.stationary import StationaryLaw
from sanpf.results.solution import Solution

from .base import Engine, order_matters


class DescriptorEngine(Engine):
    """It answers every kind of query, exactly, if the vectors fit in memory."""

    name, summary = "descriptor", "a numerical solve"
    options = frozenset({"truncate", "solver", "checkpoint", "comm"})
    takes_reductions = True
    _poser: Poser | None = None

    @classmethod
    def refusal(cls, request: Request, query: Elementary) -> str | None:
        if isinstance(query, Next):
            return "the next move is answered only as part of a PRISM property"
        if isinstance(query, OverStates) and not (request.network.finite or request.is_cut):
            return (
                "nested operators, filters, X, A and E need a value in every state, and this model "
                "has infinitely many; give truncate, or give its int variables a range"
            )
        return None if is_long_run(query) else order_matters(request)

    def seconds(self) -> float | None:
        share = self.request.reached
        return costs.solve_seconds(share * self.request.joint_states()) if share else None

    def law(self, guess: Solution | None) -> Solution:
        request = self.request
        return stationary_law(self.model, request.settings, request.truncate, request.comm, guess)

    def laws(self, times: Sequence[float]) -> Sequence[Solution]:
        return self._measures.laws(times)

    def curve(self, query: Elementary, times: Sequence[float]) -> Curve:
        if isinstance(query, OverStates):
            values, chain = np.array([self._checker.answer(query)]), self._checker.compiled
        else:
            values, chain = self._measures.answer(query, times), self._measures.compiled
        return Curve(values, None, chain, partial(state_count, chain))

    def pose(self, query: Elementary, law: Solution | None) -> Posed:
        if law is None:
            self._measures.answer(query, [horizon(query)])  # it may move the cuts out
            return PathTotal(self._measures.compiled, self.request.settings, cast(PathQuery, query))
        settings, comm = self.request.settings, self.request.comm
        self._poser = self._poser or Poser(cast(StationaryLaw, law), settings, comm)
        return self._poser.pose(reward_of(query))

    def has_chain(self) -> bool:
        return "_measures" in vars(self) and self._measures.is_compiled

    @cached_property
    def _measures(self) -> Measures:
        request = self.request
        return Measures(self.model, request.settings, request.truncate, request.comm, self._notes)

    @cached_property
    def _checker(self) -> Checker:
        compiled = compile_closed(self.model, self.request.truncate)
        if met := met_sides(compiled):
            cuts = given.named(compiled.space.cuts, met)
            given.warn_of_cut(f"a formula is read in every state, also at {cuts}", met[0][0])
        return Checker(compiled, self.request.settings, self._notes)

    @property
    def _notes(self) -> list[str]:
        return self.request.trace.notes
