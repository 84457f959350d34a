"""Solving u = T(u), where T reads flows off isolated automata that the unknowns u drive.

The unknowns are solved in the order of the strongly connected components. Outside a cycle one
evaluation solves them. Inside, Newton's method runs on log T(u) − log u, which keeps them
positive, whatever the unit of time. Its matrix is shifted by a damping that falls while
steps succeed, so it starts as a cautious plain iteration, and a closed network's singular
equations do it no harm. An overloaded queue counts as always busy, so that a solution exists
and shows the load.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import gmres, splu

from descriptors.arrays import group, position, totals
from descriptors.graphs import components, graph_of
from sanpf.errors import NoProductForm
from sanpf.productform.budget import Budget
from sanpf.productform.isolation.chains import Chains, grouped
from sanpf.productform.terms.cooperation import NONE
from sanpf.productform.terms.shapes import Floats, Integers, Mask

DIFFERENCE_STEP = 1e-7
"""Relative step of a finite difference: near the root of the unit roundoff, where errors
balance."""
TINY = 1e-300
"""A rate that stands in for 0, so that its logarithm is finite."""
_MOST_STEPS = 300
"""Newton steps. Each moves a logarithm by up to 5, so these cross the whole range of doubles."""
_MOST_STAGNANT = 10
"""Steps in a row that neither move far nor shrink the residual, as where there is no solution."""
_DENSE = 400
"""Unknowns. Up to this, a dense solve or SVD takes less than setting up a sparse one."""
_MOST_AMPLIFICATION = 2e6
"""A condition number. It lifts the rounding of the equations, 1e-15, near the promised 1e-8."""


class Average(Enum):
    """Where a reversed rate is averaged. If it is the same in all states, that does not matter."""

    ENTERED = "over the states that its moves enter"
    APART = "the same, but a self-loop counts apart from the moves that enter its state"
    FLOW = "over all states, which gives the flow"


class System(NamedTuple):
    """Equations over the terms of `Chains`. `NONE` among factors stands for 1.

    Attributes
    ----------
    names, start
        Of each unknown. A start of 0 marks an unknown that stays 0.
    driven_by
        For each term, the unknowns whose product multiplies its rate in the isolated automaton.
    adds_to, weighed_by
        For each term, the unknown that its mean reversed rate adds to, after it is multiplied by
        the product of these.
    """

    names: list[str]
    start: Floats
    driven_by: Integers
    adds_to: Integers
    weighed_by: Integers


class Root(NamedTuple):
    """A solution of a `System`.

    Attributes
    ----------
    depth
        For each automaton, its place in the order of solving.
    nullity
        The numerical nullity of the Jacobian: directions in which the unknowns are not determined.
    error
        An estimate of the unknowns' relative error in the other directions.
    """

    values: Floats
    depth: Integers
    nullity: int
    error: float


def product(values: Floats, factors: Integers) -> Floats:
    """The product of the values in each row of `factors`."""
    return np.append(values, 1.0)[factors].prod(axis=1)


def solve_system(chains: Chains, system: System, average: Average, budget: Budget) -> Root:
    """Solve the equations, or raise `NoProductForm`."""
    count = len(system.names)
    values = np.append(system.start, 1.0)
    depth, cyclic = _order(chains, system)
    by_unknown = grouped(system.adds_to + 1, count + 1)[1:]
    by_automaton = grouped(chains.automaton, chains.count)
    values[:count][[len(terms) == 0 for terms in by_unknown]] = 0
    nullity, error = 0, 0.0
    for unknowns in grouped(depth[:count], int(depth.max()) + 1):
        unknowns = unknowns[values[unknowns] > 0]
        if len(unknowns):
            adding = np.concatenate([by_unknown[unknown] for unknown in unknowns])
            driving = np.concatenate([by_automaton[a] for a in np.unique(chains.automaton[adding])])
            stage = Stage(chains, system, values, unknowns, adding, driving, average, budget)
            if cyclic[unknowns].any():
                singular, stage_error = _newton(
                    stage, [system.names[unknown] for unknown in unknowns]
                )
                nullity, error = nullity + singular, error + stage_error
            else:
                values[unknowns] = stage.image()
    return Root(values[:count], depth[count:], nullity, error)


def _order(chains: Chains, system: System) -> tuple[Integers, np.ndarray]:
    """The depth of each unknown, then of each automaton, and whether it lies on a cycle."""
    size = len(system.names) + chains.count
    automaton = chains.automaton + len(system.names)
    pairs = [(automaton, system.adds_to)]
    pairs += [(column, automaton) for column in system.driven_by.T]
    source, target = map(np.concatenate, zip(*pairs, strict=True))
    kept = (source != NONE) & (target != NONE)
    source, target = source[kept], target[kept]
    part = components(graph_of(source, target, size), strong=True)
    count = int(part.max()) + 1
    source, target = part[source], part[target]
    source, target = source[source != target], target[source != target]
    waiting, depth = np.bincount(target, minlength=count).tolist(), [0] * count
    following = grouped(source, count)
    ready = [number for number in range(count) if not waiting[number]]
    for number in ready:
        for later in target[following[number]].tolist():
            depth[later] = max(depth[later], depth[number] + 1)
            waiting[later] -= 1
            if not waiting[later]:
                ready.append(later)
    return np.array(depth)[part], np.bincount(part)[part] > 1


class Batch:
    """The automata of one frame in a stage: the terms that drive them and those that read them."""

    def __init__(self, stage: Stage, number: int, adding: Integers, driving: Integers) -> None:
        chains, terms = stage.chains, stage.adding[adding]
        self.isolator, frame = chains.isolators[number], chains.frames[number]
        self.adding, self.driving, self.budget = adding, driving, stage.budget
        automata, self.row = np.unique(chains.automaton[terms], return_inverse=True)
        self.size = (len(automata), len(frame.shapes))
        drivers = stage.driving[driving]
        row = np.searchsorted(automata, chains.automaton[drivers])
        self.slot = row * len(frame.shapes) + chains.shape[drivers]
        self.varied = np.unique(chains.shape[drivers][(stage.driven_by[driving] != NONE).any(1)])
        self.shape = chains.shape[terms]
        _, sender = np.unique(stage.adds_to[adding] * len(automata) + self.row, return_inverse=True)
        uses = np.zeros((sender.max() + 1, len(frame.shapes)), dtype=bool)
        uses[sender, self.shape] = True
        first, kind = group(list(uses.T), len(uses))  # senders of the same shapes enter alike
        entered = (uses[first] @ frame.entered) | (stage.average is Average.FLOW)
        looped = uses[first] @ (frame.looping > 0)
        apart = stage.average is Average.APART
        self.entered = 1.0 * entered + looped if apart else 1.0 * (entered | looped)
        self.kind = kind[sender]

    def coefficients(self, drive: Floats) -> Floats:
        sums = totals(self.slot, drive[self.driving], self.size[0] * self.size[1])
        return sums.reshape(self.size)

    def read(self, coefficients: Floats) -> tuple[Floats, Mask]:
        """For each of a stack of coefficients: the mean reversed rates, and the overloads."""
        reducer = self.isolator.reducer
        self.budget.isolate(len(coefficients) * self.size[0], reducer.size, reducer.is_birth_death)
        laws = self.isolator.solve(coefficients.reshape(-1, self.size[1]))
        mass = laws.mass.reshape(len(coefficients), self.size[0], -1)
        flows = (mass @ laws.frame.totals.T)[:, self.row, self.shape]
        covered = (mass @ self.entered.T)[:, self.row, self.kind]
        overloaded = laws.load.reshape(len(coefficients), -1) > 0
        return flows / np.maximum(covered, TINY), overloaded

    def slopes(self, coefficients: Floats) -> Floats:
        """d log `read` / d log coefficient, for each varied shape.

        The rates have a kink where a load passes 1, so a step that would cross it is reversed.
        """
        delta = np.full((len(self.varied), self.size[0]), DIFFERENCE_STEP)
        while True:
            perturbed = np.repeat(coefficients[None], len(self.varied) + 1, axis=0)
            perturbed[np.arange(len(self.varied)), :, self.varied] *= 1 + delta
            read, overloaded = self.read(perturbed)
            crossed = (overloaded[:-1] != overloaded[-1]) & (delta > 0)
            if not crossed.any():
                read = np.maximum(read, TINY)
                return (read[:-1] / read[-1] - 1) / delta[:, self.row]
            delta[crossed] *= -1


class Stage:
    """The equations of some unknowns, with all earlier ones fixed in `values`."""

    def __init__(
        self,
        chains: Chains,
        system: System,
        values: Floats,
        unknowns: Integers,
        adding: Integers,
        driving: Integers,
        average: Average,
        budget: Budget,
    ) -> None:
        self.budget = budget
        self.chains, self.values, self.unknowns = chains, values, unknowns
        self.adding, self.driving, self.average = adding, driving, average
        self.driven_by, self.weighed_by = system.driven_by[driving], system.weighed_by[adding]
        self.adds_to = np.searchsorted(unknowns, system.adds_to[adding])
        frames, adding_frame = np.unique(
            chains.frame_of[chains.automaton[adding]], return_inverse=True
        )
        driving_frame = np.searchsorted(frames, chains.frame_of[chains.automaton[driving]])
        groups = grouped(adding_frame, len(frames)), grouped(driving_frame, len(frames))
        self.batches = [Batch(self, *each) for each in zip(frames, *groups, strict=True)]

    def image(self) -> Floats:
        """T at the present values."""
        self.drive = self.chains.rate[self.driving] * self.values[self.driven_by].prod(axis=1)
        self.read = np.empty(len(self.adding))
        for batch in self.batches:
            self.read[batch.adding] = batch.read(batch.coefficients(self.drive)[None])[0][0]
        weight = self.chains.rate[self.adding] * self.values[self.weighed_by].prod(axis=1)
        self.parts = weight * self.read
        self.sums = np.maximum(np.bincount(self.adds_to, self.parts, len(self.unknowns)), TINY)
        return self.sums

    def slope(self) -> csr_array:
        """d log T / d log u where `image` was last taken."""
        return self.composed(*self.links(Batch.slopes))

    def composed(
        self, share: Floats, reading: csr_array, slot: Integers, portion: Floats
    ) -> csr_array:
        """`slope`, from the `links`."""
        direct = self._powers(self.adds_to, self.weighed_by, share, len(self.unknowns))
        return direct + reading @ self._powers(slot, self.driven_by, portion, reading.shape[1])

    def links(
        self, slopes_of: Callable[[Batch, Floats], Floats]
    ) -> tuple[Floats, csr_array, Integers, Floats]:
        """Each adding term's share of T, and d log T / d log c for all coefficients c in one list.

        Then each driving term's place in that list, and its share of that coefficient.
        """
        count = len(self.unknowns)
        share = self.parts / self.sums[self.adds_to]
        slot, portion = np.zeros(len(self.driving), dtype=np.int64), np.zeros(len(self.driving))
        rows, columns, slopes, offset = [], [], [], 0
        for batch in self.batches:
            coefficients = batch.coefficients(self.drive)
            slot[batch.driving] = offset + batch.slot
            whole = np.maximum(coefficients.ravel()[batch.slot], TINY)
            portion[batch.driving] = self.drive[batch.driving] / whole
            slopes.append((slopes_of(batch, coefficients) * share[batch.adding]).ravel())
            rows.append(np.tile(self.adds_to[batch.adding], len(batch.varied)))
            columns.append((offset + batch.row * batch.size[1] + batch.varied[:, None]).ravel())
            offset += coefficients.size
        where = (np.concatenate(rows), np.concatenate(columns))
        reading = csr_array((np.nan_to_num(np.concatenate(slopes)), where), shape=(count, offset))
        return share, reading, slot, portion

    def _powers(self, row: Integers, factors: Integers, share: Floats, size: int) -> csr_array:
        column = position(self.unknowns, factors)
        term, place = np.nonzero(column >= 0)
        where = (row[term], column[term, place])
        return csr_array((share[term], where), shape=(size, len(self.unknowns)))


def _newton(stage: Stage, names: list[str]) -> tuple[int, float]:
    """Solve a stage in place, and return its nullity and error."""
    values, unknowns = stage.values, stage.unknowns

    def gap_at(point: Floats) -> tuple[Floats, float]:
        values[unknowns] = point
        gap = np.log(stage.image() / point)
        return gap, float(np.nan_to_num(np.linalg.norm(gap), nan=np.inf))

    for _ in range(3):
        values[unknowns] = np.sqrt(values[unknowns]) * np.sqrt(stage.image())
    point = values[unknowns]
    gap, size = gap_at(point)
    slope, damping, stalls = stage.slope(), 0.1, 0
    smallest, stagnant = size, 0
    for _ in range(_MOST_STEPS):
        if not np.isfinite(size) or np.abs(gap).max() < 5e-16 or stalls >= 3:
            break
        if (stagnant := stagnant + 1) > _MOST_STAGNANT:
            break
        step = solve_shifted(slope, gap, damping)
        trial = np.maximum(point * np.exp(step * min(1, 5 / np.abs(step).max())), TINY)
        new_gap, new_size = gap_at(trial)
        stalls += bool(np.abs(gap).max() < 1e-13 and not new_size < size / 2)
        if new_size < size or (damping >= 1 and np.isfinite(new_size)):
            damping = max(damping / (30 if new_size < size else 1), 1e-12)
            if new_size < (1 - 1e-6) * smallest or np.abs(step).max() > 0.05:
                smallest, stagnant = min(smallest, new_size), 0
            point, gap, size = trial, new_gap, new_size
            if size > 1e-9:
                slope = stage.slope()
        else:
            damping = min(max(damping, 1e-6) * 10, 2.0)
    values[unknowns] = point
    if not np.abs(gap).max() < 1e-12:
        worst = int(np.argmax(np.nan_to_num(np.abs(gap), nan=np.inf)))
        blocked = [stage.chains.describe_blocking(label) for label in stage.chains.blocking][:1]
        raise NoProductForm(
            "".join(f"{text}; and " for text in blocked)
            + f"the fixed point was not found: {names[worst]} is {point[worst]:.6g}, and misses "
            f"its equation by {abs(np.expm1(gap[worst])):.2g} relative"
        ).at(names[worst], *blocked)
    nullity, gain = _conditioning(slope)
    return nullity, gain * max(float(np.abs(gap).max()), 1e-16)


def _conditioning(slope: csr_array) -> tuple[int, float]:
    """The numerical nullity of I − slope, and the norm of its inverse in the other directions."""
    size = slope.shape[0]
    if size <= _DENSE:
        spectrum = np.linalg.svd(np.eye(size) - slope.toarray(), compute_uv=False)
        singular = spectrum < 1 / _MOST_AMPLIFICATION
        return int(singular.sum()), float(1 / spectrum[~singular].min(initial=1))
    answers: list[Floats] = []
    for probe in _probes(size):  # each null direction amplifies one more random vector
        answers.append(solve_shifted(slope, probe, 1e-9))
        gain = float(np.linalg.svd(np.array(answers), compute_uv=False)[-1])
        if gain < _MOST_AMPLIFICATION:
            break
    return len(answers) - 1, min(gain, float(np.abs(answers[0]).max()))


def _probes(size: int) -> Iterator[Floats]:
    random = np.random.default_rng(0)
    return (random.normal(size=size) + 1 for _ in range(32))


def solve_shifted(matrix: csr_array, vector: Floats, shift: float = 0.0) -> Floats:
    """Solve ((1 + shift)·I − matrix)·y = vector; NaN if that is singular."""
    size = len(vector)
    try:
        if size <= _DENSE:
            return np.linalg.solve((1 + shift) * np.eye(size) - matrix.toarray(), vector)
        system = (1 + shift) * eye_array(size) - matrix
        # A well-mixed network fills in a factorisation but suits GMRES; a ring is the reverse.
        answer, failed = gmres(system, vector, rtol=1e-9, restart=40, maxiter=4)
        return splu(system.tocsc()).solve(vector) if failed else answer
    except (np.linalg.LinAlgError, RuntimeError):
        return np.full(size, np.nan)
