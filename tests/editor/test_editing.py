"""An edit reaches every place that it concerns, and a large network stays workable."""

import itertools

import numpy as np
import pytest

from tests.editor.test_building import jackson_means, shown

MARKUP = "<img src=x onerror=alert(1)> & 'co'"


def test_a_new_name_reaches_every_expression_and_stays_text(editor):
    editor.load(
        parameters={"mu": 2, "mu2": 3},
        stations=[{"name": "q", "type": "Queue", "rate": "mu + 0 * mu2", "arrivals": 1}],
        automata=[
            {
                "name": "constructor",
                "states": ["q", "mu"],
                "moves": [
                    {"from": "q", "to": "mu", "rate": "mu"},
                    {"from": "mu", "to": "q", "rate": 6},
                ],
            }
        ],
        results={"name": "count(q) + q", "from": "constructor == 'mu'", MARKUP: "q > 0"},
    )
    expected = {"name": 2, "from": 0.25, MARKUP: 0.5}
    assert editor.column("Results", "value") == expected
    editor.select("q")
    editor.enter("name", "constructor")
    assert "taken" in editor.page.locator("#notices").inner_text()
    editor.enter("name", MARKUP)
    editor.button("mu").click()
    editor.choose("Rename")
    editor.enter("Name of the parameter", "speed")
    editor.select("constructor")
    editor.enter("names", "q, on")
    editor.enter("name", "__proto__")
    assert editor.column("Results", "value") == expected
    assert editor.names() == [MARKUP, "__proto__"]
    for tab in ("Marginals", "Equations", "Compare"):
        editor.tab(tab)
        assert editor.page.locator("img").count() == 0

    editor.tab("Results")
    editor.select(MARKUP)
    editor.press("Delete")
    assert editor.column("Results", "value") == {"from": 0.25}


def test_an_error_shows_at_its_field_and_no_old_number_stays(editor):
    editor.example("jackson.json")
    editor.select("S1")
    editor.enter("rate", "2 +")
    assert editor.verdict() == "Not valid"
    assert editor.field("rate").get_attribute("aria-invalid") == "true"
    assert editor.page.locator(".node.error .name").all_text_contents() == ["S1"]
    assert editor.page.locator(".figures, .load text").count() == 0

    # Text that is left for a click on another node belongs to the first.
    editor.field("rate").fill("5")
    editor.select("S2")
    loads = editor.column("Stations", "utilisation")
    assert (loads["S1"], loads["S2"]) == (0.2, 0.45)


def test_a_sweep_draws_the_results_and_knows_when_it_is_old(editor):
    editor.load(
        parameters={"lam": 1},
        stations=[{"name": "q", "type": "Queue", "rate": 2, "arrivals": "lam"}],
    )
    editor.tab("Sweep")
    for label, value in {"from": 0.5, "to": 2, "points": 4}.items():
        editor.enter(label, value)
    editor.button("Run the sweep").click()
    means = editor.column("Sweep", "mean(q)")
    assert means == {"0.5": shown(1 / 3), "1": 1, "1.5": 3, "2": "–"}
    assert editor.page.locator(".series circle").count() == 3
    editor.select("q")
    editor.enter("rate", 3)
    assert "has changed" in editor.page.get_by_role("tabpanel").inner_text()


def test_a_station_turns_into_automata_with_the_same_law(editor):
    editor.example("jackson.json")
    editor.select("S3")
    editor.press("o")
    assert not editor.field("F, local moves, from 1 to 0").is_editable()
    editor.button("Edit as automata").click()
    editor.page.get_by_text("Edit every level at once").wait_for()
    editor.enter("F, local moves, from 1 to 0", 2.46)
    assert editor.column("Automata", "mean")["S3"] == shown(1)


def test_a_hundred_nodes(editor):
    size, rng = 100, np.random.default_rng(1)
    routing = 0.6 * np.eye(size, k=1)
    routing[np.arange(0, size, 5), rng.integers(size, size=20)] += 0.3
    editor.load(
        stations=[
            {"name": f"q{k}", "type": "Queue", "rate": 9, "arrivals": 1} for k in range(size)
        ],
        connections=[
            {"from": f"q{i}", "to": f"q{j}", "probability": routing[i, j]}
            for i, j in np.argwhere(routing)
        ],
    )
    boxes = editor.page.locator(".node .body, #canvas").evaluate_all(
        "all => all.map(each => each.getBoundingClientRect().toJSON())"
    )
    canvas, *nodes = [
        np.array([box[k] for k in ("left", "top", "right", "bottom")]) for box in boxes
    ]
    assert all((canvas[:2] <= node[:2]).all() and (node[2:] <= canvas[2:]).all() for node in nodes)
    pairs = itertools.combinations(nodes, 2)
    assert not any((a[:2] < b[2:]).all() and (b[:2] < a[2:]).all() for a, b in pairs)

    editor.press("/")
    editor.page.keyboard.type("q57")
    editor.press("Enter")
    assert editor.node("q57").bounding_box()["width"] > 100
    editor.enter("rate", 4)
    means = jackson_means(np.ones(size), np.where(np.arange(size) == 57, 4, 9), routing)
    assert [*editor.column("Stations", "customers").values()] == shown([*means, sum(means)])

    before = editor.node("q57").bounding_box()
    editor.drag(editor.node("q57"), (before["x"] + before["width"] / 2, before["y"] + 120))
    editor.page.mouse.wheel(0, -200)
    editor.drawn()
    after = editor.node("q57").bounding_box()
    assert after["y"] > before["y"] + 50 and after["width"] > 1.2 * before["width"]
    editor.button("Lay out").click()
    editor.drawn()
    assert editor.node("q57").locator(".body").bounding_box()["x"] == pytest.approx(
        nodes[57][0], abs=2
    )


def test_a_large_model_gives_its_verdict_first_and_can_be_cancelled(editor):
    names = [f"b{k}" for k in range(6)]
    editor.load(
        stations=[
            {"name": "in", "type": "Source", "rate": 1},
            *({"name": name, "type": "Buffer", "rate": 1, "capacity": 12} for name in names),
        ],
        connections=[{"from": a, "to": b} for a, b in itertools.pairwise(["in", *names])],
    )
    editor.page.locator("[aria-busy=true] #verdict strong", has_text="No product form").wait_for()
    editor.button("Cancel").click()
    editor.button("Try again").wait_for()
    assert editor.verdict() == "No product form"
    assert editor.page.locator(".figures").count() == 0


def test_arcs_follow_their_states_when_those_are_counted_instead(editor):
    moves = [{"from": 1, "to": 0, "rate": 3}, {"from": 0, "to": 1, "rate": 1}]
    editor.load(automata=[{"name": "a", "states": [1, 0], "moves": moves}])
    editor.select("a")
    editor.field("states").select_option("finitely many")
    assert editor.column("Automata", "mean") == {"a": 0.75}


def test_measures_of_stations_are_typed_shown_reported_and_renamed(editor):
    """An M/M/1/2 queue with the load 1/2 has the law (4, 2, 1) / 7."""
    queue = {"name": "db", "type": "Buffer", "rate": 2, "capacity": 2, "full": "lose"}
    editor.load(
        stations=[{"name": "in", "type": "Source", "rate": 1}, queue],
        connections=[{"from": "in", "to": "db"}],
    )
    typed = {
        "response_time(db)": 2 / 3,
        "100 * loss(db)": 100 / 7,
        "percentile(waiting_time(db), 95)": np.log(20 / 3) / 2,
        "throughput('db') * response_time(network)": 4 / 7,
    }
    for number, text in enumerate(typed, 1):
        editor.button("+ Add a result").click()
        editor.enter(f"result{number}", text)
    assert [*editor.column("Results", "value").values()] == shown([*typed.values()])
    report = editor.download("Export", "Report")
    assert all(text in report for text in ("14.2857", "0.94855", "utilisation", "0.428571"))

    editor.select("db")
    for name in ('the "data", base', "store"):
        editor.enter("name", name)
        assert [*editor.column("Results", "value").values()] == shown([*typed.values()])
    editor.enter("rate", "mu * response_time(network, gold)")  # it is refused, but only mu is new
    saved = editor.saved()
    assert (saved["results"]["result2"], saved["parameters"]) == ('100 * loss("store")', {"mu": 1})
