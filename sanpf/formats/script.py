"""A model that is a Python script: it defines `network`, and perhaps a dict `results`."""

from __future__ import annotations

import ast
import copy
import sys
import threading
import traceback
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from sanpf.errors import ModelError, SanpfError
from sanpf.model.expressions.parameters import overriding
from sanpf.model.model import Model
from sanpf.model.synchronisations import Synchronisation

from .common.constants import Constants, check_declared
from .common.source import FileError, SourceText

_lock = threading.Lock()
_running: set[str] = set()
_neighbours: dict[str, ModuleType] = {}
"""The modules that earlier scripts imported from their own folders."""


def read(source: SourceText, constants: Constants) -> Model:
    """Run the script. Unlike the other formats it is a program, with its user's rights."""
    with overriding(constants) as overrides, _as_module(source) as module:
        try:
            exec(compile(source.text, source.name, "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            raise _located(source, error) from error
    check_declared(constants, sorted({each.name for each in overrides.declared}), source.name)
    network = getattr(module, "network", None)
    if not isinstance(network, Model):
        found = f"it is {network!r:.60}" if hasattr(module, "network") else "it has none"
        raise FileError(
            f"{source.name}: the script must set network = Network(...), but {found}"
        ).at(file=source.name)
    _warn_of_slips(source, module)
    network = copy.copy(network)
    network.declared = tuple(overrides.declared)
    if not hasattr(module, "results"):
        return network
    try:
        return network.with_results(module.results)
    except ModelError as error:
        raise FileError(f"{source.name}: {error}").at(error, file=source.name) from None


def _warn_of_slips(source: SourceText, module: ModuleType) -> None:
    """Look for what Python drops before the model can see it."""
    nodes = list(ast.walk(ast.parse(source.text)))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    read = {name.id for name in names if isinstance(name.ctx, ast.Load)}
    slips: list[tuple[ast.expr, str]] = [
        (name, f"'{name.id}' is never used; add it to the network's synchronisations")
        for name in names
        if name.id not in read
        and isinstance(made := vars(module).get(name.id), Synchronisation)
        and made not in module.network.synchronisations
    ]
    for node in nodes:
        match node:
            case ast.Dict(keys):
                seen = set()
                for key in filter(None, keys):
                    text = ast.unparse(key)
                    if text in seen and not any(isinstance(n, ast.Call) for n in ast.walk(key)):
                        slips.append(
                            (key, f"{text} is given twice, and Python keeps only the last")
                        )
                    seen.add(text)
            case ast.Compare(
                ast.Attribute(attr="state" | "phase") | ast.Name("LEVEL" | "PHASE"),
                [ast.Eq() | ast.NotEq()],
                [ast.BoolOp() | ast.BinOp(op=ast.BitOr()) as values],
            ) if not any(isinstance(n, ast.Name) for n in ast.walk(values)):
                mend = "compare with each value, as in (a.state == 1) | (a.state == 2)"
                slips.append((values, f"Python makes one value of {ast.unparse(values)}; {mend}"))
    for place, message in slips:
        source.warn(_offset(source, place.lineno, place.col_offset), message)


@contextmanager
def _as_module(source: SourceText) -> Iterator[ModuleType]:
    """A module that, as under ``python FILE``, can import its neighbours and hold dataclasses."""
    name, folder = f"__sanpf_model_{uuid.uuid4().hex}__", Path(source.name).resolve().parent
    module = ModuleType(name)
    module.__file__ = source.name
    with _lock:
        # A neighbour is run afresh: it may declare parameters, or share its name with another's.
        while _neighbours and not _running:
            key, neighbour = _neighbours.popitem()
            if sys.modules.get(key) is neighbour:
                del sys.modules[key]
        _running.add(name)
        importable = any(Path(entry).resolve() == folder for entry in map(str, sys.path))
        sys.modules[name], before = module, set(sys.modules)
        sys.path.insert(0, str(folder))
    try:
        yield module
    finally:
        with _lock:
            _running.remove(name)
            sys.modules.pop(name, None)
            if str(folder) in sys.path:
                sys.path.remove(str(folder))
            if not importable:  # otherwise the caller may be using those modules too
                _neighbours.update(_imported_from(folder, before))


def _imported_from(folder: Path, before: set[str]) -> Iterator[tuple[str, ModuleType]]:
    for key, module in sys.modules.copy().items():
        top = key.partition(".")[0]
        if top not in before and (file := getattr(module, "__file__", None)):
            path = Path(file)
            if path == folder / f"{top}.py" or path.is_relative_to(folder / top):
                yield key, module


def _located(source: SourceText, error: BaseException) -> SanpfError:
    line, column, reason = 1, 0, str(error)
    for frame in traceback.extract_tb(error.__traceback__):
        if frame.filename == source.name:
            line, column = frame.lineno or 1, frame.colno or 0
    if isinstance(error, SyntaxError) and error.filename == source.name:
        line, column, reason = error.lineno or 1, max((error.offset or 1) - 1, 0), error.msg
    offset = _offset(source, line, column)
    if not isinstance(error, SanpfError):
        return source.error(offset, f"{type(error).__name__}: {reason}")
    return error.reworded(source.describe(offset, reason))


def _offset(source: SourceText, line: int, column: int) -> int:
    lines = source.text.split("\n")[:line]
    return sum(len(text) + 1 for text in lines[:-1]) + min(column, len(lines[-1]))
