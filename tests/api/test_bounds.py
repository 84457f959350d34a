"""Proved intervals for a user's measures, against rational arithmetic."""

import itertools
import json
import math
from fractions import Fraction

import numpy as np
import pytest

from sanpf import (
    DOWN,
    NATURALS,
    UP,
    Automaton,
    Event,
    ModelError,
    Network,
    NotConverged,
    SanpfWarning,
    TooLarge,
    load,
    solve,
    state,
    throughput,
)
from sanpf.model.expressions import ONE, Parameter, apply
from sanpf.model.queries import Accumulated, Instant, LongRun, Reward, RewardUntil, Until
from sanpf.results.derived import derived_bounds
from tests import oracle
from tests.chains import EXAMPLES, chain, closed_cycle
from tests.commands import answer, sanpf
from tests.random_networks import CUT, KINDS, random_network
from tests.rational import exact_limit


def holds(bounds, true, width=1e-8):
    low, high = bounds
    return low <= true <= high and high - low <= width * abs(true)


@pytest.mark.filterwarnings("ignore::sanpf.SanpfWarning")
@pytest.mark.parametrize(("kind", "seed"), [*itertools.product(KINDS, range(2))])
def test_random_networks_match_the_oracle(kind, seed):
    network = random_network(seed, kind)
    naive, action, level = (
        oracle.Oracle(network, CUT),
        network.actions[-1],
        network.automata[0].state,
    )
    law = naive.initial() @ oracle.eventually(naive.matrix())
    true = (1 + law @ naive.firing_rates(action)) / (3 + law @ naive.values(level))
    low, high = solve(network, "descriptor", truncate=CUT).bounds(
        (1 + throughput(action)) / (3 + level)
    )
    assert (low, high) == pytest.approx((true, true), rel=1e-9)


@pytest.mark.parametrize("method", ["pit", "descriptor"])
def test_a_closed_network_by_either_route(method):
    weights = {
        counts: math.prod(Fraction(1, rate) ** n for rate, n in zip((1, 2, 3), counts, strict=True))
        for counts in itertools.product(range(7), repeat=3)
        if sum(counts) == 6
    }
    mean = sum(w * counts[1] for counts, w in weights.items()) / sum(weights.values())
    flow = sum(w for counts, w in weights.items() if counts[0]) / sum(weights.values())
    result = solve(closed_cycle([1, 2, 3], 6), method)
    assert holds(result.bounds("q1"), mean)
    assert holds(result.bounds(state("q1") / throughput("serve1")), mean / flow)


def test_counted_copies_are_bounded_as_the_user_wrote_them():
    broken = sum(state(f"m{i}") for i in range(30))
    moves = 0.125 * UP + 4 / (broken + (broken == 0)) * DOWN
    result = solve(Network([Automaton(f"m{i}", moves, 2) for i in range(30)]), "descriptor")
    weights = [math.perm(30, k) * Fraction(1, 32) ** k for k in range(31)]
    pairs = sum(w * k * (k - 1) for k, w in enumerate(weights)) / sum(weights) / (30 * 29)
    assert holds(result.bounds("m3 * m7"), pairs)


def test_rare_events_and_long_waits_are_tight():
    queue, odds = Automaton("q", 2.0**-17 * UP + 2 * DOWN, 12), Fraction(2**18)
    full, some = queue.state == 11, queue.state > 0
    results = {
        "wait": RewardUntil(Reward(1 + 0 * queue.state), full),
        "spill": Until(full, some),
    }
    result = solve(Network([queue], initial={"q": 1}, results=results), "descriptor")
    assert holds(result.bounds(full), 1 / sum(odds**k for k in range(12)))
    assert holds(result.bounds("spill"), 1 / sum(odds**k for k in range(11)))
    wait = 2**17 * sum(odds**j for k in range(1, 11) for j in range(k + 1))
    assert holds(result.bounds("wait"), wait)
    assert holds(result.bounds(~full), 1 - 1 / sum(odds**k for k in range(12)), 3e-16)


def test_a_reducible_chain_and_what_the_graph_decides():
    x = chain("0>1:1, 0>2:3, 2>3:2, 3>2:5")
    one = Reward(1 + 0 * x.state)
    results = {
        "sure": Until(x.state > 0),
        "never": RewardUntil(one, x.state == 1),
        "total": Accumulated(Reward(x.state == 0)),
        "later": Instant(x.state, 1.0),
    }
    result = solve(Network([x], results=results))
    rates = x.F.matrix(x.states.window()).toarray()
    assert holds(result.bounds(x), exact_limit(rates, range(4)))
    assert result.bounds("sure") == (1, 1)
    assert result.bounds("never") == (math.inf, math.inf)
    assert holds(result.bounds("total"), Fraction(1, 4))
    with pytest.raises(ModelError, match="time bound"):
        result.bounds("later")


@pytest.mark.parametrize("method", ["domino", "descriptor"])
def test_an_infinite_queue_is_bounded_at_a_cut_and_says_so(method):
    result = solve(Network([Automaton("q", UP + 2 * DOWN, NATURALS)]), method)
    with pytest.warns(SanpfWarning, match="about the chain that is cut: 'q' at level"):
        assert holds(result.bounds("q"), result.mean("q"))


def test_a_product_form_beyond_the_descriptor_says_why_it_has_none():
    queues = [Automaton(f"q{i}", UP + (2 + i) * DOWN, NATURALS) for i in range(12)]
    with pytest.raises(TooLarge, match="a proof needs the whole chain"):
        solve(Network(queues)).bounds("q0")


def test_a_wrong_answer_is_caught():
    result = solve(load(EXAMPLES / "kanban.py", {"t": 1}))
    vector = result._raw_vector
    vector *= 1 + 1e-5 * np.linspace(-1, 1, len(vector))
    with pytest.raises(NotConverged, match="outside the proved interval"):
        result.bounds("cell1")


def test_the_command_proves_what_it_can():
    files = EXAMPLES / "repair.prism", EXAMPLES / "repair.props"
    run = sanpf("solve", *files, "--prove", "--json")
    found = json.loads(run.stdout)
    assert list(found["bounds"]) == ["availability", "working", "repairs_until_degraded"]
    assert all(holds(ends, found["results"][name]) for name, ends in found["bounds"].items())
    assert "no bounds for 'repairs_by_T' and 1 more: a measure with a time bound" in run.stderr
    line = next(
        line for line in sanpf("solve", *files, "--prove").stdout.splitlines() if "working" in line
    )
    low, high = map(float, line.split()[-2:])
    assert low <= found["bounds"]["working"][0] <= found["bounds"]["working"][1] <= high
    assert "bounds" not in answer("solve", *files)


@pytest.mark.filterwarnings("ignore::sanpf.SanpfWarning")
def test_a_matrix_geometric_law_is_cut_as_finely_as_its_tolerance_asks():
    queue, server = Automaton("q", UP, NATURALS), Automaton("s", {(0, 1): 0.1, (1, 0): 1}, 2)
    network = Network([queue, server], [Event("serve", 1.3, {queue: DOWN, server: {(0, 0): 1}})])
    assert solve(network, tol=1e-14).bounds("q") == pytest.approx([67 / 11] * 2, rel=1e-12)


@pytest.mark.parametrize(
    ("operator", "ends", "expected"),
    [
        ("sqrt", (-1, 9), (0, 3)),
        ("log", (-1, 1), (-math.inf, 0)),
        ("abs", (-1, 2), (0, 2)),
        ("div", (-2, 0), (-math.inf, -0.5)),
        ("div", (0, 2), (0.5, math.inf)),
        ("div", (-1, 2), (-math.inf, math.inf)),
    ],
)
def test_arithmetic_on_an_interval_that_reaches_0(operator, ends, expected):
    operands = [ONE] * (operator == "div") + [Parameter("x", 0)]
    assert derived_bounds(apply(operator, *operands), {"x": tuple(map(Fraction, ends))}) == expected


def test_gains_and_losses_that_cancel_in_each_state_are_no_contradiction():
    result = solve(closed_cycle([1.1, 1.47, 1.84], 7))
    low, high = result.bounds(LongRun(Reward(-1.1 * (state("q0") > 0), {"serve0": ONE})))
    assert -1e-12 < low <= 0 <= high < 1e-12
