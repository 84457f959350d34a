"""The options of a call, checked against what the engines of its method declare."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

from sanpf.errors import ModelError, warn
from sanpf.model.model import Model

from .engines import METHODS, Method
from .options import checked_seed, make_settings, seed_or_new
from .request import Request

_UNSET = {"solver": "auto", "approximate": False}
_CHECKED = ("solver", "approximate", "checkpoint", "comm", "time_limit", "executor")
"""A seed and a guess suit any method: one that needs neither gives the same answer without."""


def check_method_options(method: Method, options: Mapping[str, Any]) -> None:
    """Refuse an option that no engine of a method uses, and faulty values."""
    make_settings(method.tolerance(options.get("tol")), options.get("solver", "auto"))
    for name in _CHECKED:
        if options.get(name) not in (None, _UNSET.get(name)) and not method.takes(name):
            able = " and ".join(f"'{each.name}'" for each in METHODS.values() if each.takes(name))
            if name == "approximate":
                raise ModelError(f"only methods {able} can approximate, not '{method.name}'")
            raise ModelError(f"method '{method.name}' does not take {name}; it is for {able}")
    checked_seed(options.get("seed"))
    limit = options.get("time_limit")
    if limit is not None and not (isinstance(limit, numbers.Real) and float(limit) > 0):
        raise ModelError(f"time_limit is {limit!r}; it must be a positive number of seconds")


def checked_request(network: Model, method: Method, options: Mapping[str, Any]) -> Request:
    """The request of a call. One seed serves all its runs, so that it can be told."""
    check_method_options(method, options)
    tol, truncate = method.tolerance(options.get("tol")), options.get("truncate")
    given = options.get("solver", "auto"), options.get("checkpoint"), options.get("progress")
    if truncate is not None and not method.takes("truncate"):
        if not network.finite:
            warn(f"method '{method.name}' {method.engines[0].uncut}, so truncate is ignored")
        truncate = None
    seed = options.get("seed")
    return Request(
        network,
        make_settings(tol, *given),
        truncate=truncate,
        approximate=bool(options.get("approximate")),
        comm=options.get("comm"),
        seed=seed_or_new(seed) if method.takes("seed") else seed,
        time_limit=options.get("time_limit"),
        executor=options.get("executor"),
        shared=options.get("shared", {}),
    )
