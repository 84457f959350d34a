import contextlib
import math

import numpy as np
import pytest

from sanpf import (
    DOWN,
    F_RESET,
    FLUSH,
    G_RESET,
    H_RESET,
    INTEGERS,
    LEVEL,
    NATURALS,
    STAY,
    UP,
    Active,
    Automaton,
    Domino,
    Event,
    ModelError,
    Network,
    NotConverged,
    Passive,
    Unstable,
    evaluate,
    load,
    shift,
    solve,
    where,
)
from sanpf.numerical.lumped import choice
from tests import oracle
from tests.chains import EXAMPLES, closed_cycle, geometric, mean_value_analysis


def numerically(*automata, synchronisations=(), **options):
    return solve(Network(automata, synchronisations), "descriptor", **options)


def queue(moves, states=NATURALS):
    return Automaton("q", F=moves, states=states)


@pytest.mark.parametrize(
    ("cards", "states", "throughput"), [(1, 160, 0.0925846346333826), (5, 2_546_432, 0.3071247593)]
)
def test_kanban_has_its_published_throughput(cards, states, throughput):
    result = solve(load(EXAMPLES / "kanban.py", {"t": cards}))
    assert (result.method, result.states) == ("descriptor", states)
    assert result.throughput("arrive") == pytest.approx(throughput, rel=1e-8)
    assert result.vector.min() >= 0


def test_a_closed_network_matches_mean_value_analysis():
    rates = [1, 1.5, 2, 0.9, 3]
    result = solve(closed_cycle(rates, 26), "descriptor")
    means, flow = mean_value_analysis(rates, 26)
    assert (result.solver, result.states) == ("aggregation", math.comb(30, 4))
    np.testing.assert_allclose([result.mean(f"q{i}") for i in range(5)], means, rtol=1e-8)
    assert result.throughput("serve2") == pytest.approx(flow, rel=1e-8)
    product = (1 / 3) ** 26 / (1 / 0.9) ** 26
    rare = result.probability(q4=26) / result.probability(q3=26)
    assert rare == pytest.approx(product, rel=1e-8, abs=0)


def test_truncate_loses_arrivals_at_the_top_and_says_so():
    result = solve(Network([queue(UP + 2 * DOWN)]), truncate=3)
    np.testing.assert_allclose(result.marginal("q"), geometric(0.5, 4))
    assert result.cuts == {"q": (0, 3)}
    assert "cut at level 3" in result.notes[0]


def test_the_cut_follows_the_question():
    result = numerically(queue(UP + 2 * DOWN))
    assert result.probability(q=200) == pytest.approx(0.5**201, rel=1e-8, abs=0)
    assert result.mean("1.9 ** q") == pytest.approx(10, rel=1e-8)
    assert result.probability("q < 0") == 0
    with pytest.raises(NotConverged, match="may be infinite"):
        result.mean("2 ** q")


def test_the_cut_passes_a_peak_far_from_zero():
    assert numerically(queue(300 * UP + LEVEL * DOWN)).mean("q") == pytest.approx(300, rel=1e-8)


def test_a_population_on_the_integers_is_cut_on_both_sides():
    result = numerically(queue(UP + where(LEVEL > 0, 2, 0.8) * DOWN, INTEGERS))
    assert result.probability(q=-3) == pytest.approx(0.8**3 / 6, rel=1e-8)
    with pytest.raises(Unstable, match="downwards"):
        numerically(queue(UP + 2 * DOWN, INTEGERS))


def test_phases_give_the_pollaczek_khinchine_mean():
    erlang = shift(0, phases=[[0, 4], [0, 0]]) + shift(-1, phases=[[0, 0], [4, 0]])
    result = numerically(queue(UP + erlang, NATURALS.with_phases(2, boundary=1)))
    assert result.mean("q") == pytest.approx(0.5 + 0.25 * 1.5 / (2 * 0.5), rel=1e-8)


@pytest.mark.parametrize("moves", [UP + DOWN, UP, 0.4 * shift(3) + DOWN])
def test_a_critical_or_overloaded_queue_is_unstable(moves):
    with pytest.raises(Unstable, match="'q'"):
        numerically(queue(moves))


def test_flushing_steadies_an_overloaded_queue():
    ratio = (3.1 - math.sqrt(3.1**2 - 8)) / 2
    found = numerically(queue(2 * UP + DOWN + 0.1 * FLUSH)).mean("q")
    assert found == pytest.approx(ratio / (1 - ratio), rel=1e-8)


def test_a_loss_at_the_cut_does_not_break_a_parity():
    a, parity = queue(None), Automaton("parity", states=2)
    flip = [[0, 1], [1, 0]]
    events = [Event("in", 1, {a: UP, parity: flip}), Event("out", 2, {a: DOWN, parity: flip})]
    result = numerically(a, parity, synchronisations=events)
    assert result.probability(q=0, parity=0) == pytest.approx(0.5, rel=1e-8)


@pytest.mark.parametrize(("reset", "load"), [(G_RESET, 0.4), (F_RESET, 0.5), (H_RESET, 1 / 3)])
def test_resets_find_the_geometric_law(reset, load):
    result = numerically(queue(UP + 4 * DOWN + reset))
    assert result.probability(q=2) == pytest.approx((1 - load) * load**2, rel=1e-8)


def test_resets_on_a_finite_automaton_reach_their_fixed_point():
    network = Network([queue(UP + LEVEL * DOWN + 0.5 * H_RESET, 5)])
    law = solve(network, "descriptor").marginal("q")
    expected = oracle.stationary(oracle.generator(network, laws={"q": law})[1])
    np.testing.assert_allclose(law, expected, rtol=1e-8)


@pytest.mark.parametrize("size", [3, 2000])
def test_a_chain_of_propagation_that_never_ends_is_an_error(size):
    a = queue(None, size)
    entries = [Active("x", a, UP), Passive("x", a, STAY, emits="x")]
    with pytest.raises(ModelError, match=r"label 'x'.* may never end"):
        numerically(a, synchronisations=entries)


def test_a_forbidden_state_is_an_error_only_if_reached():
    a = queue({(0, 1): 1, (1, 0): 1}, 3)
    assert evaluate(Network([a], forbidden={"overflow": a.state == 2})) == {"mean(q)": 0.5}
    with pytest.raises(ModelError, match="overflow, in the reachable state q=1"):
        solve(Network([a], forbidden={"overflow": a.state == 1}))


def test_a_starting_condition_is_met_without_trying_all_states():
    automata = [Automaton(f"s{i}", states=2) for i in range(70)]
    network = Network(automata, initial=sum(each.state for each in automata) == 1)
    assert solve(network, "descriptor").probability(s5=1) == pytest.approx(1 / 70)


def test_an_undefined_measure_is_an_error():
    result = numerically(queue(UP + DOWN, 3))
    assert result.mean("(q > 0) * (1 / q)") == pytest.approx(0.5)
    with pytest.raises(ModelError, match=r"not a finite number.* q=0"):
        result.mean("1 / q")


def test_the_descriptor_of_an_infinite_network_needs_a_cut():
    a, b = queue(UP), Automaton("b", F=DOWN, states=2)
    network = Network([a, b], [Domino("move", master=(a, DOWN), relay=(b, UP))])
    assert network.descriptor(truncate=4).shape == (10, 10)
    with pytest.raises(ModelError, match="'q' is infinite"):
        network.descriptor()


def birth_death_mean(up, down, levels):
    logs = np.cumsum([0, *(math.log(up(n) / down(n + 1)) for n in range(levels))])
    law = np.exp(logs - logs.max())
    return law @ np.arange(levels + 1) / law.sum()


@pytest.mark.parametrize(
    ("up", "down"),
    [
        (
            lambda n: 0.015 / 8 * n * (n - 1) + 1600,
            lambda n: 1e-4 / 384 * n * (n - 1) * (n - 2) + 3.4 * n,
        ),
        (lambda n: 2, lambda n: 1 + 2 * (n // 200)),
        (lambda n: 2e9, lambda n: 1e9 + 2e9 * (1e9 * n / 20 >= 1.5e10)),
    ],
    ids=["a second peak past a valley", "steps", "a scaled threshold"],
)
def test_the_cut_looks_at_rates_far_beyond_it(up, down):
    found = numerically(queue(up(LEVEL) * UP + down(LEVEL) * DOWN)).mean("q")
    assert found == pytest.approx(birth_death_mean(up, down, 16_000), rel=1e-8)


def test_a_server_that_slows_under_load_is_unstable():
    with pytest.raises(Unstable, match=r"from about level 3\d\d"):
        solve(Network([queue(UP + 4 / (1 + LEVEL / 100) * DOWN)]))


def test_a_finite_source_is_not_mistaken_for_a_drift():
    pool, q = Automaton("pool", states=81), queue(None)
    events = [Event("in", 2, {pool: DOWN, q: UP}), Event("out", 1, {pool: UP, q: DOWN})]
    result = solve(Network([pool, q], events, initial={"pool": 80}), "descriptor")
    assert result.mean("q") == pytest.approx(79, rel=1e-8)


def test_a_cut_among_transient_states_moves_out_too():
    q, mode = queue(None), Automaton("mode", states=["fill", "drain", "failed"])
    events = [
        Event("in", mode.state == "fill", {q: UP}),
        Event("switch", 0.01, {mode: {("fill", "drain"): 1}}),
        Event("out", mode.state == "drain", {q: DOWN}),
        Event("fail", 0.01 * (q.state > 0), {q: FLUSH, mode: {("drain", "failed"): 1}}),
    ]
    found = numerically(q, mode, synchronisations=events).probability(mode="drain")
    assert found == pytest.approx(101 / 201, rel=1e-8)
    with pytest.raises(NotConverged, match=r"chance of 0\.5 .* may drift away"):
        solve(Network([queue(2 * LEVEL * UP + LEVEL * DOWN)], initial={"q": 1}))


@pytest.mark.parametrize(
    ("question", "value"),
    [
        ("q + 1e12 * (q >= 50)", 1 + 1e12 * 2**-50),
        ("0.1 * q >= 4.5", 2**-45),
        ("q // 100", 2**-100),
    ],
)
def test_a_question_may_reach_beyond_the_cut(question, value):
    assert numerically(queue(UP + 2 * DOWN)).mean(question) == pytest.approx(value, rel=1e-8, abs=0)


def magnet(count, coupling):
    """Curie and Weiss's spins. Their two wells differ in all automata at once."""
    spins = [Automaton(f"s{i}", states=2) for i in range(count)]
    ups = sum(spin.state for spin in spins)

    def gain(k):
        return coupling * (2 * k - count) ** 2 / (2 * count) + 0.02 * (2 * k - count)

    events = [
        Event(
            f"{spin.name}{step:+}",
            math.e ** ((gain(ups + step) - gain(ups)) / 2),
            {spin: shift(step)},
        )
        for spin in spins
        for step in (1, -1)
    ]
    law = np.array([math.comb(count, k) * math.exp(gain(k)) for k in range(count + 1)])
    return Network(spins, events), ups, law @ np.arange(count + 1) / law.sum()


@pytest.fixture
def uncounted(monkeypatch):
    """The spins are interchangeable, and these tests are of the solvers on all their states."""
    monkeypatch.setattr(choice, "lump", lambda *_, **__: None)


@pytest.mark.usefixtures("uncounted")
@pytest.mark.parametrize("coupling", [2, 3, 6, 7, 8, 10, 14])
def test_no_well_is_lost(coupling):
    network, ups, expected = magnet(15, coupling)
    assert solve(network).mean(ups) == pytest.approx(expected, rel=1e-8)


@pytest.mark.usefixtures("uncounted")
@pytest.mark.parametrize("solver", ["aggregation", "gauss-seidel", "gmres", "power"])
@pytest.mark.parametrize("coupling", [6, 14, 26])
def test_a_named_solver_balances_the_wells_or_says_that_it_cannot(solver, coupling):
    network, ups, expected = magnet(10, coupling)
    with contextlib.suppress(NotConverged):
        assert solve(network, solver=solver).mean(ups) == pytest.approx(expected, rel=1e-8)
