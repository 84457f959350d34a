"""Equations as MathML, which browsers typeset with no library."""

from __future__ import annotations

import html
import re
from typing import Any

import sympy
from sympy.printing.mathml import mathml

from .explanation import Equations
from .symbolic import Line


def chapters(derived: Equations) -> list[dict[str, Any]]:
    """Each chapter's title, and its sentences and equations."""
    return [
        {"title": title, "items": list(map(_item, items))} for title, items in derived._chapters
    ]


def _item(item: str | Line) -> dict[str, str]:
    if isinstance(item, str):
        return {"text": item}
    equation = item.equation
    return {
        "mathml": _typeset(equation),
        "latex": sympy.latex(equation),
        "plain": f"{equation.lhs} = {equation.rhs}",
        "remark": item.remark,
    }


def _typeset(equation: Any) -> str:
    """SymPy writes names as they are, and entities that only HTML knows."""

    def escaped(name: str) -> str:
        return html.escape("".join(c if c.isprintable() else "?" for c in name), quote=False)

    safe = {symbol: sympy.Symbol(escaped(symbol.name)) for symbol in equation.free_symbols}
    changed = {old: new for old, new in safe.items() if old.name != new.name}
    sides = [mathml(side.xreplace(changed), printer="presentation") for side in equation.args]
    text = "<mo>=</mo>".join(sides).replace("<mo> </mo>", "<mo>,</mo>")
    text = re.sub(r"&[A-Za-z]+;", lambda entity: html.escape(html.unescape(entity[0])), text)
    return f'<math xmlns="http://www.w3.org/1998/Math/MathML" display="block">{text}</math>'
