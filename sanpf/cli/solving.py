"""The commands ``solve`` and ``compare``."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from sanpf import export
from sanpf.api.compare import Comparison
from sanpf.api.compare import compare as compare_routes
from sanpf.api.evaluate import Evaluation, chosen
from sanpf.errors import ModelError, SanpfError, TooClose, TooLarge
from sanpf.model.expressions import Expression
from sanpf.model.queries import LongRun, Query, Unanswerable
from sanpf.results.display import Section, TextTable, count
from sanpf.results.stations import StationTable

from . import options, ranks, terminal

_MOST_STATIONS = 200
"""Stations. Each takes some milliseconds, so a longer table costs more than the solve."""

Ranges = Mapping[str, tuple[float, float]]


def solve(
    model: options.Model,
    properties: options.Properties = None,
    const: options.Constants = None,
    only: options.Only = None,
    method: options.Method = "auto",
    json: options.Json = False,
    tol: options.Tol = None,
    seed: options.Seed = None,
    truncate: options.Truncate = None,
    solver: options.Solver = "auto",
    approximate: options.Approximate = False,
    dialect: options.Dialect = None,
    checkpoint: Annotated[
        Path | None, Option(metavar="FILE", help="Save the work here, and resume from here.")
    ] = None,
    mpi: Annotated[bool, Option("--mpi", help="Divide the vectors among MPI ranks.")] = False,
    results: Annotated[
        Path | None, Option(metavar="FILE", help="Write the results as .csv or .json.")
    ] = None,
    marginals: Annotated[
        Path | None, Option(metavar="FILE", help="Write each automaton's law as .csv or .json.")
    ] = None,
    vector: Annotated[
        Path | None, Option(metavar="FILE", help="Write the stationary vector as .npy.")
    ] = None,
    plot: options.Plot = None,
    report: options.Report = None,
) -> None:
    """Answer a model's results or properties, by the best route."""
    with terminal.guarded(), ranks.on_ranks() if mpi else nullcontext() as comm:
        options.check_outputs(results, marginals, vector, plot=plot, report=report)
        if comm and report:
            raise ModelError("--report solves on one process; run it without --mpi")
        if checkpoint and not mpi:
            terminal.interrupt_on_termination()
        network = options.read_model(model, const, dialect, properties)
        queries = dict(chosen(network, options.read_only(only, network)))
        skipped = _without_unanswerable(queries)
        with terminal.progress_bar() as progress:
            evaluation = Evaluation(
                network,
                method="descriptor" if vector and method == "auto" else method,
                tol=tol,
                seed=seed,
                truncate=truncate,
                solver=solver,
                approximate=approximate,
                checkpoint=checkpoint,
                comm=comm,
                progress=progress,
            )
            values = _without_ties(evaluation, queries)
            tied = len(values) < len(queries)
            queries = {name: queries[name] for name in values}
            errors = evaluation.errors(queries)
            for line in evaluation.printed:
                terminal.tell(line)
            ranges = _ranges(evaluation, queries) if properties else {}
            stations = None if only else _stations(evaluation)
            if marginals:
                export.write_marginals(evaluation.solution, marginals, comm)
            if vector:
                export.write_vector(evaluation.solution, vector)
        if json:
            extra: dict[str, Any] = {"errors": errors} if errors else {}
            extra |= {"ranges": ranges} if ranges else {}
            extra |= stations.as_dict() if stations else {}
            terminal.write(export.to_json({**evaluation.about(), "results": values, **extra}))
        else:
            terminal.show(_summary(evaluation, values, errors, ranges, stations))
        for note in evaluation.solved.notes if json and evaluation.solved else ():
            terminal.tell(f"note: {note}")
        speaks = not comm or comm.rank == 0
        if results and speaks:
            export.write_results(values, results)
        if plot:
            from sanpf.plot import pages

            figure = pages.evaluation_figure(evaluation, queries)
            if speaks:
                pages.save(figure, plot)
        if report:
            from sanpf.plot.report import write_report

            exactly = None if evaluation.estimates else tol
            routes = compare_routes(network, exactly, truncate, approximate=approximate)
            write_report(report, model.name, network, routes, values)
        if skipped or tied:
            raise typer.Exit(terminal.BAD_INPUT if skipped else terminal.NO_ANSWER)


def compare(
    model: options.Model,
    const: options.Constants = None,
    json: options.Json = False,
    tol: options.Tol = None,
    truncate: options.Truncate = None,
    approximate: options.Approximate = False,
    dialect: options.Dialect = None,
    plot: options.Plot = None,
    report: options.Report = None,
) -> None:
    """Solve a model by every route that applies, and compare them."""
    with terminal.guarded():
        options.check_outputs(plot=plot, report=report)
        network = options.read_model(model, const, dialect)
        routes = compare_routes(network, tol, truncate, approximate=approximate)
        if json:
            terminal.write(export.to_json(routes.as_dict()))
        else:
            terminal.show(routes._sections())
        if plot:
            from sanpf.plot import pages

            pages.save(pages.figure(pages.marginal_panels(routes, network)), plot)
        if report:
            from sanpf.plot.report import write_report

            write_report(report, model.name, network, routes, _long_run_results(network, routes))
        if not routes.agree:
            raise typer.Exit(terminal.DISAGREE)


def _without_unanswerable(queries: dict[str, Query]) -> bool:
    """Report and remove what cannot be answered, before the work starts; say if there was any."""
    reasons = {name: q.reason for name, q in queries.items() if isinstance(q, Unanswerable)}
    if reasons and len(reasons) == len(queries):
        raise ModelError("\n".join(dict.fromkeys(reasons.values())))
    for name, reason in reasons.items():
        terminal.tell(f"ModelError: '{name}' is left out: {reason}")
        del queries[name]
    return bool(reasons)


def _without_ties(evaluation: Evaluation, queries: Mapping[str, Query]) -> dict[str, float]:
    """The answers. A threshold that is too close to call is reported, and spoils no other."""
    values = {}
    evaluation.expect(queries.values())
    for name, query in queries.items():
        try:
            values[name] = evaluation.answer(query)
        except TooClose as tie:
            terminal.tell(f"NotConverged: '{name}' is left out: {tie}")
    if not values:
        raise typer.Exit(terminal.NO_ANSWER)
    return values


def _ranges(evaluation: Evaluation, queries: Mapping[str, Query]) -> Ranges:
    """The ranges over several initial states. One that cannot be had spoils no answer."""
    ranges = {}
    for name, query in queries.items():
        try:
            if found := evaluation.range_over_starts(query):
                ranges[name] = found
        except SanpfError as failure:
            terminal.tell(f"note: '{name}' has no range over the initial states: {failure}")
    return ranges


def _stations(evaluation: Evaluation) -> StationTable | None:
    """The table of a network of stations. If it cannot be had, the results still stand."""
    solution, size = evaluation.solved, len(evaluation.network.ledger.stations)
    if solution is None or not size:
        return None
    try:
        if size > _MOST_STATIONS:
            raise TooLarge(f"there are over {_MOST_STATIONS} stations; use result.stations()")
        solution.stations().as_dict()  # the law keeps the values, so showing them cannot fail
    except SanpfError as error:
        terminal.tell(f"note: the table of stations is left out: {error}")
        return None
    return solution.stations()


def _summary(
    evaluation: Evaluation,
    values: Mapping[str, float],
    errors: Mapping[str, float],
    ranges: Ranges,
    stations: StationTable | None,
) -> Iterator[Section]:
    solution = evaluation.solved
    if solution:
        yield from solution._heading()
    else:
        yield TextTable(
            (), [("method", "descriptor"), ("states", count(evaluation.about()["states"]))]
        )
    if errors:
        estimates = [(name, value, f"{errors[name]:.1e}") for name, value in values.items()]
        yield TextTable(["result", "value", "error"], estimates)
    else:
        yield TextTable(["result", "value"], list(values.items()))
    if ranges:
        rows = [(name, *ends) for name, ends in ranges.items()]
        yield TextTable(["over the initial states", "least", "greatest"], rows)
    if stations:
        yield from stations._sections()
    if solution:
        yield from solution._evidence()


def _long_run_results(network: Any, routes: Comparison) -> dict[str, float]:
    exact = [solution for solution in routes.solutions.values() if not solution.approximate]
    if not exact:
        return {}
    evaluation = Evaluation(network)
    evaluation.solution = exact[0]
    queries = chosen(network).items()
    return {n: evaluation.answer(q) for n, q in queries if isinstance(q, Expression | LongRun)}
