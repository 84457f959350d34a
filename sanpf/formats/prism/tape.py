"""The long search for a module's values: its moves as a tape, which the kernel follows."""

from __future__ import annotations

from typing import Any

import numpy as np

from descriptors.runtime.machine import available_memory
from sanpf.errors import TooLarge
from sanpf.model.expressions import Apply, Expression, Variable
from sanpf.model.expressions.operators import OPERATORS

from . import kernel
from .cases import Case
from .codes import Codes
from .search import ValueGraph
from .valuations import Box, check_size

_INSTRUCTIONS_A_CALL = 50_000_000
"""Instructions. They take a few tenths of a second, after which Ctrl-C is heard."""
_MOST_FLAGS = 2**30
"""Valuations of a box. A bit for each is quicker than a hash table, and takes no more room."""


def searched(graph: ValueGraph, start: Codes, most: int) -> Codes:
    """What `ValueGraph.reachable` gives, for any number of values and paths of any length."""
    writer = _TapeWriter(graph.box)
    tape = writer.tape(graph.moves, graph.bounds)
    while True:
        codes = _followed(graph.box, tape, writer.registers, start, most)
        # NumPy may round powers and logarithms in another way, and no value may be missed.
        is_exact = (tape.instructions["operation"] < kernel.POW).all()
        if is_exact or not len(missed := graph.beyond(codes)):
            return codes
        start = np.concatenate([codes, missed])


def _followed(
    box: Box, tape: kernel.MoveTape, registers: list[float], start: Codes, most: int
) -> Codes:
    width, is_flagged = len(box.words), box.size <= _MOST_FLAGS
    bytes_a_row = 8 * (width + len(box.variables))
    room = max(int(min(most, box.size, available_memory() // bytes_a_row)), len(start)) + 1
    found = kernel.Found(
        np.empty((room, width), np.int64),
        np.zeros(box.size // 8 + 1 if is_flagged else 0, np.uint8),
        np.zeros(0 if is_flagged else 1 << (3 * room // 2).bit_length(), np.int64),
        np.array([registers] * 2),
        np.zeros((len(tape.cases), width), np.int64),
        *np.zeros((2, len(tape.stages)), np.uint32),
    )
    found.rows[: len(start)] = np.column_stack(box.split(start))
    done, count = 0, len(start)
    while done < count < room:
        last = done + 1 + _INSTRUCTIONS_A_CALL // (len(tape.instructions) + len(tape.cases))
        done, count = kernel.expand(tape, found, done, last, count)
    check_size(count, most)
    if count == room:
        raise TooLarge(f"these variables take over {count - 1:,} values, and no more fit in memory")
    rows = found.rows[:count].T
    return box.joined(np.sort(rows) if width == 1 else rows[:, np.lexsort(rows[::-1])])


class _TapeWriter:
    def __init__(self, box: Box) -> None:
        self._box, self._places = box, {name: k for k, name in enumerate(box.variables)}
        self.registers = [0.0] * (len(box.variables) + 1)
        self._instructions: list[tuple[int, ...]] = []
        self._cases = [0]

    def tape(self, moves: list[list[list[Case]]], bounds: list[Expression]) -> kernel.MoveTape:
        self._case(bounds, {})
        stages = [stage for move in moves for stage in move]
        for case in (case for stage in stages for case in stage):
            self._case(case.own.factors(), case.assignments)
        digits = [
            (number, stride, self._box.variables[name].low, self._box.variables[name].high)
            for number, word in enumerate(self._box.words)
            for name, stride in word.strides.items()
        ]
        return kernel.MoveTape(
            np.array(digits, kernel.DIGIT),
            np.cumsum([0, *map(len, moves)], dtype=np.uint32),
            np.cumsum([1, *map(len, stages)], dtype=np.uint32),
            np.array(self._cases, np.uint32),
            np.array(self._instructions, kernel.INSTRUCTION),
        )

    def _case(self, tests: list[Expression], assignments: dict[str, Expression]) -> None:
        known: dict[bytes, int] = {}
        for test in tests:
            self._write("test", 0, self._register(test, known))
        for name, value in assignments.items():
            self._write("set", self._places[name], self._register(value, known))
        self._cases.append(len(self._instructions))

    def _register(self, expression: Expression, known: dict[bytes, int]) -> int:
        """Where its value is, once the instructions so far have run."""

        def visit(node: Expression, operands: list[int]) -> int:
            if isinstance(node, Variable):
                return self._places[node.field]
            if node.digest not in known:
                known[node.digest] = out = len(self.registers)
                self.registers.append(0.0 if node.reads else node.value)
                if node.reads:
                    assert isinstance(node, Apply)
                    step = 2 if OPERATORS[node.operator].associative else 3
                    self._write(node.operator, out, *operands[:step])
                    for operand in operands[step:]:
                        self._write(node.operator, out, out, operand)
            return known[node.digest]

        return expression.fold(visit, lambda node: not node.reads)

    def _write(self, operation: str, out: int, *operands: Any) -> None:
        self._instructions.append((kernel.OPERATIONS.index(operation), out, *operands, 0, 0)[:5])
