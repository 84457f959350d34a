"""How a model's states are laid out: by today's heuristics, as declared, or as on record.

A saved vector means nothing under another layout. So a checkpoint records the `Choices` of each
model that a run compiles, and a resumed run follows them, whatever the heuristics have become.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from descriptors.kronecker.terms import digest
from sanpf.model.expressions import Expression
from sanpf.model.model import Model
from sanpf.model.states import Window

from .ordering import Coupling, chosen_order
from .unfolding import Unfolding, unfold, unfoldings


class Choices(NamedTuple):
    """A layout, in the plain values that a checkpoint stores.

    Attributes
    ----------
    unfolding
        For each automaton that is unfolded, the variables of each of its axes.
    order
        The axes, outermost first.
    split
        How many dimensions are outer.
    """

    unfolding: Mapping[str, list[list[str]]]
    order: list[str]
    split: int


class Chooser:
    """Chooses for speed.

    Attributes
    ----------
    split
        The number of outer dimensions, or None to leave that to the descriptor.
    fixed
        As for `Descriptor`.
    """

    split: int | None = None
    fixed = False

    def unfolded(self, model: Model, windows: Mapping[str, Window]) -> dict[str, Unfolding]:
        """The automata that become one dimension for each group of their variables."""
        return unfoldings(model, windows)

    def order(self, couplings: Iterable[Coupling], sizes: Mapping[str, int]) -> list[str]:
        """The axes, which have these numbers of states, outermost first."""
        return chosen_order(couplings, sizes)


class DeclaredChooser(Chooser):
    """One dimension for each automaton, in the model's order."""

    def unfolded(self, model: Model, windows: Mapping[str, Window]) -> dict[str, Unfolding]:
        return {}

    def order(self, couplings: Iterable[Coupling], sizes: Mapping[str, int]) -> list[str]:
        return list(sizes)


class RecordedChooser(Chooser):
    """Repeats some choices, as far as they are valid for the model."""

    def __init__(self, choices: Choices, fixed: bool = False) -> None:
        self._choices, self.split, self.fixed = choices, choices.split, fixed

    def unfolded(self, model: Model, windows: Mapping[str, Window]) -> dict[str, Unfolding]:
        recorded = self._choices.unfolding.items()
        found = (unfold(model, name, windows[name], groups) for name, groups in recorded)
        return {each.name: each for each in found if each}

    def order(self, couplings: Iterable[Coupling], sizes: Mapping[str, int]) -> list[str]:
        order = self._choices.order
        return order if sorted(order) == sorted(sizes) else super().order(couplings, sizes)


def record_key(model: Model, *context: Any) -> str:
    """The name under which a choice for a model is recorded. No choice affects it.

    Models that differ only in their patterns share a name. That is safe, since a recorded choice
    is checked before it is used, and a vector is matched by its chain's own fingerprint.
    """
    start = model.start
    return digest(
        [(automaton.name, automaton.states.size) for automaton in model.automata],
        start.digest if isinstance(start, Expression) else None,
        b"".join(expression.digest for _, expression, _ in model.expressions()),
        *context,
    ).hex()
