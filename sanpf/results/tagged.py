"""Waiting and response times at an FCFS station, by a tagged customer.

The customer arrives to the law that arrivals see, and those who come later cannot delay it. So
its time is the absorption time of the station without arrivals, which uniformisation gives.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve
from scipy.special import gammaln, softmax, xlogy

from descriptors.graphs import times_without_cycles
from sanpf.errors import ModelError, NotConverged, TooLarge
from sanpf.model.accounts import TaggedClass, TaggedView
from sanpf.model.expressions import ONE, OWN, Expression, Variable, owned_by
from sanpf.model.expressions.operators import multiply
from sanpf.model.moves import Moves, Scaled
from sanpf.model.queries import Reward
from sanpf.model.states import NATURALS

from .totals import Law

Floats = NDArray[np.float64]

_AGREEMENT = 1e-8
"""Relative. The tagged customer's mean must match Little's law to the promised accuracy."""
_UNLISTED = 1e-10
"""Mean services. The levels that a marginal leaves out may add this much to a mean time."""
_SPENT = 1e-16
"""Share of those who have finished. When less is still on its way, no later step matters."""
_MOST_STEPS = 1_000_000
"""Steps of uniformisation, which take some ten seconds."""
_LEAST_TAIL = 0.99e-4
"""Chance. A marginal leaves out 3e-12, which moves a percentile further out by over 1e-8."""
_LEFT_OUT = 1e-14
"""Probability of the totals that are not listed. It is less than a marginal leaves out."""
_MOST_ASKED = 200
"""States of a station. With more, one joint marginal is quicker than a mean for each."""
_SPREAD = 12
"""Standard deviations of a Poisson count. Less than 1e-30 lies beyond them."""


class Delay:
    """The distribution of a time, over the customers who get in.

    One who gives up is never served, so its time is infinite.
    """

    def __init__(
        self, start: Floats, at_once: float, moves: Any, done: Floats, gone: Floats
    ) -> None:
        leaving = moves.sum(axis=1) + done + gone
        self._pace = float(leaving.max(initial=0)) or 1.0
        self._step = ((moves + sparse.diags_array(self._pace - leaving)) / self._pace).T.tocsr()
        self._law, self._done, self._finished = start, done / self._pace, [at_once]
        self._mean, self._ever = 0.0, at_once
        if len(start):
            stays = times_without_cycles(sparse.csr_array(moves), leaving, start)
            if stays is None:
                stays = spsolve((sparse.diags_array(leaving) - moves).T.tocsc(), start)
            self._mean, self._ever = float(stays.sum()), at_once + float(stays @ done)

    def within(self, time: Any) -> Any:
        """The share whose time is at most this; for a list of times, an array."""
        if isinstance(time, list | tuple | np.ndarray):
            return np.array([self.within(each) for each in time])
        if not isinstance(time, numbers.Real) or not float(time) >= 0:
            raise ModelError(f"the time is {time!r:.60}; it must be a number, and not negative")
        if time == math.inf:
            return min(self._ever, 1.0)
        mean = self._pace * float(time)
        reach = _SPREAD * (math.sqrt(mean) + _SPREAD)
        self._advance(mean + reach)
        last = len(self._finished) - 1
        if mean - reach >= last:
            return min(self._finished[-1], 1.0)
        steps = np.arange(max(int(mean - reach), 0), int(mean + reach))
        weights = softmax(xlogy(steps, mean) - gammaln(steps + 1))
        return min(float(weights @ np.take(self._finished, steps, mode="clip")), 1.0)

    def percentile(self, percent: float) -> float:
        """The least time that covers this many in 100; infinite if fewer are ever served."""
        if not isinstance(percent, numbers.Real) or not 0 <= percent < 100:
            raise ModelError(f"percent is {percent!r:.60}; it must be from 0 to below 100")
        share = percent / 100
        if share <= self._finished[0]:
            return 0.0
        if share > self._ever + _AGREEMENT:
            return math.inf
        if share > self._ever - _LEAST_TAIL:
            raise NotConverged(
                f"percentile {percent:g} lies too far out in the tail to be accurate; ask for one "
                f"up to {100 * self._ever - 0.01:.6g}"
            )
        high = 1 / self._pace
        while self.within(high) < share:
            high *= 2
        return float(brentq(lambda t: self.within(t) - share, 0, high, xtol=1e-300, rtol=1e-13))

    def _advance(self, steps: float) -> None:
        finished = self._finished
        while len(finished) <= steps and self._law.sum() > _SPENT * finished[-1]:
            if len(finished) > _MOST_STEPS:
                raise TooLarge(
                    f"this time takes over {_MOST_STEPS:,} steps, as the station's rates lie far "
                    "apart; ask for a shorter one"
                )
            finished.append(finished[-1] + float(self._law @ self._done))
            self._law = self._step @ self._law


def tagged_delay(
    solution: Law,
    name: str,
    line: TaggedView,
    job_class: str | None,
    with_service: bool,
    mean: float,
) -> Delay:
    """The waiting or response time at a station, checked against its `mean` by Little's law."""
    if not line.servers.value.is_integer():
        raise ModelError(
            f"station '{name}' has {line.servers.value:g} servers; the distribution of a time "
            "needs a whole number"
        ).at(station=name)
    station = _Arrivals(solution, line)
    classes = [each for c, each in line.classes.items() if job_class in (None, c)]
    seen = station.seen(classes)
    drain = line.drain.matrix(station.window)
    # A phase in which many are present and none is served cannot be reached.
    waits = (station.present >= line.servers.value) & (drain.sum(axis=1) > 0)
    drain = drain[waits]
    moves, done = drain[:, waits], drain[:, ~waits].sum(axis=1)
    gone = np.full(len(done), line.patience.value)
    services = [np.array([[r.value for r in stage] for stage in c.stages]).T for c in classes]
    if with_service:  # each class waits in a block of its own, which leads to its own service
        blocks, parts = [], []
        for (ends, onward), own in zip(services, seen, strict=True):
            first, none = np.eye(1, len(ends))[0], np.zeros((len(ends), len(done)))
            rows = [[moves, np.outer(done, first)], [none, np.diag(onward[:-1], 1)]]
            blocks.append(sparse.block_array([[sparse.coo_array(b) for b in row] for row in rows]))
            parts += [(own[waits], 0 * done, gone), (own[~waits].sum() * first, ends, 0 * ends)]
        start, done, gone = map(np.concatenate, zip(*parts, strict=True))
        delay = Delay(start, 0.0, sparse.block_diag(blocks, "csr"), done, gone)
    else:
        delay = Delay(seen[:, waits].sum(axis=0), float(seen[:, ~waits].sum()), moves, done, gone)
    slowest = min(rate for service in services for rate in service.sum(axis=0) if rate)
    if not abs(delay._mean - mean) <= _AGREEMENT * mean + _UNLISTED / slowest:
        raise NotConverged(
            f"at station '{name}', a tagged customer's mean time is {delay._mean:.10g}, but "
            f"Little's law gives {mean:.10g}; solve without truncate or approximate"
        ).at(station=name)
    return delay


class _Arrivals:
    """The states of a station that matter, as a `window`, and how many are `present` in each."""

    def __init__(self, solution: Law, line: TaggedView) -> None:
        self._solution, self._line, self._weighed = solution, line, dict[bytes, Floats]()
        if line.automaton is None:
            top = 8
            while solution.reward(Reward(line.present > top)) > _LEFT_OUT:
                top += top // 2
            self.window = NATURALS.window(top)
            self.present: NDArray[Any] = self.window.level
        else:
            self._automaton = solution.network.automaton(line.automaton)
            (self.window,), self._law = solution._marginal([self._automaton])
            self.present = self.window.evaluate(line.present)

    def seen(self, classes: Sequence[TaggedClass]) -> Floats:
        """For each class, the chance that one who gets in is of it and finds each state."""
        flows = np.array([self._found_by(each) for each in classes])
        return np.divide(flows, flows.sum())

    def _found_by(self, tagged: TaggedClass) -> Floats:
        """The flow of one class's arrivals, by the state that they find."""
        line, window = self._line, self.window
        if line.automaton is None and (self._solution._conserves_customers or not tagged.senders):
            # By local balance, as many of a class find n customers as leave n behind.
            leaving = self._flows(tagged.present) / np.maximum(self.present, 1)
            return np.asarray(leaving @ line.drain.matrix(window))
        is_birth_death = len(line.classes) == 1 and window.size == np.ptp(self.present) + 1
        if is_birth_death and self._solution._conserves_customers:  # it holds in any network
            return np.asarray(self._flows(ONE) @ line.drain.matrix(window))
        flows = np.zeros(window.size)
        for rate, chance in tagged.senders:
            if rate.reads or rate.value:
                flows += self._flows(rate) * chance.value
        if window.space.finite:
            flows[self.present == self.present.max()] = 0
        for rate, pattern in tagged.feedback.terms:
            departures = Moves((Scaled(ONE, pattern),)).matrix(window)
            flows += self._flows(owned_by(rate, line.automaton or OWN)) @ departures
        return flows

    def _flows(self, rate: Expression) -> Floats:
        """The mean of a rate, split by the station's state."""
        if not rate.reads and rate is not ONE:
            return rate.value * self._flows(ONE)
        if rate.digest not in self._weighed:
            self._weighed[rate.digest] = self._split(rate)
        return self._weighed[rate.digest]

    def _split(self, rate: Expression) -> Floats:
        solution, window, name = self._solution, self.window, self._line.automaton
        if name is not None and rate.reads <= {name}:
            return np.multiply(self._law, window.evaluate(rate))
        key, places = self._line.present, window.level
        if name is not None:
            key = Variable(name, "@level")
            if window.space.phases:
                key = key * window.width + Variable(name, "@phase")
                places = places * window.width + window.phase
        if (means := solution._mean_by(rate, key, int(places.max()) + 1)) is not None:
            return means[places]
        if name is None:
            return np.array([solution.reward(Reward(rate * (key == int(k)))) for k in places])
        others = sorted(rate.reads - {name})
        if np.count_nonzero(self._law) > _MOST_ASKED and (window.space.finite or len(others) == 1):
            with suppress(TooLarge):
                if (found := self._by_joint_law(rate, [name, *others])) is not None:
                    return found
        flows = np.zeros(window.size)
        for k in np.flatnonzero(self._law):
            flows[k] = solution.reward(Reward(rate * (key == int(places[k]))))
        return flows

    def _by_joint_law(self, rate: Expression, names: list[str]) -> Floats | None:
        """`_split` from one table. None if that lists other levels of the station."""
        network = self._solution.network
        windows, joint = self._solution._marginal([network.automaton(name) for name in names])
        if windows[0].size != self.window.size:
            return None
        places = np.indices(joint.shape, sparse=True)

        def read(variable: Variable) -> NDArray[Any]:
            axis = names.index(variable.automaton)
            return windows[axis].column(variable)[places[axis]]

        flows = multiply(joint, rate.evaluate(read))
        return np.asarray(flows.reshape(self.window.size, -1).sum(axis=1))
