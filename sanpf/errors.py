"""The errors and the warning that sanpf raises. Those it shares with `descriptors` live there."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import MappingProxyType

from descriptors.errors import ModelError, NotConverged, SanpfError, TooLarge

__all__ = [
    "Contradicted",
    "ModelError",
    "NoProductForm",
    "NotConverged",
    "SanpfError",
    "SanpfWarning",
    "TooClose",
    "TooLarge",
    "UnknownOption",
    "Unstable",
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


class UnknownOption(ModelError, TypeError):
    """A function was given a keyword that it does not take."""


class SanpfWarning(UserWarning):
    """The model is accepted, but may not mean what its author thinks."""


_muted = ContextVar("muted", default=False)


def warn(message: str) -> None:
    """Issue a `SanpfWarning` from the line that called into the package."""
    frame, level, package = sys._getframe(), 1, Path(__file__).parent
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    if not _muted.get():
        warnings.warn(message, SanpfWarning, stacklevel=level)


@contextmanager
def without_warnings() -> Iterator[None]:
    """Mute `warn` in this thread alone. The filters of `warnings` are the whole process's."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def with_kind(error: BaseException) -> str:
    """An error's message, after the name of its class as the manual lists it."""
    listed = (kind for kind in (ModelError, TooLarge, NotConverged) if isinstance(error, kind))
    return f"{next(listed, type(error)).__name__}: {error}"
