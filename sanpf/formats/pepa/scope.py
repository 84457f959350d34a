"""The constants, functions and expressions of a ``.pepa`` file."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from sanpf.formats.common import limits
from sanpf.formats.common.constants import Constants, check_declared
from sanpf.formats.common.definitions import Definitions
from sanpf.formats.common.parsing import Node, converted, group, parts, unquoted
from sanpf.formats.common.source import SourceText
from sanpf.model.expressions import Constant, Expression, Parameter, Variable, apply

from .grammar import PRECEDENCE
from .statements import marked_definitions, marked_value, warn_of_mark

# A rate is read as a product, in which these stand for the signs that are not numbers.
SIGN = "@sign"
WEIGHT, CHANCE = Variable(SIGN, "T"), Variable(SIGN, "T[...]")
LAWS = {name: Variable(SIGN, f"{name}(...)") for name in ("pi", "busy")}
DRAWN = Variable("@drawn", "the drawn index")
_ARGUMENT = Variable("@argument")

BUILT_IN = {
    "min": 0, "max": 0, "abs": 1, "floor": 1, "ceil": 1, "trunc": 1, "exp": 1, "log": 1, "sqrt": 1,
    "pow": 2, "mod": 2, "fmod": 2, "xor": 2, "where": 3,
}  # fmt: skip
"""How many arguments each takes; 0 is any number."""
_COMPARISONS = {
    "=": "eq", "==": "eq", "!=": "ne", "≠": "ne", "<": "lt", "<=": "le", "≤": "le", ">": "gt",
    ">=": "ge", "≥": "ge",
}  # fmt: skip
_OPERATORS = {
    "or": "or", "||": "or", "and": "and", "&&": "and", "not": "not", "!": "not", "+": "add",
    "-": "sub", "*": "mul", "/": "div", "^": "pow",
}  # fmt: skip

Bound = Mapping[str, Expression]
"""The names that one equation, function or result gives a meaning of its own."""


class _Operand(NamedTuple):
    """A value; and if it ends in an operator outside brackets, that and its last operand."""

    value: Expression
    sign: str = ""
    last: Expression | None = None


class PepaScope:
    """A definition by a plain number is a `Parameter`, so it keeps its name in equations.

    Attributes
    ----------
    throughput
        Reads a call of ``throughput``, once the system is known.
    """

    def __init__(self, source: SourceText, file: Node, given: Constants) -> None:
        self.source, self._given = source, given
        self.constants = Definitions(source, self._constant)
        self.functions = Definitions(source, self._function)
        self._processes = {unquoted(e.children[0].children[0]) for e in parts(file, "equation")}
        for name, body in (tree.children for tree in parts(file, "definition")):
            self.constants.add(unquoted(name), body)
        self._marked = Definitions(source, self._marked_constant)
        self._marked.trees = marked_definitions(source)
        self.throughput: Callable[[Node], Expression] | None = None
        for tree in parts(file, "function"):
            if tree.children[0] in (*BUILT_IN, *LAWS, "free", "throughput"):
                raise source.error(tree, f"'{tree.children[0]}' is built in; choose another name")
            self.functions.add(tree.children[0], tree)
        check_declared(given, [*self.constants, *self._marked], source.name)
        for definitions in (self.constants, self.functions):
            for name in definitions:
                definitions[name]  # reports the faults of unused ones too

    def plain(self, tree: Node, bound: Bound) -> Expression:
        """An expression in which the passive rate T has no place."""
        value = self.read(tree, bound)
        if SIGN in value.reads:
            raise self.source.error(tree, "T, pi and busy belong in the rate of an activity")
        return value

    def read(self, tree: Node, bound: Bound) -> Expression:
        """Translate an expression."""
        match tree.data, tree.children:
            case "number", [text]:
                return Constant(float(text))
            case "name", [word]:
                return self._lookup(unquoted(word), bound)
            case "passive", chances:
                return self.read(chances[0], bound) * CHANCE if chances else WEIGHT
            case "call", ["throughput", *_]:
                if self.throughput is None:
                    raise self.source.error(tree, "a throughput belongs in a result")
                return self.throughput(tree)
            case "call", [name, *arguments]:
                return self._call(name, [self.read(argument, bound) for argument in arguments])
        items = converted(tree, lambda operand: _Operand(self.read(operand, bound)))
        return group(items, PRECEDENCE, self._operate).value

    def _lookup(self, name: Node, bound: Bound) -> Expression:
        if name in bound:
            return bound[name]
        if name in self.constants:
            return self.constants[name]
        if name in self._marked:
            return self._marked[name]
        if name == "_":
            return WEIGHT
        if name in self._processes:
            raise self.source.error(name, f"'{name}' is a process, not a number")
        raise self.source.unknown("constant", name, [*bound, *self.constants])

    def _operate(self, sign: Node, *operands: _Operand) -> _Operand:
        left, right = operands[0], operands[-1].value
        if sign == left.sign == "^":
            raise self.source.error(sign, "add brackets to show which ^ comes first")
        if sign not in _COMPARISONS:
            name = "neg" if sign == "-" and len(operands) == 1 else _OPERATORS[sign]
            return _Operand(apply(name, *(operand.value for operand in operands)), sign)
        if left.last is None:
            return _Operand(apply(_COMPARISONS[sign], left.value, right), sign, right)
        return _Operand(left.value & apply(_COMPARISONS[sign], left.last, right), sign, right)

    def _call(self, name: Node, arguments: list[Expression]) -> Expression:
        if name not in BUILT_IN and name not in LAWS and name not in self.functions:
            raise self.source.unknown("function", name, [*self.functions, *BUILT_IN, *LAWS])
        if (count := BUILT_IN.get(name, 1)) not in (0, len(arguments)):
            raise self.source.error(name, f"{name} takes {count} argument{'s' * (count > 1)}")
        if name in BUILT_IN:
            return apply(str(name), *arguments)
        if name in LAWS:
            if arguments[0] is not DRAWN:
                raise self.source.error(name, f"a reset is written P[0] = (a, T[{name}(i)]).P[i]")
            return LAWS[name]
        value = self.functions[name].substitute(lambda x: arguments[0] if x is _ARGUMENT else None)
        sizes = [len(node.operands) for node in value.nodes()]
        if len(sizes) > limits.EXPRESSION_NODES or sum(sizes) > limits.OPERANDS:
            most = f"{limits.EXPRESSION_NODES:,} operations, or of {limits.OPERANDS:,} operands"
            raise self.source.error(name, f"written out, this passes the limit of {most}")
        return value

    def _constant(self, name: Node, tree: Node) -> Expression:
        if name in self._given:
            return Parameter(str(name), self._given[name])
        free = tree.data == "call" and tree.children[0] == "free" and len(tree.children) == 2
        value = self.plain(tree.children[1], {}) if free else self.read(tree, {})
        if SIGN in value.reads:
            return value
        if not math.isfinite(value.value):
            raise self.source.error(tree, f"'{name}' is {value.value:g}; it must be finite")
        return Parameter(str(name), float(value), free) if free or not value.parameters else value

    def _marked_constant(self, name: Node, place: Node) -> Expression:
        warn_of_mark(self.source, name, place)
        return self._constant(name, marked_value(self.source, place))

    def _function(self, name: Node, tree: Node) -> Expression:
        _, argument, body = tree.children
        return self.plain(body, {str(argument): _ARGUMENT})
