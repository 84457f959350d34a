"""The command ``sweep``."""

from __future__ import annotations

import csv
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stdout
from decimal import Decimal, InvalidOperation
from functools import partial
from pathlib import Path
from typing import IO, Annotated, Any

import typer
from typer import Option

from sanpf.api.load import swept_by_file
from sanpf.api.sweep import MOST_POINTS, Row, SweepTable
from sanpf.api.sweep import sweep as run_sweep
from sanpf.errors import ModelError
from sanpf.export import csv_row, open_text, to_json, writing
from sanpf.model.escaping import printable_message

from . import options, terminal


def sweep(
    model: options.Model,
    properties: options.Properties = None,
    const: Annotated[
        list[str] | None,
        Option(metavar="a=FROM:TO:STEP,b=1,2", help="Ranges, lists and fixed values."),
    ] = None,
    only: options.Only = None,
    method: options.Method = "auto",
    json: options.Json = False,
    csv: Annotated[bool, Option("--csv", help="Print CSV, each row as it finishes.")] = False,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="Write rows to a .csv or .json.")
    ] = None,
    workers: Annotated[
        int | None, Option(min=1, help="Local processes; by default one a core.")
    ] = None,
    dask: Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask scheduler.")] = None,
    tol: options.Tol = None,
    seed: options.Seed = None,
    time_limit: options.TimeLimit = None,
    truncate: options.Truncate = None,
    solver: options.Solver = "auto",
    dialect: options.Dialect = None,
    plot: options.Plot = None,
) -> None:
    """Solve a model for every combination of some parameters' values."""
    with terminal.guarded(), ExitStack() as stack:
        options.check_outputs([model, properties], tables=[output], plot=plot)
        given = options.read_lists(const)
        values = {
            name: [v for text in texts for v in _expand(text)] for name, texts in given.items()
        }
        swept = {name: v for name, v in values.items() if len(v) > 1 or ":" in given[name][0]}
        fixed = {name: v[0] for name, v in values.items() if name not in swept}
        if not (swept := swept or swept_by_file(model, fixed)):
            raise ModelError(
                "nothing is swept; give a range or list, as in --const lam=0.1:0.9:0.1"
            )
        streams = [_Stream(sys.stdout, list(swept), json, bool(output or plot))] * (json or csv)
        if output:
            stack.enter_context(writing(output))
            file = stack.enter_context(open_text(output))
            streams.append(_Stream(file, list(swept), output.suffix.lower() == ".json"))

        def on_row(row: Row) -> None:
            for stream in streams:
                with stream.writing():
                    stream.add(row)

        with redirect_stdout(sys.stderr), _cluster(dask) as executor:
            table = run_sweep(
                model,
                swept,
                constants=fixed,
                properties=properties,
                dialect=dialect,
                only=options.read_only(only),
                executor=executor,
                workers=workers,
                on_row=on_row,
                method=method,
                tol=tol,
                seed=seed,
                time_limit=time_limit,
                truncate=truncate,
                solver=solver,
            )
        for stream in streams:
            with stream.writing():
                stream.close()
        stack.close()
        if output:  # now in order, and with every column
            (table.to_json if output.suffix.lower() == ".json" else table.to_csv)(output)
        if not (json or csv):
            terminal.show(table._sections())
        if not table.results:
            first = terminal.shortened(table.rows[0]["error"])
            terminal.tell(f"no point has an answer; the first: {first}")
            is_input = all(row["error"].startswith("ModelError") for row in table)
            raise typer.Exit(terminal.BAD_INPUT if is_input else terminal.NO_ANSWER)
        if plot:
            from sanpf.plot import pages

            pages.save(pages.sweep_figure(table), plot)
        if table.crashed:
            terminal.tell(f"{table.crashed:,} of {len(table):,} points crashed; their rows say how")
            raise typer.Exit(terminal.NO_ANSWER)


def _expand(text: str) -> list[Any]:
    """The values of ``1.5``, ``true`` or ``from:to:step``. Decimals keep the steps exact."""
    if text.lower() in ("true", "false"):
        return [text.lower() == "true"]
    try:
        numbers = [Decimal(part) for part in text.split(":")]
        first, last, step = (
            [*numbers, Decimal(1)] if len(numbers) == 2 else numbers * (3 // len(numbers))
        )
        steps = int((last - first) // step) if len(numbers) > 1 else 0
        if not (first + last).is_finite() or (last - first) * step < 0:
            raise ValueError
    except (InvalidOperation, ValueError, ZeroDivisionError):
        raise ModelError(
            f"cannot read '{text}' in --const; give a number, or FROM:TO:STEP with a step that "
            "leads from one to the other"
        ) from None
    if steps >= MOST_POINTS:
        raise ModelError(f"the range {text} has {steps + 1:,} values; the limit is {MOST_POINTS:,}")
    whole = all(n.as_tuple().exponent == 0 for n in (first, step))
    return [(int if whole else float)(first + k * step) for k in range(steps + 1)]


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client

        client = Client(address)
    except ImportError:
        raise ModelError('--dask needs Dask; pip install "dask[distributed]"') from None
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


class _Stream:
    """Writes rows as they finish. CSV waits for the first answer, which names the columns.

    If its reader leaves, the sweep ends, unless it `goes_on` for other outputs.
    """

    def __init__(
        self, file: IO[str], parameters: list[str], as_json: bool, goes_on: bool = False
    ) -> None:
        self.writing = partial(terminal.unless_closed, file) if goes_on else nullcontext
        self._file, self._as_json = file, as_json
        self._waiting = SweepTable(parameters)
        self._columns: list[str] = []

    def add(self, row: Row) -> None:
        if self._as_json:
            self._file.write((",\n" if self._columns else "[") + to_json(row))
            self._columns = list(row)
        else:
            self._waiting.rows.append(row)
            if self._columns or not row["error"]:
                self._write_csv()
        self._file.flush()

    def close(self) -> None:
        if self._as_json:
            self._file.write("]\n")
        else:
            self._write_csv()
        self._file.flush()

    def _write_csv(self) -> None:
        writer = csv.writer(self._file, lineterminator="\n")
        if not self._columns:
            self._columns = self._waiting.columns
            writer.writerow(_shown(self._columns))
        if extra := set(self._waiting.columns) - set(self._columns):
            terminal.notify(
                f"warning: no column for {', '.join(sorted(extra))}; --output keeps all"
            )
        writer.writerows(map(_shown, self._waiting._cells(self._columns)))
        self._waiting.rows.clear()


def _shown(values: list[Any]) -> list[Any]:
    """Cells for CSV that may go to a terminal."""
    return [printable_message(v) if isinstance(v, str) else v for v in csv_row(values)]
