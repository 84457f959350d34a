"""The text of a file, however it was saved, and messages that point into it."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sanpf.errors import Message, ModelError, SanpfError, warn
from sanpf.model.checks import unknown

from . import limits
from .encodings import decode

_SHOWN_WIDTH = 120
"""Characters of a faulty line that a message shows: the width of a wide terminal."""


class FileError(ModelError):
    """A fault whose message already says where in which file it is."""


@dataclass(frozen=True, eq=False)
class SourceText:
    """A file's name, and its text with plain line ends.

    A place in it is an offset, or a token or tree from the parser.
    """

    name: str
    text: str
    _warned: set[str] = field(default_factory=set, repr=False)

    @staticmethod
    def read(path: str | os.PathLike[str]) -> SourceText:
        """Read and decode a file."""
        try:
            with Path(path).open("rb") as file:
                data = file.read(limits.FILE_BYTES + 1)
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or str(error)
            raise FileError(f"cannot read {path}: {reason.lower()}").at(file=str(path)) from None
        if len(data) > limits.FILE_BYTES:
            raise FileError(f"{path} is larger than the limit of {limits.FILE_BYTES >> 20} MiB").at(
                file=str(path)
            )
        text, warning = decode(data)
        source = SourceText.of(str(path), text)
        if warning:
            source.warn(0, warning)
        return source

    @staticmethod
    def of(name: str, text: str) -> SourceText:
        """Text that is decoded already, under the name that messages will give it."""
        text = re.sub(r"\r\r\n|\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a\0")
        if "\0" in text:
            raise FileError(f"{name} is not a text file; save the model as plain text").at(
                file=name
            )
        return SourceText(name, text)

    def place(self, where: Any) -> Message:
        """``file:line:column``."""
        position = offset(where)
        line = self.text.count("\n", 0, position) + 1
        column = position - self.text.rfind("\n", 0, position)
        return Message(f"{self.name}:{line}:{column}", file=self.name, line=line, column=column)

    def describe(self, where: Any, message: str) -> Message:
        """The place, the message, and the line itself with a mark under the place."""
        position = offset(where)
        start = max(self.text.rfind("\n", 0, position) + 1, position - _SHOWN_WIDTH + 20)
        line = self.text[start : start + _SHOWN_WIDTH].partition("\n")[0]
        shown = "".join(letter if letter.isprintable() else " " for letter in line)
        place, mark = self.place(where), " " * (position - start) + "^"
        return Message(f"{place}: {message}\n    {shown}\n    {mark}", message, place)

    def error(self, where: Any, message: str) -> FileError:
        """The error for a fault at this place."""
        return FileError(self.describe(where, message))

    def unknown(self, kind: str, name: Any, known: Iterable[str]) -> FileError:
        """The error for a token that is not among the known names."""
        return self.error(name, str(unknown(kind, str(name), map(str, known))))

    def warn(self, where: Any, message: str) -> None:
        """Issue a `SanpfWarning`, once for each place and message."""
        text = self.describe(where, message)
        if text not in self._warned:
            self._warned.add(text)
            warn(text)

    @contextmanager
    def at(self, where: Any) -> Iterator[None]:
        """Give this place to any error of sanpf's from the block that has none."""
        try:
            yield
        except FileError:
            raise
        except SanpfError as error:
            message = self.describe(where, str(error))
            if isinstance(error, ModelError):
                raise FileError(message).at(error, message) from None
            raise error.reworded(message) from None


def offset(where: Any) -> int:
    """The place of a token or tree in its text."""
    if isinstance(where, int):
        return where
    return int(getattr(getattr(where, "meta", where), "start_pos", 0) or 0)
