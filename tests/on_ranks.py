"""The jobs that test_mpi.py starts on each rank."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from descriptors import Checkpoint
from sanpf import (
    DOWN,
    LEVEL,
    UP,
    Automaton,
    Event,
    Network,
    absorption,
    accumulated,
    load,
    passage_time,
    solve,
    transient,
    until,
)
from sanpf.model.expressions import ONE
from sanpf.model.queries import Reward, RewardUntil

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def measures(comm):
    kanban, small = (load(EXAMPLES / "kanban.py", {"t": t}) for t in (3, 2))
    line = solve(kanban, comm=comm)
    dominoes = solve(load(EXAMPLES / "triggers.py"), "descriptor", comm=comm)
    values = [
        line.throughput("arrive"),
        *line.marginal("cell1", "cell4")[0],
        dominoes.mean("q2"),
        dominoes.throughput("trigger"),
        dominoes.probability(q1=3, q3=9),
        *(law.probability(cell4=0) for law in transient(small, [0.5, 20], comm=comm)),
        accumulated(small, 0, 30, firings={"depart": 1}, comm=comm),
        until(small, "cell4 == 5", 30, hold="cell2 != 2", start=1, comm=comm),
        passage_time(small, "cell4 == 5", comm=comm),
        absorption(small, {"first": "cell2 == 5", "second": "cell3 == 5"}, comm=comm)["first"],
        solve(ruin(), "descriptor", comm=comm).probability(stake=0),
        *products(small.descriptor(comm=comm)),
        *reordered(comm),
        *unfolded(comm),
        *line.bounds("throughput"),
        line.sensitivities("throughput")["arrival"],
        *solve(small, comm=comm).bounds(RewardUntil(Reward(ONE), small.expression("cell4 == 5"))),
    ]
    lengths = comm.gather(len(line.vector)) if comm else []
    return {"values": values, "lengths": lengths}


def products(descriptor):
    x = np.cos(np.arange(descriptor.shape[0]))[descriptor.own]
    found = descriptor @ x, x @ descriptor, descriptor.matvec(x), descriptor.rmatvec(x)
    return [descriptor.inner(each, x**3) for each in found]


def reordered(comm):
    """A heavy tandem, which needs a chain of pairs, and whose automata change places."""
    first, second = Automaton("a", F=UP, states=260), Automaton("b", F=1.02 * DOWN, states=80)
    network = Network([first, second], [Event("move", 1.01, {first: DOWN, second: UP})])
    result, declared = solve(network, "descriptor", comm=comm), network.descriptor(comm=comm)
    assert list(result._compiled.space.dimension) == ["b", "a"]
    means = [declared.inner(result.vector, 1.0 * column) for column in declared.states().T]
    np.testing.assert_allclose(means, [result.mean("a"), result.mean("b")], rtol=1e-9)
    return means


def unfolded(comm):
    """One PRISM module, which is laid out by its variables."""
    moves = "[] {0}<27 -> {1} : ({0}'={0}+1); [] {0}>0 -> 2+x/9 : ({0}'={0}-1);"
    lines = [*map("{} : [0..27];".format, "xyz"), *map(moves.format, "xyz", (1, 2, 3))]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "m.prism")).write_text(f"ctmc module m {' '.join(lines)} endmodule")
        network = load(path)
    result, declared = solve(network, "descriptor", comm=comm), network.descriptor(comm=comm)
    assert len(result._compiled.space.dimension) == 3
    return declared.inner(result.vector, 1.0 * declared.states()[:, 0]), result.marginal("m")[30]


def ruin():
    """A reducible chain."""
    stake = Automaton("stake", F=(UP + 1.2 * DOWN).where((LEVEL > 0) & (LEVEL < 9)), states=10)
    queues = [Automaton(name, F=UP + 2 * DOWN, states=12) for name in "ab"]
    return Network([stake, *queues], initial={"stake": 5})


def with_checkpoint(comm, path, stop):
    errors = []

    def progress(step):
        errors.append(step.error)
        if stop and step.iteration == 8:
            raise KeyboardInterrupt

    try:
        options = {"comm": comm, "checkpoint": Checkpoint(path, interval=0), "progress": progress}
        throughput = solve(load(EXAMPLES / "kanban.py", {"t": 3}), **options).throughput("arrive")
    except KeyboardInterrupt:
        throughput = None
    return {"first error": errors[0], "throughput": throughput}


if __name__ == "__main__":
    from mpi4py.MPI import COMM_WORLD

    name, *paths = sys.argv[1:]
    found = with_checkpoint(COMM_WORLD, *paths, name == "stop") if paths else measures(COMM_WORLD)
    if COMM_WORLD.rank == 0:
        print(json.dumps(found))
