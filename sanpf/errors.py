"""The errors and the warning that sanpf raises. Those it shares with `descriptors` live there."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import MappingProxyType
from typing import Unpack

from descriptors.errors import ModelError, NotConverged, SanpfError, TooLarge
from descriptors.places import Message, Place, Placed, PlaceParts, place_of

__all__ = [
    "Contradicted",
    "ForbiddenState",
    "Message",
    "ModelError",
    "NoProductForm",
    "NotConverged",
    "Place",
    "PlaceParts",
    "SanpfError",
    "SanpfWarning",
    "TooClose",
    "TooLarge",
    "UnknownOption",
    "Unstable",
    "kind_name",
    "place_of",
    "warn",
    "with_kind",
    "without_warnings",
]


class NoProductForm(SanpfError):
    """A condition of the requested product form fails."""

    reasons: Mapping[str, NoProductForm] = MappingProxyType({})
    """By route, its own refusal, if several were tried."""


class Unstable(SanpfError):
    """An infinite automaton drifts away, so there is no stationary law."""


class TooClose(NotConverged):
    """The error of an answer leaves a comparison with it open."""


class Contradicted(NotConverged):
    """An answer lies outside the interval that is proved to hold it."""


class ForbiddenState(ModelError):
    """A reachable state meets one of the model's `forbidden` conditions."""


class UnknownOption(ModelError, TypeError):
    """A function was given a keyword that it does not take."""


class SanpfWarning(Placed, UserWarning):
    """The model is accepted, but may not mean what its author thinks. It has a `place`."""


_muted = ContextVar("muted", default=False)


def warn(message: str, *sources: object, **parts: Unpack[PlaceParts]) -> None:
    """Issue a `SanpfWarning` from the line that called into the package, at this place."""
    frame, level, package = sys._getframe(), 1, Path(__file__).parent
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    if not _muted.get():
        warnings.warn(SanpfWarning(message).at(*sources, **parts), stacklevel=level)


@contextmanager
def without_warnings() -> Iterator[None]:
    """Mute `warn` in this thread alone. The filters of `warnings` are the whole process's."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def kind_name(error: BaseException) -> str:
    """The name of an error's class, as the manual lists it."""
    listed = (kind for kind in (ModelError, TooLarge, NotConverged) if isinstance(error, kind))
    return next(listed, type(error)).__name__


def with_kind(error: BaseException) -> str:
    """An error's message, after its `kind_name`."""
    return f"{kind_name(error)}: {error}"
