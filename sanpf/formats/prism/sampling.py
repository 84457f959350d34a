"""A quick test that some variables reach too many values to search.

Independent walkers end in reachable valuations. If f₁ valuations hold one walker and f₂ hold two,
then by the Cauchy-Schwarz inequality there are at least E[f₁]² / (2·E[f₂]) valuations, however the
walkers move (Chao's bound). So a small f₂ shows that there are many.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sanpf.model.expressions import Variable
from sanpf.model.expressions.linear import CONSTANT, affine

from .cases import Case, Columns
from .program import Declared
from .spans import Span, span_of

_PAIRS = 300
"""The f₂ of evenly spread walkers at the limit. More would cost time, and decide little more."""
_DEVIATIONS = 7.0
"""Standard deviations below that number. Chance alone gets there less than once in 1e10 tests."""
_MOST_WORK = 20_000_000
"""Moves of single walkers, which take about a second. An offer counts as a quarter of one."""
_CALL_WORK = 2000
"""Moves of single walkers that take as long as the calls of one offer."""
_STRIDE_WORK = 2
"""Moves of single walkers that take as long as the check of one stride."""
_TESTS = 16
"""Counts of the pairs. So many stop a clear case early, and take a small part of the time."""
_PIONEERS = 2000
"""Walkers that go ahead. Their moves take about as long as the calls that make them."""
_MANY_MODULES = 10
"""Modules in one move. Up to so many, the usual work lets each walker make some dozens of moves."""
_NARROW = 8
"""Values of a range. Single steps cross so few as soon as strides would."""


def surely_exceeds(
    variables: Mapping[str, Declared], start: Columns, moves: list[list[list[Case]]], most: int
) -> bool:
    """Whether these moves, given as for a `ValueGraph`, are seen to reach over `most` values."""
    random, count = np.random.default_rng(0), math.isqrt(2 * _PAIRS * most) + 1
    columns = {name: np.full(count, float(start[name][0])) for name in variables}
    turns = [(move, k) for move in moves if all(move) for k in range(max(map(len, move)))]

    def walk(work: int) -> None:
        while work > 0:
            move, k = next(turn)
            cases = [each[k if len(move) == 1 else random.integers(len(each))] for each in move]
            work -= _offer(variables, columns, cases, random)

    # Where many modules move at once, each offer costs more, and so would the search.
    budget = _MOST_WORK * max(1, max(map(len, moves), default=0) // _MANY_MODULES)
    turn, spreads = itertools.cycle(turns), list[int]()
    for test in range(_TESTS if turns else 0):
        if test == 1:  # a few get far at little cost, and the bound holds from any reachable start
            columns = {name: column[:_PIONEERS] for name, column in columns.items()}
            walk(budget // 4)
            drawn = random.integers(_PIONEERS, size=count)
            columns = {name: column.take(drawn, mode="wrap") for name, column in columns.items()}
            spreads.clear()
        walk(budget // _TESTS)
        # Valuations that share a key only make the bound lower.
        keys = sum(c.astype(np.int64) * random.integers(2**62) for c in columns.values())
        _, alone, pairs, *_ = np.bincount(np.unique(keys, return_counts=True)[1], minlength=3)
        least = alone**2 / (2 * most)
        if pairs < least - _DEVIATIONS * math.sqrt(least):
            return True
        spreads.append(alone)
        if len(spreads) > 2 and alone <= spreads[-3]:
            break  # they spread no further
    return False


def _offer(
    variables: Mapping[str, Declared],
    columns: dict[str, Any],
    cases: list[Case],
    random: np.random.Generator,
) -> int:
    """Let half of those who can take a move do so, a shift perhaps many times; give the work."""
    count = len(next(iter(columns.values())))
    willing = random.integers(2, size=count, dtype=bool)
    for case in cases:
        able = np.zeros(count, dtype=bool)
        able[case.sources(columns, count)] = True
        willing &= able
    who = np.flatnonzero(willing)
    work = (count // 4 + _CALL_WORK + len(who)) * len(cases)
    updates = {name: value for case in cases for name, value in case.assignments.items()}
    read = {v.field for case in cases for v in case.own.variables} | updates.keys()
    read |= {v.field for value in updates.values() for v in value.variables}
    old = {name: columns[name][who] for name in read}
    new = {name: value.evaluate(lambda v: old[v.field]) for name, value in updates.items()}
    changes = {name: affine(value - variables[name].value) for name, value in updates.items()}
    widest = max((variables[name].high - variables[name].low for name in updates), default=0)
    if widest > _NARROW and all(change.keys() <= {CONSTANT} for change in changes.values()):
        work += _STRIDE_WORK * len(who)
        steps = {name: change.get(CONSTANT, 0.0) for name, change in changes.items()}
        more = np.floor(widest * random.random(len(who)) ** 3)

        def on_the_way(variable: Variable) -> Span:
            first = old[variable.field]
            last = first + more * steps.get(variable.field, 0.0)
            return np.minimum(first, last), np.maximum(first, last)

        for case in cases:
            more = more * (span_of(case.own, on_the_way)[0] != 0)
        more = more * all(step.is_integer() for step in steps.values())
        new = {name: new[name] + more * step for name, step in steps.items()}
    valid = np.ones(len(who), dtype=bool)
    for name, value in new.items():
        declared = variables[name]
        valid &= (declared.low <= value) & (value <= declared.high) & (value == np.floor(value))
    for name, value in new.items():
        columns[name][who] = np.where(valid, value, old[name])
    return work
