"""The number of states of a model, from those of the model in which its copies are counted."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from descriptors.arrays import Indices
from sanpf.model.expressions import Expression
from sanpf.model.model import Model

Census = tuple[Mapping[str, Indices], Indices]
"""The joint local states of some automata that occur, and in how many states each does."""

_MOST_DIGITS = 3000
"""Digits. Summing longer numbers over all the counts takes minutes, so only their size is found."""


def counters_of(groups: Sequence[Sequence[Expression]]) -> list[str]:
    """The automata that these counts read."""
    return sorted({name for counts in groups for count in counts for name in count.reads})


def full_states(model: Model, groups: Sequence[Sequence[Expression]], census: Census) -> int:
    """For each state of `model`, the arrangements of its copies; `groups` hold their counts."""
    local, numbers = census
    windows = {name: model.automaton(name).states.window() for name in local}
    tables = [
        np.array(
            [
                c.evaluate(lambda v: windows[v.automaton].column(v)[local[v.automaton]])
                for c in counts
            ],
            np.int64,
        )
        for counts in groups
    ]
    shapes = [(len(table), int(table[:, 0].sum())) for table in tables]
    spreads = math.prod(math.comb(size + copies - 1, copies) for size, copies in shapes)
    if len(numbers) == spreads and not np.ptp(numbers):
        return int(numbers[0]) * math.prod(size**copies for size, copies in shapes)
    gammaln = scipy.special.gammaln
    logs = sum(gammaln(t.sum(axis=0) + 1) - gammaln(t + 1).sum(axis=0) for t in tables)
    bits = float(scipy.special.logsumexp(logs + np.log(numbers))) / math.log(2)
    if bits * math.log10(2) > _MOST_DIGITS:
        return int(2 ** (52 + bits % 1)) << (int(bits) - 52)
    ways = numbers.astype(object)
    for table in tables:
        left = table.sum(axis=0)
        for counts in table[:-1]:
            fewer, order = np.minimum(counts, left - counts), np.argsort(left)
            for rows in np.split(order, np.flatnonzero(np.diff(left[order])) + 1):
                ways[rows] *= _binomials(int(left[rows[0]]), int(fewer[rows].max()))[fewer[rows]]
            left = left - counts
    return int(ways.sum())


def _binomials(top: int, most: int) -> np.ndarray:
    row = itertools.accumulate(range(most), lambda ways, k: ways * (top - k) // (k + 1), initial=1)
    return np.fromiter(row, object)
