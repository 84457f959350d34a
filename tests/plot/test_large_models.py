"""Pictures hide nothing: they fold, choose, and say what they leave out."""

import html
import itertools
import math
import random
import re

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from sanpf import (
    DOWN,
    NATURALS,
    UP,
    Automaton,
    Domino,
    Event,
    Network,
    compare,
    load,
    parameter,
    plot,
    solve,
)
from sanpf.analysis.analysis import Analysis
from sanpf.api.findings import Findings
from sanpf.api.sweep import SweepTable
from sanpf.model.queries import Instant
from sanpf.plot import pages
from sanpf.plot.report import report_page
from sanpf.plot.structure import copies
from sanpf.stations import Queue, Source, assemble, connect
from tests.chains import EXAMPLES

KANBAN = load(EXAMPLES / "kanban.py", {"t": 1})


def new_axes():
    return Figure().add_subplot()


def texts(ax):
    return [text.get_text() for text in ax.texts]


def titles(page):
    return [ax.get_title() for ax in page.axes]


def line(rates):
    queues = [Queue(f"q{k}", rate) for k, rate in enumerate(rates)]
    return assemble(
        list(itertools.starmap(connect, itertools.pairwise([Source("in", 1), *queues])))
    )


def routed(count, pairs):
    queues = [Automaton(f"q{k}", UP + (9 + k) * DOWN, NATURALS) for k in range(count)]
    steps = [Domino(f"d{i}_{j}", (queues[i], DOWN), (queues[j], UP)) for i, j in pairs if i != j]
    return Network(queues, steps)


def clients(rates):
    own = [Automaton(f"c{k}", rate * UP, 2) for k, rate in enumerate(rates)]
    server = Automaton("server", 20 * DOWN, 2)
    wears = {(0, 0): 0.9, (0, 1): 0.1}
    events = [Event(f"serve{k}", 100, {c: DOWN, server: wears}) for k, c in enumerate(own)]
    return Network([*own, server], events)


def figure_of(network, **asked):
    return pages.findings_figure(Findings(Analysis(network), None, print, **asked))


def test_of_fifty_queues_the_bottleneck_is_drawn_and_the_rest_are_counted():
    page = figure_of(line([1.05 if k == 37 else 2 + k / 10 for k in range(50)]))
    assert titles(page) == ["all automata", "q37 (bottleneck)", *(f"q{k}" for k in range(7))]
    assert page.axes[0].patches[0].get_data().values[37] == pytest.approx(1 / 1.05)
    assert "Left out: the laws of q7, q8, q9, q10 and 38 more." in page.get_supxlabel()


def test_without_stations_the_busiest_come_first():
    rates = [1.1 if k == 11 else 3 + k for k in range(14)]
    network = Network([Automaton(f"q{k}", UP + r * DOWN, NATURALS) for k, r in enumerate(rates)])
    assert titles(figure_of(network))[1:3] == ["q11", "q0"]


@pytest.mark.parametrize("seed", range(4))
def test_no_name_covers_another_and_no_arrow_crosses_a_node(seed):
    chance, count = random.Random(seed), (50, 50, 12, 6)[seed]
    pairs = {(k, (k + 1) % count) for k in range(count)}
    pairs |= {(k, (k + chance.randint(-4, 7)) % count) for k in range(count * bool(seed))}
    ax = plot.network(routed(count, sorted(pairs)), ax=new_axes())
    FigureCanvasAgg(ax.figure).draw()
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
    assert set(texts(ax)) >= {f"q{k}" for k in range(count)}
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert len(ax.patches) == sum(i != j for i, j in pairs)
    inner = [box.expanded(0.7, 0.7) for box in boxes[:count]]
    paths = [ax.transData.transform_path(patch.get_path()) for patch in ax.patches]
    points = [curve(t) for path in paths for curve, _ in path.iter_bezier() for t in (0.3, 0.7)]
    assert not any(box.count_contains(points) for box in inner)


def test_layers_follow_the_flow_in_any_order_of_declaration():
    ax = plot.network(routed(5, [(3, 1), (3, 4), (1, 0), (4, 0), (0, 2)]), ax=new_axes())
    x = {text.get_text(): text.get_position()[0] for text in ax.texts}
    assert x["q3"] < x["q1"] == x["q4"] < x["q0"] < x["q2"]


def test_a_network_that_is_too_large_says_so():
    ax = plot.network(routed(130, itertools.pairwise(range(130))), ax=new_axes())
    assert "only 120 of the 130 automata" in ax.get_title()
    assert "names of the links are left out" in ax.get_title()


def test_twenty_replicas_are_one_node_and_one_panel():
    network = clients([1] * 20)
    shown = texts(plot.network(network, ax=new_axes()))
    assert shown == ["c0 … c19\n(20 copies)", "server", "serve0 … serve19"]
    assert titles(pages.model_figure(network))[1:] == ["c0 … c19 (20 copies)", "server"]
    assert titles(figure_of(network))[:2] == ["c0 … c19 (20 copies)", "server"]


def test_replicas_that_read_each_other_are_no_ball():
    ax = plot.network(load(EXAMPLES / "resource_sharing.san", {"clients": 20}), ax=new_axes())
    assert (texts(ax), len(ax.patches)) == (
        ["Client[0] … Client[19]\n(20 copies)", "joint state"],
        1,
    )


def test_only_copies_are_folded():
    assert copies(clients([1, 1, 2, 1])) == [["c0", "c1", "c3"], ["c2"], ["server"]]
    assert max(map(len, copies(line([2] * 8)))) == 1
    ring = [Automaton(f"q{k}", states=3) for k in range(5)]
    steps = [Domino(f"d{k}", (ring[k - 1], DOWN), (ring[k], UP)) for k in range(5)]
    assert max(map(len, copies(Network(ring, steps)))) == 1


def test_copies_with_other_laws_keep_their_panels():
    stuck = [Automaton(f"a{k}", {(0, 1): 1, (1, 0): 1, (2, 3): 1, (3, 2): 1}, 4) for k in range(3)]
    panels, _ = pages.marginal_panels(solve(Network(stuck, initial={"a1": 2})))
    assert len(panels) == 3


def test_a_server_shows_its_whole_rate():
    web, disk = Queue("web", 100.0), Queue("disk", 200.0)
    network = assemble([connect(Source("in", 7), web), connect(web, disk, 0.8)])
    assert set(texts(plot.automaton(network, "web", ax=new_axes()))) == {*"0123", "20", "80"}


def test_an_event_shows_its_rate_with_the_weights_of_its_partners():
    network = clients([1] * 3)
    assert set(texts(plot.automaton(network, "c0", ax=new_axes()))) == {"0", "1", "100"}
    assert set(texts(plot.automaton(network, "server", ax=new_axes()))) == {
        "0",
        "1",
        "20",
        "90",
        "10",
    }
    a, b = Automaton("a", DOWN, 2), Automaton("b", UP, 3)
    for weights, label in (((3, 3), "6"), ((3, 4), "2 × …")):
        event = Event("e", 2, {a: UP, b: dict(zip([(1, 0), (2, 1)], weights, strict=True))})
        assert texts(plot.automaton(Network([a, b], [event]), "a", ax=new_axes()))[-1] == label


def test_equal_moves_add_up():
    assert texts(plot.automaton(Automaton("a", 4 * UP + 4 * UP, 2), ax=new_axes())) == [
        "0",
        "1",
        "8",
    ]


def test_a_three_way_event_is_a_junction():
    ax = plot.network(KANBAN, ax=new_axes())
    x = {text.get_text(): text.get_position()[0] for text in ax.texts}
    assert x["cell1"] < x["fork"] < x["cell2"] == x["cell3"] < x["join"] < x["cell4"]
    assert len(ax.patches) == 6
    own = [Automaton(f"a{k}", UP, 2) for k in range(3)]
    together = Network(own, [Event("all", 1, dict.fromkeys(own, DOWN))])
    assert texts(plot.network(together, ax=new_axes()))[1:] == ["all", "3 of them"]


def test_a_source_gets_no_panel_but_shows_its_rate():
    network = line([2, 3])
    assert titles(figure_of(network)) == ["q0 (bottleneck)", "q1"]
    page = pages.model_figure(network)
    assert [title.split()[0] for title in titles(page)[1:]] == ["q0", "q1"]
    assert "in\nrate 1" in texts(page.axes[0])


def test_omitted_state_diagrams_are_named():
    assert pages.model_figure(line(range(2, 10))).get_supxlabel().endswith("diagrams of q6, q7.")


def test_each_sort_of_automaton_gets_a_diagram():
    assert titles(pages.model_figure(clients(range(1, 10))))[-1] == "server"


def test_automata_without_links_fill_a_grid():
    places = [text.get_position() for text in plot.network(routed(16, []), ax=new_axes()).texts]
    assert (len(set(places)), len({x for x, _ in places})) == (16, 4)


def test_failed_and_infinite_points_are_marked():
    rows = [{"a": 1, "y": 1.0}, {"a": 2, "y": math.inf}, {"a": 3, "error": "Unstable: it grows"}]
    ax = plot.sweep(SweepTable(["a"], [{"error": None} | row for row in rows]), ax=new_axes())
    assert [(m.get_marker(), *m.get_xdata()) for m in ax.lines[1:]] == [("x", 3), ("^", 2)]
    assert [text.get_text() for text in ax.get_legend().texts] == [
        "no answer (Unstable)",
        "infinite",
    ]
    assert (ax.get_ylabel(), ax.get_xlim()[1] > 3) == ("y", True)


def test_estimates_of_a_sweep_have_error_bars():
    rows = [{"a": a, "y": 2.0, "errors": {"y": 0.5}, "error": None} for a in (1, 2)]
    bars = plot.sweep(SweepTable(["a"], rows), ax=new_axes()).collections[0]
    assert bars.get_segments()[1].tolist() == [[2, 1.5], [2, 2.5]]


def test_a_sweep_draws_the_results_that_change():
    rows = [{"a": a, **{f"y{k}": 1.0 for k in range(11)}, "z": a, "error": None} for a in (1, 2)]
    page = pages.sweep_figure(SweepTable(["a"], rows))
    assert page.axes[-1].get_ylabel() == "z"
    assert "Left out: the curves of y8, y9, y10." in page.get_supxlabel()


def test_bars_and_timed_curves_say_what_they_leave_out():
    queue = Automaton("q", parameter("lam", 1.0) * UP + DOWN, 3)
    page = figure_of(
        Network([queue], results={f"r{k}": queue.state + k for k in range(11)}), sensitivities=True
    )
    assert page.get_supxlabel() == "Left out: the sensitivities of r9, r10."
    assert "no derivative by t" in figure_of(KANBAN, sensitivities=True).axes[0].get_xlabel()
    timed = {f"t{k}": Instant(queue.state, k + 1.0) for k in range(10)}
    assert (
        figure_of(Network([queue], results=timed)).get_supxlabel() == "Left out: the curves of t9."
    )


def test_the_report_typesets_its_equations():
    network = load(EXAMPLES / "triggers.py")
    found = Findings(
        Analysis(network, method="simulation", tol=0.2, seed=1), ["customers_q3"], print
    )
    page = report_page("t", network, compare(network), found)
    assert "<mfrac>" in page
    assert "<pre>" not in page
    assert f">{found.errors['customers_q3']:.1e}<" in page


def test_the_report_gives_each_reason_once_and_lists_sizes():
    routes = compare(KANBAN)
    page = report_page("t", KANBAN, routes)
    assert [page.count(html.escape(reason)) for reason in routes.reasons.values()] == [1, 1]
    assert re.search(r">t</td><td[^>]*>1</td><td[^>]*>size<", page)
    routes.reasons["pit"], routes.rates_agree = routes.reasons["domino"], False
    page = report_page("t", KANBAN, routes)
    assert ">domino, pit<" in page
    assert "<h2>Verdict</h2>\n<p>THE ROUTES DISAGREE." in page
