"""Laws that are approximate on request, and state the error of each answer."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

from descriptors.estimate import Estimate
from sanpf.model.expressions import Expression
from sanpf.model.queries import Derived, LongRun, Named, Query, Reward, reward_of

from .derived import derived_within
from .solution import Solution


class EstimatedSolution(Solution):
    """An approximate law. A question may make it do more work, until the answer meets `tol`."""

    # A method gives `_estimate`, `_marginal` and `states`. All other answers follow from those.
    approximate = True

    def _measured(self, query: Query) -> Estimate:
        """The answer to a query that this law alone answers."""
        query = self._measure(query)
        if isinstance(query, Derived):
            return self._estimate_arithmetic(query)
        return self._estimate(reward_of(query))

    def _measure(self, query: Query) -> Expression | LongRun | Derived:
        """Such a query as means and arithmetic, with the model's values of the parameters."""
        network = self.network
        if isinstance(query, Named):
            return self._measure(query.needs(network))
        if isinstance(query, Derived):
            parts = {name: self._measure(part) for name, part in query.parts.items()}
            return Derived(network.expression(query.expression), parts)
        if isinstance(query, LongRun):
            return LongRun(network.reward(query.reward))
        return network.expression(query)

    def reward(self, reward: Reward) -> float:
        """The mean rate at which a reward is earned, by time and by firings together."""
        return self._estimate(reward).value

    def _expect(self, measures: Iterable[Any]) -> None:
        """Hear of measures that will be asked for, if it is quicker to find them together."""

    def _mean(self, expression: Expression) -> float:
        return self.reward(Reward(expression))

    def _throughput(self, name: str, reward: Expression) -> float:
        return self.reward(Reward(firings={name: reward}))

    def _estimate_arithmetic(self, query: Derived) -> Estimate:
        return Estimate(*derived_within(query, self._measured))

    @abstractmethod
    def _estimate(self, reward: Reward) -> Estimate:
        """The mean rate of a whole reward. Each name among its firings is one of the actions."""
