"""Product forms on sets that a few sums bound: loss networks and shared resources."""

import itertools
import math
import pickle
from fractions import Fraction
from functools import reduce

import numpy as np
import pytest
from scipy.stats import poisson

from sanpf import (
    DOWN,
    LEVEL,
    NATURALS,
    UP,
    Automaton,
    Event,
    Network,
    NoProductForm,
    load,
    shift,
    solve,
    state,
)
from sanpf.productform.proof.enumeration import Enumeration
from sanpf.productform.routes.search import find_product_form
from tests.product_networks import pools
from tests.productform.support import assert_matches_oracle, close, oracle_law


@pytest.fixture
def unlisted(monkeypatch):
    monkeypatch.setattr(Enumeration, "grow", lambda *_: pytest.fail("states were listed"))


def shuffled(automata, seed=0):
    automata = list(automata)
    return [automata[n] for n in np.random.default_rng(seed).permutation(len(automata))]


def kaufman_roberts(loads, needs, room):
    law = [Fraction(1)]
    for used in range(1, room + 1):
        fitting = ((a, b) for a, b in zip(loads, needs, strict=True) if b <= used)
        law.append(sum(Fraction(a) * b * law[used - b] for a, b in fitting) / used)
    return np.array([float(weight / sum(law)) for weight in law])


def link(loads, needs, room, reserved=0, finite=True):
    used = sum(need * state(f"r{n}") for n, need in enumerate(needs))
    automata = [
        Automaton(
            f"r{n}",
            offered * (used + need <= room - reserved * (n == 0)) * UP + LEVEL * DOWN,
            room // need + 1 if finite else NATURALS,
        )
        for n, (offered, need) in enumerate(zip(loads, needs, strict=True))
    ]
    return Network(shuffled(automata)), used


@pytest.mark.parametrize("finite", [True, False])
@pytest.mark.parametrize("loads", [(12, 6, 4, 3, 2, 2), (900, 1, 1, 1, 1, 50), (1 / 64,) * 6])
def test_one_link(unlisted, loads, finite):
    network, used = link(loads, range(1, 7), 80, finite=finite)
    result, law = solve(network), kaufman_roberts(loads, range(1, 7), 80)
    assert result.mean(used) == close(law @ np.arange(81))
    assert result.probability(used + 6 > 80) == close(law[75:].sum())
    assert result.probability(used == 0) == close(law[0])
    assert result.mean("r2") == close(loads[2] * law[:78].sum())


def test_bandwidths_that_are_no_whole_numbers(unlisted):
    network, used = link((3, 2), (6, 15), 100)
    spelt = 0.06 * state("r0") + 0.15 * state("r1")
    scaled = Network(
        Automaton(f"r{n}", a * (spelt + b <= 1.005) * UP + LEVEL * DOWN, 20)
        for n, (a, b) in enumerate([(3, 0.06), (2, 0.15)])
    )
    assert solve(scaled).mean(used) == close(kaufman_roberts((3, 2), (6, 15), 100) @ np.arange(101))
    assert solve(scaled).states == solve(network).states


def test_a_cap_that_hangs_on_rounding_is_the_models_own():
    """0.1 + 0.2 is more than 0.3 in doubles, so the set is not that of the exact sum."""
    used = 0.1 * state("a") + 0.2 * state("b")
    a = Automaton("a", (used + 0.1 <= 0.6) * UP + LEVEL * DOWN, 8)
    b = Automaton("b", (used + 0.2 <= 0.6) * UP + LEVEL * DOWN, 8)
    oracle, law = oracle_law(Network([a, b]))
    assert solve(Network([a, b])).mean(used) == close(law @ oracle.values(used), 1e-8)


def test_three_links(unlisted):
    routes, rooms = [(0,), (1,), (2,), (0, 1), (1, 2), (0, 1, 2)], (9, 7, 8)
    loads = np.array([3.0, 2.0, 4.0, 1.5, 1.0, 0.5])
    used = [sum(state(f"r{n}") for n, own in enumerate(routes) if j in own) for j in range(3)]
    automata = [Automaton(f"r{n}", LEVEL * DOWN, 10) for n in range(6)]
    admits = [math.prod(used[j] < rooms[j] for j in route) for route in routes]
    events = [Event(f"call{n}", loads[n] * admits[n], {automata[n]: UP}) for n in range(6)]
    result = solve(Network(shuffled(automata), events))
    calls = np.indices((10,) * 6).reshape(6, -1).T
    totals = calls @ np.array([[j in route for j in range(3)] for route in routes])
    calls, totals = (column[(totals <= rooms).all(axis=1)] for column in (calls, totals))
    law = (loads**calls / np.cumprod([1, *range(1, 10)])[calls]).prod(axis=1)
    law /= law.sum()
    full = (totals == rooms).any(axis=1)
    assert result.states == len(law)
    assert result.probability((used[0] == 9) | (used[1] == 7) | (used[2] == 8)) == close(law @ full)
    assert result.throughput("call5") == close(0.5 * law @ ~full)
    assert result.mean(used[0] * used[2] - state("r3")) == close(
        law @ (totals[:, 0] * totals[:, 2] - calls[:, 3])
    )
    assert result.mean(state("r0") * (used[1] > 3)) == close(
        law @ (calls[:, 0] * (totals[:, 1] > 3))
    )
    assert result.marginal("r4") == close(np.bincount(calls[:, 4], law, 10))


def clients(rates, room, slowed=0.0):
    busy = sum(state(f"c{n}") for n in range(len(rates)))
    automata = [
        Automaton(
            f"c{n}",
            rate * (busy < room) * UP + DOWN * (1 - slowed * (busy == room) if n == 0 else 1),
            2,
        )
        for n, rate in enumerate(rates)
    ]
    return Network(shuffled(automata)), busy


@pytest.mark.parametrize("room", [3, 30])
def test_a_hundred_clients(unlisted, room):
    rates = 0.3 + 0.05 * np.arange(100)
    network, busy = clients(rates.tolist(), room)
    result, weights = solve(network), np.poly(-rates)[: room + 1]
    assert result.probability(busy == room) == close(weights[-1] / weights.sum())
    assert result.mean("c7") == close(
        rates[7] * np.poly(-np.delete(rates, 7))[:room].sum() / weights.sum()
    )
    assert result.states == sum(math.comb(100, count) for count in range(room + 1))


def test_a_question_that_is_no_sum_lists_only_the_states_within_the_cap(unlisted):
    network, _ = clients([0.5] * 70, 2)
    pairs = sum(state(f"c{n}") * state(f"c{n + 1}") for n in range(69))
    assert solve(network).probability(pairs > 0) == close(69 / 4 / (1 + 35 + math.comb(70, 2) / 4))


def test_sixty_philosophers(unlisted):
    count, eats = 60, [state(f"p{n}") == "eats" for n in range(60)]
    network = Network(
        shuffled(
            Automaton(
                f"p{n}",
                {
                    ("thinks", "eats"): 2 * ~(eats[n - 1] | eats[(n + 1) % count]),
                    ("eats", "thinks"): 1,
                },
                ["thinks", "eats"],
            )
            for n in range(count)
        )
    )
    result = solve(network)
    ways = [count * math.comb(count - k, k) // (count - k) for k in range(31)]
    weights = np.array(ways, dtype=float) * 2.0 ** np.arange(31)
    assert result.states == sum(ways)
    assert result.mean(eats[5]) == close(weights @ np.arange(31) / weights.sum() / count)


@pytest.mark.parametrize(
    "network",
    [link((3, 2, 1), (1, 2, 3), 9, reserved=2)[0], clients([0.3, 0.5, 0.7, 0.9, 1.1], 3, 0.01)[0]],
    ids=["trunk reservation", "one slower client"],
)
def test_near_misses_are_refused(network):
    with pytest.raises(NoProductForm, match="global balance fails"):
        solve(network, "pit")


def test_a_guard_on_a_cycle_that_is_not_reversible_is_refused():
    busy = sum(state(f"c{n}") == 2 for n in range(4))
    arcs = {(0, 1): 1, (1, 2): 2 * (busy < 2), (2, 0): 3}
    with pytest.raises(NoProductForm, match="global balance fails"):
        solve(Network(Automaton(f"c{n}", arcs, 3) for n in range(4)), "pit")


def test_a_start_beyond_the_cap_is_not_taken_for_a_product_form():
    network, busy = clients([1, 2, 3, 4], 2)
    network = Network(network.automata, initial={"c0": 1, "c1": 1, "c2": 1})
    oracle, law = oracle_law(network)
    result = solve(network)
    assert result.states == len(law) and result.mean(busy) == close(law @ oracle.values(busy), 1e-8)


@pytest.mark.filterwarnings("ignore:.*never moves")
def test_states_within_the_cap_that_cannot_be_reached():
    """The way from the middle state of `a` to its first leads through one that needs three."""
    used = 3 * (state("a") == 1) + (state("a") == 2) + state("b")
    arcs = {(0, 1): used + 3 <= 2, (1, 0): 1, (2, 1): used + 2 <= 2, (1, 2): 1}
    network = Network([Automaton("a", arcs, 3), Automaton("b", (used < 2) * UP + DOWN, 3)])
    assert_matches_oracle(solve(network, "pit"))


def test_a_failed_search_lists_little(monkeypatch):
    listed, grow = [], Enumeration.grow
    monkeypatch.setattr(
        Enumeration, "grow", lambda *given: (grow(*given), listed.append(given[0].fired))
    )
    with pytest.raises(NoProductForm, match="quicker to solve"):
        find_product_form(clients([1.0] * 20, 10, 0.01)[0])
    assert 0 < max(listed) < math.comb(20, 10) / 20


def loaded(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    return load(tmp_path / name)


COPIES = """
identifiers d=[0..99]; me=at; room = ({guard});
events loc a[d] (room); loc b[d] (2);
partial reachability = {start};
network N (continuous) aut A[d] stt x to (y) a[me] stt y to (x) b[me]
results r = nb x;
"""


@pytest.mark.parametrize("start", ["nb x == 100", "nb y == 0", "nb y <= 5", "nb y == 2"])
@pytest.mark.parametrize(("guard", "room"), [("1", 100), ("nb y < 5", 5), ("nb x > 95", 5)])
def test_copies_that_start_from_a_condition(unlisted, tmp_path, start, guard, room):
    network = loaded(tmp_path, "copies.san", COPIES.format(start=start, guard=guard))
    weights = np.array([math.comb(100, busy) / 2**busy for busy in range(room + 1)])
    result = solve(network)
    assert result.method == "pit"
    assert result.mean("r") == close(100 - weights @ np.arange(room + 1) / weights.sum())


def test_a_start_that_reaches_past_the_cap_is_refused(tmp_path):
    text = COPIES.format(start="nb y <= 3", guard="nb y < 2").replace("0..99", "0..4")
    with pytest.raises(NoProductForm):
        solve(loaded(tmp_path, "copies.san", text), "pit")


@pytest.mark.parametrize("spread", [False, True])
def test_a_closed_network_that_starts_from_its_total(spread):
    queues = [Automaton(f"q{n}", states=5) for n in range(3)]
    events = [Event(f"e{n}", n + 1, {queues[n]: DOWN, queues[n - 1]: UP}) for n in range(3)]
    total = sum(queue.state for queue in queues)
    network = Network(queues, events, total >= 3 if spread else total == 4)
    if spread:
        with pytest.raises(NoProductForm):
            solve(network, "pit")
    else:
        assert_matches_oracle(solve(network, "pit"))


@pytest.mark.parametrize(
    "guard",
    ["used + {b} <= C", "C - used >= {b}", "!(used > C - {b})", "n{n} < C & used <= C - {b}"],
)
def test_a_link_in_a_prism_file(unlisted, tmp_path, guard):
    modules = (
        f"module m{n} n{n} : [0..C];"
        f" [] {guard.format(n=n, b=n + 1)} -> {9 - n} : (n{n}' = n{n} + 1);"
        f" [] n{n} > 0 -> n{n} : (n{n}' = n{n} - 1); endmodule\n"
        for n in range(5)
    )
    head = "ctmc const int C = 90; formula used = n0 + 2*n1 + 3*n2 + 4*n3 + 5*n4;\n"
    result = solve(loaded(tmp_path, "link.sm", head + "".join(modules)))
    law = kaufman_roberts((9, 8, 7, 6, 5), range(1, 6), 90)
    assert result.probability("n0 + 2*n1 + 3*n2 + 4*n3 + 5*n4 > 85") == close(law[86:].sum())


def test_a_global_counter_in_a_prism_file(unlisted, tmp_path):
    needs = [1 + n % 4 for n in range(24)]
    modules = (
        f"module m{n} x{n} : [0..1];"
        f" [] x{n} = 0 & used + {need} <= 20 -> 0.5 : (x{n}' = 1) & (used' = used + {need});"
        f" [] x{n} = 1 -> 1 : (x{n}' = 0) & (used' = used - {need}); endmodule\n"
        for n, need in enumerate(needs)
    )
    result = solve(loaded(tmp_path, "jobs.sm", "ctmc global used : [0..20];" + "".join(modules)))
    weights = reduce(np.convolve, ([1, *[0] * (need - 1), 0.5] for need in needs))[:21]
    assert result.marginal("used") == close(weights / weights.sum())


def test_a_law_with_a_pool_survives_pickling():
    result = solve(pools(np.random.default_rng(0))[0], "pit")
    assert pickle.loads(pickle.dumps(result)).mean("j1 * free0") == result.mean("j1 * free0") > 0


def test_a_pool_that_leaks_is_no_sum():
    pool, a, b = (Automaton(name, states=size) for name, size in (("pool", 5), ("a", 3), ("b", 3)))
    steps = {"take": (UP, -2, -1), "give": (DOWN, 2, 2)}
    events = [
        Event(name + job.name, 1, {job: move, pool: shift(amounts[job is b])})
        for name, (move, *amounts) in steps.items()
        for job in (a, b)
    ]
    with pytest.raises(NoProductForm):
        solve(Network([pool, a, b], events, {"pool": 4}), "pit")


def test_a_chain_with_a_command_for_each_state(tmp_path):
    count = 300
    rates = np.zeros((count, count))
    for s, (target, rate) in itertools.product(range(count), [(1, 2.0), (7, 1.0)]):
        rates[s, (s * target + 1) % count] += rate + s % 3
    lines = [
        f"[] s={s} -> {rates[s, t]} : (s'={t});" for s, t in zip(*rates.nonzero(), strict=True)
    ]
    network = loaded(
        tmp_path, "flat.sm", f"ctmc module m s : [0..{count - 1}]; {' '.join(lines)} endmodule"
    )
    law = np.linalg.lstsq(
        np.vstack([(rates - np.diag(rates.sum(axis=1))).T, np.ones(count)]), np.eye(count + 1)[-1]
    )[0]
    result = solve(network, "pit")
    assert len(result.candidate.chains.terms) == 1
    assert result.marginal("m") == close(law, 1e-9) and solve(network).marginal("m") == close(
        law, 1e-8
    )


def test_a_ring_of_cells_that_share_their_channels(unlisted):
    loads, room = 8 + np.arange(9) / 3, 24
    calls = [state(f"c{k}") for k in range(len(loads))]
    pairs = [calls[k - 1] + calls[k] for k in range(len(loads))]
    fits = [(pairs[k] < room) & (pairs[(k + 1) % len(loads)] < room) for k in range(len(loads))]
    cells = (
        Automaton(f"c{k}", load * fits[k] * UP + LEVEL * DOWN, NATURALS)
        for k, load in enumerate(loads)
    )
    result, levels = find_product_form(Network(cells)), np.arange(room + 1)
    steps = [
        poisson.pmf(levels, load)[:, None] * (levels[:, None] + levels <= room) for load in loads
    ]
    for k, offered in enumerate(loads):
        law = np.diag(reduce(np.matmul, steps[k:] + steps[:k]))
        carried = law @ levels / law.sum()
        assert [result.mean(calls[k]), offered * result.probability(fits[k])] == close(
            [carried] * 2
        )


def test_access_links_that_share_one_trunk(unlisted):
    loads, room, trunk = 9 + np.arange(8), 50, 120
    used = [state(f"a{k}") + 2 * state(f"b{k}") for k in range(len(loads))]
    total = sum(used)

    def calls(name, k, need):
        fits = (used[k] + need <= room) & (total + need <= trunk)
        return Automaton(f"{name}{k}", loads[k] / need * fits * UP + LEVEL * DOWN, NATURALS)

    links = [calls(name, k, need) for k in range(len(loads)) for name, need in (("a", 1), ("b", 2))]
    laws = (kaufman_roberts([Fraction(int(a)), Fraction(int(a), 2)], [1, 2], room) for a in loads)
    law = reduce(np.convolve, (np.array(each, float) for each in laws))[: trunk + 1]
    result = find_product_form(Network(links))
    assert result.probability(total == trunk) == close(law[-1] / law.sum())
