"""The normal form of local moves and synchronisations."""

import pytest

from sanpf import (
    DOWN,
    UP,
    Active,
    Automaton,
    Domino,
    Event,
    ModelError,
    Network,
    NoProductForm,
    Passive,
    parameter,
    solve,
    throughput,
)
from sanpf.model.lowering import NormalForm, lower

a, b, c = (Automaton(name, 1.0 * UP + 2.0 * DOWN, states=3) for name in "abc")
MIXED = Network(
    [a, b, c],
    [
        Domino("alone", (a, DOWN)),
        Domino("d", (a, DOWN), (b, DOWN), (c, UP)),
        Event("e", 3.0, {a: UP, c: DOWN}),
        Active("x", b, DOWN),
        Passive("x", c, 0.5 * UP, emits="y"),
        Passive("x", c, 0.25 * DOWN, otherwise="stay"),
        Passive("y", a, UP),
    ],
)


def summary(rule):
    return rule.place, "".join(part.automaton.name for part in rule.parts), rule.hears, rule.sends


def test_every_kind_of_move_becomes_rules():
    assert list(map(summary, lower(MIXED))) == [
        *((f"automaton '{name}', F", name, None, None) for name in "abc"),
        ("label 'x'", "b", None, "x"),
        ("label 'x'", "c", "x", "y"),
        ("label 'x'", "c", "x", None),
        ("label 'y'", "a", "y", None),
        ("domino 'alone'", "a", None, None),
        ("domino 'd'", "a", None, "d"),
        ("domino 'd'", "b", "d", "d#2"),
        ("domino 'd'", "c", "d#2", None),
        ("event 'e'", "ac", None, None),
    ]
    assert {r.action: r.rate.value for r in lower(MIXED) if r.action} == {"alone": 1, "e": 3}


def test_each_label_has_one_receiver():
    found = NormalForm(MIXED).receivers
    assert {name: (r.automaton, r.stays, len(r.reactions)) for name, r in found.items()} == {
        "x": (c, True, 2),
        "y": (a, False, 1),
        "d": (b, True, 1),
        "d#2": (c, True, 1),
    }


def test_timed_rules_come_in_the_order_asked_for():
    names = [rule.name for rule in NormalForm(MIXED).timed("event", "automaton")]
    assert names == ["e", "a", "b", "c", "x", "alone", "d"]


def test_roles_make_an_event_a_chain_that_can_block():
    active, passive = list(lower(MIXED, {"e": MIXED.events[0].parts[::-1]}))[-2:]
    assert summary(active) == ("event 'e'", "c", None, "e")
    assert summary(passive) == ("event 'e'", "a", "e", None)
    assert not passive.stays


@pytest.mark.parametrize(
    "others",
    [[Active("d#2", c, DOWN), Passive("d#2", a, UP)], [Domino("d#2", (c, DOWN), (a, UP))]],
)
def test_the_name_of_a_step_cannot_be_taken_twice(others):
    network = Network([a, b, c], [Domino("d", (a, DOWN), (b, DOWN), (c, UP)), *others])
    for method, error in [("descriptor", ModelError), ("pit", NoProductForm)]:
        with pytest.raises(error, match="'d#2' is also a step of domino"):
            solve(network, method)


def test_a_master_alone_has_a_throughput_and_its_derivative():
    switch = Automaton("switch", 1.0 * UP, states=2)
    network = Network([switch], [Domino("off", (switch, parameter("mu", 3.0) * DOWN))])
    law = solve(network, "descriptor")
    assert law.throughput("off") == pytest.approx(3 / 4, rel=1e-12)
    assert law.sensitivities(throughput("off"))["mu"] == pytest.approx(1 / 16, rel=1e-8)
