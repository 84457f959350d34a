"""The one table of what a client may ask of a model. A task's docstring describes its route."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

from sanpf.analysis.analysis import Analysis
from sanpf.api.compare import Comparison
from sanpf.api.compare import compare as compare_routes
from sanpf.api.explain import equations as derive
from sanpf.api.sweep import sweep as run_sweep
from sanpf.document.reader import checked_version
from sanpf.document.script import write_script
from sanpf.document.writer import write
from sanpf.errors import Message, ModelError, SanpfError
from sanpf.measures.resolve import chosen
from sanpf.model.queries import is_long_run

from . import bodies
from .analysis import analyse, check
from .call import Call
from .layers import automaton

Answer = dict[str, Any]


def open_model(call: Call) -> Answer:
    """A model in any format as a JSON document, under `model`."""
    if call.is_document and call.body.stations:
        document = checked_version(call.document).value
    else:
        document = write(call.network, call.body.stations)
    return {"model": document, "warnings": call.warnings()}


def solve(call: Call) -> Answer:
    """The object that `sanpf solve --json` prints, and `warnings` if there are any."""
    analysis = Analysis(call.network, progress=call.step, **call.options())
    call.tell("solving")
    return _with_warnings(call, call.findings(analysis))


def equations(call: Call) -> Answer:
    """The rate equations and the Γ and Ω system, as `chapters` with MathML, `latex` and `text`."""
    from sanpf.productform.explain.mathml import chapters

    derived = derive(call.network)
    return {"chapters": chapters(derived), "latex": derived.latex(), "text": derived.text()}


def compare(call: Call) -> Answer:
    """The object that `sanpf compare --json` prints, a `verdict`, and each route's `results`."""
    routes = _compared(call)
    answer: Answer = routes.as_dict() | {"verdict": routes._verdict()}
    for method, solution in routes.solutions.items():
        try:
            asked = {} if solution.approximate else chosen(call.network)
            means = {name: query for name, query in asked.items() if is_long_run(query)}
            answer["routes"][method]["results"] = {
                n: solution.estimate(q).value for n, q in means.items()
            }
        except SanpfError as error:
            call.warn(Message(f"the results by {method} are left out: {error}", error))
    return _with_warnings(call, answer)


def sweep(call: Call) -> Answer:
    """The results at each combination of the `parameters`: their names, and the `rows`."""
    values = call.body.parameters
    if not values and not call.is_document and call.body.format == "jmva":
        from sanpf.formats import jmva

        values = jmva.what_if(call.source)
    if not values:
        raise ModelError('there is nothing to sweep; give parameters, such as {"mu": [1, 2, 3]}')
    call.follows_steps = False
    table = run_sweep(
        lambda **point: call.build(point),
        values,
        only=call.only(),
        executor=_InTurn(call, values),
        **call.options(),
    )
    answer = {"parameters": table.parameters, "results": table.results, "rows": table.rows}
    return _with_warnings(call, answer)


def script(call: Call) -> Answer:
    """The model as the `text` of a Python script."""
    return _with_warnings(call, {"text": write_script(call.network)})


def report(call: Call) -> Answer:
    """The report as the `text` of one HTML page."""
    from sanpf.plot.report import report_page

    routes = _compared(call)
    call.tell("drawing")
    return {"text": report_page(call.body.title, call.network, routes)}


def _compared(call: Call) -> Comparison:
    network, body = call.network, call.body
    call.tell("comparing")
    seed = body.seed or 0
    return compare_routes(network, body.tol, body.truncate, approximate=body.approximate, seed=seed)


def _with_warnings(call: Call, answer: Answer) -> Answer:
    warned = call.warnings()
    return answer | ({"warnings": warned} if warned else {})


class _InTurn(Executor):
    """Runs each point of a sweep in this worker, and so within its limits."""

    def __init__(self, call: Call, values: dict[str, list[float]]) -> None:
        self._call, self._done, self._share = call, 0, 1.0
        for listed in values.values():
            self._share /= len(listed) or 1

    def submit(self, task: Callable[..., Any], /, *given: Any, **named: Any) -> Future[Any]:  # type: ignore[override]
        self._call.tell("sweeping", self._done * self._share)
        self._done += 1
        future: Future[Any] = Future()
        future.set_result(task(*given, **named))
        return future


class Task(NamedTuple):
    """A route: the body that it takes, and what a worker does with it."""

    body: type[bodies.ModelBody]
    run: Callable[[Call], Answer]


TASKS = {
    "open": Task(bodies.OpenBody, open_model),
    "check": Task(bodies.ModelBody, check),
    "solve": Task(bodies.SolveBody, solve),
    "analyse": Task(bodies.AnalyseBody, analyse),
    "automaton": Task(bodies.AutomatonBody, automaton),
    "equations": Task(bodies.ModelBody, equations),
    "compare": Task(bodies.CompareBody, compare),
    "sweep": Task(bodies.SweepBody, sweep),
    "script": Task(bodies.ModelBody, script),
    "report": Task(bodies.ReportBody, report),
}
