"""Simulated intervals against the naive generator, for every kind of synchronisation."""

import itertools
import math

import numpy as np
import pytest
import scipy.linalg

from sanpf import (
    DOWN,
    F_RESET,
    H_RESET,
    INTEGERS,
    LEVEL,
    NATURALS,
    STAY,
    UP,
    Active,
    Automaton,
    Network,
    Passive,
    accumulated,
    shift,
    solve,
    throughput,
    transient,
    until,
)
from sanpf.model.expressions import apply
from sanpf.model.expressions.operators import OPERATORS
from sanpf.simulation.statistics import half_width
from tests.oracle import Oracle, eventually
from tests.random_networks import KINDS, random_network

pytestmark = pytest.mark.filterwarnings("ignore::sanpf.SanpfWarning")
SIMULATED = {"method": "simulation", "seed": 1, "tol": 0.05}


def finite_networks(kind):
    networks = (random_network(seed, kind) for seed in itertools.count())
    return (network for network in networks if network.finite)


def measures(network, oracle):
    yield from ((a.state, oracle.values(a.state)) for a in network.automata)
    yield from ((throughput(name), oracle.firing_rates(name)) for name in network.actions)


def assert_near(found, exact, within=0.06):
    """Twice a 95% interval misses once in 3,000."""
    value, error = found if isinstance(found, tuple) else (found, found.error)
    assert abs(value - exact) <= 2 * error + 1e-12 and error <= within * abs(exact)


@pytest.mark.parametrize("kind", KINDS)
def test_intervals_cover_at_their_nominal_rate(kind):
    """Of 60 intervals, fewer than 51 cover once in 1,400, and widths are held to the spread."""
    for network in finite_networks(kind):
        oracle = Oracle(network)
        limit = eventually(oracle.matrix())
        measure, values = list(measures(network, oracle))[-1]
        if np.ptp(limit, axis=0).max() < 1e-9 and (exact := limit[0] @ values) > 0.2:
            break
    laws = (solve(network, "simulation", 0.3, seed=seed) for seed in range(60))
    found, errors = np.array([law.estimate(measure) for law in laws]).T
    assert (np.abs(found - exact) <= errors).sum() >= 51
    assert 1.5 < errors.mean() / found.std() < 3


@pytest.mark.parametrize("kind", KINDS)
def test_measures_at_a_time_match_the_exponential(kind):
    for network in itertools.islice(finite_networks(kind), 2):
        oracle = Oracle(network)
        exact = oracle.initial() @ scipy.linalg.expm(0.6 * oracle.matrix())
        law = transient(network, 0.6, **SIMULATED | {"tol": 0.3})
        law._experiment.grow(200)
        for measure, values in measures(network, oracle):
            value, error = law.estimate(measure)
            assert abs(value - exact @ values) <= 2 * error + 1e-9


def test_the_interval_of_a_skewed_sample_covers():
    samples = np.random.default_rng(0).exponential(size=(32, 20_000))
    assert 0.94 < (np.abs(samples.mean(axis=0) - 1) <= half_width(samples)).mean() < 0.965


def test_infinite_automata_with_phases_and_negative_levels():
    erlang = NATURALS.with_phases(2, 1)
    stages = 4 * (shift(0, phases=[[0, 1], [0, 0]]) + shift(-1, phases=[[0, 0], [1, 0]]))
    queue = Automaton("queue", F=UP + stages, states=erlang)
    stock = Automaton(
        "stock", F=(1 + 2 * (LEVEL < -2)) * UP + (1 + 2 * (LEVEL > -2)) * DOWN, states=INTEGERS
    )
    law = solve(Network([queue, stock]), **SIMULATED)
    assert_near(law.estimate(queue), 0.5 + 0.25 * 1.5 / (2 * 0.5))  # Pollaczek and Khinchine
    assert_near(law.estimate(queue.phase == 1), 0.25)
    assert_near(law.estimate(stock), -2)
    joint = law.marginal(queue, stock)
    assert joint.sum() == pytest.approx(1)
    assert joint.at((0, 0), -2) == pytest.approx(0.5 * 0.5, rel=0.1)
    assert joint.sum(axis=1) @ [level for level, _ in joint.states] == pytest.approx(
        law.mean(queue)
    )


def test_a_cycle_of_labels_that_reads_the_level_on_its_way():
    pile = Automaton("pile", F=3 * UP, states=NATURALS)
    gong = Automaton("gong", states=1)
    entries = [
        Active("take", gong, STAY),
        Passive("take", pile, LEVEL / (LEVEL + 1) * DOWN, emits="take", otherwise="stay"),
    ]
    network = Network([pile, gong], entries)
    law, exact = solve(network, **SIMULATED), solve(network, "descriptor")
    assert_near(law.estimate(pile), exact.mean(pile))
    assert_near(law.estimate(throughput("take")), 3 + 1)
    assert law.throughput("take", pile.state) == pytest.approx(
        exact.throughput("take", pile.state), rel=0.1
    )


def test_resets_draw_from_the_law_that_they_make():
    endless = Automaton("endless", F=UP + 3 * DOWN + H_RESET, states=NATURALS)
    bounded = Automaton("bounded", F=UP + 3 * DOWN + 2 * F_RESET, states=4)
    law = solve(Network([endless, bounded]), **SIMULATED)
    assert_near(law.estimate(endless), 1)  # the load is 1 / (3 - 1)
    assert_near(law.estimate(bounded), solve(Network([bounded]), "descriptor").mean(bounded))
    alone = Network([bounded])
    later = transient(alone, 0.5, **SIMULATED)
    assert_near(later.estimate(bounded), transient(alone, 0.5).mean(bounded))


def test_until_and_accumulated_rewards():
    part = Automaton("part", F={(0, 1): 2, (1, 2): 1}, states=3)
    network, times = Network([part]), np.array([2.0, 0.5])
    chances = until(network, part.state == 2, times, **SIMULATED)
    for found, time in zip(chances, times, strict=True):
        assert_near(found, (1 - math.exp(-time)) ** 2)
    late = until(network, part.state == 1, 1.0, hold=part.state == 0, start=0.5, **SIMULATED)
    assert_near(late, math.exp(-1) - math.exp(-2))
    earned = accumulated(network, 1 + 4 * (part.state == 0), 2.0, **SIMULATED)
    assert_near(earned, 2 + 2 * (1 - math.exp(-4)))


def test_a_start_is_uniform_over_a_condition_that_trials_would_not_meet():
    cells = [Automaton(f"c{k}", states=6) for k in range(30)]
    network = Network(cells, initial=(sum(c.state for c in cells) == 5) & (cells[1].state < 1))
    law = transient(network, 0, **SIMULATED)
    assert_near(law.estimate(cells[29].state == 0), 28 / 33)  # of the compositions of 5 in 29
    assert law.mean(sum(c.state for c in cells)) == pytest.approx(5)


def test_every_operator_computes_what_the_model_says():
    a, b = Automaton("a", states=[-2.5, 3]), Automaton("b", states=[2, 0, -1])
    unary = ("not", "neg", "abs", "floor", "ceil", "trunc", "exp", "log", "sqrt")
    for x, y in ((-2.5, 2), (3, 2), (3, -1)):
        asked = []
        for name in OPERATORS:
            operands = [a.state + b.state] if name in unary else [a.state, b.state]
            asked.append(apply("max", -99, apply(name, *operands, *[7] * (name == "where"))))
        law = transient(Network([a, b], initial={"a": x, "b": y}), 0, **SIMULATED | {"tol": 0.9})
        for each in asked:
            exact = float(each.evaluate(lambda v, x=x, y=y: x if v.automaton == "a" else y))
            if not math.isnan(exact):
                assert law.mean(each + 1000) - 1000 == pytest.approx(exact)
