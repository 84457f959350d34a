"""Textbook models whose cost once depended on how they were written, at small sizes."""

import itertools
import math
import random

import numpy as np
import pytest
from scipy import sparse

from descriptors import Descriptor, Term, stationary
from descriptors.kronecker.split import Expansion
from descriptors.progress import watched
from descriptors.solvers import fronts, gth
from sanpf import (
    DOWN,
    LEVEL,
    NATURALS,
    UP,
    Automaton,
    Event,
    Network,
    TooLarge,
    minimum,
    solve,
    state,
)
from sanpf.numerical.building import compile_closed
from tests import oracle


def shuffled(network, seed):
    automata = random.Random(seed).sample(network.automata, len(network.automata))
    return Network(automata, network.synchronisations, network.initial)


def torus(rows, columns):
    spin = {(i, j): 2 * state(f"s{i}_{j}") - 1 for i in range(rows) for j in range(columns)}

    def site(i, j):
        around = (i, j + 1), (i, j - 1), (i + 1, j), (i - 1, j)
        field = 0.02 + sum(spin[a % rows, b % columns] for a, b in around)
        up, down = (1 / (1 + math.e ** (sign * 2 * field)) for sign in (-1, 1))
        return Automaton(f"s{i}_{j}", F=up * UP + down * DOWN, states=2)

    return Network(itertools.starmap(site, spin))


def clients(count, resources):
    busy = sum(state(f"c{i}") for i in range(count))
    return Network(
        Automaton(f"c{i}", F=(0.3 + 0.05 * i) * (busy < resources) * UP + DOWN, states=2)
        for i in range(count)
    )


@pytest.fixture
def expansions(monkeypatch):
    """The calls that expand inner states: a count of work that no clock disturbs."""
    calls, expand = [], Expansion.inner_moves
    monkeypatch.setattr(Expansion, "inner_moves", lambda *a: calls.append(a[1]) or expand(*a))
    return calls


def test_a_torus_with_two_wells_has_the_boltzmann_law_without_an_explicit_matrix():
    result = solve(shuffled(torus(4, 4), 1), "descriptor")
    order = [int(a.name[1]) * 4 + int(a.name[3]) for a in result.network.automata]
    spins = np.empty((1 << 16, 16))
    spins[:, order] = 2 * np.indices([2] * 16).reshape(16, -1).T - 1
    grid = spins.reshape(-1, 4, 4)
    bonds = grid * (np.roll(grid, 1, 1) + np.roll(grid, 1, 2))
    law = np.exp((bonds + 0.02 * grid).sum(axis=(1, 2)))
    assert np.abs(result.vector - law / law.sum()).sum() < 1e-9
    assert result.solver == "aggregation"


def test_rates_that_read_neighbours_make_few_blocks_even_in_the_worst_order():
    plan = torus(2, 9).descriptor().plan
    assert plan.blocks < plan.rows / 2


@pytest.mark.parametrize("terms", ["a - b", "2 * (a + b)"])
def test_a_rate_that_reads_one_sum_makes_few_blocks_however_the_sum_is_written(terms):
    total = 0
    for i in range(16):
        x = state(f"x{(7 * i) % 16}")
        total = (total - x if i % 2 else total + x) if terms == "a - b" else total + 2 * (x + 1)
    automata = [Automaton(f"x{i}", F=UP + (1 + abs(total)) * DOWN, states=2) for i in range(16)]
    found = Network(automata).descriptor()
    assert found.plan.blocks < found.plan.rows
    bits = found.states()
    values = bits @ (-1) ** np.arange(16) if terms == "a - b" else 2 * (bits + 1).sum(axis=1)
    exits = 16 + bits.sum(axis=1) * np.abs(values)
    np.testing.assert_allclose(-found.diagonal(), exits)


def test_a_test_that_turns_on_rounding_is_read_as_it_is_written():
    weights, written = [0.1, 0.2, 0.3, 0.1, 0.7, 0.2, 0.3, 0.1, 0.4], [0, 8, 1, 7, 2, 6, 3, 5, 4]
    load = sum(weights[i] * state(f"x{i}") for i in written)
    for limit in (0.6, 0.7, 0.9, 1.2, 1.3):
        moves = (load <= limit) * UP + DOWN
        network = Network(Automaton(f"x{i}", F=moves, states=2) for i in range(9))
        found = network.descriptor().to_sparse().toarray()
        np.testing.assert_array_equal(found, oracle.Oracle(network).matrix())


def polling(count):
    server = Automaton("server", states=count)
    stations = [Automaton(f"s{i}", F=0.1 * UP, states=2) for i in range(count)]
    moves = [{(i, (i + 1) % count): 1} for i in range(count)]
    events = [
        Event(f"e{i}", 1, {server: moves[i], s: [[9, 0], [1, 0]]}) for i, s in enumerate(stations)
    ]
    return Network([*stations, server], events)


def long_queue_first(room):
    source = Automaton("source", F=0.01 * (4 - LEVEL) * UP + 0.01 * LEVEL * DOWN, states=5)
    return Network([Automaton("q", F=0.3 * source.state * UP + DOWN, states=room + 1), source])


@pytest.mark.parametrize("network", [torus(2, 8), polling(12), long_queue_first(6000)])
def test_the_layout_costs_about_the_same_in_any_order(network):
    plans = [compile_closed(shuffled(network, seed), None).descriptor.plan for seed in range(5)]
    assert max(plan.bytes for plan in plans) <= 2 * min(plan.bytes for plan in plans)
    assert max(plan.rows for plan in plans) ** 2 <= plans[0].states


def test_a_long_queue_has_the_law_of_a_short_one_that_is_never_full():
    short = oracle.Oracle(long_queue_first(250))
    expected = oracle.stationary(short.matrix())[:50]
    long = solve(long_queue_first(12_000), "descriptor")
    np.testing.assert_allclose(long.vector[:50], expected, rtol=2e-2)
    rates = long.network.descriptor().to_sparse()
    inflow = long.vector @ (rates - sparse.diags_array(rates.diagonal()))
    np.testing.assert_allclose(inflow[:20_000], -(long.vector * rates.diagonal())[:20_000], 1e-12)


def test_many_clients_on_few_resources_have_the_truncated_product_law():
    result = solve(shuffled(clients(54, 3), 0), "descriptor")
    sums = np.abs(np.poly(0.3 + 0.05 * np.arange(54)))[:4]
    busy = sum(state(f"c{i}") for i in range(54))
    assert result.states == sum(math.comb(54, k) for k in range(4))
    assert result.mean(busy) == pytest.approx(sums @ np.arange(4) / sums.sum(), rel=1e-8)
    assert result._compiled.descriptor.plan.rows < result.states / 4


def test_the_shorter_of_two_queues_is_joined_without_a_step_for_each_state(expansions):
    def queues(room):
        a, b = state("a"), state("b")
        share = [(x == minimum(a, b)) / (1 + (a == b)) for x in (a, b)]
        pairs = zip("ab", share, strict=True)
        return Network(Automaton(n, F=1.2 * s * UP + DOWN, states=room) for n, s in pairs)

    result, small = solve(queues(200), "descriptor"), oracle.Oracle(queues(26))
    assert (result.states, len(expansions) < 4000) == (40_000, True)
    expected = oracle.stationary(small.matrix()) @ small.values(state("a"))
    assert result.mean("a") == pytest.approx(expected, rel=1e-8)


def shift(size, step):
    return sparse.eye_array(size, k=step)


def test_a_long_closed_cycle_is_passed_in_strides(expansions):
    size = 60_000
    up, down = shift(size, 1), shift(size, -1)
    found = Descriptor([size, size], [Term([up, down]), Term([down, up], 2.0)], [0, size - 1])
    assert (found.states() == np.c_[np.arange(size), np.arange(size)[::-1]]).all()
    assert len(expansions) < 2000
    np.testing.assert_allclose(stationary(found).vector[:900], 0.5 ** np.arange(1, 901), 1e-11)


def test_a_queue_that_only_an_outer_cycle_moves_is_passed_in_strides(expansions):
    """A guard stops the queue short of its last levels, which a stride must not jump."""
    size, last = 400_000, 300_007
    turn = sparse.coo_array(([1.0], ([2], [0])), (3, 3))
    up = sparse.diags_array(1.0 * (np.arange(size - 1) != last), offsets=1)
    terms = [Term([shift(3, 1), None]), Term([turn, up]), Term([turn, shift(size, -1)], 2.0)]
    found = Descriptor([3, size], terms, [0, 0])
    assert (found.shape[0], len(expansions) < 2000) == (3 * (last + 1), True)
    assert found.reached(found.root, backward=True).count() == 3 * (last + 1)


@pytest.mark.parametrize("seed", range(6))
def test_the_compiled_band_matches_rational_arithmetic(seed, monkeypatch):
    generator = np.random.default_rng(seed)
    rates = 10.0 ** generator.uniform(-14, 3, (12, 12))
    kept = np.abs(np.subtract.outer(range(12), range(12))) <= 1 + seed % 2
    kept[:, [3, 8][: seed // 2]] = kept[[3, 8][: seed // 2]] = True
    monkeypatch.setattr(fronts, "_HUB_DEGREE", 1.3)
    matrix = gth.off_diagonal(rates * kept)
    expected = oracle.exact_stationary(matrix.toarray())
    np.testing.assert_allclose(gth.Band(matrix).stationary(matrix.data), expected, rtol=1e-13)


def test_the_compiled_band_balances_wells_across_a_valley_deeper_than_a_double():
    slow, fast = np.ones(30_000), np.full(30_000, 2.0)
    up, down = np.r_[slow, fast], np.r_[fast, slow]
    up[30_000] *= 3
    law = gth.stationary(sparse.diags_array([down, up], offsets=[-1, 1]))
    assert (law[0], law[-1]) == pytest.approx((0.125, 0.375), rel=1e-10)


def test_a_hopeless_model_gets_advice_that_fits_it(monkeypatch):
    monkeypatch.delenv("SANPF_MEMORY", raising=False)

    def tied(names, states):
        """Each reads the next, so that they are not solved apart."""
        following = zip(names, [*names[1:], names[0]], strict=True)
        return Network(
            Automaton(name, F=UP + (i + 2 + (state(other) > 0)) * DOWN, states=states)
            for i, (name, other) in enumerate(following)
        )

    with pytest.raises(TooLarge, match=r"fewer than its 70 automata\."):
        solve(tied([f"x{i}" for i in range(70)], 2), "descriptor")
    monkeypatch.setenv("SANPF_MEMORY", "50MB")
    queues = tied("abc", NATURALS)
    with pytest.raises(TooLarge, match=r"'c' lower with truncate, or raise SANPF_MEMORY, or .*mpi"):
        solve(queues, "descriptor", truncate=300)


def test_progress_is_told_before_and_after_the_iterations():
    steps = []
    with watched(steps.append):
        solve(clients(16, 9), "descriptor", progress=steps.append)
    works = [*dict.fromkeys(step.solver for step in steps)]
    assert works[:2] == ["finding the reachable states", "laying out the generator"]
    assert works.index("second start") > works.index("aggregation")
    assert sum(step.done == 1 for step in steps) == 1
    assert steps[-1].done < 1


def test_a_loss_network_is_laid_out_with_its_longest_class_last():
    used = sum((i + 1) * state(f"r{i}") for i in range(5))
    classes = [
        Automaton(f"r{i}", (used + i < 30) * UP + LEVEL * DOWN, 30 // (i + 1) + 1) for i in range(5)
    ]
    for network in (Network(classes), Network(classes[::-1])):
        assert list(compile_closed(network, None).space.dimension)[-1] == "r0"
