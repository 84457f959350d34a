"""Steps that leave out the unlikely states still give every measure, however rare."""

import numpy as np
import pytest
from scipy import stats
from scipy.sparse import diags_array

from descriptors import Descriptor, Settings, Table, Term
from descriptors.kernels.engine import Engine
from descriptors.timed import passage, pruning
from descriptors.timed.evolution import Evolution

TOP, ARRIVALS, TIME = 260, (9.0, 14.0), 1.5
MEANS = np.array(ARRIVALS) * -np.expm1(-TIME)


def two_queues(service):
    """Each customer has a server, so from empty the numbers are independent Poisson variables."""
    levels = np.arange(1.0, TOP)
    moves = ([np.full(TOP - 1, rate), service * levels] for rate in ARRIVALS)
    terms = [Term({d: diags_array(each, offsets=[1, -1])}) for d, each in enumerate(moves)]
    return Descriptor([TOP, TOP], terms, (0, 0))


@pytest.fixture
def busy(monkeypatch):
    """The share of the pieces that each pruned step computes."""
    shares, step = [], Engine.step_pieces

    def noted(engine, pieces, *others):
        shares.append(len(pieces[0]) / len(pieces[1]))
        step(engine, pieces, *others)

    monkeypatch.setattr(Engine, "step_pieces", noted)
    return shares


def test_a_law_is_right_from_a_small_part_of_the_states(busy):
    chain = two_queues(1.0)
    (law,) = Evolution(chain, chain.initial(), Settings()).laws([TIME])
    expected = np.outer(*(stats.poisson.pmf(np.arange(TOP), mean) for mean in MEANS)).ravel()
    np.testing.assert_allclose(law, expected, rtol=1e-9, atol=1e-19)
    assert max(busy) < 0.2


@pytest.mark.parametrize("level", [12, 45, 90, 160])
def test_a_tail_is_right_relatively(busy, level):
    chain = two_queues(1.0)
    high = chain.evaluate([Table(1, np.arange(TOP) >= level)])
    found = Evolution(chain, chain.initial(), Settings()).rewards(high, [0.0, TIME])
    assert found == pytest.approx([0, stats.poisson.sf(level - 1, MEANS[1])], rel=1e-9, abs=0)
    assert busy


@pytest.mark.parametrize("level", [230, 259])
def test_a_rare_passage_is_right_relatively(busy, level):
    chain, time = two_queues(0.0), 9.0
    region = chain.layout.states.region
    goal = region([Table(0, np.arange(TOP) >= level)])
    found = passage.until(chain, chain.initial(), goal, region([]), [time], Settings())
    assert found == pytest.approx(stats.poisson.sf(level - 1, ARRIVALS[0] * time), rel=1e-9, abs=0)
    assert busy


def test_without_the_memory_whole_steps_are_taken(busy, monkeypatch):
    monkeypatch.setattr(pruning, "_BYTES_PER_LINK", 10**15)
    chain = two_queues(1.0)
    level = chain.evaluate([Table(0, np.arange(TOP))])
    found = Evolution(chain, chain.initial(), Settings()).rewards(level, [TIME])
    assert found == pytest.approx([MEANS[0]], rel=1e-9)
    assert not busy
