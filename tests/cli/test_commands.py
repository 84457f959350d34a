import csv
import json
import math
import os

import numpy as np
import pytest
import scipy.io

from sanpf.api import compare as comparison
from sanpf.cli import terminal
from tests.chains import EXAMPLES
from tests.commands import answer, python, sanpf
from tests.oracle import stationary

TRIGGERS, KANBAN = EXAMPLES / "triggers.py", EXAMPLES / "kanban.py"
QUEUE = """
from sanpf import *
print("building")
q = Automaton("q", F=parameter("lam", 1.0) * UP + 2 * DOWN, states=NATURALS)
network = Network([q])
"""
AWKWARD = """
from sanpf import *
a = Automaton("=A1[/b]", F=[[0, 1], [3, 0]], states=["@SUM(1)", "<b>$x$"])
b = Automaton("b", F=DOWN, states=2)
network = Network([a, b], [Event("<script>e</script>", 1, {a: STAY, b: UP})])
"""


@pytest.fixture
def model(tmp_path):
    def write(text, name="model.py"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("method", ["domino", "pit", "descriptor"])
def test_every_method_answers_alike(method):
    found = answer("solve", TRIGGERS, "--method", method, "--only", "customers_q3")
    assert (found["method"], list(found)) == (
        method,
        ["method", "states", "residual", "results", "methods"],
    )
    assert found["residual"] <= 1e-10
    assert found["results"] == {"customers_q3": pytest.approx(5 / 12, rel=1e-8)}


def test_json_is_alone_on_standard_output(model):
    result = sanpf("solve", model(QUEUE), "--const", "lam=1.5", "--json")
    assert json.loads(result.stdout)["results"] == {"mean(q)": pytest.approx(3)}
    assert "building" in result.stderr


def test_tables_are_readable():
    assert "0.4166666667" in sanpf("solve", TRIGGERS).stdout
    assert "q1 → q3 → q2" in sanpf("info", TRIGGERS).stdout
    assert "4,600 reachable, of 10,000" in sanpf("info", KANBAN).stdout
    assert answer("info", KANBAN, "--const", "t=7")["states"] == 41_644_800


def test_compare_exits_with_1_if_the_routes_disagree(monkeypatch):
    assert answer("compare", TRIGGERS)["agree"] is True
    monkeypatch.setattr(comparison.Comparison, "agree", False)
    assert "descriptor" in sanpf("compare", TRIGGERS, status=1).stdout


@pytest.mark.parametrize("style", ["text", "latex", "sympy"])
def test_equations_name_the_parameters(style):
    assert "mu" in sanpf("equations", TRIGGERS, "--format", style).stdout.replace("μ", "mu")


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (["--const", "lam=3"], 3, "Unstable"),
        (["--const", "lam=-1"], 2, "lam = -1"),
        (["--const", "lamb=1"], 2, "did you mean 'lam'"),
        (["--const", "lam"], 2, "write it as a=1,b=2"),
        (["--const", "lam=0,5"], 2, "decimals with a point"),
        (["--const", "lam=1,lam=2"], 2, "twice"),
        (["--only", "nothing"], 2, "no result or property 'nothing'"),
        (["--method", "magic"], 2, "no method 'magic'"),
        (["--tol", "1e-30"], 3, "beyond double precision"),
        (["--truncate", "0"], 2, "truncate gives it 0"),
        (["--results", "no/such/folder.csv"], 2, "cannot write"),
        (["--plot", "picture.doc"], 2, ".png"),
    ],
)
def test_faults_have_a_message_and_a_status(model, options, status, message):
    result = sanpf("solve", model(QUEUE), "--json", *options, status=status)
    assert message in result.stderr
    assert result.stdout == ""


def test_a_model_beyond_memory_is_refused_but_can_be_inspected():
    size = ["--const", "queues=30,levels=10"]
    huge = EXAMPLES / "queueing_san.py"
    assert "TooLarge" in sanpf("solve", huge, *size, status=3).stderr
    assert "No descriptor" in sanpf("info", huge, *size).stdout


def test_a_real_process_prints_no_traceback(model):
    for path in (model("network = 1 / 0"), "missing.san"):
        finished = python("-m", "sanpf", "solve", path)
        assert finished.returncode == 2
        assert str(path) in finished.stderr
        assert "Traceback" not in finished.stderr


def test_a_small_solve_loads_nothing_heavy():
    script = (
        "import sys, sanpf\n"
        "for path in sys.argv[1:]: sanpf.evaluate(sanpf.load(path))\n"
        "print(sorted({'numba', 'sparse', 'sympy', 'matplotlib', 'lark'} & set(sys.modules)))"
    )
    assert python("-c", script, TRIGGERS, KANBAN).stdout == "[]\n"


def test_a_long_solve_reports_its_progress(monkeypatch):
    monkeypatch.setattr(terminal, "_LOG_SECONDS", 0)
    result = sanpf("solve", KANBAN, "--const", "t=3", "--json")
    assert "aggregation, step 2" in result.stderr
    assert json.loads(result.stdout)["states"] == 58_400


def test_exports_fit_together(tmp_path):
    one = ["--const", "t=1"]
    sanpf("export", KANBAN, tmp_path / "q.mtx", *one)
    files = {name: tmp_path / name for name in ("pi.npy", "laws.json", "results.csv")}
    flags = zip(["--vector", "--marginals", "--results"], files.values(), strict=True)
    sanpf("solve", KANBAN, *one, *(word for pair in flags for word in pair))
    law = np.load(files["pi.npy"])
    np.testing.assert_allclose(law, stationary(scipy.io.mmread(tmp_path / "q.mtx").toarray()))
    names, *states = rows(tmp_path / "q.states.csv")
    assert [names, *states] == rows(tmp_path / "pi.states.csv")
    empty = law[[state[names.index("cell3")] == "(0, 0, 0)" for state in states]].sum()
    marginal = json.loads(files["laws.json"].read_text())["cell3"]
    assert (marginal["states"][0], marginal["probabilities"][0]) == (
        [0, 0, 0],
        pytest.approx(empty),
    )
    assert float(rows(files["results.csv"])[1][1]) == pytest.approx(0.0925846346333826)


def test_names_stay_text(model, tmp_path):
    result = sanpf("solve", model(AWKWARD), "--marginals", tmp_path / "laws.csv")
    assert "P(=A1[/b]=<b>$x$)" in result.stdout
    assert rows(tmp_path / "laws.csv")[1][:2] == ["'=A1[/b]", "'@SUM(1)"]
    sanpf("compare", tmp_path / "model.py", "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;e&lt;/script&gt;" in page
    assert "<script" not in page
    assert "<b>" not in page


def test_an_infinite_value_is_valid_json(model):
    prism = model(
        "ctmc module m x:[0..1]; [] x=0 -> 1:(x'=1); endmodule rewards true:1; endrewards", "m.sm"
    )
    props = model(
        '"never": R=? [ F x=2 ]; "sure": P>=1 [ F x=1 ]; "soon": P>=1 [ F<=99 x=1 ]', "m.csl"
    )
    found = json.loads(sanpf("solve", prism, props, "--json").stdout, parse_constant=pytest.fail)
    assert found["results"] == {"never": math.inf, "sure": 1, "soon": 0}


def test_examples_are_listed_and_copied_but_never_over_a_file(tmp_path):
    listing = sanpf("examples").stdout
    assert all(path.name in listing for path in EXAMPLES.glob("*.p[ye]*"))
    sanpf("examples", "triggers", tmp_path)
    assert answer("solve", tmp_path / "triggers.py")["method"] == "domino"
    (tmp_path / "triggers.py").write_text("mine")
    assert "exists already" in sanpf("examples", "triggers", tmp_path, status=2).stderr
    assert "did you mean 'kanban.py'" in sanpf("examples", "kanbam", status=2).stderr


def test_help_and_tables_suit_a_console_without_greek_letters(tmp_path):
    script = tmp_path / "model.py"
    script.write_text(
        "from sanpf import *\nnetwork = Network([Automaton('Ω', parameter('a') * UP + DOWN, 2)])",
        encoding="utf-8",
    )
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    for arguments in (["--help"], ["sweep", script, "--const", "a=1,2", "--csv"]):
        run = python("-m", "sanpf", *arguments, env=environment, encoding="cp1252")
        assert (run.returncode, run.stderr) == (0, "")
