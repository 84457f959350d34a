"""Whatever order, split and search the engine chooses, the chain is the declared one."""

import numpy as np
import pytest
import scipy.io

from descriptors import descriptor
from descriptors.blocks import matrix
from descriptors.kronecker import split
from descriptors.regions import spreading
from descriptors.states import closure, reachability
from sanpf import export, solve, transient
from sanpf.numerical.compile import choices, propagation
from tests.oracle import Oracle, eventually
from tests.random_networks import CUT, KINDS, random_network


def other_split(states):
    """Fewer outer dimensions while rows are many, and then any number."""
    count, now = len(states.grid.sizes), states.grid.split
    return states.regridded((now + states.size) % count)


CHOICES = {
    "plain search": [(reachability, "_HEAD_START", -(10**9)), (spreading, "_HEAD_START", -(10**9))],
    "compiled visit": [(spreading, "_HEAD_START", -(10**9)), (spreading, "_COMPILED_ABOVE", -1)],
    "frontiers": [(closure, "CALL_WORK", 1), (closure, "LARGEST_LISTED", 0)],
    "guards": [(reachability, "_EAGER_ROWS", 0), (split, "ROW_COST", 0.01)],
    "new splits": [(reachability, "_EAGER_ROWS", 0), (reachability, "rebalanced", other_split)],
    "unmerged": [(matrix, "_FEW_ENTRIES", 0), (matrix, "_MERGING_GROWTH", 0)],
}


def shuffled(seed):
    return lambda _, sizes: np.random.default_rng(seed).permutation(list(sizes)).tolist()


@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.parametrize("kind", ["event", "functional", "domino"])
@pytest.mark.parametrize("seed", range(40, 43))
def test_each_search_and_layout_gives_the_naive_chain(choice, kind, seed, monkeypatch):
    for change in [*CHOICES[choice], (descriptor, "COMPILE_ABOVE", 0)]:
        monkeypatch.setattr(*change)
    network = random_network(seed, kind)
    oracle, found = Oracle(network, CUT), network.descriptor(truncate=CUT)
    local, expected = list(oracle.local.values()), oracle.matrix()
    assert [tuple(local[d][i] for d, i in enumerate(s)) for s in found.states()] == oracle.states
    x = np.cos(np.arange(len(expected)))
    np.testing.assert_allclose(x @ found, x @ expected, atol=1e-11)
    law = solve(network, "descriptor", truncate=CUT).vector
    np.testing.assert_allclose(law, oracle.initial() @ eventually(expected), atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(20, 22))
def test_vectors_and_exports_keep_the_declared_order(kind, seed, monkeypatch, tmp_path):
    monkeypatch.setattr(choices, "chosen_order", shuffled(seed))
    monkeypatch.setattr(propagation, "_LARGEST_CLOSED_BY_CHOICE", 0)
    network = random_network(seed, kind)
    oracle, result = Oracle(network, CUT), solve(network, "descriptor", truncate=CUT)
    expected = oracle.initial() @ eventually(oracle.matrix())
    np.testing.assert_allclose(result.vector, expected, atol=1e-10)
    start = transient(network, [0.0], truncate=CUT)[0].vector
    np.testing.assert_allclose(start, oracle.initial(), atol=1e-14)
    last = network.automata[-1].state
    assert result.mean(last) == pytest.approx(expected @ oracle.values(last), abs=1e-9)

    of_vector = export.write_vector(result, tmp_path / "law.npy")
    of_matrix = export.write_generator(network, tmp_path / "q.mtx", CUT)
    np.testing.assert_allclose(np.load(tmp_path / "law.npy"), expected, atol=1e-10)
    written = scipy.io.mmread(tmp_path / "q.mtx", spmatrix=False).toarray()
    np.testing.assert_allclose(written, oracle.matrix(), rtol=1e-12, atol=1e-15)
    assert of_vector.read_text() == of_matrix.read_text()
