"""Copies that consist of several automata are counted too, and no answer changes."""

import pickle
import random

import numpy as np
import pytest
import scipy.linalg

from sanpf import (
    DOWN,
    FLUSH,
    LEVEL,
    NATURALS,
    UP,
    Automaton,
    Domino,
    Event,
    ModelError,
    Network,
    evaluate,
    load,
    solve,
    state,
    transient,
    until,
    where,
)
from tests import oracle
from tests.reductions.test_lumping import close, counted

pytestmark = pytest.mark.filterwarnings("ignore::sanpf.SanpfWarning")


def clients(seed, count=3, bend=1):
    """Each has a mode and a buffer. The seed picks what ties them, and the declared order."""
    chance = random.Random(seed)
    modes = [Automaton(f"m{i}", {("off", "on"): 0.4}, ["off", "on"]) for i in range(count)]
    size, everyone = chance.choice([2, 3]), range(count)
    waiting = sum(state(f"b{i}") for i in everyone)
    loud = sum((modes[i].state == "on") * state(f"b{i}") for i in everyone)
    serve = chance.choice([2 * LEVEL, 3 / waiting, 1 + loud])
    buffers = [Automaton(f"b{i}", serve * DOWN, size) for i in everyone]
    server = Automaton("server", UP, 2)
    kinds = [
        lambda i, m, b: Event(f"x{i}", 0.7, {m: DOWN, b: FLUSH, server: DOWN}),
        lambda i, m, b: Domino(f"x{i}", (m, 0.6 * DOWN), (b, DOWN), (server, DOWN)),
        lambda i, m, b: Event(f"x{i}", where(b.state > 0, 0.1, 1 + waiting), {m: DOWN}),
        lambda i, m, b: Event(f"x{i}", 0.9 * (b.state == 0), {m: DOWN}),
    ]
    events = list(map(chance.choice(kinds), everyone, modes, buffers))
    for i, (mode, buffer) in enumerate(zip(modes, buffers, strict=True)):
        events.append(
            Event(f"put{i}", (bend if i == 1 else 1) * (mode.state == "on"), {buffer: UP})
        )
    if chance.random() < 0.4:
        pairs = [(i, j) for i in everyone for j in everyone if i != j]
        events += [Event(f"w{i}{j}", 0.3, {buffers[i]: DOWN, modes[j]: UP}) for i, j in pairs]
    if chance.random() < 0.4:
        events.append(Event("restart", 0.2, dict.fromkeys([*modes, *buffers], FLUSH)))
    mixed = {mode.name: {"off": 0.3, "on": 0.7} for mode in modes}
    start = chance.choice([None, mixed, waiting == 1])
    automata = chance.sample([*modes, *buffers, server], 2 * count + 1)
    return Network(automata, chance.sample(events, len(events)), start)


QUESTIONS = [state("b1"), (state("m0") == "on") * state("b0"), state("m2") * state("b0")]


@pytest.mark.parametrize("seed", range(10))
def test_answers_are_those_of_the_full_chain(seed):
    network = clients(seed)
    naive = oracle.Oracle(network)
    matrix, start = naive.matrix(), naive.initial()
    for result, law in (
        (solve(network, "descriptor"), start @ oracle.eventually(matrix)),
        (transient(network, 0.8), start @ scipy.linalg.expm(0.8 * matrix)),
    ):
        assert (counted(result), result.states) == ([3], len(law))
        assert result.vector == close(law)
        assert list(map(result.mean, QUESTIONS)) == close(
            [law @ naive.values(q) for q in QUESTIONS]
        )
        assert result.throughput("x1") == close(law @ naive.firing_rates("x1"))
        for names in (["b2", "server", "m0", "m2"], ["m1"], ["b1"]):
            joint = np.zeros(result.marginal(*names).shape)
            np.add.at(joint, tuple(naive.values(state(n)).astype(int) for n in names), law)
            assert np.asarray(result.marginal(*names)) == close(joint)
    reached = naive.values(goal := (state("b0") > 0) & (state("m1") == "off"))
    stopped = scipy.linalg.expm(1.5 * matrix * (1 - reached)[:, None])
    assert until(network, goal, 1.5) == close(start @ stopped @ reached)


@pytest.mark.parametrize("seed", [1, 2])
def test_one_changed_rate_keeps_its_unit_apart(seed):
    network = clients(seed, 4, bend=1 + 1e-6)
    result, naive = pickle.loads(pickle.dumps(solve(network, "descriptor"))), oracle.Oracle(network)
    law = naive.initial() @ oracle.eventually(naive.matrix())
    assert counted(result) == [3] and result.vector == close(law)
    assert result.mean(QUESTIONS[0]) == close(law @ naive.values(QUESTIONS[0]))
    assert result.marginal("b1", "m0").at(1, "on") == close(result.probability(b1=1, m0="on"))


def test_many_sources_with_buffers_beside_an_infinite_queue():
    """The units ignore each other, so each has the law of one alone."""

    def network(count):
        queue = Automaton("q", 2 * count * DOWN, NATURALS)
        modes = [Automaton(f"m{i}", 0.3 * UP + DOWN, 2) for i in range(count)]
        buffers = [Automaton(f"b{i}", modes[i].state * UP, 2) for i in range(count)]
        sends = [Event(f"send{i}", 0.5, {b: DOWN, queue: UP}) for i, b in enumerate(buffers)]
        return Network([*buffers, queue, *modes], sends)

    one, many = solve(network(1)), solve(network(9))
    assert counted(many) == [9]
    assert np.asarray(many.marginal("b7", "m7")) == close(np.asarray(one.marginal("b0", "m0")))
    assert many.probability("q > 0") == close(one.throughput("send0") / 2)


def test_pairs_of_prism_modules(tmp_path):
    def pair(i):
        return f"""
        module C{i} c{i}:[0..1]; [] c{i}=0 -> 0.1:(c{i}'=1); [end{i}] c{i}=1 -> 2/busy:(c{i}'=0);
        endmodule
        module T{i} t{i}:[0..1]; [] t{i}=0 & c{i}=1 -> 3:(t{i}'=1); [end{i}] t{i}=1 -> (t{i}'=0);
        endmodule"""

    busy = "+".join(f"t{i}" for i in range(25))
    text = f"ctmc formula busy={busy}; {''.join(map(pair, range(25)))}"
    (path := tmp_path / "pairs.prism").write_text(f'{text} rewards "b" true : busy; endrewards')
    result = solve(network := load(path), "descriptor")
    assert result.states == 3**25 and "has 351 states" in result.notes[0]
    # A closed BCMP network: two delays and one shared processor.
    law = np.cumprod([1, *((25 - k) / (10 + 1 / 3) / 2 for k in range(25))])
    assert list(evaluate(network, method="descriptor").values()) == close(
        [law @ np.arange(26) / law.sum()]
    )


def test_a_faulty_rate_in_a_unit_is_found():
    modes = [Automaton(f"m{i}", UP + DOWN, 2) for i in range(4)]
    buffers = [Automaton(f"b{i}", UP + (0.5 - modes[i].state) * DOWN, 2) for i in range(4)]
    with pytest.raises(ModelError, match="has the rate -"):
        solve(Network([*modes, *buffers]), "descriptor")
