"""The short search for a module's values, on whole arrays at a time. It needs no compiler."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from descriptors.arrays import distinct, position
from descriptors.graphs import graph_of, reached_mask
from sanpf.errors import TooLarge
from sanpf.model.expressions import Expression

from .cases import Case, Columns
from .codes import Codes, finder, firsts
from .valuations import Box, CaseEffect, check_size, evaluate, paired
from .walking import Walker

_BATCH = 2048
"""So many valuations take about as long to examine as one does."""
_MOVES_PER_ROUND = 1_500_000
"""Valuations times cases. The arrays of one round then stay within about 150 MB."""
_VAIN_GUESSES = 8
"""Rounds. After so many that guessed little right, a thin frontier is followed by a `Walker`."""
_THIN = 8
"""Valuations. Walking through so many counts as a round; arrays serve a wider frontier better."""
_MOST_ROUNDS = 409
"""Rounds, which take some tenths of a second. A longer search is left to the compiled one."""


class ValueGraph(NamedTuple):
    """The valuations of a box that meet the `bounds`, joined by the `moves`.

    A move has a list of cases for each module that takes part, and one of each fires.
    """

    box: Box
    moves: list[list[list[Case]]]
    bounds: list[Expression]

    def reachable(self, start: Codes, most: int) -> Codes:
        """What the moves can reach from `start` without breaking the `bounds`, sorted.

        Level by level, a long queue would take a round for each place. So each round also
        examines guesses, and keeps those that prove to be reachable.
        """
        frontier, guesses, seen = start, start[:0], set(start.tolist())
        waiting: list[Codes] = []
        room = max(
            _MOVES_PER_ROUND // (1 + sum(len(c) for move in self.moves for c in move)), _BATCH
        )
        rounds = vain = 0
        while (rounds := rounds + 1) < _MOST_ROUNDS:
            if self.box.size <= min(_BATCH * rounds, most) and not waiting:
                guesses = np.arange(self.box.size)
            batch = frontier
            if len(guesses):
                guesses = guesses[_absent(guesses, seen) & self._within(guesses)]
                batch = distinct(np.concatenate([frontier, guesses]))
            columns = self.box.decode(batch)
            steps = [step for move in self.moves for step in self._fired(move, batch, columns)]
            sources = np.concatenate([np.zeros(0, np.intp), *(step.sources for step in steps)])
            targets = batch[sources] + np.concatenate([batch[:0], *(s.changes for s in steps)])
            del steps
            reached, vain = np.ones(len(batch), dtype=bool), vain + 1
            if len(batch) > len(frontier):
                sure = position(frontier, batch) >= 0
                graph = graph_of(sources, finder(batch)(targets), len(batch))
                reached = reached_mask(graph, np.flatnonzero(sure))
                seen.update(guessed := batch[reached & ~sure].tolist())
                vain = 0 if len(guessed) > 4 * _THIN else vain
            leaving = np.flatnonzero(reached[sources])
            frontier, first = firsts(targets[leaving])
            new = _absent(frontier, seen) & self._within(frontier)
            frontier, first, guesses = frontier[new], first[new], start[:0]
            seen.update(frontier.tolist())
            check_size(len(seen), most)
            if 0 < len(frontier) <= room:
                if vain >= _VAIN_GUESSES and len(frontier) <= _THIN and room > _BATCH:
                    guesses, vain = self._walked(frontier), 0
                    rounds += len(guesses) // _THIN
                else:
                    last_steps = frontier - batch[sources[leaving[first]]]
                    budget = min(max(_BATCH // 2, 2 * int(reached.sum())), room)
                    guesses = self._ahead(frontier, last_steps, budget // len(frontier))
                continue
            waiting += [frontier[k : k + room] for k in range(0, len(frontier), room)]
            if not waiting:
                return np.array(sorted(seen), self.box.kind)
            frontier = waiting.pop()
        raise TooLarge("the values lie too many moves apart for a short search")

    def beyond(self, codes: Codes) -> Codes:
        """The other valuations that one move leads to from these, which are sorted."""
        columns, find, found = self.box.decode(codes), finder(codes), [codes[:0]]
        for step in (step for move in self.moves for step in self._fired(move, codes, columns)):
            targets = codes[step.sources] + step.changes
            found.append(targets[find(targets) < 0])
        new = firsts(np.concatenate(found))[0]
        return new[np.broadcast_to(self._within(new), len(new))]

    def _within(self, codes: Codes) -> Any:
        columns = self.box.decode(codes) if self.bounds else {}
        return np.all([evaluate(bound, columns, len(codes)) for bound in self.bounds], axis=0)

    def _fired(self, move: list[list[Case]], codes: Codes, columns: Columns) -> list[CaseEffect]:
        if len(move) == 1:
            return [self.box.step(case, len(codes), columns) for case in move[0]]
        sources, changes = np.arange(len(codes)), np.zeros(len(codes), self.box.kind)
        for cases in move:
            steps = [self.box.step(case, len(codes), columns) for case in cases]
            own = np.concatenate([sources[:0], *(step.sources for step in steps)])
            more = np.concatenate([codes[:0], *(step.changes for step in steps)])
            first, second = paired(sources, own)
            sources, changes = sources[first], changes[first] + more[second]
            if not len(sources):
                break
        return [CaseEffect(sources, changes, {})]

    def _walked(self, frontier: Codes) -> Codes:
        start = list(zip(*(c.tolist() for c in self.box.decode(frontier).values()), strict=True))
        try:
            found = Walker(self.box.variables, self.moves).walk(start, _BATCH)
        except RecursionError:  # an expression that only arrays can evaluate
            return frontier
        return self.box.encode(
            dict(zip(self.box.variables, np.array(found, np.int64).T, strict=True))
        )

    def _ahead(self, frontier: Codes, last_steps: Codes, repeats: int) -> Codes:
        """Where a thin frontier would go if each valuation repeated the step that led to it."""
        counts = np.arange(1, repeats if repeats >= 4 else 1).astype(self.box.kind)
        guesses = (frontier[:, None] + last_steps[:, None] * counts).ravel()
        inside: Codes = guesses[(guesses >= 0) & (guesses < self.box.size)]
        return inside


def _absent(codes: Codes, seen: set[int]) -> NDArray[np.bool_]:
    return ~np.fromiter(map(seen.__contains__, codes.tolist()), bool, len(codes))
