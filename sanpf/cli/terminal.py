"""Talking to the user: tables, progress, warnings, errors and the exit status."""

from __future__ import annotations

import os
import re
import shutil
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import typer

from descriptors.progress import watched
from descriptors.settings import Step
from sanpf.errors import ModelError, SanpfError, SanpfWarning, with_kind
from sanpf.model.escaping import printable_lines, printable_message
from sanpf.results.display import MOST_ALIKE, Section, as_text, brief, kind_of
from sanpf.startup import INTERRUPTED

DISAGREE = 1
"""Exit status: the routes disagree."""
BAD_INPUT = 2
"""Exit status: the model or an argument is faulty."""
NO_ANSWER = 3
"""Exit status: there is no trustworthy answer."""
PIPE_CLOSED = 141
"""Exit status: the shell's own for work that ends because its reader has left."""
_MOST_LINES = 8
"""Lines of one message: two faults with their excerpts, and a count of the rest."""
_QUIET_SECONDS = 1.0
"""Seconds. A bar on a shorter run would only flicker."""
_LOG_SECONDS = 30.0
"""Seconds between lines in a log, which keeps an hour's run to two pages."""

_alike: dict[str, list[str]] = {}
"""By kind, the messages of this command since its last output."""


def show(sections: Iterable[Section]) -> None:
    """Print tables and text. Only a terminal's width folds them."""
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 100
    write(as_text(sections, width))


def tell_sections(sections: Callable[[], Iterable[Section]]) -> None:
    """Print tables on standard error."""
    tell(as_text(sections(), 100))


def write(text: str) -> None:
    """Print text, whatever the encoding of standard output can hold."""
    encoding = sys.stdout.encoding or "utf-8"
    _count_the_rest()
    with unless_closed(sys.stdout):
        print(printable_lines(text).encode(encoding, "replace").decode(encoding), flush=True)


def tell(text: str) -> None:
    """Print a line on standard error."""
    with unless_closed(sys.stderr):
        print(printable_lines(text), file=sys.stderr, flush=True)


@contextmanager
def unless_closed(stream: IO[str]) -> Iterator[None]:
    """Carry on if the reader has left, as ``head`` does. Files and the status are still due."""
    try:
        yield
    except BrokenPipeError:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def notify(message: str) -> None:
    """Tell a warning, a note or a fault in a few lines. Of many alike, only the first are told.

    Lines with no such heading are a property's own output, and are all told.
    """
    message = printable_message(message)
    if not re.match(r"(warning|note|ModelError|NotConverged): ", message):
        tell(message)
    elif _is_told(message, _alike):
        tell(shortened(message))


def shortened(message: str) -> str:
    """A message in a few lines. It may list faults, each with an indented excerpt."""
    heading, colon, rest = printable_message(message).partition(": ")
    alike: dict[str, list[str]] = {}
    told = [fault for fault in re.split(r"\n(?=\S)", rest) if _is_told(fault, alike)]
    lines = (heading + colon + "\n".join([*told, *_the_rest(alike)])).split("\n")
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES // 2 : 1 - _MOST_LINES // 2] = ["[...]"]
    return "\n".join(map(brief, lines))


def _is_told(message: str, alike: dict[str, list[str]]) -> bool:
    own = alike.setdefault(kind_of(message), [])
    own.append(message)
    return len(own) <= _room(own)


def _room(messages: list[str]) -> int:
    return max(1, MOST_ALIKE // (messages[0].count("\n") + 1))


def _the_rest(alike: dict[str, list[str]]) -> Iterator[str]:
    for messages in alike.values():
        if rest := messages[_room(messages) :]:
            first = brief(rest[0].partition("\n")[0])
            yield f"{first} (and {len(rest) - 1:,} more like it)" if rest[1:] else first


def _count_the_rest() -> None:
    for line in _the_rest(_alike):
        tell(line)
    _alike.clear()


def explain(error: BaseException) -> tuple[str, int]:
    """The message and the exit status for an error."""
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", INTERRUPTED
    status = BAD_INPUT if isinstance(error, ModelError) else NO_ANSWER
    return shortened(with_kind(error)), status


@contextmanager
def guarded() -> Iterator[None]:
    """Show warnings as plain lines, and end on sanpf's errors without a traceback."""
    with warnings.catch_warnings(action="default", category=SanpfWarning):
        warnings.showwarning = lambda message, *_, **__: notify(f"warning: {message}")
        try:
            yield
        except (SanpfError, MemoryError, KeyboardInterrupt) as error:
            message, status = explain(error)
            _count_the_rest()
            tell(message)
            raise typer.Exit(status) from None
        finally:
            _count_the_rest()


def was_interrupted(error: BaseException | None) -> bool:
    """Whether Ctrl-C caused an error. An import that it stops may raise one of another kind."""
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


def interrupt_on_termination() -> None:
    """Treat a scheduler's SIGTERM like Ctrl-C, so that the checkpoint is saved."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)


@contextmanager
def progress_bar() -> Iterator[Callable[[Step], None]]:
    """Show a long solve on standard error: as a bar on a terminal, else as a line now and then."""
    due = time.monotonic() + (_QUIET_SECONDS if sys.stderr.isatty() else _LOG_SECONDS)
    bar: Any = None

    def update(step: Step) -> None:
        nonlocal bar, due
        if time.monotonic() < due:
            return
        text = f"{step.solver}, step {step.iteration:,}"
        text += f", error {step.error:.0e}" if step.error > 0 else ""
        if not sys.stderr.isatty():
            tell(f"{text} ({step.done:.0%})")
            due = time.monotonic() + _LOG_SECONDS
            return
        if bar is None:
            from rich.console import Console
            from rich.progress import Progress

            bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
            bar.add_task("", total=1.0)
        bar.update(bar.task_ids[0], description=text, completed=step.done)

    with ExitStack() as stack, watched(update):
        yield update
