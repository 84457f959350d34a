"""The infinite tail of a matrix-geometric law, and sums of expressions over it.

The tail is cut into pieces of 1, 1, 2, 4, ... blocks. Over a piece, the moments of the distance
follow by doubling, so a polynomial is summed exactly however long the piece is. Anything else is
enclosed, and the piece with the widest enclosure is halved, until it is short enough to list.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from descriptors.arrays import Indices, Vector
from sanpf.errors import NotConverged
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import Expression, Variable
from sanpf.model.expressions.operators import multiply
from sanpf.model.expressions.ranges import DEGREE, Enclosure, enclose

_LISTED_CELLS = 1 << 17
"""States. Listing a piece of this size costs no more than enclosing its two halves."""
_MOST_PIECES = 3000
"""Pieces that are halved or listed: some 400 million states, or ten seconds."""
_ACCURACY = 1e-12
"""Relative to the sum of absolute values. It is near the rounding of the law itself."""
_ROUNDING = 1e-15
"""Relative to the sizes of a polynomial's terms, which may cancel."""
_BINOMIALS = np.array([[math.comb(d, e) for e in range(DEGREE + 1)] for d in range(DEGREE + 1)])
_EXCESS = np.maximum(np.subtract.outer(*[np.arange(DEGREE + 1)] * 2), 0)


Columns = Mapping[bytes, Any]
"""By its digest, each variable's value in each state of a block. The level is left out."""


class Powers(Protocol):
    """The powers of R, as `descriptors.solvers.levels` gives them."""

    def power(self, stage: int) -> Vector:
        """R^(2^stage)."""

    def powers(self) -> Iterator[Vector]:
        """Those that do not underflow."""

    def summed(self, law: Vector) -> Vector:
        """``law @ (I + R + R² + ...)``."""


class _Stretch(NamedTuple):
    """2^stage blocks from block `start` on, which has the law `first`."""

    start: int
    stage: int
    first: Vector
    moments: Vector


@dataclass
class GeometricTail:
    """The blocks 0, 1, 2, ... past the boundary, of which block k has the law ``first @ R^k``.

    Attributes
    ----------
    level, example
        For each state of block 0, its level, and the number of a listed state that has its phase.
    span
        How far the level moves from one block to the next; negative for a lower side.
    """

    levels: Powers
    first: Vector
    level: Indices
    example: Indices
    span: int

    @cached_property
    def mass(self) -> Vector:
        """The law of the states of a block, summed over all blocks."""
        return self.levels.summed(self.first)

    def listed(self, count: int, first: Vector | None = None) -> Vector:
        """The laws of so many blocks, a row for each."""
        rows = (self.first if first is None else first)[None]
        for stage in range((count - 1).bit_length()):
            rows = np.concatenate([rows, rows[: count - len(rows)] @ self.levels.power(stage)])
        return rows[:count]

    def blocks_holding(self, rest: float) -> int:
        """The fewest blocks past which lies a mass of at most `rest`."""
        count, beyond = 0, self.mass
        for stage, power in reversed(list(enumerate(self.levels.powers()))):
            if (further := beyond @ power).sum() > rest:
                count, beyond = count + (1 << stage), further
        return count + int(beyond.sum() > rest)

    def total(self, expression: Expression, weight: Vector, columns: Columns, rest: float) -> float:
        """The sum of ``law * weight * expression``, to which others of size `rest` is added."""
        order, values, size = itertools.count(), list[float](), rest
        open_: list[tuple[float, int, float, float, _Stretch]] = []

        def admit(piece: _Stretch) -> None:
            value, least, error = self._enclosed(piece, expression, weight, columns)
            heapq.heappush(open_, (-error, next(order), value, least, piece))

        for piece in self._pieces:
            admit(piece)
        for _ in range(_MOST_PIECES):
            error = -math.fsum(entry[0] for entry in open_)
            if error <= _ACCURACY * (size + sum(entry[3] for entry in open_)):
                return math.fsum([*values, *(entry[2] for entry in open_)])
            start, stage, first, _ = heapq.heappop(open_)[-1]
            if stage and len(first) << stage > _LISTED_CELLS:
                admit(self._piece(start, stage - 1, first))
                later = first @ self.levels.power(stage - 1)
                admit(self._piece(start + (1 << stage - 1), stage - 1, later))
            else:
                terms = self._terms(
                    start, self.listed(1 << stage, first) * weight, expression, columns
                )
                values.append(float(terms.sum()))
                size += float(np.abs(terms).sum())
        raise NotConverged(
            f"the mean of {expression} is spread over too many levels to add up; only powers of "
            "the level, between thresholds, are summed in closed form"
        )

    @cached_property
    def _pieces(self) -> list[_Stretch]:
        pieces = [self._piece(0, 0, self.first)]
        whole = pieces[0].moments
        for stage, power in enumerate(self.levels.powers()):
            moments = whole @ power
            pieces.append(_Stretch(1 << stage, stage, self.first @ power, moments))
            whole = whole + _shifted(moments, stage)
        return pieces

    def _piece(self, start: int, stage: int, first: Vector) -> _Stretch:
        moments = np.zeros((DEGREE + 1, len(first)))
        moments[0] = first
        for earlier in range(stage):
            moments = moments + _shifted(moments @ self.levels.power(earlier), earlier)
        return _Stretch(start, stage, first, moments)

    def _enclosed(
        self, piece: _Stretch, expression: Expression, weight: Vector, columns: Columns
    ) -> tuple[float, float, float]:
        """A piece's sum, a lower bound on that of the absolute values, and a bound on the error."""
        start = self.level + self.span * float(piece.start)

        def enclosure(node: Expression) -> Enclosure | None:
            if not isinstance(node, Variable):
                return None
            if (column := columns.get(node.digest)) is None:
                return Enclosure.line(start, self.span, 2.0**piece.stage - 1)
            return Enclosure.between(column, column)

        found = enclose(expression, enclosure)
        low, high, polynomial = found.low, found.high, found.coefficients()
        moments, known = piece.moments * weight, np.isfinite(polynomial).all(axis=0)
        with np.errstate(all="ignore"):
            terms, middle = polynomial * moments, multiply(moments[0], low / 2 + high / 2)
            value = np.where(known, terms.sum(axis=0), middle)
            rounding = _ROUNDING * np.abs(terms).sum(axis=0)
            error = np.where(known, rounding, multiply(moments[0], high - low) / 2)
        if not np.isfinite(value + error).all():
            return 0.0, 0.0, math.inf
        return float(value.sum()), float(np.maximum(np.abs(value) - error, 0).sum()), error.sum()

    def _terms(self, start: int, laws: Vector, expression: Expression, columns: Columns) -> Vector:
        level = self.level + self.span * (float(start) + np.arange(len(laws)))[:, None]
        values = expression.evaluate(lambda node: columns.get(node.digest, level))
        terms: Vector = multiply(laws, values)
        if np.isfinite(terms).all():
            return terms
        at = level[~np.isfinite(terms)][0]
        raise NotConverged(
            f"{expression} is not a finite number at level {at:.0f}, so its mean may be infinite"
        )


def _shifted(moments: Vector, stage: int) -> Vector:
    """Moments of a distance, from those of the distance less 2^stage."""
    return np.asarray((_BINOMIALS * 2.0 ** (stage * _EXCESS)) @ moments)


def by_level_and_phase(expression: Expression, automaton: Automaton) -> Expression:
    """An expression with its tests for one state of an automaton written by level and phase."""
    name = automaton.name

    def replace(leaf: Expression) -> Expression | None:
        if not isinstance(leaf, Variable) or leaf.automaton != name:
            return None
        if leaf.label is None or leaf.field == "@phase":
            return None
        level, phase = automaton.states.locate(leaf.label)
        return (automaton.state == level) & (automaton.phase == phase)

    return expression.substitute(replace)
