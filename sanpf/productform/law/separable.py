"""The separable law of counters that read each other (Harrison, "Reversed processes", section 5).

Let fₖ(n) be the speed at which counter k falls, and ρₖ its load at unit speed. Kolmogorov's
criterion on the smallest cycles asks that fⱼ(n − eₖ)·fₖ(n) = fₖ(n − eⱼ)·fⱼ(n). Then
Φ(n) = Φ(n − eₖ)/fₖ(n) does not depend on the path, and the law is Φ(n)·Πρₖ^nₖ: separable, though
no product. It is listed here; `shared` sums the case of processor sharing without that.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sanpf.errors import NoProductForm, TooLarge
from sanpf.model.states import NATURALS
from sanpf.model.thresholds import last_feature
from sanpf.productform.isolation.dependence import Speeds, evaluate
from sanpf.productform.isolation.structure import Population
from sanpf.productform.terms.cooperation import Cooperation
from sanpf.productform.terms.shapes import Floats, Integers, Mask, sample

from .convolution import FIRST_DEPTH
from .factors import FactorTable
from .shared import SharedFactor

_MOST_STATES = 8_000_000
"""Joint states. With a column for each counter they take about a gigabyte."""


class _Shell(NamedTuple):
    """The states with one total, sorted by key, and log Φ there."""

    keys: Integers
    log: Floats


class SeparableFactor:
    """Counters that read each other, as a factor whose states are listed total by total.

    Attributes
    ----------
    error
        The largest relative miss of Kolmogorov's criterion so far.
    """

    def __init__(
        self,
        cooperation: Cooperation,
        speeds: Speeds,
        log_loads: Floats,
        populations: Sequence[Population],
        tolerance: float,
    ) -> None:
        self.cooperation, self.speeds, self.tolerance = cooperation, speeds, tolerance
        self.automata = tuple(speeds)
        self.moving = np.flatnonzero(np.isfinite(log_loads)).tolist()
        self.log_loads = np.where(np.isfinite(log_loads), log_loads, 0)
        holds = [np.isin(self.automata, population.automata) for population in populations]
        self.holds = np.array(holds, dtype=np.int64).reshape(len(populations), len(speeds))
        self.totals = np.array([population.total for population in populations], dtype=np.int64)
        self.finite = bool(self.holds.sum(axis=0)[self.moving].all())
        self.bits = min(62 // len(speeds), 31)
        self.units = 1 << self.bits * np.arange(len(speeds))
        self.shells = [_Shell(np.zeros(1, dtype=np.int64), np.zeros(1))]
        self.size, self.error = 1, 0.0
        features = (
            last_feature(f, cooperation.model.space) for own in speeds.values() for f in own
        )
        self.reach = max(features, default=0)

    def table(self, depth: float, beyond: int) -> FactorTable:
        """The states until the rest weighs e^−depth of those with a total of `beyond` or more."""
        first, sizes = max(beyond, self.reach) + int(self.totals.sum()), self.totals + 1
        places = np.cumprod(np.append(1, sizes))
        held, share = np.full(places[-1], -np.inf), 0.0  # by the customers of closed classes
        states: list[Integers] = []
        logs: list[Floats] = []
        while len((shell := self._shell(len(logs))).keys):
            states.append(self._states(shell.keys))
            logs.append(shell.log + states[-1] @ self.log_loads)
            if self.finite or len(logs) <= first:
                continue
            place, top = states[-1] @ self.holds.T @ places[:-1], np.full(len(held), -np.inf)
            np.maximum.at(top, place, logs[-1])
            with np.errstate(all="ignore"):
                mass = top + np.log(np.bincount(place, np.exp(logs[-1] - top[place]), len(held)))
                held = np.logaddexp(held, mass)
                before, share = share, float(np.nanmax(mass - held))
            if share < before and share - np.log1p(-np.exp(share - before)) < -depth:
                break
            if len(logs) > first + 400 and share > -np.log(len(logs) - first) - 1e-9:
                raise NoProductForm(f"the separable law of {self.names} does not decay")
        listed = np.concatenate(states)
        tops = listed.max(axis=0).tolist()
        windows = {n: NATURALS.window(top) for n, top in zip(self.automata, tops, strict=True)}
        return FactorTable(
            windows, dict(zip(self.automata, listed.T, strict=True)), np.concatenate(logs)
        )

    def check_decay(self) -> None:
        """Refuse a law that rises again far past its table, along any of a few rays."""
        table = self.table(FIRST_DEPTH, 0)
        states = np.column_stack(list(table.states.values()))
        last = np.flatnonzero(states.sum(axis=1) == states.sum(axis=1).max())
        opened = np.isin(np.arange(len(self.units)), self.moving) & (self.holds.sum(axis=0) == 0)
        axes = np.eye(len(opened))[opened]
        rays = [
            *axes,
            *(one + other for one, other in itertools.combinations(axes, 2)),
            axes.sum(axis=0),
        ]
        rays.append(states[last[table.log[last].argmax()]] * opened)
        lengths = np.geomspace(2 * states[last[0]].sum() + 2, 1e12, 60)
        for ray in (ray / ray.sum() for ray in rays if ray.any()):
            levels = np.ceil(np.outer(ray, lengths)).astype(np.int64)
            windows = {
                n: sample(NATURALS, row) for n, row in zip(self.automata, levels, strict=True)
            }
            columns, slope = dict.fromkeys(windows, np.arange(len(lengths))), np.zeros(len(lengths))
            for place in np.flatnonzero(ray).tolist():
                speed = evaluate(
                    self.cooperation, self.speeds[self.automata[place]][0], windows, columns
                )
                with np.errstate(all="ignore"):
                    slope += ray[place] * (self.log_loads[place] - np.log(np.maximum(speed, 0)))
            if (slope >= 0).any():
                raise NoProductForm(
                    f"the separable law of {self.names} does not decay: it rises near state "
                    f"{tuple(levels[:, np.argmax(slope >= 0)].tolist())}"
                )

    def log_balance(self, states: Integers) -> Floats:
        """log Φ in some states, a row for each."""
        logs, totals = np.zeros(len(states)), states.sum(axis=1)
        for total in np.unique(totals).tolist():
            shell, here = self._shell(total), totals == total
            logs[here] = shell.log[np.searchsorted(shell.keys, states[here] @ self.units)]
        return logs

    def log_weight(self, level: Integers, phase: Integers) -> tuple[Floats, Mask]:
        """The log-weights of joint states, a row for each, and which of them are possible."""
        possible = level[:, self.moving].sum(axis=1) == level.sum(axis=1)
        known = possible & (level @ self.holds.T <= self.totals).all(axis=1)
        log = np.full(len(level), np.nan)
        log[known] = self.log_balance(level[known]) + level[known] @ self.log_loads
        return log, possible

    @property
    def names(self) -> str:
        """Its automata, as a message should show them."""
        return ", ".join(f"'{self.cooperation.names[number]}'" for number in self.automata)

    def _states(self, keys: Integers) -> Integers:
        return (keys[:, None] >> self.bits * np.arange(len(self.units))) & ((1 << self.bits) - 1)

    def _shell(self, total: int) -> _Shell:
        while len(self.shells) <= total:
            if self.size > _MOST_STATES or len(self.shells) >> self.bits:
                raise TooLarge(
                    f"the separable law of {self.names} needs more than {self.size:,} states; "
                    "give the station a capacity, or use fewer classes or stages"
                )
            self.shells.append(self._next_shell())
            self.size += len(self.shells[-1].keys)
        return self.shells[total]

    def _next_shell(self) -> _Shell:
        last, total = self.shells[-1], len(self.shells)
        keys = np.sort((last.keys + self.units[self.moving, None]).ravel(), kind="stable")
        keys = keys[np.diff(keys, prepend=-1) != 0]
        states = self._states(keys)
        kept = (states @ self.holds.T <= self.totals).all(axis=1)
        keys, states = keys[kept], states[kept]
        log = np.full(len(keys), np.nan)
        windows = dict.fromkeys(self.automata, NATURALS.window(1 << total.bit_length()))
        for place in self.moving:
            rows = np.flatnonzero(states[:, place])
            below = last.log[np.searchsorted(last.keys, keys[rows] - self.units[place])]
            columns = dict(zip(self.automata, states[rows].T, strict=True))
            for speed in self.speeds[self.automata[place]]:
                with np.errstate(all="ignore"):
                    found = below - np.log(evaluate(self.cooperation, speed, windows, columns))
                log[rows] = np.where(np.isnan(log[rows]), found, log[rows])
                self._compare(found, log[rows], states[rows])
        return _Shell(keys, log)

    def _compare(self, found: Floats, known: Floats, states: Integers) -> None:
        if not np.isfinite(found).all():
            state = tuple(states[np.argmin(np.isfinite(found))].tolist())
            raise NoProductForm(f"a rate of {self.names} is not positive in state {state}")
        miss = np.abs(found - known)
        rounding = 2e-16 * len(self.shells) * (8 + np.abs(known))
        if (miss > self.tolerance + rounding).any():
            worst = int(np.argmax(miss - rounding))
            raise NoProductForm(
                f"the rates of {self.names} read each other and fail Kolmogorov's criterion: two "
                f"paths to state {tuple(states[worst].tolist())} differ by "
                f"{np.expm1(miss[worst]):.2g} of their weight"
            )
        self.error = max(self.error, float(miss.max(initial=0)))


Counters = SeparableFactor | SharedFactor
"""The factor of counters that read each other."""
