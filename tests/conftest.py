"""Settings that make the whole suite quicker, and change no answer."""

import gc
import os
import sys

# The workers use all the cores already, and idle BLAS threads would spin beside them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Without byte code, each of the many processes that the tests start would compile the package.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
gc.set_threshold(50_000)


def pytest_collection_finish():
    """Keep the collector from searching the modules and the collected tests again and again."""
    gc.freeze()


def pytest_xdist_auto_num_workers():
    """One more than the cores, since a worker often waits for a browser or a server."""
    return (os.cpu_count() or 1) + 1
