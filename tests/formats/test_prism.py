"""PRISM's language, against values worked out from its manual."""

import math

import pytest

from sanpf import ModelError, TooLarge, evaluate, load, solve
from sanpf.formats.common import limits
from tests.formats.support import load_marked, load_text, rates_of, warnings_of
from tests.shared import ROOT

FLIP = "module M x : [0..1]; [] x=0 -> 1 : (x'=1); [] x=1 -> 2 : (x'=0); endmodule"


def model(folder, text, constants=None):
    return load_text(folder, "prism", f"ctmc\n{text}", constants)


def sizes(network):
    return [automaton.states.size for automaton in network.automata]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("7 / 2", 3.5),
        ("2 + 3 * 4 - 1 - 1", 12),
        ("12 / 2 / 3", 2),
        ("-2 ^ 2", 4),
        ("2 * 3 ^ 2", 18),
        ("2 - -1", 3),
        ("mod(-1, 5)", 4),
        ("round(-1.5) + round(2.5)", 2),
        ("floor(-0.5) + ceil(0.2)", 0),
        ("pow(9.0, 0.5) + log(8, 2)", 6),
        ("func(max, 1, 5, 3) + min(2, 1.5e0, .5)", 5.5),
        ("!1 = 2 ? 5 : 6", 5),
        ("true | true & false ? 1 : 0", 1),
        ("false => false <=> false ? 1 : 0", 1),
        ("false => true => false ? 1 : 0", 1),
        ("min(2.5) + max(1)", 3.5),
        ("1 > 2 ? mod(5, 0) : 3", 3),
        ("(false & mod(5, 0) = 1) | (true | mod(5, 0) = 1) ? 4 : 0", 4),
        ("1 < 2 = true ? 1 : 0", 1),
        ("false ? 1 : false ? 2 : 3", 3),
    ],
)
def test_expressions(tmp_path, text, value):
    network = model(tmp_path, f'{FLIP} rewards "r" true : {text}; endrewards')
    assert evaluate(network)["r"] == pytest.approx(value)


def test_old_keywords_and_definitions_in_any_order(tmp_path):
    text = """stochastic rate up = 2 * p; prob p = half; const double half = n / 4; const n = 2;
        module M round : bool; [] !round -> up : (round'=true); [] round -> (round'=false);
        endmodule label "on" = round;"""
    assert evaluate(load_text(tmp_path, "sm", text)) == {"on": pytest.approx(0.5)}


def test_constants_from_outside(tmp_path):
    text = "const int N; const double r = 1; const bool on;\nmodule M x : [0..N]; "
    text += "[] on & x < N -> r : (x'=x+1); endmodule"
    network = model(tmp_path, text, {"N": "1", "r": 2.5, "on": "true"})
    assert rates_of(network) == {(((0,),), ((1,),)): 2.5}
    with pytest.raises(ModelError, match=r":2:11: constant 'N' has no value.*--const N=VALUE,on="):
        model(tmp_path, text)
    with pytest.raises(ModelError, match=r"'N' is of type int, but is set to 1\.5"):
        model(tmp_path, text, {"N": 1.5, "on": True})
    with pytest.raises(ModelError, match="no constant 'onn'; did you mean 'on'"):
        model(tmp_path, text, {"N": 1, "onn": True})


def test_renaming_is_simultaneous_and_reaches_into_formulas(tmp_path):
    network = model(
        tmp_path,
        """const double a = 1; const double b = 3; formula free = y = 0;
        module A x : [0..1]; [] x=0 & free -> a : (x'=1); endmodule
        module B = A [x=y, y=x, a=b] endmodule""",
    )
    assert rates_of(network) == {(((0,), (0,)), ((1,), (0,))): 1, (((0,), (0,)), ((0,), (1,))): 3}


def test_synchronised_rates_multiply_and_a_false_guard_blocks(tmp_path):
    network = model(
        tmp_path,
        """module A x : [0..2]; [go] x=0 -> 2 : (x'=1) + 3 : (x'=2); [no] x=0 -> (x'=2); endmodule
        module B [go] true -> 5 : true; [go] true -> 1 : true; [no] false -> true; endmodule""",
    )
    assert rates_of(network) == {(((0,), 0), ((1,), 0)): 12, (((0,), 0), ((2,), 0)): 18}


def test_globals_and_their_actions(tmp_path):
    network = model(
        tmp_path,
        """global lock : bool;
        module A x : bool; [take] !lock -> 1 : (lock'=true) & (x'=true);
          [] x -> 2 : (lock'=false) & (x'=false); endmodule
        module B = A [x=y, take=grab] endmodule""",
    )
    result = solve(network)
    assert result.probability(lock=True) == pytest.approx(1 / 2)
    assert result.throughput("grab") == pytest.approx(1 / 2)


@pytest.mark.parametrize(
    ("system", "moves"),
    [
        ("A || B", {(1, 1): 6}),
        ("A ||| B", {(1, 0): 2, (0, 1): 3}),
        ("A |[a]| B", {(1, 1): 6}),
        ("(A / {a}) || B", {(1, 0): 2, (0, 1): 3}),
        ("A {a<-c} || B {a<-c}", {(1, 1): 6}),
        ("A {a<-c} |[a]| B", {(1, 0): 2}),
    ],
)
def test_system(tmp_path, system, moves):
    network = model(
        tmp_path,
        f"""module A x : [0..1]; [a] x+y=0 -> 2 : (x'=1); endmodule
        module B y : [0..1]; [a] x+y=0 -> 3 : (y'=1); endmodule system {system} endsystem""",
    )
    assert {(x, y): rate for (_, ((x,), (y,))), rate in rates_of(network).items()} == moves


def test_init_block(tmp_path):
    text = (
        "module A x : [0..3]; endmodule module B y : [0..900]; endmodule init x+y=1 & y<5 endinit"
    )
    network, warned = warnings_of(lambda: model(tmp_path, text))
    assert network.descriptor().initial().tolist() == [0.5, 0.5]
    assert "equally likely" in warned[0]


def test_transition_rewards_count_unlabelled_moves_and_self_loops(tmp_path):
    text = f"""{FLIP} module L [tick] true -> 4 : true; endmodule
        rewards "r" [] x=0 : 3; [tick] x=1 : 1; x=1 : 6; endrewards"""
    assert evaluate(model(tmp_path, text))["r"] == pytest.approx(2 + 4 / 3 + 2)


def test_leaving_a_range_is_a_fault_only_where_it_can_happen(tmp_path):
    text = """module A x : [0..2]; [a] true -> (x'=x+1); endmodule
        module B y : [0..9]; [a] y < {} -> (y'=y+1); endmodule"""
    assert model(tmp_path, text.format(2)).descriptor().shape[0] == 3
    with pytest.raises(ModelError, match=r":2:\d+: .*'x' out of its range \[0..2\].* x=2, y=2"):
        model(tmp_path, text.format(3)).descriptor()


def test_a_faulty_rate_is_a_fault_only_where_it_can_happen(tmp_path):
    text = """module A x : [0..1]; [a] x=0 -> (x'=1); [] x=1 -> 1 / y : (x'=0); endmodule
        module B y : [0..1]; [a] true -> (y'={}); endmodule"""
    assert model(tmp_path, text.format(1)).descriptor().shape[0] == 3
    with pytest.raises(ModelError, match=r"rate inf in the reachable state x=1, y=0"):
        model(tmp_path, text.format(0)).descriptor()


def test_a_rate_may_be_a_product_of_negative_factors(tmp_path):
    text = """module A x : [0..1]; [] x=0 -> -2 * (y - 3) * (x - 1) / (x + y - 2) : (x'=1);
        endmodule module B y : [0..1]; endmodule"""
    assert list(rates_of(model(tmp_path, text)).values()) == [3]


def test_automata_hold_only_what_they_reach(tmp_path):
    network = model(
        tmp_path,
        """module Pair a : [0..1000000000] init 3; b : [0..1000000000];
          [] a>0 -> (a'=a-1) & (b'=b+1); endmodule
        module Follower c : [0..1000]; [] c<b -> (c'=c+1); endmodule
        module Copier d : [0..1000]; [] true -> (d'=2*a); endmodule
        module Source s : [0..5] init 5; [move] s>0 -> (s'=s-1); endmodule
        module Sink t : [0..1000]; [move] t<1000 -> (t'=t+1); endmodule""",
    )
    assert sizes(network) == [4, 4, 4, 6, 6]


def test_long_queues_and_ranges_past_64_bits(tmp_path):
    queue = "module Q n : [0..200000]; [] n<199998 -> (n'=n+2); [] n>1 -> (n'=n-2); endmodule"
    assert sizes(model(tmp_path, queue)) == [100_000]
    places = "".join(f"p{k} : [0..1000] init {int(k == 0)};" for k in range(12))
    moves = "".join(f"[] p{k}>0 -> (p{k}'=0) & (p{(k + 1) % 12}'=1);" for k in range(12))
    ring = model(tmp_path, f"module Ring {places} {moves} endmodule")
    assert solve(ring).mean("p7") == pytest.approx(1 / 12)


def test_a_module_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MODULE_STATES", 200_000)
    for step in ("n+1", "mod(11*n, 999999937)"):
        text = f"module Q n : [0..1000000000] init 1; [] true -> (n'={step}); endmodule"
        with pytest.raises(TooLarge, match=r":2:8: .*over 200,000 combinations"):
            model(tmp_path, text)


def test_the_closed_cycle_has_a_product_form():
    for ending in ("prism", "san"):
        network = load(ROOT / "examples" / f"closed_cycle.{ending}")
        assert solve(network).method in ("pit", "domino")
        values = evaluate(network)
        assert values["customers1"] == pytest.approx(3.670098537404, rel=1e-10)
        assert values["throughput"] == pytest.approx(0.970615527374, rel=1e-10)


@pytest.mark.parametrize("kind", ["dtmc", "mdp", "pta", "probabilistic", "pomdp", "ma"])
def test_other_model_types_are_refused_by_name(tmp_path, kind):
    text = f"// a ctmc?\nconst N = 1;\n§{kind}\nmodule M x : clock; invariant x<=1 endinvariant"
    assert f"type is {kind}" in load_marked(tmp_path, "prism", text)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("const N = 3§\nconst M = 4;", "a ';' is missing"),
        ("module M x : [0..1]§\n[] x=0 -> (x'=1); endmodule", "a ';' is missing"),
        ("module M x : [0..1]; [] (x=0 §-> (x'=1); endmodule", "')' that closes"),
        ("module M x : [0..1]; [] x=0 -> (x§’=1); endmodule", "plain sign '"),
        ("module M x : [0..1]; [] x=0 §|| x=1 -> true; endmodule", "'or' as |"),
        ("module M x : [0..1]; [] x=0 -> 2 : (§x=1); endmodule", "with a prime"),
        ("module M x : [0..1]; [] x=0 -> §2; endmodule", "expected an update"),
        ("module M x : [0..1]; endmodul§", "end of the file"),
        ("§modul M endmodule", "'module'?"),
        ("§/* module M endmodule", "never closed"),
        ("module M size : [0..1]; [] §sise=0 -> true; endmodule", "did you mean 'size'"),
        ("module M x : [0..4]; [] true -> (x'=§x/2); endmodule", "use floor"),
        ("module M x : [0..4]; [] §x -> true; endmodule", "a condition is needed"),
        ("module M x : [0..4]; [] true -> §x>1 : true; endmodule", "? 1 : 0"),
        ("module M x : [0..4]; [] true -> §-1 : true; endmodule", "rate is -1"),
        ("module M x : [0..4]; [] true -> §sqrt(x) : true; endmodule", "no function 'sqrt'"),
        ("module M x : [0..4]; [] true -> (x'=1) & (§x'=2); endmodule", "set twice"),
        ("module M x : [0..4]; [] mod(x, §0)=1 -> true; endmodule", "must be positive"),
        ("module M x : [0..4] init §5; endmodule", "outside its range"),
        ("module M x : §[4..0]; endmodule", "so empty"),
        ("module M x : §double; endmodule", "a bool or an int"),
        ("module M x : bool; y : [0..§x ? 1 : 2]; endmodule", "a constant is needed"),
        ("module M x : bool; §x : bool; endmodule", "already defined"),
        (f"{FLIP} module N [] true -> (§x'=0); endmodule", "belongs to 'M'"),
        (f"{FLIP} module §N = M [a=b] endmodule", "rename the variable 'x'"),
        (f"{FLIP} module N = §K [x=y] endmodule", "no module 'K'"),
        (f'{FLIP} formula f = g; formula g = §f; label "l" = f;', "f -> g -> f"),
        (f"{FLIP} const int unused = §nothing;", "no variable, constant or formula"),
        (f"{FLIP} rewards [§go] true : 1; endrewards", "no action 'go'"),
        (f"{FLIP} const c = 2 ^ 3 §^ 2;", "add brackets"),
        (f'{FLIP} system "a" §"b" endsystem', "no system 'b'"),
        (f'{FLIP} system "a" M || §"a" endsystem', "in terms of itself"),
        (f'{FLIP} system "s" "a" ||| §"a" endsystem system "a" M endsystem', "only once"),
        (f"{FLIP} system M endsystem §system M endsystem", "name this system"),
        ("module M x : int; endmodule §init x > 0 endinit", "finitely many"),
        ('module M x : bool; [] §"up" -> true; endmodule', "no label 'up'"),
        (f"{FLIP} module N endmodule §system M endsystem", "'N' must appear once"),
        (
            "global g : bool; module A [a] true -> (g'=true); endmodule\n"
            "module B [a] true -> §(g'=false); endmodule",
            "both set the global 'g'",
        ),
    ],
)
def test_faults_have_a_place_and_a_mend(tmp_path, text, said):
    message = load_marked(tmp_path, "prism", f"ctmc\n{text}")
    assert said in message


def test_a_model_without_a_type_is_refused(tmp_path):
    assert "add 'ctmc'" in load_marked(tmp_path, "prism", f"§{FLIP}")


def test_a_long_sum_and_a_long_table_are_not_nesting(tmp_path):
    table = "".join(f"x={k} ? {k + 1} : " for k in range(400)) + "0"
    text = f'{FLIP} rewards "r" true : ({table}) + {" + ".join(["x"] * 1500)}; endrewards'
    assert math.isclose(evaluate(model(tmp_path, text))["r"], 4 / 3 + 500)


@pytest.mark.parametrize(
    ("rate", "renaming", "copied"),
    [
        ("min(1,3)", "min=max", 3),
        ("func(min,1,3)", "min=max", 3),
        ("slower", "min=max", 3),
        ("min(1,3) + 2*max(1,3)", "min=max, max=min", 5),
        ("floor(2.5)", "floor=ceil", 3),
    ],
)
def test_a_copy_may_rename_functions(tmp_path, rate, renaming, copied):
    text = f"""ctmc formula slower = min(1,3);
        module A x : [0..1]; [] x=0 -> {rate} : (x'=1); [] x=1 -> 1 : (x'=0); endmodule
        module B = A [ x=y, {renaming} ] endmodule module C = B [ y=z ] endmodule"""
    result = solve(load_text(tmp_path, "prism", text))
    assert [result.mean("y"), result.mean("z")] == pytest.approx([copied / (1 + copied)] * 2)


@pytest.mark.parametrize(
    ("system", "meant", "warned"),
    [
        ("A ||| B || C || D", "A ||| (B || C || D)", False),
        ("A ||| B ||| C || D", "A ||| B ||| (C || D)", False),
        ("A |[go]| B ||| C || D", "(A |[go]| B) ||| (C || D)", False),
        ("A || B ||| C || D", "A || (B ||| C) || D", True),
    ],
)
def test_parallel_operators_group_as_in_prism(tmp_path, system, meant, warned):
    def rates(written):
        text = f"""ctmc module A a : [0..1]; [go] a=0 -> 2 : (a'=1); endmodule
            module B = A [a=b] endmodule module C = A [a=c] endmodule module D = A [a=d] endmodule
            system {written} endsystem"""
        return rates_of(load_text(tmp_path, "prism", text))

    found, said = warnings_of(lambda: rates(system))
    assert (found, bool(said)) == (rates(meant), warned)
