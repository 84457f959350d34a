"""Hopeless infinite models are refused from pilot cuts, and solvable ones never are."""

import math
from itertools import pairwise

import pytest

from descriptors import Settings
from sanpf import (
    DOWN,
    LEVEL,
    NATURALS,
    UP,
    Automaton,
    Event,
    Network,
    TooLarge,
    minimum,
    solve,
    state,
    transient,
    where,
)
from sanpf.model.expressions import apply
from sanpf.numerical import measures, truncation
from sanpf.numerical.cuts import cutchain, forecast, probes, room
from sanpf.numerical.cuts.cutchain import Recipe
from sanpf.numerical.cuts.law import ChainLaw
from sanpf.stations import Coxian, Queue, Source, assemble, connect

TARGET = 3e-12
LEANEST = 40  # bytes a state


def queues(count, moves):
    return [Automaton(f"q{k}", moves(k), NATURALS) for k in range(count)]


def erlang_line(count, load):
    line = [Queue(f"q{k}", Coxian([2 + k / 10] * 2, [1])) for k in range(count)]
    return assemble(connect(a, b) for a, b in pairwise([Source("in", load), *line]))


def fork(count, load):
    served = queues(count, lambda k: (1 + k / 20) * DOWN)
    return Network(served, [Event("fork", load, dict.fromkeys(served, UP))])


def shortest(count, load):
    served = queues(count, lambda k: (1 + k / 10) * DOWN)
    least = minimum(*(q.state for q in served))
    share = count * load / sum(q.state == least for q in served)
    return Network(
        served, [Event(f"to_{q.name}", share * (q.state == least), {q: UP}) for q in served]
    )


def many_servers(count, load):
    return Network(queues(count, lambda k: 4 * load * UP + (1 + k / 10) * LEVEL * DOWN))


def late_threshold(count, load):
    return Network(queues(count, lambda k: load * UP + where(LEVEL > 4, 100 + k, 1) * DOWN))


def smooth_threshold(count, load):
    admitted = 1 / (1 + apply("exp", 3 * (LEVEL - 9)))
    return Network(queues(count, lambda k: load * admitted * UP + (1 + k / 10) * DOWN))


def helped(count, load):
    """The first queue is served by those who wait in the second, so a cut of that slows it."""
    rates = [0.3 + 2 * (state("q1") > 0) * (state("q2") > 0), *[1] * count]
    return Network(queues(count, lambda k: load * UP + rates[k] * DOWN))


def counted_bursts(count, load):
    """The laws are nearly flat up to the length of a burst, and then fall at once."""
    left = Automaton("left", {(0, 9): 1e-3}, 10)
    served = queues(count, lambda k: (1 + k / 10) * DOWN)
    return Network([left, *served], [Event("fork", load, {left: DOWN} | dict.fromkeys(served, UP))])


def verdict(network, memory, monkeypatch):
    """The forecast on a small model, from the shallowest pilots, which err the most."""
    with monkeypatch.context() as patch:
        patch.setattr(room, "_LARGE", 0)
        patch.setattr(forecast, "_FIRST_PILOT", 0)
        patch.setattr(truncation, "_MOST_LEVELS_AT_FIRST", 6)
        patch.setattr(room, "_PILOT_SHARE", 0.9)
        patch.setattr(Recipe, "memory", lambda _: memory)
        first = truncation.first_cuts(network)
        forecast.refuse_by_forecast(Recipe(network, Settings()), first, TARGET)


@pytest.fixture
def solved(monkeypatch):
    """The size of each chain that is solved."""
    sizes, stationary = [], cutchain.stationary

    def counting(chain, *arguments, **options):
        sizes.append(chain.shape[0])
        return stationary(chain, *arguments, **options)

    monkeypatch.setattr(cutchain, "stationary", counting)
    return sizes


@pytest.mark.parametrize("network", [erlang_line(7, 0.7), fork(7, 0.8)])
def test_a_hopeless_model_is_refused_before_its_first_cut(network, solved, monkeypatch):
    monkeypatch.setattr(Recipe, "memory", lambda _: 8e9)
    with pytest.raises(TooLarge, match=r"forecast.*'q0' at \d+.*truncate") as caught:
        solve(network)
    assert caught.value.needed > caught.value.available == 8e9
    assert caught.value.unit == "bytes"
    assert max(solved) <= 100_000


def test_the_forecast_of_a_geometric_law_is_its_quantile(monkeypatch):
    # Each queue of a fork is an M/M/1 queue.
    level = math.floor(math.log(TARGET / (1 - 0.5)) / math.log(0.5))
    with pytest.raises(TooLarge, match=f"'q0' at ({level}|{level + 1}|{level + 2}),"):
        verdict(fork(3, 0.5), 20_000, monkeypatch)


@pytest.mark.parametrize(
    ("family", "count", "load"),
    [
        (erlang_line, 2, 0.6),
        (fork, 3, 0.4),
        (shortest, 3, 0.8),
        (many_servers, 3, 0.4),
        (late_threshold, 3, 0.9),
        (smooth_threshold, 3, 0.9),
        (helped, 3, 0.4),
        (counted_bursts, 2, 0.9),
    ],
)
def test_a_model_that_just_fits_is_not_refused(family, count, load, solved, monkeypatch):
    network = family(count, load)
    monkeypatch.setattr(truncation, "_MOST_LEVELS_AT_FIRST", 6)
    ChainLaw(network, Settings())
    verdict(network, LEANEST * max(solved), monkeypatch)


def test_an_invariant_keeps_deep_cuts_within_memory(monkeypatch):
    a, b, c = queues(3, lambda k: 0 * UP)
    moves = [Event("in", 0.9, {a: UP, b: UP, c: UP}), Event("out", 1, {a: DOWN, b: DOWN, c: DOWN})]
    verdict(Network([a, b, c], moves), 20_000, monkeypatch)


def test_a_small_model_has_no_pilots(monkeypatch):
    monkeypatch.setattr(forecast, "CutChain", None)
    monkeypatch.setattr(probes, "Compiled", None)
    solve(fork(2, 0.3))
    transient(fork(2, 0.3), 1.0)


def test_a_hopeless_measure_over_time_is_refused_before_its_first_cut(monkeypatch):
    monkeypatch.setattr(Recipe, "memory", lambda _: 2e9)
    monkeypatch.setattr(measures, "compile_closed", None)
    with pytest.raises(TooLarge, match=r"paths.*'q0' at 14.*truncate"):
        transient(erlang_line(7, 0.7), 20.0)


@pytest.mark.parametrize("family", [erlang_line, fork, shortest, helped])
def test_the_probes_never_ask_for_more_than_the_final_cuts(family, monkeypatch):
    network, asked = family(3, 0.5), []
    monkeypatch.setattr(truncation, "_MOST_LEVELS_AT_FIRST", 6)
    monkeypatch.setattr(room, "_LARGE", 0)
    monkeypatch.setattr(room, "_PILOT_SHARE", 1)
    monkeypatch.setattr(probes, "surely_fit", lambda _, cuts: not asked.append(cuts))
    final = transient(network, 3.0).cuts
    assert asked or family is shortest
    assert all(cuts[name][1] <= final[name][1] for cuts in asked for name in final)
