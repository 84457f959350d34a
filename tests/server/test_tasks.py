"""Each task over HTTP, against closed forms."""

from xml.etree import ElementTree

import pytest
from pytest import approx

from sanpf import evaluate, load
from sanpf.cli.examples import shipped
from sanpf.server.bodies import SolveBody
from sanpf.server.call import Call
from tests.chains import EXAMPLES
from tests.commands import answer
from tests.server.models import document, line, trigger


@pytest.mark.parametrize(
    "name", ["closed_cycle.san", "repair.prism", "reset_cycle.pepa", "help_desk.jmva"]
)
def test_solve_answers_as_the_command_does(server, name):
    path = EXAMPLES / name
    asked = [p for p in [path.with_suffix(".props")] if p.exists()]
    more = {"properties": asked[0].read_text()} if asked else {}
    got = server.ask("solve", format=path.suffix[1:], text=path.read_text(), **more)
    printed = answer("solve", path, *asked)
    assert list(got) == list(printed)
    assert got["results"] == approx(printed["results"], rel=1e-12)


def test_solve_takes_constants_and_options(server):
    got = server.ask("solve", line(1, [4]), constants={"lam": 2}, truncate=2, only=["mean(q0)"])
    assert (got["method"], got["states"]) == ("descriptor", 3)
    assert got["results"] == approx({"mean(q0)": (1 / 2 + 2 / 4) / (1 + 1 / 2 + 1 / 4)})


def test_solve_proves_and_derives(server):
    model = line(1, [4]) | {"results": {"n": "q0"}}
    got = server.ask("solve", model, truncate=1, prove=True, sensitivities=True)
    assert got["bounds"]["n"][0] <= 1 / 5 <= got["bounds"]["n"][1] < 0.21
    assert got["sensitivities"]["n"]["lam"] == approx(4 / 25)


def test_an_estimate_comes_with_its_errors(server):
    model = line(1, [2])
    model["stations"][1] |= {"type": "Buffer", "capacity": 2, "full": "lose"}
    asked = {"method": "tensor-train", "only": "mean(q0)"}
    first, second = (server.ask(task, model, **asked) for task in ("solve", "analyse"))
    assert first["approximate"] and first["results"] == approx({"mean(q0)": 4 / 7})
    assert (second["errors"], list(second["result_errors"])) == ([], list(first["errors"]))


def test_a_simulation_gets_the_seed_and_ends_before_its_job():
    body = SolveBody(model=line(), method="simulation", seed=7, time_limit=8)
    options = Call(body, print).options()
    assert options["seed"] == 7 and 0 < options["time_limit"] < 8


def test_the_three_answers_for_a_jackson_network(server):
    model = line(1, [4, 2])
    model["connections"].append({"from": "q1", "to": "q0", "probability": 0.25})
    got = server.ask("analyse", model)
    assert got["verdict"]["kind"] == "product-form" and got["verdict"]["checks"]
    assert got["rates"] == approx({"q0.arrival": 4 / 3, "q1.arrival": 4 / 3})
    law = got["marginals"]["q1"]
    assert law["probabilities"][:9] == approx([(2 / 3) ** k / 3 for k in range(9)])
    assert law["states"][:2] == ["0", "1"] and sum(law["probabilities"]) + law["rest"] == approx(1)
    assert got["nodes"]["q0"] == approx({"load": 1 / 3, "mean": 0.5})
    assert got["bottleneck"] == "q1" and got["stations"]["q1"]["response_time"] == approx(1.5)
    assert got["ports"]["in"] == {"inputs": [], "outputs": ["departure"], "automata": ["in"]}


def test_a_domino_has_its_gamma_and_omega(server):
    got = server.ask("analyse", trigger())
    assert got["dominoes"]["move"] == {"gamma": approx(0.4), "omegas": [approx(1 / 3.4)]}
    assert got["rates"] == approx({"move": 0.4, "move#2": 0.4 / 3.4})
    assert got["nodes"]["b"] == approx({"load": 1 / 3.4, "mean": 1 / 2.4})
    assert got["bottleneck"] == "b"


def test_a_failed_condition_names_its_automaton_and_states(server):
    got = server.ask("analyse", trigger(room=3), numerical=False)
    assert got["verdict"]["kind"] == "no-product-form" and "method" not in got
    places = {reason["route"]: reason["place"] for reason in got["verdict"]["reasons"]}
    assert list(places) == ["domino", "pit"]
    for place in places.values():
        assert (place["node"], place["pointer"]) == ("b", "/automata/1") and "2" in place["states"]
    solved = server.ask("analyse", trigger(room=3), time_limit=100)
    assert solved["method"] == "descriptor" and "rates" not in solved
    assert solved["nodes"]["a"]["mean"] == approx(1 / 3)


def test_an_automaton_that_is_no_single_server_has_no_load(server):
    delay = {
        "name": "d",
        "states": "naturals",
        "moves": [{"shift": 1}, {"rate": "LEVEL / 9", "shift": -1}],
    }
    got = server.ask("analyse", document(automata=[delay, trigger()["automata"][0]]))
    assert got["nodes"]["d"] == {"load": None, "mean": approx(9)} and got["bottleneck"] is None


def test_an_overloaded_station_is_named(server):
    got = server.ask("analyse", line(3, [4, 2]))
    assert (got["ok"], got["verdict"]["kind"]) == (False, "unstable")
    assert got["verdict"]["reasons"][0]["place"]["node"] == "q1"
    refused = server.ask("solve", line(3, [4, 2]), 422)["error"]
    assert (refused["kind"], refused["place"]["pointer"]) == ("Unstable", "/stations/2")


def test_check_lists_each_fault_with_its_place_and_keeps_the_ports(server):
    got = server.ask("check", line(1, ["mew", 2, "1 +"]))
    places = [(error["place"]["pointer"], error["place"]["node"]) for error in got["errors"]]
    assert places == [("/stations/1/rate", "q0"), ("/stations/3/rate", "q2")]
    assert not got["ok"] and list(got["ports"]) == ["in", "q1"]
    model = line()
    model["connections"].append({"from": "q0", "to": "q0", "probability": 0.5})
    [error] = server.ask("check", model)["errors"]
    assert "sum to 1.5" in error["message"] and error["place"]["node"] == "q0"


def test_a_fault_in_a_text_has_its_line_and_column(server):
    text = "ctmc\nmodule m\n  x : [0..1];\n  [] y=0 -> 1 : (x'=1);\nendmodule\n"
    place = server.ask("solve", None, 422, format="prism", text=text)["error"]["place"]
    assert place == {"file": "model", "line": 4, "column": 6}
    place = server.ask("open", None, 422, text='{"format":\n  sanpf}')["error"]["place"]
    assert (place["line"], place["column"]) == (2, 3)


def test_each_station_of_the_library_is_valid_as_it_is_offered(server):
    library = server.http.get("/api/library").json()
    stations = [{"name": each["type"], **each["template"]} for each in library["stations"]]
    got = server.ask("check", document(stations=stations))
    assert got["errors"] == [] and library["formats"][".sm"] == "prism"
    for each in library["stations"]:
        assert got["ports"][each["type"]]["inputs"] == each["inputs"]


def test_every_example_opens_as_data(server):
    names = [each["name"] for each in server.http.get("/api/examples").json()["examples"]]
    assert names == list(shipped())
    for name in names:
        body = server.http.get(f"/api/examples/{name}").json()
        opened = server.ask("open", **body)["model"]
        assert opened["version"] == 1 and ("stations" in opened or name != "bcmp.py")


def test_an_automaton_is_shown_while_its_domino_is_unfinished(server):
    model = trigger(room=3)
    model["automata"][1]["moves"][1]["rate"] = "3 * min(LEVEL, 2) * (a + 1)"
    model["synchronisations"][0]["steps"][1]["moves"][0]["rate"] = 0.5
    got = server.ask("automaton", model, name="b")
    local, slave = got["layers"]
    assert got["whole"] and got["labels"] == [0, 1, 2]
    assert local["matrix"] == [["", "1", ""], ["3 * (a + 1)", "", "1"], ["", "3 * 2 * (a + 1)", ""]]
    assert (slave["symbol"], slave["pointer"]) == ("E", "/synchronisations/0/steps/1/moves")
    assert [(arc["from"], arc["to"], arc["value"]) for arc in slave["arcs"]] == [
        (1, 0, 0.5),
        (2, 1, 0.5),
    ]


def test_a_station_shows_the_automaton_that_it_makes(server):
    got = server.ask("automaton", line(), name="q0", levels=1)
    shown = {(each["role"], each["name"]): each["matrix"] for each in got["layers"]}
    assert shown["active", "q1.arrival"] == [["", ""], ["2", ""]]
    assert shown["passive", "q0.arrival"] == [["", "1"], ["", ""]]
    assert not got["whole"] and {each["pointer"] for each in got["layers"]} == {None}


def test_names_stay_text_in_equations_and_in_the_report(server):
    name = "<script>&x;</script>"
    model = line(1, [f"parameter({name!r})"])
    model["parameters"][name] = 4
    chapters = server.ask("equations", model)["chapters"]
    items = [item for chapter in chapters for item in chapter["items"] if "mathml" in item]
    trees = [ElementTree.fromstring(item["mathml"]) for item in items]
    assert any(name in "".join(tree.itertext()) for tree in trees)
    assert not any("script" in element.tag for tree in trees for element in tree.iter())
    page = server.ask("report", model, title=name)["text"]
    assert "<script" not in page and "&lt;script&gt;" in page and "0.333333" in page


def test_compare_gives_each_routes_results(server):
    got = server.ask("compare", trigger(), truncate=12)
    assert got["agree"] and got["verdict"] == "The routes agree."
    for method in ("domino", "pit", "descriptor"):
        assert got["routes"][method]["results"]["mean(a)"] == approx(1 / 3, rel=1e-5)


def test_a_sweep_may_change_a_count_and_keeps_a_point_that_fails(server):
    buffer = {"name": "b", "type": "Buffer", "rate": 1, "capacity": "K", "full": "lose"}
    model = line(1, [1]) | {"parameters": {"lam": 1, "K": 1}, "results": {"n": "count(b)"}}
    model["stations"][1], model["connections"][0]["to"] = buffer, "b"
    rows = server.ask("sweep", model, parameters={"K": [2, 2.5, 6]})["rows"]
    assert [row.get("n") for row in rows] == [approx(1), None, approx(3)]
    assert "whole number" in rows[1]["error"]


def test_the_script_gives_the_same_answers(server, tmp_path):
    (tmp_path / "m.py").write_text(server.ask("script", line())["text"])
    assert evaluate(load(tmp_path / "m.py", {"lam": 1.5}))["mean(q0)"] == approx(3)
