"""R = (I - γQ)⁻¹, the law after an exponential time of mean γ, through sparse LU factors.

I - γQ is an M-matrix, so solving with its factors only adds, and small entries stay right. Only
the pivots cancel, which acts like a spurious leak of about 1e-16 of each exit rate. Over a long γ
that adds up. It is measured as the mass that R fails to conserve, and refinement removes it.
"""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from descriptors.arrays import Vector, totals
from descriptors.factors import factorise

_HUB_DEGREE = 10
"""Times the median degree. Such a state is eliminated last, and widens nothing."""
_ROUNDING = 1e-14
"""Relative. Refinement stops here, at the rounding of the solves themselves."""


class ExplicitChain:
    """The rates between the states, and the rate at which each leaks out of them all.

    If `backward`, its vectors are columns.
    """

    def __init__(self, rates: csr_array, leak: Vector | None, backward: bool = False) -> None:
        self.rates, self.size, self.backward = rates, rates.shape[0], backward
        self.leak = np.zeros(self.size) if leak is None else leak

    def width(self) -> float:
        """The mean width of a narrow band that holds the rates, hubs aside."""
        graph = csr_array(self.rates + self.rates.T)
        degree = np.diff(graph.indptr)
        plain = np.flatnonzero(degree <= _HUB_DEGREE * max(np.median(degree), 1))
        graph = csr_array(graph[plain][:, plain])
        place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
        rows, columns = graph.tocoo().coords
        earliest = place.copy()
        np.minimum.at(earliest, rows, place[columns])
        return float((place - earliest).mean()) + self.size - len(plain)

    def drift(self, x: Vector) -> Vector:
        """x·Q, in which each state gains exactly what another loses; or backward Q·x."""
        if self.backward:
            return self.drift_and_size(x)[0]
        source, ends = self._ends
        flows = x[source] * self.rates.data
        flows = np.concatenate([flows, -flows])
        # Rounded to a grid that suits their state, flows add without error; the rest is tiny.
        grid = np.ldexp(2.0, np.frexp(totals(ends, np.abs(flows), self.size))[1])[ends]
        coarse = (grid + flows) - grid
        net = totals(ends, coarse, self.size) + totals(ends, flows - coarse, self.size)
        return net - x * self.leak

    def drift_and_size(self, x: Vector) -> tuple[Vector, Vector]:
        """Q·x as Σ qᵢⱼ (xⱼ - xᵢ), in which a flat x does not round; and the size of its terms."""
        terms = x[self.rates.indices]
        terms -= x[self._sources]
        terms *= self.rates.data
        net = totals(self._sources, terms, self.size) - self.leak * x
        return net, totals(self._sources, np.abs(terms), self.size) + self.leak * np.abs(x)

    @cached_property
    def _sources(self) -> Any:
        return np.repeat(np.arange(self.size), np.diff(self.rates.indptr))

    @cached_property
    def _ends(self) -> tuple[Any, Any]:
        return self._sources, np.concatenate([self.rates.indices, self._sources])


class Resolvent:
    """R for one `mean` time γ.

    Attributes
    ----------
    defect
        The largest share of the mass that a plain solve gains or loses, from any one state.
    """

    def __init__(self, chain: ExplicitChain, mean: float) -> None:
        self.chain, self.mean = chain, mean
        exits = chain.rates.sum(axis=1) + chain.leak
        matrix = csc_array((diags_array(1 + mean * exits) - mean * chain.rates).T)
        try:
            self._factors = factorise(matrix)
        except RuntimeError:  # a pivot has cancelled to zero
            self.defect = math.inf
        else:
            kept = self._factors.solve(1 + mean * chain.leak, trans="T")
            self.defect = float(np.nan_to_num(np.abs(kept - 1).max(), nan=math.inf))

    @property
    def entries(self) -> int:
        """The size of the factors."""
        return int(self._factors.nnz)

    @property
    def refinements(self) -> int:
        """How many remove the defect. Each multiplies the error by it."""
        return math.ceil(math.log(_ROUNDING) / math.log(max(self.defect, _ROUNDING))) - 1

    def apply(self, x: Vector, refinements: int) -> Vector:
        """x·R, or backward R·x."""
        solve = partial(self._factors.solve, trans="T" if self.chain.backward else "N")
        result: Vector = solve(x)
        for _ in range(refinements):
            result += solve(x - result + self.mean * self.chain.drift(result))
        return result
