"""Writing a network's generator, states, law and results to files for other tools."""

from __future__ import annotations

import csv
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from .errors import ModelError
from .model.model import Model
from .numerical.advice import advised
from .numerical.building import compile_closed
from .numerical.compile.compiled import Compiled
from .results.solution import Solution

__all__ = ["write_generator", "write_marginals", "write_results", "write_vector"]

PathLike = str | os.PathLike[str]
TABLE, VECTOR = (".csv", ".json", ".txt"), (".npy",)
_FORMATS = (
    "arrow|bz2|csv|db|docx?|feather|gz|h5|hdf5|html?|jpe?g|json|mat|md|mm|mtx|np[yz]|ods|parquet|"
    "pdf|pickle|pkl|png|rds|sqlite|svg|tex|toml|tsv|txt|xlsx?|xml|xz|ya?ml|zip"
)
"""The endings from which other programs tell a file's format."""


@advised()
def write_generator(network: Model, path: PathLike, truncate: Any = None) -> Path:
    """Write Q in Matrix Market format, and its table of states beside it; give the table's path."""
    from scipy.io import mmwrite

    check_ending(path, (".mtx", ".mm", ".txt"))
    compiled = compile_closed(network, truncate, declared=True)
    matrix = compiled.descriptor.to_sparse()
    with writing(path), open(path, "wb") as file:
        mmwrite(file, matrix, comment="CTMC generator, from row to column", symmetry="general")
    return _write_states(compiled, path)


@advised()
def write_vector(solution: Any, path: PathLike) -> Path:
    """Write a law as ``.npy``, and its table of states beside it; give the table's path.

    Under MPI every rank calls this, and writes its own part.
    """
    check_ending(path, VECTOR)
    if not hasattr(type(solution), "vector"):
        raise ModelError("only the descriptor has a vector; solve with method='descriptor'")
    vector, comm = solution.vector, solution._compiled.descriptor.comm
    lengths = comm.gather(len(vector))
    with writing(path):
        if comm.rank == 0:
            np.lib.format.open_memmap(path, "w+", np.float64, (sum(lengths),)).flush()
        comm.gather(None)
        stored = np.lib.format.open_memmap(path, "r+")
        stored[sum(lengths[: comm.rank]) :][: len(vector)] = vector
        stored.flush()
    comm.gather(None)
    return _write_states(solution._compiled.as_declared, path)


def write_marginals(solution: Solution, path: PathLike, comm: Any = None) -> None:
    """Write each automaton's law, as JSON if the path ends in ``.json`` and else as CSV.

    Under MPI every rank of `comm` calls this, and the first writes.
    """
    check_ending(path, TABLE)
    laws = {each.name: solution.marginal(each) for each in solution.network.automata}
    if comm is not None and comm.rank:
        return
    if _is_json(path):
        content = {
            n: {"states": list(m.states), "probabilities": m.tolist()} for n, m in laws.items()
        }
        write_text(path, to_json(content) + "\n")
    else:
        rows = (
            (n, s, p) for n, m in laws.items() for s, p in zip(m.states, m.tolist(), strict=True)
        )
        write_csv(path, ["automaton", "state", "probability"], rows)


def write_results(results: Mapping[str, float], path: PathLike) -> None:
    """Write named values, as JSON if the path ends in ``.json`` and else as CSV."""
    check_ending(path, TABLE)
    if _is_json(path):
        write_text(path, to_json(dict(results)) + "\n")
    else:
        write_csv(path, ["result", "value"], results.items())


def to_json(content: Any) -> str:
    """Strict JSON. An infinite value is written 1e999, which readers take as infinity."""
    text = json.dumps(content, default=lambda v: v.item() if hasattr(v, "item") else str(v))
    words = {"Infinity": "1e999", "NaN": "null"}
    return re.sub(r'"(?:[^"\\]|\\.)*"|Infinity|NaN', lambda m: words.get(m[0], m[0]), text)


def csv_row(values: Iterable[Any]) -> list[Any]:
    """Cells for a CSV file. A name that a spreadsheet would run as a formula gets a quote."""
    cells = []
    for value in values:
        if not (value is None or isinstance(value, int | float)):
            value = str(value)
            value = "'" + value if value.lstrip().startswith(tuple("=+-@")) else value
        cells.append("" if isinstance(value, float) and math.isnan(value) else value)
    return cells


def write_csv(path: PathLike, headings: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a table as UTF-8."""
    with writing(path), open_text(path) as file:
        writer = csv.writer(file)
        writer.writerow(csv_row(headings))
        writer.writerows(map(csv_row, rows))


def write_text(path: PathLike, text: str) -> None:
    """Write text as UTF-8."""
    with writing(path), open_text(path, newline=None) as file:
        file.write(text)


def open_text(path: PathLike, mode: str = "w", newline: str | None = "") -> IO[str]:
    """Open a file to write UTF-8. That cannot hold a lone surrogate, which is escaped."""
    return open(path, mode, encoding="utf-8", errors="backslashreplace", newline=newline)


def replace_text(path: PathLike, text: str) -> None:
    """Write text as UTF-8, such that a failure at any moment leaves the old file as it was."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{os.urandom(8).hex()}.part"
    with writing(path):
        try:
            with open_text(draft, "x") as file:
                if target.exists():
                    draft.chmod(target.stat().st_mode)
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Report a failure to write as bad input."""
    try:
        yield
    except OSError as error:
        raise ModelError(f"cannot write {path}: {error.strerror or error}") from None


def check_ending(path: PathLike, endings: Sequence[str]) -> None:
    """Refuse a name that promises another format. One such as ``run.dat`` promises none."""
    ending = Path(path).suffix.lower()
    if re.fullmatch(_FORMATS, ending[1:]) and ending not in endings:
        raise ModelError(
            f"cannot write {path}: this output is not written as {ending}; "
            f"end its name in {' or '.join(endings[:2])}"
        )


def states_beside(path: PathLike) -> Path:
    """Where the table of states goes, for a vector or a generator."""
    return Path(path).with_suffix(".states.csv")


def _is_json(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".json"


def _write_states(compiled: Compiled, beside: PathLike) -> Path:
    """One line for each entry of a vector, with a column for each automaton or variable."""
    path, space = states_beside(beside), compiled.space
    columns: list[tuple[str, int, Any]] = []
    for name, window in space.windows.items():
        values = window.space.variables or {name: np.fromiter(window.labels, dtype=object)}
        columns += [(title, space.dimension[name], column) for title, column in values.items()]
    states = compiled.descriptor.layout.states

    def lines() -> Iterator[tuple[Any, ...]]:
        for batch in states.batches(states.rows):
            batch = batch[batch[:, 0] == 0] if compiled.flying else batch
            yield from zip(*(column[batch[:, d]].tolist() for _, d, column in columns), strict=True)

    if compiled.descriptor.comm.rank == 0:
        write_csv(path, [title for title, _, _ in columns], lines())
    return path
