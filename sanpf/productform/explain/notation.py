"""How symbols are typeset, in LaTeX and MathML alike: a base with subscripts, or the name as text.

SymPy's own rules pass a name on as markup, and read ``local`` as a calligraphic ``lo``.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

_WORDS = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma
tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"""
GREEK = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _WORDS.split(), strict=True))
"""By letter, its name, which is also its LaTeX command."""
_LETTERS = {word: letter for letter, word in GREEK.items()} | {"lamda": "λ", "\xb5": "μ"}
_NUMBERED = re.compile(r"(\D+)([0-9]+)")


class Notation(NamedTuple):
    """A symbol's parts. Without `is_math`, the base is the whole name, to be set as text."""

    base: str
    subscripts: tuple[str, ...] = ()
    is_math: bool = True


def notations(names: Iterable[str]) -> dict[str, Notation]:
    """By name, its notation. Names that would look alike, as ``mu1`` and ``mu_1``, stay text."""
    found = {name: _notation(name) for name in names}
    looks = {name: (n.base, "".join(n.subscripts), n.is_math) for name, n in found.items()}
    uses = Counter(looks.values())
    return {
        name: notation if uses[looks[name]] == 1 else Notation(name, is_math=False)
        for name, notation in found.items()
    }


def _notation(name: str) -> Notation:
    parts = name.split("_")
    if not (name[:1].isalpha() and all(map(str.isalnum, parts))):
        return Notation(name, is_math=False)
    if numbered := _NUMBERED.fullmatch(parts[0]):
        parts[:1] = numbered.groups()
    base, *subscripts = (_LETTERS.get(part, part) for part in parts)
    return Notation(base, tuple(subscripts))
