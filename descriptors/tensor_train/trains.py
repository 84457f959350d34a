"""Vectors as trains of cores ``[left, state, right]``, and their contractions."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from descriptors.arrays import Indices, Vector

from .operator import Core


class Train(NamedTuple):
    """A vector that is 0 outside a set.

    Attributes
    ----------
    labels
        At each bond, both ends included, the node of the set's diagram that each index belongs to,
        in order. A core is 0 wherever its state does not lead from the one node to the other.
    """

    cores: list[Vector]
    labels: list[Indices]

    @property
    def rank(self) -> int:
        """The size of its largest bond."""
        return max(map(len, self.labels))

    def times(self, factors: Sequence[Vector]) -> Train:
        """Its entries times a product of one function of each level."""
        pairs = zip(self.cores, factors, strict=True)
        return Train([core * factor[:, None] for core, factor in pairs], self.labels)


def flipped(cores: Sequence[Vector]) -> list[Vector]:
    """The cores of the same vector, from the last level to the first."""
    return [np.ascontiguousarray(core.T) for core in reversed(cores)]


def unfolded(core: Vector) -> Vector:
    """A core as a matrix, with a column for each right index."""
    return core.reshape(-1, core.shape[2])


def through(matrix: Vector, core: Vector) -> Vector:
    """A matrix times a core's left index."""
    return (matrix @ core.reshape(len(core), -1)).reshape(len(matrix), *core.shape[1:])


def overlaps(one: Sequence[Vector], other: Sequence[Vector]) -> Iterator[Vector]:
    """At each bond, the inner products of the two trains' left parts."""
    yield (overlap := np.ones((1, 1)))
    for first, second in zip(one, other, strict=True):
        yield (overlap := unfolded(first).T @ unfolded(through(overlap, second)))


def marginals(one: Sequence[Vector], other: Sequence[Vector]) -> list[Vector]:
    """For each level, the product of the two vectors, summed over all the other levels."""
    after = list(overlaps(flipped(one), flipped(other)))[-2::-1]
    sites = zip(one, other, overlaps(one, other), after, strict=False)
    return [(a * (through(left, b) @ right.T)).sum(axis=(0, 2)) for a, b, left, right in sites]


def form(one: Sequence[Vector], operator: Sequence[Core], other: Sequence[Vector]) -> float:
    """The number ``one · operator @ other``."""
    before: Any = np.ones((1, 1))
    for first, core, second in zip(one, operator, other, strict=True):
        before = unfolded(first).T @ core.carry(before, second)
    return float(before.item())


def added(one: Sequence[Vector], other: Sequence[Vector], factor: float) -> list[Vector]:
    """The cores of ``one + factor * other``."""
    cores = []
    for first, second in zip(one, other, strict=True):
        (left, size, right), (more_left, _, more_right) = first.shape, second.shape
        cores.append(both := np.zeros((left + more_left, size, right + more_right)))
        both[:left, :, :right], both[left:, :, right:] = first, second
    cores[0] = cores[0][:1] + factor * cores[0][1:]
    cores[-1] = cores[-1].sum(axis=2, keepdims=True)
    return cores


def norm(cores: Sequence[Vector]) -> float:
    """The Euclidean norm, by QR, which loses no digits where parts cancel."""
    triangle: Any = np.ones((1, 1))
    for core in cores:
        triangle = np.linalg.qr(unfolded(through(triangle, core)), mode="r")
    return math.fabs(triangle.item())
