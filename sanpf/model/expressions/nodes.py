"""Expressions of parameters and states: the one type behind rates, rewards and conditions.

An expression is an immutable graph. Its leaves are `Constant`, `Parameter` and `Variable`; its
inner nodes are `Apply` and `Lookup`. It is evaluated on whole arrays of states at once.
"""

from __future__ import annotations

import hashlib
import numbers
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, reduce
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sanpf.errors import ModelError

from .operators import ATOM, COMPARISONS, OPERATORS

OWN = ""
"""Stands for the automaton whose move is being described."""

_LONG_SUM = 16
"""Operands. Fewer are added up as quickly as their value is looked up."""

Reader = Callable[["Variable"], NDArray[Any]]
Whole = Callable[["Expression"], bool]
"""Picks the nodes that a walk takes as leaves, such as a long sum that many rates share."""
T = TypeVar("T")


def _is_matrix(value: Any) -> bool:
    """A list of rows counts, but `size * [item]` is left to repeat the list."""
    rows = isinstance(value, list) and value and isinstance(value[0], list)
    return bool(rows and len(value) == len(value[0])) or getattr(value, "ndim", 0) == 2


def _binary(name: str, swapped: bool = False) -> Callable[[Expression, Any], Any]:
    def method(self: Expression, other: Any) -> Any:
        if name == "mul" and _is_matrix(other):
            return Expression.read_matrix(other) * self
        if not isinstance(other, Expression | numbers.Real | np.bool_):
            return NotImplemented
        left, right = (other, self) if swapped else (self, other)
        return _as_written(name, as_expression(left), as_expression(right))

    return method


def _as_written(name: str, *operands: Expression) -> Expression:
    """Apply one of Python's operators, and note where its precedence may not be the one meant."""
    result = ~apply("eq", *operands) if name == "ne" else apply(name, *operands)
    if not isinstance(result, Apply) or any(result is operand for operand in operands):
        return result
    if name in ("and", "or", "not"):
        bare = [o for o in operands if isinstance(o, Constant) or not is_condition(o)]
        if len(bare) == 1:
            result.bare = bare[0]
    elif name in COMPARISONS:
        for place, side in enumerate(operands):
            other = operands[1 - place]
            if isinstance(side, Apply) and side.bare is not None and side.bare.reads | other.reads:
                inner = apply(name, *((other, side.bare) if place else (side.bare, other)))
                parts = (inner if part is side.bare else part for part in side.operands)
                result.regrouped = apply(side.operator, *parts)
    return result


class Expression:
    """A number that may depend on parameters and on the states of automata.

    Build one with arithmetic, comparisons, and ``&``, ``|``, ``~`` for and, or, not.

    Attributes
    ----------
    reads
        The names of the automata whose states it depends on.
    """

    __array_ufunc__ = None
    read_matrix: ClassVar[Callable[[Any], Any]]
    """Turns the matrix of ``expression * matrix`` into moves. `Moves` sets it, from above."""
    reads: frozenset[str] = frozenset()
    operands: tuple[Expression, ...] = ()

    __add__, __radd__ = _binary("add"), _binary("add", swapped=True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", swapped=True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", swapped=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", swapped=True)
    __mod__, __rmod__ = _binary("mod"), _binary("mod", swapped=True)
    __pow__, __rpow__ = _binary("pow"), _binary("pow", swapped=True)
    __and__, __rand__ = _binary("and"), _binary("and", swapped=True)
    __or__, __ror__ = _binary("or"), _binary("or", swapped=True)
    __lt__, __le__, __gt__, __ge__ = _binary("lt"), _binary("le"), _binary("gt"), _binary("ge")
    __hash__ = object.__hash__

    def __eq__(self, other: Any) -> Expression:  # type: ignore[override]
        return self._equality("eq", other)

    def __ne__(self, other: Any) -> Expression:  # type: ignore[override]
        return self._equality("ne", other)

    def _equality(self, name: str, other: Any) -> Any:
        if self.reads and isinstance(other, list | set | frozenset | range | tuple):
            raise ModelError(
                f"'{self}' is compared with {other!r:.60}; compare it with each value, and join "
                "those with |, as in (a.state == 1) | (a.state == 2)"
            )
        if not isinstance(other, Expression | numbers.Real | np.bool_ | str):
            return NotImplemented
        return _as_written(name, self, as_expression(other))

    def __floordiv__(self, other: Any) -> Expression:
        return apply("floor", self / other)

    def __rfloordiv__(self, other: Any) -> Expression:
        return apply("floor", other / self)

    def __pos__(self) -> Expression:
        return self

    def __neg__(self) -> Expression:
        return apply("neg", self)

    def __abs__(self) -> Expression:
        return apply("abs", self)

    def __invert__(self) -> Expression:
        return _as_written("not", self)

    def __float__(self) -> float:
        value = self.value
        for parameter in self.parameters:
            parameter.frozen = True
        return value

    def __int__(self) -> int:
        for parameter in self.parameters:
            parameter.counts = True
        return int(float(self))

    def __index__(self) -> int:
        value = float(self)
        if not value.is_integer():
            raise ModelError(f"{self} is {value:g}, where a whole number is needed")
        return int(self)

    def __bool__(self) -> bool:
        if self.reads:
            raise ModelError(
                f"'{self}' depends on the state, so Python's if, and, or, not, min and max cannot "
                "decide it; use &, |, ~, where, minimum and maximum, with brackets round each "
                "comparison, as in (a.state == 1) | (a.state == 2)"
            )
        return float(self) != 0

    def __repr__(self) -> str:
        return self.fold(lambda node, texts: node._write(texts))[0]

    def nodes(
        self, seen: set[int] | None = None, whole: Whole | None = None
    ) -> Iterator[Expression]:
        """Yield each distinct node once, operands first. `seen` holds the ids of those to skip."""
        seen = set() if seen is None else seen
        stack: list[tuple[Expression, bool]] = [(self, False)]
        while stack:
            node, ready = stack.pop()
            if ready:
                yield node
            elif id(node) not in seen:
                seen.add(id(node))
                if not node.operands or (whole and whole(node)):
                    yield node
                else:
                    stack.append((node, True))
                    stack += [(operand, False) for operand in reversed(node.operands)]

    def fold(self, visit: Callable[[Expression, list[T]], T], whole: Whole | None = None) -> T:
        """Combine the graph bottom up with ``visit(node, what its operands gave)``."""
        done: dict[int, T] = {}
        for node in self.nodes(whole=whole):
            operands = () if whole and whole(node) else node.operands
            done[id(node)] = visit(node, [done[id(operand)] for operand in operands])
        return done[id(self)]

    def evaluate(self, read: Reader, shared: dict[bytes, Any] | None = None) -> NDArray[np.float64]:
        """Compute the expression, taking each variable's array of values from `read`.

        Calls with one `read` may keep the values of their long sums in one `shared` dict.
        """

        def compute(node: Expression, values: list[NDArray[np.float64]]) -> NDArray[np.float64]:
            return np.asarray(node._compute(values, read), dtype=np.float64)

        def is_long(node: Expression) -> bool:
            return len(node.operands) >= _LONG_SUM

        def recall(node: Expression, values: list[NDArray[np.float64]]) -> Any:
            if shared is None or not is_long(node):
                return compute(node, values)
            if node.digest not in shared:
                shared[node.digest] = node.fold(compute)
            return shared[node.digest]

        with np.errstate(all="ignore"):
            return self.fold(compute) if shared is None else self.fold(recall, is_long)

    def substitute(
        self, replace: Callable[[Expression], Expression | None], whole: Whole | None = None
    ) -> Expression:
        """Return a copy in which each leaf is ``replace(leaf)``, unless that is None."""

        def visit(node: Expression, operands: list[Expression]) -> Expression:
            if not operands:
                new = replace(node)
                return node if new is None else new
            same = all(new is old for new, old in zip(operands, node.operands, strict=True))
            return node if same else node._rebuild(operands)

        return self.fold(visit, whole)

    def factors(self) -> list[Expression]:
        """Split into expressions whose product it is; a conjunction counts as a product."""
        found: list[Expression] = []
        stack = [self]
        while stack:
            node = stack.pop()
            kind = node.operator if isinstance(node, Apply) and len(found) < 1000 else None
            if kind == "mul":
                stack.extend(reversed(node.operands))
            elif kind == "and":
                stack.extend(as_condition(operand) for operand in reversed(node.operands))
            elif kind == "div" and node.operands[0].reads - node.operands[1].reads:
                stack += [1 / node.operands[1], node.operands[0]]
            else:
                found.append(node)
        return found

    @cached_property
    def value(self) -> float:
        """The value of an expression that reads no state."""

        def refuse(variable: Variable) -> NDArray[Any]:
            raise ModelError(f"'{self}' depends on the state ({variable}), so it is not a number")

        return float(self.evaluate(refuse))

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters in it."""
        return tuple(node for node in self.nodes() if isinstance(node, Parameter))

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """The variables in it."""
        return tuple(node for node in self.nodes() if isinstance(node, Variable))

    @cached_property
    def digest(self) -> bytes:
        """Equal for expressions that are built alike from equal values."""
        for node in self.nodes(whole=lambda node: "digest" in vars(node)):
            if "digest" not in vars(node):
                parts = b"".join(operand.digest for operand in node.operands)
                node.digest = hashlib.blake2b(node._identity() + parts, digest_size=16).digest()
        return self.digest

    def _compute(self, values: list[NDArray[np.float64]], read: Reader) -> Any:
        return self.value

    def _identity(self) -> bytes:
        return repr(self.value).encode()

    def _rebuild(self, operands: list[Expression]) -> Expression:
        return self

    def _write(self, operands: list[tuple[str, int]]) -> tuple[str, int]:
        return f"{self.value:.12g}", ATOM if self.value >= 0 else 5


class Constant(Expression):
    """A plain number."""

    def __init__(self, value: float) -> None:
        self.value = float(value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """`ZERO` and `ONE` are recognised by identity, also in another process."""
        name = "ZERO" if self is ZERO else "ONE" if self is ONE else None
        return name or super().__reduce_ex__(protocol)


class Parameter(Expression):
    """A named number. Users make one with `sanpf.parameter`.

    Attributes
    ----------
    free
        Whether a product-form route may choose the value, starting from `value`.
    frozen
        Whether Python has read it as a plain number, after which a model can no longer follow a
        change of its value.
    counts
        Whether that number was an integer, such as a size.
    """

    def __init__(self, name: str, value: float, free: bool = False) -> None:
        self.name = name
        self.value = float(value)
        self.free = free
        self.frozen = self.counts = False

    def _write(self, operands: list[tuple[str, int]]) -> tuple[str, int]:
        return self.name, ATOM


class Variable(Expression):
    """Something read from the state of one automaton.

    `field` is ``"@value"`` (the state as a number), ``"@level"`` (its position, or level),
    ``"@phase"``, or the name of one of the automaton's variables. With a `label`, the variable
    is 1 where the state (or, for ``"@phase"``, the phase) has that label and 0 elsewhere.
    """

    def __init__(self, automaton: str, field: str = "@value", label: Hashable = None) -> None:
        self.automaton = automaton
        self.field = field
        self.label = label
        self.reads = frozenset([automaton])

    def _equality(self, name: str, other: Any) -> Any:
        if isinstance(other, str | tuple):
            labelled = Variable(self.automaton, self.field, other)
            return labelled if name == "eq" else ~labelled
        return super()._equality(name, other)

    def _compute(self, values: list[NDArray[np.float64]], read: Reader) -> Any:
        return read(self)

    def _identity(self) -> bytes:
        return repr((self.automaton, self.field, self.label)).encode()

    def _write(self, operands: list[tuple[str, int]]) -> tuple[str, int]:
        if not self.field.startswith("@"):
            name = self.field
        elif self.automaton == OWN:
            name = "PHASE" if self.field == "@phase" else "LEVEL"
        else:
            name = f"{self.automaton}.phase" if self.field == "@phase" else self.automaton
        return (name, ATOM) if self.label is None else (f"{name} == {self.label!r}", 4)


class Apply(Expression):
    """An operator of `OPERATORS` on its operands. Make one with `apply`.

    Attributes
    ----------
    bare
        For Python's ``&``, ``|`` or ``~``, its one operand that is no condition.
    regrouped
        For a comparison of such a node, what it would be had the comparison bound tighter, as
        the author of ``(a > 0) & b == 2`` expects.
    """

    bare: Expression | None = None
    regrouped: Expression | None = None

    def __init__(self, operator: str, operands: tuple[Expression, ...]) -> None:
        self.operator = operator
        self.operands = operands
        # Rates that hold one long sum share its set of names too.
        most = max((operand.reads for operand in operands), key=len)
        others = [o.reads for o in operands if o.reads is not most and not o.reads <= most]
        self.reads = most.union(*others) if others else most

    def _compute(self, values: list[NDArray[np.float64]], read: Reader) -> Any:
        operator = OPERATORS[self.operator]
        if operator.associative:
            return reduce(operator.function, values)
        return operator.function(*values)

    def _identity(self) -> bytes:
        return self.operator.encode()

    def _rebuild(self, operands: list[Expression]) -> Expression:
        return apply(self.operator, *operands)

    def _write(self, operands: list[tuple[str, int]]) -> tuple[str, int]:
        operator = OPERATORS[self.operator]
        if operator.symbol is None:
            return f"{self.operator}({', '.join(text for text, _ in operands)})"[:2000], ATOM
        # Python's & and | bind tighter than comparisons, so those need brackets too.
        loosest = 4 if operator.precedence < 4 else operator.precedence
        texts = [text if level > loosest else f"({text})" for text, level in operands]
        if len(texts) == 1:
            return operator.symbol + texts[0], operator.precedence
        return f" {operator.symbol} ".join(texts)[:2000], operator.precedence


class Lookup(Expression):
    """``table[index]``; an index past either end reads that end."""

    def __init__(self, table: ArrayLike, index: Expression) -> None:
        self.table = np.array(table, dtype=np.float64)
        self.operands = (index,)
        self.reads = index.reads

    def _compute(self, values: list[NDArray[np.float64]], read: Reader) -> Any:
        return self.table.take(values[0].astype(np.intp), mode="clip")

    def _identity(self) -> bytes:
        return self.table.tobytes()

    def _rebuild(self, operands: list[Expression]) -> Expression:
        return Lookup(self.table, operands[0])

    def _write(self, operands: list[tuple[str, int]]) -> tuple[str, int]:
        return f"table[{operands[0][0]}]", ATOM


ZERO, ONE = Constant(0), Constant(1)
LEVEL = Variable(OWN, "@level")
PHASE = Variable(OWN, "@phase")


def as_expression(value: Any) -> Expression:
    """Wrap a number; pass an expression through."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, numbers.Real | np.bool_):
        return Constant(float(value))
    raise ModelError(f"{value!r} is neither a number nor an expression")


def is_condition(value: Expression) -> bool:
    """Whether its form shows that it is 0 or 1 everywhere."""
    if isinstance(value, Apply):
        return OPERATORS[value.operator].condition
    if isinstance(value, Variable):
        return value.label is not None
    return isinstance(value, Constant) and value.value in (0, 1)


def as_condition(value: Expression) -> Expression:
    """An expression that is 1 where `value` is non-zero, and 0 elsewhere."""
    return value if is_condition(value) else apply("ne", value, ZERO)


def apply(operator: str, *values: Any) -> Expression:
    """Apply an operator of `OPERATORS`, working out at once what is constant."""
    operands = tuple(as_expression(value) for value in values)
    if OPERATORS[operator].associative:
        if (neutral := {"add": ZERO, "mul": ONE}.get(operator)) is not None:
            kept = (o for o in operands if not isinstance(o, Constant) or o.value != neutral.value)
            operands = tuple(kept) or (neutral,)
        first = operands[0]
        if len(operands) == 1:
            return as_condition(first) if OPERATORS[operator].condition else first
        if isinstance(first, Apply) and first.operator == operator and len(first.operands) < 1000:
            operands = first.operands + operands[1:]
    node = Apply(operator, operands)
    if all(isinstance(operand, Constant) for operand in operands):
        return Constant(node.value)
    return node


def minimum(*values: Any) -> Expression:
    """The smallest of several expressions."""
    return apply("min", *values)


def maximum(*values: Any) -> Expression:
    """The largest of several expressions."""
    return apply("max", *values)


def where(condition: Any, then: Any, otherwise: Any) -> Expression:
    """`then` where the condition holds, and `otherwise` elsewhere."""
    return apply("where", condition, then, otherwise)


def state(automaton: str) -> Variable:
    """The state of the automaton with this name: a number, or compare it with a label."""
    return Variable(automaton)


def owned_by(expression: Expression, automaton: str) -> Expression:
    """The expression with `LEVEL` and `PHASE` read from the named automaton."""
    if OWN not in expression.reads:
        return expression
    return expression.substitute(
        lambda leaf: (
            Variable(automaton, leaf.field, leaf.label)
            if isinstance(leaf, Variable) and leaf.automaton == OWN
            else None
        ),
        whole=lambda node: OWN not in node.reads,
    )
