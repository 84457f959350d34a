"""A whole model: automata, synchronisations, a start, and named results."""

from __future__ import annotations

import copy
import dataclasses
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np

from sanpf.errors import Message, ModelError, warn, without_warnings

from .accounts import Ledger
from .automaton import Automaton
from .checks import NoNumber, at, unknown
from .expressions import OWN, Apply, Constant, Expression, Parameter, Variable, as_expression
from .expressions.parameters import by_name, checked_parameter, declared_so_far
from .expressions.text import parse_expression
from .labels import collect_labels
from .matrices import ROW_TOLERANCE
from .moves import Moves, Replacement
from .naming import Naming
from .queries import Derived, LongRun, Named, Query, Reward, RewardUntil, Until
from .slips import check_brackets, idle_parts, is_zero
from .states import StateSpace
from .synchronisations import Domino, Event, Part, Synchronisation

Kind = TypeVar("Kind", bound="Model")
PLAIN_NUMBER = (
    "is a plain number, which does not tell what was measured; give an expression, "
    "throughput(name), time_to(goal), chance_of(goal), or a name such as 'response_time(db)'"
)
LocalStart = Mapping[tuple[int, int], float]
"""The chance of each (level, phase) at time 0."""


class Origin(NamedTuple):
    """A model's file.

    Attributes
    ----------
    reread
        Reads it with other values for some constants.
    symbolic
        Reads it with parameters for its real constants, if the reader had put in their values.
    results
        The results that it gave.
    """

    reread: Callable[[Mapping[str, float]], Model]
    symbolic: Callable[[], Model] | None
    results: Mapping[str, Query]


class Model:
    """A checked, immutable network. `sanpf.Network` adds the engine, and describes the arguments.

    Attributes
    ----------
    start
        `initial` as a `LocalStart` for every automaton, or the condition.
    labels
        A `Label` for each label of the active and passive entries.
    parameters
        The parameters that it uses, by name.
    start_weights, groups
        Factors that weigh the states of a starting condition; and for each group of copies that
        is counted, how many are in each local state. Only a reduction sets them.
    ledger
        The accounts of the stations that it was assembled from, if any.
    declared, origin
        The parameters that its file names, and the means to read that file again.
    """

    declared: tuple[Parameter, ...] = ()
    origin: Origin | None = None
    start_weights: tuple[Expression, ...] = ()
    groups: tuple[Sequence[Expression], ...] = ()
    ledger = Ledger()

    def __init__(
        self,
        automata: Iterable[Automaton],
        synchronisations: Iterable[Synchronisation] = (),
        initial: Mapping[str, Any] | Expression | None = None,
        *,
        results: Mapping[str, Any] | None = None,
        forbidden: Mapping[str, Expression] | None = None,
    ) -> None:
        self.automata: tuple[Automaton, ...] = _listed(automata, Automaton, "automata")
        self.synchronisations: tuple[Synchronisation, ...] = _listed(
            synchronisations, Synchronisation, "synchronisations"
        )
        if not self.automata:
            raise ModelError("a network needs at least one automaton")
        _check_distinct((automaton.name for automaton in self.automata), "automaton")
        self.automata_by_name = {automaton.name: automaton for automaton in self.automata}
        self.events = tuple(s for s in self.synchronisations if isinstance(s, Event))
        self.dominoes = tuple(s for s in self.synchronisations if isinstance(s, Domino))
        self._check_members()
        self.labels = MappingProxyType(collect_labels(self.synchronisations))
        _check_distinct(self.actions, "event, domino or label")
        self.initial = dict(initial) if isinstance(initial, Mapping) else initial
        if not isinstance(forbidden or {}, Mapping):
            raise ModelError(
                f"forbidden is {forbidden!r:.60}; give a dict of conditions by message"
            )
        self.forbidden = MappingProxyType(dict(forbidden or {}))
        self.start = self._read_start(initial)
        self.parameters = MappingProxyType(self._check_expressions())
        self.results: Mapping[str, Query] = {}
        self._adopt_results(results or {})
        if self._is_handwritten:
            actions: list[Any] = [*self.events, *self.dominoes, *self.labels.values()]
            for slip in idle_parts(self.automata, actions, self.automaton):
                warn(slip)

    @classmethod
    def of(cls, model: Model) -> Self:
        """The same model as an instance of this class, without checking it again."""
        same = object.__new__(cls)
        vars(same).update(vars(model))
        return same

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self), self._arguments())

    def __repr__(self) -> str:
        counts = f"{len(self.automata)} automata, {len(self.synchronisations)} synchronisations"
        return f"<Network of {counts}>"

    @property
    def _is_handwritten(self) -> bool:
        """Users make a `Network`. Readers and reductions make a `Model`, idle parts and all."""
        return type(self) is not Model

    @property
    def actions(self) -> list[str]:
        """The names of its events, dominoes and labels: all that has a throughput."""
        return [*(e.name for e in self.events), *(d.name for d in self.dominoes), *self.labels]

    @property
    def finite(self) -> bool:
        """Whether every automaton is finite."""
        return all(automaton.states.finite for automaton in self.automata)

    @cached_property
    def variables(self) -> Mapping[str, Variable]:
        """The variables of automata that were read from a file, by name."""
        return {
            name: Variable(automaton.name, name)
            for automaton in self.automata
            for name in automaton.states.variables
        }

    def automaton(self, name: str | Automaton) -> Automaton:
        """The automaton with this name."""
        name = name.name if isinstance(name, Automaton) else name
        if isinstance(name, NoNumber):
            raise ModelError(f"{name._meant()}, or give the name of one of its automata")
        if not isinstance(name, str) or name not in self.automata_by_name:
            raise unknown("automaton", name, self.automata_by_name)
        return self.automata_by_name[name]

    def space(self, name: str) -> StateSpace:
        """The states of the automaton with this name."""
        return self.automata_by_name[name].states

    def actions_named(self, name: str) -> list[str]:
        """The action with this name; or if there is none, all that are named ``name@...``."""
        actions = self.actions
        found = [name] if name in actions else [a for a in actions if a.startswith(f"{name}@")]
        if not found:
            raise unknown("event, domino or label", name, actions)
        return found

    def parts(self) -> Iterator[Part]:
        """Every automaton's local moves, then its part in each synchronisation."""
        yield from (Part(automaton, automaton.F) for automaton in self.automata)
        for entry in self.synchronisations:
            yield from entry.parts

    def closed_levels(self) -> dict[str, int]:
        """For each infinite automaton of a closed class, the customers of that class."""
        if isinstance(start := self.start, Expression):
            return {}

        def read(variable: Variable) -> Any:
            level, phase = max(start[variable.automaton])
            window = self.automata_by_name[variable.automaton].states.window(abs(level))
            return window.column(variable)[window.index(level, phase)]

        levels: dict[str, int] = {}
        for customers in self.ledger.closed:
            infinite = (
                name for name in customers.reads if not self.automata_by_name[name].states.finite
            )
            levels |= dict.fromkeys(infinite, int(customers.evaluate(read)))
        return levels

    def expression(self, value: Any) -> Expression:
        """Read an expression, an automaton, a name or a string, and check it against the model."""
        if isinstance(value, Automaton):
            value = value.state
        elif isinstance(value, NoNumber):
            raise ModelError(value._meant())
        elif isinstance(value, bool | np.bool_):
            warn(f"the question {_is_a_bool(value)}")
        elif isinstance(value, str):
            is_name = value in self.automata_by_name or value in self.results
            value = (
                self.named(value) if is_name else parse_expression(value, self.named, self._naming)
            )
        expression = as_expression(value)
        self._check_reads(expression, None)
        if not expression.parameters:
            return expression
        # A parameter means this model's value, also after `with_parameters`.
        return expression.substitute(by_name(self.parameters))

    def reward(self, reward: Reward) -> Reward:
        """A reward with this model's values of the parameters, and an action for each amount."""
        amounts: dict[str, Expression] = {}
        for name, amount in reward.firings.items():
            for action in [name] if name in self._actions else self.actions_named(name):
                own = self.expression(amount)
                amounts[action] = amounts[action] + own if action in amounts else own
        return Reward(self.expression(reward.rate), amounts)

    @cached_property
    def _actions(self) -> frozenset[str]:
        return frozenset(self.actions)

    def check_goals(self, query: Query) -> None:
        """Check the conditions that stop a query's paths against the model."""
        for condition in _goals(query):
            self._check_reads(condition, None)

    def with_results(self, results: Mapping[str, Any]) -> Self:
        """The same model with these named results in place of its own."""
        changed = copy.copy(self)
        changed._adopt_results(results)
        return changed

    def started_in(self, initial: Mapping[str, Any]) -> Self:
        """The same model from another start."""
        return _restore(type(self), self._arguments() | {"initial": initial})

    def __copy__(self) -> Self:
        return self.of(self)

    def with_parameters(self, values: Mapping[str, float] | None = None, /, **more: float) -> Self:
        """The same model with other values for some parameters, which are then not free."""
        new = {}
        for name, value in {**(values or {}), **more}.items():
            if name not in self.parameters:
                raise unknown("parameter", name, self.parameters)
            if self.parameters[name].frozen:
                raise ModelError(
                    f"parameter '{name}' was used as a plain number while the model was built, so "
                    f"the model cannot follow it; build it again, or load it with {name} set"
                )
            new[name] = checked_parameter(name, value)
        for name, result in self.results.items() if new else ():
            if isinstance(result, Constant):
                warn(f"result '{name}' does not follow the parameters, as it {PLAIN_NUMBER}")
        changed = self.substitute(self.ledger.without_rounding(by_name(new)))
        for check in changed.ledger.checks:
            check()
        return changed

    def substitute(self, replace: Replacement) -> Self:
        """The model with `Expression.substitute` applied throughout."""
        automata = {old.name: old._substituted(replace) for old in self.automata}

        def rebuild(part: Part) -> Part:
            return Part(automata[part.automaton.name], part.moves.substitute(replace))

        kept = ("initial", "results", "forbidden", "ledger")
        arguments = substituted({name: getattr(self, name) for name in kept}, replace)
        entries = [entry.rebuilt(rebuild, replace) for entry in self.synchronisations]
        return _restore(
            type(self), arguments | {"automata": automata.values(), "synchronisations": entries}
        )

    def _arguments(self) -> dict[str, Any]:
        return {
            "automata": self.automata,
            "synchronisations": self.synchronisations,
            "initial": self.initial,
            "results": dict(self.results),
            "forbidden": dict(self.forbidden),
            "ledger": self.ledger,
        }

    def named(self, name: str) -> Expression:
        """What a name stands for in an expression."""
        result = self.results.get(name)
        if name in self.variables:
            return self.variables[name]
        if name in self.automata_by_name:
            return Variable(name)
        if name in self.parameters:
            return self.parameters[name]
        if isinstance(result, Expression):
            return result
        for declared in (*self.declared, *declared_so_far()):
            if declared.name == name:
                return declared
        known = [*self.automata_by_name, *self.variables, *self.parameters]
        raise unknown("automaton, variable or parameter", name, known)

    @property
    def _naming(self) -> Naming:
        return Naming(self.automata_by_name, self.parameters, self.ledger)

    def _check_members(self) -> None:
        for entry in self.synchronisations:
            for automaton, _ in entry.parts:
                if self.automata_by_name.get(automaton.name) is not automaton:
                    other = automaton.name in self.automata_by_name
                    raise ModelError(
                        f"{_place(entry)} uses automaton '{automaton.name}', which is not in the "
                        f"network{' (another of that name is)' * other}; add it to the automata"
                    ).at(_place(entry), automaton=automaton.name)

    def _check_reads(self, expression: Expression, own: Automaton | None) -> None:
        for node in expression.nodes() if expression.reads else ():
            self._check_node(node, own)

    def _check_node(self, node: Expression, own: Automaton | None) -> None:
        if isinstance(node, Apply) and node.reads:
            check_brackets(node, self.automaton, own)
        elif isinstance(node, Variable):
            if node.automaton == OWN and own is None:
                raise ModelError(f"{node} has a meaning only in moves; name the automaton")
            automaton = own if own and node.automaton == OWN else self.automaton(node.automaton)
            if node.label is not None or not node.field.startswith("@"):
                with at(f"automaton '{automaton.name}'", automaton=automaton.name):
                    automaton.states.window().column(node)

    def expressions(self) -> Iterator[tuple[Any, Expression, Automaton | None]]:
        """Each rate, weight and forbidden condition, its owner, and the automaton that moves."""
        for automaton in self.automata:
            yield from ((automaton, rate, automaton) for rate, _ in automaton.F.terms)
        for entry in self.synchronisations:
            if isinstance(entry, Event):
                yield entry, entry.rate, None
            for own, moves in entry.parts:
                yield from ((entry, rate, own) for rate, _ in moves.terms)
        yield from ((message, test, None) for message, test in self.forbidden.items())

    def _check_expressions(self) -> dict[str, Parameter]:
        parameters: dict[str, Parameter] = {}
        seen: set[int] = set()  # a sum that a thousand rates share is checked once
        for owner, expression, own in self.expressions():
            nodes = list(expression.nodes(seen))
            if expression.reads:
                with at(_place(owner)):
                    for node in nodes:
                        self._check_node(node, own)
                seen.difference_update(id(node) for node in nodes if OWN in node.reads)
            for found in (node for node in nodes if isinstance(node, Parameter)):
                first = parameters.setdefault(found.name, found)
                if (first.value, first.free) != (found.value, found.free):
                    raise ModelError(
                        f"parameter '{found.name}' is declared twice, as {first.value:g} and as "
                        f"{found.value:g}; declare it once"
                    )
                first.frozen |= found.frozen
                first.counts |= found.counts
        return parameters

    def _read_start(self, initial: Any) -> Mapping[str, LocalStart] | Expression:
        if isinstance(initial, Expression):
            with at("initial"):
                self._check_reads(initial, None)
            return initial
        if initial is not None and not isinstance(initial, Mapping):
            raise ModelError(f"initial is {initial!r:.60}; give a dict of states by automaton name")
        start: dict[str, LocalStart] = {name: {(0, 0): 1.0} for name in self.automata_by_name}
        for name, value in (initial or {}).items():
            with at("initial"):
                automaton = self.automaton(name)
            with at(f"initial, automaton '{automaton.name}'", automaton=automaton.name):
                start[automaton.name] = _local_start(automaton, value)
        return start

    def _read_result(self, value: Any, earlier: Mapping[str, Query]) -> Query:
        return self.expression(value)

    def _adopt_results(self, results: Mapping[str, Any]) -> None:
        if not isinstance(results, Mapping):
            raise ModelError(f"results is {results!r:.60}; give a dict of named expressions")
        read: dict[str, Query] = {}
        for name, value in results.items():
            with at(f"result '{name}'"):
                is_query = isinstance(value, Query) and not isinstance(value, Expression)
                if isinstance(value, bool | np.bool_):
                    warn(f"result '{name}' {_is_a_bool(value)}")
                    value = float(value)
                query = read[str(name)] = value if is_query else self._read_result(value, read)
                self.check_goals(query)
            flows = (part for part in _pieces(query) if isinstance(part, LongRun))
            for label in dict.fromkeys(label for flow in flows for label in flow.reward.firings):
                if label in self.ledger.caveats:
                    warn(
                        f"result '{name}': {self.ledger.caveats[label]}",
                        self.ledger.caveats[label],
                        synchronisation=label,
                    )
            on_states = isinstance(query, Expression) and query.reads
            if (
                on_states
                and self._is_handwritten
                and is_zero(cast(Expression, query), self.automaton)
            ):
                warn(f"result '{name}' is 0 in every state: {query}")
        plain = [p for query in read.values() for p in _pieces(query) if isinstance(p, Expression)]
        plain += [goal for query in read.values() for goal in _goals(query)]
        used = {each.name: each for query in plain for each in query.parameters}
        self.results = MappingProxyType(read)
        self.parameters = MappingProxyType(
            {**self.parameters, **{n: p for n, p in used.items() if n not in self.parameters}}
        )


def _pieces(query: Query) -> Iterator[Query]:
    """The query; or if it is arithmetic, the parameters and the queries that it works on."""
    if isinstance(query, Named):
        yield from (
            piece for q in query.arguments() if isinstance(q, Query) for piece in _pieces(q)
        )
        return
    if not isinstance(query, Derived):
        yield query
        return
    yield from (each for each in query.expression.parameters if each.name not in query.parts)
    for part in query.parts.values():
        yield from _pieces(part)


def _goals(query: Query) -> Iterator[Expression]:
    for part in _pieces(query):
        if isinstance(part, Until | RewardUntil):
            yield from (part.goal, getattr(part, "hold", part.goal))


def _restore(cls: type[Kind], arguments: dict[str, Any]) -> Kind:
    with without_warnings():  # they were given when it was first made
        model = cls(**{name: value for name, value in arguments.items() if name != "ledger"})
    model.ledger = arguments.get("ledger", model.ledger)
    return model


def _is_a_bool(value: Any) -> str:
    return (
        f"is Python's {value}, which reads no state; compare an automaton's .state, as in "
        "a.state == 1, or give the whole condition as a string"
    )


def _place(owner: Any) -> str:
    if isinstance(owner, str):
        return owner
    name = getattr(owner, "name", None) or owner.label
    title = f"{type(owner).__name__.lower()} '{name}'"
    if isinstance(owner, Automaton):
        return Message(title, automaton=name)
    return Message(title, synchronisation=name)


def _listed(items: Any, kind: Any, what: str) -> tuple[Any, ...]:
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise ModelError(f"{what} is {items!r:.60}; it must be a list")
    found = tuple(items)
    for item in found:
        if not isinstance(item, kind):
            raise ModelError(f"{item!r:.60} does not belong in the list of {what}")
    return found


def _check_distinct(names: Iterable[str], kind: str) -> None:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            error = ModelError(f"more than one {kind} is named '{name}'; rename one")
            raise (
                error.at(automaton=name) if kind == "automaton" else error.at(synchronisation=name)
            )
        seen.add(name)


def _local_start(automaton: Automaton, value: Any) -> LocalStart:
    space = automaton.states
    if isinstance(value, list | np.ndarray):
        labels = space.window((0, len(value))).labels
        if space.size not in (None, len(value)):
            raise ModelError(f"{len(value)} chances are given for {space.size} states")
        value = dict(zip(labels, value, strict=False))
    chances = value if isinstance(value, Mapping) else {value: 1.0}
    start: dict[tuple[int, int], float] = {}
    for label, chance in chances.items():
        if isinstance(chance, Expression) and not chance.reads:
            chance = float(chance)
        if not isinstance(chance, numbers.Real) or not float(chance) >= 0:
            raise ModelError(f"the chance of state {label!r} is {chance!r}").at(
                states=(str(label),)
            )
        located = space.locate(label)
        if chance:
            start[located] = start.get(located, 0.0) + float(chance)
    total = math.fsum(start.values())
    if abs(total - 1) > ROW_TOLERANCE:
        raise ModelError(f"the chances sum to {total:.12g}; they must sum to 1")
    return {located: chance / total for located, chance in start.items()}


def substituted(value: Any, replace: Replacement) -> Any:
    """`Expression.substitute`, applied throughout a query or any other plain structure."""
    if isinstance(value, Expression | Moves):
        return value.substitute(replace)
    if type(value) is tuple:
        return tuple(substituted(item, replace) for item in value)
    if isinstance(value, Mapping):
        return {key: substituted(item, replace) for key, item in value.items()}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.replace(value, **substituted(vars(value), replace))
    return value
