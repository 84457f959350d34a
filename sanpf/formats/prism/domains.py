"""Warnings for operands that PRISM refuses, where a model may meet them.

Whether automata take some values together is not known before the chain is built. So a condition
counts as met if it holds for some values that each automaton takes.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from sanpf.model.expressions import Expression, Variable

from .automata import NetworkBuilder
from .cases import Columns
from .program import Declared
from .scope import Violations, guarded
from .valuations import starting_span

_MOST_COMBINED = 1_000_000
"""Valuations. A condition is evaluated on so many in a fraction of a second."""


def warn_of_violations(network: NetworkBuilder, others: Iterable[Violations]) -> None:
    """Check the updates and rates where their commands fire, and the `others` everywhere."""
    fired = (
        guarded(branch.violations, joint.enabled(branch))
        for joint in network.joints
        for choice in joint.choices
        for branch in choice
        if branch.violations
    )
    warned = set()
    for violations in (*others, *fired):
        for restriction, condition in violations.items():
            if restriction not in warned and _may_hold(condition, network):
                warned.add(restriction)
                restriction.warn()


def _may_hold(condition: Expression, network: NetworkBuilder) -> bool:
    values = dict(network.values)
    if (decided := _holds_somewhere(condition, values)) is not None:
        return decided
    if any(_holds_somewhere(factor, values) is False for factor in condition.factors()):
        return False
    for variable, (low, high) in _spans(condition, network.program.variables):
        if low > high:
            return False
        if not variable.finite and high - low < _MOST_COMBINED:
            values[variable.automaton] = {variable.value.field: np.arange(low, high + 1)}
    return _holds_somewhere(condition, values) is not False


def _holds_somewhere(condition: Expression, values: Mapping[str, Columns]) -> bool | None:
    """None if it reads too many values to try them all."""
    if not condition.reads <= values.keys():
        return None
    fields: dict[str, dict[str, None]] = defaultdict(dict)
    for variable in condition.variables:
        fields[variable.automaton][variable.field] = None
    tables = [np.array([values[name][field] for field in fields[name]]) for name in fields]
    tables = [np.unique(table, axis=1) if len(tables) > 1 else table for table in tables]
    sizes = [table.shape[1] for table in tables]
    if math.prod(sizes) > max([_MOST_COMBINED, *sizes]):
        return None
    columns, rows = {}, np.arange(math.prod(sizes))
    for name, table in zip(fields, tables, strict=True):
        rows, own = np.divmod(rows, table.shape[1])
        columns[name] = dict(zip(fields[name], table[:, own], strict=True))
    return bool(condition.evaluate(lambda read: columns[read.automaton][read.field]).any())


def _spans(
    condition: Expression, variables: Mapping[str, Declared]
) -> Iterator[tuple[Declared, tuple[float, float]]]:
    """Each variable that it reads, and bounds on the values at which it can hold."""
    # Unbounded variables share one field, and the ranges are looked up by field.
    named = {v.value.digest: Variable(v.automaton, name) for name, v in variables.items()}
    condition = condition.substitute(lambda leaf: named.get(leaf.digest))
    for name in dict.fromkeys(variable.field for variable in condition.variables):
        yield variables[name], starting_span(variables[name], condition, variables)
