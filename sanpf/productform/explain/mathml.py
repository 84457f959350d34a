"""Equations as MathML, which browsers typeset with no library."""

from __future__ import annotations

import html
import re
from collections.abc import Mapping
from typing import Any
from xml.dom.minidom import Text

from sympy.printing.mathml import MathMLPresentationPrinter

from sanpf.model.escaping import printable

from .explanation import Equations
from .latex import latex_formula
from .notation import Notation
from .symbolic import Formula, Line


def chapters(derived: Equations) -> list[dict[str, Any]]:
    """Each chapter's title, and its sentences and equations."""
    return [
        {"title": title, "items": [_item(item, derived._notations) for item in items]}
        for title, items in derived._chapters
    ]


def _item(item: str | Line, notations: Mapping[str, Notation]) -> dict[str, str]:
    if isinstance(item, str):
        return {"text": printable(item)}
    equation = item.equation
    return {
        "mathml": _typeset(equation, notations),
        "latex": latex_formula(equation, notations),
        "plain": printable(f"{equation.lhs} = {equation.rhs}"),
        "remark": printable(item.remark),
    }


def _typeset(equation: Formula, notations: Mapping[str, Notation]) -> str:
    text = "<mo>=</mo>".join(map(_MathMLPrinter(notations).doprint, equation.args))
    # SymPy writes entities that only HTML knows.
    text = re.sub(r"&[A-Za-z]+;", lambda entity: html.escape(html.unescape(entity[0])), text)
    return f'<math xmlns="http://www.w3.org/1998/Math/MathML" display="block">{text}</math>'


class _MathMLPrinter(MathMLPresentationPrinter):
    def __init__(self, notations: Mapping[str, Notation]) -> None:
        super().__init__()
        self._notations = notations

    def _print_Symbol(self, symbol: Formula, style: str = "plain") -> Any:
        base, subscripts, is_math = self._notations[symbol.name]
        if not subscripts:
            return self._token("mi" if is_math else "mtext", base)
        below = [
            e for part in subscripts for e in (self._token("mo", ","), self._token("mi", part))
        ]
        return self._element("msub", self._token("mi", base), self._element("mrow", *below[1:]))

    def _token(self, tag: str, text: str) -> Any:
        node = Text()  # SymPy's own text nodes are written unescaped
        node.data = printable(text)
        return self._element(tag, node)

    def _element(self, tag: str, *children: Any) -> Any:
        element = self.dom.createElement(tag)
        for child in children:
            element.appendChild(child)
        return element
