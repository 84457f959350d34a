"""Diagrams: a network's synchronisations, and the states of one automaton."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from sanpf.model.automaton import Automaton
from sanpf.model.checks import row_sums
from sanpf.model.expressions import OWN, Expression, apply
from sanpf.model.model import Model
from sanpf.model.moves import Moves, Scaled
from sanpf.model.patterns import Reset
from sanpf.model.states import Window
from sanpf.model.synchronisations import Active, Domino, Event

from .graphs import LONGEST_NAME, Arrow, Drawing, Style, few_lines
from .structure import FEWEST_COPIES, READS, RENDEZVOUS, Tie, copies, ties
from .style import COLOURS, axes, plain, stem

_LOCAL, _OTHERS = "local move", "others"
_GREY = {"color": COLOURS[-1]}
_LINKS: dict[str, Style] = {
    "master → slave": {"color": COLOURS[0]},
    "slave → relay": {"color": COLOURS[0], "linestyle": "--"},
    "active label": {"color": COLOURS[1]},
    "propagation": {"color": COLOURS[1], "linestyle": "--"},
    RENDEZVOUS: {"color": COLOURS[2]},
    READS: {**_GREY, "linestyle": ":"},
}
_MOST_NODES = 120
"""Automata, with copies as one. More would not be legible on one screen."""
_MOST_ARROWS = 300
"""Arrows of a network. The eye cannot follow one among more."""
_MOST_LABELS = 40
"""Labelled arrows. More labels would take more room than the graph."""
_MOST_STATES = 12
"""States. The arrows of more would fill a page."""


class _OwnMoves(NamedTuple):
    """An automaton's part in something. It `varies` if a partner's state scales its rate."""

    title: str
    moves: Moves
    reacts: bool = False
    varies: bool = False


def network(model: Model, ax: Axes | None = None) -> Axes:
    """The automata in layers, with an arrow for each step of a domino or label.

    An event is a line, or a junction if it has three automata or more. Copies share one node.
    """
    return network_drawing(model).draw(axes(ax))


def automaton(model: Model | Automaton, name: Any = None, ax: Axes | None = None) -> Axes:
    """The state diagram of an automaton, alone or with its part in a network's synchronisations.

    Moves bear their rates; reactions are dashed. A large automaton shows its first states.
    """
    own = model if isinstance(model, Automaton) else model.automaton(name)
    return state_drawing(model, own).draw(axes(ax))


def network_drawing(model: Model) -> Drawing:
    """The layout of `network`. Its title says what is left out."""
    groups, links = copies(model)[:_MOST_NODES], list(ties(model))
    while True:
        arrows, junctions = _arrows(groups, links)
        drawn = len({arrow[:3] for arrow in arrows})
        if drawn <= _MOST_ARROWS or len(groups) == 1:
            break
        groups = groups[: len(groups) * 3 // 4]
    notes, shown = [], sum(map(len, groups))
    if shown < len(model.automata):
        notes.append(f"only {shown:,} of the {len(model.automata):,} automata, from the first on")
    if len({arrow[:3] for arrow in arrows if arrow.label}) > _MOST_LABELS:
        arrows = [arrow._replace(label="") for arrow in arrows]
        notes.append("the names of the links are left out")
    names = [title_of(group, "\n") + _outflow(model, group[0]) for group in groups]
    names += [few_lines(list(labels)) for labels in junctions.values()]
    kinds = {node: key[0] for node, key in enumerate(junctions, start=len(groups))}
    return Drawing("; ".join(notes), names, arrows, _LINKS, kinds)


def state_drawing(model: Model | Automaton, own: Automaton, title: str = "") -> Drawing:
    """The layout of `automaton`."""
    space = own.states
    window = space.window(2 if space.low is None else 3)
    shown = min(window.size, _MOST_STATES)
    alike = defaultdict(list)
    for part in _own_moves(own, model):
        if rates := _rates(window, own.name, part, shown):
            alike[part.reacts, stem(part.title), tuple(rates.items())].append(part.title)
    arrows: list[Arrow] = []
    styles: dict[str, Style] = {_LOCAL: _GREY}
    for (reacts, _, moves), titles in alike.items():
        many = len(titles) >= FEWEST_COPIES
        for name in [f"each of {len(titles):,} like {titles[0]}"] if many else titles:
            # When the colours run out, the remaining synchronisations share one.
            kind = name if name in styles or len(styles) < len(COLOURS) else _OTHERS
            colour = "#888888" if kind == _OTHERS else COLOURS[(len(styles) - 1) % len(COLOURS)]
            styles.setdefault(kind, {"color": colour, "linestyle": "--" if reacts else "-"})
            named = f"{name}: " * (kind == _OTHERS)
            arrows += [Arrow(*ends, kind, (named + rate).rstrip(": ")) for ends, rate in moves]
    while shown > 2 and len({arrow[:3] for arrow in arrows}) > _MOST_LABELS:
        shown -= 1
        arrows = [arrow for arrow in arrows if max(arrow[:2]) < shown]
    title = title or plain(own.name)
    if not space.finite or shown < window.size:
        title += f" ({shown} of its {f'{window.size:,} ' * space.finite}states)"
    names = [plain(_state_name(label), LONGEST_NAME) for label in window.labels[:shown]]
    return Drawing(title, names, arrows, styles, flows=False)


def title_of(group: Sequence[str], gap: str = " ") -> str:
    """The name of an automaton, or of its copies."""
    first, last = (plain(group[end], LONGEST_NAME) for end in (0, -1))
    return first if len(group) == 1 else f"{first} … {last}{gap}({len(group):,} copies)"


def _arrows(groups: list[list[str]], links: list[Tie]) -> tuple[list[Arrow], dict[Any, Any]]:
    """The arrows among these groups; and the junctions, which are numbered after them."""
    place = {name: number for number, group in enumerate(groups) for name in group}
    arrows: dict[Arrow, None] = {}
    junctions: dict[Any, dict[str, None]] = {}
    for tie in (tie for tie in links if all(map(place.__contains__, tie.sources + tie.targets))):
        sources, targets = (tuple(sorted(place[n] for n in side)) for side in tie[2:])
        if tie.is_junction:
            junctions.setdefault((tie.kind, sources, targets), {})[tie.label] = None
        else:
            source, target = *sources, *targets
            arrows[Arrow(source, target, tie.kind, tie.label, "-|>" if targets else "-")] = None
    for node, (kind, sources, targets) in enumerate(junctions, start=len(groups)):
        for each, count in Counter(sources).items():
            several = f"{count:,} of them" * (count > 1 and not targets)
            arrows[Arrow(each, node, kind, several, "-|>" if targets else "-")] = None
        arrows |= {Arrow(node, each, kind): None for each in targets}
    return [
        Arrow(min(arrow[:2]), max(arrow[:2]), READS, "", "<|-|>")
        if arrow.kind == READS and Arrow(arrow.target, arrow.source, READS) in arrows
        else arrow
        for arrow in arrows
    ], junctions


def _outflow(model: Model, name: str) -> str:
    """The rate of a source, which has no diagram to show it."""
    own = model.automaton(name)
    if own.states.size != 1:
        return ""
    sent = (e.rates for e in model.synchronisations if isinstance(e, Active) and e.automaton is own)
    led = (each.parts[0].moves for each in model.dominoes if each.parts[0].automaton is own)
    rates = _rates(own.states.window(), name, _OwnMoves("", sum((*sent, *led), Moves())), 1)
    return "".join(f"\nrate {plain(rate)}" for rate in rates.values())


def _own_moves(own: Automaton, model: Model | Automaton) -> Iterator[_OwnMoves]:
    yield _OwnMoves(_LOCAL, own.F)
    labelled: dict[tuple[str, bool], Moves] = defaultdict(Moves)
    for entry in model.synchronisations if isinstance(model, Model) else ():
        for step, (member, moves) in enumerate(entry.parts):
            if member is not own:
                continue
            if isinstance(entry, Event):
                totals = [_total(*part) for part in entry.parts if part.automaton is not own]
                scale = entry.rate * float(np.prod([t for t in totals if t is not None]))
                yield _OwnMoves(entry.name, moves * scale, varies=None in totals)
            elif isinstance(entry, Domino):
                yield _OwnMoves(entry.name, moves, reacts=step > 0)
            elif isinstance(entry, Active):
                labelled[f"sends {entry.label}", False] += moves
            else:
                labelled[entry.label + f" → {entry.emits}" * bool(entry.emits), True] += moves
    yield from (_OwnMoves(title, moves, reacts) for (title, reacts), moves in labelled.items())


def _total(partner: Automaton, moves: Moves) -> float | None:
    """A partner's weight in an event, if it is the same wherever the partner can move."""
    if moves.reads - {OWN, partner.name} or any(isinstance(p, Reset) for _, p in moves.terms):
        return None
    sums = row_sums(moves, partner.states)[1]
    return float(sums.max()) if np.allclose(sums[sums > 0], sums.max(), 1e-9, 0) else None


def _rates(window: Window, name: str, part: _OwnMoves, shown: int) -> dict[tuple[int, int], str]:
    """The label of each move among the first states."""
    found: dict[tuple[int, int], list[Expression]] = defaultdict(list)
    varying = set()
    for coefficient, pattern in part.moves.terms:
        factors = coefficient.factors()
        local = apply("mul", *(f for f in factors if f.reads and f.reads <= {OWN, name}))
        rest = apply("mul", *(f for f in factors if not f.reads or not f.reads <= {OWN, name}))
        if rest.reads or rest.value:
            matrix = Moves((Scaled(local, pattern),)).matrix(window, np.ones(window.size), False)
            entries = matrix[:shown, :shown].tocoo()
            by_law = isinstance(pattern, Reset)  # whose chances are not known before the solve
            for source, target, weight in zip(*entries.coords, entries.data, strict=True):
                if weight:
                    ends = int(source), int(target)
                    found[ends].append(rest if by_law else float(weight) * rest)
                    varying |= {ends} if by_law or part.varies else set()
    written = {ends: _written(sum(terms[1:], terms[0])) for ends, terms in sorted(found.items())}
    written |= {ends: f"{written[ends]} × …".removeprefix("1 × ") for ends in varying}
    if part.reacts:
        return {ends: "" if text == "1" else f"p = {text}" for ends, text in written.items()}
    return written


def _written(rate: Expression) -> str:
    text = str(rate)
    if rate.reads:
        first, *others = sorted(rate.reads)
        return text if len(text) <= LONGEST_NAME else f"f({first}{', …' * bool(others)})"
    if rate.parameters and len(text) <= LONGEST_NAME // 2:
        return text
    return f"{rate.value:.4g}"


def _state_name(label: Any) -> str:
    return ",".join(map(str, label)) if isinstance(label, tuple) else str(label)
