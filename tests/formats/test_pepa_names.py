"""Names and definitions as the PEPA Eclipse Plug-in takes them."""

import pytest

from sanpf import ModelError, evaluate
from sanpf.formats.pepa import write
from tests.formats.support import load_marked, load_text, warnings_of

TWO_THIRDS = pytest.approx(2 / 3, rel=1e-12)


def read(folder, text, constants=None):
    return warnings_of(lambda: load_text(folder, "pepa", text, constants))


def flow(folder, text, constants=None, action="b"):
    network, warned = read(folder, text, constants)
    return evaluate(network)[f"throughput({action})"], warned


WORDS = ["result", "system", "not", "stop", "if", "in", "and", "or", "τ", "ℤ", "τ1", "r$"]
SCRIPTS = ["λ", "µ", "скорость", "速度", "दर्जा", "อัตรา", "e\u0301te\u0301", "نرخ\u200cها"]


@pytest.mark.parametrize("name", WORDS + SCRIPTS)
@pytest.mark.parametrize(
    "text",
    [
        "@ = 2.0; P = (a, @).Q; Q = (b, 1.0).P; R = (a, infty).R; P <a> R",
        "s = 1; @ /* x */ := 3; u = @ - s; P = (a, u).Q; Q = (b, @ / @).P; P",
        "@ = 1; u = @; P = (a, @ + u * (@)).Q; Q = (b, @-0).P; P[@]",
        "%@ = 2; P = (a, @).Q;\nQ = (b, 1).P; P",
    ],
)
def test_a_rate_may_have_any_name(tmp_path, name, text):
    assert flow(tmp_path, text.replace("@", name))[0] == TWO_THIRDS


@pytest.mark.parametrize("name", [*WORDS[:8], *SCRIPTS])
def test_actions_and_processes_may_have_any_name(tmp_path, name):
    text = """Π@ = (a, 2).Ж@'; Ж@' = (@, 1).Π@; Я@ = Π@; R = (@, infty).R; Я@ <@> R"""
    assert flow(tmp_path, text.replace("@", name), action=name) == (TWO_THIRDS, [])


def test_keywords_keep_their_meaning_beside_rates_of_their_names(tmp_path):
    text = """result = 2; system = 1; stop = 0; not = 1; Dead = stop;
        P = (τ, result).Q + (c, stop).Dead; Q = (b, system * (not stop)).P;
        result result = Q; system P;"""
    assert evaluate(read(tmp_path, text)[0]) == {"result": TWO_THIRDS}


@pytest.mark.parametrize(
    "text",
    [
        "%r = 2.0; P=(a,r).Q;\nQ=(b,1).P;\nP",
        "%r = 2.0; %s = 1.0; #P=(a,r).Q; #Q=(b,s).P; P",
        "%r = 2.0; s = r / 2;\nP=(a,r).Q; Q=(b,s).P; P",
        "%unused = 5; P=(a,2).\nQ; Q=(b,1).P; P",
        "%r :=\n 2.0;\nP=(a,r).Q; Q=(b,1).P; P",
        "% n = the users\n%s = 7;\n%P = (a, 9).Q;\ns = 1;\n%r = 2; P=(a,r).Q; % old\nQ=(b,s).P; P",
        "%r = 2.0; the arrival rate\nP=(a,r).Q; Q=(b,1).P; P",
        "%r = 2.0; P=(a,9).Q;\nP=(a,r).Q; Q=(b,1).P; P",
    ],
)
def test_a_percent_sign_may_mark_a_rate_within_a_line(tmp_path, text):
    found, warned = flow(tmp_path, text)
    assert found == TWO_THIRDS
    assert warned and all("starts a definition" in each for each in warned)
    assert len(set(warned)) == len(warned)


def test_a_marked_rate_can_be_set_and_faults_after_it_have_their_place(tmp_path):
    assert flow(tmp_path, "%r = 9; P=(a,r).Q;\nQ=(b,1).P; P", {"r": 2})[0] == TWO_THIRDS
    assert "no constant 's'" in load_marked(tmp_path, "pepa", "%r = 2; P=(a,§s).Q;\nQ=(b,1).P; P")
    with pytest.raises(ModelError, match="no process 'P'"):
        read(tmp_path, "%P=(a,2).Q;\nQ=(b,1).P; Q")


def test_a_process_that_is_defined_twice_gets_a_warning(tmp_path):
    text = "P = (a, 1).Q;\nQ = (b, 1).P;\nP = (c, 1).Q; P"
    network, (warning,) = read(tmp_path, text)
    assert "model.pepa:3:1: 'P' is already defined, at" in warning and "model.pepa:1:1" in warning
    assert evaluate(network)["throughput(b)"] == TWO_THIRDS
    assert flow(tmp_path, write(network)) == (TWO_THIRDS, [])


@pytest.mark.parametrize(
    "text",
    [
        "k = 1; P = (a, 2).Q, k > 0; P = (a, 5).Q, k <= 0; Q = (b, 1).P; P",
        "P[n] = (a, 2).P[n+1], n < 1; P[n] = (b, 1).P[n-1], n > 0; P[0]",
    ],
)
def test_equations_with_indices_or_conditions_add_up_in_silence(tmp_path, text):
    assert flow(tmp_path, text) == (TWO_THIRDS, [])
