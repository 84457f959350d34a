"""A number with its error, and all that is told with it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from descriptors.estimate import Estimate

from .sensitivities import Sensitivities
from .trace import Trace


@dataclass(frozen=True)
class Answer:
    """The answer to one query.

    Attributes
    ----------
    error
        Absolute, as a method that estimates states it. None after an exact one.
    method
        The engine that gave it; for arithmetic on several, their names with commas between.
    """

    value: float
    error: float | None
    method: str
    notes: tuple[str, ...] = ()


class Questions(Protocol):
    """What a law needs of the analysis that found it."""

    trace: Trace

    def under(self, law: Any) -> Questions:
        """The analysis whose means are those of this law."""

    def estimate(self, measure: Any) -> Estimate:
        """A measure's value and absolute error."""

    def bounds(self, measure: Any) -> tuple[float, float]:
        """An interval that is proved to hold it."""

    def sensitivities(self, measure: Any) -> Sensitivities:
        """Its derivatives."""


class Measured(float):
    """A simulated number. `error` is the half-width of its 95% interval."""

    error: float


class MeasuredArray(np.ndarray[Any, np.dtype[np.float64]]):
    """Simulated numbers, with their `error`. An entry has one too, but no other array."""

    error: Any

    def __getitem__(self, key: Any) -> Any:
        found = np.asarray(self)[key]
        if np.ndim(found) == 0 and hasattr(self, "error"):
            found = Measured(found)
            found.error = float(self.error[key])
        return found
