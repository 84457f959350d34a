"""The contraction of one constraint: its tilted pieces, and its normalising constant."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from descriptors.arrays import group, log_sum
from sanpf.errors import NotConverged
from sanpf.productform.terms.shapes import Floats

from .convolution import Constraint, Contractible, Contraction
from .factors import Factor
from .pieces import Geometric, Series, Tally, Weights
from .shared import SharedFactor
from .tilt import TiltedStation, listed_charges

_LEAST_CONSTANT = 1e-200
"""The tilted constant. Underflow loses less than 1e-300, which is then 1e-100 of the whole."""


class Normaliser:
    """The sums over a constraint's states, with tails listed to one depth.

    Attributes
    ----------
    log_sums
        For each factor, what its tilted log-weights are lowered by.
    """

    def __init__(self, constraint: Constraint, tilt: Floats, depth: float, beyond: int) -> None:
        self.tilt, self.log_sums = tilt, dict[Factor, float]()
        pieces: list[Contractible] = []
        for factor, axes in constraint.axes_of.items():
            if isinstance(factor, SharedFactor):
                shares, log, self.log_sums[factor] = TiltedStation(factor, constraint).tilted(tilt)
                pieces.append(Series(factor, axes, shares, log, factor.settled))
                continue
            charge, log = listed_charges(constraint, factor, depth, beyond)
            log = log + charge @ tilt
            self.log_sums[factor] = log_sum(log)
            log -= self.log_sums[factor]
            geometric = Geometric.of(factor, axes, charge, log, constraint.shape[axes[0]])
            pieces.append(geometric or Weights.of(factor, axes, charge, np.exp(log)))
        logs = [
            axis.log - t * np.arange(len(axis.log))
            for axis, t in zip(constraint.axes, tilt, strict=True)
        ]
        self.contraction = Contraction(
            [np.exp(log - log.max()) for log in logs], pieces, constraint.order
        )

    @cached_property
    def constant(self) -> float:
        """The sum of the tilted weights of all the states."""
        return _accurate(float(self.contraction.without().table))

    def mean_charges(self, station: SharedFactor) -> dict[int, float]:
        """By axis, a station's mean charge; nothing unless the others lie on just the same axes."""
        (series,) = (piece for piece in self.contraction.pieces if piece.factor is station)
        assert isinstance(series, Series)
        axes, table = self.contraction.without([station])
        if sorted(axes) != sorted(series.axes):
            return {}
        table = table.transpose([axes.index(axis) for axis in series.axes])
        means = series.moments(table) / self.constant
        return dict(zip(series.axes, means.tolist(), strict=True))

    def one_fewer(self) -> Floats:
        """For each axis, the constant with one unit less of charge there, over the true one."""
        partial = self.contraction.without(keep=True)
        self.constant = _accurate(float(partial.table.flat[0]))
        units = np.eye(len(self.tilt), dtype=np.int64) * [len(t) > 1 for t in self.contraction.ties]
        return partial.at(units) * units.diagonal() * np.exp(self.tilt) / self.constant


def _accurate(constant: float) -> float:
    if not constant > _LEAST_CONSTANT:
        raise NotConverged("the normalising constant is too small to be accurate")
    return constant


def tally(constraint: Constraint, depth: float, beyond: int, exact: bool) -> Contraction:
    """The contraction that counts a constraint's states, or only says where there are any."""
    pieces, most = [], 1
    for factor, axes in constraint.axes_of.items():
        if isinstance(factor, SharedFactor):
            for axis in axes:
                levels = np.arange(constraint.shape[axis])
                members = {factor.automata[place] for place in factor.moving}
                for _ in members.intersection(constraint.axes[axis].automata):
                    pieces.append(Tally(factor, (axis,), levels[:, None], np.ones(len(levels))))
                    most *= len(levels)
            continue
        charge = listed_charges(constraint, factor, depth, beyond)[0][:, axes]
        first, labels = group(list(charge.T), len(charge))
        pieces.append(Tally(factor, axes, charge[first], np.bincount(labels)))
        most *= len(charge)
    kind = (np.int64 if math.log2(most) < 62 else object) if exact else bool
    ties = [np.where(axis.log > -np.inf, 1, 0).astype(kind) for axis in constraint.axes]
    return Contraction(ties, pieces, constraint.order)
