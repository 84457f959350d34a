"""The life of a worker process: take a request, report progress, answer, and wait for the next."""

from __future__ import annotations

import gc
import json
import multiprocessing
import os
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from descriptors.progress import watched
from descriptors.runtime.machine import MEMORY_VARIABLE
from sanpf.errors import Message, SanpfError, SanpfWarning
from sanpf.export import to_json

from .bodies import EXAMPLE
from .call import Call
from .problems import problem
from .tasks import TASKS

PRELOADED = [__name__, "scipy.sparse.linalg", "scipy.sparse.csgraph", "scipy.special"]
"""What workers are forked with, so that a new one is ready at once."""
_PROGRESS_SECONDS = 0.1
"""Seconds between reports of a solver's steps. No eye follows more."""


def work(pipe: Connection, memory: float) -> None:
    """Serve one pipe until the server is gone."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the server's to act on
    os.environ[MEMORY_VARIABLE] = str(int(memory))  # so that what is planned refuses beforehand
    threading.Thread(target=_follow_the_server, daemon=True).start()
    answer("analyse", json.dumps({"model": EXAMPLE}).encode(), lambda _: None)
    gc.freeze()  # what that first model has loaded is not searched again
    with suppress(EOFError, OSError):
        while True:
            task, body = pipe.recv()
            pipe.send(answer(task, body, lambda progress: pipe.send(("progress", progress))))


def _follow_the_server() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(0)


def answer(task: str, body: bytes, report: Callable[[dict[str, Any]], None]) -> tuple[str, str]:
    """Run a task on a body that is known to fit it; give the job's state, and its JSON."""
    progress: dict[str, Any] = {}
    due, lock = 0.0, threading.Lock()

    def tell(stage: str, done: float | None = None, **more: Any) -> None:
        nonlocal due
        with lock:
            is_news = more or stage != progress.get("stage")
            progress.update(stage=stage, done=done, **more)
            if is_news or time.monotonic() > due:
                due = time.monotonic() + _PROGRESS_SECONDS
                report(dict(progress))

    tell("reading")
    call = Call(TASKS[task].body.model_validate(json.loads(body)), tell)
    with warnings.catch_warnings(), watched(call.step):
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", SanpfWarning)
        warnings.showwarning = lambda message, *_, **__: call.warn(Message(str(message), message))
        try:
            return "done", to_json(TASKS[task].run(call))
        except SanpfError as error:
            fault = call.located(error)
        except MemoryError:
            fault = problem("MemoryLimit", "the job ran out of memory")
        except RecursionError:
            fault = problem("ModelError", "the model is nested too deeply")
        except Exception as error:
            traceback.print_exc()
            message = f"sanpf has a fault here; please report it. {type(error).__name__}: {error}"
            fault = problem("InternalError", message)
    return "failed", to_json(fault)
