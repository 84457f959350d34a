"""Results, to and from their records. A record has the fields of the query's own class."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from sanpf.model import queries as asked
from sanpf.model.expressions import ONE, ZERO, Constant, Expression
from sanpf.model.queries import (
    Derived,
    Filter,
    LongRun,
    Named,
    Next,
    Query,
    Reward,
    SomePath,
    Until,
)

from .items import Item
from .names import Names
from .spelling import Spelling

KINDS: dict[str, Any] = {
    "long-run": LongRun,
    "instant": asked.Instant,
    "accumulated": asked.Accumulated,
    "reward-until": asked.RewardUntil,
    "until": Until,
    "next": Next,
    "possible": asked.Possible,
    "some-path": SomePath,
    "filter": Filter,
    "derived": Derived,
    "over-states": asked.OverStates,
    "unanswerable": asked.Unanswerable,
}
FILTERS = (
    *("min", "max", "sum", "avg", "mean", "range", "count", "first", "state", "forall", "exists"),
    *("argmin", "argmax", "print", "printall"),
)
_NAMES = {kind: name for name, kind in KINDS.items()}
_ALLOWED: dict[str, Any] = {
    "Query": Query,
    "Operand": asked.Operand,
    "Filter": Filter,
    "Until | Next": Until | Next,
}


def member_type(annotation: Any) -> str | None:
    """The type of the values, if the field is a mapping."""
    inner = annotation.removeprefix("Mapping[str, ")
    return inner[:-1] if inner != annotation else None


def is_required(field: dataclasses.Field[Any]) -> bool:
    """Whether a field has no default."""
    return field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING


def read_query(item: Item, names: Names, annotation: Any = "Query") -> Any:
    """A result, or the field of one that has this type."""
    if inner := member_type(annotation):
        return {key: read_query(each, names, inner) for key, each in item.members().items()}
    match annotation:
        case "Expression":
            return names.expression(item)
        case "Reward":
            return _read_fields(item, Reward, names)
        case "bool":
            return item.flag()
        case "str":
            return item.text()
        case "float":
            with item.blamed():
                time = float(names.expression(item))
            if not time >= 0:
                raise item.misfit("a time of 0 or more")
            return time
    if isinstance(item.value, dict):
        query = _read_fields(
            item, KINDS[item["type"].choice("type of query", KINDS)], names, "type"
        )
    else:
        query = names.measure(item)
    if not isinstance(query, _ALLOWED[annotation]):
        raise item.misfit("another kind of query")
    return query


def _read_fields(item: Item, kind: Any, names: Names, *more: str) -> Any:
    fields = dataclasses.fields(kind)
    item.only([*more, *(field.name for field in fields)])
    with within(names, item["parts"].members()):
        given = [field for field in fields if item[field.name] or is_required(field)]
        query = kind(**{f.name: read_query(item[f.name], names, f.type) for f in given})
    if kind is Filter:
        item["operator"].choice("filter", FILTERS)
    if kind in (Until, Next) and query.start > query.end:
        raise item["end"].misfit("an end that is not before the start")
    return query


@contextmanager
def within(owner: Names | Spelling, parts: Mapping[str, Any]) -> Iterator[None]:
    outer, owner.parts = owner.parts, {*owner.parts, *parts}
    try:
        yield
    finally:
        owner.parts = outer


def write_query(value: Any, spell: Spelling) -> Any:
    """A result as text where it has such a form, and else as a record."""
    if isinstance(value, bool | str):
        return value
    if isinstance(value, Mapping):
        return {key: write_query(each, spell) for key, each in value.items()}
    if not dataclasses.is_dataclass(value):
        return spell(value)
    if text := as_arithmetic(value, spell):
        return text
    record: dict[str, Any] = {"type": _NAMES[type(value)]} if type(value) in _NAMES else {}
    with within(spell, getattr(value, "parts", {})):
        return record | {key: write_query(each, spell) for key, each in set_fields(value).items()}


def set_fields(query: Any) -> dict[str, Any]:
    """The fields that do not have their default."""
    found = {}
    for field in dataclasses.fields(query):
        value = getattr(query, field.name)
        is_default = value is field.default or (type(value) is float and value == field.default)
        if is_required(field) or not (is_default or (isinstance(value, dict) and not value)):
            found[field.name] = value
    return found


def as_arithmetic(query: Any, spell: Spelling) -> str | None:
    """The text of a throughput or a named measure, or of arithmetic on those and means."""
    if isinstance(query, LongRun) and query.reward.rate is ZERO and len(query.reward.firings) == 1:
        [(name, amount)] = query.reward.firings.items()
        is_one = isinstance(amount, Constant) and amount.value == ONE.value
        return f"throughput({name!r})" if is_one else None
    if isinstance(query, Named):
        texts = [_argument(each, spell) for each in query.arguments()]
        return f"{query.function}({', '.join(map(str, texts))})" if all(texts) else None
    if not isinstance(query, Derived) or not query.parts or spell.parts:
        return None
    parts = {
        name: spell.mean(part) if isinstance(part, Expression) else as_arithmetic(part, spell)
        for name, part in query.parts.items()
        if isinstance(part, Expression | LongRun | Named)
    }
    return spell.arithmetic(query.expression, parts) if all(map(parts.get, query.parts)) else None


def _argument(value: Any, spell: Spelling) -> str | None:
    if isinstance(value, str | Expression):
        return repr(value) if isinstance(value, str) else spell.text(value)
    is_passage = isinstance(value, asked.RewardUntil)  # only `time_to` gives a named measure one
    return f"time_to({spell.text(value.goal)})" if is_passage else as_arithmetic(value, spell)
