"""`compare` on the papers' models, and on routes that disagree or do not apply."""

import json

import pytest

from sanpf import (
    DOWN,
    H_RESET,
    LEVEL,
    NATURALS,
    UP,
    Automaton,
    ModelError,
    Network,
    Unstable,
    compare,
    minimum,
    solve,
)
from sanpf.productform.routes import pit
from sanpf.stations import jackson
from tests.productform.support import close, example, printed, queue

DOMINOES = ["triggers", "finite_domino", "domino_flush", "long_domino", "linked_dominoes"]
DOMINOES += ["jackson_dominoes", "trigger_feedback"]
OTHERS = ["iterated_deletion", "partial_flushing", "reset_cycle", "mixed_chain", "case_study"]
OTHERS += ["skipping", "negative_populations", "closed_cycle", "blocking", "exclusion", "coxian"]
OTHERS += ["global_dependence", "bcmp"]


@pytest.mark.parametrize("name", DOMINOES + OTHERS)
def test_the_descriptor_confirms_each_example(name):
    result = compare(example(name))
    assert list(result.solutions) == ["domino"] * (name in DOMINOES) + ["pit", "descriptor"]
    assert result.agree
    assert result.distances[-1].second == "descriptor" and result.distances[-1].value < 1e-5


@pytest.mark.parametrize("number", range(6))
def test_the_descriptor_confirms_each_signal(number):
    result = compare(Network([example("signals").automata[number]]))
    assert result.agree and len(result.solutions) == 3


def test_the_table():
    result = compare(example("triggers"), truncate=12)
    assert result.rates[-1] == (
        "trigger#2",
        "Γ·Ω",
        printed(0.117647058824),
        printed(0.117647058824),
    )
    for text in ("Γ·Ω", "0.117647058824", "keeps levels up to 12", "The routes agree."):
        assert text in str(result)
    data = json.loads(json.dumps(result.as_dict()))
    assert data["agree"] is True and data["routes"]["descriptor"]["states"] == 13**3
    assert [each["independent"] for each in data["distances"]] == [False, True, True]
    assert [each["route"] for each in data["audits"] if each["passed"]] == ["domino", "pit"]
    assert str(result).endswith("The routes agree.")


def test_the_spoilt_domino_is_solved_by_the_descriptor_alone():
    spoilt = example("finite_domino").with_parameters(skip=2.5)
    result = compare(spoilt)
    assert set(result.reasons) == {"domino", "pit"} and "domino does not apply" in str(result)
    assert solve(spoilt).probability(master=0, slave=0, relay=0) == close(0.125344921734, 1e-9)


def test_the_true_error_of_an_approximation():
    result = compare(example("finite_domino").with_parameters(skip=2.5), approximate=True)
    (distance,) = result.distances
    assert distance.allowed is None and 1e-4 < distance.value < 0.05
    assert result.agree and "pit (approximate)" in str(result)


def test_a_wrong_route_is_caught(monkeypatch):
    wrong = pit.solve_pit(example("triggers").with_parameters(mu2=4.0001))
    monkeypatch.setattr(pit, "solve_pit", lambda *arguments, **options: wrong)
    result = compare(example("triggers"))
    assert not result.agree and "DISAGREE" in str(result)


def test_a_descriptor_that_does_not_fit_is_a_reason():
    switches = Network(Automaton(f"s{n}", [[0, 1], [3, 0]]) for n in range(64))
    queues = jackson([1] * 12, [2] * 12, [[0.01] * 12] * 12)
    for network in (switches, queues):
        result = compare(network, time_limit=1e-9)
        assert result.agree and {"descriptor", "simulation"} <= set(result.reasons)
        assert "only independent evidence is global balance" in " ".join(str(result).split())


def test_no_steady_state():
    with pytest.raises(Unstable):
        compare(Network([queue("a", 2, 1)]))


def test_each_queue_gets_its_own_cut():
    result = compare(jackson([0.95, 0], [1, 20], [[0, 1], [0, 0]]))
    assert result.agree and result.distances[-1].allowed < 1e-7
    assert result.solutions["descriptor"].states < 10_000
    given = compare(example("iterated_deletion"), truncate={"q1": 20, "q2": 10})
    assert given.agree and given.solutions["descriptor"].states == 21 * 11


def test_resets_to_a_law_that_is_not_geometric():
    moves = UP + 2 * minimum(LEVEL, 2) * DOWN + 8 * H_RESET
    result = compare(Network([Automaton("a", moves, NATURALS)]))
    assert result.agree and result.distances[-1].value < 1e-10


def test_bad_arguments():
    with pytest.raises(ModelError, match="is not a Network"):
        compare("triggers.py")
    with pytest.raises(ModelError, match="tol is -1"):
        compare(example("triggers"), tol=-1)
