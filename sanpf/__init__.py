"""Stochastic Automata Networks: product forms, and a fast Kronecker engine for the rest.

In: a `Network`, or a file to `load`. Out: a checked `Solution`, or an error that names the cause.
"""

from . import startup as _startup  # it must act before any other import

# isort: split
from typing import TYPE_CHECKING, Any

with _startup.importing():
    from .api.compare import Comparison, compare
    from .api.evaluate import evaluate
    from .api.explain import equations, kolmogorov, reverse
    from .api.load import load, save
    from .api.solve import solve
    from .api.sweep import SweepTable, sweep
    from .api.timed import absorption, accumulated, passage_time, transient, until
    from .errors import (
        ModelError,
        NoProductForm,
        NotConverged,
        Place,
        SanpfError,
        SanpfWarning,
        TooLarge,
        Unstable,
    )
    from .model.automaton import Automaton
    from .model.expressions import LEVEL, PHASE, Expression, maximum, minimum, state, where
    from .model.expressions.parameters import parameter
    from .model.moves import (
        DOWN,
        F_RESET,
        FLUSH,
        G_RESET,
        H_RESET,
        STAY,
        UP,
        batch_removal,
        jump,
        shift,
    )
    from .model.queries import chance_of, throughput, time_to
    from .model.states import INTEGERS, NATURALS
    from .model.synchronisations import Active, Domino, Event, Passive
    from .network import Network
    from .numerical.stationary import StationaryLaw
    from .numerical.transient import TransientLaw
    from .productform.routes.domino import DominoSolution
    from .productform.routes.pit import PitSolution
    from .productform.routes.verified import ProductForm
    from .results.estimates import EstimatedSolution
    from .results.marginal import Marginal
    from .results.solution import Solution
    from .version import __version__ as __version__

if TYPE_CHECKING:
    from .productform.explain.explanation import Equations as Equations
else:

    def __getattr__(name: str) -> Any:
        """`Equations` loads SymPy, so it is imported on use, and ``import *`` leaves it out."""
        if name != "Equations":
            raise AttributeError(f"module 'sanpf' has no attribute {name!r}")
        from .productform.explain.explanation import Equations

        return Equations


__all__ = [
    "DOWN",
    "FLUSH",
    "F_RESET",
    "G_RESET",
    "H_RESET",
    "INTEGERS",
    "LEVEL",
    "NATURALS",
    "PHASE",
    "STAY",
    "UP",
    "Active",
    "Automaton",
    "Comparison",
    "Domino",
    "DominoSolution",
    "EstimatedSolution",
    "Event",
    "Expression",
    "Marginal",
    "ModelError",
    "Network",
    "NoProductForm",
    "NotConverged",
    "Passive",
    "PitSolution",
    "Place",
    "ProductForm",
    "SanpfError",
    "SanpfWarning",
    "Solution",
    "StationaryLaw",
    "SweepTable",
    "TooLarge",
    "TransientLaw",
    "Unstable",
    "absorption",
    "accumulated",
    "batch_removal",
    "chance_of",
    "compare",
    "equations",
    "evaluate",
    "jump",
    "kolmogorov",
    "load",
    "maximum",
    "minimum",
    "parameter",
    "passage_time",
    "reverse",
    "save",
    "shift",
    "solve",
    "state",
    "sweep",
    "throughput",
    "time_to",
    "transient",
    "until",
    "where",
]
