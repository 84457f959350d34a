"""A cut needs an argument, and `Unstable` a proof."""

import pickle

import numpy as np
import pytest

from sanpf import (
    DOWN,
    INTEGERS,
    LEVEL,
    NATURALS,
    UP,
    Automaton,
    Event,
    Network,
    NotConverged,
    Unstable,
    accumulated,
    minimum,
    passage_time,
    shift,
    solve,
    state,
    transient,
    until,
    where,
)
from sanpf.numerical.compile.compiled import Compiled
from tests.numerical import high_precision


def queue(name, moves=None):
    return Automaton(name, moves, NATURALS)


def close(value):
    return pytest.approx(value, rel=1e-8, abs=0)


def tandem(source, arrivals, first, second):
    """Queue q feeds b, which does not act on it."""
    q, b = queue("q", arrivals * UP), queue("b", second * DOWN)
    return Network([q, b, source], [Event("pass", first, {q: DOWN, b: UP})])


def outages(failure):
    return Automaton("d", failure * (2 - LEVEL) * UP + 1.0 * DOWN, 3)


def bursts():
    return Automaton("s", 0.5 * (UP + DOWN), 2)


def test_a_rare_backlog_is_followed_far_beyond_where_the_law_is_negligible():
    network = tandem(outages(1e-5), 20, 100 * (state("d") < 2), 1e6)
    switching = np.array([[0, 2e-5, 0], [1, 0, 1e-5], [0, 1, 0]])
    rates = np.full(3, 20.0), np.array([100.0, 100, 0])
    result = solve(network, "descriptor")
    assert result.mean("q ** 2") == close(high_precision.measures(switching, *rates, 1)[2])


def shortest_queue(arrivals, services, *others):
    q, b = state("q"), state("b")
    join = [arrivals * (own == minimum(q, b)) / (1 + (q == b)) * UP for own in (q, b)]
    return Network(
        [
            queue("q", join[0] + services[0] * DOWN),
            queue("b", join[1] + services[1] * DOWN),
            *others,
        ]
    )


WORKING = state("d") < 2


@pytest.mark.parametrize(
    "network",
    [
        tandem(outages(5e-7), 3.6e6, 7.2e7 * WORKING, 1e8),
        shortest_queue(3.6e6, [3.6e7 * WORKING] * 2, outages(5e-7)),
        Network([queue("q", 3.6e6 * UP + (7.2e6 * WORKING + 1e-3 * LEVEL) * DOWN), outages(5e-7)]),
        tandem(Automaton("s", 1e-22 * UP + 1e-9 * DOWN, 2), 0.2 + 0.81 * state("s"), 1, 1e3),
    ],
    ids=["in tandem", "shared by two queues", "with impatience", "a barely overloaded mode"],
)
def test_a_backlog_that_no_cut_can_hold_is_refused(network, monkeypatch):
    monkeypatch.setenv("SANPF_MEMORY", "2GB")
    with pytest.raises(NotConverged, match=r"climbs some \S+e\+0[67] levels"):
        solve(network, "descriptor")


def priorities(high, low):
    return Network([queue("h", high * UP + DOWN), queue("q", low * UP + (state("h") == 0) * DOWN)])


def retrials(load):
    server, orbit = Automaton("s", load * UP + DOWN, 2), queue("q", load * state("s") * UP)
    return Network([orbit, server], [Event("retry", 0.5 * orbit.state, {orbit: DOWN, server: UP})])


@pytest.mark.parametrize(
    ("network", "mean"),
    [
        (priorities(0.3, 0.4), 0.7 / 0.3 - 0.3 / 0.7),
        (retrials(0.8), 0.8**2 / 0.2 * (1 + 1 / 0.5)),
        (Network([queue("q", 60 * state("s") * UP + LEVEL * DOWN), bursts()]), 30),
    ],
    ids=["priorities", "retrials", "infinitely many servers"],
)
def test_closed_forms(network, mean):
    assert solve(network, "descriptor").mean("q") == close(mean)


def test_slow_bursts_into_two_queues_are_not_unstable():
    slow = Automaton("s", 0.02 * (UP + DOWN), 2)
    rates = np.array([[0, 0.02], [0.02, 0]]), np.array([0, 1.2]), np.ones(2)
    found = solve(tandem(slow, 1.2 * slow.state, 1, 1e3), "descriptor").mean("q")
    assert found == close(high_precision.measures(*rates, 1)[1])


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (tandem(bursts(), 2.4 * state("s"), 1, 2), r"'q'.* load is 1\.2,"),
        (tandem(bursts(), state("s"), 2, 0.4), r"'b'.* load is 1\.25,"),
        (tandem(bursts(), 6 * state("s"), 2, 1), r"'q'.* load is 1\.5,"),
        (priorities(0.4, 0.66), r"'q'.* load is 1\.1,"),
        (retrials(1.05), r"'q'.* load is 1\.05,"),
    ],
    ids=["the first", "the second", "both", "priorities", "retrials"],
)
def test_unstable_reports_the_true_load(network, message):
    with pytest.raises(Unstable, match=message):
        solve(network, "descriptor")


def test_without_a_proof_an_overload_is_only_suspected():
    with pytest.raises(NotConverged, match="may be unstable"):
        solve(shortest_queue(2.2, [1, 1]))


def rare_burst(failure, arrivals):
    """Nothing arrives but in one rare burst, of mean length 1, and then all is served."""
    mode = Automaton("s", {(0, 1): failure, (0, 3): 1, (1, 2): 1}, 4)
    return Network([queue("q", arrivals * (mode.state == 1) * UP + (mode.state == 2) * DOWN), mode])


def test_a_mean_over_time_weighs_the_paths_that_touch_the_cut():
    network = rare_burst(1e-11, 20)
    assert accumulated(network, "20 * (s == 1)", 100) == close(2e-10)
    assert transient(network, 0.5).mean("q * (s == 1)") == close(20e-11 * np.exp(-0.5) * 0.5**2 / 2)
    assert passage_time(network, "s >= 2 and q == 0", reward="q * (s == 2)") == close(1e-11 * 420)
    assert until(network, "q > 2 * s + 200") == close(1e-11 * (20 / 21) ** 203)


def test_a_backlog_over_time_that_no_cut_can_hold_is_refused():
    with pytest.raises(NotConverged, match="climb some"):
        passage_time(rare_burst(1e-14, 1e7), "s >= 2 and q == 0")


def birth_and_death(up, down, levels=2000):
    logs = np.cumsum([0, *(np.log(up(n) / down(n + 1)) for n in range(levels))])
    law = np.exp(logs - logs.max())
    return law @ np.arange(levels + 1) / law.sum()


@pytest.mark.parametrize(
    ("up", "down", "levels"),
    [
        (lambda n: 20 * (1 - n / 1000), lambda n: 1, 1000),
        (lambda n: 1, lambda n: 8 - 7.5 * ((n // 2) % 2 == 0), 2000),
        (lambda n: 1, lambda n: (2 - 1.5 * (n % 100 == 0)) * (1 + 1 / (1 + n)), 2000),
        (lambda n: 0.5 * 0.999**n, lambda n: 1, 2000),
    ],
    ids=["a finite source", "a period of four", "a period of a hundred", "discouraged arrivals"],
)
def test_rates_that_change_with_the_level_are_not_taken_for_overload(up, down, levels):
    network = Network([queue("q", up(LEVEL) * UP + down(LEVEL) * DOWN)])
    assert solve(network, "descriptor").mean("q") == close(birth_and_death(up, down, levels))


def test_the_drift_is_that_of_the_phases_that_occur_at_high_levels():
    service, empty = (1.5 + 1 / (1 + LEVEL)) * DOWN, state("q") == 0
    arrivals = where(state("s") == 1, 1, 2 * ~empty) * UP
    network = Network([queue("q", arrivals + service), Automaton("s", empty * UP, 2)])
    assert solve(network).mean("q") == close(
        birth_and_death(lambda n: 1, lambda n: 1.5 + 1 / (1 + n))
    )
    mode = Automaton("s", empty * (2 * UP + DOWN), 2)
    with pytest.raises(Unstable, match=r"load is 2\.66667"):
        solve(Network([queue("q", (1 + 3 * mode.state) * UP + service), mode]))


def test_a_far_event_on_two_queues_is_not_zero():
    q, b = queue("q", 4 * DOWN), queue("b", 5 * DOWN)
    network = Network([q, b], [Event("fork", 1, {q: UP, b: UP})])
    both = minimum(q.state, b.state) >= 30
    assert solve(network).probability(both) == close(solve(network, truncate=70).probability(both))
    assert until(network, both, 20) == close(until(network, both, 20, truncate=70))
    assert until(network, both, 20) > 0


def test_a_result_with_cuts_survives_pickling():
    result = pickle.loads(pickle.dumps(solve(priorities(0.1, 0.1), "descriptor")))
    assert result.probability(h=30) == close(0.9 * 0.1**30)


@pytest.mark.parametrize("space", [NATURALS, INTEGERS])
@pytest.mark.parametrize("kind", ["shortest queue", "pairs", "tandem", "fork"])
def test_a_deeper_cut_goes_on_from_the_states_of_the_last(kind, space):
    """A loss breaks the parity of "pairs", and the tie of "fork"; those states must not be kept."""
    a, b = state("a"), state("b")
    first, second = {
        "shortest queue": (1.8 * (a <= b) * UP + DOWN, 1.8 * (b < a) * UP + DOWN),
        "pairs": (shift(2) + 2 * shift(-2), (a > b) * UP + DOWN),
        "tandem": (UP * (a < b + 3) + DOWN, (a > 0) * UP + 2 * DOWN),
        "fork": (0 * UP, 0 * UP),
    }[kind]
    automata = Automaton("a", first, space), Automaton("b", second, space)
    events = [Event(f"by {k}", 1.0, dict.fromkeys(automata, shift(k))) for k in (1, -1)]
    network = Network(automata, events * (kind == "fork"), initial={"a": 0, "b": 0})
    chain, low = None, -1 * (space is INTEGERS)
    for top in (11, 31, 61):
        cuts = {"a": (low * top, top), "b": (low * (top + 2), top + 2)}
        earlier, chain = chain, Compiled(network, cuts, {}, like=chain, declared=True)
        fresh, uncut = (Compiled(network, cuts, {}, clamp=c, declared=True) for c in (True, False))
        assert earlier is None or chain._known.size == earlier.lossless.size
        np.testing.assert_array_equal(chain.descriptor.states(), fresh.descriptor.states())
        np.testing.assert_array_equal(chain.lossless.listed(), uncut.descriptor.states())
