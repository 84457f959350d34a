"""The network's own chain, with every cycle of propagation closed."""

from __future__ import annotations

from typing import Any

from descriptors import Checkpoint, Settings
from sanpf.model.model import Model

from .advice import advised, refuse_hopeless
from .compile.compiled import Compiled
from .cuts.cutchain import CutChain, Recipe
from .resets import resetting
from .truncation import given_cuts


@advised()
def compile_closed(
    model: Model,
    truncate: Any,
    comm: Any = None,
    *,
    declared: bool = False,
    checkpoint: Checkpoint | None = None,
    like: Compiled | None = None,
) -> Compiled:
    """Compile a model at given cuts. Resets need its stationary law, which is then found first."""
    refuse_hopeless(model, comm)
    cuts = given_cuts(model, truncate)
    recipe = Recipe(model, Settings(), comm)
    laws = CutChain(recipe, cuts).compiled.laws if resetting(model) else {}
    return Compiled(
        model, cuts, laws, comm=comm, like=like, declared=declared, checkpoint=checkpoint
    )
