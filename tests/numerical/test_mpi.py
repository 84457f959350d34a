"""Real ranks, started with mpiexec."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest

from sanpf import load, solve
from tests import on_ranks
from tests.chains import EXAMPLES
from tests.commands import answer, sanpf

pytest.importorskip("mpi4py", reason="the extra 'mpi' is not installed")
MPIEXEC = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or shutil.which("mpiexec")
KANBAN = EXAMPLES / "kanban.py"


def launch(ranks, *arguments):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, arguments)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    return subprocess.run(command, capture_output=True, text=True, timeout=200, env=environment)


def job(ranks, *arguments):
    finished = launch(ranks, Path(on_ranks.__file__), *arguments)
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout)


@pytest.fixture(scope="module")
def alone():
    return on_ranks.measures(None)


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_match_one_process(ranks, alone):
    found = job(ranks, "measures")
    assert found["values"] == pytest.approx(alone["values"], rel=1e-9, abs=0)
    assert sum(found["lengths"]) == 58_400
    assert max(found["lengths"]) < 1.2 * 58_400 / ranks


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_command_prints_once_and_writes_a_whole_vector(tmp_path, ranks):
    options = ["solve", KANBAN, "--const", "t=3", "--vector", tmp_path / "pi.npy"]
    finished = launch(ranks, "-m", "sanpf", *options, "--mpi", "--json")
    shared = np.load(tmp_path / "pi.npy")
    assert json.loads(finished.stdout)["results"] == pytest.approx(
        answer(*options)["results"], rel=1e-9
    )
    assert np.abs(shared - np.load(tmp_path / "pi.npy")).sum() < 1e-9


def test_a_checkpoint_resumes_on_another_number_of_ranks(tmp_path):
    stopped, resumed = job(3, "stop", tmp_path / "c"), job(2, "resume", tmp_path / "c")
    assert resumed["first error"] < 1e-3 * stopped["first error"]
    expected = solve(load(KANBAN, {"t": 3})).throughput("arrive")
    assert resumed["throughput"] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        ("Automaton('bad', F=-1 * UP, states=2)", 2, "UP is -1"),
        ("MPI.COMM_WORLD.rank == 1 and Automaton('bad', F=-1 * UP, states=2)", 2, "UP is -1"),
        (
            "MPI.COMM_WORLD.rank == 1 and threading.Timer(0.1, os.kill, (os.getpid(), 9)).start()",
            None,
            "",
        ),
    ],
    ids=["all fail", "one fails", "one is killed"],
)
def test_a_failure_ends_the_job(tmp_path, fault, status, message):
    model = tmp_path / "model.py"
    preamble = "import os, threading\nfrom mpi4py import MPI\nfrom sanpf import *\n"
    model.write_text(f"{preamble}{fault}\nnetwork = load({str(KANBAN)!r}, dict(t=5))\n")
    finished = launch(2, "-m", "sanpf", "solve", model, "--mpi", "--json")
    assert finished.returncode == status if status else finished.returncode != 0
    assert not message or finished.stderr.count(message) == 1
    assert "results" not in finished.stdout
    assert "Traceback" not in finished.stderr


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert "pip install" in sanpf("solve", KANBAN, "--mpi", status=2).stderr
