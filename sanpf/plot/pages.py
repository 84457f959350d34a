"""Whole figures, for ``--plot`` and the report. They need no screen."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from sanpf.api.evaluate import Evaluation
from sanpf.api.findings import Findings
from sanpf.api.sweep import SweepTable
from sanpf.errors import ModelError
from sanpf.export import PathLike, writing
from sanpf.model.model import Model
from sanpf.model.queries import Accumulated, Instant, Query, Reward, Until

from . import curves, diagrams

Panel = Callable[..., Any]
"""Draws on the axes given as `ax`."""

MOST_PANELS = 9
"""Panels: three by three, which fits a page."""
_TIMES = 60
"""Intervals of a curve over time. They look smooth, and cost one pass."""


def figure(panels: Sequence[Panel], size: tuple[float, float] = (4.0, 3.1)) -> Figure:
    """The panels in a grid."""
    if not panels:
        raise ModelError("there is nothing to plot")
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows, scale = math.ceil(len(panels) / columns), 1.4 if len(panels) == 1 else 1.0
    page = Figure(figsize=(scale * size[0] * columns, scale * size[1] * rows), layout="constrained")
    for number, panel in enumerate(panels, start=1):
        panel(ax=page.add_subplot(rows, columns, number))
    return page


def check_format(path: PathLike) -> None:
    """Refuse a file name that matplotlib cannot write, before any work is done."""
    if Path(path).suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise ModelError(f"cannot tell the picture format of {path}; end it in .png, .svg or .pdf")


def save(page: Figure, path: PathLike) -> None:
    """Write a figure."""
    with writing(path):
        page.savefig(path, dpi=130)


def model_figure(model: Model) -> Figure:
    """The network, and the state diagrams of its first automata."""
    own = [partial(diagrams.automaton, model, each) for each in model.automata[: MOST_PANELS // 3]]
    return figure([partial(diagrams.network, model), *own], size=(5.6, 4.2))


def marginal_panels(result: Any, model: Model) -> list[Panel]:
    """The laws of the first automata, under a solution or a comparison."""
    return [partial(curves.marginal, result, each.name) for each in model.automata[:MOST_PANELS]]


def convergence_panels(result: Any) -> list[Panel]:
    """A panel for the convergence of a result, if it was found by iterating."""
    return [partial(curves.convergence, result)] if curves.iterations(result) else []


def findings_figure(found: Findings) -> Figure:
    """The elasticities, if they were asked for.

    Else each timed result up to its time, and the marginals and convergence of any stationary law.
    """
    if bars := [partial(curves.sensitivities, s) for s in found.sensitivities.values() if s]:
        return figure(bars[:MOST_PANELS])
    evaluation = found.evaluation
    panels = list(_timed_panels(evaluation, found.queries))[:MOST_PANELS]
    if evaluation.solved or not panels:
        solution = evaluation.solution
        panels += marginal_panels(solution, solution.network) + convergence_panels(solution)
    return figure(panels)


def sweep_figure(table: SweepTable) -> Figure:
    """A panel for each result."""
    return figure([partial(curves.sweep, table, name) for name in table.results[:MOST_PANELS]])


def _timed_panels(evaluation: Evaluation, queries: Mapping[str, Query]) -> Iterator[Panel]:
    for name, query in queries.items():
        match query:
            case Instant(expression, end):
                start, curve = 0.0, partial(evaluation.measures.instant, Reward(expression))
            case Accumulated(reward, end):
                start, curve = 0.0, partial(evaluation.measures.accumulated, reward)
            case Until(goal, hold, start, end, negated):
                chances = evaluation.measures.not_until if negated else evaluation.measures.until
                curve = partial(chances, goal, hold, start)
            case _:
                continue
        if start < end < math.inf:
            times = np.linspace(start, end, _TIMES + 1).tolist()
            yield partial(curves.over_time, times, {name: curve(times)})
