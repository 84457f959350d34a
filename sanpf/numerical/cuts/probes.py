"""Refusing a measure over time whose cuts cannot fit, before a large chain is solved.

A path is the true one until it touches a cut. So the paths that reach a level of one automaton,
while the others stay below shallow cuts, bound the chance of touching that level from below. If
even they are too likely, that cut is sure to be doubled.
"""

from __future__ import annotations

from contextlib import suppress

from descriptors import Settings
from descriptors.timed import passage
from sanpf.errors import SanpfError, without_warnings
from sanpf.model.expressions import Expression, apply
from sanpf.numerical.compile.compiled import Compiled
from sanpf.numerical.compile.space import Cuts
from sanpf.numerical.truncation import Side, depth, sides, singled_out, with_depths

from .abstraction import at_cut
from .cutchain import Recipe
from .room import joint_states, pilot_states, require_room, surely_fit

_PROBE_TOL = 1e-3
"""Relative. A chance is only compared with twice the most that is allowed."""


def refuse_by_probes(
    recipe: Recipe, cuts: Cuts, time: float, decided: Expression, most: float
) -> None:
    """Raise if large `cuts` must be doubled past memory before the chance of touching is `most`.

    The paths end at `time`, or once the question is `decided`.
    """
    model = recipe.model
    if not (largest := pilot_states(recipe, cuts)):
        return
    named, open_ = singled_out(model), list(sides(model))
    shallow = with_depths(cuts, {s: min(named[s[0]] + 1, depth(cuts, s)) for s in open_})
    while open_:
        side = open_.pop(0)
        probe = with_depths(shallow, {side: depth(cuts, side)})
        if (
            joint_states(model, probe) <= largest
            and _least_touch(recipe, probe, side, time, decided) > 2 * most
        ):
            cuts = with_depths(cuts, {side: 2 * depth(cuts, side)})
            open_.append(side)
            if not surely_fit(recipe, cuts):
                why = f"for under {most:.0e} of the paths to touch them, the cuts must lie"
                require_room(recipe, cuts, why)
                return


def _least_touch(recipe: Recipe, cuts: Cuts, side: Side, time: float, decided: Expression) -> float:
    """The chance of touching the cut of a side before any other."""
    # A fault of the model shows again at the real cuts; one of the probe alone must not show.
    with suppress(SanpfError), without_warnings():
        compiled = Compiled(recipe.model, cuts, {}, comm=recipe.comm)
        others = (at_cut(compiled, other) for other in sides(recipe.model) if other != side)
        chain, open_ = compiled.descriptor, compiled.region(~apply("or", decided, *others))
        edge, rough = compiled.region(at_cut(compiled, side)) & open_, Settings(tol=_PROBE_TOL)
        return float(passage.until(chain, chain.initial(), edge, open_, [time], rough)[0])
    return 0.0
