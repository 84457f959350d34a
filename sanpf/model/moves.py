"""Moves: sums of patterns, each scaled by an expression that is read in the source state."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from sanpf.errors import ModelError

from .expressions import ONE, Constant, Expression, as_condition, as_expression
from .expressions.operators import multiply
from .matrices import read_matrix
from .patterns import Arcs, Entries, Jump, Law, Matrix, Pattern, Reset, Shift
from .states import StateSpace, Window
from .thresholds import own_threshold

Replacement = Callable[[Expression], Expression | None]


class Scaled(NamedTuple):
    """One term of `Moves`."""

    coefficient: Expression
    pattern: Pattern


@dataclass(frozen=True, eq=False)
class Moves:
    """What goes wherever a matrix goes: ``2.0 * UP + mu * minimum(LEVEL, 3) * DOWN``."""

    terms: tuple[Scaled, ...] = ()
    __array_ufunc__ = None

    @staticmethod
    def of(value: Any) -> Moves:
        """Read moves, None, a dict ``{(source, target): rate}``, or any kind of matrix."""
        if isinstance(value, Moves):
            return value
        if value is None:
            return Moves()
        if isinstance(value, Mapping) and not hasattr(value, "tocoo"):
            return _from_arcs(value)
        weights, symbolic = read_matrix(value)
        terms = [Scaled(ONE, Matrix(weights))]
        for (row, column), rate in symbolic.items():
            entry = coo_array(([1.0], ([row], [column])), shape=weights.shape)
            terms.append(Scaled(rate, Matrix(entry)))
        return Moves(tuple(terms))

    def __add__(self, other: Any) -> Moves:
        if isinstance(other, numbers.Real) and other == 0:  # lets sum() start
            return self
        return Moves(self.terms + Moves.of(other).terms)

    __radd__ = __add__

    def __mul__(self, factor: Any) -> Moves:
        scale = as_expression(factor)
        return Moves(tuple(Scaled(scale if c is ONE else scale * c, p) for c, p in self.terms))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Moves:
        return self * (1 / as_expression(divisor))

    def __neg__(self) -> Moves:
        return self * -1

    def __sub__(self, other: Any) -> Moves:
        return self + -Moves.of(other)

    def __repr__(self) -> str:
        return " + ".join(f"{p}" if c is ONE else f"({c}) * {p}" for c, p in self.terms) or "none"

    def where(self, condition: Any) -> Moves:
        """Keep the moves only from states where the condition holds."""
        return self * as_condition(as_expression(condition))

    @property
    def reads(self) -> frozenset[str]:
        """The automata that the coefficients read; `LEVEL` and `PHASE` read ``OWN``."""
        return frozenset().union(*(coefficient.reads for coefficient, _ in self.terms))

    @property
    def resets(self) -> bool:
        """Whether some target is drawn from the automaton's stationary law."""
        return any(isinstance(pattern, Reset) for _, pattern in self.terms)

    def substitute(self, replace: Replacement) -> Moves:
        """Apply `Expression.substitute` to each coefficient."""
        return Moves(tuple(Scaled(c.substitute(replace), p) for c, p in self.terms))

    def reach(self, space: StateSpace) -> int:
        """The largest level that a pattern names, or at which a coefficient of its own switches."""
        reach = max((pattern.reach(space) for _, pattern in self.terms), default=0)
        for coefficient, _ in self.terms:
            if coefficient.reads:
                reach = max(reach, own_threshold(coefficient, space, proved=False))
        return reach

    def entries(self, window: Window, law: Law | None = None) -> Entries:
        """The non-zero moves out of a window; the coefficients must read this automaton alone."""
        none = np.zeros(0, dtype=np.int64)
        parts = [Entries(none, none, none, np.zeros(0))]
        for coefficient, pattern in self.terms:
            found = pattern.entries(window, law)
            scale = window.evaluate(coefficient)[found.source]
            parts.append(found._replace(weight=multiply(scale, found.weight)))
        joined = Entries(*map(np.concatenate, zip(*parts, strict=True)))
        return joined.select(joined.weight != 0)

    def matrix(self, window: Window, law: Law | None = None, clamp: bool = True) -> csr_array:
        """`entries` as a matrix, self-loops kept.

        A move past the window stops at its edge; without `clamp`, it is left out.
        """
        found = self.entries(window, law)
        if not clamp:
            found = found.select((window.low <= found.level) & (found.level <= window.high))
        level = np.clip(found.level, window.low, window.high)
        phase = np.where(window.space.holds(level, found.phase), found.phase, 0)
        where = (found.source, window.index(level, phase))
        return csr_array((found.weight, where), shape=(window.size, window.size))


Expression.read_matrix = Moves.of


def _from_arcs(arcs: Mapping[Any, Any]) -> Moves:
    numeric, terms = [], []
    for ends, value in arcs.items():
        if not isinstance(ends, tuple) or len(ends) != 2:
            raise ModelError(f"{ends!r} is not a pair (source, target)")
        rate = as_expression(value)
        if isinstance(rate, Constant):
            if not 0 <= rate.value < np.inf:
                raise ModelError(
                    f"the move {ends[0]!r} -> {ends[1]!r} is {rate.value:g}; "
                    "it must be finite and not negative"
                )
            numeric.append((ends[0], ends[1], rate.value))
        else:
            terms.append(Scaled(rate, Arcs(((ends[0], ends[1], 1.0),))))
    return Moves((Scaled(ONE, Arcs(tuple(numeric))), *terms) if numeric else tuple(terms))


def _plain(pattern: Pattern) -> Moves:
    return Moves((Scaled(ONE, pattern),))


def shift(step: int, *, saturate: bool = False, phases: Any = None) -> Moves:
    """Change the level by `step`.

    Parameters
    ----------
    saturate
        Stop at the last level instead of having no move, as a batch removal does.
    phases
        A matrix that weighs each change of phase. By default the phase stays.
    """
    step = as_expression(step).__index__()
    if phases is None:
        return _plain(Shift(step, saturate))
    terms = []
    for scale, block in Moves.of(phases).terms:
        if not isinstance(block, Matrix):
            raise ModelError(f"phases is {phases!r}; it must be a square matrix")
        rows = tuple(map(tuple, block.weights.toarray().tolist()))
        terms.append(Scaled(scale, Shift(step, saturate, rows)))
    return Moves(tuple(terms))


def jump(level: int) -> Moves:
    """Go from every state to this level."""
    return _plain(Jump(as_expression(level).__index__()))


def batch_removal(sizes: Mapping[int, Any]) -> Moves:
    """Remove a batch, or all there is; `sizes` gives the chance of each size."""
    removals = (p * shift(-as_expression(n).__index__(), saturate=True) for n, p in sizes.items())
    return sum(removals, Moves())


UP, DOWN, STAY, FLUSH = shift(1), shift(-1), shift(0), jump(0)
H_RESET = _plain(Reset(busy=False))
F_RESET = _plain(Reset(busy=True))
G_RESET = F_RESET + DOWN
