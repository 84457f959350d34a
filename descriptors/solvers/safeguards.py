"""Checks against errors that leave almost no residual.

In a nearly decomposable chain, a wrong balance between the parts barely shows. The aggregated
chains, solved afresh, show such a balance within either group of dimensions. So before iterating,
the graph must show that the parts which only slow moves join differ within one group.

A long run of unlikely moves can part two wells just as well, across both groups. So afterwards, an
iteration from a very different start must come back to the same law.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from descriptors.arrays import Indices, Vector, distinct, group, joined
from descriptors.progress import announce
from descriptors.regions.classes import closed_classes
from descriptors.regions.restriction import without_slow_moves
from descriptors.settings import CLEAR_OF_FLOOR, MEASURE_MARGIN, Settings, Step
from descriptors.states.stateset import Patterned, StateSet

from .chain import SMOOTHING
from .iteration import affordable_depth, iterate
from .run import Run

_WEAK = 1e-7
"""Relative to the fastest exit. A wrong balance across a slower move can hide within `tol`."""
_MOST_PARTS = 64
"""Parts. Each costs a search of the graph, so a chain with more goes to another solver."""
_SAME_LAW = 0.02
"""L1 distance. It is far below the `_POINT_MASS` that a lost well would keep."""
_STALLED = 1e-4
"""Change in an iteration over the distance left. At this rate, closing it takes 10,000 sweeps."""
_SLOW = 1e-3
"""Change in an iteration over the distance left. Below it, one slow error is all that remains."""
_BALANCED = 1e-6
"""A state's relative imbalance. It is well above rounding, and far below that of a filling well."""
_POINT_MASS = 0.4
"""Probability put on each of three states, beside 1 spread evenly: a fifth of the whole for
each."""
_STATIONARY = 1e-9
"""Relative L1 change. Below it, sweeps move nothing between wells."""
_MOST_DISPERSING = 30
"""Iterations. Mass falls into its well within a few, so more only cost time."""
_DEPTH = 3
"""Past iterates in Anderson's mix. The second start needs two digits, so a short history will
do."""


def refuse_weak_coupling(run: Run) -> None:
    """Raise if the chain falls apart without its slowest moves, into parts that no group sees."""
    descriptor, restart = run.chain.descriptor, run.chain.restart
    layout = descriptor.layout
    least = _WEAK * layout.fastest_exit
    if layout.slowest_rate >= least:
        return
    # States that restart quickly lead wherever the restart does, and count as one part.
    draining = descriptor.support(restart.leak >= least) if restart else None
    sinks, parts = closed_classes(without_slow_moves(layout, least), draining, most=_MOST_PARTS)
    if draining is not None and draining.count():
        parts.append(draining)
    if len(parts) >= _MOST_PARTS or not _are_separated(layout.states, sinks, parts):
        raise run.failure(
            f"is unreliable on a chain whose parts are joined only by rates below {least:.1e}, "
            f"beside others of {layout.fastest_exit:.3g}; multilevel and gth can"
        )


def _are_separated(states: StateSet, sinks: Patterned, parts: list[Patterned]) -> bool:
    """Whether no row, or else no inner state, meets two parts. Each sink is a part of its own."""
    by_row = sinks.by_row(np.count_nonzero) + sum(part.by_row(np.any) for part in parts)
    by_inner = _inner_counts(states, sinks) + sum(_inner_counts(states, p) > 0 for p in parts)
    return bool(by_row.max() <= 1 or by_inner.max() <= 1)


def _inner_counts(states: StateSet, region: Patterned) -> Indices:
    """In how many rows each inner state that occurs belongs to the region."""
    inner = distinct(joined(states.sets))
    counts = np.zeros(len(inner), dtype=np.int64)
    firsts, groups = group([region.pattern_of_row, states.set_of_row], len(states.rows))
    for row, rows in zip(firsts, np.bincount(groups), strict=True):
        members = states.members(row)[region.patterns[region.pattern_of_row[row]]]
        counts[np.searchsorted(inner, members)] += rows
    return counts


def confirm(run: Run) -> None:
    """Raise if aggregation would still move the converged law, or another start avoids it."""
    announce("checking the aggregated chains", 0)
    moved = run.chain.aggregation.correct(run.law.copy(), thorough=True)
    if not moved <= MEASURE_MARGIN * run.settings.tol:
        run.error = moved
        raise run.failure(f"converged, but the aggregated chains show an error of {moved:.1e}")
    if not run.confirmed:
        _second_start(run)
        run.confirmed = True


def dispersed_start(
    run: Run, close_enough: Callable[[Vector, float], bool] = lambda *_: False
) -> Run:
    """A law with some mass in every well that has a large basin or holds a corner.

    It starts uniform, with point masses on the first, the last and the likeliest state. Sweeps then
    carry each share to its well; unlike aggregation, they can neither empty nor fill one.
    """
    chain, descriptor = run.chain, run.chain.descriptor

    def progress(step: Step) -> None:
        announce("second start", step.iteration, step.iteration / (step.iteration + _DEPTH))

    probe = Run(chain, Settings(tol=run.settings.tol, progress=progress), solver=run.solver)
    peak = 0.0, 0
    if run.vector is not None and descriptor.own_size:
        peak = run.vector.max(), descriptor.own.start + int(run.vector.argmax())
    for index in (0, chain.size - 1, max(descriptor.comm.gather(peak))[1]):
        if descriptor.own.start <= index < descriptor.own.stop:
            probe.law[index - descriptor.own.start] += _POINT_MASS

    def is_done(law: Vector, change: float) -> bool:
        return close_enough(law, change) or change < _STATIONARY

    iterate(
        probe, chain.sweeps(SMOOTHING), affordable_depth(run, _DEPTH, 3), _MOST_DISPERSING, is_done
    )
    return probe


def _second_start(run: Run) -> None:
    """Raise unless an iteration from another start comes to the run's law."""
    from descriptors.kernels import mixing

    chain, comm = run.chain, run.chain.descriptor.comm
    mass, distance, last_change = comm.sum(run.law.sum()), math.inf, math.inf

    def is_close(law: Vector, change: float) -> bool:
        nonlocal distance, last_change
        scale = mass / comm.sum(law.sum())
        distance, last_change = comm.sum(mixing.distance(law, scale, run.law)), change
        return distance <= _SAME_LAW

    def is_decided(law: Vector, change: float) -> bool:
        return is_close(law, change / 2) or last_change < _STATIONARY

    probe = dispersed_start(run, lambda *step: is_close(*step) or last_change < _SLOW * distance)
    if distance > _SAME_LAW and _STATIONARY <= last_change < _SLOW * distance:
        # Each mix excites fast modes that hide the slow one, unless more sweeps follow it.
        longer, depth = chain.sweeps(2 * SMOOTHING), affordable_depth(run, _DEPTH, 1)
        iterate(probe, longer, depth, _MOST_DISPERSING // 2, is_decided)
        del longer
    if distance <= _SAME_LAW:
        return
    wells = "the chain has wells that it seldom leaves; multilevel and gth can balance them"
    # A well's small share could be wrong unseen, so a solver that is waiting should take over.
    has_fallback = run.budget < math.inf
    if last_change < _STALLED * distance and has_fallback:
        raise run.failure(f"found that {wells}")
    if last_change < _STATIONARY and _worst_imbalance(run) > _BALANCED:
        raise run.failure(f"left rare states out of balance, and {wells}")
    # Each well is in balance within itself by now, so aggregation moves only what it sees.
    chain.first_guess(probe.law)
    depth, most = affordable_depth(run, _DEPTH, 2), max(2 * len(run.history), _MOST_DISPERSING)
    if not iterate(probe, chain.smoothed_aggregation(), depth, most, is_close, aggregating=True):
        raise run.failure(f"came to laws that are {distance:.2g} apart from two starts: {wells}")


def _worst_imbalance(run: Run) -> float:
    """The largest gap between a state's inflow and outflow, relative to the latter."""
    descriptor = run.chain.descriptor
    gaps = run.chain.multiply(run.law, np.empty(descriptor.own_size))
    gaps /= descriptor.diagonal()
    gaps /= np.maximum(run.law, CLEAR_OF_FLOOR)
    return descriptor.comm.max(np.abs(gaps, out=gaps).max(initial=0))
