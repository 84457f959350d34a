"""The estimates that choose among methods."""

import math

import numpy as np
import pytest

from descriptors import costs


def test_a_solve_takes_longer_on_more_states_however_many():
    seconds = [costs.solve_seconds(10.0**power) for power in range(0, 300, 3)]
    assert seconds[0] > 0 and (np.diff(seconds) > 0).all() and math.isfinite(seconds[-1])


def test_only_a_large_solve_pays_for_loading_the_kernels():
    assert costs.solve_seconds(1000) < costs.LOAD_KERNELS / 10
    assert costs.solve_seconds(1e6) > costs.LOAD_KERNELS


def test_a_dense_product_within_the_quick_flops_takes_as_long_as_loading_the_kernels():
    states = round((costs.QUICK_FLOPS / 2) ** (1 / 3))
    assert costs.dense_product_seconds(states) == pytest.approx(costs.LOAD_KERNELS, rel=0.01)
