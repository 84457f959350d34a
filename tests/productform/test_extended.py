"""Beyond the first RCAT: closed networks, blocking, exclusion, and rates that read others."""

import math
from itertools import permutations

import numpy as np
import pytest

from sanpf import (
    DOWN,
    LEVEL,
    NATURALS,
    STAY,
    UP,
    Active,
    Automaton,
    Event,
    Network,
    NoProductForm,
    Passive,
    load,
    solve,
    state,
)
from sanpf.model.expressions import Variable
from sanpf.model.states import StateSpace
from sanpf.productform.proof import enumeration
from sanpf.productform.routes.pit import solve_pit
from sanpf.productform.routes.search import find_product_form
from sanpf.stations import Buffer, assemble, connect, jackson
from tests.productform.support import (
    EXAMPLES,
    assert_matches_oracle,
    close,
    example,
    printed,
    queue,
)

CYCLE = (3.670098537404, 0.865494233573, 0.464407229022)


def mean_value_analysis(demands, customers):
    lengths = np.zeros(len(demands))
    for count in range(1, customers + 1):
        waits = demands * (1 + lengths)
        lengths = count * waits / waits.sum()
    return lengths, customers / waits.sum()


def test_a_closed_cycle_of_events():
    result = find_product_form(example("closed_cycle"))
    assert [result.mean(name) for name in ("q1", "q2", "q3")] == printed(CYCLE)
    assert result.throughput("leave3") == printed(0.970615527374)
    assert any("extended RCAT" in condition for condition, _ in result.checks)
    assert_matches_oracle(result)


def file_like_cycle(forbidden=None, rates=(1, 2, 3)):
    """As a reader gives it: variables, rates inside the parts, and a condition for the start."""
    spaces = [StateSpace.of_variables({f"n{i}": range(6)}) for i in range(3)]
    queues = [Automaton(f"m{i}", states=space) for i, space in enumerate(spaces)]
    n = [Variable(f"m{i}", f"n{i}") for i in range(3)]
    events = [
        Event(
            f"e{i}",
            1,
            {queues[i - 2]: (n[i - 2] < 5) * UP, queues[i]: rates[i] * (n[i] > 0) * DOWN},
        )
        for i in range(3)
    ]
    events.append(Event("idle", 1, {queues[0]: 7 * (n[0] == 0) * STAY}))
    start = (n[0] == 5) & (n[1] == 0) & (n[2] == 0)
    return Network(queues, events, start, forbidden=forbidden and forbidden(n))


def test_a_closed_cycle_as_a_file_gives_it():
    result = find_product_form(file_like_cycle(lambda n: {"too many": n[0] + n[1] > 5}))
    assert [result.mean(f"n{i}") for i in range(3)] == printed(CYCLE)
    assert result.throughput("idle") == close(7 * result.probability(n0=0))


def test_a_forbidden_state_or_a_bad_rate_is_left_to_the_descriptor():
    with pytest.raises(NoProductForm, match="forbidden: full"):
        find_product_form(file_like_cycle(lambda n: {"full": (n[1] == 2) & (n[2] == 3)}))
    with pytest.raises(NoProductForm):
        find_product_form(file_like_cycle(rates=(1, 4 - Variable("m1", "n1"), 3)))
    a, b = queue("a", 1, 1, 3), Automaton("b", (1 - state("a")) * (UP + DOWN), 2)
    with pytest.raises(NoProductForm, match="negative"):
        find_product_form(Network([a, b]))


def test_roles_are_tried_the_other_way_round():
    """The rate belongs to the automaton that rises."""
    a, b = Automaton("a", states=5), Automaton("b", states=5)
    events = [Event("pull", 1, {a: DOWN, b: (1 + LEVEL) * UP}), Event("push", 3, {b: DOWN, a: UP})]
    assert_matches_oracle(find_product_form(Network([a, b], events, {"a": 4})))


def test_a_wider_rendez_vous_is_refused():
    a, b, c = (queue(name, 1, 1, 3) for name in "abc")
    with pytest.raises(NoProductForm, match="'e' is a rendez-vous of 3"):
        find_product_form(Network([a, b, c], [Event("e", 1, {a: UP, b: UP, c: DOWN})]))


@pytest.mark.parametrize("spread", [3.0, 1e6])
def test_fifty_queues_and_500_customers(spread):
    random = np.random.default_rng(1)
    rates, routing = spread ** random.uniform(size=50), random.dirichlet(np.ones(50), 50)
    result = find_product_form(jackson(None, rates, routing, customers=[10] * 50))
    visits = np.linalg.matrix_power(routing, 64)[0]
    lengths, cycles = mean_value_analysis(visits / rates, 500)
    assert [result.mean(f"q{n}") for n in range(50)] == close(lengths, rel=1e-9)
    assert result.throughput("q7.arrival") == close(cycles * visits[7], rel=1e-9)
    assert result.states == math.comb(549, 49)


def test_a_large_closed_cycle_of_finite_automata():
    rates = np.linspace(1, 9, 20)
    queues = [Automaton(f"q{n}", states=201) for n in range(20)]
    moves = [Event(f"e{n}", rates[n], {queues[n]: DOWN, queues[n - 1]: UP}) for n in range(20)]
    result = find_product_form(Network(queues, moves, {"q3": 200}))
    assert [result.mean(q) for q in queues] == close(mean_value_analysis(1 / rates, 200)[0])


def test_blocking_with_reversible_routing():
    result = solve_pit(example("blocking"))
    means = [result.mean(name) for name in ("q1", "q2", "q3")]
    assert means == printed((1.532258064516, 1.677419354839, 0.790322580645))
    assert result.states == 8
    oracle, law = assert_matches_oracle(result)
    assert result.throughput("q1.arrival") == close(law @ oracle.firing_rates("q1.arrival"))


def test_a_large_network_with_blocking_is_not_listed():
    rates = 1 + np.arange(12) / 4
    queues = [Buffer(f"q{n}", rate, 20, customers=10) for n, rate in enumerate(rates)]
    result = solve_pit(assemble(connect(a, b, 1 / 11) for a, b in permutations(queues, 2)))
    weights = [rate ** -np.arange(21.0) for rate in rates]
    rest = np.ones(1)
    for weight in weights[1:]:
        rest = np.convolve(rest, weight)
    law = weights[0] * rest[120 - np.arange(21)]
    assert result.marginal("q0") == close(law / law.sum())


@pytest.mark.parametrize("capacity", [2, 3])
def test_blocking_in_a_one_way_cycle_is_right_or_refused(capacity):
    queues = [Buffer(f"q{n}", n + 1.0, capacity, customers=1) for n in range(4)]
    with pytest.raises(NoProductForm, match="global balance fails"):
        solve_pit(assemble(connect(queues[n - 1], queues[n]) for n in range(4)))


def test_an_open_tandem_with_blocking_is_refused():
    a, b = queue("a", 1, 0, 4), queue("b", 0, 2, 4)
    with pytest.raises(NoProductForm, match=r"structural condition fails.*global balance fails"):
        solve_pit(Network([a, b], [Active("s", a, 3 * DOWN), Passive("s", b, UP)]))


def test_a_queue_that_invisible_transitions_freeze():
    a, gate = queue("a"), Automaton("gate", [[0, 1, 0], [0, 0, 2], [3, 0, 0]])
    labels = [Active("in", a, UP), Active("out", a, 4 * DOWN)]
    labels += [Passive(name, gate, STAY.where(LEVEL < 2)) for name in ("in", "out")]
    result = solve_pit(Network([a, gate], labels))
    assert result.probability(a=2, gate=2) == close(3 / 64 * 2 / 11)
    assert result.throughput("in") == close(9 / 11)
    with pytest.raises(NoProductForm, match="structural condition fails"):
        solve_pit(Network([a, gate], [*labels[:3], Passive("out", gate, STAY)]))


def test_mutual_exclusion():
    p, q = Automaton("p", 2 * DOWN, 2), Automaton("q", 5 * DOWN, 2)
    labels = [Active("a", p, UP), Passive("a", q, {(0, 0): 1})]
    labels += [Active("b", q, 3 * UP), Passive("b", p, {(0, 0): 1})]
    result = solve_pit(Network([p, q], labels))
    assert result.marginal("p", "q").ravel() == close(np.array([1, 0.6, 0.5, 0]) / 2.1)


def test_competing_chains():
    result = solve_pit(example("exclusion"))
    assert result.states == 8
    assert_matches_oracle(result)


def test_a_resource_shared_through_guards():
    busy = sum(state(f"p{n}") for n in range(7))
    network = Network(Automaton(f"p{n}", (n + 1) * (busy < 3) * UP + 2 * DOWN, 2) for n in range(7))
    assert_matches_oracle(find_product_form(network))


def test_a_slow_guard_cannot_hide_behind_fast_moves():
    fast = {(0, 1): 1e7, (1, 0): 1e7, (2, 3): 1e7, (3, 2): 1e7}
    slow = {(1, 2): 1e-7 * (1 + state("b")), (2, 1): 1e-7}
    a, b = Automaton("a", {**fast, **slow}, 4), Automaton("b", 1e-7 * (UP + DOWN), 2)
    with pytest.raises(NoProductForm):
        find_product_form(Network([a, b]))


def test_lcfs_from_the_customers_view():
    """Harrison 4.3: an arrival suspends the customer in service, and a departure resumes it."""
    states = ["out", "1", "2", "1'", "2'"]
    slots = [Automaton(f"c{n}", {("1", "2"): 2.0}, states) for n in range(4)]
    source = Automaton("source", states=1)
    labels = [Active("b0", source, [[1.0]]), Passive("d0", source, STAY)]
    for n, slot in enumerate(slots):
        labels += [Passive(f"b{n}", slot, {("out", "1"): 1})]
        labels += [Active(f"d{n}", slot, {("1", "out"): 2.0, ("2", "out"): 2.0})]
        if n < 3:
            suspend = {("1", "1'"): 1, ("2", "2'"): 1, ("1'", "1'"): 1, ("2'", "2'"): 1}
            labels += [Passive(f"b{n}", slot, suspend, emits=f"b{n + 1}")]
            labels += [Passive(f"d{n + 1}", slot, {("1'", "1"): 1, ("2'", "2"): 1})]
    result = solve_pit(Network([source, *slots], labels))
    assert result.probability(c0="2'", c1="1'", c2="2") == close(result.probability(c0="out") / 64)
    assert_matches_oracle(result)


def test_global_dependence():
    result = find_product_form(example("global_dependence"))
    i, j = np.indices((60, 60))
    law = 0.25 ** (i + j) * 1.02 ** -(i * j).astype(float)
    assert result.marginal("i", "j")[:9, :9] == close(law[:9, :9] / law.sum())
    assert result.mean("i * j") == close((i * j * law).sum() / law.sum())
    assert result.throughput("proceed") == close(0.5)
    assert any("Kolmogorov" in condition for condition, _ in result.checks)
    assert "not a product" in result.notes[0]


def test_a_dependence_that_fails_kolmogorov():
    i = Automaton("i", UP + 4 * 1.02 ** state("j") * DOWN, NATURALS)
    j = Automaton("j", UP + 4 * 1.03 ** state("i") * DOWN, NATURALS)
    with pytest.raises(NoProductForm, match=r"Kolmogorov.*state \(1, 1\)"):
        find_product_form(Network([i, j]))


def test_a_separable_law_that_rises_again_far_out_is_refused():
    with pytest.raises(NoProductForm, match="does not decay"):
        find_product_form(example("global_dependence").with_parameters(x=0.99))


def test_sixty_processes_share_twenty_resources():
    """Exclusion through a semaphore is a conservation law, so its 1e16 states are not listed."""
    semaphore = Automaton("free", states=21)
    processes = [Automaton(f"p{n}", states=2) for n in range(60)]
    events = [Event(f"take_{p.name}", 1, {p: UP, semaphore: DOWN}) for p in processes]
    events += [Event(f"give_{p.name}", 2, {p: DOWN, semaphore: UP}) for p in processes]
    result = find_product_form(Network([semaphore, *processes], events, {"free": 20}))
    weights = np.array([math.comb(60, busy) / 2**busy for busy in range(20, -1, -1)])
    assert result.marginal("free") == close(weights / weights.sum())
    assert result.states == sum(math.comb(60, busy) for busy in range(21))


def test_a_move_that_is_always_blocked_reaches_nothing():
    a, b = Automaton("a", states=2), Automaton("b", states=2)
    result = find_product_form(Network([a, b], [Event("e", 2, {a: UP + DOWN, b: {(1, 1): 1}})]))
    assert (result.states, result.probability(a=0)) == (1, 1)


def test_a_closed_cycle_in_a_prism_file(tmp_path):
    modules = (
        f"module m{i} n{i} : [0..5] init {5 * (i == 0)};"
        f" [e{i}] n{i} > 0 -> {i + 1} : (n{i}' = n{i} - 1);"
        f" [e{(i - 1) % 3}] n{i} < 5 -> 1 : (n{i}' = n{i} + 1); endmodule\n"
        for i in range(3)
    )
    (tmp_path / "cycle.prism").write_text("ctmc\n" + "".join(modules))
    result = solve(load(tmp_path / "cycle.prism"))
    assert result.method == "pit"
    assert [result.mean(f"n{i}") for i in range(3)] == printed(CYCLE)


@pytest.mark.parametrize(
    ("speeds", "weight"),
    [(("1.02 ** j", "1.02 ** i"), 1.02**-6), (("i / (i + j)", "j / (i + j)"), 10)],
)
def test_stages_that_read_each_other_written_as_events(speeds, weight):
    i, j = queue("i", 1), queue("j")
    events = [Event("on", f"2 * {speeds[0]}", {i: DOWN, j: UP})]
    events += [
        Event("out", f"2 * {speeds[0]}", {i: DOWN}),
        Event("end", f"2 * {speeds[1]}", {j: DOWN}),
    ]
    law = find_product_form(Network([i, j], events)).marginal("i", "j")
    assert law[2, 3] / law[0, 0] == close(weight / 4**5)


def test_a_closed_cycle_in_a_san_file():
    result = solve(load(EXAMPLES / "closed_cycle.san"))
    assert (result.method, result.states) == ("pit", 21)
    assert [result.mean(name) for name in ("Q1", "Q2", "Q3")] == printed(CYCLE)
    assert result.throughput("leave1") == printed(0.970615527374)


def test_the_descriptor_lends_states_that_are_too_many_to_list(monkeypatch):
    """Seven processes, which are never all busy and never all but the first: 126 states."""
    processes = [Automaton(f"p{n}", [[0, 0], [n + 1, 0]]) for n in range(7)]
    others = {p: math.prod(q.state for q in processes[1:] if q is not p) for p in processes}
    events = [Event(f"take_{p.name}", others[p] == 0, {p: UP}) for p in processes]
    network = Network(processes, events)
    monkeypatch.setattr(enumeration, "_MOST_LAYERS", 4)
    with pytest.raises(NoProductForm, match="too many to list"):
        solve_pit(network)
    result = solve_pit(network, descriptor=network.descriptor)
    assert result.states == 126
    assert_matches_oracle(result)
