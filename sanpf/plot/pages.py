"""Whole figures, for ``--plot`` and the report. Each says what it leaves out."""

from __future__ import annotations

import math
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from sanpf.analysis.analysis import Analysis
from sanpf.api.findings import Findings
from sanpf.api.sweep import SweepTable
from sanpf.errors import ModelError, SanpfError
from sanpf.export import PathLike, writing
from sanpf.model.expressions import Variable
from sanpf.model.model import Model
from sanpf.model.queries import Query, Reward, horizon
from sanpf.results.solution import Solution

from . import curves, diagrams
from .graphs import Drawing
from .structure import copies
from .style import listed, stem

Panel = Callable[..., Any]
"""Draws on the axes given as `ax`."""

MOST_PANELS = 9
"""Panels: three by three, which fits a page."""
_MOST_DIAGRAMS = 6
"""State diagrams. With the network they fill a page."""
_TIMES = 60
"""Intervals of a curve over time. They look smooth, and cost one pass."""
_PAGE = 800.0
"""Points: the width within which diagrams stand side by side."""
_GUTTER = 24.0
"""Points between diagrams, which tells one's legend from the next one's title."""
_NOTE = 9.0
"""Points: the type of the note at the foot."""
_SAME_LAW = 1e-6
"""Of a probability. Laws this close draw alike, and the solvers' errors are smaller."""


def figure(panels: Sequence[Panel], notes: Sequence[str] = ()) -> Figure:
    """The panels in a grid, above notes on what they leave out."""
    if not panels:
        raise ModelError(" ".join(["there is nothing to plot.", *notes]))
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows, scale = math.ceil(len(panels) / columns), 1.4 if len(panels) == 1 else 1.0
    page = Figure(figsize=(4.0 * scale * columns, 3.1 * scale * rows), layout="constrained")
    for number, panel in enumerate(panels, start=1):
        panel(ax=page.add_subplot(rows, columns, number))
    if notes:
        page.supxlabel(_wrapped(notes, 72 * page.get_figwidth()), size=_NOTE)
    return page


def sheet(drawings: Sequence[Drawing], notes: Sequence[str] = ()) -> Figure:
    """Diagrams in rows, each at the size that it needs, above notes on what they leave out."""
    rows: list[list[Drawing]] = []
    for drawing in drawings:
        if not rows or _row_width([*rows[-1], drawing]) > max(_PAGE, _row_width(drawings[:1])):
            rows.append([])
        rows[-1].append(drawing)
    width = max(*map(_row_width, rows), _PAGE / 2)
    note = _wrapped(notes, width)
    height, boxes = 1.4 * _NOTE * len(note.splitlines()), []
    for row in reversed(rows):
        left = (width - _row_width(row) + _GUTTER) / 2
        height += max(each.size[1] + each.below for each in row) + _GUTTER / 2
        for each in row:
            boxes.append((each, (left, height - each.size[1], *each.size)))
            left += each.size[0] + _GUTTER
        height += max(each.above for each in row)
    page = Figure(figsize=(width / 72, height / 72))
    for each, box in sorted(boxes, key=lambda pair: drawings.index(pair[0])):
        each.draw(page.add_axes(tuple(np.divide(box, (width, height) * 2))))
    if notes:
        page.supxlabel(note, y=_NOTE / 2 / height, size=_NOTE)
    return page


def _row_width(row: Sequence[Drawing]) -> float:
    return float(sum(each.size[0] + _GUTTER for each in row))


def _wrapped(notes: Sequence[str], points: float) -> str:
    return "\n".join(textwrap.fill(note, int(points / (0.6 * _NOTE))) for note in notes)


def check_format(path: PathLike) -> None:
    """Refuse a file name that matplotlib cannot write, before any work is done."""
    if Path(path).suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise ModelError(f"cannot tell the picture format of {path}; end it in .png, .svg or .pdf")


def save(page: Figure, path: PathLike) -> None:
    """Write a figure."""
    with writing(path):
        page.savefig(path, dpi=130)


def model_figure(model: Model, first: Sequence[str] = ()) -> Figure:
    """The network, and state diagrams: those named `first`, then one of each sort before a second.

    Copies share a diagram, and an automaton of one state has none.
    """
    groups = [each for each in copies(model) if model.automaton(each[0]).states.size != 1]
    met, ranks = Counter[Any](), []
    for group in groups:
        sort = stem(group[0]), model.automaton(group[0]).states.size
        ranks.append((set(first).isdisjoint(group), met[sort]))
        met[sort] += 1
    shown, rest = _best(groups, ranks, _MOST_DIAGRAMS)
    drawings = [
        diagrams.state_drawing(model, model.automaton(group[0]), diagrams.title_of(group))
        for group in shown
    ]
    notes = _omitted("state diagrams", [name for group in rest for name in group])
    return sheet([diagrams.network_drawing(model), *drawings], notes)


def bottleneck_of(solution: Solution) -> tuple[str | None, list[str]]:
    """The station with the highest utilisation, if there are stations, and its automata."""
    stations = solution.network.ledger.stations
    try:
        name = solution.stations().bottleneck if stations else None
    except SanpfError:
        name = None
    counts = (each.customers for each in stations[name].classes.values()) if name else ()
    return name, sorted({a for each in counts if isinstance(each, Reward) for a in each.rate.reads})


def marginal_panels(result: Any, analysis: Analysis | None = None) -> tuple[list[Panel], list[str]]:
    """The laws under a solution or a comparison, and notes on those that are left out.

    Copies with one law share a panel. Of too many, the bottleneck and the busiest are drawn.
    """
    solutions = list(getattr(result, "solutions", {0: result}).values())
    law = min(solutions, key=lambda each: each.approximate)
    groups = [
        part
        for group in copies(law.network)
        if law.network.automaton(group[0]).states.size != 1
        for part in ([group] if _share_a_law(group, solutions) else [[name] for name in group])
    ]

    def panel(group: list[str], remark: str, ax: Any) -> None:
        curves.marginal(result, group[0], ax).set_title(diagrams.title_of(group) + remark)

    station, critical = bottleneck_of(law) if len(groups) > 1 else (None, [])
    overview, notes = [], []
    if len(groups) > MOST_PANELS:
        tests = {group[0]: Variable(group[0], "@level") != 0 for group in groups}
        if analysis:
            analysis.expect(tests.values())
        busy = {name: law.mean(test) for name, test in tests.items()}
        groups.sort(key=lambda group: (set(critical).isdisjoint(group), -busy[group[0]]))
        groups, rest = groups[: MOST_PANELS - 1], groups[MOST_PANELS - 1 :]
        overview = [partial(curves.loads, busy, [group[0] for group in groups])]
        first = "the bottleneck, and " * bool(station)
        notes = [f"Drawn: {first}the automata that are least often in their first state."]
        notes += _omitted("laws", [name for group in rest for name in group])
    remarks = ("" if set(critical).isdisjoint(group) else " (bottleneck)" for group in groups)
    return [
        *overview,
        *(partial(panel, *each) for each in zip(groups, remarks, strict=True)),
    ], notes


def _share_a_law(group: list[str], solutions: Sequence[Solution]) -> bool:
    for solution in solutions if group[1:] else ():
        first = np.asarray(solution.marginal(group[0]))
        for other in map(solution.marginal, group[1:]):
            if len(other) != len(first) or np.abs(first - np.asarray(other)).max() > _SAME_LAW:
                return False
    return True


def convergence_panels(result: Any) -> list[Panel]:
    """A panel for the convergence of a result, if it was found by iterating."""
    return [partial(curves.convergence, result)] if curves.iterations(result) else []


def findings_figure(found: Findings) -> Figure:
    """The elasticities, if they were asked for.

    Else each timed result up to its time, and the marginals and convergence of any stationary law.
    """
    if bars := {name: each for name, each in found.sensitivities.items() if each}:
        shown = list(bars)[:MOST_PANELS]
        notes = _omitted("sensitivities", [name for name in found.values if name not in shown])
        return figure([partial(curves.sensitivities, bars[name]) for name in shown], notes)
    analysis = found.analysis
    timed = dict(_timed_panels(analysis, found.queries))
    panels, notes = [*timed.values()][:MOST_PANELS], _omitted("curves", [*timed][MOST_PANELS:])
    if analysis.solved or not panels:
        laws, more = marginal_panels(analysis.law, analysis)
        panels += laws + convergence_panels(analysis.law)
        notes += more
    return figure(panels, notes)


def sweep_figure(table: SweepTable) -> Figure:
    """A panel for each result; of too many, for those that change the most for their size."""

    def steadiness(name: str) -> float:
        values = table[name].astype(float)
        values = values[np.isfinite(values)]
        return round(-np.ptp(values) / np.abs(values).max(), 9) if values.any() else 0.0

    shown, rest = _best(table.results, list(map(steadiness, table.results)), MOST_PANELS)
    notes = ["Drawn: the results that change the most, for their size."] * bool(rest)
    panels = [partial(curves.sweep, table, name) for name in shown]
    return figure(panels, notes + _omitted("curves", rest))


def _best(items: Sequence[Any], ranks: Sequence[Any], most: int) -> tuple[list[Any], list[Any]]:
    """Those of the lowest ranks, and the rest. Both keep their order."""
    order = sorted(range(len(items)), key=ranks.__getitem__)
    return [items[k] for k in sorted(order[:most])], [items[k] for k in sorted(order[most:])]


def _omitted(what: str, names: Sequence[str]) -> list[str]:
    return [f"Left out: the {what} of {listed(names)}."] if names else []


def _timed_panels(analysis: Analysis, queries: Mapping[str, Query]) -> Iterator[tuple[str, Panel]]:
    def panel(name: str, query: Query, times: list[float], ax: Any) -> None:
        curves.over_time(times, {name: analysis.curve(query, times).values}, ax)

    for name, query in queries.items():
        start, end = getattr(query, "start", 0.0), horizon(query)
        if start < end < math.inf:
            yield name, partial(panel, name, query, np.linspace(start, end, _TIMES + 1).tolist())
