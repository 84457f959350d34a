"""The law at one time, on a descriptor."""

from __future__ import annotations

from typing import Protocol

from descriptors.arrays import Vector
from descriptors.settings import MEASURE_MARGIN, Settings
from descriptors.timed.evolution import LAW_FLOOR
from sanpf.model.queries import Reward

from .advice import advised
from .compile.compiled import Compiled
from .law import VectorLaw


class _Measures(Protocol):
    """What has computed a law. It is asked again for a reward that is too rare for that law."""

    settings: Settings

    @property
    def compiled(self) -> Compiled: ...
    def rate_at(self, reward: Reward, time: float) -> float: ...


class TransientLaw(VectorLaw):
    """The law at one `time`. Its `residual` bounds the error from cutting sums and queues."""

    time: float

    def __init__(self, measures: _Measures, time: float, vector: Vector, touched: float) -> None:
        self.network, self.time, self._tol = measures.compiled.model, time, measures.settings.tol
        self._measures, self._compiled, self._vector = measures, measures.compiled, vector
        self.residual = self._tol * LAW_FLOOR + touched
        self.notes = tuple(
            f"'{name}' is cut to the levels {low} to {high}"
            for name, (low, high) in self.cuts.items()
        )

    @property
    def _time(self) -> float:  # type: ignore[override]
        return self.time

    @property
    def _raw_vector(self) -> Vector:
        return self._vector

    @advised()
    def reward(self, reward: Reward) -> float:
        chain, rates = self._compiled.descriptor, self._compiled.reward_rates(reward)
        size, peak = (
            chain.inner(self._vector, abs(rates)),
            chain.comm.max(abs(rates).max(initial=0)),
        )
        if size and self.residual * peak <= MEASURE_MARGIN * self._tol * size:
            return chain.inner(self._vector, rates)
        return self._measures.rate_at(reward, self.time)

    def __repr__(self) -> str:
        return f"<law at time {self.time:g}>"
