"""Which lumping of a model a run uses."""

from __future__ import annotations

from collections.abc import Sequence

from descriptors import Settings
from sanpf.model.expressions import Expression
from sanpf.model.model import Model
from sanpf.numerical.compile.choices import record_key
from sanpf.numerical.compile.legacy import LegacyChooser, is_legacy
from sanpf.reductions.lumping import Lumping, lump, lump_as


def lumping_for(
    model: Model, settings: Settings, respected: Sequence[Expression] = ()
) -> Lumping | None:
    """The model's lumping: the one that the checkpoint records, or else the best that is found."""
    if (checkpoint := settings.checkpoint) is None:
        return lump(model, respected)
    choose = LegacyChooser(checkpoint).lumping if is_legacy(checkpoint) else lump
    lumping = choose(model, respected)  # usually the recorded one, and cached
    key = record_key(model, "lumping", *(each.digest for each in respected))
    found = {
        "units": [list(unit.windows) for unit in lumping.fusion.units] if lumping else [],
        "groups": [list(group.members) for group in lumping.groups] if lumping else [],
    }
    checkpoint.record_choice(key, found)
    recorded = checkpoint.choice(key) or found
    if recorded == found:
        return lumping
    if not recorded["groups"]:
        return None
    return lump_as(model, recorded["units"], recorded["groups"], respected) or lumping
