"""Ranges for the variables that are declared ``int``.

Three arguments are tried in turn: interval analysis of the commands, the sums that the model
conserves, and a search of the whole model. A side that none of them bounds is infinite.
"""

from __future__ import annotations

import math
from collections import defaultdict
from contextlib import suppress

import numpy as np

from sanpf.errors import TooLarge
from sanpf.formats.common import limits
from sanpf.model.expressions import ZERO, Expression, Variable, apply

from .composition import Joint, compose
from .exploration import TRIAL_STATES, Explorer
from .invariants import conserved_sums
from .program import Program
from .spans import LinearPart, Span, linear_parts, slices, span_of
from .valuations import starting_span

Ranges = dict[str, Span]

_PATIENT_ROUNDS = 12
"""Rounds in which a bound may move. Two variables that chase each other would never stop."""
_TRIAL_BITS = 12
"""Bits, at least, of each unbounded range in the search. More cost little while a code fits 64."""
_INT_BITS = 31
"""Bits. PRISM's and Storm's own ints overflow past these."""


def with_ranges(program: Program, thorough: bool = False) -> Program:
    """The program with a range, perhaps an infinite one, for each of its ``int`` variables.

    If `thorough`, the search goes on as far as one automaton may.
    """
    names = [name for name, variable in program.variables.items() if not variable.finite]
    if not names:
        return program
    joints = [joint for listed in compose(program).values() for joint in listed]
    starts = {name: _start(program, name) for name in program.variables}
    updates = _updates(program, joints, names)
    ranges = _by_intervals(program, updates, starts, {})
    if highest := _by_sums(program, joints, starts, ranges):
        ranges = _by_intervals(program, updates, starts, highest)
    ranges = {name: ranges[name] for name in names}
    if not all(math.isfinite(high - low) for low, high in ranges.values()):
        with suppress(TooLarge):
            ranges = _by_search(program, starts, ranges, thorough)
    return program.rearranged(ranges=ranges)


def _start(program: Program, name: str) -> Span:
    variable = program.variables[name]
    if not program.has_init_block:
        return variable.initial, variable.initial
    low, high = starting_span(variable, program.initial, program.variables)
    if not 0 <= high - low < math.inf:
        fault = f"this condition must leave '{name}' some values, and finitely many"
        raise program.source.error(program.only("init"), fault)
    return low, high


def _updates(
    program: Program, joints: list[Joint], names: list[str]
) -> dict[str, list[LinearPart]]:
    """By variable, its updates under all the conditions for them to fire."""
    partners = defaultdict(list)
    for joint in joints:
        for choice in joint.choices:
            setting = [branch for branch in choice if branch.assignments.keys() & names]
            ready = joint.enabled(choice[0]) if setting else ZERO
            for branch in setting:
                partners[branch].append(ready)
    updates: dict[str, list[LinearPart]] = {name: [] for name in names}
    for branch, listed in partners.items():
        fires = branch.enabled & apply("or", *listed)
        for name in branch.assignments.keys() & names:
            found = linear_parts(branch.assignments[name], program.variables[name].value)
            updates[name] += [each._replace(condition=each.condition & fires) for each in found]
    return updates


def _by_intervals(
    program: Program,
    updates: dict[str, list[LinearPart]],
    starts: Ranges,
    highest: dict[str, float],
) -> Ranges:
    ranges = {
        n: starts[n] if n in updates else (v.low, v.high) for n, v in program.variables.items()
    }
    rounds, moved = 0, True
    while moved:
        rounds, moved = rounds + 1, False
        for name, listed in updates.items():
            old = ranges[name]
            low, high = _closed(name, listed, ranges)
            if rounds > _PATIENT_ROUNDS:
                low, high = -math.inf if low < old[0] else low, math.inf if high > old[1] else high
            ranges[name] = low, min(high, highest.get(name, math.inf))
            moved |= ranges[name] != old
    return ranges


def _closed(name: str, updates: list[LinearPart], ranges: Ranges) -> Span:
    """A range that holds the variable's own, and that none of its updates leaves."""
    read: list[Expression] = [part for each in updates for part in (each.condition, each.value)]
    marks = [end for part in read for other in part.variables for end in ranges[other.field]]
    starts, ends = slices(read, marks)

    def own(variable: Variable) -> Span:
        return (starts, ends) if variable.field == name else ranges[variable.field]

    lowest, highest = np.full(len(starts), math.inf), np.full(len(starts), -math.inf)
    for condition, value, step in updates:
        fires, (low, high) = span_of(condition, own)[1] != 0, span_of(value, own)
        down, up = (-1, 1) if step is None else span_of(step, own)
        lowest = np.where(fires & (down < 0), np.minimum(lowest, low), lowest)
        highest = np.where(fires & (up > 0), np.maximum(highest, high), highest)
    found = ranges[name]
    while True:
        met = (starts <= found[1]) & (found[0] <= ends)
        wider = min(found[0], lowest[met].min()), max(found[1], highest[met].max())
        if wider == found:
            return float(found[0]), float(found[1])
        found = wider


def _by_sums(
    program: Program, joints: list[Joint], starts: Ranges, ranges: Ranges
) -> dict[str, float]:
    highest: dict[str, float] = {}
    for weights in conserved_sums(program, joints):
        if max(weights.values()) < 2**53:
            spare = sum(by * (starts[name][1] - ranges[name][0]) for name, by in weights.items())
            for name, by in weights.items() if spare < 2**53 else ():
                bound = ranges[name][0] + spare // by
                if bound < highest.get(name, ranges[name][1]):
                    highest[name] = bound
    return highest


def _by_search(program: Program, starts: Ranges, ranges: Ranges, thorough: bool) -> Ranges:
    """The values that the variables really take. If those are many, `TooLarge` is raised."""
    open_ = [name for name, (low, high) in ranges.items() if high - low == math.inf]
    bits = max(30 // len(open_), _TRIAL_BITS)
    reach = 2 ** (min(bits + _TRIAL_BITS, _INT_BITS) if thorough else bits)
    most = limits.MODULE_STATES if thorough else TRIAL_STATES
    trial = ranges | {
        name: (max(low, starts[name][0] - reach), min(high, starts[name][1] + reach))
        for name, (low, high) in ranges.items()
        if name in open_
    }
    bounded = program.rearranged(ranges=trial)
    joints = [joint for listed in compose(bounded).values() for joint in listed]
    columns = Explorer(bounded, joints).together(frozenset(bounded.automata), most, open_)
    return {name: (columns[name].min(), columns[name].max()) for name in ranges}
