"""The commands that show a model without solving it: ``info``, ``equations`` and ``export``."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from sanpf.api.explain import equations as derive
from sanpf.api.load import save
from sanpf.errors import ModelError, TooLarge
from sanpf.export import replace_text, states_beside, to_json, write_generator
from sanpf.measures.resolve import chosen
from sanpf.results.display import Section, TextTable, abridged

from . import options, terminal

_EXPORTS = (".json", ".py", ".mtx", ".pepa")


def info(
    model: options.Model,
    properties: options.Properties = None,
    const: options.Constants = None,
    json: options.Json = False,
    truncate: options.Truncate = None,
    dialect: options.Dialect = None,
    plot: options.Plot = None,
) -> None:
    """Show a model's automata, synchronisations and size."""
    with terminal.guarded():
        options.check_outputs([model, properties], plot=plot)
        network = options.read_model(model, const, dialect, properties)
        plan, why_not = None, "there are infinitely many states; --truncate K sizes a cut"
        try:
            plan = network.descriptor(truncate).plan if network.finite or truncate else None
        except TooLarge as error:
            why_not = str(error)
        if json:
            content: dict[str, Any] = {
                "automata": {each.name: each.states.size for each in network.automata},
                "synchronisations": network.actions,
                "parameters": {name: each.value for name, each in network._settable().items()},
                "results": list(chosen(network)),
                "states": plan and plan.states,
                "descriptor": asdict(plan) if plan else why_not,
            }
            terminal.write(to_json(content))
        else:
            size: Section = TextTable((), plan.lines()) if plan else f"No descriptor: {why_not}"
            names = abridged(["result"], [(name,) for name in network.results])
            terminal.show([*network._sections(), *names, size])
        if plot:
            from sanpf.plot import pages

            pages.save(pages.model_figure(network), plot)


def equations(
    model: options.Model,
    const: options.Constants = None,
    format: Annotated[str, Option(metavar="text|latex|sympy", help="How to write them.")] = "text",
    dialect: options.Dialect = None,
) -> None:
    """Derive the rate equations step by step, and the Gamma/Omega system."""
    with terminal.guarded():
        if format not in ("text", "latex", "sympy"):
            raise ModelError(f"there is no format {format!r}; choose text, latex or sympy")
        derived = derive(options.read_model(model, const, dialect))
        terminal.write(str(getattr(derived, format)()))


def export(
    model: options.Model,
    file: Annotated[
        Path, Argument(metavar="FILE", help="A .json, .py, .mtx or .pepa file.", show_default=False)
    ],
    const: options.Constants = None,
    truncate: options.Truncate = None,
    dialect: options.Dialect = None,
    properties: Annotated[
        Path | None, Option(metavar="FILE", help="PRISM properties, to keep in a .json or .py.")
    ] = None,
) -> None:
    """Write the model (.json, .py, .pepa), or its generator and states (.mtx)."""
    with terminal.guarded():
        ending = file.suffix.lower()
        options.check_outputs([model], file, states_beside(file) if ending == ".mtx" else None)
        if ending not in _EXPORTS:
            raise ModelError(
                f"cannot tell what to write to {file}; end its name in {', '.join(_EXPORTS)}"
            )
        network = options.read_model(model, const, dialect, properties)
        if ending == ".mtx":
            terminal.tell(f"wrote {file} and {write_generator(network, file, truncate)}")
            return
        if ending == ".json":
            save(network, file)
        elif ending == ".py":
            from sanpf.document.script import write_script

            replace_text(file, write_script(network))
        else:
            replace_text(file, network.to_pepa())
        terminal.tell(f"wrote {file}")
