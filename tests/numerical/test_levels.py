"""One infinite automaton whose moves repeat is solved exactly."""

import math

import numpy as np
import pytest

from sanpf import (
    DOWN,
    FLUSH,
    INTEGERS,
    LEVEL,
    NATURALS,
    PHASE,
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
    maximum,
    minimum,
    shift,
    solve,
    state,
    where,
)
from sanpf.model.expressions import Lookup, Variable
from sanpf.model.expressions.ranges import Enclosure, enclose
from sanpf.model.expressions.text import parse_expression
from tests import oracle
from tests.numerical import high_precision


def close(value, rel=1e-8):
    return pytest.approx(value, rel=rel, abs=0)


def exactly(*automata, entries=(), **more):
    result = solve(Network(automata, entries, **more), "descriptor")
    assert result.solver == "matrix-geometric"
    return result


def modulated(seed):
    """Rates over twelve orders, at a load on either side of 1, written in one of two ways."""
    random = np.random.default_rng(seed)
    count = int(random.integers(2, 5))
    linked = (random.random((count, count)) < 0.4) | np.roll(np.eye(count, dtype=bool), 1, axis=1)
    switching = 10 ** random.uniform(-6, 6, (count, count)) * linked * (1 - np.eye(count))
    arrivals, services = 10 ** random.uniform(-6, 6, (2, count))
    arrivals[1:] *= random.random(count - 1) < 0.7
    services[:-1] *= random.random(count - 1) < 0.7
    load = random.choice([0.01, 0.5, 0.9, 0.99, 0.999, 0.99999, 1.00001, 1.001, 1.5, 30])
    arrivals *= load / high_precision.load(switching, arrivals, services)
    phase = state("mode") if seed % 2 else PHASE
    moves = Lookup(arrivals, phase) * UP + Lookup(services, phase) * DOWN
    if seed % 2:
        automata = [Automaton("mode", switching), Automaton("q", moves, NATURALS)]
    else:
        automata = [Automaton("q", moves + shift(0, phases=switching), NATURALS.with_phases(count))]
    return Network(automata), load, (switching, arrivals, services)


@pytest.mark.parametrize("seed", range(40))
def test_modulated_queues_match_eighty_digits(seed):
    (network, load, rates), methods = modulated(seed), ["auto", "descriptor"]
    if load > 1:
        for method in methods:
            with pytest.raises(Unstable, match=rf"load (is )?{load:.6g}\b"):
                solve(network, method)
        return
    expected, first = high_precision.measures(*rates, 7), "mode" if seed % 2 else "q.phase"
    questions = ["q == 0", "q", "q ** 2", "q >= 7", f"(q > 0) * ({first} == 0)"]
    for method in methods:
        assert list(map(solve(network, method).mean, questions)) == close(expected), method


def duplex(lam, failure):
    down = Automaton("d", F=failure * (2 - LEVEL) * UP + 1.0 * DOWN, states=3)
    return Automaton("q", F=lam * UP + 2 * lam * (down.state < 2) * DOWN, states=NATURALS), down


def on_off(count, load, switching):
    source = Automaton(
        "src", switching * (count - LEVEL) * UP + switching * LEVEL * DOWN, count + 1
    )
    return Automaton("q", 2 * load / count * source.state * UP + 1.0 * DOWN, NATURALS), source


@pytest.mark.parametrize(
    ("automata", "mean"),
    [
        (duplex(3.6e6, 5e-7), 1.0000035999983),
        (duplex(1000, 1e-6), 1.000000004003994),
        (on_off(3, 0.8, 0.001), 282.6706321275331),
        (on_off(4, 0.99, 0.01), 1294.6622554236337),
    ],
    ids=["a long outage", "a short outage", "slow bursts", "heavy bursts"],
)
def test_rare_outages_and_slow_bursts(automata, mean):
    assert solve(Network(automata)).mean("q") == close(mean, 1e-11)


def test_modulated_arrivals_and_erlang_service():
    source, q = Automaton("src", 0.01 * (UP + DOWN), 4), Automaton("q", states=NATURALS)
    stage = Automaton("stage", 5 * (q.state > 0) * UP, 5)
    events = [
        Event("in", 0.99 * (0.5 + source.state / 3), {q: UP}),
        Event("out", 5, {q: DOWN, stage: {(4, 0): 1}}),
    ]
    result = exactly(q, source, stage, entries=events)
    assert (result.mean(q), result.probability(q=0)) == close((2303.789073630439, 0.01))
    assert result.throughput("out") == close(0.99)
    # Each level is crossed as often upwards as downwards.
    assert result.throughput("in", "(q + 1) ** 2") == close(result.throughput("out", "q ** 2"))


def test_batch_arrivals_match_pollaczek_and_khinchine():
    sizes = {1: 0.5, 3: 0.3, 10: 0.2}
    mean, square = (sum(p * k**power for k, p in sizes.items()) for power in (1, 2))
    moves = sum(0.999 / mean * p * shift(k) for k, p in sizes.items()) + DOWN
    found = exactly(Automaton("q", moves, NATURALS)).mean("q")
    assert found == close(0.999 / 0.001 * (square + mean) / (2 * mean))


def test_a_very_rare_flush_holds_an_overloaded_queue():
    rate = 1e-12
    fall = (
        2 * rate / (1 + rate + math.sqrt((1 + rate) ** 2 + 4 * rate))
    )  # 1 - z, without cancelling
    found = exactly(Automaton("q", 2 * UP + DOWN + rate * FLUSH, NATURALS)).mean("q")
    assert found == close((1 - fall) / fall)


def _mode():
    return Automaton("mode", [[0, 0.3, 0], [0.1, 0, 0.2], [0.5, 0, 0]])


def _vacations():
    q, away = Automaton("q", 0.3 * UP, NATURALS), Automaton("away", states=2)
    events = [
        Event("serve", 2 * (away.state == 0), {q: DOWN}),
        Event("leave", 3 * (q.state == 0), {away: UP}),
        Event("return", q.state >= 4, {away: DOWN}),
    ]
    return [q, away], events


def _bulk_service():
    serve = (1 + state("mode")) * shift(-3, saturate=True)
    return [_mode(), Automaton("q", 0.2 * shift(2) + 0.2 * UP + serve, NATURALS)], []


def _servers_that_break():
    working = Automaton("up", 0.5 * UP + 0.01 * LEVEL * DOWN, 4)
    return [
        working,
        Automaton("q", 0.3 * UP + minimum(LEVEL, working.state + 1) * DOWN, NATURALS),
    ], []


def _thresholds_by_mode():
    fast = 3 * state("mode") < LEVEL
    return [Automaton("q", UP + where(fast, 4, 0.8) * DOWN, NATURALS), _mode()], []


def _odd_and_even():
    return [
        _mode(),
        Automaton("q", (1 + LEVEL % 2) * UP + (4 + state("mode")) * DOWN, NATURALS),
    ], []


def _a_counter_of_arrivals():
    q, turn = Automaton("q", states=NATURALS), Automaton("turn", states=5)
    ring = np.roll(np.eye(5), 1, axis=1)
    return [q, turn], [
        Event("in", 1, {q: UP, turn: ring}),
        Event("out", 3 + turn.state, {q: DOWN, turn: ring.T}),
    ]


def _a_domino():
    q, a, b = Automaton("q", 3 * DOWN, NATURALS), Automaton("a", UP, 3), Automaton("b", DOWN, 2)
    return [a, q, b], [
        Domino("pass", (a, 2 * DOWN), (q, UP)),
        Domino("steal", (b, UP), (q, DOWN), (a, UP)),
    ]


def _a_label_that_comes_back():
    q, a = Automaton("q", 5 * DOWN + 0.1 * FLUSH, NATURALS), Automaton("a", DOWN, 3)
    return [q, a], [Active("x", q, UP), Passive("x", a, UP, "y", "stay"), Passive("y", q, UP)]


def _backorders():
    stock = (1 + 3 * (LEVEL < 2)) * UP + (1 + (3 + state("mode")) * (LEVEL > -3)) * DOWN
    return [Automaton("q", stock, INTEGERS), _mode()], []


def _two_fates():
    fate = Automaton("fate", {(0, 1): 0.25, (0, 2): 0.75}, 3)
    return [fate, Automaton("q", UP + (3 * fate.state) * DOWN + 2 * DOWN, NATURALS)], []


@pytest.mark.parametrize(
    "build",
    [_vacations, _bulk_service, _servers_that_break, _thresholds_by_mode, _odd_and_even,
     _a_counter_of_arrivals, _a_domino, _a_label_that_comes_back, _backorders, _two_fates],
)  # fmt: skip
def test_textbook_queues_match_the_oracle_at_a_deep_cut(build):
    automata, entries = build()
    result = exactly(*automata, entries=entries)
    naive = oracle.Oracle(result.network, cut=62)
    law = naive.initial() @ oracle.eventually(naive.matrix())
    q, other = state("q"), next(a for a in automata if a.name != "q").state
    for question in (q * q, abs(q - other), maximum(q, 3) * other, 1 / (1 + abs(q)), q % 3 == 1):
        assert result.mean(question) == close(law @ naive.values(question))
    for name in result.network.actions:
        assert result.throughput(name, q * q + 1) == close(
            law @ (naive.firing_rates(name) * naive.values(q * q + 1))
        )
    # What is listed is in the order of the descriptor at `cuts`.
    descriptor = result.network.descriptor(result.cuts)
    joint = result.marginal(*automata)
    assert np.asarray(joint)[tuple(descriptor.states().T)] == close(result.vector, 1e-12)
    assert joint.sum() == close(1, 1e-11)
    assert result.marginal("q").at(1) == close(law @ naive.values(q == 1))


@pytest.mark.parametrize("method", ["pit", "descriptor"])
def test_questions_about_a_tail_that_is_too_long_to_list(method):
    load = 1 - 2.0**-22
    result = solve(Network([Automaton("q", load * UP + DOWN, NATURALS)]), method)
    level, mean = 3e7, load / (1 - load)
    assert result.probability(f"q >= {level}") == close(load**level)
    assert result.mean(f"max(q - {level}, 0)") == close(load**level * mean)
    assert result.mean(f"(q - {mean}) ** 2") == close(mean / (1 - load))
    assert result.probability(q=10**9) == close((1 - load) * load**1e9)


def test_a_mean_that_is_infinite_is_refused():
    result = exactly(Automaton("q", UP + 2 * DOWN, NATURALS))
    assert result.mean("1.5 ** q") == close(2)
    with pytest.raises(NotConverged, match="may be infinite"):
        result.mean("2 ** q")


def test_a_load_within_rounding_of_one_is_refused():
    with pytest.raises(NotConverged, match="within 1e-10 of 1"):
        solve(Network([Automaton("q", (1 - 1e-10) * UP + DOWN, NATURALS)]))


def test_a_level_that_freezes_is_not_unstable():
    alive = Automaton("alive", 0.1 * DOWN, 2)
    q = Automaton("q", alive.state * UP, NATURALS)
    assert solve(Network([q, alive], initial={"alive": 1})).mean(q) == close(10)


def _random_text(random, depth):
    if depth == 0:
        return random.choice(["q", "q", "q", "-3", "0", "2", "0.5", "7"])
    a, b, c = (_random_text(random, int(random.integers(depth))) for _ in range(3))
    signs = ["+", "-", "*", "/", "%", "//", "<", "<=", "==", "!=", "and", "or"]
    binary = [f"({a} {sign} {b})" for sign in signs]
    calls = [f"min({a}, {b})", f"max({a}, {b})", f"where({a}, {b}, {c})", f"abs({a})", f"(not {a})"]
    return random.choice(
        [*binary, *calls, f"({a}) ** 2", f"({a}) ** 3", f"exp({a})", f"2 ** ({a})"]
    )


def test_an_enclosure_holds_at_every_level_of_its_range():
    random, polynomials = np.random.default_rng(0), 0
    for _ in range(600):
        expression = parse_expression(str(_random_text(random, 3)))
        start, length = random.integers(-12, 12), int(random.integers(1, 9))
        line = Enclosure.line(np.array([start]), 1, length)
        found = enclose(
            expression, lambda node, line=line: line if isinstance(node, Variable) else None
        )
        steps = np.arange(length + 1.0)
        values = expression.evaluate(lambda _, levels=start + steps: levels) + 0 * steps
        if np.isfinite(values).all():
            assert ((found.low <= values) & (values <= found.high)).all(), expression
            assert not found.steady or np.ptp(values) == 0, expression
            if np.isfinite(polynomial := found.coefficients()).all():
                polynomials += 1
                assert np.polyval(polynomial[::-1, 0], steps) == pytest.approx(values), expression
    assert polynomials > 200


def test_a_forbidden_level_is_found_however_high():
    q = Automaton("q", 0.9 * UP + DOWN, NATURALS)
    with pytest.raises(ModelError, match="overflow, in the reachable state q=10"):
        solve(Network([q], forbidden={"overflow": (q.state > 100) & (q.state < 105)}), "descriptor")


def test_transient_phases_count_as_states():
    result = exactly(Automaton("q", 0.3 * UP + DOWN, NATURALS), Automaton("s", UP, 2))
    assert result.states == len(result.vector) == 2 * (result.cuts["q"][1] + 1)
