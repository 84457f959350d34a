"""A chain that cannot fit is refused with its number of states, long before a search would end."""

import numpy as np
import pytest

from descriptors.diagrams import counting
from descriptors.states import reachability
from sanpf import DOWN, LEVEL, UP, Automaton, Event, Network, TooLarge, state
from sanpf.stations import tandem
from tests.oracle import Oracle
from tests.random_networks import CUT, KINDS, random_network


def ring():
    buffers = [Automaton(f"q{k}", states=5) for k in range(24)]
    moves = [Event(f"e{k}", 1.0, {buffers[k - 1]: DOWN, buffers[k]: UP}) for k in range(24)]
    network = Network(buffers, moves, initial={each.name: 2 for each in buffers})
    return network, (np.polynomial.Polynomial(np.ones(5, dtype=object)) ** 24).coef[48]


def overflow():
    arrivals = [1, *(state(f"q{k}") == 4 for k in range(24))]
    groups = [Automaton(f"q{k}", rate * UP + LEVEL * DOWN, 5) for k, rate in enumerate(arrivals)]
    return Network(groups), 5**25


def line():
    """From the end: how many states have the server before blocked, and how many have it free."""
    blocking, free = 0, 1
    for _ in range(15):
        blocking, free = blocking + free, 3 * blocking + 4 * free
    return tandem(0.8, [1.0] * 16, [3] * 16), 3 * blocking + 4 * free


@pytest.mark.parametrize("built", [ring, overflow, line])
def test_a_hopeless_chain_is_counted(built, monkeypatch):
    monkeypatch.setattr(reachability, "_BEFORE_COUNTING", 100_000)
    monkeypatch.setenv("SANPF_MEMORY", "8GB")
    network, states = built()
    with pytest.raises(TooLarge, match=f"at least {int(states):,} reachable states"):
        network.descriptor()


@pytest.mark.filterwarnings("ignore::sanpf.SanpfWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_the_count_is_the_naive_one(kind, seed):
    network = random_network(seed, kind)
    chain = network.descriptor(truncate=CUT)
    found = counting.quick_count(chain.sizes, chain.terms, chain.start)
    assert found == len(Oracle(network, CUT).states)


def test_past_its_budget_there_is_no_count(monkeypatch):
    chain = tandem(0.8, [1.0] * 4, [3] * 4).descriptor()
    monkeypatch.setattr(counting, "_MOST_BRANCHES", 10)
    assert counting.quick_count(chain.sizes, chain.terms, chain.start) is None
