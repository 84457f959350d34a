"""State reduction in the small dense fronts of a dissection."""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import kernel

U = np.uint64


@kernel
def eliminate(front: Any, count: int, least: float) -> bool:
    """Remove the first states in place; say whether each is left at over the `least` rate.

    Their shares end up below the diagonal, and each sₖ on it.
    """
    for state in range(count):
        onward, leaving = front[state, state + 1 :], 0.0
        for column in range(U(len(onward))):
            leaving += onward[column]
        if not leaving > least:
            return False
        front[state, state] = leaving
        for row in range(state + 1, len(front)):
            share, own = front[row, state] / leaving, front[row, state + 1 :]
            front[row, state] = share
            for column in range(U(len(onward) if share else 0)):
                own[column] += share * onward[column]
    return True


@kernel
def extend(front: Any, places: Any, part: Any) -> None:
    """Add the rates among the last states of `part`, which stand at these `places` in the front."""
    skipped = len(part) - len(places)
    for row in range(len(places)):
        own, added = front[places[row]], part[skipped + row]
        for column in range(len(places)):
            own[U(places[column])] += added[U(skipped + column)]


@kernel
def put_back(states: Any, shares: Any, law: Any, times: Any) -> None:
    """Give a panel's states their `law`; and their `times`, were each also entered at rate 1."""
    for state in range(shares.shape[1] - 1, -1, -1):
        mass, time = 0.0, 1.0 / shares[state, state]
        for later in range(state + 1, len(states)):
            mass += law[U(states[later])] * shares[later, state]
            time += times[U(states[later])] * shares[later, state]
        law[states[state]], times[states[state]] = mass, time
