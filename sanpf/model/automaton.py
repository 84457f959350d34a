"""One automaton: its states and its local moves."""

from __future__ import annotations

import reprlib
from dataclasses import dataclass
from typing import Any

from sanpf.errors import ModelError

from .checks import NoNumber, at, check_name, checked_moves
from .expressions import Variable
from .moves import Moves, Replacement
from .patterns import Matrix
from .states import StateSpace


@dataclass(frozen=True, eq=False, init=False)
class Automaton(NoNumber):
    """A component of a network.

    Parameters
    ----------
    name
        Unique in its network.
    F
        The rates of its local moves: a matrix, a sum of patterns, or a dict of arcs.
    states
        A count, a list of labels, `NATURALS` or `INTEGERS`; by default the size of `F`.
    """

    name: str
    F: Moves
    states: StateSpace

    def __init__(self, name: str, F: Any = None, states: Any = None) -> None:
        check_name(name, "an automaton")
        with at(f"automaton '{name}', F", automaton=name):
            if states is None and _is_states(F):
                mend = f"Automaton({name!r}, states={reprlib.repr(F)})"
                raise ModelError(
                    "the second argument holds the rates of the local moves; "
                    f"if these are the states, write {mend}"
                )
            moves = Moves.of(F)
        with at(f"automaton '{name}'", automaton=name):
            space = StateSpace.of(_size_of(moves) if states is None else states)
        with at(f"automaton '{name}', F", automaton=name):
            vars(self).update(name=name, F=checked_moves(moves, space), states=space)

    @property
    def state(self) -> Variable:
        """Its state as an expression: use it as a number, or compare it with a label."""
        return Variable(self.name)

    @property
    def phase(self) -> Variable:
        """Its phase as an expression."""
        return Variable(self.name, "@phase")

    def _substituted(self, replace: Replacement) -> Automaton:
        """Itself, with `Expression.substitute` applied to its rates."""
        moves = self.F.substitute(replace)
        is_same = all(new[0] is old[0] for new, old in zip(moves.terms, self.F.terms, strict=True))
        return self if is_same else Automaton(self.name, moves, self.states)

    def _meant(self) -> str:
        return f"'{self.name}' is an automaton, so write {self.name}.state for its state"

    def __repr__(self) -> str:
        return f"Automaton({self.name!r}, states={self.states})"


def _is_states(value: Any) -> bool:
    """Whether a value is what `states` takes, and cannot be a matrix."""
    if not isinstance(value, list | tuple | set | range):
        return isinstance(value, int | StateSpace)
    rows = [label for label in value if isinstance(label, tuple)]
    if len(rows) < len(value):
        return all(isinstance(label, str | int) for label in value)
    return any(len(row) != len(rows) or str in map(type, row) for row in rows)


def _size_of(moves: Moves) -> int:
    for _, pattern in moves.terms:
        if isinstance(pattern, Matrix):
            return int(pattern.weights.shape[0])
    raise ModelError(
        "F is no matrix, so it does not give the number of states; pass states= a count, "
        "a list of labels, NATURALS or INTEGERS"
    )
