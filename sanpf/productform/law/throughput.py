"""Throughputs with a reward that is read before the firing.

Along one path of labels each automaton makes a known sequence of moves, so the rate of the path
is a product of functions of single automata, and its mean with the reward is one more measure.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial

import numpy as np

from descriptors.graphs import graph_of, on_cycle, reached
from sanpf.errors import TooLarge
from sanpf.model.expressions import Expression, apply
from sanpf.model.states import Window
from sanpf.productform.terms.cooperation import NONE, NOTHING_MISSING, TermGroup, groups_by_label
from sanpf.productform.terms.shapes import Floats

from .means import ProductLaw
from .sums import Profile

_MOST_PATHS = 3000
"""Chains of labels. Each costs a mean, or about a millisecond."""

Hop = TermGroup | int
"""A group, or the label that meets a silent self-loop."""
Path = tuple[Hop, ...]


class LabelPaths:
    """The chains of moves of a network under its law.

    Parameters
    ----------
    blocking
        The labels that may be blocked.
    isolated
        An automaton's isolated law on a window, for its resets.
    """

    def __init__(
        self, law: ProductLaw, blocking: Collection[int], isolated: Callable[[int, Window], Floats]
    ) -> None:
        self.law, self.cooperation, self.isolated = law, law.cooperation, isolated
        self.hearing = groups_by_label(self.cooperation.terms)
        links = [(b.sends, b.hears) for listed in self.hearing.values() for b in listed]
        ends = np.array(links, dtype=np.int64).reshape(-1, 2)
        self.emitted_by = graph_of(ends[:, 0], ends[:, 1], len(self.cooperation.labels))
        self.uncertain = self._leading_to(blocking)

    def _leading_to(self, labels: Iterable[int]) -> set[int]:
        return set(reached(self.emitted_by, list(labels)).tolist())

    def has_cycle(self) -> bool:
        """Whether some label can lead back to itself."""
        return bool(on_cycle(self.emitted_by).any())

    def throughput(self, name: str, reward: Expression) -> float:
        """The mean reward per unit of time that the firings of a label or local action earn."""
        return sum(earned for earned, _, _ in self._earnings(name, reward))

    def counted(self, name: str, reward: Expression) -> list[tuple[float, Path]]:
        """The paths whose rates make up a throughput, each with the times that it counts."""
        return [(times, path) for _, times, path in self._earnings(name, reward)]

    def _earnings(self, name: str, reward: Expression) -> Iterator[tuple[float, int, Path]]:
        target = self.cooperation.label_number.get(name)
        if target is None:
            local = [group for group in self.hearing[NONE] if group.action == name]
            yield from ((self.law.mean(self.rate((g,)) * reward), 1, (g,)) for g in local)
            return
        wanted = self._leading_to([target])
        # With each path, the label in flight and how many firings wait for the chain to complete.
        queue: list[tuple[Path, int, int]]
        queue = [
            ((group,), group.sends, 0) for group in self.hearing[NONE] if group.sends in wanted
        ]
        size, most = 0.0, len(queue) + _MOST_PATHS
        for path, label, waiting in queue:
            if len(queue) > most:
                raise TooLarge(
                    f"the throughput of '{name}' sums over too many chains of labels"
                ).at(synchronisation=name)
            waiting += label == target
            if len({step.hears for step in path if isinstance(step, TermGroup)}) < len(path) - 1:
                weight = self.law.mean(self.rate(path) * abs(reward))
                if weight * len(path) <= 1e-14 * size or not self.law.mean(self.rate(path)):
                    continue
            if waiting and label not in self.uncertain:
                earned = waiting * self.law.mean(self.rate(path) * reward)
                yield earned, waiting, path
                size, waiting = size + abs(earned), 0
            if label == NONE:
                continue
            onward = (group for group in self.hearing[label] if waiting or group.sends in wanted)
            queue += [((*path, group), group.sends, waiting) for group in onward]
            if waiting and self.cooperation.stays[label]:
                queue.append(((*path, label), NONE, waiting))

    def rate(self, path: Path) -> Expression:
        """How often a path is taken from each state."""
        steps: dict[int, list[Hop]] = defaultdict(list)
        for step in path:
            mover = (
                step.automaton if isinstance(step, TermGroup) else self.cooperation.receiver[step]
            )
            steps[mover].append(step)
        names = self.cooperation.names
        factors = [Profile(names[n], partial(self._weight, n, own)) for n, own in steps.items()]
        guards = [s.foreign for s in path if isinstance(s, TermGroup) and s.foreign is not None]
        return apply("mul", *factors, *guards)

    def _weight(self, automaton: int, steps: list[Hop], window: Window) -> Floats:
        """In each state, the weight with which an automaton makes these steps in turn."""
        space = window.space
        groups = [
            group for s in steps for group in ([s] if isinstance(s, TermGroup) else self.hearing[s])
        ]
        shapes = {term.shape for group in groups for term in group.terms}
        margin = len(steps) * max(shape.pattern.reach(space) for shape in shapes) if shapes else 0
        wide = space.window((window.low - margin, window.high + margin))
        law = self.isolated(automaton, wide) if any(shape.resets for shape in shapes) else None
        distinct = {id(group): group for group in groups}
        matrices = {key: group.matrix(wide, law) for key, group in distinct.items()}
        weight = np.ones(wide.size)
        for step in reversed(steps):
            if isinstance(step, TermGroup):
                weight = matrices[id(step)] @ np.append(weight, 1)
            else:
                missing = 1 - sum(matrices[id(group)].sum(axis=1) for group in self.hearing[step])
                weight = weight * np.where(missing > NOTHING_MISSING, missing, 0)
        return weight[wide.index(window.level, window.phase)]
