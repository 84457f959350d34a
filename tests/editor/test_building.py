"""Networks that are drawn by mouse or by keys get the numbers of their closed forms."""

import json

import numpy as np
import pytest

from sanpf import load, solve


def shown(value):
    """The page has six digits."""
    return pytest.approx(value, rel=5e-6)


def jackson_means(outside, rates, routing):
    loads = np.linalg.solve(np.eye(len(rates)) - np.transpose(routing), outside) / rates
    return loads / (1 - loads)


def test_the_papers_jackson_network(editor):
    """Balsamo, Dei Rossi and Marin's example 3, with one source that is split."""
    editor.add("Source", "A", (340, 290), rate=1.5)
    editor.add("Queue", "S1", (570, 150), rate=2.5)
    editor.add("Queue", "S2", (760, 430), rate=2)
    editor.add("Queue", "S3", (1000, 200), rate=2)
    editor.connect("A", "S1", "2/3")
    editor.connect("A", "S2")  # it takes what is left
    editor.connect("S1", "S2", "q")
    editor.connect("S1", "S3")
    editor.connect("S2", "S3", 0.7)

    def check(q):
        means = jackson_means([1, 0.5, 0], [2.5, 2, 2], [[0, q, 1 - q], [0, 0, 0.7], [0, 0, 0]])
        assert editor.verdict() == "Product form"
        assert [*editor.column("Stations", "customers").values()] == shown([*means, sum(means)])

    editor.enter("value of q", 0.4)
    check(0.4)
    rates = {"S1.arrival": 1, "S2.arrival": 0.9, "S3.arrival": 1.23}
    assert editor.column("Reversed rates", "x") == shown(rates)
    assert editor.page.locator(".bottleneck .name").text_content() == "S3"
    assert editor.node("S2").locator(".load").text_content() == "load 45%mean 0.818"

    slider = editor.page.get_by_role("slider", name="q")
    editor.drag(slider, (400, slider.bounding_box()["y"]))
    check(1)
    assert editor.page.locator(".bottleneck .name").text_content() == "S2"
    editor.button("Undo").click()
    check(0.4)

    editor.select("S2")
    editor.field("type").select_option("Buffer")
    assert editor.verdict() == "No product form"
    assert editor.page.locator(".node.fails .name").all_text_contents() == ["S2"]
    editor.button("Undo").click()
    editor.enter("rate", 0.5)
    assert editor.verdict() == "Unstable"
    assert editor.node("S2").locator(".flag").text_content() == "overloaded"
    editor.button("Undo").click()

    saved = editor.download("Save")
    editor.page.reload()
    check(0.4)
    editor.button("New").click()
    editor.open("saved.json", saved)
    check(0.4)


def draw_queues(editor):
    for name, x, moves in (
        ("a", 380, {"↑ up": 1, "↓ down": 2.4}),
        ("b", 670, {"↑ up": 1, "↓ down": 3}),
        ("c", 960, {"↓ down": 4}),
    ):
        editor.add("Counter", name, (x, 280))
        for k, (shape, rate) in enumerate(moves.items(), 1):
            editor.button("+ Add a move").click()
            editor.field(f"F, move {k}: shape").select_option(shape)
            editor.enter(f"F, move {k}: rate", rate)


def test_the_tutorials_domino(editor, tmp_path):
    draw_queues(editor)
    editor.wire("a", "b")
    editor.choose("Domino")
    editor.enter("name", "move")
    editor.enter("D, move 1: rate", 1.6)
    editor.wire("b", "c")
    editor.choose("Extend move")
    assert editor.verdict() == "Product form"
    assert editor.page.locator(".role text").all_text_contents() == ["D", "E", "T"]
    assert editor.table("Dominoes") == {"move": shown({"Γ": 0.4, "Ω": 1 / 3.4})}
    assert editor.column("Automata", "mean") == shown({"a": 1 / 3, "b": 1 / 2.4, "c": 1 / 33})

    editor.tab("Compare")
    by_route = editor.table("By route")["mean(b)"]
    assert by_route == pytest.approx(dict.fromkeys(["Domino", "PIT", "Descriptor"], 1 / 2.4), 1e-9)
    editor.tab("Equations")
    assert editor.page.locator("math mfrac").first.bounding_box()["height"] > 25  # it is stacked
    editor.tab("Marginals")
    editor.page.get_by_text("Numbers").nth(1).click()
    law = editor.column("The law of b", "probability")
    assert [law[str(n)] for n in range(4)] == shown([2.4 / 3.4 ** (n + 1) for n in range(4)])

    # Room for three customers: no trigger leaves b full.
    editor.tab("Results")
    editor.select("b")
    editor.field("states").select_option("finitely many")
    editor.enter("how many", 4)

    def check():
        assert editor.verdict() == "No product form"
        assert editor.page.locator(".node.fails .name").all_text_contents() == ["b"]
        assert "eigenvector condition" in editor.page.locator(".problem.fails").first.inner_text()
        assert editor.column("Automata", "mean")["b"] == 0.386508

    check()
    editor.page.locator(".problem.fails button").first.click()
    editor.page.locator(".state.fails[aria-label='State 3']").wait_for()
    assert editor.field("E, slave of move, from 3 to 2").input_value() == "1"

    (tmp_path / "saved.json").write_text(editor.download("Save"), encoding="utf-8")
    assert solve(load(tmp_path / "saved.json")).mean("b") == shown(0.386508)
    editor.page.reload()
    check()


def test_the_tutorials_propagating_labels(editor):
    moves = {"a": (1, 2.4), "b": (1, 3), "c": (0, 4)}
    editor.load(
        automata=[
            {
                "name": name,
                "states": "naturals",
                "moves": [{"rate": up, "shift": 1}, {"rate": down, "shift": -1}],
            }
            for name, (up, down) in moves.items()
        ]
    )
    editor.wire("a", "b")
    editor.choose("Label")
    editor.enter("name", "trigger")
    editor.enter("A, move 1: rate", 1.6)
    editor.field("P, move 1: shape").select_option("↓ down")
    editor.wire("b", "c")
    editor.choose("Propagate trigger")
    assert editor.column("Reversed rates", "x") == shown({"trigger": 0.4, "label": 0.4 / 3.4})
    assert editor.page.locator(".propagation .words text").first.text_content() == "trigger → label"


def test_an_automaton_is_edited_in_its_diagram_and_in_its_matrix(editor):
    editor.add("Automaton", "machine", (600, 300), names="up, down")
    editor.node("machine").locator(".caption").dblclick()
    editor.drag(editor.button("State up"), editor.button("State down"))
    editor.enter("F from up to down", 2)
    editor.button("Add a state").click()
    editor.button("State s1").click()
    editor.choose("Rename")
    editor.enter("Name of the state", "repair")
    editor.enter("F, local moves, from down to repair", 5)
    editor.enter("F, local moves, from repair to up", 1)
    editor.button("F from repair to up: 1").click()
    editor.enter("F from repair to up (empty removes it)", 4)
    editor.tab("Marginals")
    editor.page.get_by_text("Numbers").click()
    stays = {"up": 1 / 2, "down": 1 / 5, "repair": 1 / 4}
    law = {state: stay / sum(stays.values()) for state, stay in stays.items()}
    assert editor.column("The law of machine", "probability") == shown(law)


def test_a_cell_of_an_infinite_matrix_sets_every_level_or_one(editor):
    editor.button("Counter").click()
    editor.press("o")
    editor.enter("F, local moves, from 2 to 3", 1)
    editor.enter("F, local moves, from 1 to 0", 4)
    assert editor.column("Automata", "load") == {"counter1": 0.25}
    editor.field("Edit every level at once").uncheck()
    editor.enter("F, local moves, from 1 to 0", 2)
    weights = np.cumprod([1, 1 / 2, *[1 / 4] * 40])
    mean = np.average(range(len(weights)), weights=weights)
    assert editor.column("Automata", "mean") == shown({"counter1": mean})


def test_a_closed_network_by_keys_alone(editor):
    """The machine repairman: three machines that fail at 1, and one repairer at 2."""

    def type_in(*texts):
        for text in texts:
            editor.page.keyboard.type(text)
            editor.press("Enter")

    def tab_to(label):
        for _ in range(40):
            editor.press("Tab")
            if editor.page.locator(f":focus:is([aria-label={label}], :text-is('{label}'))").count():
                return
        pytest.fail(f"Tab never reaches {label}")

    tab_to("IS")
    editor.press("Enter", "F2")
    type_in("machines")
    editor.press("Enter")
    tab_to("customers")
    type_in("3")
    editor.press("Escape")
    editor.button("Queue").focus()
    editor.press("Enter", "c", "Enter", "ArrowLeft")
    editor.press("/", "Enter", "c", "ArrowDown", "Enter")
    weights = np.array([1, 3 / 2, 3 * 2 / 4, 3 * 2 / 8])
    assert editor.table("Stations")["queue1"]["customers"] == shown(
        np.average(range(4), weights=weights)
    )

    editor.press("/", "Enter", "ArrowRight", "Shift+ArrowDown")
    (_, above), (_, below) = editor.saved()["positions"].values()
    assert below == above + 20
    editor.page.locator("#canvas").focus()
    editor.press("a", "Delete")
    assert editor.page.locator(".arc").count() == 1
    editor.press("Control+z", "Control+z", "Control+Shift+z")
    assert editor.page.locator(".arc").count() == 2


def test_classes_and_signals_have_ports_of_their_own(editor):
    editor.add("Source", "jobs", (340, 150), rate=1)
    editor.add("PS", "cpu", (640, 150), service=4)
    editor.add("GQueue", "disk", (960, 300), rate=2)
    editor.connect("jobs", "cpu")
    editor.select("cpu")
    editor.button("+ Tell classes apart").click()
    editor.enter("name of class class1", "short")
    editor.button("+ Add a class").click()
    editor.enter("name of class class1", "long")
    editor.drag(editor.node("jobs").locator("[data-output]"), port(editor, "cpu", "input", "long"))
    editor.drag(port(editor, "cpu", "output", "short"), port(editor, "disk", "input", "arrival"))
    editor.drag(port(editor, "cpu", "output", "long"), editor.node("disk"))
    editor.choose("negative")
    loads = editor.column("Stations", "utilisation")
    assert (loads["cpu: short"], loads["cpu: long"]) == (0.5 / 4, 0.5 / 1)
    assert loads["disk"] == 0.5 / (2 + 0.5)


def port(editor, node, side, name):
    return editor.node(node).locator(f"[data-{side}={json.dumps(name)}] circle").first
