"""The keyword options of the public functions: their types, and their checks."""

from __future__ import annotations

import difflib
import numbers
import os
import random
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypedDict

from descriptors import SOLVERS, Checkpoint, Settings
from descriptors.settings import Step
from sanpf.errors import ModelError, UnknownOption
from sanpf.model.checks import unknown
from sanpf.results.solution import Solution

Truncate: TypeAlias = int | Mapping[str, int | tuple[int, int]] | None
CheckpointFile: TypeAlias = str | os.PathLike[str] | Checkpoint | None
Progress: TypeAlias = Callable[[Step], None] | None

_SEED_BITS = 32
"""Bits of a seed that nobody chose: short enough to type in again."""


class Unset(float):
    """The exact methods' `tol`, as a default that another method may replace with its own."""


DEFAULT_TOL = Unset(Settings.tol)
"""Relative. It leaves measures right to 1e-8."""


class AccuracyOptions(TypedDict, total=False):
    """The options of `solve` that say what is solved, and how well."""

    method: str
    tol: float | None
    truncate: Truncate
    solver: str
    seed: int | None
    time_limit: float | None


class TimedOptions(AccuracyOptions, total=False):
    """The options of `solve` that measures over time take."""

    checkpoint: CheckpointFile
    comm: Any
    progress: Progress
    executor: Any


class SweepOptions(AccuracyOptions, total=False):
    """The options of `solve` that each point of a sweep takes."""

    approximate: bool


class SolveOptions(TimedOptions, SweepOptions, total=False):
    """All the options of `solve`."""

    guess: Solution | None


class SolveKeywords(TypedDict, total=False):
    """The options of `solve` that it takes by keyword only."""

    solver: str
    approximate: bool
    checkpoint: CheckpointFile
    comm: Any
    progress: Progress
    guess: Solution | None
    seed: int | None
    time_limit: float | None
    executor: Any


def check_options(function: str, given: Mapping[str, Any], kind: Any) -> None:
    """Refuse an option that the typed dict `kind` lacks, in the name of the function called."""
    known = sorted(kind.__optional_keys__)
    for name in given.keys() - set(known):
        close = difflib.get_close_matches(name, known, n=1, cutoff=0.5)
        is_misspelt = close and name not in SolveOptions.__optional_keys__
        hint = f"did you mean '{close[0]}'?" if is_misspelt else f"it takes {', '.join(known)}"
        raise UnknownOption(f"{function}() cannot take the option '{name}'; {hint}")


def checked_seed(seed: Any) -> int | None:
    """Refuse a seed that is no whole number from 0 up."""
    if seed is not None and not (isinstance(seed, numbers.Integral) and int(seed) >= 0):
        raise ModelError(f"seed is {seed!r}; it must be a whole number, and not negative")
    return None if seed is None else int(seed)


def seed_or_new(seed: Any) -> int:
    """The seed that was given, or else a random one."""
    given = checked_seed(seed)
    return random.SystemRandom().getrandbits(_SEED_BITS) if given is None else given


def as_executor(given: Any) -> Any:
    """A `concurrent.futures.Executor` for one or for a Dask client; None stays None."""
    if hasattr(given, "get_executor"):
        return given.get_executor(pure=False)
    if given is not None and not hasattr(given, "submit"):
        raise ModelError(f"executor is {given!r:.60}; give an Executor, or a Dask client")
    return given


def make_settings(
    tol: float = 1e-10,
    solver: str = "auto",
    checkpoint: CheckpointFile = None,
    progress: Progress = None,
) -> Settings:
    """Check the options that every numerical measure takes."""
    if not isinstance(tol, numbers.Real) or not 0 < tol < 1:
        raise ModelError(f"tol is {tol!r}; it must lie between 0 and 1")
    if solver != "auto" and solver not in SOLVERS:
        raise unknown("solver", solver, ["auto", *SOLVERS])
    if checkpoint is not None and not isinstance(checkpoint, Checkpoint):
        checkpoint = Checkpoint(checkpoint)
    return Settings(solver, tol, progress=progress, checkpoint=checkpoint)
