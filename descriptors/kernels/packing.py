"""Blocks in the form that the kernels read.

The targets of a block are cut into *chunks* of `WIDTH`. The entries of one chunk that lie on one
diagonal form a *tile*: one vector load and one multiply-add. A lane with no entry has the weight 0,
since few processors can mask a load cheaply. Kronecker blocks have few diagonals, so their tiles
are well filled; at worst each entry is a tile, as in a sparse matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from descriptors.arrays import group, joined, pointers, totals
from descriptors.blocks.matrix import Block

WIDTH = 16
"""Doubles in a tile: two AVX-512 or four AVX2 registers, which hides the latency of an add."""
FULL = (1 << WIDTH) - 1
"""The mask of all lanes."""
LEVEL = 0
"""The place of the profile that is 1 in every lane."""
_FEWEST_LISTED = 3
"""Lanes. With fewer, a tile for each lane takes less memory than a profile of their own."""

TILE = np.dtype([("weight", "f8"), ("source", "i4"), ("profile", "u4")])
"""`source` is where lane 0 reads. The lanes' weights are `weight` times the `WIDTH` numbers of
`PackedBlocks.profiles` from `profile` on."""


class PackedBlocks(NamedTuple):
    """Chunk c of a block has the tiles ``start[k + c]:start[k + c + 1]``, for k = `first_chunk`."""

    first_chunk: Any
    start: Any
    tiles: Any
    profiles: Any


def pack(blocks: Sequence[Block]) -> PackedBlocks:
    """Sort the entries of all the blocks into tiles."""
    first_chunk = pointers([-(-block.shape[1] // WIDTH) for block in blocks])
    chunk, lane = np.divmod(joined([block.target for block in blocks]), WIDTH)
    chunk += np.repeat(first_chunk[:-1], [len(block.weight) for block in blocks])
    source = joined([block.source for block in blocks]) - lane
    weight = joined([block.weight for block in blocks], np.float64)

    # Parallel moves are added up first, as a lane holds one weight.
    span = int(source.max(initial=0)) + WIDTH + 1
    cells = (chunk * span + source + WIDTH) * WIDTH + lane
    firsts, cell = group([cells], len(cells))
    weight = totals(cell, weight, len(firsts))
    diagonal, lane = np.divmod(cells[firsts], WIDTH)
    opens = np.diff(diagonal, prepend=-1) != 0
    tile = np.cumsum(opens) - 1
    varied = totals(tile, weight != weight[opens][tile], 0) > 0
    listed = varied & (np.bincount(tile) >= _FEWEST_LISTED)
    opens |= (varied & ~listed)[tile]
    listed, tile = listed[tile][opens], np.cumsum(opens) - 1

    # A tile of one weight needs only its mask as a profile, and few masks occur.
    masks, profile = np.unique(np.append(0, FULL - totals(tile, 1 << lane, 0)), return_inverse=True)
    values = np.zeros((np.count_nonzero(listed), WIDTH))
    stored = listed[tile]
    values[(np.cumsum(listed) - 1)[tile[stored]], lane[stored]] = weight[stored]
    examples, kinds = group(list(values.T.copy()), len(values))
    tiles = np.empty(len(listed), dtype=TILE)
    tiles["weight"] = np.where(listed, 1.0, weight[opens])
    tiles["source"], tiles["profile"] = diagonal[opens] % span - WIDTH, profile[1:]
    tiles["profile"][listed] = len(masks) + kinds
    profiles = _aligned(len(masks) + len(examples))
    profiles[: len(masks)] = ~masks.astype(np.int64)[:, None] >> np.arange(WIDTH) & 1
    profiles[len(masks) :] = values[examples]
    start = np.searchsorted(diagonal[opens] // span, np.arange(first_chunk[-1] + 1))
    tiles["profile"] *= WIDTH
    return PackedBlocks(first_chunk, start, tiles, profiles)


def _aligned(count: int) -> Any:
    """Room for profiles, none of which straddles more cache lines than it must."""
    room = np.empty((count + 1) * WIDTH)
    return room[-room.ctypes.data // 8 % WIDTH :][: count * WIDTH].reshape(count, WIDTH)
