"""Ctrl-C, missing arguments, and folders whose files hide Python's own modules."""

import json
import os
import sys

import pytest

from sanpf.cli import app
from tests.chains import EXAMPLES, ROOT
from tests.commands import python, sanpf

SCRIPT = "import sys\nfrom sanpf.cli import main\nif __name__ == '__main__':\n    sys.exit(main())"
SWEEP = ["sweep", EXAMPLES / "triggers.py", "--const", "p=0.1,0.2", "--workers", 1, "--json"]
INTERRUPTING = """
import os, signal, sys
os.setsid()
signal.signal(signal.SIGINT, signal.default_int_handler)
class Finder:
    def find_spec(self, name, *_):
        if name == {module!r}:
            try:
                os.killpg(0, signal.SIGINT)
                for _ in range(100_000): pass
            except KeyboardInterrupt as error:
                raise ImportError("initialization failed") from error
sys.meta_path.insert(0, Finder())
"""
on_posix = pytest.mark.skipif(os.name == "nt", reason="Windows has no process groups")


def run(folder, form, *arguments, site=""):
    """Run the command as its installed script or as a module, after the code in `site`."""
    tools = folder / "bin"
    tools.mkdir()
    (tools / "sanpf").write_text(SCRIPT)
    (tools / "sitecustomize.py").write_text(site)
    start = [tools / "sanpf"] if form == "script" else ["-m", "sanpf"]
    path = os.pathsep.join(map(str, [tools, ROOT]))
    return python(*start, *arguments, cwd=folder, env=os.environ | {"PYTHONPATH": path})


@on_posix
@pytest.mark.parametrize(
    ("form", "module"),
    [("script", "numpy"), ("module", "numpy"), ("script", "typer"), ("script", "sympy")],
)
def test_an_interrupt_in_an_import_prints_no_traceback(tmp_path, form, module):
    site = INTERRUPTING.format(module=module)
    ended = run(tmp_path, form, "equations", EXAMPLES / "triggers.py", site=site)
    assert (ended.returncode, ended.stderr) == (130, "interrupted\n")


@on_posix
def test_nor_one_in_a_sweep(tmp_path):
    (tmp_path / "m.py").write_text(
        "import multiprocessing, os, signal, time\nfrom sanpf import *\n"
        "if float(parameter('p', 1)) == 2 and multiprocessing.parent_process():\n"
        "    os.killpg(0, signal.SIGINT)\n    time.sleep(60)\n"
        "network = Network([Automaton('q', UP + DOWN, 2)])"
    )
    site = "import os, sys\nif '-c' not in sys.orig_argv:\n    exec(%r)"
    site %= INTERRUPTING.format(module=None)
    ended = run(tmp_path, "script", "sweep", "m.py", "--const", "p=1:20", "--workers", 2, site=site)
    assert (ended.returncode, ended.stderr) == (130, "interrupted\n")


@on_posix
def test_nor_one_while_python_starts_a_worker(tmp_path):
    site = (
        "import multiprocessing, os, signal, sys\n"
        "if '--multiprocessing-fork' in sys.orig_argv:\n    os.killpg(0, signal.SIGINT)\n"
        "elif '-c' not in sys.orig_argv:\n    multiprocessing.set_start_method('spawn')\n"
        f"    exec({INTERRUPTING.format(module=None)!r})"
    )
    ended = run(tmp_path, "script", *SWEEP, site=site)
    assert (ended.returncode, ended.stderr) == (130, "interrupted\n")


def test_a_program_that_imports_the_package_keeps_its_handler_and_its_path():
    program = (
        "import os, signal, sys\n"
        "state = lambda: (signal.getsignal(2), sys.path[:], set(os.environ))\n"
        "before = state()\nimport sanpf.cli\nprint(state() == before)"
    )
    assert python("-c", program).stdout == "True\n"


@pytest.mark.parametrize(("form", "method"), [("script", "forkserver"), ("module", "spawn")])
def test_a_sweep_beside_files_named_like_pythons_modules(tmp_path, form, method):
    for name in ("signal", "queue", "random"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('a model was imported')")
    method = "spawn" if sys.platform == "win32" else method
    site = "import os, sys\nif '-c' not in sys.orig_argv:\n    import multiprocessing\n"
    ended = run(
        tmp_path, form, *SWEEP, site=site + f"    multiprocessing.set_start_method({method!r})"
    )
    assert (ended.returncode, ended.stderr) == (0, "")
    assert [row["error"] for row in json.loads(ended.stdout)] == [None, None]


@pytest.mark.parametrize("command", [each.callback.__name__ for each in app.registered_commands])
def test_each_command_has_help_and_asks_for_its_model(command):
    assert "Usage:" in sanpf(command, "--help").stdout
    if command not in ("serve", "examples"):
        assert "Missing argument 'MODEL'" in sanpf(command, status=2).stderr


def test_export_asks_for_its_file():
    assert "Missing argument 'FILE'" in sanpf("export", EXAMPLES / "triggers.py", status=2).stderr
