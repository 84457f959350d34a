"""Questions that a model file can ask, beyond the long-run mean of an expression."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from sanpf.errors import ModelError

from .expressions import (
    ONE,
    ZERO,
    Apply,
    Expression,
    Parameter,
    Variable,
    apply,
    as_expression,
    is_condition,
)
from .expressions.operators import OPERATORS
from .expressions.parameters import by_name

_ANSWER = "@answer"
"""In arithmetic on answers, a variable of this automaton stands for the answer to a query."""


def _operator(name: str, swapped: bool = False) -> Callable[..., Query]:
    def method(*operands: Any) -> Query:
        answers = Answers()
        written = [answers.operand(each) for each in (operands[::-1] if swapped else operands)]
        return answers.query(apply(name, *written))

    return method


def _not_compared(self: Any, other: Any) -> Any:
    raise ModelError(
        "this measure has no value until the network is solved; compare the number that "
        "evaluate(network) gives"
    )


class _Arithmetic:
    """Python's operators on a query, which give a `Derived` one."""

    __array_ufunc__ = None
    __add__, __radd__ = _operator("add"), _operator("add", swapped=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swapped=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", swapped=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swapped=True)
    __pow__, __rpow__ = _operator("pow"), _operator("pow", swapped=True)
    __neg__, __abs__ = _operator("neg"), _operator("abs")
    __lt__ = __le__ = __gt__ = __ge__ = _not_compared


@dataclass(frozen=True, eq=False)
class Reward:
    """Earnings: `rate` per unit of time, and an amount at each firing of named synchronisations.

    The amounts are read in the state before the firing.
    """

    rate: Expression = ZERO
    firings: Mapping[str, Expression] = field(default_factory=dict)

    @property
    def expressions(self) -> list[Expression]:
        """The rate and the amounts."""
        return [self.rate, *self.firings.values()]


@dataclass(frozen=True, eq=False)
class LongRun(_Arithmetic):
    """The reward per unit of time in the long run."""

    reward: Reward


@dataclass(frozen=True, eq=False)
class Instant(_Arithmetic):
    """The mean of an expression at a time."""

    expression: Expression
    time: float


@dataclass(frozen=True, eq=False)
class Accumulated(_Arithmetic):
    """The mean reward earned up to a time, which may be infinite."""

    reward: Reward
    time: float = math.inf


@dataclass(frozen=True, eq=False)
class RewardUntil(_Arithmetic):
    """The mean reward earned before `goal` first holds; infinite if it may never hold."""

    reward: Reward
    goal: Expression


@dataclass(frozen=True, eq=False)
class Until(_Arithmetic):
    """The chance that `goal` holds at some time from `start` to `end`, and `hold` until then.

    If `negated`, the chance that this fails. It is found directly, since it may be tiny.
    """

    goal: Expression
    hold: Expression = ONE
    start: float = 0.0
    end: float = math.inf
    negated: bool = False


@dataclass(frozen=True, eq=False)
class Possible:
    """1 if the chain's graph lets a probability or a reward be other than 0, and else 0."""

    query: Query


@dataclass(frozen=True, eq=False)
class Derived(_Arithmetic):
    """An expression in which each parameter named in `parts` stands for that query's answer."""

    expression: Expression
    parts: Mapping[str, Query]


@dataclass(frozen=True, eq=False)
class Next:
    """The chance that the first move, a self-loop included, leads to `goal` within the times."""

    goal: Expression
    start: float = 0.0
    end: float = math.inf
    negated: bool = False


@dataclass(frozen=True, eq=False)
class SomePath:
    """1 if the graph has such a path, even one whose chance is 0, and else 0."""

    path: Until | Next


@dataclass(frozen=True, eq=False)
class Filter:
    """One of PRISM's filters, such as ``"max"``, on a formula's values in some `states`.

    ``"mean"`` is the ``"avg"`` over the initial states that a property without a filter gets.
    """

    operator: str
    formula: Expression
    states: Expression


@dataclass(frozen=True, eq=False)
class OverStates:
    """A filter whose formulas have a value in every state, as if the chain started there.

    Attributes
    ----------
    parts
        What each parameter stands for. Their own conditions may hold such parameters too.
    variables
        By name, in the order that sorts the states.
    """

    filter: Filter
    parts: Mapping[str, Operand]
    variables: Mapping[str, Expression]


@dataclass(frozen=True, eq=False)
class Unanswerable:
    """A question that was read but cannot be answered; asking it raises with this reason."""

    reason: str


@dataclass(frozen=True, eq=False)
class Absorption:
    """For each of the `targets`, the chance that it holds when any of them first does."""

    targets: tuple[Expression, ...]


class Named(_Arithmetic):
    """A measure that is defined in terms of others, or of a law. `sanpf.measures` has them.

    Each is a frozen dataclass, so that it follows the parameters. It gives `expanded`, or else
    `computed`.

    Attributes
    ----------
    function
        Its name as a text spells it.
    in_steady_state
        Whether it has a meaning under the stationary law alone.
    """

    function: str
    in_steady_state = False

    @property
    def is_long_run(self) -> bool:
        """Whether one law answers it."""
        return False

    def arguments(self) -> list[Any]:
        """Those of its `function`: names, expressions and queries."""
        return [each for each in vars(self).values() if each is not None]

    def expanded(self, model: Any) -> Query | None:
        """The same measure of a model, as arithmetic on simpler queries."""
        return None

    def needs(self, model: Any) -> Query:
        """A query that an engine must be able to answer, if it is to serve for this one."""
        return self.expanded(model) or ONE

    def computed(self, analysis: Any) -> tuple[float, float]:
        """Its value and absolute error, from the laws and answers of an `Analysis`."""
        raise NotImplementedError

    @property
    def needs_exact(self) -> bool:
        """Whether estimates cannot serve for it."""
        return False


Query: TypeAlias = (
    Expression
    | Named
    | LongRun
    | Instant
    | Accumulated
    | RewardUntil
    | Until
    | Possible
    | Derived
    | Next
    | OverStates
    | Unanswerable
)
Operand: TypeAlias = Query | SomePath | Filter
Elementary: TypeAlias = Query | Absorption
"""What reductions and engines are asked: no arithmetic, and no `Named` measure."""


class Answers:
    """Reads one expression that mixes states with the answers to queries.

    Each largest part of it that holds no answer stands for its mean.
    """

    def __init__(self) -> None:
        self._queries: dict[str, Query] = {}

    def stand_in(self, query: Query) -> Expression:
        """A variable for the answer to a query."""
        name = f"@{len(self._queries)}"
        self._queries[name] = query
        return Variable(_ANSWER, name)

    def operand(self, value: Any) -> Expression:
        """A number, an expression or a query, as it was written."""
        if isinstance(value, Derived):
            parts = {name: self.operand(part) for name, part in value.parts.items()}
            return value.expression.substitute(by_name(parts))
        if isinstance(value, Expression | numbers.Real):
            return as_expression(value)
        if not isinstance(value, Query):
            raise ModelError(
                f"{value!r:.60} cannot be used in arithmetic with a measure; give a number or "
                "an expression, such as a.state or station.count()"
            )
        return self.stand_in(value)

    def query(self, value: Expression) -> Query:
        """The query that an expression with stand-ins asks."""
        if _ANSWER not in value.reads:
            return value
        if isinstance(value, Variable):
            return self._queries[value.field]
        arithmetic = self._on_answers(value)
        asked = {each.field: self._queries[each.field] for each in arithmetic.variables}
        return Derived(
            arithmetic.substitute(
                lambda leaf: Parameter(leaf.field, 0) if isinstance(leaf, Variable) else None
            ),
            asked,
        )

    def is_mixed(self, value: Expression) -> bool:
        """Whether an expression reads both an answer and the state."""
        return _ANSWER in value.reads and len(value.reads) > 1

    def _on_answers(self, value: Expression) -> Expression:
        if _ANSWER not in value.reads:
            varies = value.reads or any(parameter.free for parameter in value.parameters)
            return self.stand_in(value) if varies else value
        if not isinstance(value, Apply):
            return value
        operands = list(value.operands)
        plain = [each for each in operands if _ANSWER not in each.reads]
        if len(plain) > 1 and OPERATORS[value.operator].associative:
            operands = [each for each in operands if _ANSWER in each.reads]
            operands.append(apply(value.operator, *plain))
        return apply(value.operator, *map(self._on_answers, operands))


def throughput(name: str) -> LongRun:
    """For a model's `results`: how often an event, domino or label fires in the long run.

    It may be used in arithmetic, where an expression of the state stands for its mean.
    """
    return LongRun(Reward(firings={name: ONE}))


def time_to(goal: Expression) -> RewardUntil:
    """For `results`, `bounds` and `sensitivities`: the mean time until `goal` first holds.

    It is the measure that `passage_time` answers, and may be used in arithmetic.
    """
    return RewardUntil(Reward(ONE), as_expression(goal))


def chance_of(goal: Expression, hold: Expression = ONE, time: float = math.inf) -> Until:
    """As `time_to`, for the chance that `goal` comes to hold by a time, and `hold` until then."""
    if not float(time) >= 0:
        raise ModelError(f"the time is {time!r}; it must be a number, and not negative")
    return Until(as_expression(goal), as_expression(hold), end=float(time))


def is_long_run(query: Elementary) -> bool:
    """Whether the stationary law alone answers a query."""
    if isinstance(query, Derived):
        return all(map(is_long_run, query.parts.values()))
    return (
        query.is_long_run if isinstance(query, Named) else isinstance(query, Expression | LongRun)
    )


def key_of(query: Elementary) -> Any:
    """Equal only for elementary queries that differ in no more than their `horizon`."""
    if isinstance(query, Possible):
        return Possible, key_of(query.query), horizon(query.query)
    if isinstance(query, Next | OverStates):
        return query
    reward, more = (
        reward_of(query),
        (query.start, query.negated) if isinstance(query, Until) else (),
    )
    digests = (each.digest for each in (*conditions_of(query), *reward.expressions))
    return type(query), *digests, *reward.firings, *more


def title_of(query: Elementary) -> str:
    """A few words for an elementary query."""
    titles = {
        Until: "a chance of a goal",
        RewardUntil: "a mean until a goal",
        Instant: "a mean at a time",
        Accumulated: "a reward over time",
        Absorption: "the first of some goals",
        Possible: "an exact threshold",
        OverStates: "a formula in all states",
    }
    return titles.get(type(query), "a long-run mean")


def conditions_of(query: Elementary) -> list[Expression]:
    """The conditions that stop its paths."""
    match query:
        case Until(goal, hold):
            return [goal, hold]
        case RewardUntil(_, goal):
            return [goal]
        case Absorption(targets):
            return list(targets)
        case Possible(asked):
            return conditions_of(asked)
    return []


def reward_of(query: Elementary) -> Reward:
    """What it adds up along its paths, or reads at their end."""
    match query:
        case Expression():
            return Reward(query)
        case Instant(expression):
            return Reward(expression)
        case LongRun(reward) | Accumulated(reward) | RewardUntil(reward):
            return reward
        case Possible(asked):
            return reward_of(asked)
    return Reward()


def rebuilt(query: Any, conditions: Sequence[Expression], reward: Reward) -> Any:
    """The same kind of query, with other `conditions_of` and another `reward_of`."""
    match query:
        case Expression() | LongRun():
            return LongRun(reward)
        case Instant():
            return replace(query, expression=reward.rate)
        case Accumulated():
            return replace(query, reward=reward)
        case RewardUntil():
            return RewardUntil(reward, *conditions)
        case Until():
            return replace(query, goal=conditions[0], hold=conditions[1])
        case Absorption():
            return Absorption(tuple(conditions))
    return Possible(rebuilt(query.query, conditions, reward))


def decided(query: Elementary) -> Expression:
    """The condition under which a path has no more to add to the answer."""
    match query:
        case Until(goal, hold, start):
            return ~hold if start else ~hold | goal
        case Possible(asked):
            return decided(asked)
    return apply("or", ZERO, *conditions_of(query)) if conditions_of(query) else ZERO


def horizon(query: Elementary) -> float:
    """The last time that it looks at."""
    if isinstance(query, Until):
        return query.end
    return query.time if isinstance(query, Instant | Accumulated) else math.inf


def with_horizon(query: Any, time: float) -> Any:
    """The same query with another `horizon`, if it has one."""
    if isinstance(query, Until):
        return replace(query, end=time)
    return replace(query, time=time) if isinstance(query, Instant | Accumulated) else query


def complement(query: Query) -> Query | None:
    """If a query asks for a probability, the one that asks for 1 minus it."""
    match query:
        case Until() | Next():
            return replace(query, negated=not query.negated)
        case Expression() if is_condition(query):
            return ~query
        case Instant(expression, time) if is_condition(expression):
            return Instant(~expression, time)
        case LongRun(reward) if not reward.firings:
            return complement(reward.rate)
    return None


def with_amounts(query: Query, change: Callable[[Expression], Expression]) -> Query | None:
    """If a query asks for a mean reward, the same with each of its amounts changed."""
    match query:
        case Expression():
            return change(query)
        case Instant(expression, time):
            return Instant(change(expression), time)
        case LongRun(reward) | Accumulated(reward) | RewardUntil(reward):
            firings = {name: change(amount) for name, amount in reward.firings.items()}
            return replace(query, reward=Reward(change(reward.rate), firings))
    return None
