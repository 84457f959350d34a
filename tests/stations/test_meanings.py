"""What LEVEL, blocking, signals, a rate of 0 and new parameters mean, against closed forms."""

import math
import pickle

import numpy as np
import pytest

from sanpf import (
    LEVEL,
    ModelError,
    SanpfWarning,
    evaluate,
    load,
    parameter,
    save,
    solve,
    sweep,
)
from sanpf.stations import (
    FCFS,
    IS,
    LCFS,
    MAP,
    PS,
    Buffer,
    Coxian,
    GQueue,
    Priority,
    Queue,
    Retrial,
    Source,
    Station,
    assemble,
    connect,
    tandem,
)
from tests.test_station_measures import birth_and_death, close, fed, fed_classes, six


def mean_length(birth, death):
    return birth_and_death(lambda n: birth, death, 150) @ np.arange(151)


@pytest.mark.parametrize("kind", [PS, FCFS])
def test_level_counts_the_customers_of_all_classes(kind):
    rate = 2 * LEVEL**0.5
    result = fed_classes(kind("disk", {"read": rate, "write": rate}), {"read": 2.0, "write": 1.0})
    assert result.station("disk").customers == close(mean_length(3, lambda n: 2 * n**0.5))


def test_a_priority_queue_that_speeds_up_is_stable():
    rate = 1 + 0.5 * LEVEL
    desk = Priority("desk", {"x": rate, "y": rate}, preemptive=False)
    result = fed_classes(desk, {"x": 1.0, "y": 1.0})
    assert result.mean(desk.count()) == close(mean_length(2, lambda n: 1 + n / 2))


@pytest.mark.parametrize("classes", [[None], ["x", "y"]])
def test_servers_that_follow_the_level(classes):
    servers = 2 * (LEVEL >= 2)
    if classes == [None]:
        found = fed(Queue("q", 1.0, servers), 1.0)
    else:
        station = PS("q", dict.fromkeys(classes, 1.0), servers)
        found = fed_classes(station, dict.fromkeys(classes, 0.5)).station("q")
    assert [found.customers, found.utilisation] == close([2, 0.5])


def test_a_blocked_service_starts_again():
    lathe, mill = Queue("lathe", Coxian([2, 2], [1]), customers=2), Buffer("mill", 1.0, 1)
    result = solve(assemble([connect(lathe, mill), connect(mill, lathe)]))
    assert result.mean(mill.count()) == close(5 / 9)


def test_a_service_that_is_blocked_beyond_a_cycle_of_skips_is_refused():
    a, b = Queue("a", Coxian([2, 2], [1]), arrivals=0.1), Buffer("b", 1.0, 1, full="skip")
    with pytest.raises(ModelError, match="may meet station 'b' twice"):
        assemble([connect(a, b), connect(b, b, 0.5), connect(b, Buffer("c", 1.0, 1), 0.5)])


@pytest.mark.parametrize("full", ["block", "lose", "skip", "wait"])
def test_an_arrival_from_a_source_that_finds_no_room_is_lost(full):
    network = assemble([connect(Source("calls", 2.0), Buffer("q", 1.0, 4, full=full))])
    names = ["loss(q)", "loss(network)"]
    assert evaluate(network, only=names) == close(dict.fromkeys(names, 16 / 31))


@pytest.mark.parametrize("own", [False, True])
def test_a_source_goes_on_when_its_arrival_is_lost(own):
    """Gaps of two stages, at one server with no room: the next arrival is lost with 4/9."""
    if own:
        gaps = Station("in", 2, {(0, 1): 2}, outputs={"departure": {(1, 0): 2}})
    else:
        gaps = MAP("in", [[0, 2], [0, 0]], [[0, 0], [2, 0]])
    queue = solve(assemble([connect(gaps, Buffer("q", 1.0, 1))])).station("q")
    assert [queue.loss, queue.throughput] == close([4 / 9, 5 / 9])
    assert queue.response.within(1) == close(1 - math.exp(-1))


def test_signals_from_outside_set_off_a_trigger():
    first, second = GQueue("first", 2.0, arrivals=1.0, signals=1.0), Queue("second", 2.0)
    result = solve(assemble([connect(first["deleted"], second), connect(Source("s", 0.5), second)]))
    assert [result.mean(second.count()), result.station(first).loss] == close([5 / 7, 1 / 3])


@pytest.mark.parametrize("kind", [Queue, GQueue, PS, FCFS, LCFS, Priority])
def test_a_server_that_waits_for_three_is_not_serving(kind):
    network = assemble([connect(Source("in", 1.0), kind("q", 2 * (LEVEL >= 3)))])
    found = evaluate(network, only=["utilisation(q)", "waiting_time(q)"])
    assert list(found.values()) == close([0.5, 2.5])


@pytest.mark.parametrize("kind", [Queue, GQueue, IS, lambda *given: Retrial(*given, 1.0)])
def test_a_server_that_a_parameter_stops_is_not_serving(kind):
    users, last = IS("users", 1.0, customers=2), kind("last", parameter("mu", 1))
    result = solve(assemble([connect(users, last), connect(last, users)]).with_parameters(mu=0))
    assert [result.station(last).customers, result.station(last).utilisation] == close([2, 0])


def test_a_line_that_a_parameter_stops_is_not_serving():
    line = tandem(1.0, [2.0, parameter("mu", 1)], [2, 1]).with_parameters(mu=0)
    assert solve(line).station("q1").utilisation == 0


def test_no_servers_are_not_utilised():
    network = assemble([Queue("q", 1.0, parameter("c", 1), customers=1)]).with_parameters(c=0)
    assert six(solve(network).station("q"))[:3] == [1, 0, 0]


def split(p):
    a, b, c, d = Queue("a", 3.0, arrivals=1.0), Queue("b", 2.0), Queue("c", 2.0), Queue("d", 2.0)
    return assemble([connect(a, b, parameter("p", p)), connect(a, c, 0.33), connect(a, d, 0.11)])


def test_parameters_bring_the_chances_to_one():
    network = split(0.3).with_parameters(p=0.56)
    assert solve(network).mean("b") == close(0.28 / 0.72)
    assert solve(network.with_parameters(p=0.2)).station(None).throughput == close(1)


@pytest.mark.parametrize("first", [0.3, 0.56])
def test_parameters_may_not_bring_the_chances_past_one(first):
    with pytest.raises(ModelError, match=r"'a': the chances out of 'departure' sum to 1\.04"):
        split(first).with_parameters(p=0.6)


def star(p):
    hub, arms = Queue("hub", 2.0, customers=2), [Queue(name, 1.0) for name in "xyz"]
    out = map(connect, [hub] * 3, arms, [0.7, 0.2, parameter("p", p)])
    return assemble([*out, *(connect(arm, hub) for arm in arms)])


def test_rounding_does_not_drain_a_network_that_parameters_close():
    assert 0.7 + 0.2 + 0.1 < 1
    with pytest.warns(SanpfWarning, match="all are gone"):
        leaking = star(0.02)
    found, expected = (solve(n).station(None) for n in (leaking.with_parameters(p=0.1), star(0.1)))
    assert [found.customers, found.throughput] == close([2, expected.throughput])
    with pytest.warns(SanpfWarning, match="all are gone"):
        star(0.1).with_parameters(p=0.02)


def terminals(fresh, stay, by_source=False):
    fresh, users = parameter("fresh", fresh), IS("users", 1.0, customers=3)
    cpu = Queue("cpu", 2.0, arrivals=None if by_source else fresh)
    routes = [connect(users, cpu), connect(cpu, users, parameter("stay", stay))]
    return assemble(routes + [connect(Source("in", fresh), cpu)] * by_source)


@pytest.mark.parametrize("by_source", [False, True])
@pytest.mark.parametrize("stay", [0, 0.2])
def test_parameters_open_and_close_a_network(stay, by_source, tmp_path):
    save(terminals(0, 1, by_source), tmp_path / "model.json")
    opened = load(tmp_path / "model.json").with_parameters(fresh=1, stay=stay)
    whole = solve(opened).station(None)
    load_of_cpu = 0.5 / (1 - stay)
    customers = load_of_cpu / (1 - load_of_cpu) + stay / (1 - stay)
    assert [whole.throughput, whole.response_time] == close([1, customers])
    closed = pickle.loads(pickle.dumps(opened)).with_parameters(fresh=0, stay=1)
    law = birth_and_death(lambda n: 3 - n, lambda n: 2, 3)
    whole = solve(closed).station(None)
    assert [whole.throughput, whole.customers] == close([2 * (1 - law[0]), law @ np.arange(4)])


def test_a_sweep_opens_a_network():
    points = {"fresh": [0.5, 1], "stay": [0.2]}
    table = sweep(terminals(0, 1), points, only="throughput(network)", workers=1)
    assert table["throughput(network)"] == close([0.5, 1])


def test_parameters_may_not_stop_the_overtaking_that_counters_need():
    a, b = FCFS("a", {"x": 1, "y": 1}, customers={"x": 2, "y": 2}), PS("b", {"x": 1, "y": 2})
    p = parameter("p", 0.5)
    routes = [(a, b, p), (a, a, 1 - p), (b, a, 1)]
    network = assemble(connect(s[c], t[c], chance) for s, t, chance in routes for c in "xy")
    with pytest.raises(ModelError, match="can be overtaken"):
        network.with_parameters(p=0)


def test_percentiles_follow_the_parameters():
    queue = Queue("q", parameter("mu", 0), parameter("c", 1.5), arrivals=1.0)
    network = assemble([queue]).with_parameters(mu=2)
    with pytest.raises(ModelError, match="whole number"):
        _ = solve(network).station("q").response
    found = solve(network.with_parameters(c=1)).station("q")
    assert [*six(found)[:3], found.response.percentile(50)] == close([1, 1, 0.5, math.log(2)])


def test_the_utilisation_has_a_derivative():
    network = assemble([Queue("q", parameter("mu", 2), arrivals=1.0)])
    assert solve(network).sensitivities("utilisation(q)")["mu"] == close(-0.25)
