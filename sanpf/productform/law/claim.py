"""A law as the audit sees it: weights of joint states, its support, and samples from that.

All is read from the factors and constraints that the measures are computed from.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from descriptors.arrays import joined, pointers, totals
from sanpf.audit.claim import UNUSED, Changes, Weigher
from sanpf.model.states import NATURALS, Window
from sanpf.productform.isolation.chains import grouped
from sanpf.productform.terms.shapes import Floats, Integers, Mask

from .convolution import Constraint
from .factors import Factor, FactorTable, IsolatedFactor, ListedFactor, logs_on
from .means import ProductLaw
from .separable import Counters

_RANGE = 600.0
"""Natural logarithm. A state further than this below the likeliest may have underflowed."""
_BUSY_COUNTERS = 3
"""Open counters of one station that a sample fills, on average. Its table grows with the total."""


class LawClaim:
    """The `Claim` of a `ProductLaw`."""

    def __init__(self, law: ProductLaw) -> None:
        self.law, self.spaces = law, law.cooperation.spaces
        self.factors = list(dict.fromkeys(law.factors))

    def _alone(self, automaton: int) -> IsolatedFactor | None:
        factor = self.law.factors[automaton]
        independent = factor not in self.law.constraint_of
        return factor if isinstance(factor, IsolatedFactor) and independent else None

    def extent(self, automaton: int) -> float:
        """The level past which an infinite automaton has no mass that matters."""
        factor = self._alone(automaton)
        return np.inf if factor is None else factor.extent()

    def log_marginal(self, automaton: int, window: Window) -> Floats:
        """The logarithm of the probability of each state of a window."""
        if (factor := self._alone(automaton)) is not None:
            return logs_on([factor], window)[0][0]
        (own,), law = self.law.marginal([automaton])
        log, kept = np.full(window.size, -np.inf), np.abs(own.level) <= window.high
        log[window.index(own.level[kept], own.phase[kept])] = np.log(law[kept])
        return log

    def weigher(self, windows: Sequence[Window]) -> Weigher:
        """The law on these windows."""
        return _JointWeights(self.factors, self.law.constraints, windows)

    def sample(
        self, levels: Sequence[int], count: int, random: np.random.Generator
    ) -> tuple[Integers, Integers]:
        """Joint states that are spread over the support, whatever their probability."""
        level, phase = np.zeros((2, count, len(self.spaces)), dtype=np.int64)

        def put(table: FactorTable, rows: Integers) -> None:
            for number, states in table.states.items():
                window, at = table.windows[number], states[rows]
                level[:, number], phase[:, number] = window.level[at], window.phase[at]

        alone = [f for f in self.factors if f not in self.law.constraint_of]
        windows = [s.window(top) for s, top in zip(self.spaces, levels, strict=True)]
        for window, factors in _batches(alone, windows):
            log = logs_on(factors, window)[0]
            row, state = np.nonzero(log > log.max(axis=1, keepdims=True) - _RANGE)
            sizes = np.bincount(row, minlength=len(factors))
            at = state[pointers(sizes)[:-1] + _spread(sizes, count, random)]
            members = [factor.automata[0] for factor in factors]
            level[:, members], phase[:, members] = window.level[at], window.phase[at]
        for factor in self.factors:
            if isinstance(factor, ListedFactor):
                table = factor.table(0, 0)
                put(table, _spread(np.array([len(table.log)]), count, random)[:, 0])
            elif isinstance(factor, Counters):
                members = [factor.automata[place] for place in factor.moving]
                shape = (count, len(members))
                busy = random.random(shape) * len(members) < _BUSY_COUNTERS
                level[:, members] = busy * random.integers(4, size=shape)
        for constraint in self.law.constraints:
            units = list(_units(constraint, levels))
            chosen = _share_out(constraint, units, count, random)
            for unit, rows in zip(units, chosen.T, strict=True):
                put(unit.table, rows)
        return level, phase


def _batches(
    factors: Sequence[Factor], windows: Sequence[Window]
) -> Iterator[tuple[Window, list[IsolatedFactor]]]:
    """The isolated automata, together where they share their laws' frame and a window."""
    batches = defaultdict(list)
    for factor in factors:
        if isinstance(factor, IsolatedFactor):
            window = windows[factor.automata[0]]
            batches[id(factor.laws), window.low, window.high].append(factor)
    return ((windows[batch[0].automata[0]], batch) for batch in batches.values())


def _spread(sizes: Integers, count: int, random: np.random.Generator) -> Integers:
    """For each size, `count` numbers below it: in a random order, and all of them if they fit."""
    ranks = random.random((count, len(sizes))).argsort(axis=0)
    return ((ranks + random.random(len(sizes))) / count * sizes).astype(np.int64)


class _Unit(NamedTuple):
    """The states of one automaton under a constraint, by rising charge."""

    table: FactorTable
    charge: Integers


def _units(constraint: Constraint, levels: Sequence[int]) -> Iterator[_Unit]:
    for factor in constraint.factors:
        if isinstance(factor, IsolatedFactor):
            tables = [factor.near(levels[factor.automata[0]])]
        elif not isinstance(factor, Counters):
            tables = [factor.table(0, 0)]
        else:
            moving = {factor.automata[place] for place in factor.moving}
            tables = [
                FactorTable({n: NATURALS.window(size - 1)}, {n: np.arange(size)}, np.zeros(size))
                for axis, size in zip(constraint.axes, constraint.shape.tolist(), strict=True)
                for n in sorted(moving.intersection(axis.automata))
            ]
        for table in tables:
            charge = constraint.charge(factor, table)
            rows = np.flatnonzero(constraint.fits(charge))
            rows = rows[np.argsort(charge[rows].sum(axis=1), kind="stable")]
            states = {number: column[rows] for number, column in table.states.items()}
            yield _Unit(FactorTable(table.windows, states, table.log[rows]), charge[rows])


def _share_out(
    constraint: Constraint, units: Sequence[_Unit], count: int, random: np.random.Generator
) -> Integers:
    """A state for each unit in each sample, with totals that the constraint allows.

    Each sample begins at another unit, and the later ones take what still fits: some samples
    greedily, and some sparingly. If the totals must be reached, a second round fills them up.
    """
    sizes = np.array([len(unit.charge) for unit in units])
    first, charge = pointers(sizes)[:-1], np.concatenate([unit.charge for unit in units])
    must_fill = any((axis.log[:-1] == -np.inf).all() for axis in constraint.axes)
    for drawn in (count, 8 * count + 64, 64 * count + 4096):
        samples, order = np.arange(drawn), random.permutation(len(units))
        begins = samples * max(len(units) // drawn, 1)
        thrift = random.choice([1, 1, 3, len(units)], drawn)
        rows = np.zeros((drawn, len(units)), dtype=np.int64)
        room = np.tile(constraint.shape - 1 - charge[first].sum(axis=0), (drawn, 1))
        for turn in range(len(units) * (1 + must_fill)):
            unit = order[(begins + turn) % len(units)]
            low, base = rows[samples, unit], first[unit]
            room += charge[base + low]
            share = random.random(drawn) ** (thrift if turn else 0.5) if turn < len(units) else 1
            high = np.maximum(np.minimum(share * sizes[unit], sizes[unit] - 1).astype(int), low)
            trial = high
            while (low < high).any():
                fits = (charge[base + trial] <= room).all(axis=1)
                low, high = np.where(fits, trial, low), np.where(fits, high, trial - 1)
                trial = np.maximum((low + high + 1) // 2, low)
            rows[samples, unit] = low
            room -= charge[base + low]
        allowed = (room >= 0).all(axis=1)
        for axis, left in zip(constraint.axes, room.T, strict=True):
            allowed &= axis.log[::-1][np.maximum(left, 0)] > -np.inf
        if allowed.any():
            break
    return rows[np.resize(np.flatnonzero(allowed) if allowed.any() else samples, count)]


class _JointWeights:
    """The law on some windows. The states of all the automata are numbered end to end."""

    def __init__(
        self,
        factors: Sequence[Factor],
        constraints: Sequence[Constraint],
        windows: Sequence[Window],
    ) -> None:
        ends = pointers([window.size for window in windows])
        self.first, size = ends[:-1], int(ends[-1])
        self.level = joined([window.level for window in windows])
        self.phase = joined([window.phase for window in windows])
        self.log, self.barred = np.zeros(size), np.zeros(size, dtype=bool)
        for window, batch in _batches(factors, windows):
            at = self.first[[factor.automata[0] for factor in batch], None] + np.arange(window.size)
            self.log[at], possible = logs_on(batch, window)
            self.barred[at] = ~possible
        self.joint = [factor for factor in factors if isinstance(factor, Counters | ListedFactor)]
        self.joint_of = np.full(len(windows) + 1, len(self.joint))
        for number, factor in enumerate(self.joint):
            self.joint_of[list(factor.automata)] = number
        axes = [axis for constraint in constraints for axis in constraint.axes]
        entries = [
            (
                np.arange(ends[n], ends[n + 1]),
                np.full(windows[n].size, number),
                axis.charge(n, windows[n]),
            )
            for number, axis in enumerate(axes)
            for n in axis.automata
        ]
        state, along, charge = (joined([entry[part] for entry in entries]) for part in range(3))
        self.charge = csr_array((charge, (state, along)), shape=(size, len(axes)))
        self.tie_sizes = np.array([len(axis.log) for axis in axes], dtype=np.int64)
        self.ties = joined([np.append(axis.log, -np.inf) for axis in axes], float)

    def __call__(self, samples: Integers, changes: Changes) -> tuple[Floats, Mask]:
        count, base = len(changes.sample), self.first + samples
        row, slot = np.nonzero(changes.automata != UNUSED)
        automaton = changes.automata[row, slot]
        new = self.first[automaton] + changes.states[row, slot]
        old = base[changes.sample[row], automaton]
        log = totals(row, self.log[new] - self.log[old], count)
        inside = (self.barred[base].sum(axis=1) == 0)[changes.sample]
        inside[row[self.barred[new]]] = False
        if len(self.tie_sizes):
            held = self._charges(
                np.repeat(np.arange(len(base)), base.shape[1]), base.ravel(), len(base)
            ).toarray()
            barred = ~self._tie(np.arange(held.shape[1]), held)[1]
            inside &= (barred.sum(axis=1) == 0)[changes.sample]
            change = (self._charges(row, new, count) - self._charges(row, old, count)).tocoo()
            before = held[changes.sample[change.row], change.col]
            after, allowed = self._tie(change.col, before + change.data)
            log += np.bincount(change.row, after - self._tie(change.col, before)[0], count)
            inside[change.row[~allowed]] = False
        touching = grouped(self.joint_of[automaton], len(self.joint))
        for factor, touched in zip(self.joint, touching, strict=True):
            members = np.array(factor.automata)
            rows, place = np.unique(row[touched], return_inverse=True)
            states = np.concatenate([base[:, members], base[changes.sample[rows, None], members]])
            order = np.argsort(members)
            column = order[np.searchsorted(members[order], automaton[touched])]
            states[len(base) + place, column] = new[touched]
            own, possible = factor.log_weight(self.level[states], self.phase[states])
            log[rows] += own[len(base) :] - own[changes.sample[rows]]
            inside &= possible[changes.sample]
            inside[rows] &= possible[len(base) :]
        return log, inside

    def _charges(self, row: Integers, state: Integers, count: int) -> csr_array:
        ones = np.ones(len(row), dtype=np.int64)
        return csr_array((ones, (row, state)), shape=(count, len(self.log))) @ self.charge

    def _tie(self, axis: Integers, total: Integers) -> tuple[Floats, Mask]:
        """The log-weight of totals, taken as 0 outside the support, and which are in that."""
        first = pointers(self.tie_sizes + 1)[axis]
        log = self.ties[first + np.minimum(total, self.tie_sizes[axis])]
        return np.where(log > -np.inf, log, 0), log > -np.inf
