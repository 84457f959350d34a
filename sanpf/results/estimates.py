"""Laws that are approximate on request, and state the error of each answer."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

from sanpf.model.expressions import Expression
from sanpf.model.queries import Derived, LongRun, Reward

from .derived import derived_within
from .solution import Solution


class Measurement(NamedTuple):
    """An answer and its absolute error; after a simulation, the half-width of a 95% interval."""

    value: float
    error: float


class EstimatedSolution(Solution):
    """An approximate law. A question may make it do more work, until the answer meets `tol`."""

    # A method gives `_estimate`, `_marginal` and `states`. All other answers follow from those.
    approximate = True

    def estimate(self, measure: Any) -> Measurement:
        """The value of a measure, with its absolute error.

        A measure is the name of a result, an expression, ``throughput(name)``, or arithmetic on
        those.
        """
        query = self._measure(measure)
        if isinstance(query, Derived):
            return self._estimate_arithmetic(query)
        return self._estimate(query.reward if isinstance(query, LongRun) else Reward(query))

    def reward(self, reward: Reward) -> float:
        """The mean rate at which a reward is earned, by time and by firings together."""
        return self._estimate(reward).value

    def _expect(self, measures: Iterable[Any]) -> None:
        """Hear of measures that will be asked for, if it is quicker to find them together."""

    def _mean(self, expression: Expression) -> float:
        return self.reward(Reward(expression))

    def _throughput(self, name: str, reward: Expression) -> float:
        return self.reward(Reward(firings={name: reward}))

    def _estimate_arithmetic(self, query: Derived) -> Measurement:
        return Measurement(*derived_within(query, self.estimate))

    @abstractmethod
    def _estimate(self, reward: Reward) -> Measurement:
        """The mean rate of a whole reward. Each name among its firings is one of the actions."""
