"""Parsed JSON that knows where it is, and JSON as text."""

from __future__ import annotations

import json
import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Unpack

from sanpf.errors import Message, ModelError, PlaceParts
from sanpf.formats.common.source import SourceText
from sanpf.model.checks import unknown
from sanpf.model.escaping import printable

FORMAT = "sanpf"
VERSION = 1
"""The version of the format that is written, and the latest that is read."""
LARGEST_WHOLE = 2**53
"""Counts and levels. Past this, a reader of JSON that has only doubles would change them."""
_WIDTH = 100
"""Characters. A record that fits in so many is written on one line."""


class DocumentError(ModelError):
    """A fault at a JSON pointer."""

    def __init__(self, reason: str, pointer: str = "") -> None:
        super().__init__(f"{printable(pointer)}: {reason}" if pointer else reason)
        self.reason, self.pointer = reason, pointer
        self.at(reason, pointer=pointer)


@dataclass(frozen=True)
class Item:
    """A value in a document. One that is left out is None."""

    value: Any
    pointer: str = ""

    def __bool__(self) -> bool:
        return self.value is not None

    def __getitem__(self, key: str) -> Item:
        escaped = key.replace("~", "~0").replace("/", "~1")
        return Item(self._of(dict, "an object").get(key), f"{self.pointer}/{escaped}")

    def error(self, reason: str) -> DocumentError:
        """The error for a fault here."""
        return DocumentError(reason, self.pointer)

    def misfit(self, wanted: str) -> DocumentError:
        """The error for a value that is not of the kind wanted."""
        found = f"{json.dumps(self.value, ensure_ascii=False):.60} does not fit" if self else ""
        return self.error(f"{found or 'this is missing'}; give {wanted}")

    @contextmanager
    def blamed(self, **parts: Unpack[PlaceParts]) -> Iterator[None]:
        """Point here from any `ModelError` of the block that points nowhere.

        One that then points here, or into this value, gets these parts of its place.
        """
        try:
            yield
        except DocumentError as error:
            if f"{error.pointer}/".startswith(f"{self.pointer}/"):
                error.at(**parts)
            raise
        except ModelError as error:
            raise self.error(Message(str(error), error, **parts)) from None

    def only(self, keys: Collection[str]) -> Item:
        """Itself, if it is an object with no other keys."""
        for key in self._of(dict, "an object"):
            if key not in keys:
                raise self[key].error(str(unknown("key", key, keys)))
        return self

    def members(self) -> dict[str, Item]:
        """The values of an object; none if it is left out."""
        return {key: self[key] for key in self._of(dict, "an object")} if self else {}

    def elements(self, count: int | None = None) -> list[Item]:
        """The values of a list; none if it is left out."""
        values = self._of(list, "a list") if self else []
        if count not in (None, len(values)):
            raise self.misfit(f"a list of {count}")
        return [Item(value, f"{self.pointer}/{k}") for k, value in enumerate(values)]

    def text(self) -> str:
        """A string that is not empty."""
        if not isinstance(self.value, str) or not self.value:
            raise self.misfit("some text")
        return self.value

    def choice(self, kind: str, known: Collection[str]) -> str:
        """One of some strings."""
        if self.text() not in known:
            raise self.error(str(unknown(kind, self.value, known)))
        return self.text()

    def flag(self) -> bool:
        """True or false; false if it is left out."""
        return bool(self) and self._of(bool, "true or false")

    def number(self) -> float:
        """A finite number, which may be in a string."""
        try:
            number = float(self.value) if type(self.value) in (int, float, str) else math.nan
        except (ValueError, OverflowError):
            number = math.nan
        if not math.isfinite(number):
            raise self.misfit("a finite number")
        return number

    def label(self) -> Any:
        """The label of a state or a phase, in which a list is a tuple."""
        if isinstance(self.value, list):
            return tuple(part.label() for part in self.elements())
        if isinstance(self.value, dict) or not self:
            raise self.misfit("a state: a number, some text, or a list of those")
        if not isinstance(self.value, str) and not abs(self.value) <= LARGEST_WHOLE:
            raise self.misfit("a smaller number")
        return self.value

    def _of(self, kind: type, wanted: str) -> Any:
        if not isinstance(self.value, kind):
            raise self.misfit(wanted)
        return self.value


def unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object. A key that is given twice is refused, as one value would be lost unseen."""
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ModelError(f"the key {key!r:.100} is given twice in one object")
        found[key] = value
    return found


def parse(source: SourceText) -> Any:
    """The JSON in a file."""
    try:
        return json.loads(source.text, object_pairs_hook=unique_keys)
    except json.JSONDecodeError as error:
        reason = error.msg.removesuffix(" at").removesuffix(" starting")
        raise source.error(
            error.pos, f"this is not JSON: {reason[0].lower()}{reason[1:]}"
        ) from None
    except ModelError as error:
        raise ModelError(f"{source.name}: {error}").at(file=source.name) from None
    except ValueError:
        raise ModelError(f"{source.name}: a number has too many digits").at(
            file=source.name
        ) from None


def layout(value: Any, indent: str = "") -> str:
    """JSON for people and for diffs: each record on a line, as far as it fits."""
    line = json.dumps(value, ensure_ascii=False, allow_nan=False)
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    is_bulk = isinstance(value, list) and not any(isinstance(part, dict) for part in parts)
    if not parts or is_bulk or (indent and len(indent + line) <= _WIDTH):
        return line
    inner = indent + "  "
    lines = [layout(part, inner) for part in parts]
    if isinstance(value, dict):
        lines = [f"{layout(key)}: {text}" for key, text in zip(value, lines, strict=True)]
    return f"{line[0]}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{line[-1]}"
