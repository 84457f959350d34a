import csv
import io
import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import fsolve

from descriptors import descriptor
from descriptors.solvers import limit
from sanpf import DOWN, NATURALS, UP, Automaton, ModelError, Network, parameter, sweep
from tests.chains import EXAMPLES
from tests.commands import answer, sanpf

LOADS = [0.5, 1.0, 2.5, 1.5]


def queue(lam=None, mu=None):
    lam, mu = lam or parameter("lam", 1.0), mu or parameter("mu", 2.0)
    return Network([Automaton("q", F=lam * UP + mu * DOWN, states=NATURALS)])


def check_queue(table):
    np.testing.assert_allclose(table["mean(q)"], [1 / 3, 1, np.nan, 3])
    assert [bool(error) for error in table["error"]] == [False, False, True, False]
    assert table.rows[2]["error"].startswith("Unstable")


@pytest.fixture
def here():
    with ThreadPoolExecutor(1) as executor:
        yield executor


def test_on_local_processes_a_failed_point_is_a_row():
    finished = []
    check_queue(sweep(queue(), {"lam": np.array(LOADS)}, on_row=finished.append))
    assert sorted(row["lam"] for row in finished) == sorted(LOADS)


def test_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        check_queue(sweep(queue(), {"lam": LOADS}, executor=client.get_executor()))
        points = ["--const", "lam1=1,2", "--dask", cluster.scheduler_address]
        rows = answer("sweep", EXAMPLES / "triggers.py", *points)
    assert sorted(row["customers_q1"] for row in rows) == pytest.approx([1 / 3, 1])


def test_a_function_and_several_parameters(here):
    table = sweep(lambda lam, mu: queue(lam, mu), {"lam": [1, 2], "mu": [3, 5]}, executor=here)
    np.testing.assert_allclose(table["mean(q)"], [1 / 2, 1 / 4, 2, 2 / 3])
    assert table.columns == ["lam", "mu", "mean(q)", "method", "states", "residual", "error"]
    with pytest.raises(ModelError, match="cannot be sent to other processes"):
        sweep(lambda lam: queue(lam), {"lam": [1]})
    with pytest.raises(ModelError, match="no parameter 'lamb'"):
        sweep(queue(), {"lamb": [1, 2]})


def test_neighbours_share_the_reachable_set_and_the_start(here, monkeypatch):
    searches, runs = [], []
    search, solve_chain = descriptor.reachable, limit.solve_chain
    monkeypatch.setattr(descriptor, "reachable", lambda *a: searches.append(1) or search(*a))
    monkeypatch.setattr(limit, "solve_chain", lambda *a: runs.append(solve_chain(*a)) or runs[-1])
    points = {"t": [3, 2], "arrival": [1, 1.0001, 0]}
    table = sweep(EXAMPLES / "kanban.py", points, executor=here)
    assert table["states"] == [58_400, 58_400, 1, 4600, 4600, 1]
    assert len(searches) == 4
    assert runs[1].history[0].error < runs[0].history[0].error / 100


def test_the_command_writes_tidy_csv_and_json(tmp_path):
    options = [
        EXAMPLES / "triggers.py",
        "--const",
        "lam1=0.1:0.3:0.1,5,mu1=4",
        "--only",
        "customers_q1",
    ]
    streamed = sanpf(
        "sweep", *options, "--csv", "--output", tmp_path / "t.json", "--plot", tmp_path / "p.png"
    )
    rows = json.loads((tmp_path / "t.json").read_text())
    assert [row["lam1"] for row in rows] == [0.1, 0.2, 0.3, 5]
    assert [row.get("customers_q1") for row in rows] == pytest.approx(
        [1 / 39, 2 / 38, 3 / 37, None]
    )
    lines = {line["lam1"]: line for line in csv.DictReader(io.StringIO(streamed.stdout))}
    assert float(lines["0.2"]["customers_q1"]) == rows[1]["customers_q1"]
    assert "Unstable" in lines["5"]["error"]
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "given", ["lam1=1", "lam1=1:2:0", "lam1=2:1:1", "lam1=a:b", "lam1=0:1:1e-9"]
)
def test_a_bad_range_is_refused(given):
    assert (
        "ModelError" in sanpf("sweep", EXAMPLES / "triggers.py", "--const", given, status=2).stderr
    )


def test_the_reset_rate_rises_and_falls_as_in_harrison_and_marin_figure_8(here):
    def equations(x, lam):
        plus, onward, back, returned = x
        load = plus / (1 - onward)
        empty = 1 - 0.1 / (1 - plus - back)
        found = [(lam + returned) / 2, empty * (plus + back), (1 - load) * onward, load / 2]
        return np.subtract(x, found)

    arrivals = np.linspace(0.02, 0.4, 20)
    rates = sweep(EXAMPLES / "reset_cycle.py", {"lam1": arrivals}, executor=here)["x23H"]
    solution, expected = np.full(4, 0.05), []
    for lam in arrivals:
        solution = fsolve(equations, solution, (lam,), xtol=1e-12)
        expected.append(solution[2])
    np.testing.assert_allclose(rates, expected, rtol=1e-8)
    top = int(np.argmax(rates))
    assert 0 < top < 19
    assert (np.diff(rates[: top + 1]) > 0).all()
    assert (np.diff(rates[top:]) < 0).all()


def test_mean_populations_follow_harrison_and_marin_figures_14_and_15(here):
    def mean(arrivals, deletions, above, below, chance):
        up, down = arrivals / (above + deletions), (below + chance * deletions) / arrivals
        return up / (1 - up) - down / (1 - down)

    def means(lam):
        back = 0.0
        for _ in range(500):
            minus, plus = (lam * rate / (3.5 + back) for rate in (0.5 + back, 3))
            back = plus * minus / (minus + 2)
        return mean(lam, 0.5 + back, 3, 1, 1 / 3), mean(plus, minus, 2, 1, 1 / 2)

    arrivals = np.linspace(1.4, 2.3, 10)
    table = sweep(EXAMPLES / "negative_populations.py", {"lam": arrivals}, executor=here)
    found = np.column_stack([table[name] for name in table.results[:2]])
    np.testing.assert_allclose(found, [means(lam) for lam in arrivals], rtol=1e-8)
    assert (np.diff(found, axis=0) > 0).all()


FATAL_AT_3 = """
import multiprocessing, os
from sanpf import *
size = int(parameter("size", 2))
if size == 3 and multiprocessing.parent_process():
    os._exit(9)
network = Network([Automaton("q", F=UP + DOWN, states=size)])
"""


@pytest.mark.parametrize("workers", [1, 2])
def test_a_dead_worker_costs_one_point_and_sets_the_exit_status(tmp_path, workers):
    (tmp_path / "fatal.py").write_text(FATAL_AT_3)
    options = ["--const", "size=2:9", "--workers", workers, "--json"]
    run = sanpf("sweep", tmp_path / "fatal.py", *options, status=3)
    rows = sorted(json.loads(run.stdout), key=lambda row: row["size"])
    expected = [None if size == 3 else (size - 1) / 2 for size in range(2, 10)]
    assert [row.get("mean(q)") for row in rows] == pytest.approx(expected)
    assert "the worker died" in rows[1]["error"]
    assert "1 of 8 points crashed" in run.stderr


def test_windows_gets_no_more_workers_than_it_takes(monkeypatch):
    module, counts = sys.modules[sweep.__module__], []

    def pool(count, **_):
        counts.append(count)
        return ThreadPoolExecutor(1)

    monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(module, "ProcessPoolExecutor", pool)
    monkeypatch.delenv("PYTHONSAFEPATH", raising=False)
    table = sweep(queue(), {"lam": [1.0] * 62}, workers=128)
    assert counts == [61]
    np.testing.assert_allclose(table["mean(q)"], 1)
    assert "PYTHONSAFEPATH" not in os.environ
