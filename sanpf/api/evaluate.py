"""`evaluate`: a network's named results, each by the route that it needs."""

from __future__ import annotations

from typing import Unpack

from sanpf.analysis.analysis import Analysis
from sanpf.analysis.options import SolveOptions, check_options
from sanpf.measures.resolve import Only, chosen
from sanpf.model.model import Model


def evaluate(
    network: Model, only: Only = None, **options: Unpack[SolveOptions]
) -> dict[str, float]:
    """The values of a network's `results`, or of those in `only`, by name or by number from 1.

    A network without results gets the mean of each automaton (or the probabilities of its named
    states) and its throughputs. `only` may also hold any measure as a text, such as
    ``"percentile(waiting_time(db), 99)"``. The options are those of `solve`.
    """
    check_options("evaluate", options, SolveOptions)
    analysis = Analysis(network, **options)
    answers = analysis.answers(chosen(analysis.network, only))
    return {name: answer.value for name, answer in answers.items()}
