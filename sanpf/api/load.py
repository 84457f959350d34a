"""`load` and `save`: a network from a file in any of the formats, and to a JSON file."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

from sanpf.analysis.engines.productforms import explore
from sanpf.errors import ModelError, TooLarge, without_warnings
from sanpf.export import replace_text
from sanpf.formats.common import limits
from sanpf.formats.common.constants import Constants, Symbolic, read_constants
from sanpf.formats.common.source import FileError, SourceText
from sanpf.model.model import Model, Origin
from sanpf.network import Network, as_network

FORMATS = {
    ".py": "script",
    ".san": "peps",
    ".prism": "prism",
    ".sm": "prism",
    ".pepa": "pepa",
    ".jmva": "jmva",
    ".json": "json",
}
# PRISM's endings for its other model types: the reader names the type that it refuses.
_OTHER_PRISM = (".pm", ".nm", ".ma")
_PROPERTY_FILES = (".props", ".csl", ".pctl")


def load(
    path: str | os.PathLike[str],
    constants: Mapping[str, Any] | None = None,
    *,
    properties: str | os.PathLike[str] | None = None,
    dialect: str | int | None = None,
) -> Network:
    """Read a model file, whose ending gives its format.

    Parameters
    ----------
    path
        A PEPS ``.san``, a PRISM ``.prism`` or ``.sm``, a ``.pepa``, a ``.jmva``, a ``.json`` of
        `save`, or a Python script that defines `network`. Only a script is run as a program.
    constants
        Values by name, as numbers, bools or their strings, for the constants, identifiers or
        parameters of the model and its properties. They replace the values in the file.
    properties
        A PRISM property file, whose properties become the network's `results`.
    dialect
        2003 or 2007: how to read a PEPS ``loc`` event that several automata carry.
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"{path!r:.60} is not the path of a model file")
    kind = _format_for(path, properties, dialect)
    values = read_constants(constants)
    with _as_model_errors(path):
        source = SourceText.read(path)
        asked = None if properties is None else SourceText.read(properties)
        return _with_origin(kind, source, values, asked, dialect)


def load_text(
    source: SourceText, constants: Mapping[str, Any], properties: SourceText | None, dialect: Any
) -> Network:
    """As `load`, for text in a format that is data. It opens no file, and runs nothing."""
    kind = _format_for(source.name, properties, dialect)
    if kind == "script":
        raise ModelError(f"{source.name} is a program, and only data is read from text")
    with _as_model_errors(source.name):
        return _with_origin(kind, source, read_constants(constants), properties, dialect)


def save(network: Model, path: str | os.PathLike[str]) -> None:
    """Write a network as a ``.json`` file that `load` reads; one of stations is written as such.

    The file is replaced in one step, so a failure leaves the old one as it was.
    """
    from sanpf.document.items import layout
    from sanpf.document.writer import write

    network = as_network(network)
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() != ".json":
        raise ModelError(f"cannot save to {path!s:.200}; give a path that ends in .json")
    text = layout(write(network)) + "\n"
    if (size := len(text.encode(errors="backslashreplace"))) > limits.FILE_BYTES:
        raise TooLarge(
            f"{path} would pass {limits.FILE_BYTES >> 20} MiB, so it could not be loaded",
            needed=size,
            available=limits.FILE_BYTES,
            unit="bytes",
        )
    replace_text(path, text)


def _with_origin(kind: str, source: SourceText, constants: Constants, *more: Any) -> Network:
    def again(given: Constants) -> Model:
        with _as_model_errors(source.name), without_warnings(), redirect_stdout(sys.stderr):
            return _read(kind, source, given, *more)

    network = Network.of(_read(kind, source, constants, *more))
    symbolic = partial(again, Symbolic(constants)) if kind == "prism" else None
    network.origin = Origin(lambda new: again({**constants, **new}), symbolic, network.results)
    return network


@contextmanager
def _as_model_errors(path: Any) -> Iterator[None]:
    try:
        yield
    except FileError as error:  # the readers' own subclasses mean nothing to a user
        raise ModelError(str(error)).at(error) from error.__cause__
    except RecursionError:
        raise ModelError(
            f"{path}: expressions or definitions are nested too deeply; "
            "define each name before its use"
        ).at(file=str(path)) from None


def _format_for(path: Any, properties: Any, dialect: Any) -> str:
    kind = _format_of(Path(path))
    if properties is not None and kind != "prism":
        raise ModelError(f"{path} is not a PRISM model, so it takes no property file")
    if dialect is not None and kind != "peps":
        raise ModelError(f"{path} is not a PEPS .san model, so it has no dialect")
    return kind


def swept_by_file(model: Any, fixed: Mapping[str, Any]) -> dict[str, list[float]]:
    """The values that a model file itself asks to sweep, by constant: a JMVA what-if."""
    if (
        not isinstance(model, str | os.PathLike)
        or FORMATS.get(Path(model).suffix.lower()) != "jmva"
    ):
        return {}
    from sanpf.formats import jmva

    try:
        asked = jmva.what_if(SourceText.read(model))
    except FileError as error:
        raise ModelError(str(error)).at(error) from None
    return {name: values for name, values in asked.items() if name not in fixed}


def _format_of(path: Path) -> str:
    ending = path.suffix.lower()
    if ending in FORMATS or ending in _OTHER_PRISM:
        return FORMATS.get(ending, "prism")
    if ending in _PROPERTY_FILES:
        raise ModelError(f"{path} is a property file; give the model first, and this file after it")
    raise ModelError(f"cannot tell the format of {path}; its name must end in {', '.join(FORMATS)}")


def _read(
    kind: str, source: SourceText, constants: Constants, properties: Any, dialect: Any
) -> Model:
    # Each reader is imported on use, so that a script never waits for lark.
    if kind == "prism":
        from sanpf.formats import prism

        return prism.read(source, constants, properties)
    if kind == "peps":
        from sanpf.formats import peps

        return peps.read(source, constants, dialect, explore)
    if kind == "pepa":
        from sanpf.formats import pepa

        return pepa.read(source, constants)
    if kind == "jmva":
        from sanpf.formats import jmva

        return jmva.read(source, constants)
    if kind == "json":
        from sanpf.document import reader

        return reader.read(source, constants)
    from sanpf.formats import script

    return script.read(source, constants)
