"""Weighted sums of variables that no transition changes: the semiflows of a Petri net.

Seen alone, a module that takes tokens from its neighbours can fill every one of its variables.
A sum that the whole model conserves says that it cannot, and so keeps its automaton small.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator

from sanpf.model.expressions.linear import affine

from .composition import Joint
from .program import Branch, Program

Weights = dict[str, int]
"""A whole number for each of some variables."""

_MOST_NEW = 64
"""Semiflows of each sign that one step combines. Their number can grow exponentially."""


def conserved_sums(program: Program, joints: Iterable[Joint]) -> list[Weights]:
    """Conserved sums with positive weights."""
    sums = [{name: 1} for name in program.variables]
    constraints = {tuple(sorted(c.items())) for joint in joints for c in _balance(program, joint)}
    for constraint in sorted(constraints, key=lambda terms: (len(terms), terms)):
        changes = [sum(weights.get(name, 0) * by for name, by in constraint) for weights in sums]
        paired = list(zip(sums, changes, strict=True))
        rising = [(weights, change) for weights, change in paired if change > 0][:_MOST_NEW]
        falling = [(weights, change) for weights, change in paired if change < 0][:_MOST_NEW]
        sums = [weights for weights, change in paired if change == 0]
        mixed = [_mix(a, -down, b, up) for a, up in rising for b, down in falling]
        for weights in sorted(mixed, key=len)[:_MOST_NEW]:
            if not any(other.keys() <= weights.keys() for other in sums):
                sums.append(weights)
    return sums


def _mix(first: Weights, times: int, second: Weights, second_times: int) -> Weights:
    total = {n: times * first.get(n, 0) + second_times * second.get(n, 0) for n in first | second}
    divisor = math.gcd(*total.values())
    return {name: weight // divisor for name, weight in total.items()}


def _balance(program: Program, joint: Joint) -> Iterator[Weights]:
    """Linear equations on the weights, which hold if the joint conserves the sum.

    A module's branches must all change the sum alike, and the modules' changes must cancel.
    """
    equations = [[(choice[0], 1) for choice in joint.choices]]
    equations += [[(choice[0], 1), (other, -1)] for choice in joint.choices for other in choice[1:]]
    for equation in equations:
        by_part: dict[bytes, Weights] = defaultdict(lambda: defaultdict(int))
        for branch, sign in equation:
            for name, part, by in _changes(program, branch):
                by_part[part][name] += sign * by
        for terms in by_part.values():
            yield {name: by for name, by in terms.items() if by}


def _changes(program: Program, branch: Branch) -> Iterator[tuple[str, bytes, int]]:
    for name, value in branch.assignments.items():
        change = value - program.variables[name].value
        form = affine(change)
        if not all(by.is_integer() for by in form.values()):
            form = {change.digest: 1.0}
        yield from ((name, part, int(by)) for part, by in form.items())
