"""A law that is held as a vector over the reachable states."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from descriptors import Table
from descriptors.arrays import Indices, Vector, group, joined, totals
from descriptors.runtime.machine import require_memory
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import ONE, Expression
from sanpf.model.queries import Reward
from sanpf.model.states import Window
from sanpf.reductions.arrangements import counters_of, full_states
from sanpf.results.solution import Solution

from .advice import advised
from .compile.compiled import Compiled
from .compile.propagation import FLIGHT, IDLE


class VectorLaw(Solution):
    """What stationary and transient laws on a descriptor have in common."""

    method = "descriptor"
    _compiled: Compiled

    @property
    def states(self) -> int:
        """The number of reachable states, within the cuts."""
        return state_count(self._compiled)

    @property
    def cuts(self) -> dict[str, tuple[int, int]]:
        """The lowest and highest level that was kept of each infinite automaton."""
        return dict(self._compiled.space.cuts)

    @property
    def vector(self) -> Vector:
        """The law, in the order of ``network.descriptor(truncate=self.cuts).states()``.

        Under MPI, this rank's part of it.
        """
        with advised():
            vector = self._compiled.in_declared_order(self._raw_vector)
        if self._compiled.flying:
            vector = vector[self._compiled.as_declared.values(ONE) != 0]
            return vector / float(self._compiled.descriptor.comm.sum(vector.sum()))
        view = vector.view()
        view.flags.writeable = False
        return view

    @property
    @abstractmethod
    def _raw_vector(self) -> Vector:
        """The law on the descriptor's states, those with a label in flight included."""

    @abstractmethod
    def reward(self, reward: Reward) -> float:
        """The mean rate at which a reward is earned under this law."""

    def _mean(self, expression: Expression) -> float:
        return self.reward(Reward(expression))

    def _throughput(self, name: str, reward: Expression) -> float:
        return self.reward(Reward(firings={name: reward}))

    @advised()
    def _marginal(self, automata: Sequence[Automaton]) -> tuple[Sequence[Window], Vector]:
        names = [automaton.name for automaton in automata]
        return [self._compiled.space.windows[name] for name in names], self._table(names)

    def _listing(self, names: Sequence[str]) -> tuple[dict[str, Indices], Vector]:
        """The joint local states of some automata that occur, and their probabilities."""
        return tally(self._compiled, self._raw_vector, names)

    def _census(self, names: Sequence[str]) -> tuple[dict[str, Indices], Indices]:
        """Like `_listing`, with the number of reachable states that have each."""
        return census(self._compiled, names)

    def _table(self, names: Sequence[str]) -> Vector:
        return table(self._compiled, self._raw_vector, names)


def table(compiled: Compiled, vector: Vector, names: Sequence[str]) -> Vector:
    """The joint law of some automata."""
    space, chain = compiled.space, compiled.descriptor
    if space.unfolded.keys() & names:
        shape = [space.windows[name].size for name in names]
        require_memory(16 * math.prod(shape) + 16 * len(vector), "a marginal")
        whole: Vector = chain.comm.sum(totals(_cells(compiled, names), vector, math.prod(shape)))
        return whole.reshape(shape)
    dimensions = [space.dimension[name] for name in names]
    if not compiled.flying:
        return chain.marginal(vector, dimensions)
    idle: Vector = chain.marginal(vector, [FLIGHT, *dimensions])[IDLE]
    return np.divide(idle, idle.sum())


def looked_up(compiled: Compiled, values: Vector, names: Sequence[str]) -> Vector:
    """Each state's entry in an array that has the shape of `table`."""
    if compiled.space.unfolded.keys() & names:
        return values.ravel()[_cells(compiled, names)]
    dimensions = [compiled.space.dimension[name] for name in names]
    return compiled.descriptor.evaluate([Table(dimensions, values)])


def _cells(compiled: Compiled, names: Sequence[str]) -> Indices:
    space, chain = compiled.space, compiled.descriptor
    shape = [space.windows[name].size for name in names]
    batches = chain.layout.states.batches(chain.rows)
    local = ([space.local(name, batch.T) for name in names] for batch in batches)
    return joined([np.ravel_multi_index(each, shape) for each in local])


def tally(
    compiled: Compiled, vector: Vector, names: Sequence[str]
) -> tuple[dict[str, Indices], Vector]:
    """`table` as a list, where most joint states do not occur. No label may be in flight."""
    chain, shape = compiled.descriptor, [compiled.space.windows[name].size for name in names]
    if names and math.prod(shape) <= chain.shape[0]:  # a table needs no sorting
        whole = table(compiled, vector, names)
        return dict(zip(names, cells := np.nonzero(whole), strict=True)), whole[cells]
    states = chain.states()
    own = merged({name: compiled.space.local(name, states.T) for name in names}, vector)
    parts = chain.comm.gather(own)
    if len(parts) == 1:
        return own
    local = {name: np.concatenate([part[0][name] for part in parts]) for name in names}
    return merged(local, np.concatenate([part[1] for part in parts]))


def census(compiled: Compiled, names: Sequence[str]) -> tuple[dict[str, Indices], Indices]:
    """The joint local states of some automata that occur, and in how many states each does."""
    local, numbers = tally(compiled, np.ones(compiled.descriptor.own_size), names)
    return local, numbers.astype(np.int64)


def state_count(compiled: Compiled) -> int:
    """The reachable states, with the copies told apart in arrays that a reader has counted."""
    if arrays := compiled.model.ledger.arrays:
        return full_states(compiled.model, arrays, census(compiled, counters_of(arrays)))
    return compiled.region(ONE).count()


def merged(local: dict[str, Indices], weights: Vector) -> tuple[dict[str, Indices], Vector]:
    """Add up the weights of equal rows, which are given by columns."""
    firsts, row = group(list(local.values()), len(weights))
    return {name: column[firsts] for name, column in local.items()}, totals(
        row, weights, len(firsts)
    )
