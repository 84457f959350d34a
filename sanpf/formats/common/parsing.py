"""What the grammars share: words, syntax errors that suggest a mend, and operator precedence.

A grammar reads an expression as a flat chain of operands and operators, and `group` gives it its
shape. That keeps the LALR tables quick to build, and lets PEPS chains be read in two ways.
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, TypeVar

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken

from . import limits
from .source import FileError, SourceText
from .tables import parser_for

Node: TypeAlias = Any
"""A lark tree or token; which, and with what children, is fixed by the grammar."""
T = TypeVar("T")

_WORDS = r"""
NUMBER: /([0-9]+(\.[0-9]+)?|\.[0-9]+)([eE][+-]?[0-9]+)?/
STRING: /"[^"\n]*"/
%ignore /\s+|\/\/[^\n]*|\/\*[\s\S]*?\*\//
UNCLOSED.2: /\/\*(?![\s\S]*?\*\/)/
_unclosed: UNCLOSED
"""
_OPERAND = re.compile(r"""[\w"'(⊤]|\.[0-9]|!(?!=)""")
_CLOSER = {"(": ")", "[": "]", "{": "}"}
_KINDS = {
    "NAME": "a name",
    "NUMBER": "a number",
    "STRING": "a name in double quotes",
    "PRIMED": "a variable with a prime, as in x'",
    "_THROUGH": "'..'",
    "$END": "the end of the file",
}
_LOOKALIKES = dict(zip("’‘′´“”„−–—×", "''''\"\"\"---*", strict=True))


class Grammar:
    """A grammar whose parser is built on first use.

    Parameters
    ----------
    soft
        Keywords that are plain names wherever the keyword would make no sense.
    leading
        Those of them that come before an operand, and so are names where none follows.
    mends
        Advice, by the word or sign at which parsing stops.
    comment
        A pattern for the start of a comment that the end of the line closes.
    name
        A pattern for a name.
    """

    def __init__(
        self,
        rules: str,
        soft: Collection[str] = (),
        mends: Mapping[str, str] | None = None,
        comment: str = "//",
        *,
        leading: Collection[str] = (),
        name: str = "[A-Za-z_][A-Za-z0-9_]*",
    ) -> None:
        self._rules = f"{rules}\nNAME: /{name}/"
        self._soft, self._mends = frozenset(soft), mends or {}
        self._leading, self._comment = frozenset(leading), comment
        self._gap = re.compile(rf"(?:\s+|(?:{comment}).*|/\*[\s\S]*?\*/)*")

    @cached_property
    def _parser(self) -> Lark:
        # The second start keeps lark from dropping UNCLOSED, which only ever makes an error.
        return parser_for(self._rules + _WORDS, ["start", "_unclosed"])

    def parse(self, source: SourceText, names: Collection[str] = ()) -> Node:
        """The tree of a whole file. The keywords among `names` are so only after a bracket."""
        self._check_nesting(source)
        parser = self._parser.parse_interactive(source.text, start="start")
        opened: list[Token] = []
        last = before = None
        as_names: set[str] = set()
        try:
            for token in parser.lexer_thread.lex(parser.parser_state):
                misplaced = token in self._soft and token.type not in parser.choices()
                if token in self._leading and not misplaced:
                    misplaced = not self._leads(source.text, token, token in as_names)
                if misplaced or (token in names and last not in _CLOSER):
                    token.type = "NAME"
                    as_names.add(str(token))
                parser.feed_token(token)
                before, last = last, token
                if token in _CLOSER:
                    opened.append(token)
                elif opened and token == _CLOSER[opened[-1]]:
                    opened.pop()
            return parser.feed_eof(last)
        except UnexpectedCharacters as error:
            raise source.error(error.pos_in_stream, self._stray(error.char)) from None
        except UnexpectedToken as error:
            expected = sorted(self._spelling(kind) for kind in parser.accepts())
            raise self._explain(source, error.token, (before, last), opened, expected) from None

    def _leads(self, text: str, keyword: Node, is_also_name: bool) -> bool:
        """Whether an operand follows. After a word that is also a name, a minus subtracts."""
        gap = self._gap.match(text, keyword.end_pos)
        assert gap is not None
        following = text[gap.end() : gap.end() + 2]
        return bool(_OPERAND.match(following)) or (following[:1] == "-" and not is_also_name)

    def _check_nesting(self, source: SourceText) -> None:
        """A pass of its own, since parsing a long file up to the fault would take seconds."""
        skipped = rf'(?:{self._comment}).*|/\*[\s\S]*?(?:\*/|\Z)|"[^"\n]*"'
        depth = 0
        for found in re.finditer(skipped + r"|([][(){};])", source.text):
            if sign := found[1]:
                depth = 0 if sign == ";" else depth + (1 if sign in _CLOSER else -1)
                if depth > limits.NESTING:
                    fault = f"brackets nest deeper than {limits.NESTING} levels"
                    raise source.error(found.start(), fault)

    def _spelling(self, kind: str) -> str:
        if kind in _KINDS:
            return _KINDS[kind]
        pattern = self._parser.get_terminal(kind).pattern
        return f"'{pattern.value}'" if pattern.type == "str" else f"a {kind.lower()}"

    def _stray(self, letter: str) -> str:
        mend = self._mends.get(letter, "remove it, or start a comment with //")
        if letter in _LOOKALIKES:
            mend = f"type the plain sign {_LOOKALIKES[letter]}"
        elif letter == '"':
            mend = "close the quotation on the same line"
        elif letter.isalpha():
            mend = "a name may hold only the letters A to Z, digits and _"
        return f"unexpected character {letter!r}; {mend}"

    def _explain(
        self,
        source: SourceText,
        token: Token,
        earlier: tuple[Node, Node],
        opened: list[Token],
        expected: list[str],
    ) -> FileError:
        before, last = earlier
        ended = token.type == "$END"
        if token.type == "UNCLOSED":
            return source.error(token, "this comment is never closed; add */")
        if last is None and ended:
            return source.error(0, "the file holds no model")
        if token in self._mends:
            return source.error(token, f"unexpected '{token}'; {self._mends[token]}")
        found = _KINDS["$END"] if ended else f"'{token:.40}'"
        new_line = ended or (last is not None and token.line != last.end_line)
        unfinished = "';'" in expected and last not in (None, ";") and not opened
        if unfinished and (new_line or token.type in ("NAME", "LSQB")):
            mend = "a ';' is missing" if new_line else "a ';' or an operator is missing"
            return source.error(last.end_pos, f"{mend} before {found}")
        if opened and f"'{_CLOSER[opened[-1]]}'" in expected:
            bracket = f"the '{opened[-1]}' of line {opened[-1].line}, column {opened[-1].column}"
            mend = f"an operator is missing, or the '{_CLOSER[opened[-1]]}' that closes {bracket}"
        else:
            mend = f"expected {_either(expected)}"
        # A misspelt keyword is read as a name, so parsing may stop a word or two after it.
        keywords = [t.pattern.value for t in self._parser.terminals if t.pattern.value.isalpha()]
        for word in (token, last, before):
            if word is not None and word.type == "NAME" and len(word) > 2 and not ended:
                close = difflib.get_close_matches(word.lower(), keywords, n=1, cutoff=0.75)
                if close and (word is not token or f"'{close[0]}'" in expected):
                    mend += f"; should '{word}' be '{close[0]}'?"
                    break
        return source.error(last.end_pos if ended else token, f"unexpected {found}; {mend}")


def _either(options: list[str]) -> str:
    if _KINDS["NUMBER"] in options and _KINDS["NAME"] in options and "'-'" in options:
        words = [option for option in options if option.strip("'").isalpha() and len(option) > 6]
        options = ["an expression", *words[:4]]
    elif "'*'" in options and "'+'" in options:
        closing = ("';'", "':'", "'->'", "','")
        options = ["an operator", *(o for o in options if o in closing or o[1].isalpha())]
    return " or ".join(filter(None, [", ".join(options[:-1]), *options[-1:]]))


class Precedence(NamedTuple):
    """How tightly each operator binds. Equals group from the left, but for the `rightward`."""

    binary: Mapping[str, int]
    prefix: Mapping[str, int]
    rightward: Collection[str] = ()

    @staticmethod
    def of(*levels: str) -> Precedence:
        """From levels such as ``"+ -"``, loosest first; ``"-x"`` is a prefix operator."""
        signs = [(sign, rank) for rank, level in enumerate(levels) for sign in level.split()]
        prefix = {sign[:-1]: rank for sign, rank in signs if sign.endswith("x")}
        return Precedence({sign: rank for sign, rank in signs if not sign.endswith("x")}, prefix)


def group(chain: Iterable[Token | T], precedence: Precedence, build: Callable[..., T]) -> T:
    """Combine a chain of operator tokens and values with ``build(operator, *operands)``."""
    values: list[T] = []
    waiting: list[tuple[int, Token, int]] = []

    def close(rank: int) -> None:
        while waiting and waiting[-1][0] >= rank:
            _, operator, count = waiting.pop()
            values[-count:] = [build(operator, *values[-count:])]

    after_value = False
    for item in chain:
        if not isinstance(item, Token):
            values.append(item)
        elif after_value:
            close(precedence.binary[item] + (item in precedence.rightward))
            waiting.append((precedence.binary[item], item, 2))
        else:
            waiting.append((precedence.prefix[item], item, 1))
        after_value = not isinstance(item, Token)
    close(0)
    return values[0]


def converted(chain: Node, convert: Callable[[Node], T]) -> list[Token | T]:
    """A chain's operators as they are and its operands converted, from left to right."""
    return [convert(item) if isinstance(item, Tree) else item for item in chain.children]


def parts(tree: Node, *kinds: str) -> list[Node]:
    """The children of a tree that are trees of these kinds."""
    return [child for child in tree.children if isinstance(child, Tree) and child.data in kinds]


def unquoted(token: Token) -> Token:
    """A name without its double quotes, if it has them."""
    return token.update(value=token.strip('"'))
