"""Percentiles behind stations whose joint states are far too many to list for each level."""

import math

import pytest

from sanpf import solve
from sanpf.productform.law.shared import SharedFactor
from sanpf.stations import FCFS, IS, LCFS, PS, Coxian, Queue, Source, assemble, connect

JOBS = "abcdef"


def close(value):
    return pytest.approx(value, rel=1e-8, abs=0)


@pytest.fixture
def listed(monkeypatch):
    """The number of rows in each table that is made of a station's joint states."""
    sizes, table = [], SharedFactor.table

    def counted(*arguments):
        sizes.append(len((made := table(*arguments)).log))
        return made

    monkeypatch.setattr(SharedFactor, "table", counted)
    return sizes


def behind(upstream, last, rate):
    """Each class passes one of the upstream stations, and all come to the last at this rate."""
    routes = []
    for first in upstream:
        for job in JOBS:
            source = Source(f"{job} to {first.name}", rate / len(JOBS) / len(upstream))
            port = last[job] if isinstance(last, FCFS) else last
            routes += [connect(source, first[job]), connect(first[job], port)]
    return solve(assemble(routes)).station(last)


def by_class(service):
    return dict.fromkeys(JOBS, service)


UPSTREAM = {
    "PS": lambda: [PS("cpu", by_class(0.505))],
    "IS": lambda: [IS("cpu", by_class(0.1))],
    "LCFS": lambda: [LCFS("cpu", by_class(0.52))],
    "several": lambda: [PS("one", by_class(Coxian([1, 2], [0.5])), 3), PS("two", by_class(0.26))],
}


@pytest.mark.parametrize("kind", UPSTREAM)
@pytest.mark.parametrize("last", [Queue("disk", 0.52), FCFS("disk", by_class(0.52))], ids=str)
def test_a_queue_behind_quasi_reversible_stations_is_m_m_1(kind, last, listed):
    found = behind(UPSTREAM[kind](), last, 0.5).response.percentile(99)
    assert found == close(math.log(100) / 0.02)
    assert sum(listed) < 1_000_000


@pytest.mark.parametrize("kind", ["PS", "IS", "several"])
def test_a_queue_with_phases_sees_a_poisson_stream(kind, listed):
    service = Coxian([0.52, 0.52], [1])
    found = behind(UPSTREAM[kind](), Queue("disk", service, 2), 0.5).waiting
    alone = solve(assemble([Queue("disk", service, 2, arrivals=0.5)]), method="descriptor")
    assert found.percentile(99) == close(alone.station("disk").waiting.percentile(99))
    assert sum(listed) < 1_000_000


def closed_network(customers):
    users = IS("users", dict.fromkeys("xyz", 0.1), customers=customers)
    cpu, disk = PS("cpu", {"x": 5, "y": 6, "z": 7}, 2), FCFS("disk", dict.fromkeys("xyz", 3.0))
    hops = (users, cpu), (cpu, disk), (disk, users)
    return assemble([connect(a[job], b[job]) for job in "xyz" for a, b in hops]), disk


@pytest.mark.parametrize(("size", "method"), [(20, "auto"), (1, "descriptor")])
def test_a_closed_class_sees_the_network_without_itself(size, method):
    network, disk = closed_network({"x": size + 1, "y": size, "z": size})
    found = solve(network, method=method).station(disk, "x").response.within(1.5)
    fewer = solve(closed_network(dict.fromkeys("xyz", size))[0])
    late = 0.0
    for k in range(3 * size + 1):  # k services end in the time, and at least k were ahead
        late += math.exp(-4.5) * 4.5**k / math.factorial(k) * fewer.probability(disk.count() >= k)
    assert found == close(1 - late)


def test_a_class_has_a_fixed_share_of_a_total():
    cpu = PS("cpu", {"x": 2.0, "y": 3.0})
    routes = [connect(Source(job, 0.2), cpu[job]) for job in "xy"]
    result = solve(assemble(routes))
    x, total = cpu.count("x"), cpu.count()
    # The total is geometric, and each of its customers is of class x with the chance 0.6.
    mean, square = 0.2, 0.2 + 2 * 0.2**2
    assert result.mean(x * total) == close(0.6 * square)
    assert result.mean(x * x * (total > 0)) == close(0.36 * square + 0.24 * mean)
    assert result.mean((x > 1) * x * (total < 3)) == close(2 * 0.36 * (5 / 6) / 36)
