"""Each method for the values from every state, against high precision or a closed form."""

import mpmath
import numpy as np
import pytest

from descriptors import Descriptor, NotConverged, Settings, Term, TooLarge
from descriptors.adjoint import correctors
from descriptors.timed import evolution, squaring
from descriptors.timed.backward import Backward
from descriptors.timed.implicit import Implicit


def walk(size, up, down):
    moves = [Term([np.eye(size, k=1)], up), Term([np.eye(size, k=-1)], down)]
    return Backward(Descriptor([size], moves), Settings())


@pytest.fixture
def without_reduction(monkeypatch):
    def refuse(*_):
        raise TooLarge("reduction is switched off")

    monkeypatch.setattr(correctors, "Direct", refuse)


def test_sweeps_prove_tiny_chances_and_long_waits(without_reduction):
    level = np.arange(120)
    found = walk(120, 1, 3).on_leaving(1.0 * (level == 119), (level > 0) & (level < 119))
    assert found == pytest.approx((3.0**level - 1) / (3.0**119 - 1), rel=1e-9, abs=0)
    steps = (3.0 ** np.arange(1, 21) - 1) / 2
    found = walk(21, 1, 3).earned(np.ones(21), level[:21] < 20)
    assert found[:20] == pytest.approx(np.cumsum(steps[::-1])[::-1], rel=1e-9)


@pytest.mark.parametrize("leaking", [False, True])
@pytest.mark.parametrize("method", ["steps", "squaring", "implicit"])
def test_each_method_over_time_matches_high_precision(monkeypatch, method, leaking):
    monkeypatch.setattr(squaring, "is_quicker", lambda *_: method == "squaring")
    monkeypatch.setattr(evolution, "_NOT_WORTH_PLANNING", 0 if method == "implicit" else np.inf)
    calls, sums = [], Implicit.sums
    monkeypatch.setattr(Implicit, "sums", lambda *given: calls.append(sums(*given)) or calls[-1])
    time = 200 if method == "steps" else 1e6
    fast, slow = np.array([[0, 3.0], [5, 0]]), np.eye(4, k=1) * 2e-8 + np.eye(4, k=-1) / time
    terms = [Term([fast, None]), Term([np.diag([1.0, 2.0]), slow])]
    chain = Backward(Descriptor([2, 4], terms), Settings())
    values, within = np.eye(8)[3], np.arange(8) % 4 >= leaking
    rates = np.kron(fast, np.eye(4)) + np.kron(np.diag([1, 2]), slow)
    with mpmath.workdps(60):
        bordered = mpmath.zeros(9)
        for i in np.flatnonzero(within).tolist():
            bordered[i, 8], bordered[i, i] = values[i], -mpmath.fsum(rates[i].tolist())
            for j in np.flatnonzero(rates[i]).tolist():
                bordered[i, j] = rates[i, j]
        exact = np.array(mpmath.expm(bordered * time).tolist(), dtype=float)
    assert chain.mean_at(values, within, time) == pytest.approx(exact[:8, 3], rel=1e-9, abs=0)
    assert chain.earned(values, within, time) == pytest.approx(exact[:8, 8], rel=1e-9, abs=0)
    assert bool(calls) == (method == "implicit")


def test_steps_end_once_the_values_have_settled(monkeypatch):
    monkeypatch.setattr(squaring, "is_quicker", lambda *_: False)
    monkeypatch.setattr(evolution, "_NOT_WORTH_PLANNING", np.inf)
    chain = walk(4, 1, 3)
    found = chain.mean_at(np.eye(4)[3], chain.everywhere, 1e12)
    assert found == pytest.approx(np.full(4, 1 / 40), rel=1e-9)


@pytest.mark.parametrize("spoiling", [1e-3, 1.0, 1e3])
def test_a_faulty_iteration_gives_a_proved_answer_or_falls_back(monkeypatch, spoiling):
    random, honest, calls = np.random.default_rng(0), correctors.Gmres.solve, []

    def solve(*given):
        calls.append(x := honest(*given))
        return x * (1 + spoiling * random.random(len(x)))

    every = correctors.candidates
    monkeypatch.setattr(correctors.Gmres, "solve", solve)
    monkeypatch.setattr(correctors, "candidates", lambda system: iter([*every(system)][1:]))
    steps = (3.0 ** np.arange(1, 9) - 1) / 2
    found = walk(9, 1, 3).earned(np.ones(9), np.arange(9) < 8)
    assert found[:8] == pytest.approx(np.cumsum(steps[::-1])[::-1], rel=1e-9)
    assert calls


def test_sweeps_refuse_what_they_cannot_prove_and_each_solver_says_why(without_reduction):
    with pytest.raises(NotConverged, match=r"reduction is switched off; (sweeps|GMRES)"):
        walk(61, 1, 3).earned(np.ones(61), np.arange(61) < 60)
