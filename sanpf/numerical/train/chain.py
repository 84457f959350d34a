"""A network at given cuts, as a tensor train."""

from __future__ import annotations

import math
from functools import cached_property

from descriptors import InvalidRate, Settings, Term
from descriptors.diagrams.counting import quick_count
from descriptors.estimate import Estimate
from descriptors.tensor_train import TensorTrain
from descriptors.tensor_train.law import MOST_LOCAL_STATES
from sanpf.errors import ForbiddenState, ModelError, SanpfError
from sanpf.model.expressions import ONE, Expression
from sanpf.model.model import Model
from sanpf.model.queries import Reward
from sanpf.numerical.compile.space import Cuts, windows_of
from sanpf.numerical.compile.terms import ENDLESS, ModelTerms
from sanpf.numerical.cuts.abstraction import Abstraction
from sanpf.numerical.truncation import first_cuts

from .products import Multiplier


def suits_a_train(model: Model, is_regular: bool) -> bool:
    """Whether its automata are small, and its states are known or shown to have a small diagram."""
    try:
        cuts = first_cuts(model)
        # Before the terms, which take long where an automaton is large.
        if max(window.size for window in windows_of(model, cuts).values()) > MOST_LOCAL_STATES:
            return False
        terms = ModelTerms(model, cuts, {}, True, declared=True)
    except SanpfError:
        return False
    return is_regular or quick_count(terms.sizes, terms.terms, terms.start) is not None


class TrainChain:
    """A model's `train`. `clamp` is as for `ProductSpace`."""

    def __init__(self, model: Model, cuts: Cuts, settings: Settings, clamp: bool) -> None:
        self.cuts, self._terms = cuts, ModelTerms(model, cuts, {}, True, clamp, declared=True)
        terms, self.space = self._terms, self._terms.space
        rates = Multiplier(self.space, signed=False).terms(terms.terms)
        try:
            self.train = TensorTrain(terms.sizes, rates, terms.start, settings)
        except InvalidRate as fault:
            raise terms.faulty(fault) from None
        for message, condition in model.forbidden.items():
            if state := self.train.example([*terms.idle, *self.space.functions(condition)]):
                shown = self.space.describe(state)
                raise ForbiddenState(f"{message}, in the reachable state {shown}").at(
                    message, shown
                )
        if terms.flying and not self.count(ONE, recurrent=True):
            raise ModelError(f"label '{terms.flying[0]}'{ENDLESS}").at(
                synchronisation=terms.flying[0]
            )

    def count(self, condition: Expression, recurrent: bool = False) -> int:
        """The number of reachable (or `recurrent`) states in which a condition holds."""
        return self.train.count([*self._terms.idle, *self.space.functions(condition)], recurrent)

    def keeps_its_class(self) -> bool:
        """Whether it is proved that no move beyond the cuts leads out of its closed class."""
        if self.train.count(recurrent=True) == math.prod(self._terms.sizes):
            return True
        own, widened = (
            each.count() - each.count(recurrent=True) for each in (self.train, self._beyond[1])
        )
        return own == widened

    def may_earn_beyond(self, reward: Reward) -> bool:
        """Whether a reward may be earned in the long run, at any levels."""
        abstraction, graph = self._beyond
        return any(graph.count(part, recurrent=True) for part in abstraction.earning(reward))

    @cached_property
    def _beyond(self) -> tuple[Abstraction, TensorTrain]:
        model = self._terms.model
        found = Abstraction(ModelTerms(model, self.cuts, {}, True, True, declared=True))
        return found, TensorTrain(found.cut.sizes, found.terms, found.cut.start)

    def estimate(self, reward: Reward, tol: float, least: float) -> Estimate:
        """The mean rate of a reward, to within `tol` times its size or times `least`."""
        functions, idle = self.space.functions, self._terms.idle
        parts = [Term({}, 1.0, [*idle, *functions(reward.rate)], f"'{reward.rate}'")]
        for name, amount in reward.firings.items():
            scale, shown = functions(amount), f"'{amount}'"
            firings = self._terms.firings(name)
            parts += (Term(t.factors, t.rate, [*t.functions, *scale], shown) for t in firings)
        parts = Multiplier(self.space, signed=True).terms(parts)
        try:
            if not idle:
                return Estimate(*self.train.mean(parts, tol, least))
            # Time passes only while no label is in flight.
            share, slack = self.train.mean(idle[0], tol / 3)
            value, error = self.train.mean(parts, tol / 2, least * share)
        except InvalidRate as fault:
            where = f"in the reachable state {self.space.describe(fault.state)}"
            raise ModelError(f"{fault.term} is not a finite number, {where}").at(
                self.space.describe(fault.state)
            ) from None
        return Estimate(value / share, (error + abs(value) * slack / share) / (share - slack))
