"""The stationary law by state reduction (Grassmann, Taksar and Heyman).

Removing a state k gives the chain that is seen outside it: q'ᵢⱼ = qᵢⱼ + qᵢₖ qₖⱼ / sₖ, where sₖ
is the sum of k's rates to the other remaining states. Then πₖ = Σᵢ πᵢ qᵢₖ / sₖ. Nothing is ever
subtracted, so each probability has a small relative error, however rare the state or stiff the
chain.

States that are not neighbours are removed together by sparse products while that is cheap. The
rest is ordered into a band and removed panel by panel in a dense front that slides along it.
A long chain whose band is narrower than a panel is removed state by state in compiled code. Any
other large chain is dissected instead, unless that would cost too much or could underflow.
"""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array, issparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from descriptors import costs
from descriptors.arrays import Indices, Vector, pointers
from descriptors.descriptor import COMPILE_ABOVE
from descriptors.errors import NotConverged, TooLarge
from descriptors.progress import announce
from descriptors.runtime.machine import require_memory, single_threaded_blas

from .dissection import dissected_law
from .fronts import CANNOT_LEAVE, LEAST_EXIT, PANEL, Panel, eliminate, remove_panel, without_hubs

_SPARSE_ABOVE = 400
"""States. Fewer are removed faster by a few dense panels than by a sparse round."""
_WORTHWHILE_SHARE = 0.15
"""Share of the states. A round that removes fewer adds more fill than it saves."""
_SMALLEST_RATE = 1e-100
"""Relative to the largest rate. Sparse rounds stop far from underflow; the front keeps its own
scale."""
_COMPILED_ABOVE = costs.within(costs.LOAD_KERNELS, costs.PANEL_STATE)
"""States. The panels of fewer take less time than loading the compiled kernels."""


class Round(NamedTuple):
    """States removed together. The rates `leaving` them are kept only for a chain with a sink."""

    kept: Any
    shares: csr_array
    leaving: csr_array | None


def stationary(rates: Any, max_flops: float = math.inf) -> Vector:
    """The stationary law of an irreducible chain.

    Parameters
    ----------
    rates
        Its rates, dense or sparse. The diagonal is ignored.
    max_flops
        Raise `TooLarge` rather than start on more dense work than this.
    """
    if not issparse(rates) and len(rates) <= PANEL:
        return _small(np.array(rates, dtype=np.float64))
    matrix = off_diagonal(rates)
    if matrix.shape[0] <= PANEL:
        return _small(matrix.toarray())
    matrix = matrix / matrix.data.max(initial=np.finfo(float).tiny)
    if band := narrow_band(matrix, max_flops):
        return band.stationary(matrix.data)
    if (
        matrix.shape[0] > COMPILE_ABOVE
        and (dissected := dissected_law(matrix, max_flops)) is not None
    ):
        return dissected
    matrix, rounds = remove_sparse(matrix)
    order, panels = remove_banded(matrix, max_flops)
    law = np.empty(len(order))
    law[order] = _normalised(*_substitute(panels, len(order)))
    for kept, shares, _ in reversed(rounds):
        full = np.empty(len(kept))
        full[kept], full[~kept] = law, law @ shares
        law = full / full.max()
    return law / law.sum()


def narrow_band(matrix: csr_array, max_flops: float, sink: bool = False) -> Band | None:
    """The band of a long chain, if compiled code should remove it. A `sink` is the last state."""
    if matrix.shape[0] <= _COMPILED_ABOVE:
        return None
    band = Band(matrix, sink)
    return band if band.width <= PANEL and band.flops <= max_flops else None


class Band:
    """The pattern of a chain's moves, ordered into a band once for any number of solves.

    Attributes
    ----------
    width
        The most states that one leads to while it is removed.
    """

    def __init__(self, pattern: csr_array | csc_array, sink: bool = False) -> None:
        self.order, banded = _band_order(pattern, sink)
        count = len(self.order)
        # Some state must stay to the last.
        self.banded = banded = min(banded, count - 1)
        place = np.empty(count, dtype=np.int64)
        place[self.order] = np.arange(count)
        rows, columns = (place[ends] for ends in pattern.tocoo(copy=False).coords)
        from_hub, to_hub = np.flatnonzero(rows >= banded), np.flatnonzero(columns >= banded)
        cells = columns - rows
        cells[from_hub] = cells[to_hub] = 0
        reach, hubs = int(max(cells.max(initial=0), -cells.min(initial=0))), count - banded
        self.width, self.flops = reach + hubs, 2.0 * count * (reach + hubs) ** 2
        self._shapes = (banded, 2 * reach + 1), (count, hubs), (banded, hubs)
        self._starts = pointers([math.prod(shape) for shape in self._shapes])
        cells += rows * (2 * reach + 1) + reach
        cells[from_hub] = self._starts[2] + columns[from_hub] * hubs + rows[from_hub] - banded
        cells[to_hub] = self._starts[1] + rows[to_hub] * hubs + columns[to_hub] - banded
        self._cells = cells

    def removed(self, rates: Vector) -> tuple[Vector, Vector, Vector]:
        """The kernels' three arrays, once the band is removed. `rates` follow the pattern."""
        from descriptors.kernels import band as kernels

        require_memory(8 * self._starts[-1] + 40 * len(self.order), "state reduction")
        room = np.zeros(self._starts[-1])
        room[self._cells] = rates
        parts = zip(np.split(room, self._starts[1:-1]), self._shapes, strict=True)
        band, to_hubs, from_hubs = (part.reshape(shape) for part, shape in parts)
        if not kernels.remove(band, to_hubs, from_hubs, LEAST_EXIT * rates.max()):
            raise NotConverged(CANNOT_LEAVE)
        return band, to_hubs, from_hubs

    def stationary(self, rates: Vector) -> Vector:
        """The law for these rates, which are listed as the pattern lists its entries."""
        from descriptors.kernels import band as kernels

        (band, to_hubs, from_hubs), count = self.removed(rates), len(self.order)
        fraction, exponent = np.zeros(count), np.zeros(count, dtype=np.int64)
        hubs = _scaled_law(to_hubs[self.banded :].copy())
        fraction[self.banded :], exponent[self.banded :] = hubs
        kernels.restore(band, from_hubs, fraction, exponent)
        law = np.empty(count)
        law[self.order] = _normalised(fraction, exponent)
        return law


def off_diagonal(rates: Any) -> csr_array:
    """The matrix without its diagonal and its zeros; itself, if it has neither."""
    is_plain = isinstance(rates, csr_array) and rates.dtype == float and rates.has_canonical_format
    if is_plain and rates.data.all() and not rates.diagonal().any():
        return rates
    entries = coo_array(rates)
    rows, columns = entries.coords
    kept = (rows != columns) & (entries.data != 0)
    where = (rows[kept], columns[kept])
    return csr_array((entries.data[kept].astype(np.float64), where), shape=entries.shape)


def _small(front: Vector) -> Vector:
    return _normalised(*_scaled_law(front))


def _scaled_law(front: Vector) -> tuple[Vector, Indices]:
    count = len(front)
    eliminate(front, count - 1)
    return _substitute([Panel(np.arange(count), front[:, : count - 1])], count)


def remove_sparse(matrix: csr_array, sink: bool = False) -> tuple[csr_array, list[Round]]:
    """Remove states while that is cheap. If the last state is a `sink`, it stays."""
    rounds: list[Round] = []
    random = np.random.default_rng(0)
    while matrix.shape[0] > _SPARSE_ABOVE and matrix.nnz < 60 * matrix.shape[0]:
        removed = _independent_states(matrix, random)
        removed[-1] &= not sink
        if removed.mean() < _WORTHWHILE_SHARE:
            break
        require_memory(120 * matrix.nnz, "state reduction")
        leaving, staying = matrix[removed][:, ~removed], matrix[~removed]
        exits = leaving.sum(axis=1)
        if not exits.min() >= _SMALLEST_RATE:
            break
        shares = staying[:, removed]
        shares.data /= exits[shares.indices]
        if shares.data.min(initial=1) * leaving.data.min() < _SMALLEST_RATE:
            break
        rounds.append(Round(~removed, shares, leaving if sink else None))
        matrix = off_diagonal(staying[:, ~removed] + shares @ leaving)
    return matrix, rounds


def _independent_states(matrix: csr_array, random: np.random.Generator) -> Any:
    """States of few neighbours, no two of them adjacent."""
    count = matrix.shape[0]
    graph = csr_array(matrix + matrix.T)
    degree = np.diff(graph.indptr)
    chosen = np.zeros(count, dtype=bool)
    if degree.min() == 0:
        return chosen
    rank = np.where(degree <= 1.5 * np.median(degree), degree + random.random(count), np.inf)
    for _ in range(3):
        winners = rank < np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
        chosen |= winners
        rank[winners | (graph @ winners > 0)] = np.inf
    return chosen


@single_threaded_blas()
def remove_banded(
    matrix: csr_array, max_flops: float, sink: bool = False
) -> tuple[Indices, list[Panel]]:
    """Remove all the states but the last of the order that it gives, which is the `sink` if any."""
    count = matrix.shape[0]
    order, banded = _band_order(matrix, sink)
    entries = coo_array(matrix[order][:, order])
    rows, columns = entries.coords
    earlier, later = np.minimum(rows, columns), np.maximum(rows, columns)
    farthest = np.arange(count)
    np.maximum.at(farthest, earlier[later < banded], later[later < banded])
    starts = np.arange(0, count - 1, PANEL)
    stops = np.minimum(starts + PANEL, count - 1)
    ends = np.maximum(np.maximum.accumulate(farthest)[stops - 1], stops) + 1
    widths = (ends - starts + count - np.maximum(ends, banded)).astype(float)
    if 2 * PANEL * (widths**2).sum() > max_flops:
        raise TooLarge(f"state reduction would work on a dense front of {widths.max():.0f} states")
    require_memory(
        8 * (1 + sink) * PANEL * widths.sum() + 24 * widths.max() ** 2, "state reduction"
    )

    # An entry joins the front when both of its states have; hubs are there from the start.
    last_to_join = np.where(later < banded, later, np.where(earlier < banded, earlier, 0))
    joins = np.searchsorted(ends, last_to_join, side="right")
    by_panel: Indices = np.argsort(joins, kind="stable")
    bounds = np.searchsorted(joins[by_panel], np.arange(len(starts) + 1))
    panels, rest, kept = [], np.zeros((0, 0)), 0
    for number, (start, stop, end) in enumerate(zip(starts, stops, ends, strict=True)):
        states = np.r_[start:end, max(end, banded) : count]
        front = _widened(rest, kept, len(states))
        new = by_panel[bounds[number] : bounds[number + 1]]
        where = np.searchsorted(states, rows[new]), np.searchsorted(states, columns[new])
        front[where] = entries.data[new]
        shares, leaving, rest = remove_panel(front, stop - start)
        panels.append(Panel(states, shares, leaving if sink else None))
        kept = end - stop
        announce("state reduction", int(stop), stop / count)
    return order, panels


def _band_order(matrix: csr_array | csc_array, sink: bool) -> tuple[Indices, int]:
    """An order that makes a narrow band, and the number of states in it.

    The others come last: they are hubs, such as the target of a restart, and fit in no band.
    """
    graph, order, banded = without_hubs(matrix, -1 if sink else None)
    order[:banded] = order[reverse_cuthill_mckee(graph, symmetric_mode=True)]
    return order, banded


def _widened(front: Vector, place: int, size: int) -> Vector:
    """The front with empty rows and columns put in at `place`."""
    if len(front) == size:
        return front
    wider = np.zeros((size, size))
    halves = (
        (slice(place), slice(place)),
        (slice(place, None), slice(place + size - len(front), None)),
    )
    for (old_rows, rows), (old_columns, columns) in itertools.product(halves, repeat=2):
        wider[rows, columns] = front[old_rows, old_columns]
    return wider


def _substitute(panels: list[Panel], count: int) -> tuple[Vector, Indices]:
    """Put the states back, last first.

    Each value has its own binary exponent, so a law may fall by more than the range of a double
    and rise again.
    """
    fraction, exponent = np.zeros(count), np.zeros(count, dtype=np.int64)
    fraction[-1] = 1.0
    for states, shares, _ in reversed(panels):
        width, size = shares.shape
        fractions, exponents = fraction[states], exponent[states]
        top = exponents[size:].max()
        plain = np.ldexp(fractions, exponents - top * (fractions > 0))
        with np.errstate(all="ignore"):
            for state in range(size - 1, -1, -1):
                plain[state] = plain[state + 1 :] @ shares[state + 1 :, state]
        if ((plain[:size] > 1e-150) & (plain[:size] < 1e150)).all():
            fractions[:size], exponents[:size] = np.frexp(plain[:size])
            exponents[:size] += top
        else:
            for state in range(size - 1, -1, -1):
                later = slice(state + 1, width)
                fractions[state], exponents[state] = _scaled_sum(
                    fractions[later] * shares[later, state], exponents[later]
                )
        fraction[states], exponent[states] = fractions, exponents
    return fraction, exponent


def _normalised(fraction: Vector, exponent: Indices) -> Vector:
    fraction, extra = np.frexp(fraction)
    exponent = exponent + extra
    law = np.ldexp(fraction, exponent - exponent[fraction != 0].max())
    if not np.isfinite(law).all():
        raise NotConverged("the chain's rates span more than double precision can hold")
    return law / law.sum()


def _scaled_sum(values: Vector, exponents: Indices) -> tuple[float, int]:
    """The sum of ``values * 2**exponents``, as a fraction and an exponent."""
    fractions, extra = np.frexp(values)
    exponents = np.where(fractions > 0, exponents + extra, -(1 << 30))
    top = int(exponents.max())
    fraction, power = math.frexp(np.ldexp(fractions, exponents - top).sum())
    return fraction, top + power
