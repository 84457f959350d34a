"""The arguments that several commands take, and how they are read."""

from __future__ import annotations

import os
import re
import shlex
import sys
import tempfile
from collections.abc import Iterable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

from descriptors import SOLVERS
from sanpf.analysis.engines import METHODS
from sanpf.api.load import load
from sanpf.errors import ModelError
from sanpf.export import TABLE, VECTOR, check_ending, states_beside, writing
from sanpf.network import Network

from . import terminal

Model = Annotated[Path, Argument(metavar="MODEL", help="The model's file.", show_default=False)]
Properties = Annotated[
    Path | None, Argument(metavar="PROPERTIES", help="A .props or .csl file, for a PRISM model.")
]
Constants = Annotated[
    list[str] | None, Option("--const", metavar="a=1,b=2", help="Set parameters or constants.")
]
Dialect = Annotated[
    str | None, Option(metavar="2003|2007", help="The PEPS dialect of a .san file.")
]
Only = Annotated[
    list[str] | None, Option(metavar="NAME", help="Answer only this result or measure.")
]
_ROUTES = "; ".join(f"{name}, {method.summary}" for name, method in METHODS.items())
Method = Annotated[str, Option(metavar="M", help=f"The route: {_ROUTES}.")]
Solver = Annotated[str, Option(metavar="S", help=f"auto, {', '.join(SOLVERS)}.")]
_TOLS = "".join(f"; {m.tolerance():g} for {name}" for name, m in METHODS.items() if m.estimates)
Tol = Annotated[
    float | None,
    Option(help=f"The bound on the residual and on the estimated error. By default 1e-10{_TOLS}."),
]
Seed = Annotated[int | None, Option(metavar="N", help="Fix the random numbers of a simulation.")]
TimeLimit = Annotated[
    float | None, Option(metavar="SECONDS", help="End a simulation by then; by default 30.")
]
Truncate = Annotated[
    int | None, Option(metavar="K", help="Keep the levels up to K of infinite automata.")
]
Approximate = Annotated[
    bool, Option("--approximate", help="If there is no product form, give the nearest one.")
]
Json = Annotated[bool, Option("--json", help="Print JSON, and nothing else.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw pictures to a .png, .svg or .pdf.")]
Report = Annotated[Path | None, Option(metavar="FILE", help="Write a report as one HTML page.")]


class Command(TyperCommand):
    """Notices a setting that stands alone, which would be taken for a file."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        options = (each for each in self.params if not getattr(each, "is_flag", True))
        valued = {flag for each in options for flag in each.opts}
        settings, is_astray = [], False
        for before, word in zip(["", *args], args, strict=False):
            if before == "--const" or word.startswith("--const="):
                settings.append(word.removeprefix("--const="))
            elif before not in valued and _is_setting(word):
                settings.append(word)
                is_astray = True
        if is_astray and "--const" in valued:
            with terminal.guarded():
                raise _joined(settings)
        return super().parse_args(ctx, args)


def _is_setting(word: str) -> bool:
    return bool(re.fullmatch(r"\w+=([-+\d.:,eE]+|true|false)(,.*)?", word)) and not os.path.exists(
        word
    )


def _joined(settings: Iterable[str]) -> ModelError:
    mend = shlex.quote(",".join(each.strip(",") for each in settings))
    return ModelError(f"settings follow --const, with commas and no spaces; write --const {mend}")


def read_lists(settings: list[str] | None) -> dict[str, list[str]]:
    """Split ``a=1,2,b=3`` into the values of each name."""
    found: dict[str, list[str]] = {}
    for setting in settings or ():
        name = None
        if len(apart := re.split(r"(?<=[^,\s])[\s;]+(?=\w+\s*=)", setting)) > 1:
            raise _joined(apart)
        for piece in filter(None, map(str.strip, setting.split(","))):
            if "=" in piece:
                name, piece = (part.strip() for part in piece.split("=", 1))
                if name in found:
                    raise ModelError(f"--const sets '{name}' twice")
            if not name or not piece:
                raise ModelError(f"cannot read --const {setting}; write it as a=1,b=2")
            found.setdefault(name, []).append(piece)
    return found


def read_model(
    path: Path, settings: list[str] | None, dialect: str | None, properties: Path | None = None
) -> Network:
    """Load a model. Whatever a script prints goes to standard error."""
    lists = read_lists(settings)
    for name, values in lists.items():
        if len(values) > 1 or ":" in values[0]:
            raise ModelError(
                f"--const gives '{name}' several values ({','.join(values)}); "
                "write decimals with a point, or use 'sanpf sweep'"
            )
    constants = {name: values[0] for name, values in lists.items()}
    with redirect_stdout(sys.stderr):
        return load(path, constants, properties=properties, dialect=dialect)


def read_only(only: list[str] | None, network: Network | None = None) -> list[str] | None:
    """The names after ``--only``. Commas outside brackets separate them, unless all is one name."""
    if not only:
        return None
    known = network.results if network else {}
    return [n for given in only for n in ([given] if given in known else _split(given))]


def _split(text: str) -> list[str]:
    """At the commas that are in no brackets."""
    names, depth = [""], 0
    for letter in text:
        depth += (letter in "([") - (letter in ")]")
        if letter == "," and depth <= 0:
            names.append("")
        else:
            names[-1] += letter
    return names


def check_outputs(
    inputs: Iterable[Path | None],
    *others: Path | None,
    tables: Iterable[Path | None] = (),
    vector: Path | None = None,
    plot: Path | None = None,
    report: Path | None = None,
) -> None:
    """Refuse files that could not or should not be written, before the work and not after it."""
    formats = [(vector, VECTOR), (report, (".html", ".htm")), *((each, TABLE) for each in tables)]
    for path, endings in formats:
        check_ending(path or "", endings)
    read = [each for each in inputs if each and os.path.exists(each)]
    written = set()
    states = states_beside(vector) if vector and vector.name else None
    for path in filter(None, (*others, *(each for each, _ in formats), states, plot)):
        with writing(path):
            _try_writing(path)
        if path.exists() and not path.is_file():  # a device or a pipe takes any number
            continue
        if path.exists() and any(map(path.samefile, read)):
            raise ModelError(f"{path} is the model itself; name another file")
        if path.resolve() in written:
            raise ModelError(f"{path} is named for two outputs; name another file for one")
        written.add(path.resolve())
    if plot or report:
        from sanpf.plot.pages import check_format

        check_format(plot or "picture.svg")


def _try_writing(path: Path) -> None:
    """Raise what writing would raise, but change nothing."""
    try:
        path.stat()
    except FileNotFoundError:
        if not path.resolve().parent.is_dir():
            raise OSError("its folder does not exist") from None
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    else:
        if path.is_file() or path.is_dir():
            path.open("ab").close()
