"""Aggregation along the automata, without the explicit matrix.

Summing a law over the inner group of dimensions leaves a small chain on the outer group, whose
rates are averaged under that law; and the other way round. Each small chain is solved, exactly
or by multilevel cycles, and the law is rescaled to match. That removes the slow errors of long
queues and weak couplings within either group. From a uniform law it gives the mean-field product.

Slow errors in how the groups depend on each other are left. A third chain removes those, where
that is needed: its states are pairs of a few outer and a few inner states.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from scipy.sparse import csc_array

from descriptors.arrays import Vector
from descriptors.descriptor import Descriptor

from .aggregated import InnerChain, OuterChain
from .pairs import PairChain
from .restart import Restart

_STATES_PER_PAIR = 50
"""States. A cycle on so few pairs costs less than the pass that measures their flows."""


class Aggregation:
    """The aggregated chains of a chain."""

    def __init__(self, descriptor: Descriptor, restart: Restart | None) -> None:
        groups = (OuterChain(descriptor, restart), InnerChain(descriptor, restart))
        self._groups = [each for each in groups if each.count > 1]
        self._pairs: PairChain | None = None

    @property
    def can_add_pairs(self) -> bool:
        """Whether a chain of pairs is yet to be added."""
        return len(self._groups) == 2 and self._pairs is None

    def add_pairs(self, x: Vector) -> None:
        """Add the chain of pairs to later corrections, with aggregates that suit this law."""
        outer, inner = self._groups
        assert isinstance(inner, InnerChain)
        hierarchies = outer.aggregates(x), inner.aggregates(x)
        while math.prod(len(own[0]) / (own[0].max() + 1) for own in hierarchies) < _STATES_PER_PAIR:
            if not (longer := [own for own in hierarchies if len(own) > 1]):
                break
            # The groups take turns, since a slow error may vary along either.
            min(
                longer,
                key=lambda own: (
                    round(math.log(len(own[0]) / (own[0].max() + 1), 4)),
                    -own[0].max(),
                ),
            ).pop(0)
        self._pairs = PairChain(
            outer.descriptor, outer.restart, hierarchies[0][0], hierarchies[1][0][inner.number]
        )

    def chains(self, x: Vector) -> Iterator[tuple[Any, Vector, csc_array, Vector, bool]]:
        """Under a positive x: each state's aggregate, their masses, and their chain with its law.

        Last comes whether state reduction suits that chain.
        """
        for each in [*self._groups, *filter(None, [self._pairs])]:
            mass, law = each.project(x)
            yield each.numbers(), mass, each.level.matrix().copy(), law, each.band is not None

    def correct(self, x: Vector, thorough: bool = False, share: float = 1.0) -> float:
        """Rescale x in place; give the L1 distance by which a whole correction would move it.

        A `thorough` correction regroups the small chains and solves them well. The others take
        one cycle on the same aggregates, and so are a fixed map that can be accelerated. Each
        factor is raised to the power `share`.
        """
        moved = sum(each.correct(x, thorough, share) for each in self._groups)
        if self._pairs and not thorough:
            moved += self._pairs.correct(x, False, 1.0)
        return moved
