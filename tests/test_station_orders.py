"""Stations in which an order matters: of priority, of arrival, and of the blocked."""

import pickle

import numpy as np
import pytest
from scipy.linalg import block_diag, expm
from scipy.stats import gamma

from sanpf import ModelError, evaluate, parameter, solve
from sanpf.stations import (
    FCFS,
    IS,
    MMPP,
    Buffer,
    Coxian,
    Priority,
    Queue,
    Source,
    assemble,
    connect,
    tandem,
)
from tests import oracle
from tests.test_station_measures import close, fed_classes, six


def chain_from(start, moves):
    """The states that `moves` reach, and their stationary law."""
    number, arcs = {start: 0}, []
    states = [start]
    for state in states:
        for target, rate in moves(state):
            if target not in number:
                number[target] = len(states)
                states.append(target)
            arcs.append((number[state], number[target], rate))
    chain = np.zeros((len(states),) * 2)
    for source, target, rate in arcs:
        chain[source, target] += rate
    return states, oracle.stationary(chain - np.diag(chain.sum(axis=1)))


def test_cobham_with_no_capacity():
    services = {"gold": Coxian.fit(0.2, 0.75), "plain": 2.0}
    result = fed_classes(Priority("p", services, preemptive=False), {"gold": 1.0, "plain": 0.6})
    residual = (1.0 * 0.04 * (1 + 0.75**2) + 0.6 * 0.5) / 2
    waits = [result.station("p", c).waiting_time for c in services]
    assert waits == close([residual / 0.8, residual / (0.8 * 0.5)])
    assert [result.station(None).throughput, result.station("p").utilisation] == close([1.6, 0.5])
    assert not any("#" in name for name in evaluate(result.network))


def test_a_long_queue_of_the_low_class_does_not_deepen_the_cut_of_the_high_one():
    desk = Priority("p", {"a": 1.0, "b": 2.0}, preemptive=False)
    result = fed_classes(desk, {"a": 0.6, "b": 0.6})
    assert result.cuts["p.a.waiting"][1] < 80  # its law falls by 0.6 a level
    waits = [result.station("p", c).waiting_time for c in "ab"]
    assert waits == close([0.75 / 0.4, 0.75 / (0.4 * 0.1)])


def test_cobham_with_several_servers():
    station = Priority("p", {"a": 1.0, "b": 1.0}, servers=2, preemptive=False)
    result, delayed = fed_classes(station, {"a": 0.4, "b": 0.6}), 1 / 3
    waits = [result.station("p", c).waiting_time for c in "ab"]
    assert waits == close([delayed / 2 / 0.8, delayed / 2 / (0.8 * 0.5)])


def test_preemptive_resume_with_coxian_service():
    services = {"a": Coxian.fit(0.2, 1.5), "b": Coxian.fit(0.5, 0.75)}
    result = fed_classes(Priority("p", services), {"a": 0.5, "b": 0.4})
    first, second = 0.5 * 0.04 * 3.25 / 2, 0.4 * 0.25 * 1.5625 / 2
    times = [result.station("p", c).response_time for c in "ab"]
    assert times == close([0.2 + first / 0.9, 0.5 / 0.9 + (first + second) / (0.9 * 0.7)])


@pytest.mark.parametrize("preemptive", [True, False])
def test_a_closed_network_needs_no_capacity(preemptive):
    def table(capacity):
        services = {"a": Coxian([3.0, 1.0], [0.4]), "b": 2.0}
        desk = Priority(
            "desk", services, 2, preemptive=preemptive, capacity=capacity, customers={"b": 3}
        )
        users = IS("users", {"a": 1.0, "b": 0.7}, customers={"a": 1})
        routes = [connect(users[c], desk[c]) for c in "ab"]
        routes += [connect(desk["a"], users["b"]), connect(desk["b"], users["b"], 0.5)]
        result = solve(assemble([*routes, connect(desk["b"], desk["a"], 0.5)]))
        return [x for c in "ab" for x in six(result.station("desk", c))]

    assert table(None) == close(table(4))


def test_fcfs_with_unequal_services_and_no_capacity():
    """The wait at M/PH/1 is of phase type, with the service's own phases."""
    rate = parameter("rate", 0.1)
    desk = FCFS("f", {"a": 5.0, "b": Coxian([4.0, 1.0], [0.5])})
    network = assemble(
        [connect(Source("x", rate), desk["a"]), connect(Source("y", 0.8), desk["b"])]
    )
    result = solve(pickle.loads(pickle.dumps(network)).with_parameters(rate=1.2))
    service = block_diag([[-5.0]], [[-4.0, 2.0], [0.0, -1.0]])
    busy = -np.array([1.2, 0.8, 0]) @ np.linalg.inv(service)
    waiting = service - np.outer(service.sum(axis=1), busy)
    mean = -busy @ np.linalg.inv(waiting).sum(axis=1)
    for c, flow, own in (("a", 1.2, 0.2), ("b", 0.8, 0.75)):
        measures = result.station("f", c)
        assert [measures.waiting_time, measures.customers] == close([mean, flow * (mean + own)])
        assert measures.waiting.within(2) == close(1 - busy @ expm(2 * waiting).sum(axis=1))
    both = np.block([[waiting, -waiting.sum(axis=1)[:, None]], [np.zeros((1, 3)), -5.0]])
    late = np.append(busy, 1 - busy.sum()) @ expm(2 * both).sum(axis=1)
    shares = [result.station("f", c).response.within(2) for c in ("a", "b", None)]
    assert [shares[0], shares[2]] == close([1 - late, 0.6 * shares[0] + 0.4 * shares[1]])


def test_classes_that_are_drawn_late_match_the_listed_order():
    def measures(capacity):
        desk = FCFS("f", {"a": 5.0, "b": 2.0}, servers=2, capacity=capacity)
        hall, door = Queue("hall", 1.0, customers=4), Queue("door", 3.0, servers=2)
        routes = [connect(hall, door), connect(door, desk["a"], 0.3), connect(door, desk["b"], 0.7)]
        result = solve(assemble([*routes, connect(desk["a"], hall), connect(desk["b"], door)]))
        each = [result.station("f", c) for c in "ab"]
        return [x for m in each for x in (*six(m), m.response.percentile(90))]

    assert measures(None) == close(measures(4))


def test_classes_from_different_streams_need_their_order():
    desk, bursts = FCFS("f", {"a": 5.0, "b": 2.0}), MMPP("in", [1, 0], [[0, 1], [1, 0]])
    with pytest.raises(ModelError, match="from Poisson sources, or from one output"):
        assemble([connect(bursts, desk["a"]), connect(Source("other", 0.1), desk["b"])])


@pytest.mark.parametrize("capacity", [None, 5])
def test_a_closed_class_sees_the_network_without_itself(capacity):
    def solved(editors):
        users = IS("users", {"a": 1.0, "b": 0.5}, customers={"a": editors, "b": 2})
        disk = FCFS("disk", {"a": 2.0, "b": 2.0}, servers=2, capacity=capacity)
        routes = [connect(users[c], disk[c]) for c in "ab"] + [connect(disk["b"], users["b"])]
        routes += [connect(disk["a"], users["a"], 0.6), connect(disk["a"], disk["a"], 0.4)]
        return disk, solve(assemble(routes))

    disk, without = solved(2)
    late = sum(
        without.mean(disk.count() == n) * gamma.sf(0.3, n - 1, scale=0.25) for n in (2, 3, 4)
    )
    assert solved(3)[1].station("disk", "a").waiting.within(0.3) == close(1 - late)


def test_open_classes_share_one_response_time():
    result = fed_classes(FCFS("f", {"a": 2.0, "b": 2.0}), {"a": 0.5, "b": 0.7})
    assert result.station("f", "b").response.percentile(95) == close(np.log(20) / 0.8)


def test_many_orders_behind_another_station():
    """Poisson arrivals and the departures of an M/M/1 queue are seen alike."""

    def share(is_behind):
        source, desk = Source("in", 1.0), FCFS("f", {"a": 3.0, "b": 1.0}, capacity=7)
        front = Queue("front", 9.0) if is_behind else source
        routes = [connect(front, desk[c], 0.5) for c in "ab"]
        routes += [connect(source, front)] if is_behind else []
        return solve(assemble(routes)).station("f", "a").response.within(2)

    assert share(True) == close(share(False))


def test_coxian_service_that_feeds_itself():
    def share(desk):
        routes = [connect(Source("in", 0.3), desk), connect(desk, desk, 0.4)]
        return solve(assemble(routes)).station("q").response.within(1.5)

    service = Coxian([4.0, 1.0], [0.5])
    assert share(Queue("q", service, 2)) == close(share(FCFS("q", service, 2, capacity=24)))


@pytest.mark.parametrize("seed", range(8))
def test_blocking_after_service_with_any_routing(seed):
    """In the chain, the blocked stand in one list by age, and the first who can move does."""
    random, size = np.random.default_rng(seed), 3
    rates, servers = random.uniform(1, 3, size), random.integers(1, 3, size).tolist()
    rooms = [int(c + random.integers(2)) for c in servers]
    routing = random.uniform(0.1, 0.3, (size, size))
    if is_closed := seed % 2:  # too few to fill two stations, which could deadlock
        routing /= routing.sum(axis=1, keepdims=True)
        start = tuple(
            np.bincount(
                np.repeat(range(size), rooms)[: sum(sorted(rooms)[:2]) - 1], None, size
            ).tolist()
        )
    else:
        routing, start = np.triu(routing), (0,) * size
    patience = 0.8 if seed % 4 > 1 and not is_closed else None

    def settled(present, blocked):
        for k, (source, target) in enumerate(blocked):
            if present[target] < rooms[target]:
                moved = np.add(
                    present, np.eye(size, dtype=int)[target] - np.eye(size, dtype=int)[source]
                )
                return settled(moved, blocked[:k] + blocked[k + 1 :])
        return tuple(map(int, present)), blocked

    def moves(state):
        present, blocked = state
        for k, one in enumerate(np.eye(size, dtype=int)):
            if not is_closed and present[k] < rooms[k]:
                yield settled(present + one, blocked), 0.7
            if patience and present[k] > servers[k]:
                yield settled(present - one, blocked), (present[k] - servers[k]) / patience
            if busy := min(present[k], servers[k]) - sum(source == k for source, _ in blocked):
                if not is_closed:
                    yield settled(present - one, blocked), busy * rates[k] * (1 - routing[k].sum())
                for j in (j for j in range(size) if j != k and routing[k, j]):
                    yield settled(present, (*blocked, (k, j))), busy * rates[k] * routing[k, j]

    states, law = chain_from((start, ()), moves)
    present = np.array([state[0] for state in states])
    held = np.array([np.bincount([s for s, _ in b], minlength=size) for _, b in states])
    buffers = [
        Buffer(
            f"q{k}",
            rates[k],
            rooms[k],
            servers[k],
            full="wait",
            customers=start[k],
            patience=patience,
        )
        for k in range(size)
    ]
    routes = [connect(buffers[i], buffers[j], p) for (i, j), p in np.ndenumerate(routing) if p]
    routes += [connect(Source(f"in{b.name}", 0.7), b) for b in buffers if not is_closed]
    result = solve(assemble([*buffers, *routes]))
    assert [result.mean(buffer.count()) for buffer in buffers] == close(law @ present)
    served = law @ (np.minimum(present, servers) - held) * rates
    assert [result.station(buffer).throughput for buffer in buffers] == close(served)
    if not is_closed:
        assert result.station(None).loss == close(1 - served @ (1 - routing.sum(axis=1)) / 2.1)


def test_waiting_buffers_in_a_line_are_a_tandem():
    a, b, c = (
        Queue("q0", 2.0, arrivals=0.8),
        *(
            Buffer(name, rate, room, full="wait")
            for name, rate, room in (("q1", 1.5, 2), ("q2", 1.8, 1))
        ),
    )
    ours = solve(assemble([connect(a, b), connect(b, c)]))
    line = solve(tandem(0.8, [2.0, 1.5, 1.8], [None, 2, 1]))
    for name in ("q0", "q1", "q2"):
        assert six(ours.station(name)) == close(six(line.station(name)))


def test_a_saturated_coxian_machine_that_is_blocked():
    """With no room between two machines, a cycle lasts the longer of the two services."""
    store = Queue("cut", Coxian([4.0, 4.0], [1]), customers=3)
    weld = Buffer("weld", 3.0, 1, full="wait")
    result = solve(assemble([connect(store, weld), connect(weld, store)]))
    assert 1 / result.station(weld).throughput == close(0.5 + (4 / 7) ** 2 / 3)


def test_a_deadlock_is_named():
    a, b = (Buffer(name, 1.0, 2, full="wait") for name in "ab")
    routes = [connect(Source("in", 1.0), a), connect(a, b), connect(b, a, 0.5)]
    with pytest.raises(ModelError, match="wait for each other for ever"):
        solve(assemble(routes))
