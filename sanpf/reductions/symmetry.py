"""Finding the interchangeable automata, with a proof.

Each rendez-vous is written out for the local moves of the few copies that it names. What remains
of it reads only counts. The model is unchanged by every permutation of a group exactly if each
such *pattern* occurs for every choice of copies, with one and the same weight. Groups start as
all automata of one size and start, and are split by each difference until that holds.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from descriptors.arrays import Vector
from sanpf.model.expressions import ONE, Expression, apply, owned_by
from sanpf.model.model import Model
from sanpf.model.moves import Moves, Scaled
from sanpf.model.patterns import Matrix, Pattern
from sanpf.model.synchronisations import Part

from .copies import Copies
from .counting import Asymmetric, Counting, split_constant
from .rendezvous import Rendezvous

_MOST_NAMED = 4
"""Copies that one rendez-vous may move or read singly. Its patterns grow as a power of this."""
_MOST_PATTERNS = 5000
"""Patterns of one rendez-vous. Each becomes a term of the descriptor."""


class LocalMove(NamedTuple):
    """A copy of the group with this number goes from `source` to `target`."""

    group: int
    source: int
    target: int


@dataclass
class Orbit:
    """A rendez-vous up to the choice of its copies.

    Attributes
    ----------
    rate, others
        What it reads and moves besides the copies.
    broadcasts
        By group, the weights with which all its other copies move too.
    weights
        For each choice of copies, with the move of each, the constant factor of the rate.
    """

    name: str
    rate: Expression
    others: list[Part]
    moves: tuple[LocalMove, ...]
    broadcasts: dict[int, Vector]
    weights: dict[frozenset[tuple[str, LocalMove]], float] = field(default_factory=dict)


def candidates(model: Model) -> list[list[str]]:
    """The sets of finite automata that have one size and one start, and are worth counting."""
    return _worth_counting(model, _alike(model))


def _alike(model: Model) -> list[list[str]]:
    names = [automaton.name for automaton in model.automata if automaton.states.finite]

    def kind(name: str) -> Hashable:
        window = model.automaton(name).states.window()
        start = () if isinstance(model.start, Expression) else model.start[name].items()
        return window.size, frozenset((window.index(*at), chance) for at, chance in start)

    return _split([names], kind)


def find_symmetry(
    model: Model, moves: Sequence[Rendezvous], respected: Sequence[Expression]
) -> tuple[Counting, list[Orbit]]:
    """The groups that leave the moves, the start and the `respected` expressions unchanged."""
    meetings = ([part.automaton.name for part in move.parts] for move in moves)
    sets = _worth_counting(model, _twins(candidates(model), meetings))
    while True:
        try:
            return _proved(model, moves, respected, sets)
        except Asymmetric as difference:
            marks = defaultdict(list)
            for number, names in enumerate(difference.sets):
                for name in names:
                    marks[name].append(number)
            finer = _split(sets, lambda name: tuple(marks.get(name, ())))  # noqa: B023
            finer = _worth_counting(model, finer)
            # Copies that all look alike and still fail, as on a ring, have a smaller symmetry.
            sets = finer if finer != sets else [s for s in sets if marks.keys().isdisjoint(s)]


def prove_symmetry(
    model: Model,
    moves: Sequence[Rendezvous],
    respected: Sequence[Expression],
    sets: list[list[str]],
) -> tuple[Counting, list[Orbit]]:
    """The same for given groups. Raises `Asymmetric` unless their members are interchangeable."""
    alike = list(map(set, _alike(model)))
    if not all(any(kind.issuperset(names) for kind in alike) for names in sets):
        raise Asymmetric
    return _proved(model, moves, respected, sets)


def _proved(
    model: Model,
    moves: Sequence[Rendezvous],
    respected: Sequence[Expression],
    sets: list[list[str]],
) -> tuple[Counting, list[Orbit]]:
    counting = Counting(model, [_copies(model, names) for names in sets], strict=True)
    fixed = [*respected, *([model.start] if isinstance(model.start, Expression) else [])]
    if named := counting.named(*map(counting.counted, fixed)):
        raise Asymmetric(*([name] for name in named))
    return counting, _Proof(model, counting).orbits(moves) if sets else []


def _copies(model: Model, names: list[str]) -> Copies:
    first = model.automaton(names[0])
    start = {(0, 0): 1.0} if isinstance(model.start, Expression) else model.start[first.name]
    return Copies(names, first, first.states.window().index(*max(start, key=start.__getitem__)))


def _split(sets: Iterable[list[str]], kind: Callable[[str], Hashable]) -> list[list[str]]:
    parts = defaultdict(list)
    for number, names in enumerate(sets):
        for name in names:
            parts[number, kind(name)].append(name)
    return list(parts.values())


def _worth_counting(model: Model, sets: list[list[str]]) -> list[list[str]]:
    """A count reads a number for each local state, so lumping must gain half that factor."""

    def gains(size: int, count: int) -> bool:
        if size < 2 or count < 3:
            return False
        return bool(2 * size ** (count - 1) >= math.comb(count + size - 1, count))

    return [
        names for names in sets if gains(model.automaton(names[0]).states.size or 1, len(names))
    ]


def _twins(sets: list[list[str]], meetings: Iterable[Collection[str]]) -> list[list[str]]:
    """Split by partners: interchangeable copies meet the same others, and all or none of their own.

    This rules out a line or a ring at once, before any rendez-vous is written out.
    """
    met: dict[str, set[str]] = defaultdict(set)
    for names in meetings:
        for name in names if len(names) <= 2 * _MOST_NAMED else ():
            met[name].update(names)
    apart = {name: frozenset(met[name] - {name}) for names in sets for name in names}
    shared = Counter(apart.values())
    return _split(sets, lambda n: apart[n] if shared[apart[n]] > 1 else (apart[n] | {n},))


class _Counted(NamedTuple):
    """A rendez-vous whose expressions read counts, with the moves open to each named copy."""

    name: str
    rate: Expression
    others: list[Part]
    broadcasts: dict[int, Vector]
    options: dict[str, list[tuple[LocalMove, float, Expression]]]


class _Proof:
    def __init__(self, model: Model, counting: Counting) -> None:
        self.model, self.counting = model, counting
        self.number = {name: k for k, g in enumerate(counting.groups) for name in g.members}

    def orbits(self, moves: Sequence[Rendezvous]) -> list[Orbit]:
        counted = [self._counted(move) for move in moves]
        sets = [list(group.members) for group in self.counting.groups]
        meetings = ([*each.options, *(p.automaton.name for p in each.others)] for each in counted)
        if (twins := _twins(sets, meetings)) != sets:
            raise Asymmetric(*twins)
        orbits: dict[Hashable, Orbit] = {}
        for each in counted:
            self._write_out(each, orbits)
        if faulty := [orbit for orbit in orbits.values() if not self._is_complete(orbit)]:
            raise Asymmetric(*self._by_role(faulty))
        return list(orbits.values())

    def _counted(self, move: Rendezvous) -> _Counted:
        counting, rate = self.counting, self.counting.counted(move.rate)
        others, own = [], {}
        for automaton, moves in move.parts:
            name = automaton.name
            terms = [Scaled(counting.counted(owned_by(c, name)), p) for c, p in moves.terms]
            if name in self.number:
                own[name] = Moves(tuple(terms))
            else:
                others.append(Part(automaton, Moves(tuple(terms))))
        foreign = [c for part in others for c, _ in part.moves.terms]
        foreign += [c for name, moves in own.items() for c, _ in moves.terms if c.reads - {name}]
        read = counting.named(rate, *foreign)
        broadcasts = self._broadcasts(own, read)
        options = {name: self._options(name, own.get(name)) for name in sorted({*own, *read})}
        if len(options) > _MOST_NAMED or math.prod(map(len, options.values())) > _MOST_PATTERNS:
            raise Asymmetric(own.keys(), options.keys())
        return _Counted(move.name, rate, others, broadcasts, options)

    def _broadcasts(self, own: dict[str, Moves], read: Collection[str]) -> dict[int, Vector]:
        """Take out of `own` each group whose copies all move, and most of them alike."""
        found = {}
        for number in {self.number[name] for name in own}:
            members, alike = self.counting.groups[number].members, defaultdict(list)
            for name in members if len(own) >= len(members) and own.keys() >= set(members) else ():
                if own[name].reads <= {name} and name not in read:
                    weights = own[name].matrix(self.model.automaton(name).states.window()).toarray()
                    alike[weights.tobytes()].append((name, weights))
            most = max(alike.values(), key=len, default=[])
            if 2 * len(most) > len(members):
                found[number] = most[0][1]
                for name, _ in most:
                    del own[name]
        return found

    def _options(self, name: str, moves: Moves | None) -> list[tuple[LocalMove, float, Expression]]:
        number, window = self.number[name], self.model.automaton(name).states.window()
        if moves is None:
            return [(LocalMove(number, state, state), 1.0, ONE) for state in range(window.size)]
        options = []
        for coefficient, pattern in moves.terms:
            source, level, phase, weight = pattern.entries(window)
            ends = zip(
                source.tolist(), window.index(level, phase).tolist(), weight.tolist(), strict=True
            )
            options += [(LocalMove(number, s, t), w, coefficient) for s, t, w in ends]
        return options

    def _write_out(self, counted: _Counted, orbits: dict[Hashable, Orbit]) -> None:
        at, key = self.counting.at, self.counting.key
        broadcasts = frozenset((k, weights.tobytes()) for k, weights in counted.broadcasts.items())
        for choice in itertools.product(*counted.options.values()):
            chosen = {
                name: move for name, (move, _, _) in zip(counted.options, choice, strict=True)
            }
            states, moves = {n: m.source for n, m in chosen.items()}, tuple(sorted(chosen.values()))
            factors = [at(each, states) for each in (counted.rate, *(c for _, _, c in choice))]
            scale, rate = split_constant(apply("mul", *factors, *(w for _, w, _ in choice)))
            idle = (
                not counted.others and not broadcasts and all(m.source == m.target for m in moves)
            )
            if scale == 0 or idle:
                continue
            others = [
                Part(a, Moves(tuple(Scaled(at(c, states), p) for c, p in m.terms)))
                for a, m in counted.others
            ]
            shape = frozenset(
                (a.name, tuple((key(c), content(p)) for c, p in m.terms)) for a, m in others
            )
            orbit = orbits.setdefault(
                (key(rate), shape, moves, broadcasts),
                Orbit(counted.name, rate, others, moves, counted.broadcasts),
            )
            who = frozenset(chosen.items())
            orbit.weights[who] = orbit.weights.get(who, 0.0) + scale

    def _is_complete(self, orbit: Orbit) -> bool:
        sizes = Counter(move.group for move in orbit.moves)
        choices = math.prod(math.perm(self.counting.groups[k].count, r) for k, r in sizes.items())
        choices //= math.prod(map(math.factorial, Counter(orbit.moves).values()))
        return len(orbit.weights) == choices and len(set(map(_digits, orbit.weights.values()))) == 1

    def _by_role(self, orbits: list[Orbit]) -> Iterator[list[str]]:
        """The copies that play the same parts in these orbits, as often and at equal weights."""
        roles: dict[str, Counter[Hashable]] = defaultdict(Counter)
        for place, orbit in enumerate(orbits):
            for who, weight in orbit.weights.items():
                for name, move in who:
                    roles[name][place, move, _digits(weight)] += 1
        alike = defaultdict(list)
        for name, played in roles.items():
            alike[frozenset(played.items())].append(name)
        return iter(alike.values())


def _digits(weight: float) -> str:
    """A weight, less the last bits, which depend on the order of its factors."""
    return f"{weight:.14e}"


def content(pattern: Pattern) -> Hashable:
    """Equal for patterns with the same entries, given in the same way."""
    if not isinstance(pattern, Matrix):
        return pattern
    rows, columns = (np.asarray(axis, dtype=np.int64) for axis in pattern.weights.coords)
    return rows.tobytes(), columns.tobytes(), pattern.weights.data.tobytes()
