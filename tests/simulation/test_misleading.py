"""Chains that mislead a simulation must not get a narrow, wrong interval."""

import pytest

from sanpf import (
    DOWN,
    INTEGERS,
    LEVEL,
    NATURALS,
    STAY,
    UP,
    Active,
    Automaton,
    Event,
    ModelError,
    Network,
    NotConverged,
    Passive,
    SanpfWarning,
    solve,
    state,
    throughput,
)
from sanpf.simulation import experiment
from tests.commands import sanpf

pytestmark = pytest.mark.filterwarnings("ignore::sanpf.SanpfWarning")


@pytest.fixture(autouse=True)
def few_runs(monkeypatch):
    """A limit that does not depend on the machine's speed."""
    monkeypatch.setattr(experiment, "_MOST_RUNS", 3)


def queue(load, states=NATURALS):
    return Automaton("q", F=load * UP + DOWN, states=states)


def simulated(*automata, tol=0.05):
    return solve(Network(automata), "simulation", tol, seed=3)


@pytest.mark.parametrize("chance", [0.3, 0.02, 1e-4])
def test_closed_classes_are_weighed_by_their_chances(chance, monkeypatch):
    monkeypatch.setattr(experiment, "_MOST_RUNS", 8)
    law = simulated(Automaton("fate", F={(0, 1): 1 - chance, (0, 2): chance}, states=3))
    value, error = law.estimate("fate == 1")
    assert abs(value - (1 - chance)) <= 1.5 * error < 0.075
    assert "settle in different places" in " ".join(law.notes)


@pytest.mark.parametrize(
    ("moves", "size", "exact"),
    [
        ({(0, 1): 1e-12}, 2, 1),
        ({(0, 1): 1e-10, (1, 0): 1e-10}, 2, 0.5),
        ((0.01 * UP + DOWN).where(LEVEL < 8), 9, 8),
    ],
    ids=["leak", "slow mode", "leak after many unlikely steps"],
)
def test_what_the_run_is_too_short_to_meet_widens_the_interval(moves, size, exact):
    with pytest.warns(SanpfWarning, match="does not come back from"):
        law = simulated(Automaton("m", F=moves, states=size), queue(0.5))
    value, error = law.estimate("m")
    assert value < 0.1 and abs(value - exact) <= error


def test_an_unlikely_start_in_another_class_widens_the_interval(monkeypatch):
    monkeypatch.setattr(experiment, "_MOST_RUNS", 6)
    kind = Automaton("kind", states=2)
    work = Automaton("work", F=UP + DOWN, states=2)
    network = Network([kind, work], initial={"kind": {0: 0.999, 1: 0.001}})
    value, error = solve(network, "simulation", 0.3, seed=1).estimate("work * (1 + 1000 * kind)")
    assert abs(value - 1) <= error


def test_a_threshold_that_is_too_close_spoils_no_other_result(tmp_path):
    (tmp_path / "m.prism").write_text("ctmc module m x:[0..1]; [] true -> 1:(x'=1-x); endmodule")
    (tmp_path / "m.props").write_text('"tie": S>0.5 [x=1]; "clear": S>0.2 [x=1];')
    files = tmp_path / "m.prism", tmp_path / "m.props"
    result = sanpf("solve", *files, "--method", "simulation", "--seed", 1, "--json", status=3)
    assert '{"clear": 1.0}' in result.stdout and "too close to call" in result.stderr


def test_an_event_that_was_never_seen_is_said_to_be():
    with pytest.warns(SanpfWarning, match="never seen"):
        value, error = simulated(queue(0.2), tol=0.2).estimate("q >= 30")
    assert value == 0 and 0.2**30 < error < 0.01
    q = queue(0.2)
    network = Network([q], [Event("spill", q.state >= 30, {q: STAY})])
    with pytest.warns(SanpfWarning, match="'spill' was never seen"):
        value, error = solve(network, "simulation", 0.2, seed=1).estimate(throughput("spill") / 0.2)
    assert value == 0 < error < 0.01


@pytest.mark.parametrize(
    ("measure", "exact"),
    [(state("q") + 1e12 * (state("q") >= 40), 1 + 1e12 / 2**40), (1.9 ** state("q"), 10)],
    ids=["rare and large", "heavy tail"],
)
def test_a_mean_that_rare_states_carry(measure, exact):
    with pytest.warns(SanpfWarning, match="reached its limit"):
        value, error = simulated(queue(0.5)).estimate(measure)
    assert abs(value - exact) <= error


@pytest.mark.parametrize("drifting", [queue(1.2), queue(1), queue(1, INTEGERS)])
def test_a_drift_is_refused(drifting):
    with pytest.raises(NotConverged, match=r"drifts.*'q'"):
        simulated(drifting)


def test_a_long_warm_up_is_dropped_or_refused(monkeypatch):
    filling = queue(2, states=5001)
    with pytest.raises(NotConverged, match="not warmed up"):
        simulated(filling)
    monkeypatch.setattr(experiment, "_MOST_RUNS", 8)
    value, error = simulated(filling).estimate("q")
    assert abs(value - 4999) <= 2 * error < 0.1


def test_faults_of_the_model_name_their_state():
    q = queue(0.5)
    with pytest.raises(ModelError, match=r"event 'e' has a rate .* q=3"):
        solve(Network([q], [Event("e", 2 - q.state, {q: STAY})]), "simulation")
    with pytest.raises(ModelError, match=r"too long, .* q=4"):
        solve(Network([q], forbidden={"too long": q.state > 3}), "simulation")
    with pytest.raises(ModelError, match="not a finite number"):
        simulated(q).mean(1 / q.state)
    with pytest.raises(ModelError, match="has not ended"):
        solve(Network([q], [Active("a", q, UP), Passive("a", q, STAY, emits="a")]), "simulation")
