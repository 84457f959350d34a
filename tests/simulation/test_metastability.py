"""Paths that stay apart: the error covers every well, unless the graph shows closed classes."""

from itertools import pairwise
from math import comb

import numpy as np
import pytest

from sanpf import (
    DOWN,
    INTEGERS,
    LEVEL,
    NATURALS,
    UP,
    Active,
    Automaton,
    Event,
    Network,
    NotConverged,
    Passive,
    SanpfWarning,
    load,
    shift,
    solve,
    state,
    where,
)
from sanpf.simulation import experiment

pytestmark = pytest.mark.filterwarnings("ignore::sanpf.SanpfWarning")


def links(count, a=(3, 1), b=(1, 0.25), gate=1):
    """Two groups of radio links that exclude each other, and the chance that 'a0' is on."""
    on = {group: sum(state(f"{group}{i}") for i in range(count)) for group in "ab"}
    automata = [
        Automaton(f"{group}{i}", F=up * gate * (on[other] == 0) * UP + down * DOWN, states=2)
        for group, other, (up, down) in (("a", "b", a), ("b", "a", b))
        for i in range(count)
    ]
    x, y = a[0] / a[1], b[0] / b[1]
    return automata, x * (1 + x) ** (count - 1) / ((1 + x) ** count + (1 + y) ** count - 1)


def birth_death(up, down, states, levels, initial):
    """A network of one automaton 'x', and its mean, from rates that are functions of the level."""
    logs = np.append(0, np.cumsum(np.log(up(levels[:-1] * 1.0) / down(levels[1:] * 1.0))))
    law = np.exp(logs - logs.max())
    automaton = Automaton("x", F=up(LEVEL) * UP + down(LEVEL) * DOWN, states=states)
    return Network([automaton], initial={"x": initial}), "x", law @ levels / law.sum()


def exclusion():
    automata, exact = links(14)
    return Network(automata), "a0", exact


def exclusion_from_within_one_well():
    automata, exact = links(25, a=(1, 1), b=(0.02, 0.01))
    return Network(automata, initial={f"a{i}": 1 for i in range(25)}), "a0", exact


def wells_within_one_of_two_classes():
    automata, exact = links(14, gate=state("mode") == 1)
    mode = Automaton("mode", F={(0, 1): 3, (0, 2): 1}, states=3)
    return Network([mode, *automata]), "a0", 0.75 * exact


def epidemic_that_must_end():
    sick = Automaton("sick", F=2 * LEVEL * (100 - LEVEL) / 100 * UP + LEVEL * DOWN, states=101)
    return Network([sick], initial={"sick": 1}), "sick", 0


def autocatalysis():
    def up(x):
        return 200 + 0.0158 * x * (x - 1)

    def down(x):
        return 3.5 * x + x * (x - 1) * (x - 2) / 60_000

    return birth_death(up, down, NATURALS, np.arange(2000), 0)


def three_wells():
    def up(x):
        return 1 + 1.0 * (x < 50) + 2.0 * (x > 300) * (x < 500) + 0.5 * (x > 900)

    return birth_death(up, lambda x: 1.25 + 0 * x, 1001, np.arange(1001), 0)


def wells_of_either_sign():
    def up(x):
        return 1 + 2.0 * (x < -30) + 2.0 * (x >= 0) * (x < 30)

    return birth_death(up, lambda x: up(-x), INTEGERS, np.arange(-200, 201), 30)


def spins():
    count, names = 40, [f"s{i}" for i in range(40)]
    total = sum(map(state, names))
    moves = 1.1 ** (total - 19) * UP + 1.1 ** (20 - total) * DOWN
    weights = np.array([comb(count, k) * 1.1 ** (k * (k - 39)) for k in range(count + 1)])
    exact = weights @ np.arange(count + 1) / count / weights.sum()
    return Network([Automaton(name, F=moves, states=2) for name in names]), "s0", exact


def well_between_two_ends():
    inside = (LEVEL > 0) * (LEVEL < 60)
    moves = inside * where(LEVEL < 30, 2, 1) * UP + inside * where(LEVEL > 30, 2, 1) * DOWN
    return Network([Automaton("x", F=moves, states=61)], initial={"x": 1}), "x", 15


@pytest.mark.parametrize(
    "case",
    [
        exclusion,
        exclusion_from_within_one_well,
        wells_within_one_of_two_classes,
        epidemic_that_must_end,
        autocatalysis,
        three_wells,
        wells_of_either_sign,
        spins,
        well_between_two_ends,
    ],
)
def test_the_error_covers_every_well(case, monkeypatch):
    monkeypatch.setattr(experiment, "_MOST_RUNS", 4)
    network, measure, exact = case()
    with pytest.warns(SanpfWarning, match="does not come back from"):
        law = solve(network, "simulation", 0.05, seed=1)
    value, error = law.estimate(measure)
    assert abs(value - exact) <= error
    assert "settle in different places" not in " ".join(law.notes)


def test_a_marginal_is_refused_only_if_the_wells_differ_in_it(monkeypatch):
    monkeypatch.setattr(experiment, "_MOST_RUNS", 4)
    lamp = Automaton("lamp", F=UP + 3 * DOWN, states=2)
    law = solve(Network([*links(14)[0], lamp]), "simulation", 0.05, seed=1)
    with pytest.raises(NotConverged, match="a marginal has no error"):
        law.marginal("a0")
    assert law.marginal(lamp)[1] == pytest.approx(0.25, abs=0.02)


def test_wells_that_a_longer_run_joins_get_a_narrow_interval():
    automata, exact = links(4)
    value, error = solve(Network(automata), "simulation", 0.05, seed=1).estimate("a0")
    assert abs(value - exact) <= 2 * error <= 0.1 * value


def test_a_well_that_only_the_restarts_have_entered_is_allowed_for(monkeypatch):
    monkeypatch.setattr(experiment, "_MOST_RUNS", 5)

    def up(x):
        return 1 + 1.0 * (x >= 18) + 2.0 * (x >= 21)

    network, measure, exact = birth_death(up, lambda x: 2 + 0 * x, 31, np.arange(31), 0)
    value, error = solve(network, "simulation", 0.02, seed=1).estimate(measure)
    assert abs(value - exact) <= error and error > 0.02 * value


def ring(count, size):
    queues = [Automaton(f"q{i}", states=size) for i in range(count)]
    pairs = pairwise([*queues, queues[0]])
    return queues, [Event(f"m{i}", 1, {a: DOWN, b: UP}) for i, (a, b) in enumerate(pairs)]


def ruin():
    inside = (LEVEL > 0) * (LEVEL < 20)
    purse = Automaton("purse", F=inside * UP + inside * DOWN, states=21)
    return Network([purse], initial={"purse": 6}), "purse", 6


def modes_beside_many_queues():
    moves = {(0, 1): 1, (0, 2): 3, (1, 3): 1, (3, 1): 1, (2, 4): 1, (4, 2): 1}
    rate = where(state("mode") % 2 == 1, 0.2, 0.5)
    queues = [Automaton(f"q{i}", F=rate * UP + DOWN, states=NATURALS) for i in range(8)]
    return Network([Automaton("mode", F=moves, states=5), *queues]), "q0", 0.25 * 0.25 + 0.75


def voters():
    yes = sum(state(f"v{i}") for i in range(30))
    automata = [Automaton(f"v{i}", F=yes * UP + (30 - yes) * DOWN, states=2) for i in range(30)]
    return Network(automata, initial={f"v{i}": 1 for i in range(12)}), "v0", 0.4


def random_population():
    return (
        Network(*ring(12, 41), initial={"q0": {10: 0.5, 30: 0.5}}),
        "q3 > 0",
        (10 / 21 + 30 / 41) / 2,
    )


def random_population_that_labels_move():
    queues, entries = ring(6, NATURALS)[0], []
    for k, (a, b) in enumerate(pairwise([*queues, queues[0]])):
        entries += [Active(f"m{k}", a, DOWN), Passive(f"m{k}", b, UP, otherwise="stay")]
    return Network(queues, entries, initial={"q0": {3: 0.5, 9: 0.5}}), "q3", 1


def parity():
    pairs = Automaton("pairs", F=shift(2) + 3 * shift(-2), states=NATURALS)
    return Network([pairs], initial={"pairs": {0: 0.5, 1: 0.5}}), "pairs", 1.5


def walkers_that_cannot_pass():
    def walker(name, other):
        gap = state(other) - state(name)
        return Automaton(name, F=(gap != 1) * UP + (gap != -1) * DOWN, states=6)

    network = Network([walker("a", "b"), walker("b", "a")], initial={"a": {0: 0.3, 5: 0.7}, "b": 2})
    return network, "a < b", 0.3


def colony_that_is_safe_once_it_has_grown():
    moves = (LEVEL > 0) * UP + ((LEVEL == 1) + 2 * (LEVEL > 2)) * DOWN
    return Network([Automaton("n", F=moves, states=NATURALS)], initial={"n": 1}), "n", 1.5


def final_size():
    well, sick = Automaton("well", states=31), Automaton("sick", F=LEVEL * DOWN, states=32)
    catch = Event("catch", well.state * sick.state / 15, {well: DOWN, sick: UP})
    network = Network([well, sick], [catch], initial={"well": 30, "sick": 1})
    return network, "well", solve(network, "descriptor").mean(well)


@pytest.mark.parametrize(
    "case",
    [
        ruin,
        modes_beside_many_queues,
        voters,
        random_population,
        random_population_that_labels_move,
        parity,
        walkers_that_cannot_pass,
        colony_that_is_safe_once_it_has_grown,
        final_size,
    ],
)
def test_closed_classes_are_averaged_over(case):
    network, measure, exact = case()
    law = solve(network, "simulation", 0.15, seed=1)
    value, error = law.estimate(measure)
    assert abs(value - exact) <= 2 * error <= 0.3 * value
    assert "closed classes, so the answers average" in " ".join(law.notes)


def test_wells_across_the_variables_of_one_module(tmp_path, monkeypatch):
    monkeypatch.setattr(experiment, "_MOST_RUNS", 4)
    (tmp_path / "switch.prism").write_text("""ctmc module switch
        x : [0..40] init 20; y : [0..40];
        [] y=0 & x<40 -> 20:(x'=x+1); [] x>0 -> x:(x'=x-1);
        [] x=0 & y<40 -> 20:(y'=y+1); [] y>0 -> y:(y'=y-1);
    endmodule""")
    law = solve(load(tmp_path / "switch.prism"), "simulation", 0.05, seed=1)
    value, error = law.estimate("x > y")
    assert abs(value - 0.5) <= error
