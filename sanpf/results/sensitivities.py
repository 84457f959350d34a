"""The derivatives of one measure, as a dict that can be shown."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

from .display import Displayed, Section, abridged

_NOISE = 1e-10
"""Of the largest elasticity. A smaller one may be all rounding, so the table shows 0."""
_MOST_NAMED = 12
"""Parameters. A note that named more would run over several lines."""


class Sensitivities(Displayed, dict[str, float]):
    """The derivative of a measure by each real parameter, the most telling first.

    Attributes
    ----------
    value
        That of the measure.
    elasticities
        The per cent by which the measure changes, for each per cent of a parameter. They are NaN if
        the measure is 0.
    left_out
        By name, why each other parameter has no derivative.
    """

    def __init__(
        self,
        title: str,
        value: float,
        derivatives: Mapping[str, float],
        parameters: Mapping[str, float],
        left_out: Mapping[str, str],
    ) -> None:
        order = sorted(derivatives, key=lambda name: -abs(derivatives[name] * parameters[name]))
        super().__init__((name, derivatives[name] + 0.0) for name in order)
        self.title, self.value, self.left_out = title, value, dict(left_out)
        self._parameters = parameters
        self.elasticities = {
            name: slope * parameters[name] / value + 0.0 if value else math.nan
            for name, slope in self.items()
        }

    def _notes(self) -> Iterator[str]:
        by_reason = defaultdict(list)
        for name, reason in self.left_out.items():
            by_reason[reason].append(f"'{name}'")
        for reason, names in by_reason.items():
            more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
            each = "each of " * (len(names) > 1)
            yield f"{each}{', '.join(names[:_MOST_NAMED])}{more} is left out, since {reason}"
        if not self and not self.left_out:
            yield "the model has no parameters; declare them with sanpf.parameter(name, value)"

    def _table(self) -> list[Section]:
        def row(name: str) -> tuple[str, float, str, str]:
            at = self._parameters[name]
            shown = f"{self[name]:.6g}", f"{self.elasticities[name]:+.4g}"
            is_noise = not self[name] or 0 < abs(self[name] * at) < _NOISE * largest
            return name, at, *(("0", "0") if is_noise else shown)

        largest = max(
            (abs(slope * self._parameters[name]) for name, slope in self.items()), default=0
        )
        return abridged([f"{self.title}, by", "at", "derivative", "elasticity"], list(self), row)

    def _sections(self) -> Iterator[Section]:
        yield from self._table()
        yield from (f"Note: {note}." for note in self._notes())
