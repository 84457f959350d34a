"""Unbounded and wide variables, and modules that have no useful Kronecker form."""

import re
from math import exp

import pytest

from sanpf import ModelError, NotConverged, TooLarge, evaluate, solve
from sanpf.formats.common import limits
from sanpf.formats.prism import cases, exploration, search, tape
from sanpf.numerical.building import compile_closed
from tests.formats.random_prism import random_model
from tests.formats.support import load_text, same_rates
from tests.formats.test_prism import model, sizes


def answer(folder, text, asked, ending="sm"):
    return evaluate(load_text(folder, ending, f"ctmc {text}", properties=asked))[asked]


def chain_of(network):
    """The rates and the rewards, by the values of the variables."""
    compiled = compile_closed(network, None)
    columns = [compiled.values(network.variables[name]) for name in sorted(network.variables)]
    states, Q = list(zip(*columns, strict=True)), compiled.descriptor.to_sparse().tocoo()
    entries = zip(*Q.coords, Q.data, strict=True)
    rates = {(states[i], states[j]): rate for i, j, rate in entries if i != j and rate}
    earned = compiled.reward_rates(network.results["r"].reward)
    return rates, dict(zip(states, earned, strict=True))


def shift_register(stages):
    text = "module S t0 : [0..9]; [a] true -> (t0'=mod(t0+1,10)); [] true -> (t0'=0); endmodule"
    stage = " module S{0} t{0} : [0..9]; [a] true -> (t{0}'=t{1}); endmodule"
    return text + "".join(stage.format(k + 1, k) for k in range(stages))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("module M x : int; [] x<3 -> (x'=x+1); [] x>0 -> (x'=x-1); endmodule", [4]),
        ("module M x : int init 5; [] true -> x : (x'=x-1); endmodule", [6]),
        ("module M x : int init 1; [] true -> (x'=mod(2*x, 11)); endmodule", [10]),
        (
            """module A a : int init 400; [r] a>0 -> (a'=a-1); endmodule
            module B b : int; [r] true -> (b'=b+2); endmodule
            module Q q : int; [] true -> (q'=q+1); [] true -> 2 : (q'=max(q-1,0)); endmodule""",
            [401, 401, None],
        ),
        (
            """module A x : int; [a] true -> (x'=x+1); endmodule
            module B y : [0..3]; [a] y<3 -> (y'=y+1); endmodule""",
            [4, 4],
        ),
        ("module M x : int; y : bool; [] y -> (x'=x-1); [] true -> (y'=!y); endmodule", [2, None]),
    ],
)
def test_an_int_is_finite_where_something_bounds_it(tmp_path, text, expected):
    assert sizes(model(tmp_path, text)) == expected


BIRTHS = """module Cell x : int; [] true -> 20 : (x'=x+1); [] x>0 -> 2*x : (x'=x-1); endmodule
    rewards true : x; endrewards"""
TANDEM = """module M a : int; b : int; [] true -> (a'=a+1); [] a>0 -> 4 : (a'=a-1) & (b'=b+1);
    [] true -> 5 : (b'=b>0 ? b-1 : 0); endmodule rewards true : a + b; endrewards"""
FLUSHED = """global n : int; module M seen : [0..2];
    [] true -> 1 : (n'=n+1) + 1 : (n'=0); [] true -> (seen'=min(n, 2)); endmodule"""
WALK = """module M x : int init -2; [] true -> 1 : (x'=x+1) + 3 : (x'=x-1); endmodule
    rewards true : x; endrewards"""
GATED = """module Count x : [0..10000000]; [up] true -> (x'=x+1); [] x>0 -> (x'=x-1); endmodule
    module Gate [up] x<3 -> 1 : true; endmodule"""
NAMED = """module L x : [0..1]; [go] x=0 -> (x'=1); endmodule module M = L [x=y] endmodule
    module N = L [x=z] endmodule
    system "all" L || "pair" endsystem system "pair" M ||| N endsystem"""
UNTAKEN = """const N = 0; const K = N>0 ? mod(5,N) : 2; formula turn = mod(x+1,N);
    module M x : [0..K] init K; [] N>0 & x>0 -> (x'=turn); endmodule"""
LABELLED = """module A x : bool; [] !"any" -> (x'=true); endmodule module B = A [x=y] endmodule
    label "any" = x | y;"""


@pytest.mark.filterwarnings("ignore:.*where several states")
@pytest.mark.parametrize(
    ("text", "asked", "expected"),
    [
        (BIRTHS, "R=? [ S ]", 10),
        (BIRTHS, "R=? [ I=1 ]", 10 * (1 - exp(-2))),
        (f"{BIRTHS} init x>=2 & x<=4 endinit", "R=? [ I=1 ]", 10 - 7 * exp(-2)),
        (TANDEM, "R=? [ S ]", 1 / 3 + 1 / 4),
        (FLUSHED, "S=? [ seen=2 ]", 1 / 4),
        (WALK, "R=? [ I=2 ] + x", -8),
        (GATED, "S=? [ x=3 ]", 1 / 4),
        (f"{GATED} init x=2 endinit", "x", 2),
        (NAMED, "P=? [ F y=1 ]", 1 / 2),
        (UNTAKEN, "S=? [ x=2 ]", 1),
        (LABELLED, "S=? [ x ] + S=? [ x & y ]", 1 / 2),
        (shift_register(9), "S=? [ t9=2 ]", 128 / 1023),
    ],
    ids=lambda value: str(value)[:24],
)
def test_closed_forms(tmp_path, text, asked, expected):
    assert answer(tmp_path, text, asked, "pm") == pytest.approx(expected, rel=1e-8)


def test_no_cut_decides_a_threshold_at_0_or_1(tmp_path):
    counter = "module M n : int; [] true -> (n'=n+1); endmodule rewards true : n; endrewards"
    asked = "P>0 [ F n=300 ] & P>=1 [ F n=300 ] & !P>=1 [ G n<300 ] & R>1 [ I=2 ]"
    assert answer(tmp_path, counter, f"{asked} & P<0.5 [ F<=1 n=900 ]") == 1
    assert answer(tmp_path, counter, "P>0 [ F<=1 n=900 ]") == 1
    with pytest.raises(NotConverged, match="too close to call on an infinite model"):
        answer(tmp_path, counter, "P>0 [ F<=1 n=1000000000 ]")


def test_only_the_modules_concerned_are_merged(tmp_path):
    network = model(tmp_path, f"{shift_register(5)} module Other z : bool; endmodule")
    assert [automaton.name for automaton in network.automata] == ["S+S1+S2+S3+S4+S5", "Other"]
    assert solve(network).throughput("a") == pytest.approx(1)


def test_an_update_may_compare_long_counters(tmp_path):
    text = """module A x : [0..150]; [] x<150 -> (x'=x+1); [] x>0 -> (x'=0); endmodule
        module B = A [ x=y ] endmodule
        module Watch z : [0..5]; [] true -> (z' = x>y+z ? min(z+1,5) : 0); endmodule"""
    network = model(tmp_path, text)
    assert sizes(network) == [151, 151, 6]
    assert solve(network).probability(z=5) == pytest.approx(0.0031816087758211554, rel=1e-8)


@pytest.mark.parametrize("seed", [1, 2, 4, 5, 6])
@pytest.mark.parametrize("way", ["merged", "outcomes", "together", "int"])
def test_every_translation_gives_the_same_chain(tmp_path, monkeypatch, seed, way):
    text = random_model(seed)
    rates, earned = chain_of(load_text(tmp_path, "prism", text))
    if way == "merged":
        monkeypatch.setattr(limits, "TERMS", 1)
    elif way == "outcomes":
        monkeypatch.setattr(
            cases.Splitter, "_combinations", lambda _, reads, __: None if reads else [{}]
        )
    elif way == "together":
        monkeypatch.setattr(
            exploration.Explorer, "_widening", lambda self, _: [frozenset(self.boxes)]
        )
    else:
        text = re.sub(r"\[-?\d+\.\.\d+\]", "int", text)
    found = chain_of(load_text(tmp_path, "prism", text))
    assert same_rates(found[0], rates)
    assert found[1] == pytest.approx(earned, rel=1e-12, abs=1e-12)


def test_leaving_a_range_is_found_in_every_translation(tmp_path):
    watch = """module A x : [0..200]; [] x<200 -> (x'=x+1); endmodule module B = A [x=y] endmodule
        module W z : [0..1]; [] true -> (z' = x+z>y+199 ? 2 : 0); endmodule"""
    for text in (watch, shift_register(5).replace("t5 : [0..9]", "t5 : [0..8]")):
        with pytest.raises(ModelError, match="out of its range"):
            model(tmp_path, text).descriptor()


def test_an_unbounded_update_that_is_no_step_is_refused(tmp_path):
    with pytest.raises(TooLarge, match=r":2:\d+: sanpf finds no bound on 'x'"):
        model(tmp_path, "module M x : int init 1; [] true -> (x'=2*x); endmodule")


def test_a_long_winding_path_is_followed(tmp_path):
    text = "module M x : [0..1000000000] init 1; [] true -> (x'=mod(2*x, {})); endmodule"
    assert sizes(model(tmp_path, text.format(30011))) == [30010]
    assert sizes(model(tmp_path, text.format(1000003))) == [1000002]


def values_of(network):
    return [
        {name: column.tolist() for name, column in automaton.states.variables.items()}
        for automaton in network.automata
    ]


RING = "".join(f"p{k} : [0..1000] init {3 * (k == 0)};" for k in range(14)) + "".join(
    f"[] p{k}>0 -> (p{k}'=p{k}-1) & (p{(k + 1) % 14}'=p{(k + 1) % 14}+1);" for k in range(14)
)
SEARCHED = [
    *map(random_model, range(6)),
    f"ctmc module Ring {RING} endmodule",
    "ctmc " + shift_register(20).replace("mod(t0+1,10)", "1").replace("[] true", "[] false"),
    """ctmc module M x : [-9..2000000000]; y : [0..40]; [] x<3000 -> (x'=x+7); [] x>5 -> (x'=-9);
        [] x>0 -> (y'=floor(log(x, 2)) + mod(-x, 3)); [] y<9 -> (x'=pow(2, y)); endmodule""",
    """ctmc module A a : [0..9] init 9; [go] a>0 -> (a'=a-1); endmodule
        module B b : [0..99]; c : [0..99]; [go] true -> (b'=b+1) + (c'=c+1); endmodule""",
]


@pytest.mark.parametrize("text", SEARCHED, ids=range(len(SEARCHED)))
@pytest.mark.parametrize("merged", [False, True])
def test_the_compiled_search_finds_what_the_arrays_do(tmp_path, monkeypatch, text, merged):
    monkeypatch.setattr(limits, "TERMS", 1 if merged else limits.TERMS)
    expected = values_of(load_text(tmp_path, "prism", text))
    monkeypatch.setattr(exploration, "surely_exceeds", lambda *_: False)
    monkeypatch.setattr(search.ValueGraph, "reachable", refuse_arrays)
    assert values_of(load_text(tmp_path, "prism", text)) == expected


def refuse_arrays(*_):
    raise TooLarge("left to the kernel")


def test_a_power_that_the_kernel_rounds_otherwise_loses_no_value(tmp_path, monkeypatch):
    write = tape._TapeWriter._write

    def slipping(writer, operation, *places):
        write(writer, "log" if operation == "pow" else operation, *places)

    monkeypatch.setattr(tape._TapeWriter, "_write", slipping)
    monkeypatch.setattr(search.ValueGraph, "reachable", refuse_arrays)
    network = model(tmp_path, "module M x : [0..99]; [] x<5 -> (x'=pow(2, x)); endmodule")
    assert values_of(network) == [{"x": [0, 1, 2, 4, 16]}]


def test_independent_variables_are_counted_before_they_are_searched(tmp_path):
    bits = "".join(f"b{k} : bool; [] true -> (b{k}'=!b{k});" for k in range(40))
    with pytest.raises(TooLarge, match="over 10,000,000 combinations"):
        model(tmp_path, f"module M {bits} endmodule")


def line_of(count, room):
    moves = [f"[] x0<{room} -> (x0'=x0+1); [] x{count - 1}>0 -> (x{count - 1}'=x{count - 1}-1);"]
    for k in range(count - 1):
        moves.append(f"[] x{k}>0 & x{k + 1}<{room} -> (x{k}'=x{k}-1) & (x{k + 1}'=x{k + 1}+1);")
    declared = "".join(f"x{k} : [0..{room}];" for k in range(count))
    return f"module M {declared} {' '.join(moves)} endmodule"


@pytest.mark.parametrize(("count", "room"), [(3, 1000), (12, 4)])
def test_coupled_variables_are_refused_before_the_long_search(tmp_path, monkeypatch, count, room):
    monkeypatch.setattr(tape, "searched", None)
    with pytest.raises(TooLarge, match="over 10,000,000 combinations"):
        model(tmp_path, line_of(count, room))


@pytest.mark.parametrize(
    ("text", "count"),
    [
        (line_of(2, 99).replace("..99]", "..9999]"), 10_000),
        ("module M x : [0..999999]; [] x != 30000 -> (x'=x+3); endmodule", 10_001),
    ],
)
def test_sampling_refuses_nothing_that_fits(tmp_path, monkeypatch, text, count):
    monkeypatch.setattr(exploration, "TRIAL_STATES", 100)
    monkeypatch.setattr(limits, "MODULE_STATES", count)
    assert sizes(model(tmp_path, text)) == [count]


def test_an_int_that_only_a_long_search_bounds(tmp_path):
    text = """module A x : int init 1; y : int;
        [] y<30 -> (y'=y+1) & (x'=2*x); [] y>0 -> (y'=0) & (x'=1); endmodule"""
    assert solve(model(tmp_path, text)).mean("x") == pytest.approx(16, rel=1e-8)


def test_modules_that_copy_long_counters_keep_their_own_automata(tmp_path):
    text = """module A a : [0..299]; [] true -> (a'=mod(a+1, 300)); endmodule
        module B b : [0..299]; [] a<200 -> (b'=a); endmodule"""
    assert sizes(model(tmp_path, text)) == [300, 200]


def test_the_forms_of_an_action_are_counted_before_they_are_made(tmp_path):
    def pair(k):
        setter = "module {0}{1} [a] true -> (g{1}'=true) + (g{1}'=false); endmodule"
        return f"global g{k} : bool; {setter.format('A', k)} {setter.format('B', k)}"

    system = " || ".join(f"(A{k} ||| B{k})" for k in range(13))
    with pytest.raises(ModelError, match="over 10,000 ways"):
        model(tmp_path, f"{' '.join(map(pair, range(13)))} system {system} endsystem")
