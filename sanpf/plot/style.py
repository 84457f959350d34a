"""What all pictures share."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from sanpf.model.escaping import printable

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
INK, PAPER = "#222222", "#F2F5F8"
_MOST_LISTED = 4
"""Names in a note. They fit on one line."""


def colour(number: int) -> str:
    """The colour of the n-th series."""
    return COLOURS[number % len(COLOURS)]


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(name: Any, longest: int = 40) -> str:
    """A name from a model, which matplotlib must not read as mathematics or hide from legends."""
    text = printable(str(name))
    text = text if len(text) <= longest else text[: longest - 1] + "…"
    return " " * text.startswith("_") + text.replace("$", r"\$")


def listed(names: Sequence[str]) -> str:
    """The first few names, and a count of the rest."""
    rest = len(names[_MOST_LISTED:])
    return ", ".join(map(plain, names[:_MOST_LISTED])) + f" and {rest:,} more" * bool(rest)


def stem(name: str) -> str:
    """What the names of copies have in common."""
    return re.sub(r"\d+", "#", name)
