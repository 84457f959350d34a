"""The wiring that all methods share if they state their errors."""

import json
import math
from concurrent.futures import ThreadPoolExecutor

import pytest
from typer.testing import CliRunner

import sanpf
from descriptors.estimate import Estimate
from sanpf.analysis.engines import METHODS, Engine, Method
from sanpf.cli import app
from sanpf.results.estimates import EstimatedSolution

MODEL = """
from sanpf import *
q = Automaton("q", F=parameter("lam", 1.0) * UP, states=2)
results = {"n": q.state, "wait": q.state / throughput("serve")}
network = Network([q], [Event("serve", 3.0, {q: DOWN})], results=results)
"""


class Blurred(EstimatedSolution):
    """The exact law, with an error of `tol` on each answer."""

    method, residual, states = "blurred", 0.0, 2

    def __init__(self, request):
        self.network, self.tol, self.seed = request.network, request.settings.tol, request.seed
        self._exact = sanpf.solve(request.network)

    def _estimate(self, reward):
        value = self._exact.reward(reward)
        return Estimate(value, self.tol * abs(value))

    def _marginal(self, automata):
        return self._exact._marginal(automata)


class BlurredEngine(Engine):
    name, summary, estimates, tol = "blurred", "", True, 0.1

    def law(self, guess):
        return Blurred(self.request)


@pytest.fixture
def path(monkeypatch, tmp_path):
    monkeypatch.setitem(METHODS, "blurred", Method.of(BlurredEngine))
    (tmp_path / "m.py").write_text(MODEL)
    return tmp_path / "m.py"


def test_each_method_has_its_own_tolerance_unless_one_is_given(path):
    network = sanpf.load(path)
    assert sanpf.solve(network, "blurred").tol == 0.1
    assert sanpf.solve(network, "blurred", 1e-10).tol == 1e-10
    assert sanpf.solve(network, "blurred", seed=7).seed == 7
    assert not sanpf.solve(network).approximate
    assert "blurred" not in sanpf.compare(network).times
    with pytest.raises(sanpf.ModelError, match="seed is -1"):
        sanpf.solve(network, "blurred", seed=-1)


def test_errors_pass_through_arithmetic(path):
    network = sanpf.load(path)
    law, serve, q = sanpf.solve(network, "blurred"), sanpf.throughput("serve"), sanpf.state("q")
    assert law.estimate("n") == pytest.approx((0.25, 0.025))
    assert law.estimate(serve) == pytest.approx((0.75, 0.075))
    assert law.estimate("wait") == pytest.approx((1 / 3, 1 / 3 * (1.1 / 0.9 - 1)))
    assert law.estimate(1 / (serve - 2.9 * q)).error == math.inf


def test_the_command_and_the_sweep_show_the_errors(path):
    arguments = ["solve", str(path), "--method", "blurred", "--only", "n"]
    found = json.loads(CliRunner().invoke(app, [*arguments, "--json"]).stdout)
    assert found["approximate"] and found["errors"] == pytest.approx({"n": 0.025})
    assert "2.5e-02" in CliRunner().invoke(app, arguments).stdout
    with ThreadPoolExecutor(1) as pool:
        table = sanpf.sweep(path, {"lam": [1, 3]}, method="blurred", executor=pool)
    assert table.results == ["n", "wait"]
    assert table["error(n)"] == pytest.approx([0.025, 0.05])
