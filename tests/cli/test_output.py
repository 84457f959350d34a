"""Tables, files, pipes and messages."""

import os
import re
import subprocess
import sys

import pytest
from rich.console import Console

from sanpf import NATURALS, Automaton, ModelError, NotConverged, export, load, solve
from sanpf.api.sweep import SweepTable
from sanpf.cli import options, terminal
from sanpf.results.display import TextTable, as_html, as_text, cell
from tests.chains import EXAMPLES
from tests.commands import answer, sanpf

TRIGGERS, KANBAN = EXAMPLES / "triggers.py", EXAMPLES / "kanban.py"
LONG_NAMES = """
from sanpf import *
a = [Automaton(f"station_{i}_of_the_northern_plant", UP + DOWN, 2) for i in range(40)]
network = Network(a)
"""


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("width", [20, 40, 80, 100])
def test_numbers_never_wrap(width):
    names = ["a_result_with_a_long_name_" * 4, "short", "several words that may fold " * 3]
    rows = [
        (name, -1e-100 / (3 + k), f"{k + 1:.1e}", f"{7**20 + k:,}") for k, name in enumerate(names)
    ]
    text = as_text([TextTable(["result", "value", "error", "states"], rows)], width)
    assert {cell(value) for row in rows for value in row[1:]} <= set(text.split())
    assert width < 40 or max(map(len, text.splitlines())) <= width


def test_a_wide_table_goes_on_below_with_its_parameters():
    row = {"a": 11, "b": 12, **{f"mean(q{k})": 1 / (k + 7) for k in range(30)}, "error": None}
    table, console = SweepTable(["a", "b"], [row]), Console(width=100)
    with console.capture() as shown:
        console.print(table)
    for text in (str(table), shown.get()):
        lines = [line.split() for line in text.splitlines() if line.startswith("11")]
        assert {tuple(line[:2]) for line in lines} == {("11", "12")}
        assert [w for line in lines for w in line[2:]] == [cell(1 / (k + 7)) for k in range(30)]


def test_numbers_never_wrap_in_a_page():
    page = as_html([TextTable((), [("a b", -1.5e-7)])])
    assert re.findall('nowrap">(.*?)<', page) == ["-1.5e-07"]


def test_estimates_keep_their_errors_whole(here):
    name = "a_long_name_" * 12
    (here / "m.py").write_text(
        "from sanpf import *\nq = Automaton('q', UP + 2 * DOWN, 3)\n"
        f"network = Network([q], results={{'{name}': q.state}})"
    )
    printed = sanpf("solve", "m.py", "--method", "tensor-train").stdout
    assert re.search(r" 0\.571428\d{4} +\d\.\de[-+]\d\d\n", printed)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "--results", "r.xlsx"], "end its name in .csv or .json"),
        (["solve", "--marginals", "m.npy"], "end its name in .csv or .json"),
        (["solve", "--vector", "x.csv"], "end its name in .npy"),
        (["compare", "--report", "r.pdf"], "end its name in .html"),
        (["sweep", "--const", "a=1,2", "-o", "r.xlsx"], "end its name in .csv or .json"),
        (["solve", "--results", "r" * 300 + ".csv"], "cannot write"),
        (["solve", "--results", "m.json/r.csv"], "cannot write"),
        (["solve", "--checkpoint", "none/c.bin"], "its folder does not exist"),
        (["solve", "--vector", "x.npy"], "cannot write x.states.csv"),
        (["export", "x.mtx"], "cannot write x.states.csv"),
        (["solve", "--results", "m.json"], "is the model itself"),
        (["solve", "--results", "r.csv", "--marginals", "./r.csv"], "two outputs"),
    ],
)
def test_a_bad_output_is_refused_before_the_model_is_read(here, arguments, message):
    (here / "m.json").write_text("not a model")
    (here / "x.states.csv").mkdir()
    assert message in sanpf(arguments[0], "m.json", *arguments[1:], status=2).stderr
    assert sorted(os.listdir()) == ["m.json", "x.states.csv"]


def test_a_folder_that_takes_no_file_is_noticed(here, monkeypatch):
    def refuse(dir):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(options.tempfile, "TemporaryFile", refuse)  # modes do not bind root
    run = sanpf("solve", TRIGGERS, "--plot", "p.png", status=2)
    assert (run.stdout, run.stderr) == ("", "ModelError: cannot write p.png: Permission denied\n")


def test_python_refuses_misleading_names_too(here):
    with pytest.raises(ModelError, match=r"\.csv or \.json"):
        export.write_results({"a": 1.0}, "r.xlsx")
    with pytest.raises(ModelError, match=r"\.npy"):
        export.write_vector(solve(load(KANBAN, {"t": 1})), "x.csv")
    export.write_results({"a": 1.0}, "plain")
    assert os.listdir() == ["plain"]


@pytest.mark.skipif(os.name == "nt", reason="Windows reports a closed pipe otherwise")
@pytest.mark.parametrize(
    ("arguments", "status", "files"),
    [
        (["solve", "--results", "r.csv"], 0, ["r.csv"]),
        (["sweep", "--const", "p=0.1,0.2", "--workers", "1", "--csv"], 141, []),
        (["sweep", "--const", "p=0.1,0.2", "--workers", "1", "--csv", "-o", "r.csv"], 0, ["r.csv"]),
    ],
)
def test_a_reader_that_leaves_is_no_disagreement(tmp_path, arguments, status, files):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "sanpf", arguments[0], TRIGGERS, *arguments[1:]]
    environment = {**os.environ, "PYTHONPATH": str(EXAMPLES.parent)}
    run = subprocess.run(
        command, stdout=writer, stderr=subprocess.PIPE, cwd=tmp_path, env=environment, timeout=240
    )
    os.close(writer)
    assert (run.returncode, run.stderr, os.listdir(tmp_path)) == (status, b"", files)


@pytest.mark.parametrize(
    "arguments",
    [
        ["solve", TRIGGERS, "--const", "p=0.5", "mu1=5"],
        ["solve", "--const", "p=0.5", "mu1=5", TRIGGERS],
        ["solve", TRIGGERS, "--const", "p=0.5 mu1=5"],
        ["compare", TRIGGERS, "--const=p=0.5,", "mu1=5"],
        ["sweep", TRIGGERS, "--json", "p=0.5", "mu1=5"],
    ],
)
def test_settings_apart_show_the_mend(arguments):
    assert sanpf(*arguments, status=2).stderr.endswith("write --const p=0.5,mu1=5\n")


def test_what_only_looks_like_a_setting_is_left_alone(here):
    sanpf("export", TRIGGERS, "p=0.5.json", "--const", "p = 0.5, mu1=5")
    assert answer("info", "p=0.5.json")["parameters"]["mu1"] == 5
    assert (
        "no result or property 'a=1'" in sanpf("solve", TRIGGERS, "--only", "a=1", status=2).stderr
    )


@pytest.mark.parametrize(
    "states", [["up", "down"], ("on", "no"), 3, NATURALS, [(0, "a"), (1, "b")]]
)
def test_states_given_as_rates_show_the_mend(states):
    with pytest.raises(ModelError, match=re.escape(f"write Automaton('m', states={states!r})")):
        Automaton("m", states)


def test_info_lists_sizes():
    assert re.search(r"\nt +3 +size\n", sanpf("info", KANBAN, "--const", "t=3").stdout)
    assert answer("info", KANBAN)["parameters"] == {"t": 2, "arrival": 1, "departure": 0.9}


def test_many_warnings_are_counted_and_hide_no_other(here):
    (here / "m.py").write_text(
        "from sanpf import *\na = Automaton('a', UP + DOWN, 2)\n"
        "results = {f'r{i}': a.state == 5 + i for i in range(40)} | {'b': True}\n"
        "network = Network([a])"
    )
    lines = sanpf("solve", "m.py", "--json").stderr.splitlines()
    assert len(lines) == 5
    assert "'b' is Python's True" in lines[3]
    assert lines[4].endswith("'r3' is 0 in every state: a == 8 (and 36 more like it)")


@pytest.mark.parametrize("answerable", ["", "S=? [x=1]"])
def test_many_refused_properties_are_counted(here, answerable):
    (here / "m.sm").write_text("ctmc module m x:[0..1]; [] true -> 1:(x'=1-x); endmodule")
    refused = "".join(f"P=? [ F<={k} (G<=1 x=1) ];\n" for k in range(1, 31))
    (here / "m.csl").write_text(refused + answerable)
    lines = sanpf("solve", "m.sm", "m.csl", status=2).stderr.splitlines()
    assert len(lines) == 4
    assert "m.csl:1:" in lines[0]
    assert lines[3].endswith("(and 28 more like it)")


def test_known_names_are_cut_short(here):
    (here / "m.py").write_text(LONG_NAMES)
    message = sanpf("solve", "m.py", "--only", "zzz", status=2).stderr
    assert len(message) < 240
    assert message.endswith("and 36 more\n")


def test_a_long_message_keeps_its_cause_and_its_mend():
    tries = "; ".join(f"solver {k} stalled at an error of 1e-0{k}" for k in range(40))
    for text in (
        f"the cause: {tries}; the mend",
        f"the cause\n{tries.replace('; ', chr(10) + ' ')}\nthe mend",
    ):
        message, _ = terminal.explain(NotConverged(text))
        assert message.startswith("NotConverged: the cause")
        assert message.endswith("the mend")
        assert "[...]" in message
        assert len(message) < 500


def test_too_many_states_for_any_solver(monkeypatch):
    monkeypatch.setenv("SANPF_MEMORY", "1500000")
    message = sanpf("solve", KANBAN, "--const", "t=3", status=3).stderr
    assert len(message) < 500
    assert message.startswith("TooLarge: 58,400 states are too many: the ")
    assert "; make the model smaller" in message


def test_of_many_cuts_the_worst_are_told(here):
    (here / "m.py").write_text(
        "from sanpf import *\n"
        "network = Network([Automaton(f'q{i}', UP + (9 - i) * DOWN, NATURALS) for i in range(6)])"
    )
    run = sanpf("solve", "m.py", "--method", "descriptor", "--truncate", "3", "--json")
    assert re.findall(r"'(q\d)' is cut", run.stderr) == ["q5", "q4", "q3", "q2"]
    assert run.stderr.endswith("the 2 other cuts are no worse\n")


def test_failed_points_are_counted():
    printed = sanpf("sweep", TRIGGERS, "--const", "lam1=3:13", "--workers", "1").stdout
    assert printed.count("Unstable") == 3
    assert "and 7 more like it" in printed


def test_a_name_that_promises_no_format_gets_csv(tmp_path):
    export.write_results({"a": 1.0}, tmp_path / "run.dat")
    assert (tmp_path / "run.dat").read_text().split() == ["result,value", "a,1.0"]
