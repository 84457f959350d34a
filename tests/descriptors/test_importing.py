"""Quick imports leave no trace."""

import subprocess
import sys

_PROGRAM = """
import gc, sys, sanpf, numpy
assert gc.isenabled() and not gc.get_freeze_count()
assert "numpy.f2py" not in sys.modules
assert numpy.testing is sys.modules["numpy.testing"]
assert numpy.f2py is sys.modules["numpy.f2py"]
"""


def test_numpy_and_the_collector_are_as_they_were():
    subprocess.run([sys.executable, "-c", _PROGRAM], check=True)
