"""Simulation through the public functions and the command."""

import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import pairwise

import pytest

from sanpf import (
    DOWN,
    NATURALS,
    UP,
    Automaton,
    Domino,
    Event,
    ModelError,
    Network,
    SanpfWarning,
    TooLarge,
    compare,
    evaluate,
    parameter,
    passage_time,
    solve,
    sweep,
    throughput,
)
from sanpf.productform.routes import domino, pit
from sanpf.simulation import confirming
from sanpf.stations import FCFS, Source, assemble, connect
from tests.chains import ROOT
from tests.commands import answer, sanpf

EXAMPLES = ROOT / "examples"
QUEUE = Network([Automaton("q", F=parameter("lam", 0.5) * UP + DOWN, states=NATURALS)])


def dominoes(count, rate=0.8):
    q = [Automaton(f"q{i}", F=0.4 * UP + DOWN, states=NATURALS) for i in range(count)]
    steps = [((q[i], rate * DOWN), (q[i - 1], DOWN), (q[i - 3], UP)) for i in range(count)]
    return Network(q, [Domino(f"d{i}", *each) for i, each in enumerate(steps)])


def test_a_seed_fixes_the_answer_whoever_runs_the_replications(monkeypatch):
    def found(threads, seed=5, **options):
        monkeypatch.setenv("SANPF_THREADS", str(threads))
        return solve(QUEUE, "simulation", 0.05, seed=seed, **options).estimate("q")

    with ProcessPoolExecutor(2) as pool:
        assert found(1) == found(3) == found(1, executor=pool) != found(1, seed=6)
    unseeded = solve(QUEUE, "simulation", 0.05)
    assert unseeded.estimate("q") == found(2, unseeded.seed)


@pytest.mark.parametrize(
    "files",
    ["closed_cycle.san", "web_service.pepa", "help_desk.jmva", "repair.prism repair.props"],
)
def test_files_of_each_format(files):
    paths = [EXAMPLES / name for name in files.split()]
    only = ["--only", "1,2"]
    exact = answer("solve", *paths, *only)["results"]
    found = answer("solve", *paths, *only, "--method", "simulation", "--seed", 1, "--tol", 0.1)
    assert found["approximate"] and found["method"] == "simulation"
    for name, value in exact.items():
        assert abs(found["results"][name] - value) <= 2 * found["errors"][name] <= 0.25 * value


def test_a_property_that_needs_another_method_spoils_no_other(tmp_path):
    (tmp_path / "m.prism").write_text(
        "ctmc module m x:[0..1]; [] x=0 -> 2:(x'=1); endmodule rewards true:1; endrewards"
    )
    (tmp_path / "m.props").write_text('"soon": P>0.5 [F<=1 x=1]; "wait": R=? [F x=1];')
    files = tmp_path / "m.prism", tmp_path / "m.props"
    result = sanpf("solve", *files, "--method", "simulation", "--json", status=2)
    assert '"soon": 1.0' in result.stdout and "'wait' is left out" in result.stderr


def test_stations_and_arithmetic():
    desk = FCFS("desk", 1.0, servers=2, capacity=4)
    network = assemble([connect(Source("in", 1.5), desk)])
    law, exact = solve(network, "simulation", 0.02, seed=2), solve(network)
    first = law.mean(desk.count())
    assert law.station("desk").as_dict() == pytest.approx(exact.station("desk").as_dict(), rel=0.06)
    assert law.station("desk").customers == first and "95% intervals" in str(law)


def test_answers_from_the_same_paths_err_together():
    law = solve(dominoes(5), "simulation", 0.05, seed=1)
    busy = law.network.automata[0].state > 0
    value, error = law.estimate(throughput("d0") / busy)
    assert abs(value - 0.8) <= 2 * error <= 0.08
    assert law.estimate(throughput("d0") / throughput("d0")) == pytest.approx((1, 0), abs=1e-7)


def test_a_sweep_has_errors():
    options = {"method": "simulation", "seed": 1, "tol": 0.05}
    with ThreadPoolExecutor(1) as pool:
        table = sweep(QUEUE, {"lam": [0.2, 0.5]}, executor=pool, **options)
    assert (abs(table["mean(q)"] - [0.25, 1]) <= 2 * table["error(mean(q))"]).all()
    assert table["mean(q)"][1] == evaluate(QUEUE, **options)["mean(q)"]


def test_the_time_limit_ends_a_run_with_its_interval():
    solve(QUEUE, "simulation", 0.5)
    start = time.monotonic()
    with pytest.warns(SanpfWarning, match="reached its limit"):
        value, error = solve(QUEUE, "simulation", 1e-6, seed=1, time_limit=1).estimate("q")
    assert abs(value - 1) <= 2 * error < 0.5 and time.monotonic() - start < 20


def test_options_that_do_not_apply_are_refused(tmp_path):
    with pytest.raises(ModelError, match="does not take time_limit"):
        solve(QUEUE, time_limit=1)
    with pytest.raises(ModelError, match="does not take checkpoint"):
        solve(QUEUE, "simulation", checkpoint=tmp_path / "work")
    with pytest.raises(ModelError, match="positive number of seconds"):
        solve(QUEUE, "simulation", time_limit=0)
    with pytest.raises(ModelError, match="needs a time bound"):
        passage_time(QUEUE, "q == 3", method="simulation")


def test_compare_confirms_or_refutes_what_the_descriptor_cannot_hold(monkeypatch):
    monkeypatch.setattr(confirming, "_EVENTS", 1_000_000)
    result = compare(dominoes(20))
    assert result.agree and result.as_dict()["simulation"]["passed"]
    assert result.simulation.allowed < 0.15 and "agrees with it" in " ".join(str(result).split())

    for module, name in ((domino, "solve_domino"), (pit, "solve_pit")):
        wrong = getattr(module, name)(dominoes(20, rate=0.9))
        wrong.network = dominoes(20)
        monkeypatch.setattr(module, name, lambda *arguments, wrong=wrong, **options: wrong)
    result = compare(dominoes(20))
    assert not result.simulation.passed and not result.agree


def test_too_large_names_the_methods_that_estimate():
    b = [Automaton(f"b{i}", states=8) for i in range(16)]
    moves = [{b[0]: UP}, *({x: DOWN, y: UP} for x, y in pairwise(b)), {b[-1]: DOWN}]
    huge = Network(b, [Event(f"m{i}", 1, each) for i, each in enumerate(moves)])
    with pytest.raises(TooLarge, match=r"'tensor-train' or 'simulation'$") as raised:
        solve(huge)
    assert str(raised.value).count("simulation") == 1
