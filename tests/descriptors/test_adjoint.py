"""Bounds from the Poisson equation, against rational arithmetic."""

from contextlib import suppress
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from descriptors import Descriptor, NotConverged, Settings, Term, stationary
from descriptors.adjoint import correctors, poisson
from descriptors.adjoint.means import Means, Total
from tests.rational import exact_limit, exact_total

KINDS = ["plain", "stiff", "rare", "reducible"]


def random_rates(seed, kind):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    size = int(random.integers(2, 9))
    rates = random.uniform(0.1, 3, (size, size)) * (random.random((size, size)) < 0.4)
    rates[np.arange(size), (np.arange(size) + 1) % size] += random.uniform(0.1, 3, size)
    if kind == "stiff":
        rates *= 10.0 ** random.integers(-9, 10, rates.shape)
    elif kind == "rare":
        rates = np.triu(np.tril(rates, 1), 1) * 1e-12 + np.tril(rates + 1, -1)
    elif kind == "reducible":
        rates[random.integers(1, size)] = 0
        rates[-2:, :-2] = 0
        rates[-1, -2] += 1
    np.fill_diagonal(rates, 0)
    reward = np.eye(size)[-1] if kind == "rare" else random.normal(size=size) + (seed % 2) * 3
    return rates, reward


def solved(rates):
    chain = Descriptor([len(rates)], [Term([rates])], start=[0])
    return stationary(chain), chain.states()[:, 0]


@pytest.mark.parametrize("kind", KINDS)
def test_a_mean_lies_in_a_narrow_interval(kind):
    for seed in range(15):
        rates, reward = random_rates(seed, kind)
        limit, states = solved(rates)
        low, high = Means(limit).bounds(reward[states], 1e-10)
        assert low <= exact_limit(rates, reward) <= high
        assert high - low <= 1e-9 * exact_limit(rates, np.abs(reward))


@pytest.mark.parametrize("kind", KINDS[:3])
def test_a_total_lies_in_a_narrow_interval(kind):
    for seed in range(15):
        rates, reward = random_rates(seed, kind)
        chain, reward = Descriptor([len(rates)], [Term([rates])], start=[0]), np.abs(reward[::-1])
        inside = np.arange(len(rates)) < len(rates) - 1
        total = Total.within(chain, chain.support(inside), reward, 0 * reward, Settings())
        low, high = total.bounds(1e-10)
        assert low <= exact_total(rates, inside, reward, 0 * reward) <= high
        assert high - low <= 1e-9 * high


@pytest.mark.parametrize("spoiling", [1e-12, 1e-3, 1.0, 1e6])
@pytest.mark.parametrize("kind", KINDS)
def test_a_spoilt_potential_and_law_leave_the_interval_true(kind, spoiling, monkeypatch):
    random, calls = np.random.default_rng(0), []

    every = correctors.candidates

    def spoilt(system):
        honest = next(every(system))()

        def solve(e, reduction):
            calls.append(e)
            h = honest.solve(e, reduction)
            return h + spoiling * np.abs(h).max() * random.normal(size=len(h))

        yield lambda: SimpleNamespace(solve=solve)

    monkeypatch.setattr(correctors, "candidates", spoilt)
    for seed in range(5):
        rates, reward = random_rates(seed, kind)
        limit, states = solved(rates)
        for _, run in limit.classes:
            run.vector = random.dirichlet(np.ones(len(run.law)))
        # With h this bad, a passage between classes may get no bound at all.
        with suppress(*[NotConverged] * (spoiling >= 1 and limit.closed_classes > 1)):
            low, high = Means(limit).bounds(reward[states], 1e-10)
            assert low <= exact_limit(rates, reward) <= high
    assert calls


def test_an_interval_is_rounded_outwards():
    third = Fraction(1, 3)
    low, high = poisson.Interval(third, third).outwards()
    assert low < third < high == np.nextafter(low, 1)


@pytest.mark.parametrize("stage", range(1, 4))
@pytest.mark.parametrize("restarting", [False, True])
def test_each_corrector_narrows_the_interval(stage, restarting, monkeypatch):
    up, down = np.eye(12, k=1), np.eye(12, k=-1)
    terms = [Term([up, None], 1.0), Term([down, up], 2.0), Term([None, down], 1.5)]
    chain = Descriptor([12, 12], terms, start=[0, 0])
    rates = chain.to_sparse().toarray()
    level = 1.0 * chain.states()[:, 1]
    every = correctors.candidates
    monkeypatch.setattr(correctors, "candidates", lambda system: iter([[*every(system)][stage]]))
    if restarting:
        inside = level < 11
        true = np.linalg.solve(-rates[inside][:, inside], level[inside])[0]
        found = Total.within(chain, chain.support(inside), level, 0 * level, Settings()).bounds(
            1e-9
        )
    else:
        limit = stationary(chain)
        true, found = limit.mean(level), Means(limit).bounds(level, 1e-9)
    assert found.outwards() == pytest.approx((true, true), rel=1e-9)
