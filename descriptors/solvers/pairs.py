"""The small chain whose states are pairs of a few outer and a few inner states."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from descriptors.arrays import Indices, Vector, group, joined, pointers, spans
from descriptors.descriptor import Descriptor
from descriptors.errors import OutOfMemory
from descriptors.kernels import projection
from descriptors.runtime.machine import available_memory, format_bytes
from descriptors.settings import FLOOR

from .aggregated import Aggregated, TableKey
from .restart import Restart

_BYTES_PER_FLOW = 150
"""Bytes. A flow between pairs, while it is sorted into the levels under it."""


class _Cells(NamedTuple):
    """Matrices whose entries are gathered by the inner aggregates that they lead from and to.

    Matrix m has the cells ``first[m]:first[m + 1]``. The other fields are as the kernels read them.
    """

    first: Indices
    ends: tuple[Indices, Indices]
    start: Indices
    source: Any
    value: Vector

    @staticmethod
    def of(matrices: list[tuple[Indices, Vector, Indices, Indices]]) -> _Cells:
        """From each entry's source position, its weight, and the aggregates at its two ends."""
        owner = np.repeat(np.arange(len(matrices)), [len(each[0]) for each in matrices])
        source, leaves, enters = (joined([each[k] for each in matrices]) for k in (0, 2, 3))
        examples, cell = group([owner, leaves, enters], len(owner))
        order = np.argsort(cell, kind="stable")
        return _Cells(
            np.searchsorted(owner[examples], np.arange(len(matrices) + 1)),
            (leaves[examples], enters[examples]),
            pointers(np.bincount(cell)),
            source[order].astype(np.uint32),
            joined([each[1] for each in matrices], np.float64)[order],
        )


class PairChain(Aggregated):
    """The chain of pairs of a group of rows and a group of inner states.

    Rows of one group and one set add their masses into one stretch of a table, and so do edges of
    one block between the same groups with their flows.
    """

    overcorrect = True

    def __init__(
        self, descriptor: Descriptor, restart: Restart | None, of_row: Indices, of_member: Indices
    ) -> None:
        self.of_row, self.of_member = of_row, of_member
        super().__init__(descriptor, restart)

    def prepare(self) -> TableKey:
        states, edges, of_row = self.states, self.layout.edges, self.of_row
        groups = np.split(self.of_member, self.set_start[1:-1])
        matrices = [(np.arange(len(own)), np.ones(len(own)), own, own) for own in groups]
        within = of_row[edges.source] == of_row[edges.target]
        firsts, kind = group([edges.block, within], len(within))
        for edge in firsts:
            block = self.layout.blocks[edges.block[edge]]
            leaves = groups[states.set_of_row[edges.source[edge]]][block.source]
            enters = groups[states.set_of_row[edges.target[edge]]][block.target]
            kept = (leaves != enters) | ~within[edge]
            matrices.append((block.source[kept], block.weight[kept], leaves[kept], enters[kept]))
        self.cells = cells = _Cells.of(matrices)

        rows = np.arange(len(of_row))
        matrix = np.append(states.set_of_row, len(groups) + kind)
        source, target = np.append(rows, edges.source), np.append(rows, edges.target)
        firsts, stretch = group([matrix, of_row[source], of_row[target]], len(matrix))
        lengths = np.diff(cells.first)[matrix]
        starts = pointers(lengths[firsts])
        self.table_size = int(starts[-1])
        _require_on_all(self.descriptor, _BYTES_PER_FLOW * self.table_size)
        offsets = states.offsets[source] - self.descriptor.own.start
        tasks = np.column_stack([offsets, cells.first[matrix], lengths, starts[stretch]])
        mine = np.flatnonzero(np.isin(source, self.own))
        self.row_tasks = tasks[self.own]
        # A row's tasks go together, while it is in cache.
        mine = mine[np.argsort(source[mine], kind="stable")]
        self.all_tasks, self.weights = (
            tasks[mine],
            np.append(np.ones(len(rows)), edges.weight)[mine],
        )

        which, cell = spans(cells.first[matrix[firsts]], lengths[firsts])
        width = int(self.of_member.max()) + 1
        leaves = of_row[source[firsts]][which] * width + cells.ends[0][cell]
        enters = of_row[target[firsts]][which] * width + cells.ends[1][cell]
        # The sets' matrices are the first, so the masses come first in the table.
        masses = int(starts[np.count_nonzero(matrix[firsts] < len(groups))])
        pairs, self.number = np.unique(leaves[:masses], return_inverse=True)
        self.count = len(pairs)
        ends = np.searchsorted(pairs, leaves[masses:]), np.searchsorted(pairs, enters[masses:])
        held, sent = np.split(np.arange(self.table_size), [masses])
        return TableKey(*ends, (self.number, held), (slice(None), sent, np.ones(len(sent))))

    def measure(self, x: Vector) -> Vector:
        def fill(first: int, stop: int, table: Vector) -> None:
            arguments = self.all_tasks, self.weights, *self.cells[2:], x, table
            projection.cell_sums(first, stop, *arguments)

        return self.summed(len(self.all_tasks), fill)

    def rescale(self, x: Vector, factor: Vector) -> None:
        arguments = (self.row_tasks, *self.cells[2:4], x, factor[self.number], FLOOR)
        self.each_part(len(self.own), lambda *part: projection.rescale_cells(*part, *arguments))


def _require_on_all(descriptor: Descriptor, needed: float) -> None:
    """All processes must come to one decision, so they go by the one with the least room."""
    comm = descriptor.comm
    if comm.max(needed * comm.neighbours > available_memory()):
        raise OutOfMemory(f"a chain of pairs would need {format_bytes(needed)}")
