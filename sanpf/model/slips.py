"""Models that are valid, but are unlikely to be what their author meant.

Each automaton is looked at in all its states, reachable or not, so what is called impossible is
so. Whatever has a parameter in it is left alone, since other values may bring it to life.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sanpf.errors import Message, ModelError

from .automaton import Automaton
from .expressions import ONE, OWN, Apply, Expression, Variable, apply, is_condition
from .expressions.operators import COMPARISONS
from .labels import Label
from .moves import Moves
from .patterns import Pattern
from .states import StateSpace, Window
from .synchronisations import Domino, Event, Part
from .thresholds import threshold

Finder = Callable[[str], Automaton]

_MOST_STATES = 5_000
"""Joint states at which an expression is tried. Making a model stays quick."""
_MARGIN = 8
"""Levels of an infinite automaton past the last one named, where comparisons no longer change."""
_MOST_NAMED = 5
"""Names in one warning, which keeps it to a line or two."""
_PERIODIC = ("mod", "fmod", "floor", "ceil", "trunc")


def check_brackets(node: Apply, find: Finder, own: Automaton | None) -> None:
    """Refuse a comparison such as ``(a > 0) & b == 2``, unless both of its readings agree."""
    if node.regrouped is not None:
        differences = _everywhere(node - node.regrouped, find, own)
        if differences is None or differences.any():
            raise ModelError(
                f"Python applies &, | and ~ before a comparison, and so reads '{node}'; put "
                f"brackets round the comparison, as in {node.regrouped}"
            )


def idle_parts(
    automata: Sequence[Automaton], actions: Iterable[Event | Domino | Label], find: Finder
) -> Iterator[str]:
    """Warnings about the moves and actions that never happen, or happen at an unmeant rate."""
    idle = defaultdict(list)
    for action in actions:
        if reason := _why_idle(action, find):
            idle[type(action).__name__.lower(), reason].append(action.name)
        elif isinstance(action, Event) and _swallows_its_factor(action.rate):
            yield (
                Message(
                    f"event '{action.name}': its rate is the comparison {action.rate}, so 0 or 1; "
                    "to scale a condition, put brackets round it, as in 2 * (a.state > 0)",
                    synchronisation=action.name,
                )
            )
    for (kind, reason), alike in idle.items():
        names = [f"'{name}'" for name in alike]
        more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        yield Message(
            f"{kind} {', '.join(names[:_MOST_NAMED])}{more} can never fire: {reason}",
            reason,
            synchronisation=alike[0],
        )
    for automaton in automata:
        for rate, pattern in automaton.F.terms:
            for guard in rate.factors() if rate.reads else ():
                if guard.reads and is_condition(guard) and is_zero(guard, find, automaton):
                    yield Message(
                        f"automaton '{automaton.name}' never moves {pattern}: {guard} never holds",
                        automaton=automaton.name,
                    )


def is_zero(expression: Expression, find: Finder, own: Automaton | None = None) -> bool:
    """Whether it is known to be 0 in every state, for all values of the parameters."""
    if len(expression.reads) > math.log2(_MOST_STATES):
        return False
    values = None if expression.parameters else _everywhere(expression, find, own)
    return values is not None and not values.any()


def _why_idle(action: Event | Domino | Label, find: Finder) -> str | None:
    if isinstance(action, Label):
        if not action.emitters and not any(_can_move(s.parts[0], find) for s in action.senders):
            return "nothing sends it"
        taken = action.stays or _can_move(Part(action.receiver, action.weights), find)
        name = action.receiver.name
        return None if taken else Message(f"'{name}' blocks it in every state", automaton=name)
    factors = action.rate.factors() if isinstance(action, Event) else []
    if any(is_zero(factor, find) for factor in factors):
        return "its rate is 0 in every state"
    for part in action.parts if isinstance(action, Event) else action.parts[:1]:
        guards = [f for f in factors if f.reads == {part.automaton.name} and not f.parameters]
        if not _can_move(Part(part.automaton, part.moves * apply("mul", 1, *guards)), find):
            name, where = part.automaton.name, " where its rate allows" * bool(guards)
            return Message(f"'{name}' has no move for it{where}", automaton=name)
    return None


def _can_move(part: Part, find: Finder) -> bool:
    automaton, moves = part
    for term in moves.terms:
        alone, rate = Moves((term,)), term.coefficient
        if not rate.reads <= {OWN, automaton.name} or rate.parameters or alone.resets:
            possible = not any(is_zero(factor, find, automaton) for factor in rate.factors())
        elif rate.reads:
            window = _window(automaton.states, rate, alone.reach(automaton.states))
            possible = window is None or len(alone.entries(window).weight) > 0
        else:
            possible = rate.value > 0 and _has_room(term.pattern, automaton.states)
        if possible:
            return True
    return False


@lru_cache(maxsize=256)
def _has_room(pattern: Pattern, space: StateSpace) -> bool:
    window = _window(space, ONE, pattern.reach(space))
    return window is None or bool(pattern.entries(window).weight.any())


def _swallows_its_factor(rate: Expression) -> bool:
    """Whether it has the form ``mu * a > 0``."""
    if isinstance(rate, Apply) and rate.operator == "not":
        rate = rate.operands[0]
    if not isinstance(rate, Apply) or rate.operator not in COMPARISONS:
        return False
    scaled, bound = rate.operands
    return not bound.reads and any(not factor.reads for factor in scaled.factors())


def _window(space: StateSpace, expression: Expression, reach: int) -> Window | None:
    """States that show all that the expression does; None if they are too many, or unknown."""
    if space.size is not None:
        return space.window() if space.size <= _MOST_STATES else None
    if any(isinstance(n, Apply) and n.operator in _PERIODIC for n in expression.nodes()):
        return None
    return space.window(reach + _MARGIN) if reach <= _MOST_STATES else None


def _switches_on_several(node: Expression) -> bool:
    if not isinstance(node, Apply) or node.operator not in (*COMPARISONS, "min", "max"):
        return False
    return sum(len(operand.reads) for operand in node.operands if not is_condition(operand)) > 1


def _everywhere(
    expression: Expression, find: Finder, own: Automaton | None
) -> NDArray[np.float64] | None:
    """Its values in the joint states of the automata that it reads; None if they are too many."""
    owners = {name: own if own and name == OWN else find(name) for name in expression.reads}
    automata = list(dict.fromkeys(owners.values()))
    endless = sum(not automaton.states.finite for automaton in automata)
    # A test on several automata may first hold past the threshold of each.
    if endless and any(map(_switches_on_several, expression.nodes())):
        return None
    reach = threshold(expression, lambda name: owners[name].states, proved=False) if endless else 0
    windows = {}
    for automaton in automata:
        if (window := _window(automaton.states, expression, reach)) is None:
            return None
        windows[automaton] = window
    if math.prod(window.size for window in windows.values()) > _MOST_STATES or len(windows) > 32:
        return None
    grid = dict(zip(windows, np.ix_(*(range(w.size) for w in windows.values())), strict=True))

    def read(variable: Variable) -> Any:
        owner = owners[variable.automaton]
        return windows[owner].column(variable)[grid[owner]]

    return expression.evaluate(read)
