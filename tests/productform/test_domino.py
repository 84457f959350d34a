"""Fourneau's cases by both routes, and random finite Dominoes."""

import numpy as np
import pytest

from sanpf import (
    DOWN,
    NATURALS,
    UP,
    Active,
    Automaton,
    Domino,
    Event,
    Network,
    NoProductForm,
    Passive,
    state,
)
from sanpf.productform.routes.domino import solve_domino
from sanpf.productform.routes.pit import solve_pit
from sanpf.productform.routes.search import find_product_form
from tests.productform.support import (
    assert_matches_oracle,
    close,
    example,
    loads,
    printed,
    queue,
    script,
)

both_routes = pytest.mark.parametrize("route", [solve_domino, solve_pit])


@both_routes
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("triggers", (0.25, 0.179411764706, 0.294117647059)),
        ("domino_flush", (0.25, 0.25, 0.231204046602)),
        ("long_domino", (0.125, 0.125, 0.123076923077, 0.110921501706, 0.100170648464)),
    ],
)
def test_loads(route, name, expected):
    result = route(example(name))
    assert loads(result) == printed(expected)
    assert result.states is None
    assert result.residual < 1e-13
    assert "global balance" in dict(result.checks)


def test_trigger_rates():
    domino, pit = solve_domino(example("triggers")), solve_pit(example("triggers"))
    assert (domino.gamma["trigger"], domino.omega["trigger"]) == printed((0.4, 0.294117647059))
    assert (domino.gamma["join"], domino.omega["join"]) == printed((0.6, 1))
    assert pit.rates == printed({"join": 0.6, "trigger": 0.4, "trigger#2": 0.117647058824})
    assert find_product_form(example("triggers")).method == "domino"


def test_each_step_of_a_long_domino_has_an_omega():
    result = solve_domino(example("long_domino"))
    assert result.omegas["chain"] == printed((0.125, 0.123076923077, 0.110921501706))


@both_routes
def test_finite_automata(route):
    result = route(example("finite_domino"))
    assert result.marginal("master") == close([1 / 2, 1 / 3, 1 / 6])
    assert result.marginal("slave") == close([4 / 7, 2 / 7, 1 / 7])
    assert result.marginal("relay") == close([7 / 16, 9 / 16])
    assert result.throughput("fall") == close(6)
    assert_matches_oracle(result)
    if route is solve_domino:
        assert (result.gamma["fall"], result.omega["fall"]) == close((6, 3 / 7))


@pytest.mark.parametrize(
    ("route", "message"),
    [
        (
            solve_domino,
            r"eigenvector condition for Γ of domino 'fall'.*'master'.*state \d.*relative",
        ),
        (solve_pit, r"rate condition fails for label 'fall' in automaton 'master'.*state \d"),
        (find_product_form, "Domino: the eigenvector.*PIT: the rate condition"),
    ],
)
def test_the_spoilt_domino_is_refused(route, message):
    with pytest.raises(NoProductForm, match=message):
        route(example("finite_domino").with_parameters(skip=2.5))


def test_an_arrival_cannot_be_the_slave():
    a, b, c = queue("a", 1), queue("b", 0, 3), queue("c", 0, 3)
    network = Network([a, b, c], [Domino("d", (a, 2 * DOWN), (b, UP), (c, UP))])
    with pytest.raises(NoProductForm, match=r"Ω of domino 'd' fails in its slave.*'b'.*state 0"):
        solve_domino(network)


@both_routes
def test_a_slave_that_always_follows(route):
    a, b, slave = queue("a", 1), queue("b", 0, 4), Automaton("slave", states=2)
    move = Domino("move", (a, 5 * DOWN), (slave, [[-1, 1], [1, -1]]), (b, UP))
    result = route(Network([a, b, slave], [move]))
    assert result.probability(a=1, b=2, slave=1) == close(0.8 * 0.2 * 0.75 / 16 / 2)


@both_routes
def test_a_shared_slave_keeps_a_parity(route):
    result = route(example("jackson_dominoes"))
    assert result.probability((state("q2") + state("slave")) % 2 == 1) == 0
    assert result.probability(slave=1) == close(1 / 4)
    assert result.mean("q2") == close(1 / 2)
    assert result.throughput("second") == close(1)
    assert result.probability(q1=1, q2=1, q3=0, slave=1) == close(3 / 16 * 2 / 9 * 4 / 5)


def test_linked_dominoes_approach_the_long_chain():
    distance = script("linked_dominoes")["distance"]
    assert [distance(rate) for rate in (10, 1000)] == close([0.125 / 10, 0.125 / 1000], rel=1e-8)


@both_routes
def test_a_master_alone(route):
    a = queue("a", 1)
    result = route(Network([a], [Domino("leave", (a, 3 * DOWN))]))
    assert (result.mean("a"), result.throughput("leave")) == close((0.5, 1))


@both_routes
def test_a_closed_network_of_dominoes(route):
    queues = [queue(name) for name in "abc"]
    moves = [Domino(f"d{i}", (queues[i], (i + 1) * DOWN), (queues[i - 2], UP)) for i in range(3)]
    result = route(Network(queues, moves, {"a": 5}))
    assert (result.mean("a"), result.throughput("d1")) == printed((3.670098537404, 0.970615527374))
    rates = result.gamma if route is solve_domino else result.rates
    assert list(rates.values()) == printed([0.970615527374] * 3)


def test_labels_that_are_dominoes():
    result = solve_domino(example("trigger_feedback"))
    assert result.network is example("trigger_feedback")
    assert result.gamma == printed({"a": 0.722374841616, "c": 0.805937104039, "d": 1.083562262424})
    assert result.throughput("b") == printed(0.194062895961)


def test_what_is_no_domino():
    a, b = queue("a", 1), queue("b", 1, 3)
    send = Active("s", a, 2 * DOWN)
    cases = {
        "comes back to automaton 'q1'": example("iterated_deletion"),
        "blocked in state 0": Network([a, b], [send, Passive("s", b, DOWN)]),
        "chance 0.5": Network([a, b], [send, Passive("s", b, 0.5 * UP, otherwise="stay")]),
        "rendez-vous": Network([a, b], [Event("e", 2, {a: DOWN, b: UP})]),
        "functional": Network([Automaton("c", state("b") * DOWN, NATURALS), b]),
    }
    for message, network in cases.items():
        with pytest.raises(NoProductForm, match=message):
            solve_domino(network)


def with_eigenvector(random, law, chances):
    """A matrix M with law·M ∝ law. If `chances`, its rows sum to 1, but the first may be empty."""
    size = len(law)
    flows = random.uniform(0.1, 1, (size, size))
    rows = law * np.append(random.integers(2), np.ones(size - 1)) if chances else flows.sum(axis=1)
    for _ in range(2000):  # Sinkhorn scaling gives the flows these row sums and columns ∝ law
        flows *= (rows / np.maximum(flows.sum(axis=1), 1e-300))[:, None]
        flows *= law * rows.sum() / flows.sum(axis=0)
        if (np.abs(flows.sum(axis=1) - rows) <= 5e-16 * rows).all():
            break
    return flows / law[:, None]


def random_dominoes(seed):
    """Choose the laws, then dominoes that have them as eigenvectors, then F to restore balance."""
    random = np.random.default_rng(seed)
    laws = [random.dirichlet(np.full(random.integers(2, 5), 5)) for _ in range(4)]
    moves, chains, gammas = [np.zeros((len(law),) * 2) for law in laws], [], []
    for _ in range(random.integers(1, 4)):
        order, steps, rate = random.permutation(4)[: random.integers(2, 5)], [], 1.0
        for place, number in enumerate(order):
            law = laws[number]
            matrix = with_eigenvector(random, law, chances=place > 0)
            if place == len(order) - 1:
                matrix = random.dirichlet(np.ones(len(law)), len(law))
            moves[number] += rate * matrix
            rate *= (law @ matrix).sum()
            gammas += [rate] * (place == 0)
            steps.append((number, matrix))
        chains.append(steps)
    local = []
    for law, matrix in zip(laws, moves, strict=True):
        surplus = law @ matrix - law * matrix.sum(axis=1)
        flows = np.outer(np.maximum(surplus, 0), np.maximum(-surplus, 0))
        flows /= max(np.maximum(surplus, 0).sum(), 1e-9)
        local.append((flows + 0.1 * np.outer(law, law)) / law[:, None])
    return laws, local, chains, gammas


def build(local, chains):
    automata = [Automaton(f"a{number}", F) for number, F in enumerate(local)]
    dominoes = [
        Domino.chain(f"d{number}", *((automata[place], matrix) for place, matrix in steps))
        for number, steps in enumerate(chains)
    ]
    return Network(automata, dominoes)


@pytest.mark.parametrize("seed", range(12))
def test_random_dominoes_with_a_product_form(seed):
    laws, local, chains, gammas = random_dominoes(seed)
    domino, pit = solve_domino(build(local, chains)), solve_pit(build(local, chains))
    assert list(domino.gamma.values()) == close(gammas)
    assert [pit.rates[name] for name in domino.gamma] == close(gammas)
    for number, law in enumerate(laws):
        assert pit.marginal(f"a{number}") == close(law)
    assert_matches_oracle(domino)


@both_routes
@pytest.mark.parametrize("seed", range(12))
def test_spoilt_random_dominoes_never_give_a_wrong_law(route, seed):
    _, local, chains, _ = random_dominoes(seed)
    local[chains[0][0][0]][0, 1] *= 1 + 10.0 ** -(seed + 1)
    try:
        result = route(build(local, chains))
    except NoProductForm:
        return
    assert seed >= 7
    assert_matches_oracle(result, atol=1e-11)
