"""A table of chains with known laws, crossed with every solver: each is right, or raises."""

import functools

import numpy as np
import pytest
from scipy import sparse

from descriptors import (
    SOLVERS,
    Descriptor,
    DescriptorError,
    NotConverged,
    Settings,
    Table,
    Term,
    TooLarge,
    stationary,
)
from descriptors.solvers import direct, driver, pairs
from descriptors.solvers import gth as reduction
from tests.chains import geometric


def line(up, down):
    return sparse.diags_array([down, up], offsets=[-1, 1], dtype=float)


def queue(count, up, down):
    return line(np.full(count - 1, up), np.full(count - 1, down))


def independent(*parts):
    sizes = [matrix.shape[0] for matrix, _ in parts]
    terms = [Term({d: matrix}) for d, (matrix, _) in enumerate(parts)]
    return Descriptor(sizes, terms), functools.reduce(np.kron, [law for _, law in parts])


def with_reference(descriptor):
    return descriptor, reduction.stationary(descriptor.to_sparse())


def tandem(count, rates):
    up, down = queue(count, 1, 0), queue(count, 0, 1)
    moves = [Term({d: down, d + 1: up}, rate) for d, rate in enumerate(rates[1:-1])]
    terms = [Term({0: up}, rates[0]), *moves, Term({len(moves): down}, rates[-1])]
    return Descriptor([count] * (len(moves) + 1), terms)


def hidden_parity(leak):
    """Two switches flip together; only a weak move changes their parity, seen in no marginal."""
    flip, fill = np.array([[0, 1], [1, 0]]), queue(12, 1, 1.5)
    odd = Table([0, 3], [[1, 3], [3, 1]])
    terms = [
        Term({0: flip, 3: flip}),
        Term({0: flip}, leak, [odd]),
        Term({1: fill}),
        Term({2: fill}),
    ]
    law = np.einsum("ad,b,c->abcd", [[3, 1], [1, 3]], *[geometric(1 / 1.5, 12)] * 2) / 8
    return Descriptor([2, 12, 12, 2], terms), law.ravel()


def two_wells(depth):
    up, down = np.repeat([1.0, 2.0], depth), np.repeat([2.0, 1.0], depth)
    up[depth] *= 3
    law = np.cumprod(np.append(1, up / down))
    return line(up, down), law / law.sum()


WEAK = line([1, 1e-9, 1], [1, 3e-9, 1]), np.array([3, 3, 1, 1]) / 8
FAINT = line([1, 1e-15, 1], [1, 3e-15, 1]), WEAK[1]
QUEUE = queue(30, 1, 2), geometric(0.5, 30)
CHAINS = {
    "periodic": lambda: independent((queue(2, 1, 1), [1 / 2, 1 / 2])),
    "oscillating": lambda: independent((queue(2, 1, 2), [2 / 3, 1 / 3])),
    "ring": lambda: independent((np.roll(np.diag([1, 2, 4]), 1, 1), np.array([4, 2, 1]) / 7)),
    "rare": lambda: independent((queue(4, 1e-8, 1), geometric(1e-8, 4))),
    "weak link": lambda: independent(WEAK),
    "weak link outside": lambda: independent(WEAK, QUEUE, QUEUE),
    "faint link inside": lambda: independent(QUEUE, QUEUE, FAINT),
    "weak parity": lambda: hidden_parity(1e-5),
    "faint parity": lambda: hidden_parity(1e-14),
    "two wells": lambda: independent(two_wells(50), QUEUE),
    "long queue": lambda: independent((queue(1500, 0.99, 1), geometric(0.99, 1500))),
    "tandem": lambda: with_reference(tandem(9, [1, 1.2, 0.9, 1.5])),
    "heavy tandem": lambda: with_reference(tandem(50, [1, 1.02, 1.01])),
    "fast tandem": lambda: with_reference(tandem(40, [1e9, 2e6, 4e6])),
}
ALWAYS_RIGHT = ("auto", "gth", "multilevel")
EASY = ("periodic", "oscillating", "ring", "rare", "tandem")


@functools.cache
def built(name):
    return CHAINS[name]()


@pytest.mark.parametrize("solver", ["auto", *SOLVERS])
@pytest.mark.parametrize("name", CHAINS)
def test_a_solver_is_right_or_raises(name, solver):
    descriptor, expected = built(name)
    last = np.arange(len(expected)) == len(expected) - 1
    try:
        limit = stationary(
            descriptor, Settings(solver, max_iterations=3000 if name in EASY else 150)
        )
        np.testing.assert_allclose(limit.vector, expected, rtol=0, atol=1e-9)
        assert limit.residual <= 1e-10
        assert limit.mean(last * 1.0) == pytest.approx(expected[-1], rel=1e-8, abs=1e-170)
    except NotConverged:
        assert solver not in ALWAYS_RIGHT
        assert name not in EASY


@pytest.mark.parametrize("name", CHAINS)
def test_the_default_is_right_where_state_reduction_is_too_costly(name, monkeypatch):
    monkeypatch.setattr(driver, "COMPILE_ABOVE", 0)
    monkeypatch.setattr(driver, "_THIN_STATES", 0)
    monkeypatch.setattr(driver, "LAST_RESORT_STATES", 0)
    descriptor, expected = built(name)
    limit = stationary(descriptor)
    assert np.abs(limit.vector - expected).sum() < 1e-9
    assert limit.solver in ("aggregation", "multilevel")


@pytest.mark.parametrize("last", ["aggregation", "gth", "multilevel"])
def test_the_default_adds_pairs_or_changes_method_on_a_stall(last, monkeypatch):
    monkeypatch.setattr(pairs, "_BYTES_PER_FLOW", 1 if last == "aggregation" else 10**12)
    if last == "multilevel":
        monkeypatch.setattr(direct, "_FLOPS_PER_STATE", 0)
    limit = stationary(tandem(170, [1, 1.01, 1.02]))
    solvers = [*dict.fromkeys(["aggregation", last])]
    assert [*dict.fromkeys(step.solver for step in limit.history)] == solvers
    assert np.abs(limit.vector - reduction.stationary(limit.descriptor.to_sparse())).sum() < 1e-9


def test_a_failure_carries_the_best_vector_and_the_history():
    descriptor, expected = built("tandem")
    with pytest.raises(NotConverged, match="power reached an error") as caught:
        stationary(descriptor, Settings("power", max_iterations=60))
    assert len(caught.value.history) == 60
    assert 1e-6 < np.abs(caught.value.best - expected).sum() < 0.5


def test_less_memory_makes_the_method_leaner_and_then_refuses(monkeypatch):
    descriptor = tandem(14, [1, 1.5, 1.4, 1.3, 1.6, 1.5])
    roomy = stationary(descriptor)
    monkeypatch.setenv("SANPF_MEMORY", f"{5.2 * descriptor.plan.vector_bytes}")
    lean = stationary(descriptor)
    assert len(lean.history) > len(roomy.history)
    assert np.abs(lean.vector - roomy.vector).sum() < 1e-9
    monkeypatch.setenv("SANPF_MEMORY", f"{2.5 * descriptor.plan.vector_bytes}")
    with pytest.raises(TooLarge, match="537,824 states are too many"):
        stationary(descriptor)


def test_an_unknown_solver_is_named():
    with pytest.raises(DescriptorError, match="no solver 'jacobi'"):
        stationary(built("ring")[0], Settings("jacobi"))


@pytest.mark.parametrize("solver", ["aggregation", "multilevel", "gth"])
def test_a_large_transient_part_shares_out_the_mass(solver):
    """A gambler's ruin beside two queues, which carry on in either closed class."""
    walk = line([0] + [1] * 19, [1.1] * 19 + [0])
    descriptor = Descriptor(
        [21, 30, 30], [Term([walk]), Term({1: QUEUE[0]}), Term({2: QUEUE[0]})], [7, 0, 0]
    )
    limit = stationary(descriptor, Settings(solver))
    won = (1 - 1.1**7) / (1 - 1.1**20)
    assert (limit.closed_classes, limit.transient_states) == (2, 19 * 900)
    expected = np.outer([1 - won, *[0] * 19, won], QUEUE[1])
    np.testing.assert_allclose(descriptor.marginal(limit.vector, [0, 2]), expected, atol=1e-9)


@pytest.mark.parametrize("solver", ["auto", "aggregation"])
@pytest.mark.parametrize("seed", range(6))
def test_a_minor_well_gets_its_small_share(seed, solver, monkeypatch):
    """Links that shut each other out lock into one side or the other; the law is a product."""
    monkeypatch.setattr(driver, "COMPILE_ABOVE", 0)
    monkeypatch.setattr(driver, "_THIN_STATES", 0)
    random = np.random.default_rng(seed)
    rates, terms = 10 ** random.uniform(3, 5) * random.uniform(0.9, 1.1, 13), []
    for link, rate in enumerate(rates):
        rivals = {other: [[1, 0], [0, 0]] for other in range(13) if (link + other) % 2}
        terms += [Term({link: [[0, 1], [0, 0]], **rivals}, rate), Term({link: [[0, 0], [1, 0]]})]
    descriptor = Descriptor([2] * 13, terms, [0] * 13)
    expected = np.prod(rates ** descriptor.states(), axis=1)
    try:
        found = stationary(descriptor, Settings(solver)).vector
        assert np.abs(found - expected / expected.sum()).sum() < 1e-9
    except NotConverged:
        assert solver != "auto"
