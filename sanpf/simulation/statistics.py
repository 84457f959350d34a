"""Intervals from independent replications, and tests of whether those have forgotten their start.

The tests take `cells`: the means of some quantities, by replication, batch and quantity.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import fdtri, stdtrit

BATCHES = 16
"""Batches of a replication. At most half are warm-up, which leaves eight to test."""
UNSEEN = 3.0
"""Occurrences. If so many are expected, there is a chance of 5% of seeing none."""
_ROUNDING = 1e-9
"""Relative. Sums of the same constant over different stretches of time differ by less."""
_MOST_CORRELATION = 0.3
"""Between neighbouring batches. A batch is then twice as long as the chain remembers."""
_CORRELATION_NOISE = 0.9
"""Three standard deviations of the correlation that one replication's batches show by chance."""
_APART = 2.5
"""A factor on the variance between replications, for the correlation of their batches."""
_APART_BY_CHANCE = 1e-7
"""For each quantity. The variance of 32 replications is then 3 to 4 times what is expected."""
_TREND = 0.7
"""A correlation of one path's neighbouring batches. A drift gives over 0.9, chance under 0.7."""
_TAIL = 20
"""The largest values, from which the tail is judged to within a quarter."""
_OUTSIDE = 2
"""Standard deviations of a batch, beyond the range of all the batches that it is compared with."""
LAST_BATCHES = 4
"""Batches. Chance does not keep a path outside the others' range in so many at the end."""


def quantile(count: int, chance: float = 0.05) -> float:
    """The standard errors by which a mean of `count` normal values is out with this chance."""
    return float(-stdtrit(count - 1, chance / 2))


def half_width(values: Any) -> Any:
    """That of a 95% interval for the mean along the first axis.

    It is Student's, and wider by the term for skewness in the Cornish-Fisher expansion.
    """
    count, t = len(values), quantile(len(values))
    deviations, spread = values - values.mean(axis=0), values.std(axis=0, ddof=1)
    skew = np.abs(((deviations / np.where(spread > 0, spread, 1)) ** 3).mean(axis=0))
    return spread / math.sqrt(count) * (t + skew * (2 * t * t + 1) / (6 * math.sqrt(count)))


def unusual(values: Any) -> Any:
    """How many along the first axis differ from their median by more than rounding."""
    median = np.median(values, axis=0)
    return (np.abs(values - median) > _ROUNDING * np.abs(median)).sum(axis=0)


def is_heavy(values: Any) -> bool:
    """Whether Hill's estimate of the tail is that of a law without a variance."""
    if len(values) < 10 * _TAIL:
        return False
    median = np.median(values)
    base, *largest = np.sort(np.abs(values - median))[-_TAIL - 1 :]
    return bool(base > _ROUNDING * abs(median) and np.log(np.divide(largest, base)).mean() > 1 / 2)


def differ(these: Any, those: Any, chance: float) -> Any:
    """For each quantity, whether the replications' pairs of values differ.

    `chance` is that of a false alarm among all the quantities.
    """
    gaps, count = these - those, len(these)
    noise = gaps.std(axis=0, ddof=1) / math.sqrt(count) * quantile(count, chance / gaps.shape[1])
    return np.abs(gaps.mean(axis=0)) > noise + _ROUNDING * np.abs(these).max(axis=0)


def warm_up(cells: Any) -> tuple[int, Any]:
    """The batches to discard, and the quantities that have a trend even in the last of those.

    Stretches of batches are held against equally long ones at the end. The first that is like the
    end, with all after it, is discarded too, since it may hold a bias that is too small to see.
    """

    def changes(size: int, chance: float) -> Any:
        return differ(cells[:, size : 2 * size].mean(axis=1), cells[:, -size:].mean(axis=1), chance)

    trends = changes(BATCHES // 4, 1e-4)
    if changes(BATCHES // 4, 0.02).any() or changes(BATCHES // 8, 0.02).any():
        return BATCHES // 2, trends
    return BATCHES // (4 if changes(BATCHES // 16, 0.02).any() else 8), trends


def correlations(cells: Any) -> Any:
    """By path and quantity, that of neighbouring batches, by von Neumann's ratio."""
    variance, moving = cells.var(axis=1, ddof=1), varies(cells)
    steps = (np.diff(cells, axis=1) ** 2).mean(axis=1)
    return (1 - steps / np.where(moving, 2 * variance, 1)) * moving


def correlated(cells: Any) -> Any:
    """The quantities whose neighbouring batches are too much alike."""
    moving = varies(cells)
    excess = (correlations(cells) - _MOST_CORRELATION) * moving
    return excess.sum(axis=0) > _CORRELATION_NOISE * np.sqrt(moving.sum(axis=0))


def varies(cells: Any) -> Any:
    """By replication and quantity, whether the batches differ by more than rounding."""
    return np.ptp(cells, axis=1) > _ROUNDING * np.abs(cells).max(axis=1)


def apart(cells: Any) -> bool:
    """Whether the replications keep to different levels, by an analysis of variance."""
    within = cells.var(axis=1, ddof=1).mean(axis=0) / cells.shape[1]
    rounding = (_ROUNDING * np.abs(cells).max(axis=(0, 1))) ** 2
    count, batches, _ = cells.shape
    ratio = _APART * fdtri(count - 1, count * (batches - 1), 1 - _APART_BY_CHANCE)
    return bool((cells.mean(axis=1).var(axis=0, ddof=1) > ratio * within + rounding).any())


def outside(paths: Any, low: Any, high: Any, cells: Any, batches: int = LAST_BATCHES) -> Any:
    """By path and quantity, whether the last `batches` are well outside `low` to `high`."""
    margin = _OUTSIDE * np.sqrt(cells.var(axis=1).mean(axis=0))
    margin = margin + _ROUNDING * np.abs(cells).max(axis=(0, 1))
    last = paths[:, -batches:]
    return (last.min(axis=1) > high + margin) | (last.max(axis=1) < low - margin)


def agree(cells: Any, others: Any) -> bool:
    """Whether the replications keep to one level, and some other paths end there too."""
    if not len(cells):
        return True
    if len(cells) > 1 and apart(cells):
        return False
    return not outside(others, cells.min(axis=(0, 1)), cells.max(axis=(0, 1)), cells).any()


def trapped(paths: Any, low: Any, high: Any, cells: Any) -> Any:
    """For each path, whether it stays outside throughout, with no trend to bring it back."""
    stays = outside(paths, low, high, cells, paths.shape[1])
    away = outside(paths, low, high, cells) | outside(paths[:, ::-1], low, high, cells)
    found = correlations(paths)
    return (stays & (found < _MOST_CORRELATION)).any(axis=1) & ~(away & (found > _TREND)).any(
        axis=1
    )
