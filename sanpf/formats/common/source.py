"""The text of a file, however it was saved, and messages that point into it."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sanpf.errors import ModelError, SanpfError, warn
from sanpf.model.checks import unknown

from . import limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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
            raise FileError(f"cannot read {path}: {reason.lower()}") from None
        if len(data) > limits.FILE_BYTES:
            raise FileError(f"{path} is larger than the limit of {limits.FILE_BYTES >> 20} MiB")
        return SourceText.of(str(path), _decode(data))

    @staticmethod
    def of(name: str, text: str) -> SourceText:
        """Text that is decoded already, under the name that messages will give it."""
        text = re.sub(r"\r\r\n|\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a\0")
        if "\0" in text:
            raise FileError(f"{name} is not a text file; save the model as plain text")
        return SourceText(name, text)

    def place(self, where: Any) -> str:
        """``file:line:column``."""
        offset = _offset(where)
        line = self.text.count("\n", 0, offset) + 1
        column = offset - self.text.rfind("\n", 0, offset)
        return f"{self.name}:{line}:{column}"

    def describe(self, where: Any, message: str) -> str:
        """The place, the message, and the line itself with a mark under the place."""
        offset = _offset(where)
        start = max(self.text.rfind("\n", 0, offset) + 1, offset - _SHOWN_WIDTH + 20)
        line = self.text[start : start + _SHOWN_WIDTH].partition("\n")[0]
        shown = "".join(letter if letter.isprintable() else " " for letter in line)
        return f"{self.place(where)}: {message}\n    {shown}\n    {' ' * (offset - start)}^"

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
            kind = FileError if isinstance(error, ModelError) else type(error)
            raise kind(self.describe(where, str(error))) from None


def _offset(where: Any) -> int:
    if isinstance(where, int):
        return where
    return int(getattr(getattr(where, "meta", where), "start_pos", 0) or 0)


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    # Without a mark, UTF-16 shows in the zero byte that it gives every ASCII letter.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if abs(even - odd) > len(data) // 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # The grammars' names are ASCII, so the choice of code page cannot change a number.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
