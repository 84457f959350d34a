"""What the moves alone say about the reachable states.

Where a positive law is stationary, every move can be undone by some path. So once a product form
is verified on a set of states, the reachable ones are those linked to the start by moves in
either direction. Two cases need no search:

- an automaton is *free* if it can get anywhere while all the others end where they began;
- a *population* is a closed network in which each label carries one customer.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from descriptors.arrays import distinct
from descriptors.graphs import components, graph_of
from sanpf.model.checks import probe
from sanpf.model.patterns import Shift
from sanpf.model.states import Window
from sanpf.productform.terms.cooperation import (
    NONE,
    NOTHING_MISSING,
    Cooperation,
    LocalTerm,
    by_automaton,
)
from sanpf.productform.terms.shapes import Integers, Mask

from .chains import Chains, grouped
from .frames import OUTSIDE, Frame
from .start import Start


def parts(count: int, links: Iterable[tuple[int, int]]) -> Integers:
    """Number the connected parts of a graph on `count` nodes."""
    ends = np.array(list(links), dtype=np.int64).reshape(-1, 2)
    return components(graph_of(ends[:, 0], ends[:, 1], count), strong=False)


def parts_holding(
    nodes: Iterable[int], count: int, links: Iterable[tuple[int, int]]
) -> list[list[int]]:
    """The members of each connected part that holds one of these nodes, in the order met."""
    part = parts(count, links)
    members = grouped(part, int(part.max()) + 1)
    return [members[number].tolist() for number in dict.fromkeys(part[list(nodes)].tolist())]


def label_links(cooperation: Cooperation, terms: Iterable[LocalTerm]) -> list[tuple[int, int]]:
    """Each sender with its receiver."""
    return [
        (t.automaton, cooperation.receiver[t.sends]) for t in terms if t.sends != NONE and t.rate
    ]


def read_links(cooperation: Cooperation, terms: Iterable[LocalTerm]) -> list[tuple[int, int]]:
    """Each automaton with those that its rates read."""
    links, first = [], dict[frozenset[str], int]()
    for term in terms:
        if term.foreign is not None and term.rate:
            reads = term.foreign.reads
            if reads not in first:  # many rates read the same, and one link to them is enough
                first[reads] = term.automaton
                links += [(term.automaton, cooperation.position[name]) for name in reads]
            links.append((term.automaton, first[reads]))
    return links


@dataclass(frozen=True, eq=False)
class Population:
    """Automata that between them always hold `total` customers.

    Attributes
    ----------
    counts
        For each finite automaton, the customers in each state. An infinite one's is its level.
    """

    automata: list[int]
    total: int
    counts: dict[int, Integers]

    def customers(self, automaton: int, window: Window) -> Integers:
        """The customers in each state of a window."""
        return self.counts.get(automaton, window.level)


def find_populations(
    cooperation: Cooperation, terms: Sequence[LocalTerm], start: Start
) -> list[Population]:
    """The closed networks among the connected parts of a model."""
    count, own = len(cooperation.names), by_automaton(terms)
    members = parts_holding(range(count), count, label_links(cooperation, terms))
    populations = (
        _population(cooperation, group, own, start) for group in members if len(group) > 1
    )
    return [population for population in populations if population]


def _gain(term: LocalTerm) -> int:
    return (term.hears != NONE) - (term.sends != NONE)


def _population(
    cooperation: Cooperation,
    automata: list[int],
    own: dict[int, list[LocalTerm]],
    start: Start,
) -> Population | None:
    counts = {}
    for number in sorted(automata, key=lambda number: cooperation.spaces[number].size or 0):
        space = cooperation.spaces[number]
        if space.finite:
            first = space.window().index(*start.states[number][0])
            if (count := count_customers(space.window(), own[number], first, _gain)) is None:
                return None
            counts[number] = count
        elif space.low is None or not all(_shifts_by_gain(term) for term in own[number]):
            return None
    total, most = start.span(automata, Population(automata, 0, counts).customers)
    if total < most:
        return None
    terms = [term for number in automata for term in own[number]]
    if {term.sends for term in terms} - {NONE, *(term.hears for term in terms)}:
        return None
    population = Population(automata, total, counts)
    return (
        None
        if any(
            _loses_customers(cooperation, population, number, own[number]) for number in automata
        )
        else population
    )


def _shifts_by_gain(term: LocalTerm) -> bool:
    pattern = term.shape.pattern
    return isinstance(pattern, Shift) and pattern.step == _gain(term) and not pattern.saturate


def count_customers(
    window: Window, terms: list[LocalTerm], start: int, gain_of: Callable[[LocalTerm], int]
) -> Integers | None:
    """A count for each state that every move changes by its gain, if there is one."""
    if any(term.shape.resets for term in terms):
        return None
    moves = [np.zeros((3, 0), dtype=np.int64)]
    for term in terms:
        found = term.shape.entries(window)
        gain = np.full(len(found.source), gain_of(term))
        moves.append(np.stack([found.source, window.index(found.level, found.phase), gain]))
    source, target, gain = np.concatenate(moves, axis=1)
    order, parent = breadth_first_order(graph_of(source, target, window.size), start)
    step, on_tree = np.zeros(window.size, dtype=np.int64), parent[target] == source
    step[target[on_tree]] = gain[on_tree]
    count, parents, steps = [0] * window.size, parent.tolist(), step.tolist()
    for state in order[1:].tolist():
        count[state] = count[parents[state]] + steps[state]
    counts = np.array(count)
    wrong = np.isin(source, order) & (counts[target] - counts[source] != gain)
    return None if wrong.any() else counts - counts.min()


def _loses_customers(
    cooperation: Cooperation, population: Population, automaton: int, terms: list[LocalTerm]
) -> bool:
    """Whether a customer can meet a silent self-loop there, and so vanish."""
    for label in {t.hears for t in terms if t.hears != NONE and cooperation.stays[t.hears]}:
        first, *rest = [term.shape.moves * term.rate for term in terms if term.hears == label]
        moves = sum(rest, first)
        window = probe(moves, cooperation.spaces[automaton])
        found = moves.entries(window)
        weights = np.bincount(found.source, found.weight, window.size)
        has_room = population.customers(automaton, window) < population.total
        if (weights[has_room] < 1 - NOTHING_MISSING).any():
            return True
    return False


def is_full(chains: Chains, population: Population) -> bool:
    """Whether a population can reach every way of holding its customers.

    It can if each automaton moves freely among the states of one count, and single customers can
    pass, whatever the counts, along a graph that links all the automata.
    """
    terms_of = grouped(chains.automaton, chains.count)
    senders, receivers, varying = [], {}, []
    for number in population.automata:
        frame, terms = chains.frame(number), terms_of[number]
        count = population.customers(number, frame.window)
        held = frame.support & (count <= population.total)
        levels = distinct(count[held])
        local = (chains.hears[terms] == NONE) & (chains.sends[terms] == NONE)
        moves = np.isin(frame.shape, chains.shape[terms[local]]) & (frame.target != OUTSIDE)
        moving = zip(frame.source[moves].tolist(), frame.target[moves].tolist(), strict=True)
        part = parts(frame.window.size, moving) if moves.any() else np.arange(len(held))
        if np.count_nonzero(np.bincount(part[held])) != len(levels):
            return False
        varying += [number] * (len(levels) > 1)
        by_labels = defaultdict(list)
        for term in terms.tolist():
            by_labels[chains.hears[term], chains.sends[term]].append(chains.shape[term])
        stuck: dict[tuple[int, ...], Integers] = {}  # the counts at which some shapes have no move
        for (hears, sends), shapes in by_labels.items():
            if (key := tuple(shapes)) not in stuck:
                able = count[frame.totals[shapes].any(axis=0) & held]
                stuck[key] = levels[np.bincount(able, minlength=population.total + 1)[levels] == 0]
            if hears == NONE != sends and (stuck[key] == levels[:1]).all():
                senders.append((number, sends))
            elif sends == NONE != hears and (stuck[key] == levels[-1:]).all():
                receivers[hears] = number
    links = [(sender, receivers[label]) for sender, label in senders if label in receivers]
    among = set(varying)
    part = parts(chains.count, (link for link in links if among.issuperset(link)))
    return len(set(part[varying].tolist())) <= 1


def find_free(chains: Chains) -> Mask:
    """Which automata are free.

    A move is the automaton's own if it is local, or if free automata, each used once, can start
    the chain that leads to it and end the one that follows.
    """
    cooperation, free = chains.cooperation, np.zeros(chains.count, dtype=bool)
    own: list[list[tuple[int, int, int]]] = [[] for _ in range(chains.count)]
    senders: dict[int, set[int]] = defaultdict(set)
    for term, shape in zip(chains.terms, chains.shape.tolist(), strict=True):
        own[term.automaton].append((shape, term.hears, term.sends))
        senders[term.sends].add(term.automaton)
    # For each label, the free automata that a chain to it, or on from it, passes through.
    started: dict[int, frozenset[int]] = {NONE: frozenset()}
    ended: dict[int, frozenset[int]] = {NONE: frozenset()}
    unheard = set(senders) - {NONE, *chains.hears.tolist()}
    ended.update((label, frozenset()) for label in unheard if cooperation.stays[label])
    queue = deque(range(chains.count))

    @cache
    def is_linked(frame: Frame, shapes: frozenset[int]) -> bool:
        return frame.disconnected_state(shapes) is None

    @cache
    def has_empty_row(frame: Frame, shapes: tuple[int, ...]) -> bool:
        return not frame.totals[list(shapes)].sum(axis=0)[frame.checked].all()

    def pass_on(number: int) -> None:
        for _, hears, sends in own[number]:
            if sends not in started and number not in started.get(hears, {number}):
                started[sends] = started[hears] | {number}
                queue.append(cooperation.receiver[sends])
            onward = sends
            if hears not in ended and sends != NONE and cooperation.stays[hears]:
                shapes = tuple(shape for shape, label, _ in own[number] if label == hears)
                onward = NONE if has_empty_row(chains.frame(number), shapes) else sends
            if hears not in ended and number not in ended.get(onward, {number}):
                ended[hears] = ended[onward] | {number}
                queue.extend(senders[hears])

    while queue:
        number = queue.popleft()
        if not free[number]:
            usable = frozenset(
                shape
                for shape, hears, sends in own[number]
                if hears in started and sends in ended and not started[hears] & ended[sends]
            )
            free[number] = is_linked(chains.frame(number), usable)
        if free[number]:
            pass_on(number)
    return free
