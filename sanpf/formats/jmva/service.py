"""How a station serves: a demand for each class, and one speed that follows its load.

With n customers present, m of them of a class with the demand D, that class leaves at the rate
``(m / n) * min(n, servers) * speed(n) / D``. This is processor sharing. First come, first served
has the same law wherever it has a product form.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sanpf.errors import Unstable
from sanpf.model.expressions import ONE, Expression, Lookup, minimum, where

from .description import Description

_SAME_SHAPE = 1e-12
"""Relative. It allows for the rounding of doubles, and thousands of customers do not grow it."""
_CHECKED_LOADS = 100_000
"""Customers. A formula for a station's times is checked this far, if it can hold as many."""


@dataclass(frozen=True)
class Service:
    """One station.

    Attributes
    ----------
    demands
        By class, visits times the service time of a lone customer. It has only those that stay.
    speeds, beyond
        The speed with 1, 2, ... customers, and a formula in the load for more than those.
    """

    servers: float
    demands: dict[str, float]
    speeds: NDArray[np.float64]
    beyond: Expression | None = None

    @property
    def load_dependent(self) -> bool:
        """Whether the speed ever differs from 1."""
        return self.beyond is not None or bool((self.speeds != 1).any())

    def busy(self, own: Expression, load: Expression) -> Expression:
        """The servers that work for `own` of the `load` customers present."""
        if self.servers == math.inf:
            return own
        if len(self.demands) == 1:
            return minimum(own, self.servers)
        return own / load if self.servers == 1 else own * (minimum(load, self.servers) / load)

    def speed(self, load: Expression) -> Expression:
        """How fast each server works."""
        if not self.load_dependent:
            return ONE
        listed = Lookup([1, *self.speeds], load)
        if self.beyond is None:
            return listed
        formula = self.beyond.substitute(lambda leaf: load if leaf.reads else None)
        return where(load <= len(self.speeds), listed, formula)


def service_of(description: Description, name: str) -> Service:
    """The service at the station with this name."""
    document, centre, classes = description.document, description.centres[name], description.classes
    lists = {
        job: times
        for job, times in centre.times.items()
        if centre.visits[job] and classes[job].load and any(t.reads or t.value for t in times)
    }
    if not lists:
        return Service(centre.servers, {}, np.ones(1))
    most = sum(classes[job].load if classes[job].closed else math.inf for job in lists)
    listed, formula = max(map(len, lists.values())), any(t[-1].reads for t in lists.values())
    loads = np.arange(1.0, min(most, listed + _CHECKED_LOADS * formula) + 1)
    tables = {job: _tabulated(times, loads) for job, times in lists.items()}
    first = next(iter(tables))
    for job, table in tables.items():
        for k in np.flatnonzero(~((table > 0) & np.isfinite(table))):
            raise document.error(
                centre.element,
                f"the service time of '{job}' at '{name}' is {table[k]:g} with {k + 1} present; "
                "it must be positive at every load, or 0 at all of them",
            )
        if 1 < len(lists[job]) < most < math.inf and not lists[job][-1].reads:
            document.warn(
                centre.element,
                f"'{name}' lists {len(lists[job])} service times for '{job}', and can hold more "
                "customers; the last time is used for those",
            )
        ratios = table / tables[first]
        for k in np.flatnonzero(abs(ratios / ratios[0] - 1) > _SAME_SHAPE):
            raise document.error(
                centre.element,
                f"at '{name}', '{job}' takes {ratios[0]:.13g} times as long as '{first}' with 1 "
                f"present, and {ratios[k]:.13g} times with {k + 1}; unless these are equal the "
                "answer depends on the routes, and the file gives only visits",
            )
    demands = {job: centre.visits[job] * float(table[0]) for job, table in tables.items()}
    alone, speeds = float(tables[first][0]), tables[first][0] / tables[first]
    if formula and most > len(loads):
        return Service(centre.servers, demands, speeds[:listed], alone / lists[first][-1])
    offered = sum(classes[job].load * demands[job] for job in demands if not classes[job].closed)
    if offered >= (capacity := centre.servers * speeds[-1]):
        raise Unstable(
            f"station '{name}' is saturated: its open classes give it a load of "
            f"{offered / capacity:.6g}, and a steady state needs it below 1; lower their rates or "
            "their demands"
        ).at(station=name)
    return Service(centre.servers, demands, speeds)


def _tabulated(times: list[Expression], loads: NDArray[np.float64]) -> NDArray[np.float64]:
    def at(time: Expression, load: NDArray[np.float64]) -> NDArray[np.float64]:
        return time.evaluate(lambda _: load)

    table = at(times[-1], loads) + np.zeros_like(loads)
    for k, time in enumerate(times[: len(loads)]):
        table[k] = at(time, loads[k])
    return table
