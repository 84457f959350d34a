import numpy as np
import pytest
from scipy import sparse

from descriptors.adjoint.reduction import AbsorbingFactors
from descriptors.errors import NotConverged, TooLarge
from descriptors.solvers.gth import stationary
from tests import oracle


def line(up, down):
    return sparse.diags_array([down, up], offsets=[-1, 1]).tocsr()


@pytest.mark.parametrize("seed", range(10))
def test_each_probability_of_a_stiff_chain_matches_rational_arithmetic(seed):
    random = np.random.default_rng(seed)
    rates = 10.0 ** random.uniform(-14, 3, (9, 9)) * (random.random((9, 9)) < 0.3)
    rates += np.roll(np.diag(10.0 ** random.uniform(-14, 3, 9)), 1, axis=1)
    np.testing.assert_allclose(stationary(rates), oracle.exact_stationary(rates), rtol=1e-13)


@pytest.mark.parametrize("count", [1, 2, 64, 65, 66, 129, 700])
def test_random_sparse_chains_match_a_dense_solve(count):
    rates = sparse.random_array((count, count), density=min(3 / count, 1), rng=count).toarray()
    rates += np.roll(np.eye(count), 1, axis=1)
    generator = rates - np.diag(rates.sum(axis=1))
    np.testing.assert_allclose(stationary(rates), oracle.stationary(generator), rtol=1e-9)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_long_line_neither_overflows_nor_densifies(reverse):
    ones = np.ones(199_999)
    law = stationary(line(2 * ones, ones))[::-1] if reverse else stationary(line(ones, 2 * ones))
    np.testing.assert_allclose(law[:900], 0.5 ** np.arange(1, 901), rtol=1e-11)


def test_two_wells_balance_across_a_valley_deeper_than_a_double():
    slow, fast = np.ones(2000), np.full(2000, 2.0)
    up, down = np.r_[slow, fast], np.r_[fast, slow]
    up[2000] *= 3
    law = stationary(line(up, down))
    assert (law[0], law[-1]) == pytest.approx((0.125, 0.375), rel=1e-10)


def test_a_grid_gives_the_product_of_its_lines():
    first, second = line(np.ones(79), np.full(79, 1.3)), line(np.ones(59), np.full(59, 4.0))
    expected = np.outer(1.3 ** -np.arange(80), 4.0 ** -np.arange(60)).ravel()
    grid = sparse.kronsum(second, first)
    np.testing.assert_allclose(stationary(grid), expected / expected.sum(), rtol=1e-11)
    with pytest.raises(TooLarge, match="front"):
        stationary(grid, max_flops=1e5)


def test_two_closed_classes_are_refused():
    with pytest.raises(NotConverged, match="reducible"):
        stationary(np.kron(np.eye(2), [[0, 1], [1, 0]]))


@pytest.mark.parametrize("size", [1, 5, 300, 1500, 60_000])
def test_columns_give_the_time_to_climb_out_of_a_well(size):
    up, down = np.full(size, 1.0), np.full(size, 1 + 60 / max(size, 100))
    steps = np.zeros(size)
    for level in range(size):
        steps[level] = (1 + (level > 0) * down[level] * steps[level - 1]) / up[level]
    rates = sparse.diags_array([down[1:], up[:-1]], offsets=[-1, 1], shape=(size, size))
    columns = AbsorbingFactors(sparse.csr_array(rates), up * (np.arange(size) == size - 1))
    assert columns.solve(np.ones(size)) == pytest.approx(np.cumsum(steps[::-1])[::-1], rel=1e-10)


def test_columns_of_a_long_chain_with_hubs_match_a_sparse_solve():
    size, random = 55_000, np.random.default_rng(0)
    rates = sparse.diags_array(
        random.uniform(1, 2, (3, size)), offsets=[-1, 1, 2], shape=(size, size)
    )
    rates = sparse.lil_array(rates)
    rates[::7, 3], rates[::5, 900], rates[3, 10::90] = 0.1, 0.2, 0.01
    rates.setdiag(0)
    rates, leak = sparse.csr_array(rates), 0.01 * (np.arange(size) % 3 == 0)
    reward = random.normal(size=size)
    found = AbsorbingFactors(rates, leak).solve(reward)
    assert (rates.sum(axis=1) + leak) * found - rates @ found == pytest.approx(reward, abs=1e-11)
