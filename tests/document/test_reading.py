"""Documents that people and clients write."""

import copy
import json
from pathlib import Path

import jsonschema_rs
import pytest
from pytest import approx

from sanpf import ModelError, SanpfError, evaluate, load, save, solve
from sanpf.document.reader import DocumentReader
from sanpf.document.schema import schema
from tests.chains import ROOT
from tests.server.models import document, line, trigger

STORED = Path(__file__).with_name("version_1.json")
KNOWN = {
    "web": 1 / 3,
    "disk": 1 / 3.5,
    "full": 1 / 7,
    "cpu": 1 / 3,
    "lamp": 1 / 4,
    "b": 1 / 2.4,
    "pair": 3 / 2.5,
    "flushed": 1,
    "halved": 1 / 2,
    "reset": 1 / 2,
    "phased": 1 / 3,
    "module": 6.5,
    "time": 1,
    "product": 1 / 9,
    "reward": 4.75,
}


def read(model, **constants):
    return DocumentReader(model, constants).network()


def test_a_file_of_version_1_keeps_its_meaning(tmp_path):
    jsonschema_rs.validate(schema(), json.loads(STORED.read_text()))
    network = load(STORED)
    assert evaluate(network) == approx(KNOWN, rel=1e-9)
    save(network, tmp_path / "again.json")
    again = load(tmp_path / "again.json", {"lambda": 2})
    assert solve(again).station("web server").customers == approx(1)


def test_the_published_schema_is_the_readers():
    assert json.loads((ROOT / "docs" / "model.schema.json").read_text()) == schema()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_any_encoding_and_order_of_keys(tmp_path, encoding):
    model = line(1, ["µ"]) | {"definitions": {"µ": "z + 1", "z": 3}}
    text = json.dumps(model, ensure_ascii=False, sort_keys=True, indent=1).replace("\n", "\r\n")
    (tmp_path / "M.JSON").write_bytes(text.encode(encoding))
    assert solve(load(tmp_path / "M.JSON")).mean("q0") == approx(1 / 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": "sanpf", "version": 2, "new": 1}', "has version 2 .* up to version 1"),
        ('{"format": "sanpf"}', "/version: this is missing"),
        ('{"results": {}}', "no sanpf model"),
        ('{"format": "sanpf",\n "version": 1,}', r"m\.json:2:1[45]: this is not JSON"),
        ('{"format": "sanpf", "format": "sanpf"}', "'format' is given twice"),
        ('{"format": "sanpf", "version": 1}', "at least one automaton"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=range(7),
)
def test_a_file_that_is_no_model_is_refused_with_the_cause(tmp_path, text, message):
    (tmp_path / "m.json").write_text(text)
    with pytest.raises(ModelError, match=message):
        load(tmp_path / "m.json")


def changed(model, pointer, value):
    model = part = copy.deepcopy(model)
    *steps, last = (int(step) if step.isdigit() else step for step in pointer.split("/")[1:])
    for step in steps:
        part = part.setdefault(step, {}) if isinstance(part, dict) else part[step]
    part[last] = value
    return model


@pytest.mark.parametrize(
    ("model", "pointer", "value", "message"),
    [
        (line(), "/stations/1/type", "Queu", "did you mean 'Queue'"),
        (line(), "/stations/1/severs", 2, "did you mean 'servers'"),
        (line(), "/stations/1/rate", "1,5", "not supported"),
        (line(), "/stations/1/rate", True, "true does not fit"),
        (line(), "/stations/1/rate", float("nan"), "a finite number"),
        (line(), "/stations/1/rate", "__import__('os').getpid()", "not supported"),
        (line(), "/stations/1/rate", "throughput('q0.arrival')", "use it in a result"),
        (line(), "/stations/2/name", "q0", "two parts are named 'q0'"),
        (line(), "/connections/0/to", "q9", "no station 'q9'"),
        (line(), "/definitions/x", "x + 1", "uses itself"),
        (line(), "/results/x", "throughput('nothing')", "no event, domino or label"),
        (line(), "/results/x", "part('p')", "no part 'p'"),
        (line() | {"parameters": {"lam": 1, "q0": 1}}, "/results/x", "q0", "several meanings"),
        (trigger(), "/automata/0/moves/0", {"shift": 1, "jump": 0}, "exactly one of"),
        (trigger(), "/automata/0/moves/0", {"rate": -1, "shift": 1}, "not negative"),
        (trigger(), "/automata/0/moves/0/shift", 0.5, "whole number"),
        (trigger(), "/synchronisations/0/steps/1/automaton", "x", "no automaton 'x'"),
        (trigger(), "/initial/a", -1, "no state -1"),
        (trigger(), "/initial/x", 0, "no automaton 'x'"),
    ],
)
def test_a_fault_points_at_its_place(model, pointer, value, message):
    with pytest.raises(ModelError, match=message) as caught:
        read(changed(model, pointer, value))
    assert caught.value.pointer == pointer


def pointers(value, pointer=""):
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    for key, part in parts:
        yield f"{pointer}/{key}"
        if isinstance(part, dict | list):
            yield from pointers(part, f"{pointer}/{key}")


@pytest.mark.filterwarnings("ignore::sanpf.SanpfWarning")
def test_a_wrong_value_anywhere_is_read_or_refused_but_never_crashes():
    model, refused = json.loads(STORED.read_text()), 0
    wrong = [None, True, -1, 0.5, 1e300, 10**400, "", "x", "a", "1/0", [], [[]], {}, {"x": 1}, "\0"]
    for number, pointer in enumerate(list(pointers(model))[::3]):
        try:
            read(changed(model, pointer, wrong[number % len(wrong)]))
        except SanpfError:
            refused += 1
    assert refused > 60


def test_a_domino_on_stations_leaves_out_their_table(tmp_path):
    queues = [
        {"name": name, "type": "Queue", "rate": rate, "arrivals": arrivals}
        for name, arrivals, rate in (("a", 1, 2.4), ("b", 1, 3), ("c", 0, 4))
    ]
    save(read(trigger() | {"automata": [], "stations": queues}), tmp_path / "m.json")
    result = solve(load(tmp_path / "m.json"))
    assert result.mean("b") == approx(1 / 2.4)
    with pytest.raises(ModelError, match="stations"):
        result.station("b")


def test_a_station_may_read_a_plain_automaton():
    flips = [{"from": "up", "to": "down"}, {"from": "down", "to": "up"}]
    buffer = {"name": "q", "type": "Buffer", "capacity": 1, "full": "lose"}
    model = document(
        stations=[line()["stations"][0] | {"rate": 1}, buffer | {"rate": "2 * (power == 'up')"}],
        connections=[{"from": "in", "to": "q"}],
        automata=[{"name": "power", "states": ["up", "down"], "moves": flips}],
    )
    assert solve(read(model)).station("q").customers == approx(4 / 7)
