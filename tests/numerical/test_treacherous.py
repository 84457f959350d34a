"""The proof, set against the iterative solvers' own estimates of their errors."""

import numpy as np
import pytest

from descriptors.adjoint import correctors
from sanpf import solve
from tests.treacherous import KINDS


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "by_iteration"), [(0, False), (1, True), (2, False), (3, True)])
def test_an_answer_lies_in_its_proved_interval(kind, seed, by_iteration, monkeypatch):
    if by_iteration:
        monkeypatch.setattr(correctors, "COMPILE_ABOVE", 0)
    network, measures = KINDS[kind](np.random.default_rng(seed), 600)
    result = solve(network, solver="multilevel" if kind == "regions" else "aggregation")
    for measure in measures:
        value = result.mean(measure)
        assert result.bounds(measure) == pytest.approx((value, value), rel=1e-8, abs=0)
