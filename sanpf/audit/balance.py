"""Global balance of a claimed law, at sampled joint states.

Every move of the model is tried in every sample, out of it and into it, so the cost is linear in
the network. A sample passes if no move leaves the support, and inflow equals outflow.

A slow automaton could hide in the sum over thousands of fast ones. So those whose own share of the
imbalance varies most are tested again, in two states that differ in them alone. All that does not
touch them cancels in the difference, which is judged against what is left.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sanpf.errors import Message, NoProductForm
from sanpf.model.expressions import Expression
from sanpf.model.model import Model
from sanpf.model.patterns import Shift
from sanpf.model.states import Integers, Window
from sanpf.model.thresholds import own_threshold
from sanpf.results.solution import Check

from .claim import Changes, Claim, Reals
from .flows import Flow, Scene
from .steps import Steps
from .tables import StepTables

INDEPENDENT = "global balance at sampled states, from the model's own moves (independent)"

_ALLOWED = 2e-9
"""Relative imbalance: a fifth of the 1e-8 that is promised, and far above rounding."""
_TRIALS = 200_000
"""Steps times samples. Trying this many takes about a tenth of a second."""
_READS_PER_STEP = 50
"""Automata that a speed reads in the time that one step takes."""
_FEWEST_SAMPLES = 6
"""Joint states. They show a plain queue empty, and at each level near that, more than once."""
_MOST_SAMPLES = 256
"""Joint states. With more, the audit would be most of the time of a small solve."""
_HIGHEST_NAMED = 10_000
"""Levels of an infinite automaton. A test that names a higher one is not sampled."""
_MARGIN = 6
"""Longest moves past the sampled levels: room for a chain that comes back to an automaton."""
_LENGTHS = (3, 16, 128, 1024, 20_000)
"""Steps of a chain. Balance is judged after each, since closing the rest is mostly exact."""


class Refuted(NoProductForm):
    """A law passed the proof of the route that found it, and failed the audit."""


def audit(model: Model, claim: Claim) -> Check:
    """Test a law against the model, and give the largest relative imbalance.

    Raises
    ------
    Refuted
        If it fails.
    NoProductForm
        If no state could be tested.
    """
    with np.errstate(all="ignore"):
        trial = _Trial(model, claim)
        inflow, outflow = trial.flows(trial.samples)
        trial.compare_neighbours(inflow, outflow)
        return Check(INDEPENDENT, float(np.nanmax(_miss(inflow, outflow))))


def _miss(inflow: Reals, outflow: Reals) -> Reals:
    gained, lost = inflow.sum(axis=1), outflow.sum(axis=1)
    return np.where(gained == lost, 0, 1 - np.minimum(gained, lost) / np.maximum(gained, lost))


def _reaches(model: Model, steps: Steps) -> tuple[list[int], list[int]]:
    """For each infinite automaton, the last level that a move singles out, and its longest move."""
    named, stride = [0] * len(model.automata), [1] * len(model.automata)
    for step in steps.steps:
        number, space = step.automaton, model.automata[step.automaton].states
        if not space.finite:
            reach = step.pattern.reach(space)
            switches = (own_threshold(each, space, proved=False) for each in step.own)
            tested = min(max(switches, default=0), _HIGHEST_NAMED)
            named[number] = max(named[number], reach, tested)
            if isinstance(step.pattern, Shift):
                stride[number] = max(stride[number], reach)
    return named, stride


class _Trial:
    def __init__(self, model: Model, claim: Claim) -> None:
        self.model, steps = model, Steps(model)
        spaces = [automaton.states for automaton in model.automata]
        named, stride = _reaches(model, steps)
        levels = [top + step for top, step in zip(named, stride, strict=True)]
        sizes = (s.size or s.window(top).size for s, top in zip(spaces, levels, strict=True))
        reads = sum(len(steps.speeds[n].expression.reads) for s in steps.steps for n in s.speeds)
        work = 1 + len(steps.steps) + reads // _READS_PER_STEP
        wanted = min(4 * max(sizes) + 2 * len(spaces), _TRIALS // work)
        count = min(max(wanted, _FEWEST_SAMPLES), _MOST_SAMPLES)
        level, phase = claim.sample(levels, count, np.random.default_rng(0))
        drawn = len(level)
        if not isinstance(model.start, Expression):
            start = np.array([next(iter(model.start[a.name])) for a in model.automata])
            level, phase = np.vstack([level, start[:, 0]]), np.vstack([phase, start[:, 1]])
        tops = np.maximum(np.abs(level).max(axis=0, initial=0), levels) + _MARGIN * np.array(stride)
        # Windows of a few sizes, so that automata share their tables.
        self.windows = [
            space.window(0 if space.finite else top | 7)
            for space, top in zip(spaces, tops.tolist(), strict=True)
        ]
        states, inner = _positions(self.windows, level, phase, np.array(stride))
        tables = StepTables(steps, self.windows, claim)
        self.scene = Scene(steps, tables, claim.weigher(self.windows), inner)
        if not (inside := self._is_possible(states)).all():
            state = self._describe(states[np.argmin(inside)])
            raise _refuted(
                f"the law leaves out state {state}, which is its start or its sample"
            ).at(state)
        self.samples = np.array(list({row.tobytes(): row for row in states[:drawn]}.values()))

    def _is_possible(self, states: Integers) -> np.ndarray:
        none = np.zeros((len(states), 0), dtype=np.int64)
        return self.scene.weigh(states, Changes(np.arange(len(states)), none, none))[1]

    def flows(self, samples: Integers) -> tuple[Reals, Reals]:
        """Inflow and outflow by sample and automaton, once they are found to balance."""
        flows = [Flow(self.scene, samples, backwards) for backwards in (True, False)]
        for length in _LENGTHS:
            unfinished = [flow.follow(length) for flow in flows]
            if (leak := flows[1].leak) is not None:
                state = self._describe(samples[leak])
                raise _refuted(
                    f"a move leads from state {state} to one that the law leaves out"
                ).at(state)
            (inflow, whole_in), (outflow, whole_out) = (flow.total() for flow in flows)
            miss = _miss(inflow, outflow)
            wrong = miss > _ALLOWED
            settled = not wrong.any() and np.isnan(miss).mean() <= 0.5
            if settled or (wrong & whole_in & whole_out).any() or not any(unfinished):
                break
        if wrong.any():
            row = int(np.nanargmax(miss))
            state = self._describe(samples[row])
            raise _refuted(f"inflow and outflow differ by {miss[row]:.2g} in state {state}").at(
                state
            )
        if np.isnan(miss).all() and samples is self.samples:
            raise NoProductForm("global balance could not be tested in any sampled state")
        return inflow, outflow

    def compare_neighbours(self, inflow: Reals, outflow: Reals) -> None:
        """Test the automata whose share of the imbalance varies most, each against its own flow."""
        known = ~np.isnan(_miss(inflow, outflow))
        samples, net, gross = self.samples[known], (inflow - outflow)[known], inflow + outflow
        size = gross[known].max(axis=0)
        spread = np.nan_to_num(np.ptp(net, axis=0) / size)
        # What the sum itself would have shown needs no second look.
        spread[np.ptp(net, axis=0) > 10 * _ALLOWED * size.sum()] = 0
        suspects = np.argsort(-spread)[: min(int((spread > _ALLOWED).sum()), _FEWEST_SAMPLES)]
        if not len(suspects):
            return
        one = samples[net.argmin(axis=0)[suspects]]
        other = one.copy()
        other[np.arange(len(suspects)), suspects] = samples[net.argmax(axis=0)[suspects], suspects]
        kept = self._is_possible(other)
        if not kept.any():
            return
        both = np.array(self.flows(np.concatenate([one[kept], other[kept]])))
        for row, suspect in enumerate(suspects[kept].tolist()):
            first, second = both[:, row], both[:, row + kept.sum()]
            change = first - second
            rounding = 1e-12 * first[:, (change != 0).any(axis=0)].sum()
            scale = np.abs(change).sum() + first[:, suspect].sum()
            if (gap := abs((change[0] - change[1]).sum())) > _ALLOWED * scale + rounding:
                name = self.model.automata[suspect].name
                raise _refuted(f"the flows of automaton '{name}' are off by {gap / scale:.2g}").at(
                    automaton=name
                )

    def _describe(self, state: Sequence[int]) -> str:
        parts = zip(self.model.automata, self.windows, state, strict=False)
        joint = {automaton.name: window.describe(at) for automaton, window, at in parts}
        text = ", ".join(f"{name}={own}" for name, own in list(joint.items())[:8])
        return Message(f"({text}{', ...' * (len(state) > 8)})", joint=joint)


def _positions(
    windows: Sequence[Window], level: Integers, phase: Integers, stride: Integers
) -> tuple[Integers, Integers]:
    """Joint states as positions in the windows, and `Scene.inner`."""
    states, inner = np.zeros_like(level), np.zeros((len(windows), 2), dtype=np.int64)
    alike: dict[Window, list[int]] = {}
    for number, window in enumerate(windows):
        alike.setdefault(window, []).append(number)
    for window, members in alike.items():
        states[:, members] = window.index(level[:, members], phase[:, members])
        margin = stride[members] * window.width
        inner[members, 0] = margin * (window.space.low is None)
        inner[members, 1] = window.size - 1 - margin * (window.space.high is None)
    return states, inner


def _refuted(finding: str) -> Refuted:
    return Refuted(
        f"a product form was derived, but fails the independent test of global balance: {finding}; "
        "this is a fault in sanpf, so please report the model"
    )
