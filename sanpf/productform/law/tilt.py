"""The tilt of a constraint: the logarithm t of the factor for each unit of charge.

The tilted constant is largest where Σ log(a factor's tilted sum) + Σ max(log tie − t·total) is
least. That is convex in t, and its slope along an axis is the factors' mean total less the one that
the tilted tie favours. The tilt changes no probability, so it need only be near its best.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from descriptors.arrays import log_sum
from sanpf.productform.terms.shapes import Floats, Integers

from .convolution import FIRST_DEPTH, Constraint
from .factors import Factor
from .shared import SharedFactor

_MOST_TILT = 800.0
"""Natural logarithm of a step in the tilt. No two loads in doubles are further apart."""
_MOST_STEPS = 60
"""Sweeps over the axes, or steps of Newton's method. Most tilts are near enough after five."""
_NEGLIGIBLE = -100.0
"""Natural logarithm of a weight that moves no tilt. Weights that underflow are slow to compute."""


def listed_charges(
    constraint: Constraint, factor: Factor, depth: float, beyond: int
) -> tuple[Integers, Floats]:
    """The charges and log-weights of a factor's states that pass no largest total."""
    table = factor.table(depth, beyond)
    charge = constraint.charge(factor, table)
    kept = constraint.fits(charge)
    return charge[kept], table.log[kept]


class TiltedStation:
    """A `SharedFactor` as the tilt sees it: a load on each of its axes, and φ."""

    def __init__(self, factor: SharedFactor, constraint: Constraint) -> None:
        self.axes = list(constraint.axes_of[factor])
        on = [constraint.axes[axis].automata for axis in self.axes]
        blocks = [[p for p, number in enumerate(factor.automata) if number in own] for own in on]
        self.loads = np.array([factor.log_load(block) for block in blocks])
        # Counting more customers than there are keeps a bottleneck's series from growing.
        self.counts = np.arange(3 * factor.most_closed + 2)
        self.log_phi = factor.log_phi(self.counts, factor.opened)

    def tilted(self, tilt: Floats) -> tuple[Floats, Floats, float]:
        """The share of each axis, the log-chance of each number of customers, and log Σ."""
        loads = self.loads + tilt[self.axes]
        load = np.logaddexp.reduce(loads)
        log = self.log_phi + self.counts * load
        whole = log_sum(log)
        return np.exp(loads - load), log - whole, whole


class _Totals:
    """Some factors of a constraint under a tilt."""

    def __init__(
        self, stations: Sequence[TiltedStation], rows: Sequence[tuple[Integers, Floats]], axes: int
    ) -> None:
        self.stations, self.lengths = stations, [len(log) for _, log in rows]
        self.first = np.cumsum([0, *self.lengths])[:-1]
        self.charge = np.concatenate([np.zeros((0, axes)), *(charge for charge, _ in rows)])
        self.log = np.concatenate([np.zeros(0), *(log for _, log in rows)])

    def at(self, tilt: Floats) -> tuple[float, Floats]:
        """The logarithm of the product of their sums, and their mean totals."""
        whole, means = 0.0, np.zeros(len(tilt))
        for station in self.stations:
            shares, chances, own = station.tilted(tilt)
            whole += own
            means[station.axes] += shares * (np.exp(chances) @ station.counts)
        if len(self.log):
            log = self.log + np.einsum("ij,j->i", self.charge, tilt)  # BLAS would wake its threads
            tops = np.maximum.reduceat(log, self.first)
            log -= np.repeat(tops, self.lengths)
            weight = np.exp(np.maximum(log, _NEGLIGIBLE, out=log), out=log)
            sums = np.add.reduceat(weight, self.first)
            whole += (tops + np.log(sums)).sum()
            means += (1 / sums) @ np.add.reduceat(weight[:, None] * self.charge, self.first)
        return whole, means


def best_tilt(constraint: Constraint) -> Floats:
    """A tilt for each axis, found one axis after another."""
    stations, listed = {}, {}
    on, count = defaultdict[int, list[Factor]](list), len(constraint.axes)
    for factor, axes in constraint.axes_of.items():
        if isinstance(factor, SharedFactor):
            stations[factor] = TiltedStation(factor, constraint)
        else:
            listed[factor] = listed_charges(constraint, factor, FIRST_DEPTH, 0)
        for axis in axes:
            on[axis].append(factor)

    def totals(factors: Sequence[Factor]) -> _Totals:
        own = [stations[factor] for factor in factors if factor in stations]
        return _Totals(own, [listed[factor] for factor in factors if factor in listed], count)

    tilt = np.zeros(count)
    for _ in range(1 if stations or count == 1 else _MOST_STEPS):
        before = tilt.copy()
        for axis, factors in on.items():
            _bisect(tilt, axis, constraint.axes[axis].log, totals(factors))
        if (np.abs(tilt - before) * constraint.shape).max() < 3:
            break
    # A bottleneck that classes share makes a narrow valley, which no single axis runs along.
    return _descend(tilt, constraint.shape - 1, totals(constraint.factors)) if stations else tilt


def _bisect(tilt: Floats, axis: int, tie: Floats, totals: _Totals) -> None:
    def is_too_low(trial: float) -> bool:
        tilt[axis] = trial
        return bool(totals.at(tilt)[1][axis] < np.argmax(tie - trial * np.arange(len(tie))))

    near = far = float(tilt[axis])
    rises, step = is_too_low(near), 1 / len(tie)
    while step < _MOST_TILT and is_too_low(far := near + (step if rises else -step)) == rises:
        near, step = far, 4 * step
    while abs(far - near) * len(tie) > 0.1:
        middle = (near + far) / 2
        near, far = (middle, far) if is_too_low(middle) == rises else (near, middle)
    tilt[axis] = (near + far) / 2


def _descend(tilt: Floats, customers: Integers, totals: _Totals) -> Floats:
    """Newton's method, for closed classes."""
    delta = 1e-3 / (1 + customers.sum())
    for _ in range(_MOST_STEPS):
        whole, means = totals.at(tilt)
        spread = [(totals.at(tilt + delta * unit)[1] - means) / delta for unit in np.eye(len(tilt))]
        step = np.linalg.solve(np.transpose(spread) + 1e-3 * np.eye(len(tilt)), customers - means)
        if not step @ (customers - means) > 0.01:
            break
        for _ in range(_MOST_STEPS):
            if totals.at(tilt + step)[0] - step @ customers < whole:
                tilt = tilt + step
                break
            step /= 2
    return tilt
