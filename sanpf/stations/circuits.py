"""Whether a class is open or closed, at the present values of the parameters."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

from sanpf.model.accounts import Deferred, is_nil
from sanpf.model.expressions import ZERO, Expression
from sanpf.model.queries import Unanswerable

from .station import Connection, Port, Station

Node = TypeVar("Node")

Stop = tuple[str, bool, bool]
"""One class at one station: its name, and whether it is a delay and starts with customers."""
Flow = tuple[int, int, Expression]
"""From one stop to another by their numbers, or from or to one of the places below."""

_OUTSIDE = -1
"""Where open customers come from and go to."""
_OTHER_CLASS = -2
"""The stops of the classes that are not asked about."""


def reached(first: Iterable[Node], after: Mapping[Node, Sequence[Node]]) -> set[Node]:
    """These nodes, and all that follow them."""
    found = set(first)
    stack = list(found)
    while stack:
        new = set(after.get(stack.pop(), ())) - found
        found |= new
        stack += new
    return found


def circuit_of(
    stations: Sequence[Station],
    connections: Sequence[Connection],
    job_class: str | None,
    occupied: set[str],
    left: Callable[[Port], Expression | None],
    rate: Callable[[Port], Expression],
) -> Deferred:
    """Where the cycles of a class are counted, or None while it is open."""
    members = [(s, d) for s in stations for c, d in s._duties.items() if job_class in (None, c)]
    outputs = {station[duty.output]: k for k, (station, duty) in enumerate(members)}
    inputs = {station[duty.input]: k for k, (station, duty) in enumerate(members)}
    flows = [(_OUTSIDE, k, duty.outside) for k, (_, duty) in enumerate(members)]
    flows += [(k, _OUTSIDE, ZERO if (x := left(p)) is None else x) for p, k in outputs.items()]

    def other(port: Port) -> int:
        return _OTHER_CLASS if job_class and port.station._duties else _OUTSIDE

    for source, target, chance in connections:
        if source in outputs:
            flows.append((outputs[source], inputs.get(target, other(target)), chance))
        elif target in inputs and not source.station._duties:
            flows.append((_OUTSIDE, inputs[target], rate(source) * chance))
        elif target in inputs and job_class:
            flows.append((_OTHER_CLASS, inputs[target], chance))
    stops = ((s.name, s._servers is None, bool(d.present.reads & occupied)) for s, d in members)
    return Deferred(_reference, (job_class, tuple(stops), tuple(flows)))


def _reference(
    job_class: str | None, stops: Sequence[Stop], flows: Sequence[Flow]
) -> str | Unanswerable | None:
    after, before = defaultdict(list), defaultdict(list)
    for source, target, amount in flows:
        if is_nil(amount):
            continue
        if _OTHER_CLASS in (source, target):
            return Unanswerable(f"customers change to or from class '{job_class}'; ask of all")
        after[source].append(target)
        before[target].append(source)
    held = [k for k, (_, _, is_occupied) in enumerate(stops) if is_occupied]
    if fed := reached(after.pop(_OUTSIDE, ()), after):
        # Customers at the start who all leave, or join the open ones, make no closed class.
        if reached(held, after) <= reached([_OUTSIDE, *fed], before):
            return None
    elif not held:
        return None
    else:
        home = stops[next((k for k in held if stops[k][1]), held[0])][0]
        if reached((k for k, stop in enumerate(stops) if stop[0] == home), after) >= set(held):
            return home
    return Unanswerable("the classes have no one station to count cycles at; ask of each")
