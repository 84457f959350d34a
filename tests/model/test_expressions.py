"""Expressions against Python's own arithmetic."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from sanpf import Automaton, Network, state
from sanpf.model.expressions.text import parse_expression
from sanpf.numerical.building import compile_closed

FORMS = ["({} + {})", "({} - {})", "({} * {})", "({} < {})", "({} == {})", "min({}, {})"]
FORMS += [
    "({} / (1 + abs({})))",
    "({} // (1 + abs({})))",
    "({} != 0 and {} != 0)",
    "({} if a else {})",
]
TEXTS = st.recursive(
    st.sampled_from(["a", "b", "c", "d", "0", "1", "2"]),
    lambda parts: st.builds(str.format, st.sampled_from(FORMS), parts, parts),
    max_leaves=8,
)
EVERYWHERE = Network([Automaton(name, states=4) for name in "abcd"], initial=state("a") >= 0)


@settings(derandomize=True, deadline=None, database=None, max_examples=80)
@given(TEXTS)
def test_factored_and_grouped_evaluation_equals_python(text):
    compiled = compile_closed(EVERYWHERE, None)
    states = compiled.descriptor.states().tolist()
    expected = [eval(text, dict(zip("abcd", each, strict=True))) for each in states]
    np.testing.assert_allclose(compiled.values(parse_expression(text)), expected, atol=1e-12)
