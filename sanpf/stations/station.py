"""A station: automata with inputs and outputs that only it knows."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from sanpf.errors import ModelError, warn
from sanpf.model.accounts import TaggedView
from sanpf.model.checks import NoNumber, at, check_name, unknown
from sanpf.model.expressions import ONE, ZERO, Expression, Variable, apply
from sanpf.model.moves import Moves, Scaled
from sanpf.model.states import StateSpace

from .arguments import checked_call
from .circulation import steps
from .recording import recorded

ARRIVAL, DEPARTURE = "arrival", "departure"


class StationAutomaton(NamedTuple):
    """One automaton of a station."""

    states: Any
    local: Moves
    initial: Any = None


class InputRule(NamedTuple):
    """What an automaton does on an input, and the output that this sets off."""

    automaton: str
    weights: Moves
    emits: str | None = None


class Port(NamedTuple):
    """An input or output of a station."""

    station: Station
    label: str

    @property
    def name(self) -> str:
        """The label in the network, for an input."""
        return f"{self.station.name}.{self.label}"


class Connection(NamedTuple):
    """An output that goes to an input with some chance."""

    source: Port
    target: Port
    probability: Expression


class Detour(NamedTuple):
    """Where `guard` holds, these automata move in turn before a customer leaves, if it does."""

    guard: Expression
    steps: tuple[tuple[str, Moves], ...] = ()
    leaves: bool = True


class Fallback(NamedTuple):
    """What an automaton does in place of an output that is blocked, and the moves that follow."""

    automaton: str
    rates: Moves
    steps: tuple[tuple[str, Moves], ...] = ()


class Duty(NamedTuple):
    """What a station's states mean for one class.

    The customers who are `present` keep `busy` servers serving. They arrive from
    `outside` and `leaves` unserved at these rates. `service` is the mean service, if it is fixed.
    `waiting` is given where it is known better than as the difference of the first two.
    """

    present: Expression
    busy: Expression | None
    input: str = ARRIVAL
    output: str = DEPARTURE
    outside: Expression = ZERO
    leaves: Expression = ZERO
    service: Expression | None = None
    waiting: Expression | None = None


def _changes_state(term: Scaled, space: StateSpace) -> bool:
    window = space.window(term.pattern.reach(space) + 2)
    source, level, phase, _ = term.pattern.entries(window, np.ones(window.size))
    return bool(np.any((level != window.level[source]) | (phase != window.phase[source])))


def capacity_test(capacity: int) -> Callable[[Expression], Expression]:
    """Whether so many customers fill a station."""
    return partial(apply, "le", capacity)


class Station(NoNumber):
    """Any automaton, with labels that only it knows. ``station["label"]`` is a port.

    Parameters
    ----------
    states, local, initial
        As for an `Automaton`, and its state at the start.
    outputs
        By label, the rates of timed moves.
    inputs
        By label, the weights of the reaction; or a list of ``(weights, output or None)``, for
        reactions that set off an output at once.
    lossy
        The inputs on which missing weight is a silent self-loop. The others block their sender.
    """

    _servers: Expression | None = ONE
    """None at a delay station."""
    _refuses: Callable[[Expression], Expression] | None = None
    """Whether an arrival that finds so many customers is lost."""
    _holds_back = False
    """Whether an arrival from another station waits there, instead of being lost."""
    _is_held = False
    """Whether its served customers may wait for room, and so leave by another station's move."""
    _blocks = False
    """Whether an arrival from another station is served there again, instead of being lost."""
    _deletes: str | None = None
    """The timed output by which customers leave unserved."""
    _removes: Mapping[str, Callable[[Expression], Expression]] = MappingProxyType({})
    """By signal, how many it removes of so many customers."""
    _line: TaggedView | None = None
    _is_bcmp = False
    _stands_in = False
    """Whether its counters stand in for an order of customers."""
    _mixes = False
    """Whether any customer in it may be the next to leave."""

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            cls.__init__ = recorded(checked_call(cls.__init__))  # type: ignore[method-assign]

    @checked_call
    def __init__(
        self,
        name: str,
        states: Any,
        local: Any = None,
        *,
        outputs: Mapping[str, Any] | None = None,
        inputs: Mapping[str, Any] | None = None,
        lossy: Iterable[str] = (),
        initial: Any = None,
    ) -> None:
        self._begin(name)
        with at(f"station '{name}'", station=name):
            for what, given in (("outputs", outputs), ("inputs", inputs)):
                if not isinstance(given, Mapping | None):
                    raise ModelError(f"{what} is {given!r:.60}; give a dict of moves by label")
            if not isinstance(lossy, Iterable):
                raise ModelError(f"lossy is {lossy!r:.60}; give a list of inputs")
            self.components[name] = StationAutomaton(states, Moves.of(local), initial)
            for label, rates in (outputs or {}).items():
                self.outputs[label] = [(name, Moves.of(rates))]
            for label, entry in (inputs or {}).items():
                listed = isinstance(entry, list) and all(isinstance(e, tuple) for e in entry)
                pairs = entry if listed else [(entry, None)]
                if any(len(pair) != 2 for pair in pairs):
                    raise ModelError(f"input '{label}': give a list of (weights, output or None)")
                self.inputs[label] = [InputRule(name, Moves.of(w), emits) for w, emits in pairs]
            self.lossy = frozenset([lossy] if isinstance(lossy, str) else lossy)
            for label in self.lossy - self.inputs.keys():
                warn(
                    f"station '{name}', lossy: {unknown('input', label, self.inputs)}", station=name
                )

    def _begin(self, name: str) -> None:
        self.name = check_name(name, "a station")
        self.components: dict[str, StationAutomaton] = {}
        self.outputs: dict[str, list[tuple[str, Moves]]] = {}
        self.inputs: dict[str, list[InputRule]] = {}
        self.inner: list[Connection] = []
        self.lossy = frozenset()

    @property
    def sends(self) -> list[str]:
        """The labels of its outputs, timed or set off by an input."""
        emitted = (r.emits for reactions in self.inputs.values() for r in reactions if r.emits)
        return list(dict.fromkeys([*self.outputs, *emitted]))

    @checked_call
    def count(self) -> Expression:
        """The number of customers in it, as an expression."""
        return Variable(self.name)

    @cached_property
    def _duties(self) -> Mapping[str | None, Duty]:
        """By class. A station that takes no customers, such as a source, has none."""
        return {None: Duty(self.count(), None)} if self.inputs else {}

    def _sources(self, heard: set[Port]) -> Iterator[str]:
        """Its automata that may make customers, and so need none to arrive."""
        for name, component in self.components.items():
            if any(step > 0 for step in steps(component.local)):
                yield name
        for name, rates in itertools.chain(*self.outputs.values()):
            if any(step >= 0 for step in steps(rates)):
                yield name
        for label, rules in self.inputs.items():
            for name, weights, emits in rules if self[label] in heard else ():
                if any(step + bool(emits) > 1 for step in steps(weights)):
                    yield name

    def _detours(self, output: str, target: str | None) -> Sequence[Detour]:
        """The ways from a timed output to a label, or out of the network; none if it is direct."""
        return ()

    def _fallbacks(self, output: str) -> Iterator[Fallback]:
        """What it does when a timed output is blocked. A source goes on without the customer."""
        for name, rates in () if self._duties else self.outputs[output]:
            space = StateSpace.of(self.components[name].states)
            if terms := tuple(term for term in rates.terms if _changes_state(term, space)):
                yield Fallback(name, Moves(terms))

    def _fed_by(self, connections: Sequence[Connection]) -> Station:
        """Itself, or a copy whose moves depend on these connections into it."""
        return self

    def _meant(self) -> str:
        return f"'{self.name}' is a station, so write {self.name}.count() for its customers"

    __truediv__ = __rtruediv__ = __pow__ = NoNumber._refuse

    def __getitem__(self, label: str) -> Port:
        return Port(self, label)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"
