"""Listening on the loopback interface until the user says stop."""

from __future__ import annotations

import signal
import socket
from collections.abc import Callable, Mapping
from contextlib import closing, suppress

import uvicorn

from sanpf.errors import ModelError

from .app import application
from .catalogue import Example
from .jobs import WorkerPool
from .limits import Limits

HOST = "127.0.0.1"


class _Listener(uvicorn.Server):
    """Ends the jobs first, since uvicorn waits for the requests that wait for them."""

    pool: WorkerPool

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self.pool.close()
        await super().shutdown(sockets)


def serve(
    port: int,
    token: str,
    limits: Limits,
    examples: Callable[[], tuple[Mapping[str, Example], str | None]],
    ready: Callable[[str], None],
) -> None:
    """Serve until interrupted. The `examples` are made while the workers start."""
    try:
        listener = socket.create_server((HOST, port))
    except OSError as error:
        raise ModelError(
            f"cannot listen on port {port}: {error.strerror.partition(' (')[0].lower()}; "  # type: ignore[union-attr]
            "choose another with --port, or a free one with --port 0"
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with listener, closing(WorkerPool(limits)) as pool, suppress(KeyboardInterrupt):
        app = application(pool, token, *examples())
        config = uvicorn.Config(
            app,
            log_level="warning",
            lifespan="off",
            ws="none",
            proxy_headers=False,
            timeout_graceful_shutdown=2,
        )
        server = _Listener(config)
        server.pool = pool
        ready(f"http://{HOST}:{listener.getsockname()[1]}/")
        server.run([listener])
