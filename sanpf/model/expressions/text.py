"""Expressions given as strings in Python's syntax, such as ``"a + b > 2"``. Nothing is run.

Unlike in Python, a comparison binds tighter than ``&``, ``|`` and ``~``, which is what
``"q == 1 | q == 2"`` means to whoever types it.
"""

from __future__ import annotations

import ast
import itertools
import re
from collections.abc import Callable
from typing import Any, TypeAlias

from sanpf.errors import ModelError
from sanpf.model.escaping import encodable

from .nodes import Expression, Lookup, Variable, apply, as_expression, is_condition

_OPERATORS: dict[type, str] = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Mod: "mod",
    ast.Pow: "pow", ast.BitAnd: "and", ast.BitOr: "or", ast.And: "and", ast.Or: "or",
    ast.Not: "not", ast.Invert: "not", ast.USub: "neg", ast.UAdd: "add", ast.Eq: "eq",
    ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge",
}  # fmt: skip
FIELDS = {"level": "@level", "phase": "@phase"}
GATHERED = {"sum": "add", "product": "mul", "all": "and", "any": "or"}
"""Functions of any number of operands. Python's parser cannot take a chain of thousands."""
_RARE = {"trunc": 1, "fmod": 2, "xor": 2}
_FUNCTIONS = {"min", "max", "where", "abs", "floor", "ceil", "exp", "log", "sqrt"}
_SIGN_OR_LABEL = re.compile(r"""[&|]|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_WORDS = {"&": " and ", "|": " or "}
_MENDS = {
    r"&&|\|\|": "write & or |, once",
    r"\^": "write ** for a power",
    r"(?<![=!<>])=(?!=)": "write == to compare",
    r"!(?!=)": "write ~ or not",
    r"\bin\b": "compare with each value, as in q == 1 or q == 2",
}
Convert: TypeAlias = Callable[[ast.expr], Expression]


def parse_expression(
    text: str,
    resolve: Callable[[str], Expression] = Variable,
    special: Callable[[ast.expr, Convert], Expression | None] | None = None,
) -> Expression:
    """Read `text`, turning each name into ``resolve(name)``.

    `special` may read further syntax. It gets each node first, with the function for its parts.
    """

    def compare(left: ast.expr, operator: ast.cmpop, right: ast.expr) -> Expression:
        name = _OPERATORS[type(operator)]
        for subject, label in ((left, right), (right, left)):
            is_label = isinstance(label, ast.Constant) and isinstance(label.value, str)
            if is_label and name in ("eq", "ne"):
                equal = convert(subject) == ast.literal_eval(label)
                return equal if name == "eq" else ~equal
        return apply(name, convert(left), convert(right))

    def convert(node: ast.expr) -> Expression:
        if special and (found := special(node, convert)) is not None:
            return found
        match node:
            case ast.Constant(value):
                return as_expression(value)
            case ast.Name(name):
                return resolve(name)
            case ast.Attribute(ast.Name(name), field):
                return Variable(name, "@phase" if field == "phase" else field)
            case ast.BinOp(left, ast.FloorDiv(), right):
                return convert(left) // convert(right)
            case ast.BinOp(left, binary, right):
                return apply(_OPERATORS[type(binary)], convert(left), convert(right))
            case ast.UnaryOp(unary, operand):
                return apply(_OPERATORS[type(unary)], convert(operand))
            case ast.BoolOp(logical, values):
                return apply(_OPERATORS[type(logical)], *map(convert, values))
            case ast.Compare(ast.UnaryOp(ast.Invert(), operand) as first, operators, rest) if (
                first.col_offset == node.col_offset and not is_condition(convert(operand))
            ):
                return ~apply("and", *map(compare, [operand, *rest], operators, rest))
            case ast.Compare(first, operators, rest):
                return apply("and", *map(compare, [first, *rest], operators, rest))
            case ast.IfExp(test, then, otherwise):
                return apply("where", convert(test), convert(then), convert(otherwise))
            case ast.Call(ast.Name(name), arguments, []) if _is_call(name, arguments):
                return apply(GATHERED.get(name, name), *map(convert, arguments))
            case ast.Call(ast.Name("state" | "variable" as name), arguments, []):
                if (found := _variable(name, list(map(literal, arguments)))) is not None:
                    return found
            case ast.Subscript(ast.List(entries), index):
                return Lookup(table_of(list(map(convert, entries))), convert(index))
        raise SyntaxError(f"'{ast.unparse(node)}' is not supported")

    try:
        return convert(_tree(encodable(text.strip())))
    except (SyntaxError, KeyError, RecursionError, MemoryError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else "unsupported operator or depth"
        mends = (f"; {mend}" for slip, mend in _MENDS.items() if re.search(slip, text))
        raise ModelError(
            f"cannot read the expression {text!r}: {reason}{next(mends, '')}"
        ) from None


def _tree(text: str) -> ast.expr:
    text = text.replace("\0", r"\x00")  # Python's parser takes it only as an escape in quotes
    tree = ast.parse(text, mode="eval").body
    if any(map(_has_loose_sign, ast.walk(tree))):
        if any(isinstance(node, ast.BoolOp | ast.Not) for node in ast.walk(tree)):
            raise SyntaxError(
                "it mixes & or | with and, or, not; put brackets round each comparison, or use "
                "one kind"
            )
        text = _SIGN_OR_LABEL.sub(lambda found: _WORDS.get(found[0], found[0]), text)
        tree = ast.parse(text, mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.BoolOp):
            _check_operands(node.values, text.encode())
    return tree


def _has_loose_sign(node: ast.AST) -> bool:
    """Whether it is a comparison into which Python has put an ``&`` or ``|`` without brackets."""
    if not isinstance(node, ast.Compare):
        return False
    first, *middle, last = node.left, *node.comparators
    sides = [
        *middle,
        *[first] * (first.col_offset == node.col_offset),
        *[last] * (last.end_col_offset == node.end_col_offset),
    ]
    return any(isinstance(s, ast.BinOp) and isinstance(s.op, ast.BitAnd | ast.BitOr) for s in sides)


def _check_operands(operands: list[ast.expr], source: bytes) -> None:
    """Refuse ``q == 1 or 2``, which is always true. With brackets it is taken as meant."""
    for before, operand in itertools.pairwise(operands):
        match before, operand:
            case (
                ast.Compare(subject, [ast.Eq() | ast.NotEq() as sign], [ast.Constant()]),
                ast.Constant(number),
            ) if type(number) in (int, float):
                if b")" not in source[before.end_col_offset : operand.col_offset]:
                    meant = ast.unparse(ast.Compare(subject, [sign], [operand]))
                    raise SyntaxError(f"{number!r} is no condition; write it out, as in {meant}")


def _is_call(name: str, arguments: list[Any]) -> bool:
    if name in ("min", "max", *GATHERED):
        return len(arguments) > 0
    if name in _RARE:
        return len(arguments) == _RARE[name]
    return name in _FUNCTIONS and len(arguments) == (3 if name == "where" else 1)


def _variable(function: str, given: list[Any]) -> Variable | None:
    match function, given:
        case "state", [str(name)] if name:
            return Variable(name)
        case "variable", [str(name), str(field), *label] if len(label) < 2:
            if field.startswith("@") and field not in (known := ["@value", *FIELDS.values()]):
                raise ModelError(f"there is no field '{field}'; known: {', '.join(known)}")
            return Variable(name, field, *label)
    return None


def literal(node: ast.expr) -> Any:
    """A label, or a name, which needs no quotes."""
    match node:
        case ast.Name() | ast.Attribute():
            return ast.unparse(node)
        case ast.Tuple(parts):
            return tuple(map(literal, parts))
        case ast.Constant(str() | int() | float() as value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as value)):
            return -value
    raise ModelError(f"{ast.unparse(node):.60} is not a name")


def table_of(entries: list[Expression]) -> list[float]:
    """The values of a table's entries."""
    if not entries:
        raise ModelError("a table needs an entry")
    return [float(entry) for entry in entries]
