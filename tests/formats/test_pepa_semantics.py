"""All of PEPA: random terms against their derivation graphs, the tools' spellings, and limits."""

import csv
import math

import pytest

from sanpf import ModelError, TooLarge, evaluate, load, solve, transient
from sanpf.formats.common import limits
from sanpf.formats.pepa import crowds, system
from sanpf.reductions import copies
from tests.formats.derivation import Graph, Step, Undefined, leaves, random_model, text_of
from tests.formats.support import load_marked, load_text, rates_of, same_rates, warnings_of
from tests.shared import SHARED, needs_shared

SWITCH = "P = (up, 1).Q; Q = (down, 2).P;"
CLIENTS = "C = (ask, 1).W; W = (reply, infty).C; S = (ask, infty).B; B = (reply, 3).S;"


def read(folder, text, constants=None):
    return load_text(folder, "pepa", text, constants)


def quietly(folder, text):
    return warnings_of(lambda: read(folder, text))[0]


def assert_long_run(folder, equations, term):
    graph = Graph(equations, term)
    expected = graph.long_run()
    expected.pop("throughput(tau)", None)
    *definitions, last = text_of(equations, term).split("\n")
    lines = [f'result "{name}" = {name.removeprefix("count")};' for name in expected]
    found = evaluate(quietly(folder, "\n".join([*definitions, *lines, last])))
    assert found == pytest.approx(dict(expected), rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("seed", range(80))
def test_random_terms_have_the_chain_of_their_derivation_graph(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(system, "_MOST_WRITTEN", math.inf)
    equations, term = random_model(seed)
    network = quietly(tmp_path, text_of(equations, term))
    try:
        graph = Graph(equations, term)
    except Undefined:
        with pytest.raises(ModelError, match="is active and passive in"):
            rates_of(network)
    else:
        assert len(network.automata) == len(leaves(graph.states[0]))
        assert same_rates(rates_of(network), graph.rates())


@pytest.mark.parametrize("arrays", ["written out", "counted", "one count to an automaton"])
@pytest.mark.parametrize("seed", range(14))
def test_random_terms_have_the_long_run_of_their_graph(tmp_path, monkeypatch, arrays, seed):
    monkeypatch.setattr(system, "_MOST_WRITTEN", math.inf if arrays == "written out" else -1)
    if arrays == "one count to an automaton":
        monkeypatch.setattr(copies, "_ONE_COUNTER", 1)
        monkeypatch.setattr(copies, "_COUNTER_STATES", 1)
    equations, term = random_model(seed, most=2)
    term = ("coop", ("array", "P0", 3, ""), "ab", term)
    try:
        assert_long_run(tmp_path, equations, term)
    except Undefined:
        with pytest.raises(ModelError, match="is active and passive in"):
            evaluate(quietly(tmp_path, text_of(equations, term)))


@pytest.mark.parametrize(
    ("text", "name", "value"),
    [
        (f"{CLIENTS} (C || C) <ask, reply> S", "throughput(ask)", 1.2),
        (
            "P = (go, 2).P1; P1 = (back, 1).P; Q = (go, 5).Q1; Q1 = (rest, 4).Q; P <go> Q",
            "throughput(go)",
            20 / 31,
        ),
        (
            "P = (a, 2).P1; P1 = (b, 1).P; Q = (a, T).Q1; Q1 = (c, 4).Q; (P <a> Q) || (P <a> Q)",
            "throughput(a)",
            40 / 31,
        ),
        (f"{SWITCH} P[3]", "throughput(up)", 2),
        (f"{SWITCH} P[3]", "count(Q)", 1),
        (f"{SWITCH} P[20000]", "count(Q)", 20000 / 3),
        (f"{SWITCH} P[9][up, down]", "throughput(up)", 2 / 3),
        (f"{SWITCH} P[2] || Q[0]", "throughput(up)", 4 / 3),
        (f"{SWITCH} result ups = throughput(up); P || P", "ups", 4 / 3),
        (f"{SWITCH} P || P", "throughput(up@P#2)", 2 / 3),
        (f"{SWITCH} P || P", "P(P#2=Q)", 1 / 3),
        (f"{SWITCH} P / <up> || P", "throughput(up)", 2 / 3),
        (f"{SWITCH} Both = P <*> P; All = Both[2] || Both; Main = All; Main", "throughput(up)", 2),
        (
            """User = (think, 0.02).(ask, 1).(reply, infty).User;
            Server = (ask, infty).(reply, 3).Server;  User[200] <ask, reply> Server[3]""",
            "throughput(reply)",
            3.8819692825912813,
        ),
    ],
)
def test_small_systems(tmp_path, text, name, value):
    assert evaluate(read(tmp_path, text), name)[name] == pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize(
    "text",
    [
        "#P = (up, 1).Q;\n#Q = (down, 2).P;\nP",
        "% it's a comment; x = (\nP' = (up, 1.).P''; P'' = (down, 2.e0).P'; P'",
        "r := 1; P ≝ (up, r).'P'; 'P' = (down, r + r).P; P[r]",
        "P = Q + R; Q = (up, 0.25).S; R = Again; Again = (up, 0.75).S; S = (down, 2).P; P",
        "P = (up, 1).((down, 0.5).P + ((down, 1.5).P)); P",
        "P = (up, 1).(down, 2).P; (start, 9).P",
        "T = (up, 1).(down, _).T; S = (down, 2).S; (T <down> S) / {down}",
        "w = 2 * infty; P = (up, 1).(down, w).P; S = (down, 2).S; P <down> S;",
        "P = (up, 1).(down, 2).P; Once = (go, 1).Stop + (go, 1).stop; I = Stop; P <> Once <> I",
        "a = 1; b = 2; x = a <b> 0; y = a || b; P = 2; z = P; P = (up, x * y).(down, z).P; P",
    ],
)
def test_the_spellings_of_the_tools(tmp_path, text):
    assert evaluate(read(tmp_path, text))["throughput(up)"] == pytest.approx(2 / 3)


def test_a_percent_sign_defines_only_a_rate_that_nothing_else_does(tmp_path):
    text = "%r = 1; %s := r + 1;\n% t = 5;\nt = 1; P = (up, t * r).(down, s).P; P"
    network, warned = warnings_of(lambda: read(tmp_path, text))
    assert evaluate(network)["throughput(up)"] == pytest.approx(2 / 3)
    assert [each.split("'")[1] for each in warned] == ["r", "s"]


def test_a_solution_totals_the_events_of_an_action(tmp_path):
    solution = solve(read(tmp_path, f"{CLIENTS} (C || C) <ask, reply> S"))
    assert solution.throughput("reply") == pytest.approx(1.2)
    assert solution.throughput("reply@C#2,S") == pytest.approx(0.6)


def test_a_one_sided_set_blocks_with_a_warning(tmp_path):
    text = "P = (a, 1).P + (b, 2).P; Q = (c, 3).Q; P <a, typo> Q"
    network, warned = warnings_of(lambda: read(tmp_path, text))
    assert [solve(network).throughput(action) for action in "abc"] == pytest.approx([0, 2, 3])
    assert "'a' is on one side only" in warned[0]
    assert "neither side has an action 'typo'" in warned[1]


def test_a_passive_action_with_no_partner_never_happens(tmp_path):
    network, warned = warnings_of(lambda: read(tmp_path, "S = (a, 1).S; P = (a, T).stop; S || P"))
    assert rates_of(network) == {}
    assert "no active partner" in warned[0]


def test_a_component_with_no_partner_sends_a_label_to_itself(tmp_path):
    network, warned = warnings_of(lambda: read(tmp_path, "P = (a, 3).(a, T).R; R = stop; P"))
    assert rates_of(network) == {(("P",), ("R",)): 3}
    assert "to itself" in warned[0]


def test_a_component_may_be_active_in_one_process_and_passive_in_another(tmp_path):
    equations = {
        "P": [Step("a", 2, False, "P1")],
        "P1": [Step("a", 1, True, "P"), Step("a", 3, True, "P1")],
        "Q": [Step("a", 1, True, "Q1"), Step("b", 1, False, "Q1")],
        "Q1": [Step("a", 5, False, "Q")],
    }
    assert_long_run(tmp_path, equations, ("coop", ("array", "P", 2, "a"), "a", "Q"))


def test_large_arrays_are_counted_by_the_reader(tmp_path):
    clients, servers = 1000, 50
    text = f"""C = (think, 0.1).Ready; Ready = (ask, T).C; S = (ask, 2).S;
        C[{clients}] <ask> S[{servers}]"""
    network = read(tmp_path, text)
    assert len(network.automata) == 2
    # All the servers serve while anyone is ready: the machine repairman, at Erlang's loss formula.
    idle, load = 1.0, 2 * servers / 0.1
    for count in range(1, clients + 1):
        idle = load * idle / (count + load * idle)
    found = evaluate(network)
    assert found["throughput(ask)"] == pytest.approx(2 * servers * (1 - idle), rel=1e-8)
    assert found["count(C)"] == pytest.approx(load * (1 - idle), rel=1e-8)


def test_parameters_can_change_in_apparent_rates(tmp_path):
    text = "r = 2; P = (a, r).P; Q = (a, 3).Q; P[2] <a> Q"
    network = read(tmp_path, text)
    for rate, expected in ((2, 3), (0.5, 1), (0, 0)):
        found = evaluate(network.with_parameters(r=rate))["throughput(a)"]
        assert found == pytest.approx(expected)


def test_the_size_of_an_array_is_set_on_loading(tmp_path):
    network = read(tmp_path, "n = 2; P = (a, n).P; P[n]", {"n": 3})
    assert evaluate(network)["throughput(a)"] == pytest.approx(9)
    with pytest.raises(ModelError, match="load it with n set"):
        network.with_parameters(n=4)


def test_an_infinite_queue_cooperates_by_apparent_rates(tmp_path):
    text = """Q[n] = (tau, 1).Q[n+1];  Q[n] = (serve, 2 * n).Q[n-1], n > 0;
        S = (serve, 2).S;  Q[0] <serve> S[2]"""
    # M/M/2 at load 1/4
    assert solve(read(tmp_path, text)).mean("Q") == pytest.approx(0.5 / (1 - 0.25**2), rel=1e-8)


@pytest.mark.parametrize("whole", ["Line || Line", "Line / <pass>", "(Line)[2]"])
def test_product_forms_are_found(tmp_path, whole):
    text = f"""A[n] = (tau, 1).A[n+1];  A[n+1] = (pass, 2).A[n];
        B[n] = (pass, T).B[n+1];  B[n+1] = (tau, 4).B[n];  Line = A[0] <pass> B[0];  {whole}"""
    solution = solve(read(tmp_path, text))
    assert solution.method == "pit"
    assert [solution.mean("A"), solution.mean("B")] == pytest.approx([1, 1 / 3])


def test_results_do_arithmetic_on_throughputs_and_means(tmp_path):
    text = f"""{SWITCH} scale = 3;
        result stay = Q / throughput(up);
        result both = scale * (throughput(up) + throughput(down));
        result square = Q * Q * throughput(up);
        result twice = 2 * stay;
        P || P"""
    expected = {"stay": 0.5, "both": 8, "square": 8 / 9 * 4 / 3, "twice": 1}
    assert evaluate(read(tmp_path, text)) == pytest.approx(expected)


DOUBLING = "".join(f"A{k + 1} = A{k} ~ A{k};\n" for k in range(60))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("P = (a, 1).§Both; Both = P || P; P", "cannot follow an activity"),
        ("P = (a, 1).(§P <a> P); P", "cannot follow an activity"),
        ("P = (a, 1).P + Q; Q = §P; P", "P -> Q -> P"),
        ("P = (a, 1).P; A = P <a> §A; A", "a part of itself"),
        ("P = (a, 1).P; §A = P || P; A = P; A", "one equation"),
        ("P = (a, 1).P; A = §P || P;", "add A last"),
        ("Client = (a, 1).Client; A = §Clint <a> Client; A", "did you mean 'Client'"),
        ("P = (a, 1).P; P[§1.5]", "whole number"),
        ("P = (a, 1).P; §P[0]", "no component"),
        ("P = (a, 1).P; P <§tau> P", "tau is local"),
        ("P[n] = §Q; Q = (a, 1).Q; Q", "must start with an activity"),
        ("S = (a, 1).S; P = §(a, T[0.5]).P; S <a> P[2]", "one receiver"),
        ("P = (a, 1).P; result x = throughput(§a); P / <a>", "is hidden"),
        ("P = (a, §throughput(a)).P; P", "belongs in a result"),
        ("x = 1§\nP = (a, x).P; P", "a ';' is missing"),
        ("P = (a, 1).P; P[§1e9]", "4,999,999"),
        ("P = (a, 1).P; P[§10001][a]", "10,000 components"),
        ("P = (a, 1).P; A = P || P; §A[40][a]", "over 100,000 ways"),
    ],
)
def test_faults_have_a_place_and_a_mend(tmp_path, text, said):
    assert said in load_marked(tmp_path, "pepa", text)


@pytest.mark.parametrize(("sign", "said"), [("||", "100 components"), ("+", "1,000 activities")])
def test_definitions_may_not_grow_without_bound(tmp_path, monkeypatch, sign, said):
    monkeypatch.setattr(limits, "AUTOMATA", 100)
    monkeypatch.setattr(limits, "EVENTS", 1000)
    with pytest.raises(ModelError, match=said):
        read(tmp_path, f"A0 = (a, 1).A0; {DOUBLING.replace('~', sign)} A60")


def test_the_actions_of_all_components_have_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "EVENTS", 5)
    assert "over 5 actions" in load_marked(tmp_path, "pepa", f"{SWITCH} P || P || §P")


@needs_shared
def test_files_of_the_eclipse_plug_in():
    folder = SHARED / "models" / "pepa"
    with (folder / "expected.tsv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert rows
    for name in dict.fromkeys(row["model"] for row in rows):
        expected = {row["result"]: float(row["value"]) for row in rows if row["model"] == name}
        network, _ = warnings_of(lambda: load(folder / name))  # noqa: B023
        assert evaluate(network, expected) == pytest.approx(expected, rel=1e-7), name


@pytest.mark.parametrize("seed", range(14))
def test_counted_arrays_know_their_full_states_and_a_lower_bound(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(system, "_MOST_WRITTEN", -1)
    monkeypatch.setattr(crowds, "_FEW", 0)
    equations, term = random_model(seed, most=2)
    network = quietly(tmp_path, text_of(equations, term))
    expected = len(Graph(equations, term).states)
    assert solve(network).states == transient(network, 0.1).states == expected
    assert network.ledger.least_states.value <= network.descriptor().shape[0]


@pytest.mark.parametrize(
    ("term", "states"),
    [
        ("P[200]", 2**200),
        ("P[200] || S[3] / <a, b>", 2**200),
        ("P[200] <a, b> S[3]", sum(math.comb(200, k) * math.comb(3, k) for k in range(4))),
    ],
)
def test_the_states_of_large_arrays(tmp_path, term, states):
    text = f"P = (a, 1).Q; Q = (b, 2).P; S = (a, T).U; U = (b, T).S; {term}"
    assert solve(quietly(tmp_path, text)).states == states


def test_a_hopeless_array_is_refused_before_a_search(tmp_path):
    text = "r = 1; P = (a, r).(b, 1).(c, 1).(d, 1).(e, 1).P; S = (a, 1).(f, 1).S; P[5000] <a> S[9]"
    network = quietly(tmp_path, text)
    assert network.ledger.least_states.value == math.comb(4999 + 4, 4) * 9
    with pytest.raises(TooLarge, match=r"at least 2.35e\+14 reachable states"):
        solve(network, "descriptor")
    assert network.with_parameters(r=0).ledger.least_states.value == 0
