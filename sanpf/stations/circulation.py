"""Whether customers get to each station, and whether they stay in a closed network.

An open network with a rounded routing row is a little off. A closed one loses all its customers
in the long run, however small the leak.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from descriptors.graphs import graph_of, on_cycle, reached_mask
from sanpf.errors import ModelError, warn
from sanpf.model.accounts import LEAST_CHANCE, Deferred
from sanpf.model.expressions import Expression, as_expression
from sanpf.model.matrices import ROW_TOLERANCE
from sanpf.model.moves import Moves
from sanpf.model.patterns import Shift

_ROUNDING = 0.05
"""Chance. Up to ten fractions typed to two places miss 1 by less."""
_SUSPECT = 0.25
"""Chance. A closed network that loses more on each round is taken to drain on purpose."""
_DENOMINATOR = 12
"""Fractions up to twelfths are the ones that people type as rounded decimals."""


class Output(NamedTuple):
    """Where an output is, the automata that it leaves and joins, and its chances.

    Only a timed output is sure to carry a customer; the others may be signals.
    """

    place: str
    senders: Sequence[str]
    receivers: Sequence[str]
    chances: Sequence[Expression]
    is_timed: bool


def remainder(place: str, chances: Sequence[Expression]) -> Expression:
    """What the chances leave of 1."""
    left = 1 - sum(chances, as_expression(0))
    if left.value < -ROW_TOLERANCE:
        raise ModelError(f"{place} sum to {1 - left.value:.12g}; they may not pass 1").at(place)
    return left


def steps(moves: Moves) -> list[float]:
    """By how much each term that has a rate changes the level; infinite unless it is a shift."""
    return [
        pattern.step if isinstance(pattern, Shift) else np.inf
        for rate, pattern in moves.terms
        if rate.reads or rate.parameters or rate.value
    ]


def check_circulation(
    stations: Mapping[str, Iterable[str]],
    outputs: Sequence[Output],
    sources: Iterable[str],
    occupied: Iterable[str],
) -> list[Deferred]:
    """Raise or warn, given each station's automata and those that make or start with customers.

    Return the checks that depend on parameters.
    """
    number = {name: k for k, name in enumerate(a for own in stations.values() for a in own)}
    arcs = [(number[s], number[r]) for out in outputs for s in out.senders for r in out.receivers]
    graph = graph_of([s for s, _ in arcs], [r for _, r in arcs], len(number))
    fed = reached_mask(graph, [number[name] for name in sources])
    closed = on_cycle(graph) & ~fed
    checks = []
    for place, senders, _, chances, is_timed in outputs:
        is_closed = all(closed[number[name]] for name in senders)
        check = Deferred(_check_chances, (place, tuple(chances), is_timed, is_closed))
        check()
        if any(chance.parameters for chance in chances):
            checks.append(check)
    visited = fed | reached_mask(graph, [number[name] for name in occupied])
    empty = [name for name, own in stations.items() if not any(visited[number[a]] for a in own)]
    if empty:
        others = f" or {len(empty) - 1} more" * (len(empty) > 1)
        warn(
            f"no customer ever gets to station '{empty[0]}'{others}; connect it, or give it "
            "arrivals or customers",
            station=empty[0],
        )
    return checks


def _check_chances(place: str, chances: Sequence[Expression], is_timed: bool, closed: bool) -> None:
    left = remainder(place, chances)
    if not (is_timed and LEAST_CHANCE < left.value <= (_SUSPECT if closed else _ROUNDING)):
        return
    fault = f"{place} sum to {1 - left.value:.15g}"
    exact = _unrounded([chance.value for chance in chances])
    mend = f"write them as {', '.join(map(str, exact))}" if exact else "make them sum to 1"
    if closed:
        message = f"{fault}, and no customer arrives, so in the long run all are gone; {mend}"
        if len(chances) > 1 and left.value <= _ROUNDING and (exact or not left.parameters):
            raise ModelError(
                f"{message}, or connect the rest to a station that takes them away"
            ).at(place)
        warn(f"{message} to keep the network closed", place)
    elif exact:
        warn(f"{fault}, so the rest leaves the network; if none should, {mend}", place)


def _unrounded(chances: Sequence[float]) -> list[Fraction] | None:
    """Simple fractions that sum to 1, if the chances are those cut short."""
    fractions = [Fraction(chance).limit_denominator(_DENOMINATOR) for chance in chances]
    for chance, fraction in zip(chances, fractions, strict=True):
        places = len(f"{chance:.15f}".rstrip("0")) - 2
        if chance != float(fraction) and (
            places < 2 or abs(chance - fraction) >= 0.99 * 10**-places
        ):
            return None
    return fractions if sum(fractions) == 1 and max(fractions) < 1 else None
