"""The commands ``solve`` and ``compare``."""

from __future__ import annotations

import decimal
import math
from collections.abc import Iterator
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from sanpf import export
from sanpf.analysis.analysis import Analysis
from sanpf.analysis.engines import DescriptorEngine, method_named
from sanpf.api.compare import compare as compare_routes
from sanpf.api.findings import Findings
from sanpf.errors import ModelError
from sanpf.results.display import Section, TextTable, count

from . import options, ranks, terminal

_MOST_TABLES = 12
"""Tables of sensitivities. More would run over several screens."""


def solve(
    model: options.Model,
    properties: options.Properties = None,
    const: options.Constants = None,
    only: options.Only = None,
    method: options.Method = "auto",
    json: options.Json = False,
    tol: options.Tol = None,
    seed: options.Seed = None,
    time_limit: options.TimeLimit = None,
    truncate: options.Truncate = None,
    solver: options.Solver = "auto",
    approximate: options.Approximate = False,
    prove: Annotated[
        bool, Option("--prove", help="Give each result an interval that is proved to hold it.")
    ] = False,
    sensitivities: Annotated[
        bool, Option("--sensitivities", help="Give each result's derivatives by the parameters.")
    ] = False,
    explain: Annotated[
        bool, Option("--explain", help="Show what was tried, its time, and why it gave way.")
    ] = False,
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
        options.check_outputs(
            [model, properties],
            checkpoint,
            tables=[results, marginals],
            vector=vector,
            plot=plot,
            report=report,
        )
        if comm and report:
            raise ModelError("--report solves on one process; run it without --mpi")
        if checkpoint and not mpi:
            terminal.interrupt_on_termination()
        network = options.read_model(model, const, dialect, properties)
        with terminal.progress_bar() as progress, ExitStack() as on_failure:
            analysis = Analysis(
                network,
                method=DescriptorEngine.name
                if vector and not method_named(method).is_route
                else method,
                tol=tol,
                seed=seed,
                time_limit=time_limit,
                truncate=truncate,
                solver=solver,
                approximate=approximate,
                checkpoint=checkpoint,
                comm=comm,
                progress=progress,
            )
            if explain:
                on_failure.callback(terminal.tell_sections, analysis.trace._sections)
            names = options.read_only(only, network)
            found = Findings(
                analysis, names, terminal.notify, bool(properties), prove, sensitivities
            )
            if marginals:
                export.write_marginals(analysis.law, marginals, comm)
            if vector:
                export.write_vector(analysis.law, vector)
            on_failure.pop_all()
        if json:
            terminal.write(export.to_json(found.as_dict(explain)))
        else:
            terminal.show([*_summary(found), *(analysis.trace._sections() if explain else ())])
        for note in analysis.solved.notes if json and analysis.solved else ():
            terminal.notify(f"note: {note}")
        speaks = not comm or comm.rank == 0
        if results and speaks:
            export.write_results(found.values, results)
        if plot:
            from sanpf.plot import pages

            figure = pages.findings_figure(found)
            if speaks:
                pages.save(figure, plot)
        if report:
            from sanpf.plot.report import write_report

            exactly = None if analysis.method.estimates else tol
            routes = compare_routes(network, exactly, truncate, approximate=approximate)
            write_report(report, model.name, network, routes, found)
        if found.skipped or found.tied:
            raise typer.Exit(terminal.BAD_INPUT if found.skipped else terminal.NO_ANSWER)


def compare(
    model: options.Model,
    const: options.Constants = None,
    json: options.Json = False,
    tol: options.Tol = None,
    truncate: options.Truncate = None,
    approximate: options.Approximate = False,
    seed: options.Seed = 0,
    time_limit: options.TimeLimit = None,
    dialect: options.Dialect = None,
    plot: options.Plot = None,
    report: options.Report = None,
) -> None:
    """Solve a model by every route that applies, and compare them."""
    with terminal.guarded():
        options.check_outputs([model], plot=plot, report=report)
        network = options.read_model(model, const, dialect)
        routes = compare_routes(
            network, tol, truncate, approximate=approximate, seed=seed, time_limit=time_limit
        )
        if json:
            terminal.write(export.to_json(routes.as_dict()))
        else:
            terminal.show(routes._sections())
        if plot:
            from sanpf.plot import pages

            pages.save(pages.figure(*pages.marginal_panels(routes)), plot)
        if report:
            from sanpf.plot.report import write_report

            write_report(report, model.name, network, routes)
        if not routes.agree:
            raise typer.Exit(terminal.DISAGREE)


def _summary(found: Findings) -> Iterator[Section]:
    analysis, values, errors = found.analysis, found.values, found.errors
    solution = analysis.solved
    if solution:
        yield from solution._heading()
    elif analysis.method.estimates:
        method, seed = f"{found.about['method']} (APPROXIMATE)", found.about["seed"]
        yield TextTable((), [("method", method), ("seed", seed)])
    else:
        states = found.about["states"]
        shown = count(states) if states and states < math.inf else "too many to count"
        yield TextTable((), [("method", found.about["method"]), ("states", shown)])
    if errors:
        estimates = [(name, value, f"{errors[name]:.1e}") for name, value in values.items()]
        yield TextTable(["result", "value", "error"], estimates)
    elif found.bounds:
        proved = [(name, value, *_ends(found.bounds.get(name))) for name, value in values.items()]
        yield TextTable(["result", "value", "at least", "at most"], proved)
    else:
        yield TextTable(["result", "value"], list(values.items()))
    for each in list(found.sensitivities.values())[:_MOST_TABLES]:
        yield from each._table()
    if len(found.sensitivities) > _MOST_TABLES:
        more = len(found.sensitivities) - _MOST_TABLES
        yield f"The sensitivities of {more:,} more results are left out; use --only or --json."
    if found.ranges:
        rows = [(name, *ends) for name, ends in found.ranges.items()]
        yield TextTable(["over the initial states", "least", "greatest"], rows)
    if found.stations:
        yield from found.stations._sections()
    if solution:
        yield from solution._evidence()


def _ends(bounds: tuple[float, float] | None) -> list[str]:
    """Twelve digits of each end, rounded outwards so that they are still bounds."""
    if bounds is None:
        return ["", ""]
    ways = zip(bounds, (decimal.ROUND_FLOOR, decimal.ROUND_CEILING), strict=True)
    return [f"{float(decimal.Context(12, way).create_decimal(end)):.12g}" for end, way in ways]
