"""What a cut may change in a measure over time.

A path is the true one until it touches a cut. So a probability is off by at most the chance of
that. A reward is off by that chance times what the path may earn afterwards, which depends on how
far it would have climbed: the levels that the cut chain loses, for each path that touches.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sanpf.model.expressions import Expression, Variable
from sanpf.model.expressions.ranges import Enclosure, enclose, is_level
from sanpf.numerical.compile.compiled import Compiled
from sanpf.numerical.truncation import Side, depth


def growth(
    compiled: Compiled, side: Side, expressions: Sequence[Expression], levels: float
) -> float:
    """By what factor these expressions may grow within so many levels past a cut."""
    space, cut = compiled.space, side[1] * depth(compiled.space.cuts, side)

    def largest(expression: Expression, length: float) -> float:
        def read(node: Expression) -> Enclosure | None:
            if not isinstance(node, Variable):
                return None
            if node.automaton == side[0] and is_level(node):
                return Enclosure.line(np.array([cut]), side[1], length)
            return Enclosure.between(space.column(node).min(), space.column(node).max())

        return float(np.abs(enclose(expression, read)[:2]).max())

    reading = [each for each in expressions if side[0] in each.reads]
    with np.errstate(all="ignore"):  # where nothing is known at the cut, there is no ratio
        ratios = [np.divide(largest(each, levels), largest(each, 0) or 1.0) for each in reading]
    return float(np.fmax.reduce([1.0, *ratios]))
