"""The names of a PEPS file, and its expressions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sanpf.formats.common import limits
from sanpf.formats.common.constants import Constants, check_declared
from sanpf.formats.common.definitions import Definitions
from sanpf.formats.common.parsing import Node, parts
from sanpf.formats.common.source import SourceText
from sanpf.model.expressions import ONE, ZERO, Constant, Expression, Variable, apply, where

from .declarations import Copy, DeclaredStates, Integers
from .operators import COMPARISONS, read_chain

STRUCTURE = "@structure"
"""Stands in for an automaton in ``at``, ``sts`` and ``std``, which describe an arc."""
_STRUCTURAL = ("at", "sts", "std")
_TYPICAL_BLOCK = 16
"""States. It stands in for the size of a block, where two readings of a guard are compared."""


class PepsScope:
    """Identifiers, automata, states and results, by name.

    A domain is an array; every other value is an `Expression`.
    """

    def __init__(self, source: SourceText, identifiers: Node, given: Constants) -> None:
        self.source, self._given = source, given
        self.identifiers: Definitions[Any] = Definitions(source, self._define)
        self.automata: dict[str, Copy] = {}
        self.results: dict[str, Expression] = {}
        self._latest: Copy | None = None
        self._states = 0
        for definition in identifiers.children:
            self.identifiers.add(*definition.children)
        check_declared(given, self.identifiers, source.name)

    def declare(self, tree: Node) -> None:
        """Add the automata of an ``aut``."""
        name, index, *_ = tree.children
        members = self.members(name, [index] if index else [], limits.AUTOMATA - len(self.automata))
        shape = DeclaredStates(tree, len(members))
        for state in parts(tree, "state"):
            label, domain, reward = state.children[:3]
            known = len(shape.positions)
            room = min(limits.LOCAL_STATES, (limits.ARCS - self._states) // shape.copies) - known
            block = shape.declare(
                state, self._domains(label, [domain], room)[0] if domain else None
            )
            if reward is not None:
                value, again = self.number(reward), block.positions[block.positions < known]
                for other, given in shape.rewards if len(again) else ():
                    if given != value and np.isin(again, other.positions).any():
                        raise self.source.error(reward, f"'{label}' already has another reward")
                shape.rewards.append((block, value))
        self._states += shape.copies * len(shape.positions)
        if not shape.positions:
            raise self.source.error(name, f"automaton '{name}' has no state; declare one with stt")
        for place, (member, _) in enumerate(members):
            if member in self.automata:
                raise self.source.error(name, f"there is already an automaton '{member}'")
            self.automata[member] = Copy(member, len(self.automata), place, shape)

    def members(
        self, name: Node, indices: list[Node], room: int
    ) -> list[tuple[str, tuple[int, ...]]]:
        """The full names and the indices of all that a replicated declaration makes."""
        domains = self._domains(name, indices, room)
        combinations = itertools.product(*(domain.tolist() for domain in domains))
        return [(full_name(name, labels), labels) for labels in combinations]

    def _domains(self, name: Node, indices: list[Node], room: int) -> list[Integers]:
        domains = [self.domain(index) for index in indices]
        if (count := math.prod(map(len, domains))) > room:
            fault = f"'{name}' has {count:,} copies, but the limit leaves room for {room:,}"
            raise self.source.error(name, fault)
        for index in indices:
            only = self.sole(index)
            if only is not None and only.data == "reference" and not self.is_domain(index):
                self.source.warn(
                    index,
                    f"'{only.children[0]}' is a number and not a domain, so this declares one "
                    f"'{name}'; for several, write [0..{only.children[0]}-1]",
                )
        return domains

    def sole(self, index: Node) -> Node:
        """The one expression between square brackets; None for a list or a span."""
        spans = index.children
        return spans[0].children[0] if len(spans) == len(spans[0].children) == 1 else None

    def is_domain(self, index: Node) -> bool:
        """Whether an index stands for all the members of a domain."""
        return self.sole(index) is None or self._named_domain(self.sole(index)) is not None

    def domain(self, index: Node) -> Integers:
        """The members of a list of spans."""
        pieces: list[Integers] = []
        count = 0
        for span in index.children:
            piece = self._named_domain(span.children[0]) if len(span.children) == 1 else None
            if piece is None:
                low, high = self._whole(span.children[0]), self._whole(span.children[-1])
                if low > high:
                    raise self.source.error(span, f"the span {low}..{high} is empty")
                piece = np.arange(low, min(high, low + limits.LOCAL_STATES) + 1)
            if (count := count + len(piece)) > limits.LOCAL_STATES:
                fault = f"a domain may have at most {limits.LOCAL_STATES:,} members"
                raise self.source.error(span, fault)
            if pieces and piece[0] <= pieces[-1][-1]:
                raise self.source.error(span, "the members of a domain must increase")
            pieces.append(piece)
        return np.concatenate(pieces) if pieces[1:] else pieces[0]

    def function(self, tree: Node) -> Expression:
        """A rate, weight, reachability condition or result."""
        value = self._afresh(tree)
        if STRUCTURE in value.reads:
            raise self.source.error(tree, "at, sts and std may be used only in indices and guards")
        return value

    def structural(self, tree: Node) -> Expression:
        """An index or a guard."""
        value = self._afresh(tree)
        if value.reads - {STRUCTURE}:
            mend = "for a condition on the state, use a weight, as in event(condition)"
            raise self.source.error(tree, f"an index or guard cannot depend on the state; {mend}")
        return value

    def number(self, tree: Node) -> float:
        """The value of an expression that must be constant."""
        value = self._afresh(tree)
        if value.reads or not math.isfinite(value.value):
            raise self.source.error(tree, f"a finite constant is needed here, not {value}")
        return value.value

    def _whole(self, tree: Node) -> int:
        value = self.number(tree)
        if not (value.is_integer() and 0 <= value < 2**53):
            raise self.source.error(tree, f"this is {value:g}, but must be a whole number from 0")
        return int(value)

    def _named_domain(self, tree: Node) -> Integers | None:
        name = tree.children[0] if tree.data == "reference" and len(tree.children) == 1 else ""
        if name in self.identifiers and self.identifiers.trees[name][1].data == "index":
            members: Integers = self.identifiers[name]
            return members
        return None

    def _define(self, name: Node, tree: Node) -> Any:
        if name in self._given and tree.data == "index":
            raise self.source.error(name, f"'{name}' is a domain; --const can set only a number")
        if name in self._given:
            return Constant(self._given[name])
        return self.domain(tree) if tree.data == "index" else self._afresh(tree)

    def _afresh(self, tree: Node) -> Expression:
        """Read an expression in which no ``st`` has come yet."""
        outer, self._latest = self._latest, None
        try:
            return self._read(tree)
        finally:
            self._latest = outer

    def _read(self, tree: Node, compared: Copy | None = None) -> Expression:
        match tree.data, tree.children:
            case "number", [text]:
                return Constant(float(text))
            case "reference", _:
                return self._reference(tree, compared)
            case "chain", items:
                return read_chain(self.source, tree, self._operands(items), self._size_of)
            case "extremum", [name, _, first, _, second, _]:
                return apply(str(name), self._read(first), self._read(second))
            case (("position" | "reward"), [automaton]):
                self._latest = self._automaton(automaton)
                return self._latest.position if tree.data == "position" else self._latest.reward
            case "count", [index, state]:
                return apply("add", ZERO, *(test for _, test in self._tests(index, state)))
        name, index, *state = tree.children
        operator, neutral = ("add", ZERO) if name == "sum_rw" else ("mul", ONE)
        if not state:
            return apply(operator, *(copy.reward for copy in self._range(index)))
        tests = self._tests(index, state[0])
        return apply(operator, neutral, *(where(is_in, c.reward, neutral) for c, is_in in tests))

    def _operands(self, items: list[Node]) -> list[Any]:
        """Read a chain's operands; each knows the automaton whose state it is compared with."""

        def partner(place: int) -> Copy | None:
            for step in (-1, 1):
                if 0 <= place + 2 * step < len(items) and items[place + step] in tuple(COMPARISONS):
                    other = items[place + 2 * step]
                    if getattr(other, "data", None) in ("position", "reward"):
                        return self._automaton(other.children[0])
            return None

        return [
            item if isinstance(item, str) else self._read(item, partner(place))
            for place, item in enumerate(items)
        ]

    def _size_of(self, variable: Variable) -> int:
        copy = self.automata.get(variable.automaton)
        return len(copy.shape.positions) if copy else _TYPICAL_BLOCK

    def _name(self, reference: Node) -> Node:
        name, *indices = reference.children
        if any(self.is_domain(index) for index in indices):
            raise self.source.error(indices[0], f"pick one '{name}' here, as in {name}[0]")
        return name.update(value=full_name(name, [self._whole(self.sole(i)) for i in indices]))

    def _automaton(self, reference: Node) -> Copy:
        if reference.data != "reference":
            raise self.source.error(reference, "expected the name of an automaton")
        name = self._name(reference)
        if name not in self.automata:
            raise self.source.unknown("automaton", name, self.automata)
        return self.automata[name]

    def _reference(self, tree: Node, compared: Copy | None) -> Expression:
        name = self._name(tree)
        if name in self.identifiers:
            if self._named_domain(tree) is not None:
                raise self.source.error(name, f"'{name}' is a domain, where a number is needed")
            if compared and name in compared.shape.positions:
                fault = f"'{name}' is a state of '{compared.name}' and also an identifier"
                self.source.warn(name, f"{fault}; as in PEPS, the identifier is taken")
            value: Expression = self.identifiers[name]
            return value
        if compared and name in compared.shape.positions:
            return self._state(name, compared)
        if name in self.results:
            return self.results[name]
        if self._latest and name in self._latest.shape.positions:
            return self._state(name, self._latest)
        if name in self.automata:
            return Constant(self.automata[name].number)
        if name in _STRUCTURAL:
            return Variable(STRUCTURE, str(name))
        holders = self._holders(name, self.automata.values())
        if holders and not (compared or self._latest):
            if len({copy.shape.positions[name] for copy in holders}) > 1:
                fault = f"'{name}' has different positions in different automata"
                self.source.warn(name, f"{fault}; that in '{holders[0].name}' is taken")
            return Constant(holders[0].shape.positions[name])
        owner = compared or self._latest
        known = [*(owner.shape.positions if owner else ()), *self.identifiers, *self.results]
        kind = f"identifier or state of '{owner.name}' named" if owner else "identifier"
        raise self.source.unknown(kind, name, known)

    def _state(self, name: Node, owner: Copy) -> Expression:
        """A state's position. PEPS would look in the automaton of the latest ``st``."""
        position = owner.shape.positions[name]
        searched = self._latest or self._holders(name, self.automata.values())[0]
        if searched.shape.positions.get(name) != position:
            self.source.warn(
                name,
                f"'{name}' is taken as the state of '{owner.name}', but PEPS would look for it in "
                f"'{searched.name}'; write st {owner.name} first, and the state after it",
            )
        return Constant(position)

    def _holders(self, name: str, automata: Any) -> list[Copy]:
        return [copy for copy in automata if name in copy.shape.positions]

    def _range(self, index: Node) -> list[Copy]:
        everyone = list(self.automata.values())
        if index is None:
            return everyone
        chosen = []
        for span in index.children:
            first, last = span.children[0], span.children[-1]
            if first is last and first.data == "reference" and len(first.children) == 2:
                name, domain = first.children
                for member, _ in self.members(name, [domain], limits.AUTOMATA):
                    if member not in self.automata:
                        raise self.source.unknown(
                            "automaton", name.update(value=member), self.automata
                        )
                    chosen.append(self.automata[member])
                continue
            low, high = self._automaton(first), self._automaton(last)
            if low.number > high.number:
                raise self.source.error(span, f"'{low.name}' is declared after '{high.name}'")
            chosen += everyone[low.number : high.number + 1]
        return chosen

    def _tests(self, index: Node, state: Node) -> list[tuple[Copy, Expression]]:
        """For each automaton of a range that has the state, whether it is there."""
        name, automata = self._name(state), self._range(index)
        holders = self._holders(name, automata)
        if not holders and name in self.identifiers:
            return [(copy, copy.position == self.number(state)) for copy in automata]
        if not holders:
            known = {each: None for copy in automata for each in copy.shape.positions}
            raise self.source.unknown("state", name, known)
        firsts = holders[0], self._holders(name, self.automata.values())[0]
        for position, copy in itertools.product(
            {f.shape.positions[name] for f in firsts}, automata
        ):
            counted = position if position < len(copy.shape.positions) else None
            if copy.shape.positions.get(name) != counted:
                self.source.warn(
                    name,
                    f"automata are counted if their state is named '{name}', but PEPS would count "
                    f"those at position {position}, which differs for '{copy.name}'",
                )
                break
        return [(copy, copy.position == copy.shape.positions[name]) for copy in holders]


def full_name(name: str, labels: Sequence[int]) -> str:
    """Such as ``e[1][2]``."""
    return str(name) + "".join(f"[{label}]" for label in labels)
