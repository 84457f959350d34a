"""Which definitions are of processes, and which of numbers.

``X = A + B;`` and ``X = A <b> C;`` may be either, so no grammar can tell. A definition is of a
process if it holds an activity, or names something that is only ever defined as a process.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from lark import Token

from sanpf.errors import Message
from sanpf.formats.common.parsing import Node
from sanpf.formats.common.source import SourceText

from .grammar import FILE, INNER, LETTER, NAME

_QUOTED = r'"[^"\n]*"'
_WORD = re.compile(rf"{_QUOTED}|(?<![\w'.])(?:{LETTER}|')[{INNER}']*")
_COMMENT = re.compile(rf"{_QUOTED}|(//.*|%.*|/\*[\s\S]*?(?:\*/|\Z))")
_STATEMENT = re.compile(rf'(?:[^;"]+|{_QUOTED}|")+')
_HEAD = re.compile(rf"[\s#]*({_WORD.pattern})\s*(\[[^\]]*\]\s*)?(:)?=")
_OPENS_WITH_WORD = re.compile(rf"[\s(]*({_WORD.pattern})")
_ACTIVITY = re.compile(rf"\)\s*\.(?!\.)|^[\s(]*\(\s*({_WORD.pattern})[+-]?\s*(,|->|→)")
_MARKED = re.compile(rf"%\s*({NAME})\s*:?=[^;%\n]*;")
_MARK = re.compile(rf"%\s*({NAME})\s*:?=(?=\s*([0-9])|)[^;%=]*;")


@dataclass(frozen=True, eq=False)
class _Retyped(SourceText):
    """A text with some signs changed, whose faults are shown in the `original`."""

    original: Any = None

    def describe(self, where: Any, message: str) -> Message:
        described: Message = self.original.describe(where, message)
        return described

    def warn(self, where: Any, message: str) -> None:
        self.original.warn(where, message)


def parse(source: SourceText) -> Node:
    """The tree of a file."""
    text = _replaced(source.text, _equation_signs(source.text), "≝")
    return FILE.parse(_Retyped(source.name, text, original=source))


def marked_definitions(source: SourceText) -> dict[str, tuple[Node, Node]]:
    """The name and the place of each ``%rate = 1;``: a comment, but to the plug-in a definition."""
    comments = (found for found in _COMMENT.finditer(source.text) if found[0][0] == "%")
    return {
        found[1]: (Token("NAME", found[1], found.start(1)), found.start())
        for comment in comments
        for found in _MARKED.finditer(source.text, *comment.span())
    }


def without_marks(source: SourceText) -> tuple[SourceText, dict[str, int]]:
    """The text as the plug-in reads it, where a ``%`` before a rate starts no comment.

    Also gives the place of each such ``%``, by its rate. One that defines a name again stays.
    """
    text, defined = source.text, {name for name, *_ in _definitions(source.text)}
    places: dict[str, int] = {}
    start = 0
    while found := _COMMENT.search(text, start):
        mark = _MARK.match(text, found.start())
        # A capital starts the name of a process, unless a number follows.
        if mark and (mark[2] or not mark[1][0].isupper()) and mark[1] not in defined:
            defined.add(mark[1])
            places[mark[1]], start = mark.start(), mark.start() + 1
        else:
            start = found.end()
    return _Retyped(source.name, _replaced(text, places.values(), " "), original=source), places


def warn_of_mark(source: SourceText, name: str, place: int) -> None:
    """Say that the ``%`` at this place is read as part of a definition."""
    meaning = "so as in the PEPA Eclipse Plug-in, this % starts a definition and no comment"
    source.warn(place, f"nothing else defines '{name}', {meaning}")


def marked_value(source: SourceText, place: int) -> Node:
    """The expression in the marked definition at this place."""
    text = " " * (place + 1) + source.text[place + 1 : source.text.index(";", place) + 1]
    return FILE.parse(_Retyped(source.name, text, original=source)).children[0].children[1]


def _replaced(text: str, places: Iterable[int], sign: str) -> str:
    """The text with a sign at each of some places, which are in order."""
    ends = [-1, *places, len(text)]
    return sign.join(text[start + 1 : end] for start, end in itertools.pairwise(ends))


def _definitions(text: str) -> Iterator[tuple[str, re.Match[str], str]]:
    """The name, the head and the body of each definition outside the comments."""
    text = _COMMENT.sub(lambda found: " " * len(found[0]) if found[1] else found[0], text)
    for statement in _STATEMENT.finditer(text):
        if head := _HEAD.match(text, *statement.span()):
            yield head[1].strip('"'), head, text[head.end() : statement.end()]


def _equation_signs(text: str) -> list[int]:
    """The places of the ``=`` signs that define processes."""
    definitions = list(_definitions(text))
    equations: list[tuple[int, str]] = []
    users: dict[str, list[tuple[int, str]]] = defaultdict(list)
    undecided = Counter(name for name, head, _ in definitions if not head[3])
    stop_is_defined = any(name == "stop" for name, *_ in definitions)
    for name, head, body in definitions:
        if head[3]:
            continue
        first = _OPENS_WITH_WORD.match(body)
        # To the plug-in stop is a name like any other, and a small letter starts a rate.
        stops = first and first[1] == "stop" and not (stop_is_defined and name[:1].islower())
        if head[2] or stops or (first and _ACTIVITY.search(body)):
            equations.append((head.end() - 1, name))
        elif first:
            for word in _WORD.findall(body):
                users[word.strip('"')].append((head.end() - 1, name))
    if not undecided["Stop"]:
        equations += users.pop("Stop", [])
    signs = set()
    for sign, name in equations:
        if sign not in signs:
            signs.add(sign)
            undecided[name] -= 1
            equations += [] if undecided[name] else users.pop(name, [])
    return sorted(signs)
