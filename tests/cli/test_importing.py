"""The command hurries its imports. The library leaves NumPy and the collector alone."""

import json
import subprocess
import sys

_WATCH = """
import gc, json, sys, types
import numpy

seen = set()

def watch(event, arguments):
    if event == "import" and not gc.isenabled():
        seen.add("collector off")
    if event == "import" and any(
        isinstance(m := vars(numpy).get(name), types.ModuleType)
        and m is not sys.modules.get(f"numpy.{name}")
        for name in ("f2py", "testing")
    ):
        seen.add("stand-in")

def spy(name, call):
    return lambda *given: seen.add(name) or call(*given)

for name in ("freeze", "unfreeze", "set_threshold"):
    setattr(gc, name, spy(name, getattr(gc, name)))
sys.addaudithook(watch)
sys.argv = sys.argv[1:]
import sanpf, descriptors

seen |= {"hurried"} if "sanpf.importing" in sys.modules else set()
seen |= set() if "numpy.f2py" in sys.modules else {"no f2py"}
assert gc.isenabled() and not gc.get_freeze_count()
assert numpy.testing is sys.modules["numpy.testing"] and numpy.f2py is sys.modules["numpy.f2py"]
print(json.dumps(sorted(seen)))
"""


def seen_by(program):
    """What happens while a program of this name imports the package."""
    return set(json.loads(subprocess.check_output([sys.executable, "-c", _WATCH, program])))


def test_the_library_never_touches_numpy_or_the_collector():
    assert seen_by("mine.py") <= {"no f2py"}  # SciPy decides whether that is loaded


def test_the_command_hurries_and_then_restores_both():
    assert seen_by("sanpf") >= {"hurried", "collector off", "stand-in", "no f2py"}
