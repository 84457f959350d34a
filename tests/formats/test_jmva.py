"""JMVA files, against mean value analysis and closed forms."""

import json
import math
import pickle
import random
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path

import pytest
from typer.testing import CliRunner

from sanpf import ModelError, SanpfWarning, Unstable, evaluate, load, sweep
from sanpf.cli import app
from tests.formats.mean_values import Place, analysed, random_network, written
from tests.formats.support import load_marked, load_text, warnings_of

pytestmark = pytest.mark.filterwarnings("ignore:.*visits at its reference station")

EXAMPLE = Path(__file__).parents[2] / "examples" / "help_desk.jmva"
PEOPLE = Place("People", None, {"browse": 4, "buy": 9}, {"browse": 1, "buy": 1})
WEB = Place("Web", 1, {"browse": 0.03, "buy": 0.05}, {"browse": 3, "buy": 5})
CLOSED, OPEN = {"a": 2, "b": 2}, {"c": 0.125}
PLACES = [
    Place("x", None, {"a": 2, "b": 1, "c": 1}, {"a": 1, "b": 2, "c": 0}),
    Place("y", 2, {"a": 0.5, "b": 1, "c": 0.25}, {"a": 4, "b": 1, "c": 2}),
]
TEXT = written(CLOSED, OPEN, PLACES)


def close(expected):
    return pytest.approx(expected, rel=1e-9, abs=0)


def answers(folder, text, constants=None, **options):
    return evaluate(load_text(folder, "jmva", text, constants), **options)


def one_station(times, rate=2):
    text = written({}, {"a": rate}, [Place("x", 1, {"a": 7}, {"a": 1}, (1,))])
    return text.replace(">7.0<", f">{times}<")


def test_a_shop_with_two_closed_classes(tmp_path):
    network = load_text(tmp_path, "jmva", written({"browse": 40, "buy": 10}, {}, [PEOPLE, WEB]))
    expected = {
        "throughput(browse)": 8.27423918363762,
        "throughput(Web, buy)": 4.429371751385168,
        "customers(Web, buy)": 2.027130847506697,
        "utilisation(Web, browse)": 0.7446815265273858,
        "residence_time(Web, browse)": 0.8342813293457053,
    }
    assert evaluate(pickle.loads(pickle.dumps(network)), list(expected)) == close(expected)


@pytest.mark.parametrize("seed", range(30))
def test_random_files_match_mean_value_analysis(tmp_path, seed):
    network = random_network(random.Random(seed))
    assert answers(tmp_path, written(*network), method="pit") == close(analysed(*network))


def test_the_descriptor_gives_the_same_answers(tmp_path):
    places = [PLACES[0], PLACES[1]._replace(stretch=(1, 0.5, 2, 0.25))]
    places = [
        p._replace(times={j: p.times[j] for j in CLOSED}, visits={j: p.visits[j] for j in CLOSED})
        for p in places
    ]
    found = answers(tmp_path, written(CLOSED, {}, places), method="descriptor")
    assert found == close(analysed(CLOSED, {}, places))


def test_the_example_matches_mean_value_analysis():
    def place(name, servers, times, visits):
        jobs = ("agent", "feed")
        return Place(
            name, servers, dict(zip(jobs, times, strict=True)), dict(zip(jobs, visits, strict=True))
        )

    places = [
        place("Desks", None, (8, 0), (1, 0)),
        place("Server", 2, (0.1, 0.2), (4, 2)),
        place("Disk", 1, (0.05, 0.1), (3, 1)),
    ]
    expected = analysed({"agent": 4}, {"feed": 1.5}, places)
    assert evaluate(load(EXAMPLE, {"agent.population": 4})) == close(expected)


@pytest.mark.parametrize("times", ["1/n", "1; 0.5; n^-1;", "exp(-ln(n))"])
def test_a_formula_in_the_load_can_make_a_delay_of_a_queue(tmp_path, times):
    found = answers(tmp_path, one_station(times))
    assert found["customers(x, a)"] == close(2)
    assert found["utilisation(x, a)"] == close(1 - math.exp(-2))


def test_a_short_list_of_times_keeps_its_last_and_says_so(tmp_path):
    places = [Place("x", None, {"a": 1}, {"a": 1}), Place("y", 1, {"a": 1}, {"a": 1}, (1, 0.5))]
    with pytest.warns(SanpfWarning, match="the last time is used"):
        assert answers(tmp_path, written({"a": 4}, {}, places)) == close(
            analysed({"a": 4}, {}, places)
        )


def test_an_empty_class_has_no_times(tmp_path):
    found = answers(tmp_path, TEXT, {"b.population": 0, "c.rate": 0})
    expected = analysed({"a": 2}, {}, PLACES)
    assert {name: found.pop(name) for name in expected} == close(expected)
    assert set(found.values()) == {0} and not any("time" in name for name in found)


def test_a_reference_station_that_is_never_visited_gets_a_warning(tmp_path):
    with pytest.warns(SanpfWarning, match="never visits its reference station 'x'"):
        found = answers(tmp_path, TEXT, {"x.a.visits": 0})
    assert found["throughput(a)"] == close(found["throughput(y, a)"] / 4)


def test_a_response_time_is_for_one_visit_to_the_reference_station(tmp_path):
    places = [Place("CPU", 1, {"job": 0.1}, {"job": 4}), Place("Disk", 1, {"job": 0.2}, {"job": 3})]
    with pytest.warns(SanpfWarning, match="add up to 4 times as much"):
        found = answers(tmp_path, written({"job": 3}, {}, places, {"job": "CPU"}))
    assert found["throughput(job)"] == close(76 / 13)
    assert found["response_time(job)"] == close(39 / 76)
    assert found["residence_time(CPU, job)"] + found["residence_time(Disk, job)"] == close(39 / 19)


@pytest.mark.parametrize(("second", "flow"), [("oven", 7 / 15), ("Arrival Process", 14 / 15)])
def test_a_closed_class_that_refers_to_arrivals_takes_the_first_station(tmp_path, second, flow):
    places = [Place("till", 1, {"a": 1}, {"a": 1}), Place(second, 1, {"a": 1}, {"a": 2})]
    found = answers(tmp_path, written({"a": 3}, {}, places, {"a": "Arrival Process"}))
    assert found[f"customers({second}, a)"] == close(34 / 15)
    assert found["throughput(a)"] == close(flow)


@pytest.mark.parametrize(
    ("job", "declared", "saved", "said"),
    [
        ("Заявка", "windows-1251", "cp1251", None),
        ("Заявка", "KOI8-R", "koi8-r", None),
        ("Заявка", "x-MacCyrillic", "mac-cyrillic", None),
        ("注文", "Shift_JIS", "shift_jis", None),
        ("注文", "ISO-2022-JP", "iso2022_jp", None),
        ("注文①", "windows-31j", "cp932", None),
        ("งาน", "x-windows-874", "cp874", None),
        ("Żądanie", "ISO-8859-2", "iso8859-2", None),
        ("Œuvre", "ISO-8859-1", "cp1252", None),
        ("Заявка", "windows-1251", "utf-8-sig", None),
        ("Заявка", "UTF-8", "utf-16", None),
        ("Заявка", "UTF-16", "utf-8", None),
        ("Tâche", "UTF-8", "cp1252", "cannot be read as UTF-8"),
        ("Tâche", "unheard-of", "cp1252", "cannot be read as unheard-of"),
        ("Рё", "windows-1251", "cp1251", "declare UTF-8"),
    ],
)
def test_names_are_read_in_the_declared_encoding(tmp_path, job, declared, saved, said):
    places = [Place("x", 1, {job: 0.1}, {job: 1}), Place("y", 1, {job: 0.2}, {job: 1})]
    path = tmp_path / "model.jmva"
    path.write_bytes(written({job: 3}, {}, places).replace("UTF-8", declared).encode(saved))
    found, warned = warnings_of(lambda: evaluate(load(path)))
    assert found[f"throughput({job})"] == close(14 / 3)
    assert [said in each for each in warned] == [True] * bool(said)


def test_stored_solutions_are_ignored(tmp_path):
    stored = (
        '<algParams><algType name="Chow"/></algParams><solutions ok="true">'
        '<stationresults station="x"><classresults customerclass="a">'
        '<measure measureType="Throughput" meanValue="9"/></classresults></stationresults>'
        "</solutions>"
    )
    found = answers(tmp_path, written(CLOSED, OPEN, PLACES, extra=stored))
    assert found == close(analysed(CLOSED, OPEN, PLACES))


def with_times(**times):
    return [PLACES[0], PLACES[1]._replace(times=PLACES[1].times | times)]


@pytest.mark.parametrize(
    ("asked", "value", "changed"),
    [
        ('type="Arrival Rates" className="c"', 0.5, (CLOSED, {"c": 0.5}, PLACES)),
        ('type="Arrival Rates"', 2, (CLOSED, {"c": 0.25}, PLACES)),
        ('type="Number of Customers" className="b"', 3, ({"a": 2, "b": 3}, OPEN, PLACES)),
        ('type="Customer Numbers"', 0.5, ({"a": 1, "b": 1}, OPEN, PLACES)),
        ('type="Population Mix" className="b"', 0.25, ({"a": 3, "b": 1}, OPEN, PLACES)),
        (
            'type="Service Demands" stationName="y" className="a"',
            3,
            (CLOSED, OPEN, with_times(a=0.75)),
        ),
        ('type="Service Demands" stationName="y"', 2, (CLOSED, OPEN, with_times(a=1, b=2, c=0.5))),
    ],
)
def test_a_what_if_is_a_sweep(tmp_path, asked, value, changed):
    path = tmp_path / "model.jmva"
    path.write_text(written(CLOSED, OPEN, PLACES, extra=f'<whatIf {asked} values="{value}"/>'))
    with ThreadPoolExecutor(1) as executor:
        (row,) = sweep(path, {}, executor=executor)
    expected = analysed(*changed) | {"what_if": value}
    assert {name: row[name] for name in expected} == close(expected)


def test_the_command_sweeps_a_what_if_past_a_saturated_point(tmp_path):
    path, asked = tmp_path / "model.jmva", '<whatIf type="Arrival Rates" values="3;0.5"/>'
    places = [Place("x", 1, {"a": 1}, {"a": 1})]
    path.write_text(written({}, {"a": Fraction(1, 2)}, places, extra=asked))
    flags = ["--json", "--workers", "1", "--only", "customers(x, a),throughput(a)"]
    done = CliRunner().invoke(app, ["sweep", str(path), *flags])
    saturated, light = json.loads(done.stdout)
    assert "Unstable" in saturated["error"] and light["customers(x, a)"] == close(1 / 3)


def test_a_saturated_station_is_named(tmp_path):
    with pytest.raises(Unstable, match=r"'y' is saturated.* load of 1\.25"):
        load_text(tmp_path, "jmva", TEXT, {"c.rate": 5})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<model>", '<!DOCTYPE model §[<!ENTITY e "1">]><model>', "DTDs and entities"),
        ("<model>", '<!DOCTYPE model SYSTEM "none.dtd"§><model>', "DTDs and entities"),
        (">0.5<", ">§&half;<", "undefined entity"),
        ("</model>", "§<blockingRegion/></model>", "finite capacity region"),
        ("</stations>", "§<holstation/></stations>", "priorities"),
        ("</stations>", "§<listaton/></stations>", "did you mean 'listation'"),
        ("</classes>", '§<openclass name="a" rate="1"/></classes>', "two classes are named"),
        (
            '<closedclass name="a" population="2"',
            '§<closedclass name="a" population="2.5"',
            "whole",
        ),
        ('<closedclass name="a" population="2"', '§<closedclass name="a"', "needs population"),
        ('<listation name="y" servers="2"', '§<listation name="y" servers="0"', "1 or more"),
        ('<visit customerclass="a">4.0', '§<visit customerclass="a">4,5', "decimal point"),
        ('<visit customerclass="a">4.0', '§<visit customerclass="a">-4', "0 or more"),
        ('<visit customerclass="a">4.0', '§<visit customerclass="a">exit(1)', "cannot read"),
        ('<visit customerclass="a">4.0', '§<visit customerclass="d">4', "no class 'd'"),
        ('<visits><visit customerclass="a">4.0</visit>', "§<visits>", "'a' is missing"),
        ("</Ref", '§<Class name="a" refStation="z"/></Ref', "no station 'z'"),
    ],
)
def test_a_fault_is_shown_in_its_place(tmp_path, old, new, message):
    assert message in load_marked(tmp_path, "jmva", TEXT.replace(old, new))


def test_files_that_fix_no_answer_are_refused(tmp_path):
    uneven = written(CLOSED, OPEN, [PLACES[0], PLACES[1]._replace(stretch=(1, 2, 2, 2))])
    for text, constants, message in [
        (uneven.replace("0.5;1.0;1.0", "0.5;1.0;1.1"), {}, "depends on the routes"),
        (one_station("0.1;0;0.1"), {}, "is 0 with 2 present"),
        (one_station("log(n + 1)"), {}, "write ln"),
        (TEXT, {"x.a.service_time": 0, "y.a.visits": 0}, "no demand at any station"),
        (TEXT, {"a.populaton": 1}, "did you mean 'a.population'"),
    ]:
        with pytest.raises(ModelError, match=message):
            load_text(tmp_path, "jmva", text, constants)
