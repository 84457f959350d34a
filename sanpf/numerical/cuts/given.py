"""What a user is told of the cuts that `truncate` has chosen, which may decide an answer."""

from __future__ import annotations

from collections.abc import Iterable

from sanpf.errors import warn
from sanpf.numerical.compile.space import Cuts
from sanpf.numerical.truncation import Side, depth

_MOST_NAMED = 3
"""Cuts. More would bury the figure."""


def named(cuts: Cuts, sides: Iterable[Side]) -> str:
    """Some cuts, as a message should show them."""
    texts = [f"'{name}' at level {sign * depth(cuts, (name, sign)):,}" for name, sign in sides]
    more = len(texts) - _MOST_NAMED
    return "the cut of " + " or ".join(texts[:_MOST_NAMED]) + f" or {more:,} others" * (more > 0)


def share(fraction: float) -> str:
    """A share of the mass or of the paths."""
    return f"{100 * fraction:.3g}%" if fraction >= 1e-3 else f"a share {fraction:.1e}"


def warn_of_cut(what: str, automaton: str | None = None) -> None:
    """Warn that an answer is that of the cut chain, and may be far from the model's."""
    warn(
        f"{what}, so truncate may have changed the answer; raise it to see by how much",
        automaton=automaton,
    )
