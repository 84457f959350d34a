"""Models come in and go out, and work outlives the server."""

import pytest

from sanpf import evaluate, load
from tests.chains import EXAMPLES
from tests.editor.test_building import shown
from tests.server.running import serving


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("closed_cycle.san", "utf-16"),
        ("closed_cycle.prism", "utf-8-sig"),
        ("reset_cycle.pepa", "utf-8"),
        ("help_desk.jmva", "utf-8"),
    ],
)
def test_each_format_opens_with_the_answers_of_its_file(editor, name, encoding):
    editor.open(name, (EXAMPLES / name).read_text(encoding="utf-8").encode(encoding))
    results = editor.column("Results", "value")
    expected = evaluate(load(EXAMPLES / name))
    assert results and results == shown({key: expected[key] for key in results})
    editor.select(editor.names()[0])
    editor.press("o")
    editor.page.locator(".matrix .filled").first.wait_for()


def test_faulty_text_is_mended_where_it_is_shown(editor):
    editor.open("lamp.pepa", "On = (off, 1).Off;\nOff = (on, 3).On\nOn")
    assert "a ';' is missing" in editor.page.locator("dialog .problem").inner_text()
    editor.field("The model").fill("On = (off, 1).Off;\nOff = (on, 3).On;\nOn")
    editor.page.locator("dialog .primary").click()
    editor.page.get_by_text("75% in state On").wait_for()


def test_a_file_asks_for_its_constants(editor):
    moves = "[] n < N -> 1 : (n' = n + 1); [] n > 0 -> 2 : (n' = n - 1);"
    editor.open("queue.prism", f"ctmc const int N; module q n : [0..N]; {moves} endmodule")
    editor.field("Constants").fill("N = 2")
    editor.page.locator("dialog .primary").click()
    editor.node("q").wait_for()
    editor.tab("Marginals")
    editor.page.get_by_text("Numbers").click()
    law = editor.column("The law of q", "probability")
    assert list(law.values()) == shown([4 / 7, 2 / 7, 1 / 7])


def test_json_that_cannot_be_drawn_leaves_the_work_alone(editor):
    editor.button("Queue").click()
    editor.load(stations=[{"type": "Queue"}])
    assert "name" in editor.page.locator("dialog .problem").inner_text()
    assert editor.names() == ["queue1"]


def test_the_script_and_the_report_are_of_the_model_as_edited(editor, tmp_path):
    moves = [{"rate": "lam", "shift": 1}, {"rate": 2, "shift": -1}]
    queue = {"name": "q", "states": 3, "moves": moves}
    editor.load(parameters={"lam": 2}, automata=[queue], results={"full": "q == 2"})
    editor.enter("value of lam", 1)
    (tmp_path / "mine.py").write_text(editor.download("Export", "Python script"), encoding="utf-8")
    assert evaluate(load(tmp_path / "mine.py")) == pytest.approx({"full": 1 / 7}, 1e-12)
    assert "0.142857" in editor.download("Export", "Report")


def test_work_outlives_the_server(unopened):
    model = EXAMPLES / "jackson.json"
    with serving(model) as first:
        editor = unopened.visit(first)
        editor.select("S1")
        editor.enter("rate", 4)
        editor.settled()
    editor.enter("rate", 5)
    editor.page.locator(".outage", has_text="does not answer").wait_for()
    with serving(model, port=first.url.rpartition(":")[2]) as second:
        editor.page.locator(".outage", has_text="token").wait_for()
        # The command opens a new tab, which has the edits, and hands the old one the new token.
        for tab in (type(editor)(editor.page.context.new_page()).visit(second), editor):
            tab.page.bring_to_front()
            assert tab.table("Stations")["S1"]["utilisation"] == 0.2
