"""The text in a file's bytes: by its byte-order mark, by its XML declaration, or by a guess."""

from __future__ import annotations

import codecs
import re
from contextlib import suppress

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARATION = re.compile(rb"""\s*<\?xml\s[\w\s."'=]*?encoding\s*=\s*["']([\w.:-]+)""")


def decode(data: bytes) -> tuple[str, str | None]:
    """The text, and a warning if its names may not be the ones that were meant."""
    if encoding := _wide_encoding(data):
        return data.decode(encoding, errors="replace"), None
    unicode = _strictly(data, "utf-8")
    # A wrong code page spells names wrongly, but keeps them distinct, so it changes no number.
    guess = unicode or data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if not (found := _DECLARATION.match(data)):
        return guess, None
    declared = found[1].decode()
    codec = _codec(declared)
    text = _strictly(data, codec) if _strictly(found[0], codec) == found[0].decode() else None
    if text is None:
        fault = f"the file cannot be read as {declared}, so it is read as Windows-1252"
        return guess, None if unicode else f"{fault}; if names look wrong, declare its encoding"
    if unicode and unicode != text and not data.isascii():
        return text, f"the file is read as {declared}; if names look wrong, declare UTF-8"
    return text, None


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that it gives every ASCII letter.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if abs(even - odd) > len(data) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _codec(declared: str) -> str:
    """Python's name for an encoding, which may be spelt as in Java or by IANA."""
    name = declared.lower().removeprefix("x-").replace("windows-31j", "cp932")
    name = name.replace("windows-", "cp")
    with suppress(LookupError):
        # Editors put the letters of Windows-1252 where Latin-1 has only control characters.
        return "cp1252" if codecs.lookup(name).name == "iso8859-1" else name
    return name


def _strictly(data: bytes, codec: str) -> str | None:
    try:
        text = data.decode(codec)
        text.encode()  # some codecs let a lone surrogate through
    except (LookupError, ValueError):
        return None
    return text
