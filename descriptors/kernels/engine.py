"""One process's rows of a layout, packed for the kernels and divided among its threads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from descriptors.arrays import Vector, is_plain, joined, pointers
from descriptors.blocks.matrix import Block, Layout
from descriptors.blocks.partition import Halo, divide, row_work
from descriptors.errors import InvalidInput
from descriptors.runtime.communicator import Communicator

from . import product as kernels
from .jit import in_threads
from .packing import WIDTH, pack
from .pieces import step

_WORK_PER_THREAD = 600_000
"""Matrix entries. Below this much work, waking a thread costs more than it saves."""
_TASKS_PER_THREAD = 8
"""Parts of a product. Enough to even out unequal cores, and few enough to cost nothing."""
_NOTHING = np.zeros(0)


class Engine:
    """Products and sweeps with one layout, on this process's part of each vector."""

    def __init__(
        self, layout: Layout, shares: list[range], comm: Communicator, threads: int
    ) -> None:
        own, offsets = shares[comm.rank], layout.states.offsets
        self._length = int(offsets[own.stop] - offsets[own.start])
        self.halo = Halo(layout, shares, comm)
        work = row_work(layout)[own.start : own.stop]
        self._entries = work.sum()
        self.parts = divide(work, int(np.clip(work.sum() // _WORK_PER_THREAD, 1, threads)))
        # A product does not depend on who computes a row, so a quicker thread may take more.
        most = _TASKS_PER_THREAD * threads if threads > 1 else 1
        tasks = int(np.clip(work.sum() // _WORK_PER_THREAD, 1, most))
        self._tasks = [(rows, 0, 1) for rows in divide(work, tasks)]
        if len(own) < tasks:
            self._tasks = [(range(len(own)), part, tasks) for part in range(tasks)]

        edges = layout.edges
        edges = edges.select((own.start <= edges.target) & (edges.target < own.stop))
        used, block = np.unique(edges.block, return_inverse=True)
        blocks = [layout.blocks[number] for number in used]
        self._blocks = pack(blocks)
        plain = np.array([_is_identity(each) for each in blocks], dtype=bool)[block]

        base = offsets[own.start]
        remote = (edges.source < own.start) | (edges.source >= own.stop)
        table = np.empty(len(block), dtype=kernels.EDGE)
        table["weight"], table["chunk"] = edges.weight, self._blocks.first_chunk[block]
        table["row"] = np.where(remote, kernels.REMOTE, edges.source - own.start)
        table["length"] = np.diff(offsets)[edges.source]
        table["offset"] = np.where(
            remote, self.halo.offset_of_row[edges.source], offsets[edges.source] - base
        )
        rank = 3 * (edges.target - own.start) + ~plain + (edges.source == edges.target)
        order = np.argsort(rank, kind="stable")
        exits = layout.inner_exit
        exit_start = pointers([len(pattern) for pattern in exits.patterns])
        self._rows = kernels.PackedRows(
            offsets[own.start : own.stop + 1] - base,
            np.searchsorted(rank[order], 3 * np.arange(len(own) + 1)),
            np.searchsorted(rank[order], 3 * np.arange(len(own)) + 1),
            table[order],
            layout.row_exit[own.start : own.stop],
            exit_start[exits.pattern_of_row[own.start : own.stop]],
            joined([*exits.patterns, np.ones(WIDTH)], np.float64),
        )
        self._most_edges = int(np.diff(self._rows.edge_start).max(initial=0))

    @property
    def work(self) -> int:
        """The lanes of all the tiles that one product reads."""
        rows, start = self._rows, self._blocks.start
        chunks = np.repeat(-(-np.diff(rows.offsets) // WIDTH), np.diff(rows.edge_start))
        return WIDTH * int((start[rows.edges["chunk"] + chunks] - start[rows.edges["chunk"]]).sum())

    def multiply(self, x: Vector, out: Vector, shift: float, scale: float) -> None:
        """``out = shift * x + scale * x Q``."""
        self._check(x, out)
        self._run(kernels.multiply, self._tasks, shift, scale, x, self.halo.fetch(x), out)

    def step_pieces(self, pieces: tuple[Any, ...], scale: float, x: Vector, out: Vector) -> None:
        """``out = x + scale * x Q`` on some pieces, as `pieces.step` takes them; on one process."""
        self._check(x, out)
        listed, every = len(pieces[0]), len(pieces[1])
        count = int(
            np.clip(self._entries * listed / every // _WORK_PER_THREAD, 1, len(self._tasks))
        )
        tasks = [(range(listed * k // count, listed * (k + 1) // count),) for k in range(count)]
        self._run(step, tasks, *pieces, scale, x, out)

    def sweep(
        self,
        x: Vector,
        out: Vector,
        backward: bool,
        relaxation: float,
        restart: float = 0.0,
        entry: Vector = _NOTHING,
    ) -> None:
        """One relaxed Gauss-Seidel sweep for ``x Q + restart * entry = 0``.

        States of one chunk are updated together. A thread reads other threads' rows from `x`, so
        the result does not depend on timing. `out` must hold finite numbers.
        """
        self._check(x, out, *([entry] if restart else []))
        self._run(
            kernels.sweep,
            [(rows,) for rows in self.parts],
            backward,
            relaxation,
            restart,
            entry,
            x,
            self.halo.fetch(x),
            out,
        )

    def _check(self, *vectors: Vector) -> None:
        """The kernels read and write by address, and check nothing themselves."""
        if not all(is_plain(each) and each.shape == (self._length,) for each in vectors):
            raise InvalidInput(f"the kernels need contiguous doubles of length {self._length}")

    def _run(self, kernel: Callable[..., None], tasks: Sequence[Any], *arguments: Any) -> None:
        """A task is some rows, and the kernel's next arguments."""
        waiting = iter(tasks)

        def work(_: range) -> None:
            sources = np.empty(self._most_edges + 4, dtype=kernels.SOURCE)
            for rows, *own in waiting:
                kernel(self._rows, self._blocks, rows.start, rows.stop, sources, *own, *arguments)

        in_threads(work, self.parts[: len(tasks)])


def _is_identity(block: Block) -> bool:
    count = block.shape[0]
    if not len(block.weight) == count == block.shape[1] or (block.weight != 1).any():
        return False
    every = np.arange(count)
    return np.array_equal(block.source, every) and np.array_equal(block.target, every)
