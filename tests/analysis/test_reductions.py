"""Each reduction against the whole chain on small models, and closed forms on large ones."""

import math
import operator
from functools import reduce
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import sanpf
from sanpf import DOWN, NATURALS, UP, Automaton, Event, Network, chance_of, parameter, time_to
from sanpf.analysis.analysis import Analysis
from sanpf.analysis.reductions import combination, parts, stopping
from sanpf.model.expressions import ONE
from sanpf.model.queries import Accumulated, Instant, LongRun, Possible, Reward, RewardUntil, Until
from sanpf.numerical.lumped import choice

pytestmark = pytest.mark.filterwarnings("ignore::sanpf.SanpfWarning")


def close(expected, relative=1e-8):
    return pytest.approx(expected, rel=relative, abs=0)


def steps(result):
    return {attempt.step for attempt in result.trace}


def plant(seed):
    """Six independent parts: machines with and without repair, a pair with one repairer, a line."""
    rate = iter(10 ** np.random.default_rng(seed).uniform(-1.5, 0.5, 20))
    a, b = (Automaton(n, parameter(n + "f", next(rate)) * UP + next(rate) * DOWN, 2) for n in "ab")
    wear, fuse = Automaton("wear", next(rate) * UP, 3), Automaton("fuse", next(rate) * UP, 2)
    c = Automaton("c", next(rate) * UP + parameter("mend", next(rate)) * DOWN, 2)
    d = Automaton("d", next(rate) * UP + next(rate) * (c.state == 0) * DOWN, 2)
    x, y = Automaton("x", next(rate) * UP, 3), Automaton("y", next(rate) * DOWN, 3)
    move = Event("move", next(rate), {x: DOWN, y: UP})
    return Network([a, c, wear, x, b, fuse, d, y], [move], initial={"a": {0: 0.7, 1: 0.3}})


def questions():
    a, b, c, d, wear, fuse, x, y = map(sanpf.state, ["a", "b", "c", "d", "wear", "fuse", "x", "y"])
    bridge = ((a == 1) & (c == 1)) | ((b == 1) & (d == 1)) | ((a == 1) & (x > 1) & (d == 1))
    series = (a + b == 2) | (c + d == 2) | (y == 2)
    conditions = [bridge, series, a + b + c + wear + x > 4, wear + fuse >= 3, y == 2]
    for test in conditions:
        yield from (test, Instant(test, 0.7), Accumulated(Reward(test), 3.0), time_to(test))
        yield from (chance_of(test, time=2), Until(test, end=40, negated=True), Until(test))
        yield from (
            Until(~test, ~test, 1.5, 1.5),
            Until(test, b == 0, 0.5, 2),
            Possible(Until(test)),
        )
    yield from (
        a * x - 2.5 * sanpf.maximum(wear, y, d),
        Instant(1 - (1 - a) * (1 - d) * (x < 2), 1),
    )
    yield LongRun(Reward(a, {"move": x * (1 + b)}))
    yield LongRun(Reward(firings={"move": x + b}))
    yield Accumulated(Reward(a - c, {"move": 1 + b}), 2.0)
    yield Accumulated(Reward((wear < 2) * a))
    yield RewardUntil(Reward(x, {"move": 1 + a}), series)
    yield RewardUntil(Reward(ONE * 2.5), (fuse == 1) | (wear == 2))


@pytest.fixture(params=["independent parts", "stop at the goal"])
def forced(request, monkeypatch):
    """Lets one reduction take small models too."""

    def force():
        module = parts if request.param == "independent parts" else stopping
        monkeypatch.setattr(module, "SMALL_CHAIN", 0)
        monkeypatch.setattr(combination, "_FEW_STATES", 0)
        monkeypatch.setattr(stopping, "_FEW", 1)
        return request.param

    return force


@pytest.mark.parametrize("seed", range(2))
def test_every_question_has_the_answer_of_the_whole_chain(seed, forced):
    network, asked = plant(seed), list(questions())
    whole = sanpf.solve(network, "descriptor")
    expected = [whole.estimate(query).value for query in asked]
    name, tried = forced(), set()
    for query, value in zip(asked, expected, strict=True):
        reduced = Analysis(network, method="descriptor")
        assert reduced.estimate(query).value == close(value, 1e-9), query
        tried |= steps(reduced)
    assert name in tried and name not in steps(whole)


def test_bounds_and_derivatives_pass_through(forced):
    network, (a, b, c, d) = plant(3), map(sanpf.state, "abcd")
    asked = [time_to(c + d == 2), time_to((a + b == 2) | (c + d == 2)), c * d, a * d]
    whole = sanpf.solve(network, "descriptor")
    expected = [dict(whole.sensitivities(query)) for query in asked]
    forced()
    reduced = sanpf.solve(network, "descriptor")
    for query, slopes in zip(asked, expected, strict=True):
        assert dict(reduced.sensitivities(query)) == pytest.approx(slopes, rel=1e-6, abs=1e-9)
        low, high = reduced.bounds(query)
        assert (low, high) == close((whole.estimate(query).value,) * 2) and low <= high


def test_a_product_of_laws_is_the_law(monkeypatch):
    def answers():
        for law in (sanpf.solve(plant(1), "descriptor"), sanpf.transient(plant(1), 0.8)):
            yield from (law.vector, law.marginal("y", "a", "x"), law.states)
            yield from (law.throughput("move", "b + 1"), law.probability("a + d + y > 2"))
        yield list(sanpf.absorption(plant(1), {"a": "a + b == 2", "y": "y == 2"}).values())

    expected = list(answers())
    monkeypatch.setattr(parts, "SMALL_CHAIN", 0)
    for found, value in zip(answers(), expected, strict=True):
        np.testing.assert_allclose(found, value, rtol=1e-9)
    assert "6 independent parts" in sanpf.solve(plant(1), "descriptor").notes[0]


def unlike(count, repair):
    rates = [(1e-4 * (1 + i % 9), repair * (1 + i % 7)) for i in range(count)]
    made = [Automaton(f"c{i}", f * UP + r * DOWN, 2) for i, (f, r) in enumerate(rates)]
    return np.array(rates), [each.state for each in made], Network(made)


def test_twenty_pairs_in_series():
    _, down, network = unlike(40, 0.05)
    goal = reduce(
        operator.or_, [(a == 1) & (b == 1) for a, b in zip(down[::2], down[1::2], strict=True)]
    )
    results = {"mttf": time_to(goal), "year": chance_of(goal, time=8760)}
    found = sanpf.evaluate(network.with_results(results))
    assert found == close({"mttf": 12807.293906894936, "year": 0.4952452066778976})


@pytest.mark.parametrize("method", ["pit", "descriptor"])
def test_two_neighbours_down_in_a_line_of_thirty(method):
    """Each part is read twice, so no operand is independent of the others."""

    def chance(failures):
        down = failures / (failures + 1)
        last_up, last_down, failed = 1.0, 0.0, 0.0
        for p in down:
            failed += last_down * p
            last_up, last_down = (last_up + last_down) * (1 - p), last_up * p
        return failed

    rates = 0.01 * (1 + np.arange(30) / 7)
    named = [
        parameter(f"f{i}", rate) if i % 15 == 0 else rate for i, rate in enumerate(rates.tolist())
    ]
    made = [Automaton(f"c{i}", rate * UP + DOWN, 2) for i, rate in enumerate(named)]
    goal = reduce(operator.or_, [(a.state == 1) & (b.state == 1) for a, b in pairwise(made)])
    result = sanpf.solve(Network(made), method)
    assert result.probability(goal) == close(chance(rates))
    slopes = {f"f{i}": chance(rates + 1e-20j * np.eye(30)[i]).imag * 1e20 for i in range(0, 30, 15)}
    assert dict(result.sensitivities(goal)) == close(slopes, 1e-6)


def test_forty_copies_that_a_question_tells_apart():
    made = [Automaton(f"c{i}", 0.01 * UP, 2) for i in range(40)]
    pairs = zip(made[::2], made[1::2], strict=True)
    goal = reduce(operator.or_, [(a.state == 1) & (b.state == 1) for a, b in pairs])

    def survival(time):
        return (1 - math.expm1(-0.01 * time) ** 2) ** 20

    assert sanpf.transient(Network(made), 9).probability(goal) == close(1 - survival(9))
    assert sanpf.until(Network(made), goal, 9) == close(1 - survival(9))
    mean = integrate.quad(survival, 0, 400, epsabs=0, epsrel=1e-12)[0]
    assert sanpf.passage_time(Network(made), goal) == close(mean)


def test_the_transient_law_of_forty_unlike_parts():
    rates, down, network = unlike(40, 0.05)
    chances = rates[:, 0] / rates.sum(axis=1) * -np.expm1(-30 * rates.sum(axis=1))
    law = reduce(np.convolve, ([1 - p, p] for p in chances))
    found = sanpf.transient(network, 30)
    assert found.probability(sum(down) > 25) == close(law[26:].sum())
    assert found.mean(sum(down)) == close(chances.sum()) and found.states == 2**40


def test_half_of_forty_parts_without_repair():
    rates, down, network = unlike(40, 0.0)

    def survival(time):
        return reduce(np.convolve, ([p, 1 - p] for p in np.exp(-rates[:, 0] * time)))[:20].sum()

    mean = integrate.quad(survival, 0, 3e4, epsabs=0, epsrel=1e-12)[0]
    assert sanpf.passage_time(network, sum(down) >= 20) == close(mean)
    assert sanpf.until(network, sum(down) >= 20, 1500) == close(1 - survival(1500))


def test_the_time_to_data_loss_of_forty_unlike_disks():
    disks = [Automaton(f"d{i}", 1e-5 * (1 + i / 40) * UP + DOWN / 24, 2) for i in range(40)]
    result = sanpf.solve(Network(disks))
    assert result.estimate(time_to(sum(d.state for d in disks) > 3))[0] == close(4142064105.45245)
    assert "stop at the goal" in steps(result)


def test_many_infinite_queues_are_stopped_at_a_small_total():
    loads = 0.1 + 0.01 * np.arange(12)
    queues = [Automaton(f"q{i}", float(load) * UP, NATURALS) for i, load in enumerate(loads)]
    total = sum(queue.state for queue in queues)
    found = sanpf.until(Network(queues), total >= 2, 1.0)
    assert found == close(stats.poisson.sf(1, loads.sum()))


def modules(count, unlike=False):
    text = "ctmc\n" + "".join(
        f"module M{i} x{i} : [0..2]; [] x{i}<2 -> {0.3 + i / 50 * unlike} : (x{i}'=x{i}+1);"
        f"[fix{i}] x{i}>0 -> 1 : (x{i}'=0); [] x{i}=1 -> 0.2 : true; endmodule\n"
        for i in range(count)
    )
    fixes = " ".join(f"[fix{i}] true : 2;" for i in range(count))
    worn = "+".join(f"x{i}" for i in range(count))
    return f"{text}formula worn = {worn};\nrewards {fixes} true : worn; endrewards"


FORMULAS = [
    "P=? [ X P>0.3 [ X worn=2 ] ]",
    "filter(max, P=? [ X worn=0 ], worn=1)",
    "filter(avg, P=? [ F<=1 worn>4 ], worn<3)",
    "filter(sum, R=? [ C<=2 ], worn>5)",
    "filter(count, P>0.4 [ worn>1 U<=1 worn>4 ])",
    "filter(min, R=? [ F worn=0 ], x0=2)",
    "S=? [ P>0.2 [ F<=1 x1=2 ] & x0=0 ]",
    "filter(first, P=? [ X worn=0 ], worn=2)",
    "filter(forall, E [ F worn=0 ])",
]


def test_formulas_in_every_state_on_counted_copies(tmp_path, monkeypatch):
    (properties := tmp_path / "p.props").write_text(";\n".join(FORMULAS))
    (model := tmp_path / "m.sm").write_text(modules(5))
    result = sanpf.solve(network := sanpf.load(model, properties=properties), "descriptor")
    counted = [result.estimate(name).value for name in network.results]
    assert sum(each.step == "count the copies" for each in result.trace) == len(FORMULAS)
    monkeypatch.setattr(choice, "lump", lambda *_: None)
    assert counted == close(list(sanpf.evaluate(network).values()))


def test_the_next_move_of_forty_copies(tmp_path):
    (properties := tmp_path / "p.props").write_text(f"{FORMULAS[1]}; filter(count, worn=2)")
    (model := tmp_path / "m.sm").write_text(modules(40))
    found = sanpf.evaluate(sanpf.load(model, properties=properties))
    assert list(found.values()) == close([1 / (40 * 0.3 + 1.2), 40 + math.comb(40, 2)])


def test_a_nested_formula_on_one_of_forty_unlike_modules(tmp_path):
    (properties := tmp_path / "p.props").write_text("P=? [ F<=2 P>0.2 [ F<=1 x0=2 ] ]")
    (model := tmp_path / "m.sm").write_text(modules(40, unlike=True))
    rates = np.array([[-0.3, 0.3, 0], [1, -1.3, 0.3], [0, 0, 0]])
    assert linalg.expm(rates)[0, 2] < 0.2 > linalg.expm(rates)[1, 2]
    found = sanpf.evaluate(sanpf.load(model, properties=properties))
    assert list(found.values()) == close([linalg.expm(2 * rates)[0, 2]])


def padded(*automata, **more):
    others = [Automaton(f"p{i}", (1 + i / 7) * UP + 2 * DOWN, 2) for i in range(40)]
    return Network([*automata, *others], **more)


def value_of(network, text):
    return sanpf.evaluate(network, [text], method="descriptor")[text]


def test_an_integral_finds_a_narrow_peak_and_an_early_one():
    a, b = Automaton("a", UP, 2), Automaton("b", 1e-3 * UP, 2)
    network, rate = padded(a, b, Automaton("clock", 1000 / 85 * UP, 1002)), 1000 / 85
    peak = (rate / (rate + 1e-3)) ** 1000 / (rate + 1e-3)
    found = value_of(network, "accumulated((a == 0 or clock == 1000) and b == 0, 1000)")
    assert found == close(1 / 1.001 + peak)
    assert value_of(network, "accumulated(a == 0 and b == 0, 1e30)") == close(1 / 1.001)


def test_the_time_for_which_a_test_holds_is_a_passage_time():
    rates, _, network = unlike(40, 0.0)
    total = " + ".join(f"c{i}" for i in range(40))
    assert value_of(network, f"accumulated(3 * ({total} == 0))") == close(3 / rates[:, 0].sum())


@pytest.mark.parametrize("goal", [" or ".join, lambda tests: " + ".join(tests) + " > 0"])
def test_a_chance_that_underflows_is_still_a_chance(goal):
    network = Network([Automaton(f"d{i}", {(0, 2): 1 + i, (0, 1): 1e-9}, 3) for i in range(40)])
    text = goal([f"(d{i} == 2)" for i in range(40)])
    assert value_of(network, f"time_to({text})") == math.inf
    assert 1 - 1e-15 < value_of(network, f"chance_of({text})") < 1


def test_a_mean_that_ties_two_parts_leaves_the_others_out():
    network = padded(*(Automaton(n, UP + r * DOWN, NATURALS) for n, r in [("q", 2), ("w", 1.5)]))
    assert value_of(network, "q + w > 1") == close(1 - (1 + 1 / 2 + 2 / 3) / 6)


def test_a_goal_does_not_need_the_steady_state_of_its_parts():
    a, b = Automaton("a", UP, 8), Automaton("b", 1.5 * UP, 8)
    unstable = Automaton("u", (1 + a.state) * UP + DOWN, NATURALS)
    assert value_of(padded(a, b, unstable), "time_to(a + b >= 2)") == close(0.8)


def test_a_forbidden_state_is_found_in_a_part_that_is_not_read():
    network = padded(forbidden={"p7 is down": sanpf.state("p7") == 1})
    with pytest.raises(sanpf.ModelError, match="p7 is down"):
        value_of(network, "at(p0, 1)")


def test_the_derivative_by_an_initial_chance(tmp_path):
    (script := tmp_path / "m.py").write_text(
        "from sanpf import *\nc = parameter('c', 0.25)\n"
        "parts = [Automaton(f'a{i}', (0.5 + i) * UP, 2) for i in range(30)]\n"
        "network = Network(parts, initial={'a0': {0: 1 - c, 1: c}})"
    )
    assert sanpf.solve(sanpf.load(script)).sensitivities("time_to(a0 == 1)")["c"] == close(-2, 1e-6)
