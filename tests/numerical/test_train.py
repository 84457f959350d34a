"""The route by tensor trains: each stated error covers the true one, or the call raises."""

import json
import re

import numpy as np
import pytest
from scipy.stats import poisson

from descriptors.estimate import Estimate
from descriptors.tensor_train.law import TensorTrain
from sanpf import (
    DOWN,
    FLUSH,
    INTEGERS,
    LEVEL,
    NATURALS,
    STAY,
    UP,
    Active,
    Automaton,
    Domino,
    Event,
    ModelError,
    Network,
    NotConverged,
    Passive,
    evaluate,
    load,
    solve,
    state,
    throughput,
    where,
)
from tests import oracle
from tests.chains import EXAMPLES
from tests.commands import sanpf
from tests.random_networks import CUT, KINDS, random_network


def covers(result, measure, exact, tol=1e-6, slack=0):
    value, error = result.estimate(measure)
    assert abs(value - exact) <= error + slack
    assert error <= tol * abs(value)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_every_kind_of_synchronisation_against_the_oracle(seed, kind):
    network = random_network(seed, kind)
    chain = oracle.Oracle(network, CUT)
    law = oracle.stationary(chain.matrix())
    result = solve(network, "tensor-train", truncate=CUT)
    assert result.states == len(chain.states)
    first, last, action = network.automata[0], network.automata[-1], network.actions[-1]
    levels = np.abs([[state[0][0], state[-1][0]] for state in chain.states])
    measure, values = (1 + abs(first.state)) * abs(last.state), (1 + levels[:, 0]) * levels[:, 1]
    firings = [chain.firings[state].get(action, 0) for state in chain.states]
    covers(result, measure, law @ values, slack=1e-13)  # the oracle's own rounding
    covers(result, throughput(action), law @ firings, slack=1e-13)


def queues(count, size, arrivals=0.0):
    return [Automaton(f"q{i}", F=arrivals * UP + DOWN, states=size) for i in range(count)]


def seeded_queues(seed):
    """Too many states for a train to hold exactly at the ranks that these tolerances need."""
    random = np.random.default_rng(seed)
    spread = (0.3, 1, 3)[seed % 3]

    def rate():
        return 10 ** random.uniform(-spread, spread / 3)

    q = [Automaton(f"q{i}", F=rate() * UP + rate() * DOWN, states=3) for i in range(7)]
    a, b, c, d = (q[i] for i in random.permutation(7)[:4])
    entries = [Event(f"m{i}", 3 * rate(), {q[i]: DOWN, q[i + 1]: UP}) for i in range(6)]
    entries.append(Domino("fall", (a, rate() * DOWN), (b, DOWN), (c, FLUSH)))
    entries.append(Event("rush", rate() * (sum(x.state > 0 for x in q) > 3), {d: UP}))
    return Network(q, entries)


@pytest.mark.parametrize("seed", range(6))
def test_the_stated_error_covers_the_true_one(seed):
    network, tol = seeded_queues(seed), (1e-3, 1e-5)[seed % 2]
    exact, result = solve(network, "descriptor"), solve(network, "tensor-train", tol)
    for measure in ("q3", "(q1 == 2) & (q5 == 2)"):
        covers(result, measure, exact.mean(measure), tol)
    covers(result, throughput("fall"), exact.throughput("fall"), tol)


def overflow(count, size):
    automata, offered = [], 0
    for i in range(count):
        offered = 0.9 - 0.03 * i + (offered * (automata[-1].state == size - 1) if i else 0)
        automata.append(Automaton(f"q{i}", F=offered * UP + DOWN, states=size))
    return automata


def test_shuffled_overflow_against_the_descriptor_of_its_first_queues():
    automata = overflow(10, 5)
    result = solve(Network(automata[::2] + automata[1::2]), "tensor-train")
    covers(result, "q3", solve(Network(automata[:4]), "descriptor").mean("q3"))
    assert result.states == 5**10 and result.approximate and result.rank < 40


def infection(count, catch, recover):
    """A network whose rates read a count, and the law of that count."""
    ill, number = sum(state(f"p{i}") for i in range(count)), np.arange(count)
    people = [Automaton(f"p{i}", F=catch(ill) * UP + recover(ill) * DOWN, states=2) for i in number]
    ratios = (count - number) * catch(number) / ((number + 1) * recover(number + 1))
    law = np.append(1, np.cumprod(ratios))
    return Network(people), ill, law / law.sum()


def test_rare_counts_and_their_squares():
    network, ill, law = infection(10, lambda k: 1e-3 + 2e-3 * k, lambda k: 1 / (1 + 0.1 * k))
    result = solve(network, "tensor-train")
    covers(result, ill >= 6, law[6:].sum())
    covers(result, (ill - 1) ** 2, law @ (np.arange(11) - 1) ** 2)


def test_two_stable_regions_are_weighed_or_refused(monkeypatch):
    network, _, law = infection(
        8, lambda k: 1.1 * 1e3 ** (k / 8 - 0.5), lambda k: 1e3 ** (0.5 - k / 8)
    )
    covers(solve(network, "tensor-train"), "p0", law @ np.arange(9) / 8)
    # Were each start to stay where it is, and to believe itself, they would disagree.
    result = solve(network, "tensor-train")
    stuck = iter([Estimate(0.01, 1e-9), Estimate(0.99, 1e-9)])
    monkeypatch.setattr(TensorTrain, "_confirmed", lambda *_: next(stuck))
    with pytest.raises(NotConverged, match=r"0\.01 from one start and at 0\.99 from another"):
        result.mean("p0")


def test_a_large_cycle_of_labels_is_put_in_flight():
    q = queues(3, 11, 0.8)
    passes = [Passive(f"k{i}", q[i], DOWN, f"k{(i + 1) % 3}", "stay") for i in range(3)]
    network = Network(q, [Active("k0", q[0], 0.5 * STAY), *passes])
    exact, result = solve(network, "descriptor"), solve(network, "tensor-train", 1e-4)
    covers(result, "q2", exact.mean("q2"), 1e-4)
    covers(result, throughput("k1"), exact.throughput("k1"), 1e-4)
    assert result.states == 11**3


def test_the_error_of_the_cuts_is_within_the_stated_one():
    q = [
        Automaton(f"q{i}", F=0.3 * (i == 0) * UP + (i == 2) * DOWN, states=NATURALS)
        for i in range(3)
    ]
    network = Network(q, [Event(f"m{i}", 1, {q[i]: DOWN, q[i + 1]: UP}) for i in range(2)])
    result = solve(network, "tensor-train")
    covers(result, "q1", 0.3 / 0.7)
    first = result.cuts["q2"][1]
    covers(result, "q2 >= 21", 0.3**21)
    assert result.cuts["q2"][1] > first


def one_queue(moves, states=NATURALS, *others):
    return Network([*others, Automaton("q", F=moves, states=states)])


def test_infinite_automata_of_other_kinds():
    servers = solve(one_queue(3 * UP + LEVEL * DOWN), "tensor-train")
    law = servers.marginal("q")
    assert law == pytest.approx(poisson.pmf(np.arange(len(law)), 3), rel=1e-6, abs=1e-9)
    assert law.sum() == pytest.approx(1, abs=1e-7)
    walk = one_queue(where(LEVEL < 0, 3, 1) * UP + where(LEVEL > 0, 2, 1) * DOWN, INTEGERS)
    covers(solve(walk, "tensor-train"), "q", 0.5)
    cut = solve(one_queue(UP + DOWN), "tensor-train", truncate=4)
    covers(cut, "q", 2)
    assert "truncate" in cut.notes[0]


RARE = Automaton("mode", F=1e-13 * UP + 1e-6 * DOWN, states=2)
ONCE = Automaton("mode", F=UP, states=2)


@pytest.mark.parametrize(
    ("network", "measure", "message"),
    [
        (one_queue(1.1 * UP + DOWN), "q", "may be unstable"),
        (one_queue((1 + 1e-3 * LEVEL**2) * UP + LEVEL * DOWN), "q", "may drift outwards"),
        (one_queue((0.3 + 1.7 * RARE.state) * UP + DOWN, NATURALS, RARE), "q", "bursts|unstable"),
        (one_queue((1 - ONCE.state) * UP + DOWN, NATURALS, ONCE), "q", "before the chain settles"),
        (one_queue(UP + 2 * DOWN), "2 ** q", "short of|too deep"),
    ],
)
def test_a_cut_that_cannot_be_justified_raises(network, measure, message):
    with pytest.raises(NotConverged, match=message):
        solve(network, "tensor-train", 1e-2).mean(measure)


@pytest.mark.parametrize(
    "name", ["closed_cycle.prism", "resource_sharing.san", "iterated_deletion.pepa"]
)
def test_files(name):
    network = load(EXAMPLES / name).with_results({})
    expected = evaluate(network, [1, 2])
    assert evaluate(network, [1, 2], method="tensor-train") == pytest.approx(expected, rel=1e-6)


def test_stations():
    network = load(EXAMPLES / "blocking.py")
    name = next(iter(network.ledger.stations))
    found, exact = (
        solve(network, method).station(name) for method in ("tensor-train", "descriptor")
    )
    assert found.response_time == pytest.approx(exact.response_time, rel=2e-6)


def test_arithmetic_meets_the_tolerance_even_where_it_cancels():
    network = seeded_queues(0)
    exact, result = solve(network, "descriptor"), solve(network, "tensor-train", 1e-3)
    flow = exact.throughput("m2")
    covers(result, throughput("m2") - 0.999 * flow, 0.001 * flow, 1e-3)
    assert re.search(
        r"tensor-train \(APPROXIMATE\).*q6 +1\.\d+ +\d\.\de-\d+.*rank", str(result), re.S
    )


@pytest.mark.parametrize("left", [0.9e-3, 1e-3 - 1e-12, 1e-3 + 1e-12, 2e-4])
def test_a_part_that_is_better_than_was_asked_is_still_refined(left):
    """At tol 1e-3 the flow states an error of 1e-6, which a difference of 1e-3 just uses up."""
    network = seeded_queues(0)
    flow = solve(network, "descriptor").throughput("m2")
    result = solve(network, "tensor-train", 1e-3)
    covers(result, throughput("m2") - (1 - left) * flow, left * flow, 1e-3)


def test_faults_are_named_in_the_model_s_own_words(tmp_path):
    a, b = queues(2, 3, 1.0)
    with pytest.raises(
        ModelError, match="event 'e' has the rate -1 in the reachable state q0=0, q1=2"
    ):
        solve(Network([a, b], [Event("e", 1 + a.state - b.state, {a: UP})]), "tensor-train")
    with pytest.raises(ModelError, match="too many, in the reachable state q0=2, q1=2"):
        solve(Network([a, b], forbidden={"too many": a.state + b.state > 3}), "tensor-train")
    result = solve(Network([a, b]), "tensor-train")
    with pytest.raises(ModelError, match="not a finite number, in the reachable state q0=0, q1=0"):
        result.mean(1 / (a.state + b.state))
    covers(result, where(a.state > 0, b.state / a.state, 0), 0.5)
    with pytest.raises(ModelError, match="does not take checkpoint"):
        solve(Network([a, b]), "tensor-train", checkpoint=tmp_path / "work")
    with pytest.raises(ModelError, match="has resets"):
        solve(load(EXAMPLES / "reset_cycle.py"), "tensor-train")


def test_the_command_states_each_error():
    printed = sanpf("solve", EXAMPLES / "repair.prism", "--method", "tensor-train", "--json")
    found, exact = json.loads(printed.stdout), evaluate(load(EXAMPLES / "repair.prism"))
    assert found["approximate"] and found["method"] == "tensor-train"
    for name, value in exact.items():
        assert abs(found["results"][name] - value) <= found["errors"][name] <= 1e-6 * value
