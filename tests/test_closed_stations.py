"""Closed networks of stations, whose unbounded queues hold no more than their customers."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm

from sanpf import UP, Network, NoProductForm, SanpfWarning, solve
from sanpf.model.states import NATURALS
from sanpf.productform.routes.search import find_product_form
from sanpf.stations import (
    IS,
    PS,
    Coxian,
    Priority,
    Queue,
    Station,
    assemble,
    connect,
    from_demands,
    jackson,
)
from tests.test_station_measures import close
from tests.test_station_orders import chain_from


def cycle(*stations, classes=None):
    pairs = list(itertools.pairwise([*stations, stations[0]]))
    if classes is None:
        return assemble(connect(a, b) for a, b in pairs)
    return assemble(connect(a[c], b[c]) for a, b in pairs for c in classes)


def throughput_by_mva(demands, people, think):
    lengths = np.zeros(len(demands))
    for held in range(1, people + 1):
        times = demands * (1 + lengths)
        rate = held / (think + times.sum())
        lengths = rate * times
    return rate


@pytest.mark.parametrize("keeps_stations", [True, False])
def test_priority_among_more_customers_than_a_first_cut_would_hold(keeps_stations):
    users = IS("users", {"x": 0.2, "y": 0.2}, customers={"x": 20, "y": 14})
    cpu, disk = Priority("cpu", {"x": 3, "y": 3}), PS("disk", {"x": 4, "y": 4})
    network = cycle(users, cpu, disk, classes="xy")
    if not keeps_stations:
        network = Network(network.automata, network.synchronisations, network.initial)
    result = solve(network)
    # The classes are served alike, so their total does not feel the priority.
    cycles = result.throughput("users.x") + result.throughput("users.y")
    assert cycles == close(throughput_by_mva(np.array([1 / 3, 1 / 4]), 34, 5))
    if keeps_stations:
        assert [result.cuts[name][1] for name in ("cpu.x", "disk.x")] == [21, 21]
        assert not result.notes


def test_only_classes_that_no_one_enters_are_closed():
    users, cpu = IS("users", {"x": 1}, customers={"x": 7}), PS("cpu", {"x": 3, "y": 3})
    maker = Station("maker", NATURALS, 0.5 * UP, outputs={"y": {(1, 0): 1}}, inputs={"in": UP})
    routes = [connect(users["x"], cpu["x"]), connect(cpu["x"], users["x"])]
    network = assemble([*routes, connect(maker["y"], cpu["y"])])
    assert network.closed_levels() == {"users.x": 7, "cpu.x": 7}


def test_a_cut_that_drains_a_closed_class_is_told():
    network = cycle(IS("users", 0.1, customers=12), Queue("cpu", 4))
    with pytest.warns(SanpfWarning, match="'cpu' is cut below the 12 customers"):
        solve(network, truncate={"users": 12, "cpu": 5})


def test_the_search_for_a_product_form_has_a_budget():
    first = Queue("a", Coxian.fit(1, 2), customers=30)
    network = cycle(first, Queue("b", Coxian.fit(0.8, 0.5)), Queue("c", Coxian.fit(1.5, 1.5), 2))
    with pytest.raises(NoProductForm, match="longer than a numerical solve"):
        find_product_form(network)


def test_waiting_at_a_coxian_server_of_many_users():
    people, think, stage = 110, 0.008, 2.0  # two stages, so over 200 states are weighed at once
    result = solve(cycle(IS("users", think, customers=people), Queue("q", Coxian([2, 2], [1]))))

    def moves(work):
        present = (work + 1) // 2
        yield from [(work + 2, think * (people - present))] * (present < people)
        yield from [(work - 1, stage)] * (work > 0)

    works, law = chain_from(0, moves)
    seen = np.bincount(works, law * (people - (np.array(works) + 1) // 2))
    drain = stage * (np.eye(len(seen), k=-1) - np.diag(np.arange(len(seen)) > 0))
    expected = (seen @ expm(3 * drain))[0] / seen.sum()
    assert result.station("q").waiting.within(3) == close(expected)


def test_twenty_thousand_customers():
    result = solve(from_demands({"a": 0.001, "b": 0.0009}, customers=20_000, think=20))
    expected = throughput_by_mva(np.array([0.001, 0.0009]), 20_000, 20)
    assert result.station(None).throughput == close(expected)


def test_many_long_queues_with_any_routing():
    random = np.random.default_rng(0)
    routing, rates = random.dirichlet(np.ones(30), 30), random.uniform(1, 2, 30)
    result = find_product_form(jackson(None, rates, routing, customers=[500] + [0] * 29))
    visits = np.linalg.matrix_power(routing, 100)[0]
    flows = [result.station(f"q{k}").throughput for k in range(30)]
    assert flows == close(visits * throughput_by_mva(visits / rates, 500, 0))
