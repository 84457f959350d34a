"""Every block of code in the README and the manual runs, and prints what the page shows.

The ``sh`` blocks are the README's two set-up commands, which `.ci/run` takes from it and runs.
"""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sysconfig

import pytest

from sanpf import load
from tests.chains import EXAMPLES, ROOT
from tests.commands import sanpf

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
MODEL_LANGUAGES = ("san", "prism", "pepa")
KNOWN = {"python", "output", "console", "slurm", "text", *MODEL_LANGUAGES}
# Residuals and times differ between machines.
VOLATILE = re.compile(r"\d\.\de[-+]\d\d|(?<= )\d+\.\d{3}$")


def shell(script):
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    finished = subprocess.run(
        ["bash", "-ec", script], capture_output=True, text=True, env=os.environ | {"PATH": path}
    )
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def stable_lines(text):
    return [" ".join(VOLATILE.sub("#", line).split()) for line in text.splitlines()]


def run_session(session):
    for command, *shown in (part.splitlines() for part in f"\n{session}".split("\n$ ")[1:]):
        program, *arguments = shlex.split(command)
        printed = sanpf(*arguments).stdout if program == "sanpf" else shell(command)
        remaining = iter(stable_lines(printed))
        assert all(line in remaining for line in stable_lines("\n".join(shown))), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_blocks_run(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace, printed = {"__name__": "manual"}, None
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        assert language in KNOWN or (language, page.name) == ("sh", "README.md")
        if language == "python":
            exec(code, namespace)
            printed = capsys.readouterr().out
        elif language == "output":
            assert printed == code
        elif language == "console":
            run_session(code)
        elif language == "slurm":
            assert '"results"' in shell('srun() { mpiexec -n 2 "$@"; }\nCARDS=2\n' + code)
        elif language in MODEL_LANGUAGES:
            (tmp_path / f"model.{language}").write_text(code, encoding="utf-8")
            assert load(f"model.{language}").automata


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    links = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", re.sub("`[^`]*`", "", prose))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_follows_the_docstrings():
    made = runpy.run_path(str(ROOT / "docs" / "reference.py"))["page"]()
    assert (ROOT / "docs" / "reference.md").read_text(encoding="utf-8") == made
