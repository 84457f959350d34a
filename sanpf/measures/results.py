"""The named results of a model: its own, or else the usual ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from sanpf.model.expressions import Variable
from sanpf.model.model import Model
from sanpf.model.queries import OverStates, Query, throughput

_MOST_LISTED_STATES = 12
"""Named states of an automaton. With more, its mean is shown, which keeps the table short."""
_MOST_DEFAULT_THROUGHPUTS = 40
"""Synchronisations. The throughputs of more would fill over a screen."""


def results_of(model: Model) -> Mapping[str, Query]:
    """Its results. Without any, each automaton's mean or named states, and its throughputs."""
    return model.results or usual_results(model)


def usual_results(model: Model) -> dict[str, Query]:
    """The results of a model that names none."""
    results: dict[str, Query] = {}
    for automaton in model.automata:
        name, space = automaton.name, automaton.states
        labels = space.names if space.names and not space.numeric_names else ()
        if space.variables:
            results |= {f"mean({each})": model.variables[each] for each in space.variables}
        elif 0 < len(labels) <= _MOST_LISTED_STATES:
            level = Variable(name, "@level")
            results |= {f"P({name}={label})": level == k for k, label in enumerate(labels)}
        else:
            results[f"mean({name})"] = automaton.state
    actions = [name for name in model.actions if name not in model.ledger.internal]
    if len(actions) <= _MOST_DEFAULT_THROUGHPUTS:
        results |= {f"throughput({name})": throughput(name) for name in actions}
    return results


def as_numbers(name: str, query: Query) -> dict[str, Query]:
    """A result by its name; a range is two."""
    if isinstance(query, OverStates) and query.filter.operator == "range":
        return {f"{name} ({end})": filtered_by(query, end) for end in ("min", "max")}
    return {name: query}


def filtered_by(query: OverStates, operator: str) -> OverStates:
    """The same formula under another filter."""
    return replace(query, filter=replace(query.filter, operator=operator))
