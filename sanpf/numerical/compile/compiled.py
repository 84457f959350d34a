"""A network on finite windows, as a descriptor."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from descriptors import Checkpoint, Descriptor, InvalidRate, StateFunction, Term
from descriptors.arrays import Indices, Vector, joined
from descriptors.kronecker.split import Grid
from descriptors.kronecker.terms import merge_local_terms
from descriptors.runtime.machine import require_memory
from descriptors.solvers.gth import off_diagonal
from descriptors.states.reachability import reachable
from descriptors.states.stateset import Patterned, StateSet
from sanpf.errors import ForbiddenState, Message, ModelError
from sanpf.model.expressions import ONE, Expression
from sanpf.model.model import Model
from sanpf.model.queries import Reward

from .choices import Choices, Chooser, RecordedChooser, record_key
from .legacy import LegacyChooser, is_legacy
from .propagation import FLIGHT
from .space import Cuts
from .terms import ENDLESS, ModelTerms
from .timed import ResetLaws


class Compiled(ModelTerms):
    """A model's descriptor, with what is needed to put its expressions on the same states.

    Parameters
    ----------
    cuts, laws
        The levels to keep of infinite automata, and the target laws of resets.
    may_fly
        Whether labels may be put in flight, which serves only for the stationary law.
    clamp, shifted, declared
        As for `ProductSpace`.
    checkpoint
        Where solves on it will be saved. It records the layout, or gives the one on record.
    like
        An earlier one, whose reachable set is reused if only rates differ, and extended if
        only the cuts do.
    """

    def __init__(
        self,
        model: Model,
        cuts: Cuts,
        laws: ResetLaws,
        *,
        may_fly: bool = False,
        clamp: bool = True,
        shifted: Mapping[str, float] | None = None,
        comm: Any = None,
        like: Compiled | None = None,
        declared: bool = False,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        context = sorted((name, *map(int, cut)) for name, cut in cuts.items()), may_fly, clamp
        key = record_key(model, "layout", *context, declared) if checkpoint else ""
        self._chooser = chooser = _chooser(checkpoint, key)
        super().__init__(model, cuts, laws, may_fly, clamp, shifted, declared, chooser)
        self._arguments: dict[str, Any] = {"may_fly": may_fly, "clamp": clamp, "shifted": shifted}
        earlier = like.descriptor if like else None
        self._known = self._carried_from(like) if like else None
        try:
            self.descriptor: Descriptor = Descriptor(
                self.sizes,
                self.terms,
                self.start,
                comm=comm,
                like=earlier,
                fixed=chooser.fixed,
                _known=self._known,
                _split=chooser.split,
            )
        except InvalidRate as fault:
            raise self.faulty(fault) from None
        if checkpoint:
            checkpoint.record_choice(key, self.choices._asdict())
        for message, condition in model.forbidden.items():
            self._refuse(self.region(condition), message, ForbiddenState)
        if self.flying and clamp:
            stuck = ~self.descriptor.reached(self.region(ONE), backward=True)
            label = self.flying[0]
            self._refuse(stuck, Message(f"label '{label}'{ENDLESS}", synchronisation=label))

    @property
    def choices(self) -> Choices:
        """How the states are laid out."""
        unfolding = {name: each.groups for name, each in self.space.unfolded.items()}
        split = self.descriptor.layout.states.grid.split
        return Choices(unfolding, list(self.space.dimension), int(split))

    def _carried_from(self, other: Compiled) -> StateSet | None:
        """The states that this chain is known to reach, if the other is it at lower cuts."""
        mine, theirs = self.space, other.space
        if not (
            other.model is self.model
            and theirs.cuts != mine.cuts
            and not (self.laws or isinstance(self.model.start, Expression))
            and (other._arguments, other.flying) == (self._arguments, self.flying)
            and list(theirs.dimension) == list(mine.dimension)
            and all(
                mine.cuts[name][0] <= low and high <= mine.cuts[name][1]
                for name, (low, high) in theirs.cuts.items()
            )
        ):
            return None
        shifts = [0] * len(self.sizes)
        for name in theirs.cuts:
            shifts[mine.dimension[name]] = mine.windows[name].index(theirs.windows[name].low)
        return other.lossless.widened(tuple(self.sizes), shifts)

    def with_clamp(self, clamp: bool) -> ModelTerms:
        """Its terms, with the moves past a cut stopped there or left out."""
        if clamp == self.space.clamp:
            return self
        chooser = RecordedChooser(self.choices)
        options: dict[str, Any] = self._arguments | {"clamp": clamp}
        return ModelTerms(self.model, self.space.cuts, self.laws, chooser=chooser, **options)

    @cached_property
    def lossless(self) -> StateSet:
        """The states that are reached without a loss at a cut. The uncut chain has them too."""
        blocked, chain = self.with_clamp(False), self.descriptor
        if _moves(blocked.terms) == _moves(self.terms):
            return chain.layout.states
        grid, terms = Grid.balanced(self.sizes), merge_local_terms(blocked.terms)
        return reachable(grid, terms, self.start, chain.comm.size, self._known)[1]

    @cached_property
    def as_declared(self) -> Compiled:
        """The same chain as `Network.descriptor` lays it out."""
        space, chain = self.space, self.descriptor
        # Ranks share whole rows, so there the split matters as well.
        is_usual_split = self._chooser.split is None and not self._chooser.fixed
        if list(space.dimension) == list(space.windows) and (
            is_usual_split or chain.comm.size == 1
        ):
            return self
        return Compiled(
            self.model, space.cuts, self.laws, comm=chain.comm, declared=True, **self._arguments
        )

    def in_declared_order(self, vector: Vector) -> Vector:
        """A vector on these states, as one on those of `as_declared`."""
        if self.as_declared is self:
            return vector
        declared = self.as_declared

        def own(states: Indices) -> Indices:
            along: dict[str, Indices] = {}
            for name, dimension in declared.space.dimension.items():
                along |= self.space.along_axes(name, states[:, dimension])
            flight = [states[:, FLIGHT]] * bool(self.flying)
            return np.column_stack([*flight, *map(along.__getitem__, self.space.dimension)])

        return _permuted(vector, self.descriptor, declared.descriptor, own)

    def region(self, condition: Expression) -> Patterned:
        """The states in which a condition holds."""
        return self._patterned(condition).map(lambda values: values != 0)

    def values(self, expression: Expression) -> Vector:
        """An expression's value in each state; 0 while a label is in flight."""
        vector: Vector = self._patterned(expression).dense(self.descriptor.rows)
        return vector

    def reward_rates(self, reward: Reward, moves: ModelTerms | None = None) -> Vector:
        """The rate at which each state earns a reward, with its own firings or those of `moves`."""
        total = self._patterned(reward.rate)
        for name, amount in reward.firings.items():
            scale = self.space.functions(amount)
            for term in (moves or self).firings(name):
                rates = self._finite([*term.row_sums(), *scale], amount, term.rate)
                total = total.map(np.add, rates)
        vector: Vector = total.dense(self.descriptor.rows)
        return vector

    def _patterned(self, expression: Expression) -> Patterned:
        return self._finite([*self.idle, *self.space.functions(expression)], expression)

    def _finite(self, functions: list[StateFunction], shown: Any, scale: float = 1.0) -> Patterned:
        values = self.descriptor.layout.states.evaluate(functions, scale)
        undefined = values.map(lambda pattern: ~np.isfinite(pattern))
        self._refuse(undefined, f"'{shown}' is not a finite number" if undefined.count() else "")
        return values

    def _refuse(self, region: Patterned, message: str, kind: type[ModelError] = ModelError) -> None:
        if region.count():
            state = self.descriptor.layout.states.state(*region.pick(np.random.default_rng(0)))
            shown = self.space.describe(state)
            raise kind(f"{message}, in the reachable state {shown}").at(message, shown)


def _chooser(checkpoint: Checkpoint | None, key: str) -> Chooser:
    if checkpoint is None:
        return Chooser()
    usual = LegacyChooser(checkpoint) if is_legacy(checkpoint) else Chooser()
    recorded = checkpoint.choice(key)
    return RecordedChooser(Choices(**recorded), usual.fixed) if recorded else usual


def _permuted(
    vector: Vector, source: Descriptor, target: Descriptor, own: Callable[[Indices], Indices]
) -> Vector:
    """A vector of `source` as one of `target`, whose states are the former's `own`."""
    require_memory(32 * target.own_size, "putting a vector in the declared order")
    batches = target.layout.states.batches(target.rows)
    places = joined([source.layout.states.places(own(batch)) for batch in batches])
    result, comm = np.empty(len(places)), source.comm
    # One rank's part at a time, so that none holds the whole vector.
    for rank in range(comm.size):
        start, part = comm.gather((source.own.start, vector) if rank == comm.rank else None)[rank]
        inside = (start <= places) & (places < start + len(part))
        result[inside] = part[places[inside] - start]
    return result


def _moves(terms: Iterable[Term]) -> list[bytes]:
    """Equal only for terms that make the same moves, but for some that change no automaton."""
    marks = []
    for term in terms:
        moving = {d: own for d, f in term.factors.items() if (own := off_diagonal(f)).nnz}
        factors = term.factors | (moving if len(moving) == 1 else {})
        marks.append(Term(factors, term.rate, term.functions).fingerprint(values=False))
    return marks
