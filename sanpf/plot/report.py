"""One self-contained HTML page on a network: its model, product form, routes and pictures."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from sanpf.api.compare import Comparison
from sanpf.api.explain import equations
from sanpf.api.methods import METHODS
from sanpf.api.network import Network
from sanpf.errors import SanpfError
from sanpf.export import PathLike, write_text
from sanpf.results.display import Section, TextTable, abridged, as_html

from . import diagrams, pages

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 60rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccd; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .9rem .25rem 0; vertical-align: top; }
th { border-bottom: 1px solid #99a; overflow-wrap: normal; }
tr + tr td { border-top: 1px solid #e4e6ee; }
pre { background: #f2f5f8; padding: 1rem; white-space: pre-wrap; font-size: 14px; }
img { max-width: 100%; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_AUTOMATA_IN_EQUATIONS = 40
"""Automata. The equations of more take SymPy many seconds, and fill many pages."""


def write_report(
    path: PathLike, title: str, model: Network, comparison: Comparison, results: Mapping[str, float]
) -> None:
    """Write the page."""
    write_text(path, report_page(title, model, comparison, results))


def report_page(
    title: str, model: Network, comparison: Comparison, results: Mapping[str, float]
) -> str:
    """The page. It loads nothing and runs nothing, and the model's names stay text."""
    own = [partial(diagrams.automaton, model, each) for each in model.automata[:4]]
    sections = {
        "Results": as_html(abridged(["result", "value"], list(results.items()))),
        "Model": _image(pages.figure([partial(diagrams.network, model)]), "the network")
        + as_html(model._sections())
        + _image(pages.figure(own, size=(5.0, 3.4)), "state diagrams"),
        "Product form": as_html(_verdict(comparison)),
        "Equations": _equations(model),
        "Routes compared": as_html(comparison._sections()),
        "Marginals": _marginals(model, comparison),
    }
    body = "\n".join(f"<h2>{name}</h2>\n{content}" for name, content in sections.items() if content)
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
        f"<h1>{html.escape(title)}</h1>\n{body}\n</body>\n</html>\n"
    )


def _verdict(comparison: Comparison) -> Iterator[Section]:
    routes = {
        m: s
        for m, s in comparison.solutions.items()
        if METHODS[m].is_product_form and not s.approximate
    }
    if routes:
        yield f"The network has a product form, found and verified by: {', '.join(routes)}."
    else:
        yield "No product form was found."
    refusals = [
        (m, reason) for m, reason in comparison.reasons.items() if METHODS[m].is_product_form
    ]
    if refusals:
        yield TextTable(["route", "why it gives no law"], refusals)
    checks = [(m, c.condition, f"{c.error:.1e}") for m, s in routes.items() for c in s.checks]
    yield from abridged(["route", "condition checked", "missed by"], checks)


def _equations(model: Network) -> str:
    if len(model.automata) > _MOST_AUTOMATA_IN_EQUATIONS:
        return as_html(["They are too many for this page; 'sanpf equations' prints them."])
    try:
        return f"<pre>{html.escape(equations(model).text())}</pre>"
    except SanpfError as error:
        return as_html([f"There are no rate equations: {error}"])


def _marginals(model: Network, comparison: Comparison) -> str:
    panels = pages.marginal_panels(comparison, model)
    panels += pages.convergence_panels(comparison.solutions.get("descriptor"))
    return _image(pages.figure(panels), "the marginal laws under each route")


def _image(figure: Any, description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", bbox_inches="tight")
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<p><img alt="{description}" src="data:image/svg+xml;base64,{data}"></p>'
