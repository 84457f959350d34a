"""A mean at each stage, corrected by a dual solve, and the error of that.

For a function f with the Poisson equation Q g = πf − f, any law p has πf = p(f + Q g). With trains
for both p and g, what is left is the product of their two errors, which is far smaller than the
error of pf alone. It shows as the change from stage to stage.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from descriptors.arrays import Vector

from .continuation import MOST_ROUNDS, USEFUL_REDUCTION, Continuation, Stage, plan
from .operator import Core
from .sweeps import ROUNDING, Sweeper
from .trains import Train, added, form, norm

_SAFETY = 2.0
"""A factor on the change between stages, since the errors of two stages may lie on one side."""
_SLOWEST = 0.9
"""The greatest ratio of successive changes that is summed as a geometric series."""
_FASTEST = 0.25
"""The least ratio of successive changes that is believed. Two stages may agree by chance."""


class CorrectedMean(NamedTuple):
    """A mean, its error (infinite until it is confirmed), and the part of that due to rounding."""

    value: float
    error: float
    rounding: float


def corrected_means(
    continuation: Continuation, function: Sequence[Core]
) -> Iterator[CorrectedMean]:
    """The mean of a diagonal operator, at each stage in turn."""
    tables = [core.summed(0, 1, 3) for core in function]
    values: list[float] = []
    changes: list[float] = []
    for number in itertools.count():
        stage, below = continuation.stage(number), continuation.stage(max(number - 1, 0))
        reference, root, law = stage.reference, stage.reference.train.cores, stage.train.cores
        plan(continuation.operator, reference.tables, stage.rank, max(map(len, tables)) + 1)
        if not (size := norm(_entrywise([np.abs(table) for table in tables], root))):
            yield CorrectedMean(0.0, 0.0, 0.0)  # it is 0 on the whole class
        plain, operator = form(root, function, law), reference.scaled(continuation.operator)
        source = added(_entrywise(tables, root), root, -plain)
        if not number:
            dual = Train([0 * root[0], *root[1:]], reference.train.labels)
        # The dual is g√D where the law is π/√D, so it is carried the other way.
        dual = below.reference.carried(dual, reference)
        stale = plain + form(dual.cores, operator, law)
        dual, residual = _solved(continuation, stage, operator, source, dual, ROUNDING * size)
        values.append(plain + form(dual.cores, operator, law))
        rounding = 2 * ROUNDING * len(law) * norm(law) * (size + norm(dual.cores))
        if number:
            # The law and the dual also change one at a time, so that neither offsets the other.
            earlier = reference.carried(below.train, below.reference).cores
            crossed = form(root, function, earlier) + form(dual.cores, operator, earlier)
            changes.append(max(abs(values[-1] - other) for other in (values[-2], crossed, stale)))
        error = math.inf
        if len(changes) > 1:
            ratio = min(changes[-1] / max(changes[-2], rounding), _SLOWEST)
            error = _SAFETY * max(changes[-1] / (1 - ratio), _FASTEST * changes[-2])
            # As far as the dual is unsolved, only the bound of Cauchy and Schwarz is believed.
            unsolved = min(residual / max(norm(source), rounding), 1)
            error = max(error, unsolved * residual * max(stage.moved, stage.residual))
        yield CorrectedMean(values[-1], error + rounding, rounding)


def _solved(
    continuation: Continuation,
    stage: Stage,
    operator: Sequence[Core],
    source: list[Vector],
    start: Train,
    least: float,
) -> tuple[Train, float]:
    """The dual at a stage's rank, and its residual, which need not fall below `least`."""
    transposed = [core.permuted(0, 2, 1, 3) for core in operator]
    sweeper, residual = (
        Sweeper(transposed, stage.reference, start, stage.rank, least, source),
        math.inf,
    )
    for _ in range(2 * MOST_ROUNDS):
        continuation.report(f"dual at rank {stage.rank}")
        sweeper.sweep()
        if not least < sweeper.residual < USEFUL_REDUCTION * residual:
            break
        residual = sweeper.residual
    return sweeper.train, sweeper.residual


def _entrywise(tables: Sequence[Vector], cores: Sequence[Vector]) -> list[Vector]:
    pairs = zip(tables, cores, strict=True)
    products = (np.einsum("uiv,aib->uaivb", table, core) for table, core in pairs)
    return [each.reshape(-1, each.shape[2], math.prod(each.shape[3:])) for each in products]
