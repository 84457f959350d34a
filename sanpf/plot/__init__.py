"""Pictures. Each function draws on the matplotlib axes `ax`, or on new ones, and returns them.

In: networks, solutions, comparisons and sweeps. Out: figures, and the report's HTML page.
"""

from sanpf.errors import ModelError

try:
    import matplotlib  # noqa: F401
except ImportError:
    raise ModelError(
        "pictures need matplotlib; install the extra 'plot', with pip install \".[plot]\" in "
        "sanpf's folder, or pip install matplotlib"
    ) from None

from .curves import convergence, marginal, sensitivities, sweep, transient
from .diagrams import automaton, network

__all__ = ["automaton", "convergence", "marginal", "network", "sensitivities", "sweep", "transient"]
