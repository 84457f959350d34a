"""The compiled search for a module with many values. It interprets a tape, so it is compiled once.

A valuation is a row of words, each of which holds some variables in a mixed radix. A case is a run
of instructions on registers, the first of which hold the variables. They compute in doubles, as
`Expression.evaluate` does.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from descriptors.kernels.jit import strict_inline, strict_kernel

# fmt: off
OPERATIONS = (
    "test", "set", "add", "sub", "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "mul",
    "div", "mod", "neg", "min", "max", "where", "floor", "ceil", "pow", "log",
)
(
    TEST, SET, ADD, SUB, LT, LE, GT, GE, EQ, NE, AND, OR, NOT, MUL,
    DIV, MOD, NEG, MIN, MAX, WHERE, FLOOR, CEIL, POW, LOG,
) = range(len(OPERATIONS))
# fmt: on

INSTRUCTION = np.dtype([(name, "u4") for name in ("operation", "out", "x", "y", "z")])
DIGIT = np.dtype([("word", "u8"), ("stride", "i8"), ("low", "i8"), ("high", "i8")])
_ODD = np.uint64(0x9E3779B97F4A7C15)
"""The multiplier of Fibonacci hashing."""


class MoveTape(NamedTuple):
    """Moves as instructions.

    Attributes
    ----------
    digits
        Where each variable lies in a row, the most significant first.
    moves, stages, cases
        Where the stages of each move begin, the cases of each stage, and the `instructions` of each
        case. Case 0 is in no stage: it is the condition for keeping a valuation.
    """

    digits: Any
    moves: Any
    stages: Any
    cases: Any
    instructions: Any


class Found(NamedTuple):
    """The `rows` found, a bit for each in `flags` or else a hash table in `slots`, and scratch."""

    rows: Any
    flags: Any
    slots: Any
    registers: Any
    changes: Any
    ends: Any
    chosen: Any


@strict_inline
def _modulo(x: float, y: float) -> float:
    if 0 <= x < 2**53 and 1 <= y < 2**53 and x == np.floor(x) and y == np.floor(y):
        return float(np.uint64(x) % np.uint64(y))  # several times quicker
    return np.mod(x, y)


@strict_inline
def _operate(operation: int, x: float, y: float, z: float) -> float:
    # fmt: off
    if operation == ADD: return x + y
    if operation == SUB: return x - y
    if operation == LT: return 1.0 * (x < y)
    if operation == LE: return 1.0 * (x <= y)
    if operation == GT: return 1.0 * (x > y)
    if operation == GE: return 1.0 * (x >= y)
    if operation == EQ: return 1.0 * (x == y)
    if operation == NE: return 1.0 * (x != y)
    if operation == AND: return 1.0 * ((x != 0) & (y != 0))
    if operation == OR: return 1.0 * ((x != 0) | (y != 0))
    if operation == NOT: return 1.0 * (x == 0)
    if operation == MUL: return 0.0 if (x == 0) | (y == 0) else x * y
    if operation == DIV: return x / y
    if operation == MOD: return _modulo(x, y)
    if operation == NEG: return -x
    if operation == MIN: return y if y != y or y < x else x
    if operation == MAX: return y if y != y or y > x else x
    if operation == WHERE: return y if x != 0 else z
    if operation == FLOOR: return np.floor(x)
    if operation == CEIL: return np.ceil(x)
    if operation == POW: return np.power(x, y)
    # fmt: on
    return np.log(x)


@strict_inline
def _load(tape: MoveTape, row: Any, registers: Any) -> None:
    rest = 0
    for k in range(len(tape.digits)):
        digit = tape.digits[k]
        if k == 0 or digit.word != tape.digits[k - 1].word:
            rest = row[digit.word]
        own = 0 if rest < digit.stride else rest if digit.stride == 1 else rest // digit.stride
        registers[k], rest = own + digit.low, rest - own * digit.stride


@strict_inline
def _fires(tape: MoveTape, case: int, registers: Any, change: Any) -> bool:
    """Whether a case is enabled and stays in range. If so, `change` is what it adds to the row."""
    is_clear = False
    for place in range(tape.cases[case], tape.cases[case + 1]):
        step = tape.instructions[place]
        x = registers[step.x]
        if step.operation > SET:
            registers[step.out] = _operate(step.operation, x, registers[step.y], registers[step.z])
        elif step.operation == TEST:
            if x == 0:
                return False
        else:
            digit = tape.digits[step.out]
            if not (digit.low <= x <= digit.high and x == np.floor(x)):
                return False
            if not is_clear:
                is_clear = _clear(change)
            change[digit.word] += (np.int64(x) - np.int64(registers[step.out])) * digit.stride
    return is_clear or _clear(change)


@strict_inline
def _clear(change: Any) -> bool:
    for word in range(len(change)):
        change[word] = 0
    return True


@strict_inline
def _is_new(found: Found, number: int) -> bool:
    """Whether no earlier row equals this one, which is then noted."""
    rows, slots, u = found.rows, found.slots, np.uint64
    key = u(rows[number, 0])
    if len(found.flags):
        byte, bit = found.flags[key >> u(3)], u(1) << (key & u(7))
        found.flags[key >> u(3)] = byte | bit
        return byte & bit == 0
    for word in range(1, rows.shape[1]):
        key = (key ^ (key >> u(31))) * _ODD + u(rows[number, word])
    # A slot holds a short row itself, which saves a look at the rows. Neighbours start close.
    entry = rows[number, 0] if rows.shape[1] == 1 else number
    slot = key + ((key >> u(4)) * _ODD >> u(32))
    while True:
        slot &= u(len(slots) - 1)
        other = slots[slot] - 1
        if other < 0:
            slots[slot] = entry + 1
            return True
        is_equal = other == entry
        if rows.shape[1] > 1:
            is_equal = True
            for word in range(rows.shape[1]):
                is_equal &= rows[other, word] == rows[number, word]
        if is_equal:
            return False
        slot += key * _ODD >> u(32) | u(1)


@strict_inline
def _is_kept(tape: MoveTape, found: Found, number: int) -> bool:
    if not tape.cases[1]:
        return True
    _load(tape, found.rows[number], found.registers[1])
    return _fires(tape, 0, found.registers[1], found.changes[0])


@strict_inline
def _enables(tape: MoveTape, found: Found, move: int) -> bool:
    """Whether each stage has a case that fires. Their changes are listed from its first case on."""
    for stage in range(tape.moves[move], tape.moves[move + 1]):
        found.chosen[stage] = end = tape.stages[stage]
        for case in range(tape.stages[stage], tape.stages[stage + 1]):
            end += _fires(tape, case, found.registers[0], found.changes[end])
        if end == tape.stages[stage]:
            return False
        found.ends[stage] = end
    return True


@strict_inline
def _turned(tape: MoveTape, found: Found, move: int) -> bool:
    """Choose the next combination of one case for each stage, if there is one."""
    for stage in range(tape.moves[move], tape.moves[move + 1]):
        found.chosen[stage] += 1
        if found.chosen[stage] < found.ends[stage]:
            return True
        found.chosen[stage] = tape.stages[stage]
    return False


@strict_kernel
def expand(tape: MoveTape, found: Found, first: int, last: int, count: int) -> tuple[int, int]:
    """Add the successors of the rows from `first` to `last` to the `count` that there are.

    Gives the next row to expand, and the new count. It stops when no row is spare.
    """
    rows = found.rows
    for source in range(count if first == 0 else 0):
        _is_new(found, source)
    source = first
    while source < min(last, count):
        _load(tape, rows[source], found.registers[0])
        for move in range(len(tape.moves) - 1):
            goes_on = _enables(tape, found, move)
            while goes_on:
                for word in range(rows.shape[1]):
                    total = rows[source, word]
                    for stage in range(tape.moves[move], tape.moves[move + 1]):
                        total += found.changes[found.chosen[stage], word]
                    rows[count, word] = total
                if _is_kept(tape, found, count) and _is_new(found, count):
                    count += 1
                    if count == len(rows):
                        return source, count
                goes_on = _turned(tape, found, move)
        source += 1
    return source, count
