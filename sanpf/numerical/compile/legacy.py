"""What a run needs to resume from a checkpoint that was begun in format versions 1 to 4."""

from __future__ import annotations

from descriptors import Checkpoint


def is_legacy(checkpoint: Checkpoint | None) -> bool:
    """Whether it was begun before version 5. Such a run takes no reduction but lumping."""
    return checkpoint is not None and (checkpoint.stored_version or 5) < 5
