"""A model and a question about it, as functions of their real parameters.

Rates are cheap to compute and smooth, so their derivatives are central differences. Those are
right to about 1e-10, and a third value shows where a rate has a kink instead.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache

from .expressions import Apply, Expression, Parameter
from .expressions.operators import COMPARISONS
from .model import Model, substituted
from .moves import Replacement
from .queries import Query

Changes = Mapping[str, float]
"""New values, by parameter."""

INTEGER = "it is an integer size or threshold"
_FROZEN = "Python has read it as a plain number; load the model from a file to vary it"
_STEPS = (1e-5, 1e-8)
"""Relative. The first balances rounding against curvature; the second serves close to a pole."""
_MOST_BEND = 1e-4
"""A second difference over the step and the size. Its square is the error of the first."""
_STEPPED = (*COMPARISONS, "min", "max", "floor", "ceil", "trunc", "mod", "fmod")


class NoDerivative(Exception):
    """A parameter is left out. The message completes "left out, since"."""


class Unsuited(Exception):
    """This way cannot give the derivative, but another may."""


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
    new = {name: Parameter(name, value) for name, value in changes.items()}
    return lambda leaf: new.get(leaf.name) if isinstance(leaf, Parameter) else None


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
        self._origin = origin = network.origin
        self.model = model = origin.symbolic() if origin and origin.symbolic else network
        self._reread = cache(lambda name, value: origin.reread({name: value})) if origin else None
        self.values: dict[str, float] = {}
        self.followed: set[str] = set()
        self.left_out: dict[str, str] = {}
        self._add([*model.declared, *model.parameters.values()])
        self.left_out |= _thresholds([expression for _, expression, _ in model.expressions()])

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

    def leaves_out(
        self, expressions: Sequence[Expression], parts: Collection[str]
    ) -> dict[str, str]:
        """`left_out`, for a query that holds these. Its own parameters join, but not `parts`."""
        own = (each for expression in expressions for each in expression.parameters)
        self._add([each for each in own if each.name not in self.values and each.name not in parts])
        return self.left_out | _thresholds(expressions)

    def model_at(self, changes: Changes) -> Model:
        """The model with other values. A parameter that it does not follow must change alone."""
        if changes.keys() <= self.followed:
            return self.model.substitute(setting(changes)) if changes else self.model
        ((name, value),) = changes.items()
        assert self._reread
        return self._reread(name, value)

    def asking(self, query: Query) -> Callable[[Changes], Query]:
        """A query at any values. One that the file holds changes as the file's does."""
        results = self._origin.results if self._origin else {}
        title = next((name for name, each in results.items() if each is query), None)
        own = query if title is None else self.model.results.get(title, query)

        def asked(changes: Changes) -> Query:
            if title is not None and not changes.keys() <= self.followed:
                return self.model_at(changes).results.get(title, query)
            found: Query = substituted(own, setting(changes)) if changes else own
            return found

        return asked


def _thresholds(expressions: Sequence[Expression]) -> dict[str, str]:
    """The parameters of whole value that are held against a bare function of the state."""
    seen, found = set[int](), dict[str, str]()
    for node in (node for expression in expressions for node in expression.nodes(seen)):
        if isinstance(node, Apply) and node.operator in _STEPPED and node.reads:
            numbers = [each for each in node.operands if not each.reads and each.parameters]
            if numbers and not names_in(*(each for each in node.operands if each.reads)):
                held = (p for each in numbers if each.value.is_integer() for p in each.parameters)
                found |= {each.name: INTEGER for each in held if each.value.is_integer()}
    return found
