"""A network keeps its meaning through a JSON file and through a script."""

import json
import pickle

import jsonschema_rs
import numpy as np
import pytest
import scipy.sparse
from pytest import approx

from sanpf import (
    DOWN,
    LEVEL,
    UP,
    Automaton,
    ModelError,
    Network,
    SanpfWarning,
    evaluate,
    load,
    parameter,
    save,
    solve,
    state,
    where,
)
from sanpf import stations as s
from sanpf.cli.examples import companions, shipped
from sanpf.document.library import TYPES, fields_of
from sanpf.document.schema import schema
from sanpf.document.script import write_script
from sanpf.model.expressions import Lookup, Variable, apply, as_expression
from sanpf.model.expressions.operators import OPERATORS
from tests import oracle
from tests.commands import answer, sanpf
from tests.random_networks import CUT, KINDS, random_network

SCHEMA = jsonschema_rs.validator_for(schema())
SMALLER = {"web_service.pepa": {"users": 40}, "kanban.py": {"t": 1}}
pytestmark = pytest.mark.filterwarnings("ignore::sanpf.SanpfWarning")


@pytest.fixture
def copies(tmp_path):
    def through_files(network):
        save(network, tmp_path / "m.json")
        text = (tmp_path / "m.json").read_text(encoding="utf-8")
        SCHEMA.validate(json.loads(text.replace("ud800", "u0800")))  # it takes no lone surrogate
        (tmp_path / "m.py").write_text(write_script(network), encoding="utf-8")
        return load(tmp_path / "m.json"), load(tmp_path / "m.py")

    return through_files


def table(network):
    entries = solve(network).stations().as_dict()["stations"]
    return {(n, k): v for n, own in entries.items() for k, v in own.items() if isinstance(v, float)}


@pytest.mark.parametrize("name", shipped())
def test_every_example_keeps_its_answers(name, copies):
    path = shipped()[name]
    network = load(path, SMALLER.get(name), properties=next(iter(companions(path)), None))
    fixed = solve(network).network if name == "skipping.py" else network  # its search is slow
    expected = evaluate(fixed)
    for copy in copies(network):
        free = {n: fixed.parameters[n].value for n, p in copy.parameters.items() if p.free}
        assert bool(free) == any(each.free for each in network.parameters.values())
        found = evaluate(copy if fixed is network else copy.with_parameters(free))
        assert list(found) == list(expected) and found == approx(expected, rel=1e-12)


def test_a_priority_station_keeps_its_order_when_a_tool_sorts_the_keys(tmp_path):
    cpu = s.Priority("cpu", {"urgent": 4, "batch": 2}, capacity=30)
    links = [s.connect(s.Source(kind, 0.5), cpu[kind]) for kind in ("urgent", "batch")]
    save(s.assemble(links), path := tmp_path / "m.json")
    path.write_text(text := json.dumps(json.loads(path.read_text()), sort_keys=True))
    assert solve(load(path)).station("cpu", "urgent").response_time == approx(1 / (4 - 0.5))
    path.write_text(text.replace('["urgent", "batch"]', '["urgent"]'))
    with pytest.raises(ModelError, match="must list each class once: batch, urgent"):
        load(path)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_random_networks_keep_their_generator(seed, kind, copies):
    network = random_network(seed, kind)
    states, matrix = oracle.generator(network, CUT)
    for copy in copies(network):
        found = oracle.generator(copy, CUT)
        assert found[0] == states and np.allclose(found[1], matrix, rtol=1e-13, atol=0)


def random_expression(random, depth):
    leaves = [state("a"), state("b c"), Variable("a", "@level"), parameter("a", 0.3)]
    leaves += [parameter("lambda", -2), as_expression(random.choice([-1.5, 0, 1, 2, 1 / 3]))]
    if not depth or random.random() < 0.1:
        return leaves[random.integers(len(leaves))]
    name = str(random.choice([*OPERATORS, "table"]))
    if name == "table":
        return Lookup(random.random(random.choice([3, 20])), state("a") + 1)
    is_binary = OPERATORS[name].symbol or name in ("xor", "fmod", "min", "max")
    count = 3 if name == "where" else 1 if name in ("not", "neg") or not is_binary else 2
    count += OPERATORS[name].associative * random.integers(2)
    return apply(name, *(random_expression(random, depth - 1) for _ in range(count)))


def test_random_expressions_keep_their_values_exactly(copies):
    random = np.random.default_rng(0)
    asked = {f"r{k}": random_expression(random, 1 + k % 6) for k in range(300)}
    network = Network([Automaton(name, UP + DOWN, 4) for name in ("a", "b c")], results=asked)
    grid = dict(zip(("a", "b c"), np.indices((4, 4)), strict=True))
    for copy in copies(network):
        for name, expression in asked.items():
            values = (
                e.evaluate(lambda v: grid[v.automaton]) for e in (expression, copy.results[name])
            )
            np.testing.assert_array_equal(*values, err_msg=str(expression))


def test_long_deep_and_shared_expressions_stay_small(copies, tmp_path):
    doubled, deep = state("a") + 1, as_expression(0)
    for _ in range(60):
        doubled = where(doubled > 0, doubled, doubled * 2)
    for k in range(600):
        deep = where(state("a") == k, k * k, deep)
    long = apply("add", *(state("a") * k for k in range(3000)))
    asked = {"doubled": doubled, "deep": deep, "long": long}
    for copy in copies(Network([Automaton("a", UP + DOWN, 3)], results=asked)):
        at_two = [float(each.evaluate(lambda _: np.array(2))) for each in copy.results.values()]
        assert at_two == [3, 4, 2999 * 3000]
    assert (tmp_path / "m.json").stat().st_size < 100_000


def test_a_counted_array_keeps_its_number_of_states(tmp_path):
    (tmp_path / "m.pepa").write_text("P = (a, 1).Q; Q = (b, 2).P; P[40]")
    save(load(tmp_path / "m.pepa"), tmp_path / "m.json")
    assert solve(load(tmp_path / "m.json")).states == 2**40


def test_nested_properties_keep_their_answers(copies, tmp_path):
    (tmp_path / "q.sm").write_text(
        "ctmc module q n : [0..3]; [up] n<3 -> 1:(n'=n+1); [] n>0 -> 2:(n'=n-1); endmodule\n"
        'rewards "r" true : n; [up] true : 2; endrewards'
    )
    (tmp_path / "q.props").write_text(
        "S=? [ P>0.6 [ X n=1 ] ]; filter(max, P=? [ F<=1 n=3 ], n<2); E [ F n=3 ]; R=? [ I=1 ];"
        "1 - P=? [ G[1,2] n<3 ]; P>0 [ n<2 U n=3 ]; R=? [ F n=3 ] / R=? [ C<=2 ]; R=? [ S ];"
        "S=? [ n=0 ] * S=? [ n=1 ]; filter(range, R=? [ F n=0 ])"
    )
    network = load(tmp_path / "q.sm", properties=tmp_path / "q.props")
    for copy in copies(network):
        assert evaluate(copy) == approx(evaluate(network), rel=1e-12)


def fed(station, *more):
    return s.assemble([s.connect(s.Source("in", 0.5), station), *more])


def by_class(station):
    return s.assemble(s.connect(s.Source(job, 0.3), station[job]) for job in "xy")


def after(source):
    return s.assemble([s.connect(source, s.Buffer("q", 3, 2, full="lose"))])


def held():
    first, second = s.Queue("a", 2, customers=3), s.Buffer("b", 1, 1, full="wait")
    return s.assemble([s.connect(first, second), s.connect(second, first)])


def batches():
    queue = s.GQueue("g", 2, arrivals=1, signals=0.1, batch={1: 0.5, 3: 0.5})
    return fed(queue["batch"])


STATIONS = {
    "impatient": lambda: fed(s.Buffer("q", 2 * LEVEL**0.5, 3, 2, patience=4, breakdowns=(1, 5))),
    "fitted": lambda: fed(s.Queue("q", s.Coxian.fit(parameter("mean", 0.5), 2))),
    "retrial": lambda: fed(s.Retrial("r", 2, 3, 2)),
    "batches": batches,
    "priority": lambda: by_class(s.Priority("p", {"x": 2, "y": 3}, preemptive=False, capacity=2)),
    "fcfs": lambda: by_class(s.FCFS("f", {"x": 2, "y": 3})),
    "map": lambda: after(
        s.MAP("m", scipy.sparse.csr_array([[-3, 1], [0, -1]]), np.diag([2, 1])[:, ::-1])
    ),
    "mmpp": lambda: after(s.MMPP("m", np.array([1, 2]), {(0, 1): parameter("r", 1), (1, 0): 2})),
    "own": lambda: fed(
        s.Station("o", 3, DOWN, outputs={"departure": DOWN}, inputs={"arrival": UP})
    ),
    "held": held,
    "tandem": lambda: s.tandem(1, [2, 1.5, 1.8], [3, 2, 1]),
    "demands": lambda: s.from_demands({"web": 0.4, "db": 0.6}, customers=3, think=5),
    "jackson": lambda: s.jackson(None, [1, 2], np.eye(2)[::-1], customers=np.array([2, 0])),
}


@pytest.mark.parametrize("name", STATIONS)
def test_stations_are_saved_as_stations(name, copies, tmp_path):
    network = pickle.loads(pickle.dumps(STATIONS[name]()))
    expected = table(network)
    for copy in copies(network):
        assert table(copy) == approx(expected, rel=1e-12)
    saved = json.loads((tmp_path / "m.json").read_text())
    assert {"automata", "synchronisations", "forbidden"}.isdisjoint(saved)


def test_the_format_knows_every_station_and_argument():
    classes = [each for each in vars(s).values() if isinstance(each, type)]
    assert {each for each in classes if issubclass(each, s.Station)} <= set(TYPES.values())
    assert all(field.help for kind in TYPES for field in fields_of(kind).values())


def test_later_changes_of_parameters_and_start_are_saved(copies):
    ring = [[0, 1], [1, 0]]
    network = s.jackson(None, [parameter("mu", 1), 2], ring, customers=[5, 0])
    for copy in copies(network.with_parameters(mu=4).started_in({"q1": 1})):
        assert solve(copy).mean("q0") == approx(1 / 3)


def test_arguments_are_saved_as_they_were_when_the_station_was_made(copies):
    rates, made = {}, []
    for name, rates["x"] in (("a", 2), ("b", 4)):
        made.append(s.PS(name, rates))
    network = fed(made[0]["x"], s.connect(made[0]["x"], made[1]["x"]))
    for copy in copies(network):
        assert solve(copy).station("a").utilisation == approx(0.25)


def test_a_count_follows_its_station_when_the_file_is_edited(tmp_path):
    stack = s.LCFS("stack", 0.5, capacity=2)
    save(fed(stack).with_results({"n": stack.count()}), tmp_path / "m.json")
    text = (tmp_path / "m.json").read_text().replace('"capacity": 2', '"capacity": 6')
    (tmp_path / "m.json").write_text(text)
    assert evaluate(load(tmp_path / "m.json")) == approx({"n": 3})


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"capacity": 2', '"capacity": 4'),
        ('"servers": 1', '"servers": 2'),
        ('"to": "q2"', '"to": "q0"'),
    ],
)
def test_an_edit_that_breaks_a_tandem_is_refused(tmp_path, old, new):
    save(STATIONS["tandem"](), tmp_path / "m.json")
    (tmp_path / "m.json").write_text((tmp_path / "m.json").read_text().replace(old, new, 1))
    with pytest.raises(ModelError, match="no longer fits"):
        load(tmp_path / "m.json")


def test_a_station_of_the_users_class_is_saved_as_automata(tmp_path):
    class Slow(s.Queue):
        def __init__(self, name):
            super().__init__(name, 1)

    with pytest.warns(SanpfWarning, match="written as automata"):
        save(fed(Slow("q")), tmp_path / "m.json")
    assert solve(load(tmp_path / "m.json")).mean("q") == approx(1)


def test_a_parameter_that_shaped_the_model_cannot_be_changed(copies, tmp_path):
    size = parameter("size", 2)
    copies(Network([Automaton("a", UP + size * DOWN, size + 1)]))
    with pytest.raises(ModelError, match="'size' is fixed"):
        load(tmp_path / "m.json", {"size": 5})
    with pytest.raises(ModelError, match="no constant 'size'"):
        load(tmp_path / "m.py", {"size": 5})


def test_any_name_survives(copies):
    names = ["UP", "state", "2 a", "µ", "for", 'it\'s "so"\n', "a.level", "LEVEL", "\ud800"]
    moves = {((0, "x"), "it's"): 1, ("it's", (0, "x")): 1}
    automata = [Automaton(n, moves, [(0, "x"), "it's"]) for n in names]
    asked = {
        n: parameter(n, k) * (state(n) == (0, "x")) + (state(n) == "it's")
        for k, n in enumerate(names)
    }
    for copy in copies(Network(automata, results=asked)):
        assert evaluate(copy) == approx({n: (k + 1) / 2 for k, n in enumerate(names)})


def test_the_command_exports_json_and_scripts(tmp_path):
    model, asked = shipped()["repair.prism"], companions(shipped()["repair.prism"])[0]
    sanpf("export", model, tmp_path / "m.json", "--properties", asked)
    sanpf("export", tmp_path / "m.json", tmp_path / "m.py")
    expected = answer("solve", model, asked, "--only", "availability")["results"]
    for name in ("m.json", "m.py"):
        assert answer("solve", tmp_path / name, "--only", "1")["results"] == approx(expected)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "m.json"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(ModelError, match="No space left"):
        save(held(), path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
