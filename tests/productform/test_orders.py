"""The order of a contraction, against recursions on the graph of the links."""

import math
from functools import cache

import numpy as np
import pytest

from sanpf import DOWN, LEVEL, NATURALS, UP, Automaton, Network, solve, state
from sanpf.productform.law.orders import ORDERS


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    "pieces", [[(0,)], [(0,), (0,)], [(0,), (1,)], [(0, 1), (2,), (0, 1), (1, 3), (3,), (0,)]]
)
def test_an_order_has_each_piece_once(order, pieces):
    assert sorted(order(pieces, [3, 4, 5, 6])) == list(range(len(pieces)))


def test_a_loss_network_on_a_tree_of_63_links():
    count, room, load = 63, 6, 1.5
    routes = [(k,) for k in range(count)] + [((k - 1) // 2, k) for k in range(1, count)]
    used = [
        sum(state(f"r{n}") for n, route in enumerate(routes) if k in route) for k in range(count)
    ]
    calls = []
    for n, route in enumerate(routes):
        arrivals = load * UP
        for k in route:
            arrivals = arrivals.where(used[k] < room)
        calls.append(Automaton(f"r{n}", arrivals + LEVEL * DOWN, NATURALS))
    weights = np.array([load**n / math.factorial(n) for n in range(room + 1)])

    @cache
    def totals(depth):
        """The weight of each number of calls on a link, but for those from its parent."""
        if not depth:
            return weights
        child = weights * np.cumsum(totals(depth - 1))[::-1]
        return np.convolve(weights, np.convolve(child, child))[: room + 1]

    full = totals(5)[-1] / totals(5).sum()
    result = solve(Network(calls), "pit")
    assert result.probability(used[0] == room) == pytest.approx(full, rel=1e-9)
    assert result.mean("r0") == pytest.approx(load * (1 - full), rel=1e-9)
