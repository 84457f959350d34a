import re

import numpy as np
import pytest
from matplotlib.figure import Figure

from sanpf import ModelError, compare, load, plot, solve, transient
from sanpf.api.sweep import SweepTable
from tests.chains import EXAMPLES
from tests.commands import sanpf

TRIGGERS = load(EXAMPLES / "triggers.py")


@pytest.fixture
def ax():
    return Figure().add_subplot()


def texts(ax):
    return {line for text in ax.texts for line in text.get_text().splitlines()}


def legend(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def test_the_network_shows_each_step_of_a_domino(ax):
    assert plot.network(TRIGGERS, ax=ax) is ax
    assert texts(ax) == {"q1", "q2", "q3", "join", "trigger"}
    assert (len(ax.patches), legend(ax)) == (3, ["master → slave", "slave → relay"])


def test_the_network_shows_propagation(ax):
    plot.network(load(EXAMPLES / "iterated_deletion.py"), ax=ax)
    assert legend(ax) == ["active label", "propagation"]


def test_a_state_diagram_has_rates_and_synchronisations(ax):
    plot.automaton(TRIGGERS, "q3", ax=ax)
    assert texts(ax) == {"0", "1", "2", "3", "lam3", "mu3"}
    assert legend(ax) == ["local move", "trigger"]


def test_the_routes_are_overlaid(ax):
    plot.marginal(compare(TRIGGERS), "q1", ax=ax)
    assert sorted(legend(ax)) == ["descriptor", "domino", "pit"]
    heights = [bar.get_height() for bar in ax.patches]
    for drawn in (heights, *(line.get_ydata() for line in ax.lines)):
        np.testing.assert_allclose(drawn[:3], [3 / 4, 3 / 16, 3 / 64], rtol=1e-6)


def test_transient_curves(ax):
    laws = transient(TRIGGERS, [0, 0.5, 1], truncate=5)
    plot.transient(laws, ["q1", "q2"], ax=ax)
    assert ax.lines[1].get_xydata().tolist() == [[law.time, law.mean("q2")] for law in laws]


def test_a_sweep_has_a_curve_for_each_other_value(ax):
    rows = [{"a": a, "b": b, "y": a * b, "error": None} for a in (3, 1, 2) for b in (1, 2)]
    plot.sweep(SweepTable(["a", "b"], rows), ax=ax)
    assert legend(ax) == ["b=1", "b=2"]
    assert ax.lines[1].get_xydata().tolist() == [[1, 2], [2, 4], [3, 6]]


@pytest.mark.parametrize("given", [tuple, iter])
def test_a_sweep_takes_its_results_as_any_iterable(ax, given):
    rows = [{"a": a, "b": b, "y": a * b, "error": None} for a in (3, 1, 2) for b in (1, 2)]
    plot.sweep(SweepTable(["a", "b"], rows), given(["y"]), ax=ax)
    assert (legend(ax), ax.get_ylabel()) == (["b=1", "b=2"], "y")


def test_convergence_needs_iterations(ax):
    result = solve(TRIGGERS, truncate=5, solver="gauss-seidel")
    assert plot.convergence(result, ax=ax).lines[0].get_ydata()[-1] == result.error
    with pytest.raises(ModelError, match="without iterating"):
        plot.convergence(solve(TRIGGERS), ax=ax)


@pytest.mark.parametrize("command", ["solve", "compare", "info"])
def test_commands_draw(command, tmp_path):
    sanpf(command, EXAMPLES / "triggers.py", "--plot", tmp_path / "picture.svg")
    assert "q3" in (tmp_path / "picture.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("model", "verdict"),
    [("triggers.py", "has a product form"), ("queueing_san.py", "No product form")],
)
def test_the_report_is_whole_and_self_contained(model, verdict, tmp_path):
    sanpf("solve", EXAMPLES / model, "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert verdict in page.partition("<h2>Results")[0]
    sections = ["Verdict", "Results", "Model", "Equations", "Routes compared", "Marginals"]
    assert re.findall("<h2>(.*?)</h2>", page) == sections
    assert {link[:5] for link in re.findall('(?:src|href)="(.*?)"', page)} == {"data:"}


def test_objects_display_in_a_terminal_and_in_jupyter():
    for shown, word in ((TRIGGERS, "q1 → q3 → q2"), (solve(TRIGGERS), "0.4166666667")):
        assert word in str(shown)
        assert f">{word}</td>" in shown._repr_html_()
    assert "<table>" in compare(TRIGGERS)._repr_html_()
