"""A module that is laid out by its variables is still the module that was declared."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from sanpf import ModelError, Network, evaluate, solve, state, transient
from sanpf.numerical.building import compile_closed
from sanpf.numerical.compile import unfolding
from tests.formats.random_prism import random_model
from tests.formats.support import load_text, same_rates
from tests.formats.test_prism_variables import chain_of

STORED = Path(__file__).parents[1] / "checkpoint_v3_module.bin"
LOSS = """ctmc const double load = 2;
module link a : [0..5]; b : [0..2]; last : bool;
  [] a+2*b < 5 -> load : (a'=a+1) & (last'=false);  [] a > 0 -> a : (a'=a-1);
  [] a+2*b < 4 -> 1 : (b'=b+1) & (last'=true);      [] b > 0 -> b : (b'=b-1);
endmodule"""


def unfold(monkeypatch):
    monkeypatch.setattr(unfolding, "_LEAST_STATES", 0)


def mean_calls(load):
    """By the product form of a loss network."""
    pairs = [(a, b) for a in range(6) for b in range(3) if a + 2 * b <= 5]
    weights = [load**a / np.prod(range(1, a + 1)) / max(b, 1) for a, b in pairs]
    return np.average([a for a, _ in pairs], weights=weights)


@pytest.mark.parametrize("seed", [4, 9, 10, 14, 19, 23, 38, 39])
def test_random_modules_keep_their_chain_and_their_order(tmp_path, monkeypatch, seed):
    network = load_text(tmp_path, "prism", random_model(seed))
    names = [automaton.name for automaton in network.automata]
    (rates, earned), plain = chain_of(network), transient(network, [0.7])[0]
    unfold(monkeypatch)
    assert compile_closed(network, None).space.unfolded
    found, law = chain_of(network), transient(network, [0.7])[0]
    assert same_rates(found[0], rates)
    assert found[1] == approx(earned, rel=1e-12, abs=1e-12)
    np.testing.assert_allclose(law.vector, plain.vector, atol=1e-12)
    np.testing.assert_allclose(law.marginal(*names[::-1]), plain.marginal(*names[::-1]), atol=1e-12)


def test_measures_bounds_and_derivatives(tmp_path, monkeypatch):
    unfold(monkeypatch)
    network = load_text(tmp_path, "prism", LOSS)
    result, calls = solve(network, "descriptor"), network.variables["a"]
    assert len(result._compiled.space.dimension) == 3
    assert result.bounds(calls) == approx([mean_calls(2)] * 2, rel=1e-9)
    slope = (mean_calls(2 + 1e-5) - mean_calls(2 - 1e-5)) / 2e-5
    assert result.sensitivities(calls)["load"] == approx(slope, rel=1e-7)
    law = result.marginal("link")
    assert result.probability(link=(1, 2, True)) == approx(law[law.states.index((1, 2, True))])
    assert result.mean(state("link")) == approx(np.arange(len(law)) @ np.asarray(law))


def test_a_start_holds_only_states_of_the_module(tmp_path, monkeypatch):
    unfold(monkeypatch)
    read = load_text(tmp_path, "prism", LOSS)
    network = Network(read.automata, initial=read.variables["b"] == 2)
    assert transient(network, [0.0])[0].mean(read.variables["a"]) == approx(0.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("b > 0 -> b :", "b > 0 -> b-a :", r"has the rate -\d.* a=\d, b=\d, last="),
        ("a > 0 -> a :", "true -> 1 :", "takes 'a' out of its range.* a=0, b="),
    ],
)
def test_faults_name_the_state(tmp_path, monkeypatch, old, new, message):
    unfold(monkeypatch)
    with pytest.raises(ModelError, match=message):
        solve(load_text(tmp_path, "prism", LOSS.replace(old, new)), "descriptor")


def test_a_large_module_has_a_small_descriptor(tmp_path):
    queue = "{0} : [0..39]; "
    moves = "[] {0}<39 -> {1} : ({0}'={0}+1); [] {0}>0 -> 2 : ({0}'={0}-1); "
    text = "".join(map(queue.format, "xyz")) + "".join(map(moves.format, "xyz", (1, 2, 3)))
    asked = "S=? [ x=0 & y=0 ]"
    network = load_text(tmp_path, "prism", f"ctmc module m {text} endmodule", properties=asked)
    assert evaluate(network, method="descriptor")[asked] == approx(1 / 80, rel=1e-8)
    law = solve(network, "descriptor").marginal("m")
    assert law[law.states.index((39, 7, 39))] == approx(2.0**-40 / 40 / 3, rel=1e-6, abs=0)
    assert compile_closed(network, None).descriptor.layout.block_sizes.sum() < 40**3 / 4


def test_a_run_that_began_with_whole_modules_resumes(tmp_path, monkeypatch):
    unfold(monkeypatch)
    network, path = load_text(tmp_path, "prism", LOSS), tmp_path / "run.ckpt"
    path.write_bytes(STORED.read_bytes())
    result = solve(network, solver="power", checkpoint=path)
    assert len(result.history) < 5
    assert result.mean(network.variables["a"]) == approx(mean_calls(2), rel=1e-8)
