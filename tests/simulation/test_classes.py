"""The proofs that two states lie in different closed classes, against the naive generator."""

import itertools
import math

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from sanpf import LEVEL, NATURALS, Automaton, Network, shift
from sanpf.simulation.circuit import width_of
from sanpf.simulation.classes import ClosedClasses
from sanpf.simulation.graph import Graph
from sanpf.simulation.tables import Assembly
from tests.oracle import Oracle
from tests.random_networks import CUT, KINDS, random_network

pytestmark = pytest.mark.filterwarnings("ignore::sanpf.SanpfWarning")


def separated(network, codes, arcs=math.inf):
    graph = Graph(Assembly(network, ()), np.array(codes))
    return ClosedClasses(graph, arcs, math.inf).explain(lambda members: len(members) < 2)


@pytest.mark.parametrize("kind", KINDS)
def test_states_that_can_meet_are_never_separated(kind):
    """On a finite chain the search also separates all that cannot."""
    for seed in range(6):
        network = random_network(seed, kind)
        oracle = Oracle(network, CUT)
        reach = np.isfinite(shortest_path(csr_array(oracle.matrix() > 0), unweighted=True))
        widths = [width_of(automaton.states) for automaton in network.automata]
        chosen = np.random.default_rng(seed).integers(len(oracle.states), size=4)
        for pair in itertools.combinations(chosen, 2):
            codes = [
                [
                    level * w + phase
                    for (level, phase), w in zip(oracle.states[k], widths, strict=True)
                ]
                for k in pair
            ]
            meet, apart = (reach[pair[0]] & reach[pair[1]]).any(), separated(network, codes, 20_000)
            assert not (meet and apart)
            assert meet or apart or not network.finite


@pytest.mark.parametrize("back", [0, 1])
def test_a_move_far_beyond_the_levels_visited_joins_two_classes(back):
    moves = shift(2) + 3 * shift(-2) + back * (LEVEL > 10_000) * shift(-3)
    assert separated(Network([Automaton("q", F=moves, states=NATURALS)]), [[0], [1]]) != back
