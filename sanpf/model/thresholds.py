"""Where along an infinite automaton an expression changes its behaviour, by interval analysis.

An expression *switches* where a comparison, a minimum, a table or the like takes another branch.
Between switches it is smooth, and may still *turn* from rising to falling. It *settles* if from
some level on it does not change at all. Each is found by splitting ranges of levels until their
bounds decide the matter, so no level is passed over, whatever the other automata do.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from descriptors.arrays import Vector
from sanpf.errors import NotConverged

from .enclosures import Contexts, Side, Spaces, along, sides_read, within
from .expressions import ONE, OWN, ZERO, Apply, Expression, Lookup, Variable, apply, is_condition
from .expressions.operators import COMPARISONS
from .expressions.ranges import Enclosure, enclose, is_level
from .states import StateSpace

HORIZON = 1e12
"""Levels. Switches and turns are looked for up to here, a million times past any cut."""
SETTLING_MARGIN = 2048
"""Levels past the last switch. A rate that settles later only underflows."""
_EDGES = np.append(np.arange(16.0), np.round(np.geomspace(16, HORIZON, 37)))
_RUNGS = np.unique(np.round(np.append(0, np.geomspace(1, HORIZON, 125))))
_PARTS = 8
"""Parts into which a range is split. More would save rounds, and waste bounds."""
_MOST_RANGES = 400_000
"""Ranges times contexts in one round, which then takes about a second."""
_MOST_SIDES = 8
"""Sides that are followed one at a time. No chain with more can be cut deeply on each."""
_MOST_PAIRED = 4
"""Operands of a minimum that are all compared with each other, rather than with the first."""
_FLAT = 0.01
"""Relative. A lower hump is no turn: a law needs thousands of levels of it to rise again."""
_UNDECIDED = 2
"""Stands for the sign of a range that holds values of several signs."""


class _Subject(NamedTuple):
    """An expression with the states of the automata that it reads, as the key of a cache."""

    digest: bytes
    spaces: tuple[tuple[str, StateSpace], ...]
    expression: Expression

    @staticmethod
    def of(expression: Expression, spaces: Spaces) -> _Subject:
        read = tuple((name, spaces(name)) for name in sorted(expression.reads))
        return _Subject(expression.digest, read, expression)

    def __hash__(self) -> int:
        return hash(self[:2])

    def __eq__(self, other: Any) -> bool:
        return bool(self[:2] == other[:2])


def threshold(expression: Expression, spaces: Spaces, *, proved: bool = True) -> int:
    """The farthest level at which an expression switches, or first is other than 0.

    A comparison that the bounds cannot decide raises `NotConverged`, if the level must be `proved`.
    """
    level = 0
    for node in expression.nodes() if expression.reads else ():
        for left, right in _switches(node):
            found, is_proved = _last_switch(left, right, spaces)
            if proved and not is_proved and is_condition(node):
                raise NotConverged(
                    f"bounds do not show at which levels '{node}' holds, so no cut can be "
                    "justified; write it more simply, or give truncate"
                )
            level = max(level, found)
        if isinstance(node, Variable) and isinstance(node.label, tuple):
            level = max(level, abs(node.label[0]) if isinstance(node.label[0], int) else 0)
    onsets = (
        _onset(_Subject.of(factor, spaces))
        for factor in (expression.factors() if expression.reads else ())
        if not all(map(_is_piecewise_linear, factor.nodes())) and sides_read(factor, spaces)
    )
    return max(level, *onsets, 0)


def own_threshold(expression: Expression, space: StateSpace, *, proved: bool = True) -> int:
    """The `threshold` of an expression that reads one automaton, under whatever names."""
    return threshold(as_own(expression), lambda _: space, proved=proved)


def turning_levels(expression: Expression, spaces: Spaces, side: Side) -> list[float]:
    """The distances from 0 past its `threshold` at which an expression has a hump or a dip."""
    varying = apply("mul", *(factor for factor in expression.factors() if factor.reads))
    if side[0] not in varying.reads or all(map(_is_piecewise_linear, varying.nodes())):
        return []
    return _turns(_Subject.of(varying, spaces), side)


def last_feature(expression: Expression, spaces: Spaces) -> int:
    """The farthest level at which an expression switches or turns."""
    sides = sides_read(expression, spaces)
    turns = (turning_levels(expression, spaces, side) for side in sides[:_MOST_SIDES])
    return int(max(threshold(expression, spaces), *itertools.chain(*turns), 0))


def is_steady(
    expression: Expression,
    spaces: Spaces,
    sides: Collection[Side],
    level: int,
    periods: Mapping[str, int] | None = None,
) -> bool:
    """Whether it is proved constant, but for their `periods`, with these sides past a level."""
    signs, periods = dict(sides), periods or {}

    def periodic(node: Expression) -> Enclosure | None:
        moving = signs.keys() & node.reads
        size = modulus(node, min(moving)) if len(moving) == 1 else 1
        repeats = size > 1 and periods.get(min(moving), 1) % size == 0
        return Enclosure.between(-size, size, steady=True) if repeats else None

    far = {n: Enclosure.line(np.array([sign * level]), sign, math.inf) for n, sign in signs.items()}
    if len(far) > 1:  # each goes its own distance
        far = {name: each._replace(polynomial=None) for name, each in far.items()}
    return bool(Contexts(expression, spaces).enclose(expression, far, periodic).steady.all())


def first_level(holds: Callable[[int], bool], most: int) -> int | None:
    """The first level from which something holds; None if that is past `most`."""
    low, high = -1, 0
    while not holds(high):
        if high >= most:
            return None
        low, high = high, min(8 * high + 1, most)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def own_settling_level(expression: Expression, space: StateSpace, most: int) -> int | None:
    """The first level, up to `most`, from which an expression of one automaton is constant."""
    return _settling_level(_Subject.of(as_own(expression), lambda _: space), most)


@lru_cache(maxsize=1024)
def _settling_level(subject: _Subject, most: int) -> int | None:
    own, spaces = subject.expression, dict(subject.spaces).__getitem__
    sides = sides_read(own, spaces)
    return first_level(lambda level: all(is_steady(own, spaces, [s], level) for s in sides), most)


def far_branch(expression: Expression, level: int) -> Expression:
    """An expression of `LEVEL`, less the branches that it is proved not to take from a level on."""
    far = Enclosure.line(np.array([level]), 1, math.inf)

    def holds(test: Expression) -> bool:
        return bool(enclose(test, lambda node: far if is_level(node) else None).truth()[0].all())

    def visit(node: Expression, operands: list[Expression]) -> Expression:
        name = node.operator if isinstance(node, Apply) and node.reads else ""
        tests = [operands[0], ~operands[0]] if name == "where" else []
        if name in ("min", "max"):
            wins = "le" if name == "min" else "ge"
            rivals = ([apply(wins, a, b) for b in operands if b is not a] for a in operands)
            tests = [apply("and", ONE, *each) for each in rivals]
        branches = zip(operands[-len(tests) :], tests, strict=False)
        taken = (branch for branch, test in branches if holds(test))
        return next(taken, node._rebuild(operands) if operands else node)

    return expression.fold(visit)


def modulus(node: Expression, name: str) -> int:
    """The period of ``(level + something else) % m`` or ``level // d % m``; 1 for other nodes."""
    if not (isinstance(node, Apply) and node.operator in ("mod", "fmod")) or node.operands[1].reads:
        return 1
    subject, size = node.operands[0], node.operands[1].value
    if isinstance(subject, Apply) and subject.operator == "floor" and size.is_integer():
        (ratio,) = subject.operands
        if isinstance(ratio, Apply) and ratio.operator == "div" and not ratio.operands[1].reads:
            subject, size = ratio.operands[0], size * ratio.operands[1].value
    is_sum = isinstance(subject, Apply) and subject.operator in ("add", "sub")
    parts = subject.operands if is_sum and node.operator == "mod" else [subject]
    moving = [part for part in parts if name in part.reads]
    plain = len(moving) == 1 and is_level(moving[0])
    return int(size) if plain and size >= 1 and size.is_integer() else 1


def as_own(expression: Expression) -> Expression:
    """An expression of one automaton, with all its variables read as `LEVEL` and `PHASE` are."""
    if expression.reads <= {OWN}:
        return expression
    return expression.substitute(
        lambda leaf: Variable(OWN, leaf.field, leaf.label) if isinstance(leaf, Variable) else None
    )


def _switches(node: Expression) -> Iterator[tuple[Expression, Expression]]:
    """The pairs whose order decides which branch a node takes."""
    if isinstance(node, Lookup) and any(each.field != "@phase" for each in node.variables):
        yield node.operands[0], ZERO + len(node.table)
    if not isinstance(node, Apply) or not node.reads:
        return
    name, (first, *others) = node.operator, node.operands
    if name in (*COMPARISONS, "min", "max"):
        few = len(others) < _MOST_PAIRED
        yield from itertools.combinations(node.operands, 2) if few else ((first, o) for o in others)
    elif name in ("and", "or", "xor", "not", "where", "abs", "div"):
        tests = {"where": [first], "div": others}.get(name, node.operands)
        yield from ((each, ZERO) for each in tests if each.reads and not is_condition(each))


def _last_switch(left: Expression, right: Expression, spaces: Spaces) -> tuple[int, bool]:
    """The farthest level at which the order of two values changes, and whether that is proved."""
    for subject, bound in ((left, right), (right, left)):
        # Finite automata count here too, since stored checkpoints have the cuts that this gives.
        if isinstance(subject, Variable) and not bound.reads:
            return math.ceil(abs(bound.value)) if math.isfinite(bound.value) else 0, True
    if all(spaces(name).finite for name in left.reads | right.reads):
        return 0, True
    return _last_sign_change(_Subject.of(left - right, spaces))


@lru_cache(maxsize=4096)
def _last_sign_change(subject: _Subject) -> tuple[int, bool]:
    """Each side moves alone, with the others at 0 and then anywhere; and all move together."""
    gap, spaces = subject.expression, dict(subject.spaces).__getitem__
    contexts, sides = Contexts(gap, spaces), sides_read(gap, spaces)
    names = list(dict(sides))
    found = [(_first_change_together(gap, contexts, names), True)]
    for side in sides if len(sides) <= _MOST_SIDES else ():
        at_zero = {name: within(spaces(name), 0.0) for name in names if name != side[0]}
        for others in [at_zero, {}][: 1 + bool(at_zero)]:
            found.append(_last_change(gap, contexts, side, others))
    return max(level for level, _ in found), all(is_proved for _, is_proved in found)


@lru_cache(maxsize=4096)
def _onset(subject: _Subject) -> int:
    """The last level up to which a factor is 0, as that of ``level // 35`` is."""
    size, spaces = abs(subject.expression), dict(subject.spaces).__getitem__
    contexts = Contexts(size, spaces)
    names = list(dict(sides_read(size, spaces)))
    return _first_change_together(size, contexts, names, from_signs=[0])


def _first_change_together(
    gap: Expression, contexts: Contexts, names: list[str], from_signs: Sequence[int] = (-1, 0, 1)
) -> int:
    """The least depth of a box within which the sign may differ from that at the origin."""

    def signs(depths: Vector) -> Any:
        box = {name: within(contexts.spaces(name), depths) for name in names}
        return _sign(contexts.enclose(gap, box))

    found, deepest = signs(_EDGES), 0
    origin = found[:, :1]
    changes = np.isin(origin[:, 0], from_signs) * (found != origin).argmax(axis=1)
    if last := changes.max():
        rows, depths = changes == last, _EDGES[last - 1 : last + 1]
        while depths[1] - depths[0] > 1:
            between: Vector = np.unique(np.linspace(depths[0], depths[1], 4 * _PARTS).round())
            last = (signs(between) != origin)[rows].all(axis=0).argmax()
            depths = between[last - 1 : last + 1]
        deepest = int(depths[1]) - bool((origin[rows] == 0).all())
    return deepest


def _last_change(
    gap: Expression, contexts: Contexts, side: Side, others: Mapping[str, Enclosure]
) -> tuple[int, bool]:
    """The last tie, or else the first level from which the sign is that of the far levels."""

    def signs(first: Vector, last: Vector) -> Any:
        levels = {**others, side[0]: along(side[1], first, last)}
        return _sign(contexts.enclose(gap, levels, _any_remainder))

    final, level = signs(_EDGES[-1:], _EDGES[-1:]), 0.0
    first, last = _EDGES[:-1], _EDGES[1:] - 1
    while len(first):
        if len(first) * contexts.count > _MOST_RANGES:
            return int(level), False
        ranges, ends = np.hsplit(signs(np.append(first, last), np.append(last, last)), 2)
        differs = (ends != final) & (final != _UNDECIDED)
        if differs.any():
            at = np.flatnonzero(differs.any(axis=0))[-1]
            is_past = ((ends[:, at] == -final[:, 0]) | (final[:, 0] == 0))[differs[:, at]].any()
            level = max(level, last[at] + is_past)
        open_ = ((ranges != final) & (final != _UNDECIDED)).any(axis=0)
        open_ &= (first < last) & (last > level)
        first, last = _split(first[open_], last[open_])
    return int(level), True


@lru_cache(maxsize=1024)
def _turns(subject: _Subject, side: Side) -> list[float]:
    """Add levels to a geometric ladder until the values between two keep to theirs."""
    expression, spaces = subject.expression, dict(subject.spaces).__getitem__
    contexts, start = Contexts(expression, spaces), threshold(expression, spaces, proved=False)
    # At any level the others would hide a hump, and at 0 a product with them vanishes.
    others = {name: Enclosure.between(1, 1) for name, _ in sides_read(expression, spaces)}

    def bounds(first: Vector, last: Vector) -> tuple[Vector, Vector]:
        levels = others | {side[0]: along(side[1], first, last)}
        return contexts.enclose(expression, levels, _any_remainder)[:2]

    ladder = np.append(start + 1.0, _RUNGS[start + 1 < _RUNGS])
    first, last = ladder[:-1], ladder[1:]
    with np.errstate(all="ignore"):
        while len(first):
            if len(first) * contexts.count > _MOST_RANGES:
                raise NotConverged(
                    f"bounds do not show how '{expression}' changes with the level of '{side[0]}', "
                    "so no cut can be justified; write it more simply, or give truncate"
                ).at(automaton=side[0])
            above = np.clip(np.searchsorted(ladder, first, "right"), 1, len(ladder) - 1)
            low, high = bounds(ladder, ladder)
            low = np.minimum(low[:, above - 1], low[:, above])
            high = np.maximum(high[:, above - 1], high[:, above])
            low, high = low - _FLAT * np.abs(low), high + _FLAT * np.abs(high)
            (least, at_least), (most, at_most) = (
                np.hsplit(end, 2) for end in bounds(np.append(first, last), np.append(last, last))
            )
            beyond = ((at_least < low) | (at_most > high)).any(axis=0)
            ladder = np.union1d(ladder, last[beyond])
            open_ = ((least < low) | (most > high)).any(axis=0) & (first < last)
            first, last = _split(first[open_], last[open_])
        ends = np.concatenate(bounds(ladder, ladder))
    return sorted({float(ladder[at]) for values in ends for at in _extrema(values)})


def _extrema(values: Vector) -> Iterator[int]:
    """The places from which finite values come back by more than `_FLAT`."""
    places = np.flatnonzero(np.isfinite(values)).tolist()
    best, way = places[0] if places else 0, 0.0
    for place in places:
        step = values[place] - values[best]
        if step * way > 0:
            best = place
        elif abs(step) > _FLAT * abs(values[best]):
            if way:
                yield best
            best, way = place, math.copysign(1, step)


def _split(first: Vector, last: Vector) -> tuple[Vector, Vector]:
    """Ranges of whole numbers, each in up to `_PARTS` parts."""
    edges = np.floor(first[:, None] + np.outer(last + 1 - first, np.arange(_PARTS + 1) / _PARTS))
    first, last = edges[:, :-1].ravel(), edges[:, 1:].ravel() - 1
    return first[first <= last], last[first <= last]


def _sign(bounds: Enclosure) -> Any:
    low, high = np.sign(bounds.low), np.sign(bounds.high)
    return np.where(low == high, low, _UNDECIDED)


def _any_remainder(node: Expression) -> Enclosure | None:
    """A remainder takes all its values again and again, so it singles out no level."""
    if isinstance(node, Apply) and node.operator in ("mod", "fmod") and not node.operands[1].reads:
        size = node.operands[1].value
        return Enclosure.between(
            0 if node.operator == "mod" and size > 0 else -abs(size), abs(size)
        )
    return None


def _is_piecewise_linear(node: Expression) -> bool:
    """Whether a node keeps its operands linear between their switches."""
    if not isinstance(node, Apply) or not node.reads or is_condition(node):
        return True
    if node.operator == "mul":
        return sum(bool(each.reads) and not is_condition(each) for each in node.operands) < 2
    if node.operator == "div":
        return not node.operands[1].reads
    return node.operator in ("add", "sub", "neg", "min", "max", "abs", "where")
