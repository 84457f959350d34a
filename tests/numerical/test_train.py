"""The route by tensor trains: each stated error covers the true one, or the call raises."""

import numpy as np
import pytest

from sanpf import solve, throughput
from tests import oracle
from tests.random_networks import CUT, KINDS, random_network


def covers(result, measure, exact, tol=1e-6, slack=0):
    value, error = result.estimate(measure)
    assert abs(value - exact) <= error + slack
    assert error <= tol * abs(value)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_every_kind_of_synchronisation_against_the_oracle(seed, kind):
    network = random_network(seed, kind)
    chain = oracle.Oracle(network, CUT)
    law = oracle.stationary(chain.matrix())
    result = solve(network, "tensor-train", truncate=CUT)
    assert result.states == len(chain.states)
    first, last, action = network.automata[0], network.automata[-1], network.actions[-1]
    levels = np.abs([[state[0][0], state[-1][0]] for state in chain.states])
    measure, values = (1 + abs(first.state)) * abs(last.state), (1 + levels[:, 0]) * levels[:, 1]
    firings = [chain.firings[state].get(action, 0) for state in chain.states]
    covers(result, measure, law @ values, slack=1e-13)  # the oracle's own rounding
    covers(result, throughput(action), law @ firings, slack=1e-13)
