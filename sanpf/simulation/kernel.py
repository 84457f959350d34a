"""The one compiled kernel. It interprets `Tables`, so it is compiled once for all models.

Expressions form a circuit whose leaves are the automata's states. A move changes a few leaves, and
only nodes with a changed operand are computed again. Some nodes are clocks, whose rates sit in a
binary tree of sums, and some are watchers, which integrate their operand over time.

Every firing is a chain of parts. A part moves one automaton by one of its terms, and the term names
the next part: the rest of a rendez-vous, the next step of a Domino, or the label that it emits.

Numba's cache notices edits to this file only, so all that the kernel uses is defined here.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numba
import numpy as np

# fmt: off
OPERATIONS = (
    "leaf", "table", "watch", "histogram", "clock", "forbid", "mul", "add", "and", "or", "min",
    "max", "not", "eq", "ne", "lt", "le", "gt", "ge", "sub", "div", "where", "xor", "mod", "neg",
    "pow", "abs", "floor", "ceil", "trunc", "fmod", "exp", "log", "sqrt",
)
(
    LEAF, TABLE, WATCH, HISTOGRAM, CLOCK, FORBID, MUL, ADD, AND, OR, MIN,
    MAX, NOT, EQ, NE, LT, LE, GT, GE, SUB, DIV, WHERE, XOR, MOD, NEG,
    POW, ABS, FLOOR, CEIL, TRUNC, FMOD, EXP, LOG, SQRT,
) = range(len(OPERATIONS))
# fmt: on
TIMED, STAYS, BLOCKS = range(3)
ABSOLUTE, RELATIVE, FROM_LAW, GEOMETRIC = range(4)
FINISHED, STOPPED, BAD_NODE, BAD_PART, ENDLESS = range(5)

MOST_STEPS = 10_000_000
"""Steps of one chain of labels, which take under a second. A longer one is taken as endless."""
_MOST_PERTURBED_STEPS = 1000
"""Steps of one chain. Later ones have their true chances, without which it might never end."""
_ASCENT_ODDS = 8
"""For each clock, against a move away from a target. Most are then undone before the next one."""
_MOST_WEIGHT = 1 + 1e-6
"""The sum of a reaction's chances, with room for the rounding that a model may have."""
_LARGEST_RATE = 1e299
"""Per unit of time. The sum of a billion such rates is still finite."""
_LARGEST_INDEX = 2.0**53
"""Doubles hold whole numbers up to this one."""


def _record(integers: str, *more: tuple[str, str]) -> np.dtype[Any]:
    """Indices are unsigned, which spares each use of one the test for a negative index."""
    return np.dtype([*((name, "u4") for name in integers.split()), *more], align=True)


_LOOKUP = ("low", "i4"), ("count", "u4"), ("period", "u4"), ("at", "u4")
RECORDS = {
    "nodes": _record("operation first last depth first_user last_user", *_LOOKUP),
    "clocks": _record("node part"),
    "parts": _record("automaton kind first last first_tally last_tally law law_size"),
    "terms": _record("program scale", ("then", "i4"), *_LOOKUP),
    "rows": _record("first last", ("total", "f8")),
    "entries": _record("kind", ("step", "i8"), ("weight", "f8")),
    "lookups": _record("", *_LOOKUP),
    "tallies": _record("node column"),
    "choices": _record("automaton first last", ("code", "i8"), ("below", "f8")),
}


class Tables(NamedTuple):
    """A model and what is watched in it. `first` and `last` always bound a run of another array.

    A state of an automaton is a *code*: its level times the number of phases, plus its phase.
    Node k is the code of automaton k, and the next node counts the observation times passed.

    Attributes
    ----------
    nodes, operands, users, pool, values
        The circuit, operands first. `at` is where a node's table lies in `pool`, or its clock, or
        its column. Nodes of depth 0 are set from outside.
    terms, rows, entries
        A term weighs `scale` times the row of its automaton's code. The chances of a reaction are
        not kept up to date: the nodes from `program` to `scale` are computed when it is needed.
    tallies
        The amounts that a part adds to columns each time that it moves.
    choices
        A layered graph that draws the start. The last one is only its root.
    halt
        The node that ends a path once it is not 0.
    """

    nodes: Any
    operands: Any
    users: Any
    pool: Any
    values: Any
    clocks: Any
    parts: Any
    terms: Any
    rows: Any
    entries: Any
    tallies: Any
    choices: Any
    watchers: Any
    automata: int
    columns: int
    halt: int


class Paths(NamedTuple):
    """What to follow. `seeds`, `perturbations` and `laws` have a row for each replication.

    Attributes
    ----------
    perturbations
        How many of the `times` pass before a path is perturbed, by how many moves, and which row
        of `distances` directs those, or -1. They take no time, and are drawn with no regard to
        their rates; if no time passes first, so is the start.
    laws
        The cumulative laws that resets draw from.
    times, slots
        The observation times, and for each the slot for what was watched since the one before.
    repeats
        The paths of one replication, whose results are added up.
    instant
        Whether to watch only at those times.
    distances, lookups
        The distances of local states from some targets, and where each automaton's lie in a row.
    """

    seeds: Any
    perturbations: Any
    laws: Any
    times: Any
    slots: Any
    repeats: int
    instant: bool
    distances: Any = np.zeros((0, 0))
    lookups: Any = np.zeros(0, RECORDS["lookups"])


class Scratch(NamedTuple):
    """The arrays that the kernel writes, since it allocates none."""

    sums: Any
    events: Any
    first_rates: Any
    extents: Any
    lows: Any
    highs: Any
    codes: Any
    values: Any
    since: Any
    waiting: Any
    heads: Any
    tree: Any
    hits: Any
    moved: Any
    biases: Any
    random: Any

    @staticmethod
    def for_paths(tables: Tables, paths: Paths) -> Scratch:
        """Fresh arrays of the right sizes."""
        count, nodes, parts = len(paths.seeds), len(tables.nodes), len(tables.parts)
        return Scratch(
            np.zeros((count, int(paths.slots.max()) + 1, tables.columns)),
            np.zeros(count, np.int64),
            np.zeros(count),
            np.zeros((count, 3, tables.automata), np.int64),
            np.zeros(tables.automata, np.int64),
            np.zeros(tables.automata, np.int64),
            np.zeros(tables.automata, np.int64),
            tables.values.copy(),
            np.zeros(nodes),
            np.full(nodes, -2, np.int32),
            np.full(tables.nodes["depth"].max() + 1, -1, np.int32),
            np.zeros(2 << max(len(tables.clocks) - 1, 0).bit_length()),
            np.zeros(parts, np.int64),
            np.zeros(parts, np.uint32),
            np.zeros(len(tables.terms)),
            np.zeros(4, np.uint64),
        )


_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_inline: Any = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


def _cached(function: Callable[..., Any]) -> Any:
    with suppress(RuntimeError):  # no folder can be written
        return numba.njit(cache=True, **_OPTIONS)(function)
    return numba.njit(**_OPTIONS)(function)


@_inline
def _uniform(state: Any) -> float:
    """A number strictly between 0 and 1, from the generator SFC64, which NumPy also has."""
    a, b, c, u = state[0], state[1], state[2], np.uint64
    drawn = a + b + state[3]
    state[0], state[1] = b ^ (b >> u(11)), c + (c << u(3))
    state[2] = ((c << u(24)) | (c >> u(40))) + drawn
    state[3] += u(1)
    return float((np.int64(drawn >> u(12)) + 0.5) * 2.0**-52)


@_inline
def _row(table: Any, code: int) -> int:
    """Beyond either end of a table, its outermost `period` rows repeat."""
    row = code - table.low
    if row >= table.count:
        row = table.count - 1 if table.period == 1 else (
            table.count - table.period + row % table.period
        )  # fmt: skip
    elif row < 0:
        row %= table.period
    return table.at + row


@_inline
def _compute(node: Any, operands: Any, values: Any, pool: Any) -> float:
    operation, x = node.operation, values[operands[node.first]]
    if operation == TABLE:
        return pool[_row(node, np.int64(x) if abs(x) < _LARGEST_INDEX else 0)]
    if operation <= FORBID:
        return x
    if operation <= MAX:
        for place in range(node.first + 1, node.last):
            y = values[operands[place]]
            if operation == MUL:
                x = 0.0 if (x == 0) | (y == 0) else x * y
            elif operation == ADD:
                x += y
            elif operation == AND:
                x = 1.0 * ((x != 0) & (y != 0))
            elif operation == OR:
                x = 1.0 * ((x != 0) | (y != 0))
            elif y != y or (y < x if operation == MIN else y > x):
                x = y
        return x
    y = values[operands[node.last - 1]]
    if operation == WHERE:
        return values[operands[node.first + 1]] if x != 0 else y
    return _operate(operation, x, y)


@_inline
def _operate(operation: int, x: float, y: float) -> float:
    # fmt: off
    if operation == NOT: return 1.0 * (x == 0)
    if operation == EQ: return 1.0 * (x == y)
    if operation == NE: return 1.0 * (x != y)
    if operation == LT: return 1.0 * (x < y)
    if operation == LE: return 1.0 * (x <= y)
    if operation == GT: return 1.0 * (x > y)
    if operation == GE: return 1.0 * (x >= y)
    if operation == SUB: return x - y
    if operation == DIV: return x / y
    if operation == XOR: return 1.0 * ((x != 0) != (y != 0))
    if operation == MOD: return np.mod(x, y)
    if operation == NEG: return -x
    if operation == POW: return np.power(x, y)
    if operation == ABS: return abs(x)
    if operation == FLOOR: return np.floor(x)
    if operation == CEIL: return np.ceil(x)
    if operation == TRUNC: return np.trunc(x)
    if operation == FMOD: return np.fmod(x, y)
    if operation == EXP: return np.exp(x)
    if operation == LOG: return np.log(x)
    # fmt: on
    return np.sqrt(x)


@_inline
def _queue(t: Tables, s: Scratch, index: int) -> int:
    """Have a node wait at its depth; give 0 if it does already."""
    if s.waiting[index] != -2:
        return 0
    depth = t.nodes[index].depth
    s.waiting[index], s.heads[depth] = s.heads[depth], index
    return 1


@_inline
def _change(t: Tables, s: Scratch, index: int, value: float) -> int:
    """Set a node. If that changes it, its users wait; give how many now do."""
    if value == s.values[index]:
        return 0
    s.values[index], added = value, 0
    for place in range(t.nodes[index].first_user, t.nodes[index].last_user):
        added += _queue(t, s, t.users[place])
    return added


@_inline
def _set_rate(t: Tables, s: Scratch, clock: int, perturbing: bool) -> None:
    """Put a clock's rate in the tree. Sums are formed afresh, so rounding does not build up."""
    rate, place = s.values[t.clocks[clock].node], len(s.tree) // 2 + clock
    if perturbing and rate > 0:
        rate = s.biases[t.parts[t.clocks[clock].part].first]
    s.tree[place] = rate
    while place > 1:
        rate += s.tree[place ^ 1]
        place >>= 1
        s.tree[place] = rate


@_inline
def _credit(node: Any, value: float, weight: float, sums: Any) -> None:
    if weight > 0:
        if node.operation == WATCH:
            sums[node.at] += value * weight
        else:
            sums[_row(node, np.int64(value))] += weight


@_inline
def _propagate(t: Tables, s: Scratch, count: int, now: float, perturbing: bool, sums: Any) -> int:
    """Compute the `count` nodes that wait, and all that they change. Give a faulty one, or -1."""
    depth = 0
    while count:
        index = s.heads[depth]
        if index < 0:
            depth += 1
            continue
        s.heads[depth], s.waiting[index] = s.waiting[index], -2
        node = t.nodes[index]
        value, count = _compute(node, t.operands, s.values, t.pool), count - 1
        if node.operation == WATCH or node.operation == HISTOGRAM:
            _credit(node, s.values[index], now - s.since[index], sums)
            s.values[index], s.since[index] = value, now
        elif node.operation == CLOCK:
            s.values[index] = value
            if not 0 <= value < _LARGEST_RATE:
                return index
            _set_rate(t, s, node.at, perturbing)
        elif node.operation == FORBID and value != 0:
            return index
        else:
            count += _change(t, s, index, value)
    return -1


@_inline
def _next_clock(s: Scratch) -> Any:
    """Draw a clock in proportion to its rate."""
    tree, one, leaves = s.tree, np.uint64(1), np.uint64(len(s.tree) // 2)
    while True:
        place, left = one, _uniform(s.random) * tree[1]
        while place < leaves:
            place += place
            rest = left - tree[place]
            left = rest if rest >= 0 else left
            place += np.uint64(rest >= 0)
        if tree[place] > 0:  # else rounding has carried it past the last
            return np.uint32(place - leaves)


@_inline
def _weight(t: Tables, s: Scratch, term: Any, code: int) -> float:
    scale, total = s.values[term.scale], t.rows[_row(term, code)].total
    return 0.0 if (scale == 0) | (total == 0) else scale * total


@_inline
def _choose_term(t: Tables, s: Scratch, part: Any, code: int, perturbing: bool) -> Any:
    """Draw a term; -1 stands for a reaction's missing weight, and -2 for a faulty weight."""
    if part.kind == TIMED and part.last - part.first == 1:
        return np.int64(part.first) if s.values[t.terms[part.first].scale] > 0 else -2
    total, bias, only = 0.0, 0.0, -1
    for k in range(part.first, part.last):
        term = t.terms[k]
        if term.program < term.scale:
            s.values[term.program] = code
            for index in range(term.program + 1, term.scale + 1):
                if t.nodes[index].operation != LEAF:
                    s.values[index] = _compute(t.nodes[index], t.operands, s.values, t.pool)
        weight = _weight(t, s, term, code)
        if not weight >= 0:
            return -2
        if weight > 0:
            only = k if total == 0 else -1
            total, bias = total + weight, bias + s.biases[k]
    whole = total
    if part.kind != TIMED:
        if total > _MOST_WEIGHT:
            return -2
        whole = max(total, 1.0)
    if total == 0 or (only >= 0 and whole == total):
        return only
    if perturbing:
        whole = bias + (part.kind == STAYS and total * _MOST_WEIGHT < 1)
    left = _uniform(s.random) * whole
    for k in range(part.first, part.last):
        weight = _weight(t, s, t.terms[k], code)
        if weight > 0:
            left, only = left - (s.biases[k] if perturbing else weight), k
            if left < 0:
                return k
    return only if part.kind == TIMED else -1


@_inline
def _target(t: Tables, s: Scratch, part: Any, row: Any, laws: Any, perturbing: bool) -> int:
    """Draw an entry of a row, and give the code that it leads to."""
    place = row.first
    if row.last - place > 1:
        left = _uniform(s.random) * (row.last - place if perturbing else row.total)
        while place < row.last - 1:
            left -= 1.0 if perturbing else t.entries[place].weight
            if left < 0:
                break
            place += 1
    entry = t.entries[place]
    if entry.kind <= RELATIVE:
        return s.codes[part.automaton] * entry.kind + entry.step
    drawn, code = _uniform(s.random), entry.step
    if entry.kind == GEOMETRIC:
        return code + np.int64(math.log(drawn) / math.log1p(-laws[part.law]))
    drawn = 1 - drawn * (1 - laws[part.law] * code)
    while code < part.law_size - 1 and laws[part.law + code] < drawn:
        code += 1
    return code


@_inline
def _fire(t: Tables, s: Scratch, laws: Any, perturbing: bool) -> tuple[int, bool, int, Any]:
    """Follow one clock's chain on `codes`.

    Gives how many parts are listed in `moved`, whether none blocked, a status, and the last part.
    """
    index, count, steps = np.int64(t.clocks[_next_clock(s)].part), 0, 0
    while index >= 0:
        part, steps = t.parts[index], steps + 1
        if steps > MOST_STEPS:
            return count, False, ENDLESS, index
        if s.hits[index] == 0:
            s.moved[count], count = index, count + 1
        s.hits[index] += 1
        code, perturbed = s.codes[part.automaton], perturbing and steps < _MOST_PERTURBED_STEPS
        chosen = _choose_term(t, s, part, code, perturbed)
        if chosen < 0:
            return count, part.kind == STAYS, FINISHED if chosen == -1 else BAD_PART, index
        term = t.terms[np.uint32(chosen)]
        s.codes[part.automaton] = _target(t, s, part, t.rows[_row(term, code)], laws, perturbed)
        index = np.int64(term.then)
    return count, True, FINISHED, index


@_inline
def _is_accepted(t: Tables, p: Paths, s: Scratch, target: int, count: int) -> bool:
    """Whether a directed perturbation keeps a firing. A few that lead away may open a path."""
    change = 0.0
    for k in range(count):
        automaton = t.parts[s.moved[k]].automaton
        lookup = p.lookups[automaton]
        change += p.distances[target, _row(lookup, s.codes[automaton])]
        change -= p.distances[target, _row(lookup, np.int64(s.values[automaton]))]
    return change <= 0 or _uniform(s.random) * _ASCENT_ODDS * (len(t.clocks) + 1) < 1


@_inline
def _conclude(
    t: Tables, s: Scratch, count: int, weight: float, kept: bool, now: float, sums: Any
) -> int:
    """Tally a firing with this `weight`, in the state before it. Then keep it, or undo it."""
    for k in range(count):
        index = s.moved[k]
        if weight > 0:
            for place in range(t.parts[index].first_tally, t.parts[index].last_tally):
                tally = t.tallies[place]
                sums[tally.column] += weight * s.hits[index] * s.values[tally.node]
        s.hits[index] = 0
    waiting = 0
    for k in range(count):
        automaton = t.parts[s.moved[k]].automaton
        if kept:
            waiting += _enter(t, s, automaton, s.codes[automaton], now, sums)
        else:
            s.codes[automaton] = np.int64(s.values[automaton])
    return waiting


@_inline
def _enter(t: Tables, s: Scratch, automaton: int, code: int, now: float, sums: Any) -> int:
    """`_change` for a leaf. Most of its users are tables and watchers, which need not wait."""
    old, added = s.values[automaton], 0
    s.codes[automaton], s.values[automaton] = code, code
    s.lows[automaton] = min(s.lows[automaton], code)
    s.highs[automaton] = max(s.highs[automaton], code)
    for place in range(t.nodes[automaton].first_user, t.nodes[automaton].last_user):
        user = t.users[place]
        node = t.nodes[user]
        if node.operation == TABLE:
            added += _change(t, s, user, t.pool[_row(node, code)])
        elif node.operation == WATCH:
            _credit(node, old, now - s.since[user], sums)
            s.values[user], s.since[user] = code, now
        else:
            added += _queue(t, s, user)
    return added


@_inline
def _begin(t: Tables, s: Scratch, perturbing: bool, sums: Any) -> int:
    """Draw a start. Give how many nodes then wait."""
    for k in range(len(t.watchers)):
        s.since[t.watchers[k]] = 0.0
    choice, waiting = t.choices[len(t.choices) - 1], _change(t, s, t.automata, 0.0)
    while choice.first < choice.last:
        low, high = np.int64(choice.first), np.int64(choice.last - 1)
        drawn = _uniform(s.random) if low < high else 0.0
        if perturbing:
            low = high = low + np.int64(drawn * (high + 1 - low))
        while low < high:
            middle = (low + high + 1) // 2
            low, high = (middle, high) if t.choices[middle].below <= drawn else (low, middle - 1)
        choice = t.choices[low]
        waiting += _enter(t, s, np.int64(choice.automaton), choice.code, 0.0, sums)
    return waiting


@_inline
def _follow(t: Tables, p: Paths, s: Scratch, own: int, waiting: int, stop: Any) -> tuple[int, int]:
    """One path of replication `own`. Gives a status, and the node or part that it concerns."""
    now, epoch, forced, laws = 0.0, 0, 0, p.laws[own]
    due, target, sums = (
        p.perturbations[own, 1] > 0,
        p.perturbations[own, 2],
        s.sums[own, p.slots[0]],
    )
    waiting += _begin(t, s, due and p.perturbations[own, 0] == 0, sums)
    while True:
        faulty = _propagate(t, s, waiting, 0.0 if p.instant else now, forced > 0, sums)
        if faulty >= 0:
            return BAD_NODE, faulty
        if stop[0]:
            return STOPPED, 0
        if epoch == len(p.times):
            return FINISHED, 0
        sums, waiting = s.sums[own, p.slots[epoch]], 0
        starts = due and epoch == p.perturbations[own, 0]
        if starts or forced == 1:
            due, forced = False, p.perturbations[own, 1] * starts
            for k in range(len(t.terms) * starts):
                s.biases[k] = -math.log(_uniform(s.random)) if target < 0 else 1.0
            for k in range(len(t.clocks)):
                _set_rate(t, s, k, forced > 0)
        halted = s.values[t.halt] != 0
        total, weight, kept = 0.0 if halted else s.tree[1], 1.0 * (not p.instant), True
        if forced:
            forced, weight = forced - 1, 0.0
        else:
            if now == 0:
                s.first_rates[own] = total
            now -= math.log(_uniform(s.random)) / total if total > 0 else -math.inf
            if now >= p.times[epoch]:  # the clocks have no memory, so they start afresh from here
                now, epoch = p.times[epoch], epoch + 1
                for k in range(len(t.watchers)):
                    index = t.watchers[k]
                    weight = 1.0 if p.instant else now - s.since[index]
                    _credit(t.nodes[index], s.values[index], weight, sums)
                    s.since[index] = 0.0 if p.instant else now
                if not halted:
                    waiting = _change(t, s, t.automata, 1.0 * epoch)
                # At an instant, a firing that is tried and undone measures the rates of firings.
                total *= p.instant
                weight, kept = total, False
        if total > 0:
            count, passed, status, part = _fire(t, s, laws, forced > 0)
            if status != FINISHED:
                return status, part
            if forced > 0 and target >= 0 and passed:
                kept = _is_accepted(t, p, s, target, count)
            watched = 0.0 if p.instant else now
            waiting += _conclude(t, s, count, weight * passed, kept and passed, watched, sums)
            s.events[own] += 1


@_cached
def simulate(t: Tables, p: Paths, s: Scratch, stop: Any) -> tuple[int, int]:
    """Follow all the paths, unless another thread sets ``stop[0]``.

    Gives a status, and the node or part that it concerns.
    """
    waiting = np.int64(0)  # for a literal, numba would compile `_follow` a second time
    for index in range(len(t.nodes)):
        if t.nodes[index].depth:
            waiting += _queue(t, s, index)
    for own in range(len(p.seeds)):
        for k in range(4):
            s.random[k] = p.seeds[own, k]
        for _ in range(p.repeats):
            status, place = _follow(t, p, s, own, waiting, stop)
            if status != FINISHED:
                return status, place
            waiting = np.int64(0)
        for k in range(t.automata):
            s.extents[own, 0, k], s.extents[own, 1, k] = s.lows[k], s.highs[k]
            s.extents[own, 2, k], s.lows[k], s.highs[k] = s.codes[k], 0, 0
    return FINISHED, 0
