"""Rates that read other automata, taken out so that each automaton can be isolated.

Let counters n₁, n₂, ... rise by plain arrivals, and let every fall of nₖ be timed and scaled by
one speed fₖ(n). The network is then solved as if each fₖ were 1, and `separable` puts them back.

Rates that read a few linear sums are taken out by `caps`. Any other is taken as a guard: the
candidate law ignores it, and is tested state by state.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from sanpf.errors import NoProductForm
from sanpf.model.expressions import LEVEL, Apply, Expression, Variable, apply, owned_by
from sanpf.model.patterns import Shift
from sanpf.model.states import NATURALS, Window
from sanpf.model.thresholds import (
    SETTLING_MARGIN,
    as_own,
    far_branch,
    own_settling_level,
    own_threshold,
)
from sanpf.productform.terms.cooperation import NONE, Cooperation, LocalTerm, by_automaton
from sanpf.productform.terms.shapes import Floats, Integers, sample
from sanpf.productform.terms.sums import FunctionOfSums, SumReader, finest_factors

from .caps import Cap, find_caps
from .structure import label_links, parts_holding, read_links

_UP, _DOWN = Shift(1), Shift(-1)
_SAME_SPEED = 1e-14
"""Relative difference of speeds that are equal but for rounding, as k·(1/k) and 1 are."""
_MOST_PROBED = 1_000_000
"""Totals at which a station's speed is evaluated one by one, which takes milliseconds."""

Speeds = dict[int, list[Expression]]
"""For each counter of a group, its fₖ as each of its falls gives it, scaled to be 1 at eₖ."""


class Separated(NamedTuple):
    """Terms that read no other automaton, and what was taken out of them."""

    terms: list[LocalTerm]
    groups: list[Speeds]
    guarded: set[int]
    caps: list[Cap]


def evaluate(
    cooperation: Cooperation,
    expression: Expression,
    windows: Mapping[int, Window],
    states: Mapping[int, Integers],
    shared: dict[bytes, Any] | None = None,
) -> Floats:
    """An expression in some joint states, each given by its positions in the windows.

    `shared` is as for `Expression.evaluate`.
    """

    def read(variable: Variable) -> np.ndarray:
        number = cooperation.position[variable.automaton]
        return windows[number].column(variable)[states[number]]

    return np.broadcast_to(expression.evaluate(read, shared), len(next(iter(states.values()))))


def separate(cooperation: Cooperation, reader: SumReader, terms: list[LocalTerm]) -> Separated:
    """Take the foreign factors out of a model's terms."""
    links = read_links(cooperation, terms)
    if not links:
        return Separated(terms, [], set(), [])
    count, own = len(cooperation.names), by_automaton(terms)
    result, order = Separated([], [], set(), []), []
    for members in parts_holding(range(count), count, links):
        order += members
        counters = all(cooperation.spaces[number] is NATURALS for number in members)
        if len(members) > 1 and counters and all(moves_one(t) for n in members for t in own[n]):
            result.groups.append({number: [] for number in members})
            for number in members:
                own[number] = [
                    _at_unit_speed(cooperation, t, result.groups[-1]) for t in own[number]
                ]
        elif len(members) > 1:
            result.guarded.update(members)
    links += label_links(cooperation, terms)
    grouped = {number for group in result.groups for number in group}
    for members in parts_holding(sorted(result.guarded), count, links):
        terms = [term for number in members for term in own[number]]
        found = find_caps(cooperation, reader, terms) if grouped.isdisjoint(members) else None
        terms, caps = found or (list(_unguarded(cooperation, terms, members)), [])
        own.update({number: [] for number in members} | by_automaton(terms))
        result.caps.extend(caps)
    result.terms.extend(term for number in order for term in own[number])
    return result


def shared_speed(
    cooperation: Cooperation, reader: SumReader, speeds: Speeds, customers: int
) -> tuple[Callable[[Integers], Floats], int | None] | None:
    """If each fₖ is nₖ·v(k)/k for the group's total k: v, and a total from which it is constant.

    v is compared at each total up to that one; or if there is none, to past `customers`.
    """
    shares: list[tuple[float, list[FunctionOfSums]]] = []
    for number, own in speeds.items():
        for speed in own:
            if (share := _per_customer(reader, speed, cooperation.names[number])) is None:
                return None
            sums = [total.columns for reading in share[1] for total in reading.sums]
            if any(each.keys() != speeds.keys() for each in sums):
                return None
            if any(column[1] != 1 for each in sums for column in each.values()):
                return None
            shares.append(share)

    def speed_at(totals: Integers, share: int = 0) -> Floats:
        values = [reading.at(totals) for reading in shares[share][1]]
        speed = totals * shares[share][0]
        return speed * np.prod([totals * np.nan if v is None else v for v in values], axis=0)

    settling = [_settling([LEVEL, *(each.expression for each in own)]) for _, own in shares]
    known = [level for level in settling if level is not None]
    if (last := max([customers + 2, *known])) > _MOST_PROBED:
        return None
    totals = np.arange(1, last + 2)
    with np.errstate(all="ignore"):
        first = speed_at(totals)
        if not ((first > 0) & (first < np.inf))[:last].all():
            return None
        for other in range(1, len(shares)):
            if not np.allclose(speed_at(totals, other), first, _SAME_SPEED, 0):
                return None
        varying = totals[~(np.abs(first / first[-1] - 1) <= _SAME_SPEED)]
    settles = len(known) == len(shares) and first[-1] > 0
    return speed_at, int(varying.max(initial=0)) if settles else None


def _settling(factors: Iterable[Expression]) -> int | None:
    """The level from which a product of functions of one count is proved to be constant."""
    above, below = list[Expression](), list[Expression]()
    product = apply("mul", *map(as_own, factors))
    last = own_threshold(product, NATURALS, proved=False) + 1
    for factor in finest_factors(far_branch(product, last)):
        is_quotient = isinstance(factor, Apply) and factor.operator == "div"
        above.append(factor.operands[0] if is_quotient else factor)
        below += factor.operands[1:] if is_quotient else ()
    ratio = apply("mul", *above) / apply("mul", *below)  # as one quotient, in which k cancels
    settled = own_settling_level(ratio, NATURALS, last + SETTLING_MARGIN // 2)
    return None if settled is None else max(settled, last)


def _per_customer(
    reader: SumReader, speed: Expression, name: str
) -> tuple[float, list[FunctionOfSums]] | None:
    """A speed over its own counter's level, as a number times functions of one sum each."""
    factors = finest_factors(speed)
    own = apply("mul", *(factor for factor in factors if factor.reads <= {name}))
    if (last := _settling([own, 1 / LEVEL])) is None or last > _MOST_PROBED:
        return None
    levels = np.arange(1, last + 2)
    each = sample(NATURALS, levels).evaluate(own) / levels
    readings = [reader.read(factor) for factor in factors if factor.reads - {name}]
    known = [reading for reading in readings if reading and len(reading.sums) == 1]
    even = np.allclose(each, each[0], _SAME_SPEED, 0)
    return (float(each[0]), known) if even and len(known) == len(readings) else None


def moves_one(term: LocalTerm) -> bool:
    """Whether it is a timed departure, or an arrival at a fixed rate that sends no label."""
    if term.shape.pattern == _DOWN:
        return term.hears == NONE
    plain = term.foreign is None and not term.shape.factor.reads
    return term.shape.pattern == _UP and plain and term.sends == NONE


def _at_unit_speed(cooperation: Cooperation, term: LocalTerm, speeds: Speeds) -> LocalTerm:
    if term.shape.pattern == _UP:
        return term
    name = cooperation.names[term.automaton]
    speed = owned_by(term.shape.factor, name) * (1 if term.foreign is None else term.foreign)
    alone = {number: np.array([int(number == term.automaton)]) for number in speeds}
    unit = float(evaluate(cooperation, speed, dict.fromkeys(speeds, NATURALS.window(1)), alone)[0])
    if not 0 < unit < np.inf:
        raise NoProductForm(
            f"automaton '{name}' falls at the speed {speed}, which is {unit:g} when it alone "
            "holds a customer; a separable law needs positive speeds"
        ).at(automaton=name)
    if all(known.digest != (speed / unit).digest for known in speeds[term.automaton]):
        speeds[term.automaton].append(speed / unit)
    scale = term.scale if unit == 1 else term.scale * unit
    shape = cooperation.shapes.of(_DOWN)
    return term._replace(shape=shape, rate=term.rate * unit, scale=scale, foreign=None)


def _unguarded(
    cooperation: Cooperation, terms: list[LocalTerm], members: list[int]
) -> Iterator[LocalTerm]:
    """Each term at the largest value that its guard takes in a sample of states."""
    random, shared = np.random.default_rng(0), dict[bytes, Any]()
    windows = {number: cooperation.spaces[number].window(4) for number in members}
    states = {n: np.append(0, random.integers(w.size, size=127)) for n, w in windows.items()}
    for term in terms:
        if term.foreign is None:
            yield term
            continue
        values = evaluate(cooperation, term.foreign, windows, states, shared)
        top = float(values[np.isfinite(values)].max(initial=0))
        scale = term.scale if top in (0, 1) else term.scale * top
        yield term._replace(rate=term.rate * (top or 1), scale=scale, foreign=None)
