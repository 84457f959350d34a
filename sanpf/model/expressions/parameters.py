"""Named parameters, and how ``--const`` reaches the ones in a model script."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from sanpf.errors import ModelError

from .nodes import Expression, Parameter


@dataclass
class Overrides:
    """Values given from outside, and the parameters that a script has declared."""

    values: Mapping[str, float]
    declared: list[Parameter] = field(default_factory=list)


_overrides: ContextVar[Overrides | None] = ContextVar("overrides", default=None)


@contextmanager
def overriding(values: Mapping[str, float]) -> Iterator[Overrides]:
    """Within the block, `parameter` takes these values instead of its defaults."""
    overrides = Overrides(values)
    token = _overrides.set(overrides)
    try:
        yield overrides
    finally:
        _overrides.reset(token)


def declared_so_far() -> list[Parameter]:
    """The parameters of the script that is being read, if one is."""
    return overrides.declared if (overrides := _overrides.get()) else []


def parameter(name: str, value: float | None = None, *, free: bool = False) -> Parameter:
    """Declare a named number that ``--const name=...`` and sweeps can set.

    Parameters
    ----------
    name
        Its name in ``--const``, in equations and in results.
    value
        Its default. Without one, it must be set from outside.
    free
        Let a product-form route choose the value that makes its rate conditions hold, starting
        from `value`. A value set from outside fixes it.
    """
    overrides = _overrides.get()
    if overrides is not None and name in overrides.values:
        value, free = overrides.values[name], False
    if value is None:
        raise ModelError(f"parameter '{name}' has no value; give one with --const {name}=VALUE")
    declared = checked_parameter(name, value, free)
    if overrides is not None:
        overrides.declared.append(declared)
    return declared


def by_name(new: Mapping[str, Expression]) -> Callable[[Expression], Expression | None]:
    """For `substitute`: what replaces each parameter that is named here."""
    return lambda leaf: new.get(leaf.name) if isinstance(leaf, Parameter) else None


def checked_parameter(name: str, value: object, free: bool = False) -> Parameter:
    """A parameter whose value is known to be a finite number."""
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ModelError(f"parameter '{name}' is {value!r}; it must be a finite number")
    return Parameter(name, float(value), free)
