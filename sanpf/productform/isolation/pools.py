"""The level of a pool as a sum over the automata that draw on it.

If each state of those holds a fixed amount, the pool has what they have left. The rates that read
it then read that sum, and the model is one of guards on sums.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

from sanpf.errors import NoProductForm
from sanpf.model.expressions import Expression, Lookup, Variable, apply
from sanpf.model.patterns import Shift
from sanpf.productform.terms.cooperation import Cooperation, LocalTerm, by_automaton
from sanpf.productform.terms.shapes import Integers

from .start import Start
from .structure import Population, count_customers


def pool_levels(cooperation: Cooperation, start: Start) -> dict[int, Expression]:
    """The level of each pool in terms of the other automata, or `NoProductForm`."""
    own, levels = by_automaton(cooperation.terms), {}
    owner = {term.action: term.automaton for term in cooperation.terms if term.rate}
    for name, steps in cooperation.pools.items():
        pool, gain = cooperation.position[name], partial(_taken, steps)
        users = sorted({owner[event] for event, step in steps.items() if step and event in owner})
        counts, slopes, parts = dict[int, Integers](), {pool: 1}, list[Expression]()
        for number in users:
            space, level = cooperation.spaces[number], Variable(cooperation.names[number], "@level")
            first = start.states[number][0]
            if not space.finite and space.low == 0 and (slope := _slope(own[number], gain)):
                slopes[number] = slope
                parts.append(slope * level)
                continue
            plain = space.finite and space.low == 0 and not space.phases
            held = count_customers(space.window(), own[number], first[0], gain) if plain else None
            if held is None:
                raise NoProductForm(
                    f"the states of '{cooperation.names[number]}' do not say how much of '{name}' "
                    "it holds"
                ).at(automaton=cooperation.names[number])
            counts[number] = held
            parts.append(Lookup(held, level))
        holdings = Population([pool, *users], 0, counts)
        total, most = start.span(
            holdings.automata,
            lambda n, window: slopes.get(n, 1) * holdings.customers(n, window),  # noqa: B023
        )
        if total < most or len(start.states[pool]) > 1:
            raise NoProductForm(f"the start does not say how much of '{name}' there is").at(
                automaton=name
            )
        levels[pool] = total - apply("add", *parts)
    return levels


def _taken(steps: Mapping[str, int], term: LocalTerm) -> int:
    return -steps.get(term.action or "", 0)


def _slope(terms: list[LocalTerm], gain: Callable[[LocalTerm], int]) -> int | None:
    """What each level of an infinite automaton holds, if that is one whole number."""
    steps = [(term.shape.pattern, gain(term)) for term in terms]
    shifts = [(p.step, taken) for p, taken in steps if isinstance(p, Shift) and not p.saturate]
    slope = next((taken // step for step, taken in shifts if step), 0)
    fits = len(shifts) == len(steps) and all(taken == slope * step for step, taken in shifts)
    return slope if fits else None


def without_pools(cooperation: Cooperation, levels: Mapping[int, Expression]) -> list[LocalTerm]:
    """The terms, reading those levels in place of the pools."""

    def replace(leaf: Expression) -> Expression | None:
        if isinstance(leaf, Variable) and (pool := cooperation.position[leaf.automaton]) in levels:
            return Lookup(cooperation.spaces[pool].window().column(leaf), levels[pool])
        return None

    if not levels:
        return cooperation.terms
    return [
        term if term.foreign is None else term._replace(foreign=term.foreign.substitute(replace))
        for term in cooperation.terms
    ]
