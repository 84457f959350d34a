"""Every kind of question on every engine: a right answer, or a refusal whose advice works.

The manual's table of what works where is made from the same trials.
"""

import json
import logging
import math
import pickle
import re
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from scipy import linalg, optimize

import sanpf
from sanpf import DOWN, NATURALS, UP, Automaton, Domino, Event, Network, parameter
from sanpf.analysis.engines import METHODS
from sanpf.model.expressions import ONE, Parameter
from sanpf.model.queries import Filter, Next, OverStates, Possible, Until
from sanpf.stations import PS, Coxian, Queue, Source, assemble, connect
from tests.chains import ROOT
from tests.commands import answer
from tests.commands import sanpf as command

ARRIVALS, SERVICE, TOP = 0.6, 1.5, 60
OPTIONS = {"simulation": {"tol": 0.03, "seed": 1}, "tensor-train": {"tol": 1e-5}}
pytestmark = pytest.mark.filterwarnings("ignore::sanpf.SanpfWarning")


def network(arrivals=ARRIVALS):
    """An M/M/1 queue, which every engine takes."""
    return assemble([connect(Source("in", parameter("lam", arrivals)), Queue("q", SERVICE))])


def truths(lam):
    """Each kind of question, with its value from the queue's own matrix or a closed form."""
    rates = np.diag([lam] * TOP, 1) + np.diag([SERVICE] * TOP, -1)
    rates -= np.diag(rates.sum(axis=1))
    levels, before, load = np.arange(TOP + 1.0), rates[:3, :3], lam / SERVICE

    def reached(time):
        return 1 - linalg.expm(before * time)[0].sum()

    with_sum = np.block([[rates, levels[:, None]], [np.zeros(TOP + 2)]])
    return {
        "A long-run mean or probability": ("q > 1", load**2),
        "A throughput": ("throughput(q.arrival)", lam),
        "A station's measure": ("response_time(q)", 1 / (SERVICE - lam)),
        "Arithmetic on those": ("100 * utilisation(q) / mean(q)", 100 * (1 - load)),
        "A percentile at a station": (
            "percentile(response_time(q), 90)",
            math.log(10) / (SERVICE - lam),
        ),
        "A share within a time at a station": (
            "within(waiting_time(q), 2)",
            1 - load * math.exp(-2 * (SERVICE - lam)),
        ),
        "A mean at a time": ("at(q, 2)", linalg.expm(2 * rates)[0] @ levels),
        "A station's measure at a time": (
            "at(throughput(q), 2)",
            SERVICE * (1 - linalg.expm(2 * rates)[0, 0]),
        ),
        "A reward up to a time": ("accumulated(q, 2)", linalg.expm(2 * with_sum)[0, -1]),
        "The chance of a goal by a time": ("chance_of(q >= 3, time=9)", reached(9)),
        "The mean time to a goal": ("time_to(q >= 3)", linalg.solve(-before, np.ones(3))[0]),
        "A percentile of that time": (
            "percentile(time_to(q >= 3), 50)",
            optimize.brentq(lambda time: reached(time) - 0.5, 0, 1e3, xtol=1e-13),
        ),
        "Whether a chance is exactly 0": (Possible(Until(sanpf.state("q") == 3)), 1),
    }


KINDS = list(truths(ARRIVALS))


@cache
def solved(method):
    return sanpf.solve(network(), method, **OPTIONS.get(method, {}))


@cache
def works(kind, method):
    """Whether a method answers. If it refuses, what it advises must answer."""
    measure, truth = truths(ARRIVALS)[kind]
    asked = network().with_results({"it": measure})
    try:
        value = sanpf.evaluate(asked, method=method, **OPTIONS.get(method, {}))["it"]
    except sanpf.ModelError as refusal:
        assert str(refusal).endswith("leave the method out")
        assert sanpf.evaluate(asked)["it"] == pytest.approx(truth, rel=1e-8)
        return False
    estimate, error = solved(method).estimate(measure)
    assert abs(estimate - truth) <= 2 * error + 1e-15
    assert error <= 2 * OPTIONS.get(method, {"tol": 2e-8})["tol"] * truth
    assert abs(value - truth) <= 3 * OPTIONS.get(method, {"tol": 3e-9})["tol"] * truth
    return True


@cache
def is_proved(kind):
    measure, truth = truths(ARRIVALS)[kind]
    try:
        low, high = solved("auto").bounds(measure)
    except sanpf.ModelError as refusal:
        assert "no proved bounds" in str(refusal)
        return False
    assert (low, high) == pytest.approx((truth, truth), rel=1e-7)
    return True


@cache
def is_derived(kind):
    measure, _ = truths(ARRIVALS)[kind]
    low, high = (truths(ARRIVALS + step)[kind][1] for step in (-1e-5, 1e-5))
    if isinstance(measure, Possible):
        return False
    slope = solved("auto").sensitivities(measure)["lam"]
    assert slope == pytest.approx((high - low) / 2e-5, rel=1e-6)
    return True


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", KINDS)
def test_an_answer_is_right_or_the_advice_works(kind, method):
    assert works(kind, method) or method not in ("auto", "descriptor")


def test_the_manual_says_what_works_where():
    def row(kind):
        measure = truths(ARRIVALS)[kind][0]
        able = [works(kind, name) for name in METHODS] + [is_proved(kind), is_derived(kind)]
        example = f"`{measure}`" if isinstance(measure, str) else "PRISM's `P>0`"
        return "| " + " | ".join([kind, example, *("yes" * each or "no" for each in able)]) + " |"

    table = "\n".join(map(row, KINDS))
    assert table in (ROOT / "docs" / "measures.md").read_text(encoding="utf-8"), f"\n{table}"


def test_each_measure_is_swept_saved_and_exported(tmp_path):
    texts = {kind: each for kind, (each, _) in truths(ARRIVALS).items() if isinstance(each, str)}
    asked = network().with_results(texts | {"twice": "2 * result('A throughput')"})
    expected = {kind: truths(0.9)[kind][1] for kind in texts} | {"twice": 1.8}
    (row,) = sanpf.sweep(asked, {"lam": [0.9]}, workers=1)
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-8)
    sanpf.save(asked, tmp_path / "m.json")
    command("export", tmp_path / "m.json", tmp_path / "m.py")
    for name in ("m.json", "m.py"):
        found = answer("solve", tmp_path / name, "--const", "lam=0.9")
        assert found["results"] == pytest.approx(expected, rel=1e-8)
        assert found["methods"]["A throughput"] == "pit"
        assert found["methods"]["The mean time to a goal"] == "descriptor"


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("response_time(p)", "there is no station 'p'"),
        ("percentile(q, 99)", "needs a time first"),
        ("percentile(waiting_time(q), 100)", "from 0 to below 100"),
        ("within(waiting_time(q))", r"write within\(time, limit\)"),
        ("time_to(loss(q) > 0.5)", "is a measure, where a value of the state belongs"),
        ("at(time_to(q > 1), 2)", "takes a mean"),
        ("at(response_time(q), 2)", "only in the long run"),
        ("at(q, -1)", "not negative"),
        ("mean((q - mean(q)) ** 2)", "mixes the state with a measure"),
        ("count(p) > 1", "there is no station 'p'"),
        ("loss(q, gold)", "there is no class 'gold'"),
    ],
)
def test_a_faulty_measure_names_its_fault(text, fault):
    with pytest.raises(sanpf.ModelError, match=fault):
        solved("auto").estimate(text)


@pytest.mark.parametrize(
    ("text", "formula"),
    [
        ("chance_of(a == 1, time=k)", lambda k: 1 - np.exp(-k * k)),
        ("at(a, k)", lambda k: 1 - np.exp(-k * k)),
        ("within(time_to(a == 1), k)", lambda k: 1 - np.exp(-k * k)),
        ("accumulated(2 * mean(a), k)", lambda k: 2 * k - 2 * (1 - np.exp(-k * k)) / k),
    ],
)
def test_a_time_follows_its_parameter(text, formula, tmp_path):
    asked = Network([Automaton("a", parameter("k", 0.7) * UP, 2)]).with_results({"it": text})
    slope = formula(0.7 + 1e-20j).imag * 1e20
    assert sanpf.solve(asked).sensitivities(text)["k"] == pytest.approx(slope, rel=1e-6)
    assert sanpf.evaluate(asked.with_parameters(k=2))["it"] == pytest.approx(formula(2), rel=1e-8)
    sanpf.save(asked, tmp_path / "m.json")
    command("export", tmp_path / "m.json", tmp_path / "m.py")
    found = answer("solve", tmp_path / "m.py", "--const", "k=2")["results"]
    assert found["it"] == pytest.approx(formula(2), rel=1e-8)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("cpu.a + cpu.b.level > 0", 0.25),
        ("count(cpu) > 1", 0.25**2),
        ("sum(count('cpu', 'a'), state('cpu.b'), variable('cpu.b', '@level'))", 0.35 / 0.75),
        ("[2, 5][count(cpu)] * parameter('the rate')", 0.3 * (2 + 3 * 0.25)),
        ("time_to(any(cpu.a, cpu.b))", 1 / 0.6),
    ],
)
def test_a_text_of_a_file_works_in_python(text, truth, tmp_path):
    cpu, rate = PS("cpu", {"a": 2, "b": 3}), parameter("the rate", 0.3)
    asked = assemble([connect(Source("s" + j, rate), cpu[j]) for j in "ab"])
    sanpf.save(asked, path := tmp_path / "m.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"results": {"it": text}}))
    for each in (asked.with_results({"it": text}), sanpf.load(path)):
        assert sanpf.evaluate(each)["it"] == pytest.approx(truth, rel=1e-8)


def test_a_parameter_that_only_a_measure_uses(tmp_path):
    alone = Network([Automaton("a", UP, 2)]).with_results({"it": "at(a, parameter('T', 1))"})
    (script := tmp_path / "m.py").write_text(
        "from sanpf import *\nT = parameter('T', 1)\n"
        "network = Network([Automaton('a', UP, 2)]).with_results({'it': 'at(a, T)'})"
    )
    for asked in (alone, sanpf.load(script)):
        rows = sanpf.sweep(asked, {"T": [1, 3]}, workers=1)
        assert [row["it"] for row in rows] == pytest.approx(-np.expm1([-1, -3]), rel=1e-8)
        assert sanpf.solve(asked).sensitivities("it")["T"] == pytest.approx(math.exp(-1), rel=1e-6)


def test_a_pickled_network_keeps_its_product_form():
    cpu = PS("cpu", {"a": 2, "b": 3})
    sent = pickle.dumps(assemble([connect(Source("s" + j, 0.3), cpu[j]) for j in "ab"]))
    found = sanpf.solve(pickle.loads(sent), "pit").station("cpu")
    assert found.customers == pytest.approx(1 / 3, rel=1e-9)


def test_a_name_with_spaces_needs_no_quotes():
    desk = assemble([Queue("front desk", 2.0, arrivals=1.0)])
    text = "60 * percentile(response_time(front desk), 50)"
    assert sanpf.evaluate(desk, text)[text] == pytest.approx(60 * math.log(2), rel=1e-8)


@pytest.mark.parametrize(
    ("method", "option"),
    [
        ("pit", {"solver": "gth"}),
        ("domino", {"checkpoint": "unused"}),
        ("tensor-train", {"solver": "gth"}),
        ("simulation", {"solver": "gth"}),
        ("descriptor", {"time_limit": 1}),
    ],
)
def test_an_option_that_a_method_does_not_use_is_refused(method, option):
    with pytest.raises(sanpf.ModelError, match=f"does not take {min(option)}; it is for '"):
        sanpf.solve(network(), method, **option)


def line(length):
    buffers = [Automaton(f"b{k}", states=3) for k in range(length)]
    moves = [
        {buffers[0]: UP},
        *({a: DOWN, b: UP} for a, b in pairwise(buffers)),
        {buffers[-1]: DOWN},
    ]
    return Network(buffers, [Event(f"m{k}", 1.0, each) for k, each in enumerate(moves)])


@pytest.mark.parametrize(
    ("measure", "advised"),
    [
        ("b0", ["tensor-train", "simulation"]),
        ("at(b0, 1)", ["simulation"]),
        ("time_to(b13 == 2)", []),
        (OverStates(Filter("max", Parameter("#", 0), ONE), {"#": Next(ONE)}, {}), []),
    ],
    ids=["long run", "at a time", "passage", "next move"],
)
def test_a_refusal_advises_just_the_engines_that_answer(monkeypatch, measure, advised):
    monkeypatch.setenv("SANPF_MEMORY", "20MB")
    asked = line(14).with_results({"it": measure})
    with pytest.raises(sanpf.TooLarge) as refusal:
        sanpf.evaluate(asked)
    assert re.findall(r"'(tensor-train|simulation)'", str(refusal.value)) == advised
    assert refusal.value.needed > refusal.value.available
    monkeypatch.delenv("SANPF_MEMORY")
    values = [sanpf.evaluate(asked, method=each, tol=0.02, seed=1)["it"] for each in advised]
    assert values == pytest.approx(values[::-1], rel=0.06)


def closed_by_hand():
    queues = [Automaton(f"q{k}", states=NATURALS) for k in range(8)]
    steps = [
        Event(f"s{k}", 1 + queues[k - 2].state, {queues[k - 1]: DOWN, q: UP})
        for k, q in enumerate(queues)
    ]
    return Network(queues, steps, {"q0": 60})


def closed_stations():
    stations = [Queue(f"q{k}", Coxian([2, 2], [1]), customers=60 * (k == 0)) for k in range(8)]
    return assemble(connect(stations[k - 1], stations[k]) for k in range(8))


@pytest.mark.parametrize("closed", [closed_by_hand, closed_stations])
def test_a_closed_network_is_not_told_to_truncate(monkeypatch, closed):
    monkeypatch.setenv("SANPF_MEMORY", "50MB")
    with pytest.raises(sanpf.TooLarge, match="fewer customers") as refusal:
        sanpf.solve(closed())
    assert "truncate" not in str(refusal.value)


def without_product_form():
    a, b = (Automaton(name, UP + 3 * DOWN, 4) for name in "ab")
    return Network([a, b], [Domino("d", (a, DOWN), (b, UP))])


def test_the_trace_tells_why_no_product_form_was_found(caplog):
    with caplog.at_level(logging.INFO, "sanpf"):
        result = sanpf.solve(without_product_form())
    found = {attempt.step: attempt for attempt in result.trace}
    assert list(found) == ["product form", "domino", "pit", "descriptor"]
    for route in ("domino", "pit"):
        with pytest.raises(sanpf.NoProductForm) as refusal:
            sanpf.solve(without_product_form(), route)
        assert str(found[route].failure) == str(refusal.value)
        assert str(refusal.value) in caplog.text
    assert found["descriptor"].estimate > 0 and "16 states" in found["descriptor"].outcome
    assert "gave way" in str(result.trace) and "<table" in result.trace._repr_html_()


def test_explain_shows_the_trace_also_after_a_refusal(tmp_path, monkeypatch):
    sanpf.save(without_product_form(), path := tmp_path / "m.json")
    assert "gave way" in command("solve", path, "--explain").stdout
    trace = answer("solve", path, "--explain")["trace"]
    assert [each["answered"] for each in trace] == [False, False, False, True]
    assert "trace" not in answer("solve", path)
    sanpf.save(line(14), path)
    monkeypatch.setenv("SANPF_MEMORY", "20MB")
    assert "descriptor" in command("solve", path, "--explain", status=3).stderr
