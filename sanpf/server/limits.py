"""How much the server gives to its clients."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    """The limits of one server.

    Attributes
    ----------
    workers
        Processes, each of which runs one job at a time.
    memory, seconds
        The bytes that a worker may hold, and the time that a job may run.
    queue
        Jobs that may wait for a worker.
    body_bytes
        The size of a request.
    """

    workers: int
    memory: float
    seconds: float
    queue: int
    body_bytes: int = 8 << 20
