"""What to tell a user whose chain does not fit in memory."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast

from descriptors.errors import OutOfMemory, TooLarge
from descriptors.runtime.machine import MEMORY_VARIABLE, require_memory
from descriptors.states.reachability import SearchTooLarge
from sanpf.model.model import Model
from sanpf.model.synchronisations import Part
from sanpf.reductions.rendezvous import Irreducible, as_rendezvous

from .narrowing import least_when_narrowed

F = TypeVar("F", bound=Callable[..., Any])

_CLUSTER_STATES = 10**12
"""States. Their vectors would fill hundreds of machines, so more ranks are no advice beyond."""
_MOST_NAMED = 3
"""Automata. More would bury the advice."""


class advised:
    """Say how a model that is too large could be made to fit.

    As a decorator it takes the model from the call's arguments, or from the object of a method.
    """

    def __init__(self, model: Model | None = None) -> None:
        self.model = model

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        if isinstance(error, OutOfMemory | MemoryError):
            text = str(error) if isinstance(error, OutOfMemory) else "memory ran out"
            advice = TooLarge(f"{text}; {', or '.join(_remedies(self.model, error))}")
            vars(advice).update(vars(error) if isinstance(error, OutOfMemory) else {})
            raise advice from None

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
    """Raise if the model's reader, or a part of its chain, shows too many states for a vector."""
    ranks = comm.size if comm else 1
    with advised(model):
        least = model.ledger.least_states.value or least_when_narrowed(model, ranks)
        purpose = f"there are at least {least:.3g} reachable states; one vector"
        require_memory(8 * least / ranks, purpose)


def _model_among(arguments: Iterable[Any]) -> Model | None:
    held = (e for a in arguments for e in (a, getattr(a, "model", a), getattr(a, "network", a)))
    return next((each for each in held if isinstance(each, Model)), None)


def _closed(model: Model) -> Collection[str]:
    """The infinite automata whose customers come from no source. A cut would lose them for good."""
    infinite = [each.name for each in model.automata if not each.states.finite]

    def rise(part: Part) -> float:
        steps = (getattr(pattern, "step", math.inf) for _, pattern in part.moves.terms)
        return max(steps, default=0) if part.automaton.name in infinite else 0

    with suppress(Irreducible):
        if all(sum(map(rise, move.parts)) <= 0 for move in as_rendezvous(model)):
            return infinite
    return model.closed_levels().keys()


def _remedies(model: Model | None, error: BaseException) -> list[str]:
    sizes = {each.name: each.states.size for each in model.automata} if model else {}
    finite = {name: size for name, size in sizes.items() if size is not None}
    closed = _closed(model) if model and not model.finite else ()
    if closed and len(finite) + len(closed) == len(sizes):
        remedies = ["make the model smaller, with fewer customers or stations"]
    elif infinite := [f"'{name}'" for name in sizes if name not in finite and name not in closed]:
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
    least = (getattr(error, "needed", None) or 0) / 8
    if (error.most if isinstance(error, SearchTooLarge) else least) <= _CLUSTER_STATES:
        remedies.append("use more machines (--mpi)")
    return remedies
