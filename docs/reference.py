"""Writes reference.md from the docstrings. Run it after changing a public one."""

from __future__ import annotations

import importlib
import inspect
import re
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MODULES = ("sanpf", "sanpf.stations", "sanpf.plot", "sanpf.export", "descriptors")
MEMBERS = {
    "Automaton": "state phase",
    "Comparison": "agree as_dict",
    "Coxian": "fit",
    "Descriptor": "plan states diagonal initial marginal multiply to_sparse to_tensor",
    "Domino": "chain",
    "Equations": "text latex sympy",
    "EstimatedSolution": "estimate",
    "Marginal": "states at",
    "Network": "actions automaton with_parameters with_results descriptor to_pepa",
    "Solution": "probability mean marginal throughput station stations bounds sensitivities",
    "Station": "count",
    "StationaryLaw": "vector cuts solver error history",
    "SweepTable": "results columns to_csv to_json",
    "TransientLaw": "vector cuts",
}
"""The methods and properties that belong to the public interface, by class."""
RESULTS = re.compile(r".*(Solution|Law|Form)|Comparison|Equations|Expression|Marginal|SweepTable")
"""The classes that users are given, and do not make."""
OPENING = """# API reference

This page is made from the docstrings, by `python docs/reference.py`. An option that is shown with
`=...` has the meaning and the default that it has in [`solve`](#solve).
"""


def signature(name: str, function: Any) -> str:
    """A call as a user writes it, with the keys of any typed `**options` spelt out."""
    shown = []
    for each in inspect.signature(function).parameters.values():
        if each.name == "self" or each.name.startswith("_"):
            continue
        options = re.fullmatch(r"Unpack\[(\w+)\]", str(each.annotation))
        if options:
            keys = typing.get_type_hints(inspect.unwrap(function).__globals__[options[1]])
            shown += [each.replace(name=key, kind=each.KEYWORD_ONLY, default=...) for key in keys]
        else:
            shown.append(each)
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in shown])
    return f"`{name}{str(bare).replace('=Ellipsis', '=...')}`"


def prose(thing: Any) -> str:
    """A docstring as Markdown. Its sections become lists."""
    text, *sections = re.split(r"\n\n(\w+)\n-+\n", inspect.getdoc(thing) or "")
    parts = [text]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        entries = re.findall(r"^(\S.*)((?:\n .*)*)", body, re.MULTILINE)
        items = (f"- `{name}`{':' * bool(more)} {' '.join(more.split())}" for name, more in entries)
        parts += [f"{title}:", "\n".join(item.rstrip() for item in items)]
    return "\n\n".join(parts).replace("``", "`")


def entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### {name}"
    is_class = inspect.isclass(thing)
    if not is_class or not (issubclass(thing, Exception) or RESULTS.fullmatch(name)):
        yield signature(name, thing)
    yield prose(thing)
    for member in MEMBERS.get(name, "").split():
        found = getattr(thing, member)
        title = f"{name}.{member}"
        yield f"#### {title}"
        yield from [signature(member, found)] if callable(found) else []
        yield prose(found)


def page() -> str:
    parts, seen = [OPENING.rstrip()], set()
    for module in map(importlib.import_module, MODULES):
        names = [*module.__all__, *["Equations"] * (module.__name__ == "sanpf")]
        things = {name: getattr(module, name) for name in sorted(names, key=str.lower)}
        described = {n: t for n, t in things.items() if inspect.isclass(t) or inspect.isfunction(t)}
        parts.append(f"## {module.__name__}")
        if others := [f"`{name}`" for name in things if name not in described]:
            parts.append(f"Its constants are {', '.join(others)}.")
        for name, thing in described.items():
            parts += entry(name, thing) if thing not in seen else ()
            seen.add(thing)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
