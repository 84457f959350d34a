"""Reachable sets of infinite automata that repeat with the levels, as under a parity.

The states are listed some way past the last level that any move singles out. If membership there
depends only on the level modulo a small period, it is taken to go on so, as the moves do.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from sanpf.errors import NoProductForm
from sanpf.model.states import Window
from sanpf.productform.isolation.frames import Frame
from sanpf.productform.law.convolution import MOST_CELLS, Axis, Charge, Constraint
from sanpf.productform.law.factors import Factor
from sanpf.productform.terms.shapes import Integers, Mask

from .enumeration import Enumeration

_PERIODS = (1, 2, 3, 4)
"""Periods that are tried, in steps. The listed window must hold two of the longest."""
_MARGIN = 3
"""Steps at the edge of a window, where states are missed because their paths lead outside."""


def periodic_windows(frames: Mapping[int, Frame]) -> dict[int, Window]:
    """Windows that show two of any period, and a margin where the edge distorts."""
    return {
        number: frame.window.space.window(frame.edge + (2 * _PERIODS[-1] + _MARGIN) * frame.step)
        if frame.is_open
        else frame.window
        for number, frame in frames.items()
    }


def periodic_constraint(
    enumeration: Enumeration, frames: Mapping[int, Frame], factors: Sequence[Factor]
) -> Constraint | None:
    """The constraint that allows the listed pattern, or None if that is the whole product."""
    windows = enumeration.windows
    shape = [window.size for window in windows.values()]
    if math.prod(shape) > MOST_CELLS:
        raise enumeration.too_large()
    reached = np.zeros(shape, dtype=bool)
    reached[tuple(enumeration.states.T)] = True
    inner = [_inner(frames[number], window) for number, window in windows.items()]
    seen = reached[np.ix_(*inner)]
    if seen.all():
        return None
    for period in _PERIODS:
        charges = {number: _classes(frames[number], period) for number in windows}
        classes = [charges[n](n, windows[n])[at] for n, at in zip(windows, inner, strict=True)]
        accept = np.zeros([int(column.max()) + 1 for column in classes], dtype=bool)
        np.logical_or.at(accept, np.ix_(*classes), seen)
        if (accept[np.ix_(*classes)] == seen).all() and enumeration.escapes:
            return Constraint(factors, [_as_digits(charges, accept)])
    names = ", ".join(f"'{enumeration.cooperation.names[number]}'" for number in windows)
    raise NoProductForm(f"the reachable states of {names} are not a product, and do not repeat").at(
        automaton=enumeration.cooperation.names[next(iter(windows))]
    )


def _as_digits(classes: Mapping[int, Charge], accept: Mask) -> Axis:
    """One sum, in which each automaton's class is a digit."""
    sizes = dict(zip(classes, accept.shape, strict=True))
    places = {n: math.prod(accept.shape[axis + 1 :]) for axis, n in enumerate(classes)}

    def charge(automaton: int, window: Window) -> Integers:
        digit = classes[automaton](automaton, window)
        return np.where(digit < sizes[automaton], digit * places[automaton], accept.size)

    return Axis(list(classes), charge, np.where(accept.ravel(), 0.0, -np.inf))


def _inner(frame: Frame, window: Window) -> Integers:
    """The states of the support that lie clear of the window's edge."""
    if not frame.is_open:
        return np.flatnonzero(frame.support)
    own, distance = frame.window, np.abs(window.level)
    folded = frame.edge + 1 + (distance - frame.edge - 1) % frame.step
    level = np.where(distance > frame.edge, np.sign(window.level) * folded, window.level)
    clear = distance <= window.high - _MARGIN * frame.step
    return np.flatnonzero(clear & frame.support[own.index(level, window.phase)])


def _classes(frame: Frame, period: int) -> Charge:
    span, edge = period * frame.step, frame.edge

    def classes(automaton: int, window: Window) -> Integers:
        if not frame.is_open:
            return np.arange(window.size)
        distance = np.abs(window.level)
        folded = np.where(distance > edge, edge + 1 + (distance - edge - 1) % span, distance)
        lowest = edge + span if window.space.low is None else 0
        return (np.sign(window.level) * folded + lowest) * window.width + window.phase

    return classes
