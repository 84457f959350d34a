"""The library of stations, against closed forms and the oracle."""

import math

import numpy as np
import pytest
from scipy.sparse import random_array

from sanpf import ModelError, NoProductForm, Unstable, parameter
from sanpf.productform.routes.pit import solve_pit
from sanpf.productform.routes.search import find_product_form
from sanpf.stations import (
    IS,
    LCFS,
    PS,
    Buffer,
    Coxian,
    GQueue,
    Queue,
    Source,
    Station,
    assemble,
    connect,
    from_demands,
    g_network,
    jackson,
)
from tests.productform.support import assert_matches_oracle, close, example, loads, script

COXIAN = Coxian([4.0, 2.0], [0.5])


def fed(station, rate=1.0):
    return find_product_form(assemble([connect(Source("in", rate), station)]))


def test_connections_split_and_merge():
    source, a, b = Source("in", 3.0), Queue("a", 4.0), Queue("b", 5.0, servers=2)
    routes = [(source, a, 1 / 3), (source, b, 2 / 3), (a, b, 0.6), (b, b, 0.2), (b, a, 0.1)]
    result = find_product_form(assemble(connect(*route) for route in routes))
    flows = np.linalg.solve([[1, -0.1], [-0.6, 0.8]], [1, 2])
    assert [result.throughput(label) for label in ("a.arrival", "b.arrival")] == close(flows)
    load = flows[1] / 10
    assert result.mean(b.count()) == close(2 * load / (1 - load**2))


def test_a_station_of_ones_own():
    lamp = Station(
        "lamp",
        ["off", "on"],
        {("on", "off"): 3},
        inputs={"arrival": {("off", "on"): 1}},
        lossy=["arrival"],
    )
    assert fed(lamp).probability(lamp="on") == close(1 / 4)


def test_jackson_with_a_parameter():
    network = jackson([1, 0], [4, 2], [[0, parameter("p", 0.5)], [0.5, 0]])
    assert loads(find_product_form(network)) == close([1 / 3, 1 / 3])
    assert loads(find_product_form(network.with_parameters(p=0.4))) == close([0.3125, 0.25])


@pytest.mark.parametrize("count", [5, 320])
def test_g_network_meets_gelenbes_traffic_equations(count):
    random = np.random.default_rng(count)
    positive, negative = (random_array((count, count), density=3 / count, rng=random) for _ in "+-")
    scale = 0.9 / np.maximum((positive + negative).sum(axis=1), 1)[:, None]
    positive, negative = positive * scale, negative * scale
    arrivals, signals = random.uniform(size=(2, count)) * (random.random(count) < 0.7)
    services = random.uniform(8, 12, count)
    result = find_product_form(g_network(arrivals, services, positive, negative, signals=signals))
    load = np.zeros(count)
    for _ in range(400):
        served = load * services
        load = (arrivals + served @ positive) / (services + signals + served @ negative)
    assert [result.probability(f"q{n} > 0") for n in range(0, count, 4)] == close(load[::4])


def test_batch_removal():
    queue = GQueue("a", 4, arrivals=1, batch={1: 0.5, 2: 0.3, 3: 0.2})
    result = find_product_form(assemble([connect(Source("in", 1), queue["batch"])]))
    assert result.probability("a > 0") == close(0.195863209049, rel=1e-11)


def test_a_full_buffer():
    def chain(full):
        buffer = Buffer("a", 2.0, 3, full=full)
        return assemble(
            [connect(Source("in", 1.5), buffer), connect(buffer, Buffer("b", 3.0, 2, full="skip"))]
        )

    assert_matches_oracle(find_product_form(chain("skip")))
    for full in ("lose", "block"):
        with pytest.raises(NoProductForm, match="state 3"):
            find_product_form(chain(full))


def test_coxian_lcfs():
    station = LCFS("s", COXIAN, capacity=5)
    law = fed(station).marginal("s.stack")
    assert law == close([law[0] * 0.25 ** len(stack) for stack in station.stacks])


def test_coxian_processor_sharing():
    law = fed(PS("s", COXIAN)).marginal("s.1", "s.2")
    expected = [[math.comb(i + j, i) * 0.25 ** (i + j) / 2 for j in range(9)] for i in range(9)]
    assert law[:9, :9] == close(np.array(expected))


def test_processor_sharing_under_heavy_and_too_heavy_load():
    station = PS("s", COXIAN)
    assert fed(station, 1.8).mean(station.count()) == close(9, rel=1e-9)
    for rate, load in ((2.1, "1.05"), (2, "1")):
        with pytest.raises(Unstable, match=f"'s.1', 's.2' share the load {load},"):
            fed(station, rate)


def test_closed_classes_do_not_hide_an_overloaded_open_one():
    demands = {"cpu": {"a": 1.5, "b": 0.6}, "disk": {"a": 0.2, "b": 0.3}}
    with pytest.raises(Unstable, match=r"'cpu.b' share the load 1\.5,"):
        find_product_form(from_demands(demands, arrivals={"a": 1}, customers={"b": 5}))


@pytest.mark.parametrize("balks", [False, True])
def test_an_overloaded_queue_behind_processor_sharing(balks):
    cpu, disk = PS("cpu", {"a": 4, "b": 5}), Queue("disk", 0.8)
    gate = Queue("gate", 1, patience=0.1 if balks else None)
    routes = [connect(Source("in", 0.9), gate), connect(gate, cpu["a"]), connect(cpu["a"], disk)]
    # Where some give up, the traffic equations prove nothing.
    error, text = (NoProductForm, "'gate'") if balks else (Unstable, r"'disk' has the load 1\.125")
    with pytest.raises(error, match=text):
        find_product_form(assemble([*routes, connect(disk, cpu["b"])]))


def test_coxian_infinite_server():
    station = IS("s", COXIAN)
    assert fed(station, 6.0).probability(station.count() == 2) == close(math.exp(-3) * 4.5)


def test_an_open_bcmp_network_with_two_classes():
    cpu, wait = (
        PS("cpu", {"x": Coxian([20, 10], [0.5]), "y": 8.0}),
        IS("wait", {"x": 1.0, "y": 0.5}),
    )
    routes = [connect(Source("in", 1), cpu["x"]), connect(cpu["x"], wait["x"])]
    routes += [connect(wait["x"], cpu["y"], 0.5), connect(cpu["y"], wait["y"])]
    result = find_product_form(assemble([*routes, connect(wait["y"], cpu["y"], 0.5)]))
    free = 1 - 0.1 - 0.125
    assert [result.mean(cpu.count(c)) for c in "xy"] == close([0.1 / free, 0.125 / free])
    assert result.mean(wait.count()) == close(3)


def test_a_closed_bcmp_network_with_a_stack():
    result = find_product_form(example("bcmp"))
    oracle, law = assert_matches_oracle(result, cut=3)
    count = script("bcmp")["disk"].count("build")
    assert result.mean(count) == close(law @ oracle.values(count))


def test_two_closed_classes_meet_mean_value_analysis():
    times, sizes = np.array([[5.0, 0.2, 0.3, 0.1], [9.0, 0.5, 0.1, 0.4]]), (12, 9)
    services = [dict(zip("xy", 1 / column, strict=True)) for column in times.T]
    stations = [IS("s0", services[0], customers=dict(zip("xy", sizes, strict=True)))]
    stations += [PS(f"s{n}", services[n]) for n in (1, 2, 3)]
    routes = (connect(stations[n - 1][c], stations[n][c]) for n in range(4) for c in "xy")
    result = find_product_form(assemble(routes))
    lengths, queueing = {}, np.array([0, 1, 1, 1])
    for x, y in np.ndindex(sizes[0] + 1, sizes[1] + 1):
        seen = [
            lengths.get(less, np.zeros((2, 4))).sum(axis=0) for less in ((x - 1, y), (x, y - 1))
        ]
        waits = times * (1 + queueing * np.array(seen))
        lengths[x, y] = waits / waits.sum(axis=1, keepdims=True) * [[x], [y]]
    found = [[result.mean(station.count(c)) for station in stations] for c in "xy"]
    assert np.array(found) == close(lengths[sizes])


def test_an_open_and_a_closed_class_share_a_processor():
    cpu, think = PS("cpu", {"open": 4.0, "closed": 2.0}), IS("think", 1.0, customers=1)
    routes = [(Source("in", 1), cpu["open"]), (think, cpu["closed"]), (cpu["closed"], think)]
    result = find_product_form(assemble(connect(*route) for route in routes))
    assert result.mean(cpu.count("closed")) == close(0.4)
    assert result.mean(cpu.count("open")) == close(1.4 / 3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda a, b: connect(a, b["negative"]), "station 'b': there is no input 'negative'"),
        (lambda a, b: connect(a["arrival"], b), "station 'a': there is no output 'arrival'"),
        (lambda a, b: connect(a, b, -0.1), "from 'a' to 'b' is -0.1"),
        (lambda a, b: assemble([connect(a, b, 0.7), connect(a, a, 0.7)]), "'a'.*sum to 1.4"),
        (lambda a, b: assemble([connect(a, Queue("a", 1))]), "named 'a'"),
        (lambda a, b: jackson([1], [1, 2], np.zeros((2, 2))), "arrivals has 1 entries"),
        (lambda a, b: g_network([1, 1], [1, 2], [[0]]), r"positive has shape \(1, 1\)"),
        (lambda a, b: PS("c", {"x": 1}, customers=2), "station 'c': there is no class"),
        (lambda a, b: Coxian([1, 2]), "2 rates and 0 chances"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ModelError, match=message):
        build(Queue("a", 1), Queue("b", 1))


def test_classes_that_skip_full_stacks_round_a_cycle():
    a = LCFS("a", {"x": 3, "y": 1}, 2, customers={"x": 1, "y": 1})
    b = LCFS("b", {"x": 2, "y": 0.5}, 1)
    routes = [
        connect(here[job], there[other], chance)
        for here in (a, b)
        for job in "xy"
        for there, other, chance in ((a, "x", 0.2), (a, "y", 0.3), (b, "x", 0.4), (b, "y", 0.1))
    ]
    result = find_product_form(assemble(routes))
    oracle, law = assert_matches_oracle(result)
    for label, reward in (("b.x", a.count("y")), ("a.y", a.count() ** 0)):
        expected = law @ (oracle.firing_rates(label) * oracle.values(reward))
        assert result.throughput(label, reward) == close(expected)


def test_a_refusal_names_the_blocking_that_leaves_no_fixed_point():
    a, b = Queue("a", 3, customers=4), Buffer("b", 0.5, 3, 2)
    c = Queue("c", 2)
    routes = [connect(a, b), connect(b, a, 0.5), connect(b, c, 0.5), connect(c, a, 1e-9)]
    routes.append(connect(c, c, 1 - 1e-9))
    with pytest.raises(
        NoProductForm, match=r"label 'b.arrival' in automaton 'b': in state 3.*not found"
    ):
        solve_pit(assemble(routes))
