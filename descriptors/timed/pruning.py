"""Steps of uniformisation that leave out where the chain is not.

A law that starts at one state often stays on a small part of the states, which moves. So rows are
cut into short *pieces*, and a step computes only those that some piece with enough mass leads to.
The others become 0. The result is below the true one in each entry, and by no more in all than the
mass of the light pieces.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from descriptors.arrays import Vector, distinct, joined, pointers, spans
from descriptors.descriptor import Descriptor
from descriptors.errors import OutOfMemory
from descriptors.graphs import graph_of
from descriptors.runtime.machine import require_memory

_PIECE = 64
"""States: four chunks. Shorter pieces cost more to plan than they spare."""
_LEAST_STATES = 50_000
"""States. A whole product of fewer takes about as long as the calls that plan one."""
_LEAST_STEPS = 200
"""Steps. Finding which pieces lead to which takes as long as some tens of them."""
_BYTES_PER_LINK = 100
"""Bytes. A move from piece to piece, while their graph is built."""
_MOST_ACTIVE = 0.75
"""Share of the pieces. Whole products are quicker than computing more of them."""


def worthwhile(descriptor: Descriptor, rate: float, steps: float) -> Pruning | None:
    """Pruning, if it may pay over so many steps, and fits in memory."""
    if descriptor.comm.size == 1 and descriptor.own_size > _LEAST_STATES and steps > _LEAST_STEPS:
        with suppress(OutOfMemory):
            return Pruning(descriptor, rate)
    return None


class Pruning:
    """Steps of ``I + Q / rate`` from a vector that is not negative, in two alternating vectors."""

    def __init__(self, descriptor: Descriptor, rate: float) -> None:
        self._descriptor, self._scale = descriptor, 1 / rate
        layout = descriptor.layout
        offsets, edges, blocks = layout.states.offsets, layout.edges, layout.blocks
        counts = -(-np.diff(offsets) // _PIECE)
        self._row, place = spans(np.zeros_like(counts), counts)
        self._bounds = np.append(offsets[self._row] + _PIECE * place, offsets[-1])
        width, first = int(counts.max()), pointers(counts)
        links = [distinct(b.source // _PIECE * width + b.target // _PIECE) for b in blocks]
        sizes = np.array([len(each) for each in links], dtype=np.int64)
        require_memory(_BYTES_PER_LINK * sizes[edges.block].sum(), "the links between pieces")
        edge, link = spans(pointers(sizes)[edges.block], sizes[edges.block])
        source, target = np.divmod(joined(links)[link], width)
        ends = first[edges.source][edge] + source, first[edges.target][edge] + target
        graph = graph_of(*ends, len(self._row))
        self._graph = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
        self._listed = np.empty(len(self._row), dtype=np.int64)

    def begin(self, x: Vector, allowance: float) -> None:
        """Start from x. A step may leave out this much mass."""
        self._least = allowance / len(self._row)
        self._masses = np.add.reduceat(x, self._bounds[:-1]), np.ones(len(self._row))
        self._is_spread = False

    def step(self, x: Vector, out: Vector) -> None:
        """Put xP in `out`, which the last step read."""
        from descriptors.kernels.pieces import plan

        if not self._is_spread:
            before, after = self._masses
            count = plan(*self._graph, self._bounds, before, self._least, self._listed, after, out)
            self._masses, self._is_spread = (after, before), count > _MOST_ACTIVE * len(after)
        if self._is_spread:
            self._descriptor.multiply(x, out, 1.0, self._scale)
        else:
            pieces = self._listed[:count], self._row, self._bounds, after
            self._descriptor.engine.step_pieces(pieces, self._scale, x, out)
