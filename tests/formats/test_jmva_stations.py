"""The stations' measures of JMVA files, against mean value analysis."""

import json
import math
import pickle
import random

import pytest
from typer.testing import CliRunner

from sanpf import ModelError, SanpfWarning, evaluate, load, save, solve, sweep, transient
from sanpf.cli import app
from tests.formats.mean_values import Place, analysed, random_network, written
from tests.formats.support import load_text

pytestmark = pytest.mark.filterwarnings("ignore:.*visits at its reference station")

USERS = Place("users", None, {"job": 4}, {"job": 1})
CPU = Place("cpu", 2, {"job": 0.25}, {"job": 5})
DISK = Place("disk", 1, {"job": 0.125}, {"job": 4})
PLACES = [USERS, CPU, DISK]


def close(expected):
    return pytest.approx(expected, rel=1e-8, abs=1e-12)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "model.jmva").write_text(written({"job": 6}, {}, PLACES))
    return tmp_path / "model.jmva"


def row_of(known, place, jobs):
    customers, flow, busy = (
        sum(known[f"{name}({place.name}, {job})"] for job in jobs)
        for name in ("customers", "throughput", "utilisation")
    )
    return {
        "customers": customers,
        "throughput": flow,
        "utilisation": busy / (place.servers or 1),
        "response_time": customers / flow,
        "waiting_time": (customers - busy) / flow,
        "loss": 0,
    }


@pytest.mark.parametrize("seed", range(15))
def test_random_files_match_mean_value_analysis(tmp_path, seed):
    closed, opened, places, references = network = random_network(random.Random(seed))
    known = analysed(*network)
    result = solve(load_text(tmp_path, "jmva", written(*network)))
    for place in places:
        visitors = [job for job, visits in place.visits.items() if visits]
        for job in visitors:
            assert result.station(place.name, job).as_dict() == close(row_of(known, place, [job]))
        for name, value in row_of(known, place, visitors).items() if visitors else ():
            assert result.estimate(f"{name}({place.name})").value == close(value)
    delays = [place.name for place in places if place.servers is None]
    for job in (job for job in (*closed, *opened) if any(place.visits[job] for place in places)):
        flow, home = known[f"throughput({job})"], references.get(job)
        thinking = known[f"customers({home}, {job})"] / flow if home in delays else 0
        found = result.estimate(f"response_time(network, {job})").value
        assert found == close(known[f"response_time({job})"] - thinking)
        assert result.station(None, job).throughput == close(flow)


def test_the_files_own_results_win(path):
    known = analysed({"job": 6}, {}, PLACES)
    busy = known["utilisation(cpu, job)"]
    expected = {
        "100 * throughput(job)": 100 * known["throughput(job)"],
        "response_time(job)": known["response_time(job)"],
        "utilisation(cpu, job)": busy,
        "utilisation('cpu','job')": busy,
        "utilisation(cpu)": busy / 2,
    }
    assert evaluate(pickle.loads(pickle.dumps(load(path))), list(expected)) == close(expected)


def test_the_command_prints_the_table_and_sweeps_it(path):
    printed = json.loads(CliRunner().invoke(app, ["solve", str(path), "--json"]).stdout)
    rows = [row_of(analysed({"job": n}, {}, PLACES), CPU, ["job"]) for n in (6, 9)]
    assert printed["stations"]["cpu"]["classes"]["job"] == close(rows[0])
    assert printed["bottleneck"] == "cpu"
    table = sweep(path, {"job.population": [6, 9]}, only="response_time(cpu)", workers=1)
    assert list(table["response_time(cpu)"]) == close([row["response_time"] for row in rows])


@pytest.mark.parametrize("method", ["auto", "descriptor"])
def test_a_visit_sees_the_network_with_one_customer_fewer(path, method):
    fewer, late = solve(load(path, {"job.population": 5})).marginal("disk.job"), 0.0
    for k in range(6):  # k services end in the time, and at least k were ahead
        late += math.exp(-2) * 2**k / math.factorial(k) * fewer[k:].sum()
    found = solve(load(path), method=method).estimate("within(response_time(disk), 0.25)")
    assert found.value == close(1 - late)


def test_percentiles_of_an_open_class_and_of_a_lone_station(tmp_path):
    opened = solve(load_text(tmp_path, "jmva", written({}, {"job": 1.5}, PLACES)))
    assert opened.station("disk").response.percentile(99) == close(math.log(100) / (8 - 6))
    lone = solve(
        load_text(tmp_path, "jmva", written({"job": 2}, {}, [DISK._replace(visits={"job": 1})]))
    )
    assert lone.station("disk").waiting.percentile(90) == close(math.log(10) / 8)
    with pytest.raises(ModelError, match="'users' is a delay station"):
        opened.station("users").response.percentile(99)


def test_visits_give_no_measure_over_time(path):
    network = load(path)
    for ask in (
        lambda: transient(network, 1.0).stations(),
        lambda: transient(network, 1.0).estimate("throughput(cpu)"),
        lambda: evaluate(network, "at(utilisation(cpu), 1)"),
        lambda: evaluate(network, "accumulated(throughput(cpu), 1)"),
    ):
        with pytest.raises(ModelError, match="only in the long run"):
            ask()


def test_a_saved_file_keeps_its_measures_of_stations(path):
    means = {"R": "1000 * response_time(cpu)", "W": "waiting_time(network)", "X": "throughput(job)"}
    network = load(path).with_results(means | {"P": "percentile(response_time(cpu), 90)"})
    with pytest.warns(SanpfWarning, match="result 'P' is written without an answer"):
        save(network, path.with_suffix(".json"))
    saved = load(path.with_suffix(".json"))
    assert evaluate(saved, list(means)) == close(evaluate(network, list(means)))
    with pytest.raises(ModelError, match="needs the stations"):
        evaluate(saved, "P")
