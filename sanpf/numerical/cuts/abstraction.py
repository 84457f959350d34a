"""A finite graph that has every path of an infinite chain, and perhaps more.

The last levels inside a cut stand for all the levels past it. A move from there may also end there,
and a guard holds there unless bounds show that it fails at every further level. So what cannot
happen in this graph cannot happen in the model: it proves an answer of exactly 0, and that no
move beyond the cuts leads out of a closed class for good.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from descriptors import Descriptor, StateFunction, Term
from descriptors.kronecker.terms import Coordinates, digest
from descriptors.regions.classes import closed_classes
from descriptors.states.stateset import Patterned
from descriptors.timed.passage import recurrent_states
from sanpf.model.enclosures import at_levels
from sanpf.model.expressions import Expression, Variable
from sanpf.model.expressions.ranges import Enclosure, enclose
from sanpf.model.queries import (
    Accumulated,
    Instant,
    LongRun,
    Query,
    Reward,
    RewardUntil,
    Until,
    reward_of,
)
from sanpf.numerical.compile.compiled import Compiled
from sanpf.numerical.compile.space import ProductSpace
from sanpf.numerical.compile.terms import ModelTerms
from sanpf.numerical.levels.repetition import period, stride
from sanpf.numerical.truncation import Side, depth, sides


def at_cut(compiled: Compiled, side: Side) -> Expression:
    """The condition that a move may pass the cut of a side."""
    room = 1 if compiled.space.clamp else stride(compiled.model, side[0]).step
    return side[1] * Variable(side[0], "@level") > depth(compiled.space.cuts, side) - room


def met_sides(compiled: Compiled) -> list[Side]:
    """The sides whose cuts a chain can reach."""
    ends = sides(compiled.model)
    return [side for side in ends if compiled.region(at_cut(compiled, side)).count()]


class Abstraction:
    """The graph, from the terms of a model whose moves stop at cuts past its thresholds.

    Attributes
    ----------
    terms
        Its moves. All their rates are 1.
    """

    def __init__(self, cut: ModelTerms, comm: Any = None) -> None:
        self.cut, self._comm, space = cut, comm, cut.space
        self._outermost: dict[str, Any] = dict.fromkeys(space.cuts, 0)
        self._steps = {name: stride(cut.model, name).step for name in space.cuts}
        for name, sign in sides(cut.model):
            first = (
                depth(space.cuts, (name, sign)) - self._steps[name] - period(cut.model, name) + 2
            )
            is_outermost = sign * space.windows[name].level >= max(first, 1)
            self._outermost[name] = self._outermost[name] + sign * is_outermost
        self.terms = [self._widened(term) for term in cut.terms]

    @staticmethod
    def of(compiled: Compiled) -> Abstraction:
        """That of a compiled chain, in its dimensions."""
        return Abstraction(compiled.with_clamp(True), compiled.descriptor.comm)

    @cached_property
    def graph(self) -> Descriptor:
        """The states that it reaches, and its moves among them."""
        return Descriptor(self.cut.sizes, self.terms, self.cut.start, comm=self._comm)

    def may_hold(self, expression: Expression) -> list[StateFunction]:
        """Functions whose product is 0 only where the expression is, at all that a state covers."""
        space = self.cut.space
        return [
            *self.cut.idle,
            *(_MayHold(f, space, self._outermost) for f in expression.factors()),
        ]

    def region(self, expression: Expression) -> Patterned:
        """The states in which an expression may be other than 0."""
        return self.graph.layout.states.region(self.may_hold(expression))

    def earning(self, reward: Reward) -> list[list[StateFunction]]:
        """For each part of a reward, functions whose product is 0 where it surely earns nothing."""
        parts = [self.may_hold(reward.rate)]
        for name, amount in reward.firings.items():
            paid = self.may_hold(amount)[len(self.cut.idle) :]
            parts += (
                [*self._widened(t).row_sums(), *paid] for t in self.cut.firings(name) if t.rate
            )
        return parts

    def may_earn(self, reward: Reward, among: Patterned) -> bool:
        """Whether a reward may be other than 0 in some states."""
        states = self.graph.layout.states
        return any((among & states.region(part)).count() for part in self.earning(reward))

    def allows(self, query: Query, chain: Descriptor) -> bool:
        """Whether an answer that is 0 on the cut `chain` may be other than 0 on the model."""
        graph = self.graph
        seeds = graph.support(graph.initial())
        match query:
            case Until(goal, hold, start, _, False):
                held = graph.reached(seeds, self.region(hold | goal))
                return (held & self.region(goal)).count() > 0
            case Until(goal, hold, start, end, True):
                seen = graph.reached(seeds, None if start else self.region(~goal))
                open_ = seen & self.region(~goal)
                if (seen & self.region(~hold if start else ~hold & ~goal)).count():
                    return True
                if end < math.inf:
                    return open_.count() > 0
                sure = ~self.region(~goal)
                return (open_ & ~graph.reached(sure, backward=True)).count() > 0
            case Expression() | LongRun():
                seen = self.reached_from(chain, recurrent_states(chain))
            case RewardUntil(_, goal):
                seen = graph.reached(seeds, self.region(~goal))
            case Instant(_, time) | Accumulated(_, time):
                seen = graph.reached(seeds) if time else seeds & ~seeds
        return self.may_earn(reward_of(query), seen)

    def reached_from(self, chain: Descriptor, region: Patterned) -> Patterned:
        """All that follows a region of the cut chain."""
        return self.graph.reached(self._same(chain, region))

    def keeps_classes(self, chain: Descriptor) -> bool:
        """Whether each closed class of the cut chain lies in one of its own here."""
        sinks, classes = closed_classes(chain.layout, root=chain.root)
        if sinks.count() and (self._same(chain, sinks) & self.graph.layout.movable()).count():
            return False
        free = recurrent_states(self.graph)
        for region in classes:
            own = self._same(chain, region)
            if (own & ~free).count():
                return False
            free &= ~self.graph.reached(own)
        return True

    def _same(self, chain: Descriptor, region: Patterned) -> Patterned:
        return self.graph.layout.states.shared_with(chain.restricted(region).layout.states)

    def _widened(self, term: Term) -> Term:
        space, factors = self.cut.space, {}
        names = {space.dimension[name]: name for name in space.cuts}
        for dimension, factor in term.factors.items():
            source, target = (factor != 0).nonzero()
            if (name := names.get(dimension)) is not None:
                source, target = self._with_stays(name, source, target)
            factors[dimension] = coo_array((np.ones(len(source)), (source, target)), factor.shape)
        # A function of one automaton is part of its factor, so these all have an expression.
        guards = (function.expression for function in term.functions)  # type: ignore[attr-defined]
        functions = [_MayHold(guard, space, self._outermost) for guard in guards]
        return Term(factors, float(term.rate != 0), functions, term.name)

    def _with_stays(self, name: str, source: Any, target: Any) -> tuple[Any, Any]:
        """A shift from the outermost levels may end at any of them."""
        window, outermost = self.cut.space.windows[name], self._outermost[name]
        is_shift = np.abs(window.level[target] - window.level[source]) <= self._steps[name]
        sources, targets = [source], [target]
        for sign in (1, -1):
            moves = is_shift & (outermost[source] == sign)
            for level in np.unique(window.level[outermost == sign]):
                sources.append(source[moves])
                targets.append(window.index(level, window.phase[target[moves]]))
        return np.concatenate(sources), np.concatenate(targets)


class _MayHold(StateFunction):
    """1 where an expression may be other than 0, with the outermost levels unbounded."""

    def __init__(self, expression: Expression, space: ProductSpace, outermost: Any) -> None:
        self._expression, self._space, self._outermost = expression, space, outermost
        self.reads = frozenset(space.dimension[name] for name in expression.reads)

    def __call__(self, coordinates: Coordinates) -> Any:
        space = self._space
        shape = np.broadcast_shapes(*(np.shape(coordinates[each]) for each in self.reads))

        def read(node: Expression) -> Enclosure | None:
            if not isinstance(node, Variable):
                return None
            name = node.automaton
            local = np.broadcast_to(coordinates[space.dimension[name]], shape).ravel()
            values = space.column(node)[local]
            if name not in self._outermost or node.field == "@phase":
                return Enclosure.between(values, values, whole=not (values % 1).any())
            window, side = space.windows[name], self._outermost[name][local]
            level = window.level[local]
            low, high = np.where(side < 0, -math.inf, level), np.where(side > 0, math.inf, level)
            far = at_levels(node, window.space, Enclosure.between(low, high, whole=True))
            low, high = (np.where(side, end, values) for end in far[:2])
            return Enclosure.between(low, high, whole=True)

        may = enclose(self._expression, read).truth()[1]
        return np.broadcast_to(may, math.prod(shape)).reshape(shape) * 1.0

    @property
    def fingerprint(self) -> bytes:
        return digest(self._expression.digest, sorted(self.reads), sorted(self._space.cuts.items()))
