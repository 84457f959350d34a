"""Errors and warnings carry their places as data, whatever the names hold."""

import copy
import json
import pickle

import pytest

from sanpf import (
    DOWN,
    LEVEL,
    NATURALS,
    UP,
    Active,
    Automaton,
    Domino,
    Event,
    ModelError,
    Network,
    NoProductForm,
    Passive,
    Place,
    SanpfError,
    SanpfWarning,
    TooLarge,
    Unstable,
    load,
    solve,
    state,
)
from sanpf.errors import Message
from sanpf.formats.common.source import SourceText

A, B, SYNC = "it's, a=1", "automaton 'x' in state 3", "go: now; 'label'"
BUSY, WAITING = "up and busy", "down, waiting"
FLIP = [[0, 1], [2, 0]]


def place_of(call, kind=ModelError):
    with pytest.raises(kind) as caught:
        call()
    again = pickle.loads(pickle.dumps(caught.value))
    assert (type(again), str(again)) == (type(caught.value), str(caught.value))
    assert again.place == caught.value.without_frames().place == caught.value.place
    return again.place


def pair():
    return Automaton(A, FLIP, [BUSY, WAITING]), Automaton(B, FLIP, [BUSY, WAITING])


def test_faults_in_a_model_name_their_parts():
    a, b = pair()
    assert place_of(lambda: Automaton(A, (1 - LEVEL) * DOWN, 3)) == Place(A, states=("2",))
    assert place_of(lambda: Event(SYNC, -1, {a: FLIP})) == Place(synchronisation=SYNC)
    half = [[0, 1], [0.5, 0]]
    assert place_of(lambda: Domino(SYNC, (a, FLIP), (b, half))) == Place(B, SYNC, None, (WAITING,))
    entries = [Active(SYNC, a, FLIP), Passive(SYNC, b, FLIP)]
    assert place_of(lambda: Network([a, b], entries)) == Place(B, SYNC, states=(WAITING,))
    assert place_of(lambda: Network([a, b], entries[:1])) == Place(A, SYNC)
    assert place_of(lambda: Network([a, b], initial={B: {BUSY: -1}})) == Place(B, states=(BUSY,))


def test_a_fault_in_a_rate_is_its_owners_and_not_that_of_what_it_reads():
    reader = Automaton(A, (state(B) == "gone") * UP, 2)
    assert place_of(lambda: Network([reader, pair()[1]])) == Place(A)


@pytest.mark.parametrize("method", ["domino", "pit"])
def test_a_refused_product_form_has_its_states(method):
    a, b = pair()
    entries = [Active(SYNC, a, [[0, 1], [0, 0]]), Passive(SYNC, b, [[0, 1], [1, 0]])]
    place = place_of(lambda: solve(Network([a, b], entries), method), NoProductForm)
    assert (place.automaton, place.synchronisation) == (A, SYNC)
    assert sorted(place.states) == [WAITING, BUSY]


@pytest.mark.parametrize("method", ["auto", "descriptor"])
def test_an_unstable_automaton_is_named(method):
    network = Network([Automaton(B, FLIP), Automaton(A, 2 * UP + DOWN, NATURALS)])
    assert place_of(lambda: solve(network, method), Unstable) == Place(A)


@pytest.mark.parametrize("method", ["descriptor", "simulation"])
def test_an_invalid_rate_has_its_joint_state(method):
    a, b = pair()
    rate = 1 - 2 * ((a.state == BUSY) & (b.state == WAITING))
    network = Network([a, b], [Event(SYNC, rate, {a: FLIP})])
    place = place_of(lambda: solve(network, method).mean(a))
    assert place == Place(synchronisation=SYNC, joint={A: BUSY, B: WAITING})


def test_a_warning_has_a_place():
    a, b = pair()
    with pytest.warns(SanpfWarning, match="can never fire") as caught:
        Network([a, b], [Event(SYNC, 1, {a: FLIP, b: [[0, 0], [0, 0]]})])
    assert pickle.loads(pickle.dumps(caught[0].message)).place == Place(B, SYNC)


def test_a_script_adds_its_line_to_the_place(tmp_path):
    path = tmp_path / "a:1:2: b.py"
    path.write_text(f"from sanpf import *\n\nq = Automaton({A!r}, -1 * UP, 2)\n")
    assert place_of(lambda: load(path)) == Place(A, file=str(path), line=3, column=5)


def test_a_document_adds_its_pointer(tmp_path):
    automata = [{"name": A, "states": 3, "moves": [{"rate": "1 - LEVEL", "shift": -1}]}]
    path = tmp_path / "m.json"
    path.write_text(json.dumps({"format": "sanpf", "version": 1, "automata": automata}))
    wanted = Place(A, states=("2",), file=str(path), pointer="/automata/0/moves/0")
    assert place_of(lambda: load(path)) == wanted


def test_a_fault_that_shows_only_in_solving_keeps_its_line(tmp_path):
    path = tmp_path / "m.prism"
    path.write_text("ctmc\nmodule m\n  x : [0..1];\n  [] true -> 1 : (x'=x+1);\nendmodule\n")
    place = place_of(lambda: solve(pickle.loads(pickle.dumps(load(path)))))
    assert (place.file, place.line, list(place.joint.values())) == (str(path), 4, ["(x=1)"])


def test_a_limit_outlives_wrapping():
    with pytest.raises(TooLarge) as caught, SourceText("m.san", "a\nbc").at(3):
        raise TooLarge("too many", needed=9, available=4, unit="states").at(automaton=A)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.needed, error.available, error.unit) == (9, 4, "states")
    assert error.place == Place(A, file="m.san", line=2, column=2)


def test_details_go_with_what_they_belong_to():
    inner = Message("text", automaton=A, states=(BUSY,), file="a", line=1, column=2)
    assert copy.deepcopy(inner).place == SanpfError(inner).place == inner.place
    assert SanpfError(inner).at(automaton=B, file="b").place == Place(B, file="b")
    assert SanpfError("automaton 'a' in state 3").place == Place()
