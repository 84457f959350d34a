"""Constants at whose values a rate is just 0.

The reader drops a move whose rate is 0, so the model cannot follow such a constant to values at
which the move exists. Its derivative needs the file to be read again.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from sanpf.model.expressions import Expression, Parameter
from sanpf.model.family import beside, setting

from .cases import Columns


def freeze_vanishing(rates: Iterable[Expression], known: Mapping[str, Columns]) -> None:
    """Mark those constants of the rates as frozen. The finite automata have `known` values."""
    for factor in (factor for rate in rates if rate.parameters for factor in rate.factors()):
        is_listed = len(factor.reads) <= 1 and factor.reads <= known.keys()
        # Where its states cannot be listed, the numbers in it stand for it.
        for part in [factor] if is_listed else [n for n in factor.nodes() if not n.reads]:
            for constant in part.parameters:
                constant.frozen |= _revives(part, constant, known)


def _revives(factor: Expression, constant: Parameter, known: Mapping[str, Columns]) -> bool:
    def is_zero(value: float) -> np.ndarray:
        changed = factor.substitute(setting({constant.name: value}))
        return np.asarray(changed.evaluate(lambda read: known[read.automaton][read.field]) == 0)

    now = is_zero(constant.value)
    return bool(now.any()) and any((now & ~is_zero(x)).any() for x in beside(constant.value))
