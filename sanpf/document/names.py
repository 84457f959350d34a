"""Reading a document's expressions: what each name and function in them stands for."""

from __future__ import annotations

import ast
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from sanpf.errors import ModelError
from sanpf.measures.resolve import FUNCTIONS, MeasureReader
from sanpf.model.checks import unknown
from sanpf.model.expressions import (
    LEVEL,
    PHASE,
    Constant,
    Expression,
    Lookup,
    Parameter,
    Variable,
)
from sanpf.model.expressions.text import FIELDS, literal, parse_expression, table_of
from sanpf.model.model import Model
from sanpf.model.queries import Query
from sanpf.stations import Station

from .items import LARGEST_WHOLE, Item

OWN_NAMES = {"LEVEL": LEVEL, "PHASE": PHASE}
_LAMBDA = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|(?<![\w.])lambda\b""")


class _StandIn(Parameter):
    """Stands for the answer to one of a query's parts."""


class _Use(NamedTuple):
    """A definition, as a table or as an expression."""

    name: str
    is_table: bool = False


class Names:
    """The names of one document.

    Attributes
    ----------
    automata, variables
        The plain automata, and those that have each variable.
    stations
        By name, each station once it is built.
    parts
        The parts of the query that is being read.
    network
        The one whose results are being read.
    """

    def __init__(self, parameters: Mapping[str, Parameter], definitions: Item) -> None:
        self.parameters = parameters
        self.automata: set[str] = set()
        self.variables: dict[str, list[str]] = {}
        self.stations: dict[str, Station | None] = {}
        self.parts: Collection[str] = ()
        self._definitions = definitions.members()
        self._known: dict[str, Expression] = {}
        self._values: dict[_Use, Any] = {}
        self._faults: dict[_Use, ModelError] = {}
        self._open: set[_Use] = set()
        self._unread: list[_Use] = []
        self.network: Model | None = None
        self._answers: MeasureReader | None = None
        self._has_parts = False

    def define(self) -> None:
        """Read the definitions that nothing has used so far, which may be faulty too."""
        for name, item in self._definitions.items():
            self._defined(_Use(name, isinstance(item.value, list)))

    def add_station(self, station: Station) -> None:
        """Make a station's count known. Definitions that failed may have lacked only that."""
        self.stations[station.name] = station
        self._faults.clear()

    def expression(self, item: Item) -> Expression:
        """A number, or an expression as text."""
        if type(item.value) in (int, float):
            return Constant(item.number())
        if not isinstance(item.value, str) or not item.value.strip():
            raise item.misfit("a number, or an expression as text")
        with item.blamed():
            value = self._parsed(item.value)
        for each in value.parameters if self._has_parts and not self._open else ():
            if isinstance(each, _StandIn) and each.name not in self.parts:
                raise item.error(str(unknown("part", each.name, self.parts)))
        return value

    def amount(self, item: Item) -> Any:
        """As `expression`, but a plain number is Python's."""
        value = self.expression(item)
        if not isinstance(value, Constant):
            return value
        if not math.isfinite(value.value):
            raise item.misfit("a finite number")
        is_whole = value.value.is_integer() and abs(value.value) <= LARGEST_WHOLE
        return int(value.value) if is_whole else value.value

    def whole(self, item: Item) -> int:
        """A count or a level."""
        with item.blamed():
            number = self.expression(item).__index__()
        if abs(number) > LARGEST_WHOLE:
            raise item.misfit("a smaller number")
        return number

    def measure(self, item: Item) -> Query:
        """An expression that may also call measures, and do arithmetic on them."""
        assert self.network
        self._answers = reader = MeasureReader(self.network, {})
        try:
            return reader.answers.query(self.expression(item))
        finally:
            self._answers = None

    def _parsed(self, text: str) -> Expression:
        if text not in self._known:
            source = _LAMBDA.sub(lambda m: "parameter('lambda')" if m[0][0] == "l" else m[0], text)
            source = self._answers.quoted(source) if self._answers else source
            try:
                with warnings.catch_warnings(action="ignore"):  # Python's, on odd literals
                    value = parse_expression(source, self._resolve, self._special)
            except ModelError:
                raise
            except (ValueError, OverflowError) as error:
                raise ModelError(f"cannot read the expression {text!r:.60}: {error}") from None
            if self._answers or self._unread:
                return value
            self._known[text] = value
        return self._known[text]

    def _defined(self, use: _Use) -> Any:
        """A definition's value. Within another, one that is unread is noted, and stands as 1."""
        if use in self._open:
            raise ModelError(f"the definition of '{use.name}' uses itself")
        if use not in self._values and use not in self._faults:
            if self._open:
                self._unread.append(use)
                return [1.0] if use.is_table else Constant(1)
            self._read_definitions(use)
        if use in self._faults:
            raise self._faults[use].with_traceback(None)
        return self._values[use]

    def _read_definitions(self, first: _Use) -> None:
        """A depth-first search without recursion, so a chain may have any length and order.

        A definition that uses unread ones is read again after them.
        """
        stack, answers, self._answers = [first], self._answers, None
        while stack:
            use = stack.pop()
            if use in self._values or use in self._faults:
                continue
            self._open.add(use)
            item, value, fault = self._definitions[use.name], None, None
            try:
                value = self._entries(item) if use.is_table else self.expression(item)
            except ModelError as error:
                fault = error
            if self._unread:
                stack += [use, *reversed(self._unread)]
                self._unread.clear()
                continue
            self._open.remove(use)
            if fault:
                self._faults[use] = fault
            else:
                self._values[use] = value
        self._answers = answers

    def _entries(self, table: Item) -> list[float]:
        return table_of([self.expression(entry) for entry in table.elements()])

    def _table(self, name: str) -> list[float]:
        if name not in self._definitions:
            raise unknown("table", name, self._definitions)
        return self._defined(_Use(name, is_table=True))

    def _meanings(self, name: str) -> list[Expression]:
        found: list[Expression] = [Variable(owner, name) for owner in self.variables.get(name, ())]
        if not found and (name in self.automata or name in self.stations):
            found.append(Variable(name))
        found += [table[name] for table in (OWN_NAMES, self.parameters) if name in table]
        return found + ([self._defined(_Use(name))] if name in self._definitions else [])

    def _resolve(self, name: str) -> Expression:
        found = self._meanings(name)
        if not found:  # Python's parser has made a µ into a μ
            known = [*self.parameters, *self._definitions, *self.automata, *self.stations]
            known += self.variables
            alike = {each for each in known if unicodedata.normalize("NFKC", each) == name}
            found = [meaning for each in alike for meaning in self._meanings(each)]
            if not found:
                raise unknown("parameter, automaton or definition", name, sorted(known))
        if len(found) > 1:
            raise ModelError(
                f"'{name}' has several meanings; write parameter('{name}') or state('{name}'), "
                "or rename one"
            )
        return found[0]

    def _special(self, node: ast.expr, read: Callable[[ast.expr], Expression]) -> Expression | None:
        match node:
            case ast.Attribute(owner, field):
                name = ast.unparse(node)
                heads = (name[:dot] for dot, sign in enumerate(name) if sign == ".")
                in_station = field not in FIELDS and any(head in self.stations for head in heads)
                if name in self.automata or name in self.stations or in_station:
                    return Variable(name)
                whole = Variable(owner.id) if isinstance(owner, ast.Name) else read(owner)
                if isinstance(whole, Variable) and (whole.field, whole.label) == ("@value", None):
                    return Variable(whole.automaton, FIELDS.get(field, field))
            case ast.Subscript(ast.Name(name), index):
                return Lookup(self._table(name), read(index))
            case ast.Call(ast.Name(name), [_, *_] as operands, []):
                if name in ("parameter", "count", "part"):
                    return self._named(name, list(map(literal, operands)))
        if isinstance(node, ast.Call) and (name := ast.unparse(node.func)) in (
            *FUNCTIONS,
            "result",
        ):
            if self._answers is None:
                raise ModelError(f"{name}(...) is known only after solving; use it in a result")
            return self._answers.call(node, read)
        return None

    def _named(self, function: str, given: list[Any]) -> Expression | None:
        match function, given:
            case "parameter", [str(name)]:
                if name not in self.parameters:
                    raise unknown("parameter", name, self.parameters)
                return self.parameters[name]
            case "count", [str(name), *job_class] if len(job_class) < 2:
                if name not in self.stations:
                    raise unknown("station", name, self.stations)
                if (station := self.stations[name]) is None:
                    raise ModelError(
                        f"station '{name}' must be listed before its count is used"
                    ).at(station=name)
                return station.count(*job_class)
            case "part", [str(name)]:
                self._has_parts = True
                return _StandIn(name, math.nan)
        return None
