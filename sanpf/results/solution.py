"""The questions that every law answers, whichever route found it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from descriptors.estimate import Estimate
from sanpf.errors import ModelError, warn
from sanpf.model.automaton import Automaton
from sanpf.model.checks import NoNumber, at
from sanpf.model.expressions import ONE, Expression, Variable, apply, as_condition, is_condition
from sanpf.model.model import Model
from sanpf.model.queries import Reward
from sanpf.model.states import Window

from .answers import Questions
from .display import Displayed, Section, TextTable, abridged, count
from .marginal import Marginal
from .sensitivities import Sensitivities
from .stations import StationMeasures, StationTable, measures_at
from .totals import AccountValues
from .trace import Trace


class Check(NamedTuple):
    """A condition that was verified, and by how much (relatively) it was missed."""

    condition: str
    error: float


class Solution(Displayed, ABC):
    """A law of a network.

    Attributes
    ----------
    network
        The model that it solves, with any free parameters set to the values found.
    method
        The name of the method that found it.
    residual
        ‖πQ‖₁ / Σ πᵢ|qᵢᵢ|, or a bound on it or estimate of it where π is never written out.
    states
        The number of reachable states; None if they are infinitely many.
    checks
        The conditions that were verified.
    notes
        What a reader should know: a cut tail, a limit that depends on the start, and so on.
    approximate
        True only for an approximation that was asked for.
    """

    network: Model
    method: str
    residual: float
    checks: tuple[Check, ...] = ()
    notes: tuple[str, ...] = ()
    approximate: bool = False
    _analysis: Questions | None = None
    """That which found it, and answers what needs more than this law."""
    _time: float | None = None
    """That of a transient law."""
    _conserves_customers = False
    """Whether all who come to a station leave it. A cut loses some unseen, and an estimate may."""
    _warm_start: Any = None
    """What a solve at nearby parameters may start from."""

    @property
    @abstractmethod
    def states(self) -> int | None:
        """The number of reachable states; None if they are infinitely many."""

    def probability(self, condition: Any = None, /, **states: Any) -> float:
        """The probability that the named automata (or variables) are in these states.

        A `condition` is an expression, a string, or a dict of states for names that are no
        Python identifiers.
        """
        if isinstance(condition, Mapping):
            condition, states = None, {**condition, **states}
        tests = [ONE if condition is None else as_condition(self.network.expression(condition))]
        tests += [self._is_in(name, value) for name, value in states.items()]
        return min(max(self._mean(apply("mul", *tests)), 0.0), 1.0)

    def marginal(self, name: str | Automaton, *more: str | Automaton) -> Marginal:
        """The law of one automaton, or the joint law of several.

        An infinite automaton's law is listed until what remains is negligible.
        """
        automata = [self.network.automaton(each) for each in (name, *more)]
        if len({automaton.name for automaton in automata}) < len(automata):
            raise ModelError("a joint marginal names each automaton once")
        windows, table = self._marginal(automata)
        law = np.minimum(table, 1.0, dtype=np.float64).view(Marginal)
        law.axes = tuple(window.labels for window in windows)
        return law

    def mean(self, expression: Any) -> float:
        """The mean of an automaton's state, or of an expression."""
        expression = self.network.expression(expression)
        value = self._mean(expression)
        return min(max(value, 0.0), 1.0) if is_condition(expression) else value

    def throughput(self, name: str, reward: Any = 1) -> float:
        """How often an event, domino or label fires per unit of time.

        Each firing counts `reward`, an expression that is read in the state before it.
        """
        if isinstance(name, NoNumber) and not isinstance(name, Automaton):
            raise ModelError(f"{name!r} is a station, so write station(...).throughput")
        names, amount = self.network.actions_named(name), self.network.expression(reward)
        if name in self.network.ledger.caveats and not amount.reads:
            warn(self.network.ledger.caveats[name])
        if len(names) == 1:
            return self._throughput(names[0], amount)
        return self.reward(Reward(firings=dict.fromkeys(names, amount)))

    def reward(self, reward: Reward) -> float:
        """The mean rate at which a reward is earned, by time and by firings together."""
        firings = (self._throughput(name, amount) for name, amount in reward.firings.items())
        return self._mean(reward.rate) + sum(firings)

    def station(self, name: Any, job_class: str | None = None) -> StationMeasures:
        """The measures of a station, for one class or all. The name None is the whole network."""
        return measures_at(self._station_totals, name, job_class)

    def stations(self) -> StationTable:
        """The table of every station's measures, with the whole network and its bottleneck."""
        return StationTable(self._station_totals)

    def estimate(self, measure: Any) -> Estimate:
        """The value of any measure, with its absolute error.

        A measure is whatever `results` may hold, or the name of a result. The error is the one
        that a method states if it estimates, and else the 1e-8 that an exact answer may have.
        """
        return self._questions.estimate(measure)

    def bounds(self, measure: Any) -> tuple[float, float]:
        """An interval that is proved to hold a measure's true value, rounding included.

        It warns if the interval is about a cut chain, and raises if there is none.
        """
        return self._questions.bounds(measure)

    def sensitivities(self, measure: Any) -> Sensitivities:
        """The derivative of a measure by each real parameter, as a dict that prints as a table."""
        return self._questions.sensitivities(measure)

    @property
    def trace(self) -> Trace:
        """What was tried for this law and for the questions since; it prints as a table."""
        return self._analysis.trace if self._analysis else Trace()

    @cached_property
    def _questions(self) -> Questions:
        if self._analysis is None:
            raise ModelError("only a law from solve or transient answers every measure")
        return self._analysis.under(self)

    def _outcome(self) -> str:
        """How it was found, for a trace."""
        return "answered"

    @cached_property
    def _station_totals(self) -> AccountValues:
        return AccountValues(self)

    def __repr__(self) -> str:
        kind = "approximate solution" if self.approximate else "solution"
        return f"<{kind} by {self.method}, residual {self.residual:.1e}>"

    def _sections(self) -> Iterator[Section]:
        yield from self._heading()
        yield from abridged(
            ["automaton", "mean, or likeliest state"], self.network.automata, self._glance
        )
        yield from self._evidence()

    def _heading(self) -> Iterator[Section]:
        method = self.method + " (APPROXIMATE)" * self.approximate
        rows = [
            ("method", method),
            ("states", count(self.states)),
            ("residual", f"{self.residual:.1e}"),
        ]
        yield TextTable((), rows)

    def _details(self) -> Iterator[Section]:
        """What only this route can tell."""
        return iter(())

    def _evidence(self) -> Iterator[Section]:
        yield from self._details()
        yield from abridged(
            ["checked", "missed by"], self.checks, lambda c: (c.condition, f"{c.error:.1e}")
        )
        yield from (f"Note: {note}." for note in self.notes)

    def _glance(self, automaton: Automaton) -> tuple[str, Any]:
        space = automaton.states
        if not space.variables and (space.names is None or space.numeric_names):
            return automaton.name, self.mean(automaton)
        law = self.marginal(automaton)
        likeliest = int(np.argmax(law))
        return automaton.name, f"{space.window().describe(likeliest)}, with {law[likeliest]:.6g}"

    def _is_in(self, name: str | Automaton, value: Any) -> Expression:
        if isinstance(name, str) and name in self.network.variables:
            return self.network.variables[name] == value
        automaton = self.network.automaton(name)
        with at(f"automaton '{automaton.name}'", automaton=automaton.name):
            level, phase = automaton.states.locate(value)
        test = Variable(automaton.name, "@level") == level
        whole_level = not (automaton.states.phases and isinstance(value, tuple))
        return test if whole_level else test & (automaton.phase == phase)

    @abstractmethod
    def _mean(self, expression: Expression) -> float: ...

    def _mean_by(self, rate: Expression, key: Expression, size: int) -> NDArray[np.float64] | None:
        """The mean of ``rate * (key == k)`` for each k below `size`, if one pass gives them all."""
        return None

    @abstractmethod
    def _marginal(
        self, automata: Sequence[Automaton]
    ) -> tuple[Sequence[Window], NDArray[np.float64]]: ...

    @abstractmethod
    def _throughput(self, name: str, reward: Expression) -> float: ...
