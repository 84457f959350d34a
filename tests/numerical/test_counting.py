"""A chain that cannot fit is refused with its number of states, long before a search would end."""

import math
import pickle

import numpy as np
import pytest

from descriptors import Descriptor
from descriptors.diagrams import counting
from descriptors.states import beam, boxes, lower_bound, sizing
from sanpf import DOWN, LEVEL, UP, Automaton, Event, Network, TooLarge, state
from sanpf.numerical import narrowing
from sanpf.numerical.compile.terms import ModelTerms
from sanpf.numerical.truncation import given_cuts
from sanpf.stations import Buffer, Coxian, Queue, assemble, connect, tandem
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
    monkeypatch.setattr(sizing, "_BEFORE_COUNTING", 100_000)
    monkeypatch.setattr(sizing, "_FIRST_SHARE", 1)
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


def first_state(chain):
    return chain.states()[chain.initial().argmax()].tolist()


@pytest.mark.filterwarnings("ignore::sanpf.SanpfWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(8))
def test_the_bounds_rest_on_reachable_states(kind, seed):
    network = random_network(seed, kind)
    whole = network.descriptor(truncate=CUT)
    start = first_state(whole)
    chain = Descriptor(whole.sizes, whole.terms, start)
    for width in (4, 9, 30, 200, 5000):
        least = lower_bound.least_states(chain.sizes, chain.terms, start, width, math.inf, math.inf)
        assert 1 <= least <= chain.shape[0]
    for found in beam.far_states(chain.sizes, chain.terms, start, [1, 100_000]):
        assert found in chain.states().tolist()
    assert 1 <= boxes.largest_box(chain.sizes, chain.terms, start, math.inf, 1e6) <= chain.shape[0]


def test_a_box_counts_what_only_a_synchronisation_of_three_reaches():
    source = Automaton("source", UP, 300)
    stores = [Automaton(name, DOWN, 300) for name in "ab"]
    fork = Event("fork", 1, {source: DOWN} | dict.fromkeys(stores, UP))
    chain = ModelTerms(Network([source, *stores], [fork]), {}, {})
    assert boxes.largest_box(chain.sizes, chain.terms, [0, 0, 0], math.inf, 1e8) == 300**3


def test_a_large_automaton_is_held_at_its_start_for_a_bound(monkeypatch):
    ring = [Buffer(f"b{k}", 1 + k, capacity=2, customers=1, full="wait") for k in range(5)]
    network = assemble(connect(ring[k - 1], ring[k]) for k in range(5))
    monkeypatch.setattr(narrowing, "_LARGE", 3)
    monkeypatch.setattr(narrowing, "available_memory", lambda: 8)
    unblocked = sum(sum(levels) == 5 for levels in np.ndindex((3,) * 5))
    assert narrowing.least_when_narrowed(network, 1) == unblocked < network.descriptor().shape[0]


@pytest.mark.filterwarnings("ignore::sanpf.SanpfWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(8))
def test_holding_automata_at_their_start_adds_no_state(kind, seed, monkeypatch):
    network = random_network(seed, kind)
    monkeypatch.setattr(narrowing, "_LARGE", 2)
    monkeypatch.setattr(narrowing, "available_memory", lambda: 0)
    assert narrowing.least_when_narrowed(network, 1) <= network.descriptor(truncate=CUT).shape[0]


def erlang_ring(count, customers):
    service = Coxian([2, 2], [1])
    queues = [Queue(f"q{k}", service, customers=customers * (k == 0)) for k in range(count)]
    network = assemble([connect(queues[k - 1], queues[k]) for k in range(count)])
    busy = range(1, count + 1)
    return network, sum(2**k * math.comb(count, k) * math.comb(customers - 1, k - 1) for k in busy)


def shared_room(count, room):
    total = sum(state(f"q{k}") for k in range(count))
    queues = [Automaton(f"q{k}", (total < room) * UP + DOWN, room + 1) for k in range(count)]
    return Network(queues), math.comb(count + room, room)


def shortest_queue(count, size):
    levels = [state(f"q{k}") for k in range(count)]
    joins = [math.prod(own <= other for other in levels if other is not own) for own in levels]
    queues = [Automaton(f"q{k}", rate * UP + DOWN, size) for k, rate in enumerate(joins)]
    return Network(queues), size**count


def long_line(count):
    return tandem(1.0, [1.2] * count, [5] * count), 7**count


@pytest.mark.parametrize(("built", "width"), [(erlang_ring(5, 6), 200), (shared_room(7, 4), 125)])
def test_a_window_of_two_dimensions_can_count_all_states(built, width):
    network, states = built
    chain = network.descriptor(truncate=6 if not network.finite else None)
    arguments = chain.sizes, chain.terms, first_state(chain), width, math.inf, math.inf
    assert lower_bound.least_states(*arguments) == states == chain.shape[0]


def refusal(network, monkeypatch, truncate=None):
    """What the engine raises, before any advice is added."""
    monkeypatch.setenv("SANPF_MEMORY", "1GB")
    terms = ModelTerms(network, given_cuts(network, truncate), {})
    with pytest.raises(TooLarge) as caught:
        Descriptor(terms.sizes, terms.terms, terms.start)
    return caught.value


@pytest.mark.parametrize(
    ("build", "arguments", "truncate"),
    [
        (erlang_ring, (6, 500), 500),
        (shared_room, (30, 20), None),
        (shortest_queue, (8, 50), None),
        (long_line, (100,), None),
    ],
)
def test_a_chain_beyond_a_small_diagram_is_refused_by_a_bound(
    build, arguments, truncate, monkeypatch
):
    network, most = build(*arguments)
    error = refusal(network, monkeypatch, truncate)
    assert (error.unit, error.available) == ("bytes", 1e9)
    assert error.available < error.needed <= 8 * most
    assert f"at least {error.needed // 8:,} reachable states" in str(error)


def test_a_refusal_tells_whether_a_diagram_holds_the_states(monkeypatch):
    network, states = overflow()
    error = pickle.loads(pickle.dumps(refusal(network, monkeypatch)))
    assert (error.is_regular, error.needed) == (True, 8 * states)
    monkeypatch.setattr(counting, "_MOST_OPERATIONS", 10)
    assert refusal(network, monkeypatch).is_regular is False
    monkeypatch.setattr(counting, "_MOST_LOCAL_STATES", 1)
    assert refusal(network, monkeypatch).is_regular is None


@pytest.mark.parametrize("built", [erlang_ring(7, 8), shared_room(12, 6)])
def test_a_chain_that_just_fits_is_not_refused(built, monkeypatch):
    network, states = built
    monkeypatch.setattr(sizing, "_BEFORE_COUNTING", 0)
    monkeypatch.setattr(counting, "_MOST_OPERATIONS", 10)
    monkeypatch.setattr(sizing, "available_memory", lambda: 8 * states)
    assert network.descriptor(truncate=None if network.finite else 8).shape[0] == states


def test_past_its_budget_there_is_no_count(monkeypatch):
    chain = tandem(0.8, [1.0] * 4, [3] * 4).descriptor()
    monkeypatch.setattr(counting, "_MOST_BRANCHES", 10)
    assert counting.quick_count(chain.sizes, chain.terms, chain.start) is None
