"""Nested dissection gives every probability of a large plane chain, or declines."""

import numpy as np
import pytest
from scipy import sparse

import descriptors
from descriptors.solvers import direct
from descriptors.solvers.dissection import dissected_law
from descriptors.solvers.gth import stationary
from sanpf import DOWN, LEVEL, UP, Automaton, Event, Network, passage_time, solve
from tests import oracle
from tests.chains import geometric
from tests.descriptors.test_reduction import line


def grid(*lines):
    rates = sparse.csr_array(sparse.kronsum(*lines[::-1]))
    return rates / rates.data.max()


@pytest.mark.parametrize("seed", range(6))
def test_irregular_chains_with_a_hub_match_a_dense_solve(seed):
    random = np.random.default_rng(seed)
    points = random.random((700, 2))
    near = np.abs(points[:, None] - points).sum(axis=2) < [0.1, 0.06, 0.03][seed % 3]
    rates = near * random.random(near.shape) * (random.random(near.shape) < 0.8)
    rates[5], rates[:, 5] = 1e-3 * random.random((2, 700))
    np.fill_diagonal(rates, 0)
    expected = oracle.stationary(rates - np.diag(rates.sum(axis=1)))
    np.testing.assert_allclose(dissected_law(sparse.csr_array(rates), np.inf), expected, rtol=1e-8)


def test_rare_states_of_a_grid_are_right_though_its_far_corner_underflows():
    ones = np.ones(219)
    law = dissected_law(grid(line(50 * ones, ones), line(ones, 10 * ones)), np.inf)
    expected = np.kron(0.98 * 0.02 ** np.arange(220.0)[::-1], 0.9 * 0.1 ** np.arange(220.0))
    assert expected.min() == 0
    np.testing.assert_allclose(law, expected, rtol=1e-11, atol=1e-250)


@pytest.mark.parametrize("steep", [1e3, 1e6])
def test_two_wells_beyond_the_range_of_doubles_are_left_to_the_band(steep):
    slow, fast = np.ones(120), np.full(120, steep)
    rates = grid(line(np.r_[slow, fast], np.r_[fast, slow]), line(slow[:84], slow[:84]))
    assert dissected_law(rates, np.inf) is None
    if steep == 1e3:
        assert stationary(rates).reshape(241, 85)[:120].sum() == pytest.approx(0.5, rel=1e-10)


def test_a_costly_dissection_is_declined():
    ones = np.ones(99)
    assert dissected_law(grid(line(ones, ones), line(ones, ones)), 1e7) is None


def test_predators_and_prey_are_solved_exactly():
    """Their flows turn in a spiral, on which aggregation stalls."""
    prey = Automaton("prey", (1 + LEVEL * (1 - LEVEL / 300)) * UP, 301)
    hunters = Automaton("hunters", UP + 0.5 * LEVEL * DOWN, 301)
    eat = Event("eat", 2.5 / 300 * prey.state * hunters.state, {prey: DOWN, hunters: UP})
    result = solve(network := Network([prey, hunters], [eat]), "descriptor")
    cycled = solve(network, "descriptor", solver="multilevel")
    assert np.abs(cycled.vector - result.vector).sum() < 1e-9
    assert result.solver == "gth"
    gained = result.throughput("eat") + result.probability(hunters.state < 300)
    assert 0.5 * result.mean(hunters) == pytest.approx(gained, rel=1e-12)


def test_a_solid_grid_in_one_dimension_is_swept_without_a_try_at_reduction(monkeypatch):
    ones = np.ones(15)
    rates = sparse.kronsum(grid(*[line(ones, 2 * ones)] * 2), grid(*[line(ones, 3 * ones)] * 2))
    for name in ("gth", "planar_gth"):
        monkeypatch.setattr(direct, name, None)
    limit = descriptors.stationary(descriptors.Descriptor([16**4], [descriptors.Term([rates])]))
    laws = [geometric(ratio, 16) for ratio in (1 / 3, 1 / 3, 1 / 2, 1 / 2)]
    assert np.abs(limit.vector - np.einsum("a,b,c,d->abcd", *laws).ravel()).sum() < 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_a_transient_part_without_cycles_takes_one_pass(seed, monkeypatch):
    monkeypatch.setattr(direct, "stationary", None)
    random, order = np.random.default_rng(seed), np.random.default_rng(seed).permutation(80)
    rates = np.triu(10 ** random.uniform(-3, 3, (80, 80)) * (random.random((80, 80)) < 0.1), 1)
    rates += np.eye(80, k=1)
    times = np.linalg.solve((np.diag(rates.sum(axis=1)) - rates)[:-1, :-1], np.ones(79))
    first, last = np.argsort(order)[[0, -1]].tolist()
    network = Network([Automaton("a", rates[order][:, order])], initial={"a": first})
    assert passage_time(network, f"a == {last}") == pytest.approx(times[0], rel=1e-11)
