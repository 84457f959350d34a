"""The reachable set: for each outer state, the set of inner states that occur with it.

Saturation is quick where few distinct sets occur. Where the two groups must take turns to get
anywhere, it meets a new set at each turn, and a plain search of the states is quicker. Neither
cost is known beforehand, so the two get equal work, and the first to finish gives the answer.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from descriptors.arrays import CALL_WORK, Indices, distinct, joined
from descriptors.errors import EmptyStart, OutOfMemory
from descriptors.kronecker.split import IDENTITY, Expansion, Grid
from descriptors.kronecker.terms import StateFunction, Term
from descriptors.progress import announce
from descriptors.runtime.machine import available_memory, format_bytes

from .balance import rebalanced
from .closure import Closure
from .saturation import EMPTY, Successors, UniqueTable, saturate
from .sizing import SearchTooLarge as SearchTooLarge
from .sizing import SizeCheck
from .stateset import StateSet
from .support import support

_EAGER_ROWS = 20_000
"""Outer states. Expanding this many at once takes a fraction of a second, even if few occur."""
_BYTES_PER_ARC = 250
"""Bytes. An arc is a Python tuple of two integers in a list, and later an edge in arrays."""
_WORK_PER_ARC = 20
"""States. An arc is handled in Python, and so takes as long as this many."""
_HEAD_START = 2_000_000
"""States handled, or about a tenth of a second. Most saturations end before the other begins."""


def reachable(
    grid: Grid,
    terms: Sequence[Term],
    start: Sequence[StateFunction],
    machines: float = 1,
    known: StateSet | None = None,
) -> tuple[Expansion, StateSet]:
    """The states that the terms lead to from where the product of `start` is not zero.

    They come under the split that suits them, with the terms cut along it. Raises `TooLarge` as
    soon as it is clear that one vector would not fit on the `machines`. The search goes on from
    the `known` states, which must be reachable and hold the start.
    """
    outer, set_of_row, sets = support(grid, start)
    if not len(outer) or not len(sets[0]):
        raise EmptyStart("no state meets the starting condition")
    states = StateSet(grid, outer, set_of_row, sets)
    check = SizeCheck(grid.sizes, terms, start, states.state(0, 0), machines)
    if known and not grid.fixed:
        states = known
    breadth_first = _BreadthFirst(terms, states)
    while True:
        search = _Search(Expansion(states.grid, terms, check.spend), breadth_first, check)
        try:
            states = search.run(states)
        except _Interrupted as stop:
            states = stop.states
            if not stop.complete:
                continue
        break
    check.found(states.size)
    search.expansion.spend = None
    states = states if grid.fixed else rebalanced(states)
    return search.expansion if states.grid == search.grid else Expansion(states.grid, terms), states


class _Interrupted(Exception):
    """Saturation should stop: the `states` are all there are, or are better split than its own."""

    def __init__(self, states: StateSet, complete: bool) -> None:
        self.states, self.complete = states, complete


class _BreadthFirst:
    """The plain search, in which all dimensions are inner. It runs in turns with saturation."""

    _closure: Closure | None

    def __init__(self, terms: Sequence[Term], seeds: StateSet) -> None:
        grid = seeds.grid
        runs = grid.split > 0 and not grid.fixed and 0 in Grid.splits(grid.sizes)
        self._credit = -_HEAD_START if runs else -math.inf
        self._terms, self._matched, self._least = len(terms), 0, seeds.size
        self._steps, self._closure = self._search(terms, seeds), None

    def match(self, work: int, states: int = 0) -> None:
        """Do as much work as saturation has just done, unless so many `states` would take more."""
        self._credit, self._matched = self._credit + work, self._matched + work
        self._least = max(self._least, states)
        if self._closure:
            self._closure.charge(work)
        while self._credit > 0 and self._matched >= self._least * self._terms:
            try:
                self._credit -= next(self._steps)
            except OutOfMemory:
                self._credit = -math.inf

    def _search(self, terms: Sequence[Term], seeds: StateSet) -> Iterator[int]:
        flat = seeds.regridded(0)
        expansion = Expansion(flat.grid, terms)
        self._closure = Closure(expansion, expansion.always_enabled())
        self._closure.charge(self._matched)
        for work, found in self._closure.steps(flat.sets[0]):
            if found is not None:
                raise _Interrupted(StateSet(flat.grid, flat.outer, [0], [found]), complete=True)
            yield work


class _Search:
    """The search by saturation."""

    def __init__(
        self, expansion: Expansion, breadth_first: _BreadthFirst, check: SizeCheck
    ) -> None:
        self.expansion, self.grid = expansion, expansion.grid
        self.memory = available_memory()
        self.breadth_first, self.check, self.spend = breadth_first, check, check.spend
        functions = {f.fingerprint for term in expansion.terms for f in term.functions}
        self.work_per_row = len(expansion.terms) // 4 + len(functions)
        self.unique = UniqueTable()
        self.rows: dict[bytes, int] = {}
        self.keys: list[bytes] = []
        self.held: list[int] = []
        self.arcs: list[Successors | None] = []
        self.expanded = self.arc_count = self.images = self.next_count_check = 0
        self.next_split_check = math.inf if self.grid.fixed else _EAGER_ROWS
        self.always = expansion.always_enabled()
        self.closures = {IDENTITY: Closure(expansion, self.always)}
        self.closed: dict[int, int] = {}
        # By piece, whether it moves any inner state that was known; and the rows that wait for it.
        self.tried: list[Indices] = []
        self.moving = {IDENTITY: True}
        self.deferred: dict[int, list[Indices]] = {}

    def run(self, seeds: StateSet) -> StateSet:
        sets = [self._close(self.unique.add(members)) for members in seeds.sets]
        for row, own in zip(self._number(list(seeds.row_numbers)), seeds.set_of_row, strict=True):
            self.held[row] = sets[own]
        outer_sizes = self.grid.sizes[: self.grid.split]
        if 1 < math.prod(outer_sizes) <= _EAGER_ROWS:
            # One batch for all rows spares a deep search its many small ones.
            every = np.indices(outer_sizes).reshape(len(outer_sizes), -1).T
            self._expand(self._number(self.grid.outer_keys(every)), guarded=False)
        if not self.grid.fixed:
            self._close_first_row()
        self._note_known()
        while True:
            saturate(self.unique, self.held, self.arcs, self._image, self._discover)
            if not self._requeue():
                break
        return self._found()

    def _close_first_row(self) -> None:
        """Close it under all its own pieces at once, so that the others start from a large set."""
        if self.arcs[0] is None:
            self._expand([0], guarded=False)
        if looping := [label // 2 for _, label in self.arcs[0] or () if label % 2]:
            closure = Closure(self.expansion, [*self.always, *dict.fromkeys(looping)])
            self.held[0] = self.unique.add(closure(self.unique.members[self.held[0]], self.spend))

    def _found(self) -> StateSet:
        found = sorted(key for key, row in self.rows.items() if self.held[row] != EMPTY)
        held = np.array([self.held[self.rows[key]] for key in found])
        return StateSet(self.grid, self.grid.outer_states(found), held, self.unique.members)

    def _number(self, keys: list[bytes]) -> list[int]:
        new = [key for key in dict.fromkeys(keys) if key not in self.rows]
        self.rows.update(zip(new, range(len(self.keys), len(self.keys) + len(new)), strict=True))
        self.keys += new
        self.held += [EMPTY] * len(new)
        self.arcs += [None] * len(new)
        return list(map(self.rows.__getitem__, keys))

    def _discover(self, rows: list[int]) -> None:
        if len(self.held) >= self.next_count_check:
            self.next_count_check = len(self.held) * 5 // 4
            self._check_count()
        if self.expanded + len(rows) > self.next_split_check:
            self.next_split_check = 4 * (self.expanded + len(rows))
            # The split moves only one way during the search, so that it cannot swing for ever.
            if (better := rebalanced(self._found())).grid.split < self.grid.split:
                raise _Interrupted(better, complete=False)
        self._expand(rows, guarded=not self.grid.fixed)
        self._note_work(CALL_WORK * len(self.expansion.terms))

    def _expand(self, rows: list[int], guarded: bool) -> None:
        """Fill in the rows' arcs; if `guarded`, not those whose piece moves no known state."""
        numbers = np.array(rows)
        # Before the work, since one batch of rows can take seconds and gigabytes.
        self.spend(len(rows) * self.work_per_row)

        def enabled(source: Indices, piece: int) -> bool:
            if guarded and not self._is_moving(piece):
                self.deferred.setdefault(piece, []).append(numbers[source])
                return False
            self.arc_count += len(source)
            needed = self.arc_count * (_BYTES_PER_ARC + 16 * self.grid.split)
            if needed > self.memory:
                raise SearchTooLarge(
                    f"the search for reachable states has met {len(self.held):,} combinations of "
                    f"{self.grid.split} dimensions, and more would not fit in the "
                    f"{format_bytes(self.memory)} available",
                    needed=needed,
                    available=self.memory,
                    unit="bytes",
                    is_regular=self.check.is_regular,
                )
            return True

        outer = self.grid.outer_states([self.keys[r] for r in rows])
        moves = self.expansion.outer_moves(outer, enabled)
        target = np.array(self._number(moves.target), dtype=np.int64)
        looping = target == numbers[moves.source]
        useful = ~(looping & np.isin(moves.piece, [IDENTITY, *self.always]))
        labels = (2 * moves.piece + looping)[useful]
        pairs = list(zip(target[useful].tolist(), labels.tolist(), strict=True))
        bounds = np.searchsorted(moves.source[useful], np.arange(len(rows) + 1)).tolist()
        for place, row in enumerate(rows):
            self.arcs[row] = pairs[bounds[place] : bounds[place + 1]]
        self.expanded += len(rows)
        self.spend(_WORK_PER_ARC * len(pairs))
        announce("finding the reachable states", self.expanded + self.images)

    def _is_moving(self, piece: int) -> bool:
        if piece not in self.moving:
            self.spend(CALL_WORK * len(self.expansion.pieces[piece].functions))
            # A piece without functions is bound to move some state, and most move one of a few.
            self.moving[piece] = not self.expansion.pieces[piece].functions or any(
                len(self.expansion.inner_moves(piece, states).source) for states in self.tried
            )
        return self.moving[piece]

    def _note_known(self) -> None:
        known = distinct(joined([self.unique.members[own] for own in set(self.held)]))
        self.tried = [known[:: len(known) // CALL_WORK + 1], known][len(known) < CALL_WORK :]
        self.moving = {piece: True for piece, moves in self.moving.items() if moves}

    def _requeue(self) -> bool:
        """Have rows expanded again whose pieces move a state that is known by now, if any."""
        if self.deferred:
            self._note_known()
        ready = [piece for piece in self.deferred if self._is_moving(piece)]
        for row in joined([rows for piece in ready for rows in self.deferred.pop(piece)]).tolist():
            self.arc_count -= len(self.arcs[row] or ())
            self.arcs[row] = None
        return bool(ready)

    def _image(self, label: int, own: int) -> int:
        piece, looping = divmod(label, 2)
        if piece == IDENTITY or (looping and self.unique.sizes[own] == self.grid.inner_size):
            return own
        self.images += 1
        announce("finding the reachable states", self.expanded + self.images)
        self._note_work(2 * CALL_WORK + self.unique.sizes[own], self.unique.sizes[own])
        targets = self.expansion.inner_moves(piece, self.unique.members[own]).target
        arriving = self.unique.add(distinct(targets))
        if not looping:
            return self._close(arriving)
        # A piece that stays in its row can repeat at once; one step at a time could take long.
        grown = self.unique.union(own, arriving)
        if grown == own:
            return own
        if piece not in self.closures:
            self.closures[piece] = Closure(self.expansion, [*self.always, piece])
        return self.unique.add(self.closures[piece](self.unique.members[grown], self.spend))

    def _close(self, own: int) -> int:
        if own not in self.closed:
            closed = self.closures[IDENTITY](self.unique.members[own], self.spend)
            self.closed[own] = self.unique.add(closed)
        return self.closed[own]

    def _note_work(self, work: int, states: int = 0) -> None:
        self.spend(work)
        self.breadth_first.match(work, states)

    def _check_count(self) -> None:
        count = sum(map(self.unique.sizes.__getitem__, self.held))
        self.check.found(count)
        self.breadth_first.match(0, count)
