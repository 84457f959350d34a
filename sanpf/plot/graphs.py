"""Drawing a small graph whose arrows have kinds and labels. All lengths are in points."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

from .layers import LayeredEdge, Size, layered
from .style import INK, PAPER, plain, stem

Style = Mapping[str, Any]
LONGEST_NAME = 32
"""Characters of a name or a rate. A longer one would stretch its whole column."""
_MOST_LINES = 3
"""Lines of one label. More would push the arrows far apart."""
_NAME = 10.0
"""Points: the type of a node's name, and of the title."""
_SMALL = 8.0
"""Points: the type of labels and of the legend."""
_PAD = 0.45
"""Of the type's size: the room between a name and its outline."""
_LOOP = 14.0
"""Points: the rise of an arrow from a node to itself, and the radius of a bend: above a head."""
_MOST_ZOOM = 1.4
"""A ratio. On large axes a small graph grows no further, since its type would shout."""
_BACKING = {"fc": "white", "ec": "none", "pad": 0.8}


class Arrow(NamedTuple):
    """Its `kind` has a style and a line in the legend. Parallel ones of a kind are drawn as one."""

    source: int
    target: int
    kind: str
    label: str = ""
    heads: str = "-|>"


class Drawing:
    """A graph that is laid out. A node in `junctions` has the colour of the kind given there.

    If it `flows`, most arrows point onward. Otherwise nodes follow their distance from the first.

    Attributes
    ----------
    size, above, below
        The room that it needs with type of the usual size, and that of its title and its legend.
    """

    def __init__(
        self,
        title: str,
        names: Sequence[str],
        arrows: Iterable[Arrow],
        styles: Mapping[str, Style],
        junctions: Mapping[int, str] | None = None,
        flows: bool = True,
    ) -> None:
        lines: dict[Arrow, list[str]] = defaultdict(list)
        for arrow in dict.fromkeys(arrows):
            lines[arrow._replace(label="")] += [arrow.label] * bool(arrow.label)
        merged = [arrow._replace(label=few_lines(own)) for arrow, own in lines.items()]
        self._title, self._names, self._junctions = title, names, junctions or {}
        self._styles = {arrow.kind: styles[arrow.kind] for arrow in merged}
        self._boxes = np.array([_measured(name, _NAME) for name in names]) + 2 * _PAD * _NAME
        room, loops = self._boxes.copy(), []
        for arrow in (each for each in merged if each.source == each.target):
            width, height = _measured(arrow.label, _SMALL)
            loops.append((arrow, room[arrow.source, 1] / 2 + _LOOP, height))
            room[arrow.source] = max(room[arrow.source, 0], width), 2 * (loops[-1][1] + height)
        between = [each for each in merged if each.source != each.target]
        edges = [
            LayeredEdge(
                each.source,
                each.target,
                flows and each.heads == "-|>",
                _measured(each.label, _SMALL),
            )
            for each in between
        ]
        self._centres, routes, middles = layered(list(map(tuple, room)), edges)
        paths = map(self._curve, between, routes)
        self._arrows = list(zip(between, paths, middles, strict=True))
        self._arrows += [self._loop(*loop) for loop in loops]
        halves = np.array([edge.label for edge in edges]).reshape(-1, 2) / 2
        corners = [self._centres + room / 2, self._centres - self._boxes / 2, *routes]
        points = np.vstack(
            [*corners, self._centres - room * (0.5, 0), middles - halves, middles + halves]
        )
        low, high = points.min(axis=0) - _NAME / 2, points.max(axis=0) + _NAME / 2
        entry = max((_measured(plain(kind), _SMALL)[0] for kind in self._styles), default=0)
        entry += 5 * _SMALL  # its stroke, and the gaps
        heading = _measured(title, _NAME)
        self._middle = (low + high) / 2
        self.size = np.maximum(high - low, (max(heading[0], entry * min(2, len(self._styles))), 0))
        self._columns = max(2, int(self.size[0] // entry))
        self.above = heading[1] + _NAME
        self.below = (math.ceil(len(self._styles) / self._columns) * 1.6 + 1) * _SMALL

    def draw(self, ax: Axes) -> Axes:
        """Draw the nodes, the arrows, the title and a legend of the kinds."""
        centred: dict[str, Any] = {"ha": "center", "va": "center", "in_layout": False}
        for node, (name, (x, y)) in enumerate(zip(self._names, self._centres, strict=True)):
            box = {"boxstyle": f"round,pad={_PAD}", "fc": PAPER, "ec": INK}
            ink = INK
            if node in self._junctions:
                fill, ink = self._styles[self._junctions[node]]["color"], "white"
                box = {"boxstyle": f"square,pad={_PAD}", "fc": fill, "ec": fill}
            ax.text(x, y, name, size=_NAME, color=ink, bbox=box, zorder=3, **centred)
        for arrow, path, (x, y) in self._arrows:
            style = self._styles[arrow.kind]
            ax.add_patch(
                FancyArrowPatch(path=path, arrowstyle=arrow.heads, mutation_scale=10, **style)
            )
            if arrow.label:
                ax.text(x, y, arrow.label, size=_SMALL, c=style["color"], bbox=_BACKING, **centred)
        ax.add_artist(_Zoom(ax))
        given = np.asarray(ax.bbox.size) * 72 / ax.figure.dpi
        half = np.maximum(self.size, given / _MOST_ZOOM) / 2
        (left, bottom), (right, top) = self._middle - half, self._middle + half
        ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
        ax.set_title(self._title, size=_NAME)
        ax.set_axis_off()
        if self._styles:
            ax.legend(
                handles=[Line2D([], [], label=plain(k), **s) for k, s in self._styles.items()],
                loc="upper center",
                bbox_to_anchor=(0.5, 0),
                ncols=self._columns,
                frameon=False,
                fontsize=_SMALL,
            )
        return ax

    def _curve(self, arrow: Arrow, route: Any) -> Path:
        """A smooth path along a route, from one outline to the other."""
        route = route.copy()
        for node, end, inner, outer in ((arrow.source, 0, 1, 2), (arrow.target, -1, -2, -3)):
            half, away = self._boxes[node] / 2, route[outer] - route[end]
            spread = 0.8 * half[1] * math.tanh(away[1] / (4 * half[1]))
            route[end] += math.copysign(half[0], away[0]), spread
            tight = abs(route[inner, 0] - route[end, 0]) < 1
            route[inner] = route[end] if tight else route[inner] + (0, spread)
        route = route[[True, *(np.abs(np.diff(route, axis=0)).max(axis=1) > 1e-6)]]
        steps = np.diff(route, axis=0)
        cuts = steps * np.minimum(0.5, _LOOP / np.hypot(*steps.T))[:, None]
        corners = route[1:-1]
        rounded = np.hstack([corners - cuts[:-1], corners, corners + cuts[1:]]).reshape(-1, 2)
        codes = [Path.LINETO, Path.CURVE3, Path.CURVE3] * len(corners)
        return Path(np.vstack([route[0], rounded, route[-1]]), [Path.MOVETO, *codes, Path.LINETO])

    def _loop(self, arrow: Arrow, rise: float, height: float) -> tuple[Arrow, Path, Any]:
        centre, half = self._centres[arrow.source], self._boxes[arrow.source] / 2
        foot, wide = min(half[0] - 3, rise / 4), min(half[0] + _LOOP / 2, rise / 2)
        corners = [(-foot, half[1]), (-wide, rise), (0, rise), (wide, rise), (foot, half[1])]
        path = Path(centre + corners, [Path.MOVETO, *[Path.CURVE3] * 4])
        return arrow, path, centre + np.array([0, rise + height / 2 + 1])


class _Zoom(Artist):
    """Scales the type with the axes, so that what was laid out apart stays apart at any size."""

    zorder = -1

    def __init__(self, ax: Axes) -> None:
        super().__init__()
        self._ax, self._sizes = ax, [(text, float(text.get_fontsize())) for text in ax.texts]
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        zoom = self._ax.transData.get_matrix()[0, 0] * 72 / self._ax.figure.dpi
        for text, size in self._sizes:
            text.set_fontsize(size * zoom)


def few_lines(names: Sequence[str]) -> str:
    """Names one above the other; of many, the ends of each numbered run, or else a count."""
    runs = defaultdict(list)
    for name in names:
        runs[stem(name) if len(names) > _MOST_LINES else name].append(name)
    shown = [" … ".join(dict.fromkeys((run[0], run[-1]))) for run in runs.values()]
    if len(shown) > _MOST_LINES or max(map(len, shown), default=0) > LONGEST_NAME:
        shown = (
            list(names) if len(names) <= _MOST_LINES else [names[0], f"and {len(names) - 1:,} more"]
        )
    return "\n".join(plain(name, LONGEST_NAME) for name in shown)


def _measured(text: str, size: float) -> Size:
    font, lines = FontProperties(size=size), text.splitlines()
    widths = (text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines)
    return max(widths, default=0.0), size * (1.2 * len(lines) - 0.15 * bool(lines))
