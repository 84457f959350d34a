"""Refusing a chain whose vector cannot fit, long before a search would find that out.

Every refusal rests on a count or a lower bound, so a chain that fits is never refused.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from descriptors.diagrams.counting import can_count, quick_count
from descriptors.errors import OutOfMemory
from descriptors.graphs import reached
from descriptors.kronecker.split import Grid
from descriptors.kronecker.terms import StateFunction, Term, merge_local_terms
from descriptors.runtime.machine import available_memory, format_bytes

from .beam import far_states
from .boxes import largest_box
from .lower_bound import least_states
from .stateset import StateSet
from .support import support

_BEFORE_COUNTING = 10_000_000
"""States handled. A search that takes longer may never end, so the states are counted first."""
_NARROW = 1 << 14
"""Joint states of the lower bound's window. A step then takes milliseconds."""
_WIDE = 1 << 18
"""The same, for a second try. A step then takes up to a tenth of a second."""
_WINDOW_WORK = 10_000_000
"""States that a lower bound may handle: at most a few tenths of a second."""
_BOX_WORK = 3_000_000
"""States that the search of boxes may handle: about a tenth of a second."""
_MOST_ENTRIES = 2_000_000
"""Entries of the factors. Merely reading more would take the lower bounds' time."""
_BEAM_WORK = [1_000_000 << doubling for doubling in range(6)]
"""States, for each stage of the beam search. It goes on only while its bound keeps growing."""
_NEARLY = 0.001
"""A share of the states that fit. A solve for so many takes far longer than the wide window."""
_AMPLE = 1e6
"""A factor on the states that fit. A larger bound would change no advice."""
_FIRST_SHARE = 0.2
"""Of the diagram's budget. Most regular chains need less, and the rest is spent last."""


class SearchTooLarge(OutOfMemory):
    """The search gave up. There may be any number of states, up to `most`."""

    most: float = math.inf


class _Bounds:
    """Lower bounds on the states that are reachable from `state`, the cheapest first.

    Attributes
    ----------
    is_regular
        As for `TooLarge`.
    """

    def __init__(
        self,
        sizes: Sequence[int],
        terms: Sequence[Term],
        start: Sequence[StateFunction],
        state: Sequence[int],
    ) -> None:
        self._sizes, self._terms, self._start, self._state = sizes, terms, start, state
        self.is_regular: bool | None = None

    def least(self, fitting: float, met: int = 0) -> int:
        """The first bound that is above `fitting`, or else the best. So many states are `met`."""
        least = self._by_diagram(_FIRST_SHARE)
        entries = sum(factor.nnz for term in self._terms for factor in term.factors.values())
        if not self.is_regular and entries + sum(self._sizes) <= _MOST_ENTRIES:
            least = max(met, self._by_window(_NARROW, fitting))
            if least <= fitting:
                least = max(least, self._by_boxes(fitting))
            if _NEARLY * fitting < least <= fitting:
                least = max(least, self._by_window(_WIDE, fitting))
            if least <= fitting:
                least = max(least, self._from_far_states(fitting))
            if least <= fitting:
                least = max(least, self._by_diagram(1.0))
        return least

    def _by_diagram(self, share: float) -> int:
        if not can_count(self._sizes, self._terms):
            return 0
        count = quick_count(self._sizes, self._terms, self._start, share)
        self.is_regular = count is not None
        return count or 0

    def _by_window(self, width: int, fitting: float) -> int:
        chain, enough = (self._sizes, self._terms, self._state), _AMPLE * fitting
        return int(least_states(*chain, width, enough, _WINDOW_WORK))

    def _by_boxes(self, fitting: float) -> int:
        return largest_box(self._sizes, self._terms, self._state, _AMPLE * fitting, _BOX_WORK)

    def _from_far_states(self, fitting: float) -> int:
        least = 1
        for state in far_states(self._sizes, self._terms, self._state, _BEAM_WORK):
            least, before = max(least, _locally_reachable(self._terms, state)), least
            if least > fitting or least < 2 * before:
                break
        return least


class SizeCheck(_Bounds):
    """Watches a search from `state`, and raises once one vector cannot fit on the `machines`."""

    def __init__(
        self,
        sizes: Sequence[int],
        terms: Sequence[Term],
        start: Sequence[StateFunction],
        state: Sequence[int],
        machines: float,
    ) -> None:
        super().__init__(sizes, terms, start, state)
        self._machines = machines
        self._budget: float = _BEFORE_COUNTING
        self._require(_locally_reachable(terms, state))

    def spend(self, work: int) -> None:
        """Note some work of the search, and count the states once that is much."""
        self._budget -= work
        if self._budget < 0:
            self._count(0)

    def found(self, states: int) -> None:
        """Note how many states the search has met. If they are too many, all may be far more."""
        if states > self._fitting() and self._budget < math.inf:
            self._count(states)
        self._require(states)

    def _fitting(self) -> float:
        return available_memory() * self._machines / 8

    def _require(self, states: int) -> None:
        if states > (fitting := self._fitting()):
            count = f"{states:,}" if states < 10**24 else f"10^{int(math.log10(states))}"
            error = SearchTooLarge(
                f"there are at least {count} reachable states; one vector would need "
                f"{format_bytes(8 * states)}, but {format_bytes(8 * fitting)} is available",
                needed=8 * states,
                available=8 * fitting,
                unit="bytes",
                is_regular=self.is_regular,
            )
            error.most = math.prod(self._sizes)
            raise error

    def _count(self, met: int) -> None:
        """Raise if a small diagram's count, or a lower bound, is too large. This is done once."""
        self._budget, fitting = math.inf, self._fitting()
        if math.prod(self._sizes) > fitting:
            self._require(self.least(fitting, met))


def least_reachable(
    sizes: Sequence[int], terms: Sequence[Term], start: Sequence[StateFunction], enough: float
) -> int:
    """A lower bound on the reachable states, with no search. Above `enough` it is not improved."""
    grid = Grid.balanced(sizes)
    state = StateSet(grid, *support(grid, start)).state(0, 0)
    return _Bounds(sizes, merge_local_terms(terms), start, state).least(enough)


def _locally_reachable(terms: Sequence[Term], state: Sequence[int]) -> int:
    """How many states the purely local moves reach: a lower bound that costs nothing."""
    counts: dict[int, int] = {}
    for term in terms:
        if len(term.factors) == 1 and not term.functions:
            ((dimension, factor),) = term.factors.items()
            count = len(reached(factor, [state[dimension]]))
            counts[dimension] = max(count, counts.get(dimension, 1))
    return math.prod(counts.values())
