"""What every stationary law of the numerical route answers."""

from __future__ import annotations

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator
from typing import Any

from descriptors.settings import Step

from .law import VectorLaw


class StationaryLaw(VectorLaw):
    """A checked stationary law, or for a reducible chain the limit from its start."""

    _as_chain: Any = None
    """Itself, if it is one vector on one chain."""

    @property
    @abstractmethod
    def solver(self) -> str:
        """The solver that gave the answer."""

    @property
    @abstractmethod
    def error(self) -> float:
        """An estimate of the L1 distance from the true law of the chain that was solved."""

    @property
    @abstractmethod
    def history(self) -> list[Step]:
        """The solvers' steps."""

    def _outcome(self) -> str:
        steps = Counter(step.solver for step in self.history)
        tried = ", ".join(f"{count:,} steps of {name}" for name, count in steps.items())
        return f"answered by {self.solver} on {self.states:,} states" + f", after {tried}" * bool(
            tried
        )


def reducibility(closed_classes: int, transient_states: int) -> Iterator[str]:
    """The note on a chain that is not irreducible."""
    if closed_classes > 1:
        yield (
            f"the chain has {closed_classes:,} closed classes, so its limit "
            "depends on the start; this is the limit from the initial law"
        )
    elif transient_states:
        yield (
            f"the chain is reducible: {transient_states:,} of its states are "
            "transient, and have probability 0 in this limit"
        )
