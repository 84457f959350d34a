"""Expressions as linear combinations."""

from __future__ import annotations

import math

from .nodes import Apply, Expression


def addends(expression: Expression) -> list[tuple[float, Expression]]:
    """Terms, each with a constant factor, whose sum is the expression."""
    found, stack = list[tuple[float, Expression]](), [(1.0, expression)]
    while stack:
        sign, node = stack.pop()
        name = node.operator if isinstance(node, Apply) and node.reads else ""
        reading = [operand for operand in node.operands if operand.reads]
        if name in ("add", "sub", "neg") and len(found) + len(stack) < 1_000_000:
            signs = {"sub": (1, -1), "neg": (-1,)}.get(name, [1] * len(node.operands))
            stack += [(sign * s, part) for s, part in zip(signs, node.operands, strict=True)]
        elif name == "mul" and len(reading) == 1:
            scale = math.prod(operand.value for operand in node.operands if not operand.reads)
            stack += [(sign * scale, reading[0])] if scale else []
        elif name == "div" and not node.operands[1].reads and node.operands[1].value:
            stack.append((sign / node.operands[1].value, node.operands[0]))
        else:
            found.append((sign, node))
    return found
