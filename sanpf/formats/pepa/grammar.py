"""The grammar of ``.pepa`` files: PEPA, and Harrison and Marin's notation, in ASCII or in signs.

The sign of an equation is ``≝`` here; `statements` puts it for the ``=`` that people type.
"""

import unicodedata

from sanpf.formats.common.parsing import Grammar, Precedence

PRECEDENCE = Precedence.of(
    "or ||", "and &&", "notx !x", "= == != ≠ < <= ≤ > >= ≥", "+ -", "* /", "-x", "^"
)
KEYWORDS = ("T", "infty", "stop", "result", "system", "if", "in", "and", "or", "not")

_JOINED = frozenset(["Mn", "Mc", "Pc", "Sc"])
"""Marks, connectors and currency signs: part of a name to Java, but not to Python's \\w."""
_BLOCKS = ((0, 0x3100), (0xA600, 0xAC00), (0xFB00, 0x12000), (0x16000, 0x17000), (0x1E000, 0x1F000))
"""The code points among which they lie; the rest hold ideographs and symbols, and take time."""
_MARKS = "".join(
    letter
    for span in _BLOCKS
    for letter in map(chr, range(*span))
    if unicodedata.category(letter) in _JOINED
)
LETTER = r"[^\W\d]"
"""A pattern for the first character of a name, in any script."""
INNER = rf"\w{_MARKS}\u200c\u200d"
"""Its other characters, to stand in square brackets."""
NAME = f"{LETTER}[{INNER}]*"

_RULES = r"""
start: (definition | function | equation | result)* [system]
definition: "#"? word ("=" | ":=") expression ";"
function: NAME "(" NAME ")" "=" expression ";"
result: "result" word "=" expression ";"
equation: "#"? process "≝" choice conditions ";"
system: "system"? choice ("," choice)* ";"?
conditions: (("," | "if") (expression | member))*
member: name ("in" | "∈") (expression (".." expression)? | INTEGERS)

?choice: cooperation ("+" cooperation)*
?cooperation: prefix (shared prefix)*
?prefix: (activity ".")* hiding
?hiding: term ("/" hidden)*
?term: process | array | "(" choice ")" | word ":" (process | array) -> titled
array: process together | "(" choice ")" "[" expression "]" [together]
process: word ["[" expression "]"]
shared: "||" | "<" _actions? ">" | "<" "*" ">" -> everything
hidden: "<" _actions? ">" | "{" _actions? "}"
together: "[" _actions? "]"
_actions: action ("," action)*
activity: "(" action [("->" | "→") action] "," expression ")"
action: word | SIGNED | TAU
?word: NAME | STRING | PRIMED

?expression: chain
?chain: _operand (_binary _operand)*
_operand: atom | _prefix _operand
!_prefix: "-" | "!" | "not"
!_binary: "or" | "||" | "and" | "&&" | "=" | "==" | "!=" | "≠" | "<" | "<=" | "≤" | ">" | ">=" | "≥"
        | "+" | "-" | "*" | "/" | "^"
?atom: (NUMBER | POINTED) -> number | name | "(" expression ")"
     | NAME "(" expression ("," expression)* ")" -> call
     | ("T" | "⊤" | "infty") ("[" expression "]")? -> passive
name: word | SIGNED
TAU: "τ"
INTEGERS: "ℤ"
POINTED.1: /[0-9]+\.(?![.0-9])([eE][+-]?[0-9]+)?/
%ignore /%[^\n]*/
"""
_WORDS = rf"""
PRIMED.1: /{NAME}'[{INNER}']*|'[{INNER}]+'/
SIGNED.2: /{NAME}([+-](?=\s*(,|->|→|\))|\s+>)|\+(?=>)|-(?=>(?!\s*("[^"\n]*"|[{INNER}]+[+-]?)\s*,)))/
"""

FILE = Grammar(
    _RULES + _WORDS,
    (*KEYWORDS, "τ", "ℤ"),
    comment="//|%",
    leading=("result", "system", "not"),
    name=NAME,
)
