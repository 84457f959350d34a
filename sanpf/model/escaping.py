"""Names as text that is safe to show. A name may hold any character, and is escaped on output."""

from __future__ import annotations

import re

_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
"""Controls, line separators, bidirectional overrides, and what UTF-8 or XML cannot hold."""
_EXCERPT_OR_QUOTED = re.compile(r"\n {4}.*\n {4,}\^|((?<!\w)'[^']*'(?!\w))")


def printable(text: str) -> str:
    """The text on one line, with each unsafe character as Python writes it, such as ``\\x1b``."""
    return _UNSAFE.sub(lambda found: ascii(found[0])[1:-1], text)


def printable_lines(text: str) -> str:
    """As `printable`, but the line feeds stay."""
    return "\n".join(map(printable, text.split("\n")))


def printable_message(text: str) -> str:
    """As `printable_lines`, but a line feed in a quoted name is escaped too."""
    return printable_lines(
        _EXCERPT_OR_QUOTED.sub(lambda found: printable(found[1]) if found[1] else found[0], text)
    )


def encodable(text: str) -> str:
    """The text with only its lone surrogates escaped, since UTF-8 cannot hold them."""
    return text.encode(errors="backslashreplace").decode()
