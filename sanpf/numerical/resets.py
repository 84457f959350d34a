"""Resets, whose target is the automaton's own stationary law: a fixed point around the solver.

On an infinite queue that fixed point is not unique, and the papers mean the geometric one. So
geometric targets are tried first, and kept if they turn out to be the automata's laws.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from descriptors.anderson import Anderson
from descriptors.arrays import Vector
from sanpf.errors import NotConverged
from sanpf.model.model import Model
from sanpf.model.states import Window

from .compile.timed import ResetLaws

_MOST_STEPS = 120
"""Solves. Anderson's method needs tens where it converges at all."""
_DEPTH = 12
"""Past steps in Anderson's mix. The vectors are short and each step is a solve, so it is long."""


def resetting(model: Model) -> list[str]:
    """The names of the automata that have resets."""
    return list(dict.fromkeys(automaton.name for automaton, moves in model.parts() if moves.resets))


def settle(
    windows: Mapping[str, Window], marginals: Callable[[ResetLaws], ResetLaws], tol: float
) -> bool:
    """Call `marginals` on target laws until it gives them back; say whether they are geometric.

    The last call is the one at the fixed point.
    """
    names, last = list(windows), {}
    bounds = np.cumsum([window.size for window in windows.values()])[:-1]

    def solved(laws: ResetLaws) -> Vector:
        last["given"] = np.concatenate([laws[name] for name in names])
        last["found"] = np.concatenate(list(marginals(laws).values()))
        return last["found"]

    def from_loads(loads: Vector) -> Vector:
        laws = [load**w.level for load, w in zip(loads, windows.values(), strict=True)]
        found = solved({name: law / law.sum() for name, law in zip(names, laws, strict=True)})
        return 1 - found[np.append(0, bounds)]

    def from_laws(joined: Vector) -> Vector:
        laws = np.split(joined, bounds)
        return solved({name: law / law.sum() for name, law in zip(names, laws, strict=True)})

    if all(not w.space.finite and not w.space.phases for w in windows.values()):
        _fixed_point(from_loads, np.full(len(names), 0.25), tol, names)
        at_cuts = last["found"][np.append(bounds, 0) - 1].sum()
        if np.abs(last["found"] - last["given"]).sum() <= 10 * tol + 100 * at_cuts:
            return True
    start = last.get("found", np.concatenate([0.5**window.level for window in windows.values()]))
    _fixed_point(from_laws, start, tol, names)
    return False


def _fixed_point(
    apply: Callable[[Vector], Vector], x: Vector, tol: float, names: list[str]
) -> None:
    """Iterate on numbers between 0 and 1 until they come back."""
    anderson = Anderson(min(_DEPTH, len(x)))
    for _ in range(_MOST_STEPS):
        image = apply(np.maximum(x, 1e-300))
        proposal = anderson.propose(x, image)
        if max(np.abs(proposal - x).sum(), np.abs(image - x).sum()) <= tol:
            return
        x = np.clip(proposal, image / 4, 1 - (1 - image) / 4)
    raise NotConverged(f"the target law of the resets of '{names[0]}' did not settle").at(
        automaton=names[0]
    )
