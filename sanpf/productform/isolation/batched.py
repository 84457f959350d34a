"""Stationary laws of many chains with the same moves at once, as logarithms.

The laws of long queues span more than a double can, and their conditions are about ratios of
neighbouring states. State reduction never subtracts, so each ratio is right to rounding.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from descriptors.arrays import log_sum, totals
from descriptors.errors import DescriptorError
from descriptors.solvers.gth import stationary
from sanpf.errors import NoProductForm
from sanpf.productform.terms.shapes import Floats, Integers

_DENSE_STATES = 2500
"""States. A dense table of this size takes 50 MB."""
_DENSE_WORK = 4e8
"""Multiplications of one dense reduction: about a second in NumPy."""
_DENSE_CELLS = 8_000_000
"""Doubles in a batch of tables: 64 MB."""
_FEW_TERMS = 8
"""Terms. So few are added quicker in pairs, and with no more rounding to speak of."""
_SPARSE_WORK = 1e11
"""Floating-point operations: a few seconds, for each evaluation of the equations."""


def scatter(values: Floats, place: Integers, size: int) -> Floats:
    """Add up the columns of `values` at `place`, row by row."""
    rows = len(values)
    flat = (np.arange(rows)[:, None] * size + place).ravel()
    return totals(flat, values.ravel(), rows * size).reshape(rows, size)


class Reducer:
    """Solves the irreducible chains on `size` states that have these moves."""

    def __init__(self, size: int, source: Integers, target: Integers) -> None:
        self.size, self.source, self.target = size, source, target
        self.is_birth_death = bool((np.abs(source - target) <= 1).all())
        self.rows, self.columns = self._envelope(target, source), self._envelope(source, target)
        states = np.arange(size)
        work = np.dot(states - self.rows, (states - self.columns).astype(float))
        self.is_quick = self.is_birth_death or (size <= _DENSE_STATES and work <= _DENSE_WORK)

    def _envelope(self, high: Integers, low: Integers) -> Integers:
        """For each state, the lowest one linked to it once all higher ones are removed."""
        lowest = np.arange(self.size)
        np.minimum.at(lowest, high, low)
        return np.minimum.accumulate(lowest[::-1])[::-1]

    def solve(self, rates: Floats) -> Floats:
        """A row of unnormalised log-probabilities for each row of rates."""
        if self.is_birth_death:
            return self._birth_death(rates)
        if not self.is_quick:
            return np.array([self._sparse(row) for row in rates])
        batch = max(1, _DENSE_CELLS // self.size**2)
        parts = [self._dense(rates[at : at + batch]) for at in range(0, len(rates), batch)]
        return np.concatenate(parts)

    def _birth_death(self, rates: Floats) -> Floats:
        up, down = self.target > self.source, self.target < self.source
        births = scatter(rates[:, up], self.source[up], self.size - 1)
        deaths = scatter(rates[:, down], self.target[down], self.size - 1)
        logs = np.zeros((len(rates), self.size), dtype=np.longdouble)
        logs[:, 1:] = np.cumsum(np.log(births / deaths), axis=1, dtype=np.longdouble)
        return (logs - logs.max(axis=1, keepdims=True)).astype(float)

    def _dense(self, rates: Floats) -> Floats:
        size = self.size
        table = scatter(rates, self.source * size + self.target, size**2).reshape(-1, size, size)
        for state in range(size - 1, 0, -1):
            rows, columns = slice(self.rows[state], state), slice(self.columns[state], state)
            leaving = table[:, state, None, columns]
            table[:, rows, state] /= leaving.sum(axis=2)
            table[:, rows, columns] += table[:, rows, state, None] * leaving
        logs = np.zeros((len(rates), size))
        for state, first in enumerate(self.rows[1:].tolist(), 1):
            terms = logs[:, first:state] + np.log(table[:, first:state, state])
            is_few = terms.size <= _FEW_TERMS
            logs[:, state] = np.logaddexp.reduce(terms, axis=1) if is_few else log_sum(terms)
        return logs

    def _sparse(self, rates: Floats) -> Floats:
        matrix = csr_array((rates, (self.source, self.target)), shape=(self.size, self.size))
        try:
            return np.log(stationary(matrix, _SPARSE_WORK))
        except DescriptorError as error:
            raise NoProductForm(
                f"an automaton of {self.size:,} states is not solved: {error}"
            ) from None
