"""The queue of jobs, and the worker processes that run them within their limits.

Each worker has a thread here that hands it one job at a time and watches it. A worker that passes a
limit is killed, and one that is gone is replaced, so a failure costs only the job that it ran.
"""

from __future__ import annotations

import multiprocessing
import os
import secrets
import sys
import threading
import time
from collections import deque
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing import resource_tracker
from typing import Any

import psutil

from descriptors.runtime.machine import format_bytes
from sanpf.export import to_json
from sanpf.startup import hold_interrupts

from . import worker
from .limits import Limits
from .problems import problem

_POLL_SECONDS = 0.02
"""Seconds between looks at a busy worker. It can take a few tens of megabytes in that time."""
_GRACE_SECONDS = 0.3
"""Seconds that a cancelled job may go on. Most end by then, and their worker stays warm."""
_START_SECONDS = 120.0
"""Seconds for a new worker to take its job. Even a loaded machine needs far fewer."""
_KEPT_SECONDS = 600.0
"""Seconds for which a finished job can be fetched."""
_KEPT_BYTES = 256 << 20
"""Bytes of finished jobs. Past this, the oldest are forgotten early."""
_BYTES_PER_JOB = 64 << 10
"""Bytes that a finished job counts for beside its answer, which bounds their number."""
_GONE = (OSError, EOFError, psutil.Error)


class QueueFull(Exception):
    """So many jobs wait that another is refused."""


@dataclass(eq=False)
class Work:
    """One job. Its `answer` is JSON text: the result if it is done, and else the error."""

    task: str
    body: bytes
    seconds: float
    id: str = field(default_factory=lambda: secrets.token_urlsafe(18))
    state: str = "queued"
    progress: dict[str, Any] | None = None
    answer: str = ""
    ended_at: float = 0.0
    ended: Future[None] = field(default_factory=Future)

    def status(self) -> str:
        """The job as JSON."""
        state = self.state
        text = to_json(
            {"id": self.id, "task": self.task, "state": state, "progress": self.progress}
        )
        key = {"done": "result", "failed": "error", "cancelled": "error"}.get(state)
        return f'{text[:-1]}, "{key}": {self.answer}}}' if key else text


class WorkerPool:
    """Workers, and the jobs that wait for them or have been run."""

    def __init__(self, limits: Limits) -> None:
        self.limits, self._closed = limits, False
        self._changed = threading.Condition()
        self._waiting: deque[Work] = deque()
        self._kept: dict[str, Work] = {}
        self._idle = limits.workers
        # Modellers have files named queue.py, which Python must not find before its own.
        os.environ["PYTHONSAFEPATH"] = "1"
        self._context: Any = multiprocessing.get_context(
            "forkserver" if sys.platform == "linux" else "spawn"
        )
        self._context.set_forkserver_preload(worker.PRELOADED)
        if os.name == "posix":
            resource_tracker.ensure_running()  # its start would undo `hold_interrupts`
        self._threads = [
            threading.Thread(target=self._tend, daemon=True) for _ in range(limits.workers)
        ]
        for thread in self._threads:
            thread.start()

    def submit(self, task: str, body: bytes, seconds: float | None, keep: bool) -> Work:
        """Queue a job. One to `keep` can be found again by its id, which nobody can guess."""
        job = Work(task, body, min(seconds or self.limits.seconds, self.limits.seconds))
        with self._changed:
            if len(self._waiting) >= self.limits.queue + self._idle:
                raise QueueFull(f"the limit of {self.limits.queue} waiting jobs is reached")
            self._waiting.append(job)
            if keep:
                self._kept[job.id] = job
            self._changed.notify()
        return job

    def find(self, name: str) -> Work | None:
        """The job with this id."""
        with self._changed:
            self._forget()
            return self._kept.get(name)

    def cancel(self, job: Work) -> None:
        """End a job, unless it has ended."""
        with self._changed:
            with suppress(ValueError):
                self._waiting.remove(job)
            self._end(job, "cancelled", _failure("Cancelled", "the job was cancelled"))

    def close(self) -> None:
        """Cancel all jobs, and end the workers."""
        with self._changed:
            self._closed = True
            for job in list(self._waiting):
                self.cancel(job)
            self._changed.notify_all()
        for thread in self._threads:
            thread.join()

    def _end(self, job: Work, state: str, answer: str) -> None:
        with self._changed:
            if not job.ended_at:
                job.answer, job.body, job.ended_at = answer, b"", time.monotonic()
                job.state = state
                job.ended.set_result(None)
                self._forget()

    def _forget(self) -> None:
        ended = sorted((j for j in self._kept.values() if j.ended_at), key=lambda j: -j.ended_at)
        held, now = 0, time.monotonic()
        for job in ended:
            if held > _KEPT_BYTES or now - job.ended_at > _KEPT_SECONDS:
                del self._kept[job.id]
            held += len(job.answer) + _BYTES_PER_JOB

    def _tend(self) -> None:
        hold_interrupts(True)
        process = _WorkerProcess(self._context, self.limits.memory)
        while not self._closed:
            with suppress(*_GONE):  # it is tried again for the next job
                process.start()
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closed)
                if self._closed:
                    break
                job, self._idle = self._waiting.popleft(), self._idle - 1
                job.state, request = "running", (job.task, job.body)
            outcome = self._run(job, request, process)
            with self._changed:
                self._idle += 1
                self._end(job, *outcome)
        process.kill()

    def _run(
        self, job: Work, request: tuple[str, bytes], process: _WorkerProcess
    ) -> tuple[str, str]:
        """The state in which the job ends, and its answer."""
        failure = _failure("WorkerDied", "the worker died, perhaps for lack of memory")
        for _ in range(2):  # a worker that died while it was idle fails no job
            with suppress(*_GONE):
                process.start()
                process.pipe.send(request)
                deadline = time.monotonic() + _START_SECONDS
                while not (reason := self._why_stop(job, process, deadline)):
                    if process.pipe.poll(_POLL_SECONDS):
                        kind, content = process.pipe.recv()
                        if kind != "progress":
                            return kind, content
                        deadline = deadline if job.progress else time.monotonic() + job.seconds
                        job.progress = content
                process.kill()
                return "failed", reason
            process.kill()
            if job.progress:
                break
        return "failed", failure

    def _why_stop(self, job: Work, process: _WorkerProcess, deadline: float) -> str | None:
        now, memory = time.monotonic(), self.limits.memory
        if self._closed or (job.ended_at and now - job.ended_at > _GRACE_SECONDS):
            return _failure("Cancelled", "the server is stopping")
        if now > deadline:
            return _failure("TimeLimit", f"the job was stopped at its limit of {job.seconds:g} s")
        if process.memory() > memory:
            message = f"the job was stopped at its limit of {format_bytes(memory)} of memory"
            return _failure("MemoryLimit", message)
        return None


class _WorkerProcess:
    def __init__(self, context: Any, memory: float) -> None:
        self._context, self._memory = context, memory
        self._process: Any = None

    def start(self) -> None:
        if self._process is None:
            self.pipe, theirs = self._context.Pipe()
            process = self._context.Process(
                target=worker.work, args=(theirs, self._memory), daemon=True
            )
            with theirs:
                process.start()
            self._process = process

    def memory(self) -> int:
        return psutil.Process(self._process.pid).memory_info().rss

    def kill(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self.pipe.close()
            self._process = None


def _failure(kind: str, message: str) -> str:
    return to_json(problem(kind, message))
