"""Where expressions switch, turn and settle, against their values at every level."""

import math

import numpy as np
import pytest

from sanpf import INTEGERS, LEVEL, NATURALS, NotConverged, maximum, minimum, state, where
from sanpf.model.enclosures import vanishes
from sanpf.model.expressions import apply
from sanpf.model.states import StateSpace
from sanpf.model.thresholds import own_settling_level, own_threshold, threshold, turning_levels

a, b, up, z = map(state, ["a", "b", "up", "z"])
SPACES = {"a": NATURALS, "b": NATURALS, "up": StateSpace.of(3), "z": INTEGERS}.__getitem__


def exp(x):
    return apply("exp", x)


@pytest.mark.parametrize(
    ("expression", "level"),
    [
        (a > 3, 3),
        (a * 0.1 >= 4.55, 46),
        (minimum(1e9 * a, 2e9), 2),
        (a * a < 1e10, 100_000),
        (a - b == 70, 70),
        (-math.inf < a + 5, 0),
        (a % 2 == 0, 0),
        (a > b, 0),
        (abs(a - 3600) < 50, 3650),
        (abs(z + 500) < 3, 503),
        (minimum(a, b) >= 35, 35),
        (a * b >= 1000, 32),
        (a >= 60 * up, 120),
        (abs(a * up - 3600) < 50, 3650),
        (a / (a + 1) < 0.99, 99),
        (a**2 > 1000 * a, 1000),
        (a % 1000 == 999, 999),
        (a * (a % 2) > 3600, 3600),
        (a // 35, 34),
    ],
    ids=str,
)
def test_the_level_at_which_an_expression_last_switches(expression, level):
    assert threshold(expression, SPACES) == level


@pytest.mark.parametrize("seed", range(30))
def test_no_single_level_is_passed_over(seed):
    random = np.random.default_rng(seed)
    at = int(10 ** random.uniform(1, 7))
    spellings = [
        abs(LEVEL - at) < 0.5,
        (LEVEL - at) ** 2 <= 0,
        LEVEL * (2 * at - LEVEL) >= at * at,
        maximum(LEVEL - at, at - LEVEL) == 0,
        exp(-abs(LEVEL - at)) > 0.9,
        1 / (1 + abs(2 * LEVEL - 2 * at)) > 0.5,
    ]
    assert at <= own_threshold(spellings[seed % len(spellings)], NATURALS) <= at + 1


def test_a_comparison_that_bounds_cannot_decide_is_refused():
    tangled = apply("sqrt", a * a + 1) * apply("log", a + 2) > a * apply("log", a + 2)
    with pytest.raises(NotConverged, match="bounds do not show"):
        threshold(tangled, SPACES)


@pytest.mark.parametrize(
    ("expression", "near"),
    [
        (1 - 0.3 * exp(-(((a - 3600) / 20) ** 2)), [3600]),
        (1 + 1 / (1 + (a - 500_000) ** 2), [500_000]),
        (a * exp(-a / 1000), [1000]),
        (a**2 / (100 + a**2), []),
        (2 * a**0.5 / (1 + b), []),
        (1 + a % 2, []),
    ],
    ids=str,
)
def test_the_humps_and_dips_of_a_smooth_rate(expression, near):
    assert turning_levels(expression, SPACES, ("a", 1)) == pytest.approx(near, rel=0.01)


@pytest.mark.parametrize(
    ("expression", "level"),
    [
        (where(abs(LEVEL - 3600) < 50, 0.98, 1.0), 3650),
        (2 * LEVEL / maximum(LEVEL, 7), 7),
        (LEVEL + 3 - LEVEL, 0),
        (LEVEL / (LEVEL + 1), None),
    ],
    ids=str,
)
def test_the_level_from_which_a_rate_is_constant(expression, level):
    assert own_settling_level(expression, NATURALS, 10_000) == level


def test_what_is_zero_everywhere_or_past_a_level():
    assert vanishes((up > 2) * a, SPACES)
    assert vanishes((a < 5) & (b < 5), SPACES, beyond=5)
    assert not vanishes((a < 5) & (b < 6), SPACES, beyond=5)
    assert not vanishes(minimum(a, b) >= 35, SPACES, beyond=5)
