"""The reductions, in the order in which they are tried. Each passes its models to the later ones.

In: a `Request`, and an elementary query. Out: its answer, from smaller models. A new reduction is
a subclass of `Reduction`, and an entry in `REDUCTIONS`.
"""

from .base import Reduction, Unreduced
from .counting import CountingCopies
from .parts import IndependentParts, PartsBeforeCounting
from .stopping import StoppingAtGoal

REDUCTIONS: tuple[type[Reduction], ...] = (
    PartsBeforeCounting,
    CountingCopies,
    IndependentParts,  # for the copies that a question tells apart
    StoppingAtGoal,
)

__all__ = ["REDUCTIONS", "Reduction", "Unreduced"]
