"""The law of a model of independent parts: the product of theirs."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce
from weakref import WeakKeyDictionary

import numpy as np

from descriptors.arrays import Vector
from descriptors.runtime.machine import require_memory
from descriptors.settings import Step
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import Expression, apply
from sanpf.model.model import Model
from sanpf.model.queries import Reward
from sanpf.model.states import Window
from sanpf.reductions.composition import Composition, Entangled
from sanpf.results.display import MOST_ALIKE
from sanpf.results.solution import Check

from .advice import advised
from .compile.compiled import Compiled
from .compile.space import Cuts
from .law import VectorLaw
from .stationary import StationaryLaw
from .transient import TransientLaw

_Whole = Callable[[Cuts | None], VectorLaw]
_Tied = Callable[[Reward], float]
_MEANS: WeakKeyDictionary[VectorLaw, dict[bytes, float]] = WeakKeyDictionary()
"""Those of each part's law, which the products at nearby parameters share."""


class FactoredView(VectorLaw):
    """What stationary and transient products have in common.

    ``whole(cuts)`` solves the model as one chain, for the vector. ``tied(reward)`` solves
    together the parts that a reward reads.
    """

    def __init__(
        self, model: Model, parts: Sequence[VectorLaw], whole: _Whole, tied: _Tied
    ) -> None:
        self._tied = tied
        self.network, self._parts, self._solve_whole = model, parts, whole
        self._part_of = {a.name: k for k, law in enumerate(parts) for a in law.network.automata}
        self.residual = sum(law.residual for law in parts)

    @property
    def checks(self) -> tuple[Check, ...]:  # type: ignore[override]
        """What was verified, with the worst miss of any part."""
        worst: dict[str, float] = {}
        for condition, error in (check for law in self._parts for check in law.checks):
            worst[condition] = max(error, worst.get(condition, 0.0))
        return tuple(Check(*each) for each in worst.items())

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        """What a reader should know."""
        own = [n.replace("the chain", "a part") for law in self._parts for n in law.notes]
        own = list(dict.fromkeys(own))
        more = [f"{len(own) - MOST_ALIKE:,} more notes are on other parts"] * (
            len(own) > MOST_ALIKE
        )
        apart = f"its {len(self._parts):,} independent parts are solved apart"
        return apart, *own[:MOST_ALIKE], *more

    @property
    def cuts(self) -> dict[str, tuple[int, int]]:
        """The lowest and highest level that was kept of each infinite automaton."""
        return {name: cut for law in self._parts for name, cut in law.cuts.items()}

    @property
    def states(self) -> int:
        """The number of reachable states, within the cuts."""
        return math.prod(law.states for law in self._parts)

    @advised()
    def reward(self, reward: Reward) -> float:
        def mean_in(part: int, expression: Expression) -> Vector:
            known = _MEANS.setdefault(self._parts[part], {})
            if expression.digest not in known:
                known[expression.digest] = self._parts[part].reward(Reward(expression))
            return np.array([known[expression.digest]])

        composition = Composition(self._part_of, self.network.space, mean_in)
        try:
            total = composition.mean(reward.rate)[0]
            for name, amount in reward.firings.items():
                part = self._part_of_action[name]
                own, others = split_amount(amount, part, self._part_of)
                fired = self._parts[part].reward(Reward(firings={name: own}))
                total += fired * composition.mean(others)[0]
        except Entangled:
            return self._tied(reward)
        return float(total)

    @advised()
    def _marginal(self, automata: Sequence[Automaton]) -> tuple[Sequence[Window], Vector]:
        order = sorted(automata, key=lambda automaton: self._part_of[automaton.name])
        windows, tables = list[Window](), []
        for part in dict.fromkeys(self._part_of[automaton.name] for automaton in order):
            own = [automaton for automaton in order if self._part_of[automaton.name] == part]
            shown, table = self._parts[part]._marginal(own)
            windows += shown
            tables.append(table)
        require_memory(16 * math.prod(window.size for window in windows), "a joint marginal")
        axes = [[each.name for each in order].index(automaton.name) for automaton in automata]
        return [windows[axis] for axis in axes], reduce(np.multiply.outer, tables).transpose(axes)

    @cached_property
    def _part_of_action(self) -> dict[str, int]:
        return {name: k for k, law in enumerate(self._parts) for name in law.network.actions}

    @property
    def _whole(self) -> VectorLaw:
        """The same law on one chain, at the cuts of the parts."""
        if (known := vars(self).get("_at_cuts")) is None or known.cuts != self.cuts:
            known = self._at_cuts = self._solve_whole(self.cuts or None)
        return known

    @property
    def _compiled(self) -> Compiled:  # type: ignore[override]
        return self._whole._compiled

    @property
    def _raw_vector(self) -> Vector:
        return self._whole._raw_vector


class FactoredLaw(FactoredView, StationaryLaw):
    """The stationary law."""

    _parts: Sequence[StationaryLaw]

    @property
    def solver(self) -> str:
        """The solvers of the parts."""
        return ", ".join(dict.fromkeys(law.solver for law in self._parts))

    @property
    def error(self) -> float:
        """An estimate of the L1 distance from the true law."""
        return sum(law.error for law in self._parts)

    @property
    def history(self) -> list[Step]:
        """The solvers' steps."""
        return [step for law in self._parts for step in law.history]


class FactoredTransientLaw(FactoredView, TransientLaw):
    """The law at one `time`."""

    def __init__(
        self, model: Model, parts: Sequence[TransientLaw], whole: _Whole, tied: _Tied
    ) -> None:
        super().__init__(model, parts, whole, tied)
        self.time = parts[0].time


def split_amount(
    amount: Expression, part: int, part_of: Mapping[str, int]
) -> tuple[Expression, Expression]:
    """The factors of an amount that read the part which fires, and the others."""
    own, others = list[Expression](), list[Expression]()
    for factor in amount.factors():
        parts = {part_of[name] for name in factor.reads}
        if part in parts and len(parts) > 1:
            raise Entangled
        (own if parts <= {part} else others).append(factor)
    return apply("mul", *own), apply("mul", *others)
