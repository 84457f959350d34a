"""One self-contained HTML page on a network: the verdict, then the evidence and the pictures."""

from __future__ import annotations

import base64
import html
import io
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from sanpf.analysis.engines import METHODS
from sanpf.api.compare import Comparison
from sanpf.api.explain import equations
from sanpf.api.findings import Findings, findings_under
from sanpf.errors import SanpfError
from sanpf.export import PathLike, write_text
from sanpf.model.escaping import printable
from sanpf.network import Network
from sanpf.productform.explain.mathml import chapters
from sanpf.results.display import Section, TextTable, abridged, as_html
from sanpf.results.solution import Solution

from . import pages

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 60rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: break-word; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccd; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .9rem .25rem 0; vertical-align: top; }
th { border-bottom: 1px solid #99a; }
tr + tr td { border-top: 1px solid #e4e6ee; }
h2:first-of-type + p { font-size: 1.25rem; font-weight: 600; }
.equation { display: flex; gap: 2rem; align-items: center; padding: .35rem 2rem; overflow-x: auto; }
.equation math { font-size: 1.1em; }
.equation small { color: #556; }
img { max-width: 100%; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_AUTOMATA_IN_EQUATIONS = 40
"""Automata. The equations of more take SymPy many seconds, and fill many pages."""


def write_report(
    path: PathLike,
    title: str,
    model: Network,
    comparison: Comparison,
    found: Findings | None = None,
) -> None:
    """Write the page."""
    write_text(path, report_page(title, model, comparison, found))


def report_page(
    title: str, model: Network, comparison: Comparison, found: Findings | None = None
) -> str:
    """The page. It loads nothing and runs nothing, and the model's names stay text.

    It shows what was `found`; by default, all the results under the comparison's first exact law.
    """
    law = min(comparison.solutions.values(), key=lambda each: each.approximate)
    station, critical = pages.bottleneck_of(law)
    *routes, agreement = replace(comparison, reasons={})._sections()
    sections = {
        "Verdict": as_html(_verdict(comparison, agreement, station)),
        "Results": as_html(_results(law, found)),
        "Model": _image(pages.model_figure(model, critical), "the network and its state diagrams")
        + as_html(model._sections()),
        "Equations": _equations(model, comparison),
        "Routes compared": as_html([*routes, *_checks(comparison)]),
        "Marginals": _marginals(comparison),
    }
    heading = html.escape(printable(title))
    body = "\n".join(f"<h2>{name}</h2>\n{content}" for name, content in sections.items() if content)
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{heading}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
        f"<h1>{heading}</h1>\n{body}\n</body>\n</html>\n"
    )


def _results(law: Solution, found: Findings | None) -> Iterator[Section]:
    notes: list[str] = []
    if found is None and law.approximate:
        return
    try:
        found = found or findings_under(law, notes.append)
    except SanpfError as error:
        yield f"The results are left out: {error}."
        return
    errors = found.errors
    rows = [(n, v, f"{errors[n]:.1e}") if errors else (n, v) for n, v in found.values.items()]
    yield TextTable(["result", "value", *["error"] * bool(errors)], rows)
    if found.stations:
        yield from found.stations._sections()
    yield from notes


def _product_forms(comparison: Comparison) -> dict[str, Solution]:
    solutions = comparison.solutions.items()
    return {m: s for m, s in solutions if METHODS[m].is_product_form and not s.approximate}


def _verdict(comparison: Comparison, agreement: Section, station: str | None) -> Iterator[Section]:
    found = ", ".join(_product_forms(comparison))
    if not comparison.agree:
        yield agreement
        yield f"A product form was found by {found or 'a route'}, but it is not confirmed."
    else:
        yield (
            f"The network has a product form, found and verified by: {found}."
            if found
            else "No product form was found."
        )
        yield agreement
    if station:
        yield f"The bottleneck is '{station}'."
    routes = defaultdict(list)
    for method, reason in comparison.reasons.items():
        routes[reason].append(method + " (wrong)" * (method in comparison.audits))
    if routes:
        yield TextTable(
            ["route", "why it gives no law"], [(", ".join(m), r) for r, m in routes.items()]
        )


def _checks(comparison: Comparison) -> list[Section]:
    routes = _product_forms(comparison).items()
    checks = [(m, c.condition, f"{c.error:.1e}") for m, s in routes for c in s.checks]
    return abridged(["route", "condition checked", "missed by"], checks)


def _equations(model: Network, comparison: Comparison) -> str:
    def prose(text: str) -> str:
        for reason in comparison.reasons.values():
            text = text.replace(printable(reason), "the verdict says why")
        return as_html([text])

    if len(model.automata) > _MOST_AUTOMATA_IN_EQUATIONS:
        return prose("They are too many for this page; 'sanpf equations' prints them.")
    try:
        derived = chapters(equations(model))
    except SanpfError as error:
        return prose(printable(f"There are no rate equations: {error}."))
    parts = []
    for chapter in derived:
        parts.append(f"<h3>{html.escape(chapter['title'])}</h3>")
        for item in chapter["items"]:
            if "text" in item:
                parts.append(prose(item["text"]))
            else:
                remark = f"<small>{html.escape(item['remark'])}</small>"
                parts.append(f'<div class="equation">{item["mathml"]}{remark}</div>')
    return "\n".join(parts)


def _marginals(comparison: Comparison) -> str:
    panels, notes = pages.marginal_panels(comparison)
    panels += pages.convergence_panels(comparison.solutions.get("descriptor"))
    return (
        _image(pages.figure(panels, notes), "the marginal laws under each route") if panels else ""
    )


def _image(figure: Any, description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="svg")
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<p><img alt="{description}" src="data:image/svg+xml;base64,{data}"></p>'
