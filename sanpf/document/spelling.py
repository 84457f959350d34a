"""Writing expressions as text that reads back to the same values, bit for bit."""

from __future__ import annotations

import keyword
import math
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from sanpf.model.blueprint import StationCall
from sanpf.model.expressions import OWN, Apply, Expression, Lookup, Parameter, Variable
from sanpf.model.expressions.operators import ATOM, OPERATORS
from sanpf.model.expressions.text import FIELDS, GATHERED
from sanpf.model.model import Model

from .items import LARGEST_WHOLE
from .names import OWN_NAMES

Spelt = tuple[str, int]
"""Text, and the precedence of its outermost operator."""
COMPARISON = OPERATORS["eq"].precedence

_LONGEST = 160
"""Characters. A longer part is named, so shared parts are written once and nesting is bounded."""
_LONGEST_CHAIN = 40
"""Operands. Python's parser nests a chain of operators, and its depth is limited."""
_LONGEST_TABLE = 12
"""Entries. A longer table gets a name, and is stored as a list, which is read far quicker."""
_FUNCTIONS = {operator: name for name, operator in GATHERED.items()}
_ATTRIBUTES = {field: name for name, field in FIELDS.items()}


class Spelling:
    """Writes the expressions of one model.

    Attributes
    ----------
    parameters, definitions
        What the texts so far rely on, by name.
    parts
        The names that stand for the parts of the query being written.
    """

    def __init__(
        self, parameters: Mapping[str, Parameter], states: Iterable[str], variables: Iterable[str]
    ) -> None:
        self.parameters = dict(parameters)
        self.definitions: dict[str, Any] = {}
        self.parts: Collection[str] = ()
        self._states, self._variables = set(states), Counter(variables)
        self._counts: dict[frozenset[str], dict[bytes, str]] = {}
        self._hoisted: dict[str, str] = {}
        self._done: dict[int, tuple[Expression, Spelt]] = {}
        self._seen: set[int] = set()

    def __call__(self, value: Any) -> Any:
        """A number as itself, and anything else as text."""
        if isinstance(value, Expression) and (
            value.operands or isinstance(value, Parameter | Variable)
        ):
            return self.text(value)
        return plain_number(float(value))

    def use_counts(self, stations: Iterable[StationCall]) -> None:
        """From now on write a station's customers as such, so that they follow its changes."""
        for call in stations:
            for job_class, count in call.counts.items():
                if count.operands:
                    text = self._count(call.name, "" if job_class is None else repr(job_class))
                    self._counts.setdefault(count.reads, {})[count.digest] = text

    def _count(self, station: str, job_class: str) -> str:
        return f"count({station!r}{', ' * bool(job_class)}{job_class})"

    def text(self, expression: Expression) -> str:
        """An expression as text."""
        return self.spelt(expression)[0]

    def spelt(self, expression: Expression) -> Spelt:
        """The text, and how tightly it holds together."""
        for node in expression.nodes(self._seen):
            spelt = self._spell(node, [self._done[id(each)][1] for each in node.operands])
            if len(spelt[0]) > _LONGEST and node.operands:
                spelt = self._hoist(spelt[0], spelt[0]), ATOM
            self._done[id(node)] = node, spelt  # keeping the node keeps its id its own
        return self._done[id(expression)][1]

    def times(self, rate: Expression, factor: str) -> str:
        """The product of a rate and some text."""
        text, precedence = self.spelt(rate)
        text = text if precedence >= OPERATORS["mul"].precedence else f"({text})"
        return factor if text == "1" else f"{text} * {factor}"

    def mean(self, expression: Expression) -> str:
        """The mean of an expression, within arithmetic on answers."""
        return f"mean({self.text(expression)})"

    def arithmetic(self, expression: Expression, answers: Mapping[str, Any]) -> str | None:
        """An expression with the texts of `answers` for those parameters, if it is short."""

        def visit(node: Expression, operands: list[Spelt]) -> Spelt:
            if isinstance(node, Parameter) and node.name in answers:
                return answers[node.name], ATOM
            text, precedence = self._spell(node, operands)
            return text[: _LONGEST + 1], precedence

        text = expression.fold(visit)[0]
        return text if len(text) <= _LONGEST and expression.operands else None

    def _hoist(self, key: str, value: Any) -> str:
        if key not in self._hoisted:
            name = f"_{len(self._hoisted) + 1}"
            while name in self._states or name in self._variables or name in self.parameters:
                name = f"_{name}"
            self._hoisted[key], self.definitions[name] = name, value
        return self._hoisted[key]

    def _spell(self, node: Expression, operands: list[Spelt]) -> Spelt:
        if node.reads in self._counts and node.digest in self._counts[node.reads]:
            return self._counts[node.reads][node.digest], ATOM
        if isinstance(node, Apply):
            return self._applied(node.operator, operands)
        if isinstance(node, Lookup):
            table = list(map(plain_number, node.table.tolist()))
            text = f"[{', '.join(map(str, table))}]"
            text = (
                self._hoist(text, self._table(table, text)) if len(table) > _LONGEST_TABLE else text
            )
            return self._looked_up(text, operands[0][0]), ATOM
        if isinstance(node, Parameter):
            return self._parameter(node)
        if isinstance(node, Variable):
            return self._variable(node)
        return spelt_number(node.value)

    def _applied(self, name: str, operands: list[Spelt]) -> Spelt:
        operator = OPERATORS[name]
        if operator.symbol is None or len(operands) > _LONGEST_CHAIN:
            return self._called(name, ", ".join(text for text, _ in operands)), ATOM
        loosest = max(operator.precedence, COMPARISON)
        if name in ("and", "or"):  # in Python these bind tighter than a sum's comparison does
            loosest = ATOM - 1
        texts = [text if level > loosest else f"({text})" for text, level in operands]
        if len(texts) == 1:
            return operator.symbol + texts[0], COMPARISON if name == "not" else operator.precedence
        return f" {operator.symbol} ".join(texts), operator.precedence

    def _called(self, operator: str, operands: str) -> str:
        return f"{_FUNCTIONS.get(operator, operator)}({operands})"

    def _table(self, table: list[Any], text: str) -> Any:
        return table

    def _looked_up(self, table: str, index: str) -> str:
        return f"{table}[{index}]"

    def _parameter(self, parameter: Parameter) -> Spelt:
        name = parameter.name
        if name in self.parts:
            return f"part({name!r})", ATOM
        self.parameters.setdefault(name, parameter)
        is_bare = is_identifier(name) and name not in self._states and name not in self._variables
        return name if is_bare else f"parameter({name!r})", ATOM

    def _variable(self, variable: Variable) -> Spelt:
        owner, field, label = variable.automaton, variable.field, variable.label
        text = self._read(variable)
        if text and label is None:
            return text, ATOM
        if text and isinstance(label, str):
            return f"{text} == {str(label)!r}", COMPARISON
        given = (owner, field) if label is None else (owner, field, plain_label(label, tuple))
        return self._spelt_out(given), ATOM

    def _read(self, variable: Variable) -> str | None:
        """The short form of what a variable reads, if it has one."""
        field = variable.field
        if variable.automaton == OWN:
            return next((name for name, own in OWN_NAMES.items() if own.field == field), None)
        if field.startswith("@"):
            suffix = f".{_ATTRIBUTES[field]}" if field in _ATTRIBUTES else ""
            return self._state(variable.automaton) + suffix
        is_bare = is_identifier(field) and field not in self.parameters
        return field if is_bare and self._variables[field] == 1 else None

    def _spelt_out(self, variable: tuple[Any, ...]) -> str:
        return f"variable{variable!r}"

    def _state(self, name: str) -> str:
        pieces = name.split(".")
        is_bare = all(map(is_identifier, pieces)) and (len(pieces) < 2 or pieces[-1] not in FIELDS)
        is_taken = name in self.parameters or name in self._variables
        return name if is_bare and not is_taken else f"state({name!r})"


def spelling_for(model: Model, stations: Iterable[str] = ()) -> Spelling:
    """One that knows the model's names."""
    variables = (name for each in model.automata for name in each.states.variables)
    return Spelling(model.parameters, [*(a.name for a in model.automata), *stations], variables)


def is_identifier(name: str) -> bool:
    """Whether Python's parser gives the name back as it is, and it has no meaning of its own."""
    is_free = not keyword.iskeyword(name) and name not in OWN_NAMES
    return name.isidentifier() and is_free and unicodedata.is_normalized("NFKC", name)


def plain_number(value: float) -> Any:
    """A number for JSON; as text where JSON has none."""
    if not math.isfinite(value):
        return "(1e999 - 1e999)" if math.isnan(value) else "1e999" if value > 0 else "-1e999"
    return int(value) if float(value).is_integer() and abs(value) < LARGEST_WHOLE else value


def spelt_number(value: float) -> Spelt:
    """A number within an expression."""
    return str(plain_number(value)), OPERATORS["add"].precedence if value < 0 else ATOM


def plain_label(label: Any, sequence: type = list) -> Any:
    """A state's label for JSON. One that is no number, text or tuple goes by its text."""
    if isinstance(label, tuple):
        return sequence(plain_label(part, sequence) for part in label)
    label = label.item() if hasattr(label, "item") else label
    is_number = type(label) in (int, float, bool) and abs(label) <= LARGEST_WHOLE
    return label if is_number else str(label)
