"""A model, and the probes that watch it, as the kernel's tables."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sanpf.errors import Message, ModelError
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import ONE, OWN, ZERO, Expression
from sanpf.model.model import Model
from sanpf.model.moves import Moves, Scaled
from sanpf.model.patterns import Arcs, Entries, Matrix, Reset, Shift
from sanpf.model.states import StateSpace, Window
from sanpf.model.synchronisations import Part

from . import kernel
from .circuit import Circuit, codes_of, lookup_of, width_of
from .kernel import RECORDS, Tables
from .start import start_choices


@dataclass(frozen=True)
class Probe:
    """An expression that is watched over time, or counted at each firing of an `action`.

    With `bins`, it is a whole number below that, and the time at each value has its own column.
    """

    expression: Expression = field(compare=False)
    action: str | None = None
    bins: int = 0
    digest: bytes = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "digest", self.expression.digest)

    def __str__(self) -> str:
        return f"the throughput of '{self.action}'" if self.action else f"'{self.expression}'"


def law_sizes(model: Model) -> dict[str, int]:
    """For each automaton with resets, the entries of the law that they draw from.

    An infinite queue's is geometric, so the chances of idle and busy give it.
    """
    spaces = {
        part.automaton.name: part.automaton.states for part in model.parts() if part[1].resets
    }
    for name, space in spaces.items():
        if space.phases and not space.finite:
            raise ModelError(
                f"'{name}' is infinite, with phases and resets. Many laws reset to themselves "
                "there, and a simulation cannot choose; give it a capacity"
            ).at(automaton=name)
    return {name: lookup_of(s.window())[1] if s.finite else 2 for name, s in spaces.items()}


class _Tabulated(NamedTuple):
    """Moves from each state of a window: where their rows lie, and their total weights."""

    window: Window
    at: int
    totals: Any


class Step(NamedTuple):
    """One part of a firing: moves of an automaton, each with the next step, or -1 for none."""

    automaton: Automaton
    kind: int
    ways: Sequence[tuple[Moves, int]]


class Assembly:
    """The `tables` of a model, with the words for what the kernel may find faulty in them.

    Attributes
    ----------
    steps, clocks
        The kernel's parts in the model's terms, and the rate and first step of each clock.
    """

    def __init__(self, model: Model, probes: Sequence[Probe], halt: Expression = ZERO) -> None:
        self.model = model
        self._circuit = circuit = Circuit(model)
        self.numbers = circuit.number
        self._laws, self._shared = law_sizes(model), dict[Any, _Tabulated]()
        self._law_at = dict(zip(self._laws, np.cumsum([0, *self._laws.values()]), strict=False))
        self._blocks = {name: [np.zeros(0, RECORDS[name])] for name in ("rows", "entries")}
        self._sizes = dict.fromkeys(self._blocks, 0)
        self._lists: dict[str, list[Any]] = {n: [] for n in ("clocks", "parts", "terms", "tallies")}
        self.steps, self.clocks = list[Step](), list[tuple[Expression, int]]()
        self._titles: list[str] = []
        self._faults: dict[int, str] = {}
        self._amounts: dict[str | None, list[tuple[int, int]]] = defaultdict(list)
        self.columns, watchers, width = dict[Probe, slice](), [], 0
        for probe in probes:
            node = circuit.node(probe.expression)
            if probe.action:
                self._amounts[probe.action].append((node, width))
            else:
                kind = "histogram" if probe.bins else "watch"
                watchers.append(circuit.sink(kind, node, width, 0, probe.bins))
            self.columns[probe] = slice(width, width := width + (probe.bins or 1))
        self._add_moves()
        for message, condition in model.forbidden.items():
            self._faults[circuit.sink("forbid", circuit.node(condition), 0)] = message
        halting = circuit.node(halt)
        records: Any = {name: np.array(rows, RECORDS[name]) for name, rows in self._lists.items()}
        records |= {
            name: np.concatenate(b, dtype=RECORDS[name]) for name, b in self._blocks.items()
        }
        self.tables = Tables(
            **circuit.arrays(),
            **records,
            choices=start_choices(model),
            watchers=np.array(watchers, np.uint32),
            automata=len(model.automata),
            columns=width,
            halt=halting,
        )

    def fault(self, status: int, place: int, codes: Any) -> ModelError:
        """The error for a status of the kernel, with the codes of the state that it was in."""
        parts = zip(self.model.automata, codes.tolist(), strict=False)
        joint = {automaton.name: _described(automaton, code) for automaton, code in parts}
        states = ", ".join(f"{name}={state}" for name, state in joint.items())
        where = f"in the reachable state {states:.500}"
        if status == kernel.BAD_NODE:
            return ModelError(f"{self._faults[place]}, {where}").at(
                self._faults[place], joint=joint
            )
        if status == kernel.BAD_PART:
            return ModelError(
                f"{self._titles[place]} has a weight that is out of range, {where}"
            ).at(self._titles[place], joint=joint)
        return ModelError(
            f"{self._titles[place]} is in a chain of propagation that has not ended after "
            f"{kernel.MOST_STEPS:,} steps; let some reaction stop it"
        ).at(self._titles[place])

    def _add_moves(self) -> None:
        """Labels come first, so that the number of each one's part is known to all who send it."""
        model = self.model
        number: dict[str | None, int] = {None: -1} | {n: k for k, n in enumerate(model.labels)}
        for name, label in model.labels.items():
            ways = [(each.weights, number[each.emits]) for each in label.reactions]
            kind = kernel.STAYS if label.stays else kernel.BLOCKS
            self._part(_title("label", name), label.receiver, kind, ways, name)
        for name, label in model.labels.items():
            for sender in label.senders:
                self._clock(_title("label", name), sender.parts, then=number[name])
        for event in model.events:
            self._clock(_title("event", event.name), event.parts, event.name, event.rate)
        for domino in model.dominoes:
            title, then = _title("domino", domino.name), -1
            for automaton, moves in reversed(domino.parts[1:]):
                self._part(title, automaton, kernel.STAYS, [(moves, then)])
                then = len(self._titles) - 1
            self._clock(title, domino.parts[:1], domino.name, then=then)
        for automaton in model.automata:
            if automaton.F.terms:
                title = Message(f"automaton '{automaton.name}', F", automaton=automaton.name)
                self._clock(title, [Part(automaton, automaton.F)])

    def _clock(
        self,
        title: str,
        parts: Sequence[Part],
        action: str | None = None,
        rate: Expression = ONE,
        then: int = -1,
    ) -> None:
        circuit, clocks = self._circuit, self._lists["clocks"]
        factors = [circuit.node(rate)]
        for place, (automaton, moves) in enumerate(reversed(parts)):
            counted = None if place else action
            factors.append(self._part(title, automaton, kernel.TIMED, [(moves, then)], counted))
            then = len(self._titles) - 1
        if all(moves.terms for _, moves in parts):
            node = circuit.sink("clock", circuit.apply("mul", factors), len(clocks))
            self._faults[node] = Message(
                f"{title} has a rate that is negative or not finite", title
            )
            clocks.append((node, then))
            self.clocks.append((rate, then))

    def _part(
        self,
        title: str,
        automaton: Automaton,
        kind: int,
        ways: Sequence[tuple[Moves, int]],
        action: str | None = None,
    ) -> int:
        """Add a part whose moves each lead on to another. If it is timed, give its rate's node."""
        circuit, name, rates = self._circuit, automaton.name, []
        terms, tallies = self._lists["terms"], self._lists["tallies"]
        first, first_tally = len(terms), len(tallies)
        for moves, then in ways:
            for scale, (window, at, totals) in self._terms(automaton, moves):
                if kind == kernel.TIMED:
                    program = node = circuit.node(scale, name)
                    total = circuit.local(automaton, window, totals)
                    rates.append(circuit.apply("mul", [node, total]))
                else:
                    program, node = circuit.program(scale, name)
                terms.append((program, node, then, *lookup_of(window), at))
        tallies += self._amounts[action]
        runs = first, len(terms), first_tally, len(tallies)
        law = self._law_at.get(name, 0), self._laws.get(name, 0)
        self._lists["parts"].append((circuit.number[name], kind, *runs, *law))
        self._titles.append(title)
        self.steps.append(Step(automaton, kind, ways))
        return circuit.apply("add", rates)

    def _terms(self, automaton: Automaton, moves: Moves) -> list[tuple[Expression, _Tabulated]]:
        """Matrices and arcs whose rates are local become one term. Patterns share their rows."""
        space, terms, listed = automaton.states, [], []
        for scale, pattern in moves.terms:
            if isinstance(pattern, Matrix | Arcs) and scale.reads <= {OWN, automaton.name}:
                listed.append(Scaled(scale, pattern))
                continue
            if (pattern, space) not in self._shared:
                self._shared[pattern, space] = self._rows(space, [Scaled(ONE, pattern)])
            terms.append((scale, self._shared[pattern, space]))
        return [*terms, (ONE, self._rows(space, listed))] if listed else terms

    def _rows(self, space: StateSpace, terms: list[Scaled]) -> _Tabulated:
        """One level past all that the patterns name, each level is like the one before."""
        window = space.window(0 if space.finite else 1 + max(p.reach(space) for _, p in terms))
        pattern, codes = terms[0].pattern, codes_of(window)
        if isinstance(pattern, Reset):
            kind = kernel.FROM_LAW if space.finite else kernel.GEOMETRIC
            none = np.zeros(1, np.int64)
            found = Entries(none, none, none + pattern.busy, np.ones(1))
        else:
            kind = kernel.RELATIVE if isinstance(pattern, Shift) else kernel.ABSOLUTE
            found = Moves(tuple(terms)).entries(window)
        (low, count, _), order = lookup_of(window), np.argsort(found.source, kind="stable")
        source, weight = codes[found.source[order]], found.weight[order]
        entries, rows = np.zeros(len(order), RECORDS["entries"]), np.zeros(count, RECORDS["rows"])
        entries["kind"], entries["weight"] = kind, weight
        entries["step"] = (found.level * window.width + found.phase)[order]
        entries["step"] -= source * (kind == kernel.RELATIVE)
        bounds = self._sizes["entries"] + np.searchsorted(source, low + np.arange(count + 1))
        rows["first"], rows["last"] = bounds[:-1], bounds[1:]
        rows["total"] = np.bincount(source - low, np.where(weight > 0, weight, np.nan), count)
        added = _Tabulated(window, self._sizes["rows"], rows["total"][codes - low])
        for name, block in (("rows", rows), ("entries", entries)):
            self._blocks[name].append(block)
            self._sizes[name] += len(block)
        return added


def _title(kind: str, name: str) -> Message:
    return Message(f"{kind} '{name}'", synchronisation=name)


def _described(automaton: Automaton, code: int) -> str:
    level, phase = divmod(code, width_of(automaton.states))
    window = automaton.states.window((level, level))
    return window.describe(window.index(level, phase))
