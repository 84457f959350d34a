"""What to tell a user whose chain does not fit in memory."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, TypeVar, cast

from descriptors.errors import OutOfMemory, TooLarge
from descriptors.runtime.machine import MEMORY_VARIABLE, require_memory
from descriptors.states.reachability import SearchTooLarge
from sanpf.model.model import Model

F = TypeVar("F", bound=Callable[..., Any])

_CLUSTER_STATES = 10**12
"""States. Their vectors would fill hundreds of machines, so more ranks are no advice beyond."""
_MOST_NAMED = 3
"""Automata. More would bury the advice."""
_ESTIMATORS = ("tensor-train", "simulation")
_ESTIMATE = ". For an estimate with a stated error, use the method "


class advised:
    """Add advice to a model that is too large.

    As a decorator it takes the model from the call's arguments, or from the object of a method.
    `tried` is the method that is running, which is no advice.
    """

    def __init__(self, model: Model | None = None, tried: str = "") -> None:
        self.model, self.tried = model, tried

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        if not isinstance(error, TooLarge | MemoryError):
            return
        text = (
            str(error).partition(_ESTIMATE)[0] if isinstance(error, TooLarge) else "memory ran out"
        )
        if isinstance(error, OutOfMemory | MemoryError):
            text += f"; {', or '.join(_remedies(self.model, error))}"
        others = () if self.tried == _ESTIMATORS[-1] else _ESTIMATORS
        named = " or ".join(f"'{name}'" for name in others if name != self.tried)
        raise TooLarge(text + (_ESTIMATE + named) * bool(named)) from None

    def __call__(self, function: F) -> F:
        @wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            try:
                return function(*arguments, **options)
            except (TooLarge, MemoryError):
                with advised(_model_among(arguments)):
                    raise

        return cast(F, call)


def refuse_hopeless(model: Model, comm: Any) -> None:
    """Raise if the model's reader knows of more states than one vector can hold."""
    least = model.ledger.least_states.value
    with advised(model):
        purpose = f"there are at least {least:.3g} reachable states; one vector"
        require_memory(8 * least / (comm.size if comm else 1), purpose)


def _model_among(arguments: Iterable[Any]) -> Model | None:
    held = (e for a in arguments for e in (a, getattr(a, "model", a), getattr(a, "network", a)))
    return next((each for each in held if isinstance(each, Model)), None)


def _remedies(model: Model | None, error: BaseException) -> list[str]:
    sizes = {each.name: each.states.size for each in model.automata} if model else {}
    finite = {name: size for name, size in sizes.items() if size is not None}
    if infinite := [f"'{name}'" for name in sizes if name not in finite]:
        shown = ", ".join(infinite[:_MOST_NAMED]) + " and the others" * (
            len(infinite) > _MOST_NAMED
        )
        remedies = [f"cut {shown} lower with truncate"]
    elif finite and max(finite.values()) <= 2 * len(finite):
        remedies = [f"make the model smaller, with fewer than its {len(finite):,} automata"]
    elif finite:
        name = max(finite, key=finite.__getitem__)
        remedies = [
            f"make the model smaller, starting with the {finite[name]:,} states of '{name}'"
        ]
    else:
        remedies = ["make the model smaller"]
    if os.environ.get(MEMORY_VARIABLE):
        remedies.append(f"raise {MEMORY_VARIABLE}")
    if not isinstance(error, SearchTooLarge) or error.most <= _CLUSTER_STATES:
        remedies.append("use more machines (--mpi)")
    return remedies
