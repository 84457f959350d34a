"""Definitions that use each other, in any order and to any depth."""

import pytest

from sanpf import ModelError, evaluate
from sanpf.document import names
from sanpf.document.reader import DocumentReader
from tests.server.models import document

LENGTH = 3000
LAST = f"d{LENGTH - 1}"


def read(definitions, rate):
    queue = {"name": "q", "type": "Queue", "rate": rate, "arrivals": 1}
    model = document(definitions=definitions, stations=[queue], results={"n": "q"})
    return DocumentReader(model, {}).network()


def chain(first, order):
    links = [("d0", first), *((f"d{k}", f"d{k - 1} + 1") for k in range(1, LENGTH))]
    return dict(links[::order])


@pytest.fixture(autouse=True)
def linear_work(monkeypatch):
    parse, calls = names.parse_expression, iter(range(2 * LENGTH + 10))

    def counted(*given):
        assert next(calls, None) is not None, "definitions are read again and again"
        return parse(*given)

    monkeypatch.setattr(names, "parse_expression", counted)


@pytest.mark.parametrize("order", [1, -1])
def test_a_long_chain_is_read(order):
    assert evaluate(read(chain(2, order), LAST))["n"] == pytest.approx(1 / LENGTH)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("first", "fault"), [("z", "there is no .* 'z'"), (LAST, ".* uses itself")]
)
def test_a_fault_at_its_far_end_is_named(order, first, fault):
    with pytest.raises(ModelError, match=f"^/definitions/d0: {fault}"):
        read(chain(first, order), LAST)


def test_a_sum_of_many_later_definitions():
    terms = {f"d{k}": f"{k} % 2" for k in range(LENGTH)}
    network = read({"total": f"sum({', '.join(terms)})"} | terms, "total")
    assert evaluate(network)["n"] == pytest.approx(1 / (LENGTH / 2 - 1))


def test_tables_and_expressions_use_each_other():
    definitions = {
        "a": "t[i] / (b - 1)",
        "t": [0, "u[1]", "4 * b"],
        "i": "u[0]",
        "u": [2, 7],
        "b": 3,
    }
    assert evaluate(read(definitions, "a"))["n"] == pytest.approx(1 / 5)
    with pytest.raises(ModelError, match="'t' uses itself"):
        read({"t": ["t[0]"]}, 2)
