"""Rates and goals that change far out, in many spellings, and the cuts that a user gives."""

import warnings

import numpy as np
import pytest
from scipy.sparse import diags_array, eye_array, kron
from scipy.stats import poisson

from sanpf import (
    DOWN,
    FLUSH,
    LEVEL,
    NATURALS,
    UP,
    Automaton,
    Event,
    Network,
    NotConverged,
    SanpfWarning,
    accumulated,
    maximum,
    minimum,
    solve,
    state,
    transient,
    until,
    where,
)
from sanpf.model.expressions import apply

a, b, up, damaged = map(state, ["a", "b", "up", "damaged"])


def exp(x):
    return apply("exp", x)


def bands(x, at, width):
    """Expressions that are near 1 in a band of levels, and near 0 elsewhere."""
    return [
        abs(x - at) < width,
        (x - at) ** 2 < width**2,
        (x > at - width) & (x < at + width),
        maximum(x - at, at - x) / width < 1,
        where(x // width == at // width, 1, 0),
        maximum(0, 1 - abs(x - at) / (2 * width)),
        exp(-(((x - at) / width) ** 4)),
        1 / (1 + ((x - at) / width) ** 8),
    ]


def birth_death_mean(arrivals, service, top):
    levels = np.arange(top + 1.0)
    log = np.append(0, np.cumsum(np.log(arrivals / service.evaluate(lambda _: levels[1:]))))
    law = np.exp(log - log.max())
    return law @ levels / law.sum()


@pytest.mark.parametrize("method", ["auto", "descriptor"])
def test_a_slow_band_far_from_the_empty_queue(method):
    service = where(abs(LEVEL - 3600) < 50, 0.98, 1.0)
    queue = Automaton("q", 0.999 * UP + service * DOWN, NATURALS)
    assert solve(Network([queue]), method).mean("q") == pytest.approx(1528.5801696859955, 1e-8)


@pytest.mark.parametrize("seed", range(16))
def test_a_band_that_holds_most_of_the_mass_however_it_is_spelt(seed):
    """The law has fallen to 1e-40 and less before the band, and climbs all the way back in it."""
    random = np.random.default_rng(seed)
    at = int(random.integers(1100, 2500))
    service = 1 - 0.999 * bands(LEVEL, at, at // 40)[seed % 8]
    queue = Automaton("q", 0.9 * UP + service * DOWN, NATURALS)
    other = Automaton("other", 0.01 * UP + DOWN, NATURALS)
    result = solve(Network([queue, other]), "auto" if seed < 8 else "descriptor")
    assert result.mean("q") == pytest.approx(birth_death_mean(0.9, service, 8000), 1e-8)


def both_high(level):
    return [
        minimum(a, b) >= level,
        (a >= level) * (b >= level),
        a * b >= level**2,
        minimum(a, b) // level > 0,
        maximum(minimum(a, b) - level, 0),
        (a - b >= level) & (b >= level - 5),
        a + b - abs(a - b) >= 2 * level,
        (a >= 2 * b + level) & (3 * b >= level),
    ]


def wearing(trigger):
    return Network(
        [
            Automaton("a", 0.1 * UP + (1 - 0.5 * damaged) * DOWN, NATURALS),
            Automaton("b", 0.1 * UP + DOWN, NATURALS),
            Automaton("damaged", trigger * UP, 2),
        ]
    )


@pytest.mark.parametrize("seed", range(8))
def test_damage_that_only_two_long_queues_cause_is_sure_in_the_end(seed):
    level = int(np.random.default_rng(seed).integers(26, 40))
    result = solve(wearing(both_high(level)[seed]))
    assert (result.mean("damaged"), result.mean("a")) == pytest.approx((1, 0.25), 1e-8)


@pytest.mark.parametrize("spelling", [0, 5])
def test_a_tensor_train_sees_that_damage_too(spelling):
    try:
        result = solve(wearing(both_high(30)[spelling]), "tensor-train", 1e-4)
        value, error = result.estimate("damaged")
    except NotConverged as refusal:
        assert "cut" in str(refusal)
    else:
        assert abs(value - 1) <= error + 1e-12


def with_runs(length, *more):
    """Two queues, and the departures from the first since its last arrival."""
    first, run = Automaton("a", states=NATURALS), Automaton("run", states=length + 1)
    events = [
        Event("arrive", 0.2, {first: UP, run: FLUSH}),
        Event("leave", 1.0, {first: DOWN, run: UP + (length == LEVEL) * FLUSH}),
    ]
    return Network([first, run, Automaton("b", 0.01 * UP + DOWN, NATURALS), *more], events)


def test_a_threshold_that_a_finite_counter_hides():
    wear = Automaton("damaged", (state("run") == 45) * UP, 2)
    assert solve(with_runs(50, wear)).mean("damaged") == pytest.approx(1, 1e-8)
    # An arrival to 44 or more, and then 45 departures in a row.
    exact = 0.2 * 0.2**44 * 1.2**-45 * (0.8 / 0.2 + 0.2 / 1.2)
    assert solve(with_runs(50)).probability(run=45) == pytest.approx(exact, 1e-8)


def first_passage(goal, time, top=140):
    """Plain uniformisation of a queue beside three states, on a wide cut."""

    def moves(size, up, down):
        return diags_array([np.full(size - 1, up), np.full(size - 1, down)], offsets=[1, -1])

    rates = kron(moves(top, 0.2, 1.0), eye_array(3)) + kron(eye_array(top), moves(3, 1.0, 1.0))
    values = dict(zip(["a", "up"], np.divmod(np.arange(3.0 * top), 3), strict=True))
    hit = goal.evaluate(lambda variable: values[variable.automaton]) != 0
    step = diags_array(~hit / 4) @ rates
    step = (step + diags_array(1 - step.sum(axis=1))).T.tocsr()
    law, total = np.eye(1, 3 * top)[0], 0.0
    for weight in poisson.pmf(np.arange(500), 4 * time):
        law, total = step @ law, total + weight * law[hit].sum()
    return total


@pytest.mark.parametrize(
    "goal",
    [
        (up > 0) & (a >= 60 * up),
        a * up >= 90,
        (a - 20) * (up - 1) // 25 > 0,
        minimum(a, 100 * up) == 47,
    ],
    ids=str,
)
def test_a_goal_that_no_automaton_meets_while_the_others_are_at_0(goal):
    queue, servers = Automaton("a", 0.2 * UP + DOWN, NATURALS), Automaton("up", UP + DOWN, 3)
    found = until(Network([queue, servers]), goal, 20)
    assert 0 < found == pytest.approx(first_passage(goal, 20), rel=1e-8, abs=0)


def test_a_zero_over_time_needs_the_graph():
    assert 0 < until(with_runs(50), "run == 40", 30) < 1e-30
    assert 0 < transient(with_runs(50), 30).probability(run=40) < 1e-30


def test_a_zero_that_the_graph_proves():
    queue, server = Automaton("a", states=NATURALS), Automaton("up", {(0, 1): 1.0}, 2)
    events = [
        Event("arrive", 0.5 * up, {queue: UP}),
        Event("leave", 1.0, {queue: DOWN}),
        Event("crash", 0.1, {queue: FLUSH, server: DOWN}),
    ]
    others = [Automaton(name, 0.5 * UP + DOWN, NATURALS) for name in "bc"]
    network, waits = Network([queue, server, *others], events), (up == 0) & (a > 0)
    assert solve(network, "descriptor").probability(waits) == 0
    assert until(network, waits, 5) == accumulated(network, waits, 5) == 0


def outbreak():
    carriers = Automaton("carriers", 5 * LEVEL * UP + 4 * LEVEL * DOWN, NATURALS)
    return Network([carriers], initial={"carriers": 1})


def test_truncate_tells_the_share_of_paths_that_it_turns_back():
    with pytest.warns(SanpfWarning, match="20% of the paths meet the cut of 'carriers' at level 2"):
        assert until(outbreak(), "carriers == 0", truncate=200) == 1
    with pytest.warns(SanpfWarning, match="20% of the paths meet"):
        solve(outbreak(), truncate=200)


def test_truncate_tells_the_mass_at_its_cut():
    network = Network([Automaton("q", 0.5 * UP + DOWN, NATURALS)])
    with pytest.warns(SanpfWarning, match="6.67% of the mass lies at the cut of 'q' at level 3"):
        solve(network, truncate=3)
    with pytest.warns(SanpfWarning, match="of the mass lies at the cut of 'q'"):
        solve(network, "tensor-train", truncate=3)
    with pytest.warns(SanpfWarning, match="of the paths meet the cut of 'q'"):
        transient(network, 10, truncate=3)


def test_a_cut_that_cannot_matter_gives_no_warning():
    network = Network([Automaton("q", 0.5 * UP + DOWN, NATURALS)])
    with warnings.catch_warnings(action="error"):
        assert "of its mass gets beyond" in solve(network, truncate=60).notes[0]
        assert "of the paths have met a cut" in transient(network, 1, truncate=30).notes[-1]
        until(network, "q == 2", truncate=3)
    with pytest.warns(SanpfWarning, match="of the paths meet"):  # few paths, but a rarer answer
        transient(network, 1, truncate=30).probability(q=30)
