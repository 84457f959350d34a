"""Checking a model, and the analyser's answers: the verdict, each law, and the reversed rates."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from sanpf.analysis.analysis import Analysis
from sanpf.analysis.engines import DescriptorEngine, method_named
from sanpf.errors import ModelError, NoProductForm, SanpfError, Unstable
from sanpf.measures.resolve import chosen
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import Variable
from sanpf.model.states import StateSpace
from sanpf.productform.routes.search import find_product_form
from sanpf.productform.routes.verified import ProductForm
from sanpf.results.solution import Solution
from sanpf.stations import Station

from .call import Call
from .problems import owners

Answer = dict[str, Any]

_MOST_STATES = 200
"""States of one law that are sent. A chart has no room for more bars."""
_NEGLIGIBLE = 1e-12
"""Probability. An infinite law's tail with less is not listed; `rest` still counts it."""


def ports(station: Station) -> Answer:
    """The labels that a connection may name."""
    inner = {connection.source.label for connection in station.inner}
    return {
        "inputs": [label for label in station.inputs if label not in inner],
        "outputs": [label for label in station.sends if label not in inner],
    }


def check(call: Call) -> Answer:
    """Whether a model is `ok`; its `errors` and `warnings`; and its ports, sizes and names."""
    errors: list[SanpfError] = []
    try:
        network = call.network
    except SanpfError as error:
        network, errors = None, [*(call.reader.faults if call.reader else ())] or [error]
    stations = call.reader.stations if call.reader else {}
    answer: Answer = {
        "ok": network is not None,
        "errors": list(map(call.located, errors)),
        "warnings": call.warnings(),
        "ports": {n: ports(s) | {"automata": list(s.components)} for n, s in stations.items()},
    }
    if network is None:
        return answer | {"automata": {}, "parameters": {}, "results": []}
    for made in network.ledger.blueprint.stations if network.ledger.blueprint else ():
        answer["ports"][made.name]["automata"] = list(made.automata)  # a connection may add one
    return answer | {
        "automata": {each.name: each.states.size for each in network.automata},
        "parameters": {name: each.value for name, each in network.parameters.items()},
        "results": list(chosen(network)),
    }


def analyse(call: Call) -> Answer:
    """All of check and solve, with the `verdict`, `marginals`, reversed `rates` and `nodes`."""
    answer: Answer = check(call) | {"notes": []}
    del answer["results"]
    if not answer["ok"]:
        return answer | {"verdict": _verdict("invalid", "The model has an error.")}
    verdict = _verdict("unknown", "The search for a product form did not come to an end.")
    try:
        product, verdict = _searched(call)
        call.tell("solving", verdict=verdict)
        if product or call.body.numerical:
            answer |= _solved(call, product)
    except SanpfError as error:
        answer |= {"ok": False, "errors": [call.located(error)]}
        if isinstance(error, Unstable):
            verdict = verdict | _verdict("unstable", "The network has no steady state.")
            verdict["reasons"] = [{"route": None, **answer["errors"][0]}]
        elif isinstance(error, ModelError) and verdict["kind"] == "unknown":
            verdict = _verdict("invalid", "The model or the request has an error.")
    return answer | {"verdict": verdict, "warnings": call.warnings()}


def _verdict(kind: str, text: str, **more: Any) -> Answer:
    return {"kind": kind, "text": text, "reasons": [], "checks": [], **more}


def _searched(call: Call) -> tuple[ProductForm | None, Answer]:
    method = method_named(call.body.method)
    tol = None if method.estimates else call.body.tol
    tol, network = method_named("auto").tolerance(tol), call.network
    call.tell("looking for a product form")
    try:
        found = find_product_form(network, tol, descriptor=cache(network.descriptor))
    except NoProductForm as refusal:
        reasons = [{"route": route, **call.located(why)} for route, why in refusal.reasons.items()]
        return None, _verdict("no-product-form", "No product form was found.", reasons=reasons)
    route = method_named(found.method).summary.replace("RCAT ", "")
    text = f"The network has a product form, found by {route} and verified."
    return found, _verdict("product-form", text, checks=[c._asdict() for c in found.checks])


def _solved(call: Call, product: ProductForm | None) -> Answer:
    options, body = call.options(), call.body
    is_plain = not (method_named(body.method).is_route or body.approximate)
    if is_plain and not product:
        options["method"] = DescriptorEngine.name
    analysis = Analysis(call.network, progress=call.step, **options)
    if is_plain and product and body.truncate is None and body.solver == "auto":
        analysis = analysis.under(product)
    solution = analysis.law
    notes = [*solution.notes]
    answer = call.findings(analysis) | ({} if product is None else product._rates_as_data())
    if "errors" in answer:  # here that key lists what went wrong
        answer["result_errors"] = answer.pop("errors")
    answer |= {"free_parameters": product.parameters} if product and product.parameters else {}
    call.tell("listing the laws")
    laws, nodes = {}, dict[str, Any]()
    try:
        laws = {each.name: _law(solution, each) for each in solution.network.automata}
        nodes = dict(_nodes(solution, answer.get("stations", {})))
    except SanpfError as error:
        notes.append(f"not all of the laws and loads could be had: {error}")
    if "bottleneck" not in answer:
        loads = {name: node["load"] for name, node in nodes.items() if node["mean"] is not None}
        known = {} if None in loads.values() else {n: round(x, 9) for n, x in loads.items() if x}
        answer["bottleneck"] = max(known, key=known.__getitem__, default=None)
    return answer | {"marginals": laws, "nodes": nodes, "notes": notes}


def _law(solution: Solution, automaton: Automaton) -> Answer:
    """The states round the likeliest one, where there are too many."""
    law, space = solution.marginal(automaton), automaton.states
    chances = np.asarray(law)
    first, last = 0, len(chances)
    if not space.finite:
        seen = np.flatnonzero(chances > _NEGLIGIBLE)
        first, last = seen[0] if space.low is None else 0, seen[-1] + 1
    if last - first > _MOST_STATES:
        sums = np.concatenate([[0], np.cumsum(chances)])
        first = int(np.argmax(np.round(sums[_MOST_STATES:] - sums[:-_MOST_STATES], 9)))
        last = first + _MOST_STATES
    describe = space.window().describe if space.finite else lambda k: str(law.states[k])
    return {
        "states": [describe(k) for k in range(first, last)],
        "probabilities": chances[first:last].tolist(),
        "rest": float(chances[:first].sum() + chances[last:].sum()),
    }


def _nodes(solution: Solution, table: Answer) -> Iterator[tuple[str, Answer]]:
    """A plain automaton has a load if it is like one server: no rate depends on its level."""
    network, owner = solution.network, owners(solution.network)
    read = {name for event in network.events for name in event.rate.reads}
    read |= {name or part.automaton.name for part in network.parts() for name in part.moves.reads}
    spaces = {each.name: each.states for each in network.automata}
    for name in dict.fromkeys(owner.get(name, name) for name in spaces):
        load, mean, space = None, None, spaces.get(name)
        if name in table:
            load, mean = table[name]["utilisation"], table[name]["customers"]
            load = None if network.ledger.stations[name].is_delay else load
        elif space and _counts(space) and not (table and name in owner):  # so, no source
            mean = solution.mean(Variable(name))
            if space.low == 0 and name not in read:
                load = solution.mean(Variable(name, "@level") > 0)
        yield name, {"load": load, "mean": mean}


def _counts(space: StateSpace) -> bool:
    return space.names is None and not space.variables and space.size != 1
