"""Measures of small chains that start in state 0, in rational arithmetic."""

from fractions import Fraction

import numpy as np


def _solve(rows):
    for i in range(len(rows)):
        pivot = next(r for r in range(i, len(rows)) if rows[r][i])
        rows[i], rows[pivot] = rows[pivot], rows[i]
        rows[i] = [value / rows[i][i] for value in rows[i]]
        for r in range(len(rows)):
            if r != i and rows[r][i]:
                rows[r] = [a - rows[r][i] * b for a, b in zip(rows[r], rows[i], strict=True)]
    return [row[-1] for row in rows]


def exact_total(rates, inside, reward, worth, start=0):
    """The reward that is earned while `inside`, and the worth of the first state that is not."""
    rows = []
    for i, own in enumerate(rates):
        row = [-Fraction(rate) * bool(inside[i] and j != i) for j, rate in enumerate(own)]
        row[i] = -sum(row) if inside[i] else Fraction(1)
        rows.append([*row, Fraction(reward[i] if inside[i] else worth[i])])
    return _solve(rows)[start]


def exact_limit(rates, reward):
    """The limit of the mean reward. That of a closed class is a cycle's total over its length."""
    size = len(rates)
    leads = np.linalg.matrix_power(1.0 * (rates > 0) + np.eye(size), size) > 0
    recurrent = (leads <= leads.T).all(axis=1)
    worth = [Fraction(value) for value in reward]
    for root in {int(leads[state].argmax()) for state in np.flatnonzero(recurrent)}:
        others = np.flatnonzero(leads[root] & (np.arange(size) != root))
        inside = np.isin(np.arange(size), others)
        earned, length = (
            Fraction(each[root])
            + sum(
                Fraction(rates[root][j]) * exact_total(rates, inside, each, [0] * size, j)
                for j in others
                if rates[root][j]
            )
            for each in (reward, [1] * size)
        )
        for state in np.flatnonzero(leads[root]):
            worth[state] = earned / length
    return exact_total(rates, ~recurrent, [0] * size, worth)
