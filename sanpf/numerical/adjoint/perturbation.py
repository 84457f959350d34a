"""Derivatives on the descriptor: the change of the terms, weighed by one gradient.

A parameter costs a pass over the moves whose rates it enters, and no solve.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from descriptors import Term
from descriptors.adjoint.drift import Escaping
from descriptors.arrays import Vector, totals
from sanpf.errors import ModelError
from sanpf.model.expressions import ZERO, Expression
from sanpf.model.family import Changes, Family, Unsuited, growth, kinked, names_in, setting, slope
from sanpf.model.model import Model
from sanpf.model.queries import LongRun, Reward, conditions_of, reward_of
from sanpf.numerical.compile.propagation import LabelGraph
from sanpf.numerical.compile.terms import ModelTerms
from sanpf.reductions.counting import Asymmetric

from .occurrences import Occurrence, occurrences_by_parameter
from .posing import PathQuery, Posed


class Perturbation:
    """The derivatives of a posed query, which `asked` gives at any values of the parameters."""

    def __init__(
        self, posed: Posed, family: Family, asked: Callable[[Changes], LongRun | PathQuery]
    ) -> None:
        if posed.compiled.laws:  # the target of a reset moves with the law itself
            raise Unsuited
        self._posed, self._family, self._asked = posed, family, asked
        self._compiled, self._gradient = posed.compiled, posed.gradient()
        self._conditions, reward = conditions_of(asked({})), reward_of(asked({}))
        self._in_question = names_in(*self._conditions, *reward.expressions)

    def derivative(self, name: str) -> float:
        """It raises `NoDerivative`, or `Unsuited` if the parameter changes the chain's graph."""
        value, scaled, others = self._family.values[name], 0.0, []
        for place in self._occurrences.get(name, ()) if self._is_local(name) else ():
            if (scale := place.scale(name)) is None:
                others.append(place)
            else:
                scaled += growth(scale, name, value) * self._shares[place]
        if not math.isfinite(scaled):
            raise Unsuited
        if self._is_local(name) and not others and name not in self._in_question:
            return scaled

        def at(points: Sequence[float]) -> tuple[Sequence[float], float]:
            try:
                moves, rewards = zip(
                    *(self._varied(name, point, others) for point in points), strict=True
                )
                sums = self._of_terms([each.terms for each in moves])
                if np.ptp(sums[:, 2]):
                    raise Escaping
                sums = sums[:, :2] + self._of_firings(moves) + self._of_rewards(rewards)
            except Escaping:
                is_size = value.is_integer() and value > 1
                raise (kinked(value) if is_size else Unsuited) from None
            except (ModelError, Asymmetric):
                raise Unsuited from None
            return sums[:, 0].tolist(), float(sums[:, 1].max())

        return scaled + slope(at, value)

    def _is_local(self, name: str) -> bool:
        """Whether a parameter changes no more than the timed moves that hold it, and the reward."""
        followed = name in self._family.followed and self._posed.keeps_moves
        return followed and name not in self._in_reactions

    @cached_property
    def _shares(self) -> dict[Occurrence, float]:
        """The derivative by the logarithm of each coefficient that a parameter scales."""
        local = ((name, own) for name, own in self._occurrences.items() if self._is_local(name))
        places = list({p: None for name, own in local for p in own if p.scale(name) is not None})
        excerpts = [self._symbolic.excerpt([place.moves(place.coefficient)]) for place in places]
        owners = np.repeat(np.arange(len(places)), [len(each.terms) for each in excerpts])
        try:
            table = self._gradient.of_terms([term for each in excerpts for term in each.terms])
        except Escaping:
            raise Unsuited from None
        shares, firings = totals(owners, table[:, 0], len(places)), self._posed.reward.firings
        for number, moves in enumerate(excerpts):
            fired = {name: amount for name, amount in firings.items() if list(moves.firings(name))}
            shares[number] += self._earned([(Reward(ZERO, fired), moves)] * bool(fired))[0, 0]
        return dict(zip(places, shares.tolist(), strict=True))

    def _varied(
        self, name: str, value: float, places: list[Occurrence]
    ) -> tuple[ModelTerms, Reward]:
        family, posed = self._family, self._posed
        changes = {name: value} if value != family.values[name] else {}
        followed = name in family.followed
        if followed and name not in self._in_question and posed.keeps_moves:
            reward = posed.reward
        else:
            reward = reward_of(asked := self._asked(changes))
            if _digests(conditions_of(asked)) != _digests(self._conditions):
                raise Unsuited
        if self._is_local(name):
            entries = (each.moves(each.coefficient.substitute(setting(changes))) for each in places)
            return self._symbolic.excerpt(entries), reward
        if not changes:
            return self._compiled, posed.reward
        model = family.model_at(changes)
        if _outline(model) != _outline(family.model):
            raise Unsuited
        model, reward = posed.reduced(model, reward)
        return self._compiled.varied(model), reward

    def _of_terms(self, lists: Sequence[Sequence[Term]]) -> Vector:
        """For each list, `Gradient.of_terms` summed over the terms that not all lists have."""
        marks = [[term.fingerprint() for term in terms] for terms in lists]
        common = Counter(marks[0]) & Counter(marks[1]) & Counter(marks[2])
        changed, owners = [], []
        for number, (terms, own) in enumerate(zip(lists, marks, strict=True)):
            left = common.copy()
            for term, mark in zip(terms, own, strict=True):
                left[mark] -= 1
                if left[mark] < 0:
                    changed.append(term)
                    owners.append(number)
        if not changed:
            return np.zeros((len(lists), 3))
        table = self._gradient.of_terms(changed)
        return np.column_stack([totals(owners, column, len(lists)) for column in table.T])

    def _of_firings(self, moves: Sequence[ModelTerms]) -> Vector:
        firings = self._posed.reward.firings
        changed = {
            name: amount
            for name, amount in firings.items()
            if _marks(moves[0], name) != _marks(moves[-1], name)
        }
        return self._earned([(Reward(ZERO, changed), each) for each in moves] * bool(changed))

    def _of_rewards(self, rewards: Sequence[Reward]) -> Vector:
        same = _digests(rewards[0].expressions) == _digests(rewards[-1].expressions)
        return self._earned([(reward, None) for reward in rewards] * (not same))

    def _earned(self, rewards: Sequence[tuple[Reward, ModelTerms | None]]) -> Vector:
        sums, inner, weights = (
            np.zeros((3, 2)),
            self._compiled.descriptor.inner,
            self._gradient.weights,
        )
        for row, (reward, moves) in zip(sums, rewards, strict=False):
            rates = self._compiled.reward_rates(reward, moves)
            row[:] = inner(weights, rates), inner(weights, np.abs(rates))
        return sums

    @cached_property
    def _model(self) -> Model:
        """The chain's model, with a parameter wherever one can stand."""
        return self._posed.reduced(self._family.model, Reward())[0]

    @cached_property
    def _symbolic(self) -> ModelTerms:
        same = self._model.automata is self._compiled.model.automata
        return self._compiled if same else self._compiled.varied(self._model)

    @cached_property
    def _in_reactions(self) -> set[str]:
        """The parameters that reach beyond the timed moves that hold them."""
        start, labels = self._model.start, self._graph.labels.values()
        weights = (weight for label in labels for weight, _ in label.weights.terms)
        return names_in(*weights, start if isinstance(start, Expression) else ZERO)

    @cached_property
    def _graph(self) -> LabelGraph:
        return LabelGraph(self._model)

    @cached_property
    def _occurrences(self) -> dict[str, list[Occurrence]]:
        senders = (sender for label in self._graph.labels.values() for sender in label.senders)
        return occurrences_by_parameter(self._model, senders)


def _digests(expressions: Sequence[Expression]) -> list[bytes]:
    return [expression.digest for expression in expressions]


def _marks(moves: ModelTerms, name: str) -> list[bytes]:
    return [term.fingerprint() for term in moves.firings(name)]


def _outline(model: Model) -> object:
    """What a model that is laid on the same states must share."""
    start = model.start.digest if isinstance(model.start, Expression) else model.start
    spaces = [(a.name, a.states.size, a.states.names, a.states.phases) for a in model.automata]
    return spaces, model.actions, start
