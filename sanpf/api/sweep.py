"""Solving one model for many values of its parameters, on any executor."""

from __future__ import annotations

import itertools
import math
import os
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np

from descriptors.runtime.machine import THREAD_VARIABLES, thread_count
from sanpf.analysis.analysis import Analysis
from sanpf.analysis.checks import check_method_options
from sanpf.analysis.engines import method_named
from sanpf.analysis.options import SweepOptions, as_executor, check_options
from sanpf.errors import ModelError, SanpfError, with_kind, without_warnings
from sanpf.export import PathLike, to_json, write_csv, write_text
from sanpf.measures.resolve import chosen
from sanpf.model.escaping import printable, printable_message
from sanpf.model.model import Model
from sanpf.network import as_network
from sanpf.results.display import MOST_ALIKE, Displayed, Section, TextTable, brief, kind_of
from sanpf.startup import exit_on_interrupt, hold_interrupts

from .load import load, swept_by_file

Row = dict[str, Any]
_Outcomes = Generator[tuple[int, Row | BaseException], None, None]
"""As each point finishes, its place among the points and its row, or else what was raised."""
_ABOUT = ("method", "states", "residual", "error")
_ESTIMATED = ("approximate", "errors")
MOST_POINTS = 1_000_000
"""Points. Their rows take about a gigabyte, and a slip in a range is the likelier cause."""
_MOST_WINDOWS_WORKERS = 61
"""Processes. On Windows, `ProcessPoolExecutor` refuses more."""
_SAFE_PATH = "PYTHONSAFEPATH"
_latest = threading.local()


@dataclass(repr=False)
class SweepTable(Displayed):
    """A tidy table: one row for each point.

    A row is a dict of the parameters, the results, then ``method``, ``states``, ``residual`` and
    ``error``, which is None or says why the point has no results. ``table[name]`` is a column.
    A method that estimates adds ``approximate`` and ``errors``, a dict by result, to a row; the
    column of a result's errors is ``error(NAME)``.
    `crashed` counts the points that were lost to a dead worker or to an error that is not sanpf's.
    """

    parameters: list[str]
    rows: list[Row] = field(default_factory=list)
    crashed: int = field(default=0, init=False)

    @property
    def results(self) -> list[str]:
        """The names of the results."""
        names = dict.fromkeys(name for row in self.rows for name in _split(row)[0])
        return [name for name in names if name not in self.parameters and name not in _ABOUT]

    @property
    def columns(self) -> list[str]:
        """The names of all the columns."""
        return [*self.parameters, *self._answers(), *_ABOUT]

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __getitem__(self, name: str) -> Any:
        if name not in self.columns:
            raise KeyError(name)
        values = [value for (value,) in self._cells([name])]
        if name in _ABOUT:
            return values
        return np.array([math.nan if value is None else value for value in values])

    def to_csv(self, path: PathLike) -> None:
        """Write the table as CSV."""
        write_csv(path, self.columns, self._cells(self.columns))

    def to_json(self, path: PathLike) -> None:
        """Write the table as a JSON list of rows."""
        write_text(path, to_json(self.rows) + "\n")

    def _cells(self, columns: list[str]) -> list[list[Any]]:
        flat = (values | errors for values, errors in map(_split, self.rows))
        return [[row.get(name) for name in columns] for row in flat]

    def _answers(self) -> list[str]:
        errors = {name for row in self.rows for name in _split(row)[1]}
        return [c for n in self.results for c in (n, f"error({n})") if c == n or c in errors]

    def _sections(self) -> Iterator[Section]:
        shown = [*self.parameters, *self._answers(), "method"]
        yield TextTable(shown, self._cells(shown), keys=len(self.parameters))
        failures: dict[str, list[Row]] = {}
        for row in (row for row in self.rows if row["error"]):
            failures.setdefault(kind_of(row["error"]), []).append(row)
        for rows in failures.values():
            for row in rows[:MOST_ALIKE]:
                point = printable(", ".join(f"{n}={row[n]}" for n in self.parameters))
                yield brief(f"{point}: {printable_message(row['error'])}")
            if more := len(rows[MOST_ALIKE:]):
                yield f"... and {more:,} more like it; CSV and JSON give each point's error."

    __repr__ = Displayed.__str__


def _split(row: Row) -> tuple[Row, Row]:
    """A row without what an estimating method adds, and its errors by column."""
    if not isinstance(row.get("errors"), dict):
        return row, {}
    errors = {f"error({name})": error for name, error in row["errors"].items()}
    return {name: value for name, value in row.items() if name not in _ESTIMATED}, errors


def sweep(
    model: Any,
    parameters: Mapping[str, Iterable[float]],
    *,
    constants: Mapping[str, Any] | None = None,
    properties: PathLike | None = None,
    dialect: str | None = None,
    only: str | Iterable[str] | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    on_row: Callable[[Row], None] | None = None,
    **options: Unpack[SweepOptions],
) -> SweepTable:
    """Evaluate a model's results at every combination of the parameters' values.

    A point that fails becomes a row with its reason. Each worker starts a point from the last one
    that it solved, and keeps the reachable set if only rates have changed.

    Parameters
    ----------
    model
        A file's path, a `Network` with named parameters, or a function from the parameters (as
        keywords) to a `Network`.
    parameters
        The values by name. With none, a ``.jmva`` file is swept over its what-if.
    constants, properties, dialect
        As for `load`. The constants keep their value at all points.
    only
        As for `evaluate`.
    executor
        Any `concurrent.futures.Executor`, or a Dask client; by default `workers` local processes.
    on_row
        Called with each row as it finishes.
    options
        Those of `solve`.
    """
    parameters = parameters or swept_by_file(model, constants or {})
    values = {name: _listed(name, listed) for name, listed in parameters.items()}
    if (total := math.prod(map(len, values.values()))) > MOST_POINTS:
        raise ModelError(f"the sweep has {total:,} points; the limit is {MOST_POINTS:,}")
    check_options("sweep", options, SweepOptions)
    check_method_options(method_named(options.get("method", "auto")), options)
    points = [dict(zip(values, p, strict=True)) for p in itertools.product(*values.values())]
    if isinstance(model, str | os.PathLike):
        model, properties = os.path.abspath(model), properties and os.path.abspath(properties)
    only = only if only is None or isinstance(only, str) else list(only)
    job = _Job(model, dict(constants or {}), properties, dialect, only, options)
    job.check(points)

    if executor is None:
        outcomes = _on_local_workers(job, dict(enumerate(points)), workers or thread_count())
    else:
        outcomes = _on_executor(job, dict(enumerate(points)), as_executor(executor))
    table = SweepTable(list(values), list(points))
    with closing(outcomes):
        for place, outcome in outcomes:
            if isinstance(outcome, BaseException):
                outcome, table.crashed = _failed(points[place], outcome), table.crashed + 1
            table.rows[place] = outcome
            if on_row:
                on_row(outcome)
    return table


@dataclass(frozen=True)
class _Job:
    """All that a worker needs, but for the point."""

    model: Any
    constants: dict[str, Any]
    properties: PathLike | None
    dialect: str | None
    only: Any
    options: SweepOptions
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    def build(self, point: Row) -> Model:
        values = {**self.constants, **point}
        if isinstance(self.model, str):
            return load(self.model, values, properties=self.properties, dialect=self.dialect)
        if callable(self.model):
            return as_network(self.model(**values))
        return as_network(self.model).with_parameters(values)

    def check(self, points: list[Row]) -> None:
        """Raise if building fails alike at both ends and between: no point is at fault."""
        failures = []
        for point in (points[0], points[len(points) // 2], points[-1]):
            try:
                chosen(self.build(point), self.only)
                return
            except SanpfError as failure:
                failures.append(failure)
        if len(set(map(str, failures))) == 1:
            raise failures[0]

    def run(self, point: Row) -> Row:
        guess = _latest.solution if getattr(_latest, "job", None) == self.name else None
        try:
            with without_warnings():
                network = self.build(point)  # `check` has shown its warnings
            analysis = Analysis(network, guess=guess, **self.options)
            taken = {*point, *_ABOUT, *(_ESTIMATED if analysis.method.estimates else ())}
            asked = chosen(network, self.only).items()
            queries = {f"result {n}" if n in taken else n: query for n, query in asked}
            answers, about = analysis.answers(queries), analysis.about()
        except SanpfError as failure:
            return _failed(point, failure)
        _latest.job, _latest.solution = self.name, analysis.release_law()
        results = {name: answer.value for name, answer in answers.items()}
        row = {**point, **results, **{name: about.get(name) for name in _ABOUT}}
        errors = {name: each.error for name, each in answers.items() if each.error is not None}
        return row | {"approximate": True, "errors": errors} if errors else row


def _failed(point: Row, failure: BaseException) -> Row:
    return {**point, **dict.fromkeys(_ABOUT), "error": with_kind(failure)}


def _listed(name: str, values: Any) -> list[Any]:
    found = [values] if np.ndim(values) == 0 and not isinstance(values, Iterator) else list(values)
    if not found:
        raise ModelError(f"parameter '{name}' has no values to sweep")
    return [value.item() if isinstance(value, np.generic) else value for value in found]


def _on_executor(
    job: _Job, points: Mapping[int, Row], executor: Executor, is_local: bool = False
) -> _Outcomes:
    futures: dict[Future[Row], int] = {}
    try:
        for place, point in points.items():
            try:
                futures[_submitted(executor, job, point)] = place
            except BrokenExecutor as failure:
                yield place, failure
        for future in as_completed(futures):
            yield futures[future], future.exception() or future.result()
    finally:
        for future in () if is_local else futures:
            future.cancel()


def _submitted(executor: Executor, job: _Job, point: Row) -> Future[Row]:
    try:
        hold_interrupts(True)  # it may start a worker
        return executor.submit(job.run, point)
    finally:
        hold_interrupts(False)


def _on_local_workers(job: _Job, waiting: dict[int, Row], workers: int) -> _Outcomes:
    """A worker that dies takes its pool along, and the pool does not say on which point.

    So each point that may have been running is tried alone, and a new pool takes the rest.
    """
    try:
        pickle.dumps(job)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ModelError(
            f"the model cannot be sent to other processes ({error}); define the function at the "
            "top level of a module, or pass executor=ThreadPoolExecutor()"
        ) from None

    if sys.platform == "win32":
        workers = min(workers, _MOST_WINDOWS_WORKERS)

    def in_new_pool(places: list[int]) -> _Outcomes:
        points = {place: waiting[place] for place in places}
        with _local_pool(min(workers, len(places))) as pool:
            for place, outcome in _on_executor(job, points, pool, is_local=True):
                if not isinstance(outcome, BrokenExecutor):
                    del waiting[place]
                    yield place, outcome

    while waiting:
        yield from in_new_pool(list(waiting))
        for suspect in list(waiting)[:workers]:
            yield from in_new_pool([suspect])
            if waiting.pop(suspect, None) is not None:
                yield suspect, BrokenProcessPool("the worker died here, perhaps for lack of memory")


@contextmanager
def _local_pool(count: int) -> Iterator[Executor]:
    """Processes that share the cores.

    One that is started afresh would search the current folder first, and take a model named
    signal.py for Python's own module.
    """
    threads, outer = max(thread_count() // count, 1), os.environ.get(_SAFE_PATH)
    os.environ[_SAFE_PATH] = "1"
    try:
        pool = ProcessPoolExecutor(count, initializer=_start_worker, initargs=(threads, outer))
        try:
            yield pool
        finally:  # a pool that breaks fails on futures that were cancelled from outside
            pool.shutdown(cancel_futures=True)
    finally:
        _restore_safe_path(outer)


def _restore_safe_path(outer: str | None) -> None:
    if not outer:
        os.environ.pop(_SAFE_PATH, None)


def _start_worker(threads: int, safe_path: str | None) -> None:
    exit_on_interrupt()
    _restore_safe_path(safe_path)
    os.environ[THREAD_VARIABLES[0]] = str(threads)
