"""Race the whole ``sanpf solve`` process against stormpy, both with their defaults.

Storm runs in a plain `Environment`. Given none, stormpy 2 enforces sound methods, which are
several times slower. Give parts of the cases' names to run only those.
"""

from __future__ import annotations

import json
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from measuring import heading, is_chosen, prism_files, row, run, sanpf
from textbook import ONE_MODULE, TEXTBOOK, Texts

Case = tuple[str, Path, Path, str, str]
"""A title, a model, its properties, its constants, and the name of one property."""

CASES = [
    ("kanban.prism", "t=5", "throughput"),
    ("polling.15.prism", "T=16", "s1"),
    ("cluster.prism", "N=128,T=2000,t=20", "premium_steady"),
    ("fms.prism", "n=6", "productivity"),
    ("tandem.prism", "c=511,T=1000,t=0.2", "customers"),
    ("cluster.prism", "N=64,T=2000,t=20", "qos1"),
]
ROUNDS = 3
PATIENCE = 75
"""Seconds. Storm is stopped after so long, and the ratio is then a lower bound."""


def ask_storm(model: str, properties: str, constants: str, name: str, sound: str = "") -> float:
    import stormpy

    program = stormpy.parse_prism_program(model, prism_compatibility=True)
    wanted = stormpy.parse_properties(Path(properties).read_text(), program, property_filter=[name])
    program, wanted = stormpy.instantiate_constants(program, constants, wanted)
    chain = stormpy.build_model(program, wanted)
    environment = None if sound else stormpy.Environment()
    result = stormpy.model_checking(
        chain, wanted[0], only_initial_states=True, environment=environment
    )
    return float(result.get_value(chain.initial_states[0]))


def cases(folder: Path) -> Iterator[Case]:
    for model, constants, name in CASES:
        title = f"{model.removesuffix('.prism')} {constants.partition(',')[0]} {name}"
        yield title, *prism_files(model), constants, name
    yield from written(folder, TEXTBOOK)


def written(folder: Path, models: Mapping[str, Callable[[], Texts]]) -> Iterator[Case]:
    for title, write in models.items():
        files = folder / "model.prism", folder / "model.props"
        for path, text in zip(files, write(), strict=True):
            path.write_text(text)
        yield title, *files, "", "v"


def race(title: str, model: Path, properties: Path, constants: str, name: str) -> float:
    options = ["--only", name, "--json", *(["--const", constants] if constants else [])]
    command = sanpf("solve", model, properties, *options)
    run(command)  # warms the kernel cache
    ours = sorted(run(command) for _ in range(ROUNDS))[ROUNDS // 2]
    theirs = run(
        [sys.executable, __file__, "--storm", model, properties, constants, name], PATIENCE
    )
    ratio, over = theirs.seconds / ours.seconds, "over " * theirs.stopped
    times = f"{ours.seconds:.1f}", f"{over}{theirs.seconds:.1f}", f"{over}{ratio:.1f}"
    memory = [f"{each.megabytes:.0f}" for each in (ours, theirs)]
    answer = "none" if theirs.stopped else f"{float(theirs.output.split()[-1]):.10g}"
    row([title, *times, *memory, f"{json.loads(ours.output)['results'][name]:.10g}", answer])
    return ratio


if __name__ == "__main__":
    if sys.argv[1:2] == ["--storm"]:
        print(ask_storm(*sys.argv[2:]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            for listed in (cases(Path(scratch)), written(Path(scratch), ONE_MODULE)):
                heading(
                    "model", "sanpf s", "Storm s", "ratio", "sanpf MB", "Storm MB", "sanpf", "Storm"
                )
                if ratios := [race(*case) for case in listed if is_chosen(case[0])]:
                    mean = statistics.geometric_mean(ratios)
                    print(f"\nGeometric mean of the ratios: {mean:.1f}\n")
