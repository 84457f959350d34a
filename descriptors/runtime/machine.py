"""How much memory and how many cores this process may use, within any container's limits."""

from __future__ import annotations

import math
import os
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import psutil

from descriptors.errors import OutOfMemory

MEMORY_VARIABLE = "SANPF_MEMORY"
THREAD_VARIABLES = ("SANPF_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
_UNITS = ("B", "KB", "MB", "GB", "TB", "PB", "EB")
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_LIMITING_BLAS = threading.RLock()
_ALWAYS_FITS = 1 << 20
"""Bytes. Allocating less is quicker than reading the limits."""


def format_bytes(count: float) -> str:
    """Write a size with a decimal unit."""
    if count >= 1e21:
        return f"10^{math.log10(count):.0f} B"
    power = int(math.log10(max(count, 1)) // 3)
    return f"{count / 1000**power:.3g} {_UNITS[power]}"


def available_memory() -> float:
    """The bytes that can still be allocated: the least that any limit leaves."""
    return min(_memory_left())


def require_memory(needed: float, purpose: str) -> None:
    """Raise `TooLarge` unless `needed` bytes can be allocated."""
    if needed > _ALWAYS_FITS and needed > (left := available_memory()):
        raise OutOfMemory(
            f"{purpose} would need {format_bytes(needed)}, but {format_bytes(left)} is available",
            needed=needed,
            available=left,
            unit="bytes",
        )


def thread_count() -> int:
    """The threads that kernels use."""
    for name in THREAD_VARIABLES:
        if os.environ.get(name, "").isdigit():
            return max(int(os.environ[name]), 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_quotas(_MEMBERSHIP)])


@cache
def _quotas(membership: Path) -> list[int]:
    """The cores that each control group allows. Reading them costs more than a tiny solve."""
    found = []
    for folder in _cgroup_folders(membership):
        version_1 = (_read(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period"))
        if quota := re.match(r"(\d+)\s+(\d+)", _read(folder / "cpu.max") or " ".join(version_1)):
            found.append(math.ceil(int(quota[1]) / int(quota[2])))
    return found


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """For a long series of small dense steps, which BLAS threads slow down on a busy machine.

    The limit is the whole process's, so one thread at a time sets it. Another would take that
    limit for the usual number, and put it back for good.
    """
    with ExitStack() as stack:
        if _LIMITING_BLAS.acquire(blocking=False):
            stack.callback(_LIMITING_BLAS.release)
            stack.enter_context(_blas().limit(limits=1))
        yield


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _field(text: str, name: str) -> int | None:
    found = re.search(rf"^{name}:?\s+(\d+)", text, re.MULTILINE)
    return int(found[1]) if found else None


def _cgroup_folders(membership: Path) -> Iterator[Path]:
    """This process's control groups and their parents, any of which may set a limit."""
    for line in _read(membership).splitlines():
        _, controllers, path = line.split(":", 2)
        if {"", "memory", "cpu"} & set(controllers.split(",")):
            relative = Path(path.lstrip("/"))
            # Controllers that share a hierarchy are mounted under their joint name, or either.
            for mount in dict.fromkeys([controllers, *controllers.split(",")]):
                yield from (_CGROUPS / mount / part for part in (relative, *relative.parents))


def _memory_left() -> Iterator[float]:
    if setting := os.environ.get(MEMORY_VARIABLE):
        size = re.fullmatch(r"\s*(\d+\.?\d*)\s*([KMGT]?)I?B?\s*", setting.upper())
        if not size:
            raise OutOfMemory(f"{MEMORY_VARIABLE} is {setting!r}; give a size such as 500MB or 8GB")
        yield float(size[1]) * 1000 ** _UNITS.index(size[2] + "B")
    yield psutil.virtual_memory().available
    if hasattr(psutil, "RLIMIT_AS"):
        process = _process(os.getpid())
        if (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            yield address_space - process.memory_info().vms
    for limit_file, usage_file in _memory_limits(_MEMBERSHIP):
        if (limit := _read(limit_file).strip()).isdigit():
            spare = _field(_read(limit_file.with_name("memory.stat")), "(?:total_)?inactive_file")
            yield int(limit) - int(_read(usage_file) or 0) + (spare or 0)


_process = cache(psutil.Process)


@cache
def _memory_limits(membership: Path) -> list[tuple[Path, Path]]:
    """The files of each limit that could bind, and of its usage. Solves ask too often to search."""
    names = ("max", "current"), ("limit_in_bytes", "usage_in_bytes")
    return [
        (folder / f"memory.{limit}", folder / f"memory.{usage}")
        for folder in _cgroup_folders(membership)
        for limit, usage in names
        if (text := _read(folder / f"memory.{limit}").strip()).isdigit()
        and int(text) < psutil.virtual_memory().total
    ]
