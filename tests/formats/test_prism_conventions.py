"""Powers, remainders and hidden actions, as PRISM takes them."""

import pytest

from sanpf import evaluate
from tests.formats.support import load_text, warnings_of


def read(folder, text, **options):
    return warnings_of(lambda: load_text(folder, "prism", f"ctmc {text}", **options))


@pytest.mark.parametrize(("root", "mean"), [("pow(x, 1/3)", 2.5), ("27 ^ (1/3)", 3)])
def test_the_cube_root_of_27_is_3(tmp_path, root, mean):
    text = f"""module M x:[26..27] init 26; [] true -> 1:(x'=53-x); endmodule
        rewards "r" true: floor({root}); endrewards"""
    assert evaluate(read(tmp_path, text)[0]) == {"r": pytest.approx(mean, rel=1e-12)}


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        ("(M || N) / {a}", {"a": 0, "b": 3, "tau": 2}),
        ("M / {a} || N", {"a": 1, "b": 3, "tau": 2}),
        ("(M || N) {a <- b}", {"a": 0, "b": 4, "tau": 1}),
        ("((M || N) {a <- b}) / {b}", {"a": 0, "b": 0, "tau": 5}),
    ],
)
def test_a_reward_on_a_hidden_or_renamed_action_is_0(tmp_path, system, expected):
    text = f"""module M x:[0..1]; [a] x=0 -> 2:(x'=1); [] x=1 -> 2:(x'=0); endmodule
        module N [a] true -> true; [b] true -> 3:true; endmodule system {system} endsystem
        rewards "a" [a] true:1; endrewards rewards "b" [b] true:1; endrewards
        rewards "tau" [] true:1; endrewards"""
    assert evaluate(read(tmp_path, text)[0]) == pytest.approx(expected, rel=1e-12, abs=0)


COUNTERS = """module X x:[-5..2] init 0; [] x<2 -> (x'=x+1); [go] x>0 -> (x'=x-1); endmodule
    module N n:int; [] true -> (n'=n+1); [] n>0 -> 2:(n'=n-1); endmodule """


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("const double r = 3 * pow(2, -1);", "exponent"),
        ("rewards true : 2 ^ (x - 1); endrewards", "exponent"),
        ("rewards true : func(pow, 2, x - n); endrewards", "exponent"),
        ("module M [] true -> pow(2, -x) : true; endmodule", "exponent"),
        ("module M y:[-9..9]; [] true -> (y'=mod(5, x - 3)); endmodule", "divisor"),
        ('formula f = mod(4, x); label "l" = f = 0 & x > 0;', "divisor"),
        ('label "l" = mod(4, n) = 0;', "divisor"),
        ("const k = -1; const double r = k < 0 ? 1 : pow(2, k);", None),
        ("rewards true : pow(2.0, -x) + pow(2, x) + pow(2, n) + mod(x, n + 1); endrewards", None),
        (
            "rewards x > 0 : pow(2, x - 1); n > 0 : mod(x, n); x > n : mod(7, x - n); endrewards",
            None,
        ),
        ('formula f = mod(4, x); label "l" = (x > 0 & f = 0) | (x = 0 | f = 1);', None),
        ('label "l" = x > 0 => (x > 1 ? mod(4, x - 1) : mod(4, x)) = 0;', None),
        ("module M y:[0..9]; [] x > 0 -> (y'=mod(5, x)); endmodule", None),
        ("module M y:[0..9]; [go] true -> (y'=mod(5, x)); endmodule", None),
    ],
)
def test_operands_that_prism_refuses_get_a_warning_where_they_can_occur(tmp_path, text, said):
    _, warned = read(tmp_path, COUNTERS + text)
    assert [f"this {said} can be" in each for each in warned] == [True] * bool(said)


def test_a_property_gets_the_warning_and_its_value(tmp_path):
    text = "module M x:[0..1]; [] true -> (x'=1-x); endmodule"
    network, (warning,) = read(tmp_path, text, properties='"p": S=? [ pow(2, -x) < 1 ]')
    assert "model.props:1:19: this exponent" in warning
    assert evaluate(network) == {"p": pytest.approx(0.5, rel=1e-12)}
