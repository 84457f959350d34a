"""Errors that are put into the product-form code are caught, and never returned as an answer."""

import json

import numpy as np
import pytest

from sanpf import (
    DOWN,
    FLUSH,
    LEVEL,
    NATURALS,
    UP,
    Active,
    Automaton,
    Domino,
    Event,
    Network,
    Passive,
    SanpfWarning,
    compare,
    solve,
    state,
)
from sanpf.audit.balance import INDEPENDENT, Refuted, audit
from sanpf.model.moves import Moves
from sanpf.productform.isolation import caps
from sanpf.productform.law import factors, shared
from sanpf.productform.law.claim import LawClaim
from sanpf.productform.routes import domino, roles
from sanpf.productform.terms.cooperation import Cooperation
from sanpf.stations import jackson
from tests import product_networks as kinds
from tests.productform.support import close, example, queue

TANDEM = jackson([0.2, 0, 0, 0, 0], [2, 3, 4, 5, 6], np.eye(5, k=1))


def spoil(monkeypatch, change):
    """Put `change(rule, automaton, moves)` in place of each rule's moves, as a model is read."""
    add = Cooperation._add

    def wrong(rule):
        [part] = rule.parts
        return rule._replace(parts=(part._replace(moves=change(rule, *part)),))

    monkeypatch.setattr(Cooperation, "_add", lambda self, rules: add(self, map(wrong, rules)))


def spoil_terms(monkeypatch, chosen, factor=1.1):
    """Scale the timed moves that `chosen(automaton, sends)` picks."""

    def scaled(rule, automaton, moves):
        is_chosen = rule.hears is None and chosen(automaton.name, rule.sends)
        return moves * factor if is_chosen else moves

    spoil(monkeypatch, scaled)


def test_compare_does_not_say_that_two_wrong_routes_agree(monkeypatch):
    spoil_terms(monkeypatch, lambda name, sends: name == "q2")
    result = compare(TANDEM, truncate=3)
    assert not result.agree and list(result.solutions) == ["descriptor"]
    assert "The routes agree" not in str(result) and "DISAGREE" in str(result)
    audits = json.loads(json.dumps(result.as_dict()))["audits"]
    assert [(each["route"], each["passed"]) for each in audits] == [
        ("domino", False),
        ("pit", False),
    ]


def test_solve_warns_and_answers_by_the_descriptor(monkeypatch):
    spoil_terms(monkeypatch, lambda name, sends: name == "q1")
    with pytest.warns(SanpfWarning, match="fails the independent test"):
        result = solve(jackson([1, 0], [4, 5], np.eye(2, k=1)))
    assert result.method == "descriptor" and result.mean("q1") == close(1 / 4, 1e-8)
    with pytest.raises(Refuted):
        solve(TANDEM, "pit", approximate=True)


@pytest.mark.parametrize("kind", kinds.KINDS, ids=lambda kind: kind.__name__)
def test_the_law_of_a_model_with_one_other_rate_is_refuted(kind):
    """The law is a true product form, and passes its own proof. Only the model differs."""
    network, _ = kind(np.random.default_rng(0))
    claim = LawClaim(solve(network, "pit")._law)
    assert audit(network, claim).error < 1e-12
    timed = [entry for entry in network.synchronisations if not isinstance(entry, Passive)]
    for entry in timed:
        (automaton, moves), *others = entry.parts
        if isinstance(entry, Active) and network.labels[entry.label].receiver is automaton:
            continue  # a customer who comes straight back changes nothing
        extra = Event("extra", 1e-4, {automaton: moves, **dict(others)})
        if isinstance(entry, Active):
            extra = Active(entry.label, automaton, 1e-4 * moves)
        with pytest.raises(Refuted):
            audit(
                Network(network.automata, [*network.synchronisations, extra], network.initial),
                claim,
            )
    local = [(a, Moves(a.F.terms[:1])) for a in network.automata if a.F.terms]
    for automaton, moves in local:
        extra = Event("extra", 1e-4, {automaton: moves})
        with pytest.raises(Refuted):
            audit(
                Network(network.automata, [*network.synchronisations, extra], network.initial),
                claim,
            )
    assert timed or local


@pytest.mark.parametrize(
    "name",
    ["triggers", "iterated_deletion", "partial_flushing", "reset_cycle", "closed_cycle", "bcmp"],
)
def test_a_wrong_term_in_an_example(monkeypatch, name):
    network = example(name)
    spoil_terms(monkeypatch, lambda own, sends: own == network.automata[0].name, 1.0001)
    with pytest.raises(Refuted):
        solve(network, "pit")


@pytest.mark.parametrize("slow", [False, True])
def test_one_wrong_term_among_two_thousand_queues(monkeypatch, slow):
    count, pace = 2000, 1e-7 if slow else 1.0
    queues = [queue(f"q{n}", *np.array([1, 2]) * (pace if n == 1234 else 1)) for n in range(count)]
    entries = []
    for n, own in enumerate(queues):
        rate = pace if n in (1233, 1234) else 1.0
        entries += [Active(f"to{(n + 1) % count}", own, rate * DOWN), Passive(f"to{n}", own, UP)]
    spoil_terms(monkeypatch, lambda name, sends: name == "q1233" and sends is not None, 1.01)
    with pytest.raises(Refuted, match="'q1234'" if slow else "inflow and outflow"):
        solve(Network(queues, entries), "pit")


def test_a_dropped_move_at_a_high_level(monkeypatch):
    spoil(monkeypatch, lambda rule, automaton, moves: Moves(moves.terms[:2]))
    with pytest.raises(Refuted):
        solve(Network([Automaton("a", UP + 2 * DOWN + FLUSH.where(LEVEL == 50), NATURALS)]), "pit")


def test_a_wrong_translation_into_dominoes(monkeypatch):
    other = jackson([0.2, 0, 0, 0, 0], [2, 3, 4.4, 5, 6], np.eye(5, k=1))
    translation = domino.as_dominoes(other)
    monkeypatch.setattr(domino, "as_dominoes", lambda model: translation)
    with pytest.raises(Refuted):
        solve(TANDEM, "domino")


def test_wrong_roles(monkeypatch):
    assigned = roles._assigned
    monkeypatch.setattr(
        roles, "_assigned", lambda active, passive, _: assigned(active, passive, [])
    )
    with pytest.raises(Refuted):
        solve(example("closed_cycle"), "pit")


def test_a_wrong_tail(monkeypatch):
    """The law that is handed out is audited, not the one that was proved."""
    continued = factors._continued
    monkeypatch.setattr(
        factors, "_continued", lambda laws, rows, window: continued(laws, rows, window) * 1.001
    )
    with pytest.raises(Refuted):
        solve(TANDEM, "pit")


@pytest.mark.parametrize(
    "spoil", [lambda log: log[:-1], lambda log: log + 0.01 * np.arange(4) ** 2]
)
def test_a_wrong_cap(monkeypatch, spoil):
    cap, busy = caps.Cap, sum(state(f"c{n}") for n in range(40))
    monkeypatch.setattr(
        caps, "Cap", lambda total, flip, log, plain: cap(total, flip, spoil(log), plain)
    )
    with pytest.raises(Refuted):
        solve(Network(Automaton(f"c{n}", (busy < 3) * UP + DOWN, 2) for n in range(40)), "pit")


def test_a_wrong_shared_station(monkeypatch):
    monkeypatch.setattr(shared.SharedFactor, "log_balance", lambda self, n: np.zeros(len(n)))
    with pytest.raises(Refuted):
        solve(kinds.mixed_classes(np.random.default_rng(0))[0], "pit")


def test_an_approximation_is_not_said_to_be_audited():
    result = solve(example("finite_domino").with_parameters(skip=2.5), approximate=True)
    assert INDEPENDENT not in dict(result.checks)
    with pytest.raises(Refuted):
        audit(result.network, LawClaim(result._law))


def test_many_tails_that_are_too_long_to_sum():
    """Every sample finds some queue empty, and a flush fills that state from all the others."""
    network = Network(Automaton(f"q{n}", 2 * UP + DOWN + 1e-5 * FLUSH, NATURALS) for n in range(40))
    empty = 2e-5 / (1 + 1e-5 + np.sqrt((1 + 1e-5) ** 2 + 4e-5))
    assert solve(network, "pit").candidate.laws[0].mass[7, 0] == close(empty, 1e-8)
    other = Network(
        [*network.automata[1:], Automaton("q0", 2 * UP + DOWN + 2e-5 * FLUSH, NATURALS)]
    )
    with pytest.raises(Refuted):
        audit(other, LawClaim(solve(network, "pit")._law))


def test_a_domino_of_three_hundred_steps():
    queues = [queue(f"q{n}", 1, 1.01) for n in range(300)]
    result = solve(Network(queues, [Domino.chain("d", *((q, DOWN) for q in queues))]), "domino")
    signals = 1.0
    for _ in queues[1:]:
        signals *= 1 / (1.01 + signals)
    assert result.probability("q299 > 0") == close(1 / (1.01 + signals))
