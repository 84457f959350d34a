"""What an expression needs to know of some automata, when the others are yet to be given.

Of a sum it needs only the total of the known terms, however the sum is bracketed. But adding in
another order rounds differently, and a test such as ``0.1 * a + 0.2 * b <= 0.3`` may turn on that.
There, only the terms that come first are added up.
"""

from __future__ import annotations

import math
from collections.abc import Set

from sanpf.model.expressions import ZERO, Apply, Expression, apply
from sanpf.model.expressions.linear import coefficients
from sanpf.model.expressions.operators import OPERATORS

_STEPS = ("floor", "ceil", "trunc", "mod", "fmod", "where")
_EXACT = ("add", "sub", "neg", "mul", "min", "max", "abs", *_STEPS)
_FINEST = 2.0**-10
"""Multiples of this, such as a half, add up without rounding, as whole numbers do."""


def known_parts(expression: Expression, known: Set[str]) -> list[Expression]:
    """Expressions of the `known` automata. Where all of them agree, so does the rest."""
    regroup = not _turns_on_rounding(expression, known)
    parts: list[Expression] = []

    def visit(node: Expression, shares: list[Expression]) -> Expression:
        """Give the known share of a sum, and list all else that is needed."""
        if node.reads <= known:
            return node if node.reads else ZERO
        if isinstance(node, Apply) and regroup and (share := _linear(node, shares)) is not None:
            return share
        together = _joined(node, known, regroup)
        if together and isinstance(node, Apply):
            parts.append(
                apply(node.operator, *(node.operands[place] for place in sorted(together)))
            )
        parts.extend(share for place, share in enumerate(shares) if place not in together)
        return ZERO

    total = expression.fold(visit)
    return list({part.digest: part for part in (*parts, total) if part.reads}.values())


def _linear(node: Apply, shares: list[Expression]) -> Expression | None:
    if (scales := coefficients(node)) is None:
        return None
    terms = list(zip(scales, node.operands, shares, strict=True))
    if not all(0 < abs(scale) < math.inf for scale, operand, _ in terms if operand.reads):
        return None
    return apply(node.operator, *(share if scale else operand for scale, operand, share in terms))


def _joined(node: Expression, known: Set[str], regroup: bool) -> set[int]:
    """The places of the known operands of an associative operator that may be taken together."""
    if not (isinstance(node, Apply) and OPERATORS[node.operator].associative):
        return set()
    places = [place for place, operand in enumerate(node.operands) if operand.reads <= known]
    if not regroup and node.operator in ("add", "mul"):
        places = [place for rank, place in enumerate(places) if rank == place]
    return set(places) if sum(bool(node.operands[p].reads) for p in places) > 1 else set()


def _turns_on_rounding(expression: Expression, known: Set[str]) -> bool:
    """Whether a test, a table or a step reads a rounded value of both known and other automata."""
    found = False

    def is_rounded(node: Expression, rounded: list[bool]) -> bool:
        nonlocal found
        if not node.reads:
            return not (node.value / _FINEST).is_integer()
        name = node.operator if isinstance(node, Apply) else None
        is_test = name is not None and OPERATORS[name].condition
        if is_test or name in (None, *_STEPS):
            found |= any(
                inexact and bool(operand.reads & known) and not operand.reads <= known
                for inexact, operand in zip(
                    rounded[: 1 if name == "where" else None], node.operands, strict=False
                )
            )
        return not is_test and bool(node.operands) and (name not in _EXACT or any(rounded))

    expression.fold(is_rounded)
    return found
