"""Measures that follow the parameters: passages, chances, and those of stations by name."""

import pytest
from pytest import approx

from sanpf import (
    DOWN,
    LEVEL,
    UP,
    Automaton,
    ModelError,
    Network,
    SanpfWarning,
    chance_of,
    evaluate,
    load,
    parameter,
    passage_time,
    save,
    solve,
    state,
    time_to,
)
from sanpf.stations import IS, PS, Buffer, Coxian, Queue, Source, assemble, connect, from_demands

FAIL = parameter("fail", 0.001)
PAIR = Network([Automaton("down", FAIL * (2 - LEVEL) * UP + 0.1 * DOWN, 3)], initial={"down": 0})
BOTH = state("down") == 2


def mttf(fail):
    return (3 * fail + 0.1) / (2 * fail**2)


def test_a_passage_time_is_proved_differentiated_and_follows_the_parameters(tmp_path):
    result = solve(PAIR)
    low, high = result.bounds(time_to(BOTH) / 100)
    assert low <= 515 <= high and high - low < 1e-6
    slope = -1.5 / 0.001**2 - 0.1 / 0.001**3
    assert result.sensitivities(time_to(BOTH))["fail"] == approx(slope, rel=1e-6)
    save(PAIR.with_results({"mttf": time_to(BOTH)}), tmp_path / "m.json")
    faster = load(tmp_path / "m.json").with_parameters(fail=0.002)
    assert evaluate(faster) == approx({"mttf": mttf(0.002)}, rel=1e-10)


def test_a_chance_is_proved_and_a_bounded_one_answered():
    one = PAIR.started_in({"down": 1})
    low, high = solve(one).bounds(chance_of(BOTH, hold=state("down") > 0))
    assert (low, high) == approx((1 / 101, 1 / 101), rel=1e-9)
    asked = {"first": 1 - chance_of(state("down") > 0, time=500)}
    assert evaluate(PAIR.with_results(asked))["first"] == approx(0.36787944117144, rel=1e-9)


def test_an_answer_that_is_stored_as_a_result_does_not_pass_for_a_measure():
    network = PAIR.with_results({"mttf": passage_time(PAIR, BOTH)})
    with pytest.warns(SanpfWarning, match="'mttf' does not follow the parameters"):
        network.with_parameters(fail=0.002)
    for ask in (solve(network).bounds, solve(network).sensitivities):
        with pytest.raises(ModelError, match="plain number"):
            ask("mttf")


def test_a_misspelt_goal_is_refused():
    for ask in (solve(PAIR).bounds, lambda measure: PAIR.with_results({"x": measure})):
        with pytest.raises(ModelError, match="did you mean 'down'"):
            ask(time_to(state("dwn") == 2))


def lossy():
    desk = Buffer("desk", 1.5, 5, servers=2, full="lose", patience=2.0)
    return assemble([connect(Source("calls", 3.0), desk), connect(desk, Queue("back", 2.0), 0.3)])


def mixed():
    demands = {"cpu": {"a": 0.1, "b": 0.2}, "db": {"a": 0.3, "b": 0.1}}
    return from_demands(demands, customers={"a": 3}, think={"a": 1.0}, arrivals={"b": 0.5})


@pytest.mark.filterwarnings("ignore::sanpf.SanpfWarning")
@pytest.mark.parametrize("build", [lossy, mixed])
def test_a_stations_measure_by_name_is_that_of_the_table(build):
    table, expected = solve(network := build()).stations().as_dict(), {}
    for name, row in (table["stations"] | {"network": table["network"]}).items():
        rows = {name: row} | {f"{name}, {c}": own for c, own in row.pop("classes", {}).items()}
        expected |= {f"{m}({at})": v for at in rows for m, v in rows[at].items() if v is not None}
    assert evaluate(network, expected) == approx(expected, rel=1e-8, abs=1e-12)


def test_a_response_time_by_name_is_proved_and_differentiated():
    queue = Buffer("q", parameter("mu", 2.0), 60, full="lose")
    result = solve(assemble([connect(Source("jobs", 1.0), queue)]))
    assert result.bounds("response_time(q)") == approx((1, 1), rel=1e-9)
    assert result.sensitivities("response_time(q)")["mu"] == approx(-1, rel=1e-6)
    with pytest.raises(ModelError, match="station 'p'"):
        result.bounds("loss(p)")


def test_a_customer_whose_server_is_held_up_is_waiting():
    users, app = IS("users", 0.5, customers=8), PS("app", 3.0)
    gate = Queue("gate", 1e4 * (app.count() < 2))
    routes = [connect(users, gate), connect(gate, app), connect(app, users)]
    found = solve(assemble(routes)).station(gate)
    assert found.response_time - found.waiting_time == approx(1e-4, rel=1e-6)


def test_a_table_of_many_phases_does_not_deepen_the_cut():
    queue = Queue("q", Coxian.fit(1, 0.7), servers=14, arrivals=10.0, patience=0.5)
    result = solve(assemble([queue]))
    assert result.cuts["q"][1] < 100
    assert result.station(queue).utilisation * 14 == approx(10 * (1 - result.station(queue).loss))


def test_a_result_is_found_before_a_station_of_its_name():
    desk = Buffer("desk", parameter("mu", 2.0), 1, full="lose")
    network = assemble([connect(Source("in", 1.0), desk)], results={"loss(calls)": desk.count()})
    result = solve(network)
    assert result.bounds("loss(calls)") == approx((1 / 3, 1 / 3), rel=1e-9)
    assert result.sensitivities("loss(calls)")["mu"] == approx(-1 / 9, rel=1e-8)
