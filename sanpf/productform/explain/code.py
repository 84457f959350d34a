"""Equations as the Python code that makes them."""

from __future__ import annotations

import keyword
import unicodedata

from sympy.printing.str import StrPrinter

from .symbolic import Formula, Symbols

_IMPORTS = (
    *("Abs", "Eq", "Max", "Min", "Rational", "Symbol"),
    *("ceiling", "exp", "floor", "log", "sqrt"),
)


class EquationList(list[Formula]):
    """Equations that print as the code which makes them."""

    def __str__(self) -> str:
        symbols = sorted(set().union(*(equation.free_symbols for equation in self)), key=str)
        names = Symbols([*keyword.kwlist, *_IMPORTS, "equations"])
        # Names that need no change come first, so that they keep their spelling.
        ordered = sorted(symbols, key=lambda symbol: _identifier(symbol.name) != symbol.name)
        variables = {symbol: names.fresh(_identifier(symbol.name)) for symbol in ordered}
        write = _CodePrinter(variables).doprint
        lines = [f"from sympy import {', '.join(_IMPORTS)}", ""]
        lines += [f"{variables[symbol]} = Symbol({symbol.name!r})" for symbol in symbols]
        made = [f"    Eq({write(each.lhs)}, {write(each.rhs)}, evaluate=False)," for each in self]
        return "\n".join([*lines, "", "equations = [", *made, "]"])


def _identifier(name: str) -> str:
    """An identifier like the name, in the normal form by which Python compares identifiers."""
    letters = unicodedata.normalize("NFKC", name)
    made = "".join(c if f"_{c}".isidentifier() else "_" for c in letters).strip("_")
    return unicodedata.normalize("NFKC", made if made.isidentifier() else f"p{made}")


class _CodePrinter(StrPrinter):
    def __init__(self, variables: dict[Formula, str]) -> None:
        super().__init__()
        self._variables = variables

    def _print_Symbol(self, symbol: Formula) -> str:
        return self._variables[symbol]

    def _print_Rational(self, number: Formula) -> str:
        return f"Rational({number.p}, {number.q})" if number.q != 1 else str(number.p)

    def _print_Exp1(self, number: Formula) -> str:
        return "exp(1)"  # SymPy writes E, which may be a parameter
