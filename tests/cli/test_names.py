"""Any name stays text, in every output."""

import csv
import json
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest
import sympy

from sanpf import DOWN, NATURALS, UP, Active, Automaton, Network, Passive, equations, load
from sanpf.model.escaping import printable, printable_message
from sanpf.model.expressions import Parameter
from sanpf.productform.explain.mathml import chapters
from tests.commands import answer, sanpf
from tests.odd_names import CONTROLS, MARKUP, odd_model, pictures_in, unsafe_in

CASE = Path(__file__).with_name("latex_parameter.json")
PARAMETERS = [
    *("%", "", " ", "_", "_1", "1", "p1", "a^b^c", "a__b", "x²", "x2", "µ", "μ", "mu", "mu1"),
    *("mu_1", "OMICRON", "beth", "local", "x_ascr", "lambda", "E", "Rational", "a b", "a_b"),
    *("队列", "é", "}", "\\", CONTROLS, MARKUP),
]


@pytest.fixture(params=[False, True], ids=["automata", "stations"])
def model(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.json").write_text(json.dumps(odd_model(CONTROLS + MARKUP, request.param)))
    return "m.json"


@pytest.fixture(scope="module")
def derived():
    rate = sum(Parameter(name, 0.001) for name in PARAMETERS) + Parameter("p1", 0.001) ** 2
    a, b = Automaton("a", UP * rate, NATURALS), Automaton("b", 3 * DOWN, NATURALS)
    return equations(Network([a, b], [Active(MARKUP, a, 2 * DOWN), Passive(MARKUP, b, UP)]))


@pytest.mark.parametrize(
    "command",
    [
        "info",
        "solve --sensitivities",
        "solve --method descriptor --truncate 3",
        "compare --truncate 3",
        "equations",
        "equations --format latex",
        "equations --format sympy",
    ],
)
def test_no_control_character_reaches_the_terminal(model, command):
    name, *options = command.split()
    run = sanpf(name, model, *options)
    assert "x1b[2J" in run.stdout
    assert not unsafe_in((run.stdout_bytes + run.stderr_bytes).decode())
    assert not re.search(r"^\\+t\\+x00", run.output, re.MULTILINE)  # no name breaks its line


@pytest.mark.parametrize("options", [["--only", "z"], ["--const", "z=1"], ["--only", "z\ud800"]])
def test_nor_in_an_error(model, options):
    message = sanpf("solve", model, *options, status=2).stderr
    assert not unsafe_in(message)
    assert message.count("\n") == 1


def test_an_excerpt_keeps_its_lines():
    message = "m.sm:1:2: no 'a\nb'\n    [] '=1\n     ^\nm.sm:2:1: no 'c'"
    assert printable_message(message) == message.replace("a\nb", r"a\nb")


def test_other_scripts_are_left_alone():
    assert printable("队列 می\u200cرود é\u00a0λ") == "队列 می\u200cرود é\u00a0λ"


def test_data_files_keep_the_names(model):
    name = f"n{CONTROLS}{MARKUP}"
    found = answer("solve", model, "--results", "r.csv", "--marginals", "m.csv")["results"]
    assert found == {name: pytest.approx(1)}
    with open("r.csv", newline="", encoding="utf-8") as file:
        assert list(csv.reader(file))[1][0] == name.replace("\ud800", r"\ud800")
    sanpf("export", model, "q.mtx", "--truncate", 2)
    assert r"\ud800" in Path("q.states.csv").read_text(encoding="utf-8")
    for copy in ("copy.json", "copy.py"):
        sanpf("export", model, copy)
        assert answer("solve", copy)["results"] == found


@pytest.mark.parametrize("options", [[], ["--csv"], ["-o", "r.csv"]])
def test_a_sweep_with_a_failed_point(model, options):
    content = json.loads(Path(model).read_text())
    content["parameters"]["k"] = 1
    text = json.dumps(content).replace("\"parameter('lam", "\"k * parameter('lam")
    Path(model).write_text(text)
    run = sanpf("sweep", model, "--const", "k=1,3", "--workers", 1, *options)
    assert "Unstable" in run.stdout and r"\ud800" in run.stdout
    assert not unsafe_in(run.stdout_bytes.decode())


@pytest.mark.filterwarnings("ignore:Glyph")
def test_the_report_and_its_pictures_are_well_formed(model):
    sanpf("solve", model, "--report", "r.html", "--plot", "p.svg", "--truncate", 3)
    page = Path("r.html").read_bytes().decode()
    assert not unsafe_in(page) and "<b>" not in page
    assert len(pictures_in(page)) == 2
    assert ElementTree.parse("p.svg").getroot().tag.endswith("svg")


def test_parameters_are_no_latex_commands():
    text = sanpf("equations", CASE, "--format", "latex").stdout
    assert r"= \text{load \%} \]" in text
    assert r"{\text{\textbackslash{}input\{z\}}}" in text
    assert r"\input" not in text and not re.search(r"(?<!\\)%", text)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles(derived, tmp_path):
    (tmp_path / "m.json").write_text(json.dumps(odd_model(CONTROLS + MARKUP)))
    bodies = [
        each.latex() for each in (derived, *map(equations, map(load, [CASE, tmp_path / "m.json"])))
    ]
    head = r"\documentclass{article}\usepackage{amsmath}\begin{document}"
    (tmp_path / "e.tex").write_text("\n\n".join([head, *bodies, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-no-shell-escape", "-interaction=nonstopmode", "-draftmode", "e.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=240)
    assert run.returncode == 0, run.stdout.decode(errors="replace")


def test_the_code_makes_the_same_equations(derived):
    for each in (derived, equations(load(CASE))):
        made = {}
        exec(str(each.sympy()), made)
        assert made["equations"] == each.sympy()
    assert set(map(sympy.Symbol, PARAMETERS)) <= derived.sympy()[0].free_symbols


def test_the_code_keeps_fractions_exact():
    a, b = Automaton("a", UP * (1 / 3), NATURALS), Automaton("b", DOWN, NATURALS)
    found, made = equations(Network([a, b], [Active("x", a, DOWN), Passive("x", b, UP)])), {}
    exec(str(found.sympy()), made)
    assert made["equations"][0].rhs == sympy.Rational(1, 3)


def test_no_two_symbols_are_typeset_alike(derived):
    first = next(item for item in chapters(derived)[0]["items"] if "mathml" in item)
    terms = first["latex"].partition(" = ")[2].split(" + ")
    assert len(set(terms)) == len(terms) == len(PARAMETERS) + 1
    assert {"local", r"\lambda", r"\text{mu1}", r"\text{mu\_1}"} <= set(terms)
    texts = {element.text for element in ElementTree.fromstring(first["mathml"]).iter()}
    assert {MARKUP, printable(CONTROLS), "a^b^c", "λ"} <= texts
