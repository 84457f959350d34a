"""A matrix-geometric law, as a `Solution`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from descriptors.arrays import Indices, Vector, group, totals
from descriptors.runtime.machine import require_memory
from descriptors.settings import Step
from sanpf.errors import ModelError
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import ONE, Expression, Variable
from sanpf.model.expressions.operators import multiply
from sanpf.model.expressions.ranges import is_level
from sanpf.model.queries import Reward
from sanpf.model.states import Window
from sanpf.numerical.advice import advised
from sanpf.numerical.compile.compiled import Compiled
from sanpf.numerical.law import merged
from sanpf.numerical.stationary import StationaryLaw, reducibility
from sanpf.numerical.truncation import Side, sides, with_depths
from sanpf.results.geometric import by_level_and_phase
from sanpf.results.solution import Check

from .boundary import BoundaryLaw

_UNLISTED = 3e-12
"""Probability past the levels that a vector or marginal lists: as much as a cut leaves out."""


_SEARCHED = 100_000
"""States within the cuts. Searching more takes longer than the solve, so blocks are counted."""


class MatrixGeometricLaw(StationaryLaw):
    """The exact law of a network with one infinite automaton.

    Means, probabilities and throughputs count all its levels. `vector`, `marginal` and `states`
    list them up to `cuts`.
    """

    def __init__(self, boundary: BoundaryLaw, comm: Any = None) -> None:
        self._boundary, self._comm, self._space = boundary, comm, boundary.compiled.space
        self.network, self.residual = boundary.compiled.model, boundary.residual
        self._name = name = next(sides(self.network))[0]
        self.checks = (
            Check("global balance, on the boundary and on the repeating levels", self.residual),
        )
        self.notes = (
            *reducibility(boundary.limit.closed_classes, 0),
            f"'{name}' is solved at all its levels by the matrix-geometric method; the states are "
            f"counted until less than {_UNLISTED:g} of the mass lies beyond",
        )

    @property
    def solver(self) -> str:
        """The solver that gave the answer."""
        return "matrix-geometric"

    @property
    def error(self) -> float:
        """0, since nothing iterates towards the law."""
        return 0.0

    @property
    def history(self) -> list[Step]:
        """The one step."""
        return [Step(self.solver, 1, 0.0, 1.0)]

    @cached_property
    def _blocks(self) -> dict[Side, int]:
        """How many blocks of each tail are listed."""
        tails = self._boundary.tails
        return {side: max(tail.blocks_holding(_UNLISTED / 2), 1) for side, tail in tails.items()}

    @property
    def cuts(self) -> dict[str, tuple[int, int]]:
        """The lowest and highest level that `vector` and `marginal` list."""
        depths = {
            side: int(np.abs(tail.level).max()) + abs(tail.span) * (self._blocks[side] - 1)
            for side, tail in self._boundary.tails.items()
        }
        return with_depths(self._space.cuts, depths)

    @property
    def states(self) -> int:
        """The number of reachable states, within `cuts`."""
        return int(self._census([])[1].sum())

    @advised()
    def reward(self, reward: Reward) -> float:
        compiled = self._boundary.compiled
        parts = [self._total(reward.rate, np.ones(compiled.descriptor.shape[0]))]
        for name, amount in reward.firings.items():
            parts.append(self._total(amount, compiled.reward_rates(Reward(firings={name: ONE}))))
        return math.fsum(parts)

    def _total(self, expression: Expression, weight: Vector) -> float:
        """The mean of an expression, times a `weight` that repeats as the moves do."""
        boundary, space = self._boundary, self._space
        expression = by_level_and_phase(expression, self.network.automaton(self._name))

        def column(variable: Variable, states: Indices) -> Any:
            local = boundary.coordinates[states, space.dimension[variable.automaton]]
            return space.column(variable)[local]

        values = expression.evaluate(lambda variable: column(variable, boundary.states))
        values = multiply(values, weight[boundary.states])
        if not np.isfinite(values).all():
            state = boundary.coordinates[boundary.states[np.argmin(np.isfinite(values))]]
            raise ModelError(
                f"'{expression}' is not a finite number, in the reachable state "
                f"{space.describe(state)}"
            ).at(space.describe(state))
        total, size = float(boundary.law @ values), float(boundary.law @ np.abs(values))
        for tail in boundary.tails.values():
            columns = {
                variable.digest: column(variable, tail.example)
                for variable in expression.variables
                if variable.automaton != self._name or not is_level(variable)
            }
            total += tail.total(expression, weight[tail.example], columns, size)
        return total

    @cached_property
    def _window(self) -> Window:
        return self.network.automaton(self._name).states.window(self.cuts[self._name])

    def _local(self, names: Sequence[str], states: Indices) -> dict[str, Indices]:
        return {n: self._boundary.coordinates[states, self._space.dimension[n]] for n in names}

    @advised()
    def _listing(self, names: Sequence[str]) -> tuple[dict[str, Indices], Vector]:
        boundary, own = self._boundary, self._space.windows[self._name]
        parts, laws = [self._local(names, boundary.states)], [boundary.law]
        if self._name in names:
            at = parts[0][self._name]
            parts[0][self._name] = self._window.index(own.level[at], own.phase[at])
        for side, tail in boundary.tails.items():
            local, law = self._local(names, tail.example), tail.mass
            if self._name in names:
                count = self._blocks[side]
                require_memory(24 * count * len(law) * (1 + len(names)), f"listing '{self._name}'")
                levels = (tail.level + tail.span * np.arange(count)[:, None]).ravel()
                local = {name: np.tile(column, count) for name, column in local.items()}
                local[self._name] = self._window.index(levels, own.phase[local[self._name]])
                law = tail.listed(count).ravel()
            parts.append(local)
            laws.append(law)
        return {n: np.concatenate([part[n] for part in parts]) for n in names}, np.concatenate(laws)

    def _census(self, names: Sequence[str]) -> tuple[dict[str, Indices], Indices]:
        tails = self._boundary.tails
        listed = sum(self._blocks[side] * len(tail.level) for side, tail in tails.items())
        if listed <= _SEARCHED or self._boundary.limit.transient_states:
            with advised():
                return super()._census(names)
        states, numbers = [self._boundary.states], [np.ones(len(self._boundary.states))]
        for side, tail in self._boundary.tails.items():
            states.append(tail.example[tail.mass > 0])
            numbers.append(np.full(len(states[-1]), self._blocks[side]))
        local, found = merged(self._local(names, np.concatenate(states)), np.concatenate(numbers))
        return local, found.astype(np.int64)

    @advised()
    def _marginal(self, automata: Sequence[Automaton]) -> tuple[Sequence[Window], Vector]:
        names = [automaton.name for automaton in automata]
        windows = [self._window if n == self._name else self._space.windows[n] for n in names]
        shape = [window.size for window in windows]
        require_memory(16 * math.prod(shape), f"a marginal of shape {tuple(shape)}")
        local, law = self._listing(names)
        cells = np.ravel_multi_index(list(local.values()), shape)
        return windows, totals(cells, law, math.prod(shape)).reshape(shape)

    @cached_property
    def _compiled(self) -> Compiled:  # type: ignore[override]
        with advised():
            return Compiled(self.network, self.cuts, {}, comm=self._comm)

    @cached_property
    def _raw_vector(self) -> Vector:
        wanted, dimension = self._compiled.descriptor.states(), self._compiled.space.dimension
        local, law = self._listing(list(dimension))
        keys = [np.append(column, wanted[:, dimension[name]]) for name, column in local.items()]
        firsts, state = group(keys, len(law) + len(wanted))
        return totals(state[: len(law)], law, len(firsts))[state[len(law) :]]
