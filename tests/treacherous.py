"""Seeded chains on which an iteration may come to rest at a wrong law.

Each maker gives a network of about `size` states, and some measures.
"""

import numpy as np

from sanpf import DOWN, LEVEL, UP, Automaton, Event, Network, maximum, state, where


def _spread(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def switch(random, size):
    """Two genes that repress each other, so that one of them is high for a long time."""
    top = int(size**0.5)
    half, power = top * random.uniform(0.1, 0.25), int(random.integers(2, 5))
    genes = []
    for own, other in ("ab", "ba"):
        making = top * random.uniform(0.45, 0.6) / (1 + (state(other) / half) ** power)
        genes.append(Automaton(own, (making + _spread(random, 0.1, 2)) * UP + LEVEL * DOWN, top))
    return Network(genes), [state("a"), state("a") > state("b")]


def channel(random, size):
    """Slotted access whose backlog may collapse its own service, beside a queue that it feeds."""
    top = int(size**0.5)
    load, retry = random.uniform(0.1, 0.3), random.uniform(2, 6) / top
    served = LEVEL * retry * 2.718 ** -(LEVEL * retry)
    backlog = Automaton("a", load * (1 - LEVEL / top * random.uniform(0, 0.8)) * UP, top)
    queue = Automaton("b", _spread(random, 0.2, 0.6) * DOWN, top)
    moves = [Event("pass", 1, {backlog: served * DOWN, queue: UP})]
    return Network([backlog, queue], moves), [state("a"), state("b"), state("a") > top // 2]


def magnet(random, size):
    """Unequal spins that follow their majority."""
    count = int(np.log2(size))
    field = 2 * sum(state(f"s{i}") for i in range(count)) / count - 1 + random.uniform(-0.03, 0.03)
    strength = random.uniform(2, 9)
    moves = 2.718 ** (strength * field) * UP + 2.718 ** (-strength * field) * DOWN
    spins = [Automaton(f"s{i}", _spread(random, 0.3, 3) * moves, 2) for i in range(count)]
    return Network(spins), [state("s0"), (state("s1") == 0) & (state("s2") == 1)]


def regions(random, size):
    """Three queues whose moves across a diagonal are very slow."""
    top, weak = round(size ** (1 / 3)), _spread(random, 1e-13, 1e-3)
    total, edge = state("a") + state("b") + state("c"), int(random.integers(top, 2 * top))
    up = where(total == edge, weak, 1) * UP
    down = where(total == edge + 1, weak * _spread(random, 0.1, 10), 1) * DOWN
    queues = [Automaton(name, _spread(random, 0.7, 1.4) * up + down, top) for name in "abc"]
    move = Event("move", random.uniform(0.2, 2), {queues[0]: DOWN, queues[1]: UP})
    return Network(queues, [move]), [state("a"), total > edge]


def stiff(random, size):
    """A line of buffers whose speeds span ten powers of ten, and depend on a slow mode."""
    top, mode = round((size / 3) ** (1 / 3)), state("mode")
    changes = _spread(random, 1e-9, 1e-2) * UP + _spread(random, 1e-9, 1e-2) * DOWN
    speeds = [_spread(random, 1e-3, 1e4) * (1 + random.uniform(0, 9) * mode) for _ in range(4)]
    a = Automaton("a", speeds[0] * UP, top)
    b, c = Automaton("b", states=top), Automaton("c", speeds[3] / maximum(mode, 1) * DOWN, top)
    moves = [Event("ab", speeds[1], {a: DOWN, b: UP}), Event("bc", speeds[2], {b: DOWN, c: UP})]
    return Network([a, Automaton("mode", changes, 3), b, c], moves), [state("b"), state("c") == 2]


KINDS = {kind.__name__: kind for kind in (switch, channel, magnet, regions, stiff)}
