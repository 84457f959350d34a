"""Running the kernel on threads or on an executor.

Each replication has a stream of random numbers and a row of results to itself, so the results do
not depend on who runs which.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from . import kernel
from .kernel import Paths, Scratch, Tables
from .tables import Assembly, Probe

_TASKS_A_THREAD = 8
"""Tasks. Replications differ in length, and with this many the threads end close together."""
_TASKS_ON_EXECUTOR = 64
"""Tasks. It is one a replication in most runs, so that any number of workers is kept busy."""
_CACHE_LINES = 128
"""Bytes: two lines, since processors fetch them in pairs."""
_POLL_SECONDS = 0.25
"""Seconds between reports of progress."""


@dataclass(frozen=True)
class Effort:
    """How well to answer, and with what. `progress` gets the tasks done, and their share."""

    tol: float
    seed: int
    time_limit: float
    threads: int = 1
    executor: Executor | None = None
    progress: Callable[[int, float], None] | None = None


class Output(NamedTuple):
    """What the paths gave.

    Attributes
    ----------
    sums
        By probe, an array over replications, slots and its columns.
    events, first_rates
        For each replication, the moves tried, and the total rate at its start.
    lows, highs, ends
        By replication and automaton, bounds on the codes that it took, and its last code.
    """

    sums: dict[Probe, Any]
    events: Any
    first_rates: Any
    lows: Any
    highs: Any
    ends: Any


def load_kernel(tables: Tables, paths: Paths) -> None:
    """Compile the kernel or read it from the cache, which no time limit should pay for."""
    _task(tables, subset(paths, slice(0)), np.zeros(1, np.int8), np.inf)


def run(assembly: Assembly, paths: Paths, effort: Effort, seconds: float) -> Output | None:
    """Follow the paths; None if that takes more than `seconds`."""
    count, deadline, stop = len(paths.seeds), time.monotonic() + seconds, np.zeros(1, np.int8)
    most = _TASKS_ON_EXECUTOR if effort.executor else _TASKS_A_THREAD * effort.threads
    step = -(-count // most)
    with ExitStack() as stack:
        pool = effort.executor or stack.enter_context(ThreadPoolExecutor(effort.threads))
        stack.callback(stop.fill, 1)
        remote = seconds if effort.executor else np.inf
        futures = []
        for first in range(0, count, step):
            share = subset(paths, slice(first, first + step))
            futures.append(pool.submit(_task, assembly.tables, share, stop, remote))
            stack.callback(futures[-1].cancel)
        done: list[Any] = []
        for future in futures:  # in order, so that a seed always names the same fault
            while not wait([future], min(_POLL_SECONDS, deadline - time.monotonic())).done:
                if time.monotonic() >= deadline:
                    return None
                if effort.progress:
                    effort.progress(len(done), len(done) / len(futures))
            status, place, codes, *found = future.result()
            if status == kernel.STOPPED:
                return None
            if status != kernel.FINISHED:
                raise assembly.fault(status, place, codes)
            done.append(found)
    sums, events, rates, extents = map(np.concatenate, zip(*done, strict=True))
    by_probe = {probe: sums[..., columns] for probe, columns in assembly.columns.items()}
    return Output(by_probe, events, rates, *extents.swapaxes(0, 1))


def subset(paths: Paths, rows: slice) -> Paths:
    """Only some of the paths."""
    own = {name: getattr(paths, name)[rows] for name in ("seeds", "perturbations", "laws")}
    return paths._replace(**own)


def _task(tables: Tables, paths: Paths, stop: Any, seconds: float) -> Sequence[Any]:
    """Another process gets only a copy of `stop`, so there a timer sets it."""
    # An array that an executor has sent may be read-only, which would compile the kernel again.
    tables, paths = (type(t)(*map(_writable, t)) for t in (tables, paths))  # type: ignore[assignment]
    stop, scratch = _writable(stop), Scratch(*map(_apart, Scratch.for_paths(tables, paths)))
    timer = threading.Timer(seconds, stop.fill, (1,))
    if seconds < threading.TIMEOUT_MAX:
        timer.start()
    status, place = kernel.simulate(tables, paths, scratch, stop)
    timer.cancel()
    return status, place, scratch.codes, *scratch[:4]


def _apart(array: Any) -> Any:
    """A copy that shares no cache line with what another thread writes."""
    margin = _CACHE_LINES // array.itemsize
    copy = np.empty(array.size + 2 * margin, array.dtype)[margin:-margin].reshape(array.shape)
    copy[...] = array
    return copy


def _writable(value: Any) -> Any:
    return (
        np.require(value, requirements=["C", "A", "W"]) if isinstance(value, np.ndarray) else value
    )
