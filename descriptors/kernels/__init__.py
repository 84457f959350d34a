"""The compiled loops: products, Gauss-Seidel sweeps, projections, searches and Anderson's passes.

In: blocks, packed into tiles, and plain vectors. Out: vectors. Importing a module of this package
loads numba, so it is done late, and small models never do it. No paper stands behind it.
"""

from __future__ import annotations

from typing import Any

from numba.core import event

from descriptors.progress import announce


class _Compiling(event.Listener):
    """Announces each pass of the compiler, which runs only if the cache lacks a kernel."""

    passes = 0

    def on_start(self, _: Any) -> None:
        self.passes += 1
        announce("compiling the kernels, once", self.passes)

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:run_pass", _Compiling())
