"""The measures of stations, against closed forms, mean value analysis and the oracle."""

import copy
import itertools
import math
import pickle
from functools import partial

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import gamma

from sanpf import (
    LEVEL,
    ModelError,
    NotConverged,
    SanpfWarning,
    load,
    parameter,
    solve,
    throughput,
    transient,
)
from sanpf.stations import (
    FCFS,
    IS,
    LCFS,
    MAP,
    MMPP,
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
    from_demands,
    jackson,
    tandem,
)
from tests import oracle
from tests.commands import answer, sanpf
from tests.productform.test_classes import mean_value_analysis

ROUTES = pytest.mark.parametrize("method", ["auto", "descriptor"])


def close(value):
    return pytest.approx(value, rel=1e-8, abs=0)


def fed(station, rate, method="auto"):
    return solve(assemble([connect(Source("in", rate), station)]), method).station(station)


def fed_classes(station, rates):
    return solve(assemble(connect(Source(f"in.{c}", r), station[c]) for c, r in rates.items()))


def six(measures):
    return list(measures.as_dict().values())


def erlang_b(load, servers):
    terms = [load**k / math.factorial(k) for k in range(servers + 1)]
    return terms[-1] / sum(terms)


def birth_and_death(birth, death, top):
    law = np.cumprod([1.0] + [birth(n) / death(n + 1) for n in range(top)])
    return law / law.sum()


def by_oracle(network):
    states, matrix = oracle.generator(network)
    return np.array(states)[:, :, 0], oracle.stationary(matrix)


@ROUTES
def test_erlang_c(method):
    agents = fed(Queue("agents", 0.3, 20), 5.0, method)
    load, blocked = 5 / 0.3, erlang_b(5 / 0.3, 20)
    waits = blocked / (1 - load / 20 * (1 - blocked))
    assert six(agents) == close([5 * waits + load, 5, load / 20, waits + 1 / 0.3, waits, 0])
    times = np.array([0, 0.1, 1, 8, 1e9])
    assert agents.waiting.within(times) == close(1 - waits * np.exp(-times))
    assert agents.waiting.percentile(99.99) == close(math.log(waits / 1e-4))
    assert agents.waiting.percentile(50) == 0
    late = (1 - waits) * math.exp(-0.6) + waits * (math.exp(-0.6) - 0.3 * math.exp(-2)) / 0.7
    assert agents.response.within(2) == close(1 - late)
    with pytest.raises(NotConverged, match="too far out"):
        agents.waiting.percentile(99.9999999)


@ROUTES
def test_erlang_b(method):
    lines, lost = fed(Buffer("lines", 2.0, 5, 5, full="lose"), 7.0, method), erlang_b(3.5, 5)
    carried = 3.5 * (1 - lost)
    assert six(lines) == close([carried, 2 * carried, carried / 5, 0.5, 0, lost])
    assert lines.waiting.within(0) == close(1)
    assert lines.response.percentile(90) == close(math.log(10) / 2)


@ROUTES
def test_erlang_a(method):
    result = solve(assemble([Queue("q", 0.3, 20, arrivals=7.0, patience=2.0)]), method)
    law = birth_and_death(lambda n: 7, lambda n: 0.3 * min(n, 20) + max(n - 20, 0) / 2, 200)
    agents, line = result.station("q"), law @ np.maximum(np.arange(201) - 20, 0)
    assert [agents.loss, agents.waiting_time, agents.throughput] == close(
        [line / 14, line / 7, 7 - line / 2]
    )
    ahead = 6 + np.arange(181) / 2
    chain = np.diag(-ahead - 0.5) + np.diag(ahead[1:], -1)
    soon = np.linalg.solve(chain, expm(0.4 * chain) - np.eye(181))[:, 0] * 6
    assert agents.waiting.within(0.4) == close(law[:20].sum() + law[20:] @ soon)
    assert agents.waiting.within(math.inf) == close(1 - line / 14)
    assert agents.waiting.percentile(99) == math.inf
    assert result.stations().network.loss == close(line / 14)


@pytest.mark.parametrize("cv", [0.4, 0.5, 0.8, 1, 3])
def test_pollaczek_khinchine(cv):
    queue, wait = fed(Queue("q", Coxian.fit(0.5, cv)), 1.4), 0.7 / 0.3 * 0.5 * (1 + cv**2) / 2
    assert six(queue) == close([1.4 * (wait + 0.5), 1.4, 0.7, wait + 0.5, wait, 0])


def test_the_wait_for_a_coxian_server():
    """It is a geometric sum of residual services, which is of phase type."""
    queue = fed(Queue("q", Coxian([4.0, 1.0], [0.5])), 1.0)
    stages = np.array([[-4.0, 2.0], [0.0, -1.0]])
    ladder = np.linalg.solve(-stages.T, [1.0, 0.0])
    late = ladder @ expm(3 * (stages + np.outer([2.0, 1.0], ladder)))
    assert queue.waiting.within(3) == close(1 - late.sum())


def test_coxian_servers():
    service = Coxian([3.0, 2.0, 5.0], [0.6, 0.5])
    mean = 1 / 3 + 0.6 * (1 / 2 + 0.5 / 5)
    assert fed(Buffer("b", service, 3, 3, full="lose"), 4.0).loss == close(erlang_b(4 * mean, 3))
    levels = fed(Buffer("b", service, 6, 2, full="lose"), 3.0)
    assert six(levels) == close(six(fed(FCFS("b", service, 2, capacity=6), 3.0)))
    assert levels.response.within(levels.response.percentile(80)) == close(0.8)


def test_a_finite_queue_is_seen_by_those_who_get_in():
    queue, law = fed(Buffer("b", 2.0, 4, full="lose"), 3.0), 1.5 ** np.arange(4)
    assert queue.response.within(1) == close(law @ gamma.cdf(2, np.arange(1, 5)) / law.sum())


@ROUTES
def test_arrivals_in_a_closed_network_see_one_customer_less(method):
    users, cpu = IS("users", 0.5, customers=6), Queue("cpu", 2.0)
    result = solve(
        assemble([connect(users, cpu), connect(cpu, users, 0.6), connect(cpu, cpu, 0.4)]), method
    )
    law = birth_and_death(lambda n: 0.5 * (5 - n), lambda n: 1.2, 5)
    assert result.station(cpu).response.within(1) == close(law @ gamma.cdf(2, np.arange(1, 7)))
    whole = result.stations().network
    assert whole.response_time == close(6 / whole.throughput - 2)
    assert whole.throughput == close(0.6 * result.station(cpu).throughput)


def test_bursty_sources():
    """Erlang gaps give the G/M/1 queue, whose wait depends on one root."""
    gaps, queue = MAP("in", [[-2, 2], [0, -2]], [[0, 0], [2, 0]]), Queue("q", 1.5)
    measures = solve(assemble([connect(gaps, queue)])).station("q")
    root = min(np.roots([2.25, -10.5, 12.25, -4]))
    assert measures.waiting.within(2) == close(1 - root * math.exp(-3 * (1 - root)))
    bursts = MMPP("in", [6.0, 0.5], [[0, 2], [1, 0]])
    network = assemble([connect(bursts, Buffer("b", 3.0, 4, full="lose"))])
    states, law = by_oracle(network)
    offered = law * np.array([6.0, 0.5])[states[:, 0]]
    assert offered.sum() == close(7 / 3)
    assert solve(network).station("b").loss == close(offered[states[:, 1] == 4].sum() * 3 / 7)


def test_cobham():
    services = {"gold": Coxian.fit(0.2, 0.75), "plain": 2.0}
    result = fed_classes(
        Priority("p", services, preemptive=False, capacity=22), {"gold": 0.5, "plain": 0.2}
    )
    residual = (0.5 * 0.04 * (1 + 0.75**2) + 0.2 * 0.5) / 2
    waits = [result.station("p", c).waiting_time for c in services]
    assert waits == close([residual / 0.9, residual / (0.9 * 0.8)])


@pytest.mark.parametrize("capacity", [None, 22])
def test_preemptive_priority(capacity):
    result = fed_classes(
        Priority("p", {"a": 5.0, "b": 2.0}, capacity=capacity), {"a": 0.5, "b": 0.2}
    )
    times = [result.station("p", c).response_time for c in "ab"]
    assert times == close([1 / 4.5, 0.5 / 0.9 + (0.5 / 25 + 0.2 / 4) / (0.9 * 0.8)])
    assert result.station("p").utilisation == close(0.2)


def test_fcfs_with_classes():
    result = fed_classes(FCFS("f", {"a": 5.0, "b": 2.0}, capacity=9), {"a": 0.1, "b": 0.04})
    wait = (0.1 / 25 + 0.04 / 4) / 0.96
    assert [result.station("f", c).waiting_time for c in "ab"] == close([wait, wait])


@pytest.mark.parametrize(("kind", "other"), [(FCFS, 3.0), (LCFS, Coxian([4.0, 1.0], [0.5]))])
def test_counters_stand_in_for_the_order(kind, other):
    def table(capacity):
        users = IS("users", {"a": 1.0, "b": 0.4}, customers={"a": 2, "b": 2})
        disk = kind("disk", {"a": 3.0, "b": other}, capacity=capacity)
        routes = [connect(x[c], y[c]) for x, y in ((users, disk), (disk, users)) for c in "ab"]
        result = solve(assemble(routes))
        return [value for c in "ab" for value in six(result.station(disk, c))]

    assert table(None) == close(table(4))


def test_counters_are_refused_where_the_order_matters():
    a, b = (
        FCFS("a", {"x": 1, "y": 1}, customers={"x": 2, "y": 2}),
        LCFS("b", {"x": 1, "y": 2}, None),
    )
    with pytest.raises(ModelError, match="can be overtaken"):
        assemble(connect(s[c], t[c]) for s, t in ((a, b), (b, a)) for c in "xy")
    with pytest.raises(ModelError, match="matters over time"):
        transient(assemble([connect(Source("in", 0.5), b["x"])]), 1.0)
    with pytest.raises(ModelError, match="'in' does not fit"):
        assemble([connect(MMPP("in", [1, 0], [[0, 1], [1, 0]]), b["x"])])


def test_retrials():
    queue = solve(assemble([Retrial("r", 2.0, 0.7, arrivals=1.0)])).station("r")
    wait = 0.5 / (1 - 0.5) * (1 / 2 + 1 / 0.7)
    assert six(queue) == close([wait + 0.5, 1, 0.5, wait + 0.5, wait, 0])


def test_breakdowns():
    """The mean follows from the generating function; the server also fails when idle."""
    queue, up = fed(Queue("q", 3.0, breakdowns=(0.2, 0.8)), 1.0), 0.8
    assert queue.customers == close((1 + 3 * (1 - up) / (0.2 + 0.8)) / (3 * up - 1))
    assert [queue.throughput, queue.utilisation] == close([1, 1 / 3])


@pytest.mark.parametrize("servers", [(1, 1, 1), (2, 2, 1)])
def test_blocking_after_service(servers):
    """The chain is written with the customers present, and those of them who are blocked."""
    rates, rooms = (2.0, 1.5, 1.8), (3, 2, 1)

    def moves(state):
        present, blocked = state
        if present[0] < rooms[0]:
            yield ((present[0] + 1, *present[1:]), blocked), 1.7
        for k in range(3):
            if busy := min(present[k], servers[k]) - blocked[k]:
                n, b = [*present, 0], list(blocked)
                b[k] += 1
                for j in range(k, -1, -1):
                    if b[j] and (j == 2 or n[j + 1] < rooms[j + 1]):
                        b[j], n[j], n[j + 1] = b[j] - 1, n[j] - 1, n[j + 1] + 1
                yield (tuple(n[:3]), tuple(b)), busy * rates[k]

    states = [((0, 0, 0), (0, 0, 0))]
    for state in states:
        states += [target for target, _ in moves(state) if target not in states]
    chain = np.zeros((len(states),) * 2)
    for k, state in enumerate(states):
        for target, rate in moves(state):
            chain[k, states.index(target)] += rate
    law, present = oracle.stationary(chain - np.diag(chain.sum(axis=1))), np.array(states)[:, 0]
    table, lost = (
        solve(tandem(1.7, rates, rooms, servers=servers)).stations(),
        law @ (present[:, 0] == 3),
    )
    assert [table[name].customers for name in table] == close(law @ present)
    assert [table[name].throughput for name in table] == close([1.7 * (1 - lost)] * 3)
    assert [table["q0"].loss, table.network.loss] == close([lost, lost])


def test_shared_servers_and_load_dependence():
    shared = fed_classes(PS("cpu", {"a": 2.0, "b": Coxian.fit(1, 2)}, 3), {"a": 2.0, "b": 1.0})
    law = birth_and_death(lambda n: 2, lambda n: min(n, 3), 200)
    assert shared.station("cpu", "b").customers == close(law @ np.arange(201) / 2)
    assert shared.station("cpu").utilisation == close(2 / 3)
    law = birth_and_death(lambda n: 2, lambda n: n**0.5, 200)
    assert six(fed(Queue("q", LEVEL**0.5), 2.0))[:3] == close([law @ np.arange(201), 2, 1 - law[0]])


@pytest.mark.parametrize("full", ["block", "lose", "skip"])
def test_full_buffers_match_the_oracle(full):
    a, b = Buffer("a", 2.0, 3, full="lose"), Buffer("b", 1.0, 2, full=full)
    routes = [(Source("in", 1.5), a), (a, b, 0.7), (a, a, 0.1)]
    network = assemble(connect(*route) for route in routes)
    (states, law), result = by_oracle(network), solve(network)
    first, second = states[:, 1], states[:, 2]
    refused = 1.4 * law @ ((first > 0) & (second == 2))
    served = 2 * law @ (first > 0) - refused * (full == "block")
    assert result.station(a).throughput == close(served)
    assert result.station(a).loss == close(
        1.5 * law @ (first == 3) / (1.5 + 0.2 * law @ (first > 0))
    )
    assert result.station(b).loss == close(refused * (full != "block") / (1.4 * law @ (first > 0)))
    whole = result.station(None)
    assert whole.throughput == close(1.5 * (1 - whole.loss))
    assert whole.response_time == close(law @ (first + second) / (1.5 * law @ (first < 3)))


@ROUTES
def test_deleted_customers_are_lost(method):
    a, b = GQueue("a", 4.0, arrivals=1.0), GQueue("b", 4.0, arrivals=1.0, signals=0.5)
    result = solve(assemble([connect(a, b["negative"], 0.5)]), method)
    assert six(result.station(b)) == close([0.25, 0.8, 0.2, 0.25, 0.05, 0.2])
    assert [result.station(None).throughput, result.station(None).loss] == close([1.8, 0.1])


@pytest.mark.parametrize("seed", range(6))
def test_random_bcmp_networks(seed):
    random = np.random.default_rng(seed)
    people, times = random.integers(1, 4, 2), random.uniform(0.1, 2, (2, 4))
    times[:, 2] = times[0, 2]
    stations = [
        kind(
            f"s{k}",
            dict(zip("xy", 1 / times[:, k], strict=True)),
            customers={} if k else dict(zip("xy", people, strict=True)),
        )
        for k, kind in enumerate([IS, PS, FCFS, partial(LCFS, capacity=None)])
    ]
    routing = random.dirichlet(np.ones(4), (2, 4))
    routes = itertools.product(enumerate("xy"), range(4), range(4))
    network = assemble(
        connect(stations[i][c], stations[j][c], routing[r, i, j]) for (r, c), i, j in routes
    )
    result = solve(network, "auto" if seed else "descriptor")
    visits = np.linalg.matrix_power(routing, 4096)[:, 0]
    lengths, rates = mean_value_analysis(visits * times, np.arange(4) > 0, people)
    flows = visits * rates[:, None]
    stay = lengths / flows
    expected = [lengths, flows, flows * times, stay, (stay - times) * (np.arange(4) > 0), 0 * stay]
    found = np.array([[six(result.station(s, c)) for s in stations] for c in "xy"])
    assert found == close(np.stack(expected, axis=-1))
    assert result.stations().bottleneck == f"s{1 + np.argmax((flows * times).sum(axis=0)[1:])}"
    assert result.station(None, "y").response_time == close(people[1] / flows[1, 0] - times[1, 0])


def test_demands():
    demands = {"cpu": {"x": 0.2, "y": 0.5}, "disk": {"x": 0.4, "y": 0}}
    result = solve(from_demands(demands, customers={"x": 5, "y": 3}, think={"x": 2, "y": 1}))
    times = np.array([[2, 0.2, 0.4], [1, 0.5, 0]])
    _, rates = mean_value_analysis(times, np.arange(3) > 0, [5, 3])
    assert [result.station(None, c).throughput for c in "xy"] == close(rates)
    opened = solve(from_demands({"cpu": 0.2, "disk": 0.5}, arrivals=1.0, servers={"disk": 2}))
    assert opened.stations().network.response_time == close(0.25 + 0.5 / (1 - 0.25**2))
    assert "The bottleneck is 'disk'" in str(opened.stations())
    mixed = solve(from_demands(demands, customers={"x": 2}, arrivals={"y": 1.0})).stations()
    assert mixed.as_dict()["network"]["throughput"] is None
    assert mixed.as_dict()["network"]["classes"]["y"]["throughput"] == close(1)


def test_accounts_follow_the_network(tmp_path):
    script = tmp_path / "model.py"
    script.write_text(
        "from sanpf import *\nfrom sanpf.stations import *\n"
        "network = jackson([1], [parameter('mu', 2)], [[0]])\nresults = {'n': 'q0'}\n"
    )
    network = load(script)
    changed = network.with_parameters(mu=5).with_results({}).started_in({"q0": 1})
    for same in (
        changed,
        pickle.loads(pickle.dumps(changed)),
        copy.deepcopy(changed),
        load(script, {"mu": 5}),
    ):
        queue = solve(same).station("q0")
        assert [queue.utilisation, queue.response.percentile(50)] == close([0.2, math.log(2) / 4])


def test_the_command_gives_the_table(tmp_path):
    script = tmp_path / "model.py"
    script.write_text(
        "from sanpf import *\nfrom sanpf.stations import *\n"
        "network = jackson([1, 0], [4, 2], [[0, 1], [0, 0]])\n"
        "if parameter('many', 0):\n"
        "    network = assemble(Queue(f'q{k}', 2, arrivals=1) for k in range(201))\n"
        "results = {'n': 'q0'}\n"
    )
    found = answer("solve", script)
    assert list(found["stations"]["q1"].values()) == close([1, 1, 0.5, 1, 0.5, 0])
    assert (found["bottleneck"], found["network"]["response_time"]) == ("q1", close(4 / 3))
    assert "The bottleneck is 'q1'" in sanpf("solve", script).stdout
    assert "stations" not in answer("solve", script, "--only", "n")
    assert "over 200 stations" in sanpf("solve", script, "--const", "many=1").stderr


def test_a_label_is_not_the_flow():
    network = jackson([1, 0], [4, 2], [[0, 0.5], [0.5, 0]])
    result = solve(network)
    with pytest.warns(SanpfWarning, match="leaves out arrivals from outside"):
        assert result.throughput("q0.arrival") == close(1 / 3)
    with pytest.warns(SanpfWarning, match="result 'x'.*q0.arrival"):
        network.with_results({"x": throughput("q0.arrival")})
    assert result.station("q0").throughput == close(4 / 3)


def test_a_cut_queue_counts_those_who_are_served():
    queue = solve(assemble([Queue("q", 1.0, arrivals=1.0)]), truncate=3).station("q")
    assert [queue.throughput, queue.response_time] == close([0.75, 2])
    with pytest.raises(NotConverged, match="without truncate"):
        queue.waiting.within(1)


@pytest.mark.parametrize(
    ("slip", "mend"),
    [
        (lambda q, r: jackson(None, [1], [[1]], customers=5), "give a list"),
        (lambda q, r: jackson([1], 2, [[0]]), "services is 2"),
        (lambda q, r: jackson([1], [2], [[0]], server=[2]), "did you mean 'servers'"),
        (lambda q, r: Queue("a", 1, arrival=2), r"Queue\(\).*did you mean 'arrivals'"),
        (lambda q, r: Queue("a"), "'rate'; it takes name, rate"),
        (lambda q, r: Queue("a", "fast"), "give a number"),
        (lambda q, r: Queue("a", q), r"q.count\(\)"),
        (lambda q, r: Queue("a", 1, customers=[5]), "whole number"),
        (lambda q, r: Queue("a", 1, breakdowns=0.1), "repair rate"),
        (lambda q, r: Buffer("a", 1, None), "whole number"),
        (lambda q, r: Coxian(2.0), "give a list"),
        (lambda q, r: Coxian.fit(1, 0), "above 0"),
        (lambda q, r: FCFS("a", {"x": 1, "y": 2}, customers={"x": 1}), "capacity"),
        (lambda q, r: FCFS("a", {"x": 1, "y": 2}).count("x"), "does not keep the classes"),
        (lambda q, r: assemble([connect(IS("a", 1), Buffer("b", 1, 1, full="wait"))]), "a Queue"),
        (lambda q, r: MAP("a", [[-1]], [[2]]), "must be -2"),
        (lambda q, r: assemble(q), "one list"),
        (lambda q, r: assemble([q], result={}), "did you mean 'results'"),
        (lambda q, r: assemble([q], results={"n": q}), r"q.count\(\)"),
        (lambda q, r: from_demands({"a": 1}, customers={"x": 1}), "dict by class"),
        (lambda q, r: Station("s", 2, outputs=[1]), "dict of moves"),
        (lambda q, r: assemble([q], forbidden=3), "dict of conditions"),
        (lambda q, r: q.count("gold"), "it takes none"),
        (lambda q, r: q / 2, r"q.count\(\)"),
        (lambda q, r: r.throughput(q), "is a station"),
        (lambda q, r: r.mean(q), r"q.count\(\)"),
        (lambda q, r: r.marginal(q), "is a station"),
        (lambda q, r: r.station("p"), "no station 'p'"),
        (lambda q, r: r.station(None, ["a"]), r"no class \['a'\]"),
        (lambda q, r: r.marginal(["q"]), r"no automaton \['q'\]"),
        (lambda q, r: PS("a", 1, customers=np.array([1, 2])), "whole number"),
        (lambda q, r: Queue("a", 1, np.int64(0)), "at least 1"),
        (lambda q, r: Queue("a", 1, capacity=3), "is a Buffer"),
        (lambda q, r: Buffer("a", 1, 3, arrivals=2), "connect a Source"),
        (lambda q, r: Priority("a", {"x": 1}, preemptive="no"), "True or False"),
        (lambda q, r: GQueue("a", 1, batch={"two": 1}), "neither a number"),
        (lambda q, r: Station("s", 2, inputs={"in": [({},)]}), "weights, output"),
        (lambda q, r: r.station(q, "gold"), "no class 'gold'"),
        (lambda q, r: r.station(q).waiting.within(-1), "not negative"),
        (lambda q, r: fed(PS("a", 2.0), 1.0).waiting, "needs a Queue"),
        (lambda q, r: transient(r.network, 1.0).station(q).response_time, "long run"),
    ],
)
def test_bad_input(slip, mend):
    queue = Queue("q", 2.0, arrivals=1.0)
    with pytest.raises(ModelError, match=mend):
        slip(queue, solve(assemble([queue])))


@pytest.mark.parametrize("signal", ["negative", "catastrophe", "batch", "g_reset"])
def test_every_customer_is_served_or_lost(signal):
    """The queue also signals to itself, which it hears only after the departure."""
    queue = GQueue("q", 3.0, arrivals=1.0, batch={1: 0.5, 3: 0.5})
    routes = [connect(Source("in", 0.7), queue[signal]), connect(queue, queue[signal], 0.3)]
    result = solve(assemble(routes))
    measures, law = result.station(queue), result.marginal("q")
    made = (0.7 * law[0] + 0.9 * law[1]) * measures.customers / (1 - law[0])
    entered = 1 + made * (signal == "g_reset")
    assert measures.throughput == close(entered * (1 - measures.loss))


def test_triggers_and_stations_of_ones_own():
    a, b = GQueue("a", 4.0, arrivals=1.0), GQueue("b", 3.0, arrivals=1.0)
    c = GQueue("c", 2.0)
    routes = [connect(a, b["negative"]), connect(b["deleted"], c["negative"], 0.5), connect(b, c)]
    table = solve(assemble(routes)).stations()
    assert [table["b"].loss, table["c"].loss] == close([0.25, 0.125 / 2.125])
    with pytest.raises(ModelError, match="signals set off others"):
        _ = table.network.throughput
    gate = Station("gate", 2, outputs={"departure": {(1, 0): 3}}, inputs={"arrival": {(0, 1): 1}})
    first = Buffer("first", 2.0, 3, full="lose")
    table = solve(assemble([connect(Source("in", 1.0), first), connect(first, gate)])).stations()
    assert [table[s].throughput for s in table] == close([1 - table["first"].loss] * 2)
    assert table["gate"].as_dict()["response_time"] is None


def test_a_network_has_a_flow_unless_customers_skip_a_station():
    def whole(capacity):
        users, cpu = IS("users", 1.0, customers=2), Buffer("cpu", 2.0, capacity, full="skip")
        return solve(assemble([connect(users, cpu), connect(cpu, users)])).station(None)

    assert whole(2).throughput == close(1.2)
    with pytest.raises(ModelError, match="customers skip 'cpu'"):
        _ = whole(1).throughput


def test_identical_stations_are_counted_and_still_measured():
    queues = [Buffer(f"b{k}", 1.0, 2, full="lose") for k in range(12)]
    source = Source("in", 6.0)
    result = solve(assemble(connect(source, queue, 1 / 12) for queue in queues), "descriptor")
    assert "interchangeable" in result.notes[0]
    assert [result.station("b7").loss, result.station(None).loss] == close([1 / 7, 1 / 7])
    assert result.station("b7").waiting.within(0) == close(2 / 3)


def test_a_long_queue_behind_another():
    result = solve(jackson([0.95, 0], [2, 1], [[0, 1], [0, 0]]))
    assert result.station("q1").response.percentile(99.99) == close(math.log(1e4) / 0.05)


def test_the_new_stations_follow_their_parameters():
    def build(mean, rate):
        source, first = (
            MMPP("in", [rate, 0.2], [[0, rate], [1, 0]]),
            Buffer("a", Coxian.fit(mean, 2), 4, 2, full="lose", patience=mean),
        )
        second = FCFS("b", 1 / mean, capacity=3)
        return assemble([connect(source, first), connect(first, second, rate / 2)])

    changed = build(parameter("mean", 1), parameter("rate", 2)).with_parameters(mean=0.5, rate=1)
    found, expected = solve(pickle.loads(pickle.dumps(changed))), solve(build(0.5, 1))
    for name in "ab":
        assert six(found.station(name)) == close(six(expected.station(name)))
    assert found.station(None).throughput == close(expected.station(None).throughput)
    assert found.station("a").response.within(1) == close(expected.station("a").response.within(1))


@pytest.mark.parametrize("stages", [1, 2])
@pytest.mark.parametrize("kind", ["queue", "ps", "fcfs", "priority"])
def test_a_stage_that_is_held_up_is_not_serving(kind, stages):
    """By the utilisation law, a server works for the mean service of each customer."""
    pool = Buffer("pool", 1.0, 1, full="lose")
    service = Coxian([*[3.0] * (stages - 1), 5.0 * (pool.count() == 0)], [1] * (stages - 1))
    gate = {
        "queue": lambda: Queue("gate", service),
        "ps": lambda: PS("gate", service),
        "fcfs": lambda: FCFS("gate", service, capacity=3),
        "priority": lambda: Priority("gate", service, capacity=3),
    }[kind]()
    users = IS("users", 0.5, customers=3)
    routes = [connect(users, gate), connect(gate, pool), connect(pool, users)]
    found, work = solve(assemble(routes)).station(gate), 1 / 5 + (stages - 1) / 3
    assert found.utilisation == close(found.throughput * work)
    assert found.waiting_time == close(found.response_time - work)
