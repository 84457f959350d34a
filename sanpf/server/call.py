"""One request as a worker sees it: its model, its warnings, and a way to report progress."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

from descriptors.settings import Step
from sanpf.analysis.analysis import Analysis
from sanpf.analysis.engines import method_named
from sanpf.api.findings import Findings
from sanpf.api.load import load_text
from sanpf.document.items import parse
from sanpf.document.reader import DocumentReader
from sanpf.errors import ModelError
from sanpf.formats.common.constants import read_constants
from sanpf.formats.common.source import SourceText
from sanpf.model.escaping import encodable
from sanpf.network import Network

from .problems import located

_OPTIONS = {"method", "tol", "truncate", "solver", "approximate", "seed"}
_SIMULATED_SHARE = 0.75
"""Of a job's time. A simulation must end by itself before it is stopped, to say how far it got."""


class Call:
    """A body, and what has been made of it. No path is ever taken from it.

    Attributes
    ----------
    tell
        Reports a stage of the work, and what share of it is done.
    reader
        That of the last JSON model, even if it failed.
    """

    def __init__(self, body: Any, tell: Callable[..., None]) -> None:
        self.body, self.tell = body, tell
        self.reader: DocumentReader | None = None
        self.follows_steps = True
        self._warned: dict[str, None] = {}

    @cached_property
    def source(self) -> SourceText:
        """The model's text, as a file could hold it."""
        return SourceText.of(f"model.{self.body.format}", encodable(self.body.text))

    @cached_property
    def document(self) -> Any:
        """The model, if it came as JSON."""
        if self.body.model is not None or self.body.format != "json":
            return self.body.model
        return parse(self.source)

    @property
    def is_document(self) -> bool:
        """Whether the model came as JSON."""
        return self.body.model is not None or self.body.format == "json"

    @cached_property
    def network(self) -> Network:
        """The model, at the constants of the request."""
        return self.build({})

    def build(self, point: Mapping[str, Any]) -> Network:
        """The model, with these constants too."""
        body, constants = self.body, {**(self.body.constants or {}), **point}
        if not self.is_document:
            asked = SourceText.of("properties.props", body.properties) if body.properties else None
            return load_text(self.source, constants, asked, body.dialect)
        if body.properties or body.dialect:
            raise ModelError("a JSON model takes no properties and has no dialect")
        self.reader = DocumentReader(self.document, read_constants(constants))
        return self.reader.network()

    def options(self) -> Any:
        """Those of `solve` that the request sets."""
        body = self.body
        given = body.model_dump(include=_OPTIONS, exclude_none=True)
        if method_named(body.method).takes("time_limit") and body.time_limit:
            given["time_limit"] = _SIMULATED_SHARE * body.time_limit
        return given

    def findings(self, analysis: Analysis) -> dict[str, Any]:
        """The object that ``sanpf solve --json`` prints."""
        body = self.body
        asked = bool(body.properties), body.prove, body.sensitivities
        return Findings(analysis, self.only(), self.warn, *asked).as_dict(body.explain)

    def only(self) -> list[str] | None:
        """The results that are asked for, if not all."""
        only = [self.body.only] if isinstance(self.body.only, str | int) else self.body.only
        return list(map(str, only)) if only else None

    def step(self, step: Step) -> None:
        """Report a solver's step."""
        if self.follows_steps:
            self.tell(step.solver, min(max(float(step.done), 0.0), 1.0))

    def warn(self, message: str) -> None:
        """Keep a warning for the answer."""
        self._warned[message] = None

    def warnings(self) -> list[dict[str, Any]]:
        """The warnings so far, each with its place."""
        return list(map(self.located, self._warned))

    def located(self, fault: BaseException | str) -> dict[str, Any]:
        """An error or a warning, with its place in what has been read so far."""
        return located(fault, vars(self).get("document"), vars(self).get("network"))
