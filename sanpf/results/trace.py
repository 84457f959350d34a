"""What was tried for a question, at what cost, and why it gave way."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from sanpf.errors import SanpfError

from .display import Displayed, Section, TextTable, brief

LOGGER = logging.getLogger("sanpf")
_MOST_ATTEMPTS = 200
"""Attempts that are kept. A loop of questions must not fill the memory; the log has them all."""


@dataclass
class Attempt:
    """One engine or reduction, tried on one question.

    Attributes
    ----------
    depth
        How many reductions have led to it.
    estimate, seconds
        The time that was expected, if any was, and the time that it took.
    outcome
        What it did, or why it gave way.
    failure
        The error with which it gave way.
    """

    step: str
    question: str
    depth: int
    estimate: float | None = None
    seconds: float = 0.0
    outcome: str = "answered"
    failure: SanpfError | None = None

    def as_dict(self) -> dict[str, Any]:
        """Its fields, ready for JSON."""
        fields = {name: value for name, value in vars(self).items() if name != "failure"}
        return fields | {"answered": self.failure is None}


class Trace(Displayed):
    """The `attempts` of an analysis, in the order in which they began. It prints as a table.

    Attributes
    ----------
    notes
        What a reader should know about the answers so far, and the lines of print filters.
    """

    def __init__(self, is_logged: bool = True) -> None:
        self.attempts: list[Attempt] = []
        self.notes: list[str] = []
        self._depth, self._is_logged = 0, is_logged

    def __iter__(self) -> Iterator[Attempt]:
        return iter(self.attempts)

    def __len__(self) -> int:
        return len(self.attempts)

    @contextmanager
    def attempt(self, step: str, question: str, estimate: float | None = None) -> Iterator[Attempt]:
        """Time a step. An error that passes through is its reason for giving way."""
        attempt = Attempt(step, question, self._depth, estimate)
        if len(self.attempts) < _MOST_ATTEMPTS:
            self.attempts.append(attempt)
        if self._is_logged:
            LOGGER.debug("%s: trying %s", question, step)
        start, self._depth = time.perf_counter(), self._depth + 1
        try:
            yield attempt
        except SanpfError as failure:
            attempt.outcome, attempt.failure = f"gave way: {failure}", failure.without_frames()
            raise
        finally:
            attempt.seconds, self._depth = time.perf_counter() - start, self._depth - 1
            if self._is_logged:
                LOGGER.info("%s: %s, %.3f s, %s", question, step, attempt.seconds, attempt.outcome)

    def silent(self) -> Trace:
        """A trace for steps that are too many to show. It shares the notes."""
        trace = Trace(is_logged=False)
        trace.notes = self.notes
        return trace

    def __repr__(self) -> str:
        return str(self)

    def _sections(self) -> Iterator[Section]:
        rows = [
            (
                "" if each.depth else each.question,
                "· " * each.depth + each.step,
                "" if each.estimate is None else _seconds(each.estimate),
                f"{each.seconds:.3f}",
                brief(each.outcome.partition("\n")[0]),
            )
            for each in self.attempts
        ]
        yield TextTable(["question", "tried", "estimate", "seconds", "outcome"], rows, keys=2)


def _seconds(estimate: float) -> str:
    return f"{estimate:.2g}" if estimate < math.inf else "no end"
