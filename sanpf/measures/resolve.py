"""A measure in any spelling, as a `Query`.

A text is an expression that may call the `FUNCTIONS`, and do arithmetic on what they give. Each
largest part of it that calls none stands for its long-run mean.
"""

from __future__ import annotations

import ast
import inspect
import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, TypeAlias

from sanpf.errors import ModelError
from sanpf.model.checks import unknown
from sanpf.model.expressions import Expression
from sanpf.model.expressions.text import Convert, parse_expression
from sanpf.model.model import PLAIN_NUMBER, Model
from sanpf.model.queries import Answers, Query
from sanpf.results.stations import MEASURES

from . import basic, percentiles, stations
from .results import as_numbers, results_of, usual_results

FUNCTIONS: dict[str, Callable[..., Query]] = {
    **{name: stations.station_measure(name) for name in MEASURES},
    "throughput": stations.throughput,
    "mean": basic.mean,
    "probability": basic.probability,
    "time_to": basic.time_to,
    "chance_of": basic.chance_of,
    "at": basic.at,
    "accumulated": basic.accumulated,
    "percentile": percentiles.percentile,
    "within": percentiles.within,
}
"""Each takes the model, then arguments that are read as their annotations say: a `Query` is a
measure, an `Expression` reads the state, and anything else is a name."""

Only: TypeAlias = str | int | Iterable[str | int] | None

_QUOTED_OR_CALL = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|\b(\w+)\(([^()]*)\)""")


def resolve(model: Model, measure: Any) -> Query:
    """The query that a user asks: by a result's name, a text, an expression or a query."""
    if isinstance(measure, numbers.Real):
        raise ModelError(f"{float(measure):.6g} {PLAIN_NUMBER}")
    if isinstance(measure, str):
        reader = MeasureReader(model, model.results)
        return reader.named(measure) if reader.knows(measure) else reader.query(measure)
    is_query = isinstance(measure, Query) and not isinstance(measure, Expression)
    model.check_goals(query := measure if is_query else model.expression(measure))
    return query


def chosen(model: Model, only: Only = None) -> dict[str, Query]:
    """All the results by name; or those in `only`, as measures or by their numbers from 1."""
    results = results_of(model)
    names, queries = list(results), dict[str, Query]()
    for given in names if only is None else [only] if isinstance(only, str | int) else only:
        name = str(given)
        if name not in results and name.isdecimal():
            if not (len(name) < 10 and 1 <= int(name) <= len(names)):
                raise unknown("result or property", name, results)
            name = names[int(name) - 1]
        try:
            queries |= as_numbers(name, results[name] if name in results else resolve(model, name))
        except ModelError:
            if re.search(r"[-+*/<>(]|==", name):
                raise
            raise unknown("result or property", name, results) from None
    return queries


class MeasureReader:
    """Reads the measures of one model, in which these `results` may be named."""

    def __init__(self, model: Model, results: Mapping[str, Query]) -> None:
        self.model, self._results, self.answers = model, results, Answers()

    def query(self, text: str) -> Query:
        """The query that a text asks. A name means an automaton rather than a result."""
        if text in self.model.automata_by_name:
            return self.model.expression(text)
        if self.knows(text) and not text.isidentifier():
            return self.named(text)
        found = self.answers.query(parse_expression(self.quoted(text), self._name, self._special))
        return self._checked(found)

    def knows(self, name: str) -> bool:
        """Whether a result has this name."""
        return name in self._results or ("(" in name and name in self._others)

    def named(self, name: str) -> Query:
        """The result with this name."""
        return self._results[name] if name in self._results else self._others[name]

    def quoted(self, text: str) -> str:
        """A text with quotes round the names that Python could not read, as in ``loss(db 1)``."""

        def mended(found: re.Match[str]) -> str:
            whole, function, inside = found.group(0, 1, 2)
            if function and self.knows(whole):
                return f"result({whole!r})"
            if function not in MEASURES:
                return whole
            place, _, job_class = (part.strip() for part in inside.rpartition(","))
            if stations.is_place(self.model, inside.strip()) or inside in self.model.actions:
                return f"{function}({inside.strip()!r})"
            is_bare = stations.is_place(self.model, place) and job_class[:1] not in "'\""
            return f"{function}({place!r}, {job_class!r})" if is_bare else whole

        function, _, inside = text.strip().removesuffix(")").partition("(")
        if function in MEASURES and stations.is_place(self.model, inside):  # it may have brackets
            return f"{function}({inside!r})"
        return _QUOTED_OR_CALL.sub(mended, text)

    def call(self, node: ast.expr, convert: Convert) -> Expression | None:
        """For `parse_expression`: a stand-in for the answer, if the node calls a measure."""
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            return None
        name = node.func.id
        if name == "result" and len(node.args) == 1:
            if not self.knows(title := _literal(node.args[0])):
                raise unknown("result", title, self._results)
            return self.answers.stand_in(self.named(title))
        if name not in FUNCTIONS:
            return None
        signature = inspect.signature(FUNCTIONS[name])
        try:
            keywords = {each.arg or "": each.value for each in node.keywords}
            _, *given = signature.bind(self.model, *node.args, **keywords).arguments.items()
        except TypeError:
            wanted = ", ".join(list(signature.parameters)[1:])
            raise ModelError(f"cannot read {ast.unparse(node)}; write {name}({wanted})") from None
        arguments = {
            key: self._argument(signature.parameters[key].annotation, value, convert)
            for key, value in given
        }
        return self.answers.stand_in(FUNCTIONS[name](self.model, **arguments))

    @cached_property
    def _others(self) -> dict[str, Query]:
        """The usual results, and the two ends of each range."""
        ends = (as_numbers(name, query) for name, query in self._results.items())
        return usual_results(self.model) | {n: query for each in ends for n, query in each.items()}

    def _special(self, node: ast.expr, convert: Convert) -> Expression | None:
        found = self.call(node, convert)
        return self.model._naming(node, convert) if found is None else found

    def _argument(self, annotation: str, node: ast.expr, convert: Convert) -> Any:
        if annotation not in ("Query", "Expression"):
            return _literal(node)
        if self.answers.is_mixed(written := convert(node)):
            raise ModelError(
                f"{ast.unparse(node)} mixes the state with a measure; put mean(...) round each "
                "part that reads the state, as in mean(a * a) - mean(a) ** 2"
            )
        query = self._checked(self.answers.query(written))
        if annotation == "Expression" and not isinstance(query, Expression):
            raise ModelError(
                f"{ast.unparse(node)} is a measure, where a value of the state belongs"
            )
        return query

    def _checked(self, query: Query) -> Query:
        return self.model.expression(query) if isinstance(query, Expression) else query

    def _name(self, name: str) -> Expression:
        try:
            return self.model.named(name)
        except ModelError:
            if name not in self._results:
                raise
        query = self._results[name]
        return query if isinstance(query, Expression) else self.answers.stand_in(query)


def _literal(node: ast.expr) -> str:
    """A name, which needs no quotes."""
    if isinstance(node, ast.Constant):
        return str(node.value)
    if not isinstance(node, ast.Name | ast.Attribute):
        raise ModelError(f"{ast.unparse(node):.60} is not a name; put it in quotes")
    return ast.unparse(node)
