"""The operators of expressions: what each computes on arrays, and how it is written."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

ATOM = 10
"""The precedence of a name or number, above that of any operator."""


@dataclass(frozen=True)
class Operator:
    """One operator. Values are doubles; conditions give 0 or 1, and non-zero is true."""

    function: Callable[..., Any]
    symbol: str | None = None
    precedence: int = ATOM
    associative: bool = False
    condition: bool = False


def multiply(left: Any, right: Any) -> Any:
    """Multiply so that zero wins over NaN and infinity: a false guard hides what it guards."""
    with np.errstate(all="ignore"):
        product = np.multiply(left, right)
    if np.isnan(product).any():
        return np.where((left == 0) | (right == 0), 0.0, product)
    return product


def _comparison(function: Callable[..., Any], symbol: str) -> Operator:
    return Operator(function, symbol, 4, condition=True)


OPERATORS: dict[str, Operator] = {
    "or": Operator(np.logical_or, "|", 1, associative=True, condition=True),
    "xor": Operator(np.logical_xor, condition=True),
    "and": Operator(np.logical_and, "&", 2, associative=True, condition=True),
    "not": Operator(np.logical_not, "~", 7, condition=True),
    "eq": _comparison(np.equal, "=="),
    "ne": _comparison(np.not_equal, "!="),
    "lt": _comparison(np.less, "<"),
    "le": _comparison(np.less_equal, "<="),
    "gt": _comparison(np.greater, ">"),
    "ge": _comparison(np.greater_equal, ">="),
    "add": Operator(np.add, "+", 5, associative=True),
    "sub": Operator(np.subtract, "-", 5),
    "mul": Operator(multiply, "*", 6, associative=True),
    "div": Operator(np.divide, "/", 6),
    "mod": Operator(np.mod, "%", 6),
    "neg": Operator(np.negative, "-", 7),
    # np.power has vector kernels on some processors, whose cube root of 27 is just below 3.
    "pow": Operator(np.float_power, "**", 8),
    "min": Operator(np.minimum, associative=True),
    "max": Operator(np.maximum, associative=True),
    "where": Operator(lambda test, yes, no: np.where(test != 0, yes, no)),
    "abs": Operator(np.abs),
    "floor": Operator(np.floor),
    "ceil": Operator(np.ceil),
    "trunc": Operator(np.trunc),
    "fmod": Operator(np.fmod),
    "exp": Operator(np.exp),
    "log": Operator(np.log),
    "sqrt": Operator(np.sqrt),
}
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
