"""What bounds and derivatives share: each part of a measure as a Poisson equation on a chain."""

from __future__ import annotations

import math
from functools import cached_property

from sanpf.errors import ModelError, TooLarge
from sanpf.model.expressions import Constant
from sanpf.model.model import PLAIN_NUMBER
from sanpf.model.queries import Query, complement, is_long_run
from sanpf.numerical.adjoint.posing import Posed
from sanpf.reductions.lumping import lump

from .engines import METHODS, DescriptorEngine
from .evaluation import Evaluation
from .formula import Formula
from .request import bound
from .route import Route

_MOST_STATES = 5_000_000
"""States. A user who got a product form at once does not expect minutes and gigabytes more."""
_LISTED_MASS = 1e-12
"""Probability. The descriptor route cuts an infinite automaton about where so little is left."""


class Posing:
    """The measures of an analysis, on the chains that `what` needs: bounds, or derivatives."""

    def __init__(self, analysis: Evaluation, what: str) -> None:
        law = analysis.solved
        if analysis.method.estimates or (law and law.approximate):
            raise ModelError(f"an approximate solution has no {what}; solve by an exact method")
        if law and law._time is not None:
            raise ModelError(f"the law at a time has no {what}; ask solve's result for at(...)")
        self.analysis, self.network = analysis, analysis.fixed

    def check(self, query: Query) -> None:
        """Refuse what is no measure, or cannot be answered."""
        if isinstance(query, Constant):
            raise ModelError(f"it {PLAIN_NUMBER}")
        if reason := self.analysis.refusal(query):
            raise ModelError(reason)

    def likely(self, whole: Formula) -> list[str]:
        """The probabilities above a half. Their complements have more digits."""
        chances = (name for name, part in whole.parts.items() if complement(part) is not None)
        return [name for name in chances if 2 * self.analysis.value(whole.parts[name]) > 1]

    def pose(self, part: Query) -> Posed:
        """A long-run mean, or a query about paths that names no time."""
        if is_long_run(part) and not self.has_chain:
            raise TooLarge(
                "the product form was verified in floating point, and a proof needs the whole "
                f"chain, which has over {_MOST_STATES:,} states; prove a smaller model, or ask "
                "for the method 'descriptor' if its vectors fit in memory"
            )
        return self._route.pose(bound(self.network, part))

    def is_split(self, part: Query) -> bool:
        """Whether several chains answer it."""
        return self._route.is_split(bound(self.network, part))

    @property
    def is_product_form(self) -> bool:
        """Whether the stationary law is one."""
        return METHODS[self.analysis.law.method].is_product_form

    @property
    def has_chain(self) -> bool:
        """Whether the stationary law is on the descriptor, or could soon be."""
        return not self.is_product_form or self.states <= _MOST_STATES

    @cached_property
    def states(self) -> float:
        """About how many states the descriptor would have, under a product form; or too many."""
        law, lumping = self.analysis.law, lump(self.network)
        size = lumping.most_states if lumping else 1
        for automaton in (a for a in self.network.automata if not (lumping and a.states.finite)):
            if size <= _MOST_STATES:
                size *= int(automaton.states.size or (law.marginal(automaton) > _LISTED_MASS).sum())
        return min(size, law.states or math.inf)

    @property
    def _route(self) -> Route:
        return self.analysis.route(DescriptorEngine, self.network)
