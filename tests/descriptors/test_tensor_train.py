"""The tensor train alone, against dense chains and closed forms."""

import math
from functools import reduce
from itertools import pairwise

import numpy as np
import pytest

from descriptors import Descriptor, InvalidRate, NotConverged, Settings, Table, Term, TooLarge
from descriptors.errors import EmptyStart, InvalidInput
from descriptors.graphs import components
from descriptors.tensor_train import TensorTrain, continuation
from descriptors.tensor_train.layout import LaidChain
from descriptors.tensor_train.ordering import coupled_orders
from tests import oracle


def up(size):
    return np.eye(size, k=1)


def down(size):
    return np.eye(size, k=-1)


def line(count, size=2, places=None):
    places = list(range(count) if places is None else places)
    hops = [Term({a: down(size), b: up(size)}) for a, b in pairwise(places)]
    return [Term({places[0]: up(size)}), *hops, Term({places[-1]: down(size)})]


def ring(count, size):
    return [Term({k: down(size), (k + 1) % count: up(size)}, 1 + k % 3) for k in range(count)]


def random_terms(random, sizes):
    """So few moves that most chains have unreachable or transient states, or several classes."""
    terms = []
    for _ in range(random.integers(4, 14)):
        moved, read = (random.permutation(len(sizes))[: random.integers(1, 3)] for _ in range(2))
        factors = {
            d: random.uniform(0.5, 2, (n := sizes[d], n)) * (random.random((n, n)) < 0.4)
            for d in moved.tolist()
        }
        table = random.integers(0, 4, [sizes[d] for d in read])
        terms.append(Term(factors, 10.0 ** random.integers(-20, 1), [Table(read.tolist(), table)]))
    return terms


def test_the_flow_of_the_exclusion_process_is_a_ratio_of_catalan_numbers():
    count, steps = 16, []
    terms = line(count, places=np.random.default_rng(0).permutation(count).tolist())
    train = TensorTrain([2] * count, terms, [0] * count, Settings(tol=1e-7, progress=steps.append))
    value, error = train.mean(terms[:1])
    assert abs(value - (count + 2) / (4 * count + 2)) <= error <= 1e-7 * value
    assert train.count() == 2**count and train.rank < 30
    assert steps == train.history and "dual at rank" in steps[-1].solver


@pytest.mark.parametrize("seed", range(40))
def test_states_and_rates_are_exactly_those_of_the_descriptor(seed):
    random = np.random.default_rng(seed)
    sizes = random.integers(2, 4, 4).tolist()
    terms, start = (
        random_terms(random, sizes),
        [Table(d, np.eye(n)[0]) for d, n in enumerate(sizes)],
    )
    listed = Descriptor(sizes, terms, start)
    rates, states = listed.to_sparse(), listed.states()
    part = components(rates, strong=True)
    source, target = (part[end] for end in rates.nonzero())
    closed = np.setdiff1d(part, source[source != target])
    if len(closed) > 1:
        with pytest.raises(NotConverged, match="several closed classes"):
            LaidChain.best(sizes, terms, start)
        return
    chain = LaidChain.best(sizes, terms, start)
    assert chain.sets.count(chain.reachable) == len(states)
    assert chain.sets.count(chain.recurrent) == (part == closed[0]).sum()
    full = reduce(
        lambda a, b: np.tensordot(a, b, 1), (c.summed(0, 1, 2, 3) for c in chain.generator())
    )
    places = np.ravel_multi_index(states[:, chain.diagram.order].T, chain.diagram.sizes)
    levels = np.unravel_index(places, full.shape[1:-1:2])
    found = full[0, *(end for own in levels for end in (own, own[:, None])), 0]
    moves = ~np.eye(len(states), dtype=bool)
    assert found[moves] == pytest.approx(rates.toarray()[moves], rel=1e-13, abs=0)
    assert np.abs(found.sum(axis=1)).max() <= 1e-13 * max(100 * term.rate for term in terms)


@pytest.mark.parametrize(
    ("sizes", "terms", "start"),
    [
        ([4] * 4, ring(4, 4), [3, 3, 1, 0]),
        ([7] * 4, ring(4, 7), [6, 1, 0, 0]),
        ([3] * 4, [*ring(3, 3), Term({3: up(3)}), Term({3: down(3), 0: up(3) + down(3)})], [0] * 4),
        ([9], [Term([up(9)]), Term([down(9)], 2)], [0]),
    ],
)
def test_a_joint_marginal_keeps_to_the_closed_class(sizes, terms, start):
    listed, train = Descriptor(sizes, terms, start), TensorTrain(sizes, terms, start)
    dimensions = [0] if sizes[0] > 3 else [3, 1]
    exact = listed.marginal(oracle.stationary(listed.to_sparse().toarray()), dimensions)
    found, errors = train.marginal(dimensions)
    assert train.count() == listed.shape[0]
    assert (np.abs(found - exact) <= errors + 1e-14).all()
    assert (errors <= 1e-6 * np.maximum(found, 1e-3)).all()


def test_populations_are_never_mixed():
    with pytest.raises(NotConverged, match="several closed classes"):
        TensorTrain([3] * 30, ring(30, 3))
    assert TensorTrain([2] * 30, ring(30, 2), [1] * 4 + [0] * 26).count() == math.comb(30, 4)


def test_what_is_transient_has_a_mean_of_exactly_zero():
    terms = [Term({0: up(3)}), Term({1: up(2) + down(2)}, 1, [Table(0, [1, 2, 3])])]
    train = TensorTrain([3, 2], terms, [0, 0])
    assert (train.count(), train.count(recurrent=True)) == (6, 2)
    assert train.mean(Table(0, [1, 1, 0])) == (0, 0)
    assert train.example([Table(0, [0, 1, 0]), Table(1, [0, 1])]) == (1, 1)


def test_shuffled_lines_and_nested_terms_are_put_in_order():
    places = np.random.default_rng(1).permutation(30).tolist()
    nested = [Term(dict.fromkeys(places[:count], down(2))) for count in range(1, 31)]
    assert list(coupled_orders(30, line(30, places=places))[0]) in (places, places[::-1])
    found = [d for d in coupled_orders(30, nested)[0] if d != places[0]]
    assert found in (places[1:], places[:0:-1])


def test_a_hub_that_constrains_the_others_goes_first():
    count, serving = 14, np.eye(15)
    terms = [Term({k: up(2)}) for k in range(count)]
    for k in range(count):
        begin, end = np.outer(serving[-1], serving[k]), np.outer(serving[k], serving[-1])
        terms += [Term({count: begin, k: np.diag([0, 1])}), Term({count: end, k: down(2)})]
    assert (
        LaidChain.best([2] * count + [15], terms, [Table(count, serving[-1])]).diagram.order[0]
        == count
    )


@pytest.mark.parametrize("rate", [-1.0, math.nan, math.inf])
def test_a_faulty_rate_counts_only_in_a_reachable_state(rate):
    def chain(state):
        table = np.ones((3, 3))
        table[state] = rate
        terms = [Term([down(3), up(3)], 1, [Table([0, 1], table)], "hop"), Term([up(3), down(3)])]
        return TensorTrain([3, 3], terms, [2, 0])

    assert chain((2, 1)).mean(Table(0, [0, 1, 2])).value == pytest.approx(1, rel=1e-9)
    with pytest.raises(InvalidRate, match=rf"hop has the rate {rate:g} in state \(1, 1\)"):
        chain((1, 1))


def test_an_answer_that_cannot_be_confirmed_raises():
    train = TensorTrain([3] * 3, line(3, 3), [0] * 3)
    with pytest.raises(NotConverged, match="rounding hides"):  # the flows are equal
        train.mean([Term({0: up(3)}), Term({2: down(3)}, -1)])


def test_memory_and_time_are_planned(monkeypatch):
    with pytest.raises(TooLarge, match="automata of up to 1,500 states"):
        TensorTrain([2, 2000], [])
    monkeypatch.setenv("SANPF_MEMORY", "1MB")
    with pytest.raises(TooLarge, match=r"rank \d+ would need"):
        TensorTrain([30] * 4, line(4, 30), [0] * 4).mean(Table(3, np.arange(30)))
    monkeypatch.setattr(continuation, "_MOST_WORK", 1e4)
    with pytest.raises(TooLarge, match="7 kinds of partial states, would take too long"):
        TensorTrain([7] * 4, ring(4, 7), [6, 0, 0, 0])


def test_bad_input():
    with pytest.raises(InvalidInput, match="sizes"):
        TensorTrain([], [])
    with pytest.raises(InvalidInput, match="dimension 2 of 2"):
        TensorTrain([2, 2], line(3))
    with pytest.raises(EmptyStart):
        TensorTrain([2, 2], line(2), [Table(0, [0, 0])])
