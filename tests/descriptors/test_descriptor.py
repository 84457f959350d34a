import math

import numpy as np
import pytest
import sparse
from scipy.sparse import linalg

from descriptors import Descriptor, DescriptorError, InvalidRate, Table, Term, TooLarge
from descriptors import descriptor as module
from descriptors.kernels import engine

UP, DOWN = np.eye(3, k=1), np.eye(3, k=-1)


def dense_generator(sizes, terms):
    total = 0
    for term in terms:
        product = term.rate * np.eye(1)
        for d, size in enumerate(sizes):
            product = np.kron(
                product, term.factors[d].toarray() if d in term.factors else np.eye(size)
            )
        total = total + product
    return total - np.diag(total.sum(axis=1))


@pytest.mark.parametrize("seed", range(8))
def test_threaded_kernel_equals_the_kronecker_sum(seed, monkeypatch):
    monkeypatch.setattr(module, "COMPILE_ABOVE", 0)
    monkeypatch.setattr(engine, "_WORK_PER_THREAD", 1)
    monkeypatch.setenv("SANPF_THREADS", "3")
    random = np.random.default_rng(seed)
    sizes = [*random.integers(2, 5, 2), random.integers(2, 9), random.integers(1, 19)]

    def factor(size):
        band = np.eye(size, k=random.integers(-2, 3)) * (random.random(size) if seed % 2 else 1)
        return band + random.random((size, size)) * (random.random((size, size)) < 0.1 * (seed % 4))

    terms = [
        Term(
            {d: factor(size) for d, size in enumerate(sizes) if random.random() < 0.5},
            random.random(),
        )
        for _ in range(9)
    ]
    found, expected = Descriptor(sizes, terms), dense_generator(sizes, terms)
    x = random.normal(size=len(expected))
    np.testing.assert_allclose(x @ found, x @ expected, atol=1e-12)
    np.testing.assert_allclose(found @ x, expected @ x, atol=1e-12)
    assert len(found.engine.parts) == 3


def test_threads_share_one_row_once_the_sparse_products_have_cost_enough(monkeypatch):
    monkeypatch.setattr(module, "_ENTRIES_BEFORE_KERNELS", 20_000)
    monkeypatch.setattr(engine, "_WORK_PER_THREAD", 1)
    monkeypatch.setenv("SANPF_THREADS", "3")
    random = np.random.default_rng(0)
    terms, x = [Term([random.random((150, 150))])], random.normal(size=150)
    found, expected = Descriptor([150], terms), dense_generator([150], terms)
    for count in range(4):
        np.testing.assert_allclose(found.multiply(x, np.zeros(150)), x @ expected, atol=1e-11)
        assert ("engine" in vars(found)) == (count >= 2)


def small():
    return Descriptor([3, 3], [Term([DOWN, UP], 2.0), Term([UP, DOWN], 5.0)], start=[2, 0])


def test_it_is_a_linear_operator_on_the_reachable_states():
    descriptor = small()
    expected = np.array([[-5, 5, 0], [2, -7, 5], [0, 2, -2]])
    assert descriptor.states().tolist() == [[0, 2], [1, 1], [2, 0]]
    assert isinstance(descriptor, linalg.LinearOperator)
    np.testing.assert_array_equal(descriptor @ np.eye(3), expected)
    np.testing.assert_array_equal(np.eye(3) @ descriptor, expected)
    np.testing.assert_array_equal(descriptor.T @ [1j, 0, 1], expected.T @ [1j, 0, 1])
    np.testing.assert_array_equal([1, 2, 3] @ descriptor, [1, 2, 3] @ expected)
    with pytest.raises(ValueError, match="length 3"):
        np.ones(4) @ descriptor


@pytest.mark.parametrize("compile_above", [0, 100])
def test_multiply_takes_any_real_vectors_and_writes_only_to_out(compile_above, monkeypatch):
    monkeypatch.setattr(module, "COMPILE_ABOVE", compile_above)
    terms = [Term([DOWN, UP], 2.0), Term([UP, None], 5.0), Term([None, DOWN], 3.0)]
    descriptor, dense = Descriptor([3, 3], terms), dense_generator([3, 3], terms)
    counts = np.arange(18) ** 2
    vectors = [counts[:9], counts.astype(float)[::2], counts.astype("f4")[8::-1], counts[:9] > 9]
    for x in [*vectors, counts[:9].astype(">f8"), np.broadcast_to(1.0, 9), list(range(9))]:
        np.testing.assert_array_equal(descriptor.multiply_right(x), dense @ x)
        for dtype, where in [("f4", slice(9)), ("f8", slice(0, 18, 2)), ("f8", slice(9))]:
            room, expected = np.full(30, 7, dtype), np.full(30, 7.0)
            expected[where] = 2 * np.array(x) + 3 * (x @ dense)
            descriptor.multiply(x, room[where], 2, 3)
            np.testing.assert_array_equal(room, expected)
    x = np.ones(9)
    for faulty in [(x, x), (x, np.ones(8)), (x, np.ones(9, int)), (1j * x, np.ones(9))]:
        with pytest.raises(DescriptorError, match=r"vector|floating-point"):
            descriptor.multiply(*faulty)
    with pytest.raises(DescriptorError, match="contiguous doubles"):
        descriptor.engine.sweep(x, np.ones(9, "f4"), False, 1.0)


def test_the_tensor_has_source_then_target_axes():
    tensor = small().to_tensor()
    assert tensor.shape == (3, 3, 3, 3)
    dense = tensor.todense()  # to index the tensor itself, `sparse` would first compile its kernels
    assert (dense[2, 0, 1, 1], dense[0, 2, 1, 1], dense[1, 1, 1, 1], tensor.nnz) == (2, 5, -7, 7)


def test_the_plan_prints_states_terms_and_bytes():
    plan = small().plan
    assert (plan.states, plan.product_states, plan.terms, plan.transitions) == (3, 9, 2, 4)
    assert "3 reachable, of 9" in str(plan)
    assert "24 B a vector" in str(plan)


def test_a_sparse_table_is_a_functional_rate():
    table = sparse.COO([[0, 1], [2, 2]], [4.0, 0.0], shape=(3, 3), fill_value=1.0)
    descriptor = Descriptor([3, 3], [Term({0: sparse.COO(UP)}, 2.0, [Table([0, 1], table)])])
    assert (-descriptor.diagonal()).tolist() == [2, 2, 8, 2, 2, 0, 0, 0, 0]


def test_only_a_reachable_fault_is_an_error():
    rates = Table([0, 1], np.where(np.eye(3), np.nan, 1))
    terms = [Term([DOWN, UP], 1.0, [rates], name="swap")]
    assert Descriptor([3, 3], terms, start=[1, 0]).shape == (2, 2)
    with pytest.raises(InvalidRate, match=r"swap has the rate nan in state \(1, 1\)"):
        Descriptor([3, 3], terms, start=[2, 0])


def test_few_reachable_states_in_a_product_beyond_any_integer():
    off, on = [[0, 0], [1, 0]], [[0, 1], [0, 0]]
    ring = [Term({d: off, (d + 1) % 80: on}) for d in range(80)]
    descriptor = Descriptor([2] * 80, ring, start=[1] + [0] * 79)
    np.testing.assert_array_equal(descriptor.states(), np.eye(80)[::-1])


def test_a_closed_network_has_the_states_of_its_simplex():
    up, down = np.eye(13, k=1), np.eye(13, k=-1)
    ring = [Term({d: down, (d + 1) % 7: up}) for d in range(7)]
    assert Descriptor([13] * 7, ring, start=[12] + [0] * 6).shape[0] == math.comb(18, 6)


def test_a_set_beyond_memory_is_refused_during_the_search(monkeypatch):
    monkeypatch.setenv("SANPF_MEMORY", "40MB")
    flip, stay = [[0, 1], [1, 0]], np.eye(2)
    terms = [Term({d: flip, (d + 1) % 40: stay}) for d in range(40)]
    with pytest.raises(TooLarge, match="40 MB is available"):
        Descriptor([2] * 40, terms, start=[0] * 40)


def test_the_reachable_set_is_reused_only_if_the_moves_are_the_same():
    first = small()
    faster = Descriptor([3, 3], [Term([DOWN, UP], 3.0), Term([UP, DOWN], 1.0)], [2, 0], like=first)
    stopped = Descriptor([3, 3], [Term([DOWN, UP], 0.0), Term([UP, DOWN], 1.0)], [2, 0], like=first)
    assert faster.layout.states is first.layout.states
    assert faster.diagonal().tolist() == [-1, -4, -3]
    assert stopped.shape == (1, 1)


@pytest.mark.parametrize(
    ("sizes", "term", "start", "message"),
    [
        ([3, 2], Term([UP, UP]), (), r"shape \(3, 3\) in dimension 1"),
        ([3], Term({2: UP}), (), "dimension 2 of 1"),
        ([3], Term([UP]), (3,), "no state"),
        ([], Term([]), (), "at least one"),
    ],
)
def test_bad_input_is_named(sizes, term, start, message):
    with pytest.raises(DescriptorError, match=message):
        Descriptor(sizes, [term], start)


def test_dense_factors_are_multiplied_by_the_shuffle():
    random = np.random.default_rng(0)
    descriptor = Descriptor(
        [30] * 3, [Term(random.random((2, 30, 30))), Term({2: np.eye(30, k=1)})]
    )
    x = random.random(27_000)
    assert descriptor._shuffle is not None
    np.testing.assert_allclose(x @ descriptor, descriptor.multiply(x, np.empty_like(x)), atol=1e-8)
    assert np.abs(descriptor @ np.ones(27_000)).max() < 1e-8
