"""A network as a Python script, for people to read and go on with."""

from __future__ import annotations

import dataclasses
import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sanpf.model.blueprint import Blueprint, StationCall
from sanpf.model.expressions import (
    ONE,
    OWN,
    Apply,
    Constant,
    Expression,
    Parameter,
    Variable,
    as_expression,
    is_condition,
)
from sanpf.model.expressions.operators import ATOM
from sanpf.model.model import Model
from sanpf.model.moves import Moves
from sanpf.model.patterns import Arcs, Matrix, Pattern, Shift
from sanpf.model.queries import Answers, Derived, LongRun, Named
from sanpf.model.states import StateSpace
from sanpf.model.synchronisations import Active, Domino, Event, Synchronisation
from sanpf.stations import Coxian
from sanpf.stations.station import ARRIVAL, DEPARTURE

from .library import TYPES, arguments_of, fields_of, matrix_rows
from .moves import label_at, labelled_arcs
from .queries import KINDS, as_arithmetic, set_fields, within
from .spelling import Spelling, Spelt, is_identifier, plain_label, spelt_number
from .writer import blueprint_of, own_forbidden, own_results, own_starts

_WIDTH = 100
"""Characters. A longer call gets a line for each argument."""
_MOST_ARCS_WITH_RATES = 12
"""Arcs that share a symbolic rate. For more, it is written once, and they stay one term."""
_MOST_ARCS_BY_LABEL = 500
"""Arcs of one matrix. Nobody reads more, and a sparse matrix is a hundred times quicker."""
_PUBLIC = """DOWN FLUSH F_RESET H_RESET INTEGERS LEVEL NATURALS PHASE STAY UP Active Automaton
Domino Event Network Passive evaluate jump maximum minimum parameter shift state throughput
where"""
_IMPORTS = {
    "scipy.sparse": ["coo_array"],
    "sanpf": _PUBLIC.split(),
    "sanpf.model.expressions": ["Lookup", "Parameter", "Variable", "apply", "as_expression"],
    "sanpf.model.moves": ["Moves"],
    "sanpf.model.queries": sorted(["Reward", *(kind.__name__ for kind in KINDS.values())]),
    "sanpf.model.states": ["StateSpace"],
    "sanpf.stations": [*sorted(["Coxian", *TYPES.keys() - {"LineQueue"}]), "assemble", "connect"],
    "sanpf.stations.blocking": [TYPES["LineQueue"].__name__],
}
_RESERVED = ("network", "results", "abs", "print")
_TEXT = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")


def write_script(model: Model) -> str:
    """The source of a script that defines the same `network` and `results`."""
    return _Script(model).source()


class _Script(Spelling):
    def __init__(self, model: Model) -> None:
        super().__init__(model.parameters, (), ())
        self._model, self._names = model, dict[tuple[str, str], str]()
        self._taken = {*_RESERVED, *(name for names in _IMPORTS.values() for name in names)}
        self._named: set[type] = set()
        self._is_shaped = any(each.frozen for each in model.parameters.values())

    def source(self) -> str:
        model, blueprint = self._model, blueprint_of(self._model)
        owned = sum(len(call.automata) for call in blueprint.stations)
        is_pure = (owned, blueprint.entries) == (len(model.automata), len(model.synchronisations))
        is_pure &= isinstance(model.start, Mapping)
        parts = list(map(self._station, blueprint.stations) if is_pure else self._automata())
        early = len(self.definitions)
        self.use_counts(blueprint.stations if is_pure else ())
        last = [f"network = {self._assembly(blueprint) if is_pure else self._network()}"]
        queries = own_results(model, blueprint if is_pure else Blueprint())
        results = [f"{name!r}: {self._query(query)}" for name, query in queries.items()]
        last += [f"results = {_listed('{', results, '}')}"] * bool(results)
        named = [f"{name} = {text}" for name, text in self.definitions.items()]
        groups = [[*self._declarations(), *named[:early]], parts + named[early:], last]
        blocks = ["\n".join(group) for group in groups]
        asked = "network.with_results(results)" if results else "network"
        blocks.append(f"if __name__ == '__main__':\n    print(evaluate({asked}))")
        body = "\n\n".join(filter(None, blocks))
        used = set(re.findall(r"(?<![\w.])\w+(?![\w=])", _TEXT.sub("", body)))
        measures = {kind.__module__: list[str]() for kind in self._named}
        for kind in sorted(self._named, key=lambda kind: kind.__name__):
            measures[kind.__module__].append(kind.__name__)
        imports = [
            f"from {module} import {', '.join(needed)}"
            for module, names in sorted((_IMPORTS | measures).items())
            if (needed := [name for name in names if name in used])
        ]
        return _TEXT.sub(_double_quoted, "\n".join(imports) + f"\n\n{body}\n")

    def _declarations(self) -> Iterator[str]:
        for name, each in self.parameters.items():
            if ("parameter", name) in self._names:
                value = spelt_number(each.value)[0] + ", free=True" * each.free
                yield f"{self._names['parameter', name]} = parameter({name!r}, {value})"

    def _name(self, kind: str, name: str) -> str:
        """The Python variable for a part of the model."""
        if (kind, name) not in self._names:
            letters = unicodedata.normalize("NFKC", name)
            made = "".join(c if f"_{c}".isidentifier() else "_" for c in letters).lstrip("_")
            made = made if made.isidentifier() else f"{kind}_{made}"
            while made in self._taken or not is_identifier(made):
                made = unicodedata.normalize("NFKC", f"{made}_")
            self._taken.add(made)
            self._names[kind, name] = made
        return self._names[kind, name]

    def _station(self, call: StationCall) -> str:
        given, kind = arguments_of(call), call.kind.__name__.lstrip("_")
        space, texts = given.get("states"), [repr(call.name)]
        for name, value in given.items():
            field = fields_of(kind)[name]
            if field.kind == "matrix":
                value = matrix_rows(value, len(given.get("rates", ())))
            text = self._value(value, space)
            if kind == "LineQueue" and field.kind == "expression":
                text = f"as_expression({text})"
            texts.append(text if field.required else f"{name}={text}")
        return _listed(f"{self._name('part', call.name)} = {call.kind.__name__}(", texts, ")")

    def _assembly(self, blueprint: Blueprint) -> str:
        def port(station: str, label: str, usual: str) -> str:
            return self._name("part", station) + f"[{label!r}]" * (label != usual)

        routes = [
            f"connect({port(source, output, DEPARTURE)}, {port(target, entry, ARRIVAL)}"
            + (")" if self(chance) == 1 else f", {self._value(chance)})")
            for source, output, target, entry, chance in blueprint.connections
        ]
        names = [call.name for call in blueprint.stations]
        met = dict.fromkeys(name for each in blueprint.connections for name in each[0:3:2])
        if list(met) != names:
            routes = [self._name("part", name) for name in names] + routes
        return _listed("assemble(", [_listed("[", routes, "]"), *self._options(blueprint)], ")")

    def _automata(self) -> Iterator[str]:
        for each in self._model.automata:
            moves = [f"F={self._moves(each.F, each.states)}"] if each.F.terms else []
            texts = [repr(each.name), *moves, f"states={self._value(each.states)}"]
            yield _listed(f"{self._name('part', each.name)} = Automaton(", texts, ")")

    def _network(self) -> str:
        model = self._model
        automata = _listed("[", [self._name("part", each.name) for each in model.automata], "]")
        entries = _listed("[", list(map(self._synchronisation, model.synchronisations)), "]")
        return _listed("Network(", [automata, entries, *self._options(Blueprint())], ")")

    def _synchronisation(self, entry: Synchronisation) -> str:
        parts = [
            (self._name("part", automaton.name), self._moves(moves, automaton.states))
            for automaton, moves in entry.parts
        ]
        if isinstance(entry, Event):
            moves = _listed("{", [f"{name}: {moves}" for name, moves in parts], "}")
            return _listed("Event(", [repr(entry.name), self._value(entry.rate), moves], ")")
        if isinstance(entry, Domino):
            steps = [f"({name}, {moves})" for name, moves in parts]
            head = "Domino(" if len(steps) <= 3 else "Domino.chain("
            return _listed(head, [repr(entry.name), *steps], ")")
        texts = [repr(entry.label), *parts[0]]
        if not isinstance(entry, Active):
            texts += [f"emits={entry.emits!r}"] * bool(entry.emits)
            texts += ["otherwise='stay'"] * (entry.otherwise == "stay")
        return _listed(f"{type(entry).__name__}(", texts, ")")

    def _options(self, blueprint: Blueprint) -> Iterator[str]:
        model = self._model
        if isinstance(model.start, Expression):
            yield f"initial={self._expression(model.start)}"
        elif names := own_starts(model, blueprint):
            starts = {}
            for name in names:
                space = model.automaton(name).states
                chances = {label_at(space, *state): p for state, p in model.start[name].items()}
                starts[name] = chances if len(chances) > 1 else next(iter(chances))
            yield f"initial={self._value(starts)}"
        if forbidden := own_forbidden(model, blueprint):
            tests = [f"{text!r}: {self._expression(test)}" for text, test in forbidden.items()]
            yield f"forbidden={_listed('{', tests, '}')}"

    def _value(self, value: Any, space: Any = None) -> str:
        def each(values: Any) -> list[str]:
            return [self._value(part, space) for part in values]

        match value:
            case Expression():
                return self.text(value)
            case Moves():
                return self._moves(value, space)
            case Coxian():
                return f"Coxian({self._value(value.rates)}, {self._value(value.proceed[:-1])})"
            case StateSpace():
                return self._space(value)
            case Mapping():
                pairs = zip(each(value), each(value.values()), strict=True)
                return _listed("{", [f"{key}: {text}" for key, text in pairs], "}")
            case tuple():
                return f"({', '.join(each(value))}{',' * (len(value) == 1)})"
            case list() | np.ndarray():
                return f"[{', '.join(each(value))}]"
            case float():
                return spelt_number(float(value))[0]
        return "None" if value is None else repr(plain_label(value))

    def _space(self, space: StateSpace) -> str:
        if space.variables:
            return f"StateSpace.of_variables({self._value(space.variables)})"
        levels = "INTEGERS" if space.low is None else "NATURALS"
        if space.high is not None:
            levels = self._value(space.high + 1 if space.names is None else list(space.names))
        if not space.phases:
            return levels
        levels = f"StateSpace.of({levels})" if space.finite else levels
        return f"{levels}.with_phases({self._value(list(space.phases))}, {space.boundary})"

    def _moves(self, moves: Moves, space: StateSpace) -> str:
        texts, rates = [], dict[tuple[Any, Any], Expression]()
        for rate, pattern in moves.terms:
            if not isinstance(pattern, Matrix | Arcs):
                texts.append(self.times(rate, self._pattern(pattern)))
                continue
            if isinstance(pattern, Matrix) and pattern.weights.nnz > _MOST_ARCS_BY_LABEL:
                weights = pattern.weights
                given = self._value(((weights.data, tuple(weights.coords)), weights.shape))
                texts.append(self.times(rate, f"Moves.of(coo_array{given})"))
                continue
            arcs = labelled_arcs(pattern, space)
            is_apart = len(arcs) > _MOST_ARCS_WITH_RATES and not isinstance(rate, Constant)
            own, factor = ({}, ONE) if is_apart else (rates, rate)
            for source, target, weight in arcs:
                own[source, target] = own.get((source, target), 0) + factor * weight
            texts += [self.times(rate, f"Moves.of({self._value(own)})")] if is_apart else []
        return " + ".join(texts + [self._value(rates)] * bool(rates)) or "None"

    def _pattern(self, pattern: Pattern) -> str:
        if not isinstance(pattern, Shift) or pattern.phases is None:
            return repr(pattern)
        return repr(pattern).replace("...", self._value(list(map(list, pattern.phases))))

    def _query(self, value: Any) -> str:
        if isinstance(value, Mapping):
            return _listed("{", [f"{k!r}: {self._field(v)}" for k, v in value.items()], "}")
        if not dataclasses.is_dataclass(value):
            return self._value(value)
        if isinstance(value, Named):
            self._named.add(type(value))
        is_plain = isinstance(value, LongRun) or (isinstance(value, Derived) and _is_python(value))
        if text := is_plain and as_arithmetic(value, self):
            return text
        with within(self, getattr(value, "parts", {})):
            fields = [f"{name}={self._field(each)}" for name, each in set_fields(value).items()]
        return _listed(f"{type(value).__name__}(", fields, ")")

    def _field(self, value: Any) -> str:
        return self._expression(value) if isinstance(value, Expression) else self._query(value)

    def _expression(self, expression: Expression) -> str:
        """Where a plain number will not do."""
        text = self.text(expression)
        return f"as_expression({text})" if isinstance(self._thawed(expression), Constant) else text

    def _thawed(self, expression: Expression) -> Expression:
        """A parameter that has shaped the model is a number, so that ``--const`` refuses it."""
        if not (self._is_shaped or not expression.reads):
            return expression
        return expression.substitute(
            lambda leaf: as_expression(leaf.value) if getattr(leaf, "frozen", False) else None
        )

    def spelt(self, expression: Expression) -> Spelt:
        return super().spelt(self._thawed(expression))

    def mean(self, expression: Expression) -> str:
        text, precedence = self.spelt(expression)
        return text if precedence == ATOM else f"({text})"

    def _spell(self, node: Expression, operands: list[Spelt]) -> Spelt:
        is_plain = all(is_condition(o) and not isinstance(o, Constant) for o in node.operands)
        if isinstance(node, Apply) and node.operator in ("and", "or", "not") and not is_plain:
            return self._called(node.operator, ", ".join(text for text, _ in operands)), ATOM
        return super()._spell(node, operands)

    def _count(self, station: str, job_class: str) -> str:
        return f"{self._name('part', station)}.count({job_class})"

    def _called(self, operator: str, operands: str) -> str:
        name = {"min": "minimum", "max": "maximum", "where": "where", "abs": "abs"}.get(operator)
        return f"{name}({operands})" if name else f"apply({operator!r}, {operands})"

    def _looked_up(self, table: str, index: str) -> str:
        return f"Lookup({table}, {index})"

    def _table(self, table: list[Any], text: str) -> Any:
        return text

    def _parameter(self, parameter: Parameter) -> Spelt:
        if parameter.name in self.parts:
            return f"Parameter({parameter.name!r}, 0)", ATOM
        self.parameters.setdefault(parameter.name, parameter)
        return self._name("parameter", parameter.name), ATOM

    def _read(self, variable: Variable) -> str | None:
        if variable.automaton == OWN:
            return super()._read(variable)
        return f"state({variable.automaton!r})" if variable.field == "@value" else None

    def _spelt_out(self, variable: tuple[Any, ...]) -> str:
        return f"Variable{variable!r}"


def _is_python(query: Derived) -> bool:
    """Whether Python's operators, where an expression stands for its mean, give this query."""

    def means(each: Derived) -> list[bytes]:
        return sorted(part.digest for part in each.parts.values() if isinstance(part, Expression))

    operators = {node.operator for node in query.expression.nodes() if isinstance(node, Apply)}
    if not operators <= {"add", "sub", "mul", "div", "pow", "neg", "abs"}:
        return False
    if any(isinstance(part, Named) for part in query.parts.values()):
        return False
    answers = Answers()
    typed = answers.query(answers.operand(query))
    return isinstance(typed, Derived) and means(typed) == means(query)


def _listed(head: str, items: list[str], tail: str) -> str:
    line = head + ", ".join(items) + tail
    if len(line) <= _WIDTH - 12 and "\n" not in line:
        return line
    lines = "".join(f"\n{item}," for item in items).replace("\n", "\n    ")
    return f"{head}{lines}\n{tail}"


def _double_quoted(text: re.Match[str]) -> str:
    return text[0] if '"' in text[0] else f'"{text[0][1:-1]}"'
