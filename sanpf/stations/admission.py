"""Whether an input takes what is sent to it.

A move that is blocked anywhere along its chain of inputs does not happen. So what a sender does
instead, and what is lost, are rates times the chance of being blocked, read before the move.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

from sanpf.errors import ModelError
from sanpf.model.checks import row_sums
from sanpf.model.expressions import ZERO, Apply, Expression, apply
from sanpf.model.matrices import ROW_TOLERANCE
from sanpf.model.moves import UP, Moves
from sanpf.model.states import NATURALS, StateSpace
from sanpf.model.weights import total_weight

from .circuits import reached
from .station import Connection, Port, Station


class MetTwice(ModelError):
    """A chain of moves comes back to a station, whose state it may have changed by then."""

    def __init__(self, station: Station) -> None:
        super().__init__(f"a chain of moves may meet station '{station.name}' twice")
        self.at(station=station.name)


class Admission:
    """The connections `into` and `out` of each port, and the chances that they are blocked."""

    def __init__(self, connections: Iterable[Connection]) -> None:
        self.into: dict[Port, list[Connection]] = defaultdict(list)
        self.out: dict[Port, list[Connection]] = defaultdict(list)
        for connection in connections:
            self.into[connection.target].append(connection)
            self.out[connection.source].append(connection)
        self.heard = set(self.into)
        self.emitted = {output for port in self.heard for output in _emitted_by(port)}
        self._sets_off = {
            port: [c.target for output in _emitted_by(port) for c in self.out[output]]
            for port in self.heard
        }
        self._blocking = {port for port in self.heard if _lacks_moves(port)}

    def onward(self, inputs: Sequence[Port]) -> set[Port]:
        """The inputs that these may set off at once, however indirectly."""
        first = {port for each in inputs for port in self._sets_off.get(each, ())}
        return reached(first, self._sets_off)

    def may_block(self, *inputs: Port) -> bool:
        """Whether one of these inputs may block, or one that it sets off."""
        blocking = self._blocking
        return bool(blocking) and not blocking.isdisjoint({*inputs, *self.onward(inputs)})

    def blocks_further(self, port: Port) -> bool:
        """Whether an input that this one sets off may block."""
        return self.may_block(*self._sets_off.get(port, ()))

    def is_blocked(self, output: Port) -> bool:
        """Whether an output may be blocked."""
        return self.may_block(*(c.target for c in self.out[output]))

    def of_sender(self, output: Port, target: Port) -> Expression:
        """The chance that a timed output is blocked on its way to an input."""
        station = output.station
        chance = self._blocked(target, station, lost=not station._duties)
        detours = station._detours(output.label, target.name) if chance is not ZERO else ()
        moved = {name for detour in detours for name, _ in detour.steps}
        if self.blocks_further(target) and chance.reads & moved:
            raise MetTwice(station)
        return chance

    def _blocked(self, port: Port, *passed: Station | None, lost: bool = False) -> Expression:
        """The chance that an input blocks a move, which its sender and then others have `passed`.

        If `lost`, only full buffers count, as they do for an arrival from a source.
        """

        def counts(other: Port) -> bool:
            if other not in self._blocking or (lost and not other.station._blocks):
                return False
            # A customer who comes straight back has just made room for itself.
            is_plain = all(duty.busy is not None for duty in other.station._duties.values())
            return not (other.station is passed[0] and is_plain and takes_customers(other))

        station = port.station
        if not (self._blocking and any(map(counts, {port, *self.onward([port])}))):
            return ZERO
        if station in passed:
            if station is passed[0] and station._refuses and takes_customers(port):
                return ZERO  # it has room, so the customer does not skip it
            raise MetTwice(station)
        rules, terms = station.inputs[port.label], []
        if counts(port):
            terms.append(1 - _weight_of(station, [rule[:2] for rule in rules]))
        for name, weights, emits in rules:
            for _, target, chance in self.out[station[emits]] if emits else ():
                further = self._blocked(target, *passed, station, lost=lost)
                if further is not ZERO:
                    terms.append(_weight_of(station, [(name, weights)]) * chance * further)
        return apply("add", *terms) if terms else ZERO

    def lost(self, port: Port) -> Expression:
        """The rate of arrivals from sources that get to an input, and that a full buffer blocks."""
        if not (self.may_block(port) and port in self._after_sources):
            return ZERO
        chance = self._blocked(port, None, lost=True)
        if chance is ZERO:
            return ZERO
        offered = [rate for sender, rate, _ in self._offered(port) if not sender._duties]
        return apply("add", *offered) * chance if offered else ZERO

    def completed(self, port: Port) -> Iterator[tuple[Station, Expression]]:
        """Each station whose timed moves get to an input, and the rate of those not blocked."""
        for sender, rate, relays in self._offered(port, is_whole=True):
            if self.blocks_further(port) and sender is port.station:
                if not takes_customers(port):
                    raise MetTwice(sender)
            elif (chance := self._blocked(port, sender, *relays)) is not ZERO:
                rate *= complement(chance)
            yield sender, rate

    def _offered(
        self, port: Port, *later: Port, is_whole: bool = False
    ) -> Iterator[tuple[Station, Expression, tuple[Station, ...]]]:
        """Each way to an input: its timed sender, its rate, and the stations that pass it on.

        Unless it `is_whole`, the ways through a deletion are left out.
        """
        for source, _, chance in self.into[port]:
            station = source.station
            if source.label in station.outputs:
                yield station, rate_of(source) * chance, ()
            for label, rules in station.inputs.items() if source in self.emitted else ():
                moves, entry = [r[:2] for r in rules if r.emits == source.label], station[label]
                if not moves or (label in station._removes and not is_whole):
                    continue
                if entry in (port, *later) or (is_whole and not is_bypass(source)):
                    raise MetTwice((later[-1] if later else port).station)
                for sender, rate, relays in self._offered(entry, port, *later, is_whole=is_whole):
                    if sender is not station:  # which has just made room
                        yield sender, rate * _weight_of(station, moves) * chance, (*relays, station)

    @cached_property
    def _after_sources(self) -> set[Port]:
        """The inputs that a source may reach at once."""
        fed = (
            port
            for port in self.heard
            if any(not c.source.station._duties for c in self.into[port])
        )
        return reached(fed, self._sets_off)


def complement(chance: Expression) -> Expression:
    """1 less a chance of being blocked, without the rounding of ``1 - (1 - p)``."""
    is_difference = isinstance(chance, Apply) and chance.operator == "sub"
    return chance.operands[1] if is_difference else 1 - chance


def is_bypass(output: Port) -> bool:
    """Whether customers who find its station full leave by this output at once."""
    station, label = output
    rules = (rule for rules in station.inputs.values() for rule in rules)
    return station._refuses is not None and any(rule.emits == label for rule in rules)


def rate_of(port: Port) -> Expression:
    """The rate of an output's timed moves."""
    return _weight_of(port.station, port.station.outputs.get(port.label, ()))


def takes_customers(port: Port) -> bool:
    """Whether an input is for customers, and not for signals."""
    duties = port.station._duties
    return port.label in duties or (None in duties and duties[None].input == port.label)


def _emitted_by(port: Port) -> list[Port]:
    return [port.station[rule.emits] for rule in port.station.inputs[port.label] if rule.emits]


def _lacks_moves(port: Port) -> bool:
    station, label = port
    rules = station.inputs[label]
    if label in station.lossy or not rules:
        return False
    space = StateSpace.of(station.components[rules[0].automaton].states)
    weights = sum((rule.weights for rule in rules[1:]), rules[0].weights)
    if weights is UP and space is NATURALS:
        return False
    if any(weight.parameters for weight, _ in weights.terms):
        return True
    return bool(row_sums(weights, space)[1].min() < 1 - ROW_TOLERANCE)


def _weight_of(station: Station, parts: Sequence[tuple[str, Moves]]) -> Expression:
    terms = [
        total_weight(moves, name, StateSpace.of(station.components[name].states))
        for name, moves in parts
    ]
    return apply("add", *terms) if terms else ZERO
