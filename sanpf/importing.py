"""Quicker imports for the command, of which they are a third. The library never loads this."""

from __future__ import annotations

import gc
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import Any

_UNUSED = ("f2py", "testing")
"""Parts of NumPy that SciPy loads only because it copies all of NumPy's names."""


@contextmanager
def quickly() -> Iterator[None]:
    """Import without those parts, and without collecting among objects that all stay alive.

    NumPy and the collector are as they were afterwards.
    """
    was_collecting = gc.isenabled()
    gc.disable()
    names = vars(importlib.import_module("numpy"))
    stand_ins = {name: _stand_in(f"numpy.{name}") for name in _UNUSED if name not in names}
    names.update(stand_ins)
    try:
        yield
    finally:
        for name, module in stand_ins.items():
            if names[name] is module:
                del names[name]
        if not gc.get_freeze_count():  # the two calls age the new objects without a search
            gc.freeze()
            gc.unfreeze()
        if was_collecting:
            gc.enable()


def _stand_in(name: str) -> ModuleType:
    """A module that loads the real one if anything is read from it."""
    module = ModuleType(name)
    vars(module)["__getattr__"] = partial(_read, name)
    return module


def _read(module: str, attribute: str) -> Any:
    return getattr(importlib.import_module(module), attribute)
