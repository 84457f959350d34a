"""What a run needs to resume from a checkpoint that was begun in format versions 1 to 4.

Those files record no choices, so each version stands for the heuristics that wrote it:

=======  ======================  =============  ==================  =================
version  order                   split          unfolding           lumping
=======  ======================  =============  ==================  =================
1        declared                by the sizes   none                none
2        by coupling             by the states  none                of single automata
3        a large automaton last  by the states  none                also of units
4        a large automaton last  by the states  of large automata   also of units
=======  ======================  =============  ==================  =================

The rules below must keep their results. Before a helper that they call is changed, copy it here.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from descriptors import Checkpoint
from descriptors.arrays import Indices
from sanpf.model.expressions import Expression
from sanpf.model.model import Model
from sanpf.model.states import Window
from sanpf.reductions.lumping import Lumping, lump, smallest_lumping

from .choices import Chooser
from .ordering import Coupling, CouplingGraph
from .unfolding import Unfolding, term_count, unfold

_FIRST_RECORDING = 5
"""The first format version that records its choices."""
_SMALL = 20_000
"""States. Up to this, a model kept its declared order and an automaton was not unfolded."""


def is_legacy(checkpoint: Checkpoint | None) -> bool:
    """Whether it was begun before version 5. Such a run takes no reduction but lumping."""
    return checkpoint is not None and (checkpoint.stored_version or math.inf) < _FIRST_RECORDING


class LegacyChooser(Chooser):
    """Chooses as the release did that began a checkpoint."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._version = checkpoint.stored_version
        self.fixed = self._version == 1

    def unfolded(self, model: Model, windows: Mapping[str, Window]) -> dict[str, Unfolding]:
        if self._version != 4 or term_count(model) > 2000:
            return {}
        found = (unfold(model, name, w) for name, w in windows.items() if w.size > _SMALL)
        return {each.name: each for each in found if each}

    def order(self, couplings: Iterable[Coupling], sizes: Mapping[str, int]) -> list[str]:
        if self._version == 1 or math.prod(sizes.values()) <= _SMALL or len(sizes) > 3000:
            return list(sizes)
        graph, large_last = CouplingGraph(couplings, sizes), self._version != 2

        def cost(order: Indices) -> float:
            last = min(graph.sizes[order[-1]], 64)
            return graph.log_cost(order) - large_last * 0.25 * math.log(last)

        by_size = [np.argsort(graph.sizes, kind="stable")] * large_last
        best = min([*graph.grown_orders(3000), *by_size], key=cost)
        return graph.named(
            graph.declared if cost(graph.declared) <= cost(best) + math.log(1.25) else best
        )

    def lumping(self, model: Model, respected: Sequence[Expression]) -> Lumping | None:
        """The model's lumping."""
        if self._version == 1:
            return None
        if self._version == 2:
            return smallest_lumping(model, respected, lambda *_: [])
        return lump(model, respected)
