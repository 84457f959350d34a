"""Timed moves as Kronecker terms."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from descriptors.arrays import Vector
from descriptors.kronecker.terms import Term
from sanpf.errors import TooLarge
from sanpf.model.expressions import ONE, OWN, Expression, apply, as_condition, owned_by
from sanpf.model.expressions.operators import multiply
from sanpf.model.moves import Moves, Scaled
from sanpf.model.synchronisations import Part

from .space import ProductSpace
from .unfolding import on_axes

ResetLaws = Mapping[str, Vector]
"""The target law of each automaton that has resets."""

MAX_TERMS = 20_000
"""Kronecker terms of one synchronisation. Laying out more takes minutes."""


class _Option(NamedTuple):
    """Some of an automaton's moves, by axis, and the factors of their weight that those lack."""

    matrices: dict[str, csr_array]
    factors: list[Expression]


def timed_terms(
    space: ProductSpace, laws: ResetLaws, name: str, parts: Sequence[Part], rate: Expression = ONE
) -> Iterator[Term]:
    """The terms in which all the parts move at once."""
    options = [_options(space, laws, part) for part in parts]
    if (count := math.prod(map(len, options))) > MAX_TERMS:
        raise TooLarge(
            f"{name} would need {count:,} Kronecker terms, one for each combination of its "
            "automata's functional weights; move what they share into its rate",
            needed=count,
            available=MAX_TERMS,
            unit="terms",
        ).at(name)
    rate_factors = on_axes(rate, space.unfolded).factors()
    for choice in itertools.product(*options):
        matrices = {axis: matrix for option in choice for axis, matrix in option.matrices.items()}
        scale, functions = 1.0, []
        for factor in itertools.chain(rate_factors, *(option.factors for option in choice)):
            if len(factor.reads) > 1:
                functions.append(space.function(factor))
            elif factor.reads:
                (read,) = factor.reads
                window = space.axes[read]
                matrix = matrices[read] if read in matrices else eye_array(window.size)
                matrices[read] = _scale_rows(matrix, window.evaluate(factor))
            else:
                scale = float(multiply(scale, factor.value))
        yield Term({space.dimension[n]: m for n, m in matrices.items()}, scale, functions, name)


def _options(space: ProductSpace, laws: ResetLaws, part: Part) -> list[_Option]:
    name = part.automaton.name
    if name in space.unfolded:
        return [_unfolded(space, name, term) for term in part.moves.terms]
    window = space.windows[name]
    options: dict[object, _Option] = {}
    for coefficient, pattern in part.moves.terms:
        factors = [coefficient] if coefficient.reads <= {OWN, name} else coefficient.factors()
        own = apply("mul", *(f for f in factors if f.reads <= {OWN, name}))
        others = (owned_by(f, name) for f in factors if not f.reads <= {OWN, name})
        foreign = [on_axes(factor, space.unfolded) for factor in others]
        matrix = Moves((Scaled(own, pattern),)).matrix(window, laws.get(name), space.clamp)
        # A faulty weight stays apart: a sum could hide it, and its state may be unreachable.
        sound = ((matrix.data >= 0) & (matrix.data < np.inf)).all()
        key = tuple(sorted(factor.digest for factor in foreign)) if sound else object()
        if matrix.nnz:
            total = options[key].matrices[name] + matrix if key in options else matrix
            options[key] = _Option({name: total}, foreign)
    return list(options.values())


def _unfolded(space: ProductSpace, name: str, term: Scaled) -> _Option:
    unfolding = space.unfolded[name]
    matrices, guard = unfolding.matrices(term.pattern), unfolding.guard(term.pattern)
    weight = on_axes(term.coefficient, space.unfolded, name)
    return _Option(matrices, [*map(as_condition, guard.factors()), *weight.factors()])


def _scale_rows(matrix: csr_array, scale: Vector) -> csr_array:
    scaled = csr_array(matrix, copy=True)
    scaled.data = multiply(scaled.data, np.repeat(scale, np.diff(scaled.indptr)))
    return scaled
