"""Text and equations as LaTeX that needs only amsmath, whatever the names hold."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping

import sympy

from sanpf.model.escaping import printable

from .notation import GREEK, Notation
from .symbolic import Formula

_SIGNS = {
    **{sign: "\\" + sign for sign in "#$%&_{}"},
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"},
    **{"<": "$<$", ">": "$>$", "|": "$|$", "⊤": r"$\top$", "→": r"$\to$", "∝": r"$\propto$"},
    **{"ⁿ": "$^n$", "µ": r"\textmu{}", "ß": r"\ss{}", "æ": r"\ae{}", "ø": r"\o{}", "ł": r"\l{}"},
    **{letter: f"$\\{word}$" for letter, word in GREEK.items()},
}
_ACCENTS = {
    **{"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u"},
    **{"\u0307": ".", "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0327": "c"},
}


def latex_text(text: str) -> str:
    """Text for LaTeX's text mode."""
    return re.sub(r"[^\x00-\x7f]+", _by_engine, "".join(map(_character, printable(text))))


def _character(sign: str) -> str:
    parts = unicodedata.normalize("NFD", sign)
    letter, mark = parts[0], parts[1:]
    if letter.isascii() and letter.isalpha() and mark in _ACCENTS:
        return f"\\{_ACCENTS[mark]}{{{letter}}}"
    return _SIGNS.get(sign, sign)


def _by_engine(run: re.Match[str]) -> str:
    """XeTeX and LuaTeX take any script. pdfTeX would stop at it, so it gets the code points."""
    codes = " ".join(f"U+{ord(sign):04X}" for sign in run[0])
    return rf"\ifdefined\Umathcode {run[0]}\else[{codes}]\fi{{}}"


def latex_formula(formula: Formula, notations: Mapping[str, Notation]) -> str:
    """A formula for LaTeX's math mode."""
    names = {symbol: _symbol(notations[symbol.name]) for symbol in formula.free_symbols}
    return str(sympy.latex(formula, symbol_names=names))


def _symbol(notation: Notation) -> str:
    def part(text: str) -> str:
        if notation.is_math and text in GREEK:
            return f"\\{GREEK[text]}"
        return text if notation.is_math and text.isascii() else rf"\text{{{latex_text(text)}}}"

    below = " ".join(map(part, notation.subscripts))
    return part(notation.base) + f"_{{{below}}}" * bool(below)
