"""The command ``serve``."""

from __future__ import annotations

import os
import re
import secrets
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import quote

from typer import Argument, Option

from descriptors.runtime.machine import available_memory, thread_count
from sanpf.errors import ModelError, without_warnings
from sanpf.formats.common.source import SourceText

from . import examples, options, terminal

if TYPE_CHECKING:
    from sanpf.server.catalogue import Example

TOKEN_VARIABLE = "SANPF_TOKEN"
_PORT = 8742
"""A browser keeps the editor's work by port, so the usual one must not change."""
_WORKERS = (2, 4)
"""The least and the most by default. With two, a long job holds up no edit; each holds 100 MB."""


def serve(
    model: Annotated[
        Path | None, Argument(metavar="MODEL", help="A model for the editor to open.")
    ] = None,
    properties: options.Properties = None,
    const: options.Constants = None,
    dialect: options.Dialect = None,
    port: Annotated[int, Option(min=0, max=65535, metavar="N", help="0 takes a free one.")] = _PORT,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the address.")] = False,
    workers: Annotated[
        int | None, Option(min=1, metavar="N", help="Jobs that run at once; by default 2 to 4.")
    ] = None,
    time_limit: Annotated[float, Option(min=0.001, metavar="SECONDS", help="For one job.")] = 600,
    memory: Annotated[
        int | None, Option(min=1, metavar="MB", help="For one worker; by default its share.")
    ] = None,
    queue: Annotated[int, Option(min=0, metavar="N", help="Jobs that may wait.")] = 64,
) -> None:
    """Start the editor and the analyser's API, for this machine alone."""
    with terminal.guarded():
        try:
            from sanpf.server import running
            from sanpf.server.limits import Limits
        except ImportError as error:
            raise ModelError(
                f"the server needs {error.name}; install the extra 'serve', with pip install "
                '".[serve]" in sanpf\'s folder'
            ) from None
        token = os.environ.get(TOKEN_VARIABLE) or secrets.token_urlsafe(24)
        if not re.fullmatch(r"[!-~]+", token):
            raise ModelError(f"{TOKEN_VARIABLE} may hold only ASCII letters, digits and signs")
        workers = workers or min(max(thread_count(), _WORKERS[0]), _WORKERS[1])
        share = memory * 1e6 if memory else available_memory() / workers
        own = {model.name: _offered(model, const, dialect, properties)} if model else {}

        def ready(address: str) -> None:
            address += f"#token={quote(token, safe='')}"
            terminal.write(f"sanpf is serving at {address}")
            if not no_browser:
                import webbrowser

                threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

        running.serve(
            port,
            token,
            Limits(workers, share, time_limit, queue),
            lambda: (_shipped() | own, next(iter(own), None)),
            ready,
        )


def _shipped() -> dict[str, Example]:
    with without_warnings():
        return {name: _example(path) for name, path in examples.shipped().items()}


def _example(path: Path) -> Example:
    from sanpf.server.catalogue import Example

    if path.suffix == ".py":
        return Example(examples.summary(path), _offered(path).body)
    body: dict[str, Any] = {"format": path.suffix[1:], "text": SourceText.read(path).text}
    for companion in examples.companions(path):
        body["properties"] = SourceText.read(companion).text
    return Example(examples.summary(path), body)


def _offered(
    path: Path,
    const: list[str] | None = None,
    dialect: str | None = None,
    properties: Path | None = None,
) -> Example:
    """A model as data. A script is run here, before there is a server, and never on request."""
    from sanpf.document.items import layout, parse
    from sanpf.document.reader import checked_version
    from sanpf.document.writer import write
    from sanpf.server.catalogue import Example

    if path.suffix.lower() == ".json" and not (const or dialect or properties):
        source = SourceText.read(path)  # as it is, with its positions, even if it is unfinished
        checked_version(parse(source))
        text = source.text
    else:
        text = layout(write(options.read_model(path, const, dialect, properties)))
    return Example("The model of the command line.", {"format": "json", "text": text})
