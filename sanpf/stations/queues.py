"""Queues of one class, whose level is their number of customers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sanpf.errors import ModelError, TooLarge, warn
from sanpf.model.accounts import TaggedClass, TaggedView
from sanpf.model.checks import check_name
from sanpf.model.expressions import (
    LEVEL,
    PHASE,
    ZERO,
    Expression,
    Lookup,
    Variable,
    apply,
    as_expression,
    maximum,
    minimum,
    owned_by,
)
from sanpf.model.matrices import ROW_TOLERANCE
from sanpf.model.moves import (
    DOWN,
    F_RESET,
    FLUSH,
    G_RESET,
    H_RESET,
    STAY,
    UP,
    Moves,
    batch_removal,
    shift,
)
from sanpf.model.states import NATURALS, StateSpace

from .arguments import amount, positive, server_count, station_title, whole_number
from .coxian import Coxian, as_service, at_load
from .station import (
    ARRIVAL,
    DEPARTURE,
    Duty,
    Fallback,
    Port,
    Station,
    StationAutomaton,
    capacity_test,
)

_MOST_PHASES = 1000
"""Phases of one queue. Each kind of move holds a dense matrix over them."""


class _Design(NamedTuple):
    """The arguments of a `Queue` or a `Buffer`."""

    rate: Any
    servers: Any
    space: StateSpace
    full: str | None
    arrivals: Any
    customers: int
    patience: Any
    breakdowns: Any


class InOrder(Station):
    """First come, first served. Under Coxian service, the phase counts the servers by stage.

    With blocking after service, `held` of the servers keep a customer who has been served.
    """

    def __init__(self, name: str, design: _Design, held: Expression | None = None) -> None:
        rate, servers, space, full, arrivals, customers, patience, breakdowns = design
        place = station_title(check_name(name, "a station"))
        service, count = as_service(rate, name), server_count(servers, name)
        outside = _stream(arrivals, place, "arrivals")
        serving = minimum(LEVEL, count)
        if held is not None:
            serving = maximum(serving - held, 0)
        if len(service.rates) > 1:
            size = whole_number(servers, name, "servers")
            phases, ends, local, restarts, by_stage = _in_stages(service, size, serving, name)
            space = space.with_phases(phases, 1)
        else:
            is_single = isinstance(servers, int) and servers == 1 and held is None
            ends = (service.rates[0] if is_single else service.rates[0] * serving) * DOWN
            local, restarts, by_stage = Moves(), Moves(), [serving]
        serving = service._working(by_stage, serving)
        if breakdowns is not None:
            works = Variable(f"{name}.server", label="up")
            ends, local, restarts = works * ends, works * local, works * restarts
            serving = works * serving
        impatience = ZERO if patience is None else 1 / positive(patience, place, "patience")
        leaves = ZERO if patience is None else impatience * maximum(LEVEL - count, 0)
        outputs = {DEPARTURE: ends}
        if held is None or patience is None or (space.high or math.inf) <= count.value:
            local += _scaled(leaves, DOWN)
        else:  # as an output, so that it can pass the place on
            outputs["giving up"] = leaves * DOWN
        skipping = [(STAY.where(space.high == LEVEL), DEPARTURE)] if full == "skip" else []
        super().__init__(
            name,
            space,
            _scaled(outside, UP) + local,
            outputs=outputs,
            inputs={ARRIVAL: [(UP, None), *skipping]},
            lossy=[ARRIVAL] * (full in ("lose", "wait")),
            initial=whole_number(0 if customers is None else customers, name, "customers") or None,
        )
        self._design, self._restarts = design, restarts
        self._holds_back, self._blocks = full == "wait", full == "block"
        mean = service._mean() if breakdowns is None and held is None else None
        busy, inflow, outflow = (owned_by(each, name) for each in (serving, outside, leaves))
        self._duties = {None: Duty(self.count(), busy, ARRIVAL, DEPARTURE, inflow, outflow, mean)}
        self._servers = owned_by(count, name)
        if space.high is not None and full != "block":
            self._refuses = capacity_test(space.high)
        if breakdowns is not None:
            self.components[f"{name}.server"] = _unreliable(breakdowns, self.count(), place)
        elif mean is not None and not count.reads:
            classes: dict[str | None, TaggedClass] = {None: TaggedClass(service._stages())}
            self._line = TaggedView(name, self.count(), count, ends + local, impatience, classes)
        self._is_bcmp = not (
            space.finite
            or space.phases
            or breakdowns
            or (ends + local + outside * UP).reads - {LEVEL.automaton}
            or outside.reads
            or patience is not None
        )

    def _sources(self, heard: set[Port]) -> Iterator[str]:
        return (name for name in super()._sources(heard) if name == self.name)

    def _fallbacks(self, output: str) -> Iterator[Fallback]:
        if self._restarts.terms:
            yield Fallback(self.name, self._restarts)


class Queue(InOrder):
    """An unbounded queue, with the input ``"arrival"`` and the output ``"departure"``.

    Parameters
    ----------
    rate, servers
        The rate of one server or a `Coxian` service, and how many servers there are.
    arrivals
        The rate of customers from outside.
    customers
        How many it holds at the start.
    patience
        The mean of the exponential time after which a customer with no server gives up.
    breakdowns
        The rates at which the whole station fails, busy or not, and is repaired. Service resumes.
    """

    def __init__(
        self,
        name: str,
        rate: Any,
        servers: Any = 1,
        *,
        arrivals: Any = None,
        customers: int = 0,
        patience: Any = None,
        breakdowns: tuple[Any, Any] | None = None,
    ) -> None:
        design = _Design(rate, servers, NATURALS, None, arrivals, customers, patience, breakdowns)
        super().__init__(name, design)


class Buffer(InOrder):
    """A `Queue` with room for `capacity` customers.

    Parameters
    ----------
    full
        What an arrival that finds no room does: ``"block"`` has its sender serve it again from the
        first stage, ``"lose"`` drops it, and ``"skip"`` sends it on at once as a departure. With
        ``"wait"``, it keeps its sender's server until there is room. An arrival from a source
        cannot be served again or wait, and is lost.
    """

    def __init__(
        self,
        name: str,
        rate: Any,
        capacity: int,
        servers: Any = 1,
        *,
        full: str = "block",
        customers: int = 0,
        patience: Any = None,
        breakdowns: tuple[Any, Any] | None = None,
    ) -> None:
        if full not in ("block", "lose", "skip", "wait"):
            raise ModelError(
                f"station '{name}': full is {full!r}; give 'block', 'lose', 'skip' or 'wait'"
            ).at(station=name)
        space = StateSpace.of(whole_number(capacity, name, "the capacity") + 1)
        design = _Design(rate, servers, space, full, None, customers, patience, breakdowns)
        super().__init__(name, design)


class Retrial(Station):
    """Servers with no waiting room. Each customer who finds none free tries again at `retry`.

    The level counts all its customers, and the phase those in service.
    """

    def __init__(
        self, name: str, rate: Any, retry: Any, servers: int = 1, *, arrivals: Any = None
    ) -> None:
        place = station_title(check_name(name, "a station"))
        rate, retry = amount(rate, place, "the rate of service"), amount(retry, place, "retry")
        size = phase_count(whole_number(servers, name, "servers", 1) + 1, name)
        outside, seize = _stream(arrivals, place, "arrivals"), np.eye(size, k=1)
        join = shift(1, phases=seize + np.diag(np.arange(size) == size - 1))
        super().__init__(
            name,
            NATURALS.with_phases(size, 1),
            _scaled(outside, join) + retry * maximum(LEVEL - PHASE, 0) * shift(0, phases=seize),
            outputs={DEPARTURE: rate * PHASE * shift(-1, phases=seize.T)},
            inputs={ARRIVAL: join},
        )
        busy = owned_by(Coxian([rate])._working([PHASE], PHASE), name)
        duty = Duty(self.count(), busy, outside=owned_by(outside, name))
        self._duties, self._servers = {None: duty}, as_expression(size - 1)


class GQueue(Station):
    """An unbounded queue of one server that also takes signals.

    Its inputs, besides ``"arrival"``, are ``"negative"``, ``"catastrophe"``, ``"batch"``,
    ``"g_reset"``, ``"f_reset"`` and ``"h_reset"``. Its outputs, besides ``"departure"``, are
    ``"deleted"``, when a negative customer from outside or from a station has removed one, and
    ``"reset"``, after an H-reset.

    Parameters
    ----------
    arrivals, signals
        The rates of positive and of negative customers from outside.
    batch
        The chance of each size of batch that the input ``"batch"`` removes.
    """

    def __init__(
        self,
        name: str,
        rate: Any,
        *,
        arrivals: Any = None,
        signals: Any = None,
        batch: Mapping[int, Any] | None = None,
    ) -> None:
        place = station_title(check_name(name, "a station"))
        rate = amount(rate, place, "the rate of service")
        outside, deleting = _stream(arrivals, place, "arrivals"), _stream(signals, place, "signals")
        removes: dict[str, Any] = {"negative": _one, "catastrophe": as_expression, "g_reset": _one}
        removes |= {"f_reset": _none, "h_reset": _none}
        inputs: dict[str, Any] = {
            ARRIVAL: UP,
            "negative": [(DOWN, "deleted")],
            "catastrophe": FLUSH,
            "g_reset": G_RESET,
            "f_reset": F_RESET,
            "h_reset": [(H_RESET, "reset")],
        }
        if batch is not None:
            if not isinstance(batch, Mapping):
                raise ModelError(
                    f"{place}: batch is {batch!r:.60}; give a dict of chances by size"
                ).at(place)
            removes |= {"batch": partial(_batch, dict(batch))}
            inputs["batch"] = batch_removal(batch)
            total = apply("add", 0, *batch.values()).value
            if total < 1 - ROW_TOLERANCE:
                warn(
                    f"station '{name}': the chances of the batch sizes sum to {total:.12g}, and "
                    "the rest blocks the sender; make them sum to 1",
                    station=name,
                )
        super().__init__(
            name,
            NATURALS,
            _scaled(outside, UP),
            outputs=({} if signals is None else {"deleted": deleting * DOWN})
            | {DEPARTURE: rate * DOWN},
            inputs=inputs,
            lossy=("negative", "f_reset", "h_reset"),
        )
        service, occupied = Coxian([rate]), self.count() > 0
        busy = owned_by(service._working([occupied], occupied), name)
        duty = Duty(self.count(), busy, outside=owned_by(outside, name), service=service._mean())
        self._duties, self._removes = {None: duty}, removes
        self._deletes = None if signals is None else "deleted"
        self._is_bcmp = signals is None and not (rate.reads or outside.reads)

    @property
    def sends(self) -> list[str]:
        """The labels of its outputs."""
        return [DEPARTURE, "deleted", "reset"]


def _stream(rate: Any, place: str, what: str) -> Expression:
    return ZERO if rate is None else amount(rate, place, what)


def _scaled(rate: Expression, moves: Moves) -> Moves:
    return Moves() if rate is ZERO else rate * moves


def _none(present: Expression) -> Expression:
    return ZERO


def _one(present: Expression) -> Expression:
    return present > 0


def _batch(sizes: Mapping[int, Any], present: Expression) -> Expression:
    return apply("add", 0, *(chance * minimum(present, size) for size, chance in sizes.items()))


def _unreliable(rates: Any, present: Expression, place: str) -> StationAutomaton:
    if not isinstance(rates, tuple | list) or len(rates) != 2:
        raise ModelError(
            f"{place}: breakdowns is {rates!r:.60}; give (failure rate, repair rate)"
        ).at(place)
    failure, repair = (
        at_load(amount(rate, place, "a rate in breakdowns"), present) for rate in rates
    )
    moves = Moves.of({("up", "down"): failure, ("down", "up"): repair})
    return StationAutomaton(["up", "down"], moves)


def phase_count(count: int, name: str) -> int:
    if count > _MOST_PHASES:
        raise TooLarge(
            f"station '{name}' would have {count:,} phases, and the limit is {_MOST_PHASES:,}; "
            "give it fewer servers or stages"
        ).at(station=name)
    return count


def _in_stages(
    service: Coxian, servers: int, serving: Expression, name: str
) -> tuple[int, Moves, Moves, Moves, list[Expression]]:
    """The number of phases, the moves that end, continue or restart a service, and busy servers.

    A phase lists the stages of the servers that are past the first. The other busy ones are in
    the first, so neither an arrival nor the start of a service changes the phase.
    """
    stages = service._stages()
    size = phase_count(math.comb(servers + len(stages) - 1, servers), name)
    later = range(1, len(stages))
    phases = [
        p for n in range(servers + 1) for p in itertools.combinations_with_replacement(later, n)
    ]
    number = {phase: k for k, phase in enumerate(phases)}
    fresh = maximum(serving - Lookup([len(p) for p in phases], PHASE), 0)
    ends, onward, restarts = Moves(), Moves(), Moves()
    for stage, (end, proceed) in enumerate(stages):
        leave, go_on = np.zeros((2, size, size))
        for phase, k in number.items():
            if held := phase.count(stage) if stage else int(len(phase) < servers):
                rest = list(phase)
                if stage:
                    rest.remove(stage)
                leave[k, number[tuple(rest)]] = held
                if stage + 1 in later:
                    go_on[k, number[tuple(sorted([*rest, stage + 1]))]] = held
        if end.reads or end.parameters or end.value:
            ends += (end if stage else end * fresh) * shift(-1, phases=leave)
            restarts += end * shift(0, phases=leave) if stage else Moves()
        if stage + 1 in later:
            onward += (proceed if stage else proceed * fresh) * shift(0, phases=go_on)
    staged = (Lookup([phase.count(stage) for phase in phases], PHASE) for stage in later)
    return size, ends, onward, restarts, [fresh, *staged]
