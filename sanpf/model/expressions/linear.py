"""Expressions as linear combinations. `coefficients` alone says which operations are linear."""

from __future__ import annotations

import math

from .nodes import Apply, Expression, Whole

Affine = dict[bytes, float]
"""Non-zero coefficients, by the digest of a variable or other non-linear part, or by `CONSTANT`."""
CONSTANT = b""

_MOST_ADDENDS = 1_000_000
"""Terms of one sum. Operands that are shared can make a small graph a huge tree."""


def coefficients(node: Expression, scale: float = 1.0) -> list[float] | None:
    """A number c for each operand, with ``scale × node = Σ c × operand``; None if there are none.

    A constant factor or divisor goes into the other operand's number, and has 0 itself.
    """
    operands = node.operands
    match node.operator if isinstance(node, Apply) and node.reads else None:
        case "add":
            return [scale] * len(operands)
        case "sub":
            return [scale, -scale]
        case "neg":
            return [-scale]
        case "mul" if sum(bool(each.reads) for each in operands) == 1:
            scale *= math.prod(each.value for each in operands if not each.reads)
            return [scale if each.reads else 0.0 for each in operands]
        case "div" if not operands[1].reads and operands[1].value:
            return [scale / operands[1].value, 0.0]
    return None


def addends(expression: Expression, whole: Whole | None = None) -> list[tuple[float, Expression]]:
    """Terms, each with a constant factor, whose sum is the expression; the last comes first."""
    found, stack = list[tuple[float, Expression]](), [(1.0, expression)]
    while stack:
        scale, node = stack.pop()
        kept = len(found) + len(stack) >= _MOST_ADDENDS or (whole and whole(node))
        if kept or (scales := coefficients(node, scale)) is None:
            found.append((scale, node))
        else:
            stack += [term for term in zip(scales, node.operands, strict=True) if term[0]]
    return found


def affine(expression: Expression) -> Affine:
    """The expression as a constant plus multiples of distinct parts: like terms are collected."""

    def visit(node: Expression, forms: list[Affine]) -> Affine:
        if not node.reads:
            return {CONSTANT: node.value} if node.value else {}
        if (scales := coefficients(node)) is None:
            return {node.digest: 1.0}
        total: Affine = {}
        for scale, form in zip(scales, forms, strict=True):
            for key, coefficient in form.items() if scale else ():
                total[key] = total.get(key, 0.0) + scale * coefficient
        return {key: coefficient for key, coefficient in total.items() if coefficient}

    return expression.fold(visit)
