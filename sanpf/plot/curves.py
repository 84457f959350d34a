"""Plots of numbers: marginals, transients, sweeps and convergence."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from sanpf.api.sweep import SweepTable
from sanpf.errors import ModelError
from sanpf.results.sensitivities import Sensitivities
from sanpf.results.solution import Solution

from .style import INK, axes, colour, listed, plain

_MARKS: tuple[dict[str, Any], ...] = (
    {"marker": "o", "mfc": "none", "ms": 8},
    {"marker": "x", "ms": 5},
)
_HIDDEN_TAIL = 5e-4
"""Probability at each end that is left out: less than a pixel of the tallest bar."""
_MOST_NAMED = 16
"""States. More names would overlap on an axis."""
_MOST_MARKED = 60
"""Points. More markers would run together into a line."""


def marginal(result: Any, name: Any, ax: Axes | None = None) -> Axes:
    """The law of an automaton under a solution, or under all the routes of a comparison."""
    ax = axes(ax)
    routes: Mapping[str, Solution] = getattr(result, "solutions", None) or {result.method: result}
    automaton = next(iter(routes.values())).network.automaton(name)
    space = automaton.states
    for number, (method, solution) in enumerate(routes.items()):
        law = solution.marginal(automaton.name)
        x, y = np.arange(len(law)), np.asarray(law)
        if not space.finite:
            levels = np.array(
                [np.ravel(np.array(s, dtype=object))[0] for s in law.states], dtype=int
            )
            y = np.add.reduceat(y, np.unique(levels, return_index=True)[1])
            below = np.cumsum(y)
            shown = (below > _HIDDEN_TAIL) & (below - y < 1 - _HIDDEN_TAIL) | (y > _HIDDEN_TAIL)
            x, y = (np.arange(len(y)) + levels[0])[shown], y[shown]
        style: dict[str, Any] = {"color": colour(number), "label": method}
        if len(x) > _MOST_MARKED:
            ax.plot(x, y, ls=("-", "--", ":")[number % 3], **style)
        elif number:
            ax.plot(x, y, ls="none", **style, **_MARKS[(number - 1) % 2])
        else:
            ax.bar(x, y, alpha=0.45, **style)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if space.finite and (space.names or space.variables or space.phases):
        if len(law) <= _MOST_NAMED:
            labels = [s[0] if isinstance(s, tuple) and len(s) == 1 else s for s in law.states]
            slant = 45 if sum(len(str(label)) for label in labels) > 30 else 0
            ax.set_xticks(
                x, [plain(s, 16) for s in labels], rotation=slant, ha="right" if slant else "center"
            )
        ax.set_xlabel(
            plain(", ".join(space.variables)) if len(law) <= _MOST_NAMED else "state number"
        )
    ax.set(title=plain(automaton.name), ylabel="probability")
    ax.set_ylim(bottom=0)
    if len(routes) > 1:
        ax.legend(frameon=False)
    return ax


def loads(busy: Mapping[str, float], marked: Sequence[str], ax: Axes | None = None) -> Axes:
    """A bar for every automaton, in the model's order. The first of the `marked` is named."""
    ax, names = axes(ax), list(busy)
    heights = np.array(list(busy.values()))
    for number, shown in enumerate((heights, heights * np.isin(names, marked))):
        ax.stairs(
            shown,
            np.arange(len(names) + 1) + 0.5,
            fill=True,
            color=colour(number),
            alpha=0.45 + 0.55 * number,
        )
    place = names.index(marked[0]) + 1
    side = "left" if place < len(names) / 2 else "right"
    ax.annotate(
        plain(marked[0]), (place, busy[marked[0]]), (0, 2), textcoords="offset points", ha=side
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.margins(x=0.01, y=0.12)
    ax.set(title="all automata", ylabel="P(not in the first state)")
    ax.set_xlabel("in the model's order; orange ones have a panel")
    return ax


def transient(laws: Sequence[Any], measures: Any, ax: Axes | None = None) -> Axes:
    """Means over time. `laws` come from `sanpf.transient`.

    `measures` is an expression, a list of them, or a dict of them by name.
    """
    if not isinstance(measures, Mapping):
        listed = measures if isinstance(measures, list | tuple) else [measures]
        measures = {getattr(each, "name", each): each for each in listed}
    series = {name: [law.mean(each) for law in laws] for name, each in measures.items()}
    return over_time([law.time for law in laws], series, ax)


def over_time(times: Any, series: Mapping[Any, Any], ax: Axes | None = None) -> Axes:
    """Named curves against time."""
    ax = axes(ax)
    for number, (name, values) in enumerate(series.items()):
        ax.plot(times, values, color=colour(number), label=plain(name))
    ax.set_xlabel("time")
    _name_series(ax)
    return ax


def sweep(
    table: SweepTable,
    results: str | Iterable[str] | None = None,
    x: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Results against the parameter `x`, with a curve for each value of the other parameters.

    By default `x` is the parameter with the most values. A point that failed leaves a gap, with a
    cross at the foot of the axes; an infinite one has a mark at the top.
    """
    ax = axes(ax)
    x = x or max(table.parameters, key=lambda name: len(set(table[name].tolist())))
    others = [name for name in table.parameters if name != x and len(set(table[name].tolist())) > 1]
    asked = table.results if results is None else results
    names = [asked] if isinstance(asked, str) else list(asked)
    settings = [tuple(row[name] for name in others) for row in table]
    marks: dict[str, set[str]] = defaultdict(set)
    for number, (name, setting) in enumerate(itertools.product(names, dict.fromkeys(settings))):
        rows = np.flatnonzero([each == setting for each in settings])
        rows = rows[np.argsort(table[x][rows])]
        label = [name] * (not setting or names != [name])
        label += [f"{other}={value:g}" for other, value in zip(others, setting, strict=True)]
        ax.plot(
            table[x][rows],
            table[name][rows],
            ".-",
            color=colour(number),
            label=plain(", ".join(label)),
        )
        if f"error({name})" in table.columns:
            values = table[x][rows], table[name][rows], table[f"error({name})"][rows]
            ax.errorbar(*values, fmt="none", color=colour(number))
        inset = 0.025 * (1 + number % 4)
        for mark, lost, height in (("x", np.isnan, inset), ("^", np.isinf, 1 - inset)):
            if len(missing := rows[lost(table[name][rows])]):
                at = table[x][missing], [height] * len(missing)
                ax.plot(*at, mark, c=colour(number), transform=ax.get_xaxis_transform())
                errors = filter(None, (table.rows[row]["error"] for row in missing))
                marks[mark] |= {error.partition(":")[0] for error in errors}
    ax.set_xlabel(plain(x))
    if len(names) == 1 and others:
        ax.set_ylabel(plain(names[0]))
    _name_series(ax)
    if marks:
        causes = ", ".join(sorted(marks.get("x", ())))
        meanings = {"x": "no answer" + f" ({plain(causes)})" * bool(causes), "^": "infinite"}
        curves = ax.get_legend_handles_labels()[0] if ax.get_legend() else []
        keys = [Line2D([], [], ls="none", marker=m, c=INK, label=meanings[m]) for m in marks]
        ax.legend(handles=[*curves, *keys], frameon=False, fontsize="small")
        ax.margins(y=0.2)  # keeps the marks clear of the values
    return ax


def iterations(result: Any) -> list[Any]:
    """The steps of a result that have an estimated error."""
    return [step for step in getattr(result, "history", ()) if step.error > 0]


def convergence(result: Any, ax: Axes | None = None) -> Axes:
    """The estimated error at each iteration, from a numerical solution or a `NotConverged`."""
    steps = iterations(result)
    if not steps:
        raise ModelError(
            "this result was found without iterating, so it has no convergence to plot"
        )
    ax = axes(ax)
    for number, solver in enumerate(dict.fromkeys(step.solver for step in steps)):
        errors = [step.error if step.solver == solver else np.nan for step in steps]
        ax.semilogy(range(1, len(steps) + 1), errors, ".-", color=colour(number), label=solver)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration", ylabel="estimated error", title="convergence")
    ax.legend(frameon=False)
    return ax


def _name_series(ax: Axes) -> None:
    labels = ax.get_legend_handles_labels()[1]
    if len(labels) == 1:
        ax.set_ylabel(labels[0])
    elif labels:
        ax.legend(frameon=False)


def sensitivities(found: Sensitivities, ax: Axes | None = None) -> Axes:
    """The elasticities that `result.sensitivities` gave, as bars with the largest on top."""
    if not isinstance(found, Sensitivities) or not found:
        raise ModelError("give what result.sensitivities(measure) returns, with a parameter in it")
    ax, names = axes(ax), list(found)[:_MOST_NAMED]
    lengths = [(found.elasticities if found.value else found)[name] for name in names]
    bars = ax.barh(range(len(names)), lengths, color=[colour(int(each < 0)) for each in lengths])
    ax.bar_label(bars, fmt="%+.3g", padding=2, fontsize="small")
    ax.set_yticks(range(len(names)), [plain(name, 20) for name in names])
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.invert_yaxis()
    ax.use_sticky_edges = False
    ax.margins(x=0.05 * max(len(f"{each:+.3g}") for each in lengths))  # room for the labels
    label = "% change for +1% of the parameter" if found.value else "derivative"
    more = f"\n({len(found) - len(names):,} smaller ones are not shown)" * (len(found) > len(names))
    if found.left_out:
        more += f"\n(no derivative by {listed(list(found.left_out))})"
    ax.set(title=plain(found.title), xlabel=label + more)
    return ax
