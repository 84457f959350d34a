"""The places of problems come from data, so no name can mislead the server."""

import pytest

from sanpf import Automaton, Network, NoProductForm, TooLarge
from sanpf.server.problems import located
from tests.server.models import document, line

BUSY, WAITING, NAME = "up and busy", "down, waiting", "it's 'b', in state 0"


def arcs(*triples):
    return [{"from": source, "to": target, "rate": rate} for source, target, rate in triples]


def awkward(rate=1):
    flips = arcs((BUSY, WAITING, 1), (WAITING, BUSY, 1))
    sent = arcs((BUSY, WAITING, rate))
    return document(
        automata=[{"name": n, "states": [BUSY, WAITING], "moves": flips} for n in ("b", NAME)],
        synchronisations=[
            {"type": "active", "label": "a, b", "automaton": NAME, "moves": sent},
            {"type": "passive", "label": "a, b", "automaton": "b", "moves": flips[:1]},
        ],
    )


def test_states_come_back_whole(server):
    [reason] = server.ask("analyse", awkward(), numerical=False)["verdict"]["reasons"]
    place = reason["place"]
    assert place.pop("joint").keys() == {"b", NAME}
    assert place == {
        "automaton": NAME,
        "node": NAME,
        "pointer": "/automata/1",
        "synchronisation": "a, b",
        "states": [BUSY, WAITING],
    }


def test_an_invalid_rate_has_its_joint_state(server):
    place = server.ask("solve", awkward(f"1 - 2 * (b == '{BUSY}')"), 422)["error"]["place"]
    assert place["joint"] == {"b": BUSY, NAME: BUSY}
    assert (place["synchronisation"], place["pointer"]) == ("a, b", "/synchronisations/0")


def test_a_warning_keeps_its_place(server):
    [warning] = server.ask("check", awkward(0))["warnings"]
    assert warning["place"] == {"synchronisation": "a, b", "pointer": "/synchronisations/0"}


def test_a_name_in_a_hint_is_no_place(server):
    model = line()
    model["connections"][0]["to"] = "q00"
    [error] = server.ask("check", model)["errors"]
    assert "'q0'" in error["message"] and error["place"] == {"pointer": "/connections/0/to"}


def test_a_limit_is_sent():
    sent = located(TooLarge("too many", needed=9, available=4, unit="states"))
    assert (sent["kind"], sent["needed"], sent["available"]) == ("TooLarge", 9, 4)
    assert sent["unit"] == "states"


@pytest.mark.parametrize(("name", "keys"), [("a", 4), ("a count of copies", 0)])
def test_only_the_models_own_names_are_sent(name, keys):
    refusal = NoProductForm("no").at(automaton=name, states=("0",), joint={name: "0"})
    assert len(located(refusal, None, Network([Automaton("a", [[0, 1], [1, 0]])]))["place"]) == keys
