"""A model and a question about it, as functions of their real parameters.

Rates are cheap to compute and smooth, so their derivatives are central differences. Those are
right to about 1e-10, and a third value shows where a rate has a kink instead.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from functools import cache

from sanpf.errors import ModelError

from .expressions import Apply, Expression, Parameter
from .expressions.operators import COMPARISONS
from .expressions.parameters import by_name
from .model import Model, substituted
from .moves import Replacement
from .queries import Derived, Query

Changes = Mapping[str, float]
"""New values, by parameter."""

INTEGER = "it is an integer size or threshold"
_FROZEN = "Python has read it as a plain number; load the model from a file to vary it"
_BORROWED = (
    "the measure may be made from a result that holds it as a plain number; "
    "write the whole measure in the file"
)
_STEPS = (1e-5, 1e-8)
"""Relative. The first balances rounding against curvature; the second serves close to a pole."""
_MOST_BEND = 1e-4
"""A second difference over the step and the size. Its square is the error of the first."""
_STEPPED = (*COMPARISONS, "min", "max", "floor", "ceil", "trunc", "mod", "fmod")


class NoDerivative(Exception):
    """A parameter is left out. The message completes "left out, since"."""


class Unsuited(Exception):
    """This way cannot give the derivative, but another may."""


def beside(value: float) -> tuple[float, float]:
    """The farthest points that a derivative looks at. From 0, the first is the positive one."""
    return (value * (1 - _STEPS[0]), value * (1 + _STEPS[0])) if value else (_STEPS[0], -_STEPS[0])


def kinked(value: float) -> NoDerivative:
    """The error for a parameter at whose value the measure bends or jumps."""
    either = f"{INTEGER}, or " * value.is_integer()
    return NoDerivative(f"{either}the measure has a kink or a jump at its value")


def slope(at: Callable[[Sequence[float]], tuple[Sequence[float], float]], value: float) -> float:
    """The derivative at `value` of a function.

    For three points, `at` gives its values, and the size of the terms that they are summed from.
    """
    if value == 0:
        raise Unsuited
    for share in _STEPS:
        below, above = value * (1 - share), value * (1 + share)
        (low, middle, high), size = at([below, value, above])
        if not size < float("inf"):
            raise Unsuited
        if abs(low - 2 * middle + high) <= _MOST_BEND * share * size:
            return (high - low) / (above - below)
    raise kinked(value)


def growth(scale: Expression, name: str, value: float) -> float:
    """d log scale / dθ, for a scale that reads no state."""
    if scale.value == 0:
        raise Unsuited
    if isinstance(scale, Parameter):
        return 1 / value

    def at(points: Sequence[float]) -> tuple[list[float], float]:
        return [scale.substitute(setting({name: x})).value for x in points], abs(scale.value)

    return slope(at, value) / scale.value


def setting(changes: Changes) -> Replacement:
    """The replacement that gives parameters these values."""
    return by_name({name: Parameter(name, value) for name, value in changes.items()})


def names_in(*expressions: Expression) -> set[str]:
    """The names of their parameters."""
    return {found.name for expression in expressions for found in expression.parameters}


class Family:
    """The models that differ from a network only in their parameters.

    Attributes
    ----------
    model
        The network itself, with a parameter wherever one can stand.
    values
        Those of the parameters.
    followed
        The parameters that `model` follows. For the others, its file is read again.
    left_out
        Why a parameter has no derivative, where that shows in the model.
    """

    def __init__(self, network: Model) -> None:
        self._network, self._origin = network, (origin := network.origin)
        self._results = origin.results if origin else {}
        self.model = model = origin.symbolic() if origin and origin.symbolic else network
        self._reread = cache(lambda name, value: origin.reread({name: value})) if origin else None
        self.values: dict[str, float] = {}
        self.followed: set[str] = set()
        self.left_out: dict[str, str] = {}
        self._add([*model.parameters.values(), *model.declared])
        self.left_out |= thresholds([expression for _, expression, _ in model.expressions()])

    def _add(self, parameters: Sequence[Parameter]) -> None:
        for each in parameters:
            if self.values.setdefault(each.name, each.value) == each.value:
                self.followed.add(each.name)
        for each in (each for each in parameters if each.frozen):
            self.followed.discard(each.name)
            if each.counts:
                self.left_out[each.name] = INTEGER
            elif self._origin is None:
                self.left_out.setdefault(each.name, _FROZEN)

    def including(self, parameters: Sequence[Parameter]) -> Family:
        """With the parameters of one query, which another may give other values."""
        if not (own := [each for each in parameters if each.name not in self.values]):
            return self
        wider = copy.copy(self)
        wider.values, wider.left_out = dict(self.values), dict(self.left_out)
        wider.followed = set(self.followed)
        wider._add(own)
        return wider

    def model_at(self, changes: Changes) -> Model:
        """The model with other values. A parameter that it does not follow must change alone."""
        if changes.keys() <= self.followed:
            return self.model.substitute(setting(changes)) if changes else self.model
        ((name, value),) = changes.items()
        assert self._reread
        return self._reread(name, value)

    def asking(self, query: Query) -> Callable[[Changes], Query]:
        """A query at any values. The results of the file in it change as the file's do."""
        titles = {id(each): title for title, each in self._results.items()}
        stale, unfollowed = self._stale(query), self.values.keys() - self.followed

        def carried(part: Query, changes: Changes) -> Query:
            if id(part) in titles:
                model = self.model if unfollowed.isdisjoint(changes) else self.model_at(changes)
                return model.results.get(titles[id(part)], part)
            if not isinstance(part, Derived):
                return part
            return Derived(part.expression, {k: carried(p, changes) for k, p in part.parts.items()})

        def asked(changes: Changes) -> Query:
            own, new = carried(query, changes), {**stale, **changes}
            return substituted(own, setting(new)) if new else own

        return asked

    def borrowed(self, query: Query) -> dict[str, str]:
        """The parameters that a query cannot follow, as it holds mere pieces of a file's result."""
        whole = set(map(id, self._results.values()))
        if id(query) in whole:
            return {}
        # `asking` follows a result that is a part, but not the arithmetic of one that is derived.
        held = {False: set(_identities(query, whole)), True: set(_identities(query))}
        lenders = [
            each
            for each in self._results.values()
            if set() < set(_identities(each)) <= held[isinstance(each, Derived)]
        ]
        names = [name for name in self.values if name not in self.left_out]
        return {n: _BORROWED for each in lenders for n in names if self._is_put_in(n, each)}

    def _is_put_in(self, name: str, result: Query) -> bool:
        """Whether the reader has put a parameter's value into a result."""
        asked = self.asking(result)
        if name in self.followed:
            was, symbolic = (
                [getattr(x, "name", None) for x in _leaves(q)] for q in (result, asked({}))
            )
            return name in symbolic and name not in was
        try:
            other = asked({name: beside(self.values[name])[0]})
        except ModelError:
            return True
        return [x.digest for x in _leaves(other)] != [x.digest for x in _leaves(result)]

    def _stale(self, query: Query) -> dict[str, float]:
        """A parameter means the model's value, also after `with_parameters` or if it was free."""
        stale = {}
        for each in (leaf for leaf in _leaves(query) if isinstance(leaf, Parameter)):
            if each.name in self.values and each.value != self.values[each.name]:
                if each.name not in self._network.parameters:
                    raise ModelError(
                        f"parameter '{each.name}' is {each.value:g} in the measure, and "
                        f"{self.values[each.name]:g} in the model; rename one"
                    )
                stale[each.name] = self.values[each.name]
        return stale


def _leaves(query: Query) -> list[Expression]:
    found: list[Expression] = []
    substituted(query, found.append)
    return found


def _identities(query: Query, skipped: Container[int] = ()) -> Iterator[int]:
    """Those of its parts and variables, which arithmetic on it keeps."""
    if id(query) in skipped:
        return
    if isinstance(query, Derived):
        for part in query.parts.values():
            yield from _identities(part, skipped)
    elif isinstance(query, Expression):
        yield from map(id, query.variables)
    else:
        yield id(query)


def thresholds(expressions: Sequence[Expression]) -> dict[str, str]:
    """The parameters of whole value that are held against a bare function of the state."""
    seen, found = set[int](), dict[str, str]()
    for node in (node for expression in expressions for node in expression.nodes(seen)):
        if isinstance(node, Apply) and node.operator in _STEPPED and node.reads:
            numbers = [each for each in node.operands if not each.reads and each.parameters]
            if numbers and not names_in(*(each for each in node.operands if each.reads)):
                held = (p for each in numbers if each.value.is_integer() for p in each.parameters)
                found |= {each.name: INTEGER for each in held if each.value.is_integer()}
    return found
