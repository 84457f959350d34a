"""Checks of moves against the automaton that makes them."""

from __future__ import annotations

import difflib
import itertools
import math
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from sanpf.errors import ModelError, PlaceParts

from .escaping import printable
from .expressions import OWN, Expression
from .moves import Moves, Scaled
from .states import StateSpace, Window

_PROBE_MARGIN = 64
"""Levels past the last one named, so that rates with a short period show all their values."""
_PROBE_LIMIT = 100_000
"""Levels. Making a model stays quick; faults further out are found when it is compiled."""
_LONGEST_LIST = 160
"""Characters for the known names in a message: two lines."""


@contextmanager
def at(title: str, **parts: Unpack[PlaceParts]) -> Iterator[None]:
    """Prefix any `ModelError` from the block with what it concerns, and give it that place."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{title}: {error}").at(error, title, **parts) from None


class NoNumber:
    """Refuses to stand where its state is meant. Python would call it unequal, and say nothing."""

    def _meant(self) -> str:
        """What the object is, and what to write for its state."""
        raise NotImplementedError

    def _refuse(self, other: Any) -> Any:
        if not isinstance(other, numbers.Real | str | tuple | Expression):
            return NotImplemented
        raise ModelError(f"{self._meant()}; the object itself cannot be used with {other!r:.60}")

    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse
    __hash__ = object.__hash__


def check_name(name: Any, kind: str) -> str:
    """Return `name` if it is a usable name."""
    if not isinstance(name, str) or not name:
        raise ModelError(f"the name of {kind} is {name!r}; it must be a non-empty string")
    return name


def unknown(kind: str, name: Any, known: Iterable[str]) -> ModelError:
    """The error for a name that is not among the known ones."""
    names = list(known)
    close = difflib.get_close_matches(str(name), names, n=1)
    ends = itertools.accumulate(len(each) + 2 for each in names)
    shown = max(1, sum(end <= _LONGEST_LIST for end in ends))
    listed = ", ".join(names[:shown]) + f" and {len(names) - shown:,} more" * (len(names) > shown)
    hint = f"did you mean '{close[0]}'?" if close else f"known: {listed or 'none'}"
    return ModelError(f"there is no {kind} {name!r}; {printable(hint)}")


def checked_moves(value: Any, space: StateSpace) -> Moves:
    """Read moves, and check all that does not depend on a named automaton's state.

    The rest is checked in the reachable states, when the descriptor is built.
    """
    moves = Moves.of(value)
    for term in moves.terms:
        term.pattern.check(space)
        rate = term.coefficient
        if rate.reads == {OWN}:
            _check_levels(term, space)
        elif not rate.reads and not 0 <= rate.value < math.inf:
            named = f"{rate} = " if rate.parameters else ""
            raise ModelError(
                f"the rate of {term.pattern} is {named}{rate.value:g}; "
                "it must be finite and not negative"
            )
    return moves


def probe(moves: Moves, space: StateSpace) -> Window:
    """The whole space if finite, else a window past every level that the moves single out."""
    return space.window(
        0 if space.finite else min(moves.reach(space), _PROBE_LIMIT) + _PROBE_MARGIN
    )


@lru_cache(maxsize=256)
def row_sums(moves: Moves, space: StateSpace) -> tuple[Window, NDArray[np.float64]]:
    """The total weight out of each state of the `probe` window."""
    window = probe(moves, space)
    found = moves.entries(window, np.ones(window.size))
    return window, np.bincount(found.source, found.weight, window.size).astype(float)


def _check_levels(term: Scaled, space: StateSpace) -> None:
    moves = Moves((term,))
    window = probe(moves, space)
    found = moves.entries(window, np.ones(window.size))
    faulty = ~((found.weight >= 0) & (found.weight < np.inf))
    if faulty.any():
        source = int(found.source[np.argmax(faulty)])
        raise ModelError(
            f"the rate {term.coefficient} is {window.evaluate(term.coefficient)[source]:g} in "
            f"state {window.describe(source)}; it must be finite and not negative"
        ).at(states=(window.describe(source),))
