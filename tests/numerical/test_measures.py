"""Transient and path measures against dense linear algebra on the oracle, and closed forms."""

import math

import numpy as np
import pytest
from scipy import linalg, stats

from descriptors import Settings, descriptor
from descriptors.timed import squaring
from sanpf import (
    DOWN,
    NATURALS,
    UP,
    Automaton,
    Event,
    ModelError,
    Network,
    NotConverged,
    absorption,
    accumulated,
    load,
    passage_time,
    transient,
    until,
)
from sanpf.numerical import measures
from tests.chains import EXAMPLES, chain, geometric
from tests.oracle import Oracle, eventually
from tests.random_networks import CUT, KINDS, random_network

TIMES = [0.0, 1e-7, 0.3, 4.0, 900.0]


@pytest.fixture(params=["stepping", "squaring"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(squaring, "is_quicker", lambda *_: request.param == "squaring")


def close(found, expected, atol=1e-12):
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=atol)


def integral(generator, reward, time):
    """By Taylor's series and squaring: SciPy's expm is off by 3e-8 on one of these matrices."""
    bordered = np.block([[generator, reward[:, None]], [np.zeros((1, len(reward) + 1))]])
    power = np.linalg.matrix_power
    step = sum(power(bordered * time / 2**18, k) / math.factorial(k) for k in range(25))
    return power(step, 2**18)[:-1, -1]


def stopped(generator, stop):
    return np.where(stop[:, None], 0.0, generator)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(40, 42))
def test_random_networks(kind, seed, either_way):
    network = random_network(seed, kind)
    oracle, cut = Oracle(network, CUT), {"truncate": CUT}
    generator, start = oracle.matrix(), oracle.initial()
    first, last = network.automata[0].state, network.automata[-1].state
    for law, time in zip(transient(network, TIMES, **cut), TIMES, strict=True):
        close(law.vector, start @ linalg.expm(generator * time))

    action = network.actions[0]
    reward = oracle.values(first - last) + 2 * oracle.firing_rates(action)
    expected = [start @ integral(generator, reward, time) for time in TIMES]
    close(accumulated(network, first - last, TIMES, firings={action: 2}, **cut), expected, 1e-8)

    goal, hold = first == 1, last != 0
    is_goal, holds = oracle.values(goal), oracle.values(hold) > 0
    decided = stopped(generator, ~holds | (is_goal > 0))
    within = [linalg.expm(decided * time) @ is_goal for time in TIMES] + [
        eventually(decided) @ is_goal
    ]
    close(until(network, goal, [*TIMES, math.inf], hold=hold, **cut), np.array(within) @ start)
    survivors = start @ linalg.expm(stopped(generator, ~holds) * 0.5) * holds
    ends = [0.5 + time for time in [*TIMES, math.inf]]
    close(until(network, goal, ends, hold=hold, start=0.5, **cut), np.array(within) @ survivors)

    found = absorption(network, {"goal": goal, "broken": ~hold}, **cut)
    close(list(found.values()), start @ eventually(decided) @ np.column_stack([is_goal, ~holds]))


def test_passage_time_of_a_queue_has_its_closed_forms():
    queue = Automaton("q", F=UP + 2 * DOWN, states=NATURALS)
    busy = Network([queue], initial={"q": 1})
    close(passage_time(busy, "q == 0"), 1.0)
    close(passage_time(busy, "q == 0", reward="q"), 2.0)
    close(absorption(busy, {"full": "q == 30", "empty": "q == 0"})["full"], 1 / (2**30 - 1), 0)
    close(passage_time(Network([queue]), "q == 50"), 2.0**51 - 52)


def test_passage_through_stages_is_erlang(either_way):
    network = Network([Automaton("stage", F=3 * UP, states=8)])
    times = [1e-6, 0.1, 2, 50]
    close(until(network, "stage == 7", times), stats.gamma(7, scale=1 / 3).cdf(times), 0)
    close(passage_time(network, "stage == 7"), 7 / 3)


def test_what_may_never_happen_takes_for_ever():
    network = Network([chain("0>1:1, 0>2:1, 2>3:1, 3>2:1")])
    assert passage_time(network, "x == 1") == accumulated(network, "x == 3") == math.inf
    assert passage_time(network, "x == 0") == 0
    close([until(network, "x == 1"), accumulated(network, "x == 0")], [0.5, 0.5])


def test_a_rare_transient_probability_is_right_relatively():
    network = Network([Automaton("n", F=UP, states=NATURALS)])
    close(transient(network, 0.01).probability(n=40), stats.poisson(0.01).pmf(40), 0)


@pytest.mark.parametrize("time", [3e3, 1e8, 1e15])
def test_a_huge_horizon_gives_the_stationary_law(time, either_way):
    network = Network([Automaton(name, F=UP + 3 * DOWN, states=12) for name in "ab"])
    law = geometric(1 / 3, 12)
    close(transient(network, time).marginal("a", "b"), np.outer(law, law), 0)
    close(accumulated(network, "a", 1e15) / 1e15, law @ np.arange(12))


def test_a_slow_failure_at_a_huge_horizon(either_way):
    queue, alive = Automaton("q", F=UP + 3 * DOWN, states=12), Automaton("failed", states=2)
    network = Network([queue, alive], [Event("fail", 1e-13 * (queue.state > 0), {alive: UP})])
    rate, times = 1e-13 * (1 - geometric(1 / 3, 12)[0]), np.array([1e11, 1e13, 1e14])
    close(until(network, "failed", times), -np.expm1(-rate * times))


def test_a_weak_link_is_not_mistaken_for_rest(monkeypatch):
    monkeypatch.setattr(squaring, "is_quicker", lambda *_: False)
    monkeypatch.setattr("descriptors.timed.uniformisation._MOST_STEPS", 2000)
    network = Network([chain("0>1:1, 1>0:1, 2>3:1, 3>2:1, 1>2:1e-17, 2>1:3e-17")])
    with pytest.raises(NotConverged, match="still changing"):
        transient(network, 1e20)


def test_cyclic_propagation_in_time(monkeypatch):
    monkeypatch.setattr(descriptor, "COMPILE_ABOVE", 0)
    network = load(EXAMPLES / "iterated_deletion.py")
    oracle, first = Oracle(network, 14), network.automata[0]
    expected = oracle.initial() @ linalg.expm(oracle.matrix()) @ oracle.values(first.state)
    close(transient(network, 1.0).mean(first), expected)


def test_an_escape_to_infinity_is_not_answered_from_a_cut():
    network = Network([Automaton("q", F=2 * UP + DOWN, states=NATURALS)], initial={"q": 1})
    with pytest.raises(NotConverged, match="still reach the cuts"):
        until(network, "q == 0")


def test_the_deepest_cut_is_tried_and_does_not_depend_on_earlier_questions(monkeypatch):
    monkeypatch.setattr(measures, "_MOST_CUTS", 3)
    counter = Network([Automaton("n", F=UP, states=NATURALS)])
    close(until(counter, "n >= 180", 170), stats.poisson.sf(179, 170))
    asked = measures.Measures(counter, Settings(), None, None, [])
    asked.laws([20])
    with pytest.raises(NotConverged, match=r"\(0, 200\)"):
        asked.laws([1000])


@pytest.mark.parametrize("time", [-1, math.nan, "soon", math.inf])
def test_a_bad_time_is_named(time):
    with pytest.raises(ModelError, match="the time is"):
        transient(Network([chain("0>1:1")]), time)


def test_endless_gains_and_losses_go_by_their_balance():
    network = Network([chain("0>1:1, 1>0:1")])
    assert (accumulated(network, "x - 0.4"), accumulated(network, "x - 0.6")) == (
        math.inf,
        -math.inf,
    )
    with pytest.raises(NotConverged, match="cancel"):
        accumulated(network, "x - 0.5")
