"""Expressions as linear combinations."""

import numpy as np
import pytest

from sanpf import minimum, parameter, state
from sanpf.model.expressions.linear import CONSTANT, addends, affine, coefficients

a, b = state("a"), state("b")


@pytest.mark.parametrize(
    ("node", "expected"),
    [
        (a + b + 3, [2, 2, 2]),
        (a - b, [2, -2]),
        (-a, [-2]),
        (3 * a * parameter("p", 5), [0, 30, 0]),
        (a / 4, [0.5, 0]),
        (a * b, None),
        (4 / a, None),
        (a / 0, None),
        (minimum(a, 1), None),
        (parameter("p", 5) + 1, None),
    ],
)
def test_the_coefficients_of_one_operation(node, expected):
    assert coefficients(node, 2.0) == expected


def test_addends_add_up_to_the_expression():
    expression = 3 - (a - 2 * (b + a * b)) / 4 + 0 * a + -minimum(a, b)
    values = {"a": np.arange(5.0), "b": np.arange(5.0)[::-1]}

    def at(node):
        return node.evaluate(lambda variable: values[variable.automaton])

    terms = addends(expression)
    assert [scale for scale, _ in terms] == [-1, 0.5, 0.5, -0.25, 1]
    assert np.array_equal(sum(scale * at(term) for scale, term in terms), at(expression))


def test_addends_leave_the_chosen_nodes_whole():
    inner = a + b
    terms = addends(a - inner, lambda node: node is inner)
    assert [(scale, id(term)) for scale, term in terms] == [(-1, id(inner)), (1, id(a))]


def test_like_terms_are_collected():
    form = affine((4 * a + 6) / 2 - a + a * b - b - (a * b - b) + 2 * minimum(a, b))
    assert form == {a.digest: 1, CONSTANT: 3, minimum(a, b).digest: 2}


def test_shared_operands_are_collected_once():
    doubled = a
    for _ in range(100):
        doubled = doubled - -doubled
    assert affine(doubled) == {a.digest: 2.0**100}
