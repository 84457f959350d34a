"""The names in an expression's text that only a model can explain, such as ``count('cpu')``."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import dataclass

from sanpf.errors import ModelError

from .accounts import Ledger
from .automaton import Automaton
from .checks import unknown
from .expressions import Expression, Parameter, Variable, apply
from .expressions.parameters import parameter
from .expressions.text import Convert, literal
from .queries import Unanswerable


@dataclass(frozen=True)
class Naming:
    """The further syntax of one model, for `parse_expression`."""

    automata: Mapping[str, Automaton]
    parameters: Mapping[str, Parameter]
    ledger: Ledger

    def __call__(self, node: ast.expr, convert: Convert) -> Expression | None:
        match node:
            case ast.Attribute(owner, field):
                name, own = ast.unparse(node), self.automata.get(ast.unparse(owner))
                if own and field in own.states.variables:
                    return Variable(own.name, field)
                if name in self.automata and not (own and field == "phase"):
                    return Variable(name)
                if own and field in ("level", "phase"):
                    return Variable(own.name, f"@{field}")
            case ast.Call(ast.Name("parameter"), [given, *default], []) if len(default) < 2:
                if (name := literal(given)) in self.parameters:
                    return self.parameters[name]
                if not default:
                    raise unknown("parameter", name, self.parameters)
                return parameter(name, convert(default[0]).value)
            case ast.Call(ast.Name("count"), [_] | [_, _] as given, []):
                return self._count(*map(literal, given))
        return None

    def _count(self, station: str, job_class: str | None = None) -> Expression:
        if station not in self.ledger.stations:
            raise unknown("station", station, self.ledger.stations)
        classes, counts = self.ledger.stations[station].classes, []
        if job_class is not None and job_class not in classes:
            raise unknown("class", job_class, filter(None, classes))
        for account in classes.values() if job_class is None else [classes[job_class]]:
            if isinstance(account.customers, Unanswerable):
                raise ModelError(account.customers.reason)
            counts.append(account.customers.rate)
        return apply("add", *counts)
