"""Values given from outside a file, as with ``--const``."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from sanpf.errors import ModelError
from sanpf.model.checks import unknown
from sanpf.model.expressions import Parameter

Constants: TypeAlias = Mapping[str, float]
"""By name, a finite float or a bool."""


class Symbolic(dict[str, float]):
    """Values for a reader that should keep the real constants as parameters."""


def plain_number(name: str, value: float, counts: bool = False) -> Parameter:
    """A constant whose value a reader has put in, as a model's `declared` lists it."""
    declared = Parameter(str(name), value)
    declared.frozen, declared.counts = True, counts
    return declared


def read_constants(given: Mapping[str, Any] | None) -> Constants:
    """Check numbers and truth values, and read their strings."""
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"constants is {given!r:.60}; give a dict of values by name")
    return {str(name): _read_value(name, value) for name, value in (given or {}).items()}


def check_declared(constants: Constants, declared: Iterable[str], file: str) -> None:
    """Refuse a value for a constant that the file does not have."""
    known = [str(name) for name in declared]
    for name in constants:
        if name not in known:
            raise ModelError(f"{file}: {unknown('constant', name, known)}")


def _read_value(name: str, value: Any) -> float:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value.strip().lower() in ("true", "false"):
        return value.strip().lower() == "true"
    try:
        number = float(value) if isinstance(value, str | numbers.Real) else math.nan
    except (ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ModelError(f"constant '{name}' is {value!r:.60}; give a finite number, true or false")
    return number
