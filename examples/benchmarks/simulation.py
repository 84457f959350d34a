"""The simulator's events a second, and its speed beside Ciw on networks that both can run.

The first two tables use one thread, and watch each automaton's mean and each throughput. The two
simulators are compared by the seconds that they need for the same stretch of simulated time: that
of sanpf's last run in a solve to 1%. A whole solve also pays for tables, shorter runs and restarts.

    python examples/benchmarks/simulation.py [lines] [ciw] [whole]
"""

import math
import os
import time
from itertools import pairwise

import ciw
import numpy as np
from measuring import heading, is_chosen, row

import sanpf
from sanpf import DOWN, NATURALS, UP, Automaton, Domino, Event, Network
from sanpf.model.expressions import ONE
from sanpf.simulation.kernel import Paths
from sanpf.simulation.runs import Effort, run
from sanpf.simulation.tables import Assembly, Probe
from sanpf.stations import Queue, Source, assemble, connect

EVENTS, CIW_SERVICES = 20_000_000, 60_000


def line(count: int) -> Network:
    """Buffers of 8 states between machines of three speeds, with blocking."""
    buffers = [Automaton(f"b{k}", states=8) for k in range(count)]
    moves = [{buffers[0]: UP}, *({a: DOWN, b: UP} for a, b in pairwise(buffers))]
    moves.append({buffers[-1]: DOWN})
    machines = [Event(f"m{k}", (1, 1.1, 0.9)[k % 3], each) for k, each in enumerate(moves)]
    return Network(buffers, machines, initial={buffer.name: 4 for buffer in buffers})


def lines() -> None:
    """One long path of each line, without the tests that a solve would wait for."""
    heading("buffers", "million events a second")
    for count in (40, 400, 4000):
        network = line(count)
        probes = [Probe(automaton.state) for automaton in network.automata]
        probes += [Probe(ONE, name) for name in network.actions]
        assembly, seeds = Assembly(network, probes), np.array([[1, 2, 3, 4]], np.uint64)
        marks, zeros = np.array([EVENTS / count]), np.zeros((1, 2), np.int64)
        paths = Paths(seeds, zeros, np.zeros((1, 0)), marks, zeros[0, :1], 1, False)
        start = time.process_time()
        found = run(assembly, paths, Effort(0.01, 1, math.inf), math.inf)
        row([count, f"{found.events.sum() / (time.process_time() - start) / 1e6:.1f}"])


def beside_ciw() -> None:
    """Open networks of queues at a load of 0.7, each of which sends half of its customers on."""
    heading(
        "queues",
        "servers",
        "Ciw, services a second",
        "ratio of runs",
        "ratio of whole solve",
        "mean: Ciw, sanpf, exact",
    )
    for count, servers in ((2, 1), (10, 2), (50, 2)):
        routing = (np.roll(np.eye(count), 1, axis=1) + np.roll(np.eye(count), 3, axis=1)) / 4
        rate, span = 2 / 0.7 / servers, CIW_SERVICES / 2 / count
        queues = [Queue(f"q{k}", rate, servers=servers) for k in range(count)]
        routes = [connect(Source(f"in{k}", 1.0), queue) for k, queue in enumerate(queues)]
        routes += [connect(queues[i], queues[j], routing[i, j]) for i, j in np.argwhere(routing)]
        network = assemble(routes)

        start = time.process_time()
        law = sanpf.solve(network, "simulation", seed=1)
        mean, error = law.estimate(sum(queue.count() for queue in queues) / count)
        whole, runs = time.process_time() - start, law._experiment
        covered = runs.horizon * runs.count

        ciw.seed(1)
        start = time.process_time()
        peer = ciw.Simulation(
            ciw.create_network(
                arrival_distributions=[ciw.dists.Exponential(1.0)] * count,
                service_distributions=[ciw.dists.Exponential(rate)] * count,
                number_of_servers=[servers] * count,
                routing=routing.tolist(),
            )
        )
        peer.simulate_until_max_time(span)
        pace = (time.process_time() - start) / span
        stays = sum(record.exit_date - record.arrival_date for record in peer.get_all_records())
        exact = sanpf.solve(network).station("q0").customers
        ratios = (f"{pace * covered / seconds:.0f}" for seconds in (runs._took, whole))
        means = f"{stays / span / count:.2f}, {mean:.3f} ± {error:.3f}, {exact:.3f}"
        row([count, servers, f"{2 * count / pace:,.0f}", *ratios, means])


def whole() -> None:
    """Whole calls, on all the threads."""
    del os.environ["SANPF_THREADS"]
    heading("call", "seconds", "million events", "found")
    start = time.perf_counter()
    law = sanpf.solve(line(40), "simulation", seed=1)
    found = "{:.3f} ± {:.3f}".format(*law.estimate("b19"))
    row(
        [
            "the middle of 40 buffers",
            f"{time.perf_counter() - start:.1f}",
            law.events // 10**6,
            found,
        ]
    )

    q = [Automaton(f"q{k}", F=0.6 * UP + DOWN, states=NATURALS) for k in range(1000)]
    steps = [((q[k], 0.8 * DOWN), (q[k - 1], DOWN), (q[k - 7], UP)) for k in range(len(q))]
    routes = sanpf.compare(Network(q, [Domino(f"d{k}", *each) for k, each in enumerate(steps)]))
    check, seconds = routes.simulation, f"{routes.times['simulation']:.1f}"
    found = f"agree: {routes.agree}; {check.measures} measures, allowed {check.allowed:.0%}"
    row(["compare's check of 1,000 queues", seconds, check.events // 10**6, found])


if __name__ == "__main__":
    os.environ["SANPF_THREADS"] = "1"
    sanpf.solve(line(2), "simulation", 0.5)
    for name, table in (("lines", lines), ("ciw", beside_ciw), ("whole", whole)):
        if is_chosen(name):
            table()
