"""``--prove`` on the race's long-run models, beside the plain solve and Storm's sound mode.

Then the cost of ``sensitivities`` with one parameter and with fifty. Give parts of the cases' names
to run only those, and ``--no-storm`` to leave Storm out.
"""

from __future__ import annotations

import json
import sys
import tempfile
from pathlib import Path

from measuring import heading, is_chosen, median_seconds, row, run, sanpf
from storm import ROUNDS, cases

from sanpf import DOWN, NATURALS, UP, Automaton, Domino, Event, Network, parameter, solve

TIMED = {"qos1"}
PATIENCE = 120
"""Seconds. Storm is stopped after so long, and the ratio is then a lower bound."""


def prove(title: str, model: Path, properties: Path, constants: str, name: str) -> None:
    options = ["--only", name, "--json", *(["--const", constants] if constants else [])]
    plain = sanpf("solve", model, properties, *options)
    low, high = json.loads(run([*plain, "--prove"]).output)["bounds"][name]
    pairs = [(run(plain).seconds, run([*plain, "--prove"]).seconds) for _ in range(ROUNDS)]
    solving, proving = (sorted(each)[ROUNDS // 2] for each in zip(*pairs, strict=True))
    cells = [
        f"{solving:.1f}",
        f"{proving:.1f}",
        f"{proving / solving:.1f}",
        f"{high / low - 1:.0e}",
    ]
    if "--no-storm" not in sys.argv:
        storm = [sys.executable, Path(__file__).with_name("storm.py"), "--storm"]
        theirs = run([*storm, model, properties, constants, name, "sound"], PATIENCE)
        over = "over " * theirs.stopped
        cells += [f"{over}{theirs.seconds:.0f}", f"{over}{theirs.seconds / proving:.0f}"]
    row([title, *cells])


def line(named: int, buffers: int, room: int | None) -> Network:
    """A line with five rates for each buffer, of which the first few are parameters."""
    rates = [1 + (7 * i % 10) / 10 for i in range(5 * buffers)]
    rates = [parameter(f"r{i}", r) if i < named else r for i, r in enumerate(rates)]
    queues, moves = [], []
    for i in range(buffers):
        arrive, leave, _, lose, _ = rates[5 * i : 5 * i + 5]
        queues.append(
            Automaton(f"q{i}", arrive / 4 * UP + (leave + lose / 4) * DOWN, room or NATURALS)
        )
    for i, queue in enumerate(queues):
        for step in (1, 2):
            rate, other = rates[5 * i + 2 * step], queues[(i + step) % buffers]
            name = f"move{i}+{step}"
            blocked = room and Event(name, rate, {queue: DOWN, other: UP})
            moves.append(blocked or Domino(name, (queue, rate * DOWN), (other, UP)))
    return Network(queues, moves)


def differentiate(title: str, room: int | None) -> None:
    networks = {f"{named}": line(named, 10, room) for named in (1, 50)}
    tasks = {
        key: lambda n=each: solve(n).sensitivities("q0 + q5") for key, each in networks.items()
    }
    times = median_seconds({"solve": lambda: solve(networks["1"]).mean("q0 + q5"), **tasks}, ROUNDS)
    row([title, *(f"{each:.2f}" for each in times.values()), f"{times['50'] / times['1']:.2f}"])


if __name__ == "__main__":
    heading("model", "solve s", "proved s", "ratio", "width", "Storm sound s", "ratio")
    with tempfile.TemporaryDirectory() as scratch:
        for case in cases(Path(scratch)):
            if is_chosen(case[0]) and case[-1] not in TIMED:
                prove(*case)
    print()
    heading("ten queues", "solve s", "with 1 parameter", "with 50", "ratio")
    for title, room in {"product form": None, "59,049 states": 3, "1,048,576 states": 4}.items():
        if is_chosen(f"sensitivities {title}"):
            differentiate(title, room)
