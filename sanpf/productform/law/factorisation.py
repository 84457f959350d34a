"""The factors of a product form, the constraints that tie some of them, and their constants."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from sanpf.model.expressions import Expression
from sanpf.productform.terms.cooperation import Cooperation
from sanpf.productform.terms.shapes import Integers
from sanpf.productform.terms.sums import LinearSum, SumReader
from sanpf.reductions.composition import apart

from .convolution import FIRST_DEPTH, Constraint
from .factors import Factor
from .normaliser import Normaliser, tally
from .shared import SharedFactor
from .tilt import best_tilt


class KnownSum(NamedTuple):
    """A sum that is an axis of a constraint, and its value at each total along that axis."""

    constraint: Constraint
    axis: int
    values: Integers


class Factorisation:
    """The product of `factors` (one entry for each automaton), normalised on `constraints`.

    Parameters
    ----------
    reader, sums
        What found the sums in the model's rates, and those of them that are axes.
    """

    def __init__(
        self,
        cooperation: Cooperation,
        factors: Sequence[Factor],
        constraints: Sequence[Constraint],
        reader: SumReader,
        sums: Mapping[LinearSum, KnownSum],
    ) -> None:
        self.cooperation, self.factors, self.constraints = cooperation, factors, constraints
        self.reader, self.sums = reader, sums
        self.constraint_of = {
            factor: constraint for constraint in constraints for factor in constraint.factors
        }
        self._tilts = {constraint: best_tilt(constraint) for constraint in constraints}
        # Those whose contraction is the same however deep the tails are listed.
        self._exact = {
            constraint: Normaliser(constraint, tilt, FIRST_DEPTH, 0)
            for constraint, tilt in self._tilts.items()
            if all(f.finite or isinstance(f, SharedFactor) for f in constraint.factors)
        }

    def normaliser(
        self, constraint: Constraint, depth: float = FIRST_DEPTH, beyond: int = 0
    ) -> Normaliser:
        """The sums over a constraint's states."""
        found = self._exact.get(constraint)
        return found or Normaliser(constraint, self._tilts[constraint], depth, beyond)

    def check_constants(self) -> None:
        """Raise `NotConverged` now if a constant underflows, while another route can be taken."""
        for normaliser in self._exact.values():
            _ = normaliser.constant

    def _is_finite(self, expression: Expression) -> bool:
        factors = self.factors_read(expression)
        tied = {self.constraint_of[factor] for factor in factors if factor in self.constraint_of}
        return all(factor.finite for factor in factors) and tied <= self._exact.keys()

    def factors_read(self, expression: Expression) -> frozenset[Factor]:
        """The factors of the automata that an expression reads."""
        return frozenset(self.factors[self.cooperation.position[name]] for name in expression.reads)

    def apart(self, operands: Sequence[Expression]) -> list[list[Expression]]:
        """Group expressions so that no two groups read the same factor."""
        return apart(operands, self.part_of)

    @cached_property
    def part_of(self) -> dict[str, int]:
        """For each automaton, the number of the first one in its factor."""
        places = self.cooperation.position.items()
        return {name: self.factors[place].automata[0] for name, place in places}

    def count(self) -> int | None:
        """The number of reachable states, or None if they are infinitely many."""
        factors = set(self.factors)
        if not all(factor.finite for factor in factors):
            return None
        count = math.prod(len(s.table(0, 0).log) for s in factors if s not in self.constraint_of)
        for constraint in self.constraints:
            count *= int(tally(constraint, 0, 0, exact=True).without().table)
        return count
