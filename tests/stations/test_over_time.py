"""The measures of stations under a transient law, against a matrix exponential."""

import itertools
import warnings

import numpy as np
import pytest
from scipy.linalg import expm

from sanpf import ModelError, SanpfWarning, evaluate, solve, transient
from sanpf.stations import IS, LCFS, Buffer, Queue, Source, assemble, connect, tandem
from tests.stations.networks import POPULATION, Twins
from tests.stations.test_option_pairs import CASES, title

TIME = 1.5


def close(value):
    return pytest.approx(value, rel=1e-8, abs=1e-13)


def line(full="lose"):
    first = Buffer("a", 1.0, 3, servers=2, full=full, customers=1)
    second = Buffer("b", 0.8, 2, full="lose")
    return assemble([connect(Source("in", 2.5), first), connect(first, second, 0.6)])


def line_at(time):
    """By station and measure. The first station serves at `speed`, and 0.6 of them go on."""
    states = list(itertools.product(range(4), range(3)))
    Q = np.zeros((12, 12))
    for k, (a, b) in enumerate(states):
        speed = min(a, 2)
        moves = [(a + 1, b, 2.5), (a - 1, b, 0.4 * speed), (a, b - 1, 0.8)]
        for *target, rate in [*moves, (a - 1, min(b + 1, 2), 0.6 * speed)]:
            if tuple(target) in states:
                Q[k, states.index(tuple(target))] += rate
    law = expm((Q - np.diag(Q.sum(axis=1))) * time)[states.index((1, 0))]
    a, b = np.array(states).T
    speed = np.minimum(a, 2)
    rows = {
        "a": [law @ a, law @ speed, law @ speed / 2, law @ (a == 3)],
        "b": [
            law @ b,
            0.8 * law @ (b > 0),
            law @ (b > 0),
            law @ (speed * (b == 2)) / (law @ speed),
        ],
    }
    names = "customers", "throughput", "utilisation", "loss"
    return {station: dict(zip(names, row, strict=True)) for station, row in rows.items()}


@pytest.mark.parametrize("full", ["lose", "block", "wait"])
def test_every_spelling_gives_the_measure_at_that_time(full):
    network, expected = line(full), line_at(TIME)
    law = transient(network, TIME)
    table = law.stations().as_dict()
    for name, row in expected.items():
        assert {k: v for k, v in table["stations"][name].items() if v is not None} == close(row)
        for measure, value in row.items():
            assert law.estimate(f"{measure}({name})").value == close(value)
            assert evaluate(network, text := f"at({measure}({name}), {TIME})")[text] == close(value)
    leaving = 0.4 * expected["a"]["throughput"] + expected["b"]["throughput"]
    assert table["network"]["throughput"] == close(leaving)
    assert table["bottleneck"] == "a"


def test_a_simulation_agrees():
    options, expected = {"method": "simulation", "seed": 1, "tol": 0.02}, line_at(TIME)
    law = transient(line(), TIME, **options)
    for name, row in expected.items():
        for measure, value in row.items():
            found, error = law.estimate(f"{measure}({name})")
            assert abs(found - value) <= 2 * error <= 0.05 * value
            assert getattr(law.station(name), measure) == pytest.approx(value, rel=0.05)
    found = evaluate(line(), text := f"at(loss(b), {TIME})", **options)[text]
    assert found == pytest.approx(expected["b"]["loss"], rel=0.05)


def test_the_loss_of_a_network_that_loses_only_at_its_entrance():
    network = tandem(2.0, [1.0, 1.5], [2, 1], names=["cut", "weld"])
    law = transient(network, TIME)
    full = law.station("cut").loss
    assert 0 < full < solve(network).station("cut").loss
    assert [law.station(None).loss, law.estimate("loss(network)").value] == close([full, full])
    assert law.station("weld").loss == 0


@pytest.mark.parametrize("seed", range(0, len(CASES), 3), ids=[*map(title, CASES[::3])])
def test_the_loss_from_arrivals_is_the_loss_from_departures_in_the_long_run(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SanpfWarning)  # the first values of parameters are odd
        twins = Twins(CASES[seed], seed)
    network = twins.network.with_parameters(twins.values)
    options = {"method": "descriptor", "truncate": None if network.finite else POPULATION + 1}
    if twins.oracle.has_deadlock:
        pytest.skip("it has no long run")
    result = solve(network, **options)
    table = result.stations().as_dict()
    rows = table["stations"] | {"network": table["network"]}
    losses = {name: row["loss"] for name, row in rows.items() if row["loss"] is not None}
    assert {name: result.estimate(f"loss({name})").value for name in losses} == close(losses)


@pytest.mark.parametrize(
    "measure",
    [
        "response_time(a)",
        "2 * waiting_time(network)",
        "percentile(response_time(a), 90)",
        "within(waiting_time(a), 1)",
        "loss(network)",
    ],
)
def test_what_rests_on_flow_balance_is_refused(measure):
    with pytest.raises(ModelError, match="only in the long run"):
        transient(line(), TIME).estimate(measure)
    with pytest.raises(ModelError, match="only in the long run"):
        evaluate(line(), f"at({measure}, 1)")


def test_times_and_late_losses_are_blank():
    law = transient(assemble([Queue("q", 1.0, arrivals=2.0, patience=1.0)]), TIME)
    queue = law.station("q")
    assert queue.customers == close(2 * (1 - np.exp(-TIME)))  # all leave at the rate 1
    assert [k for k, v in queue.as_dict().items() if v is None] == [
        "response_time",
        "waiting_time",
        "loss",
    ]
    for name, cause in ("waiting", "times have a meaning only in"), ("loss", "give up"):
        with pytest.raises(ModelError, match=cause):
            getattr(queue, name)


def test_a_sum_of_flows_accumulates():
    came = f"2.5 * {TIME} - accumulated(2.5 * (a == 3) + 0.6 * min(a, 2) * (b == 2), {TIME})"
    left = f"accumulated(throughput(network), {TIME}) + at(customers(network), {TIME}) - 1"
    found = evaluate(line(), [came, left])
    assert found[left] == close(found[came])


@pytest.mark.parametrize("capacity", [2, 3])
def test_a_network_has_a_flow_if_no_one_skips_a_station(capacity):
    users, cpu = IS("users", 1.0, customers=3), LCFS("cpu", 2.0, capacity)
    result = solve(assemble([connect(users, cpu), connect(cpu, users)]))
    if capacity == 2:
        with pytest.raises(ModelError, match="customers skip 'cpu'"):
            result.estimate("throughput(network)")
    else:
        flow = 2 * (1 - 1 / (1 + 1.5 + 1.5 + 0.75))
        assert result.estimate("2 * throughput(network)").value == close(2 * flow)
        assert result.estimate("response_time(network)").value == close(3 / flow - 1)
