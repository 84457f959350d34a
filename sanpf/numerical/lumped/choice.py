"""Which lumping of a model a run uses."""

from __future__ import annotations

from collections.abc import Sequence

from descriptors import Settings
from sanpf.model.expressions import Expression
from sanpf.model.model import Model
from sanpf.reductions.lumping import Lumping, lump


def lumping_for(
    model: Model, settings: Settings, respected: Sequence[Expression] = ()
) -> Lumping | None:
    """The model's lumping. A checkpoint of format 1 knows none, and one of format 2 no units."""
    version = settings.checkpoint.stored_version if settings.checkpoint else None
    return None if version == 1 else lump(model, respected, fusing=version != 2)
