"""Names with any characters, and keys that are given twice."""

import json
from xml.etree import ElementTree

import pytest

from sanpf.server.tasks import TASKS
from tests.odd_names import CONTROLS, MARKUP, odd_model, pictures_in, unsafe_in
from tests.server.models import line

ODD = CONTROLS + MARKUP


def ask(server, task, status=200, **body):
    reply = server.http.post(f"/api/{task}", content=json.dumps(body))
    assert reply.status_code == status, reply.text
    return reply.json()


@pytest.mark.parametrize("classes", [False, True])
def test_every_task_takes_any_name(server, classes):
    more = {
        "automaton": {"name": f"s{ODD}"},
        "sweep": {"parameters": {f"lam{ODD}": [1, 3]}, "only": f"n{ODD}"},
        "solve": {"constants": {f"mu{ODD}": 3}},
        "compare": {"truncate": 3},
        "report": {"title": ODD, "truncate": 3},
    }
    model = odd_model(ODD, classes)
    got = {task: ask(server, task, model=model, **more.get(task, {})) for task in TASKS}
    assert got["solve"]["results"] == {f"n{ODD}": pytest.approx(0.5)}
    assert got["analyse"]["results"] == {f"n{ODD}": pytest.approx(1)}
    assert not unsafe_in(got["report"]["text"] + got["equations"]["latex"] + got["script"]["text"])
    assert len(pictures_in(got["report"]["text"])) == 2
    items = [item for chapter in got["equations"]["chapters"] for item in chapter["items"]]
    trees = [ElementTree.fromstring(item["mathml"]) for item in items if "mathml" in item]
    assert any(MARKUP in "".join(tree.itertext()) for tree in trees)


@pytest.mark.parametrize("format", ["json", "san", "prism", "pepa", "jmva"])
@pytest.mark.parametrize("text", ["\ud800", '<model name="\ud800"/>'])
def test_a_lone_surrogate_in_a_text_is_bad_input(server, format, text):
    assert ask(server, "solve", 422, format=format, text=text)["error"]["kind"] == "ModelError"


@pytest.mark.parametrize("key", ["\ud800", "format", "method", "only", "tol"])
def test_a_lone_surrogate_in_an_option_is_bad_input(server, key):
    error = ask(server, "solve", 422, model=line(), **{key: "\ud800"})["error"]
    assert error["kind"] in ("BadRequest", "ModelError")


@pytest.mark.parametrize("route", ["solve", "jobs/solve"])
@pytest.mark.parametrize("once", ['"tol": 1e-09', '"lam": 1'])
def test_a_key_that_is_given_twice_is_refused(server, route, once):
    body = json.dumps({"model": line(), "tol": 1e-9}).replace(once, f"{once}, {once}")
    reply = server.http.post(f"/api/{route}", content=body)
    assert (reply.status_code, reply.json()["error"]["kind"]) == (400, "BadRequest")
    assert f"'{once[1:4]}' is given twice" in reply.json()["error"]["message"]
