"""How kernels are compiled, and run on several threads."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

# No kernel allocates, so reference counting is left out: it would cost more than short loops do.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "_nrt": False,
}


_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()


@cache
def _cache_class() -> Any:
    """Numba's cache on disk, with two changes; None if numba lacks the private parts that they use.

    It notices an edit to any kernel file, not only to the function's own. And it loads without
    first importing all of numba's compiler, which takes longer than many solves.
    """
    try:
        from numba.core.caching import FunctionCache
    except ImportError:
        return None
    if not all(hasattr(FunctionCache, name) for name in ("_index_key", "_load_overload", "flush")):
        return None

    class KernelCache(FunctionCache):
        def _index_key(self, *arguments: Any) -> Any:
            return super()._index_key(*arguments), _SOURCES

        def load_overload(self, signature: Any, context: Any) -> Any:
            try:
                return self._load_overload(signature, context)
            except Exception:  # left by another release, or damaged: compile afresh
                self.flush()
                return None

    return KernelCache


def kernel(function: Callable[..., Any], **changes: Any) -> Callable[..., Any]:
    """Compile on first use, and keep the code on disk if any cache folder can be written."""
    options = _OPTIONS | changes
    compiled: Any = numba.njit(**options)(function)
    # The kernels use no other package's extension of numba, and loading those takes a while.
    compiled._compilation_chain_init_hook = lambda: None
    with suppress(RuntimeError):  # no folder can be written
        if _cache_class() and hasattr(compiled, "_cache"):
            with suppress(TypeError, AttributeError):
                compiled._cache = _cache_class()(function)
                return compiled
        return numba.njit(cache=True, **options)(function)
    return compiled


def strict_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel whose operations are rounded one by one, as they are written."""
    return kernel(function, fastmath=False)


def inline(function: Callable[..., Any], **changes: Any) -> Callable[..., Any]:
    """A part of a kernel."""
    options = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True} | changes
    compiled: Callable[..., Any] = numba.njit(**options)(function)
    return compiled


def strict_inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a `strict_kernel`."""
    return inline(function, fastmath=False)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own pool."""
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 4), thread_name_prefix="descriptors")


def in_threads(task: Callable[[Any], Any], parts: Sequence[Any]) -> list[Any]:
    """``task(part)`` for each part, at the same time."""
    others = [_pool(os.getpid()).submit(task, part) for part in parts[1:]]
    return [task(parts[0]), *(other.result() for other in others)]
