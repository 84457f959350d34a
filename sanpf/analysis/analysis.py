"""`Analysis`: all the questions about one network, with their bounds and derivatives."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

from sanpf.errors import warn
from sanpf.measures.resolve import resolve
from sanpf.model.expressions import Expression
from sanpf.results.sensitivities import Sensitivities

from .evaluation import Evaluation

if TYPE_CHECKING:
    from .derivatives import Differentiator
    from .proofs import Prover


class Analysis(Evaluation):
    """The public functions and the methods of a result are fronts on this."""

    def __getstate__(self) -> dict[str, Any]:
        """A copy may be under another law, so it finds its bounds and derivatives afresh."""
        return {k: v for k, v in vars(self).items() if k not in ("prover", "differentiator")}

    def bounds(self, measure: Any) -> tuple[float, float]:
        """As `Solution.bounds`."""
        interval, notes = self.prover.bounds(resolve(self.network, measure), _title(measure))
        for note in notes:
            warn(note)
        return interval

    def sensitivities(self, measure: Any) -> Sensitivities:
        """As `Solution.sensitivities`."""
        return self.differentiator.sensitivities(resolve(self.network, measure), _title(measure))

    @cached_property
    def prover(self) -> Prover:
        """What proves bounds. It is loaded on first use."""
        from .proofs import Prover

        return Prover(self)

    @cached_property
    def differentiator(self) -> Differentiator:
        """What finds derivatives."""
        from .derivatives import Differentiator

        return Differentiator(self)


def _title(measure: Any) -> str:
    if isinstance(measure, str | Expression):
        return str(measure)
    return getattr(measure, "name", "the measure")
