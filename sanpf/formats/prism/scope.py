"""PRISM's names and typed expressions."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import MappingProxyType
from typing import NamedTuple

from sanpf.formats.common.constants import Constants, Symbolic, plain_number
from sanpf.formats.common.definitions import Definitions, redefined
from sanpf.formats.common.parsing import Node, converted, group, parts, unquoted
from sanpf.formats.common.source import FileError, SourceText, offset
from sanpf.model.expressions import ONE, ZERO, Constant, Expression, Parameter, apply

from .grammar import PRECEDENCE

INT, DOUBLE, BOOL = "int", "double", "bool"

_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow"}
RELATIONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
_LOGIC = {"&": "and", "|": "or", "<=>": "eq", "=>": "or", "!": "not"}
_ARGUMENTS = {"floor": 1, "ceil": 1, "round": 1, "pow": 2, "mod": 2, "log": 2, "min": 0, "max": 0}
_WANTED = {INT: "an int", DOUBLE: "a number", BOOL: "a condition"}
_FOUND = {INT: "an int", DOUBLE: "a double", BOOL: "a condition"}
_CONVERSIONS = {
    (DOUBLE, INT): "; / always gives a double, so use floor(...), or declare a double",
    (BOOL, INT): "; write (condition ? 1 : 0)",
    (BOOL, DOUBLE): "; write (condition ? 1 : 0)",
    (INT, BOOL): "; compare it with something",
    (DOUBLE, BOOL): "; compare it with something",
}
_NEGATIVE_EXPONENT = (
    "this exponent can be negative, which PRISM refuses for a power of ints; sanpf gives the "
    "fraction, as PRISM does if the base is a double, such as 2.0"
)
_DIVISOR_NOT_POSITIVE = (
    "this divisor can be 0 or negative, which PRISM refuses for mod; in sanpf the remainder has "
    "the divisor's sign, and no value at 0"
)


class Restriction(NamedTuple):
    """An operand that PRISM restricts, and the warning for it."""

    source: SourceText
    offset: int
    message: str

    def warn(self) -> None:
        """Issue the warning."""
        self.source.warn(self.offset, self.message)


Violations = Mapping[Restriction, Expression]
"""For each restriction, the condition under which PRISM evaluates the operand and refuses it."""


def guarded(violations: Violations, condition: Expression) -> Violations:
    """Those of a part that is evaluated only under a condition."""
    return {restriction: condition & violated for restriction, violated in violations.items()}


def merged(*parts: Violations) -> Violations:
    """Those of several parts."""
    found: dict[Restriction, Expression] = {}
    for part in parts:
        for restriction, violated in part.items():
            found[restriction] = (
                violated
                if found.get(restriction, violated) is violated
                else found[restriction] | violated
            )
    return found


class Typed(NamedTuple):
    """An expression, its PRISM type, where it is written, and where PRISM would refuse it."""

    value: Expression
    type: str
    where: Node = 0
    violations: Violations = MappingProxyType({})


class MissingConstant(FileError):
    """A constant is needed that neither the file nor the user gave a value."""


class _Undefined(Expression):
    """A part without a value. It is a fault only if its branch can be taken."""

    def __init__(self, fault: FileError) -> None:
        self.fault, self.value = fault, math.nan


class PrismScope:
    """The constants, formulas and variables of one file, and its expressions in their terms.

    Attributes
    ----------
    violations
        Those of the expressions that were accepted, if they depend on the state.
    """

    def __init__(self, source: SourceText, file: Node, given: Constants) -> None:
        self.source, self.given = source, given
        self.variables: dict[str, Typed] = {}
        self.renaming: Mapping[str, Node] = {}
        self.constants = Definitions(source, self._constant)
        self.formulas = Definitions(source, self._formula)
        self._plain = self
        self.violations: list[Violations] = []
        self._labels = Definitions(source, lambda _, tree: self.typed(tree))
        self._labels.trees = {
            unquoted(label.children[0]): tuple(label.children) for label in parts(file, "label")
        }
        self.has_undefined, self.symbolic = False, isinstance(given, Symbolic)
        for tree in parts(file, "constant", "formula"):
            name = tree.children[-2]
            self.claim(name)
            (self.constants if tree.data == "constant" else self.formulas).add(name, tree)

    def claim(self, name: Node) -> None:
        """Refuse to define a name again."""
        if name in ("true", "false"):
            raise self.source.error(name, f"'{name}' is a keyword; choose another name")
        if name in self.variables:
            raise redefined(self.source, name, self.variables[name].where)
        for definitions in (self.constants, self.formulas):
            if name in definitions:
                raise redefined(self.source, name, definitions.trees[name][0])

    def check_definitions(self) -> None:
        """Report the faults of all constants and formulas. An unused one may lack a value."""
        for definitions in (self.constants, self.formulas):
            for name in definitions:
                with suppress(MissingConstant):
                    definitions[name]

    def renamed(self, renaming: Mapping[str, Node]) -> PrismScope:
        """The scope of a module's copy. As in PRISM, the renaming reaches into formulas."""
        scope = copy.copy(self)
        scope.renaming = renaming
        scope.formulas = Definitions(self.source, scope._formula)
        scope.formulas.trees = self.formulas.trees
        return scope

    def known(self) -> list[str]:
        """Every name that an expression may use."""
        return [*self.variables, *self.constants, *self.formulas, "true", "false"]

    def typed(self, tree: Node) -> Typed:
        """Translate an expression."""
        value, kind, _, violations = getattr(self, f"_read_{tree.data}")(tree)
        return Typed(value if kind == DOUBLE else self.fixed(value), kind, tree, violations)

    def fixed(self, value: Expression) -> Expression:
        """With numbers for its parameters. Only rates and rewards can follow one."""
        if not self._plain.symbolic:
            return value
        return value.substitute(lambda x: Constant(float(x)) if isinstance(x, Parameter) else None)

    def declared(self) -> Iterator[Parameter]:
        """The numeric constants that have a value, and do not follow from a parameter."""
        for name in self.constants:
            with suppress(FileError):
                value, kind, *_ = self.constants[name]
                if isinstance(value, Parameter) and value.name == name:
                    yield value
                elif isinstance(value, Constant) and kind != BOOL:
                    yield plain_number(name, value.value, counts=kind == INT)

    def read(self, tree: Node, wanted: str, guard: Expression = ONE) -> Expression:
        """Translate an expression that must have a type; an int serves as a double."""
        return self.accept(self.typed(tree), wanted, guard)

    def accept(self, found: Typed, wanted: str, guard: Expression = ONE) -> Expression:
        """The value of a whole expression, which is evaluated where the `guard` holds."""
        value = self.defined(self.check(found, wanted))
        for restriction, violated in guarded(found.violations, guard).items():
            if violated.reads:
                self.violations.append({restriction: violated})
            elif violated.value:
                restriction.warn()
        return value

    def defined(self, value: Expression) -> Expression:
        """The expression, unless a part without a value is left in it."""
        if (fault := self.fault_in(value)) is not None:
            raise fault
        return value

    def fault_in(self, value: Expression) -> FileError | None:
        """The fault of a part without a value, if it has one."""
        nodes = value.nodes() if self._plain.has_undefined else ()
        return next((node.fault for node in nodes if isinstance(node, _Undefined)), None)

    def number(self, tree: Node, wanted: str) -> float:
        """The value of an expression that must be constant."""
        value = self.fixed(self.read(tree, wanted))
        if not isinstance(value, Constant):
            raise self.source.error(tree, f"a constant is needed here, but '{value}' varies")
        if wanted == INT and not (value.value.is_integer() and abs(value.value) <= 2**53):
            raise self.source.error(tree, f"this is {value.value:g}, which is not a valid int")
        return value.value

    def check(self, found: Typed, wanted: str) -> Expression:
        """The expression, if its type fits."""
        if found.type != wanted and (found.type, wanted) != (INT, DOUBLE):
            fault = f"{_WANTED[wanted]} is needed here, but this is {_FOUND[found.type]}"
            raise self.source.error(found.where, fault + _CONVERSIONS[found.type, wanted])
        return found.value

    def lookup(self, name: Node) -> Typed:
        """What a name stands for."""
        if name in self.formulas:
            return self.formulas[name]
        if name in self.renaming:
            return self._plain.lookup(self.renaming[name])
        if name in self.variables:
            return self.variables[name]
        if name in self.constants:
            return self.constants[name]
        if name in ("true", "false"):
            return Typed(ONE if name == "true" else ZERO, BOOL)
        raise self.source.unknown("variable, constant or formula", name, self.known())

    def _constant(self, name: Node, tree: Node) -> Typed:
        declared, _, definition = tree.children
        kind = INT if declared is None else str(declared.children[0])
        kind = kind if kind in _WANTED else DOUBLE
        if name in self.given:
            value = self.given[name]
            fits = value in (0, 1) if kind == BOOL else not isinstance(value, bool)
            if not fits or (kind == INT and not float(value).is_integer()):
                raise self.source.error(name, f"'{name}' is of type {kind}, but is set to {value}")
            return self._valued(name, value, kind)
        if definition is None:
            unset = [
                other
                for other, (_, declaration) in self.constants.trees.items()
                if declaration.children[2] is None and other not in self.given
            ]
            option = ",".join(f"{other}=VALUE" for other in self._to_give(name, unset))
            fault = f"constant '{name}' has no value; give it with --const {option}"
            raise MissingConstant(self.source.describe(name, fault))
        if self.symbolic and kind == DOUBLE and (derived := self.read(definition, kind)).parameters:
            return Typed(derived, kind)
        return self._valued(name, self.number(definition, kind), kind)

    def _valued(self, name: str, value: float, kind: str) -> Typed:
        is_real = self.symbolic and kind == DOUBLE
        return Typed(Parameter(str(name), value) if is_real else Constant(value), kind)

    def _to_give(self, needed: str, unset: list[str]) -> list[str]:
        return unset

    def _formula(self, name: Node, tree: Node) -> Typed:
        return self.typed(tree.children[1])

    def _read_number(self, tree: Node) -> Typed:
        (text,) = tree.children
        return Typed(Constant(float(text)), INT if text.isdigit() else DOUBLE)

    def _read_name(self, tree: Node) -> Typed:
        return self.lookup(tree.children[0])

    def _read_reference(self, tree: Node) -> Typed:
        """As in PRISM, a renaming does not reach into a label."""
        name = unquoted(tree.children[0])
        if name not in self._labels:
            raise self.source.unknown("label", name, self._labels)
        self.check(self._labels[name], BOOL)
        return self._labels[name]

    def _read_conditional(self, tree: Node) -> Typed:
        *pairs, result = map(self.typed, tree.children)
        while pairs:
            then, condition = pairs.pop(), pairs.pop()
            test, kind = self.check(condition, BOOL), self._common(then, result)
            if isinstance(test, Constant):
                value = then.value if test.value else result.value
            else:
                value = apply("where", test, then.value, result.value)
            taken = guarded(then.violations, test), guarded(result.violations, ~test)
            result = Typed(value, kind, then.where, merged(condition.violations, *taken))
        return result

    def _read_chain(self, tree: Node) -> Typed:
        return group(converted(tree, self.typed), PRECEDENCE, self._operate)

    def _operate(self, sign: Node, *operands: Typed) -> Typed:
        found, first, last = self._operated(sign, *operands), operands[0], operands[-1]
        if sign in ("&", "|", "=>") and last.violations:  # PRISM stops once the first decides
            undecided = ~first.value if sign == "|" else first.value
            operands = first, last._replace(violations=guarded(last.violations, undecided))
        return found._replace(violations=self._violations(_ARITHMETIC.get(sign), *operands))

    def _violations(self, function: str | None, *operands: Typed) -> Violations:
        """Those of some operands, and of a function of them."""
        last, own = operands[-1], {}
        if function == "mod":
            own[Restriction(self.source, offset(last.where), _DIVISOR_NOT_POSITIVE)] = (
                last.value <= 0
            )
        elif function == "pow" and all(operand.type == INT for operand in operands):
            own[Restriction(self.source, offset(last.where), _NEGATIVE_EXPONENT)] = last.value < 0
        possible = {
            restriction: test for restriction, test in own.items() if test.reads or test.value
        }
        return merged(*(operand.violations for operand in operands), possible)

    def _operated(self, sign: Node, *operands: Typed) -> Typed:
        # Versions of PRISM disagree on which way this groups.
        if sign == "^" and operands[0].where == sign:
            raise self.source.error(sign, f"add brackets to show which {sign} comes first")
        if sign in _LOGIC:
            values = [self.check(operand, BOOL) for operand in operands]
            if sign == "=>":
                values[0] = ~values[0]
            deciding = {"&": 0, "|": 1, "=>": 1}.get(sign)
            decides = isinstance(values[0], Constant) and values[0].value == deciding
            if decides and self.fault_in(values[1]):
                return Typed(values[0], BOOL, sign)
            return Typed(apply(_LOGIC[sign], *values), BOOL, sign)
        if sign in ("=", "!="):
            self._common(*operands)
            name = "eq" if sign == "=" else "ne"
            return Typed(apply(name, *(operand.value for operand in operands)), BOOL, sign)
        values = [self.check(operand, DOUBLE) for operand in operands]
        if sign in RELATIONS:
            return Typed(apply(RELATIONS[sign], *values), BOOL, sign)
        value = apply("neg" if len(values) == 1 else _ARITHMETIC[sign], *values)
        return Typed(value, DOUBLE if sign == "/" else self._common(*operands), sign)

    def _read_call(self, tree: Node) -> Typed:
        name, *arguments = tree.children
        if name == "func" and arguments[0].data == "name":
            name = arguments.pop(0).children[0]
        if name in self.renaming and (
            self.renaming[name] in _ARGUMENTS or name not in self.known()
        ):
            name = self.renaming[name]
        if name not in _ARGUMENTS:
            raise self.source.unknown("function", name, _ARGUMENTS)
        count = _ARGUMENTS[name]
        if len(arguments) != count if count else not arguments:
            needed = {0: "one or more arguments", 1: "one argument", 2: "two arguments"}[count]
            raise self.source.error(name, f"{name} takes {needed}, not {len(arguments)}")
        operands = [self.typed(argument) for argument in arguments]
        values = [self.check(operand, INT if name == "mod" else DOUBLE) for operand in operands]
        if name == "mod" and isinstance(values[1], Constant) and values[1].value <= 0:
            fault = f"the divisor of mod is {values[1].value:g}; it must be positive"
            self._plain.has_undefined = True
            return Typed(_Undefined(self.source.error(arguments[1], fault)), INT)
        if name == "log":
            value, kind = apply("log", values[0]) / apply("log", values[1]), DOUBLE
        elif name == "round":
            value, kind = apply("floor", values[0] + 0.5), INT
        else:
            value, kind = apply(str(name), *values), INT if count == 1 else self._common(*operands)
        return Typed(value, kind, tree, self._violations(name, *operands))

    def _common(self, *operands: Typed) -> str:
        """The type that holds them all."""
        for operand in operands:
            self.check(operand, BOOL if operands[0].type == BOOL else DOUBLE)
        return DOUBLE if any(operand.type == DOUBLE for operand in operands) else operands[0].type
