"""Normalising a product of factors that a few sums tie together.

Each state of a factor carries a charge along some axes: its customers of a closed class, or the
bandwidth that it takes on a link. The law is the product of the factors, times a weight for the
total along each axis. The states are summed over without being listed, by contracting one factor
after another into a table over the partial sums. An axis enters that table with its first factor
and leaves it with its last, so a long chain of sums is cheap too.

Weighing each unit of charge by a common factor, and each total by the inverse, changes no
probability. That *tilt* is chosen to make the likely totals the typical ones. All the numbers are
then at most 1, and those that underflow cannot matter.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sanpf.errors import TooLarge
from sanpf.model.states import Window
from sanpf.productform.terms.shapes import Floats, Integers

from .factors import Factor, FactorTable
from .orders import ORDERS, Order, by_newest_axis

Charge = Callable[[int, Window], Integers]
"""The charge of an automaton in each state of a window."""

FIRST_DEPTH = 30.0
"""Natural logarithm of the share of a tail that is left out at first: 1e-13."""
MOST_CELLS = 4_000_000
"""Cells of a table that is built many times over: 32 MB."""
_MOST_KEPT = 12_000_000
"""Cells of the tables that are kept for the next question: 100 MB."""


class Axis(NamedTuple):
    """A sum over some automata, and the log-weight of each total. Larger totals have none."""

    automata: Collection[int]
    charge: Charge
    log: Floats


class Constraint:
    """Factors that are tied by these sums.

    Attributes
    ----------
    axes_of, factors_on
        The axes that each factor has a charge along, and the factors on each axis.
    order
        How the factors are ordered for a contraction.
    """

    def __init__(self, factors: Iterable[Factor], axes: Sequence[Axis]) -> None:
        self.axes, self.shape = axes, np.array([len(axis.log) for axis in axes])
        self.factors = list(dict.fromkeys(factors))
        factor_of = {number: factor for factor in self.factors for number in factor.automata}
        self.factors_on = [frozenset(factor_of[n] for n in axis.automata) for axis in axes]
        self.axes_of: dict[Factor, tuple[int, ...]] = dict.fromkeys(self.factors, ())
        for number, factors in enumerate(self.factors_on):
            for factor in factors:
                self.axes_of[factor] += (number,)
        self.order = ORDERS[0]
        self._members = [frozenset(axis.automata) for axis in axes]

    def charge(self, factor: Factor, table: FactorTable) -> Integers:
        """The charges of a factor's states along all the axes, a row for each."""
        charge = np.zeros((len(self.axes), len(table.log)), dtype=np.int64)
        for axis in self.axes_of[factor]:
            for number in self._members[axis] & table.states.keys():
                column = self.axes[axis].charge(number, table.windows[number])
                charge[axis] += column[table.states[number]]
        return charge.T

    def fits(self, charge: Integers) -> NDArray[np.bool_]:
        """Which rows of charges pass no largest total."""
        return np.asarray((charge < self.shape).all(axis=1))

    def plan(self) -> None:
        """Set `order` so that each factor can be left out, or raise `TooLarge`."""
        if self._widest() <= MOST_CELLS:
            return
        pieces = [_DryRun(factor, axes) for factor, axes in self.axes_of.items()]
        ties = [np.ones(size, dtype=bool) for size in self.shape]
        for order in ORDERS:
            self.order = order
            trial = Contraction(ties, pieces, order)
            try:
                for place in range(len(pieces)):
                    trial.by_halves({place})
                return
            except TooLarge:
                if order is ORDERS[-1]:
                    raise

    def _widest(self) -> float:
        """A bound on the cells of the tables in one pass that leaves out one factor."""
        pieces, sizes = list(self.axes_of.values()), np.log(self.shape)
        first, last = np.full(len(sizes), len(pieces)), np.zeros(len(sizes), dtype=np.int64)
        for place, piece in enumerate(self.order(pieces, self.shape.tolist())):
            axes = list(pieces[piece])
            first[axes], last[axes] = np.minimum(first[axes], place), place
        opened = np.bincount(first, sizes, len(pieces) + 1) - np.bincount(
            last + 1, sizes, len(pieces) + 1
        )
        own = max(sizes[list(axes)].sum() for axes in pieces)
        return round(math.exp(min(np.cumsum(opened).max() + own, sizes.sum(), 700)))


class Contractible(Protocol):
    """What a factor, or a part of one, does to the table."""

    @property
    def factor(self) -> Factor: ...

    @property
    def axes(self) -> tuple[int, ...]: ...

    def spread(self, table: NDArray[Any], sizes: tuple[int, ...]) -> NDArray[Any]:
        """Σ weight(c)·table[t + c] for each t below `sizes`. Its own axes come first."""


class _DryRun(NamedTuple):
    """A piece that adds nothing up, and so shows cheaply how large the tables get."""

    factor: Factor
    axes: tuple[int, ...]

    def spread(self, table: NDArray[Any], sizes: tuple[int, ...]) -> NDArray[Any]:
        return table[tuple(map(slice, sizes))]


class Partial(NamedTuple):
    """For each total so far along the open `axes`, the weight of its completions."""

    axes: tuple[int, ...]
    table: NDArray[Any]

    def at(self, charge: Integers) -> NDArray[Any]:
        """Its entries for rows of charges along all the axes."""
        return np.asarray(self.table[tuple(charge[:, axis] for axis in self.axes)])


class Contraction:
    """Sums of a product of pieces over the totals that `ties` weigh, one table for each axis.

    The pieces are halved again and again, and the table of all outside each half is kept. Leaving
    out each of n pieces in turn then takes n·log n steps.
    """

    def __init__(
        self, ties: Sequence[NDArray[Any]], pieces: Sequence[Contractible], order: Order
    ) -> None:
        places = order([piece.axes for piece in pieces], [len(tie) for tie in ties])
        self.ties, self.pieces = ties, [pieces[place] for place in places]
        self._places: dict[Factor, list[int]] = defaultdict(list)
        for place, piece in enumerate(self.pieces):
            self._places[piece.factor].append(place)
        self._empty = Partial((), np.ones((), dtype=ties[0].dtype))
        self._kept: dict[Any, Partial] = {}
        self._cells, self._halves, self._is_ring = 0, True, order is by_newest_axis

    def without(
        self, factors: Collection[Factor] = (), start: Partial | None = None, keep: bool = False
    ) -> Partial:
        """All pieces but those of these factors, contracted.

        An axis that only those factors are on is left out, with its tie.

        Parameters
        ----------
        start
            Stands for the ties of its axes.
        keep
            Leave every axis open.
        """
        left = {place for factor in factors for place in self._places[factor]}
        if start is None and not keep and self._halves:
            try:
                return self.by_halves(left)
            except TooLarge:  # a half is cut off on two sides, and one pass has one cut
                self._halves = len(factors) > 1
        places = [place for place in range(len(self.pieces)) if place not in left]
        if self._is_ring:  # a ring is cut once if the pass begins where axes stay open anyway
            held = {*(start.axes if start else ()), *(a for p in left for a in self.pieces[p].axes)}
            first = next((k for k, p in enumerate(places) if held & {*self.pieces[p].axes}), 0)
            places = places[first::-1] + places[:first:-1]
        return self._contract(start or self._empty, places, range(len(self.pieces)), keep)

    def by_halves(self, left: set[int]) -> Partial:
        """All pieces but those in these places, from the kept tables."""
        low, high, partial = 0, len(self.pieces), self._empty
        first, last = min(left, default=0), max(left, default=0)
        while high - low > 1 and (last < (middle := (low + high) // 2) or first >= middle):
            outer = range(low, high)
            low, high = (low, middle) if last < middle else (middle, high)
            # From the far end, so that the open axes stay few.
            places = [*range(outer.start, low), *reversed(range(high, outer.stop))]
            partial = self._remembered((low, high), partial, places, outer)
        places = [place for place in range(low, high) if place not in left]
        return self._remembered(frozenset(left), partial, places, range(low, high))

    def _remembered(self, key: Any, partial: Partial, places: list[int], among: range) -> Partial:
        if key not in self._kept:
            if self._cells > _MOST_KEPT:
                self._kept, self._cells = {}, 0
            self._kept[key] = self._contract(partial, places, among)
            self._cells += self._kept[key].table.size
        return self._kept[key]

    def _contract(
        self, partial: Partial, places: list[int], among: range, keep: bool = False
    ) -> Partial:
        """Contract some of the pieces `among` those that are still to come."""
        axes, table = partial
        waiting: dict[int, int] = defaultdict(int)
        for place in among:
            for axis in self.pieces[place].axes:
                waiting[axis] += 1
        for piece in (self.pieces[place] for place in places):
            for axis in piece.axes:
                waiting[axis] -= 1
                if axis not in axes:
                    check_cells(table.size * len(self.ties[axis]))
                    axes, table = (*axes, axis), np.multiply.outer(table, self.ties[axis])
            order = (*piece.axes, *(axis for axis in axes if axis not in piece.axes))
            sizes = tuple(len(self.ties[a]) if waiting[a] or keep else 1 for a in piece.axes)
            table = piece.spread(table.transpose([axes.index(axis) for axis in order]), sizes)
            axes = tuple(axis for axis in order if waiting[axis] or keep)
            table = table.reshape([len(self.ties[axis]) for axis in axes])
        return Partial(axes, table)


def check_cells(count: float) -> None:
    """Raise `TooLarge` before a table over this many partial sums is made."""
    if count > MOST_CELLS:
        raise TooLarge(
            f"the sums that tie the automata together take {count:.3g} joint values, and the "
            f"limit is {MOST_CELLS:,}"
        )
