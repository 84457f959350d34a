"""The grammar of ``.pepa`` files: PEPA, and Harrison and Marin's notation, in ASCII or in signs.

The sign of an equation is ``≝`` here; `statements` puts it for the ``=`` that people type.
"""

from sanpf.formats.common.parsing import Grammar, Precedence

PRECEDENCE = Precedence.of(
    "or ||", "and &&", "notx !x", "= == != ≠ < <= ≤ > >= ≥", "+ -", "* /", "-x", "^"
)
KEYWORDS = ("T", "infty", "stop", "result", "system", "if", "in", "and", "or", "not")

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
PRIMED.1: /[A-Za-z_][A-Za-z0-9_]*'[A-Za-z0-9_']*|'[A-Za-z0-9_]+'/
POINTED.1: /[0-9]+\.(?![.0-9])([eE][+-]?[0-9]+)?/
SIGNED.2: /[A-Za-z_][A-Za-z0-9_]*([+-](?=\s*(,|->|→|\))|\s+>)|\+(?=>)|-(?=>(?!\s*("[^"\n]*"|\w+[+-]?)\s*,)))/
%ignore /%[^\n]*/
"""  # noqa: E501

FILE = Grammar(_RULES, KEYWORDS, comment="//|%")
