"""The ``sanpf`` command.

In: arguments. Out: tables or JSON, files, and an exit status. It calls `sanpf.api`, or starts
the server.
"""

from __future__ import annotations

import gc
import io
import sys
from typing import Annotated

import typer

from sanpf.startup import INTERRUPTED, raise_on_interrupt
from sanpf.version import __version__

from . import examples, inspecting, options, serving, solving, sweeping, terminal

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 answered; 1 the routes disagree; 2 bad input; 3 no trustworthy answer.",
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"sanpf {__version__}")
        raise typer.Exit


@app.callback()
def _sanpf(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Solve Stochastic Automata Networks, by product form or on their Kronecker descriptor.

    A MODEL is a .py, .json, .san, .prism, .sm, .pepa or .jmva file. 'sanpf examples' has some.
    """


for _command in (
    solving.solve,
    solving.compare,
    inspecting.info,
    inspecting.equations,
    sweeping.sweep,
    inspecting.export,
    examples.examples,
    serving.serve,
):
    app.command(cls=options.Command)(_command)


def main() -> None:
    """Run the command."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console's code page may lack Greek letters
        sys.stdout.reconfigure(errors="replace")
    # Imports make most of a short run's objects; collecting among them, and at exit, is wasted.
    gc.freeze()
    gc.set_threshold(200_000)
    try:
        raise_on_interrupt()
        app(prog_name="sanpf")
    except SystemExit as ending:  # for a closed pipe Typer gives 1, which means "disagree" here
        if isinstance(ending.__context__, BrokenPipeError):
            sys.exit(terminal.PIPE_CLOSED)
        raise
    except BaseException as error:
        if not terminal.was_interrupted(error):
            raise
        terminal.tell("interrupted")
        sys.exit(INTERRUPTED)
    finally:
        gc.freeze()
